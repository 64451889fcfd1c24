"""The cluster bootstrap, for fits that have no influence function, as Turnbull's.

Its seeds are fixed, so that a summary or a prediction never changes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._utils import Array, progress
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from ..fit.specification import FitSpecification
from .refits import Refits, margin_covariances, warm_start
from .replicates import FIT_FAILURES, quietly, run_replicates
from .sandwich import blank

N_RESAMPLES = 200
_Value = TypeVar("_Value")


def resample(outcomes: Outcomes, rng: np.random.Generator) -> Outcomes:
    """Draw clusters with replacement, and give each its count as a weight."""
    size, weight = outcomes.n_clusters, outcomes.weight_or_ones
    if outcomes.sampling:
        drawn = weight * rng.multinomial(size, np.full(size, 1 / size))
    else:
        drawn = rng.multinomial(max(round(weight.sum()), 2), weight / weight.sum())
    return replace(outcomes, weight=drawn.astype(float))


def draw_clusters(outcomes: Outcomes, rng: np.random.Generator) -> Array:
    """The same draw as positions of clusters, for steps that take no weights."""
    size, weight = outcomes.n_clusters, outcomes.weight
    if weight is None or outcomes.sampling:
        return rng.integers(size, size=size)
    return rng.choice(size, round(weight.sum()), p=weight / weight.sum())


def with_fixed_knots(
    result: Result, specification: FitSpecification
) -> FitSpecification:
    """Keep the knots of the fit's margins, without which parameters change meaning."""
    margins = result.model.known_margins.pinned(specification.margins)
    return replace(specification, margins=margins)


def require_same_parameters(names: list[str], refitted: list[str]) -> None:
    """Refuse a refit whose estimates cannot be set beside those of the data."""
    if refitted != names:
        lost = [name for name in names if name not in refitted]
        what = f"no estimate of {lost[0]}" if lost else "other parameters"
        raise ValueError(
            f"The resample gives {what}, as it has other strata, spline knots or pieces"
        )


def require_same_strata(outcomes: Outcomes, drawn: Outcomes, margins: Margins) -> None:
    """Refuse a resample that says nothing of some parametric baseline."""
    if outcomes.stratum is None or not margins.has_density:
        return
    samples = (o.by_margin(margins.shared, o.informative) for o in (outcomes, drawn))
    for (_, whole), (_, part) in zip(*samples, strict=True):
        assert whole.stratum is not None
        assert part.stratum is not None
        if (absent := np.setdiff1d(whole.stratum, part.stratum)).size:
            name = outcomes.stratum_names[absent[0]]
            raise ValueError(f"The resample has no record in stratum {name!r}")


def seeded_resamples(
    outcomes: Outcomes, statistic: Callable[[Outcomes], _Value]
) -> list[_Value]:
    """A statistic of each resample that has one."""
    rng, values = np.random.default_rng(0), []
    for _ in progress(range(N_RESAMPLES), N_RESAMPLES, "Bootstrap"):
        with quietly(), suppress(*FIT_FAILURES):
            values.append(statistic(resample(outcomes, rng)))
    return values


def bootstrap_refits(result: Result) -> Refits:
    fit = with_fixed_knots(result, warm_start(result)).fit
    models = seeded_resamples(result.outcomes, lambda drawn: fit(drawn).model)
    return Refits(models, np.ones(len(models)), len(models) / max(len(models) - 1, 1))


def bootstrap_uncertainty(result: Result) -> Uncertainty:
    """The sample covariance of the estimates from resampled clusters."""
    parameters = result.parameters()
    specification = with_fixed_knots(result, warm_start(result))

    def estimate(rng: np.random.Generator) -> Array:
        refitted = specification.fit(resample(result.outcomes, rng)).parameters()
        require_same_parameters(parameters.names, refitted.names)
        return refitted.linked

    covariance, method = np.zeros((len(parameters.names),) * 2), "bootstrap"
    if parameters.estimated.any():
        draws = run_replicates(
            estimate, N_RESAMPLES, label="Bootstrap", random_state=0
        ).values
        unknown = np.ptp(draws, axis=0) < 1e-9
        unknown |= np.isin(parameters.names, [*result.boundaries])
        covariance = np.atleast_2d(np.cov(draws.T))
        covariance = blank(covariance, unknown & parameters.estimated)
        method = f"bootstrap, {len(draws)} resamples"
    return Uncertainty(covariance, method, margin_covariances(result.model, covariance))
