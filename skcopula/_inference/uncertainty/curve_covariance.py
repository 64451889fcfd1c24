"""The sandwich of the parameters and the values of nonparametric curves together.

The clusters' influences on the curves are T S, for a sparse S and a T that has no
dimension of clusters (`baseline_influence.py`). Their sums of products are T (S S') T',
so memory follows the records plus the squared number of evaluation points.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._data.outcomes import MarginData
from ..._margins.nonparametric.baseline_influence import (
    BaselineInfluence,
    baseline_influence,
)
from ..._margins.perturbation import EvaluationPoints
from ..._utils import Array
from ..fit.estimating_equations import influence_of_clusters
from ..fit.result import Result
from .sandwich import product_weights, weighted_products


def curve_covariance(
    result: Result,
    points: list[EvaluationPoints | None],
    among: Array | None,
    robust: bool,
) -> Array:
    """The covariance in the rows of `Result.influence`, from the clusters in a mask.

    Unless `robust`, it is the inverse Hessian, if the fit has one.
    """
    nothing = MarginData.of_times(np.empty(0))
    queries = [nothing if on_curve is None else on_curve.query for on_curve in points]
    covariance = None if robust else result.model_covariance(queries)
    # A fit that estimates its curves in another way has an influence of its own.
    if covariance is None and type(result).influence is Result.influence:
        covariance = _from_factors(result, points, among)
    if covariance is None:
        influence = np.nan_to_num(result.influence(queries), copy=False)
        if among is not None:
            influence *= among
        covariance = weighted_products(influence, result.outcomes)
    return np.nan_to_num(covariance)


def _from_factors(
    result: Result, points: list[EvaluationPoints | None], among: Array | None
) -> Array | None:
    outcomes = result.outcomes
    records = np.arange(len(outcomes.time))
    scale = outcomes.record_weight
    scale = np.ones(len(records)) if scale is None else scale
    membership = sparse.csr_matrix((scale, (records, outcomes.cluster)))
    dense, scattered = [result.estimating_equations().influence()], []
    factors: list[BaselineInfluence] = []
    serving = result.model.known_margins.serving(outcomes)
    for (_, where, data), at in zip(serving, points, strict=True):
        if at is not None and len(at.knots):
            if (factor := baseline_influence(at.margin, data, at.knots)) is None:
                return None
            factors.append(factor)
            dense.append(influence_of_clusters(outcomes, factor.on_params, where))
            scattered.append(factor.coefficients @ membership[where])
    if not factors:
        return None
    weight = product_weights(outcomes) * (1.0 if among is None else among)
    D, S = np.nan_to_num(np.vstack(dense)), sparse.vstack(scattered, "csr")
    mixed = S @ (D * weight).T
    squares = (S @ sparse.diags(weight) @ S.T).toarray()
    products = np.block([[(D * weight) @ D.T, mixed.T], [mixed, squares]])
    ends = np.cumsum([part.shape[0] for part in dense + scattered])[:-1]

    def transform(rows: Array) -> Array:
        first, *rest = np.split(rows, ends)
        parts = zip(factors, rest, rest[len(factors) :], strict=False)
        curves = [f.gradients @ d + f.basis.combine(s) for f, d, s in parts]
        return np.vstack([first, *curves])

    covariance = transform(transform(products).T)
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
    return covariance
