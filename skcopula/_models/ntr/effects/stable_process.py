"""An independent stable process on each group's clock, for all the groups at once.

With q at risk, a process runs at q ** (1 - sigma) times the speed of its clock. The
group as a whole then expects q * A jumps per unit of the clock, whatever sigma is, so
one A near 1 suits groups of every size.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array, chunks
from ..process.kernel import Kernel
from ..process.quadrature import EXACT, Extent
from ..process.risk_table import RiskTable
from .clocks import GroupClocks


class Hazard(NamedTuple):
    """A survival probability S has the mean exp(-fixed - A * rate).

    The excess, made up in the same way, is log(E[S ** 2] / E[S] ** 2).
    """

    fixed: Array
    rate: Array
    fixed_excess: Array
    rate_excess: Array


@stored("Segments")
@dataclass(frozen=True, eq=False)
class Segments:
    """Each group's time, cut wherever its risk set changes.

    Segments are sorted by group and time. A group's last one has no end.
    """

    knots: Array
    keys: Array  # group * len(knots) + the knot that ends the segment
    at_risk: Array
    events: Array  # at its end
    start: Array  # the clock's reading
    length: Array  # on the clock; 0 if endless
    log_speed: float  # the sum over the jumps of the log of the clock's speed

    @classmethod
    def cut(cls, table: RiskTable, clocks: GroupClocks) -> Segments:
        """Lay the data out on the clocks."""
        size, (late, entry) = len(table.knots), table.late_entries
        endless = size * np.arange(1, table.n_groups + 1) - 1
        cuts = [table.group * size + table.knot, table.group[late] * size + entry]
        keys, place = np.unique(np.concatenate([*cuts, endless]), return_inverse=True)
        place = place[: -table.n_groups]
        leaving = np.bincount(place, np.r_[table.count, -table.count[late]], len(keys))
        events = np.bincount(
            place[: len(table.count)], table.count * table.event, len(keys)
        )
        group, knot = np.divmod(keys, size)
        passed = leaving.cumsum()
        at_risk = passed[np.searchsorted(keys, endless)][group] - passed + leaving
        end, ends = np.zeros(len(keys)), knot < size - 1
        end[ends] = clocks.read(group[ends], table.knots[knot[ends]])
        start, jumps = np.append(0.0, end[:-1]), events > 0
        return cls(
            table.knots,
            keys,
            at_risk.astype(np.int64),
            events.astype(np.int64),
            start,
            np.maximum(end - start, 0.0),
            float(clocks.log_slope(group[jumps], table.knots[knot[jumps]]).sum()),
        )

    @property
    def n_jumps(self) -> Array:
        """The number of distinct event times, summed over the groups, as (1, 1)."""
        return np.array([[np.count_nonzero(self.events)]])

    @property
    def exposure(self) -> float:
        """The number of events that the clocks expect."""
        return float(self.at_risk @ self.length)

    def terms(self, sigma: Array) -> Array:
        """The likelihood's part without A, and A's exposure, at each sigma."""
        jumps = self.events > 0
        at_risk, events = self.at_risk[jumps], self.events[jumps]
        *states, state = _distinct(at_risk - events, events)
        log_jumps = np.bincount(state) @ _log_jump_integral(
            self._kernel(sigma), *states
        )
        log_jumps += (1 - sigma) * np.log(at_risk).sum() + self.log_speed
        return np.array([log_jumps, np.full(len(sigma), self.exposure)])

    def _kernel(self, sigma: Array) -> Kernel:
        extent = Extent(1, float(self.at_risk.max()), int(self.events.max()) + 2)
        return Kernel(1.0, sigma, extent, EXACT)

    def steps(self, sigma: Array) -> Iterator[Hazard]:
        """For each sigma, every segment's last jump, and its rate per unit of clock."""
        kernel, jumps = self._kernel(sigma), self.events > 0
        q, n, state = _distinct((self.at_risk - self.events)[jumps], self.events[jumps])
        same, spared, hit, hit_twice = (
            _log_jump_integral(kernel, q + more_q, n + more_n)
            for more_q, more_n in [(0, 0), (1, 0), (0, 1), (0, 2)]
        )
        odds = np.exp(hit - spared)
        variance = np.maximum(np.exp(hit_twice + same - 2 * spared) - odds**2, 0.0)
        sizes, size = np.unique(self.at_risk, return_inverse=True)
        speed = np.maximum(sizes, 1.0)[:, None] ** (1 - sigma)
        rate, rate_excess = (
            speed * np.exp(_log_jump_integral(kernel, sizes, np.full(len(sizes), hits)))
            for hits in (1, 2)
        )
        for column in range(len(sigma)):
            fixed = np.zeros((2, len(jumps)))
            fixed[:, jumps] = np.log1p([odds[state, column], variance[state, column]])
            yield Hazard(
                fixed[0], rate[size, column], fixed[1], rate_excess[size, column]
            )

    def hazards(
        self, sigma: Array, group: Array, times: Array, readings: Array
    ) -> Iterator[Hazard]:
        """For each sigma, the hazard of each entry's group up to its time."""
        first = self.first(group)
        # A time that falls on a knot includes its jump.
        knot = np.searchsorted(self.knots[:-1], times, side="right")
        own = np.searchsorted(self.keys, group * len(self.knots) + knot)
        elapsed = np.maximum(readings - self.start[own], 0.0)
        for step in self.steps(sigma):
            fixed, rate, fixed_excess, rate_excess = (
                passed[own] - passed[first] for passed in self.totals(step)
            )
            rate += step.rate[own] * elapsed
            rate_excess += step.rate_excess[own] * elapsed
            yield Hazard(fixed, rate, fixed_excess, rate_excess)

    def first(self, group: Array) -> Array:
        """Where each group's segments begin."""
        return np.searchsorted(self.keys, group * len(self.knots))

    def totals(self, step: Hazard) -> Hazard:
        """The sums over all earlier segments, those of earlier groups included."""
        lengths = 1.0, self.length, 1.0, self.length
        return Hazard._make(
            np.append(0.0, (part * length).cumsum())
            for part, length in zip(step, lengths, strict=True)
        )


def _distinct(survivors: Array, events: Array) -> tuple[Array, Array, Array]:
    """The distinct states in the order of their events, and which each one is."""
    base = survivors.max() + 1
    keys, index = np.unique(events * base + survivors, return_inverse=True)
    return keys % base, keys // base, index


def _log_jump_integral(kernel: Kernel, survivors: Array, events: Array) -> Array:
    """The log intensity of jumps that spare some and end others, (states, sigmas)."""
    result = np.empty((len(events), kernel.weights.shape[1]))
    for part in chunks(len(events), len(kernel.log_z)):
        log_moment = kernel.log_moment(survivors[part], events[part])
        top = log_moment.max(axis=1, keepdims=True)
        result[part] = np.log(np.exp(log_moment - top) @ kernel.weights) + top
    return result
