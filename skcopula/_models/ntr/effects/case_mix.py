"""How an error in the coefficients moves each group's curve.

A group's hazard at the mean covariates is its events over its exposure, the sum of r_i
among those at risk. So, as for Breslow's estimator (Tsiatis 1981),

    d log dH_g(t) / d beta = -m_g(t),    m_g(t) = sum r_i x_i / sum r_i,

with x centred. A group whose patients are unlike the others' has a large m_g, and the
coefficients' uncertainty widens its bands the most.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array
from ..process.risk_table import RiskTable
from ..shared.bins import equal_count_edges
from .clocks import GroupClocks

_N_BINS = 8
# A bin's mean is drawn to the last bin's with the weight of this many expected events.
_CARRIED = 0.25


@stored("CaseMix")
@dataclass(frozen=True, eq=False)
class CaseMix:
    """m_g, taken as constant in each of a few bins of the groups' clocks."""

    edges: Array  # (bins + 1,), from 0 to inf
    means: Array  # (bins, groups, p)

    @classmethod
    def of(cls, table: RiskTable, x: Array, clocks: GroupClocks) -> CaseMix:
        """From each record's centred covariates, averaged with the weights r."""
        end = clocks.cumulative_hazard(table.group, table.time)
        start = clocks.cumulative_hazard(table.group, table.entry_time)
        inner = equal_count_edges(end, table.count * table.event, _N_BINS)
        edges = np.concatenate([[0.0], inner, [np.inf]])

        def mean(lived: Array, last: Array) -> Array:
            expected = table.relative_hazard * lived
            sums = np.column_stack([table.sum_by_group(expected * row) for row in x])
            total = table.sum_by_group(expected)[:, None]
            return (sums + _CARRIED * last) / (total + _CARRIED)

        # A group that expects almost no events has the curve of the others.
        overall = np.average(x, axis=1, weights=table.weight * (end - start))
        means = [mean(end - start, overall)]
        for low, high in pairwise(edges):
            lived = np.clip(end, low, high) - np.clip(start, low, high)
            means.append(mean(lived, means[-1]))
        return cls(edges, np.array(means[1:]))

    def between(self, group: Array, start: Array, end: Array) -> Array:
        """The (p, elements) mean of m_g between two values of each group's clock."""
        total = np.zeros((self.means.shape[2], len(group)))
        for (low, high), means in zip(pairwise(self.edges), self.means, strict=True):
            lived = np.clip(end, low, high) - np.clip(start, low, high)
            total += lived * means[group].T
        return total / np.where(end > start, end - start, np.inf)
