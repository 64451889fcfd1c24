"""The time of each cluster's k-th failure, with or without the cluster's history."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.extrapolation import extrapolating
from ..._utils import Array
from ..model.joint import JointModel, times_of
from ..model.order_statistics import OrderQuery
from .base import Breakpoints, Lifetimes
from .order_statistics_tangent import Tangent
from .records import (
    cluster_keys,
    margin_hazards,
    record_breakpoints,
    record_horizons,
    record_keys,
    warn_of_records,
)


@dataclass(frozen=True, eq=False)
class OrderStatistics(Lifetimes):
    """A row for each cluster. Members that have failed count towards its rank."""

    history: Outcomes  # a record of which nothing is known is censored at 0
    counted: Array  # (m,) whose failures count
    rank: Array  # (n,) from 1

    def __len__(self) -> int:
        return len(self.rank)

    @property
    def asked(self) -> Outcomes:
        return self.history

    @property
    def _waiting(self) -> Array:
        """The records that count and whose times are not known."""
        return np.flatnonzero(self.counted & ~self.history.event)

    @property
    def _failed_by(self) -> Array:
        """The time by which each record is known to have failed, or inf."""
        return np.where(self.history.failed, self.history.last_observed, np.inf)

    def _query(self, model: JointModel, times: Array) -> OrderQuery:
        history, records = self.history, self._waiting
        ahead = times_of(times, history.cluster[records])
        later = np.zeros((len(self.counted), times.shape[-1]))
        later[records] = margin_hazards(model.known_margins, history, records, ahead)
        times = np.broadcast_to(times, (len(self), times.shape[-1]))
        return OrderQuery(history, self.counted, self.rank, times, later)

    def survival(self, model: JointModel, times: Array) -> Array:
        with extrapolating():
            return model.order_survival(self._query(model, times))

    def near(self, model: JointModel) -> OrderStatistics:
        # A pair's count is cheap, and common shocks have a count of their own.
        if self.history.max_size <= 2 or not model.copula.continuous:
            return self
        return _Near(self.history, self.counted, self.rank, model, np.arange(len(self)))

    def take(self, rows: Array) -> OrderStatistics:
        counted = self.counted[self.history.records_of(rows)]
        return OrderStatistics(self.history.take(rows), counted, self.rank[rows])

    def _by_cluster(self, values: Array) -> Array:
        """Lay (m, j) values out as (n, j times the largest cluster's size)."""
        history, cluster = self.history, self.history.cluster
        table = np.zeros((len(self), history.sizes.max(), values.shape[1]))
        table[cluster, np.arange(len(cluster)) - history.offsets[cluster]] = values
        return table.reshape(len(self), -1)

    def breakpoints(self, model: JointModel) -> Breakpoints:
        history, everyone = self.history, np.arange(len(self.counted))
        shared, changes, steps = record_breakpoints(model, history, everyone)
        breaks = [changes]
        if history.present.any():
            breaks += [history.time, history.upper, model.shock_times(history)]
        columns = [times for times in breaks if times is not None]
        if not columns:
            return Breakpoints(shared, None, steps)
        table = np.column_stack(columns)
        table = np.where(np.isfinite(table) & self.counted[:, None], table, 0.0)
        table = np.sort(self._by_cluster(table), axis=1)
        table[:, 1:][table[:, 1:] == table[:, :-1]] = 0.0  # members may share a time
        table.sort(axis=1)
        return Breakpoints(shared, table[:, table.any(axis=0)], steps)

    def known_until(self, model: JointModel) -> Array:
        history, records = self.history, self._waiting
        ends = np.full(len(self.counted), np.inf)
        ends[records] = record_horizons(model.known_margins, history, records)
        # A member needs no margin while it is known to be alive, or to have failed.
        ends = np.maximum(ends, history.time)
        ends[self._failed_by <= ends] = np.inf
        known = history.reduce_by_cluster(np.minimum, ends)
        known = np.maximum(known, self._ranked(history.time))
        return np.where(self._ranked(self._failed_by) <= known, np.inf, known)

    def keys(self) -> Array:
        codes = 2 * record_keys(self.history, given=True) + self.counted
        return cluster_keys(self.history, codes)

    def warn_of_reach(self, model: JointModel, until: Array) -> None:
        history, records = self.history, self._waiting
        # Once so many are known to have failed, no margin is read any more.
        until = np.minimum(until, self._ranked(self._failed_by))
        warn_of_records(model, history, records, until[history.cluster[records]], True)

    def _ranked(self, times: Array) -> Array:
        """Each cluster's time of its rank, among the (m,) of the members that count."""
        times = np.where(self.counted, times, np.inf)
        history = self.history
        order = np.lexsort((times, history.cluster))
        return times[order[history.offsets[:-1] + self.rank - 1]]


@dataclass(frozen=True, eq=False)
class _Near(OrderStatistics):
    """The same rows, which remember how they move with the fitted model."""

    fitted: JointModel
    rows: Array  # their positions among those that share the `tangents`
    tangents: dict[tuple[bytes, bytes], Tangent] = field(default_factory=dict)

    def survival(self, model: JointModel, times: Array) -> Array:
        key = self.rows.tobytes(), times.tobytes()
        with extrapolating():
            if key not in self.tangents:
                self.tangents[key] = Tangent(
                    self.fitted, self._query(self.fitted, times)
                )
            return self.tangents[key].survival(model, self._query(model, times))

    def take(self, rows: Array) -> _Near:
        return replace(self, **vars(super().take(rows)), rows=self.rows[rows])


def order_statistics(
    model: JointModel, outcomes: Outcomes, asked: Array, failures: int, given: bool
) -> OrderStatistics:
    """Each cluster's k-th failure among the records in a mask; from the last if k < 0.

    Every cluster has so many. Unless `given`, the outcomes are a design.
    """
    sizes = outcomes.reduce_by_cluster(np.add, asked.astype(np.intp))
    rank = np.full(len(sizes), failures) if failures > 0 else sizes + 1 + failures
    if not given:
        time = np.zeros(len(asked))
        outcomes = replace(outcomes, time=time, event=time > 0, upper=None, entry=None)
        outcomes = replace(outcomes, truncates=None, failure_order=None)
    copula = model.copula
    waiting = outcomes.reduce_by_cluster(np.add, (asked & ~outcomes.event).astype(int))
    if (costly := (waiting > copula.most_counted) & (rank > 1) & (rank < sizes)).any():
        raise ValueError(
            f"failures={failures} needs a sum over sets of members, which the "
            f"{copula.name} copula takes for at most {copula.most_counted} of them, "
            f"not {waiting[costly].max()}. Ask for failures=1 or failures=-1, or fit "
            "an exchangeable Gaussian or an Archimedean copula, which take any number."
        )
    return OrderStatistics(outcomes, asked, rank)
