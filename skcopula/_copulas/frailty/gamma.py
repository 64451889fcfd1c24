"""The gamma frailty of mean 1 and variance theta."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import digamma, gammaln

from ..._utils import Array
from ..likelihood_terms import Params
from ..numerics.log_scale import log_sum_exp
from .base import Density, Evidence, Frailty


def _stirling_remainder(theta: Any) -> tuple[Array, Array]:
    """What Stirling's formula lacks of log Gamma(1 / theta), and its derivative."""
    shape = 1 / np.maximum(theta, 0.05)
    direct = gammaln(shape) - (shape - 0.5) * np.log(shape) + shape
    d_direct = shape**2 * (np.log(shape) - digamma(shape)) - shape / 2
    series = theta * polyval(theta**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680])
    d_series = polyval(theta**2, [1 / 12, -1 / 120, 1 / 252, -1 / 240])
    return (
        np.where(theta < 0.05, series, direct - np.log(2 * np.pi) / 2),
        np.where(theta < 0.05, d_series, d_direct),
    )


def log_gamma_density(theta: Any, log_z: Array) -> tuple[Array, Array, Array]:
    """The log density of log z, and its derivatives in log z and in theta.

    The last holds log z / sqrt(theta) still, and is that of this ratio's density.
    """
    grown = np.expm1(np.minimum(log_z, 300))
    excess = grown - log_z
    skew = excess - log_z * grown / 2
    small = np.abs(log_z) < 0.01
    y = log_z[small]
    excess[small] = y**2 * polyval(y, [1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720])
    skew[small] = -(y**3) * polyval(y, [1 / 12, 1 / 24, 1 / 80, 1 / 360, 1 / 2016])
    remainder, d_remainder = _stirling_remainder(theta)
    constant = remainder + np.log(2 * np.pi * theta) / 2
    return -excess / theta - constant, -grown / theta, skew / theta**2 - d_remainder


class GammaFrailty(Frailty):
    """Integrated in log z / sqrt(theta), which is normal near independence."""

    def density(self, params: Params, points: Array) -> Density:
        (theta,) = params
        log_z = points * np.sqrt(theta)
        value, _, d_theta = log_gamma_density(theta, log_z)
        return Density(log_z, value + np.log(theta) / 2, [log_z / 2 / theta], [d_theta])

    def span(self, params: Params, evidence: Evidence) -> tuple[Array, Array]:
        # The posterior lies between gamma laws: with the intervals taken as events at
        # their lower ends, and at their middles or not at all.
        (theta,) = params
        log_theta = np.log(theta)
        log_rate = np.logaddexp(0, evidence.log_s + log_theta)
        rises = evidence.log_rises + np.log(np.maximum(evidence.repeats, 1e-300) / 2)
        log_middles = log_sum_exp(np.vstack([log_rate, rises + log_theta]))[0]

        def lowest(count: Array, log_rate: Array) -> Array:
            variance = theta / (1 + theta * count)
            reach = 9 * np.sqrt(variance) + 38 * variance
            return np.log1p(theta * count) - log_rate - reach

        count = evidence.n_failures
        low = np.maximum(
            lowest(evidence.n_events, log_rate), lowest(count, log_middles)
        )
        variance = theta / (1 + theta * count)
        reach = np.log1p(9 * np.sqrt(variance) + 38 * variance)
        high = np.log1p(theta * count) - log_rate + reach
        return low / np.sqrt(theta), high / np.sqrt(theta)
