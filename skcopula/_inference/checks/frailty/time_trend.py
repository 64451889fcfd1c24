"""Scores for coefficients b + c g(t) at c = 0, given the frailty.

They are those of the marginal likelihood on Cox's baseline. The trend g is taken to be
constant within each of up to 50 periods that hold equally many events.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ...._utils import Array
from ...fit.result import Result
from ...uncertainty.replicates import quietly
from ...uncertainty.sandwich import weighted_products
from ..residuals import FrailtyResiduals, residuals_of
from ..schoenfeld import TimeTrendScores, transform_time
from .evidence import FrailtyEvidence

_QUANTILES = np.arange(1, 50) / 50


def _of_process(residuals: FrailtyResiduals, transform: str) -> tuple[Array, Array]:
    data, cuts = residuals.data, residuals.cuts_at(_QUANTILES)
    assert data.covariates is not None and residuals.joint is not None
    times, weight = data.time[data.event], data.frequencies[data.event]
    period, g = np.searchsorted(cuts, times), transform_time(transform, data, times)
    levels = np.bincount(period, g * weight) / np.bincount(period, weight)
    levels /= np.ptp(levels) or 1.0
    trend = np.zeros(len(data.time))
    for j, fall in enumerate(-np.diff(levels)):
        trend += fall * residuals.up_to(cuts[j : j + 1])[0]
    rows = np.vstack([trend, residuals.centred(data.covariates) * trend])
    sums = residuals.outcomes.sum_by_cluster(rows, residuals.where)
    # The baseline is free to follow the trend itself.
    gradient, fitted = residuals.joint
    joint = gradient, np.vstack([fitted, sums[:1]])
    test = replace(residuals, joint=joint, within_clusters=False).test
    return test.shares_of(sums[1:] / data.covariates.std(axis=1)[:, None])


def frailty_time_trend(result: Result, transform: str, request: str) -> TimeTrendScores:
    """The scores of every coefficient, for `TimeTrendScores.test` with `robust`."""
    if not any(result.model.known_margins.covariate_names):
        raise ValueError(
            f"{request} is about the effects of covariates, and this model has none. "
            "Name some in the formula."
        )
    fit: Result | None = result
    if result.model.known_margins.has_density:
        with quietly():
            fit = FrailtyEvidence(result, None).refit(result.outcomes, margins="cox")
    if fit is None or not fit.converged or fit.model.known_margins.separated:
        raise ValueError(
            f"{request} needs finite hazard ratios on Cox's baseline, and these data "
            "have none. Drop a covariate that separates the events from the censored "
            "times, or merge its levels."
        )
    processes = cast("list[FrailtyResiduals]", residuals_of(fit, fit.outcomes))
    totals, shares = zip(*(_of_process(r, transform) for r in processes), strict=True)
    by_cluster = np.vstack(shares)
    variance = weighted_products(by_cluster, fit.outcomes)
    return TimeTrendScores(np.concatenate(totals), by_cluster, variance, fit.outcomes)
