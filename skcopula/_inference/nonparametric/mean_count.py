"""The mean cumulative function of recurrent events, and its robust variance.

At the time t_j, Y_j records are at risk, with dN_j events and dD_j deaths. With S the
Kaplan-Meier curve of death,

    mu(t) = sum_{t_j <= t} S(t_j-) dN_j / Y_j

Cluster i has the residuals dM_ij = dN_ij - Y_ij dN_j / Y_j, and likewise dK_ij for its
deaths. The variance is the sum of the squares of the clusters' influences

    sum_j S(t_j-) dM_ij / Y_j - sum_j (mu(t) - mu(t_j)) dK_ij / Y_j
        = P_i(t) - mu(t) Q_i(t)

Sources: Lawless and Nadeau (1995), Technometrics 37:158, without death; Ghosh and Lin
(2000), Biometrics 56:554.

Between the ends of its records, P_i(t) is a constant less Y_i(t) times a curve that all
clusters share, and so is Q_i(t). So the sums of their products over the clusters are
cumulative sums over the records' ends, and only sorting costs more than O(n).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._data.long_format.event_histories import EventHistories
from ..._margins.nonparametric.risk_sets import search
from ..._utils import Array


class MeanCount(NamedTuple):
    """Step functions. All but `knots` start with a value for before the first knot."""

    knots: Array  # the times of events and deaths
    estimate: Array
    se: Array
    at_risk: Array
    survival: Array


class _Running(NamedTuple):
    """A sum over a cluster's record ends: just before each of them, and just after."""

    before: Array
    after: Array


class _Residual(NamedTuple):
    """A sum of a cluster's weighted residuals, as `constant - Y_i(t) shared(t)`."""

    constant: _Running
    shared: Array


class _RecordEnds:
    """The records' starts and stops, in the order of cluster and event-time index."""

    def __init__(self, records: EventHistories, knots: Array) -> None:
        self.first, self.last = (
            search(knots, records.start),
            search(knots, records.stop),
        )
        self.n_indices = len(knots) + 1
        index = np.append(self.first, self.last)
        cluster = np.tile(records.cluster, 2).astype(np.int64)
        self.order = np.argsort(cluster * self.n_indices + index, kind="stable")
        self.index = index[self.order]
        is_new = np.diff(cluster[self.order], prepend=-1) > 0
        self.opening = np.flatnonzero(is_new)[is_new.cumsum() - 1]
        ones = np.ones(len(self.first))
        self.exposed = self.running(ones, -ones)  # Y_i
        change = self.add_up(self.first, ones) - self.add_up(self.last, ones)
        self.at_risk = np.append(0.0, change.cumsum()[:-1])  # Y_j
        self.per_subject = 1 / np.maximum(self.at_risk, 1)

    def add_up(self, index: Array, values: Array) -> Array:
        return np.bincount(index, values, self.n_indices)

    def rate(self, flag: Array) -> Array:
        """dN_j / Y_j, for the records that end in an event of some kind."""
        return self.add_up(self.last, flag) / np.maximum(self.at_risk, 1)

    def running(self, at_start: Array, at_stop: Array) -> _Running:
        total = np.append(0.0, np.append(at_start, at_stop)[self.order].cumsum())
        earlier = total[self.opening]
        return _Running(total[:-1] - earlier, total[1:] - earlier)

    def residual(self, *parts: tuple[Array, Array]) -> _Residual:
        """sum_j w_j dM_ij / Y_j, added over (the events' flags, the weights w)."""
        shared, jump = np.zeros(self.n_indices), np.zeros(len(self.last))
        for flag, weight in parts:
            step = weight * self.per_subject
            shared += (step * self.rate(flag)).cumsum()
            jump += step[self.last] * flag
        constant = self.running(shared[self.first], jump - shared[self.last])
        return _Residual(constant, shared)

    def _total(self, one: _Running, other: _Running) -> Array:
        change = one.after * other.after - one.before * other.before
        return self.add_up(self.index, change).cumsum()

    def products(self, one: _Residual, other: _Residual) -> Array:
        """The sum over clusters of the product, at each event-time index."""
        return (
            self._total(one.constant, other.constant)
            - one.shared * self._total(self.exposed, other.constant)
            - other.shared * self._total(self.exposed, one.constant)
            + one.shared * other.shared * self._total(self.exposed, self.exposed)
        )


def mean_count(records: EventHistories) -> MeanCount:
    """The curve of one group."""
    knots = np.unique(records.stop[records.event | records.death])
    ends = _RecordEnds(records, knots)
    survival = np.cumprod(1 - ends.rate(records.death))
    alive_before = np.append(1.0, survival[:-1])
    mean = np.cumsum(alive_before * ends.rate(records.event))
    p = ends.residual((records.event, alive_before), (records.death, mean))
    variance = ends.products(p, p)
    if records.death.any():
        q = ends.residual((records.death, np.ones(len(mean))))
        variance += mean * (mean * ends.products(q, q) - 2 * ends.products(p, q))
    se = np.sqrt(np.maximum(variance, 0.0))
    return MeanCount(knots, mean, se, ends.at_risk, survival)
