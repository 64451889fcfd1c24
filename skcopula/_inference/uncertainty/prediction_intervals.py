"""Confidence intervals for predicted probabilities and medians."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.outcomes import Outcomes
from ..._parameters import exp
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from ..fit.result import Result
from .baseline_gradients import hazard_gradient
from .delta_method import Question
from .replicates import quietly
from .variance import VarianceEstimate

# A probability this near to 1 moves by its rounding errors only.
_ROUND_OFF = 1e-11


def warn_if_penalized(result: Result) -> None:
    if any(margin.penalized for margin in result.model.known_margins.margins):
        warn(
            "A margin is penalised. Its standard errors, confidence intervals and "
            "p-values ignore the penalty's bias, so the intervals may miss the truth "
            "far more often than their level says. For inference, fit without the "
            "penalizer.",
            InferenceWarning,
        )


def _warn_of_flaws(variance: VarianceEstimate, missing: Array) -> None:
    warn_if_penalized(variance.result)
    if missing.any():
        warn(
            f"{missing.sum():,} of the {missing.size:,} predictions rest on an "
            "estimate that has no standard error, so their intervals are NaN. "
            "summary() names that estimate, and the remedy.",
            InferenceWarning,
        )


def _one_sided(reach: Array, moves: Iterable[Array]) -> Array:
    """The reaches down and up, as an estimate on a boundary errs on one side only."""
    down, up = reach**2, reach**2
    for moved in moves:
        moved = np.where(np.isnan(moved), 0.0, moved)
        down, up = down + np.minimum(moved, 0) ** 2, up + np.maximum(moved, 0) ** 2
    return np.sqrt([down, up])


def reaches(variance: VarianceEstimate, question: Question, level: float) -> Array:
    """(2, ...): how far Wald intervals reach down and up.

    The question's answer is the change from the estimate, on a scale without units.
    """
    relative = question.of(lambda change: (1 + change) / np.e)
    with quietly():
        estimate = relative.answer(variance.result.model)
        reach = variance.relative_reach(relative, estimate, level)
        ends = _one_sided(
            reach, map(question.answer, variance.far_from_boundaries(level))
        )
    _warn_of_flaws(variance, np.isnan(reach))
    return ends


def survival_interval(
    variance: VarianceEstimate,
    question: Question,
    estimate: Array,
    level: float,
    further: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Wald intervals on the scale log(-log p), which keeps them between 0 and 1.

    With H = -log p, se(log H) = se(p) / (p H), and the ends are exp(-H exp(+-z se)).
    `further` is the half-width, in p, of an error that is independent of the fit's.
    Source: Kalbfleisch and Prentice (2002), section 1.4.
    """
    with quietly():
        relative = variance.relative_reach(question, estimate, level)
        relative = np.hypot(relative, further / np.where(estimate > 0, estimate, 1.0))
        hazard = -np.log(estimate)
        inside = (estimate > 0) & (hazard > _ROUND_OFF)
        reach = np.where(inside, relative / hazard, 0)
        reach[np.isnan(relative) & (estimate > 0) & (estimate < 1)] = np.nan
        moves = (
            np.where(inside, np.log(-np.log(question.answer(model)) / hazard), 0.0)
            for model in variance.far_from_boundaries(level)
        )
        down, up = _one_sided(reach, moves)
        lower, upper = np.exp(-hazard * exp(up)), np.exp(-hazard * exp(-down))
    _warn_of_flaws(variance, np.isnan(lower) & ~np.isnan(estimate))
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def difference_interval(
    variance: VarianceEstimate, question: Question, estimate: Array, level: float
) -> tuple[Array, Array]:
    """Wald intervals for a difference of two probabilities."""
    # By the delta method, se(exp(d)) / exp(d) = se(d).
    positive = question.of(np.exp)
    with quietly():
        reach = variance.relative_reach(positive, np.exp(estimate), level)
    _warn_of_flaws(variance, np.isnan(reach))
    return np.maximum(estimate - reach, -1.0), np.minimum(estimate + reach, 1.0)


def median_interval(
    variance: VarianceEstimate, design: Outcomes, median: Array, level: float
) -> tuple[Array, Array]:
    """The times at which a curve's band, as wide as at the median, crosses one half.

    They are H^-1(log(2) exp(+-z se(log H))), after Brookmeyer and Crowley (1982).
    """
    margins, known = variance.result.model.known_margins, ~np.isnan(median)
    time = np.where(known, median, 0.0)
    for margin, where, data in margins.serving(design, known):
        time[where] = np.minimum(time[where], margin.horizons(data))
    asked = replace(design, time=time)
    question = Question(
        lambda fit: fit.known_margins.cumulative_hazard(asked),
        asked,
        gradient=partial(hazard_gradient, variance.result.model, asked),
    )
    with quietly():
        hazard = question.answer(variance.result.model)
        reach = variance.relative_reach(question, hazard, level)
    # A curve that falls straight to 0 at its median says nothing of its variance.
    missing = known & np.isnan(reach)
    _warn_of_flaws(variance, missing)
    reach = np.nan_to_num(reach)
    lower = margins.inverse(np.log(2) * exp(-reach), design)
    upper = margins.inverse(np.log(2) * exp(reach), design)
    return np.where(missing, np.nan, lower), np.where(missing, np.nan, upper)
