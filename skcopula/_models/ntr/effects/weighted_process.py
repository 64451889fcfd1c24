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
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

from ...._copulas.frailty.base import log_failure
from ...._margins.nonparametric.risk_sets import without_rounding
from ...._storage.registry import stored
from ...._utils import Array, chunks
from ..process.kernel import log_matmul
from ..process.quadrature import EXACT, Extent, ScaleRule
from ..process.risk_table import Members, RiskTable
from .clocks import GroupClocks
from .stable_process import SHIFTS, Hazard, Segments

# So many sets of sigmas keep their integrals, which cost a quadrature for each event.
_MOST_KEPT = 4
_GRID_STEP = 0.05


@stored("WeightedSegments")
@dataclass(frozen=True, eq=False)
class WeightedSegments(Segments):
    """`Segments` of members with relative hazards."""

    mean_risk: Array  # R in each segment
    survivors: Array  # q at each jump
    # The members who fail, in the order of their jumps.
    jump: Array
    log_weight: Array
    count: Array

    @classmethod
    def of(
        cls, table: RiskTable, clocks: GroupClocks, members: Members, risk: Array
    ) -> WeightedSegments:
        """Lay the members, of relative hazards `risk`, out on the clocks."""
        plain, size = Segments.cut(table, clocks), len(table.knots)
        keys, (delayed, entry) = plain.keys, table.left_truncated
        exits = np.searchsorted(keys, table.group * size + table.knot)
        starts = np.searchsorted(keys, table.group[delayed] * size + entry)

        def add(weight: Array) -> Array:
            leaving = np.bincount(exits, weight, len(keys))
            leaving -= np.bincount(starts, weight[delayed], len(keys))
            later = np.append(leaving[::-1].cumsum()[::-1], 0.0)
            at_risk = later[:-1] - later[plain.first(keys // size + 1)]
            failing = np.bincount(exits, weight * table.event, len(keys))
            return np.array([at_risk, at_risk - failing])

        # Relative hazards can differ by many orders of magnitude.
        at_risk, surviving = without_rounding(add, table.weight)
        n, jumps = plain.at_risk, plain.events > 0
        # Where nobody is at risk, R is the geometric mean of the group's.
        logs = table.sum_by_group(np.log(table.relative_hazard))
        usual = np.exp(logs / np.maximum(table.sum_by_group(1), 1))[keys // size]
        mean_risk = np.where(n > 0, at_risk / np.maximum(n, 1), usual)
        survivors = np.where(n > plain.events, surviving / mean_risk, 0.0)[jumps]
        failed = table.event[members.record]
        segment, count = exits[members.record[failed]], members.frequency[failed]
        log_weight = np.log(risk[failed] / mean_risk[segment])
        jump = (jumps.cumsum() - 1)[segment]
        order = np.argsort(jump)
        fields = mean_risk, survivors, jump[order], log_weight[order], count[order]
        values: list[Any] = [*vars(plain).values(), *fields]
        return cls(*values)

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
        shifted = [np.exp(more_n * hit - more_q * s) for more_q, more_n in SHIFTS]
        weights = np.hstack([factor[:, None] * rule.weights for factor in shifted])
        # log(1 - exp(-w s)) is smooth in log w. As a spline, right to about nine
        # digits, its sum over the members who fail is a sparse product.
        low, high = self.log_weight.min() - 1, self.log_weight.max() + 1
        grid = np.arange(low, high, _GRID_STEP)
        spline = make_interp_spline(grid, log_failure(grid[:, None] + rule.log_z), k=5)
        by_jump = sparse.csr_array((self.count, (self.jump, np.arange(len(self.jump)))))
        basis = by_jump @ BSpline.design_matrix(self.log_weight, spline.t, spline.k)
        result = np.empty((len(self.survivors), weights.shape[1]))
        for part in chunks(len(result), len(s)):
            log_density = basis[part] @ spline.c - np.outer(self.survivors[part], s)
            result[part] = log_matmul(log_density, weights)
        return np.array(np.hsplit(result, len(SHIFTS)))

    def steps(self, sigma: Array) -> Iterator[Hazard]:
        """The steps at the mean covariates. Only `fixed` and `rate` hold there."""
        for step in super().steps(sigma):
            yield step._replace(fixed=step.fixed / self.mean_risk)

    def steps_at_mean_risk(self, sigma: Array) -> Iterator[Hazard]:
        """The steps of a member who has the relative hazard R(t) at each time."""
        for fixed, rate, excess, rate_excess in super().steps(sigma):
            speed = self.mean_risk
            yield Hazard(fixed, rate * speed, excess, rate_excess * speed)
