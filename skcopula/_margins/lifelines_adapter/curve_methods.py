"""Curves, quantiles and means of the fitters in `margins_`.

lifelines reads most quantiles and means off a table that ends with the data. These use
the whole distribution. Each takes the arguments of the method that it replaces.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricUnivariateFitter
from lifelines.plotting import _plot_estimate
from lifelines.utils import DataframeSlicer

from ..._utils import Array
from ..lifetime_summaries import CumulativeHazard, remaining_mean, remaining_quantile
from .provenance import NotOfferedError, stock, stock_class

_SUBJECTS_AT_ONCE = 200  # a mean takes about a thousand values of H for each
# A step curve that has fallen so low has next to nothing of its mean left.
_NEGLIGIBLE_SURVIVAL = 1e-3


def _typical_time(fitter: Any) -> float:
    times = np.asarray(fitter.timeline)
    return float(np.median(times[(times > 0) & (times < np.inf)]))


def at_times(name: str) -> Callable[..., pd.Series]:
    """A parametric curve. autograd takes a derivative in a list of times as 0."""

    def curve(fitter: Any, times: Any, label: str | None = None) -> pd.Series:
        index = np.atleast_1d(np.asarray(times))
        values = getattr(stock_class(fitter), name)(fitter, index.astype(float), label)
        return values.set_axis(index)

    return curve


def _univariate_quantile(fitter: Any, survival: Array, start: Array) -> Array:
    def cumulative(times: Array) -> Array:
        return np.asarray(fitter._cumulative_hazard(fitter._fitted_parameters_, times))

    return remaining_quantile(cumulative, survival, start, _typical_time(fitter))


def percentile(fitter: Any, p: Any) -> Any:
    """The time at which the survival is p; inf if it never falls so far."""
    survival = np.ravel(p).astype(float)
    times = _univariate_quantile(fitter, survival, np.zeros(len(survival)))
    return times.reshape(np.shape(p))[()]


def conditional_time_to_event(fitter: Any) -> pd.DataFrame:
    """The median of the remaining lifetime, at each time of the timeline."""
    ages = np.asarray(fitter.timeline, dtype=float)
    medians = _univariate_quantile(fitter, np.full(len(ages), 0.5), ages)
    label = f"{fitter.label} - Conditional median duration remaining to event"
    return pd.DataFrame({label: medians}, index=ages)


def combination(operation: Any, column: str) -> Callable[..., pd.DataFrame]:
    """`subtract` or `divide`: of one kind of curve, and exact between table rows."""

    def combine(fitter: Any, other: Any) -> pd.DataFrame:
        name = fitter._estimate_name
        if not hasattr(other, name):
            raise NotOfferedError(
                f"This compares two fitters' {name}, and {type(other).__name__} has "
                "none. Convert one curve with S = exp(-H), and compare the tables."
            )
        times = np.union1d(getattr(fitter, name).index, getattr(other, name).index)

        def curve(owner: Any) -> Any:
            if isinstance(owner, ParametricUnivariateFitter):
                return getattr(owner, f"{name}at_times")(times)
            return getattr(owner, name).reindex(times, method="ffill").mean(axis=1)

        return operation(curve(fitter), curve(other)).to_frame(column)

    return combine


def _subjects(table: Any, conditional_after: Any) -> tuple[pd.DataFrame, Array]:
    """A table of covariates, and the time that each row is known to have outlived."""
    if isinstance(table, pd.Series):
        table = table.to_frame().T.infer_objects()
    start = np.zeros(len(table))
    if conditional_after is not None:
        start += np.ravel(conditional_after)
    return table, start


def _curve(
    fitter: Any, table: pd.DataFrame, formula: str = "_cumulative_hazard"
) -> CumulativeHazard:
    """A parametric regression's curve. Not every fitter takes a matrix of times."""
    design = fitter.regressors.transform_df(table)
    groups = fitter.params_.index.get_level_values(0)
    params = {group: fitter.params_.to_numpy()[groups == group] for group in groups}

    def curve(times: Array) -> Array:
        rows = design
        if times.ndim > 1:
            rows = design.iloc[np.tile(np.arange(len(design)), len(times))]
        flat = getattr(fitter, formula)(params, times.ravel(), DataframeSlicer(rows))
        return np.array(flat, dtype=float).reshape(times.shape)

    return curve


def predict_hazard(
    fitter: Any, df: Any, *, conditional_after: Any = None, times: Any = None
) -> pd.DataFrame:
    """Each subject's hazard, at times that count from `conditional_after`."""
    table, start = _subjects(df, conditional_after)
    times = np.ravel(fitter.timeline if times is None else times).astype(float)
    hazard = _curve(fitter, table, "_hazard")(times[:, None] + start)
    return pd.DataFrame(hazard, times, table.index)


def predict_percentile(
    fitter: Any,
    df: Any,
    *,
    p: float = 0.5,
    conditional_after: Any = None,
    ancillary: Any = None,  # a margin's ancillary parameters read `df` too
) -> pd.Series:
    """The remaining time at which each subject's survival is p; inf if it never is."""
    table, start = _subjects(df, conditional_after)
    cumulative, survival = _curve(fitter, table), np.full(len(start), p)
    times = remaining_quantile(cumulative, survival, start, _typical_time(fitter))
    return pd.Series(times, index=table.index)


def predict_expectation(fitter: Any, X: Any, conditional_after: Any = None) -> Any:
    """Each subject's mean remaining lifetime; inf if some never fail."""
    table, start = _subjects(X, conditional_after)
    means, typical = np.empty(len(start)), _typical_time(fitter)
    for first in range(0, len(start), _SUBJECTS_AT_ONCE):
        rows = slice(first, first + _SUBJECTS_AT_ONCE)
        cumulative = _curve(fitter, table.iloc[rows])
        means[rows] = remaining_mean(cumulative, start[rows], typical)
    return pd.Series(means, index=table.index).squeeze()


def predict_aft_expectation(
    fitter: Any, df: Any, ancillary: Any = None, *, conditional_after: Any = None
) -> pd.Series:
    """Each subject's mean remaining lifetime; inf if the tail is too heavy for one."""
    table, _ = _subjects(df, None)
    method = stock_class(fitter).predict_expectation
    # lifelines' own families have a formula, and a user's inherits a truncated sum.
    if conditional_after is not None or "ancillary" not in method.__code__.co_varnames:
        means = predict_expectation(fitter, table, conditional_after)
        return pd.Series(np.ravel(means), index=table.index)
    means = method(fitter, table, ancillary)
    return means.mask(means.isna() & fitter.predict_median(table).notna(), np.inf)


def hazard_ratios(fitter: Any) -> pd.Series:
    """exp(-rho b) for a Weibull regression. lifelines gives the time ratios exp(b)."""
    params = fitter.params_
    if [*params["rho_"].index] != ["Intercept"]:
        raise NotOfferedError(
            "The shape depends on covariates here, so the hazard ratios change with "
            "time. Divide two columns of predict_hazard."
        )
    effects = params[params.index.get_level_values(1) != "Intercept"]
    return np.exp(-np.exp(params["rho_"].iloc[0]) * effects).rename("hazard ratio")


def _remaining_steps(
    fitter: Any, table: Any, start: Array
) -> Iterator[tuple[Array, Array]]:
    """Under Cox's model, when each row's remaining H steps, and its values from 0."""
    baseline = fitter.baseline_cumulative_hazard_
    times, curves = baseline.index.to_numpy(), baseline.to_numpy()
    columns = np.zeros(len(start), dtype=int)
    if fitter.strata:
        labels = table[np.ravel(fitter.strata)[0]]
        columns = baseline.columns.get_indexer(labels)
        if (columns < 0).any():
            raise ValueError(
                f"The stratum {labels[columns < 0].iloc[0]!r} was not in the data. "
                f"Use one of {[*baseline.columns]}."
            )
    risks = fitter.predict_partial_hazard(table).to_numpy()
    for column, risk, age in zip(columns, risks, start, strict=True):
        passed = np.searchsorted(times, age, "right")
        before = curves[passed - 1, column] if passed else 0.0
        steps = np.append(0.0, curves[passed:, column] - before)
        yield np.append(0.0, times[passed:] - age), steps * risk


def predict_cox_percentile(
    fitter: Any, X: Any, p: float = 0.5, conditional_after: Any = None
) -> Any:
    """The remaining time at which survival falls to p; inf if not within the data."""
    table, start = _subjects(X, conditional_after)
    quantiles = [
        np.nan if np.isnan(H[0]) else np.append(t[np.exp(-H) <= p], np.inf)[0]
        for t, H in _remaining_steps(fitter, table, start)
    ]
    return pd.Series(quantiles, getattr(table, "index", None), name=p).squeeze()


def predict_cox_median(fitter: Any, X: Any, conditional_after: Any = None) -> Any:
    """The median remaining lifetime; inf if it lies beyond the data."""
    return predict_cox_percentile(fitter, X, 0.5, conditional_after)


def predict_cox_expectation(fitter: Any, X: Any, conditional_after: Any = None) -> Any:
    """The mean remaining lifetime, if the curve falls to 0 within the data."""
    table, start = _subjects(X, conditional_after)
    means = []
    for times, cumulative in _remaining_steps(fitter, table, start):
        survival = np.exp(-cumulative)
        if survival[-1] > _NEGLIGIBLE_SURVIVAL:
            raise NotOfferedError(
                "Cox's curve ends with the data, where a subject's survival is still "
                f"{survival[-1]:.2g}, so it has no mean. Use predict_median, or "
                "margins='spline', which carries the curve on."
            )
        means.append(survival[:-1] @ np.diff(times))
    return pd.Series(means, getattr(table, "index", None))


def plot_partial_effects(
    fitter: Any, covariates: Any, values: Any, *args: Any, **options: Any
) -> Any:
    """Curves at some values of columns, with the other columns at their medians."""
    varied = [covariates] if isinstance(covariates, str) else [*covariates]
    for name in varied:
        word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
        columns = fitter._central_values.columns
        if tied := [c for c in columns if c not in varied and word.search(c)]:
            raise NotOfferedError(
                f"The columns {tied} change with {name!r}, but this plot would hold "
                "them fixed. Vary them with it, or plot the model's "
                "predict_survival_function for records that differ in it."
            )
    plain = stock(fitter)
    return plain.plot_partial_effects_on_outcome(covariates, values, *args, **options)


def plot_step_cumulative_hazard(fitter: Any, **options: Any) -> Any:
    """Nelson and Aalen's curve, with its confidence interval."""
    return _plot_estimate(fitter, estimate="cumulative_hazard_", **options)
