"""Confidence intervals for predicted probabilities and medians."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._parameters import exp
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from .delta_method import Question
from .replicates import quietly
from .variance import VarianceEstimate

# A probability this near to 1 moves by its rounding errors only.
_ROUND_OFF = 1e-11


def _warn_if_missing(missing: Array) -> None:
    if missing.any():
        warn(
            f"{missing.sum():,} of the {missing.size:,} predictions rest on an "
            "estimate that has no standard error, so their intervals are NaN. "
            "summary() names that estimate, and the remedy.",
            InferenceWarning,
        )


def survival_interval(
    variance: VarianceEstimate, question: Question, estimate: Array, level: float
) -> tuple[Array, Array]:
    """Wald intervals on the scale log(-log p), which keeps them between 0 and 1.

    With H = -log p, se(log H) = se(p) / (p H), and the ends are exp(-H exp(+-z se)).
    Source: Kalbfleisch and Prentice (2002), section 1.4.
    """
    with quietly():
        se = variance.relative_se(question, estimate)
        hazard = -np.log(estimate)
        inside = (estimate > 0) & (hazard > _ROUND_OFF)
        reach = np.where(inside, variance.uncertainty.quantile(level) * se / hazard, 0)
        reach[np.isnan(se) & (estimate > 0) & (estimate < 1)] = np.nan
        # An estimate on a boundary can be wrong on one side only.
        down, up = reach**2, reach**2
        for model in variance.far_from_boundaries(level):
            moved = np.log(-np.log(question.answer(model)) / hazard)
            moved = np.where(inside & ~np.isnan(moved), moved, 0.0)
            down, up = down + np.minimum(moved, 0) ** 2, up + np.maximum(moved, 0) ** 2
        lower = np.exp(-hazard * exp(np.sqrt(up)))
        upper = np.exp(-hazard * exp(-np.sqrt(down)))
    _warn_if_missing(np.isnan(lower) & ~np.isnan(estimate))
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def difference_interval(
    variance: VarianceEstimate, question: Question, estimate: Array, level: float
) -> tuple[Array, Array]:
    """Wald intervals for a difference of two probabilities."""
    # By the delta method, se(exp(d)) / exp(d) = se(d).
    positive = question._replace(answer=lambda model: np.exp(question.answer(model)))
    with quietly():
        se = variance.relative_se(positive, np.exp(estimate))
    _warn_if_missing(np.isnan(se))
    reach = variance.uncertainty.quantile(level) * se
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
    question = Question(lambda fit: fit.known_margins.cumulative_hazard(asked), asked)
    with quietly():
        hazard = question.answer(variance.result.model)
        se = variance.relative_se(question, hazard)
    # A curve that falls straight to 0 at its median says nothing of its variance.
    missing = known & np.isnan(se)
    _warn_if_missing(missing)
    reach = variance.uncertainty.quantile(level) * np.nan_to_num(se)
    lower = margins.inverse(np.log(2) * exp(-reach), design)
    upper = margins.inverse(np.log(2) * exp(reach), design)
    return np.where(missing, np.nan, lower), np.where(missing, np.nan, upper)
