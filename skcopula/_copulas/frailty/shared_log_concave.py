"""Frailties whose y = log z has a log-concave density, with a variance near theta.

The posterior of y is then log-concave too. It is integrated by the trapezoid rule in t,
where y = mode + c sinh(t): evenly near the mode, and ever more widely in a long tail.
The rule's error about squares when its step is halved, so the rule on every other node
checks it. Source: Trefethen and Weideman (2014), SIAM Review 56.

Derivatives in theta hold y / sqrt(theta) still, or they would cancel near independence.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.bisection import bisect
from ..._parameters import Link
from ..._utils import Array, chunks
from ..base import MAX_LINK_SCALE
from .base import Density, Posterior
from .shared import SharedFrailty
from .shared_integrals import Histories, MomentTerms, bounded_exp, posterior_terms

# The range ends where the log posterior has fallen by this much.
_FALL = 38.0
_FEWEST_NODES, _MOST_NODES = 64, 4096
# The error allowed to the rule on every other node. A faint cliff far from the mode
# hardly gains from the other nodes, so this is near the error allowed to the whole.
_COARSE_ERROR = 3e-9


class _Range(NamedTuple):
    """Where the posteriors of n clusters lie. Each field is (n, 1)."""

    theta: Array
    mode: Array
    below: Array  # the distances from the mode to the two ends
    above: Array

    def take(self, index: Any) -> _Range:
        return _Range._make(field[index] for field in self)


def _scale(histories: Histories) -> float:
    """The distance in y within which the likelihood can fall off a cliff."""
    return 1 / max(map(abs, histories.powers))


class LogConcaveFrailty(SharedFrailty):
    """The quadratures of the gamma and log-normal frailties."""

    theta_link = Link(np.expm1, np.log1p, np.exp, 0.0, MAX_LINK_SCALE)
    ranges = {"theta": "theta >= 0, where 0 is independence"}

    @abstractmethod
    def _log_kernel(self, theta: Any, y: Array) -> Array:
        """The log density of y, less its value at 0."""

    @abstractmethod
    def _d_log_kernel(self, theta: Any, y: Array) -> tuple[Array, Array]:
        """Its first two derivatives in y."""

    @abstractmethod
    def _d_theta(self, theta: Any, y: Array) -> tuple[Any, Any]:
        """The first two derivatives in theta of the log density of y / sqrt(theta)."""

    def _log_constant(self, theta: Any) -> Any:
        """The log density of y at 0."""
        return -np.log(2 * np.pi * theta) / 2

    def _density(self, theta: float, points: Array) -> Density:
        value = self._log_kernel(theta, points) + self._log_constant(theta)
        return Density(points, value, [], [])

    def _span(self, theta: float, histories: Histories) -> tuple[Array, Array]:
        _, mode, below, above = self._range(theta, histories)
        return (mode - below).ravel(), (mode + above).ravel()

    def _off_independence(self, theta: float, histories: Histories) -> Any:
        sizes = histories.events + np.exp(np.minimum(histories.log_hazard, 100))
        return np.maximum(theta, 1e-7 / np.maximum(histories.total(sizes, 2), 1))

    def _range(self, theta: Any, histories: Histories) -> _Range:
        columns = histories.columns()
        order, scale = columns.order, _scale(columns)
        theta = np.reshape(theta, (-1, 1)) + np.zeros_like(order)

        def derivatives(y: Array) -> tuple[Array, Array]:
            (first, second), exposures = (
                self._d_log_kernel(theta, y),
                columns.exposures(y),
            )
            pull = columns.total(exposures, 1)
            return first + order - pull, columns.total(exposures, 2) - second

        ends = np.full_like(order, 12.0)
        low, high = bisect(lambda u: derivatives(np.sinh(u))[0] > 0, -ends, ends, 12)
        low, high = np.sinh(low), np.sinh(high)
        mode = np.clip(0.0, low, high)
        for _ in range(50):
            slope, precision = derivatives(mode)
            mode, last = np.clip(mode + slope / precision, low, high), mode
            if not np.any(np.abs(mode - last) * np.sqrt(precision) > 0.01):
                break

        def holds(log_distance: Array) -> Array:
            shift = np.exp(log_distance) * [-1, 1]
            # The upper end leaves room for the mean of z.
            room = _FALL + np.maximum(shift, 0)
            return self._log_ratio(theta, columns, mode, shift) > -room

        near = np.log(np.minimum(precision**-0.5, scale)) + np.zeros(2)
        far = np.log(100 * (np.sqrt(theta) + theta) + 1e3 * theta * abs(order))
        far = np.maximum(far, np.log(2e3 / abs(columns.powers[-1] or 1.0)))
        distance = np.exp(bisect(holds, near, far, 9)[1])
        return _Range(theta, mode, distance[:, :1], distance[:, 1:])

    def _log_ratio(
        self, theta: Array, columns: Histories, mode: Array, shift: Array
    ) -> Array:
        """The log posterior at mode + shift less that at the mode."""
        value = self._log_kernel(theta, mode + shift) - self._log_kernel(theta, mode)
        value += columns.order * shift
        for power, log_H in zip(columns.powers, columns.log_hazard, strict=True):
            at_mode, step = log_H + power * mode, power * shift
            # H (exp(step) - 1) keeps its digits, also where H alone would underflow.
            beyond = np.maximum(step - 300, 0) if step.max() > 300 else 0.0
            value -= bounded_exp(at_mode + beyond) * np.expm1(step - beyond)
        return value

    def _rule(
        self, where: _Range, histories: Histories, n_nodes: int
    ) -> tuple[Array, Array, Array]:
        """g, and the (n, nodes) values of y with their shares of the posterior."""
        (theta, mode, below, above), columns = where, histories.columns()
        width = 2 * _scale(columns)
        start = -np.arcsinh(below / width)
        step = (np.arcsinh(above / width) - start) / (n_nodes - 1)
        sinh = np.sinh(start + step * np.arange(n_nodes))
        shift = width * sinh
        mass = bounded_exp(self._log_ratio(theta, columns, mode, shift))
        mass *= np.sqrt(1 + sinh * sinh)
        total = mass.sum(axis=1, keepdims=True)
        peak = self._log_kernel(theta, mode) + columns.log_likelihood(mode)
        value = peak + self._log_constant(theta) + np.log(total * step * width)
        return value.ravel(), mode + shift, mass / total

    def _resolved(
        self, theta: Any, histories: Histories
    ) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        """Clusters with their theta and `_rule`, on as many nodes as each needs."""
        where, n_nodes = self._range(theta, histories), _FEWEST_NODES
        left = np.arange(len(where.mode))
        while len(left):
            # The last two waves have half the frequency, and their size is about the
            # root of the first's, which could be 0 by its phase alone.
            waves = np.tile(
                [[1.0, 1, 0], [-1, 0, 1], [1, -1, 0], [-1, 0, -1]], (n_nodes // 4, 1)
            )
            again = []
            for part in chunks(len(left), n_nodes):
                index = left[part]
                rule = self._rule(where.take(index), histories.take(index), n_nodes)
                coarse, *slower = np.abs(rule[2] @ waves).T
                error = np.maximum(coarse, np.hypot(*slower) ** 3)
                done = ~(error > _COARSE_ERROR) | (n_nodes == _MOST_NODES)
                again.append(index[~done])
                if done.any():
                    value, y, shares = (field[done] for field in rule)
                    yield index[done], where.theta[index[done]], value, y, shares
            left, n_nodes = np.concatenate(again), 2 * n_nodes

    def _log_integral(self, theta: float, histories: Histories) -> Array:
        result = np.empty(histories.events.shape[1])
        for index, _, value, _, _ in self._resolved(theta, histories):
            result[index] = value
        return result

    def _integral_terms(self, theta: Any, histories: Histories) -> MomentTerms:
        parts = []
        for index, thetas, value, y, shares in self._resolved(theta, histories):
            dy, (first, second) = y / (2 * thetas), self._d_theta(thetas, y)
            density = Density(y, y, [dy], [first])
            posterior = Posterior(value, np.arange(len(y)), shares, density)
            curvature = -dy / (2 * thetas), second
            terms = posterior_terms(posterior, histories.take(index), curvature)
            parts.append((index, terms))
        return MomentTerms.join(parts, histories.events.shape[1])

    def _nodes(self, theta: float, histories: Histories) -> tuple[Array, Array]:
        where = self._range(theta, histories)
        ends = np.hstack([where.below, where.above]) / (2 * _scale(histories))
        # This step also resolves a function that bends some way from the mode.
        n_nodes = max(_FEWEST_NODES, int(np.arcsinh(ends).sum(axis=1).max() / 0.035))
        return self._rule(where, histories, n_nodes)[1:]
