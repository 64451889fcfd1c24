"""Check for dependent censoring: one member's follow-up rests on another's event.

A terminal event (semi-competing risks), competing risks and successive gap times each
leave a pattern in the data, and each biases margins that are fitted alone.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from ..._data.outcomes import MAX_PLACED_MEMBERS, Outcomes
from ..._utils import Array
from ...exceptions import MisfitWarning
from .base import NO_INTERVALS, Check, Finding, Requirement, at_most

_CLUSTERS_READ = 4_000
_FEWEST_CASES = 5
_ROUND_OFF = 1e-9


def _keeps_ending(times: Array, n_outlived: int) -> bool:
    """Whether too many censorings fall on a partner's event `times` to be chance.

    Rounded times tie by chance, but then they take few values, and many members
    outlive their partner's event.
    """
    if len(times) < _FEWEST_CASES:
        return False
    n_distinct = len(np.unique(times))
    if 2 * n_distinct > len(times) and n_distinct >= 20:
        return 2 * len(times) >= n_outlived
    return n_distinct >= 3 and len(times) >= 10 * n_outlived


def _ends_at(time: Array, event: Array, member: int, other: int) -> bool:
    """Whether a member's follow-up keeps ending at another's event."""
    gap = time[member] - time[other]
    tied = np.abs(gap) <= _ROUND_OFF * time[other]
    ended = tied & event[other] & ~event[member]
    if np.count_nonzero(ended) < _FEWEST_CASES:
        return False
    outlived = event[other] & (gap > 0) & ~tied
    return _keeps_ending(time[other, ended], int(outlived.sum()))


def _are_gap_times(time: Array, event: Array, first: int, second: int) -> bool:
    """Whether the second time looks like a gap that starts at the first event."""
    cut_short = event[first] & (time[second] > 0) & ~event[second]
    if np.count_nonzero(cut_short) < _FEWEST_CASES:
        return False
    # Either the second gap never starts in clusters whose first is censored,
    censored = (time[first] > 0) & ~event[first]
    started = event[second] | (time[second] > 0.02 * time[first])
    awaited, n_started = np.count_nonzero(censored), np.sum(started & censored)
    if awaited >= _FEWEST_CASES and n_started <= 0.05 * awaited:
        return bool(started[event[first]].mean() > 0.6 + 1.5 / awaited)
    # or the two add up to one length of study.
    totals = (time[first] + time[second])[cut_short]
    at_end = totals >= totals.max() * (1 - 1e-6)
    n_distinct = len(np.unique(time[first, cut_short][at_end]))
    return bool(at_end.mean() > 0.8 and n_distinct >= _FEWEST_CASES)


def _first_event_ends_all(outcomes: Outcomes) -> bool:
    """Whether follow-up keeps ending at a cluster's first event, whoever has it."""
    event_times = np.where(outcomes.event, outcomes.time, np.inf)
    first = np.minimum.reduceat(event_times, outcomes.offsets[:-1])[outcomes.cluster]
    outlived = outcomes.time > first * (1 + _ROUND_OFF)
    ended = ~outcomes.event & ~outlived & (outcomes.time >= first * (1 - _ROUND_OFF))
    if np.count_nonzero(ended) < _FEWEST_CASES:
        return False
    went_on = outcomes.sum_by_cluster(outlived) > 0
    stopped = (outcomes.sum_by_cluster(ended) > 0) & ~went_on
    return _keeps_ending(first[outcomes.offsets[:-1]][stopped], int(went_on.sum()))


def _find_pattern(outcomes: Outcomes, harmed: str = "a two-stage fit") -> Finding:
    bias = f"That censoring is informative, and biases {harmed}."
    outcomes = at_most(_CLUSTERS_READ, outcomes)
    if outcomes.event.all() and outcomes.is_full:
        return Finding(True)
    if not 0 < len(names := outcomes.names) <= MAX_PLACED_MEMBERS:
        return Finding.unless(
            _first_event_ends_all(outcomes),
            f"The follow-up of a cluster keeps ending at its first event. {bias}",
            "Pass method='mle' with parametric margins, or name the members and pass "
            "terminal='all'.",
        )
    time, event = map(outcomes.grid.gather, (outcomes.time, outcomes.event))
    pairs = list(permutations(range(len(names)), 2))
    if ends := [pair for pair in pairs if _ends_at(time, event, *pair)]:
        member, other = ends[0]
        terminal = other if names[other].isdecimal() else names[other]
        terminal = "all" if (other, member) in ends else terminal
        return Finding(
            False,
            f"The follow-up of member {names[member]!r} keeps ending at the event of "
            f"member {names[other]!r}. {bias}",
            f"Pass terminal={terminal!r} to the copula, outside any pipeline of "
            "margins.",
        )
    for first, second in pairs:
        if _are_gap_times(time, event, first, second):
            return Finding(
                False,
                f"Members {names[first]!r} and {names[second]!r} look like successive "
                "gaps within one follow-up, so that a long first gap cuts the second "
                f"short. {bias}",
                "Pass method='mle' with parametric margins, such as 'spline'.",
            )
    return Finding(True)


def dependent_censoring(outcomes: Outcomes, harmed: str) -> str:
    """The same warning for data that no model was fitted to."""
    return _find_pattern(outcomes, harmed).message if outcomes.upper is None else ""


_MARGINS_FIRST = Requirement(
    lambda result: result.method != "mle" and not result.model.terminal,
    "The fit allows for dependent censoring.",
)
_COPULA = Requirement(
    lambda result: result.model.dependence.names, "The copula is independence."
)
DEPENDENT_CENSORING = Check(
    "dependent censoring",
    lambda result: _find_pattern(result.outcomes),
    (_COPULA, _MARGINS_FIRST, NO_INTERVALS),
    MisfitWarning,
)
