"""What the fitters in `margins_` say of records: scores, concordance and residuals."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lifelines.utils import CensoringType, concordance_index
from scipy.special import xlogy

from ..._data.outcomes import MarginData
from ..._utils import Array
from ..nonparametric.cox import CoxMargin, is_penalized
from ..nonparametric.partial_likelihood import PartialLikelihood
from ..nonparametric.risk_sets import RiskSets
from .export import ever_at_risk
from .inference_methods import log_likelihood
from .provenance import NotOfferedError, provenance_of, stock

_RESIDUALS = ("martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score")


def _read(fitter: Any, table: pd.DataFrame, method: str) -> pd.DataFrame:
    """The table's columns that the fit had, in their order."""
    ends = ["duration_col"]
    if CensoringType.is_interval_censoring(fitter):
        ends = ["lower_bound_col", "upper_bound_col"]
    roles = [*ends, "event_col", "weights_col", "entry_col", "strata"]
    columns = [name for role in roles if (name := getattr(fitter, role, None))]
    if fitter.weights_col and fitter.weights_col not in table and method == "score":
        table = table.assign(**{fitter.weights_col: 1.0})
    covariates = fitter.params_.index.get_level_values(-1).unique()
    wanted = [*covariates.drop("Intercept", errors="ignore"), *columns]
    if missing := [name for name in wanted if name not in table]:
        raise KeyError(
            f"{method} did not find {missing}. It reads a row per record or episode, "
            f"with the covariates and the columns {columns}. Rename yours so."
        )
    return table[wanted]


def mean_loss(fitter: Any, values: Array, times: tuple[Any, Any], *data: Any) -> float:
    """What a regression fitter's `score` calls, with its parameters in their order."""
    groups = fitter.params_.index.get_level_values(0)
    params = {group: values[groups == group] for group in groups}
    if times[1] is None:
        return -fitter._log_likelihood_right_censoring(params, times, *data)
    times = times[0].clip(1e-25), times[1].clip(max=1e25)
    return -fitter._log_likelihood_interval_censoring(params, times, *data)


def concordance_refusal(fitter: Any) -> str | None:
    """Why the records have no concordance, if they have none."""
    facts = provenance_of(fitter)
    if facts.plain_records and not (facts.dependent_censoring or facts.offset):
        return None
    return (
        "lifelines' concordance ignores weights, entry times, intervals, offsets and "
        "terminal events, and these data have one of them. Compare models by their own "
        "score."
    )


def _require_plain_records(fitter: Any) -> None:
    if reason := concordance_refusal(fitter):
        raise NotOfferedError(reason)


def concordance(fitter: Any) -> float:
    """Harrell's concordance of the records that were fitted, within any strata."""
    _require_plain_records(fitter)
    return stock(fitter).concordance_index_


def survival_ranks(fitter: Any, table: pd.DataFrame, medians: Any) -> Array:
    """What orders the lifetimes: the medians, or -H at one time if some have none."""
    if medians is not None and np.isfinite(medians).all():
        return np.atleast_1d(medians)
    time = np.median(fitter.timeline)
    return -fitter.predict_cumulative_hazard(table, times=[time]).to_numpy()[0]


def score(fitter: Any, df: Any, scoring_method: str = "log_likelihood") -> float:
    """The records' mean marginal log-likelihood, or their concordance."""
    table = _read(fitter, df, "score")
    if scoring_method == "concordance_index":
        _require_plain_records(fitter)
        ranks = survival_ranks(fitter, table, fitter.predict_median(table))
        times, events = table[fitter.duration_col], table[fitter.event_col]
        return concordance_index(times, ranks, events)
    log_likelihood(fitter)  # which refuses where there is none
    plain = stock(fitter)
    plain._neg_likelihood = partial(mean_loss, plain)
    return plain.score(table, scoring_method)


def _cox_data(fitter: Any, table: pd.DataFrame) -> MarginData:
    """The records, with the covariates centred as the baseline's are."""
    centred = table[fitter.params_.index].astype(float) - fitter._norm_mean
    return MarginData(
        table[fitter.duration_col].to_numpy(float),
        table[fitter.event_col].to_numpy(bool),
        table[fitter.weights_col].to_numpy(float) if fitter.weights_col else None,
        centred.to_numpy(float).T,
        pd.factorize(table[fitter.strata])[0] if fitter.strata else None,
        entry=table[fitter.entry_col].to_numpy(float) if fitter.entry_col else None,
        sampling=provenance_of(fitter).sampling,
    )


def _partial_likelihood(data: MarginData) -> PartialLikelihood:
    assert data.covariates is not None
    n_strata = 1 if data.stratum is None else data.stratum.max() + 1
    return PartialLikelihood(RiskSets(data, n_strata), data.covariates)


def cox_score(fitter: Any, df: Any, scoring_method: str = "log_likelihood") -> float:
    """The records' mean partial log-likelihood, or their concordance."""
    table = _read(fitter, df, "score")
    if scoring_method != "log_likelihood":
        _require_plain_records(fitter)
        return stock(fitter).score(table, scoring_method)
    data = _cox_data(fitter, table)
    total = _partial_likelihood(data)(fitter.params_.to_numpy(), exact=False)[0]
    return total / data.frequencies.sum()


def cox_residuals(fitter: Any, training_dataframe: Any, kind: str) -> pd.DataFrame:
    """Residuals of one kind, in order of stratum and time.

    Schoenfeld's are scaled by the number of events times the inverse information, and
    not by the robust covariance. Source: Grambsch and Therneau (1994).
    """
    inverse_information = provenance_of(fitter).inverse_information
    if kind == "delta_beta":
        raise NotOfferedError(
            "Delta-beta residuals leave out one record, where the independent unit is "
            "the cluster. To find influential clusters, add up kind='score' in each."
        )
    if kind == "scaled_schoenfeld" and inverse_information is None:
        raise NotOfferedError(
            "This fitter was stored without its information matrix, which scales "
            "these residuals. Fit again, or use kind='schoenfeld'."
        )
    if kind not in _RESIDUALS:
        raise ValueError(f"kind={kind!r} is not known. Use one of {[*_RESIDUALS]}.")
    outcome = [fitter.duration_col, fitter.event_col]
    table = _read(fitter, training_dataframe, "compute_residuals")
    table = table.sort_values([fitter.strata, *outcome] if fitter.strata else outcome)
    data, params = _cox_data(fitter, table), fitter.params_
    if kind in ("martingale", "deviance"):
        expected = _cox_cumulative_hazard(fitter, table)
        values = data.event - expected
        if kind == "deviance":
            squares = -2 * (values + xlogy(data.event, expected))
            values = np.sign(values) * np.sqrt(np.maximum(squares, 0.0))
        return table[outcome].astype({outcome[1]: bool}).assign(**{kind: values})
    if params.empty:
        raise NotOfferedError(
            f"The {kind} residuals are those of covariates, and this model has none. "
            "Use kind='martingale'."
        )
    likelihood = _partial_likelihood(data)
    if kind == "score":
        values = likelihood.score_residuals(params.to_numpy()) * data.frequencies
        return pd.DataFrame(values.T, table.index, params.index)
    values = likelihood.schoenfeld_residuals(params.to_numpy())[:, data.event]
    if kind == "scaled_schoenfeld":
        values = (data.frequencies @ data.event) * inverse_information @ values
    return pd.DataFrame(values.T, table.index[data.event], params.index)


def _cox_cumulative_hazard(fitter: Any, table: pd.DataFrame) -> Array:
    """What H gains during each record's follow-up."""
    baseline = fitter.baseline_cumulative_hazard_
    steps = np.searchsorted(baseline.index, table[fitter.duration_col], "right")
    columns = 0
    if fitter.strata:
        columns = table[fitter.strata].map(baseline.columns.get_loc).to_numpy(int)
    curves = np.pad(baseline.to_numpy(), [(1, 0), (0, 0)])
    gain = curves[steps, columns]
    if fitter.entry_col:
        entered = np.searchsorted(baseline.index, table[fitter.entry_col], "right")
        gain = gain - curves[entered, columns]
    return gain * fitter.predict_partial_hazard(table).to_numpy()


def cox_followup_hazard_ratios(
    fitter: Any, training_df: Any, followup_times: Iterable[float]
) -> pd.DataFrame:
    """The hazard ratios that the study would have found, had it ended at each time."""
    table = _read(fitter, training_df, "compute_followup_hazard_ratios")
    if is_penalized(fitter) and fitter.entry_col:
        raise NotOfferedError(
            "lifelines would refit this penalised fitter without its entry times. Cut "
            "the follow-up at each time yourself, and fit the model again."
        )
    if is_penalized(fitter):
        return stock(fitter).compute_followup_hazard_ratios(table, followup_times)
    if constant := [name for name in fitter.params_.index if table[name].nunique() < 2]:
        raise ValueError(f"{constant} do not vary here. Pass all the fitted records.")
    data, ratios = _cox_data(fitter, table), {}
    for end in sorted(followup_times):
        event = data.event & (data.time <= end)
        if not event.any():
            raise ValueError(f"There is no event by the time {end}. Use later times.")
        cut = data._replace(time=np.minimum(data.time, end), event=event)
        margin = CoxMargin.fit(None, ever_at_risk(cut)[0])
        finite = ~margin.infinite(())
        ratios[end] = np.exp(np.where(finite, margin.params / margin.scale, np.nan))
    return pd.DataFrame(ratios, index=fitter.params_.index).T
