"""The positive stable frailty, which gives the Gumbel-Hougaard copula.

Its Laplace transform is L(s) = exp(-s^alpha), and for any order N

    (-1)^N L^(N)(s) = s^-N exp(-s^alpha) P_N(s^alpha)

for polynomials with P_0 = 1 and P_(N+1)(x) = (N + alpha x) P_N(x) - alpha x P_N'(x).
Source: Hougaard (2000), Analysis of Multivariate Survival Data.

Intervals need the density too. With gap = 1 - alpha, log z is (gap / alpha) (x + log
gap) + log alpha, where the distribution of x keeps its size as alpha nears 1. Its
density is Zolotarev's (1986) integral over an angle, except in the right tail, where
inverting the transform along its cut is the easier.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._numerics.bisection import bisect
from ..._utils import Array, chunks
from ..likelihood_terms import Params
from ..numerics.adaptive_quadrature import aligned
from ..numerics.polynomials import coefficients
from .base import Density, Evidence, Frailty, once_per_panel

_ANGLE_STEPS = (np.arange(40)[:, None] + 0.5) / 40
_CUT_STEPS = np.arange(-3.5, 4.2, 0.15)[:, None]
_LOG_CUT_NODES = _CUT_STEPS - np.exp(-_CUT_STEPS)
_CUT_WEIGHTS = 0.15 * (1 + np.exp(-_CUT_STEPS))


def stable_recurrence(alpha: Any, k: Any, m: Array) -> tuple[Any, ...]:
    """The `Recurrence` of the coefficients of P_k."""
    return k - alpha * m, alpha, -m, 1.0


def stable_powers(alpha: Any, size: int, rng: np.random.Generator) -> Array:
    """Positive stable variates by Kanter's (1975) method, to the power alpha."""
    angle = np.pi * (1 - rng.random(size))
    wait = rng.standard_exponential(size)
    rest = (np.sin((1 - alpha) * angle) / wait) ** (1 - alpha)
    return np.sin(alpha * angle) ** alpha * rest / np.sin(angle)


def log_stable_laplace_derivative(
    alpha: Any, order: Array, log_x: Array
) -> tuple[Array, Array, Array]:
    """log((-1)^N s^N L^(N)(s)) at x = s^alpha, and its derivatives in log x and alpha.

    The factor s^N is left for the caller to cancel, and the derivative in alpha holds x
    still. `order` has the N of each cluster. Time and memory grow as N^2: beyond some
    hundreds, `StableFrailty.posterior` has the derivative by one integral.
    """
    polynomial = coefficients(stable_recurrence, alpha, order)
    log_polynomial, d_log_x, d_alpha = polynomial.evaluate(log_x)
    x = np.exp(log_x)
    return log_polynomial - x, d_log_x - x, d_alpha


def _kanter(alpha: Any, angle: Array) -> tuple[Array, Array]:
    """The log of Kanter's function over its value at 0, and its derivative in alpha."""
    gap, sine = 1 - alpha, np.sin(angle)
    gap_sine, cotangent = np.sin(gap * angle), 1 / np.tan(angle)
    shrink = -2 * np.sin(gap * angle / 2) ** 2 - cotangent * gap_sine
    log_ratio = np.log1p(shrink) - np.log(alpha)
    value = alpha / gap * log_ratio + np.log(gap_sine / (gap * sine))
    turn = alpha * angle / np.tan(alpha * angle) - gap * angle / np.tan(gap * angle)
    return value, log_ratio / gap**2 + turn / gap


def _by_angle(alpha: Array, x: Array) -> tuple[Array, Array]:
    """The log density of x and its derivative in alpha, left of the tail."""
    x = np.maximum(x, -40)  # where the density is exp(-2e17)
    scale = np.exp(-x)
    target = np.log1p(36 / scale)

    def matters(log_t: Array) -> Array:
        return ~(_kanter(alpha, 2 * np.arctan(np.sinh(np.exp(log_t))))[0] > target)

    # The angle is 2 arctan(sinh(t)). Find the t at which the integrand has died away.
    _, high = bisect(matters, np.full(len(x), -20.0), np.full(len(x), 3.0), 10)
    t = np.exp(high) * _ANGLE_STEPS
    log_size, d_log_size = _kanter(alpha, 2 * np.arctan(np.sinh(t)))
    grown = scale * np.expm1(log_size)
    mass = np.exp(log_size - np.clip(grown, 0, 600)) / np.cosh(t)
    total = mass.sum(axis=0)
    value = np.log(total * 2 / np.pi / len(t)) + high - x - scale
    return value, (mass * (1 - scale - grown) * d_log_size).sum(axis=0) / total


def _by_cut(alpha: Array, x: Array) -> tuple[Array, Array]:
    """The same in the right tail, where the integrand hardly oscillates."""
    gap = 1 - alpha
    shift = x + np.log(gap)
    log_power = -gap * shift - alpha * np.log(alpha)  # of z ** -alpha
    log_r = _LOG_CUT_NODES - np.log(gap - alpha * np.expm1(-gap * np.maximum(x, 0)))
    size = np.exp(alpha * log_r + log_power)
    sine = np.sin(np.pi * np.minimum(alpha, gap))
    exponent = np.exp(log_r) * np.expm1(log_power - gap * log_r)
    exponent -= 2 * size * np.sin(np.pi * gap / 2) ** 2
    peak = exponent.max(axis=0)
    mass = _CUT_WEIGHTS * np.exp(exponent - peak + (1 + alpha) * log_r)
    phase = size * sine
    wave = sine * np.sinc(phase / np.pi)
    total = (mass * wave).sum(axis=0)
    ahead = phase + np.pi * gap
    turn = (log_r + shift - np.log(alpha)) * np.sin(ahead) - np.pi * np.cos(ahead)
    # This integrates to 0, and cancels the terms in 1 / gap node by node.
    turn += (1 + exponent - gap * size * np.cos(np.pi * gap)) * wave / gap
    turn += alpha * sine * np.cos(phase) / gap
    value = np.log(total * gap / alpha / np.pi) + log_power + peak
    return value, (mass * turn).sum(axis=0) / total - 1 / (alpha * gap)


def _density(params: Params, points: Array) -> Density:
    (alpha,) = params
    x, gap = np.sinh(points), 1 - alpha
    value, d_alpha = np.empty((2, x.size))
    alphas, flat = np.broadcast_to(alpha, x.shape).ravel(), x.ravel()
    in_tail = flat > np.log(alphas) + 1.5 + 4 * alphas
    for chosen, formula in ((in_tail, _by_cut), (~in_tail, _by_angle)):
        index = np.flatnonzero(chosen)
        for part in chunks(len(index), len(_CUT_STEPS)):
            places = index[part]
            value[places], d_alpha[places] = formula(alphas[places], flat[places])
    shift = x + np.log(gap)
    log_z = gap / alpha * shift + np.log(alpha)
    value = value.reshape(x.shape) + np.log(np.cosh(points))
    return Density(log_z, value, [-shift / alpha**2], [d_alpha.reshape(x.shape)])


def stable_span(alpha: Any, tilt: Array, log_z: Array) -> tuple[Array, Array]:
    """The points up to log z, and down as far as a factor of exp(-tilt) can pull."""
    gap = 1 - alpha
    low = -np.log(2 * gap * tilt + 60)
    high = (log_z - np.log(alpha)) * alpha / gap - np.log(gap)
    return aligned(np.arcsinh(low), np.arcsinh(np.maximum(high, low + 1)))


class StableFrailty(Frailty):
    """Integrated in arcsinh(x)."""

    growth = 1.0

    def density(self, params: Params, points: Array) -> Density:
        return once_per_panel(_density, params, np.minimum(points, 100))

    def span(self, params: Params, evidence: Evidence) -> tuple[Array, Array]:
        (alpha,) = params
        tilt = np.exp(alpha * evidence.log_s)
        high = np.log(2 * (evidence.n_failures + alpha * tilt) + 60) - evidence.log_s
        return stable_span(alpha, tilt, high)
