"""A shared frailty joined to its conditional hazards.

Given its cluster's frailty z, a record has the hazard z h(t | x), and under a terminal
event the hazard of death is z^alpha h_1(t | x). With N events, the summed cumulative
hazard H of the spells, and H_entry of the records whose entry selected the cluster,

    log L = sum of the events' log h + g(N, H + H_entry) - g(0, H_entry)
    g(N, H) = log E[z^(N_0 + alpha N_1) exp(-z H_0 - z^alpha H_1)]

Source: Hougaard (2000), chapters 7 and 9; Liu, Wolfe and Huang (2004) for death.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..._data.hazards import Hazards
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._storage.registry import stored
from ..._utils import Array
from ..model.joint import JointModel

if TYPE_CHECKING:
    from ..._copulas.frailty.shared import SharedFrailty


class ClusterSums(NamedTuple):
    """All that a frailty sees of n clusters, each (K, n) for the K processes."""

    events: Array  # N
    hazard: Array  # H, over the spells
    at_entry: Array  # H_entry, over the records that truncate

    @property
    def survived(self) -> Array:
        """The hazard that each cluster is known to have been exposed to."""
        return self.hazard + self.at_entry


@stored("FrailtyModel")
@dataclass(frozen=True, eq=False)
class FrailtyModel(JointModel):
    """Its `margins` are conditional: those of a cluster with a frailty of 1.

    Efron's rule cuts a Cox baseline's jump at d tied events into d parts, to the k-th
    of which those who fail there are exposed with the weight 1 - k/d. The two fields
    hold, for each margin and by its event-time index, what follows from that. They are
    empty under Breslow's rule.
    """

    # The share of the jump that an event there is spared: sum_k (k/d) part_k / jump.
    spared: tuple[Array, ...] = field(default=(), kw_only=True)
    # The mean of log(part_k / jump).
    log_parts: tuple[Array, ...] = field(default=(), kw_only=True)

    @property
    def frailty(self) -> SharedFrailty:
        return cast("SharedFrailty", self.copula)

    @property
    def n_processes(self) -> int:
        """K: 2 with a terminal event, and else 1."""
        return len(self.known_margins.margins)

    def _at_time(self, process: int, margin: Margin, data: MarginData) -> Array:
        """(2, k): H at each record's time, and the log hazard of any event there."""
        if not isinstance(margin, NonparametricMargin):
            return np.array(margin.likelihood_terms(data))
        cumulative = margin.cumulative_hazard(data)
        before = margin.cumulative_hazard(data.at(np.nextafter(data.time, 0.0)))
        index, jump = margin.time_index(data), np.maximum(cumulative - before, 0.0)
        with np.errstate(divide="ignore"):  # an event where the baseline has no jump
            log_hazard = np.log(jump)
        if self.spared:
            cumulative = cumulative - data.event * jump * self.spared[process][index]
        if self.log_parts:
            log_hazard += self.log_parts[process][index]
        return np.array([cumulative, log_hazard])

    def spell_hazards(self, outcomes: Outcomes) -> Hazards:
        """Each record's conditional H at its time and its entry, and its log hazard."""
        cumulative, log_hazard, entry = np.zeros((3, len(outcomes.time)))
        served = self.known_margins.serving(outcomes)
        for process, (margin, where, data) in enumerate(served):
            if len(data.time):
                terms = self._at_time(process, margin, data)
                cumulative[where], log_hazard[where] = terms
                if data.entry is not None:
                    entered = data.at(data.entry)
                    entry[where] = margin.cumulative_hazard_anywhere(entered)
        return Hazards(cumulative, outcomes.event, log_hazard, entry=entry)

    def by_process(self, outcomes: Outcomes, values: Array) -> Array:
        """Add (m,) values up to (K, n)."""
        size = outcomes.n_clusters
        codes = outcomes.cluster
        if self.n_processes > 1:
            codes = codes + size * cast("Array", outcomes.member).astype(int)
        sums = np.bincount(codes, values, self.n_processes * size)
        return sums.reshape(self.n_processes, size)

    def sums(self, outcomes: Outcomes, hazards: Hazards | None = None) -> ClusterSums:
        """N, H and H_entry, from the `spell_hazards`."""
        hazards = self.spell_hazards(outcomes) if hazards is None else hazards
        assert hazards.entry is not None
        truncates = getattr(outcomes, "truncates", None)
        at_entry = hazards.entry * (False if truncates is None else truncates)
        exposure = np.maximum(hazards.cumulative - hazards.entry, 0.0)
        parts = outcomes.event, exposure, at_entry
        return ClusterSums(*(self.by_process(outcomes, part) for part in parts))

    def log_likelihood(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> Array:
        """Each cluster's; under Cox's baseline, its jumps are the events' hazards."""
        hazards = self.spell_hazards(outcomes)
        sums, params = self.sums(outcomes, hazards), self.dependence.values
        value = self.frailty.log_moment(params, sums.events, sums.survived)
        if sums.at_entry.any():
            none = np.zeros_like(sums.events)
            value = value - self.frailty.log_moment(params, none, sums.at_entry)
        log_hazard = np.where(outcomes.event, cast("Array", hazards.log_hazard), 0.0)
        return value + outcomes.sum_by_cluster(log_hazard)

    def posterior_mean(self, outcomes: Outcomes) -> Array:
        """The (n,) mean frailties, given each cluster's records."""
        sums = self.sums(outcomes)
        params = self.dependence.values
        return self.frailty.posterior_mean(params, sums.events, sums.survived)
