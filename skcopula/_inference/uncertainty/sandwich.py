"""The covariances that need no refits: the inverse Hessian and the sandwich.

From a fit's `EstimatingEquations`, with each cluster's influence IF_i = A^-1 U_i:

    model-based:  A^-1
    sandwich:     sum_i w_i IF_i IF_i'   (w_i^2 for sampling weights)

The delta method, J V J', then carries it to the parameters that users read.
Sources: Huber (1967); White (1982); Binder (1983) for sampling weights.
"""

from __future__ import annotations

from functools import singledispatch

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.independence import Independence
from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._utils import Array
from ..fit.covariance import Uncertainty
from ..fit.estimating_equations import two_stage_equations
from ..fit.result import Result
from ..model.joint import JointModel
from ..model.parameter_layout import ParameterLayout
from .working_scale import has_far_origin, on_all_working


@singledispatch
def analytic_uncertainty(result: Result, method: str = "auto") -> Uncertainty:
    """A fit's "sandwich" or "hessian" covariance.

    A kind of result that has no estimating equations registers a function of its own.
    """
    if method == "auto":
        method = result.analytic_variance_method
    equations, jacobians = result.estimating_equations(), result.jacobians()
    if method == "hessian" and equations.is_hessian:
        working, name = equations.bread, "inverse Hessian"
    else:
        influence, name = equations.influence(), equations.name
        working = covariance_of(influence, result.outcomes)
    covariance = blank(propagate(jacobians.reported, working), jacobians.on_boundary)
    by_margin = [propagate(jacobian, working) for jacobian in jacobians.by_margin]
    uncertainty = Uncertainty(covariance, name, by_margin)
    if has_far_origin(result):
        return uncertainty._replace(working_covariance=on_all_working(result, working))
    return uncertainty


def cluster_influence(result: Result) -> Array:
    """(p, n): each cluster's influence on each of `Result.parameters`."""
    jacobians = result.jacobians()
    influence = jacobians.reported @ result.estimating_equations().influence()
    influence[jacobians.on_boundary] = np.nan
    return influence


def margin_sandwiches(margins: Margins, outcomes: Outcomes) -> list[Array]:
    """The cluster-robust covariance of each margin that was fitted alone."""
    model = JointModel(Dependence(Independence(), ()), margins)
    equations = two_stage_equations(model, outcomes, model.dependence.estimated)
    covariance = covariance_of(equations.influence(), outcomes)
    return ParameterLayout.working(0, margins).margin_blocks(covariance)


def product_weights(outcomes: Outcomes) -> Array:
    """A frequency stands for independent copies, and a sampling weight scales one."""
    return outcomes.weight_or_ones ** (2 if outcomes.sampling else 1)


def weighted_products(influence: Array, outcomes: Outcomes) -> Array:
    """The sums over clusters of the products of (p, n) influences."""
    if outcomes.weight is None:
        return influence @ influence.T
    return (influence * product_weights(outcomes)) @ influence.T


def covariance_of(influence: Array, outcomes: Outcomes) -> Array:
    """The sandwich of estimates on which clusters have a (p, n) influence."""
    covariance = weighted_products(influence, outcomes)
    # Scores add up to 0, so clusters that are all alike, or just one, show no spread.
    spread = covariance.diagonal() * outcomes.total_weight
    return blank(covariance, spread < 1e-10 / outcomes.max_size**2)


def propagate(jacobian: Array, covariance: Array) -> Array:
    """The delta method, J V J', with NaN only where an unknown variance matters."""
    unknown = (jacobian[:, np.isnan(covariance.diagonal())] != 0).any(axis=1)
    return blank(jacobian @ np.nan_to_num(covariance) @ jacobian.T, unknown)


def blank(covariance: Array, unknown: Array) -> Array:
    """The covariance with NaN in the rows and columns of a mask."""
    return np.where(unknown | unknown[:, None], np.nan, covariance)
