"""Read lifetimes: exact, censored, in an interval, or left-truncated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._threads import in_threads
from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import Outcomes
from ..size_limits import check_member_count
from .coding import Coding, check_coding
from .columns import describe_rows, holds_events, read_events, read_times
from .containers import Table, check_split
from .layout import PAIRS, Layout, member_names

COLUMN_ORDER = "time 1, event 1, time 2, event 2, ..."
# Ends that are closer than this, relative to their size, differ by round-off alone.
_NARROWEST = 1e-14
# What people and Stata's integer columns write for a missing value.
_MISSING_CODES = {999, 9999, 99999, 999999, *range(32741, 32768)}
_FEWEST_OTHER_TIMES = 30


class ObservedLifetimes(NamedTuple):
    """One lifetime per row, as in `Outcomes`. Unneeded fields are None."""

    time: Array
    event: Array
    upper: Array | None = None
    entry: Array | None = None


def read_observed(
    columns: list[Array],
    labels: list[str],
    layout: Layout,
    events_at_zero: bool = False,
) -> ObservedLifetimes:
    """Validate the unread columns that `layout` names. Errors use their `labels`."""
    if "lower" in layout:
        observed = _read_interval(columns[-2], columns[-1], *labels[-2:])
    else:
        observed = _read_pair(columns[-2], columns[-1], labels, events_at_zero)
    return _with_entry(observed, columns[0], labels) if "entry" in layout else observed


def _copy_times(column: Array, label: str) -> Array:
    return np.array(read_times(column, label), dtype=float)


def _read_pair(
    times: Array, events: Array, labels: Sequence[str], events_at_zero: bool
) -> ObservedLifetimes:
    """Exact and right-censored times. An absent member gets the time 0."""
    time_label, event_label = labels[-2:]
    time = _copy_times(times, time_label)
    codes = np.ascontiguousarray(read_events(events, event_label))
    event = codes == 1
    coded = event | (codes == 0)
    if coded.all() and time.min() > 0 and time.max() < np.inf:
        return ObservedLifetimes(time, event)
    no_time, no_event = np.isnan(time), np.isnan(codes)
    if (wrong := ~coded & ~no_event).any():
        _refuse_codes(codes, wrong, event_label)
    check_durations(time, time_label)
    for wrong, label, holds, other_label, lacks in (
        (no_event & (time > 0), time_label, "a time", event_label, "event"),
        (no_time & ~no_event, event_label, "an event code", time_label, "time"),
    ):
        if wrong.any():
            raise ValueError(
                f"Column {label} has {holds} but column {other_label} has no {lacks} "
                f"in {describe_rows(wrong)}. Fill in the missing value, or leave both "
                "missing to mark the member as absent."
            )
    if not events_at_zero and (wrong := event & (time == 0)).any():
        raise ValueError(
            f"Column {time_label} has an event at time 0 in {describe_rows(wrong)}, "
            "which a continuous lifetime cannot have. Use a small positive time, such "
            "as half the unit of measurement, or mark the member as absent. If times "
            "were rounded down, use from_rounded."
        )
    time[no_time] = 0.0
    return ObservedLifetimes(time, event)


def _read_interval(
    lowers: Array, uppers: Array, lower_label: str, upper_label: str
) -> ObservedLifetimes:
    """Interval censoring in (lower, upper], which includes left and right censoring."""
    lower = _copy_times(lowers, lower_label)
    lower[np.isnan(lower) | (lower == -np.inf)] = 0.0
    check_durations(lower, lower_label, allow_inf=True)
    upper = _copy_times(uppers, upper_label)
    check_durations(upper, upper_label, allow_inf=True)
    upper[np.isnan(upper)] = np.inf
    exact = lower == upper
    for wrong, cause, remedy in (
        (
            lower > upper,
            "a lower end above the upper end",
            "Correct them. For a member that has not failed, leave the upper end "
            "missing or infinite",
        ),
        (
            lower == np.inf,
            "an infinite lower end",
            "Enter the last time at which the member was seen",
        ),
        (
            upper == 0,
            "an interval that ends at time 0, which is too narrow to hold any mass,",
            "Enter the first time at which the failure was seen, or leave both ends "
            "missing to mark the member as absent",
        ),
        (
            ~exact & (lower >= upper * (1 - _NARROWEST)),
            "an interval too narrow to hold any mass",
            "Its ends differ by round-off: make them equal for an exact time",
        ),
    ):
        if wrong.any():
            first = wrong.argmax()
            raise ValueError(
                f"Columns {lower_label} and {upper_label} have {cause} in "
                f"{describe_rows(wrong)}, such as ({lower[first]}, {upper[first]}]. "
                f"{remedy}."
            )
    upper[exact] = np.inf
    return ObservedLifetimes(lower, exact, upper if (upper < np.inf).any() else None)


def _with_entry(
    observed: ObservedLifetimes, column: Array, labels: Sequence[str]
) -> ObservedLifetimes:
    """Add the entry times of left truncation (delayed entry)."""
    label, time_label, upper_label = labels
    entry = _copy_times(column, label)
    check_durations(entry, label)
    upper = np.inf if observed.upper is None else observed.upper
    present = (observed.time > 0) | observed.event | (upper < np.inf)
    if (wrong := present & np.isnan(entry)).any():
        raise ValueError(
            f"Column {label} has no entry time in {describe_rows(wrong)}. Fill it in; "
            "0 is for a member that was followed from its start."
        )
    entry[~present] = 0.0
    # A left-censored member is known to have outlived its entry time.
    time = np.where((observed.time == 0) & ~observed.event, entry, observed.time)
    no_room = entry >= upper * (1 - _NARROWEST)
    for wrong, cause in (
        (entry > time, f"after the time in column {time_label}"),
        (no_room, f"at or after the upper end in column {upper_label}"),
    ):
        if wrong.any():
            raise ValueError(
                f"Column {label} has an entry {cause}, in {describe_rows(wrong)}. A "
                "member is followed from its entry on. Measure both from the same "
                "origin, such as birth, and in the same unit."
            )
    return observed._replace(time=time, entry=entry if entry.any() else None)


def _refuse_codes(codes: Array, wrong: Array, label: str) -> None:
    remedy = (
        "If 1 is censored and 2 is an event, recode by subtracting 1, or pass "
        "event_value=2 to make_pairs or from_long, or to a model of long tables."
        if (codes[wrong] == 2).all() and not (codes == 0).any()
        else "Recode it, or name the event's code with event_value= in make_pairs or "
        "from_long, or in a model of long tables. The columns must be in the order "
        f"{COLUMN_ORDER} in a wide table. For its intervals or entry times, use "
        "make_intervals or make_pairs(entry=), or set layout=."
    )
    raise ValueError(
        f"Event column {label} has the code {codes[wrong][0]:g} in "
        f"{describe_rows(codes == codes[wrong][0])}, but only 1 (event) and 0 "
        f"(censored) are allowed. {remedy}"
    )


def check_durations(time: Array, label: str, *, allow_inf: bool = False) -> None:
    """Refuse times that no lifetime has. They may be missing."""
    if (negative := time < 0).any():
        raise ValueError(
            f"Column {label} has a negative time in {describe_rows(negative)}. Times "
            "are durations from each member's start: correct them, and use NaN rather "
            "than a negative code for a missing member."
        )
    if not allow_inf and (infinite := np.isinf(time)).any():
        raise ValueError(
            f"Column {label} has an infinite time in {describe_rows(infinite)}. Enter "
            "the last time at which the member was seen, with event 0."
        )


def warn_of_missing_code(time: Array, label: str) -> None:
    """Warn of a largest time such as 9999 that stands far above all others."""
    if (largest := time.max()) not in _MISSING_CODES:
        return
    others = time[(time < largest) & ~np.isin(time, [*_MISSING_CODES])]
    if len(others) >= _FEWEST_OTHER_TIMES and 0 < 4 * others.max() < largest:
        warn(
            f"Column {label} has the time {largest:.0f} in "
            f"{describe_rows(time == largest)}, far above all others. If that is a "
            "code for a missing value, replace it with NaN.",
            DataWarning,
        )


def read_members(
    table: Table,
    layout: Layout,
    *,
    events_at_zero: bool = False,
    fitted: Coding | None = None,
) -> Outcomes:
    """Validate columns that repeat a layout, member after member."""
    n_members = _count_members(table, layout)
    shape = table.n_rows, n_members
    time, event = np.empty(shape), np.empty(shape, dtype=bool)
    optional: dict[str, Array] = {}

    def read(member: int) -> None:
        positions = range(member * len(layout), (member + 1) * len(layout))
        columns = [table.columns[position] for position in positions]
        labels = [table.label(position) for position in positions]
        try:
            observed = read_observed(columns, labels, layout, events_at_zero)
        except ValueError:
            if layout == PAIRS:
                _explain_column_order(table)
            raise
        time[:, member], event[:, member] = observed.time, observed.event
        for field, blank in (("upper", np.inf), ("entry", 0.0)):
            if (values := getattr(observed, field)) is not None:
                if field not in optional:  # if two threads get here, one array stays
                    optional.setdefault(field, np.full(time.size, blank))
                optional[field][member::n_members] = values

    in_threads(read, range(n_members))
    labels = [table.label(position) for position in range(len(table.columns))]
    check_coding(table.columns, labels, layout, fitted=fitted)
    names = member_names(table.names, layout, n_members)
    return Outcomes.from_rows(time, event, names, **optional)


def _count_members(table: Table, layout: Layout) -> int:
    n_members, spare = divmod(len(table.columns), len(layout))
    if spare or not n_members:
        check_split(table.names)
        listing = f" Their names are {table.names[:9]}." if table.names else ""
        needed = (
            f"an even number: {COLUMN_ORDER}"
            if layout == PAIRS
            else f"{len(layout)} for each member: {', '.join(layout)}."
        )
        raise ValueError(
            f"The data have {len(table.columns)} column(s), but need {needed}{listing} "
            "Drop identifiers and covariates, or build the table with make_pairs, "
            "make_intervals or from_long."
        )
    if not table.n_rows:
        raise ValueError("The data have no rows (0 samples). Pass at least one.")
    check_member_count(n_members)
    return n_members


def _explain_column_order(table: Table) -> None:
    """Raise if the columns look valid in another order."""
    flags = [holds_events(column) for column in table.columns]
    half = len(flags) // 2
    if half > 1 and flags == [False] * half + [True] * half:
        order = "all times first and all events last (t1, t2, e1, e2)"
    elif flags == [True, False] * half:
        order = "each event before its time (e1, t1, e2, t2)"
    else:
        return
    raise ValueError(
        f"Column {table.label(1)} should hold events, but the columns seem to have "
        f"{order}. Reorder them as t1, e1, t2, e2, or use make_pairs(times, events)."
    ) from None
