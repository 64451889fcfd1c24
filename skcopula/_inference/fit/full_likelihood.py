"""Maximise the likelihood in the copula's and the margins' parameters at once.

With a cluster's log-likelihood l_i as in `model.likelihood`, the scores in the
dependence a and in a margin's parameters b follow by the chain rule:

    dl_i / da = d(copula's term) / da
    dl_i / db = sum over its members of (dl_i / dH) (dH / db) + event * d log h / db
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.regression import DependenceRegression
from ..._data.outcomes import Outcomes
from ..._numerics.derivatives import difference_information
from ..._numerics.optimize import maximize
from ..._threads import in_threads
from ..._utils import Array, weighted_sum
from ..model.joint import JointModel
from ..model.likelihood import copula_log_likelihood, evaluate, event_log_hazards
from ..model.parameter_layout import ParameterLayout, with_values
from .copula_stage import Search

_MAX_ROUNDS, _MAX_ITERATIONS = 6, 200
_DIFFERENCE_STEP = 1e-5

# From a model and the mask of its dependence's free parameters, to a better model, the
# number of iterations and whether it is at a maximum.
LocalMaximizer = Callable[[JointModel, Outcomes, Array], tuple[JointModel, int, bool]]


class JointLikelihood:
    """The log-likelihood in working parameters: the dependence's, then the margins'.

    Of the dependence's, only those in the mask `free` have a place in the vector.
    """

    def __init__(self, model: JointModel, outcomes: Outcomes, free: Array) -> None:
        self.model, self.outcomes = model, outcomes
        self.free, self.n_free = free, int(free.sum())
        self.low, self.high = model.dependence.bounds(outcomes.max_size)[free].T
        self.parts = [outcomes.take(block.clusters) for block in outcomes.blocks]
        of_margins = model.known_margins.params
        self.start = np.append(model.dependence.params[free], of_margins)

    def dependence_at(self, point: Array) -> Dependence:
        start, values = self.model.dependence, point[: self.n_free]
        return start.with_params(with_values(start.params, self.free, values))

    def model_at(self, point: Array) -> JointModel | None:
        """The model at a vector of parameters; None if that is out of range."""
        params, of_margins = np.split(point, [self.n_free])
        margins = self.model.known_margins.with_params(of_margins)
        if margins is None or (params < self.low).any() or (params > self.high).any():
            return None
        dependence = self.dependence_at(point)
        return replace(self.model, dependence=dependence, margins=margins)

    def scores(self) -> Array:
        """(p, n): each cluster's gradient at the start."""
        scores = np.empty((len(self.start), self.outcomes.n_clusters))
        for block, part in zip(self.outcomes.blocks, self.parts, strict=True):
            scores[:, block.clusters] = _evaluate(self.model, part, self.free)[1]
        return scores

    def __call__(self, point: Array) -> tuple[float, Array, None]:
        if (model := self.model_at(point)) is not None:

            def sums(part: Outcomes) -> Array:
                terms = _evaluate(model, part, self.free)
                return np.hstack([weighted_sum(term, part.weight) for term in terms])

            # A trial step may overflow. It is then refused, as one out of range is.
            with np.errstate(all="ignore"):
                total = np.sum(in_threads(sums, self.parts), axis=0)
            if np.isfinite(total).all():
                return total[0], total[1:], None
        return -np.inf, np.full(len(point), np.nan), None

    def rough_information(self) -> Array:
        """The scores' outer product at the start, made positive definite."""

        def products(part: Outcomes) -> Array:
            scores, weight = _evaluate(self.model, part, self.free)[1], part.weight
            return (scores if weight is None else scores * weight) @ scores.T

        total = np.sum(in_threads(products, self.parts), axis=0)
        diagonal = total.diagonal()
        return total + np.diag(1e-3 * diagonal + 1e-6 * diagonal.max() + 1e-12)

    def information(self) -> Array:
        """Minus the Hessian at the start."""
        params = self.start[: self.n_free]
        room = np.minimum(params - self.low, self.high - params)
        steps = np.full(len(self.start), _DIFFERENCE_STEP)
        steps[: self.n_free] = np.minimum(_DIFFERENCE_STEP, room / 2)
        return difference_information(lambda at: self(at)[1], self.start, steps)


def _evaluate(model: JointModel, part: Outcomes, free: Array) -> tuple[Array, Array]:
    """Each cluster's log-likelihood, and its (p, n) scores."""
    margins, hazards = model.known_margins, model.hazards(part)
    value, of_dependence, gradient = evaluate(model.dependence, part, hazards)
    through_copula = 0.0 if gradient.log_hazard is None else gradient.log_hazard
    gradient = gradient._replace(log_hazard=hazards.event + through_copula)
    scores = [of_dependence[free]]
    samples = part.by_margin(margins.shared)
    for margin, (where, data) in zip(margins.parametric(), samples, strict=True):
        by_record = margin.scores(data, gradient.take(where))
        scores.append(part.sum_by_cluster(by_record, where))
    value += part.sum_by_cluster(event_log_hazards(hazards))
    return value, np.vstack(scores)


def is_attained(dependence: Dependence, outcomes: Outcomes) -> bool:
    """False at an end of the range that the likelihood rises towards without end."""
    boundaries = dependence.boundaries(outcomes.max_size).values()
    return all(boundary.attained for boundary in boundaries)


def diverges(dependence: Dependence, outcomes: Outcomes) -> bool:
    """Whether the fit has run off to perfect dependence, in all clusters or in some.

    There the margins can line a cluster's failures up, and its density has no bound.
    """
    if dependence.is_perfect(outcomes.max_size):
        return True
    if not isinstance(dependence, DependenceRegression):
        return False
    assert outcomes.cluster_covariates is not None
    with_events = outcomes.sum_by_cluster(outcomes.failed) > 1
    predictor = dependence.coefficients @ outcomes.cluster_covariates[:, with_events]
    if not predictor.size:
        return False
    extremes = dependence.theta_at(np.array([predictor.min(), predictor.max()]))
    copula, further = dependence.copula, dependence.values[1:]
    return any(
        Dependence(copula, (theta, *further)).is_perfect(outcomes.max_size)
        for theta in extremes.tolist()
    )


def maximize_locally(
    model: JointModel, outcomes: Outcomes, free: Array, fixed_margin: int | None = None
) -> tuple[JointModel, int, bool]:
    """Find the nearest maximum. Also returns the iterations and the success.

    The margin at the position `fixed_margin` stays as it is.
    """
    likelihood = JointLikelihood(model, outcomes, free)
    bounds = np.tile([-np.inf, np.inf], (len(likelihood.start), 1))
    bounds[: likelihood.n_free] = np.transpose([likelihood.low, likelihood.high])
    if fixed_margin is not None:
        layout = ParameterLayout.working(likelihood.n_free, model.known_margins)
        rows = layout.margin_slices[fixed_margin]
        bounds[rows] = likelihood.start[rows, None]
    with np.errstate(all="ignore"):
        information = likelihood.rough_information()
    if not np.isfinite(information).all():
        return model, 0, False

    def hopeless(point: Array) -> bool:
        moved = likelihood.dependence_at(point)
        return bool(free.any()) and diverges(moved, outcomes)

    optimum = maximize(
        likelihood,
        likelihood.start,
        information,
        max_iter=_MAX_ITERATIONS,
        bounds=bounds,
        hopeless=hopeless,
    )
    best = likelihood.model_at(optimum.point) or model
    return best, optimum.n_iter, optimum.converged


def maximize_jointly(
    model: JointModel, outcomes: Outcomes, search: Search, to_nearest: LocalMaximizer
) -> tuple[JointModel, int, bool]:
    """Maximise from the two-stage fit. Also returns the iterations and the success."""
    if not model.dependence.estimated.any():
        return to_nearest(model, outcomes, model.dependence.estimated)
    max_size, n_iter = outcomes.max_size, 0
    for _ in range(_MAX_ROUNDS):
        if not is_attained(model.dependence, outcomes):
            break
        free = model.dependence.interior(max_size)
        model, steps, converged = to_nearest(model, outcomes, free)
        n_iter += steps
        if diverges(model.dependence, outcomes):
            break
        # A search of the whole range finds what a local one cannot: an end of the
        # range, or a higher peak.
        hazards = model.hazards(outcomes)
        best = search(model.dependence, outcomes, hazards)
        values = copula_log_likelihood(model.dependence, outcomes, hazards)
        current = weighted_sum(values, outcomes.weight)
        gained = best.value - current > 1e-6 + 1e-11 * abs(current)
        to_an_end = (free & ~best.dependence.interior(max_size)).any()
        if not gained and not to_an_end and (converged or steps < _MAX_ITERATIONS):
            return model, n_iter, converged  # another round would only repeat this one
        model = replace(model, dependence=best.dependence)
    return model, n_iter, False
