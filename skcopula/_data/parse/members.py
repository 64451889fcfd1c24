"""Read the columns of several members, side by side, into `Outcomes`."""

from __future__ import annotations

import numpy as np

from ..._threads import in_threads
from ..._utils import Array
from ..outcomes import Outcomes
from ..size_limits import check_member_count
from .columns import holds_events
from .containers import Table, check_split
from .layout import PAIRS, Layout, member_names
from .lifetimes import COLUMN_ORDER, read_observed


def read_members(
    table: Table, layout: Layout, *, events_at_zero: bool = False
) -> Outcomes:
    """Validate columns that repeat a layout, member after member."""
    n_members = _count_members(table, layout)
    shape = table.n_rows, n_members
    time, event = np.empty(shape), np.empty(shape, dtype=bool)
    optional: dict[str, Array] = {}

    def read(member: int) -> None:
        positions = range(member * len(layout), (member + 1) * len(layout))
        try:
            observed = read_observed(
                [table.columns[position] for position in positions],
                [table.label(position) for position in positions],
                layout,
                events_at_zero=events_at_zero,
            )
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
