"""Parametric lifelines fitters that a user passes, used as they are.

They are evaluated through `_cumulative_hazard` and `_log_hazard`, the methods that
lifelines documents for writing a model of one's own.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from lifelines import CRCSplineFitter
from lifelines.utils import CensoringType, DataframeSlicer

from ..._data.outcomes import MarginData
from ..._numerics.derivatives import partial_derivatives
from ..._parameters import HAZARD_RATIO, POSITIVE, REAL, TIME_RATIO, Parameters
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Names
from ..lifetime_summaries import LARGEST_BOUND, first_time
from ..parametric.along_paths import PathMargin
from . import export
from .extra_fitters import ProportionalHazardsFitter

_STEP = 1e-5
# From the name of a fitter's method, and working parameters, to its values.
_Evaluator = Callable[[str, Array], Array]


@dataclass(frozen=True, eq=False)
class FitterMargin(PathMargin):
    """The fitter's own parameters are `params * scale`."""

    fitter: Any
    params: Array
    scale: Array
    converged: bool = True

    @abstractmethod
    def _bind(self, data: MarginData) -> _Evaluator:
        """Prepare to evaluate the fitter's methods at the data's times."""

    def fixed_cumulative_hazard(self, data: MarginData) -> Array:
        if not len(data.time):
            return data.time
        return self._bind(data)("_cumulative_hazard", self.params)

    def _terms_of(self, data: MarginData) -> Callable[[Array], Array]:
        """H and the log hazard, (2, m), as a function of the working parameters."""
        if not len(data.time):
            return lambda params: np.empty((2, 0))
        evaluate = self._bind(data)
        methods = ("_cumulative_hazard", "_log_hazard")
        return lambda params: np.array([evaluate(name, params) for name in methods])

    def fixed_likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        cumulative, log_hazard = self._terms_of(data)(self.params)
        return cumulative, log_hazard

    def fixed_total_hazard(self, data: MarginData) -> Array:
        typical = _typical_time(self.fitter)
        with np.errstate(all="ignore"):
            far, farther = (
                self.cumulative_hazard(data.at(np.full(len(data.time), time)))
                for time in (1e100 * typical, 1e200 * typical)
            )
            bounded = (np.abs(farther - far) <= 1e-9 * far) & (farther < LARGEST_BOUND)
        return np.where(bounded, farther, np.inf)

    def fixed_inverse(self, cumulative: Array, data: MarginData) -> Array:
        def at(times: Array) -> Array:
            return self.cumulative_hazard(data.at(times))

        return first_time(at, cumulative, _typical_time(self.fitter))

    def fixed_pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        jacobian = partial_derivatives(self._terms_of(data), self.params, _STEP)
        return d_cumulative * jacobian[:, 0] + d_log_hazard * jacobian[:, 1]

    def stand_alone_covariance(self, data: MarginData) -> Array:
        variance = np.asarray(self.fitter.variance_matrix_)
        return variance / np.outer(self.scale, self.scale)


def _typical_time(fitter: Any) -> float:
    intervals = CensoringType.is_interval_censoring(fitter)
    # After remove_data, only the timeline is left.
    name = "upper_bound" if intervals else "durations"
    times = np.asarray(vars(fitter).get(name, getattr(fitter, "timeline", None)))
    return float(np.median(times[times < np.inf]))


def _natural_scale(fitter: Any, values: Array) -> Array:
    """About the standard error that each parameter would have from one event."""
    variance = np.abs(np.asarray(fitter.variance_matrix_).diagonal())
    failed = np.asarray(fitter.event_observed, float)
    if not CensoringType.is_right_censoring(fitter):
        failed = np.ones(len(failed))
    n_events = np.asarray(fitter.weights) @ failed
    scale = np.sqrt(variance * n_events)
    return np.where(np.isfinite(scale) & (scale > 0), scale, np.abs(values) + 1e-3)


def _bounds(fitter: Any) -> Array:
    """The lower and the upper bounds, with NaN where there is none."""
    return np.array(fitter._bounds, dtype=float).T


@stored("UnivariateFitterMargin")
class UnivariateFitterMargin(FitterMargin):
    """A fitted ParametricUnivariateFitter."""

    @classmethod
    def wrap(cls, fitter: Any) -> UnivariateFitterMargin:
        values = np.array(fitter._fitted_parameters_, dtype=float)
        room = np.fmin(*np.abs(_bounds(fitter) - values))
        scale = np.fmin(_natural_scale(fitter, values), np.maximum(room, 1e-9))
        return cls(fitter, values / scale, scale)

    def _bind(self, data: MarginData) -> _Evaluator:
        return lambda method, params: np.broadcast_to(
            getattr(self.fitter, method)(params * self.scale, data.time), len(data.time)
        )

    def with_params(self, params: Array) -> UnivariateFitterMargin | None:
        lower, upper = _bounds(self.fitter)
        outside = (params * self.scale < lower) | (params * self.scale > upper)
        return None if outside.any() else replace(self, params=params)

    def parameters(self, names: Names) -> Parameters:
        lower, upper = _bounds(self.fitter)
        positive = (lower >= 0) & (lower < 1e-6) & np.isnan(upper)
        values = self.params * self.scale
        divisor = np.where(positive, values, 1.0)
        ranges = zip(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), strict=True)
        links = [
            POSITIVE if is_positive else REAL.within(*ends)
            for is_positive, ends in zip(positive, ranges, strict=True)
        ]
        labels = list(self.fitter._fitted_parameter_names)
        linked = np.where(positive, np.log(divisor), values)
        return Parameters(labels, links, linked, np.diag(self.scale / divisor))


@stored("RegressionFitterMargin")
@dataclass(frozen=True, eq=False)
class RegressionFitterMargin(FitterMargin):
    """A fitted parametric regression fitter, such as WeibullAFTFitter."""

    covariate_names: Names = ()
    regressors: Any = None  # the columns of each parameter, as `fit` took them
    null_log_likelihood: float | None = None

    @classmethod
    def wrap(cls, fitter: Any, names: Names, regressors: Any) -> RegressionFitterMargin:
        values = fitter.params_.to_numpy()
        # Under separation a standard error is vast, and says nothing of the scale.
        widest = 30 * (1 / fitter._norm_std.to_numpy() + np.abs(values))
        scale = np.fmin(_natural_scale(fitter, values), widest)
        return cls(fitter, values / scale, scale, True, names, regressors)

    @property
    def effects(self) -> Array:
        return np.array([key != "Intercept" for _, key in self.fitter.params_.index])

    @property
    def penalized(self) -> bool:
        return bool(np.any(self.fitter.penalizer))

    def _bind(self, data: MarginData) -> _Evaluator:
        assert data.covariates is not None
        frame = export.covariate_frame(data.covariates, self.covariate_names)
        design = DataframeSlicer(self.fitter.regressors.transform_df(frame))
        groups = self.fitter.params_.index.get_level_values(0)

        def evaluate(method: str, params: Array) -> Array:
            values = {key: (params * self.scale)[groups == key] for key in set(groups)}
            return np.asarray(getattr(self.fitter, method)(values, data.time, design))

        return evaluate

    def with_params(self, params: Array) -> RegressionFitterMargin:
        return replace(self, params=params)

    def parameters(self, names: Names) -> Parameters:
        index = self.fitter.params_.index
        primary = getattr(self.fitter, "_primary_parameter_name", None)
        proportional = isinstance(self.fitter, ProportionalHazardsFitter)
        if proportional or isinstance(self.fitter, CRCSplineFitter):
            primary = "beta_"
        effect = HAZARD_RATIO if proportional else TIME_RATIO
        effects = [(primary, name) for name in names if (primary, name) in index]
        keys = [key for key in index if key not in effects] + effects
        order = [list(index).index(key) for key in keys]
        labels = [key[1] if key in effects else ":".join(key) for key in keys]
        links = [effect if key in effects else REAL for key in keys]
        values = self.params * self.scale
        return Parameters(labels, links, values[order], np.diag(self.scale)[order])
