"""A risk score that ranks any records, whatever their members, strata and margins.

    risk = log(-log mean_k S(t_k | x))

The times t_k are typical of the fit's events, so the mean is the chance of outliving a
typical failure. It rises with the linear predictor under one proportional hazards or
accelerated failure time margin. Where curves cross, no single time decides the order.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from ..._data.outcomes import Outcomes
from ..._utils import Array, take

_QUANTILES = ndtri([0.1, 0.3, 0.5, 0.7, 0.9])
_EXTREME = 1e300


def log_time_moments(outcomes: Outcomes) -> tuple[float, float]:
    """The mean and standard deviation of the log event times. They reveal no record."""
    counted = outcomes.informative
    if (counted & outcomes.failed).any():
        counted = counted & outcomes.failed
    weight = outcomes.weight_or_ones[outcomes.cluster][counted]
    logs = np.log(outcomes.last_observed[counted])
    mean = np.average(logs, weights=weight)
    return float(mean), float(np.average((logs - mean) ** 2, weights=weight) ** 0.5)


def typical_times(mean: float, deviation: float) -> Array:
    """Quantiles of a log-normal distribution with those moments."""
    # If all events are at one time, rounding must not put these before it.
    return np.exp(mean + deviation * _QUANTILES + 1e-9)


def risk_score(hazards: Array) -> Array:
    """The (m,) finite risks, from (k, m) values of -log S at the typical times."""
    hazards = np.clip(hazards, 1 / _EXTREME, _EXTREME)
    failing = -np.expm1(-hazards).mean(axis=0)
    mean_hazard = -np.log1p(-np.minimum(failing, 0.5))
    if (high := failing > 0.5).any():
        mean_hazard[high] = np.log(len(hazards)) - logsumexp(-hazards[:, high], axis=0)
    return np.log(mean_hazard)


def distinct_records(design: Outcomes, by_cluster: bool) -> tuple[Outcomes, Array]:
    """The records whose margins differ, and the position of each among them.

    A matrix product may round equal rows differently, which would break their tie.
    If `by_cluster`, the covariates of the dependence tell margins apart too.
    """
    if design.path is not None:
        return design, np.arange(len(design.time))
    codes = np.zeros(len(design.time), dtype=np.int64)
    fields = [design.member, design.stratum, design.offset, design.covariates]
    if by_cluster:
        fields.append(take(design.cluster_covariates, design.cluster))
    for field in fields:
        for values in () if field is None else np.atleast_2d(field):
            level, levels = pd.factorize(values, use_na_sentinel=False)
            codes = pd.factorize(codes * len(levels) + level)[0]
    first = np.unique(codes, return_index=True)[1]
    return design.keep(np.isin(np.arange(len(codes)), first)), codes
