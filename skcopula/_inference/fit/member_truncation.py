"""The fit where each member is in the data if it outlived its own entry time.

The members that were lost are unknown, so a cluster has no likelihood. But a member is
seen exactly when it outlives its entry time e, and a pair exactly when both do. So the
margins are fitted alone, left-truncated, and then the dependence maximises

    sum_i w_i sum_{j < k} [ log L_ijk - log S(H_j(e_ij), H_k(e_ik)) ]

for the likelihood L_ijk of the members j and k of cluster i. A cluster's size depends
on its frailty, so no pair may be weighted by that size. Sources: Andersen (2004),
Biostatistics 5, for two stages by pairs; Varin, Reid and Firth (2011).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import chi2

from ..._copulas.dependence import Dependence
from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import Outcomes
from ..._storage.registry import stored
from ..._utils import Array, weighted_sum
from ..model.joint import JointModel
from ..model.likelihood import evaluate
from .copula_stage import CopulaOptimum
from .estimating_equations import (
    EstimatingEquations,
    SecondStageTerms,
    second_stage_terms,
    with_first_stage,
)
from .likelihood_ratio import invert_ratio, ratio_at_fixed_hazards
from .pairs import Pairs, pairs_of
from .result import Result
from .specification import FirstStage, FitSpecification


@stored("MemberTruncationModel")
@dataclass(frozen=True, eq=False)
class MemberTruncationModel(JointModel):
    """It predicts as any joint model does, and is scored pair by pair."""

    def log_likelihood(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> Array:
        """The sum of the log-likelihoods of each cluster's pairs; 0 if it has none."""
        hazards = self.known_margins.hazards(outcomes) if staged is None else staged
        pairs = pairs_of(outcomes)
        if not len(pairs.records):
            return np.zeros(outcomes.n_clusters)
        by_pair = super().log_likelihood(pairs.outcomes, hazards.take(pairs.records))
        return pairs.sum_by_cluster(by_pair)


@stored("MemberTruncationResult")
@dataclass(frozen=True, eq=False)
class MemberTruncationResult(Result):
    """Margins that were fitted alone, and a dependence that was fitted to the pairs."""

    is_pairwise = True
    has_profile = has_chi_square_evidence = False

    def _pairs(self) -> tuple[Pairs, Hazards]:
        pairs = pairs_of(self.outcomes)
        return pairs, self.model.hazards(self.outcomes).take(pairs.records)

    def estimating_equations(self) -> EstimatingEquations:
        """Those of two stages, with U and dU/dH summed over each cluster's pairs."""
        (pairs, hazards), model = self._pairs(), self.model
        scores, sensitivities, information = second_stage_terms(
            model.dependence, pairs.outcomes, hazards, self.free
        )
        by_record = [
            HazardGradient._make(
                None if field is None else pairs.sum_by_record(field)
                for field in sensitivity
            )
            for sensitivity in sensitivities
        ]
        second = SecondStageTerms(pairs.sum_by_cluster(scores), by_record, information)
        return with_first_stage(second, model.known_margins, self.outcomes)

    def boundary_interval_end(self, name: str, level: float) -> float:
        """The pairwise likelihood ratio is divided by the design effect at each value.

        That is the spread of the scores between clusters, over that between pairs.
        Source: Geys, Molenberghs and Ryan (1999).
        """
        if not self.boundaries[name].attained:
            return np.nan
        (pairs, hazards), estimate = self._pairs(), self.model.dependence
        log_ratio = ratio_at_fixed_hazards(estimate, pairs.outcomes, hazards)
        position = estimate.names.index(name)

        def adjusted(dependence: Dependence, params: Array) -> float:
            scores = evaluate(dependence.with_params(params), pairs.outcomes, hazards)[
                1
            ]
            effect = np.fmax(
                _design_effect(pairs, scores[position]), self.design_effect
            )
            return log_ratio(dependence, params) / float(effect)

        cutoff = chi2.ppf(level, 1) / 2
        return invert_ratio(adjusted, estimate, name, cutoff, self.counts.max_size)

    def without_dependence(self) -> JointModel:
        return MemberTruncationModel(**vars(super().without_dependence()))

    def profile(self, theta: float) -> float:
        raise ValueError(
            "truncation='member' fits a pairwise likelihood, which counts a member "
            "once for each partner, so its profile would overstate the evidence. Use "
            "summary() or skcopula.bootstrap for theta's interval."
        )


def _design_effect(pairs: Pairs, scores: Array) -> float:
    """The variance of the sum of the pairs' scores, over that of independent pairs."""
    weight, source = pairs.outcomes.weight_or_ones, pairs.source
    centred = scores - np.average(scores, weights=weight)
    of_clusters = source.weight_or_ones ** (2 if source.sampling else 1)
    between = pairs.sum_by_cluster(centred) ** 2 @ of_clusters
    return float(between / max(centred**2 @ weight, 1e-300))


@stored("MemberTruncationRecipe")
@dataclass(frozen=True, eq=False)
class MemberTruncationSpecification(FitSpecification):
    """Two stages, of which the second reads pairs in place of clusters."""

    def _automatic_method(self, stage: FirstStage) -> str:
        return "ifm"

    def join(self, stage: FirstStage) -> JointModel:
        return MemberTruncationModel(**vars(super().join(stage)))

    def search(
        self, start: Dependence, outcomes: Outcomes, hazards: Hazards
    ) -> CopulaOptimum:
        pairs = pairs_of(outcomes)
        if not len(pairs.records):  # theta is then fixed
            return CopulaOptimum(start, 0.0, 0)
        return super().search(start, pairs.outcomes, hazards.take(pairs.records))

    def second_stage(self, stage: FirstStage) -> Result:
        result, outcomes = super().second_stage(stage), stage.outcomes
        by_cluster = result.model.log_likelihood(outcomes, stage.hazards)
        total = float(weighted_sum(by_cluster, outcomes.weight))
        result = replace(result, log_likelihood=total, has_full_likelihood=False)
        return MemberTruncationResult(**vars(result))
