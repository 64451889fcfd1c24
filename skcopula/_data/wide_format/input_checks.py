"""Input checks of a wide table that is valid, but probably misread."""

from __future__ import annotations

import re

import numpy as np

from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import Outcomes
from ..parse.columns import warn_of_censoring_flag
from ..parse.containers import Table
from ..parse.labels import check_pairing, warn_of_unrelated_columns
from ..parse.layout import Layout, labelled_layout
from ..parse.lifetimes import warn_of_missing_code

# What tells apart members that are counted and not named: "t1", "eye_a", "second".
_RANK = re.compile(r"\d+|(?<![a-z])([a-d]|first|second|third|fourth)(?![a-z])", re.I)
_FEWEST_ROWS = 30
_FIRST_LOOK = 64


def check_meaning(table: Table, layout: Layout, outcomes: Outcomes) -> None:
    """Warn or refuse where labels or values contradict how the table is read."""
    start, stride = len(layout) - 2, len(layout)
    unrelated = False
    if table.names and labelled_layout(table.names) is None:
        first, second = table.names[start::stride], table.names[start + 1 :: stride]
        check_pairing(first, second)
        if "event" in layout:
            unrelated = warn_of_unrelated_columns(first, second)
            flags = table.columns[start + 1 :: stride]
            for column, *labels in zip(flags, second, first, strict=True):
                warn_of_censoring_flag(column, *labels)
    times = outcomes.time.reshape(-1, outcomes.max_size).T
    counting = [_counts_rows(time) for time in times]
    if any(counting) and not all(counting) and not unrelated:
        warn(
            f"Column {table.label(start + stride * counting.index(True))} is read as a "
            "member's time, but it counts the rows, as an identifier does. Drop "
            "identifiers and covariates from the table.",
            DataWarning,
        )
    for member, time in enumerate(times):
        warn_of_missing_code(time, table.label(start + stride * member))


def _counts_rows(time: Array) -> bool:
    """Whether the times are consecutive whole numbers, as identifiers are."""
    if len(time) < _FEWEST_ROWS or (time[:_FIRST_LOOK] % 1).any():
        return False
    spans_rows = time.min() != 0 and time.max() - time.min() == len(time) - 1
    return bool(spans_rows) and len(np.unique(time)) == len(time)


def warn_if_sorted_by_time(outcomes: Outcomes) -> None:
    """Warn of numbered members, with separate margins, that are sorted by time."""
    stems = {_RANK.sub("", name) for name in outcomes.names}
    if len(outcomes.names) < 2 or len(stems) > 1:
        return
    for part in (outcomes.take(slice(_FIRST_LOOK)), outcomes):
        # The log ratios of the times of consecutive members of one cluster.
        both = (part.time[:-1] > 0) & (part.time[1:] > 0)
        first = np.flatnonzero(both & (np.diff(part.cluster) == 0))
        rise = np.log(part.time[first + 1] / part.time[first])
        if (rise > 0).any() and (rise < 0).any():
            return
    gaps = np.abs(rise[rise != 0])
    if len(gaps) < _FEWEST_ROWS:
        return
    # Members whose lives are of different lengths are in order too, but seldom close.
    if np.quantile(gaps, 0.1) > 0.4 * np.median(gaps):
        return
    # So is a member that another's event censors, as death does a recurrence.
    cut_short = (rise == 0) & (outcomes.event[first] != outcomes.event[first + 1])
    varied = len(np.unique(outcomes.time)) > 2 * _FEWEST_ROWS
    if varied and cut_short.sum() > 1 + len(gaps) / 100:
        return
    warn(
        "In every cluster the members are in the order of their times. If they were "
        "numbered that way, a margin for each makes them look more dependent than "
        "they are: use shared_margins=True (shared=True in SurvivalMargins). If the "
        "order is in their nature, name the members, as with member= in from_long.",
        DataWarning,
    )
