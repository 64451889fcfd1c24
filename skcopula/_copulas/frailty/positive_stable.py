"""The positive stable frailty, whose Laplace transform is exp(-s ** alpha).

With gap = 1 - alpha, log z is (gap / alpha) (x + log gap) + log alpha. The law of x
keeps its size as alpha nears 1. Its density is Zolotarev's integral over an angle,
except in the right tail, where inverting the transform along its cut is the easier.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._utils import Array, chunks
from ..likelihood_terms import Params
from ..numerics.adaptive_quadrature import aligned
from .base import Density, Evidence, Frailty, once_per_panel

_ANGLE_STEPS = (np.arange(40)[:, None] + 0.5) / 40
_CUT_STEPS = np.arange(-3.5, 4.2, 0.15)[:, None]
_LOG_CUT_NODES = _CUT_STEPS - np.exp(-_CUT_STEPS)
_CUT_WEIGHTS = 0.15 * (1 + np.exp(-_CUT_STEPS))


def _kanter(alpha: Any, angle: Array) -> tuple[Array, Array]:
    """The log of Kanter's function over its value at 0, and its derivative in alpha."""
    gap, sine = 1 - alpha, np.sin(angle)
    gap_sine, cotangent = np.sin(gap * angle), 1 / np.tan(angle)
    shrink = -2 * np.sin(gap * angle / 2) ** 2 - cotangent * gap_sine
    log_ratio = np.log1p(shrink) - np.log(alpha)
    value = alpha / gap * log_ratio + np.log(gap_sine / (gap * sine))
    own = (
        alpha * angle / np.tan(alpha * angle) - gap * angle / np.tan(gap * angle)
    ) / gap
    return value, log_ratio / gap**2 + own


def _by_angle(alpha: Array, x: Array) -> tuple[Array, Array]:
    """The log density of x and its derivative in alpha, left of the tail."""
    scale = np.exp(-np.maximum(x, -40))
    # The angle is 2 arctan(sinh(t)). Find the t at which the integrand has died away.
    low, high = np.full(len(x), -20.0), np.full(len(x), 3.0)
    target = np.log1p(36 / scale)
    for _ in range(10):
        middle = (low + high) / 2
        dead = _kanter(alpha, 2 * np.arctan(np.sinh(np.exp(middle))))[0] > target
        low, high = np.where(dead, low, middle), np.where(dead, middle, high)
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
            own = index[part]
            value[own], d_alpha[own] = formula(alphas[own], flat[own])
    shift = x + np.log(gap)
    return Density(
        gap / alpha * shift + np.log(alpha),
        value.reshape(x.shape) + np.log(np.cosh(points)),
        [-shift / alpha**2],
        [d_alpha.reshape(x.shape)],
    )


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
