"""Every public member of the fitters in `margins_`, and how it is treated.

A member is `CHECKED` if lifelines' own is right for a margin. Otherwise the table holds
the function or property that replaces it, or a `Refusal`. A test fails if lifelines has
a member that is not here. A property that is replaced needs a hook in
`property_hooks.py`, unless it is Cox's.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import lifelines
import numpy as np
from lifelines.fitters import (
    BaseFitter,
    ParametericAFTRegressionFitter,
    ParametricRegressionFitter,
    ParametricUnivariateFitter,
    RegressionFitter,
    UnivariateFitter,
)

from . import curve_methods as curves
from . import inference_methods as inference
from . import record_methods as records
from .provenance import NotOfferedError

CHECKED = "checked"
REFIT = "refit"  # the fitter becomes a stock one, and forgets the model


class Refusal(NamedTuple):
    """A member that is not offered."""

    reason: str

    def error(self, name: str) -> NotOfferedError:
        return NotOfferedError(f"{name} is not offered. {self.reason}")


def _each(names: str, treatment: Any) -> dict[str, Any]:
    return dict.fromkeys(names.split(), treatment)


def _made(names: str, make: Callable[[str], Any]) -> dict[str, Any]:
    return {name: make(name) for name in names.split()}


_AT_TIMES = """survival_function_at_times cumulative_density_at_times
    cumulative_hazard_at_times hazard_at_times"""
_CURVE_PLOTS = """plot_survival_function plot_cumulative_density plot_cumulative_hazard
    plot_hazard plot_density"""
_NOT_THIS_CURVE = Refusal(
    "This fitter holds one step function, and lifelines does not derive this from it. "
    "Its predict gives that curve, and the model's predict_survival the survival. For "
    "a hazard or a density, use margins='spline'."
)
_NO_CHECK = Refusal(
    "lifelines' check takes the records as independent, and raises false alarms on "
    "clusters. Use the model's own check_assumptions(), or "
    "skcopula.diagnostics.proportional_hazards_test(model)."
)
_ESTIMATES = {
    **_each("params_ variance_matrix_", CHECKED),
    "summary": property(inference.summary),
    "print_summary": inference.print_summary,
    "log_likelihood_": property(inference.log_likelihood),
}
_CRITERIA = {
    "AIC_": inference.criterion("AIC_", lambda n_records: 2.0),
    "BIC_": inference.criterion("BIC_", np.log),
}

# A later class overrides an earlier one. A fitter gets only the members that it has.
MEMBERS: dict[type, dict[str, Any]] = {
    BaseFitter: {
        **_each("alpha label timeline weights event_observed durations", CHECKED),
        **_each("entry lower_bound upper_bound", CHECKED),
        **_each("fit fit_right_censoring fit_left_censoring", REFIT),
        "fit_interval_censoring": REFIT,
    },
    # Step curves. `nonparametric.py` writes their confidence intervals.
    UnivariateFitter: {
        **_each("predict plot percentile median_survival_time_", CHECKED),
        **_each("survival_function_ cumulative_density_ cumulative_hazard_", CHECKED),
        **_each("conditional_time_to_event_ confidence_interval_", CHECKED),
        "confidence_interval_survival_function_": CHECKED,
        "confidence_interval_cumulative_density_": CHECKED,
        "confidence_interval_cumulative_hazard_": CHECKED,
        **_each(f"{_AT_TIMES} {_CURVE_PLOTS}", _NOT_THIS_CURVE),
        "event_table": CHECKED,  # intervals have none
        "subtract": curves.combination(operator.sub, "diff"),
        "divide": curves.combination(operator.truediv, "ratio"),
    },
    lifelines.KaplanMeierFitter: {
        **_each("survival_function_at_times cumulative_density_at_times", CHECKED),
        **_each("plot_survival_function plot_cumulative_density plot_loglogs", CHECKED),
    },
    lifelines.BreslowFlemingHarringtonFitter: _each(
        "survival_function_at_times confidence_interval_cumulative_density", CHECKED
    ),
    lifelines.NelsonAalenFitter: {
        **_each("cumulative_hazard_at_times smoothed_hazard_ plot_hazard", CHECKED),
        **_each("ci_labels nelson_aalen_smoothing", CHECKED),
        "plot_cumulative_hazard": curves.plot_step_cumulative_hazard,
        "smoothed_hazard_confidence_intervals_": inference.smoothed_hazard_intervals,
        "percentile": _NOT_THIS_CURVE,  # which `median_survival_time_` calls
        "conditional_time_to_event_": CHECKED,  # lifelines refuses it
    },
    ParametricUnivariateFitter: {
        **_ESTIMATES,
        **_CRITERIA,
        **_each("hazard_ density_ breakpoints knot_locations n_knots", CHECKED),
        **_each("basis relu", CHECKED),
        **_made(f"{_AT_TIMES} density_at_times", curves.at_times),
        **_made(f"plot {_CURVE_PLOTS}", inference.widened_plot),
        # All the curves' intervals come from a private method, which is replaced.
        **_each("confidence_interval_hazard_ confidence_interval_density_", CHECKED),
        "percentile": curves.percentile,
        "conditional_time_to_event_": property(curves.conditional_time_to_event),
    },
    RegressionFitter: {
        **_ESTIMATES,
        **_each("duration_col event_col entry_col weights_col strata robust", CHECKED),
        **_each("penalizer l1_ratio regressors standard_errors_", CHECKED),
        **_each("predict_survival_function predict_cumulative_hazard", CHECKED),
        "plot_covariate_groups": CHECKED,  # it calls the next
        "plot_partial_effects_on_outcome": curves.plot_partial_effects,
        "plot": inference.widened_plot("plot"),
        "confidence_intervals_": inference.widened_attribute("confidence_intervals_"),
        "log_likelihood_ratio_test": inference.log_likelihood_ratio_test,
        "concordance_index_": property(records.concordance),
        "check_assumptions": _NO_CHECK,
    },
    ParametricRegressionFitter: {
        **_CRITERIA,
        **_each("fit_intercept force_no_intercept model_ancillary", CHECKED),
        **_each("lower_bound_col upper_bound_col baseline default_regressors", CHECKED),
        **_each("breakpoints n_breakpoints n_baseline_knots knots", CHECKED),
        **_each("basis relu set_knots predict_hazard", CHECKED),
        # These call the next two, and the last two do so at the columns' medians.
        **_each("predict_median median_survival_time_ mean_survival_time_", CHECKED),
        "predict_percentile": curves.predict_percentile,
        "predict_expectation": curves.predict_expectation,
        "score": records.score,
        "compute_residuals": Refusal(
            "lifelines computes residuals for Cox models only. Use margins='cox', or "
            "take Cox-Snell residuals from predict_cumulative_hazard."
        ),
    },
    ParametericAFTRegressionFitter: {
        "predict_expectation": curves.predict_aft_expectation
    },
    lifelines.LogLogisticAFTFitter: {"predict_percentile": CHECKED},
    lifelines.LogNormalAFTFitter: {"predict_percentile": CHECKED},
    lifelines.WeibullAFTFitter: {
        "predict_percentile": CHECKED,
        "hazard_ratios_": property(curves.hazard_ratios),
        "compute_followup_hazard_ratios": Refusal(
            "For a Weibull regression, lifelines gives time ratios under this name. "
            "Use margins='cox', whose fitter has this method."
        ),
    },
    lifelines.GeneralizedGammaRegressionFitter: {
        "predict_hazard": curves.predict_hazard
    },
    lifelines.PiecewiseExponentialRegressionFitter: {
        "predict_hazard": Refusal(
            "lifelines cannot predict this fitter's hazard. Use margins='piecewise'."
        )
    },
    lifelines.CoxPHFitter: {
        **_each("baseline_estimation_method n_baseline_knots knots", CHECKED),
        **_each("breakpoints cluster_col entries formula model", CHECKED),
        # The baseline is at the covariates' means, where the partial hazard is 1.
        **_each("baseline_hazard_ baseline_cumulative_hazard_", CHECKED),
        **_each("baseline_survival_ hazard_ratios_", CHECKED),
        **_each("predict_partial_hazard predict_log_partial_hazard", CHECKED),
        "predict_percentile": curves.predict_cox_percentile,
        "predict_median": curves.predict_cox_median,
        "predict_expectation": curves.predict_cox_expectation,
        "predict_hazard": Refusal(
            "Cox's curve is a step function, which has no hazard. Use "
            "predict_cumulative_hazard, or margins='spline'."
        ),
        "score": records.cox_score,
        "compute_residuals": records.cox_residuals,
        "compute_followup_hazard_ratios": records.cox_followup_hazard_ratios,
        "AIC_partial_": inference.criterion("AIC_partial_", lambda n_records: 2.0),
        "AIC_": Refusal(
            "Cox's model has a partial likelihood only. Use AIC_partial_ for "
            "independent records, or cross-validate the model's score."
        ),
    },
}

# The members that need each record's offset, where the model has one.
NEED_THE_OFFSET = """predict_survival_function predict_cumulative_hazard predict_hazard
    predict_percentile predict_median predict_expectation predict_partial_hazard
    predict_log_partial_hazard plot_partial_effects_on_outcome score compute_residuals
    compute_followup_hazard_ratios"""
NO_OFFSET = Refusal(
    "The model has an offset, which a lifelines fitter cannot read. Use the model's "
    "own predictions, such as predict_survival_function, and its score."
)


@cache
def treatments(kind: type) -> dict[str, Any]:
    """The table, for one class of fitter."""
    table: dict[str, Any] = {}
    for parent, members in MEMBERS.items():
        if issubclass(kind, parent):
            table |= members
    return table
