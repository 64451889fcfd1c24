"""Fit a copy of a user's estimator, for a bootstrap or a test."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from ..._inference.uncertainty.replicates import quietly
from ..margins_step import SurvivalMargins
from .fitted import is_from_params
from .steps import (
    check_weights_argument,
    clone_best,
    copula_of,
    flat_steps,
    has_sampling_weights,
    is_parametric,
    last_step,
    takes_records,
)


def fit_copy(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
    """Fit a `clone_best` of the estimator. Weights go to its survival steps."""
    copy = clone_best(estimator)
    if sample_weight is None:
        return copy.fit(X, y)
    *preparation, last = flat_steps(copy)
    for step in preparation:
        if isinstance(step, SurvivalMargins):
            X = step.fit_transform(X, y, sample_weight=sample_weight)
        else:
            X = step.fit_transform(X, y)
    last.fit(X, y, sample_weight=sample_weight)
    return copy


def fit_parametric(
    estimator: Any, X: Any, y: Any, sample_weight: Any, request: str
) -> Any:
    """Fit a copy, or return a model made by `from_params` as it is.

    Rows with frequency weights must have been through `repeat_rows`.
    """
    check_weights_argument(estimator, sample_weight)
    if not is_parametric(estimator):
        name = type(copula_of(estimator)).__name__
        raise ValueError(
            f"{request} needs a parametric copula, not {name}. Use its own "
            "predict_interval, or rank it with skcopula.diagnostics.compare."
        )
    if is_from_params(estimator):
        return estimator
    earlier = getattr(last_step(estimator), "_result", None)
    weight = None if earlier is None or earlier.data is None else earlier.data.weight
    forgotten = sample_weight is None and not takes_records(estimator)
    if forgotten and weight is not None and (weight != 1).any():
        raise ValueError(
            f"The estimator was fitted with sample weights, and {request} fits it "
            "again. Pass the same sample_weight, or an unfitted estimator."
        )
    # An estimator that comes fitted has given its warnings.
    with nullcontext() if earlier is None else quietly():
        sampling = has_sampling_weights(estimator)
        return fit_copy(estimator, X, y, sample_weight if sampling else None)
