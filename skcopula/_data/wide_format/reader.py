"""Check survival data and query times, and say what to do when they are wrong."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from ..._threads import in_threads
from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import Outcomes, numbered
from ..parse.columns import describe_rows, read_covariate, read_events, read_times
from ..parse.containers import (
    Table,
    as_array,
    check_split,
    is_frame,
    read_pair_table,
    read_table,
)
from ..parse.layout import PAIRS, TIME_WORD, Layout, find_layout, member_names
from ..parse.lifetimes import COLUMN_ORDER, check_durations, read_observed
from ..size_limits import check_member_count
from ..weights import warn_if_reordered
from .input_checks import check_meaning


def check_outcomes(
    X: Any, sample_weight: Any = None, *, paired: bool = True, layout: Any = "auto"
) -> Outcomes:
    """Validate anything that users may pass as X. The result shares no memory."""
    warn_if_reordered(X, sample_weight)
    table = read_pair_table(X, paired=paired, layout=layout)
    return outcomes_from_table(table, sample_weight, layout)


def outcomes_from_table(
    table: Table, sample_weight: Any = None, layout: Any = "auto", *, doubt: bool = True
) -> Outcomes:
    """Validate a wide table, read as its labels or an estimator's `layout` say.

    A table whose columns have passed a fit needs no further `doubt` of their meaning.
    """
    fields = find_layout(table.names, layout)
    outcomes = read_members(table, fields, sample_weight)
    if doubt:
        check_meaning(table, fields, outcomes)
    return outcomes


def read_members(
    table: Table,
    layout: Layout,
    sample_weight: Any = None,
    *,
    events_at_zero: bool = False,
) -> Outcomes:
    """Validate columns that repeat a layout, member after member."""
    n_members = _count_members(table, layout)
    shape = table.n_rows, n_members
    time, event = np.empty(shape), np.empty(shape, dtype=bool)
    others: dict[str, Array] = {}

    def read(member: int) -> None:
        own = range(member * len(layout), (member + 1) * len(layout))
        try:
            seen = read_observed(
                [table.columns[position] for position in own],
                [table.label(position) for position in own],
                layout,
                events_at_zero=events_at_zero,
            )
        except ValueError:
            if layout == PAIRS:
                _explain_column_order(table)
            raise
        time[:, member], event[:, member] = seen.time, seen.event
        for field, blank in (("upper", np.inf), ("entry", 0.0)):
            if (values := getattr(seen, field)) is not None:
                if field not in others:  # if two threads get here, one array stays
                    others.setdefault(field, np.full(time.size, blank))
                others[field][member::n_members] = values

    in_threads(read, range(n_members))
    names = member_names(table.names, layout, n_members)
    weight = check_weights(sample_weight, table.n_rows)
    return Outcomes.from_rows(time, event, names, weight=weight, **others)


def _count_members(table: Table, layout: Layout) -> int:
    n_members, spare = divmod(len(table.columns), len(layout))
    if spare or not n_members:
        check_split(table.names)
        found = f" Their names are {table.names[:9]}." if table.names else ""
        needed = (
            f"an even number: {COLUMN_ORDER}"
            if layout == PAIRS
            else f"{len(layout)} for each member: {', '.join(layout)}."
        )
        raise ValueError(
            f"The data have {len(table.columns)} column(s), but need {needed}{found} "
            "Drop identifiers and covariates, or build the table with make_pairs, "
            "make_intervals or from_long."
        )
    if not table.n_rows:
        raise ValueError("The data have no rows (0 samples). Pass at least one.")
    check_member_count(n_members)
    return n_members


def _holds_events(column: Array) -> bool:
    try:
        codes = read_events(column, "").astype(float)
    except ValueError:
        return False
    return bool(np.isin(codes[~np.isnan(codes)], (0, 1)).all())


def _explain_column_order(table: Table) -> None:
    """Raise if the columns look valid in another order."""
    flags = [_holds_events(column) for column in table.columns]
    half = len(flags) // 2
    if half > 1 and flags == [False] * half + [True] * half:
        found = "all times first and all events last (t1, t2, e1, e2)"
    elif flags == [True, False] * half:
        found = "each event before its time (e1, t1, e2, t2)"
    else:
        return
    raise ValueError(
        f"Column {table.label(1)} should hold events, but the columns seem to have "
        f"{found}. Reorder them as t1, e1, t2, e2, or use make_pairs(times, events)."
    ) from None


def check_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Validate the weights of rows."""
    if sample_weight is None:
        return None
    weight = as_array(sample_weight, "sample_weight")
    if weight.ndim == 0:
        weight = np.full(n_rows, weight)
    if weight.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has the shape {weight.shape}. Pass one weight for each of "
            f"the {n_rows} rows."
        )
    weight = np.array(read_covariate(weight, "'sample_weight'"), dtype=float)
    if (wrong := ~np.isfinite(weight) | (weight < 0)).any():
        raise ValueError(
            f"sample_weight is negative, missing or infinite in "
            f"{describe_rows(wrong)}. Correct it; a weight of 0 drops a row."
        )
    if not weight.any():
        raise ValueError("All sample weights are zero. Give some row a weight.")
    return weight


def _read_query(table: Table, what: str) -> Array:
    times = np.empty((len(table.columns), table.n_rows))
    for position, column in enumerate(table.columns):
        label = f"{table.label(position)} of {what}"
        times[position] = read_times(column, label)
        check_durations(times[position], label, allow_inf=True)
        if (missing := np.isnan(times[position])).any():
            raise ValueError(
                f"Column {label} has no time in {describe_rows(missing)}. Use a time "
                "of 0 to leave a member out."
            )
    return times


def check_times(T: Any, n_members: int, names: tuple[str, ...] = ()) -> Array:
    """Validate (m, d) query times, or one row of d, and return them as (d, m).

    Columns that carry the members' `names` must be in their order.
    """
    if not is_frame(T):
        T = as_array(T, "T")
        if T.ndim < 2:
            T = T.reshape((-1, 1) if n_members == 1 else (1, -1))
    table = read_table(T, "T")
    if len(table.columns) != n_members:
        raise ValueError(
            f"T has {len(table.columns)} column(s), but the model has {n_members} "
            "members. Pass one time per member and no event columns; a time of 0 "
            "leaves a member out."
        )
    given = [TIME_WORD.sub("", name) for name in table.names or []]
    unnamed = table.names == [str(position) for position in range(n_members)]
    if not unnamed and given != [*names] and sorted(given) == sorted(names):
        raise ValueError(
            f"T has the columns {table.names}, but the members are in the order "
            f"{[*names]}. Reorder the columns."
        )
    return _read_query(table, "T")


def check_timeline(times: Any) -> Array:
    """Validate a one-dimensional grid of query times."""
    times = np.atleast_1d(as_array(times, "times"))
    if times.ndim != 1:
        raise ValueError(
            f"times has the shape {times.shape}. Pass a flat list of times."
        )
    return _read_query(Table([times], None), "times")[0]


def _warn_if_ambiguous(member: Any, names: tuple[str, ...], labelled: bool) -> None:
    """Warn where a number is one member's position and another's name.

    One spelling stays quiet: the name if a table gave it, or else the position.
    """
    name = str(member)
    if name not in names or not name.isdecimal() or int(name) >= len(names):
        return
    named = labelled or names != numbered(len(names))
    if isinstance(member, str) == named or (position := names.index(name)) == int(name):
        return
    quiet = "the name, as a string" if named else "the position, as a number"
    warn(
        f"member={name!r} and member={name} are different members: a string is a name, "
        f"here of the member at position {position}, and a number is a position from "
        f"0, here of the member named {names[int(name)]!r}. Pass {quiet}.",
        DataWarning,
    )


def check_member(member: Any, names: tuple[str, ...], labelled: bool = False) -> int:
    """Find a member by its position or its name, which a `labelled` table gave."""
    _warn_if_ambiguous(member, names, labelled)
    if isinstance(member, str) and member in names:
        return names.index(member)
    if isinstance(member, Integral) and 0 <= int(member) < len(names):
        return int(member)
    raise ValueError(
        f"member={member!r} is not in the model. Pass a position from 0 to "
        f"{len(names) - 1}, or one of the names {list(names[:10])}."
    )
