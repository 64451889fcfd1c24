"""The law of one group's jump s, given its scale z, q survivors and n events.

In u = shape * log(s / z) the density is exp(u - exp(u) - q s) (1 - exp(-s)) ** n, up
to a constant. It is log-concave, which gives both a quadrature and a sampler.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, logsumexp

from ...._utils import Array, chunks

# Any larger jump leaves no survivor in double precision.
_LOG_FATAL = 7.0


def log_hit(log_jump: Array) -> Array:
    """log(1 - exp(-s)), from log s."""
    bounded = np.clip(log_jump, -40.0, _LOG_FATAL)
    return np.log(-np.expm1(-np.exp(bounded))) + np.minimum(log_jump + 40.0, 0.0)


class JumpDistribution(NamedTuple):
    """Many such laws: the three arrays are flat and equally long."""

    shape: float
    survivors: Array
    events: Array
    log_z: Array

    def take(self, cells: Array | slice) -> JumpDistribution:
        """Select laws."""
        return JumpDistribution(
            self.shape, self.survivors[cells], self.events[cells], self.log_z[cells]
        )

    def log_density(self, u: Array) -> Array:
        """The log density before it is normalised."""
        log_jump = self.log_z + u / self.shape
        value = u - np.exp(np.minimum(u, 300.0))
        value -= self.survivors * np.exp(np.minimum(log_jump, 300.0))
        return value + self.events * log_hit(log_jump) if self.events.any() else value

    def mode(self) -> Array:
        """The peak, to a small fraction of its width."""
        shape, survivors, events = self.shape, self.survivors, self.events
        gentle = shape * (np.log(shape / (2 * np.maximum(survivors, 1))) - self.log_z)
        low = np.where(survivors > 0, np.minimum(gentle, -1.0), -1.0)
        high = np.log1p(events / shape)
        tolerance = 1e-3 * min(shape, 1.0) / np.sqrt(events.max() + 1)
        for _ in range(int(np.log2((high - low).max() / tolerance)) + 1):
            u = (low + high) / 2
            jump = np.exp(np.minimum(self.log_z + u / shape, 300.0))
            pull = events / exprel(np.minimum(jump, 700.0)) - survivors * jump
            rising = 1 + pull / shape > np.exp(u)
            low, high = np.where(rising, u, low), np.where(rising, high, u)
        return (low + high) / 2

    def reach(self, mode: Array, side: int, drop: float, n_steps: int) -> Array:
        """A distance from the mode at which the log density is down by `drop`."""
        level = self.log_density(mode) - drop
        near = np.full(len(mode), np.log(1e-5 * min(self.shape, 1.0)))
        far = np.full(len(mode), np.log(100 * (1 + np.sqrt(self.shape))))
        for _ in range(n_steps):
            middle = (near + far) / 2
            inside = self.log_density(mode + side * np.exp(middle)) > level
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        return np.exp(far)

    def log_mass(self, nats: float) -> Array:
        """The log of the integral, for a shape well above 1."""
        mode = self.mode()
        left, right = (self.reach(mode, side, nats + 3, 9) for side in (-1, 1))
        n_nodes = int(5 * nats)
        step = (left + right) / n_nodes
        nodes = mode - left + step * np.arange(n_nodes + 1)[:, None]
        return logsumexp(self.log_density(nodes), axis=0) + np.log(step)

    def sampler(self) -> Callable[[Array, np.random.Generator], Array]:
        """A function that draws one jump from each of the laws that it is given."""
        if self.shape == np.inf:
            return lambda laws, rng: np.exp(np.minimum(self.log_z[laws], _LOG_FATAL))
        return self._sample_beta if self.shape == 1 else _Envelope(self).sample

    def _sample_beta(self, laws: Array, rng: np.random.Generator) -> Array:
        """exp(-s) is Beta(q + 1 / z, n + 1), so s is exponential if n = 0."""
        rate, events = (self.survivors + np.exp(-self.log_z))[laws], self.events[laws]
        jumps = rng.standard_exponential(len(laws)) / rate
        hit = np.flatnonzero(events)
        spared = np.maximum(rng.standard_gamma(rate[hit]), 1e-290)
        jumps[hit] = np.log1p(rng.standard_gamma(events[hit] + 1.0) / spared)
        return np.minimum(jumps, np.exp(_LOG_FATAL))


class _Envelope:
    """A bound on the log density: flat around the mode, then a chord on either side."""

    def __init__(self, law: JumpDistribution) -> None:
        self._law, self._mode = law, law.mode()
        self._top = law.log_density(self._mode)
        sides = np.array([[-1], [1]])
        self._reach = np.array([law.reach(self._mode, s, 0.7, 8) for s in (-1, 1)])
        self._drop = self._top - law.log_density(self._mode + sides * self._reach)
        # Each tail's area, as a length at the height of the top.
        self._ends = sides * self._reach * (1 + np.exp(-self._drop) / self._drop)

    def sample(self, laws: Array, rng: np.random.Generator) -> Array:
        """Draw by rejection, in pieces that fit the processor's cache."""
        u = np.concatenate([self._draw(laws[part], rng) for part in chunks(len(laws))])
        log_jump = self._law.log_z[laws] + u / self._law.shape
        return np.exp(np.minimum(log_jump, _LOG_FATAL))

    def _draw(self, laws: Array, rng: np.random.Generator) -> Array:
        result, waiting = np.empty(len(laws)), np.arange(len(laws))
        while waiting.size:
            own = laws[waiting]
            low, high = self._ends[0][own], self._ends[1][own]
            offset = low + (high - low) * rng.random(len(own))
            height = self._top[own]
            in_tail = np.flatnonzero(
                (offset < -self._reach[0][own]) | (offset > self._reach[1][own])
            )
            side = (offset[in_tail] > 0).astype(int), own[in_tail]
            fall = self._drop[side] + rng.standard_exponential(len(in_tail))
            distance = self._reach[side] * fall / self._drop[side]
            offset[in_tail] = np.copysign(distance, offset[in_tail])
            height[in_tail] -= fall
            result[waiting] = u = self._mode[own] + offset
            shortfall = height - self._law.take(own).log_density(u)
            waiting = waiting[shortfall > rng.standard_exponential(len(own))]
        return result
