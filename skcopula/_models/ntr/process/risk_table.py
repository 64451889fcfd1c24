"""The risk sets and event counts at each time, in memory linear in the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array
from .quadrature import Extent


class Members(NamedTuple):
    """The observations that a `RiskTable` merged, which covariates tell apart."""

    record: Array
    frequency: Array
    covariates: Array  # (p, observations)


@stored("RiskTable")
@dataclass(frozen=True, eq=False)
class RiskTable:
    """One record for each distinct (group, time, event, entry), sorted in that order.

    The knots are the distinct times, and `knot` is each record's index among them.
    Interval j runs from knot j - 1 to knot j. The last knot is infinite.
    """

    n_groups: int
    knots: Array
    group: Array
    knot: Array
    event: Array
    count: Array
    entry: Array | None = None  # the knot after which a record is at risk; -1 is time 0
    risk: Array | None = None  # with covariates, the members' mean relative hazard

    @classmethod
    def tally(cls, n_groups: int, *observations: Array) -> RiskTable:
        """The table that `merge` makes."""
        return cls.merge(n_groups, *observations)[0]

    @classmethod
    def merge(
        cls,
        n_groups: int,
        group: Array,
        time: Array,
        event: Array,
        count: Array,
        entry: Array,
    ) -> tuple[RiskTable, Array]:
        """Merge equal observations, whatever their order, and find their records."""
        delayed = entry[entry > 0]
        knots, knot = np.unique(np.append(time, delayed), return_inverse=True)
        size = len(knots) + 1
        keys = (group.astype(np.int64) * size + knot[: len(time)]) * 2 + event
        keys, record = np.unique(keys, return_inverse=True)
        entered = None
        if len(delayed):
            after = np.searchsorted(knots, entry, side="right")
            split, record = np.unique(record * size + after, return_inverse=True)
            keys, entered = keys[split // size], split % size - 1
        total = np.bincount(record, count, len(keys)).astype(np.int64)
        group, knot = np.divmod(keys // 2, size)
        knots = np.append(knots, np.inf)
        return cls(n_groups, knots, group, knot, keys % 2 == 1, total, entered), record

    @property
    def relative_hazard(self) -> Array:
        return np.ones(len(self.count)) if self.risk is None else self.risk

    @property
    def weight(self) -> Array:
        """Each record's part in the hazard of a risk set."""
        return self.count if self.risk is None else self.count * self.risk

    @property
    def time(self) -> Array:
        return self.knots[self.knot]

    @property
    def entry_time(self) -> Array:
        """The time from which each record is at risk."""
        return self._entry_times(slice(None))

    def _entry_times(self, records: slice) -> Array:
        if self.entry is None:
            return np.zeros(len(self.count[records]))
        return np.where(self.entry[records] < 0, 0.0, self.knots[self.entry[records]])

    @property
    def left_truncated(self) -> tuple[Array, Array]:
        """The left-truncated records, and the knots at which they enter."""
        entry = np.empty(0, int) if self.entry is None else self.entry
        delayed = np.flatnonzero(entry >= 0)
        return delayed, entry[delayed]

    @property
    def n_events(self) -> Array:
        """The number of events at each knot, in all groups together."""
        return np.bincount(self.knot, self.count * self.event, len(self.knots))

    @property
    def extent(self) -> Extent:
        """What a quadrature rule has to resolve."""
        return Extent(self.n_groups, float(self.count.sum()), int(self.n_events.max()))

    def at_risk(self, group: int, times: Array) -> Array:
        """How many of a group are under observation just before each time."""
        records = self.records_of(group)
        entry, time = self._entry_times(records), self.knots[self.knot[records]]
        entered = (entry < times[:, None]) | (entry == 0)
        return (entered & (time >= times[:, None])) @ self.count[records]

    def sum_by_group(self, values: Array | float) -> Array:
        """Add the records' values up over each group's members."""
        return np.bincount(self.group, self.count * values, self.n_groups)

    def records_of(self, group: int) -> slice:
        """Where one group's records lie."""
        return slice(*np.searchsorted(self.group, [group, group + 1]))

    def alone(self, group: int) -> RiskTable:
        """The table of one group."""
        records = self.records_of(group)
        time, entry = self.knots[self.knot[records]], self._entry_times(records)
        event, count = self.event[records], self.count[records]
        return self.tally(1, np.zeros(len(time), int), time, event, count, entry)

    def with_knots(self, times: Array) -> RiskTable:
        """The same data, with intervals cut at further times."""
        knots = np.union1d(self.knots, times)
        entry = self.entry
        if entry is not None:
            entry = np.where(entry < 0, -1, np.searchsorted(knots, self.knots[entry]))
        knot = np.searchsorted(knots, self.time)
        return replace(self, knots=knots, knot=knot, entry=entry)


class RiskCounter:
    """Count the risk sets and the events, for a block of knots at a time."""

    def __init__(self, table: RiskTable) -> None:
        size, (delayed, entry) = len(table.knots), table.left_truncated
        # Those at risk are all who leave later, less all who enter later. So a delayed
        # entry counts as a negative censoring.
        exits = (table.group * size + table.knot) * 2 + table.event
        keys = np.append(exits, (table.group[delayed] * size + entry) * 2)
        order = np.argsort(keys, kind="stable")
        leaving = np.append(table.count, -table.count[delayed])[order]
        self._keys, self._passed = keys[order], np.append(0, leaving.cumsum())
        self._starts = 2 * size * np.arange(table.n_groups)[:, None]
        self._ends = self._passed[np.searchsorted(self._keys, self._starts + 2 * size)]

    def __call__(self, knots: slice) -> tuple[Array, Array]:
        """The numbers at risk and the numbers of events, both (groups, knots)."""
        keys = self._starts + np.arange(2 * knots.start, 2 * knots.stop + 1)
        passed = self._passed[np.searchsorted(self._keys, keys)]
        return self._ends - passed[:, :-1:2], passed[:, 2::2] - passed[:, 1::2]
