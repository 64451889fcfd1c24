"""The time bins on which NTR predictions are scored.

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
        """Cut at quantiles of a group's own events, or of all if it has none."""
        time = table.time
        counted = table.count * table.event if table.event.any() else table.count
        pooled = _quantiles(time, counted)
        owns = (table.records_of(group) for group in range(table.n_groups))
        edges = (_quantiles(time[own], counted[own]) for own in owns)
        return cls(tuple(own if len(own) else pooled for own in edges))

    def bounds(self, group: Array, time: Array, event: Array) -> tuple[Array, Array]:
        """What is scored of each observation: that it lies in (lower, upper].

        A censored one outlived its own time. Past the last edge events and censored
        times count alike, since a score that told them apart there could be gamed.
        """
        lower, upper = np.zeros(len(time)), np.full(len(time), np.inf)
        for own, edges in self._by_group(group):
            after = np.maximum(np.searchsorted(edges, time[own]), 1)
            outlived = np.minimum(time[own], edges[-2])
            lower[own] = np.where(event[own], edges[after - 1], outlived)
            upper[own] = np.where(event[own], edges[after], np.inf)
        return lower, upper

    def last_edge(self, group: Array, time: Array) -> Array:
        """The last edge at or before each time."""
        reached = np.zeros(len(time))
        for own, edges in self._by_group(group):
            reached[own] = edges[np.searchsorted(edges, time[own], side="right") - 1]
        return reached

    def _by_group(self, group: Array) -> Iterator[tuple[Array, Array]]:
        """Each group's entries, and its edges from 0 to inf."""
        order = np.argsort(group, kind="stable")
        starts = np.searchsorted(group[order], np.arange(1, len(self.edges)))
        for own, inner in zip(np.split(order, starts), self.edges, strict=True):
            yield own, np.concatenate([[0.0], inner, [np.inf]])


def chance_to_be_followed(
    table: RiskTable, group: Array, knot: Array, until: Array
) -> Array:
    """Kaplan-Meier's chance that follow-up, having reached a knot, lasts to a time."""
    chance = np.ones(len(knot))
    for position in range(table.n_groups):
        own, alone = group == position, table.alone(position)
        at_risk, events = RiskCounter(alone)(slice(0, len(alone.knots)))
        lost = np.bincount(alone.knot, alone.count * ~alone.event, len(alone.knots))
        staying = 1 - lost / np.maximum(at_risk[0] - events[0], 1)
        passed = np.append(0.0, np.log(np.maximum(staying, 1e-30)).cumsum())
        start, end = np.searchsorted(alone.knots, [table.knots[knot[own]], until[own]])
        chance[own] = np.exp(passed[end] - passed[start])
    return chance


def _quantiles(time: Array, count: Array) -> Array:
    total = int(count.sum())
    if not total:
        return np.empty(0)
    # The usual rate for a histogram. Finer bins would favour smoothness over accuracy.
    n_bins = max(round(total ** (1 / 3)), 3)
    order = np.argsort(time, kind="stable")
    ranks = np.searchsorted(
        count[order].cumsum() * n_bins, total * np.arange(1, n_bins)
    )
    return np.unique(time[order[ranks]])


def log_bin_probability(log_survival: Array, hazard_within: Array) -> Array:
    """The log chance to reach a bin and fail in it, kept finite."""
    return log_survival + np.log(np.maximum(-np.expm1(-hazard_within), 1e-300))
