"""Find the model inside a pipeline or a search, and fit it to the data in hand."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._data.outcomes import Outcomes
from .._data.parse.containers import as_array, from_arrow, is_frame
from .._data.size_limits import MAX_REPEATED_ROWS, check_limit
from .._data.weights import warn_if_reordered
from .._data.wide_format.reader import check_outcomes, check_weights
from .._inference.fit.result import Result
from .._inference.uncertainty.replicates import quietly
from .._utils import Array
from .clustered.estimator import ClusteredSurvivalModel
from .margins_step import SurvivalMargins
from .parametric.regressor import CopulaRegressor
from .parametric.wide import BaseSurvivalCopula
from .pipeline import join_steps, thawed
from .shared.input import read_input
from .shared.results import CopulaResults


def _steps(estimator: Any) -> list[Any]:
    """The steps of nested pipelines in order, with each fitted search's winner."""
    # A frozen model is taken apart like any other. Other frozen steps stay as they are.
    inner = thawed(estimator)
    if inner is not estimator:
        return [estimator] if hasattr(inner, "transform") else _steps(inner)
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if isinstance(estimator, Pipeline):
        kept = [
            step for _, step in estimator.steps if step not in (None, "passthrough")
        ]
        return [inner for step in kept for inner in _steps(step)]
    return [estimator]


def last_step(estimator: Any) -> Any:
    """The survival model that an estimator ends in, fitted or not."""
    last = _steps(estimator)[-1]
    if hasattr(last, "estimator"):  # a search that has no winner yet
        return last_step(last.estimator)
    if isinstance(last, type) or not hasattr(last, "predict_survival"):
        raise ValueError(
            f"estimator={estimator!r} is not a survival model. Pass an instance such "
            "as ClaytonSurvivalCopula(), or a pipeline or search that ends in one."
        )
    return last


def refuse_terminal(estimator: Any, request: str) -> None:
    """Refuse a score of time bins where one member's event censors another."""
    last = last_step(estimator)
    if getattr(getattr(last, "copula", last), "terminal", None) is not None:
        raise ValueError(
            f"{request} takes censoring to be independent, which under terminal= it is "
            "not, so it would favour the wrong model. Compare parametric fits by aic_, "
            "or by cross_val_score with the estimator's own score."
        )


def is_parametric(model: Any) -> bool:
    """Whether a model is a parametric copula, or has one inside."""
    return isinstance(getattr(model, "copula", model), CopulaResults)


def name_of_copula(model: Any) -> str:
    """The class of a model, or of the copula inside it."""
    return type(getattr(model, "copula", model)).__name__


def is_given(estimator: Any) -> bool:
    """Whether the model was made by `from_params`, so that a clone would lose it."""
    last = last_step(estimator)
    return isinstance(last, CopulaResults) and getattr(last, "_result", True) is None


class Unwrapped(NamedTuple):
    """A fitted model of raw pairs, and the fitted steps that prepare its input."""

    preparation: list[Any]
    model: Any

    @property
    def has_covariates(self) -> bool:
        """Whether X holds covariates, and y the pairs."""
        return isinstance(self.model, CopulaRegressor)

    @property
    def has_records(self) -> bool:
        """Whether X is a long table."""
        return isinstance(self.model, ClusteredSurvivalModel)

    def prepare(self, X: Any) -> Any:
        """X as the model receives it."""
        for step in self.preparation:
            X = step.transform(X)
        return X

    def read(self, X: Any, y: Any) -> Outcomes:
        """Validate prepared data against the columns that the model knows."""
        if self.has_covariates:
            return self.model._read(X, y)
        if self.has_records:
            return self.model._held_out(X).outcomes
        if isinstance(self.model, BaseSurvivalCopula):
            return self.model._read(X)[0]
        return read_input(self.model, X, reset=False, paired=False)[0]


def unwrap(estimator: Any) -> Unwrapped:
    """Take a fitted estimator, pipeline or search apart."""
    last_step(estimator)
    *preparation, model = _steps(estimator)
    check_is_fitted(model)
    if hasattr(model, "estimator"):
        raise ValueError("The search kept no best model. Fit it with refit=True.")
    if getattr(model, "_follows_margins_step", False):
        stages = [("margins", step) for step in preparation[-1:]]
        model = join_steps(Pipeline([*stages, ("copula", model)]))
        preparation = preparation[:-1]
    return Unwrapped(preparation, model)


def fitted_result(estimator: Any, request: str) -> tuple[Any, Result]:
    """The parametric model that a fitted estimator ends in, and its fit."""
    model = unwrap(estimator).model
    if not is_parametric(model):
        raise ValueError(
            f"{request} needs a parametric copula, not {name_of_copula(model)}. Pass a "
            "fitted CopulaRegressor or ClusteredSurvivalModel."
        )
    return model, model._whole_result(request)


def as_rows(X: Any, paired: bool = True) -> Any:
    """X in a container whose first axis is its rows."""
    if sparse.issparse(X):
        return X.tocsr()
    X = from_arrow(X)
    if X is None or is_frame(X) or isinstance(X, np.ma.MaskedArray):
        return X
    first = X[0] if isinstance(X, list | tuple) and X else None
    if isinstance(first, np.ndarray) and first.dtype.names:  # one array per member
        return check_outcomes(X, paired=paired).to_array()
    return np.atleast_1d(as_array(X, "X"))


def take_rows(X: Any, rows: Array) -> Any:
    """Select rows by position."""
    X = as_rows(X)
    if X is None:
        return None
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def check_frequencies(weight: Array, what: str) -> None:
    """Refuse frequencies that cannot be spelled out."""
    if (weight % 1).any():
        raise ValueError(
            f"{what} has fractions, but resampling needs the number of times that each "
            "row was seen. Pass whole numbers. The bootstrap also takes survey "
            "weights, with weight_type='sampling'."
        )
    check_limit(weight.sum(), MAX_REPEATED_ROWS, "repeated rows", "Use a subsample.")


def repeat_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
    """Spell out the frequencies of rows."""
    if sample_weight is None:
        return X, y
    warn_if_reordered(X if y is None else y, sample_weight)
    X, y = as_rows(X), as_rows(y)
    weight = check_weights(sample_weight, X.shape[0])
    assert weight is not None
    check_frequencies(weight, "sample_weight")
    if y is not None and y.shape[0] != len(weight):
        raise ValueError(
            f"X has {len(weight)} rows and y has {y.shape[0]}. Pass equally many."
        )
    rows = np.repeat(np.arange(len(weight)), weight.astype(int))
    return take_rows(X, rows), take_rows(y, rows)


def chosen(estimator: Any) -> Any:
    """An unfitted copy, with each fitted search replaced by its winner."""
    steps = [clone(step) for step in _steps(estimator)]
    if len(steps) == 1:
        return steps[0]
    return Pipeline([(f"step{number}", step) for number, step in enumerate(steps)])


def takes_records(estimator: Any) -> bool:
    """Whether an estimator, fitted or not, ends in a model of long tables."""
    return isinstance(last_step(estimator), ClusteredSurvivalModel)


def has_sampling_weights(estimator: Any) -> bool:
    """Whether an estimator reads any weights as sampling weights."""
    last = last_step(estimator)
    return getattr(getattr(last, "copula", last), "weight_type", "") == "sampling"


def check_weights_argument(estimator: Any, sample_weight: Any) -> None:
    """Refuse weights beside a long table, which holds its own."""
    if sample_weight is not None and takes_records(estimator):
        raise ValueError(
            "A long table holds its weights in a column. Name that column with "
            "weights= in the estimator, and leave sample_weight out."
        )


def fit_copy(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
    """Fit a copy of the `chosen` estimator. Weights go to its survival steps."""
    fresh = chosen(estimator)
    if sample_weight is None:
        return fresh.fit(X, y)
    *preparation, last = _steps(fresh)
    for step in preparation:
        own = (
            {"sample_weight": sample_weight}
            if isinstance(step, SurvivalMargins)
            else {}
        )
        X = step.fit_transform(X, y, **own)
    last.fit(X, y, sample_weight=sample_weight)
    return fresh


def fit_parametric(
    estimator: Any, X: Any, y: Any, sample_weight: Any, request: str
) -> Any:
    """Fit a copy to rows whose frequencies are spelled out, or keep a given model."""
    last = last_step(estimator)
    check_weights_argument(estimator, sample_weight)
    if not is_parametric(last):
        raise ValueError(
            f"{request} needs a parametric copula, not {name_of_copula(last)}. Use its "
            "own predict_interval, or rank it with skcopula.diagnostics.compare."
        )
    if is_given(estimator):
        return estimator
    fit = getattr(last, "_result", None)
    weight = None if fit is None or fit.data is None else fit.data.weight
    forgotten = sample_weight is None and not takes_records(estimator)
    if forgotten and weight is not None and (weight != 1).any():
        raise ValueError(
            f"The estimator was fitted with sample weights, and {request} fits it "
            "again. Pass the same sample_weight, or an unfitted estimator."
        )
    # An estimator that comes fitted has given its warnings.
    with nullcontext() if fit is None else quietly():
        sampling = has_sampling_weights(estimator)
        return fit_copy(estimator, X, y, sample_weight if sampling else None)
