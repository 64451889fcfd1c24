"""See that each public method of a fitter in `margins_` works, or says why it cannot.

The patches are attributes of a copy, which is still of lifelines' own class. They are
added at the last moment, and an estimator's pickle does not hold them.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from types import MethodType
from typing import Any

import lifelines
import numpy as np
from lifelines.fitters import ParametricRegressionFitter, UnivariateFitter
from lifelines.utils import CensoringType

from ..._filters import local_filters
from ..._storage.registry import PickledByTag, stored
from ..._storage.state import rewrite
from ..._utils import Array
from .params import is_fitter

# A nonparametric fitter inherits these, and they raise an error without a word.
_CURVE_METHODS = (
    *("survival_function_at_times", "cumulative_density_at_times", "percentile"),
    *("cumulative_hazard_at_times", "hazard_at_times", "plot_survival_function"),
    *("plot_cumulative_density", "plot_cumulative_hazard", "plot_hazard"),
    "plot_density",
)
_TABLE_METHODS = (
    *("score", "compute_residuals", "check_assumptions"),
    "compute_followup_hazard_ratios",
)
_NO_RESIDUALS = (
    "lifelines computes residuals for Cox models only. Use margins='cox', or take "
    "Cox-Snell residuals from predict_cumulative_hazard."
)


class _Patch(PickledByTag):
    """What takes a method's place."""


@stored("_Unavailable")
@dataclass(frozen=True, eq=False)
class _Unavailable(_Patch):
    reason: str

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError(self.reason)


@stored("_Explained")
@dataclass(frozen=True, eq=False)
class _Explained(_Patch):
    """A curve's method, with a reason if lifelines has none."""

    fitter: Any
    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return getattr(type(self.fitter), self.name)(self.fitter, *args, **kwargs)
        except NotImplementedError as error:
            raise NotImplementedError(
                str(error)
                or f"lifelines has no {self.name} for a {type(self.fitter).__name__}, "
                "whose curve is a step function. Its predict gives that curve, and "
                "the model's predict_survival the survival. For a hazard or a density, "
                "use margins='spline'."
            ) from None


@stored("_OnArrays")
@dataclass(frozen=True, eq=False)
class _OnArrays(_Patch):
    """A derivative in time, which autograd takes as 0 if the times are a list."""

    formula: Any  # a fitter of the same kind
    name: str

    def __call__(self, params: Any, times: Any) -> Any:
        return getattr(self.formula, self.name)(params, np.asarray(times, dtype=float))


@stored("_OnRecords")
@dataclass(frozen=True, eq=False)
class _OnRecords(_Patch):
    """A method that reads a table of records, under the column names of the fit."""

    fitter: Any
    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        fitter = self.fitter
        owner = fitter if hasattr(type(fitter), self.name) else fitter._model
        try:
            with local_filters():  # lifelines' residuals would turn a warning off
                return getattr(type(owner), self.name)(owner, *args, **kwargs)
        except KeyError as error:
            ends = ["duration_col"]
            if CensoringType.is_interval_censoring(fitter):
                ends = ["lower_bound_col", "upper_bound_col"]
            roles = [*ends, "event_col", "weights_col", "entry_col", "strata"]
            columns = [name for role in roles if (name := getattr(fitter, role, None))]
            raise KeyError(
                f"{self.name} did not find {error}. It reads one record per member, "
                f"with the covariates and the columns {columns}. Rename yours so."
            ) from error


@stored("_MeanLoss")
@dataclass(frozen=True, eq=False)
class _MeanLoss(_Patch):
    """What a regression fitter's `score` calls, with its parameters in their order."""

    fitter: Any

    def __call__(self, values: Array, times: tuple[Any, Any], *data: Any) -> float:
        groups = self.fitter.params_.index.get_level_values(0)
        params = {group: values[groups == group] for group in groups}
        if times[1] is None:
            return -self.fitter._log_likelihood_right_censoring(params, times, *data)
        times = times[0].clip(1e-25), times[1].clip(max=1e25)
        return -self.fitter._log_likelihood_interval_censoring(params, times, *data)


def _patches_for(fitter: Any, plain: Any) -> dict[str, _Patch]:
    """The methods for `fitter`, which is a copy of `plain`."""
    methods: dict[str, _Patch] = {}
    if isinstance(fitter, lifelines.ExponentialFitter | lifelines.MixtureCureFitter):
        return {name: _OnArrays(plain, name) for name in ("_hazard", "_density")}
    if isinstance(fitter, ParametricRegressionFitter | lifelines.CoxPHFitter):
        known = [name for name in _TABLE_METHODS if hasattr(fitter, name)]
        methods |= {name: _OnRecords(fitter, name) for name in known}
    if isinstance(fitter, ParametricRegressionFitter):
        methods["_neg_likelihood"] = _MeanLoss(fitter)
        methods["compute_residuals"] = _Unavailable(_NO_RESIDUALS)
    if isinstance(fitter, lifelines.PiecewiseExponentialRegressionFitter):
        methods["predict_hazard"] = _Unavailable(
            "lifelines cannot predict this fitter's hazard. Use margins='piecewise'."
        )
    if isinstance(fitter, UnivariateFitter) and not hasattr(fitter, "params_"):
        methods |= {name: _Explained(fitter, name) for name in _CURVE_METHODS}
    return methods


def _twin(fitter: Any) -> Any:
    """A shallow copy that keeps no hold on the original, through methods it stores."""
    twin = copy.copy(fitter)
    for name, value in getattr(fitter, "__dict__", {}).items():
        if isinstance(value, MethodType) and value.__self__ is fitter:
            setattr(twin, name, MethodType(value.__func__, twin))
    return twin


def _patches_of(fitter: Any) -> list[str]:
    state = getattr(fitter, "__dict__", {})
    return [name for name, value in state.items() if isinstance(value, _Patch)]


def for_users(fitters: Any) -> Any:
    """Patch the fitters in lists and dicts. If all are patched, nothing is copied."""

    def patch(fitter: Any, _: Any) -> Any:
        if not is_fitter(fitter) or _patches_of(fitter):
            return fitter
        twin = _twin(fitter)
        vars(twin).update(patches := _patches_for(twin, fitter))
        return twin if patches else fitter

    return rewrite(fitters, patch)


def unpatched(fitters: Any) -> Any:
    """A fitter, or a list of them, without what `for_users` adds."""

    def unpatch(fitter: Any, _: Any) -> Any:
        if patches := _patches_of(fitter):
            fitter = _twin(fitter)
            for name in patches:
                delattr(fitter, name)
        return fitter

    return rewrite(fitters, unpatch)
