"""lifelines fitters for the named margins of which lifelines has none."""

from __future__ import annotations

from typing import Any

import autograd.numpy as anp
import numpy as np
import pandas as pd
from lifelines.fitters import (
    KnownModelParametricUnivariateFitter,
    ParametricRegressionFitter,
)

from ..._storage.registry import PickledByTag, stored
from .curve_methods import predict_percentile


@stored("GompertzFitter")
class GompertzFitter(PickledByTag, KnownModelParametricUnivariateFitter):
    """The hazard is `rate_ * exp(shape_ * t)`."""

    _fitted_parameter_names = ("rate_", "shape_")
    _bounds = ((0.0, None), (None, None))
    _compare_to_values = np.array([1.0, 0.0])
    _MIN_PARAMETER_VALUE = 1e-300
    rate_: float
    shape_: float

    def _create_initial_point(self, Ts: Any, *others: Any) -> Any:
        typical = np.median(Ts[1] if Ts[0] is None else Ts[0])
        return np.array([1.0, 0.01]) / typical

    def _cumulative_hazard(self, params: Any, times: Any) -> Any:
        rate, shape = params
        growth = anp.minimum(shape * anp.array(times), 600.0)
        return rate * anp.expm1(growth) / shape

    def _log_hazard(self, params: Any, times: Any) -> Any:
        return anp.log(params[0]) + params[1] * anp.array(times)

    def _hazard(self, params: Any, times: Any) -> Any:
        return anp.exp(self._log_hazard(params, times))

    def _density(self, params: Any, times: Any) -> Any:
        return self._hazard(params, times) * self._survival_function(params, times)

    def percentile(self, p: Any) -> Any:
        """The time at which the survival is p; inf if it never falls so far."""
        growth = np.maximum(-np.log(p) * self.shape_ / self.rate_, -1.0)
        with np.errstate(divide="ignore"):
            return np.log1p(growth) / self.shape_


@stored("ProportionalHazardsFitter")
class ProportionalHazardsFitter(PickledByTag, ParametricRegressionFitter):
    """The hazard is that of a univariate fitter times `exp(beta_ @ x)`."""

    _KNOWN_MODEL = True
    _FAST_MEDIAN_PREDICT = True  # `concordance_index_` reads the medians

    def __init__(self, baseline: Any, alpha: float = 0.05, penalizer: float = 0.0):
        super().__init__(alpha=alpha, penalizer=penalizer)
        self.baseline = baseline
        self._fitted_parameter_names = [*baseline._fitted_parameter_names, "beta_"]

    def default_regressors(self, names: tuple[str, ...]) -> dict[str, Any]:
        """The columns that each parameter reads."""
        constants = dict.fromkeys(self.baseline._fitted_parameter_names, "1")
        return constants | {"beta_": list(names)}

    @property
    def _ll_null_dof(self) -> int:
        return len(self.baseline._fitted_parameter_names)

    def _values(self, params: Any) -> Any:
        names = self.baseline._fitted_parameter_names
        return anp.array([params[name][0] for name in names])

    def _risk(self, params: Any, Xs: Any) -> Any:
        return anp.exp(anp.dot(np.asarray(Xs["beta_"], dtype=float), params["beta_"]))

    def _cumulative_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):  # the log of a time of 0
            flat = self.baseline._cumulative_hazard(self._values(params), anp.ravel(T))
        baseline = anp.where(T > 0, anp.reshape(flat, anp.shape(T)), 0.0)
        return baseline * self._risk(params, Xs)

    def predict_percentile(
        self, df: Any, *, p: float = 0.5, conditional_after: Any = None
    ) -> pd.Series:
        """The time at which each subject's survival is p; inf if it never is."""
        return predict_percentile(self, df, p=p, conditional_after=conditional_after)


@stored("CureRegressionFitter")
class CureRegressionFitter(ProportionalHazardsFitter):
    """A share never fails. The others' Weibull hazard has `exp(beta_ @ x)` in it."""

    def _cumulative_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        cured, scale, shape = self._values(params)
        uncured = (T / scale) ** shape * self._risk(params, Xs)
        return -anp.log(cured + (1 - cured) * anp.exp(-uncured))
