"""Lay a grid over a wide or a long table, and score a fitted model on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.long_format.schema import Records
from ..._data.outcomes import Outcomes
from ..._margins.extrapolation import extrapolating
from ..._utils import Array
from ..unwrap.fitted import FittedModel
from ..unwrap.record_rows import as_pairs, member_positions, ordered_pairs, row_survival
from ..unwrap.rows import as_rows, take_rows
from .cells import Cells, RowSurvival
from .rectangles import Rectangles


def _wide_cells(outcomes: Outcomes, bins: Any) -> Cells | Rectangles:
    if outcomes.is_right_censored:
        return Cells.of(outcomes.wide("The binned score"), bins)
    return Rectangles.of(outcomes, bins)


def why_not_lifetimes(fitted: FittedModel, read: Records) -> str | None:
    """What keeps a frailty model's records from being lifetimes, if anything."""
    if not fitted.is_frailty:
        return None
    if read.died is not None:
        return "a terminal event, which ends the follow-up informatively"
    if read.outcomes.entry is not None:
        return "a frailty model's spells at risk"
    if fitted.schema.gap_times:
        return "gap times, whose number depends on their lengths"
    return None


def require_binnable(fitted: FittedModel, read: Records) -> None:
    """Refuse records for which the probability of a bin is not known."""
    outcomes = read.outcomes
    is_delayed = outcomes.entry is not None and outcomes.truncated_by_member
    if reason := why_not_lifetimes(fitted, read):
        raise ValueError(
            f"The binned score does not take {reason}. Use the model's own score, "
            "which is finite under Cox's baseline too, or skcopula.diagnostics.compare."
        )
    if outcomes.path is not None:
        cause = (
            "covariates that change with time: they are not known from an event to the "
            "end of its bin"
        )
    elif outcomes.record_weight is not None:
        cause = "weights that differ within a cluster"
    elif read.obstacle is not None or outcomes.repeats_members:
        cause = "several records of a subject that are not joined into one lifetime"
    elif is_delayed and outcomes.sizes.max() > 2:
        cause = "truncation='member' in clusters of more than two"
    else:
        return
    raise ValueError(
        f"The binned score, which compare also uses, does not take {cause}. Rank the "
        "models by their own score, with cross_val_score(model, records, "
        "cv=GroupKFold(), groups=...) and the clusters as groups."
    )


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
            positions = ordered_pairs(outcomes)
            cells = _wide_cells(as_pairs(outcomes, positions), bins)
        else:
            positions = member_positions(outcomes)
            cells = _wide_cells(outcomes, bins)
        records = np.where(positions < 0, -1, read.order[positions])
        cluster = outcomes.cluster[positions.max(axis=0)]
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

    def log_scores(self, fitted: FittedModel, X: Any) -> Array:
        """Each cluster's mean log probability, over every two of its members."""
        read = fitted.records(X)
        in_outcomes = read.by_record(np.arange(len(read.order)))
        positions = np.where(self.records < 0, -1, in_outcomes[self.records])
        design = replace(read.outcomes, upper=None, entry=None)
        predict = partial(row_survival, fitted, design, positions)
        scores = self.cells.log_scores(RowSurvival(predict, True))
        totals = np.bincount(self.cluster, scores, self.n_clusters)
        return totals / np.bincount(self.cluster, minlength=self.n_clusters)


TableCells = Cells | Rectangles | RecordCells


def cells_for(fitted: FittedModel, X: Any, outcomes: Outcomes, bins: Any) -> TableCells:
    """The cells of prepared data, whose clusters are `outcomes`."""
    if not fitted.has_records:
        return _wide_cells(outcomes, bins)
    read = fitted.records(X)._replace(outcomes=outcomes)
    require_binnable(fitted, read)
    return RecordCells.of(read, bins)


def log_scores(cells: TableCells, fitted: FittedModel, X: Any) -> Array:
    """The score of each cluster in prepared data."""
    with extrapolating():  # the grid is not the user's, so it must raise no warning
        if isinstance(cells, RecordCells):
            return cells.log_scores(fitted, X)
        predict = fitted.estimator.predict_survival
        if not fitted.has_covariates:
            return cells.log_scores(RowSurvival(lambda rows, T: predict(T), False))
        X = as_rows(X)
        model = RowSurvival(lambda rows, T: predict(take_rows(X, rows), T), True)
        return cells.log_scores(model)
