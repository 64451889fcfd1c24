"""lifelines' nonparametric fitters: margins from them, and copies that hold ours."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from lifelines.utils import median_survival_times, survival_table_from_events

from ..._data.outcomes import MarginData
from ..._data.size_limits import check_size
from ..._utils import Array
from ..base import Names
from ..nonparametric.curve_variance import curve_variance
from ..nonparametric.kaplan_meier import (
    COARSE_FROM,
    NonparametricMargin,
    has_intervals,
    is_stock,
    jump_rule,
    refuse_offset,
)
from ..nonparametric.risk_sets import EFRON, RiskSets, count_records
from ..nonparametric.turnbull import TurnbullMargin
from .export import calling_lifelines, fit_univariate
from .inference_methods import interval_reach

_MOST_REPEATED_RECORDS = 1_000_000


def _read_curve(fitter: Any) -> tuple[Array, Array, Array]:
    """A fitted fitter's times, H at each, and how many failed there."""
    if hasattr(fitter, "survival_function_"):
        curve = fitter.survival_function_.mean(axis=1)  # Turnbull's has two bounds
        with np.errstate(divide="ignore"):  # the curve may reach 0
            cumulative = np.maximum(-np.log(np.maximum(curve.to_numpy(), 0.0)), 0.0)
    else:
        curve = fitter.cumulative_hazard_.iloc[:, 0]
        cumulative = curve.to_numpy()
    n_events = np.zeros(len(curve))
    if (table := vars(fitter).get("event_table")) is not None:
        n_events = table["observed"].reindex(curve.index).to_numpy()
    times = curve.index.to_numpy(dtype=float)
    finite = np.isfinite(times)
    return times[finite], cumulative[finite], n_events[finite]


def wrap_curve(fitter: Any) -> NonparametricMargin:
    """The margin of a nonparametric fitter that has been fitted."""
    times, curve, n_events = _read_curve(fitter)
    jumps = curve > np.append(0.0, curve[:-1])
    curve, n_events = np.append(0.0, curve[jumps]), np.append(0, n_events[jumps])
    ties: dict[str, Any] = {"tied": n_events >= 2, "coarse": n_events >= COARSE_FROM}
    return NonparametricMargin(fitter, times[jumps], curve, times[-1], **ties)


def fit_curve(template: Any, data: MarginData, strata: Names) -> NonparametricMargin:
    """Fit a nonparametric fitter's curve; for None, Kaplan-Meier's or Turnbull's."""
    NonparametricMargin.require_suitable(data)
    if has_intervals(data):
        if template is not None and type(template) is not KaplanMeierFitter:
            raise ValueError(
                f"{type(template).__name__} cannot be a margin for intervals or left "
                "censoring. Use margins='turnbull', or 'spline'."
            )
        return TurnbullMargin.fit(template, data, strata)
    if is_stock(template):
        return NonparametricMargin.fit(template, data, strata)
    refuse_offset(data)
    if data.entry is not None and data.entry.any():
        raise ValueError(
            f"{type(template).__name__} cannot be a margin with entry times, since its "
            "curve cannot be checked against the risk sets. Use lifelines' own "
            "KaplanMeierFitter or NelsonAalenFitter."
        )
    sets = RiskSets(data)
    jumps = _custom_jumps(template, data, sets)
    return NonparametricMargin.from_jumps(template, data, strata, sets, jumps)


def spell_out(data: MarginData) -> MarginData:
    """Repeat each record by its frequency, if the weights are counts."""
    counts = count_records(data)
    if data.weight is None or not np.array_equal(counts, data.weight):
        return data
    n_columns = 2 + (0 if data.covariates is None else len(data.covariates))
    check_size(int(counts.sum()) * n_columns, "The sample, with its rows repeated,")
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    return data.take(rows)._replace(weight=None)


def _fit(template: Any, data: MarginData) -> Any:
    fitter = KaplanMeierFitter() if template is None else copy.deepcopy(template)
    # That warning concerns the fitter's own variances, which are not used.
    return fit_univariate(fitter, data.at(data.time), "weights are not integers")


def _custom_jumps(template: Any, data: MarginData, sets: RiskSets) -> Array:
    """The jumps, by event-time index, of the curve that a user's own fitter finds."""
    name = type(template).__name__
    remedy = "Use margins='kaplan-meier'."
    if data.stratum is not None:
        raise ValueError(f"{name} cannot be fitted by strata. {remedy}")
    data = spell_out(data)
    try:
        times, curve, _ = _read_curve(_fit(template, data))
    except (TypeError, IndexError) as error:
        if data.weight is None:
            raise
        raise ValueError(f"{name} does not take these weights. {remedy}") from error
    if data.weight is not None and np.ptp(data.weight) > 0:
        unweighted = _read_curve(_fit(template, data._replace(weight=None)))[1]
        if np.array_equal(curve, unweighted):
            raise ValueError(f"{name} ignores weights that are not counts. {remedy}")
    at_events = np.append(0.0, curve)[np.searchsorted(times, sets.times, "right")]
    if not np.isin(times[curve > np.append(0.0, curve[:-1])], sets.times).all():
        raise ValueError(
            f"The curve of {name} moves between the event times, so it is neither a "
            f"step function of them nor a parametric model. {remedy}"
        )
    return np.append(0.0, np.diff(at_events, prepend=0.0))


def _with_entry_times(
    template: Any, data: MarginData, knots: Array, curve: Array
) -> Any:
    """lifelines' own fit would fail where a risk set empties, and start after 0."""
    fitter = KaplanMeierFitter() if template is None else copy.deepcopy(template)
    assert data.entry is not None
    timeline = np.unique(np.concatenate([[0.0], data.entry, data.time]))
    with calling_lifelines():
        fitter.fit(data.time, data.event, timeline=timeline)
    hazard = curve[np.searchsorted(knots, timeline, "right")][:, None]
    curves = {
        "cumulative_hazard_": hazard,
        "survival_function_": np.exp(-hazard),
        "cumulative_density_": -np.expm1(-hazard),
    }
    for name in curves.keys() & vars(fitter).keys():
        getattr(fitter, name).iloc[:] = curves[name]
    if isinstance(fitter, KaplanMeierFitter):
        fitter._median = median_survival_times(fitter.survival_function_)
    fitter.entry, fitter.weights = data.entry, data.frequencies
    fitter.event_table = survival_table_from_events(
        data.time, data.event, data.entry, weights=data.frequencies
    )
    return fitter


def fitted_curve_fitter(
    template: Any, data: MarginData, knots: Array, curve: Array
) -> Any:
    """A fitted copy of a fitter, whose curve has these steps."""
    if data.entry is not None:
        return _with_entry_times(template, data, knots, curve)
    if not is_stock(template):
        return _fit(template, spell_out(data))
    if jump_rule(template) != EFRON:
        return _fit(template, data)
    if data.frequencies.sum() <= _MOST_REPEATED_RECORDS:
        data = spell_out(data)
    if data.weight is None:
        return _fit(template, data)
    # lifelines takes tied events in turn only without weights.
    plain = _fit(NelsonAalenFitter(template.alpha, False), data)
    hazard = curve[np.searchsorted(knots, plain.timeline, "right")][:, None]
    fitter = _fit(template, data._replace(weight=None))
    fitter.weights, fitter.event_table = plain.weights, plain.event_table
    if isinstance(fitter, NelsonAalenFitter):
        fitter.cumulative_hazard_.iloc[:] = hazard
    else:
        fitter.survival_function_.iloc[:] = np.exp(-hazard)
    return fitter


def set_confidence_intervals(
    fitter: Any, data: MarginData, cluster: Array, knots: Array, curve: Array
) -> None:
    """Give a step curve pointwise intervals that allow for clusters and weights.

    They are H exp(-+ t se / H), on the scale log H that lifelines uses.
    """
    is_textbook = type(fitter) in (KaplanMeierFitter, NelsonAalenFitter)
    is_plain = data.weight is None and data.entry is None
    if is_textbook and is_plain and np.diff(cluster).all():
        return  # lifelines' own are right
    variance, df = curve_variance(data, cluster, jump_rule(fitter))
    event_times = np.unique(data.time[data.event])
    for name, table in list(vars(fitter).items()):
        if not name.startswith("confidence_interval"):
            continue
        hazard = curve[np.searchsorted(knots, table.index, "right"), None]
        se = variance[np.searchsorted(event_times, table.index, "right"), None] ** 0.5
        reach = interval_reach(df, fitter.alpha) * se / np.where(hazard, hazard, 1.0)
        with np.errstate(over="ignore"):
            ends = hazard * np.exp(reach * [-1, 1])
        if "density" in name:
            ends = -np.expm1(-ends)
        elif "hazard" not in name and hasattr(fitter, "survival_function_"):
            ends = np.exp(-ends[:, ::-1])
        setattr(fitter, name, pd.DataFrame(ends, table.index, table.columns))


def fitted_turnbull_fitter(
    template: Any, data: MarginData, knots: Array, curve: Array
) -> Any:
    """A KaplanMeierFitter whose curve has these steps, and no confidence interval."""
    fitter = KaplanMeierFitter() if template is None else copy.deepcopy(template)
    given = np.inf if data.upper is None else data.upper
    upper = np.where(data.event, data.time, given)
    # Any fit whose timeline is ours will do, and lifelines' own for intervals is slow.
    ends = np.where(upper < np.inf, upper, data.time)
    timeline = np.unique(np.concatenate([[0.0], data.time, ends]))
    with calling_lifelines():
        fitter.fit(ends, data.failed, timeline=timeline)
    survival = np.exp(-curve[np.searchsorted(knots, timeline, "right")])[:, None]
    fitter.survival_function_.iloc[:] = survival
    fitter.cumulative_density_.iloc[:] = 1 - survival
    fitter.confidence_interval_.iloc[:] = np.nan
    fitter.confidence_interval_survival_function_.iloc[:] = np.nan
    fitter.confidence_interval_cumulative_density_.iloc[:] = np.nan
    fitter._median = median_survival_times(fitter.survival_function_)
    fitter.lower_bound, fitter.upper_bound = data.time, upper
    fitter.weights = data.frequencies
    return fitter
