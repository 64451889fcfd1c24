"""The parametric bootstrap that the checks of a model share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.outcomes import Outcomes
from .._inference.fit.result import Result
from .._inference.model.joint import JointModel
from .._inference.simulate.right_censored import RightCensoredBootstrap, refit_simulated
from .._models.unwrap.fitted import unwrap
from .._models.unwrap.refit import fit_parametric
from .._models.unwrap.rows import check_frequencies, repeat_rows
from .._models.unwrap.steps import has_sampling_weights, last_step


def _with_repeated_clusters(result: Result) -> Result:
    """The same fit, with each cluster as often as a column of frequencies says."""
    outcomes = result.outcomes
    if outcomes.weight is None:
        return result
    check_frequencies(outcomes.weight, "The column of weights")
    copies = np.repeat(np.arange(outcomes.n_clusters), outcomes.weight.astype(int))
    return replace(result, data=replace(outcomes.take(copies), weight=None))


def _shuffle_members(outcomes: Outcomes) -> Outcomes:
    """Exchangeable members in random order, as a table may be sorted by their times."""
    if outcomes.member is not None:
        return outcomes
    order = np.lexsort((outcomes.event, outcomes.time, outcomes.cluster))
    keys = np.random.default_rng(0).random(len(order))
    shuffled = order[np.lexsort((keys, outcomes.cluster))]
    return outcomes.regroup(shuffled, outcomes.offsets)


def exchangeable_copies(result: Result) -> Outcomes:
    """A fit's records as a simulation copies them: without weights, and shuffled."""
    return _shuffle_members(_with_repeated_clusters(result).outcomes)


def model_and_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, request: str
) -> tuple[JointModel, Outcomes, Result | None]:
    """The model under test, its data, and the result of its fit unless it was given."""
    column = getattr(last_step(estimator), "weights", None)
    weighted = sample_weight is not None or column is not None
    if weighted and has_sampling_weights(estimator):
        raise ValueError(
            f"{request} takes no sampling weights, as it cannot simulate the survey "
            "that gave them. Read the confidence intervals in summary(); if the "
            "weights are counts, pass weight_type='frequency'."
        )
    X, y = repeat_rows(X, y, sample_weight)
    fitted = unwrap(fit_parametric(estimator, X, y, sample_weight, request))
    model, result = fitted.joint_model, fitted.result
    if result is not None:
        varies = result.outcomes.cluster_covariates is not None
        if varies and not model.has_common_hazard:
            raise ValueError(
                f"{request} needs one theta for all clusters, and this model's depends "
                "on covariates. Leave them out, or test each group of clusters apart."
            )
        if result.outcomes.record_weight is not None:
            raise ValueError(
                f"{request} takes no weights that differ within a cluster, as it "
                "cannot simulate what gave them. Use check_assumptions() instead."
            )
        result = _with_repeated_clusters(result)
        return model, _shuffle_members(result.outcomes), result
    outcomes = fitted.outcomes(fitted.prepare(X), y)
    if not outcomes.failed.any():
        raise ValueError(
            "There are no events, so there is nothing to test. Check the coding: 1 is "
            "an event and 0 is censored."
        )
    return model, outcomes.keep(outcomes.informative), None


def null_statistic(
    statistic: Callable[[JointModel, Outcomes], Any],
    simulation: RightCensoredBootstrap,
    result: Result | None,
    rng: np.random.Generator,
) -> Any:
    """The statistic of one simulated data set, refitted unless the model was given."""
    outcomes = simulation.draw(rng)
    model = simulation.model if result is None else refit_simulated(result, outcomes)
    return statistic(model, outcomes)
