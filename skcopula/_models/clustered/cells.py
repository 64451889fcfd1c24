"""Score a long table by the cells of a time grid, as a wide one is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.long_format.schema import Records
from ..._data.outcomes import Outcomes
from ..._utils import Array
from ..binned_score import Cells
from ..rectangle_score import Rectangles, cells_of
from ..unwrap import Unwrapped
from .rows import RecordRows, as_pairs, member_places, ordered_pairs


@dataclass(frozen=True, eq=False)
class RecordCells:
    """The cells of a wide table that is made of the records.

    Named members give it a row per cluster, and exchangeable ones a row per pair.
    """

    cells: Cells | Rectangles
    records: Array  # (d, rows): positions in the table, or -1
    cluster: Array  # of each row
    n_clusters: int

    @classmethod
    def of(cls, read: Records, bins: Any) -> RecordCells:
        """Lay a grid over validated records."""
        outcomes = read.outcomes
        if outcomes.entry is not None and outcomes.max_size > 2 and not outcomes.names:
            raise ValueError(
                "With entry times, the binned score takes clusters of more than two "
                "records only if member= names them. Use cross_val_score, or aic_."
            )
        if outcomes.member is None:
            places = ordered_pairs(outcomes)
            cells = cells_of(as_pairs(outcomes, places), bins)
        else:
            places = member_places(outcomes)
            cells = cells_of(outcomes, bins)
        records = np.where(places < 0, -1, read.order[places])
        cluster = outcomes.cluster[places.max(axis=0)]
        return cls(cells, records, cluster, outcomes.n_clusters)

    @property
    def present(self) -> Array:
        """As in `Cells`: every cluster has a member."""
        return np.ones((1, self.n_clusters), dtype=bool)

    def take(self, clusters: Array) -> RecordCells:
        """Select clusters, whose records then make a table in their former order."""
        position = np.full(self.n_clusters, -1)
        position[clusters] = np.arange(len(clusters))
        rows = np.flatnonzero(position[self.cluster] >= 0)
        records = self.records[:, rows]
        kept = np.unique(records[records >= 0])
        records = np.where(records < 0, -1, np.searchsorted(kept, records))
        cluster = position[self.cluster[rows]]
        return RecordCells(self.cells.take(rows), records, cluster, len(clusters))

    def log_scores(self, found: Unwrapped, X: Any) -> Array:
        """Each cluster's mean log probability, over every two of its members."""
        read = found.model._records(X)
        entries = read.by_record(np.arange(len(read.order)))
        places = np.where(self.records < 0, -1, entries[self.records])
        design = replace(read.outcomes, upper=None, entry=None)
        rows = _RowsFound([], RecordRows(found.model, design, places))
        scores = self.cells.log_scores(rows, np.arange(len(self.cluster)))
        totals = np.bincount(self.cluster, scores, self.n_clusters)
        return totals / np.bincount(self.cluster, minlength=self.n_clusters)


class _RowsFound(Unwrapped):
    has_covariates = True


def cells_for(found: Unwrapped, X: Any, outcomes: Outcomes, bins: Any) -> Any:
    """The cells of prepared data, whose clusters are `outcomes`, wide or long."""
    if not found.has_records:
        return cells_of(outcomes, bins)
    return RecordCells.of(found.model._records(X)._replace(outcomes=outcomes), bins)
