"""The shared positive stable frailty of index theta, with L(H) = exp(-H^theta).

With x = H^theta and v = theta x, the polynomials of `positive_stable.py` give

    g = N log(v / H) - x + log(1 + (1 - theta) B),  B = sum_(m < N) b[m, N] v^(m - N)
    b[m, k + 1] = (k - theta m) b[m, k] + b[m - 1, k],  b[k, k + 1] = k + b[k - 1, k]

With the factor 1 - theta taken out of B, two derivatives hold up to independence. Large
clusters, and those with a terminal event, are integrated over the frailty's density.
That integral is not resolved where g is below -1e13.
Source: Hougaard (2000), Analysis of Multivariate Survival Data.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..._numerics.derivatives import central_difference
from ..._parameters import exp
from ..._storage.registry import stored
from ..._utils import Array, chunks
from ..base import INDEX_LINK, TailDependence
from ..likelihood_terms import Params
from ..numerics.adaptive_quadrature import owned_log_sum
from ..numerics.log_scale import TINY, log_sum_exp
from .base import Density
from .positive_stable import StableFrailty, stable_powers, stable_span
from .shared import SharedFrailty
from .shared_integrals import Histories, MomentTerms, posterior_terms

# The coefficients of this degree are still below 1e300.
_MOST_CLOSED_EVENTS = 128
# The gaps 1 - theta from which an integral's first and second derivatives hold.
_NEAREST, _NEAREST_DIFFERENCE = 1e-9, 1e-5


@lru_cache(maxsize=16)
def _table(theta: float, degree: int) -> Array:
    """log b[m, k], and the two derivatives of b in theta over b: (3, m, k)."""
    b, m = np.zeros((3, degree + 1, degree + 1)), np.arange(degree + 1)
    for k in range(1, degree):
        b[:, :, k + 1] = (k - theta * m) * b[:, :, k]
        b[1:, :, k + 1] -= np.array([[1], [2]]) * (m * b[:2, :, k])
        b[:, 1:, k + 1] += b[:, :-1, k]
        b[0, k, k + 1] += k
    b[1:] /= np.maximum(b[0], TINY)
    with np.errstate(divide="ignore"):
        b[0] = np.log(b[0])
    return b


def _closed_terms(theta: float, N: Array, H: Array, degree: int) -> MomentTerms:
    """The terms of one process with up to `degree` events."""
    gap, log_H = 1 - theta, np.log(np.maximum(H, TINY))
    x, log_v = np.exp(theta * log_H), np.log(theta) + theta * log_H
    # F = log(1 + gap B), and its derivatives in u = log v and in theta at a fixed u.
    F = F_u = F_t = F_uu = F_ut = F_tt = np.zeros(len(N))
    if degree > 1:
        log_b, d_b, d2_b = _table(theta, degree)[:, 1:].take(N.astype(np.intp), axis=2)
        power = np.arange(1, degree + 1)[:, None] - N
        log_B, shares = log_sum_exp(log_b + power * log_v)
        F = np.logaddexp(0, log_B + (np.log(gap) if gap else -np.inf))
        ratio = np.exp(np.minimum(log_B - F, 100))  # B / (1 + gap B)
        moments = power, power * power, d_b, power * d_b, d2_b
        u, uu, t, ut, tt = (ratio * (shares * each).sum(axis=0) for each in moments)
        F_u, F_t = gap * u, gap * t - ratio
        F_uu, F_ut = gap * uu - F_u**2, gap * ut - u - F_u * F_t
        F_tt = gap * tt - 2 * t - F_t**2
    du = 1 / theta + log_H
    value = N * (np.log(theta) - gap * log_H) - x + F
    d_log_H = theta * (F_u - x) - N * gap
    d_theta = (N + F_u) * du - x * log_H + F_t
    d2_log_H = theta**2 * (F_uu - x)
    mixed = N + F_u - x - theta * x * log_H + theta * (F_uu * du + F_ut)
    d2_theta = F_tt + du * (2 * F_ut + du * F_uu) - (N + F_u) / theta**2 - x * log_H**2
    # Without exposure the mean of z is infinite, so the derivatives are as for z = 1.
    per_H = (H > 0) / np.maximum(H, 1e-100)
    d_H = np.where(H > 0, d_log_H * per_H, -1.0)
    d2_H, mixed = (d2_log_H - d_log_H) * per_H * per_H, mixed * per_H
    value[(H == 0) & (N == 0)] = 0.0
    hessian = np.array([[d2_H, mixed], [mixed, d2_theta]])
    return MomentTerms(value, np.array([d_H, d_theta]), hessian)


@stored("SharedStable")
class SharedStable(SharedFrailty):
    """The frailty of the Gumbel-Hougaard copula. Its mean is infinite."""

    name = "positive stable"
    theta_link = INDEX_LINK
    ranges = {"theta": "0 < theta <= 1, where 1 is independence"}
    growth = StableFrailty.growth

    def admits(self, name: str, value: float) -> bool:
        return name == "alpha" or 0 < value <= 1

    def _density(self, theta: float, points: Array) -> Density:
        return StableFrailty().density((theta,), points)

    def _span(self, theta: float, histories: Histories) -> tuple[Array, Array]:
        # Beyond z = 1, the events and a negative alpha pull z up by at most `count`,
        # until an exposure outweighs them.
        powers, log_H = np.array(histories.powers)[:, None], histories.log_hazard
        hazard = np.exp(np.minimum(log_H, 600))
        count = (abs(powers) * (histories.events + hazard * (powers < 0))).sum(axis=0)
        high = np.full(len(count), 700 / max(theta, 0.05))
        for power, log_hazard in zip(histories.powers, log_H, strict=True):
            if power > 0:
                wall = np.log((2 * count + 60) / min(power, 1)) - np.minimum(
                    log_hazard, 0
                )
                high = np.minimum(high, wall / power)
        pulls = (abs(powers) * (histories.events + hazard))[1:].sum(axis=0) / theta
        return stable_span(theta, hazard[0] ** theta + pulls, high)

    def _log_integral(self, theta: float, histories: Histories) -> Array:
        nodes = self._panels(theta, histories)
        return owned_log_sum(nodes.owner, nodes.log_mass, len(histories.order))

    def _off_independence(self, theta: float, histories: Histories) -> Any:
        return min(theta, 1 - _NEAREST)

    def _integral_terms(self, theta: Any, histories: Histories) -> MomentTerms:
        """The second derivative in theta is a difference of first ones.

        Near independence g may follow log(gap), so it is taken of gap times the first.
        """
        gap, nodes = max(1 - theta, _NEAREST_DIFFERENCE), self._panels(theta, histories)
        terms = posterior_terms(self._posterior(theta, nodes), histories)
        centre = theta if gap == 1 - theta else 1 - gap
        if centre != theta:
            nodes = self._panels(centre, histories)
        step, scores = min(1e-5 * theta, gap / 1000), []
        columns = histories.columns(nodes.owner)
        log_weights = nodes.log_mass - self._log_integrand(centre, histories)(
            *nodes[:2]
        )

        def scaled_score(shift: float) -> Array:
            moved = self._log_integrand(centre + shift, histories)(*nodes[:2])
            posterior = self._posterior(
                centre + shift, nodes._replace(log_mass=log_weights + moved)
            )
            d_l = columns.order - columns.total(
                columns.exposures(posterior.density.log_z), 1
            )
            scores.append(posterior.d_params(d_l)[0])
            return (gap - shift) * scores[-1]

        K, change = len(histories.powers), central_difference(scaled_score, step)
        terms.hessian[K, K] = (change + np.mean(scores, axis=0)) / gap
        return terms

    def _closed(self, theta: float, events: Array, hazard: Array) -> list[Any]:
        """Clusters and their terms, by degrees of about one size."""
        degrees = np.where(events < 2, 0, np.frexp(events - 1)[1])
        parts = []
        for bits in np.flatnonzero(np.bincount(degrees)):
            index, degree = np.flatnonzero(degrees == bits), 1 << int(bits)
            for part in chunks(len(index), degree):
                clusters = index[part]
                terms = _closed_terms(theta, events[clusters], hazard[clusters], degree)
                parts.append((clusters, terms))
        return parts

    def _log_moment(self, params: Params, events: Array, hazard: Array) -> Array:
        closed = events[0] <= _MOST_CLOSED_EVENTS
        closed &= ~(events[1:].any(axis=0) | hazard[1:].any(axis=0))
        value, index = np.empty(len(closed)), np.flatnonzero(closed)
        value[~closed] = super()._log_moment(
            params, events[:, ~closed], hazard[:, ~closed]
        )
        with np.errstate(over="ignore", invalid="ignore"):
            parts = self._closed(params[0], events[0, index], hazard[0, index])
        for clusters, terms in parts:
            value[index[clusters]] = terms.value
        return value

    def _natural_terms(
        self, params: Params, events: Array, hazard: Array
    ) -> MomentTerms:
        if self.terminal:
            return super()._natural_terms(params, events, hazard)
        few = events[0] <= _MOST_CLOSED_EVENTS
        index = np.flatnonzero(few)
        closed = self._closed(params[0], events[0, few], hazard[0, few])
        parts = [(index[clusters], terms) for clusters, terms in closed]
        if not few.all():
            rest = super()._natural_terms(params, events[:, ~few], hazard[:, ~few])
            parts.append((~few, rest))
        return MomentTerms.join(parts, len(few))

    def posterior_mean(self, params: Params, events: Array, hazard: Array) -> Array:
        """The ratio of two moments, as a tail of no weight may carry the mean."""
        if self.is_independent(params):
            return np.ones(hazard.shape[1])
        one_more, histories = (
            events.astype(float),
            Histories.of(params[1:], events, hazard),
        )
        one_more[0] += 1
        logs = [self.log_moment(params, count, hazard) for count in (one_more, events)]
        bounded = (hazard > 0)[np.array(histories.powers) > 0].any(axis=0)
        finite = bounded | (histories.order + 1 < params[0])
        return np.where(finite, exp(logs[0] - logs[1]), np.inf)

    def _conditional_hazard(
        self, params: Params, marginal: Array, process: int
    ) -> Array:
        if process:
            return super()._conditional_hazard(params, marginal, process)
        return marginal ** (1 / params[0])

    def draw(self, params: Params, n: int, rng: np.random.Generator) -> Array:
        if self.is_independent(params):
            return np.ones(n)
        return exp(np.log(stable_powers(params[0], n, rng)) / params[0])

    def kendall_tau(self, params: Params) -> float:
        return 1 - params[0]

    def tail_dependence(self, params: Params) -> TailDependence:
        return TailDependence(0.0, 2 - 2 ** params[0])
