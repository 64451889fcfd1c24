"""Maximise the likelihood in the copula's and the margins' parameters at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._numerics.derivatives import difference_information
from ..._numerics.optimize import maximize
from ..._threads import in_threads
from ..._utils import Array, weighted_sum
from ..model.joint import JointModel
from ..model.likelihood import copula_log_likelihood, evaluate, event_log_hazards
from .copula_stage import Search

_MAX_ROUNDS = 6
_DIFFERENCE_STEP = 1e-5

# From a model and the mask of its dependence's free parameters, to a better model, the
# number of iterations and whether it is at a maximum.
LocalMaximizer = Callable[[JointModel, Outcomes, Array], tuple[JointModel, int, bool]]


class JointLikelihood:
    """The log-likelihood in working parameters: the dependence's, then the margins'.

    Of the dependence's, only those in the mask `free` have a place in the vector.
    """

    def __init__(self, model: JointModel, outcomes: Outcomes, free: Array) -> None:
        self.model, self.free, self.n_free = model, free, int(free.sum())
        self.low, self.high = model.dependence.bounds(outcomes.max_size)[free].T
        self.parts = [outcomes.take(block.clusters) for block in outcomes.blocks]
        self.start = np.append(
            model.dependence.params[free], model.known_margins.params
        )

    def model_at(self, point: Array) -> JointModel | None:
        """The model at a vector of parameters; None if that is out of range."""
        own, of_margins = np.split(point, [self.n_free])
        margins = self.model.known_margins.with_params(of_margins)
        if margins is None or (own < self.low).any() or (own > self.high).any():
            return None
        params = self.model.dependence.params
        params[self.free] = own
        dependence = self.model.dependence.with_params(params)
        return replace(self.model, dependence=dependence, margins=margins)

    def by_cluster(
        self, model: JointModel
    ) -> Iterator[tuple[Array, Array, Array | None]]:
        """Each block's log-likelihoods, (p, n) scores and weights."""
        return (self._of_part(model, part) for part in self.parts)

    def _of_part(
        self, model: JointModel, part: Outcomes
    ) -> tuple[Array, Array, Array | None]:
        margins, hazards = model.known_margins, model.hazards(part)
        value, marginal_scores, slopes = evaluate(model.dependence, part, hazards)
        through_copula = 0.0 if slopes.log_hazard is None else slopes.log_hazard
        slopes = slopes._replace(log_hazard=hazards.event + through_copula)
        scores = [marginal_scores[self.free]]
        for margin, (where, data) in zip(
            margins.parametric(), part.by_margin(margins.shared), strict=True
        ):
            by_record = margin.scores(data, slopes.take(where))
            scores.append(part.sum_by_cluster(by_record, where))
        value += part.sum_by_cluster(event_log_hazards(hazards))
        return value, np.vstack(scores), part.weight

    def __call__(self, point: Array) -> tuple[float, Array, None]:
        if (model := self.model_at(point)) is not None:

            def sums(part: Outcomes) -> Array:
                values, scores, weight = self._of_part(model, part)
                return np.append(
                    weighted_sum(values, weight), weighted_sum(scores, weight)
                )

            # A trial step may overflow. It is then refused, as one out of range is.
            with np.errstate(all="ignore"):
                total = np.sum(in_threads(sums, self.parts), axis=0)
            if np.isfinite(total).all():
                return total[0], total[1:], None
        return -np.inf, np.full(len(point), np.nan), None

    def rough_information(self) -> Array:
        """The scores' outer product at the start, made positive definite."""

        def products(part: Outcomes) -> Array:
            _, scores, weight = self._of_part(self.model, part)
            return (scores if weight is None else scores * weight) @ scores.T

        total = np.sum(in_threads(products, self.parts), axis=0)
        diagonal = total.diagonal()
        return total + np.diag(1e-3 * diagonal + 1e-6 * diagonal.max() + 1e-12)

    def information(self) -> Array:
        """Minus the Hessian at the start."""
        own = self.start[: self.n_free]
        room = np.minimum(own - self.low, self.high - own)
        steps = np.full(len(self.start), _DIFFERENCE_STEP)
        steps[: self.n_free] = np.minimum(_DIFFERENCE_STEP, room / 2)
        return difference_information(lambda at: self(at)[1], self.start, steps)


def maximize_locally(
    model: JointModel, outcomes: Outcomes, free: Array
) -> tuple[JointModel, int, bool]:
    """Go up to the nearest maximum. Also returns the iterations and the success."""
    likelihood = JointLikelihood(model, outcomes, free)
    bounds = np.tile([-np.inf, np.inf], (len(likelihood.start), 1))
    bounds[: likelihood.n_free] = np.transpose([likelihood.low, likelihood.high])
    with np.errstate(all="ignore"):
        information = likelihood.rough_information()
    if not np.isfinite(information).all():
        return model, 0, False

    def hopeless(point: Array) -> bool:
        params = model.dependence.params
        params[free] = point[: likelihood.n_free]
        moved = model.dependence.with_params(params)
        return bool(free.any()) and moved.is_perfect(outcomes.max_size)

    found = maximize(
        likelihood, likelihood.start, information, bounds=bounds, hopeless=hopeless
    )
    return likelihood.model_at(found.point) or model, found.n_iter, found.converged


def maximize_jointly(
    model: JointModel,
    outcomes: Outcomes,
    search: Search,
    maximize_locally: LocalMaximizer,
) -> tuple[JointModel, int, bool]:
    """Climb from the two-stage fit. Also returns the iterations and the success."""
    if not model.dependence.estimated.any():
        return maximize_locally(model, outcomes, model.dependence.estimated)
    width, n_iter = outcomes.max_size, 0
    for _ in range(_MAX_ROUNDS):
        if not all(
            boundary.attained
            for boundary in model.dependence.boundaries(width).values()
        ):
            break  # the likelihood has no upper limit there
        free = model.dependence.interior(width)
        model, steps, converged = maximize_locally(model, outcomes, free)
        n_iter += steps
        if model.dependence.is_perfect(width):
            break
        # A search of the whole range finds what a local climb cannot: an end of the
        # range, or a higher peak.
        hazards = model.hazards(outcomes)
        best = search(model.dependence, outcomes, hazards)
        values = copula_log_likelihood(model.dependence, outcomes, hazards)
        current = weighted_sum(values, outcomes.weight)
        gained = best.value - current > 1e-6 + 1e-11 * abs(current)
        to_an_end = (free & ~best.dependence.interior(width)).any()
        if converged and not gained and not to_an_end:
            return model, n_iter, True
        model = replace(model, dependence=best.dependence)
    return model, n_iter, False
