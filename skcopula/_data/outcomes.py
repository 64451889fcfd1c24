"""The one validated form of survival data. Wide and long tables both become this.

A *cluster* is one independent unit, such as a patient or a litter. Its *members* each
have a lifetime, such as the left and the right eye. A *record* is what was observed of
one member of one cluster. Shapes count n clusters, d members and m records.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._storage.registry import stored
from .._utils import Array, Index, chunks, take
from .blocks import Block, blocks_by_size, padded_block
from .covariate_path import VARYING, CovariatePath, ragged_index
from .size_limits import check_size
from .wide import Wide

_PER_RECORD = (
    *("time", "event", "member", "upper", "entry"),
    *("covariates", "stratum", "subcluster", "failure_order"),
    *("offset", "record_weight", "truncates"),
)
_PER_CLUSTER = ("weight", "cluster_covariates")
# Up to this many named members, each keeps a fixed row in every block.
MAX_PLACED_MEMBERS = 10
# The name of a design's constant term, as formulaic gives it.
INTERCEPT = "Intercept"


class MarginData(NamedTuple):
    """The k records that one margin is fitted to, or is evaluated at.

    They are those of one member, or of all members under shared margins. A margin
    knows nothing of clusters, so each record carries its cluster's weight. `Outcomes`
    says how `time`, `event`, `upper` and `entry` encode censoring and truncation.
    """

    time: Array  # (k,) the exact time, or else the lower end
    event: Array  # (k,) whether `time` is exact
    weight: Array | None = None  # (k,)
    covariates: Array | None = None  # (p, k)
    stratum: Array | None = None  # (k,) a position in `Outcomes.stratum_names`
    upper: Array | None = None  # (k,) the upper end of an interval, or inf
    entry: Array | None = None  # (k,) the entry time
    sampling: bool = False  # whether the weights are sampling weights, not frequencies
    offset: Array | None = None  # (k,) a term of the log hazard with a coefficient of 1
    path: CovariatePath | None = None

    @classmethod
    def of_times(cls, time: Array) -> MarginData:
        """Times at which to evaluate a margin that has no covariates."""
        return cls(time, np.zeros(len(time), dtype=bool))

    def take(self, index: Any) -> MarginData:
        *arrays, sampling, offset, path = self
        chosen = [take(array, index) for array in arrays]
        path = None if path is None else path.take(index)
        return MarginData._make([*chosen, sampling, take(offset, index), path])

    def episodes(self) -> tuple[MarginData, Array]:
        """The follow-up as start-stop records without paths, and whose each one is.

        An episode is (entry, time], cut to its record's. Only the last holds the event.
        """
        size, path = len(self.time), self.path
        if path is None:
            return self, np.arange(size)
        # Each record's own values come after those of its changes. `source` is an
        # episode's position among all changes followed by all records.
        n_changes, records = len(path.until), np.arange(size)
        record = np.repeat(records, np.diff(path.starts) + 1)
        source = np.arange(len(record)) - record
        source[path.starts[1:] + records] = n_changes + records
        stop = np.append(path.until, np.full(size, np.inf))[source]
        start = np.roll(stop, 1)
        start[path.starts[:-1] + records] = 0.0
        time = self.time[record]
        is_last = (start < time) & (time <= stop)
        entry = start if self.entry is None else np.maximum(start, self.entry[record])
        stop = np.minimum(stop, time)
        kept = np.flatnonzero((entry < stop) | is_last)
        record, source = record[kept], source[kept]
        varying = {
            name: take(np.concatenate([getattr(path, name), values], axis=-1), source)
            for name in VARYING
            if (values := getattr(self, name)) is not None
        }
        fixed = self._replace(path=None, covariates=None).take(record)
        event = fixed.event & is_last[kept]
        ends = {"time": stop[kept], "entry": entry[kept]}
        return fixed._replace(event=event, **ends, **varying), record

    def at(self, time: Array) -> MarginData:
        """The same records, to be evaluated at other times."""
        return self._replace(time=time, upper=None, entry=None)

    @property
    def frequencies(self) -> Array:
        return np.ones(len(self.time)) if self.weight is None else self.weight

    @property
    def failed(self) -> Array:
        """Which records have failed, at an exact time or in an interval."""
        return self.event if self.upper is None else self.event | (self.upper < np.inf)


@stored("Outcomes", renamed={"marks": "subcluster"})
@dataclass(frozen=True, eq=False)
class Outcomes:
    """The records of a study, as flat arrays that run cluster after cluster.

    Cluster i has the records `offsets[i]:offsets[i + 1]`. Members are *named* if they
    have roles (left and right eye), and else *exchangeable* (the rats of a litter).
    A field is None where the data have no such thing. A lifetime T is encoded as:

        observed                        time   event  upper
        exactly, T = t                  t      True   inf
        right-censored, T > t           t      False  inf
        interval-censored, l < T <= u   l      False  u
        left-censored, T <= u           0      False  u
        not at all (an absent member)   0      False  inf

    Under left truncation (delayed entry), T is known to exceed `entry`, and a
    left-censored record has its entry time in `time`.
    """

    time: Array  # (m,)
    event: Array  # (m,) bool
    offsets: Array  # (n + 1,)
    member: Array | None = None  # (m,) a position in `names`, rising within a cluster
    names: tuple[str, ...] = ()  # of the members; empty if they are exchangeable
    upper: Array | None = None  # (m,)
    entry: Array | None = None  # (m,) at most `time`
    # (p, m). A member uses as many of the first rows as it has `covariate_names`.
    covariates: Array | None = None
    covariate_names: tuple[tuple[str, ...], ...] = ()  # per member; one if exchangeable
    stratum: Array | None = None  # (m,) a position in `stratum_names`
    stratum_names: tuple[str, ...] = ()
    subcluster: Array | None = None  # (m,) a code for a unit nested in the cluster
    # (m,) For simulated common shocks: replaces `time` in ordering the failures.
    failure_order: Array | None = None
    weight: Array | None = None  # (n,)
    sampling: bool = False  # whether the weights are sampling weights, not frequencies
    cluster_covariates: Array | None = None  # (q, n) the design of the copula's theta
    cluster_covariate_names: tuple[str, ...] = ()
    offset: Array | None = None  # (m,) a term of the log hazard with a coefficient of 1
    # Where covariates change with time, the fields above hold their last values.
    path: CovariatePath | None = None
    # (m,) Under independence, a factor on the cluster's weight, such as a record's
    # inverse-probability weight.
    record_weight: Array | None = None
    # Whether each member was selected by its own entry time, and not the whole cluster.
    truncated_by_member: bool = False
    truncation_assumed: bool = False  # whether the user left that question open
    # Whether a named member may have several records, as under independence it can.
    repeats_members: bool = False
    # (m,) bool. Among spells at risk, the records whose entry selected the cluster.
    truncates: Array | None = None

    @classmethod
    def from_rows(
        cls, time: Array, event: Array, names: tuple[str, ...], **others: Any
    ) -> Outcomes:
        """From (n, d) arrays. Further fields of records come flat, row after row."""
        n_rows, max_size = time.shape
        member = np.tile(np.arange(max_size, dtype=np.int16), n_rows)
        offsets = np.arange(0, (n_rows + 1) * max_size, max_size)
        return cls(time.ravel(), event.ravel(), offsets, member, names, **others)

    @classmethod
    def of_times(cls, times: Array, names: tuple[str, ...], **others: Any) -> Outcomes:
        """Clusters that are right-censored at (n, d) times, as a query to a model."""
        return cls.from_rows(times, np.zeros(times.shape, dtype=bool), names, **others)

    @property
    def n_clusters(self) -> int:
        return len(self.offsets) - 1

    @property
    def total_weight(self) -> float:
        """The number of clusters, counted with their weights."""
        return float(self.n_clusters if self.weight is None else self.weight.sum())

    @property
    def weight_or_ones(self) -> Array:
        return np.ones(self.n_clusters) if self.weight is None else self.weight

    @property
    def sizes(self) -> Array:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def cluster(self) -> Array:
        return np.repeat(np.arange(self.n_clusters), self.sizes)

    @property
    def present(self) -> Array:
        """Which records were observed at all."""
        positive = self.time > 0
        return positive if self.upper is None else positive | (self.upper < np.inf)

    @property
    def failed(self) -> Array:
        """Which records have failed, at an exact time or in an interval."""
        return self.event if self.upper is None else self.event | (self.upper < np.inf)

    @property
    def last_observed(self) -> Array:
        """Each record's time, or its upper end if it failed in an interval."""
        if self.upper is None:
            return self.time
        return np.where(self.upper < np.inf, self.upper, self.time)

    @property
    def is_right_censored(self) -> bool:
        """Whether all times are exact or right-censored, and followed from 0."""
        return self.upper is None and self.entry is None

    @cached_property
    def max_size(self) -> int:
        """The number of named members, or else the size of the largest cluster."""
        return len(self.names) or int(self.sizes.max(initial=1))

    @property
    def is_full(self) -> bool:
        """Whether every cluster has `max_size` records."""
        n_places = self.n_clusters * self.max_size
        return len(self.time) == n_places and not self.repeats_members

    def of_member(self, member: int) -> Array:
        assert self.member is not None
        return self.member == member

    def records_of(self, clusters: Index) -> Index:
        """Index the records of some clusters."""
        if isinstance(clusters, slice) and clusters.step is None:
            start, stop, _ = clusters.indices(self.n_clusters)
            return slice(self.offsets[start], self.offsets[stop])
        starts = self.offsets[:-1][clusters]
        if self.is_full and self.max_size == 2:
            return np.stack([starts, starts + 1], axis=1).ravel()
        sizes = self.offsets[1:][clusters] - starts
        return ragged_index(starts, sizes)

    def take(self, clusters: Index) -> Outcomes:
        """Select clusters, which may repeat."""
        sizes = self.offsets[1:][clusters] - self.offsets[:-1][clusters]
        offsets = np.append(0, sizes.cumsum())
        return self._select(self.records_of(clusters), clusters, offsets)

    def regroup(self, records: Array, offsets: Array) -> Outcomes:
        """Make new clusters of chosen records, each from within one cluster."""
        return self._select(records, self.cluster[records[offsets[:-1]]], offsets)

    def _select(self, records: Index, clusters: Index, offsets: Array) -> Outcomes:
        fields = {name: take(getattr(self, name), records) for name in _PER_RECORD}
        fields |= {name: take(getattr(self, name), clusters) for name in _PER_CLUSTER}
        path = None if self.path is None else self.path.take(records)
        return replace(self, offsets=offsets, path=path, **fields)

    def keep(self, records: Array) -> Outcomes:
        """Keep the records of a mask, and the clusters that still have any."""
        if records.all():
            return self
        sizes = np.diff(np.append(0, records.cumsum())[self.offsets])
        return self._select(records, sizes > 0, np.append(0, sizes[sizes > 0].cumsum()))

    @property
    def informative(self) -> Array:
        """Which records were observed and have weight, for `keep`."""
        present = self.present
        if self.record_weight is not None:
            present = present & (self.record_weight > 0)
        if self.weight is None or self.weight.all():
            return present
        return present & np.repeat(self.weight > 0, self.sizes)

    def by_margin(
        self, shared: bool, among: Array | None = None
    ) -> Iterator[tuple[Index, MarginData]]:
        """The index and the data of each member's records, or of all if `shared`.

        Only the records in the mask `among` count; by default, those present.
        """
        among = self.present if among is None else among
        indexes: list[Index]
        if shared or self.member is None:
            indexes = [slice(None) if among.all() else np.flatnonzero(among)]
        elif self.is_full and among.all():
            indexes = [slice(j, None, self.max_size) for j in range(self.max_size)]
        else:
            records = np.flatnonzero(among)
            records = records[np.argsort(self.member[records], kind="stable")]
            counts = np.bincount(self.member[records], minlength=self.max_size)
            indexes = [*np.split(records, counts.cumsum()[:-1])]
        weight = None if self.weight is None else np.repeat(self.weight, self.sizes)
        if self.record_weight is not None:
            weight = self.record_weight * (1.0 if weight is None else weight)
        others = self.stratum, self.upper, self.entry, self.sampling
        for member, where in enumerate(indexes):
            covariates = self.covariates
            if covariates is not None:
                covariates = covariates[: len(self.covariate_names[member])]
            data = MarginData(self.time, self.event, weight, covariates, *others)
            yield where, data._replace(offset=self.offset, path=self.path).take(where)

    def sum_by_cluster(self, values: Array, where: Index = slice(None)) -> Array:
        """Add (..., k) values of the records at `where` up to (..., n)."""
        if isinstance(where, slice) and self.is_full:
            if where.step == self.max_size:
                return values
            shape = *values.shape[:-1], self.n_clusters, self.max_size
            return values.reshape(shape) @ np.ones(self.max_size)
        cluster = self.cluster[where]
        sums = np.empty((*values.shape[:-1], self.n_clusters))
        for row in np.ndindex(values.shape[:-1]):
            sums[row] = np.bincount(cluster, values[row], self.n_clusters)
        return sums

    def reduce_by_cluster(self, reduce: np.ufunc, values: Array) -> Array:
        """Reduce (..., m) values of all the records to (..., n), in their own dtype."""
        if self.is_full and self.max_size == 2:  # reduceat is slow on short runs
            return reduce(values[..., ::2], values[..., 1::2])
        return reduce.reduceat(values, self.offsets[:-1], axis=-1)

    @cached_property
    def blocks(self) -> list[Block]:
        """The clusters as dense blocks, whose size follows the number of records."""
        size = self.max_size
        parts = chunks(self.n_clusters, size)
        if self.is_full and size > 1:
            return [Block(part, self.records_of(part), size) for part in parts]
        is_placed = self.member is not None and not self.repeats_members
        if not (is_placed and 1 < size <= MAX_PLACED_MEMBERS):
            return blocks_by_size(self.offsets)
        index = self.grid.index
        return [Block(part, index[:, part], size) for part in parts]

    @property
    def grid(self) -> Block:
        """All clusters as one block, padded to the largest."""
        n_clusters, size = self.n_clusters, self.max_size
        if self.is_full:
            return Block(slice(0, n_clusters), slice(0, len(self.time)), size)
        if self.repeats_members:
            raise ValueError(
                "This request needs one lifetime per member, but a member has several "
                "records in its cluster. If they are episodes of one lifetime, name it "
                "in subject=. If not, name that column in strata= and not member=."
            )
        check_size(n_clusters * size, "A table with a column per member")
        if self.member is None:
            return padded_block(self.offsets, np.arange(n_clusters), size)
        records = np.full((size, n_clusters), -1)  # each member has a fixed row
        records[self.member, self.cluster] = np.arange(len(self.member))
        return Block(slice(0, n_clusters), records, size)

    def require_right_censored(self, request: str) -> None:
        """Refuse intervals and entry times, which a `request` cannot read."""
        if not self.is_right_censored:
            kind = "entry times" if self.upper is None else "intervals"
            episodes = (
                " If the records are episodes of lifetimes that start at 0, name those "
                "in subject=."
            )
            raise ValueError(
                f"{request} reads exact and right-censored times only, and these data "
                f"have {kind}. Fit a parametric copula, which takes them, and judge "
                "it by its summary, its AIC, or compare and independence_test in "
                f"skcopula.diagnostics.{episodes if self.upper is None else ''}"
            )

    def wide(self, request: str) -> Wide:
        """The dense view, for a `request` that reads right-censored times only."""
        self.require_right_censored(request)
        grid = self.grid
        names = self.names or numbered(self.max_size)
        return Wide(grid.gather(self.time), grid.gather(self.event), names, self.weight)

    def to_array(self) -> Array:
        """The public (n, 2d) layout of (time, event) pairs."""
        wide = self.wide("A table of (time, event) pairs")
        return interleave(wide.time, wide.event, absent=~wide.present)


def numbered(n_members: int) -> tuple[str, ...]:
    """The names of members that the table does not name."""
    return tuple(str(member + 1) for member in range(n_members))


def interleave(*fields: Array, absent: Array | None = None) -> Array:
    """Lay (d, n) fields out as n rows that hold each member's fields in turn."""
    n_members, n_rows = fields[0].shape
    table = np.empty((n_rows, n_members, len(fields)))
    for position, field in enumerate(fields):
        table[:, :, position] = field.T
    if absent is not None:
        table[absent.T] = np.nan
    return table.reshape(n_rows, n_members * len(fields))
