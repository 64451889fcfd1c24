"""Fit Cox's margin with a user's CoxPHFitter, and make one that holds our estimates.

A CoxPHFitter hands all its work to the inner model that its `_fit_model` returns.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from lifelines.fitters.coxph_fitter import SemiParametricPHFitter

from ..._data.outcomes import MarginData
from ..._storage.registry import PickledByTag, stored
from ..._utils import Array
from ..base import Names
from ..nonparametric.cox import CoxMargin, is_penalized
from .export import (
    ever_at_risk,
    fit_regression,
    naming_failure,
    replacing,
    require_arguments,
    require_entry_kept,
)
from .nonparametric import spell_out


@stored("CoxEstimates")  # pickles of release 0.2.0 hold it
class CoxEstimates(NamedTuple):
    """What lifelines' own optimiser would have found."""

    values: Array
    covariance: Array
    log_likelihood: float
    null_log_likelihood: float
    curves: dict[Any, tuple[Array, Array]]  # each stratum's knots and H


def _fit(
    fitter: Any, data: MarginData, names: Names, strata: Any, **options: Any
) -> Any:
    options |= {} if strata is None else {"strata": strata}
    return fit_regression(fitter, data._replace(upper=None), names, **options)


def fit_cox(
    template: Any, data: MarginData, names: Names, strata: Names, owner: str
) -> CoxMargin:
    """Fit Cox's margin. A penalised fitter or a subclass finds its own coefficients."""

    def by_template(scaled: MarginData) -> tuple[Array, Array]:
        if scaled.offset is not None:
            raise ValueError(
                f"lifelines takes no offset, and would fit this "
                f"{type(template).__name__}, which has a penalty or is a subclass. Use "
                "margins='cox', or make the offset a covariate."
            )
        # Efron's rule and the penalty count records.
        scaled = spell_out(ever_at_risk(scaled)[0])
        require_arguments(template, scaled)
        fitter = copy.deepcopy(template)
        precise = {"precision": 1e-10, "r_precision": 1e-13}
        with naming_failure(template, owner):
            fitter = _fit(fitter, scaled, names, scaled.stratum, fit_options=precise)
        require_entry_kept(fitter, fitter.entries, scaled)
        return fitter.params_.to_numpy(), np.asarray(fitter.variance_matrix_)

    if template is None:
        return CoxMargin.fit(None, data, strata, names=names)
    if template.strata:
        raise ValueError(
            "A CoxPHFitter's own strata name columns that a margin does not see. Pass "
            "strata= to ClusteredSurvivalModel, or use shared_margins=False for a "
            "baseline per member."
        )
    if (method := template.baseline_estimation_method) != "breslow":
        raise ValueError(
            f"A CoxPHFitter with baseline_estimation_method={method!r} has a "
            f"parametric baseline, and cannot be a margin. Use margins={method!r}."
        )
    is_plain = type(template) is CoxPHFitter and not is_penalized(template)
    by_fitter = None if is_plain else by_template
    return CoxMargin.fit(template, data, strata, by_fitter, names=names)


@stored("_GivenModel", renamed={"given": None})
class _GivenModel(PickledByTag, SemiParametricPHFitter):
    """lifelines' inner model, with its estimates given and its curves as steps."""

    given: CoxEstimates  # only during the fit

    def _fit_model(self, X: Any, T: Any, *args: Any, **kwargs: Any) -> Any:
        given, times = self.given, np.unique(T)
        curves = {
            name: curve[np.searchsorted(knots, times, "right")]
            for name, (knots, curve) in given.curves.items()
        }
        cumulative = pd.DataFrame(curves, index=times)
        hazard = cumulative - cumulative.shift(fill_value=0.0)
        if not self.strata:
            hazard.columns = pd.Index(["baseline hazard"])
            cumulative.columns = pd.Index(["baseline cumulative hazard"])
        self._ll_null_ = given.null_log_likelihood
        variance = pd.DataFrame(given.covariance, X.columns, X.columns)
        return given.values, given.log_likelihood, variance, hazard, cumulative, None

    def predict_cumulative_hazard(
        self, X: Any, times: Any = None, conditional_after: Any = None
    ) -> Any:
        """Predict each row's cumulative hazard, which is flat between event times."""
        # lifelines joins the baseline's points by lines, so it is given the corners.
        after, view = self.baseline_cumulative_hazard_, copy.copy(self)
        before = after.shift(fill_value=0.0)
        before.index = pd.Index(np.nextafter(after.index.to_numpy(), -np.inf))
        corners = pd.concat([after, before]).sort_index(kind="stable")
        view.baseline_cumulative_hazard_ = corners[~corners.index.duplicated()]
        if isinstance(X, pd.Series):
            X = X.to_frame().T.infer_objects()
        return SemiParametricPHFitter.predict_cumulative_hazard(
            view, X, times, conditional_after
        )


def fitted_cox_fitter(
    template: Any,
    data: MarginData,
    names: Names,
    labels: list[Any],
    estimates: CoxEstimates,
) -> Any:
    """A CoxPHFitter that is fitted to the data, with the given outcome."""
    fitter = CoxPHFitter() if template is None else copy.deepcopy(template)
    model = _GivenModel(
        penalizer=fitter.penalizer,
        l1_ratio=fitter.l1_ratio,
        alpha=fitter.alpha,
        label=vars(fitter).get("_label"),
    )
    strata = None if data.stratum is None else np.array(labels)[data.stratum]
    with replacing(fitter, _fit_model=model.fit), replacing(model, given=estimates):
        return _fit(fitter, data, names, strata)
