"""The time bins of the binned log score, by which NTR predictions are judged.

The posterior has atoms, to which a density gives no credit. The probability of a bin
does, and does not depend on the unit of time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array
from ..process.risk_table import RiskCounter, RiskTable


@stored("Bins")
@dataclass(frozen=True, eq=False)
class Bins:
    """Each group's inner edges."""

    edges: tuple[Array, ...]

    @classmethod
    def at_quantiles(cls, table: RiskTable) -> Bins:
        """Cut at quantiles of each group's events, or of all events if it has none."""
        time = table.time
        counted = table.count * table.event if table.event.any() else table.count
        pooled, groups = _edges(time, counted), range(table.n_groups)
        edges = (_edges(time[at], counted[at]) for at in map(table.records_of, groups))
        return cls(tuple(inner if len(inner) else pooled for inner in edges))

    def bounds(self, group: Array, time: Array, event: Array) -> tuple[Array, Array]:
        """What is scored of each observation: that it lies in (lower, upper].

        A censored one outlived its time. Past the last edge events and censored
        times count alike, since a score that told them apart there could be gamed.
        """
        lower, upper = np.zeros(len(time)), np.full(len(time), np.inf)
        for rows, edges in self._by_group(group):
            after = np.maximum(np.searchsorted(edges, time[rows]), 1)
            outlived = np.minimum(time[rows], edges[-2])
            lower[rows] = np.where(event[rows], edges[after - 1], outlived)
            upper[rows] = np.where(event[rows], edges[after], np.inf)
        return lower, upper

    def last_edge(self, group: Array, time: Array) -> Array:
        """The last edge at or before each time."""
        reached = np.zeros(len(time))
        for rows, edges in self._by_group(group):
            reached[rows] = edges[np.searchsorted(edges, time[rows], side="right") - 1]
        return reached

    def _by_group(self, group: Array) -> Iterator[tuple[Array, Array]]:
        """The indices of each group's records, and its edges from 0 to inf."""
        order = np.argsort(group, kind="stable")
        starts = np.searchsorted(group[order], np.arange(1, len(self.edges)))
        for rows, inner in zip(np.split(order, starts), self.edges, strict=True):
            yield rows, np.concatenate([[0.0], inner, [np.inf]])


def censoring_survival(
    table: RiskTable, group: Array, knot: Array, until: Array
) -> Array:
    """G(until) / G(knot), for the Kaplan-Meier curve G of each group's censoring.

    It is the probability that follow-up, having reached a knot, lasts to a time.
    """
    chance = np.ones(len(knot))
    for position in range(table.n_groups):
        rows, alone = group == position, table.alone(position)
        at_risk, events = RiskCounter(alone)(slice(0, len(alone.knots)))
        lost = np.bincount(alone.knot, alone.count * ~alone.event, len(alone.knots))
        staying = 1 - lost / np.maximum(at_risk[0] - events[0], 1)
        passed = np.append(0.0, np.log(np.maximum(staying, 1e-30)).cumsum())
        span = table.knots[knot[rows]], until[rows]
        start, end = np.searchsorted(alone.knots, span)
        chance[rows] = np.exp(passed[end] - passed[start])
    return chance


def equal_count_edges(values: Array, count: Array, n_bins: int) -> Array:
    """The distinct inner edges of bins that hold equal shares of the counts."""
    order = np.argsort(values, kind="stable")
    passed = count[order].cumsum()
    ranks = np.searchsorted(passed * n_bins, passed[-1] * np.arange(1, n_bins))
    return np.unique(values[order[ranks]])


def _edges(time: Array, count: Array) -> Array:
    if not (total := int(count.sum())):
        return np.empty(0)
    # The usual rate for a histogram. Finer bins would favour smoothness over accuracy.
    return equal_count_edges(time, count, max(round(total ** (1 / 3)), 3))


def log_bin_probability(log_survival: Array, hazard_within: Array) -> Array:
    """log(S(lower) - S(upper)), from log S(lower) and the hazard between; finite."""
    return log_survival + np.log(np.maximum(-np.expm1(-hazard_within), 1e-300))
