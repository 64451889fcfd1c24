"""Intervals, tests and criteria of the fitters in `margins_`.

lifelines assumes normal estimates, and the likelihood of independent records. These
use the model's Student's t, and refuse what needs that likelihood where it is not one.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricUnivariateFitter
from lifelines.utils import string_rjustify
from lifelines.utils.printer import Printer
from scipy.special import ndtri, stdtr, stdtrit

from ..._utils import Array
from .provenance import NotOfferedError, provenance_of, stock, stock_class

_NORMAL_DF = 1e10  # Student's t is as good as normal here
_NOT_ALONE = (
    "needs the maximised likelihood of independent records. This fit has clusters, "
    "sampling weights, a penalty, or estimates that were found with other parameters."
)


def interval_reach(df: Any, alpha: float) -> Any:
    """How many standard errors an interval of level 1 - alpha reaches."""
    return stdtrit(np.minimum(df, _NORMAL_DF), 1 - alpha / 2)


def _degrees_of_freedom(fitter: Any) -> Array:
    facts, keys = provenance_of(fitter), fitter.variance_matrix_.index
    names = keys.get_level_values(-1)
    df = [facts.covariate_df.get(name, facts.baseline_df) for name in names]
    return np.minimum(df, _NORMAL_DF)


def widened(fitter: Any) -> Any:
    """A stock fitter whose normal intervals are as wide as Student's."""
    plain, df = stock(fitter), _degrees_of_freedom(fitter)
    ratio = interval_reach(df, fitter.alpha) / ndtri(1 - fitter.alpha / 2)
    ratio = np.where(df < _NORMAL_DF, ratio, 1.0)
    if isinstance(fitter, ParametricUnivariateFitter):
        plain.variance_matrix_ = plain.variance_matrix_ * np.outer(ratio, ratio)
    else:
        inner = vars(plain).get("_model", plain)
        inner.standard_errors_ = inner.standard_errors_ * ratio
        inner.confidence_intervals_ = inner._compute_confidence_intervals()
    return plain


def widened_attribute(name: str) -> property:
    """A table of confidence intervals, by Student's t."""
    return property(lambda fitter: getattr(widened(fitter), name))


def widened_plot(name: str) -> Callable[..., Any]:
    """A plot with confidence intervals, by Student's t."""

    def plot(fitter: Any, *args: Any, **options: Any) -> Any:
        return getattr(widened(fitter), name)(*args, **options)

    return plot


def summary(fitter: Any) -> pd.DataFrame:
    """The estimates, with intervals and p-values by Student's t."""
    table, unwidened = widened(fitter).summary, stock(fitter).summary
    table[["se(coef)", "z"]] = unwidened[["se(coef)", "z"]]
    is_univariate = isinstance(fitter, ParametricUnivariateFitter)
    if is_univariate and fitter._compare_to_values is fitter._initial_values:
        table[["cmp to", "z"]] = np.nan  # an optimiser's start is no hypothesis
    df, z = _degrees_of_freedom(fitter), table["z"].abs()
    is_normal = (df == _NORMAL_DF) & z.notna()
    table["p"] = np.where(is_normal, unwidened["p"], 2 * stdtr(df, -z))
    with np.errstate(divide="ignore"):
        table["-log2(p)"] = -np.log2(table["p"])
    return table


def log_likelihood(fitter: Any) -> float:
    """The sum of the records' marginal log-likelihoods, at the model's estimates."""
    if provenance_of(fitter).dependent_censoring:
        raise NotOfferedError(
            "A terminal event censors this member and depends on it, so its margin has "
            "no likelihood alone. Use the model's log_likelihood_ or score."
        )
    return stock(fitter).log_likelihood_


def criterion(name: str, penalty: Callable[[float], float]) -> property:
    """penalty(n) p - 2 log L, for n records and p estimated parameters."""

    def value(fitter: Any) -> float:
        facts = provenance_of(fitter)
        if not facts.stand_alone:
            raise NotOfferedError(
                f"{name} {_NOT_ALONE} Compare models by their own aic_ or bic_, or by "
                "cross-validating their score."
            )
        if facts.episodes and name == "BIC_":
            raise NotOfferedError(
                "BIC_ counts independent records, and this fitter holds the episodes "
                "of covariate paths. Use the model's own bic_."
            )
        n_records = facts.n_records or np.sum(fitter.weights)
        n_parameters = len(fitter.variance_matrix_) - facts.n_fixed
        return penalty(n_records) * n_parameters - 2 * fitter.log_likelihood_

    return property(value)


def log_likelihood_ratio_test(fitter: Any) -> Any:
    """Test all coefficients against 0, where the records are independent."""
    if not provenance_of(fitter).stand_alone:
        raise NotOfferedError(
            f"The likelihood-ratio test {_NOT_ALONE} Use the p-values in summary, or "
            "skcopula.diagnostics.wald_test on the model."
        )
    return stock(fitter).log_likelihood_ratio_test()


def print_summary(
    fitter: Any,
    decimals: int = 2,
    style: str | None = None,
    columns: Any = None,
    **headers: Any,
) -> None:
    """Print the estimates, with those figures of the fit that are offered."""

    def offered(figures: dict[str, Callable[[], Any]]) -> list[tuple[str, str]]:
        rows = []
        for label, figure in figures.items():
            with suppress(AttributeError):  # refused, or not of this kind of fitter
                value = figure()
                text = value if isinstance(value, str) else f"{value:.{decimals}f}"
                rows.append((label, text))
        return rows

    def ratio_test() -> str:
        test = fitter.log_likelihood_ratio_test()
        size = f"{test.test_statistic:.{decimals}f} on {test.degrees_freedom} df"
        return f"{size}, p = {test.p_value:.2g}"

    def n_events() -> str:
        return f"{fitter.weights[fitter.event_observed > 0].sum():g}"

    partial = "partial " if "_model" in vars(fitter) else ""
    above = {
        "number of observations": lambda: f"{fitter.weights.sum():g}",
        "number of events observed": n_events,
        f"{partial}log-likelihood": lambda: fitter.log_likelihood_,
    }
    below = {
        "Concordance": lambda: fitter.concordance_index_,
        f"{partial}AIC": lambda: getattr(fitter, "AIC_partial_" if partial else "AIC_"),
        "log-likelihood ratio test": ratio_test,
    }
    rows = offered(above), offered(below)
    printer = Printer(fitter, *rows, string_rjustify(25), headers, decimals, columns)
    printer.print(style=style)


def smoothed_hazard_intervals(
    fitter: Any, bandwidth: float, hazard_: Any = None
) -> Any:
    """The confidence interval of a smoothed hazard, where records are independent."""
    facts = provenance_of(fitter)
    if facts.truncated or not facts.stand_alone:
        raise NotOfferedError(
            "A smoothed hazard's confidence interval would ignore clusters, entry "
            "times and sampling weights. smoothed_hazard_ gives the curve alone, and "
            "margins='spline' a hazard with its interval."
        )
    method = stock_class(fitter).smoothed_hazard_confidence_intervals_
    table = method(fitter, bandwidth, hazard_)
    table.iloc[:] = np.sort(table.to_numpy(), axis=1)  # lifelines swaps the two ends
    return table
