"""Errors from resampling clusters, for margins that have no influence function."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.outcomes import Outcomes
from ..._utils import Array
from ..fit.result import Result, Uncertainty
from ..fit.specification import FitSpecification
from ..model.joint import JointModel
from .replicates import quietly, run_replicates
from .sandwich import margin_covariances

_RESAMPLES = 200


def resample(outcomes: Outcomes, rng: np.random.Generator) -> Outcomes:
    """Draw clusters with replacement, and give each its count as a weight."""
    size, weight = outcomes.n_clusters, outcomes.weight_or_ones
    if outcomes.sampling:
        drawn = weight * rng.multinomial(size, np.full(size, 1 / size))
    else:
        drawn = rng.multinomial(max(round(weight.sum()), 2), weight / weight.sum())
    return replace(outcomes, weight=drawn.astype(float))


def _refit(
    specification: FitSpecification, outcomes: Outcomes, rng: np.random.Generator
) -> Array:
    return specification.fit(resample(outcomes, rng)).parameters().linked


def refitted_models(result: Result) -> list[JointModel]:
    """Models of resampled data, from a fixed seed so that limits never change."""
    specification = replace(
        result.specification, start=result.model.dependence, nearby=True
    )
    rng, outcomes, models = np.random.default_rng(0), result.outcomes, []
    for _ in range(_RESAMPLES):
        with quietly(), suppress(ValueError, ArithmeticError):
            models.append(specification.fit(resample(outcomes, rng)).model)
    return models


def bootstrap_uncertainty(result: Result) -> Uncertainty:
    """The covariance of refits, from a fixed seed so that a summary never changes."""
    parameters, dependence = result.parameters(), result.model.dependence
    covariance, method = np.zeros((len(parameters.names),) * 2), "bootstrap"
    if parameters.estimated.any():
        specification = replace(result.specification, start=dependence, nearby=True)
        draws = run_replicates(
            partial(_refit, specification, result.outcomes),
            _RESAMPLES,
            label="Bootstrap",
            n_jobs=None,
            random_state=0,
            verbose=False,
        ).values
        covariance = np.atleast_2d(np.cov(draws.T))
        unknown = np.ptp(draws, axis=0) < 1e-9
        unknown |= np.isin(parameters.names, [*result.boundaries])
        unknown &= parameters.estimated
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        method = f"bootstrap, {len(draws)} resamples"
    return Uncertainty(covariance, method, margin_covariances(result.model, covariance))
