"""Integrate out a normal factor that the variates of a group share.

Each variate is sqrt(rho) w + sqrt(1 - rho) x. Given the factor w, a group falls into
independent *units*: single variates, or subgroups. The integrand is log-concave, so it
has one mode, from which the nodes reach as far as it matters.

    R = the integral of (normal density of w) prod over units of P(unit | w) dw

Source: Dunnett and Sobel (1955).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._numerics.derivatives import difference_quotient
from ..._utils import Array, chunks, take
from .normal import Rectangle, log_density

# The nodes end where the log integrand has fallen this far.
_DEPTH = 28.0
_MAX_STEPS = 60
# The trapezoid rule's step, in standard deviations where the integrand bends most.
_STEP = 0.85
_TRAPEZOID_SIZES = np.array([22, 28, 36, 48, 64, 96, 144])
_LEGENDRE = np.polynomial.legendre.leggauss(56)
# A bound this many residual standard deviations away does not bind.
_CLEAR = 8.5
_NUMBERS_AT_ONCE = 2**15
_MOST_POSTERIOR_NODES = 500


@dataclass(frozen=True, eq=False)
class Groups:
    """The ranges of variates, as flat arrays, group after group. None is empty."""

    sizes: Array
    lower: Array
    upper: Array | None = None
    exact: Array | None = None
    opens: Array | None = None  # whether a variate is the first of its subgroup
    inner_rho: Array | None = None  # the correlation of x in the variate's subgroup

    @cached_property
    def starts(self) -> Array:
        """The position of each group's first variate."""
        return self.sizes.cumsum() - self.sizes

    def total(self, values: Array) -> Array:
        """Add values up by group, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """Give each variate its group's value, along the last axis."""
        return values.repeat(self.sizes, axis=-1)

    def take(self, chosen: Array) -> tuple[Groups, Any]:
        """The groups in a mask, and where their variates lie."""
        if chosen.all():
            return self, slice(None)
        where = np.flatnonzero(self.spread(chosen))
        return self._made_of(self.sizes[chosen], where), where

    def copies(self, index: Array) -> Groups:
        """Copies of the groups at some positions, which may repeat."""
        sizes = self.sizes[index]
        shifts = self.starts[index] - (sizes.cumsum() - sizes)
        return self._made_of(sizes, np.arange(sizes.sum()) + shifts.repeat(sizes))

    def _made_of(self, sizes: Array, where: Array) -> Groups:
        fields = self.lower, self.upper, self.exact, self.opens, self.inner_rho
        lower, *others = (take(field, where) for field in fields)
        return Groups(sizes, lower, *others)

    def standardized(self, mean: Array, scale: Array) -> Groups:
        """The ranges less each group's mean, over its scale."""
        mean, scale = self.spread(mean), self.spread(scale)
        upper = None if self.upper is None else (self.upper - mean) / scale
        return replace(self, lower=(self.lower - mean) / scale, upper=upper)


# From groups with (k, m) ranges, for k values of the factor, to their probability given
# it, and each group's sum of the squares of its units' derivatives in a common shift.
Given = Callable[[Groups], tuple[Rectangle, Array]]


class _Integrand:
    """The log integrand of each group, as a function of its factor."""

    def __init__(self, groups: Groups, rho: Array, given: Given) -> None:
        self.groups, self.rho, self.given = groups, rho, given
        self.loading, self.residual = np.sqrt(rho), np.sqrt(1 - rho)

    def take(self, chosen: Array) -> _Integrand:
        return _Integrand(self.groups.take(chosen)[0], self.rho[chosen], self.given)

    def parts(self, w: Array) -> tuple[Rectangle, Array, Array]:
        """At (k, n) factors: the rectangle, its derivative in a shift, the squares."""
        residuals = self.groups.standardized(self.loading * w, self.residual)
        rect, squares = self.given(residuals)
        return rect, self.groups.total(rect.d_shift), squares

    def __call__(self, w: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        rect, shift, _ = self.parts(w)
        return rect.value + log_density(w), -w - shift * self.loading / self.residual

    def shape(self, w: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the curvature, which is at least 1."""
        step = 1e-3 * self.residual
        # One pass gives both gradients of the difference, as this is the hottest loop.
        value, (gradient, ahead) = self(np.array([w, w + step]))
        curvature = -difference_quotient(ahead, gradient, step)
        return value[0], gradient, np.maximum(curvature, 1.0)


def _mode(integrand: _Integrand) -> tuple[Array, Array, Array]:
    """A point near each mode, with its value and curvature, by Newton's method."""
    w, value, curvature = np.zeros((3, len(integrand.rho)))
    low, high = np.full(len(w), -np.inf), np.full(len(w), np.inf)
    active = np.ones(len(w), dtype=bool)
    for _ in range(_MAX_STEPS):
        at = w[active]
        value[active], gradient, curvature[active] = integrand.take(active).shape(at)
        # As the curvature is at least 1, the mode is within |gradient| of here.
        low[active] = np.maximum(low[active], at + np.minimum(gradient, 0))
        high[active] = np.minimum(high[active], at + np.maximum(gradient, 0))
        step = gradient / curvature[active]
        inside = (low[active] <= at + step) & (at + step <= high[active])
        target = np.where(inside, at + step, (low[active] + high[active]) / 2)
        moving = step * gradient > 0.02 + 1e-14 * np.abs(value[active])
        w[active] = np.where(moving, target, at)
        active[active] = moving
        if not active.any():
            break
    return w, value, curvature


def _range_end(integrand: _Integrand, mode: Array, peak: Array, reach: Array) -> Array:
    """Where the integrand has died away, on the side of the first guess `reach`."""
    side, reach = np.sign(reach), np.abs(reach)
    active = np.ones(len(mode), dtype=bool)
    for _ in range(_MAX_STEPS):
        distance = reach[active]
        end = mode[active] + side[active] * distance
        value, gradient = integrand.take(active)(end[None])
        excess, fall = peak[active] - value[0] - _DEPTH, -side[active] * gradient[0]
        # A concave function lies below its tangent, so Newton's step ends outside.
        target = distance - excess / np.maximum(fall, 1e-100)
        reach[active] = np.clip(target, distance / 4, distance + np.sqrt(2 * _DEPTH))
        active[active] = np.abs(excess) > 10 + 1e-13 * np.abs(peak[active])
        if not active.any():
            break
    return mode + side * reach


def _extent(integrand: _Integrand) -> tuple[Array, Array, Array]:
    """The two ends of the range that matters, and the greatest curvature in it."""
    mode, peak, curvature = _mode(integrand)
    reach = np.sqrt(2 * _DEPTH / curvature)
    low, high = (_range_end(integrand, mode, peak, side * reach) for side in (-1, 1))
    for end in (low, high):
        curvature = np.maximum(curvature, integrand.shape(end)[2])
    return low, high, curvature


def _panels(integrand: _Integrand, low: Array, high: Array) -> tuple[Array, Array]:
    """Gauss-Legendre rules for a gentle middle, and for a cliff on either side."""
    groups, margin = integrand.groups, _CLEAR * integrand.residual
    loading = np.maximum(integrand.loading, 1e-100)
    left = (np.maximum.reduceat(groups.lower, groups.starts) + margin) / loading
    right = high
    if groups.upper is not None:
        right = (np.minimum.reduceat(groups.upper, groups.starts) - margin) / loading
    left, right = np.clip([left, right], low, high)
    middle = (left + right) / 2
    ends = np.array([low, np.minimum(left, middle), np.maximum(right, middle), high])
    halves = np.diff(ends, axis=0)[:, None] / 2
    nodes = ends[:-1, None] + halves * (1 + _LEGENDRE[0][:, None])
    weights = halves * _LEGENDRE[1][:, None]
    return nodes.reshape(-1, len(low)), weights.reshape(-1, len(low))


def _sum_nodes(integrand: _Integrand, nodes: Array, weights: Array) -> Rectangle:
    """Apply a (k, n) rule, a few nodes at a time."""
    groups = integrand.groups
    peak, mass = np.full(nodes.shape[1], -np.inf), np.zeros(nodes.shape[1])
    d_ends: Any = 0.0
    d_params: Any = 0.0
    at_once = max(_NUMBERS_AT_ONCE // len(groups.lower), 1)
    for first in range(0, len(nodes), at_once):
        w = nodes[first : first + at_once]
        rect, shift, squares = integrand.parts(w)
        value = rect.value + log_density(w)
        former, peak = peak, np.maximum(peak, value.max(axis=0))
        fading = np.exp(former - peak)
        share = np.exp(value - peak) * (weights[first : first + at_once] + 1e-300)
        mass = mass * fading + share.sum(axis=0)
        # The derivative in a covariance is the mixed one in the two means (Price 1958).
        # Unlike the one through sqrt(rho), it holds at a rho of 0.
        at_nodes = np.array([(shift * shift - squares) / 2, *rect.d_params])
        d_params = d_params * fading + (at_nodes * share).sum(axis=1)
        ends = np.array([rect.d_lower] if rect.d_upper is None else rect[1:3])
        added = (ends * groups.spread(share)).sum(axis=1)
        d_ends = d_ends * groups.spread(fading) + added
    d_ends /= groups.spread(mass * integrand.residual)
    d_upper = None if groups.upper is None else d_ends[1]
    d_params /= mass * (1 - integrand.rho)
    return Rectangle(peak + np.log(mass), d_ends[0], d_upper, list(d_params))


def blank_rectangle(groups: Groups, n_params: int = 1) -> Rectangle:
    """Zeros, for `fill_rectangle`."""
    d_upper = None if groups.upper is None else np.zeros(len(groups.lower))
    value, *d_params = np.zeros((1 + n_params, len(groups.sizes)))
    return Rectangle(value, np.zeros(len(groups.lower)), d_upper, d_params)


def fill_rectangle(rect: Rectangle, chosen: Array, where: Any, part: Rectangle) -> None:
    """Overwrite the chosen groups, whose variates lie at `where`."""
    rect.value[chosen], rect.d_lower[where] = part.value, part.d_lower
    if part.d_upper is not None:
        rect.d_upper[where] = part.d_upper
    for whole, derivative in zip(rect.d_params, part.d_params, strict=False):
        whole[chosen] = derivative


def integrate_factor(groups: Groups, rho: Array, given: Given) -> Rectangle:
    """The rectangle probability of groups whose units have a correlation of rho >= 0.

    Its parameters are rho and, with subgroups, the correlation inside one, each with
    the other held still.
    """
    integrand = _Integrand(groups, rho, given)
    low, high, curvature = _extent(integrand)
    rules = np.searchsorted(_TRAPEZOID_SIZES, (high - low) * np.sqrt(curvature) / _STEP)
    rect = blank_rectangle(groups, 1 if groups.opens is None else 2)
    for rule in np.unique(rules):
        chosen = rules == rule
        subset, where = groups.take(chosen)
        part = _Integrand(subset, rho[chosen], given)
        if rule < len(_TRAPEZOID_SIZES):
            size = _TRAPEZOID_SIZES[rule]
            step = (high - low)[chosen] / size
            nodes = low[chosen] + step * (np.arange(size)[:, None] + 0.5)
            weights = np.broadcast_to(step, nodes.shape)
        else:
            nodes, weights = _panels(part, low[chosen], high[chosen])
        fill_rectangle(rect, chosen, where, _sum_nodes(part, nodes, weights))
    return rect


def factor_posterior(
    groups: Groups, rho: Array, given: Given
) -> tuple[Array, Array] | None:
    """Each group's factor given its ranges: (k, n) nodes and the logs of their shares.

    The nodes also resolve the chance of a further unit. Near a rho of 1 that takes too
    many, and the answer is None.
    """
    integrand = _Integrand(groups, rho, given)
    low, high, curvature = _extent(integrand)
    needed = (high - low) * np.sqrt(curvature + 2 * rho / (1 - rho)) / _STEP
    if (size := int(needed.max()) + 1) > _MOST_POSTERIOR_NODES:
        return None
    nodes = low + (high - low) * (np.arange(size)[:, None] + 0.5) / size
    parts = chunks(size, len(groups.lower))
    logs = np.vstack([integrand(nodes[part])[0] for part in parts])
    return nodes, logs - logsumexp(logs, axis=0)
