"""M(q, n, z) = E[exp(-q s) (1 - exp(-s)) ** n], for the jump s = z * w of one group.

It is the chance that q given members survive a jump of scale z and n others fail.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import hypot, log, log1p
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ...._storage.registry import stored
from ...._utils import Array
from .jump_distribution import JumpDistribution, log_hit
from .quadrature import Accuracy, Extent, ScaleRule, trapezoid_step

# Below this theta, joint jumps are rarer than 2 ** -200 and their integrals underflow.
SMALLEST_THETA = 0.005
# Above this shape the law of w is too narrow for one grid of jumps to serve every z.
_NARROW = 8.0
# Stands for the log of an underflow, and keeps differences of logs finite.
_LOG_ZERO = -1e9
_DIRECT_FACTORS = 24


@stored("Coupling")
class Coupling(NamedTuple):
    """Clayton's theta, either as a number or as a multiple of 1 / sigma."""

    value: float
    over_sigma: bool = False

    def theta(self, sigma: float) -> float:
        """Theta at one sigma."""
        return self.value / sigma if self.over_sigma else self.value

    def shapes(self, sigma: Array) -> Array:
        """The Weibull shape sigma * theta at each sigma."""
        if self.over_sigma:
            return np.full(len(sigma), self.value)
        shapes = sigma * max(self.value, SMALLEST_THETA)
        return np.where(shapes > 1e10, np.inf, shapes)


def kernels(
    coupling: Coupling, sigma: Array, extent: Extent, accuracy: Accuracy
) -> Iterator[tuple[Array, Kernel]]:
    """One kernel for each distinct shape, with the positions of its sigmas."""
    # A lone group has the same law under every theta, so it takes the cheapest.
    shapes = coupling.shapes(sigma) if extent.n_groups > 1 else np.ones(len(sigma))
    for shape in np.unique(shapes):
        own = np.flatnonzero(shapes == shape)
        yield own, Kernel(float(shape), sigma[own], extent, accuracy)


class Kernel:
    """M at the nodes of a scale rule. `weights` is (nodes, sigmas)."""

    def __init__(
        self, shape: float, sigma: Array, extent: Extent, accuracy: Accuracy
    ) -> None:
        rule = ScaleRule(shape, sigma, extent, accuracy)
        self.shape, self.log_z, self.weights = shape, rule.log_z, rule.weights
        self._extent, self._nats = extent, accuracy.nats
        self._smallest_log_jump = rule.smallest_log_jump
        self._grids: dict[int, _JumpGrid] = {}

    def log_moment(self, survivors: Array, events: Array) -> Array:
        """log M, (states, nodes), for states in the order of their events.

        Near 0 it keeps its relative accuracy.
        """
        if self.shape == 1:
            return _exponential_log_moment(survivors, events, self.log_z)
        if self.shape == np.inf:
            killed = np.outer(survivors, np.exp(self.log_z))
            return np.outer(events, log_hit(self.log_z)) - killed
        if self.shape > _NARROW:
            return self._narrow_log_moment(survivors, events)
        result = np.empty((len(events), len(self.log_z)))
        # More ties need a finer grid, so states are grouped by powers of four.
        levels = np.ceil(np.log2(np.maximum(events, 2) / 2) / 2).astype(int)
        for level in np.flatnonzero(np.bincount(levels)).tolist():
            if level not in self._grids:
                self._grids[level] = _JumpGrid(
                    self._log_jumps(2 * 4**level), self.log_z, self.shape
                )
            own = levels == level
            result[own] = self._grids[level].log_moment(survivors[own], events[own])
        return result

    def _log_jumps(self, n_events: int) -> Array:
        """A grid that resolves both the Weibull law and up to `n_events` ties."""
        shape, nats, extent = self.shape, self._nats, self._extent
        order = 1 + min(n_events / shape, extent.n_groups + 1 / shape)
        step = 1 / hypot(
            1 / trapezoid_step(n_events + 1, nats), shape / trapezoid_step(order, nats)
        )
        low = self._smallest_log_jump
        if n_events > 32:
            low = max(low, -log(extent.n_at_risk) - 3)
        return np.arange(low, log(log1p(n_events) + nats + 3 * shape + 5) + step, step)

    def _narrow_log_moment(self, survivors: Array, events: Array) -> Array:
        law = JumpDistribution(
            self.shape,
            np.repeat(survivors, len(self.log_z)).astype(float),
            np.repeat(events, len(self.log_z)).astype(float),
            np.tile(self.log_z, len(events)),
        )
        # Where M(q, 0, z) is near 1, work with its complement M(0, 1, q z).
        near_one = (law.events == 0) & (law.survivors * np.exp(law.log_z) < 0.5)
        nobody = near_one & (law.survivors == 0)
        law.log_z[near_one] += np.log(np.maximum(law.survivors[near_one], 1e-300))
        law.survivors[near_one], law.events[near_one] = 0, 1
        result = np.concatenate(
            [
                law.take(slice(start, start + 1024)).log_mass(self._nats)
                for start in range(0, len(near_one), 1024)
            ]
        )
        result[near_one] = np.log1p(-np.exp(result[near_one]))
        result[nobody] = 0.0
        return result.reshape(len(events), -1)


class _JumpGrid:
    """M as a convolution in log s: one matrix product serves every state and z."""

    def __init__(self, log_jump: Array, log_z: Array, shape: float) -> None:
        step = (log_jump[-1] - log_jump[0]) / (len(log_jump) - 1)
        self._log_jump, self._jump = log_jump, np.exp(log_jump)
        self._log_hit = log_hit(log_jump)
        u = np.minimum(shape * (log_jump[:, None] - log_z), 7.0)
        self._density = step * shape * np.exp(u - np.exp(u))
        self._larger = step * np.exp(-np.exp(u))
        self._smaller = -step * np.expm1(-np.exp(u))

    def log_moment(self, survivors: Array, events: Array) -> Array:
        result = np.zeros((len(events), self._density.shape[1]))
        both = (survivors > 0) & (events > 0)
        exponent = np.outer(events[both], self._log_hit)
        exponent -= np.outer(survivors[both], self._jump)
        result[both] = _log_product(exponent, self._density)

        # The other integrands do not vanish at both ends until integrated by parts.
        last = (survivors == 0) & (events > 0)
        exponent = np.outer(events[last] - 1, self._log_hit) + self._log_jump
        exponent += np.log(events[last])[:, None] - self._jump
        result[last] = _log_product(exponent, self._larger)

        quiet = (survivors > 0) & (events == 0)
        load = np.outer(survivors[quiet], self._jump)
        load *= np.exp(-load)
        some_fail = load @ self._larger
        near_one = np.log1p(-np.minimum(some_fail, 0.5))
        result[quiet] = np.where(some_fail < 0.5, near_one, _log(load @ self._smaller))
        return result


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values), _LOG_ZERO)


def _log_product(exponent: Array, matrix: Array) -> Array:
    """log(exp(exponent) @ matrix), overwriting the exponent."""
    top = exponent.max(axis=1, keepdims=True)
    exponent -= top
    return _log(np.exp(exponent, out=exponent) @ matrix) + top


def _exponential_log_moment(survivors: Array, events: Array, log_z: Array) -> Array:
    """At shape 1, M = n! z ** n / prod(1 + (q + k) z for k = 0..n)."""
    z = np.exp(log_z)
    result = np.outer(survivors.astype(float), z)
    np.negative(np.log1p(result, out=result), out=result)
    for k in range(1, min(events.max(), _DIRECT_FACTORS) + 1):
        first = np.searchsorted(events, k)
        factor = (survivors[first:, None] + k) / k + 1 / (k * z)
        result[first:] -= np.log(factor, out=factor)
    own = np.flatnonzero(events > _DIRECT_FACTORS)
    if own.size:
        n = events[own, None]
        start = survivors[own, None] + _DIRECT_FACTORS + 1 + 1 / z
        result[own] += gammaln(n + 1) - gammaln(_DIRECT_FACTORS + 1)
        result[own] -= _log_rising_factorial(start, n - _DIRECT_FACTORS)
    return result


def _log_rising_factorial(start: Array, count: Array) -> Array:
    """By Stirling's series: a difference of `gammaln` cancels when start is huge."""

    def correction(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

    end = start + count
    leading = (start - 0.5) * np.log1p(count / start) + count * (np.log(end) - 1)
    return leading + correction(end) - correction(start)
