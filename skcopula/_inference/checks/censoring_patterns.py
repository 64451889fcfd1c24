"""The marks that dependent censoring leaves in the data, whatever their layout."""

from __future__ import annotations

import numpy as np
from scipy.special import bdtrc, gammainc

from ..._data.outcomes import Outcomes
from ..._utils import Array

FEWEST_CASES = 5
ROUND_OFF = 1e-9
# How long before an event a follow-up may end, as shares of the median event time.
_WINDOWS = np.array([0.0, 0.02, 0.1, 0.4])
# A censored time below this share of its cluster's longest stands in for a 0.
_PLACEHOLDER = 0.02


def _frequencies(outcomes: Outcomes) -> Array:
    """How many clusters each stands for, as evidence."""
    counted = outcomes.weight is not None and not outcomes.sampling
    return outcomes.weight_or_ones if counted else np.ones(outcomes.n_clusters)


def expected_censorings(
    outcomes: Outcomes, followers: Array, start: Array, stop: Array
) -> Array:
    """Nelson-Aalen's hazard of censoring over each follower's [start, stop].

    It counts only while the record is at risk. An event precedes a tied censoring.
    """
    time, weight = outcomes.time, _frequencies(outcomes)[outcomes.cluster] * followers
    leaves = np.where(outcomes.event, np.nextafter(time, 0), time)
    enters = np.zeros(len(time)) if outcomes.entry is None else outcomes.entry
    censored = followers & ~outcomes.failed
    knots, position = np.unique(time[censored], return_inverse=True)
    first, past = (np.searchsorted(knots, t, side="right") for t in (enters, leaves))
    size, lost = len(knots) + 1, np.bincount(position, weight[censored])
    joined = np.bincount(first, weight, size) - np.bincount(past, weight, size)
    at_risk = np.maximum(joined.cumsum()[:-1], lost)
    cumulative = np.append(0.0, np.cumsum(lost / at_risk))
    first = np.maximum(first, np.searchsorted(knots, start))
    past = np.minimum(past, np.searchsorted(knots, stop, side="right"))
    return np.maximum(cumulative[past] - cumulative[first], 0.0)


def _median(values: Array) -> float:
    """As np.median, whose overhead would be a fifth of a small study's test."""
    ordered, size = np.sort(values), len(values)
    return float(ordered[(size - 1) // 2] + ordered[size // 2]) / 2


def _windows_to_test(
    outcomes: Outcomes, censored: Array, end: Array, windows: Array, outlived: float
) -> list[tuple[float, bool]]:
    """The windows that hold enough censorings, and whether nearly all clusters' do.

    These counts need only the `censored` records, and in a sound study leave none.
    """
    records = np.flatnonzero(censored)
    last, end = outcomes.last_observed[records], end[records]
    cluster, stop = outcomes.cluster[records], end * (1 + ROUND_OFF)
    later, reach = last > stop, windows[:, None]
    ended = ~later & (last >= end * (1 - ROUND_OFF) - reach)
    inside = np.concatenate([ended, later & (last <= stop + reach), later[None]])
    if (repeats := cluster[1:] == cluster[:-1]).any():  # a cluster counts once
        firsts = np.flatnonzero(np.append(True, ~repeats))
        inside = np.logical_or.reduceat(inside, firsts, axis=1)
        cluster = cluster[firsts]
    *counts, n_later = (inside @ _frequencies(outcomes)[cluster]).tolist()
    fewest, size = max(FEWEST_CASES, outlived / 20, n_later / 3), len(windows)
    # Where many outlive the event, censoring must at least drop off after it.
    return [
        (window, n_ended >= 10 * outlived)
        for window, n_ended, n_soon_after in zip(
            windows, counts[:size], counts[size:], strict=True
        )
        if n_ended >= max(fewest, min(10 * outlived, 3 * n_soon_after))
    ]


def ends_follow_up(
    outcomes: Outcomes, enders: Array, followers: Array, tries: float = 1.0
) -> bool:
    """Whether `followers` keep being censored at, or just before, an ender's event.

    Independent censoring has one hazard L, whenever the partner fails. So among the
    followers of clusters with such an event at t, and for a window w,

        O = the number censored in [t - w, t]
        E = sum of the integrals of dL over [t - w, t], while at risk

    agree, as in a log-rank test, and O is at most Poisson. A cluster counts once. Ties
    from rounding and a common end of study are in L, and so raise E as much as O.
    If each ender was picked from several events, E is multiplied by those `tries`.

    An event that is found at a cluster's last visit shares its time with the others'
    censoring by design. So events at visits count only if nearly none is outlived, and
    only if an earlier visit shows that there is more than one.
    """
    last, cluster, failed = outcomes.last_observed, outcomes.cluster, outcomes.failed
    ending = enders & failed
    ends = outcomes.reduce_by_cluster(np.minimum, np.where(ending, last, np.inf))
    end = ends[cluster]
    first = ending & (last == end)
    exposed = followers & (end < np.inf) & ~first
    censored = exposed & ~failed
    if np.count_nonzero(censored) < FEWEST_CASES:
        return False
    frequency, stop = _frequencies(outcomes), end * (1 + ROUND_OFF)

    def any_of(records: Array) -> Array:
        return outcomes.reduce_by_cluster(np.logical_or, records)

    outlived = float(frequency @ any_of(exposed & (last > stop)))
    typical = _median(ends.compress(ends < np.inf))
    windows = _windows_to_test(outcomes, censored, end, typical * _WINDOWS, outlived)
    for window, nearly_always in windows:
        start = end * (1 - ROUND_OFF) - window
        ended = censored & (last >= start) & (last <= stop)
        at_risk = exposed & (last >= start)
        n_at_risk = np.bincount(cluster, at_risk, outcomes.n_clusters)
        weight = (frequency / np.maximum(n_at_risk, 1))[cluster] * at_risk
        observed = weight @ ended
        expected = weight @ expected_censorings(outcomes, followers, start, stop)
        expected *= tries
        p = gammainc(observed, expected)
        if p >= 1e-3 or np.isnan(p):
            continue
        began = any_of(first & (outcomes.time > 0))
        is_exact = any_of(first & outcomes.event)
        n_ends = len(np.unique(end[ended & began[cluster]]))
        if nearly_always and n_ends >= 3:
            return True
        n_times = len(np.unique(end[ended & is_exact[cluster]]))
        if observed >= 5 * expected and n_times >= FEWEST_CASES and p < 1e-6:
            return True
    return False


def last_event_ends_all(outcomes: Outcomes) -> bool:
    """The same for a terminal event that only its place in the cluster marks."""
    failed, last = outcomes.failed, outcomes.last_observed
    latest = outcomes.reduce_by_cluster(np.maximum, last * failed)
    enders = failed & (last == latest[outcomes.cluster])
    n_exposed = np.sum(
        outcomes.reduce_by_cluster(np.logical_or, ~failed) & (latest > 0)
    )
    tries = failed.sum() / max(n_exposed, 1)
    return ends_follow_up(outcomes, enders, np.ones(len(last), dtype=bool), tries)


def are_two_gaps(time: Array, event: Array, first: int, second: int) -> bool:
    """Whether the second of (d, n) times looks like a gap after the first event."""
    cut_short = event[first] & (time[second] > 0) & ~event[second]
    if np.count_nonzero(cut_short) < FEWEST_CASES:
        return False
    # Either the second gap never starts in clusters whose first is censored,
    censored = (time[first] > 0) & ~event[first]
    started = event[second] | (time[second] > _PLACEHOLDER * time[first])
    awaited, n_started = map(np.count_nonzero, (censored, started & censored))
    if awaited >= FEWEST_CASES and n_started <= 0.05 * awaited:
        return bool(started[event[first]].mean() > 0.6 + 1.5 / awaited)
    # or the two add up to one length of study.
    totals = (time[first] + time[second])[cut_short]
    return _fill_one_study(totals, time[second, cut_short])


def _fill_one_study(totals: Array, last_gaps: Array) -> bool:
    at_end = totals >= totals.max() * (1 - 1e-6)
    if np.count_nonzero(at_end) / len(at_end) <= 0.8:
        return False
    return len(np.unique(last_gaps[at_end])) >= FEWEST_CASES


def are_successive_gaps(outcomes: Outcomes) -> bool:
    """Whether each cluster's records, in any order, are the gaps of one follow-up.

    Only the last gap is censored, and it always is, unless the table keeps no more
    gaps. If records were censored one by one with the chance q, a cluster of k would
    have exactly one such with the chance k q (1 - q)^(k - 1).
    """
    time, censored = outcomes.last_observed, ~outcomes.failed
    if outcomes.names:  # the usual exit, before any work on the times
        counts = outcomes.sum_by_cluster(censored & (time > 0))
        if np.count_nonzero(counts == 1) < 20 * np.count_nonzero(counts > 1):
            return False
    longest = outcomes.reduce_by_cluster(np.maximum, time * censored)
    # Named members may each have a unit of their own, so no time of theirs is "small".
    least = 0.0 if outcomes.names else _PLACEHOLDER * longest[outcomes.cluster]
    real = ~censored | (time > least)
    sizes, n_censored = (outcomes.sum_by_cluster(r) for r in (real, real & censored))
    cut_short = (sizes > 1) & (n_censored == 1)
    if cut_short.sum() < max(FEWEST_CASES, 20 * np.sum(n_censored > 1)):
        return False
    totals = outcomes.sum_by_cluster(time * real)
    if _fill_one_study(totals[cut_short], longest[cut_short]):
        return True
    short, share = sizes < sizes.max(), n_censored.sum() / sizes.sum()
    n_single = int(np.sum(n_censored[short] == 1))
    if n_single < max(FEWEST_CASES, 0.9 * short.sum()):
        return False
    chance = np.mean(sizes[short] * share * (1 - share) ** (sizes[short] - 1))
    return bool(bdtrc(n_single - 1, int(short.sum()), chance) < 1e-4)
