"""The Brier score, weighted by the inverse probability of censoring.

    B(t) = sum_i w_i v_i(t) (1[T_i > t] - S_i(t))^2 / sum_i w_i

    v_i(t) = 1 / G(T_i-) after an event by t,  1 / G(t) if followed past t,  or else 0

G is the reverse Kaplan-Meier curve of the records at risk at the landmark. A record's
outcome needs only its own follow-up, so the weights are the same whether or not its
partners share their censoring. An event that ties with a censoring was seen, hence T-.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from ..._data.outcomes import MarginData
from ..._inference.nonparametric.product_limit import kaplan_meier, weight_from
from ..._utils import Array
from .landmark import Cohort

# Members have their own G if a log-rank test tells their censoring apart at this level.
_DISTINCT = 0.001
# It is summed over periods, as early and late differences could cancel.
_PERIODS = 4


def _censored_alike(followed: MarginData, member: Array) -> bool:
    """The log-rank test, in its conservative form sum (O - E)^2 / E."""
    weight, censored = followed.frequencies, ~followed.event
    if followed.sampling:
        weight = weight * weight.sum() / (weight @ weight)
    times, position = np.unique(followed.time, return_inverse=True)
    lost = np.bincount(position, weight * censored)
    failed = np.bincount(position, weight * followed.event)
    at_risk = weight_from(followed.time, weight, times) - failed
    jumps = np.divide(lost, at_risk, out=np.zeros(len(times)), where=lost > 0)
    if not lost.any():
        return True
    period = ((lost.cumsum() - lost / 2) / lost.sum() * _PERIODS).astype(int)
    statistic, df = 0.0, 0
    for each in np.unique(period[lost > 0]):
        inside = period == each
        part = jumps * inside
        exposure = part.cumsum()[position] - followed.event * part[position]
        expected = np.bincount(member, weight * exposure)
        excess = np.bincount(member, weight * censored * inside[position]) - expected
        counted = expected > 0
        statistic += np.sum(excess[counted] ** 2 / expected[counted])
        df += counted.sum() - 1
    return bool(df == 0 or chdtrc(df, statistic) > _DISTINCT)


def _weights(followed: MarginData, times: Array, whose: str) -> Array:
    """The (m, k) v of records that share one G."""
    time, event = followed.time[:, None], followed.event[:, None]
    curve = kaplan_meier(followed.time, followed.event, followed.weight, reverse=True)
    if curve.survival[-1] == 0:
        require_followed(followed, times, whose)
    lasting = curve.before(np.nextafter(times, np.inf))
    # At the very end of follow-up, those who are censored then stand for the survivors.
    is_end = lasting == 0
    outlives = (time > times) | (is_end & (time == times) & ~event)
    lasting = np.where(is_end, curve.before(times), lasting)
    return (event & (time <= times)) / curve.before(time) + outlives / lasting


def require_followed(followed: MarginData, times: Array, whose: str = "") -> None:
    """Refuse times at which nobody is known to be alive, unless all have failed."""
    if times.max() > (last := followed.time.max()) and not followed.event.all():
        raise ValueError(
            f"The time {times.max():g} is past the follow-up{whose} in these data, "
            f"which ends at {float(last)!r}. Choose earlier times, which in a search "
            "every fold must reach."
        )


def censoring_weights(cohort: Cohort, times: Array) -> Array:
    """The (m, k) w v / sum w, whose columns add up to 1."""
    followed, member = cohort.followed, cohort.member
    require_followed(followed, times)
    if member is None or _censored_alike(followed, member):
        weights = _weights(followed, times, "")
    else:
        weights = np.empty((len(member), len(times)))
        for each in np.unique(member).tolist():
            records, whose = (
                member == each,
                f" of member {cohort.history.names[each]!r}",
            )
            weights[records] = _weights(followed.take(records), times, whose)
    return weights * (followed.frequencies / followed.frequencies.sum())[:, None]


def squared_errors(cohort: Cohort, times: Array, *, with_history: bool = True) -> Array:
    """The (m, k) (1[T > t] - S(t))^2, where the outcome is known."""
    followed = cohort.followed
    alive = ~(followed.event[:, None] & (followed.time[:, None] <= times))
    return (alive - cohort.survival(times, with_history=with_history)) ** 2


def brier(cohort: Cohort, times: Array) -> Array:
    """B at each time."""
    weights = censoring_weights(cohort, times)
    return np.sum(weights * squared_errors(cohort, times), axis=0)


def compare_histories(cohort: Cohort, times: Array) -> dict[str, Array]:
    """B without and with the histories, and their difference with its standard error.

    That is the sandwich over clusters, with the model and G taken as known.
    """
    weights = censoring_weights(cohort, times)
    without = weights * squared_errors(cohort, times, with_history=False)
    given = weights * squared_errors(cohort, times)
    gain, weight = np.sum(without - given, axis=0), cohort.followed.frequencies
    terms = without - given - np.outer(weight / weight.sum(), gain)
    clusters, cluster = np.unique(cohort.cluster, return_inverse=True)
    sums = np.array([np.bincount(cluster, column) for column in terms.T])
    history = cohort.history
    counts = np.ones(len(clusters))
    if not history.sampling and history.record_weight is None:
        counts = history.weight_or_ones[clusters]
    factor = counts.sum() / (counts.sum() - 1) if counts.sum() > 1 else np.nan
    return {
        "without_history": without.sum(axis=0),
        "with_history": given.sum(axis=0),
        "gain": gain,
        "se": np.sqrt(factor * (sums**2 @ (1 / counts))),
    }
