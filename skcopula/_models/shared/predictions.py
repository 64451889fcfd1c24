"""The predictions that parametric estimators share, with their limits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._data.terminal import check_terminal, with_implied_survival
from ..._inference.fit.result import NotAvailableError
from ..._inference.model.joint import JointModel
from ..._inference.uncertainty.delta_method import DeltaMethod, Question
from ..._inference.uncertainty.prediction_intervals import (
    median_interval,
    survival_interval,
)
from ..._inference.uncertainty.select import choose_variance_method
from ..._margins.extrapolation import warn_if_far
from ..._utils import Array, check_level
from .display import CopulaDisplay


class Prediction(NamedTuple):
    """What a prediction returns when it is given a `level`.

    Attributes
    ----------
    estimate : ndarray, Series or DataFrame
        The prediction, as it is returned without a level.
    lower, upper : ndarray, Series or DataFrame
        Its pointwise confidence limits, in the same form.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
    >>> estimate, lower, upper = model.predict_survival([[24, 24]], level=0.95)
    >>> print(lower.round(2), estimate.round(2), upper.round(2))
    [0.51] [0.57] [0.63]
    """

    estimate: Any
    lower: Any
    upper: Any


class Ask(NamedTuple):
    """How a prediction is wanted."""

    level: Any = None
    errors: Any = "auto"
    present: Callable[[Array], Any] = np.asarray  # gives it the user's labels


class CopulaPredictions(CopulaDisplay):
    """Predictions for validated outcomes. Estimators read the tables."""

    def _delta_method(self, errors: Any) -> DeltaMethod:
        result, uncertainty = self._uncertainty("A confidence limit", errors)
        kind = choose_variance_method(result, errors)
        return self._cached(
            f"spread {kind}", lambda: DeltaMethod(result, uncertainty, kind)
        )

    def _answer(self, question: Question, ask: Ask, complement: bool = False) -> Any:
        """A probability of surviving or, as its `complement`, of having failed."""
        level = None if ask.level is None else check_level(ask.level)
        values = [question.answer(self._model)]
        if level is not None:
            values += survival_interval(
                self._delta_method(ask.errors), question, values[0], level
            )
        if complement:
            estimate, *limits = values
            values = [1 - own for own in (estimate, *reversed(limits))]
        shown = [ask.present(own) for own in values]
        return shown[0] if level is None else Prediction(*shown)

    def _joint_survival(self, query: Outcomes, ask: Ask) -> Any:
        return self._answer(Question(lambda model: model.survival(query), query), ask)

    def _marginal_survival(self, design: Outcomes, times: Array, ask: Ask) -> Any:
        everyone = np.ones(len(design.time), dtype=bool)

        def answer(model: JointModel) -> Array:
            return np.exp(-model.later_hazards(design, everyone, times).T)

        return self._answer(Question(answer, design, times), ask)

    def _conditional_survival(
        self, outcomes: Outcomes, asked: Array, times: Array, ask: Ask
    ) -> Any:
        check_terminal(outcomes, self._model.terminal)
        known = asked | outcomes.present
        outcomes = with_implied_survival(outcomes, self._model.terminal, known)

        def answer(model: JointModel) -> Array:
            return model.conditional_survival(outcomes, asked, times)

        return self._answer(Question(answer, outcomes, times), ask)

    def _incidence(self, design: Outcomes, member: int, times: Array, ask: Ask) -> Any:
        if not self._model.terminal:
            raise NotAvailableError(
                "predict_cumulative_incidence needs to know which events end the "
                "follow-up. Pass terminal= to the copula. If none does, the incidence "
                "is one less the member's survival."
            )
        warn_if_far(self._model.known_margins, design, design.of_member(member), times)

        def answer(model: JointModel) -> Array:
            return 1 - model.incidence(design, member, times)

        question = Question(answer, design, times, self._model.integrates_incidence)
        return self._answer(question, ask, complement=True)

    def _medians(self, design: Outcomes, ask: Ask) -> Any:
        half = np.full(len(design.time), np.log(2))
        median = self._model.known_margins.inverse(half, design)
        if ask.level is None:
            return ask.present(median)
        level = check_level(ask.level)
        limits = median_interval(self._delta_method(ask.errors), design, median, level)
        return Prediction(*map(ask.present, (median, *limits)))
