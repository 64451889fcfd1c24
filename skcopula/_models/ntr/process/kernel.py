"""The moments of one group's jump s = z w, given its scale z.

    M(q, n, z) = E[exp(-q s) (1 - exp(-s))^n]

is the probability that q given members survive the jump and n others fail in it. Given
z the groups are independent, so products of M give the Laplace exponent and the
posterior. They replace the paper's (10) and Lemma 1, which lose all accuracy to ties.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import hypot, log, log1p
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ...._copulas.frailty.base import log_failure
from ...._storage.registry import stored
from ...._utils import Array
from .jump_distribution import JumpDistribution
from .quadrature import Accuracy, Extent, ScaleRule, trapezoid_step

# Below this theta, joint jumps are rarer than 2 ** -200 and their integrals underflow.
SMALLEST_THETA = 0.005
# Above this shape the density of w is too narrow for one grid to serve every z.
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
        return self.value / sigma if self.over_sigma else self.value


def kernels(
    coupling: Coupling, sigma: Array, extent: Extent, accuracy: Accuracy
) -> Iterator[tuple[Array, Kernel]]:
    """A kernel for each distinct shape sigma * theta, and its sigmas' positions."""
    if extent.n_groups <= 1:  # it has one prior under every theta, so take the cheapest
        shapes = np.ones(len(sigma))
    elif coupling.over_sigma:
        shapes = np.full(len(sigma), coupling.value)
    else:
        shapes = sigma * max(coupling.value, SMALLEST_THETA)
        shapes[shapes > 1e10] = np.inf
    for shape in np.unique(shapes):
        columns = np.flatnonzero(shapes == shape)
        yield columns, Kernel(float(shape), sigma[columns], extent, accuracy)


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
        """log M, (states, nodes), for states (q, n) that are sorted by n.

        Near 0 it keeps its relative accuracy.
        """
        if self.shape == 1:
            return _exponential_log_moment(survivors, events, self.log_z)
        if self.shape == np.inf:
            killed = np.outer(survivors, np.exp(self.log_z))
            return np.outer(events, log_failure(self.log_z)) - killed
        if self.shape > _NARROW:
            return self._narrow_log_moment(survivors, events)
        result = np.empty((len(events), len(self.log_z)))
        # More ties need a finer grid, so states are grouped by powers of four.
        powers = np.ceil(np.log2(np.maximum(events, 2) / 2) / 2).astype(int)
        for power in np.flatnonzero(np.bincount(powers)).tolist():
            if power not in self._grids:
                log_jumps = self._log_jumps(2 * 4**power)
                self._grids[power] = _JumpGrid(log_jumps, self.log_z, self.shape)
            rows = powers == power
            result[rows] = self._grids[power].log_moment(survivors[rows], events[rows])
        return result

    def _log_jumps(self, n_events: int) -> Array:
        """A grid of log s that resolves the Weibull density and `n_events` ties."""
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
        """log M by a separate quadrature for each state and node."""
        q, n = np.repeat([survivors, events], len(self.log_z), axis=1).astype(float)
        log_z = np.tile(self.log_z, len(events))
        # Where M(q, 0, z) is near 1, work with its complement M(0, 1, q z).
        near_one = (n == 0) & (q * np.exp(log_z) < 0.5)
        nobody = near_one & (q == 0)
        log_z[near_one] += np.log(np.maximum(q[near_one], 1e-300))
        q[near_one], n[near_one] = 0, 1
        jumps, result = JumpDistribution(self.shape, q, n, log_z), np.empty(len(q))
        for start in range(0, len(q), 1024):
            batch = slice(start, start + 1024)
            result[batch] = jumps.take(batch).log_mass(self._nats)
        result[near_one] = np.log1p(-np.exp(result[near_one]))
        result[nobody] = 0.0
        return result.reshape(len(events), -1)


class _JumpGrid:
    """M as a convolution in log s: one matrix product serves every state and z."""

    def __init__(self, log_jump: Array, log_z: Array, shape: float) -> None:
        step = (log_jump[-1] - log_jump[0]) / (len(log_jump) - 1)
        self._log_jump, self._jump = log_jump, np.exp(log_jump)
        self._log_failure = log_failure(log_jump)
        u = np.minimum(shape * (log_jump[:, None] - log_z), 7.0)
        self._density = step * shape * np.exp(u - np.exp(u))
        self._larger = step * np.exp(-np.exp(u))
        self._smaller = -step * np.expm1(-np.exp(u))

    def log_moment(self, survivors: Array, events: Array) -> Array:
        result = np.zeros((len(events), self._density.shape[1]))
        both = (survivors > 0) & (events > 0)
        exponent = np.outer(events[both], self._log_failure)
        exponent -= np.outer(survivors[both], self._jump)
        result[both] = log_matmul(exponent, self._density)

        # The other integrands do not vanish at both ends until integrated by parts:
        #     M(0, n, z) = integral of n exp(-x) (1 - exp(-x))^(n - 1) P(s > x) dx
        #     M(q, 0, z) = integral of q exp(-q x) P(s < x) dx
        last = (survivors == 0) & (events > 0)
        exponent = np.outer(events[last] - 1, self._log_failure) + self._log_jump
        exponent += np.log(events[last])[:, None] - self._jump
        result[last] = log_matmul(exponent, self._larger)

        quiet = (survivors > 0) & (events == 0)
        terms = np.outer(survivors[quiet], self._jump)
        terms *= np.exp(-terms)
        some_fail = terms @ self._larger
        near_one = np.log1p(-np.minimum(some_fail, 0.5))
        result[quiet] = np.where(some_fail < 0.5, near_one, _log(terms @ self._smaller))
        return result


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values), _LOG_ZERO)


def log_matmul(exponent: Array, matrix: Array) -> Array:
    """log(exp(exponent) @ matrix), overwriting the exponent."""
    top = exponent.max(axis=1, keepdims=True)
    exponent -= top
    return _log(np.exp(exponent, out=exponent) @ matrix) + top


def _exponential_log_moment(survivors: Array, events: Array, log_z: Array) -> Array:
    """At theta = 1 / sigma, M = n! z^n / prod_{k=0..n} (1 + (q + k) z)."""
    z = np.exp(log_z)
    result = np.outer(survivors.astype(float), z)
    np.negative(np.log1p(result, out=result), out=result)
    for k in range(1, min(events.max(), _DIRECT_FACTORS) + 1):
        first = np.searchsorted(events, k)
        factor = (survivors[first:, None] + k) / k + 1 / (k * z)
        result[first:] -= np.log(factor, out=factor)
    many_ties = np.flatnonzero(events > _DIRECT_FACTORS)
    if many_ties.size:
        n = events[many_ties, None]
        start = survivors[many_ties, None] + _DIRECT_FACTORS + 1 + 1 / z
        result[many_ties] += gammaln(n + 1) - gammaln(_DIRECT_FACTORS + 1)
        result[many_ties] -= _log_rising_factorial(start, n - _DIRECT_FACTORS)
    return result


def _log_rising_factorial(start: Array, count: Array) -> Array:
    """By Stirling's series: a difference of `gammaln` cancels when start is huge."""

    def correction(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

    end = start + count
    leading = (start - 0.5) * np.log1p(count / start) + count * (np.log(end) - 1)
    return leading + correction(end) - correction(start)
