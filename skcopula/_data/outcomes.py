"""The one validated form of survival data. Wide and long tables both become this."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._storage.registry import stored
from .._utils import Array, Index, chunks, take
from .blocks import Block, block_by_member, blocks_by_size, equal_blocks, padded_block
from .size_limits import check_size
from .wide import Wide

_PER_RECORD = (
    *("time", "event", "member", "upper", "entry"),
    *("covariates", "stratum", "subcluster", "failure_order"),
)
_PER_CLUSTER = ("weight", "cluster_covariates")
# Up to this many named members, each keeps a row of its own in every block.
MAX_PLACED_MEMBERS = 10


class MarginData(NamedTuple):
    """The entries that one margin serves. The fields are those of `Outcomes`."""

    time: Array
    event: Array
    weight: Array | None = None  # per entry
    covariates: Array | None = None
    stratum: Array | None = None
    upper: Array | None = None
    entry: Array | None = None
    sampling: bool = False

    @classmethod
    def of_times(cls, time: Array) -> MarginData:
        """Times at which to ask a margin that has no covariates."""
        return cls(time, np.zeros(len(time), dtype=bool))

    def take(self, index: Any) -> MarginData:
        """Select entries."""
        *arrays, sampling = self
        return MarginData._make([*(take(array, index) for array in arrays), sampling])

    def at(self, time: Array) -> MarginData:
        """The same members, to be asked at other times."""
        return self._replace(time=time, upper=None, entry=None)

    @property
    def frequencies(self) -> Array:
        """The weights, as ones where there are none."""
        return np.ones(len(self.time)) if self.weight is None else self.weight

    @property
    def failed(self) -> Array:
        """Who is known to have failed, at an exact time or in an interval."""
        return self.event if self.upper is None else self.event | (self.upper < np.inf)


@stored("Outcomes", renamed={"marks": "subcluster"})
@dataclass(frozen=True, eq=False)
class Outcomes:
    """What was seen of each member: flat arrays of m entries, cluster after cluster.

    Cluster i has the entries from `offsets[i]` up to `offsets[i + 1]`. An entry with a
    time of 0 and no upper end is an absent member, as wide tables have them.
    """

    time: Array  # the exact time, or else the lower end
    event: Array  # whether `time` is exact
    offsets: Array
    # Each entry's position in `names`, rising within a cluster. Exchangeable members
    # have neither.
    member: Array | None = None
    names: tuple[str, ...] = ()
    upper: Array | None = None  # inf for exact and right-censored times
    entry: Array | None = None  # at most `time`
    # (p, m). A member reads as many of the first rows as it has `covariate_names`.
    covariates: Array | None = None
    covariate_names: tuple[tuple[str, ...], ...] = ()  # per member; one if exchangeable
    stratum: Array | None = None  # a position in `stratum_names`
    stratum_names: tuple[str, ...] = ()
    subcluster: Array | None = None  # a code for the unit inside the cluster
    # For simulated common shocks: what orders and ties the failures, in place of `time`.
    failure_order: Array | None = None
    weight: Array | None = None  # per cluster
    sampling: bool = False  # whether the weights are sampling weights, not frequencies
    cluster_covariates: Array | None = None  # (q, n), for the copula's parameter
    cluster_covariate_names: tuple[str, ...] = ()

    @classmethod
    def from_rows(
        cls, time: Array, event: Array, names: tuple[str, ...], **others: Any
    ) -> Outcomes:
        """From (n, d) arrays. Further fields of entries come flat, row after row."""
        n_rows, max_size = time.shape
        member = np.tile(np.arange(max_size, dtype=np.int16), n_rows)
        offsets = np.arange(0, (n_rows + 1) * max_size, max_size)
        return cls(time.ravel(), event.ravel(), offsets, member, names, **others)

    @classmethod
    def of_times(cls, times: Array, names: tuple[str, ...], **others: Any) -> Outcomes:
        """Clusters whose members have outlived (n, d) times: a question to a model."""
        return cls.from_rows(times, np.zeros(times.shape, dtype=bool), names, **others)

    @property
    def n_clusters(self) -> int:
        """The number of clusters, whatever their weights."""
        return len(self.offsets) - 1

    @property
    def total_weight(self) -> float:
        """The number of clusters, counted with their weights."""
        return float(self.n_clusters if self.weight is None else self.weight.sum())

    @property
    def weight_or_ones(self) -> Array:
        """Each cluster's weight, which is 1 where there are none."""
        return np.ones(self.n_clusters) if self.weight is None else self.weight

    @property
    def sizes(self) -> Array:
        """The number of entries in each cluster."""
        return np.diff(self.offsets)

    @property
    def cluster(self) -> Array:
        """Each entry's cluster."""
        return np.repeat(np.arange(self.n_clusters), self.sizes)

    @property
    def present(self) -> Array:
        """Which entries were observed at all."""
        seen = self.time > 0
        return seen if self.upper is None else seen | (self.upper < np.inf)

    @property
    def failed(self) -> Array:
        """Who is known to have failed, at an exact time or in an interval."""
        return self.event if self.upper is None else self.event | (self.upper < np.inf)

    @property
    def last_seen(self) -> Array:
        """Each entry's time, or its upper end if it failed in an interval."""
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
        """Whether every cluster has `max_size` entries."""
        return len(self.time) == self.n_clusters * self.max_size

    def of_member(self, member: int) -> Array:
        """Which entries belong to a named member."""
        assert self.member is not None
        return self.member == member

    def records_of(self, clusters: Index) -> Index:
        """Index the entries of some clusters."""
        if isinstance(clusters, slice) and clusters.step is None:
            start, stop, _ = clusters.indices(self.n_clusters)
            return slice(self.offsets[start], self.offsets[stop])
        starts = self.offsets[:-1][clusters]
        sizes = self.offsets[1:][clusters] - starts
        shifts = np.repeat(starts - (sizes.cumsum() - sizes), sizes)
        return np.arange(len(shifts)) + shifts

    def take(self, clusters: Index) -> Outcomes:
        """Select clusters, which may repeat."""
        sizes = self.offsets[1:][clusters] - self.offsets[:-1][clusters]
        offsets = np.append(0, sizes.cumsum())
        return self._select(self.records_of(clusters), clusters, offsets)

    def regroup(self, entries: Array, offsets: Array) -> Outcomes:
        """Make clusters of chosen entries. Each is part of one of the present ones."""
        return self._select(entries, self.cluster[entries[offsets[:-1]]], offsets)

    def _select(self, entries: Index, clusters: Index, offsets: Array) -> Outcomes:
        fields: dict[str, Any] = {"offsets": offsets}
        fields |= {name: take(getattr(self, name), entries) for name in _PER_RECORD}
        fields |= {name: take(getattr(self, name), clusters) for name in _PER_CLUSTER}
        return replace(self, **fields)

    def keep(self, entries: Array) -> Outcomes:
        """Keep the entries of a mask, and the clusters that still have any."""
        if entries.all():
            return self
        sizes = np.diff(np.append(0, entries.cumsum())[self.offsets])
        return self._select(entries, sizes > 0, np.append(0, sizes[sizes > 0].cumsum()))

    @property
    def informative(self) -> Array:
        """Which entries were observed and have weight, for `keep`."""
        if self.weight is None or self.weight.all():
            return self.present
        return self.present & np.repeat(self.weight > 0, self.sizes)

    def by_margin(
        self, shared: bool, among: Array | None = None
    ) -> Iterator[tuple[Index, MarginData]]:
        """Each member's entries, or those of all if `shared`, and where they lie.

        Only the entries in the mask `among` count; by default, those present.
        """
        among = self.present if among is None else among
        wheres: list[Index]
        if shared or self.member is None:
            wheres = [slice(None) if among.all() else np.flatnonzero(among)]
        elif self.is_full and among.all():
            wheres = [slice(j, None, self.max_size) for j in range(self.max_size)]
        else:
            entries = np.flatnonzero(among)
            entries = entries[np.argsort(self.member[entries], kind="stable")]
            counts = np.bincount(self.member[entries], minlength=self.max_size)
            wheres = [*np.split(entries, counts.cumsum()[:-1])]
        weight = None if self.weight is None else np.repeat(self.weight, self.sizes)
        for position, where in enumerate(wheres):
            covariates = self.covariates
            if covariates is not None:
                covariates = covariates[: len(self.covariate_names[position])]
            whole = MarginData(
                self.time,
                self.event,
                weight,
                covariates,
                self.stratum,
                self.upper,
                self.entry,
                self.sampling,
            )
            yield where, whole.take(where)

    def sum_by_cluster(self, values: Array, where: Index = slice(None)) -> Array:
        """Add (..., k) values of the entries at `where` up to (..., n)."""
        if isinstance(where, slice) and self.is_full:
            if where.step == self.max_size:
                return values
            clusters = values.reshape(
                *values.shape[:-1], self.n_clusters, self.max_size
            )
            return clusters @ np.ones(self.max_size)
        cluster = self.cluster[where]
        sums = np.empty((*values.shape[:-1], self.n_clusters))
        for row in np.ndindex(values.shape[:-1]):
            sums[row] = np.bincount(cluster, values[row], self.n_clusters)
        return sums

    @cached_property
    def blocks(self) -> list[Block]:
        """The clusters as dense blocks, whose size follows the number of entries."""
        if self.is_full and self.max_size > 1:
            return equal_blocks(self.n_clusters, self.max_size)
        if self.member is None or not 1 < self.max_size <= MAX_PLACED_MEMBERS:
            return blocks_by_size(self.offsets)
        index = self.grid.index
        return [
            Block(part, index[:, part], self.max_size)
            for part in chunks(self.n_clusters, self.max_size)
        ]

    @property
    def grid(self) -> Block:
        """All clusters as one block, padded to the widest."""
        if self.is_full:
            everything = slice(0, len(self.time))
            return Block(slice(0, self.n_clusters), everything, self.max_size)
        check_size(self.n_clusters * self.max_size, "A table with a column per member")
        if self.member is not None:
            return block_by_member(self.offsets, self.member, self.max_size)
        return padded_block(self.offsets, np.arange(self.n_clusters), self.max_size)

    def require_right_censored(self, request: str) -> None:
        """Refuse intervals and entry times, which a `request` cannot read."""
        if not self.is_right_censored:
            found = "entry times" if self.upper is None else "intervals"
            raise ValueError(
                f"{request} reads exact and right-censored times only, and these data "
                f"have {found}. Fit a parametric copula, which takes them, and judge "
                "it by its summary, its AIC, or compare and independence_test in "
                "skcopula.diagnostics."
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
    """The names of members that have none of their own."""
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
