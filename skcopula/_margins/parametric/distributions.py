"""The standard distributions of the accelerated failure time margins, as H = G(z).

Weibull, exponential   extreme value   G = exp(z)
log-normal             normal          G = -log(1 - Phi(z))
log-logistic           logistic        G = log(1 + exp(z))
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, expit, log_expit, log_ndtr, ndtri_exp

from ..._utils import Array


class StandardDistribution(NamedTuple):
    """G and what its likelihood needs."""

    value: Callable[[Array], tuple[Array, Array]]  # G and log G'
    # G', G'' and the two derivatives of log G', from z and G.
    derivatives: Callable[[Array, Array], tuple[Any, ...]]
    inverse: Callable[[Array], Array]


def _extreme_value(z: Array) -> tuple[Array, Array]:
    # exp(-exp(300)) is 0 in any precision, and sums of exp(300) do not overflow.
    return np.exp(z if z.max(initial=0) < 300 else np.minimum(z, 300.0)), z


def _normal(z: Array) -> tuple[Array, Array]:
    cumulative = -log_ndtr(-z)
    return cumulative, cumulative - z * z / 2 - np.log(2 * np.pi) / 2


def _normal_derivatives(z: Array, cumulative: Array) -> tuple[Array, ...]:
    hazard = np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))
    second = hazard * (hazard - z)
    return hazard, second, hazard - z, second - 1


def _logistic_derivatives(z: Array, cumulative: Array) -> tuple[Array, ...]:
    hazard, survival = expit(z), np.exp(-cumulative)
    return hazard, hazard * survival, survival, -hazard * survival


_EXTREME_VALUE = StandardDistribution(
    _extreme_value, lambda z, G: (G, G, 1.0, 0.0), np.log
)
_NORMAL = StandardDistribution(_normal, _normal_derivatives, lambda H: -ndtri_exp(-H))

DISTRIBUTIONS = {
    "weibull": _EXTREME_VALUE,
    "exponential": _EXTREME_VALUE,
    "lognormal": _NORMAL,
    "loglogistic": StandardDistribution(
        lambda z: (-log_expit(-z), log_expit(z)),
        _logistic_derivatives,
        lambda H: H + np.log(-np.expm1(-H)),
    ),
}
