"""The lifetimes of single records, from their covariates or given their clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._data.outcomes import Outcomes
from ..._margins.extrapolation import extrapolating
from ..._utils import Array
from ..model.joint import JointModel, times_of
from .base import Breakpoints, Lifetimes
from .records import (
    cluster_keys,
    mask_of,
    record_breakpoints,
    record_horizons,
    record_keys,
    warn_of_records,
)


@dataclass(frozen=True, eq=False)
class _RecordLifetimes(Lifetimes):
    """Each row is another of the records of some outcomes."""

    outcomes: Outcomes
    records: Array

    def __len__(self) -> int:
        return len(self.records)

    @property
    def asked(self) -> Outcomes:
        return self.outcomes

    def breakpoints(self, model: JointModel) -> Breakpoints:
        return record_breakpoints(model, self.outcomes, self.records)

    def known_until(self, model: JointModel) -> Array:
        return record_horizons(model.known_margins, self.outcomes, self.records)


class MemberLifetimes(_RecordLifetimes):
    """P(T > t | covariates). Each record is a cluster of its own."""

    @classmethod
    def of(cls, design: Outcomes, records: Array) -> MemberLifetimes:
        positions = np.arange(len(records) + 1)
        return cls(design.regroup(records, positions), positions[:-1])

    def take(self, rows: Array) -> MemberLifetimes:
        return self.of(self.outcomes, rows)

    def survival(self, model: JointModel, times: Array) -> Array:
        everyone = np.ones(len(self), dtype=bool)
        with extrapolating(), np.errstate(all="ignore"):
            return np.exp(-model.later_hazards(self.outcomes, everyone, times).T)

    def inverse(self, model: JointModel, hazards: Array) -> Array:
        design = self.take(self.records.repeat(hazards.shape[1])).outcomes
        return model.marginal_inverse(hazards.ravel(), design).reshape(hazards.shape)

    def keys(self) -> Array:
        return record_keys(self.outcomes, given=False)

    def warn_of_reach(self, model: JointModel, until: Array) -> None:
        warn_of_records(model, self.outcomes, self.records, until, given=False)


class ConditionalLifetimes(_RecordLifetimes):
    """P(T > t | all that the record's cluster has shown)."""

    @classmethod
    def of(cls, outcomes: Outcomes, records: Array) -> ConditionalLifetimes:
        """A record that repeats may be asked at other times: its cluster is copied."""
        repeat = pd.Series(records).groupby(records).cumcount().to_numpy()
        cluster, size = outcomes.cluster[records], outcomes.n_clusters
        copies, copy = np.unique(repeat * size + cluster, return_inverse=True)
        chosen = outcomes.take(copies % size)
        return cls(chosen, records - outcomes.offsets[cluster] + chosen.offsets[copy])

    def take(self, rows: Array) -> ConditionalLifetimes:
        return self.of(self.outcomes, self.records[rows])

    def survival(self, model: JointModel, times: Array) -> Array:
        order, asked = np.argsort(self.records), mask_of(self.outcomes, self.records)
        result, times = np.empty((len(self), times.shape[-1])), times_of(times, order)
        with extrapolating(), np.errstate(all="ignore"):
            result[order] = model.conditional_survival(self.outcomes, asked, times)
        return result

    def breakpoints(self, model: JointModel) -> Breakpoints:
        shared, changes, steps = super().breakpoints(model)
        outcomes = self.outcomes
        ends = outcomes.time, outcomes.upper, model.shock_times(outcomes)
        by_row = [times[self.records] for times in ends if times is not None]
        by_row += [] if changes is None else [changes]
        return Breakpoints(shared, np.column_stack(by_row), steps)

    def keys(self) -> Array:
        outcomes = self.outcomes
        cluster = outcomes.cluster[self.records]
        of_cluster = cluster_keys(outcomes, record_keys(outcomes, given=True))[cluster]
        place = self.records - outcomes.offsets[cluster]
        return of_cluster * len(outcomes.time) + place

    def warn_of_reach(self, model: JointModel, until: Array) -> None:
        warn_of_records(model, self.outcomes, self.records, until, given=True)
