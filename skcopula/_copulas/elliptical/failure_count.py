"""The number N of a cluster's members that fail by a time, given normal factors.

Given the factors, the members' normal scores are independent. With one factor w, and
the likelihood L(w) of the cluster's history,

    P(N < k | history) = E[L(w) P(N < k | w)] / E[L(w)]

With subclusters, each one's count is first averaged over its own factor, and the counts
are then convolved at each w. Source: Andersen, Sidenius and Basu (2003), for defaults.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from ..._data.hazards import Hazards
from ..._utils import Array, chunks
from ..failure_count import Count
from ..frailty.failure_count import without_floor
from ..likelihood_terms import increments
from ..numerics.adaptive_quadrature import integrate, owned_log_sum
from ..numerics.log_scale import TINY
from ..numerics.poisson_binomial import (
    chances,
    convolve,
    distribution,
    kinds,
    tail,
    tail_of,
)
from .normal import FAR, between, log_density, normal_scores
from .normal import tail as normal_tail

# A factor reaches so many standard deviations past where the members can pull it.
_REACH = 8.5
# A score this much further out than the history has a chance that underflows.
_FURTHEST = 40.0
# The trapezoid rule's step, in standard deviations where the integrand bends most.
_STEP = 0.75
# Over so few standard deviations, the midpoint rule beats a difference, whose rounding
# no nodes could resolve.
_NARROW = 1e-5
# Adaptive nodes cost less than more equal steps than these.
_MOST_STEPS = 200
_MOST_NODES = 4_000_000


def _upper_scores(lower: Array, increment: Array) -> Array:
    ends = normal_scores(lower + np.minimum(increment, FAR), event=True)[0]
    return np.where(increment < np.inf, ends, FAR)


def _size(scores: Array) -> Array:
    """The largest score in each column that bounds anything."""
    return np.abs(scores).max(axis=0, where=np.abs(scores) < FAR, initial=0.0)


class _History(NamedTuple):
    """The g kinds of members of n clusters, by their (g, n) scores."""

    lower: Array
    upper: Array
    exact: Array
    repeats: Array

    @classmethod
    def of(cls, block: Hazards, among: Array | bool = True) -> _History:
        lower = normal_scores(block.cumulative, block.event)[0]
        keys = lower, _upper_scores(block.cumulative, increments(block)), block.event
        rows, repeats = kinds(keys, ((lower > -FAR) | (keys[1] < FAR)) & among)
        return cls._make([*(np.take_along_axis(x, rows, 0) for x in keys), repeats])

    @property
    def size(self) -> Array:
        return np.maximum(_size(self.lower), _size(self.upper))

    def log_likelihood(self, owner: Array, mean: Array, scale: Array) -> Array:
        """But for a constant, at (p, k) means of the scores and (p, 1) scales."""
        if not self.repeats.any():
            return np.zeros(mean.shape)
        lower = (self.lower[:, owner, None] - mean) / scale
        logs = log_ndtr(-lower)
        if (bounded := self.upper[:, owner] < FAR).any():
            upper = (self.upper[:, owner, None] - mean) / scale
            logs[bounded] = between(lower[bounded], upper[bounded]).value
        width = (self.upper - self.lower)[:, owner] / scale[..., 0]
        points = self.exact[:, owner] | (width < _NARROW)
        middle = lower + np.where(width < _NARROW, width / 2, 0.0)[..., None]
        logs[points] = log_density(middle[points])
        return np.einsum("gp,gpk->pk", self.repeats[:, owner], logs)


class _Undecided(NamedTuple):
    """The g kinds of undecided members in c questions, by their (g, c) scores."""

    lower: Array
    later: Array
    upper: Array
    repeats: Array

    @classmethod
    def of(cls, count: Count) -> _Undecided:
        lower, later, increment, repeats = count.kinds()
        upper = _upper_scores(lower, increment)
        return cls(
            normal_scores(lower)[0], normal_scores(later, True)[0], upper, repeats
        )

    def chances(self, owner: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
        """Those of failing and of surviving, at (p, k) means and (p, 1) scales."""
        lower, later, upper = (scores[:, owner, None] for scores in self[:3])
        bounded = (upper < FAR).any()
        if not bounded and (lower == -FAR).all():
            bound = (later - mean) / scale
            less = ndtr(-np.abs(bound))
            return np.where(bound < 0, less, 1 - less), np.where(
                bound < 0, 1 - less, less
            )
        left = _hazard_between(later, upper, mean, scale) if bounded else None
        return chances(_hazard_between(lower, later, mean, scale), left)


def _hazard_between(lower: Array, upper: Array, mean: Array, scale: Array) -> Array:
    """The cumulative hazard of a normal variate between (g, p, 1) scores."""
    start, width = (lower - mean) / scale, np.maximum(upper - lower, 0.0) / scale
    rise = log_ndtr(-start) - log_ndtr((mean - upper) / scale)
    if (narrow := width[..., 0] < _NARROW).any():
        rise[narrow] = normal_tail((start + width / 2)[narrow])[1] * width[narrow]
    return np.maximum(rise, 0.0)


def _log_mean(
    rho: Array,
    history: _History,
    undecided: _Undecided | None = None,
    rank: Array | None = None,
    reached: bool = False,
) -> Array:
    """log E[L(w)], times the chance of any question, for one cluster in each column."""
    loading, residual = np.sqrt(rho), np.sqrt(1 - rho)
    size, members = history.size, history.repeats.sum(axis=0) + 1
    cost = len(history.repeats)
    if undecided is not None:
        size = np.clip(_size(undecided.later), size, size + _FURTHEST)
        members = members + undecided.repeats.sum(axis=0)
        cost = max(cost, len(undecided.repeats))

    def log_integrand(owner: Array, w: Array) -> Array:
        result = log_density(w)
        for part in chunks(len(owner), cost * w.shape[1]):
            some = owner[part]
            given = some, loading[some, None] * w[part], residual[some, None]
            result[part] += history.log_likelihood(*given)
            if undecided is not None and rank is not None:
                both, repeats = undecided.chances(*given), undecided.repeats[:, some]
                result[part] += np.log(tail(*both, repeats, rank[some], reached) + TINY)
        return result

    # If all members had one score, the factor's mean would be that times `pull`.
    pull = members * loading / (1 - rho + members * rho)
    reach = _REACH + pull * (size + residual * np.sqrt(2 * np.log(members)))
    needed = 2 * reach * np.sqrt(1 + (members - 1) * rho / (1 - rho)) / _STEP
    if (steps := int(needed.max()) + 1) <= _MOST_STEPS:
        w = reach[:, None] * np.linspace(-1, 1, steps + 1)
        logs = log_integrand(np.arange(len(rho)), w)
        return logsumexp(logs, axis=1) + np.log(2 * reach / steps)
    nodes = integrate(log_integrand, -reach, reach)
    return owned_log_sum(nodes.owner, nodes.log_mass, len(rho))


def exchangeable_tail(rho: Array, count: Count, reached: bool) -> Array:
    """`Copula.count_tail` for the (n,) correlations rho >= 0."""
    known, cluster = np.unique(count.cluster, return_inverse=True)
    history, rho = _History.of(count.block.take(known)), rho[known]
    now = _log_mean(rho, history) if history.repeats.any() else np.zeros(len(rho))
    result = np.empty(len(cluster))
    for part in chunks(len(cluster), 32):
        some, at = count.take(part), cluster[part]
        shown = _History._make(field[:, at] for field in history)
        result[part] = _log_mean(
            rho[at], shown, _Undecided.of(some), some.rank, reached
        )
    return without_floor(result - now[cluster])


def _lattice(
    theta: float, partial: float, sizes: Array, score: float
) -> tuple[Array, Array, csr_array]:
    """Trapezoid rules for the cluster's factor w and a subcluster's v.

    Members feel them only through their mean a w + b v. With steps of it that are whole
    multiples of each other, many pairs of nodes share a mean. Returns the nodes of w,
    the distinct means, and the matrix that averages over v at each w.
    """
    inner, rest = (1 - theta) * partial, (1 - theta) * (1 - partial)
    loadings = np.sqrt([theta, inner])
    # What the members can say of each mean, as precisions.
    known = np.array([(sizes / (rest + sizes * inner)).sum(), sizes.max() / rest])
    curvature = 1 + loadings**2 * known
    pull = loadings * known / curvature
    score += np.sqrt(2 * np.log(sizes.sum()) * (1 - theta))
    reach = _REACH + pull * score * [1, 1 + loadings[0] * pull[0]]
    steps = _STEP / np.sqrt(curvature)
    moves = np.maximum(loadings * steps, 1e-12)
    strides = np.floor(moves / moves.min())
    steps *= strides * moves.min() / moves
    halves = np.ceil(reach / steps).astype(int)
    if (2 * halves + 1).prod() > _MOST_NODES:
        raise ValueError(
            "The failures of a cluster cannot be counted this near perfect dependence "
            f"(correlations of {theta:.6g} and {1 - rest:.6g}). Members that fail "
            "together are one lifetime: keep one record of them, or ask for failures=1."
        )
    i, j = (np.arange(-half, half + 1) for half in halves)
    sums = np.add.outer(i * strides[0], j * strides[1])
    distinct, column = np.unique(sums.ravel(), return_inverse=True)
    weights = np.tile(softmax(log_density(j * steps[1])), len(i))
    average = csr_array((weights, column, np.arange(len(i) + 1) * len(j)))
    return i * steps[0], distinct * moves.min(), average


def _one_nested(
    theta: float, partial: float, labels: Array, count: Count, reached: bool
) -> Array:
    """The questions about one cluster, which is the only one of their block."""
    whole = _History.of(count.block)
    matters = count.undecided.any(axis=1) | (count.block.cumulative[:, 0] > 0)
    matters |= count.block.event[:, 0] | (increments(count.block)[:, 0] < np.inf)
    labels, sizes = np.where(matters, labels, -1), np.bincount(labels[matters])
    score = _size(_Undecided.of(count).later).max()
    score = np.clip(score, whole.size[0], whole.size[0] + _FURTHEST)
    w, means, average = _lattice(theta, partial, sizes[sizes > 0], score)
    scale, cap = np.sqrt([[(1 - theta) * (1 - partial)]]), count.rank.max()
    first, result = np.zeros(1, dtype=np.intp), np.empty(len(count.rank))
    log_posterior, subclusters = log_density(w), []
    for label in np.flatnonzero(sizes):
        among = (labels == label)[:, None]
        logs = _History.of(count.block, among).log_likelihood(first, means[None], scale)
        likelihood = np.exp(logs[0] - logs.max())
        total = average @ likelihood + TINY
        log_posterior += np.log(total)
        subclusters.append((among, likelihood, total))
    step = max(2**20 // (len(means) * int(sizes.max())), 1)
    for start in range(0, len(result), step):
        some = count.take(slice(start, start + step))
        questions = np.arange(len(some.rank))
        masses = np.ones((1, len(questions), len(w)))
        alike: dict[bytes, Array] = {}
        for among, likelihood, total in subclusters:
            members = _Undecided.of(some._replace(undecided=some.undecided & among))
            key = np.array(members).tobytes() + likelihood.tobytes()
            if key not in alike:
                both = members.chances(questions, means[None], scale)
                given = distribution(*both, members.repeats, cap) * likelihood
                mixed = (average @ given.reshape(-1, len(means)).T).T / total
                alike[key] = mixed.reshape(len(given), len(questions), len(w))
            masses = convolve(masses, alike[key], cap)
        chance = tail_of(masses, some.rank, reached) @ softmax(log_posterior)
        result[start : start + step] = without_floor(np.log(chance + TINY))
    return result


def nested_tail(
    theta: Array, partial: Array, subcluster: Array, count: Count, reached: bool
) -> Array:
    """`Copula.count_tail` for (n,) correlations, and (d, n) subclusters."""
    if not partial.any():
        return exchangeable_tail(theta, count, reached)
    result = np.empty(len(count.rank))
    for cluster in np.unique(count.cluster).tolist():
        questions = np.flatnonzero(count.cluster == cluster)
        some = count.take(questions)._replace(
            block=count.block.take([cluster]), cluster=np.zeros_like(questions)
        )
        labels = np.unique(subcluster[:, cluster], return_inverse=True)[1]
        correlations = theta[cluster], partial[cluster]
        result[questions] = _one_nested(*correlations, labels, some, reached)
    return result
