"""Student's t distribution for any degrees of freedom, in logs and far in its tails.

A variate t is held as its *angle* y = asinh(t / sqrt(df)). The angle's density is
proportional to cosh(y) ** -df, so nothing overflows however heavy the tails are.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtri_exp

from ..._utils import Array

_DEGREE = 24
_POINTS = chebyshev.chebpts1(_DEGREE + 1)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_POWERS = [chebyshev.cheb2poly(unit) for unit in np.eye(_DEGREE + 1)]
_TO_POWERS = np.column_stack([np.pad(c, (0, _DEGREE + 1 - len(c))) for c in _POWERS])
# The normal Mills ratio is nearly a polynomial in x / (x + this).
_KNEE = 4.0


def log_cosh(y: Array) -> Array:
    """log cosh(y), with its relative accuracy near 0."""
    size = np.abs(y)
    capped = np.minimum(size, 20.0)
    grown = np.expm1(capped)
    return np.log1p(grown * grown / (2 * grown + 2)) + (size - capped)


def half_line_rule(step: float, reach: float) -> tuple[Array, Array]:
    """Nodes and weights for (0, exp(reach)), even in the log beyond about 1."""
    u = np.arange(-3.4, reach + step, step)
    nodes = np.exp(u - np.exp(-u))
    return nodes, step * nodes * (1 + np.exp(-u))


class StudentDistribution:
    """The distribution of the angle.

    Its Mills ratio, survival over density, is a smooth function of tanh(y), which one
    polynomial gives to rounding. SciPy's functions for Student's t take several
    times as long, and underflow in the tails.
    """

    def __init__(self, df: float) -> None:
        self.df, self.root = df, math.sqrt(df)
        self.knee = _KNEE / self.root
        share = (_POINTS + 1) / 2
        slant = np.append(self.knee * share / (1 + self.knee - share), 0.0)
        # The ratio is the integral of (cosh r + tanh(y) sinh r) ** -df over r > 0.
        unit = 1 / (1 + self.root + df * slant[:, None])
        nodes, weights = half_line_rule(0.1, math.log(50 + 50 / df))
        r = unit * nodes
        growth = log_cosh(r) + np.log1p(slant[:, None] * np.tanh(r))
        ratio = (unit * np.exp(-df * growth)) @ weights
        self.log_peak = -math.log(2 * ratio[-1])  # half of the mass lies above 0
        values = (ratio * (slant + self.knee))[:-1]
        self.powers = _TO_POWERS @ (_FROM_VALUES @ values)

    def _mills_ratio(self, slant: Array) -> Array:
        """At tanh(y) >= 0."""
        shifted = slant + self.knee
        x = (2 + 2 * self.knee) * slant / shifted - 1
        if x.size < 200:  # a loop over the coefficients would be all overhead
            powers = np.vander(x.ravel(), _DEGREE + 1, increasing=True)
            return (powers @ self.powers).reshape(x.shape) / shifted
        ratio = np.full(x.shape, self.powers[-1])
        for coefficient in self.powers[-2::-1]:
            ratio *= x
            ratio += coefficient
        return ratio / shifted

    def log_density(self, y: Array) -> Array:
        return self.log_peak - self.df * log_cosh(y)

    def tail(self, y: Array) -> tuple[Array, Array]:
        """The log survival and the hazard."""
        ratio, log_density = self._mills_ratio(np.tanh(np.abs(y))), self.log_density(y)
        density = np.exp(log_density)
        rest = 1 - density * ratio
        above = y > 0
        value = np.log(np.where(above, ratio, rest)) + above * log_density
        return value, np.where(above, 1 / ratio, density / rest)

    def upper_quantile(self, log_tail: Array, start: Array | None = None) -> Array:
        """The angles with log survivals of at most log(1/2), by Halley's method."""
        if start is None:
            log_cosh_y = ndtri_exp(log_tail) ** 2 / 2
            log_cosh_y *= (1 + 0.5 / (self.df + log_cosh_y)) / self.df
            start = log_cosh_y + np.log1p(np.sqrt(-np.expm1(-2 * log_cosh_y)))
        y = start
        for _ in range(50):
            slant = np.tanh(y)
            ratio = self._mills_ratio(slant)
            excess = self.log_density(y) + np.log(ratio) - log_tail
            bend = np.maximum(1 + 0.5 * excess * (1 - self.df * slant * ratio), 0.5)
            y = np.abs(y + excess * ratio / bend)
            if not (np.abs(excess) > 2e-5 * (1 - log_tail)).any():
                break
        return y


# The blocks of one evaluation share their distributions.
student_distribution = lru_cache(maxsize=32)(StudentDistribution)


def _log_wedge(df: float, y: Array, other: Array) -> Array:
    """The log chance of a wedge, for angles y and `other` of at least 0.

    In the plane where the pair is spherical, the wedge lies beyond the line at y and
    beside the ray through the point of that line at the angle `other`. It is an
    integral along the line of the chance of lying further out, which has a closed form.
    """
    log_cosh_other, along = log_cosh(other), np.tanh(other)
    log_distance = np.log(np.tanh(y)) - log_cosh_other
    squared_distance = np.exp(2 * log_distance)
    decay = 1 / (math.sqrt(df) + df * along + 0.5)
    unit = np.minimum(np.sqrt(squared_distance + along * along), decay)
    reach = np.fmax.reduce(np.log(decay / unit), initial=0.0) + 3.3 + 27 / (df + 1)
    nodes, weights = half_line_rule(0.2, reach)
    integral = np.empty(len(y))
    at_once = 2**14 // len(nodes)
    for first in range(0, len(y), at_once):
        part = slice(first, first + at_once)
        further = nodes[:, None] * unit[part]
        growth = further * (further + 2 * along[part])
        values = np.exp(-df / 2 * np.log1p(growth))
        values /= growth + (squared_distance[part] + along[part] ** 2)
        integral[part] = weights @ values
    outside = -df * (log_cosh(y) + log_cosh_other)
    return outside + log_distance + np.log(integral * unit / (2 * math.pi))


def log_quadrant(student: StudentDistribution, y: Array, other: Array) -> Array:
    """The log chance that pairs exceed their (2, n) angles, none of which is 0.

    `other` has the angle of each variate's partner, given the variate. The quadrant is
    a sum or a difference of two wedges, as in Owen's (1956) formula for normal pairs.
    """
    size = np.abs(y)
    wedges = _log_wedge(student.df, size.ravel(), np.abs(other).ravel())
    wedges = wedges.reshape(y.shape)
    half_plane = student.tail(size)[0]
    rest = half_plane + np.log1p(-np.exp(np.minimum(wedges - half_plane, -0.5)))
    wedges = np.where(other < 0, rest, wedges)
    whole = np.where((y < 0).all(axis=0), 0.0, -np.inf)
    largest = np.maximum(wedges.max(axis=0), whole)
    total = (np.sign(y) * np.exp(wedges - largest)).sum(axis=0)
    total += np.exp(whole - largest)
    return largest + np.log(np.maximum(total, 1e-17))
