"""The scores and the information of a fit, from which its covariance is built.

Every estimate psi here is an M-estimate. Over the clusters i, with weights w_i,

    sum_i w_i U_i(psi) = 0,    A = -sum_i w_i dU_i / dpsi

define the scores U_i and the information A. A cluster's influence, the change in the
estimate per unit of its weight, is A^-1 U_i. `uncertainty.sandwich` takes it from here.

Source: Stefanski and Boos (2002), The calculus of M-estimation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.blocks import Block
from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._numerics.derivatives import difference_quotient
from ..._numerics.optimize import invert_information
from ..._threads import in_threads
from ..._utils import Array, Index, weighted_sum
from ..model.joint import JointModel
from ..model.likelihood import part_of, scatter_gradient

_STEP = 1e-5


class EstimatingEquations(NamedTuple):
    """The equations of k parameters in n clusters, at the estimate."""

    information: Array  # (k, k)
    scores: Callable[[], Array]  # (k, n), on demand: the inverse Hessian needs none
    name: str = "sandwich"  # of the robust covariance, in a summary
    is_hessian: bool = False  # whether `information` is that of a full likelihood
    solved: bool = True  # if the optimiser found no root, there is no covariance
    first_stage: Sequence[Array] = ()  # the influence on parameters fitted beforehand

    @property
    def bread(self) -> Array:
        """The inverse of the information; NaN if there is none."""
        inverse = invert_information(self.information)
        return inverse if self.solved else np.full_like(inverse, np.nan)

    def influence(self) -> Array:
        """Each cluster's influence on the k parameters, then on the first stage's."""
        return np.vstack([self.bread @ self.scores(), *self.first_stage])


class Jacobians(NamedTuple):
    """The derivatives, in the parameters of `influence`, of those that users read."""

    reported: Array  # of `Result.parameters`, on their link scales
    by_margin: list[Array]  # of each distinct margin's working parameters
    on_boundary: Array  # the mask of reported parameters that have no standard error


class SecondStageTerms(NamedTuple):
    """The equations of the dependence's k free parameters, at fixed margins."""

    scores: Array  # (k, n) U
    sensitivities: list[HazardGradient]  # dU/dH, by record
    information: Array  # (k, k) A_aa


def two_stage_equations(
    model: JointModel, outcomes: Outcomes, free: Array
) -> EstimatingEquations:
    """The equations behind Godambe's sandwich, for inference functions for margins.

    Stage 1 fits each margin's parameters b_j alone, with scores S_ij and information
    A_j. Stage 2 fits the dependence a, with scores U_i = d log L_i / da, at the
    hazards H(b) of stage 1. Stacked, their information is block triangular:

        A = [ A_aa  A_ab ]    A_aa = -sum_i w_i dU_i / da
            [  0    A_bb ]    A_ab = -sum_i w_i (dU_i / dH) (dH / db)

    with A_bb = diag(A_j). So the rows of the influence A^-1 (U_i, S_i) are

        on b_j:  IF_ij = A_j^-1 S_ij
        on a:    IF_ia = A_aa^-1 (U_i - A_ab IF_ib)

    and the covariance is sum_i w_i IF_i IF_i' = A^-1 B A^-T, where B sums the products
    of the stacked scores. The term -A_ab IF_ib is the price of estimating the margins.
    Each margin computes it from dU/dH, in `Margin.influence`. For Kaplan-Meier and Cox
    margins, b includes every jump of the curve, and A_ab is never formed.

    Sources: Godambe (1960); Shih and Louis (1995); Joe (2005); Glidden (2000) for Cox
    margins.
    """
    second = second_stage_terms(
        model.dependence, outcomes, model.hazards(outcomes), free
    )
    return with_first_stage(second, model.known_margins, outcomes)


def influence_of_clusters(outcomes: Outcomes, by_record: Array, where: Index) -> Array:
    """Add up the (k, m) influence of the records at `where`, by their own weights."""
    if outcomes.record_weight is not None:
        by_record = by_record * outcomes.record_weight[where]
    return outcomes.sum_by_cluster(by_record, where)


def with_first_stage(
    second: SecondStageTerms, margins: Margins, outcomes: Outcomes
) -> EstimatingEquations:
    """Add the price of estimating the margins to the scores of the second stage."""
    scores, sensitivities, information = second
    on_margins = []
    for margin, where, data in margins.serving(outcomes):
        by_record = [gradient.take(where) for gradient in sensitivities]
        on_params, on_scores = margin.influence(data, by_record)
        on_margins.append(influence_of_clusters(outcomes, on_params, where))
        scores += influence_of_clusters(outcomes, on_scores, where)
    mean_weight = outcomes.total_weight / outcomes.n_clusters
    if (information.diagonal() <= 1e-10 * mean_weight).any():
        information[:] = np.nan
    return EstimatingEquations(
        information, lambda: scores, "two-stage sandwich", first_stage=on_margins
    )


def second_stage_terms(
    dependence: Dependence, outcomes: Outcomes, hazards: Hazards, free: Array
) -> SecondStageTerms:
    """U, dU/dH and A_aa, by central differences in a of the analytic gradients."""
    if not (positions := np.flatnonzero(free)).size:
        return SecondStageTerms(
            np.empty((0, outcomes.n_clusters)), [], np.empty((0, 0))
        )
    params, (low, high) = dependence.params, dependence.bounds(outcomes.max_size).T
    steps = np.minimum(_STEP, np.minimum(params - low, high - params) / 2)[free]
    scores = np.empty((len(positions), outcomes.n_clusters))
    sensitivities = [{"cumulative": np.zeros(len(outcomes.time))} for _ in positions]
    perturbed = [
        (dependence.with_params(params + shift), dependence.with_params(params - shift))
        for shift in steps[:, None] * np.eye(len(params))[free]
    ]

    def differentiate(block: Block) -> Array:
        """Fill in a block's scores and sensitivities, and return its information."""
        _, rows, weight, covariates = part_of(block, dependence, outcomes, hazards)

        def gradients_at(moved: Dependence) -> tuple[Array, HazardGradient]:
            terms = dependence.copula.terms(moved.at(covariates), rows)
            return np.array(moved.pull_back(terms.d_params, covariates)), terms.gradient

        information = np.empty((len(positions),) * 2)
        for row, (position, span) in enumerate(zip(positions, 2 * steps, strict=True)):
            (above, dh_above), (below, dh_below) = map(gradients_at, perturbed[row])
            scores[row, block.clusters] = (above[position] + below[position]) / 2
            hessians = difference_quotient(above, below, span)
            information[row] = -weighted_sum(hessians, weight)[free]
            sensitivity = HazardGradient._make(
                None if up is None else difference_quotient(up, down, span)
                for up, down in zip(dh_above, dh_below, strict=True)
            )
            scatter_gradient(block, sensitivity, sensitivities[row])
        return information

    information = np.sum(in_threads(differentiate, outcomes.blocks), axis=0)
    gradients = [HazardGradient(**fields) for fields in sensitivities]
    return SecondStageTerms(scores, gradients, (information + information.T) / 2)
