"""The gradients of predictions in the baselines of nonparametric margins.

An answer g for one cluster reads only that cluster's hazards, and each hazard reads a
baseline at a few knots. So in the baselines' values b at the evaluation points,

    d log g / db = sum over the hazards H that g reads of (d log g / dH) (dH / db)

is sparse. The copula's `terms` give the first factor, and the second is linear.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, diags

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._margins.perturbation import BaselineJacobian, EvaluationPoints
from ..._utils import Array
from ..model.joint import JointModel
from ..model.likelihood import parts

Points = list[EvaluationPoints | None]
# Some flat positions in the answer, and the rows of d log g / db. Other rows are 0.
Rows = Iterator[tuple[Array, csr_matrix]]
Gradient = Callable[[Points], Rows | None]  # None where it does not apply


def _chain(derivatives: Array, records: Array, jacobian: csr_matrix) -> csr_matrix:
    """Sum the rows of (d, k) records times their derivatives. Padding is -1."""
    kept = (records >= 0).T
    offsets = np.append(0, kept.sum(axis=1).cumsum())
    shape = len(kept), jacobian.shape[0]
    return csr_matrix((derivatives.T[kept], records.T[kept], offsets), shape) @ jacobian


def hazard_gradient(model: JointModel, query: Outcomes, points: Points) -> Rows:
    """That of each record's H at its own time."""
    hazard = model.known_margins.cumulative_hazard(query)
    records = np.flatnonzero((hazard > 0) & (hazard < np.inf))
    jacobian = BaselineJacobian(model.known_margins, points, query)
    rows = jacobian.at(records, query.time[records])
    yield records, diags(1 / hazard[records]) @ rows


def survival_gradient(model: JointModel, query: Outcomes, points: Points) -> Rows:
    """That of `JointModel.survival`."""
    cumulative = model.known_margins.cumulative_hazard(query)
    # Where a hazard is infinite the answer is 0, and has no interval.
    hazards = Hazards.censored(np.nan_to_num(cumulative, posinf=0), query.subcluster)
    jacobian = BaselineJacobian(model.known_margins, points, query)
    at_times = jacobian.at(np.arange(len(query.time)), query.time)
    for block, rows, _, covariates in parts(model.dependence, query, hazards):
        terms = model.copula.terms(model.dependence.at(covariates), rows)
        clusters = np.arange(query.n_clusters)[block.clusters]
        yield clusters, _chain(terms.gradient.cumulative, block.index, at_times)


def conditional_gradient(
    model: JointModel, outcomes: Outcomes, asked: Array, times: Array, points: Points
) -> Rows:
    """That of `JointModel.conditional_survival`, at (k,) times."""
    waiting = asked & ~outcomes.event
    history, later, _ = model.hazards_ahead(outcomes, asked, times)
    jacobian = BaselineJacobian(model.known_margins, points, outcomes)
    at_lower, at_increment = jacobian.of_history(history, waiting)
    among_waiting, among_asked = waiting.cumsum() - 1, asked.cumsum() - 1
    for block, rows, _, covariates in parts(model.dependence, outcomes, history):
        member, cluster = np.nonzero(block.gather(waiting))
        index = block.index
        record = index[member, cluster]
        ahead = later[:, among_waiting[record]]
        step, live = np.nonzero(ahead > history.cumulative[record])
        member, cluster, record = member[live], cluster[live], record[live]
        for part, gradient, d_later in model.copula.conditional_gradients(
            model.dependence.at(covariates), rows, (member, cluster), ahead[step, live]
        ):
            relatives = index[:, cluster[part]]
            total = diags(d_later) @ jacobian.at(record[part], times[step[part]])
            total += _chain(gradient.cumulative, relatives, at_lower)
            if gradient.increment is not None:
                total += _chain(gradient.increment, relatives, at_increment)
            yield among_asked[record[part]] * len(times) + step[part], total


_GRADIENTS: dict[str, Callable[..., Rows]] = {
    "survival": survival_gradient,
    "conditional_survival": conditional_gradient,
}


def gradient_of(model: JointModel, prediction: str, *arguments: Any) -> Gradient | None:
    """That of a model's method, if it answers from its copula's `terms` alone."""
    inherits = getattr(type(model), prediction) is getattr(JointModel, prediction)
    if inherits and model.copula.continuous:
        return partial(_GRADIENTS[prediction], model, *arguments)
    return None
