"""The shared gamma frailty, of mean 1 and variance theta.

With w = H / (1 + theta H), u = theta w and R(u) = 1/3 + u/4 + u^2/5 + ...,

    g         = sum over i < N of log(1 + i theta) - (N + 1/theta) log(1 + theta H)
    dg/dtheta = sum of i / (1 + i theta) - N w + w^2 (1/2 + u R)
    d2g/dtheta2 = -sum of (i / (1 + i theta))^2 + N w^2 - 2 w^3 R

which hold at theta = 0 too. Source: Duchateau and Janssen (2008), The Frailty Model.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import factorial, gammaincinv, polygamma

from ..._storage.registry import stored
from ..._utils import Array
from ..base import TailDependence
from ..likelihood_terms import Params
from .gamma import log_gamma_laplace_derivative, stirling_remainder
from .shared_integrals import MomentTerms, bounded_exp
from .shared_log_concave import LogConcaveFrailty

_SERIES = 1 / np.arange(3.0, 12.0)
# The series in y of e^y - 1 - y and of its two derivatives in theta, as in `_excess`.
_K = np.arange(2.0, 14.0)
_EXCESS = np.cumprod([1 / factorial(_K), 1 - _K / 2, 2 - _K / 2], axis=0)


def _excess(y: Array, degree: int) -> Array:
    """theta^(k + 1) times the k-th derivative of (e^y - 1 - y) / theta, times (-1)^k.

    The derivatives hold y / sqrt(theta) still.
    """
    z = bounded_exp(y)
    result = z - 1 - y
    if degree == 1:
        result -= y * (z - 1) / 2
    elif degree == 2:
        result = 2 * result - y * (5 * (z - 1) - y * z) / 4
    small = np.abs(y) < 0.2
    near = y[small]
    result[small] = near * near * polyval(near, _EXCESS[degree])
    return result


def _d2_stirling_remainder(theta: Any, d_remainder: Array) -> Array:
    shape = 1 / np.maximum(theta, 0.05)
    direct = shape**4 * polygamma(1, shape) - shape**3 - shape**2 / 2
    series = theta * polyval(theta**2, [-1 / 60, 1 / 63, -1 / 40])
    return np.where(theta < 0.05, series, direct - 2 * shape * d_remainder)


def _rising(theta: float, events: Array) -> Array:
    """The sum over i < N of log(1 + i theta), and its two derivatives: (3, n)."""
    count = events.astype(np.intp)
    earlier = np.arange(count.max(initial=0))
    ratio = earlier / (1 + earlier * theta)
    sums = np.zeros((3, len(earlier) + 1))
    sums[:, 1:] = np.cumsum([np.log1p(earlier * theta), ratio, -(ratio**2)], axis=1)
    return sums.take(count, axis=1)


@stored("SharedGamma")
class SharedGamma(LogConcaveFrailty):
    """The frailty of the Clayton copula. Without death, its posterior is gamma too."""

    name = "gamma"

    def _log_kernel(self, theta: Any, y: Array) -> Array:
        return -_excess(y, 0) / theta

    def _d_log_kernel(self, theta: Any, y: Array) -> tuple[Array, Array]:
        grown = np.expm1(np.minimum(y, 300))
        return -grown / theta, -bounded_exp(y) / theta

    def _log_constant(self, theta: Any) -> Any:
        return super()._log_constant(theta) - stirling_remainder(theta)[0]

    def _d_theta(self, theta: Any, y: Array) -> tuple[Array, Array]:
        d_remainder = stirling_remainder(theta)[1]
        d2_remainder = _d2_stirling_remainder(theta, d_remainder)
        first = _excess(y, 1) / theta**2 - d_remainder
        return first, -_excess(y, 2) / theta**3 - d2_remainder

    def _log_moment(self, params: Params, events: Array, hazard: Array) -> Array:
        if events[1:].any() or hazard[1:].any():
            return super()._log_moment(params, events, hazard)
        theta, count = params[0], events[0].astype(np.intp)
        log_base = np.log1p(theta * hazard[0])
        return log_gamma_laplace_derivative(theta, count, log_base)[0]

    def _natural_terms(
        self, params: Params, events: Array, hazard: Array
    ) -> MomentTerms:
        if self.terminal:
            return super()._natural_terms(params, events, hazard)
        (theta,), (events,), (hazard,) = params, events, hazard
        rising, d_rising, d2_rising = _rising(theta, events)
        log_base, shrink = np.log1p(theta * hazard), 1 / (1 + theta * hazard)
        w = hazard * shrink
        u = theta * w
        far = np.maximum(u, 0.02)
        rest = (log_base - far * (1 + far / 2)) / (far * far * far)
        (near,) = (u < 0.02).nonzero()
        rest[near] = polyval(u[near], _SERIES)
        value = rising - events * log_base
        value -= log_base / theta if theta > 1e-100 else hazard
        mean = (1 + theta * events) * shrink
        d_theta = d_rising + w * (w * (0.5 + u * rest) - events)
        d2_theta = d2_rising + w * w * (events - 2 * w * rest)
        mixed = (hazard - events) * shrink * shrink
        hessian = np.array([[theta * mean * shrink, mixed], [mixed, d2_theta]])
        return MomentTerms(value, np.array([-mean, d_theta]), hessian)

    def posterior_quantile(
        self, params: Params, events: Array, hazard: Array, p: Any
    ) -> Array:
        if self.is_independent(params) or events[1:].any() or hazard[1:].any():
            return super().posterior_quantile(params, events, hazard, p)
        shape = 1 / params[0]
        return gammaincinv(events[0] + shape, p) / (hazard[0] + shape)

    def _conditional_hazard(
        self, params: Params, marginal: Array, process: int
    ) -> Array:
        if process:
            return super()._conditional_hazard(params, marginal, process)
        return np.expm1(params[0] * marginal) / params[0]

    def draw(self, params: Params, n: int, rng: np.random.Generator) -> Array:
        theta = params[0]
        return rng.gamma(1 / theta, theta, n) if theta > 1e-100 else np.ones(n)

    def kendall_tau(self, params: Params) -> float:
        return params[0] / (params[0] + 2)

    def tail_dependence(self, params: Params) -> TailDependence:
        return TailDependence(2 ** (-1 / params[0]) if params[0] else 0.0, 0.0)
