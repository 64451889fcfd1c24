"""A sensitivity analysis for competing risks, over assumed values of Kendall's tau."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._data.parse.arguments import check_timeline
from .._inference.fit.result import Result
from .._inference.model.joint import JointModel
from .._inference.reporting.summary import (
    summary_table,
    warn_of_missing_standard_errors,
)
from .._inference.uncertainty.delta_method import Question
from .._inference.uncertainty.prediction_intervals import difference_interval
from .._inference.uncertainty.variance import VarianceEstimate
from .._models.sensitivity import TAUS, fits_across, follow_up_times, typical_member
from .._models.shared.base import Cache
from .._models.shared.copula_predictor import CopulaPredictor, survival_curves
from .._utils import Array, check_level

_COLUMNS = ["quantity", "group", "time", "estimate", "lower", "upper"]


def _rows(result: Result, member: int, times: Array, level: float) -> Iterator[list]:
    """The table's rows for one fit, as `_COLUMNS`."""
    predictor = CopulaPredictor(result.model, result, Cache())
    variance = predictor.variance()
    design, groups = typical_member(result.outcomes, member)

    def difference(model: JointModel) -> Array:
        curves = survival_curves(model, design, times)
        return curves[1:] - curves[0]

    def rows(quantity: str, labels: list[str], values: Array) -> Iterator[list]:
        for row, column in np.ndindex(values.shape[1:]):
            yield [quantity, labels[row], times[column], *values[:, row, column]]

    survival = predictor.marginal_survival(design, times, level)
    yield from rows("survival", groups, np.array(survival))
    if len(groups) > 1:
        question, gap = Question(difference, design, times), difference(result.model)
        ends = difference_interval(variance, question, gap, level)
        yield from rows("difference", groups[1:], np.array([gap, *ends]))
    medians = predictor.median(design, level, "auto")
    for group, *values in zip(groups, *medians, strict=True):
        yield ["median", group, np.nan, *values]
    yield from _effects(variance, member, level)


def _effects(variance: VarianceEstimate, member: int, level: float) -> Iterator[list]:
    """The ratios of the member's covariates."""
    result = variance.result
    margins = result.model.known_margins
    parameters = margins.parameters_by_margin()[0 if margins.shared else member]
    if not parameters.is_coefficient.any():
        return
    warn_of_missing_standard_errors(result, variance.uncertainty)
    table = summary_table(result, variance.uncertainty, level)
    # The summary may have relabelled a covariate that is named like a parameter.
    every = margins.parameters()
    table = table.tail(len(every.names)).set_axis(every.names)[every.is_coefficient]
    suffix = "" if margins.shared else f"[{margins.names[member]}]"
    for name, link in zip(parameters.names, parameters.links, strict=True):
        if link.ratio is not None:
            columns = [link.ratio + end for end in ("", "_lower", "_upper")]
            yield [link.ratio, name, np.nan, *table.loc[name + suffix, columns]]


def sensitivity_table(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    member: int | str = 0,
    taus: Any = TAUS,
    times: Any = None,
    groups: Any = None,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Tabulate a member's survival under several assumptions about dependence.

    Competing risks cannot show how dependent they are, and dropping out is such a
    risk. So the model is fitted once for each value of Kendall's tau. A tau of 0 is the
    usual analysis, and a positive one says that those who left were at higher risk.

    Parameters
    ----------
    estimator : estimator
        A copula with `terminal`, or a regression on one. Its theta is not read.
    X, y
        The data, as the estimator's `fit` takes them.
    member : int or str, default=0
        The event of interest: its position, from 0, or its name.
    taus : array-like, default=(0, 0.2, 0.4, 0.6, 0.8)
        The values of Kendall's tau.
    times : array-like, optional
        When to read the curve. By default, at the quartiles of the member's events.
    groups : array-like of shape (n,), optional
        Each row's arm. Each arm gets its own curves, and is compared with the first in
        sorted order. A model's strata serve as groups too.
    level : float, default=0.95
        The coverage of the confidence intervals, each of which takes its tau as known.
    sample_weight : array-like of shape (n,), optional
        The weight of each row.

    Returns
    -------
    pandas.DataFrame
        The columns ``tau``, ``theta``, ``quantity``, ``group``, ``time``, ``estimate``,
        ``lower`` and ``upper``. The quantities are "survival", "median", and a group's
        "difference" in survival from the first. A regression adds a "hazard_ratio" or
        "time_ratio" for each covariate, which ``group`` names, and its curves are for
        the mean covariates.

    See Also
    --------
    skcopula.plotting.plot_sensitivity : The same as a figure.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, make_competing
    >>> from skcopula.diagnostics import sensitivity_table
    >>> X = make_competing([2, 3, 5, 6, 8, 9, 11, 14], [2, 1, 2, 1, 2, 1, 1, 0])
    >>> model = ClaytonSurvivalCopula(margins="kaplan-meier", terminal="all")
    >>> table = sensitivity_table(model, X, taus=[0, 0.5], times=[7])
    >>> table.query("quantity == 'survival'")["estimate"].round(2).tolist()
    [0.69, 0.59]
    """
    level, rows = check_level(level), []
    fits = fits_across(estimator, X, y, member, taus, groups, sample_weight)
    for tau, result, position in fits:
        if times is None:
            times = follow_up_times(result, position, np.array([0.25, 0.5, 0.75]))
        theta = result.model.dependence.values[0]
        for row in _rows(result, position, check_timeline(times), level):
            rows.append([tau, theta, *row])
    table = pd.DataFrame(rows, columns=["tau", "theta", *_COLUMNS])
    table = table.sort_values("quantity", ascending=False, kind="stable")
    return table.reset_index(drop=True)
