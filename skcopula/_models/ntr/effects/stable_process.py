"""An independent stable process on each group's clock, for all the groups at once.

With q at risk, a process runs at q^(1 - sigma) times the speed of its clock. As the
Laplace exponent is A q^sigma, the group as a whole then expects q A jumps per unit of
the clock, whatever sigma is. So one A near 1 suits groups of every size.

K(q, n) is the Levy intensity of the jumps that q members survive and n fail in, as in
`process/posterior_block.py`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array, chunks
from ..process.kernel import Kernel, log_matmul
from ..process.posterior_block import distinct_states
from ..process.quadrature import EXACT, Extent
from ..process.risk_table import RiskTable
from .clocks import GroupClocks

# The further survivors and failures whose K give the moments of a fixed jump.
SHIFTS = (0, 0), (1, 0), (0, 1), (0, 2)


class Hazard(NamedTuple):
    """A survival probability S has the posterior mean exp(-fixed - A rate).

    Likewise log(E[S^2] / E[S]^2) = fixed_excess + A rate_excess.
    """

    fixed: Array
    rate: Array
    fixed_excess: Array
    rate_excess: Array


@stored("Segments", renamed={"log_speed": "log_jacobian"})
@dataclass(frozen=True, eq=False)
class Segments:
    """Each group's time, cut wherever its risk set changes.

    Segments are sorted by group and time. A group's last one has no end.
    """

    knots: Array
    keys: Array  # group * len(knots) + the knot that ends the segment
    at_risk: Array
    events: Array  # at its end
    start: Array  # on the clock
    length: Array  # on the clock; 0 if endless
    log_jacobian: float  # the sum over the jumps of the log of the clock's derivative

    @classmethod
    def cut(cls, table: RiskTable, clocks: GroupClocks) -> Segments:
        """Lay the data out on the clocks."""
        size, (delayed, entry) = len(table.knots), table.left_truncated
        endless = size * np.arange(1, table.n_groups + 1) - 1
        cuts = [table.group * size + table.knot, table.group[delayed] * size + entry]
        keys, place = np.unique(np.concatenate([*cuts, endless]), return_inverse=True)
        changes = np.r_[table.count, -table.count[delayed]]
        place, exits = place[: len(changes)], place[: len(table.count)]
        leaving = np.bincount(place, changes, len(keys)).astype(np.int64)
        events = np.bincount(exits, table.count * table.event, len(keys))
        group, knot = np.divmod(keys, size)
        passed, times = leaving.cumsum(), table.knots[knot]
        at_risk = passed[np.searchsorted(keys, endless)][group] - passed + leaving
        end, ends, jumps = np.zeros(len(keys)), knot < size - 1, events > 0
        end[ends] = clocks.cumulative_hazard(group[ends], times[ends])
        start, events = np.append(0.0, end[:-1]), events.astype(np.int64)
        length = np.maximum(end - start, 0.0)
        log_jacobian = float(clocks.log_hazard(group[jumps], times[jumps]).sum())
        return cls(table.knots, keys, at_risk, events, start, length, log_jacobian)

    @property
    def n_jumps(self) -> Array:
        """The number of distinct event times, summed over the groups, as (1, 1)."""
        return np.array([[np.count_nonzero(self.events)]])

    def terms(self, sigma: Array) -> Array:
        """C and B at each sigma. The log marginal likelihood is C + J log A - A B.

        By the paper's Corollary 2, with r_j at risk and n_j events at jump j,

            C = sum_j (log K(r_j - n_j, n_j) + (1 - sigma) log r_j + log Gamma'(t_j))
            B = sum over the segments of at_risk * length
        """
        jumps, kernel = self.events > 0, self._kernel(sigma)
        at_risk, events = self.at_risk[jumps], self.events[jumps]
        q, n, state = distinct_states(at_risk - events, events)
        log_jumps = np.bincount(state) @ _log_jump_integral(kernel, q, n)
        log_jumps += (1 - sigma) * np.log(at_risk).sum() + self.log_jacobian
        return np.array([log_jumps, np.full(len(sigma), self.at_risk @ self.length)])

    def _kernel(self, sigma: Array) -> Kernel:
        extent = Extent(1, float(self.at_risk.max()), int(self.events.max()) + 2)
        return Kernel(1.0, sigma, extent, EXACT)

    def _log_jump_integrals(self, sigma: Array) -> tuple[Array, Array]:
        """log K at the `SHIFTS`, (shifts, states, sigmas), and each jump's state."""
        kernel, jumps = self._kernel(sigma), self.events > 0
        events = self.events[jumps]
        q, n, state = distinct_states(self.at_risk[jumps] - events, events)
        shifted = [_log_jump_integral(kernel, q + dq, n + dn) for dq, dn in SHIFTS]
        return np.array(shifted), state

    def steps(self, sigma: Array) -> Iterator[Hazard]:
        """For each sigma, every segment's fixed jump, and its rate per unit of clock.

        A fixed jump has E[S^k] = K(q + k, n) / K(q, n). To avoid cancellation,

            fixed        = log1p(K(q, n + 1) / K(q + 1, n))
            fixed_excess = log1p((K(q, n + 2) K(q, n) - K(q, n + 1)^2) / K(q + 1, n)^2)

        The rate is K(q, 1), and its excess K(q, 2), both times the speed.
        """
        kernel, jumps = self._kernel(sigma), self.events > 0
        (same, spared, hit, hit_twice), state = self._log_jump_integrals(sigma)
        odds = np.exp(hit - spared)
        variance = np.maximum(np.exp(hit_twice + same - 2 * spared) - odds**2, 0.0)
        sizes, size = np.unique(self.at_risk, return_inverse=True)
        speed = np.maximum(sizes, 1.0)[:, None] ** (1 - sigma)
        rate, rate_excess = (
            speed * np.exp(_log_jump_integral(kernel, sizes, np.full(len(sizes), hits)))
            for hits in (1, 2)
        )
        for column in range(len(sigma)):
            fixed, excess = both = np.zeros((2, len(jumps)))
            both[:, jumps] = np.log1p([odds[state, column], variance[state, column]])
            yield Hazard(fixed, rate[size, column], excess, rate_excess[size, column])

    def hazards(
        self, steps: Iterable[Hazard], group: Array, times: Array, clock: Array
    ) -> Iterator[Hazard]:
        """Add each of the `steps` up to each element's time, where `clock` is read."""
        first = self.first(group)
        # A time that falls on a knot includes its jump.
        knot = np.searchsorted(self.knots[:-1], times, side="right")
        segment = np.searchsorted(self.keys, group * len(self.knots) + knot)
        elapsed = np.maximum(clock - self.start[segment], 0.0)
        for step in steps:
            totals = self.totals(step)
            fixed, rate, excess, rate_excess = totals[:, segment] - totals[:, first]
            rate += step.rate[segment] * elapsed
            rate_excess += step.rate_excess[segment] * elapsed
            yield Hazard(fixed, rate, excess, rate_excess)

    def first(self, group: Array) -> Array:
        """Where each group's segments begin."""
        return np.searchsorted(self.keys, group * len(self.knots))

    def totals(self, step: Hazard) -> Array:
        """A `Hazard`'s four rows, summed over all earlier segments of any group."""
        fixed, rate, excess, rate_excess = step
        increments = fixed, rate * self.length, excess, rate_excess * self.length
        return np.pad(np.cumsum(increments, axis=1), [(0, 0), (1, 0)])


def _log_jump_integral(kernel: Kernel, survivors: Array, events: Array) -> Array:
    """log K(q, n), (states, sigmas)."""
    result = np.empty((len(events), kernel.weights.shape[1]))
    for part in chunks(len(events), len(kernel.log_z)):
        log_moment = kernel.log_moment(survivors[part], events[part])
        result[part] = log_matmul(log_moment, kernel.weights)
    return result
