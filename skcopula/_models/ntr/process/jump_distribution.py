"""The posterior of one group's jump s, given its scale z, q survivors and n events.

This is one group's factor in Theorem 1 of the paper. In u = shape log(s / z),

    f(u) = exp(u - exp(u) - q s) (1 - exp(-s))^n / M(q, n, z).

It is log-concave, which gives both a quadrature and a rejection sampler.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, logsumexp

from ...._copulas.frailty.base import log_failure
from ...._numerics.bisection import bisect
from ...._utils import Array, chunks

# Any larger jump leaves no survivor in double precision.
_LOG_FATAL = 7.0


class JumpDistribution(NamedTuple):
    """Many such distributions: the three arrays are flat and equally long."""

    shape: float
    survivors: Array
    events: Array
    log_z: Array

    def take(self, which: Array | slice) -> JumpDistribution:
        shape, survivors, events, log_z = self
        return JumpDistribution(shape, survivors[which], events[which], log_z[which])

    def log_density(self, u: Array) -> Array:
        """The log density before it is normalised."""
        log_jump = self.log_z + u / self.shape
        value = u - np.exp(np.minimum(u, 300.0))
        value -= self.survivors * np.exp(np.minimum(log_jump, 300.0))
        return (
            value + self.events * log_failure(log_jump) if self.events.any() else value
        )

    def mode(self) -> Array:
        """The mode in u, to a small fraction of the standard deviation."""
        shape, survivors, events, log_z = self

        def is_rising(u: Array) -> Array:
            # d log f / du = 1 - exp(u) + (n s / expm1(s) - q s) / shape
            jump = np.exp(np.minimum(log_z + u / shape, 300.0))
            from_data = events / exprel(np.minimum(jump, 700.0)) - survivors * jump
            return 1 + from_data / shape > np.exp(u)

        gentle = shape * (np.log(shape / (2 * np.maximum(survivors, 1))) - log_z)
        low = np.where(survivors > 0, np.minimum(gentle, -1.0), -1.0)
        high = np.log1p(events / shape)
        tolerance = 1e-3 * min(shape, 1.0) / np.sqrt(events.max() + 1)
        n_steps = int(np.log2((high - low).max() / tolerance)) + 1
        low, high = bisect(is_rising, low, high, n_steps)
        return (low + high) / 2

    def reach(self, mode: Array, side: int, drop: float, n_steps: int) -> Array:
        """A distance from the mode at which the log density is down by `drop`."""
        threshold = self.log_density(mode) - drop

        def is_inside(log_distance: Array) -> Array:
            return self.log_density(mode + side * np.exp(log_distance)) > threshold

        near = np.full(len(mode), np.log(1e-5 * min(self.shape, 1.0)))
        far = np.log(100 * (1 + np.sqrt(self.shape)))
        return np.exp(bisect(is_inside, near, far, n_steps)[1])

    def log_mass(self, nats: float) -> Array:
        """log M(q, n, z) by the trapezoid rule, for a shape well above 1."""
        mode = self.mode()
        left, right = (self.reach(mode, side, nats + 3, 9) for side in (-1, 1))
        n_nodes = int(5 * nats)
        step = (left + right) / n_nodes
        nodes = mode - left + step * np.arange(n_nodes + 1)[:, None]
        return logsumexp(self.log_density(nodes), axis=0) + np.log(step)

    def sampler(self) -> Callable[[Array, np.random.Generator], Array]:
        """A function that draws a jump from each distribution that it is given."""
        if self.shape == np.inf:
            return lambda which, rng: np.exp(np.minimum(self.log_z[which], _LOG_FATAL))
        return self._sample_beta if self.shape == 1 else _Envelope(self).sample

    def _sample_beta(self, which: Array, rng: np.random.Generator) -> Array:
        """exp(-s) is Beta(q + 1 / z, n + 1), so s is exponential if n = 0."""
        rate, events = (self.survivors + np.exp(-self.log_z))[which], self.events[which]
        jumps = rng.standard_exponential(len(which)) / rate
        hit = np.flatnonzero(events)
        spared = np.maximum(rng.standard_gamma(rate[hit]), 1e-290)
        jumps[hit] = np.log1p(rng.standard_gamma(events[hit] + 1.0) / spared)
        return np.minimum(jumps, np.exp(_LOG_FATAL))


class _Envelope:
    """A rejection envelope: flat around the mode, with exponential tails."""

    def __init__(self, jumps: JumpDistribution) -> None:
        self._jumps, self._mode = jumps, jumps.mode()
        self._top = jumps.log_density(self._mode)
        sides = np.array([[-1], [1]])
        self._reach = np.array([jumps.reach(self._mode, s, 0.7, 8) for s in (-1, 1)])
        self._drop = self._top - jumps.log_density(self._mode + sides * self._reach)
        # Each tail's area, as a length at the height of the top.
        self._ends = sides * self._reach * (1 + np.exp(-self._drop) / self._drop)

    def sample(self, which: Array, rng: np.random.Generator) -> Array:
        """Draw by rejection, in pieces that fit the processor's cache."""
        u = np.hstack([self._draw(which[part], rng) for part in chunks(len(which))])
        log_jump = self._jumps.log_z[which] + u / self._jumps.shape
        return np.exp(np.minimum(log_jump, _LOG_FATAL))

    def _draw(self, which: Array, rng: np.random.Generator) -> Array:
        result, waiting = np.empty(len(which)), np.arange(len(which))
        while waiting.size:
            index = which[waiting]
            low, high = self._ends[0][index], self._ends[1][index]
            offset = low + (high - low) * rng.random(len(index))
            height = self._top[index]
            left, right = self._reach[0][index], self._reach[1][index]
            in_tail = np.flatnonzero((offset < -left) | (offset > right))
            side = (offset[in_tail] > 0).astype(int), index[in_tail]
            fall = self._drop[side] + rng.standard_exponential(len(in_tail))
            distance = self._reach[side] * fall / self._drop[side]
            offset[in_tail] = np.copysign(distance, offset[in_tail])
            height[in_tail] -= fall
            result[waiting] = u = self._mode[index] + offset
            shortfall = height - self._jumps.take(index).log_density(u)
            waiting = waiting[shortfall > rng.standard_exponential(len(index))]
        return result
