"""The gamma frailty of mean 1 and variance theta, which gives the Clayton copula.

Its Laplace transform is L(s) = (1 + theta s)^(-1/theta), and for any order N

    (-1)^N L^(N)(s) = prod over i < N of (1 + i theta) * (1 + theta s)^(-1/theta - N)

Source: Duchateau and Janssen (2008), The Frailty Model.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import digamma, gammaln, log1p, loggamma

from ..._utils import Array
from ..likelihood_terms import Params
from ..numerics.log_scale import log_sum_exp
from .base import Density, Evidence, Frailty


def _log_rising(theta: Any, order: Array) -> tuple[Array, Array]:
    """The sum of log(1 + i theta) over i below each count, and its derivative."""
    earlier = np.arange(order.max(initial=0))[:, None]
    logs, d_logs = np.log1p(earlier * theta), earlier / (1 + earlier * theta)
    if np.ndim(theta):
        counted = earlier < order
        return (logs * counted).sum(axis=0), (d_logs * counted).sum(axis=0)
    sums = np.append(0, logs.cumsum()), np.append(0, d_logs.cumsum())
    return sums[0].take(order), sums[1].take(order)


def log_gamma_laplace_derivative(
    theta: Any, order: Array, log_base: Array
) -> tuple[Array, Array, Array]:
    """log((-1)^N L^(N)(s)) for theta > 0, and its derivatives in `log_base` and theta.

    `log_base` is log(1 + theta s), which stays finite where s overflows. The derivative
    in theta holds it still. `order` has the N of each cluster.
    """
    log_rising, d_log_rising = _log_rising(theta, order.astype(np.intp))
    power = order + 1 / theta
    d_theta = d_log_rising + log_base / theta / theta
    return log_rising - power * log_base, -power, d_theta


def _stirling_series(theta: Any) -> tuple[Array, Array]:
    series = theta * polyval(theta**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680])
    return series, polyval(theta**2, [1 / 12, -1 / 120, 1 / 252, -1 / 240])


def log_gamma_moment(theta: Any, power: Array) -> tuple[Array, Array, Array]:
    """log E[z^p] for complex p right of 0, and its derivatives in p and in theta."""
    shape = 1 / theta
    direct = loggamma(shape + power) - gammaln(shape) + power * np.log(theta)
    d_power = digamma(shape + power) + np.log(theta)
    d_direct = shape * (power - shape * (d_power - digamma(shape) - np.log(theta)))
    if np.all(theta >= 0.03):
        return direct, d_power, d_direct
    # For a small theta those differences cancel, and Stirling's series does not.
    base, log_base = 1 + theta * power, log1p(theta * power)
    (moved, d_moved), (still, d_still) = map(_stirling_series, (theta / base, theta))
    series = (shape + power - 0.5) * log_base - power + moved - still
    d_series = shape * (power - shape * log_base) - 0.5 * power / base
    d_series += d_moved / base**2 - d_still
    value, d_theta = np.where(theta < 0.03, [series, d_series], [direct, d_direct])
    return value, d_power, d_theta


def stirling_remainder(theta: Any) -> tuple[Array, Array]:
    """What Stirling's formula lacks of log Gamma(1 / theta), and its derivative."""
    shape = 1 / np.maximum(theta, 0.05)
    direct = gammaln(shape) - (shape - 0.5) * np.log(shape) + shape
    d_direct = shape**2 * (np.log(shape) - digamma(shape)) - shape / 2
    series, d_series = _stirling_series(theta)
    value = np.where(theta < 0.05, series, direct - np.log(2 * np.pi) / 2)
    return value, np.where(theta < 0.05, d_series, d_direct)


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
    remainder, d_remainder = stirling_remainder(theta)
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
        # The posterior lies between gamma distributions: with the intervals taken as
        # events at their lower ends, and at their middles or not at all.
        (theta,) = params
        log_theta = np.log(theta)
        log_rate = np.logaddexp(0, evidence.log_s + log_theta)
        rises = evidence.log_rises + np.log(np.maximum(evidence.repeats, 1e-300) / 2)
        log_middles = log_sum_exp(np.vstack([log_rate, rises + log_theta]))[0]

        def ends(count: Array, log_rate: Array) -> tuple[Array, Array]:
            variance = theta / (1 + theta * count)
            mode = np.log1p(theta * count) - log_rate
            reach = 9 * np.sqrt(variance) + 38 * variance
            return mode - reach, mode + np.log1p(reach)

        count = evidence.n_failures
        lows = ends(evidence.n_events, log_rate)[0], ends(count, log_middles)[0]
        low, high = np.maximum(*lows), ends(count, log_rate)[1]
        return low / np.sqrt(theta), high / np.sqrt(theta)
