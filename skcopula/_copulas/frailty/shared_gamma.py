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
from scipy.special import gammaincinv

from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import MAX_LINK_SCALE
from ..likelihood_terms import Params
from .shared import MomentTerms, SharedFrailty

_SERIES = 1 / np.arange(3.0, 12.0)


@stored("SharedGamma")
class SharedGamma(SharedFrailty):
    """The frailty of the Clayton copula, whose posterior is a gamma distribution."""

    name = "gamma"
    theta_link = Link(np.expm1, np.log1p, np.exp, 0.0, MAX_LINK_SCALE)
    ranges = {"theta": "theta >= 0, where 0 is independence"}

    def admits(self, name: str, value: float) -> bool:
        return name == "alpha" or value >= 0

    def _laplace_terms(self, theta: float, events: Array, hazard: Array) -> MomentTerms:
        count = events.astype(np.intp)
        earlier = np.arange(count.max(initial=0))
        ratio = earlier / (1 + earlier * theta)
        sums = np.zeros((3, len(earlier) + 1))
        sums[:, 1:] = np.cumsum([np.log1p(earlier * theta), ratio, -(ratio**2)], axis=1)
        rising, d_rising, d2_rising = sums.take(count, axis=1)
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
        theta = max(params[0], 1e-100)
        return gammaincinv(events[0] + 1 / theta, p) / (hazard[0] + 1 / theta)

    def _inverse_laplace(self, theta: float, log_survival: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.expm1(-theta * log_survival) / theta if theta else -log_survival

    def draw(self, params: Params, n: int, rng: np.random.Generator) -> Array:
        theta = params[0]
        return rng.gamma(1 / theta, theta, n) if theta > 1e-100 else np.ones(n)

    def kendall_tau(self, params: Params) -> float:
        return params[0] / (params[0] + 2)
