"""The standard normal distribution, in logs and far into its tails.

A lifetime's *normal score* is the variate z with the same survival: P(Z > z) = exp(-H).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri_exp, owens_t

from ..._utils import Array

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Stands in for an infinite score. Its square is finite, and 0 times it is 0.
FAR = 1e100
# Below this cumulative hazard, derivatives in it would overflow.
SMALLEST_HAZARD = 1e-280


class Rectangle(NamedTuple):
    """The log rectangle probability of groups of variates, with its derivatives.

    It is a density in those that are known exactly, whose value is their lower end.
    """

    value: Array
    d_lower: Array
    d_upper: Any  # None where no variate has an upper end
    d_params: list[Array]

    @property
    def d_shift(self) -> Array:
        """The derivative in a shift of both ends of each variate's range."""
        return self.d_lower if self.d_upper is None else self.d_lower + self.d_upper


def log_density(x: Array) -> Array:
    return -0.5 * x * x - LOG_ROOT_2PI


def tail(x: Array) -> tuple[Array, Array]:
    """The log survival and the hazard."""
    near = np.minimum(x, 8.0)
    survival = ndtr(-near)
    value, hazard = np.log(survival), np.exp(log_density(near)) / survival
    if (far := x > 8.0).any():
        scaled = erfcx(x[far] / math.sqrt(2))
        value[far] = np.log(scaled / 2) - 0.5 * x[far] ** 2
        hazard[far] = math.sqrt(2 / math.pi) / scaled
    return value, hazard


def between(lower: Array, upper: Array | None) -> Rectangle:
    """The probability of each variate alone."""
    if upper is None:
        value, hazard = tail(lower)
        return Rectangle(value, -hazard, None, [])
    # Subtract the two chances in the tail where both are small.
    mirrored = lower + upper < 0
    value, near_hazard = tail(np.where(mirrored, -upper, lower))
    beyond, far_hazard = tail(np.where(mirrored, -lower, upper))
    # The hazard rises, which bounds the fall where rounding has swallowed it.
    fall = np.maximum(value - beyond, near_hazard * (upper - lower) + 1e-100)
    share = -np.expm1(-fall)
    near, far = near_hazard / share, far_hazard * np.exp(-fall) / share
    d_lower, d_upper = -np.where(mirrored, far, near), np.where(mirrored, near, far)
    return Rectangle(value + np.log(share), d_lower, d_upper, [])


def normal_scores(cumulative: Array, event: Any = False) -> tuple[Array, Array]:
    """The normal scores z of cumulative hazards, and log(dz/dH).

    A censoring at 0 is no bound at all, and gets a score of -FAR.
    """
    H = np.maximum(cumulative, SMALLEST_HAZARD)
    z = -ndtri_exp(-H)
    log_slope = 0.5 * z * z + (LOG_ROOT_2PI - H)
    if (late := H > 1e3).any():  # where that difference has lost its digits
        z[late] = np.minimum(z[late], FAR)
        log_slope[late] = -np.log(tail(z[late])[1])
    if (unbounded := cumulative <= 0).any():
        unbounded &= np.logical_not(event)
        z[unbounded], log_slope[unbounded] = -FAR, 0.0
    return z, log_slope


def cumulative_hazard(z: Array) -> Array:
    """The inverse of `normal_scores`."""
    return -log_ndtr(-z)


def quadrant(lower: Array, rho: Any) -> tuple[Rectangle, Array]:
    """The probability of pairs above (2, n) lower ends, by Owen's (1956) T function.

    That formula has terms of both signs, so the mask of the pairs whose digits it
    keeps is returned too. The other pairs' values mean nothing.
    """
    lower = np.where(np.abs(lower) < 1e-100, 1e-100, lower)
    spread = np.sqrt((1 - rho) * (1 + rho))
    other = (lower[::-1] - rho * lower) / spread
    halves = 0.5 * ndtr(-np.abs(lower))
    sides = np.copysign(halves, lower) - owens_t(lower, other / lower)
    chance = sides.sum(axis=0) + (lower < 0).all(axis=0)
    accurate = (chance > 1e-4 * halves.max(axis=0)) & (chance > 1e-9)
    chance[~accurate] = 1.0
    density = np.exp(log_density(lower)) / chance
    d_rho = density[0] * np.exp(log_density(other[0])) / spread
    return Rectangle(np.log(chance), -density * ndtr(-other), None, [d_rho]), accurate
