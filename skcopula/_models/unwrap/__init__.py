"""Reach the survival model inside an estimator, a pipeline or a search."""

from typing import Any

from .fitted import FittedModel as Unwrapped  # noqa: F401
from .fitted import is_from_params as is_given  # noqa: F401
from .fitted import unwrap
from .refit import fit_copy, fit_parametric  # noqa: F401
from .rows import as_rows, check_frequencies, repeat_rows, take_rows  # noqa: F401
from .steps import check_weights_argument, has_sampling_weights  # noqa: F401
from .steps import clone_best as chosen  # noqa: F401


def fitted_result(estimator: Any, request: str) -> tuple[Any, Any]:
    """The parametric model that a fitted estimator ends in, and its fit."""
    fitted = unwrap(estimator)
    return fitted.estimator, fitted.require_result(request)
