"""Check for a composite endpoint, which counts another member's event as its own.

Progression-free survival ends at progression or at death. Beside overall survival, a
death without progression is then two events at one instant. A continuous copula gives
that no probability, and bends theta and the margins to come near it.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np
from scipy.stats import poisson

from ..._data.outcomes import MAX_PLACED_MEMBERS
from ..._utils import Array
from ...exceptions import MisfitWarning
from ..fit.result import Result
from .base import Check, Finding, Requirement, at_most

_CLUSTERS_READ = 4_000
_ROUND_OFF = 1e-9
_LEVEL = 0.001
_FEWEST_CASES = 4
_LEAST_SHARE = 0.03  # of the deaths; fewer ties than this hardly move a fit
_STRAY_SHARE = 0.05  # so many clusters may break a pattern, as slips in the data do
_NEAREST_GAPS = 5
_NEAR = 0.01  # of the median time of death


def _ties_by_chance(gaps: Array, unit: float) -> int:
    """At most how many ties rounding explains: as many as any short gap has."""
    steps = np.round(gaps / unit, 7)
    counts = np.unique(steps, return_counts=True)[1]
    return int(counts[:_NEAREST_GAPS].max(initial=1))


def _composite_events(time: Array, failed: Array, exact: Array) -> int:
    """How many deaths are also the first member's event; 0 if chance explains them.

    The (2, n) arrays hold the first member, and then the one that may be death.
    """
    died = failed[1] & (time[0] > 0)
    is_tied = np.abs(time[1] - time[0]) <= _ROUND_OFF * time[1]
    if np.count_nonzero(died & failed[0] & is_tied) < _FEWEST_CASES:
        return 0
    time, first_failed, exact = time[:, died], failed[0, died], exact[:, died]
    gap, n_deaths = time[1] - time[0], int(died.sum())
    tied = is_tied[died]
    both = tied & first_failed
    n_tied = int(both.sum())
    if np.mean((gap < 0) & ~tied) > _STRAY_SHARE:
        return 0
    chance = _ties_by_chance(gap[first_failed & ~tied & (gap > 0)], time[1].max())
    if np.sum(~first_failed) <= _STRAY_SHARE * n_tied:
        # Nobody dies without the first event, as under a composite. Members that are
        # both seen at visits tie at them, so death's times must be exact.
        n_tied = int(np.sum(both & exact[1]))
        # Where no short gap occurs twice, times are too fine to tie more than rarely.
        expected = chance if chance > 1 else 0.4
        unlikely = poisson.sf(n_tied - 1, expected) < _LEVEL
    else:
        # Rounding alone favours a tie over the next gap, if that is soon after.
        n_tied = int(np.sum(both & exact.all(axis=0)))
        unlikely = poisson.sf(n_tied - 1, 3 * chance) < _LEVEL
    return n_tied if unlikely and n_tied - chance >= _LEAST_SHARE * n_deaths else 0


def _nearly_tied_events(time: Array, failed: Array, exact: Array) -> int:
    """The same where the two times were counted or rounded in different ways.

    Then nobody dies without the first event, and the gaps pile up beside 0: far more
    lie within w of it than in each of the next five stretches of that length.
    """
    died = failed[1] & exact[1] & (time[0] > 0)
    n_deaths, n_alone = np.count_nonzero(died), np.count_nonzero(died & ~failed[0])
    if n_deaths < _FEWEST_CASES or n_alone / n_deaths > _STRAY_SHARE:
        return 0
    death = time[1, died]
    gap, window = death - time[0, died], _NEAR * np.median(death)
    if np.mean(gap < -window) > _STRAY_SHARE:
        return 0
    n_near = int(np.sum((np.abs(gap) <= window) & (np.abs(gap) > _ROUND_OFF * death)))
    expected = max(np.sum((gap > window) & (gap <= 6 * window)) / 5, 1)
    unlikely = poisson.sf(n_near - 1, 3 * expected) < _LEVEL
    return n_near if unlikely and n_near - expected >= _LEAST_SHARE * len(gap) else 0


def _recoding(first: str, last: str, result: Result) -> str:
    """The remedy, for the members' names as a message gives them."""
    outcomes = result.outcomes
    censor = "set its event to 0"
    if outcomes.upper is not None:
        censor = "censor it at the last time that it was seen free of progression"
    call = "keep terminal= as it is"
    if not outcomes.names:
        call = "name the members in member= and the second in terminal="
    elif not result.model.terminal:
        name = last.strip("'")
        member = outcomes.names.index(name) if name.isdecimal() else last
        call = f"pass terminal={member}"
    return (
        f"If {first} is progression-free survival, recode it as progression alone: "
        f"{censor} wherever it ends at the event of {last}, and {call}. For the "
        "effects on progression-free survival itself, use IndependenceCopula() without "
        "terminal=."
    )


def _simultaneous_events(result: Result) -> Finding:
    outcomes, terminal = at_most(_CLUSTERS_READ, result.outcomes), result.model.terminal
    if not (result.model.copula.links and result.model.copula.continuous):
        return Finding(True)
    if result.model.dependence.is_perfect(outcomes.max_size):
        return Finding(None, "The members are copies of each other.")
    fields = outcomes.last_observed, outcomes.failed, outcomes.event
    time, failed, exact = map(outcomes.grid.gather, fields)
    names = [*map(repr, outcomes.names)] or ["the first record", "the second record"]
    for first, last in permutations(range(outcomes.max_size), 2):
        if terminal and last not in terminal:
            continue
        pair = [first, last]
        rows = time[pair], failed[pair], exact[pair]
        if n_tied := _composite_events(*rows) or _nearly_tied_events(*rows):
            share = n_tied / np.count_nonzero(failed[last])
            return Finding(
                False,
                f"{share:.0%} of the events of {names[last]} are also events of "
                f"{names[first]} at the same time, as when death counts in a composite "
                "endpoint. A continuous copula cannot hold two events at one instant, "
                "so theta is wrong, and so are margins that are fitted with it.",
                _recoding(names[first], names[last], result),
            )
    return Finding(True)


_PLACED = Requirement(
    lambda result: (
        result.counts.max_size <= (MAX_PLACED_MEMBERS if result.outcomes.names else 2)
    ),
    f"It compares pairs, or up to {MAX_PLACED_MEMBERS} members that have names.",
)
SIMULTANEOUS_EVENTS = Check(
    "simultaneous events", _simultaneous_events, (_PLACED,), MisfitWarning
)
