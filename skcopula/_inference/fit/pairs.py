"""The pairs of records within clusters, thinned so that their number stays linear.

A cluster of m records has m (m - 1) / 2 pairs. In a large one the records are shuffled
into a ring, and each is paired with the next K. Every pair is then kept with the chance
2 K / (m - 1), and counts for the inverse of that (Horvitz and Thompson 1952).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.covariate_path import ragged_index
from ..._data.outcomes import Outcomes
from ..._utils import Array, take

_PARTNERS = 10  # K. A cluster of up to 2 K + 1 records keeps all its pairs.


@dataclass(frozen=True, eq=False)
class PairOutcomes(Outcomes):
    """Pairs as clusters. Their dependence must suit the clusters that they are from."""

    source_size: int = 2

    @property
    def max_size(self) -> int:
        return self.source_size


class Pairs(NamedTuple):
    """The k pairs of some outcomes."""

    outcomes: PairOutcomes  # weighted by `factor` times their cluster's weight
    records: Array  # (2 k,) the positions of their records, pair after pair
    cluster: Array  # (k,)
    factor: Array  # (k,) how many of its cluster's pairs each stands for
    source: Outcomes

    def sum_by_cluster(self, values: Array) -> Array:
        """Add (..., k) values of the pairs up to (..., n), as if none were thinned."""
        size = self.source.n_clusters
        sums = np.empty((*values.shape[:-1], size))
        for row in np.ndindex(values.shape[:-1]):
            sums[row] = np.bincount(self.cluster, values[row] * self.factor, size)
        return sums

    def sum_by_record(self, values: Array) -> Array:
        """The same from (2 k,) values of the pairs' records to the (m,) records."""
        weighted = values * self.factor.repeat(2)
        return np.bincount(self.records, weighted, len(self.source.time))


def pairs_of(outcomes: Outcomes) -> Pairs:
    """The pairs of present records, each in the order of its cluster's members."""
    present = np.flatnonzero(outcomes.present)
    cluster = outcomes.cluster[present]
    sizes = np.bincount(cluster, minlength=outcomes.n_clusters)
    size, start = sizes[cluster], (sizes.cumsum() - sizes)[cluster]
    place, thinned = np.arange(len(present)) - start, size > 2 * _PARTNERS + 1
    if thinned.any():
        present[thinned] = _shuffled(outcomes, present[thinned], place[thinned])
    n_partners = np.where(thinned, _PARTNERS, size - 1 - place)
    first = np.repeat(np.arange(len(present)), n_partners)
    second = start[first] + ragged_index(place + 1, n_partners) % size[first]
    records = np.sort(np.column_stack([present[first], present[second]])).ravel()
    factor = np.where(thinned, (size - 1) / (2 * _PARTNERS), 1.0)[first]
    cluster = cluster[first]
    paired = PairOutcomes(
        outcomes.time[records],
        outcomes.event[records],
        np.arange(0, len(records) + 1, 2),
        upper=take(outcomes.upper, records),
        stratum=take(outcomes.stratum, records),
        weight=factor * outcomes.weight_or_ones[cluster],
        cluster_covariates=take(outcomes.cluster_covariates, cluster),
        source_size=max(outcomes.max_size, 2),
    )
    return Pairs(paired, records, cluster, factor, outcomes)


def _shuffled(outcomes: Outcomes, records: Array, place: Array) -> Array:
    """Whole clusters' records, in an order that is as good as random within each.

    The order depends on a cluster's own values alone: not on the order of the table,
    the unit of time, or the other clusters.
    """
    cluster = np.cumsum(place == 0) - 1
    keys = [key[records] for key in _distinguishing(outcomes)]
    records = records[np.lexsort([*keys, cluster])]
    time, starts = outcomes.last_observed[records], np.flatnonzero(place == 0)
    ratio = np.add.reduceat(time, starts) / np.maximum.reduceat(time, starts)
    # With an irrational factor, no ratio of whole days lies at the edge of a rounding.
    seed = _hash((ratio * np.pi * 1e4).astype(np.uint64))
    return records[
        np.lexsort([_hash(seed[cluster] + place.astype(np.uint64)), cluster])
    ]


def _distinguishing(outcomes: Outcomes) -> list[Array]:
    """Values by record, in all of which only interchangeable records agree."""
    fields = [outcomes.subcluster, outcomes.member]
    if (path := outcomes.path) is not None:
        earlier = np.vstack([values for values in path[1:] if values is not None])
        size = len(outcomes.time)
        fields += [np.bincount(path.record, row, size) for row in earlier]
    fields += [outcomes.stratum, outcomes.offset, outcomes.covariates, outcomes.upper]
    fields += [outcomes.event, outcomes.entry, outcomes.time]
    return [
        row for field in fields if field is not None for row in np.atleast_2d(field)
    ]


def _hash(values: Array) -> Array:
    """The mixing function of SplitMix64 (Steele, Lea and Flood 2014)."""
    values = values * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(multiplier)
    return values ^ (values >> np.uint64(31))
