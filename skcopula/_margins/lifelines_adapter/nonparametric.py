"""lifelines' nonparametric fitters: the curves they stand for, and fitted copies."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from lifelines import (
    BreslowFlemingHarringtonFitter,
    KaplanMeierFitter,
    NelsonAalenFitter,
)
from lifelines.utils import median_survival_times

from ..._data.outcomes import MarginData
from ..._data.size_limits import check_size
from ..._utils import Array
from ..nonparametric.risk_sets import BRESLOW, EFRON, PRODUCT, RiskSets, count_records
from .export import calling_lifelines

_STOCK = (KaplanMeierFitter, NelsonAalenFitter, BreslowFlemingHarringtonFitter)
_MOST_REPEATED_RECORDS = 1_000_000


def is_stock(template: Any) -> bool:
    """Whether the curve is one that `RiskSets.jumps` knows."""
    return template is None or type(template) in _STOCK


def rule_of(template: Any) -> str:
    """The rule for a fitter's jumps. One of unknown kind is close to any."""
    if isinstance(template, KaplanMeierFitter | None):
        return PRODUCT
    return EFRON if getattr(template, "nelson_aalen_smoothing", True) else BRESLOW


def read_curve(fitter: Any) -> tuple[Array, Array, Array]:
    """A fitted fitter's times, H at each, and how many failed there."""
    if hasattr(fitter, "survival_function_"):
        curve = fitter.survival_function_.mean(axis=1)  # Turnbull's has two bounds
        with np.errstate(divide="ignore"):  # the curve may reach 0
            levels = np.maximum(-np.log(np.maximum(curve.to_numpy(), 0.0)), 0.0)
    else:
        curve = fitter.cumulative_hazard_.iloc[:, 0]
        levels = curve.to_numpy()
    n_events = np.zeros(len(curve))
    if (table := vars(fitter).get("event_table")) is not None:
        n_events = table["observed"].reindex(curve.index).to_numpy()
    times = curve.index.to_numpy(dtype=float)
    finite = np.isfinite(times)
    return times[finite], levels[finite], n_events[finite]


def spell_out(data: MarginData) -> MarginData:
    """Repeat each entry by its frequency, if the weights are counts."""
    counts = count_records(data)
    if data.weight is None or not np.array_equal(counts, data.weight):
        return data
    n_columns = 2 + (0 if data.covariates is None else len(data.covariates))
    check_size(int(counts.sum()) * n_columns, "The sample, with its rows repeated,")
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    return data.take(rows)._replace(weight=None)


def _fit(template: Any, data: MarginData) -> Any:
    fitter = KaplanMeierFitter() if template is None else copy.deepcopy(template)
    vars(fitter).pop("_event_table", None)  # a cache that a refit would keep
    options = {} if data.weight is None else {"weights": data.weight}
    # That warning concerns the fitter's own variances, which are not used.
    with calling_lifelines("weights are not integers"):
        return fitter.fit(data.time, data.event, **options)


def custom_jumps(template: Any, data: MarginData, sets: RiskSets) -> Array:
    """The jumps, by slot, of the curve that a user's own fitter finds."""
    name = type(template).__name__
    remedy = "Use margins='kaplan-meier'."
    if data.stratum is not None:
        raise ValueError(f"{name} cannot be fitted by strata. {remedy}")
    data = spell_out(data)
    try:
        times, levels, _ = read_curve(_fit(template, data))
    except (TypeError, IndexError) as error:
        if data.weight is None:
            raise
        raise ValueError(f"{name} does not take these weights. {remedy}") from error
    if data.weight is not None and np.ptp(data.weight) > 0:
        unweighted = read_curve(_fit(template, data._replace(weight=None)))[1]
        if np.array_equal(levels, unweighted):
            raise ValueError(f"{name} ignores weights that are not counts. {remedy}")
    at_events = np.append(0.0, levels)[np.searchsorted(times, sets.times, "right")]
    if not np.isin(times[levels > np.append(0.0, levels[:-1])], sets.times).all():
        raise ValueError(
            f"The curve of {name} moves between the event times, so it is neither a "
            f"step function of them nor a parametric model. {remedy}"
        )
    return np.append(0.0, np.diff(at_events, prepend=0.0))


def holding_curve(template: Any, data: MarginData, knots: Array, levels: Array) -> Any:
    """A fitted copy of a fitter, whose curve has these steps."""
    if not is_stock(template):
        return _fit(template, spell_out(data))
    if rule_of(template) != EFRON:
        return _fit(template, data)
    if data.frequencies.sum() <= _MOST_REPEATED_RECORDS:
        data = spell_out(data)
    if data.weight is None:
        return _fit(template, data)
    # lifelines takes tied events in turn only without weights. Its limits are moved
    # along with the curve, in proportion.
    plain = _fit(NelsonAalenFitter(template.alpha, False), data)
    hazard = levels[np.searchsorted(knots, plain.timeline, "right")][:, None]
    ratio = hazard / np.maximum(plain.cumulative_hazard_.to_numpy(), 1e-300)
    limits = plain.confidence_interval_.to_numpy() * ratio
    fitter = _fit(template, data._replace(weight=None))
    fitter.weights, fitter.event_table = plain.weights, plain.event_table
    if isinstance(fitter, NelsonAalenFitter):
        fitter.cumulative_hazard_.iloc[:] = hazard
        fitter.confidence_interval_.iloc[:] = limits
    else:
        fitter.survival_function_.iloc[:] = np.exp(-hazard)
        fitter.confidence_interval_.iloc[:] = np.exp(-limits)
    return fitter


def check_takes_intervals(template: Any) -> None:
    """Refuse a nonparametric fitter that has no form for intervals."""
    if template is not None and type(template) is not KaplanMeierFitter:
        raise ValueError(
            f"{type(template).__name__} cannot be a margin for intervals or left "
            "censoring. Use margins='turnbull', or 'spline'."
        )


def holding_turnbull(
    template: Any, data: MarginData, knots: Array, levels: Array
) -> Any:
    """A KaplanMeierFitter whose curve has these steps, and has no limits."""
    assert data.upper is not None
    fitter = KaplanMeierFitter() if template is None else copy.deepcopy(template)
    upper = np.where(data.event, data.time, data.upper)
    # Any fit whose timeline is ours will do, and lifelines' own for intervals is slow.
    ends = np.where(upper < np.inf, upper, data.time)
    timeline = np.unique(np.concatenate([[0.0], data.time, ends]))
    with calling_lifelines():
        fitter.fit(ends, data.failed, timeline=timeline)
    survival = np.exp(-levels[np.searchsorted(knots, timeline, "right")])[:, None]
    fitter.survival_function_.iloc[:] = survival
    fitter.cumulative_density_.iloc[:] = 1 - survival
    fitter.confidence_interval_.iloc[:] = np.nan
    fitter.confidence_interval_survival_function_.iloc[:] = np.nan
    fitter.confidence_interval_cumulative_density_.iloc[:] = np.nan
    fitter._median = median_survival_times(fitter.survival_function_)
    fitter.lower_bound, fitter.upper_bound = data.time, upper
    fitter.weights = data.frequencies
    return fitter
