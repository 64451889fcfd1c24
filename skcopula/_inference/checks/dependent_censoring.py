"""Notice from the data that one member's follow-up depends on another's event."""

from __future__ import annotations

from itertools import permutations

import numpy as np

from ..._data.outcomes import MAX_PLACED_MEMBERS, Outcomes
from ..._utils import Array

_ROWS_READ = 4_000
_FEWEST_SIGNS = 5
_ROUND_OFF = 1e-9


def _keeps_ending(times: Array, n_outlived: int) -> bool:
    """Whether follow-up that ends at these events, where others go on, is no chance.

    Coarse times tie by chance, but then they take few values, and many go on.
    """
    if len(times) < _FEWEST_SIGNS:
        return False
    n_distinct = len(np.unique(times))
    if 2 * n_distinct > len(times) and n_distinct >= 20:
        return 2 * len(times) >= n_outlived
    return n_distinct >= 3 and len(times) >= 10 * n_outlived


def _ends_at(time: Array, event: Array, own: int, other: int) -> bool:
    """Whether a member's follow-up keeps ending at another's event."""
    gap = time[own] - time[other]
    tied = np.abs(gap) <= _ROUND_OFF * time[other]
    ended = tied & event[other] & ~event[own]
    if np.count_nonzero(ended) < _FEWEST_SIGNS:
        return False
    return _keeps_ending(
        time[other, ended], int(np.sum(event[other] & (gap > 0) & ~tied))
    )


def _follows(time: Array, event: Array, first: int, second: int) -> bool:
    """Whether the second time looks like a gap that starts at the first event."""
    cut_short = event[first] & (time[second] > 0) & ~event[second]
    if np.count_nonzero(cut_short) < _FEWEST_SIGNS:
        return False
    # It never starts while the first is awaited,
    censored = (time[first] > 0) & ~event[first]
    started = event[second] | (time[second] > 0.02 * time[first])
    awaited = np.count_nonzero(censored)
    if (
        awaited >= _FEWEST_SIGNS
        and np.count_nonzero(started & censored) <= 0.05 * awaited
    ):
        return bool(started[event[first]].mean() > 0.6 + 1.5 / awaited)
    # or the two add up to one length of study.
    totals = (time[first] + time[second])[cut_short]
    at_end = totals >= totals.max() * (1 - 1e-6)
    distinct = (
        len(np.unique(time[first, cut_short][at_end])) if at_end.mean() > 0.8 else 0
    )
    return distinct >= _FEWEST_SIGNS


def _first_event_ends_all(outcomes: Outcomes) -> bool:
    """The same sign among members that are too many, or too alike, to name."""
    first = np.minimum.reduceat(
        np.where(outcomes.event, outcomes.time, np.inf), outcomes.offsets[:-1]
    )[outcomes.cluster]
    outlived = outcomes.time > first * (1 + _ROUND_OFF)
    ended = ~outcomes.event & ~outlived & (outcomes.time >= first * (1 - _ROUND_OFF))
    if np.count_nonzero(ended) < _FEWEST_SIGNS:
        return False
    starts = outcomes.offsets[:-1]
    went_on = outcomes.sum_by_cluster(outlived) > 0
    stopped = (outcomes.sum_by_cluster(ended) > 0) & ~went_on
    return _keeps_ending(first[starts][stopped], int(went_on.sum()))


def dependent_censoring(outcomes: Outcomes, harmed: str = "a two-stage fit") -> str:
    """What the data show and the remedy; empty if they show nothing."""
    bias = f"That censoring is informative, and biases {harmed}."
    if outcomes.n_clusters > _ROWS_READ:
        # The rows are read at an even stride, as tables are often sorted.
        rows = np.linspace(0, outcomes.n_clusters - 1, _ROWS_READ)
        outcomes = outcomes.take(rows.astype(int))
    if outcomes.upper is not None or (outcomes.event.all() and outcomes.is_full):
        return ""
    names, grid = outcomes.names, None
    if outcomes.max_size <= MAX_PLACED_MEMBERS:
        grid = outcomes.grid
    if grid is None or not names:
        if not _first_event_ends_all(outcomes):
            return ""
        return (
            f"The follow-up of a cluster keeps ending at its first event. {bias} Pass "
            "method='mle' with parametric margins, or name the members and pass "
            "terminal='all'."
        )
    time, event = grid.gather(outcomes.time), grid.gather(outcomes.event)
    pairs = list(permutations(range(len(names)), 2))
    ends = [(own, other) for own, other in pairs if _ends_at(time, event, own, other)]
    if ends:
        own, other = ends[0]
        terminal = other if names[other].isdecimal() else names[other]
        terminal = "all" if (other, own) in ends else terminal
        return (
            f"The follow-up of member {names[own]!r} keeps ending at the event of "
            f"member {names[other]!r}. {bias} Pass terminal={terminal!r} to the "
            "copula, outside any pipeline of margins."
        )
    for first, second in pairs:
        if _follows(time, event, first, second):
            return (
                f"Members {names[first]!r} and {names[second]!r} look like successive "
                "gaps within one follow-up, so that a long first gap cuts the second "
                f"short. {bias} Pass method='mle' with parametric margins, such as "
                "'spline'."
            )
    return ""
