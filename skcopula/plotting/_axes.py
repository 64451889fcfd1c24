"""What the plots share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils import Array, check_flag

MOST_NAMED = 10  # as many as matplotlib's default cycle has colours
MAX_CURVES = 1_000
Counter = Callable[[Array], Any]  # from times to the numbers at risk


def get_axes(ax: Any, height: float | None = None) -> Any:
    """The given axes, or those of a new figure, whose height is in inches."""
    if ax is None:
        import matplotlib.pyplot as plt  # importing it chooses a backend

        figure, ax = plt.subplots(layout="constrained")
        figure.set_figheight(height or figure.get_figheight())
    if not hasattr(ax, "plot"):
        raise ValueError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pass a single "
            "panel, or None for a new figure."
        )
    return ax


def as_list(values: Any) -> list[Any]:
    """An argument that may be one value or several."""
    return [values] if isinstance(values, str) or not np.iterable(values) else [*values]


def as_text(label: object) -> str:
    """A user's label, which matplotlib must not read as a formula or as hidden."""
    text = str(label).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def member_label(name: str) -> str:
    """How a legend or an axis names a member."""
    return f"member {name}" if name.isdigit() else name


def name_axes(ax: Any, names: list[str]) -> None:
    """Name the axes after two members' times."""
    for set_label, name in zip((ax.set_xlabel, ax.set_ylabel), names, strict=True):
        set_label(f"Time ({member_label(name)})", parse_math=False)


def add_legend(ax: Any, labels: dict[Any, str], **style: Any) -> None:
    """Name some artists in plain text, after whatever else the axes have named."""
    for handle, label in labels.items():
        handle.set_label(as_text(label))  # for any legend that the user draws later
    named = zip(*ax.get_legend_handles_labels(), strict=True)
    earlier = {handle: label for handle, label in named if handle not in labels}
    placeholders = [*earlier.values(), *" " * len(labels)]
    texts = ax.legend([*earlier, *labels], placeholders, **style).get_texts()
    for text, label in zip(texts[len(earlier) :], labels.values(), strict=True):
        text.set(text=label, parse_math=False)


def add_legend_above(ax: Any, labels: dict[Any, str]) -> None:
    """Give a legend of two columns room of its own, where data can fill any corner."""
    (low, high), n_rows = ax.get_ylim(), math.ceil(len(labels) / 2)
    ax.set_ylim(low, high + (0.06 + 0.06 * n_rows) * (high - low))
    add_legend(ax, labels, loc="upper center", ncols=2, fontsize="small")


def draw_band(ax: Any, line: Any, lower: Any, upper: Any, n_curves: int) -> None:
    """Shade a curve's band, the more lightly the more curves there are."""
    alpha = max(0.25 / math.sqrt(n_curves), 0.03)
    times, color = line.get_xdata(), line.get_color()
    step = "post" if line.get_drawstyle() == "steps-post" else None
    ax.fill_between(times, lower, upper, step=step, color=color, alpha=alpha, lw=0)


def drawstyle(steps: bool) -> str:
    """How a curve joins its points. A survival curve is continuous from the right."""
    return "steps-post" if steps else "default"


def draw_curves(
    ax: Any,
    times: Array,
    predicted: Any,
    labels: list[str],
    name: str,
    level: Any,
    steps: bool = False,
) -> dict[Any, str]:
    """Draw (n, k) survival curves, with their bands if there is a level."""
    curves, *band = [predicted] if level is None else predicted
    named, style = {}, drawstyle(steps)
    for row, label in enumerate(labels):
        (line,) = ax.plot(times, curves[row], label=as_text(label), drawstyle=style)
        named[line] = label
        if band:
            draw_band(ax, line, band[0][row], band[1][row], len(labels))
    ax.set(xlabel="Time", ylim=(0, 1.02))
    name_curves(ax, name, level)
    if len(named) <= MOST_NAMED:
        is_long = max(map(len, labels)) > 20
        add_legend(ax, named, fontsize="small" if is_long else None)
    return named


def draw_forest(
    ax: Any, ratios: Array, alpha: float | None = None, **style: Any
) -> None:
    """Draw (3, n) ratios with their confidence intervals, one to a row."""
    (ratio, lower, upper), rows = ratios, np.arange(ratios.shape[1])
    (points,) = ax.plot(ratio, rows, "s", zorder=3, **style)
    ax.hlines(rows, lower, upper, points.get_color(), alpha=alpha)
    ax.axvline(1, color="0.5", linewidth=0.8)
    ax.set_xscale("log", base=2)


def name_curves(ax: Any, name: str, level: float | None) -> None:
    """Label the vertical axis, and name any band, also one that was drawn earlier."""
    if level is not None:
        ax.set_ylabel(f"{name}, with {100 * level:g}% band", parse_math=False)
    elif not ax.get_ylabel().startswith(f"{name}, with "):
        ax.set_ylabel(name, parse_math=False)


def check_counts(at_risk_counts: Any, n_curves: int) -> bool:
    """Whether a table of those at risk is wanted, if there is room for it."""
    wanted = check_flag(at_risk_counts, "at_risk_counts")
    if wanted and n_curves > MOST_NAMED:
        raise ValueError(
            f"The table of those at risk has room for {MOST_NAMED} groups, not "
            f"{n_curves:,}. Choose some with members=, or draw fewer curves."
        )
    return wanted


def at_risk(
    time: Array, weight: Array | None = None, entry: Array | None = None
) -> Counter:
    """A function that counts the members at risk just before given times."""
    start = np.zeros(len(time)) if entry is None else entry
    weight = np.ones(len(time)) if weight is None else weight

    def count(ticks: Array) -> list[int]:
        masks = (((start < t) | (start == 0)) & (time >= t) & (time > 0) for t in ticks)
        return [round(weight[mask].sum()) for mask in masks]

    return count


def add_counts(ax: Any, labels: dict[Any, str], counters: list[Counter]) -> None:
    """Write how many are at risk under each tick, in a row for each labelled line."""
    ticks, end = ax.get_xticks(), max(line.get_xdata()[-1] for line in labels)
    ticks = ticks[(ticks >= max(ax.get_xlim()[0], 0)) & (ticks <= end)]
    size = ax.xaxis.label.get_fontsize()

    def write(text: str, row: int, tick: float | None, **style: Any) -> None:
        is_name = tick is None
        ax.annotate(
            text,
            (0 if is_name else tick, 0),
            (-size if is_name else 0, -size * (4 + 1.3 * row)),
            xycoords=("axes fraction" if is_name else "data", "axes fraction"),
            textcoords="offset points",
            ha="right" if is_name else "center",
            va="top",
            annotation_clip=False,
            parse_math=False,
            **style,
        )

    write("At risk", 0, None, fontweight="bold")
    for row, (line, counter) in enumerate(zip(labels, counters, strict=True), 1):
        write(labels[line], row, None, color=line.get_color())
        for tick, count in zip(ticks, counter(ticks), strict=True):
            write(f"{count:,}", row, tick)
