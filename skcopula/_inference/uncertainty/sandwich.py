"""Covariances of the working parameters: the dependence's free ones, the margins'."""

from __future__ import annotations

import numpy as np

from ..._data.blocks import Block
from ..._data.hazards import HazardGradient
from ..._data.outcomes import Outcomes
from ..._numerics.optimize import invert_information
from ..._threads import in_threads
from ..._utils import Array, weighted_sum
from ..fit.full_likelihood import JointLikelihood
from ..model.joint import JointModel
from ..model.likelihood import part_of, scatter_gradient

_STEP = 1e-5


def inverse_hessian(model: JointModel, outcomes: Outcomes, free: Array) -> Array:
    """The covariance of a joint fit; NaN if the Hessian is singular."""
    return invert_information(JointLikelihood(model, outcomes, free).information())


def _second_stage_equations(
    model: JointModel, outcomes: Outcomes, free: Array
) -> tuple[Array, list[HazardGradient], Array]:
    """The (k, n) scores, their slopes in the hazards, and the information."""
    dependence, positions = model.dependence, np.flatnonzero(free)
    params, (low, high) = dependence.params, dependence.bounds(outcomes.max_size).T
    steps = np.minimum(_STEP, np.minimum(params - low, high - params) / 2)
    scores = np.empty((len(positions), outcomes.n_clusters))
    slopes = [{"cumulative": np.zeros(len(outcomes.time))} for _ in positions]
    hazards, shifts = model.hazards(outcomes), np.diag(steps)[positions]
    sides = [
        [*map(dependence.with_params, (params + own, params - own))] for own in shifts
    ]

    def differentiate(block: Block) -> Array:
        """Fill in a block's scores and slopes, and return its information."""
        _, rows, weight, covariates = part_of(block, dependence, outcomes, hazards)
        own = np.empty((len(positions),) * 2)
        for row, position in enumerate(positions):
            span, (above, below) = 2 * steps[position], sides[row]
            up = dependence.copula.terms(above.at(covariates), rows)
            down = dependence.copula.terms(below.at(covariates), rows)
            higher = np.array(above.pull_back(up.d_params, covariates))
            lower = np.array(below.pull_back(down.d_params, covariates))
            scores[row, block.clusters] = (higher[position] + lower[position]) / 2
            own[row] = weighted_sum(lower - higher, weight)[free] / span
            changes = HazardGradient._make(
                None if first is None else (first - second) / span
                for first, second in zip(up.gradient, down.gradient, strict=True)
            )
            scatter_gradient(block, changes, slopes[row])
        return own

    information = np.sum(in_threads(differentiate, outcomes.blocks), axis=0)
    sensitivities = [HazardGradient(**own) for own in slopes]
    return scores, sensitivities, (information + information.T) / 2


def two_stage_influence(model: JointModel, outcomes: Outcomes, free: Array) -> Array:
    """How each cluster moves a two-stage fit, (p, n), per unit of its weight."""
    scores, sensitivities, information = _second_stage_equations(model, outcomes, free)
    on_margins = []
    for margin, where, data in model.known_margins.serving(outcomes):
        on_params, on_scores = margin.influence(
            data, [slopes.take(where) for slopes in sensitivities]
        )
        on_margins.append(outcomes.sum_by_cluster(on_params, where))
        scores += outcomes.sum_by_cluster(on_scores, where)
    del sensitivities, on_scores  # memory is at its peak below
    mean_weight = outcomes.total_weight / outcomes.n_clusters
    if (information.diagonal() <= 1e-10 * mean_weight).any():
        information[:] = np.nan
    return np.vstack([invert_information(information) @ scores, *on_margins])


def joint_influence(model: JointModel, outcomes: Outcomes, free: Array) -> Array:
    """How each cluster moves a joint fit, (p, n), per unit of its weight."""
    likelihood = JointLikelihood(model, outcomes, free)
    scores = np.empty((len(likelihood.start), outcomes.n_clusters))
    for block, (_, own, _) in zip(
        outcomes.blocks, likelihood.by_cluster(model), strict=True
    ):
        scores[:, block.clusters] = own
    return invert_information(likelihood.information()) @ scores


def sandwich(model: JointModel, outcomes: Outcomes, free: Array) -> Array:
    """Godambe's covariance of a two-stage fit."""
    return covariance_of(two_stage_influence(model, outcomes, free), outcomes)


def joint_sandwich(model: JointModel, outcomes: Outcomes, free: Array) -> Array:
    """The covariance of a joint fit whose likelihood need not be the true one."""
    return covariance_of(joint_influence(model, outcomes, free), outcomes)


def weighted_products(influence: Array, outcomes: Outcomes) -> Array:
    """The sums over clusters of the products of (p, n) influences."""
    if outcomes.weight is None:
        return influence @ influence.T
    # A frequency stands for independent copies, and a sampling weight scales one.
    return influence * outcomes.weight ** (2 if outcomes.sampling else 1) @ influence.T


def covariance_of(influence: Array, outcomes: Outcomes) -> Array:
    """The covariance of estimates on which clusters have a (p, n) influence."""
    covariance = weighted_products(influence, outcomes)
    # Scores add up to 0, so clusters that are all alike, or just one, show no spread.
    spread = covariance.diagonal() * outcomes.total_weight
    unseen = spread < 1e-10 / outcomes.max_size**2
    covariance[unseen], covariance[:, unseen] = np.nan, np.nan
    return covariance


def margin_covariances(model: JointModel, covariance: Array) -> list[Array]:
    """Each margin's, in its working parameters, from that of all the linked ones."""
    start, by_margin = len(model.dependence.names), []
    for own in model.known_margins.parameters_by_margin():
        end = start + len(own.names)
        to_working = np.linalg.pinv(own.jacobian)
        by_margin.append(propagate(to_working, covariance[start:end, start:end]))
        start = end
    return by_margin


def propagate(jacobian: Array, covariance: Array) -> Array:
    """The delta method, with NaN only where an unknown variance has an effect."""
    result = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    unknown = (jacobian[:, np.isnan(covariance.diagonal())] != 0).any(axis=1)
    result[unknown], result[:, unknown] = np.nan, np.nan
    return result
