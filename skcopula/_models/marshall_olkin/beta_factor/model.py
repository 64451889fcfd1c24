"""The beta-factor model: its likelihood, predictions and draws.

Given a cluster's history, the shocks are still independent. A waiting member's own
comes after its censoring. The common one comes after the cluster's last time T, or else
at T itself, if nobody is seen to outlive a failure there. That has the chance

    p = 1                              if two or more failed together at T
    p = h_c(T) / (h_c(T) + h_j(T))     if member j failed alone at T

Until the common shock strikes, the members are independent. So the survival of
any member, or of the k-th failure, is that under the own shocks alone, times

    S_c(t | history) = (1 - p) exp(H_c(T) - H_c(t)),    for t >= T.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._copulas.dependence import Dependence
from ...._copulas.independence import Independence
from ...._data.hazards import Hazards
from ...._data.outcomes import Outcomes
from ...._data.parse.columns import describe_rows
from ...._inference.model.joint import JointModel
from ...._inference.model.order_statistics import OrderQuery
from ...._margins.lifetime_summaries import first_time
from ...._storage.registry import stored
from ...._utils import Array, take
from .common import CommonShock
from .likelihood import causes_of, terms_of


def _require_exact_times(outcomes: Outcomes) -> None:
    in_interval = outcomes.sum_by_cluster(outcomes.failed & ~outcomes.event) > 0
    if in_interval.any():
        raise ValueError(
            "This model of shocks needs exact or right-censored times, to see which "
            "members failed together, and there are intervals in "
            f"{describe_rows(in_interval)}. Leave those out, or fit "
            "GumbelHougaardCopula."
        )


@stored("BetaFactorModel")
@dataclass(frozen=True, eq=False)
class BetaFactorModel(JointModel):
    """S(t_1, ..., t_d) = exp(-sum_j H_j(t_j) - H_c(max t_j)).

    `margins` are the members' own shocks H_j, and not the members' lifetimes.
    """

    dependence: CommonShock

    has_common_hazard = True

    @property
    def _unshocked(self) -> JointModel:
        """The members as they would be without the common shock."""
        return JointModel(Dependence(Independence(), ()), self.margins)

    @property
    def common_breakpoints(self) -> Array:
        return self.dependence.margin.breakpoints

    def log_likelihood(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> Array:
        _require_exact_times(outcomes)
        causes = causes_of(outcomes)
        return terms_of(self.dependence, self.known_margins, outcomes, causes).value

    def _common(self, outcomes: Outcomes, clusters: Array, times: Array) -> Array:
        """The (r, k) H_c of r clusters, at (k,) or (r, k) times."""
        times = np.broadcast_to(times, (len(clusters), times.shape[-1]))
        design = take(outcomes.cluster_covariates, clusters)
        with np.errstate(over="ignore"):
            return self.dependence.cumulative_hazard_table(design, times)

    def marginal_hazard(self, outcomes: Outcomes) -> Array:
        common = self._common(outcomes, outcomes.cluster, outcomes.time[:, None])
        return super().marginal_hazard(outcomes) + common[:, 0]

    def later_hazards(self, outcomes: Outcomes, asked: Array, times: Array) -> Array:
        common = self._common(outcomes, outcomes.cluster[asked], times)
        return super().later_hazards(outcomes, asked, times) + common.T

    def marginal_inverse(self, cumulative: Array, design: Outcomes) -> Array:
        covariates = take(design.cluster_covariates, design.cluster)
        # Either shock alone reaches the value later than the two together.
        latest = np.minimum(
            super().marginal_inverse(cumulative, design),
            self.dependence.inverse(covariates, cumulative),
        )
        if self.dependence.absent:
            return latest
        known = (cumulative > 0) & (cumulative < np.inf) & ~np.isnan(latest)
        if known.any():
            records = design.keep(known)
            unit = np.where(latest[known] < np.inf, latest[known], 1.0)
            latest[known] = unit * first_time(
                lambda share: self.marginal_hazard(replace(records, time=unit * share)),
                cumulative[known],
                1.0,
            )
        return latest

    def survival(self, query: Outcomes) -> Array:
        last = query.reduce_by_cluster(np.maximum, query.time)
        common = self.dependence.cumulative_hazard(query.cluster_covariates, last)
        return self._unshocked.survival(query) * np.exp(-common)

    def _given(self, history: Outcomes) -> tuple[Array, Array, Array]:
        """Each cluster's T, H_c(T) and p."""
        _require_exact_times(history)
        shock, causes = self.dependence, causes_of(history)
        start = shock.cumulative_hazard(history.cluster_covariates, causes.last)
        struck = np.zeros(history.n_clusters)
        if history.event.any() and not shock.absent:
            with np.errstate(all="ignore"):
                struck = terms_of(shock, self.known_margins, history, causes).common
        return causes.last, start, np.nan_to_num(struck)

    def _spared(self, history: Outcomes, clusters: Array, times: Array) -> Array:
        """The (r, k) S_c(t | history) of r clusters."""
        last, start, struck = (part[clusters, None] for part in self._given(history))
        further = np.maximum(self._common(history, clusters, times) - start, 0.0)
        return np.where(times < last, 1.0, (1 - struck) * np.exp(-further))

    def conditional_survival(
        self, outcomes: Outcomes, asked: Array, times: Array
    ) -> Array:
        spared = self._spared(outcomes, outcomes.cluster[asked], times)
        return spared * self._unshocked.conditional_survival(outcomes, asked, times)

    def order_survival(self, query: OrderQuery) -> Array:
        spared = self._spared(query.history, np.arange(len(query.rank)), query.times)
        return spared * self._unshocked.order_survival(query)

    def shock_times(self, outcomes: Outcomes) -> Array:
        last = outcomes.reduce_by_cluster(np.maximum, outcomes.time)
        return last[outcomes.cluster, None]

    def simulate(self, design: Outcomes, rng: np.random.Generator) -> Array:
        size = len(design.time)
        time, event = np.zeros(size), np.zeros(size, dtype=bool)
        unseen = replace(design, time=time, event=event, upper=None, entry=None)
        return self.complete(unseen, rng)

    def complete(self, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        last, start, struck = self._given(outcomes)
        start = start + rng.standard_exponential(len(last))
        common = self.dependence.inverse(outcomes.cluster_covariates, start)
        common = np.maximum(common, np.nextafter(last, np.inf))
        common = np.where(rng.random(len(last)) < struck, last, common)
        reached = self._unshocked.history(outcomes, ~outcomes.event).cumulative
        reached = reached + rng.standard_exponential(len(reached))
        individual = self.known_margins.inverse(reached, outcomes)
        individual = np.maximum(individual, np.nextafter(outcomes.time, np.inf))
        first = np.minimum(individual, common[outcomes.cluster])
        return np.where(outcomes.event, outcomes.time, first)
