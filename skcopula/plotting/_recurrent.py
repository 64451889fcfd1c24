"""Recurrent events: each subject's, and their mean number by each time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data.long_format.event_histories import EventHistories, read_event_histories
from .._data.parse.categories import label_names
from .._inference.nonparametric.mean_count_tables import mean_count_tables
from .._utils import Array, check_level, silenced
from ._axes import (
    MOST_NAMED,
    add_counts,
    add_legend,
    at_risk,
    check_counts,
    draw_band,
    get_axes,
    name_curves,
)

_MOST_STEPS = 5_000  # more than a figure has pixels
_MOST_LABELLED = 50


def _group_labels(histories: EventHistories) -> list[str]:
    if (groups := histories.groups) is None:
        return ["All"]
    column = ", ".join(map(str, groups.names))
    return [f"{column} = {name}" for name in label_names(groups)]


def _corners(table: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """The corners of a table's steps, from time 0."""
    if len(table) > _MOST_STEPS:
        # Keep a step in each thin slice of either axis, so that no visible one is lost.
        axes = np.array([table.index, table["estimate"]])
        slices = np.floor(_MOST_STEPS * axes / axes[:, -1:])
        table = table[np.append(np.diff(slices).any(axis=0), True)]
    values = np.vstack([np.zeros(table.shape[1]), table]).repeat(2, axis=0)[:-1]
    times = np.append(0.0, table.index).repeat(2)[1:]
    return times, pd.DataFrame(values, columns=table.columns)


def plot_mean_cumulative_function(
    records: Any,
    *,
    time: Any,
    event: Any,
    entry: Any,
    cluster: Any,
    terminal_event: Any = None,
    by: Any = None,
    level: float | None = 0.95,
    at_risk_counts: bool = False,
    ax: Any = None,
) -> Any:
    """Draw the mean number of events by each time, as steps with a pointwise band.

    A curve that bends upwards shows a rate that rises with age.

    Parameters
    ----------
    records, time, event, entry, cluster, terminal_event, by
        As in `skcopula.diagnostics.mean_cumulative_function`.
    level : float or None, default=0.95
        The level of the bands. None draws none.
    at_risk_counts : bool, default=False
        Whether to write the numbers at risk under the axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula.datasets import load_cgd
    >>> from skcopula.plotting import plot_mean_cumulative_function
    >>> ax = plot_mean_cumulative_function(
    ...     load_cgd().frame, entry="tstart", time="tstop", event="status",
    ...     cluster="id", by="treat", ax=Figure().subplots(),
    ... )
    >>> [line.get_label() for line in ax.lines]
    ['treat = 0', 'treat = 1']
    """
    level = None if level is None else check_level(level)
    histories = read_event_histories(
        records, time, event, entry, cluster, terminal_event, by
    )
    labels = _group_labels(histories)
    wants_counts = check_counts(at_risk_counts, len(labels))
    with silenced("no standard error" if level is None else "^$"):
        tables = mean_count_tables(histories, None, level or 0.95)
    ax, named = get_axes(ax), {}
    for label, table in zip(labels, tables, strict=True):
        times, steps = _corners(table)
        (line,) = ax.plot(times, steps["estimate"])
        named[line] = label
        if level is not None:
            draw_band(ax, line, steps["lower"], steps["upper"], len(labels))
    ax.set_xlabel("Time")
    name_curves(ax, "Mean number of events", level)
    for line in named:  # unlike a limit, this leaves room for curves drawn later
        line.sticky_edges.y.append(0)
    if histories.groups is not None and len(labels) <= MOST_NAMED:
        add_legend(ax, named, loc="upper left")
    if wants_counts:
        parts = histories.by_group()
        add_counts(ax, named, [at_risk(part.stop, entry=part.start) for part in parts])
    return ax


def _draw_subjects(ax: Any, records: EventHistories, row: Array, size: float) -> Any:
    """Draw a group's spells and events, and return the line of its spells."""
    breaks = np.full(len(row), np.nan)
    (line,) = ax.plot(
        np.column_stack([records.start, records.stop, breaks]).ravel(),
        np.column_stack([row, row, breaks]).ravel(),
        linewidth=size / 5,
        solid_capstyle="butt",
    )
    color = line.get_color()
    events = pd.DataFrame({"time": records.stop, "row": row})[records.event]
    ax.plot(events["time"], events["row"], "o", color=color, markersize=size)
    if size > 3:
        counts = events.value_counts()
        for place, count in counts[counts > 1].items():
            offset = {"xytext": (size / 2, 1), "textcoords": "offset points"}
            ax.annotate(str(count), place, color=color, fontsize="x-small", **offset)
    return line


def plot_events(
    records: Any,
    *,
    time: Any,
    event: Any,
    entry: Any,
    cluster: Any,
    terminal_event: Any = None,
    by: Any = None,
    ax: Any = None,
) -> Any:
    """Draw each subject's time at risk as a line, with a dot at each event.

    The subjects are sorted by group, and then by the end of their follow-up. A cross is
    a terminal event. Up to 50 subjects are named, and a number beside a dot then counts
    the events at that time.

    Parameters
    ----------
    records, time, event, entry, cluster, terminal_event, by
        As in `skcopula.diagnostics.mean_cumulative_function`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula.datasets import load_valveseat
    >>> from skcopula.plotting import plot_events
    >>> ax = plot_events(
    ...     load_valveseat().frame, entry="start", time="time", event="status",
    ...     cluster="id", ax=Figure().subplots(),
    ... )
    >>> len(ax.get_yticks())
    41
    """
    histories = read_event_histories(
        records, time, event, entry, cluster, terminal_event, by
    )
    stops = pd.Series(histories.stop).groupby([histories.group, histories.cluster])
    ends = stops.max()
    order = np.lexsort((-ends.to_numpy(), ends.index.get_level_values(0)))
    row, n_rows = np.argsort(order)[stops.ngroup()], len(order)
    is_labelled = n_rows <= _MOST_LABELLED
    size = 4.5 if is_labelled else float(np.clip(400 / n_rows, 1, 3))
    ax, named = get_axes(ax, float(np.clip(1 + 0.14 * n_rows, 3, 8))), {}
    parts = histories._replace(cluster=row).by_group()
    for label, part in zip(_group_labels(histories), parts, strict=True):
        named[_draw_subjects(ax, part, part.cluster, size)] = label
    if histories.groups is None or len(named) > MOST_NAMED:
        named = {}
    if (died := histories.death).any():
        style = {"color": "black", "markersize": size + 1}
        (crosses,) = ax.plot(histories.stop[died], row[died], "x", **style)
        named[crosses] = "terminal event"
    if named:
        add_legend(ax, named, loc="lower right", fontsize="small")
    ax.set(xlabel="Time", ylim=(1.01 * n_rows, -1 - 0.01 * n_rows), yticks=[])
    name = ", ".join(map(str, histories.clusters.names))
    ax.set_ylabel(name if is_labelled else f"{n_rows:,} subjects", parse_math=False)
    if is_labelled:
        names = label_names(histories.clusters[ends.index.get_level_values(1)[order]])
        ax.set_yticks(range(n_rows), names, fontsize="x-small", parse_math=False)
    return ax
