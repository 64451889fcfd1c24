"""Which lifetimes the NTR model is asked about: a record's, or a row's k-th failure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._data.outcomes import Outcomes
from ...._inference.lifetimes.base import Breakpoints, Lifetimes
from ...._inference.lifetimes.choose import check_failures
from ...._inference.lifetimes.records import cluster_keys, record_keys
from ...._utils import Array
from ..shared.records import groups_of
from .drawn_curves import DrawnCurves
from .mean_curves import MeanCurves

Model = MeanCurves | DrawnCurves


@dataclass(frozen=True, eq=False)
class _OfClusters(Lifetimes):
    """A row for each cluster of some records."""

    records: Outcomes

    def __len__(self) -> int:
        return self.records.n_clusters

    @property
    def asked(self) -> Outcomes:
        return self.records

    @property
    def extrapolates(self) -> bool:
        return True

    def take(self, rows: Array) -> Lifetimes:
        return replace(self, records=self.records.take(rows))

    def known_until(self, model: Model) -> Array:
        return np.full(len(self), model.end)


@dataclass(frozen=True, eq=False)
class RecordLifetimes(_OfClusters):
    """Records that each stand alone. If `given`, each has survived to its time."""

    given: bool

    def survival(self, model: Model, times: Array) -> Array:
        records, followed = self.records, self.records.time
        if not self.given:
            return np.exp(-model.hazards(records, times))
        hazards = np.maximum(model.hazards(records, times, followed), 0.0)
        later = np.exp(-hazards) * ~self.records.event[:, None]
        return np.where(times < followed[:, None], 1.0, later)

    def inverse(self, model: Model, hazards: Array) -> Array:
        # With covariates each record is a row of its own: too many to bisect.
        if isinstance(model, DrawnCurves) and model.regression and not self.given:
            return model.times_at(self.records, hazards)
        return super().inverse(model, hazards)

    def breakpoints(self, model: Model) -> Breakpoints:
        breaks = model.breakpoints(groups_of(self.records))
        if not self.given:
            return breaks
        by_row = [] if breaks.by_row is None else [breaks.by_row]
        return breaks._replace(by_row=np.column_stack([*by_row, self.records.time]))

    def known_until(self, model: Model) -> Array:
        return np.where(self.records.event & self.given, np.inf, model.end)

    def keys(self) -> Array:
        return record_keys(self.records, self.given)


@dataclass(frozen=True, eq=False)
class RowFailures(_OfClusters):
    """Each cluster's k-th failure, counted from the last if `failures` is negative.

    The members are independent given the curves, which they share the uncertainty of.
    """

    failures: int

    def rank(self, size: int) -> int:
        """Which failure is meant among so many members, from 1."""
        return self.failures if self.failures > 0 else size + 1 + self.failures

    def survival(self, model: Model, times: Array) -> Array:
        result = np.empty((len(self), times.shape[-1]))
        times = np.broadcast_to(times, result.shape)
        for row, size in enumerate(self.records.sizes.tolist()):
            members = self.records.take(slice(row, row + 1))
            result[row] = model.fewer_failures(members, times[row], self.rank(size))
        return result

    def breakpoints(self, model: Model) -> Breakpoints:
        shared, by_row, _ = model.breakpoints(np.unique(groups_of(self.records)))
        return Breakpoints(shared if by_row is None else np.union1d(shared, by_row))

    def keys(self) -> Array:
        return cluster_keys(self.records, record_keys(self.records, False))


def row_failures(
    mean: MeanCurves, records: Outcomes, failures: int, given: bool
) -> RowFailures:
    """Each cluster's k-th failure, unless the model cannot tell it."""
    if given:
        raise ValueError(
            "NTRLevyCopula learns no dependence within a row, so it cannot say what "
            "some members' histories tell of the row's later failures. Leave out "
            "failures= for each member given its own survival, or given= for a row of "
            "new members; or fit a parametric copula."
        )
    check_failures(failures, records, np.ones(len(records.time), dtype=bool))
    lifetimes = RowFailures(records, int(failures))
    for size in np.unique(records.sizes).tolist():
        mean.check_failure(size, lifetimes.rank(size))
    return lifetimes
