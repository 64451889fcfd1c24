"""The fitted attributes and summaries that parametric estimators share."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._copulas.base import TailDependence
from ..._data.outcomes import Outcomes
from ..._data.wide_format.reader import check_weights
from ..._inference.checks.dependent_censoring import dependent_censoring
from ..._inference.checks.margin_fit import misfit_message
from ..._inference.checks.rounding import coarse_rounding
from ..._inference.checks.small_strata import small_strata
from ..._inference.fit.result import NotAvailableError, Result, Uncertainty
from ..._inference.model.joint import JointModel
from ..._inference.reporting.summary import (
    covariance_table,
    summary_table,
    warn_of_missing_standard_errors,
)
from ..._inference.uncertainty.replicates import quietly
from ..._inference.uncertainty.select import choose_variance_method, find_uncertainty
from ..._margins.collection import Margins
from ..._utils import Array, check_level, take, warn
from ...exceptions import (
    BoundaryWarning,
    InferenceWarning,
    MisfitWarning,
    PseudoLikelihoodWarning,
)
from .base import LazyAttributes

# An interval that starts at a boundary needs the data, so `remove_data` keeps these.
_USUAL_LEVELS = (0.8, 0.9, 0.95, 0.99)


def _warn_of_fit(result: Result) -> None:
    for name, boundary in result.boundaries.items():
        warn(
            f"The {result.model.copula.name} copula's {name} is on the boundary, at "
            f"{boundary.meaning}{boundary.advice}",
            BoundaryWarning,
        )
    if infinite := result.model.dependence.infinite:
        warn(
            f"For some covariates the {result.model.copula.name} copula's theta is on "
            f"the boundary of its range, so {infinite[:8]} have no finite estimate, "
            "and the limits of joint predictions take that theta as known. "
            "predict_theta shows where. Merge that level with another, or for pairs "
            "use FrankCopula, whose theta passes through independence.",
            BoundaryWarning,
        )
    if not result.boundaries and result.method == "mle" and not result.converged:
        only_joint = result.model.terminal or result.counts.delayed
        other = "" if only_joint else "method='ifm', or "
        warn(
            "The joint likelihood was not maximised, and may have no maximum for so "
            f"few events. Use {other}fewer parameters.",
            ConvergenceWarning,
        )
    if coarse := coarse_rounding(result):
        warn(coarse, MisfitWarning)
    dependence, terminal = result.model.dependence, result.model.terminal
    if len(terminal) == result.counts.max_size and dependence.estimated.any():
        warn(
            "Under competing risks only the first event is seen, so this theta rests "
            "wholly on the form of the margins, which the data cannot check. Fix "
            "theta, and see what a range of values implies with "
            "skcopula.diagnostics.sensitivity_table.",
            InferenceWarning,
        )
    if dependence.estimated.any() and (small := small_strata(result.outcomes)):
        warn(small, InferenceWarning)
    in_two_stages = result.method != "mle" and dependence.names and not terminal
    if in_two_stages and (sign := dependent_censoring(result.outcomes)):
        warn(sign, MisfitWarning)


def coefficients(margins: Margins) -> Any:
    """The value of `coef_`: one set if the margins are shared, or else one each."""
    sets = [own.linked[own.is_coefficient] for own in margins.parameters_by_margin()]
    if margins.shared:
        return sets[0]
    return np.array(sets) if len(set(map(len, sets))) == 1 else sets


class CopulaResults(LazyAttributes):
    """What can be read from a fitted parametric model."""

    _model: JointModel
    _result: Result | None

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
        _warn_of_fit(result)
        self._adopt(result.model, result)

    @property
    def _names(self) -> tuple[str, ...]:
        """The members' names; none in a model made without data."""
        margins = self._model.margins
        return () if self._result is None or margins is None else margins.names

    def _whole_model(self, request: str) -> JointModel:
        """The model, if it knows its margins."""
        check_is_fitted(self)
        if self._model.margins is None:
            raise NotAvailableError(
                f"{request} needs the margins, which a copula after a SurvivalMargins "
                "step does not hold. Build the pipeline with make_ifm_pipeline and "
                "ask the pipeline."
            )
        return self._model

    def _whole_result(self, request: str) -> Result:
        """The fit, if there was one and it knows its margins."""
        self._whole_model(request)
        if self._result is None:
            raise NotAvailableError(
                f"{request} needs data, and a model made by from_params has none. "
                "Call fit first."
            )
        return self._result

    def _uncertainty(
        self, request: str, errors: Any = "auto"
    ) -> tuple[Result, Uncertainty]:
        result = self._whole_result(request)
        kind = choose_variance_method(result, errors)
        return result, self._cached(kind, lambda: find_uncertainty(result, kind))

    def _summary_table(
        self, result: Result, uncertainty: Uncertainty, level: float
    ) -> Any:
        name = f"summary {uncertainty.method} {level}"
        if self._kept and name in self._kept:
            return self._kept[name].copy()
        return summary_table(result, uncertainty, level)

    def _results_to_keep(self) -> dict[str, Any]:
        result, kept = self._result, dict(self._kept or {})
        if result is None or result.data is None or self._model.margins is None:
            return kept
        # The jackknife is slow, so it is kept only if it is the default or was used.
        for errors in ("auto", "sandwich", "hessian"):
            with suppress(ValueError):  # not every fit has every kind
                self._uncertainty("remove_data", errors)
        with quietly(), suppress(ValueError):  # summary() will warn when it is called
            self.summary()
        with suppress(NotAvailableError):
            kept["margins"] = self.margins_
        for name, value in self._cache.items():
            if isinstance(value, Uncertainty | str | float):
                kept[name] = value
            if isinstance(value, Uncertainty) and result.boundaries:
                for level in _USUAL_LEVELS:
                    table = summary_table(result, value, level)
                    kept[f"summary {value.method} {level}"] = table
        return kept

    def _drop_records(self) -> None:
        if self._result is not None:
            self._result = replace(self._result, data=None)

    def _mean_score(
        self, scores: Array, outcomes: Outcomes, sample_weight: Any
    ) -> float:
        self._warn_if_pseudo("score")
        weight = check_weights(sample_weight, outcomes.n_clusters)
        keep = outcomes.sum_by_cluster(outcomes.present) > 0
        if weight is not None:
            keep &= weight > 0
        if not keep.any():
            raise ValueError("Every row is empty, so there is nothing to score.")
        return float(np.average(scores[keep], weights=take(weight, keep)))

    def _warn_if_pseudo(self, quantity: str) -> None:
        if (self._result or self._model.known_margins).has_density:
            return
        if self._model.terminal:
            warn(
                f"With terminal=, Kaplan-Meier and Cox margins have no likelihood, so "
                f"{quantity} can rank neither families nor values of theta. To compare "
                "them, use margins='spline'.",
                PseudoLikelihoodWarning,
            )
        else:
            warn(
                f"Kaplan-Meier and Cox margins have no density, so {quantity} rests on "
                "a pseudo-likelihood. It compares copulas under the same margins, but "
                "not one kind of margin with another: for that, pass "
                "scoring=skcopula.metrics.binned_log_score.",
                PseudoLikelihoodWarning,
            )

    def _of_copula(self, name: str) -> Any:
        return self._cached(
            name,
            lambda: getattr(self._model.copula, name)(self._model.dependence.at(None)),
        )

    def _rank_correlation(self, name: str) -> Any:
        value = self._of_copula(name)
        return value.copy() if np.ndim(value) else float(value)

    @property
    def kendall_tau_(self) -> Any:
        """Kendall's tau of any two members, or a matrix if the pairs differ."""
        return self._rank_correlation("kendall_tau")

    @property
    def spearman_rho_(self) -> Any:
        """Spearman's rho of any two members, or a matrix if the pairs differ."""
        return self._rank_correlation("spearman_rho")

    @property
    def tail_dependence_(self) -> TailDependence:
        """The pair (lower, upper): dependence of long lives, and of early failures."""
        return self._of_copula("tail_dependence")

    @property
    def margins_(self) -> list[Any]:
        """One fitted lifelines fitter per member, holding the final estimates."""
        margins = self._whole_model("margins_").known_margins

        def build() -> list[Any]:
            result, covariances = self._result, None
            if result is None:
                return margins.to_lifelines(None)
            # A margin's own errors ignore the clusters and the other margins, and read
            # all weights as counts. Cox's also rest on proportional hazards.
            if margins.parameters().names and (
                margins.shared
                or result.method == "mle"
                or not result.has_density
                or result.counts.sampling
            ):
                covariances = self._uncertainty("margins_")[1].margin_covariances
            return margins.to_lifelines(result.outcomes, covariances)

        return self._cached("margins", build)

    def _criterion(self, name: str, penalty: Callable[[float], float]) -> float:
        result = self._whole_result(name)
        self._warn_if_pseudo(name)
        return (
            penalty(result.counts.clusters) * result.n_parameters
            - 2 * result.log_likelihood
        )

    @property
    def aic_(self) -> float:
        """Akaike's criterion, counting the margins' parameters and a free theta."""
        return self._criterion("aic_", lambda n_rows: 2.0)

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion, with n the number of rows."""
        return self._criterion("bic_", math.log)

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of the estimated parameters, computed on first use."""
        result, uncertainty = self._uncertainty("covariance_")
        warn_of_missing_standard_errors(result, uncertainty)
        return covariance_table(result, uncertainty)

    def summary(self, level: float = 0.95, errors: str = "auto") -> pd.DataFrame:
        """Tabulate the estimates with standard errors and confidence intervals.

        All errors count the margins' uncertainty and the clustering. A fixed theta has
        none.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        errors : {"auto", "sandwich", "hessian", "jackknife"}, default="auto"
            "auto" takes the jackknife where clusters are few. Otherwise it takes the
            inverse Hessian for a joint fit, and the sandwich for two stages or
            sampling weights. Under Turnbull's margins it takes the bootstrap.

        Returns
        -------
        pandas.DataFrame
            The rows ``theta``, ``kendall_tau`` and the margins' parameters, and the
            columns ``estimate``, ``se``, ``lower`` and ``upper``. With covariates
            there are also hazard or time ratios, and ``p``. The name of the columns'
            index says how the errors were found.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula
        >>> from skcopula.datasets import load_retinopathy
        >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
        >>> model.summary().loc["theta"].round(2).tolist()
        [0.9, 0.33, 0.35, 1.67]
        """
        level = check_level(level)
        result, uncertainty = self._uncertainty("summary", errors)
        warn_of_missing_standard_errors(result, uncertainty)
        table = self._summary_table(result, uncertainty, level)
        tau_error = table["se"].get("kendall_tau", np.nan)
        if misfit := self._cached("misfit", lambda: misfit_message(result, tau_error)):
            warn(misfit, MisfitWarning)
        return table
