"""Build wide tables from separate arrays of times, events, ends and causes."""

from __future__ import annotations

import re
from collections.abc import Set
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array, check_flag
from ..outcomes import Outcomes, numbered
from ..parse.causes import read_causes, warn_of_censoring_as_cause
from ..parse.coding import check_coding, check_event_codes
from ..parse.columns import recode_events, warn_of_censoring_flag
from ..parse.containers import Table, as_array, is_frame, read_structured, read_table
from ..parse.labels import check_pairing
from ..parse.layout import PAIRS, Layout, layout_of
from ..parse.lifetimes import read_members, read_observed, warn_of_missing_code
from ..size_limits import check_member_count, check_size
from .writer import index_of, to_frame

_FIELD_WORD = re.compile(r"^(time|lower)[ _.]|[ _.](time|lower)$", re.IGNORECASE)


def _require_one_index(given: dict[str, Any]) -> None:
    indexes = {name: index_of(table) for name, table in given.items()}
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise ValueError(
                f"{labelled[0][0]} and {name} have different indexes, so their rows "
                "may not match. Align them, or pass arrays to match them by position."
            )


def _read_arguments(entry: Any, **given: Any) -> dict[str, Table]:
    """Tables of one shape, with that of the entry times first if there are any."""
    tables = {name: read_table(table, name) for name, table in given.items()}
    first, reference = next(iter(tables.items()))
    if entry is not None:
        per_member = entry
        if not is_frame(entry) and (values := as_array(entry, "entry")).ndim < 2:
            values = values if values.ndim else np.full(reference.n_rows, values)
            per_member = np.tile(values[:, None], len(reference.columns))
        tables = {"entry": read_table(per_member, "entry"), **tables}
    expected = reference.n_rows, len(reference.columns)
    for name, table in tables.items():
        if (shape := (table.n_rows, len(table.columns))) != expected:
            raise ValueError(
                f"{first} has the shape {expected} and {name} {shape}. Both need one "
                "row per unit and one column per member."
            )
    _require_one_index({**given, "entry": entry})
    return tables


def _times_and_events(times: Any, events: Any, index: Any) -> tuple[Any, Any, bool]:
    """Take any scikit-survival arrays apart, and say whether they had names."""
    table = read_structured(times, "times") if events is None else None
    if table is None:
        if events is None or _holds_lifetimes(times):
            raise ValueError(
                "Pass times and events, each with a column per member. Or pass only a "
                "list of scikit-survival arrays, as in make_pairs([first, second])."
            )
        return times, events, False
    if len(table.columns) % 2:
        raise ValueError(
            f"times has the fields {table.names}. Each member needs a time and an "
            "event, so drop any others."
        )
    halves = [table.select(range(j, len(table.columns), 2)) for j in (0, 1)]
    frames = [
        pd.DataFrame(dict(zip(half.names or count(), half.columns, strict=False)))
        for half in halves
    ]
    if index is not None and len(index) == table.n_rows:
        frames = [frame.set_axis(index) for frame in frames]
    return frames[0], frames[1], table.names is not None


def _holds_lifetimes(times: Any) -> bool:
    """Whether an array of times has a field of events, as scikit-survival's has."""
    dtype: Any = times.dtype if isinstance(times, np.ndarray) else np.dtype(float)
    return any(dtype[name].kind == "b" for name in dtype.names or ())


def _check_members(members: Any, n_members: int) -> tuple[str, ...]:
    """Validate the names that a user gives to the members."""
    is_listed = np.iterable(members) and not isinstance(members, str | Set)
    names = tuple(map(str, members)) if is_listed else ()
    if not len(names) == len({*names} - {""}) == n_members:
        raise ValueError(
            f"members={members!r} does not name the {n_members} members. Pass a list "
            "with a different name for each, in the order of their columns."
        )
    return names


def _join(tables: dict[str, Table], layout: Layout, members: Any) -> Outcomes:
    """Validate one table per field. The times or lower ends name the members."""
    times = list(tables.values())[-2]
    columns, labels = [], []
    for j in range(len(times.columns)):
        for name, table in tables.items():
            columns.append(table.columns[j])
            labels.append(table.names[j] if table.names else f"{name}[:, {j}]")
    outcomes = read_members(Table(columns, labels), layout)
    for table in tables.values():
        if times.names and table.names and table is not times:
            check_pairing(times.names, table.names)
    for j, time in enumerate(outcomes.time.reshape(-1, outcomes.max_size).T):
        warn_of_missing_code(time, repr(labels[(j + 1) * len(layout) - 2]))
    names = tuple(_FIELD_WORD.sub("", name) for name in times.names or [])
    if members is not None:
        given = _check_members(members, outcomes.max_size)
        if given != names and {*given} == {*names}:
            raise ValueError(
                f"members={[*given]} would swap the names of the columns, which are "
                f"those of {[*names]}. To change the order, reorder the columns."
            )
        return replace(outcomes, names=given)
    positions = tuple(map(str, range(outcomes.max_size)))
    if len(set(names)) != outcomes.max_size or names == positions:
        names = numbered(outcomes.max_size)
    return replace(outcomes, names=names)


def make_pairs(
    times: Any,
    events: Any = None,
    entry: Any = None,
    *,
    event_value: Any = None,
    members: Any = None,
    as_frame: bool = False,
) -> Any:
    """Interleave times and events into the table that the estimators take.

    Parameters
    ----------
    times : array-like of shape (n, d)
        Durations. Timedeltas are converted to days. Or, without `events`, a list or a
        dict with a scikit-survival array for each member.
    events : array-like of shape (n, d), optional
        1 for an event and 0 for censored, or words such as "yes" and "no". A member
        whose time and event are both missing is absent.
    entry : array-like of shape (n, d) or (n,), optional
        The time from which each member, or each row, was followed (left truncation).
        A row is taken to be in the data only because all its members outlived theirs.
    event_value : scalar or list, optional
        The code or codes that mark an event. Every other code is then censored.
    members : list of str, optional
        The members' names, in place of those that a frame's columns give them.
    as_frame : bool, default=False
        Whether to return a frame, which keeps the members' names and the rows' labels.
        With `entry`, `members` or a dict of arrays, the result is always one.

    Returns
    -------
    ndarray of shape (n, 2d), or DataFrame of shape (n, 2d) or (n, 3d)
        The columns t1, e1, t2, e2, ... A frame has ``time_<member>`` and
        ``event_<member>``, after ``entry_<member>`` if there are entry times.

    Examples
    --------
    >>> from skcopula import make_pairs
    >>> make_pairs([[5, 8], [3, 2]], [[2, 1], [2, 2]], event_value=2)
    array([[5., 1., 8., 0.],
           [3., 1., 2., 1.]])
    >>> make_pairs([[5, 8]], [[1, 0]], members=["left", "right"])
       time_left  event_left  time_right  event_right
    0        5.0         1.0         8.0          0.0
    """
    index = index_of(times, events, entry)
    times, events, named = _times_and_events(times, events, index)
    tables = _read_arguments(entry, times=times, events=events)
    flags = tables["events"]
    labels = [flags.label(j) for j in range(len(flags.columns))]
    if event_value is None and flags.names:
        time_names = tables["times"].names or [""] * len(labels)
        for column, *names in zip(flags.columns, flags.names, time_names, strict=True):
            warn_of_censoring_flag(column, *names)
    recoded = recode_events(flags.columns, labels, event_value)
    check_event_codes(flags.columns, labels, event_value)
    tables["events"] = Table(recoded, flags.names)
    layout = layout_of(intervals=False, entry=entry is not None)
    outcomes = _join(tables, layout, members)
    labelled = named or members is not None or entry is not None
    if check_flag(as_frame, "as_frame") or labelled:
        return to_frame(outcomes, layout, index)
    return outcomes.to_array()


def make_intervals(
    lower: Any, upper: Any, entry: Any = None, *, members: Any = None
) -> pd.DataFrame:
    """Build the table of lifetimes that are known to lie in ``(lower, upper]``.

    Equal ends are an exact time. A missing or infinite upper end is right censoring,
    and a missing or zero lower end is left censoring. Both missing is an absent member.

    Parameters
    ----------
    lower : array-like of shape (n, d)
        The last time at which each member was seen alive. A frame's columns name the
        members.
    upper : array-like of shape (n, d)
        The first time at which it was seen to have failed.
    entry : array-like of shape (n, d) or (n,), optional
        The time from which each member, or each row, was followed (left truncation).
    members : list of str, optional
        The members' names, in place of those that a frame's columns give them.

    Returns
    -------
    DataFrame of shape (n, 2d) or (n, 3d)
        The columns ``lower_<member>`` and ``upper_<member>``, after ``entry_<member>``
        if there are entry times. Estimators recognise it by these labels.

    Examples
    --------
    >>> from skcopula import make_intervals
    >>> make_intervals([[2, 4], [None, 3]], [[4, None], [1, 3]])
       lower_1  upper_1  lower_2  upper_2
    0      2.0      4.0      4.0      inf
    1      0.0      1.0      3.0      3.0
    """
    layout = layout_of(intervals=True, entry=entry is not None)
    outcomes = _join(_read_arguments(entry, lower=lower, upper=upper), layout, members)
    return to_frame(outcomes, layout, index_of(lower, upper, entry))


def make_competing(time: Any, cause: Any, *, censored: Any = None) -> pd.DataFrame:
    """Turn the time and the cause of a first failure into one member per cause.

    Parameters
    ----------
    time : array-like of shape (n,)
        The time of the failure, or of censoring.
    cause : array-like of shape (n,)
        The cause's number or name.
    censored : scalar or list, optional
        The code or codes that mark censoring, which may include NaN. Every other code
        is then a cause, and ``[]`` says that every unit failed. By default they are 0
        and words such as "censored" and "alive".

    Returns
    -------
    DataFrame of shape (n, 2d)
        ``time_<cause>`` and ``event_<cause>``, for the causes in sorted order. Each is
        censored when another strikes, so fit it with ``terminal="all"``.

    Examples
    --------
    >>> from skcopula import make_competing
    >>> make_competing([5, 3, 8], [1, 2, 0])
       time_1  event_1  time_2  event_2
    0     5.0      1.0     5.0      0.0
    1     3.0      0.0     3.0      1.0
    2     8.0      0.0     8.0      0.0
    >>> make_competing([5, 3, 8], ["wear", "cens", "leak"], censored="cens")
       time_leak  event_leak  time_wear  event_wear
    0        5.0         0.0        5.0         1.0
    1        3.0         0.0        3.0         0.0
    2        8.0         1.0        8.0         0.0
    """
    times, causes = as_array(time, "time"), as_array(cause, "cause")
    if times.ndim != 1 or times.shape != causes.shape or not len(times):
        raise ValueError(
            f"time has the shape {times.shape} and cause {causes.shape}. Pass two flat "
            "columns of equal length, with a row per unit."
        )
    _require_one_index({"time": time, "cause": cause})
    codes, names = read_causes(causes, "'cause'", censored)
    if not names:
        raise ValueError("Every row is censored. In cause, 0 is for those rows alone.")
    check_member_count(len(names))
    check_size(2 * len(times) * len(names), "The table")
    codes[pd.isna(times) & pd.isna(causes)] = np.nan  # an empty row is not censored
    columns, labels = [times, np.minimum(codes, 1)], ["'time'", "'cause'"]
    observed = read_observed(columns, labels, PAIRS)
    check_coding(columns, labels, PAIRS)
    warn_of_censoring_as_cause(codes, names, censored)
    event: Array = codes[:, None] == np.arange(1, len(names) + 1)
    by_cause = np.tile(observed.time[:, None], len(names))
    outcomes = Outcomes.from_rows(by_cause, event, names)
    return to_frame(outcomes, PAIRS, index_of(time, cause))
