"""The fitted attributes and summaries that the copula estimators share."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn import get_config

from ..._copulas.base import TailDependence
from ..._copulas.regression import PREFIX, DependenceRegression
from ..._inference.checks.checklist import run_checks, warn_of
from ..._inference.fit.covariance import Uncertainty
from ..._inference.fit.result import Result
from ..._inference.model.joint import JointModel
from ..._inference.reporting.report import check_style, make_report, point_estimates
from ..._inference.reporting.summary import (
    covariance_table,
    warn_of_missing_standard_errors,
)
from ..._inference.uncertainty.replicates import quietly
from ..._inference.uncertainty.select import choose_variance_method
from ..._margins.collection import Margins
from ..._margins.lifelines_adapter.patches import for_users
from ..._utils import Array, check_count
from ...exceptions import NotAvailableError
from .assumptions import AssumptionsMixin
from .availability import available_if, has
from .base import Cache
from .copula_predictor import DECIMALS, FINDINGS, CopulaPredictor, predictor_of
from .margin_fitters import fitters_of_model
from .predictor import Part, Predictor

Terms = dict[str, tuple[str, ...]]  # each term's rows in the summary

_LEVEL = 0.95
# An interval that inverts the likelihood needs the data, so `remove_data` keeps these.
_USUAL_LEVELS = (0.8, 0.9, 0.95, 0.99)


class _Default(int):
    """A default that can be told from the same number passed by the caller."""


_DEFAULT_DECIMALS = _Default(DECIMALS)


def coefficients(margins: Margins) -> Array | list[Array]:
    """The value of `coef_`: one set if the margins are shared, or else one each."""
    blocks = margins.parameters_by_margin()
    sets = [block.linked[block.is_coefficient] for block in blocks]
    if margins.shared:
        return sets[0]
    return np.array(sets) if len(set(map(len, sets))) == 1 else sets


def join_terms(of_margins: Terms, of_theta: Terms) -> Terms:
    """The terms of the margins and of theta, as `summary` names them."""
    return of_margins | {
        PREFIX + term: tuple(PREFIX + name for name in names)
        for term, names in of_theta.items()
    }


class CopulaResultsMixin(AssumptionsMixin):
    """What can be read from a `SurvivalEstimator` that holds a joint model."""

    _model: JointModel
    _result: Result | None
    _results: Cache
    _reset: Callable[[], None]

    def _adopt(self, model: JointModel, result: Result | None) -> None:
        """Take on a model, and the result of the fit that found it if there was one."""
        if hasattr(self, "_model"):  # the last fit may have had another family
            for name in self._model.dependence.attributes():
                self.__dict__.pop(name, None)
        self._model, self._result = model, result
        self._reset()
        self.__dict__.update(model.dependence.attributes())
        if result is not None:
            self.method_, self.log_likelihood_ = result.method, result.log_likelihood
            margins = result.model.margins
            finite = margins is None or not margins.separated
            finite &= not model.dependence.infinite
            self.n_iter_, self.converged_ = result.n_iter, result.converged and finite

    def _adopt_result(self, result: Result) -> None:
        warn_of(run_checks(result, "fit"))
        self._adopt(result.model, result)

    @property
    def _predictor(self) -> Predictor:
        cache = self._results  # which raises NotFittedError
        return predictor_of(self._model, self._result, cache)

    def _require(self, part: Part, request: str) -> CopulaPredictor:
        """The predictor, if it is a copula's and has the part that a request needs."""
        predictor = self._predictor
        predictor.require("copula", request)
        predictor.require(part, request)
        return cast("CopulaPredictor", predictor)

    def _results_to_keep(self) -> dict[str, Any]:
        result = getattr(self, "_result", None)
        if result is not None and result.data and self._model.margins is not None:
            self._compute_while_there_are_data()
        # The rest is quick to compute again, or holds records.
        kinds = Uncertainty, str, float, pd.DataFrame
        return {
            name: value
            for name, value in self._results.items()
            if name == "margins"
            or name.startswith(FINDINGS)
            or isinstance(value, kinds)
        }

    def _compute_while_there_are_data(self) -> None:
        predictor = self._require("fit", "remove_data")
        # The jackknife is slow, so it is kept only if it is the default or was used.
        for errors in ("auto", "sandwich", "hessian"):
            with suppress(ValueError):  # not every fit has every variance method
                predictor.variance(errors)
        with quietly(), suppress(ValueError):  # summary() will warn when it is called
            self.summary()
        predictor.findings_due("fit", None)
        predictor.typical_times()
        with suppress(NotAvailableError):
            predictor.cache["margins"] = self.margins_
        for value in [*predictor.cache.values()]:
            if isinstance(value, Uncertainty):
                predictor.findings_due("summary", value)
            if isinstance(value, Uncertainty) and predictor.result.inverts_likelihood:
                for level in _USUAL_LEVELS:
                    with quietly():
                        table = predictor.summary_table(value, level)
                    predictor.cache[f"summary {value.method} {level}"] = table

    def _drop_records(self) -> None:
        if result := getattr(self, "_result", None):
            self._result = result.without_records()

    def _with_constant_theta(self, request: str) -> JointModel:
        model = self._require("copula", request).model
        if isinstance(model.dependence, DependenceRegression):
            raise NotAvailableError(
                f"Theta depends on covariates here, so there is no one {request}. "
                "Use predict_theta or predict_kendall_tau."
            )
        return model

    @cached_property
    def theta_(self) -> Any:
        """The copula's parameter, if it has one that depends on no covariates."""
        # A fit that has such a theta stores it over this.
        copula = self._with_constant_theta("theta_").copula
        raise NotAvailableError(f"The {copula.name} copula has no theta_.")

    def _of_copula(self, name: str) -> Any:
        model = self._with_constant_theta(f"{name}_")
        value = self._results.get_or_compute(
            name, lambda: getattr(model.copula, name)(model.dependence.at(None))
        )
        return copy(value) if np.ndim(value) else float(value)

    @property
    def kendall_tau_(self) -> float | Array:
        """Kendall's tau of any two members, or a matrix if the pairs differ."""
        return self._of_copula("kendall_tau")

    @property
    def spearman_rho_(self) -> float | Array:
        """Spearman's rho of any two members, or a matrix if the pairs differ."""
        return self._of_copula("spearman_rho")

    @property
    def tail_dependence_(self) -> TailDependence:
        """The pair (lower, upper): dependence of long lives, and of early failures."""
        return self._of_copula("tail_dependence")

    @property
    def beta_factor_(self) -> float:
        """Under Marshall-Olkin, the common shock's share of the members' hazard."""
        return self._require("shocks", "beta_factor_").pooled_beta_factor()

    @property
    def margins_(self) -> list[Any]:
        """One fitted lifelines fitter per member, holding the final estimates."""
        predictor = self._require("margins", "margins_")
        fitters = predictor.cache.get_or_compute(
            "margins", lambda: fitters_of_model(predictor)
        )
        return for_users(fitters)

    def _criterion(self, name: str, penalty: Callable[[float], float]) -> float:
        """penalty(n) p - 2 log L, for n clusters and p estimated parameters."""
        predictor = self._require("fit", name)
        if not (result := predictor.result).has_likelihood:
            predictor.warn_if_pseudo(name)
        complexity = penalty(result.counts.clusters) * result.n_parameters
        return complexity - 2 * result.log_likelihood

    @property
    def aic_(self) -> float:
        """Akaike's criterion, counting the margins' parameters and a free theta."""
        return self._criterion("aic_", lambda n_clusters: 2.0)

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion, with n the number of clusters."""
        return self._criterion("bic_", math.log)

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of the estimated parameters, computed on first use."""
        variance = self._require("standard errors", "covariance_").variance()
        warn_of_missing_standard_errors(variance.result, variance.uncertainty)
        return covariance_table(variance.result, variance.uncertainty)

    @available_if(has("standard errors"))
    def summary(self, level: float = _LEVEL, errors: str = "auto") -> pd.DataFrame:
        """Tabulate the estimates with standard errors and confidence intervals.

        All standard errors allow for the margins' uncertainty and the clustering. A
        fixed theta has none.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        errors : {"auto", "sandwich", "hessian", "jackknife"}, default="auto"
            "auto" takes the jackknife where clusters are few, and a partial jackknife
            where an estimate rests on a few of them. Otherwise it takes the
            inverse Hessian for a joint fit, and the sandwich for two stages or
            sampling weights. Under Turnbull's margins it takes the bootstrap. For a
            shared frailty it takes the inverse Hessian with Student's t, or the
            jackknife where clusters are few.

        Returns
        -------
        pandas.DataFrame
            The rows ``theta``, ``kendall_tau`` and the margins' parameters, and the
            columns ``estimate``, ``se``, ``lower`` and ``upper``. With covariates
            there are also hazard or time ratios, and ``p``. The name of the columns'
            index says how the standard errors were found. A shared frailty's theta and
            alpha have the profile likelihood's intervals. Theta's ``p`` tests that
            there is no frailty, and alpha's that it does not act on death.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula
        >>> from skcopula.datasets import load_retinopathy
        >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
        >>> model.summary().loc["theta"].round(2).tolist()
        [0.9, 0.33, 0.35, 1.67]
        """
        return self._predictor.summary(level, errors)

    @available_if(has("standard errors"))
    def print_summary(
        self,
        level: float = _LEVEL,
        errors: str = "auto",
        *,
        decimals: int = _DEFAULT_DECIMALS,
        style: str | None = None,
    ) -> None:
        """Print the model, the size of the data, the estimates and the fit.

        Parameters
        ----------
        level, errors
            As in `summary`, which returns the same numbers as a table.
        decimals : int, default=3
            The digits after the decimal point. Under `NTRLevyCopula` the default is 2.
        style : {"ascii", "html"}, optional
            By default HTML in a notebook, and text elsewhere.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula
        >>> from skcopula.datasets import load_retinopathy
        >>> model = ClaytonSurvivalCopula(margins="kaplan-meier")
        >>> model.fit(load_retinopathy().data).print_summary()  # doctest: +ELLIPSIS
        ClaytonSurvivalCopula
        copula                 Clayton
        margins                kaplan-meier, one per member
        clusters               197
        ...
        """
        style, is_default = check_style(style), decimals is _DEFAULT_DECIMALS
        digits = None if is_default else check_count(decimals, "decimals")
        self._predictor.report(type(self).__name__, level, errors, digits).show(style)

    def _html_report(self) -> str | None:
        """The report of a fit, with standard errors only if they are known already."""
        result = getattr(self, "_result", None)
        if result is None or self._model.margins is None:
            return None
        predictor = self._require("fit", "A report")
        # A display leaves the cache as it is.
        method = choose_variance_method(result, "auto", dict(predictor.cache))
        if uncertainty := predictor.cache.get(method):
            table = predictor.summary_table(uncertainty, _LEVEL)
        else:
            table = point_estimates(result)
        report = make_report(type(self).__name__, result, table, _LEVEL, DECIMALS)
        return report.to_html()

    @property
    def _repr_html_(self) -> Callable[[], str]:
        # scikit-learn's is missing under display="text", and then so is this.
        diagram = super()._repr_html_  # type: ignore[misc]
        return lambda: self._html_report() or diagram()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = {"text/plain": repr(self)}
        if get_config()["display"] == "diagram":
            bundle["text/html"] = self._repr_html_()
        return bundle
