"""The stable processes when the members have relative hazards.

Let R(t) be the mean relative hazard of a group's n members at risk. It is known just
before t, as n is. The group's process runs at R(t) times the speed that it has without
covariates, and a jump s adds w_i s to the hazard of member i, where w_i = r_i / R(t).
The w_i add up to n, so between events the posterior is as it is without covariates.
The prior is free of the covariates' origin, and one A still suits every group.

At an event time, with the survivors' weights adding up to q, the jump has the density

    nu(s) exp(-q s) prod_k (1 - exp(-w_k s)) / K,

over the members k who fail. This is exact, with ties too (Kalbfleisch 1978). A member
with the relative hazard R(t) has the posterior mean survival that `Segments` gives, and
its hazard over R(t) is that of the mean covariates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._copulas.frailty.base import log_failure
from ...._margins.nonparametric.risk_sets import without_rounding
from ...._storage.registry import stored
from ...._utils import Array, chunks
from ..process.kernel import log_matmul
from ..process.quadrature import EXACT, Extent, ScaleRule
from ..process.risk_table import RiskTable
from .clocks import GroupClocks
from .stable_process import SHIFTS, Hazard, Segments

# So many sets of sigmas keep their integrals, which cost a quadrature for each event.
_MOST_KEPT = 4


@stored("WeightedSegments")
@dataclass(frozen=True, eq=False)
class WeightedSegments(Segments):
    """`Segments` of members with relative hazards."""

    mean_risk: Array  # R in each segment
    survivors: Array  # q at each jump
    # The records that fail, in the order of their jumps.
    jump: Array
    log_weight: Array
    count: Array

    @classmethod
    def cut(cls, table: RiskTable, clocks: GroupClocks) -> WeightedSegments:
        plain, size = Segments.cut(table, clocks), len(table.knots)
        keys, (delayed, entry) = plain.keys, table.left_truncated
        exits = np.searchsorted(keys, table.group * size + table.knot)
        entries = np.searchsorted(keys, table.group[delayed] * size + entry)

        def add(weight: Array) -> Array:
            leaving = np.bincount(exits, weight, len(keys))
            leaving -= np.bincount(entries, weight[delayed], len(keys))
            later = np.append(leaving[::-1].cumsum()[::-1], 0.0)
            at_risk = later[:-1] - later[plain.first(keys // size + 1)]
            failing = np.bincount(exits, weight * table.event, len(keys))
            return np.array([at_risk, at_risk - failing])

        # Relative hazards can differ by many orders of magnitude.
        at_risk, surviving = without_rounding(add, table.weight)
        n, jumps = plain.at_risk, plain.events > 0
        usual = table.mean_relative_hazard[keys // size]
        mean_risk = np.where(n > 0, at_risk / np.maximum(n, 1), usual)
        survivors = np.where(n > plain.events, surviving / mean_risk, 0.0)[jumps]
        failed = exits[table.event]
        log_weight = np.log(table.relative_hazard[table.event] / mean_risk[failed])
        jump, count = (jumps.cumsum() - 1)[failed], table.count[table.event]
        fields = mean_risk, survivors, jump, log_weight, count
        return cls(*vars(plain).values(), *fields)

    def terms(self, sigma: Array) -> Array:
        """As without covariates, with the processes' speeds multiplied by R."""
        jumps = self.events > 0
        log_jumps = self._log_jump_integrals(sigma)[0][0].sum(axis=0)
        log_jumps += (1 - sigma) * np.log(self.at_risk[jumps]).sum()
        log_jumps += np.log(self.mean_risk[jumps]).sum() + self.log_jacobian
        exposure = (self.at_risk * self.mean_risk) @ self.length
        return np.array([log_jumps, np.full(len(sigma), exposure)])

    @cached_property
    def _kept(self) -> dict[bytes, Array]:
        return {}

    def _log_jump_integrals(self, sigma: Array) -> tuple[Array, Array]:
        if (integrals := self._kept.get(key := sigma.tobytes())) is None:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            integrals = self._kept[key] = self._integrate(sigma)
        return integrals, np.arange(len(self.survivors))

    def _integrate(self, sigma: Array) -> Array:
        lightest = self.survivors[self.survivors > 0].min(initial=1.0)
        lightest = min(lightest, np.exp(self.log_weight.min()))
        most_at_risk, most_tied = float(self.at_risk.max()), int(self.events.max()) + 2
        extent = Extent(1, most_at_risk, most_tied, float(lightest))
        rule = ScaleRule(np.inf, sigma, extent, EXACT)  # under which s is z itself
        s, hit = np.exp(rule.log_z), log_failure(rule.log_z)
        result = np.empty((len(SHIFTS), len(self.survivors), len(sigma)))
        firsts = np.searchsorted(self.jump, np.arange(len(self.survivors) + 1))
        width = len(s) * len(self.jump) // len(self.survivors)
        for part in chunks(len(self.survivors), width):
            log_density = -np.outer(self.survivors[part], s)
            start, stop, _ = part.indices(len(self.survivors))
            failing = slice(firsts[start], firsts[stop])
            factors = log_failure(self.log_weight[failing, None] + rule.log_z)
            factors *= self.count[failing, None]
            log_density += np.add.reduceat(factors, firsts[start:stop] - firsts[start])
            weights = [
                rule.weights * np.exp(more_n * hit - more_q * s)[:, None]
                for more_q, more_n in SHIFTS
            ]
            integrals = log_matmul(log_density, np.hstack(weights))
            result[:, part] = np.split(integrals, len(SHIFTS), axis=1)
        return result

    def steps(self, sigma: Array) -> Iterator[Hazard]:
        """The steps at the mean covariates. Only `fixed` and `rate` hold there."""
        for step in super().steps(sigma):
            yield step._replace(fixed=step.fixed / self.mean_risk)

    def steps_at_mean_risk(self, sigma: Array) -> Iterator[Hazard]:
        """The steps of a member who has the relative hazard R(t) at each time."""
        for fixed, rate, excess, rate_excess in super().steps(sigma):
            speed = self.mean_risk
            yield Hazard(fixed, rate * speed, excess, rate_excess * speed)
