"""The exchangeable Gaussian copula: one correlation, for any number of members.

    C = P(Z_j > z_j for all j),  where P(Z_j > z_j) = u_j and corr(Z_i, Z_j) = theta
    Kendall's tau = (2 / pi) arcsin(theta)

It has no generator. Source: Song (2000); Othus and Li (2010) for censored clusters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import FEW_MEMBERS, INDEPENDENCE, PROBABILITY, Boundary, Copula
from ..bivariate_fast_path import Formula, PairFormulas, formulas_by_events
from ..failure_count import Count
from ..likelihood_terms import Params, Shape, Terms, has_upper_end
from .failure_count import nested_tail
from .normal import (
    FAR,
    SMALLEST_HAZARD,
    Rectangle,
    cumulative_hazard,
    log_density,
    normal_scores,
    tail,
)
from .normal_factor import Groups
from .normal_rectangles import (
    censored_pairs,
    exchangeable_rectangle,
    nested_conditional,
    pair_rectangle,
    with_narrow_ranges,
)

# Here 1 - theta is 4e-9, which still has half of its digits.
_MAX_LINK_SCALE = 10.0
CORRELATION = Link(
    np.tanh,
    np.arctanh,
    lambda x: np.cosh(x) ** -2.0,
    -_MAX_LINK_SCALE,
    _MAX_LINK_SCALE,
    scale="atanh({})",
)
_POSITIVE_CORRELATION = PROBABILITY.within(-4 * _MAX_LINK_SCALE, 2 * _MAX_LINK_SCALE)
# An interval this narrow, against the scale on which the density changes, counts as
# its midpoint times its length. That is more accurate than subtracting its ends.
_NARROW = 2e-5
# Up to each correlation, so many nodes integrate the density over it (Genz 2004).
_RULES = [(0.3, leggauss(8)), (0.75, leggauss(14)), (0.925, leggauss(22))]
# Those rules have a small absolute error, so a lesser chance takes the general route.
_LEAST_CHANCE = 1e-5

# From the lower and upper scores of a block, and who is exact, to their probability.
BlockRectangle = Callable[[Array, "Array | None", Array], Rectangle]


def tau_of(correlation: Any) -> Any:
    """Kendall's tau, for any elliptical copula."""
    return 2 / math.pi * np.arcsin(correlation)


def normal_terms(block: Hazards, strongest: Any, rectangle_of: BlockRectangle) -> Terms:
    """The terms of any Gaussian copula, from the rectangle probability R of its scores.

    l       = log R + sum(e_j log(dz_j/dH_j)),  dz/dH = exp(-H) / (normal density at z)
    dl/dH_j = (dlog(R)/dz_j + e_j z_j) dz_j/dH_j - e_j

    The scores in the correlations are those of log R. `strongest` is the largest
    correlation of any two members, in size.
    """
    H, exact, increment = block.cumulative, block.event, block.increment
    upper = None
    if increment is not None:
        narrow = increment < _NARROW * np.sqrt(1 - strongest) * np.minimum(H, 1.0)
        narrow &= ~exact
        wide = (increment < np.inf) & ~narrow & ~exact
        H, exact = H + np.where(narrow, increment / 2, 0.0), exact | narrow
        upper, upper_slope = np.full(H.shape, FAR), np.zeros(H.shape)
        upper[wide], log_slope = normal_scores(H[wide] + increment[wide], event=True)
        upper_slope[wide] = np.exp(log_slope)
    z, log_slope = normal_scores(H, exact)
    rect, slope = rectangle_of(z, upper, exact), np.exp(log_slope)
    value = rect.value + (log_slope * exact).sum(axis=0)
    d_cumulative = (rect.d_lower + z * exact) * slope - exact
    if increment is None:
        return Terms(value, rect.d_params, HazardGradient(d_cumulative))
    d_increment = rect.d_upper * upper_slope
    d_cumulative += d_increment
    if narrow.any():
        length = np.where(narrow, np.maximum(increment, 1e-300), 1.0)
        value += np.log(length).sum(axis=0)
        d_increment = np.where(narrow, 1 / length + d_cumulative / 2, d_increment)
    gradient = HazardGradient(d_cumulative, increment=d_increment)
    return Terms(value, rect.d_params, gradient)


def flat_groups(
    lower: Array, upper: Array | None, exact: Array, subcluster: Array | None = None
) -> tuple[Groups, Array]:
    """A block's members as groups, sorted by any subclusters, and their flat places.

    Absent members are left out, but for one in each empty cluster.
    """
    present = lower > -FAR if upper is None else (lower > -FAR) | (upper < FAR)
    present[0] |= ~present.any(axis=0)
    cluster, member = np.nonzero(present.T)
    places, opens = member * lower.shape[1] + cluster, None
    if subcluster is not None:
        places = places[np.lexsort((subcluster.ravel()[places], cluster))]
        changes = (np.diff(subcluster.ravel()[places]) != 0) | (np.diff(cluster) != 0)
        opens = np.append(True, changes)
    ends = lower.take(places), None if upper is None else upper.take(places)
    return Groups(present.sum(axis=0), *ends, exact.take(places), opens), places


def as_block(rect: Rectangle, places: Array, shape: tuple[int, ...]) -> Rectangle:
    """Lay the rectangle probability of `flat_groups` out as its block."""
    d_ends = np.zeros((2, math.prod(shape)))
    d_ends[0, places] = rect.d_lower
    if rect.d_upper is not None:
        d_ends[1, places] = rect.d_upper
    d_lower, d_upper = d_ends.reshape(2, *shape)
    return Rectangle(rect.value, d_lower, d_upper, rect.d_params)


def _refuse_negative(theta: Array, sizes: Array) -> None:
    if (impossible := (theta < 0) & (sizes > 2)).any():
        raise ValueError(
            f"theta={theta[impossible][0]:.3g} means negative dependence, which the "
            "exchangeable Gaussian copula has for 2 members only, not "
            f"{sizes[impossible][0]}. Fit it to data that have such clusters too."
        )


def _pair_formula(cumulative: Array, n_events: int) -> Formula:
    """The formula for (2, n) pairs, of which any lone event is the first.

    With the residual r = (z_2 - rho z_1) / sqrt(1 - rho^2), l is log P(Z > r) - H_1 for
    one event. For two, the density of z_2 given z_1, times dz_2/dH_2, replaces P.
    """
    z, log_slope = normal_scores(cumulative)
    if not n_events:
        return _both_censored(z, np.exp(-cumulative[0] - cumulative[1]))
    first, second = z
    constant = log_slope[1] * (n_events == 2) - cumulative[0]

    def formula(rho: Any) -> tuple[Array, Array]:
        variance = (1 - rho) * (1 + rho)
        scale = np.sqrt(variance)
        residual = (second - rho * first) / scale
        shrink = first / scale - residual * (rho / variance)  # of it, as rho grows
        if n_events == 1:
            value, hazard = tail(residual)
            return constant + value, hazard * shrink
        value = constant + log_density(residual) - np.log(scale)
        return value, residual * shrink + rho / variance

    return formula


def _both_censored(z: Array, if_independent: Array) -> Formula:
    """The chance's derivative in the correlation is the density (Plackett 1954)."""
    product, squares = z[0] * z[1], (z * z).sum(axis=0) / 2

    def density(sine: Any) -> Array:
        """That density, times 2 pi and the cosine."""
        return np.exp((sine * product - squares) / ((1 - sine) * (1 + sine)))

    def formula(rho: Any) -> tuple[Array, Array]:
        size = np.abs(rho)
        enough = [rule for reach, rule in _RULES if np.max(size) <= reach]
        nodes, weights = enough[0] if enough else _RULES[-1][1]
        half = np.arcsin(rho) / 2
        total = sum(
            weight * density(np.sin(half * (1 + node)))
            for node, weight in zip(nodes, weights, strict=True)
        )
        chance = if_independent + total * (half / (2 * math.pi))
        inaccurate = (chance < _LEAST_CHANCE) | (size > _RULES[-1][0])
        chance[inaccurate] = 1.0
        cosine = np.sqrt((1 - rho) * (1 + rho))
        value, score = np.log(chance), density(rho) / (2 * math.pi * cosine * chance)
        if inaccurate.any():
            lower = z[:, np.nonzero(inaccurate)[-1]]
            rect = censored_pairs(lower, np.broadcast_to(rho, value.shape)[inaccurate])
            value[inaccurate], score[inaccurate] = rect.value, rect.d_params[0]
        return value, score

    return formula


@stored("Gaussian")
class Gaussian(Copula):
    """The members' normal scores are jointly normal, with the correlation theta."""

    name = "Gaussian"
    links = {"theta": CORRELATION}
    regression_link = CORRELATION
    ranges = {"theta": "-1 < theta < 1, where 0 is independence"}
    most_counted = math.inf
    singular_at_origin = True

    def admits(self, name: str, value: float) -> bool:
        return -1 < value < 1

    def _terms(self, params: Params, block: Hazards) -> Terms:
        (theta,) = params

        def rectangle_of(lower: Array, upper: Array | None, exact: Array) -> Rectangle:
            if len(lower) == 2 and upper is None:
                return pair_rectangle(lower, exact, theta)
            groups, places = flat_groups(lower, upper, exact)
            rho = np.broadcast_to(theta, lower.shape[1])
            _refuse_negative(rho, groups.sizes)
            groups = with_narrow_ranges(groups, np.abs(rho))
            return as_block(exchangeable_rectangle(groups, rho), places, lower.shape)

        return normal_terms(block, np.abs(theta), rectangle_of)

    def _interval_terms(self, params: Params, block: Hazards) -> Terms:
        return self.point_terms(params, block)  # `_terms` reads increments too

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        return formulas_by_events(block, _pair_formula, lambda rho: -0.9 < rho < 0.999)

    def _nesting(self, params: Params, block: Hazards) -> tuple[Array, Array, Array]:
        """For each cluster theta and the partial correlation, and the subclusters."""
        shape = block.cumulative.shape
        theta = np.broadcast_to(params[0], shape[1])
        return theta, np.zeros(shape[1]), np.indices(shape)[0]

    def conditional_log_survival(
        self, params: Params, block: Hazards, places: tuple[Array, Array], later: Array
    ) -> Array:
        theta, partial, subcluster = self._nesting(params, block)
        log_survival = None
        if len(subcluster) > FEW_MEMBERS and later.size and (theta >= 0).all():
            H, upper = block.cumulative.copy(), None
            H[places] = np.maximum(H[places], SMALLEST_HAZARD)  # so none is left out
            if block.increment is not None:
                ends = H + np.minimum(block.increment, FAR)
                ends = normal_scores(ends, event=True)[0]
                upper = np.where(has_upper_end(block), ends, FAR)
            lower = normal_scores(H, block.event)[0]
            groups, kept = flat_groups(lower, upper, block.event, subcluster)
            position = np.empty(H.shape, dtype=np.intp)
            position.flat[kept] = np.arange(len(kept))
            reached = normal_scores(later, event=True)[0]
            asked = position[places]
            log_survival = nested_conditional(groups, theta, partial, asked, reached)
        if log_survival is None:
            return super().conditional_log_survival(params, block, places, later)
        return np.where(later > block.cumulative[places], log_survival, 0.0)

    def count_tail(self, params: Params, count: Count, reached: bool) -> Array:
        theta, partial, subcluster = self._nesting(params, count.block)
        _refuse_negative(theta[count.cluster], count.undecided.sum(axis=0))
        return nested_tail(theta, partial, subcluster, count, reached)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,), n_members = params, shape[0]
        _refuse_negative(np.atleast_1d(theta), np.full(np.size(theta), n_members))
        # The mean of the draws and their deviations each take an eigenvalue.
        draws = rng.standard_normal(shape)
        mean = draws.mean(axis=0)
        along = np.sqrt(1 + (n_members - 1) * theta)
        return cumulative_hazard(along * mean + np.sqrt(1 - theta) * (draws - mean))

    def kendall_tau(self, params: Params) -> float:
        return tau_of(params[0])

    def spearman_rho(self, params: Params) -> float:
        return 6 / math.pi * np.arcsin(params[0] / 2)

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        boundary = super().boundary(name, params, max_size)
        if boundary is None or boundary.meaning != INDEPENDENCE:
            return boundary
        return boundary._replace(
            advice=" (theta=0): it finds no positive dependence in these data. Try "
            "structure='unstructured', which allows negative correlations between up "
            "to 10 members, or IndependenceCopula."
        )


@stored("PositiveGaussian")
class PositiveGaussian(Gaussian):
    """The family for more than two members, where covariates keep theta above 0."""

    regression_link = _POSITIVE_CORRELATION
