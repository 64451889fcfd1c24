"""What the estimators with covariates share, for wide and long tables."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._copulas.regression import PREFIX, DependenceRegression
from ..._data.long_format.formula import INTERCEPT
from ..._inference.fit.result import NotAvailableError
from ..._inference.reporting.summary import warn_of_missing_standard_errors
from ..._inference.uncertainty.dependence_intervals import (
    kendall_taus,
    on_working_axes,
    predictor_interval,
    tau_interval,
)
from ..._inference.uncertainty.select import choose_variance_method, find_uncertainty
from ..._utils import Array, check_level
from .predictions import Ask, CopulaPredictions, Prediction

Terms = dict[str, tuple[str, ...]]


class CovariateModel(CopulaPredictions):
    """A model whose margins, and whose theta, may depend on covariates."""

    @property
    def _varying(self) -> DependenceRegression | None:
        dependence = self._whole_model("theta_").dependence
        return dependence if isinstance(dependence, DependenceRegression) else None

    def _refuse_if_varying(self, request: str) -> None:
        if self._varying is not None:
            raise NotAvailableError(
                f"Theta depends on covariates here, so there is no one {request}. "
                "Use predict_theta or predict_kendall_tau."
            )

    def _require_theta(self, request: str) -> None:
        check_is_fitted(self)
        if list(self._model.copula.links)[:1] != ["theta"]:
            raise NotAvailableError(
                f"{request} needs a family with one theta, and the "
                f"{self._model.copula.name} copula has none. See summary()."
            )

    @cached_property
    def theta_(self) -> Any:
        """The copula's parameter, unless it depends on covariates."""
        # A fit that has a theta stores it over this.
        self._refuse_if_varying("theta_")
        raise NotAvailableError(f"The {self._model.copula.name} copula has no theta_.")

    def _of_copula(self, name: str) -> Any:
        self._refuse_if_varying(f"{name}_")
        return super()._of_copula(name)

    def _dependence_coefficients(self) -> pd.Series:
        self._require_theta("dependence_coef_")
        if (varying := self._varying) is not None:
            return pd.Series(varying.coefficients, list(varying.terms), name="coef")
        link, theta = self._model.copula.regression_link, self.theta_
        with np.errstate(divide="ignore"):  # at an end of the range
            return pd.Series([link.linked(np.float64(theta))], [INTERCEPT], name="coef")

    def _with_theta_terms(self, of_margins: Terms, of_theta: Terms) -> Terms:
        """Add the terms of theta, and their coefficients as `summary` names them."""
        return of_margins | {
            PREFIX + term: tuple(PREFIX + name for name in names)
            for term, names in of_theta.items()
        }

    def _predict_dependence(self, quantity: str, design: Array, ask: Ask) -> Any:
        """Predict "theta" or "kendall_tau" for (q, n) covariates."""
        self._require_theta(f"predict_{quantity}")
        level = None if ask.level is None else check_level(ask.level)
        if (varying := self._varying) is None:
            values = [getattr(self, f"{quantity}_")]
            if level is not None:
                values += [*self.summary(level, ask.errors).loc[quantity].iloc[2:4]]
            values = [np.full(design.shape[1], value) for value in values]
        else:
            values = self._varying_values(varying, quantity, design, level, ask.errors)
        shown = [ask.present(own) for own in values]
        return shown[0] if level is None else Prediction(*shown)

    def _varying_values(
        self,
        varying: DependenceRegression,
        quantity: str,
        design: Array,
        level: float | None,
        errors: Any,
    ) -> list[Array]:
        predictor, is_theta = varying.coefficients @ design, quantity == "theta"
        estimate = (
            varying.theta_at(predictor)
            if is_theta
            else kendall_taus(varying, predictor)
        )
        if level is None:
            return [estimate]
        result, uncertainty = self._uncertainty("A confidence limit", errors)
        known = uncertainty
        if varying.n_infinite and result.data is not None:
            # Two infinite coefficients can have a finite sum, whose error is known.
            turned, design = on_working_axes(result, design)
            varying = cast("DependenceRegression", turned.model.dependence)
            kind = choose_variance_method(result, errors)
            known = self._cached(
                f"turned {kind}", lambda: find_uncertainty(turned, kind)
            )
        if is_theta:
            ends = predictor_interval(varying, design, known, level)
            limits = np.sort(varying.theta_at(ends), axis=0)
        else:
            limits = tau_interval(varying, design, known, level)
        if np.isnan(limits).any() or uncertainty.on_few_clusters:
            warn_of_missing_standard_errors(result, uncertainty)
        return [estimate, *limits]
