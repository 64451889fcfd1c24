"""Models near a fitted one, whose answers to a question show its standard error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._margins.perturbation import EvaluationPoints, released, shifted
from ..._utils import Array
from ..fit.result import Result, Uncertainty
from ..model.joint import JointModel
from .bootstrap import refitted_models
from .jackknife import leave_one_out
from .sandwich import weighted_products

_STEP = 1e-4  # in standard errors
# Each anchor costs a prediction, and an influence for each cluster.
_MOST_ANCHORS, _FEWEST_ANCHORS, _MOST_INFLUENCES = 400, 40, 20_000_000


class Question(NamedTuple):
    """What is asked of a model, and where that reads the margins."""

    answer: Callable[[JointModel], Array]
    asked: Outcomes  # the margins are read at these entries' own times
    times: Array = np.empty(0)  # and at these
    whole: bool = False  # and at all earlier ones


def _roots(covariance: Array) -> Array:
    """Rows whose outer products add up to a covariance, whatever its units."""
    scale = np.sqrt(covariance.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-12
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def _slopes(
    move: Callable[[Array], JointModel | None], directions: Array, change: Any
) -> Iterator[Array]:
    """The derivative of the answer along each direction."""
    for direction in directions:
        for step in (_STEP, -_STEP):  # one of them may leave a parameter's range
            if (model := move(step * direction)) is not None:
                yield change(model) / step
                break
        else:
            yield np.array(np.nan)


@dataclass(frozen=True, eq=False)
class _Steps:
    """A fit's free working parameters, and then its step curves at their anchors."""

    result: Result
    anchors: list[EvaluationPoints | None]  # for each of the model's curves

    @classmethod
    def of(cls, result: Result, question: Question) -> _Steps:
        model, asked = result.model, question.asked
        most = _MOST_INFLUENCES // result.outcomes.n_clusters
        most = int(np.clip(most, _FEWEST_ANCHORS, _MOST_ANCHORS))
        everyone = np.ones(len(asked.time), dtype=bool)
        samples = [
            own for _, own in asked.by_margin(model.known_margins.shared, everyone)
        ]
        anchors = [
            EvaluationPoints.of(
                curve, samples[j % len(samples)], question.times, question.whole, most
            )
            if isinstance(curve, NonparametricMargin)
            else None
            for j, curve in enumerate(model.curves)
        ]
        return cls(result, anchors)

    def directions(self) -> Array:
        nothing = MarginData.of_times(np.empty(0))
        queries = [nothing if own is None else own.query for own in self.anchors]
        influence = np.nan_to_num(self.result.influence(queries))
        return _roots(weighted_products(influence, self.result.outcomes))

    def move(self, shift: Array) -> JointModel | None:
        model, width = self.result.model, self.result.counts.max_size
        free = model.dependence.interior(width)
        sizes = [
            own.jacobian.shape[1] for own in model.known_margins.parameters_by_margin()
        ]
        sizes += [0] * (len(self.anchors) - len(sizes))
        sizes += [0 if own is None else len(own.knots) for own in self.anchors]
        own, *rest = np.split(shift, np.cumsum([free.sum(), *sizes])[:-1])
        of_dependence = np.zeros(len(free))
        of_dependence[free] = own
        curves: list[Margin | None] = [
            shifted(curve, params) if anchors is None else anchors.moved(params, levels)
            for curve, anchors, params, levels in zip(
                model.curves,
                self.anchors,
                rest,
                rest[len(self.anchors) :],
                strict=False,
            )
        ]
        return model.moved(of_dependence, curves, width)


class DeltaMethod:
    """Finds how much the answers to questions would vary from study to study."""

    def __init__(self, result: Result, uncertainty: Uncertainty, errors: str) -> None:
        self.result, self.uncertainty, self.errors = result, uncertainty, errors
        self._refits: tuple[list[JointModel], Array, float] | None = None

    def _from_refits(self, change: Any) -> Array:
        if self._refits is None and self.errors == "jackknife":
            found = leave_one_out(self.result)
            self._refits = found.models, found.counts, found.n_clusters - 1
        elif self._refits is None:
            models = refitted_models(self.result)
            self._refits = models, np.ones(len(models)), len(models) / (len(models) - 1)
        models, counts, factor = self._refits
        total: Any = 0.0
        squares: Any = 0.0
        answered = []
        for model, count in zip(models, counts, strict=True):
            # A refit's steps may end before a time that the question takes as given.
            with suppress(ValueError):
                own = change(model)
                total, squares = total + count * own, squares + count * own**2
                answered.append(count)
        if len(answered) < max(2, len(models) / 4):
            return np.array(np.nan)
        size = sum(answered)
        return factor * np.maximum(squares / size - (total / size) ** 2, 0.0)

    def relative_error(self, question: Question, estimate: Array) -> Array:
        """The standard error of an answer as a share of it; NaN if there is none."""
        result, covariance = self.result, self.uncertainty.covariance
        parameters, unit = result.parameters(), np.where(estimate > 0, estimate, 1.0)

        def change(model: JointModel) -> Array:
            return (question.answer(model) - estimate) / unit

        slopes = partial(_slopes, change=change)
        known = ~np.isnan(covariance.diagonal())
        variance: Any
        if result.model.known_margins.has_density:
            directions = _roots(np.nan_to_num(covariance))
            variance = sum(slope**2 for slope in slopes(result.moved, directions))
        elif self.errors in ("jackknife", "bootstrap") or not result.has_influence:
            variance = self._from_refits(change)
        else:
            steps = _Steps.of(result, question)
            variance = sum(slope**2 for slope in slopes(steps.move, steps.directions()))
        error = np.sqrt(variance + np.zeros(estimate.shape))
        # An estimate at an edge counts as fixed here. Any other without an error takes
        # the error of all that it moves with it.
        lacking = ~known & ~np.isin(parameters.names, [*result.boundaries])
        scales = np.abs(parameters.jacobian).max(axis=1, initial=0.0)
        for slope in slopes(result.moved, np.diag(scales)[lacking]):
            unmoved = np.abs(slope) <= 1e-5 * np.abs(np.log(unit))
            error = np.where(unmoved, error, np.nan)
        # An infinite coefficient is held where a small step moves nothing any more.
        if result.model.known_margins.separated:
            model = result.model.with_curves([*map(released, result.model.curves)])
            error = np.where(np.abs(change(model)) < 1e-6, error, np.nan)
        return error

    def far_from_boundaries(self, level: float) -> list[JointModel]:
        """The model with each estimate that is at an edge moved to its other limit."""
        result, dependence = self.result, self.result.model.dependence
        models = []
        for name in result.boundaries:
            params = dependence.params
            params[dependence.names.index(name)] = result.boundary_interval_end(
                name, level
            )
            if np.isfinite(params).all():
                models.append(result.with_dependence(dependence.with_params(params)))
        return models
