"""The shared log-normal frailty: log z is normal, with mean 0 and variance theta.

Its Laplace transform has no closed form. For two independent frailties,

    Kendall's tau = E[((z_1 - z_2) / (z_1 + z_2))^2] = E[tanh(sqrt(theta / 2) X)^2]

with a standard normal X. Source: Hougaard (2000), Analysis of Multivariate Survival
Data.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._parameters import exp
from ..._storage.registry import stored
from ..._utils import Array
from ..likelihood_terms import Params
from .shared_log_concave import LogConcaveFrailty

# The trapezoid rule in log |X|, which serves every theta.
_X = np.exp(np.arange(-30, 2.4, 0.1))
_WEIGHTS = 0.1 * np.sqrt(2 / np.pi) * _X * np.exp(-(_X**2) / 2)


@stored("SharedLogNormal")
class SharedLogNormal(LogConcaveFrailty):
    """A normal random intercept in the log hazard. The mean of z is exp(theta / 2)."""

    name = "log-normal"

    def _log_kernel(self, theta: Any, y: Array) -> Array:
        return y * y * (-0.5 / theta)

    def _d_log_kernel(self, theta: Any, y: Array) -> tuple[Array, Array]:
        return -y / theta, -1 / theta

    def _d_theta(self, theta: Any, y: Array) -> tuple[Any, Any]:
        return 0.0, 0.0

    def draw(self, params: Params, n: int, rng: np.random.Generator) -> Array:
        return exp(np.sqrt(params[0]) * rng.standard_normal(n))

    def kendall_tau(self, params: Params) -> float:
        return float(np.tanh(np.sqrt(params[0] / 2) * _X) ** 2 @ _WEIGHTS)
