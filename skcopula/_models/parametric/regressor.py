"""Covariates in the margins of any continuous family."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._data.parse.containers import read_table
from ..._data.weights import warn_if_reordered
from ..._data.wide_format.features import (
    resolve_features,
    warn_of_crossed_lists,
    warn_of_member_columns,
)
from ..._data.wide_format.strata_columns import StrataColumns
from ..._utils import Array
from ..shared.availability import available_if, has
from ..shared.base import SurvivalEstimator, as_regressor
from ..shared.docs import with_shared_docs
from ..shared.input import (
    keeping_last_fit,
    record_columns,
)
from ..shared.predictor import Prediction
from ..shared.results import Terms, coefficients, join_terms
from .regressor_input import read_y
from .regressor_predictions import RegressorPredictionsMixin
from .wide import BaseSurvivalCopula, require_two_members


@with_shared_docs
class CopulaRegressor(RegressorPredictionsMixin, SurvivalEstimator):
    """Regress the members' times on covariates, allowing for their dependence.

    X holds the covariates and y the (time, event) pairs, so this estimator can end a
    Pipeline of ordinary preprocessors. Effects are marginal: they compare members of
    the population, not members of one cluster.

    Parameters
    ----------
    copula : estimator
        A parametric copula. All its arguments apply.
        "lognormal" and "loglogistic" margins, and lifelines' AFT fitters, give time
        ratios. The other named margins give hazard ratios.
    features : list, or list of lists, optional
        The columns that act on the members. In one list, "trt" is that column, or else
        each member's own ``trt_<member>``. A list per member gives each its columns by
        name or position; with shared margins the lists line up and share coefficients.
        By default every column but the strata acts on every member.
    strata : column or list of columns, optional
        Each combination of their labels, which may be text, has a baseline of its own.
        As in `features`, "site" may stand for each member's own ``site_<member>``.
    dependence_features : list of columns, optional
        The columns that theta depends on, by name or position.

    Attributes
    ----------
    coef_ : ndarray of shape (p,) or (d, p), or a list of d arrays
        Log hazard ratios, or log time ratios: one set if the margins are shared, or
        else one per member (in a list, if they differ in length).
    dependence_coef_ : ndarray of shape (1 + q,)
        The intercept of theta and the effects of `dependence_features`, on the scale
        of the family's link: for Clayton's copula, that of log(theta). Under
        ``MarshallOlkinCopula(symmetric=False)`` they act on the log rate of the common
        shock, and `coef_` on the members' own shocks.
    beta_factor_ : float
        Under `MarshallOlkinCopula`, the common shock's share of the members' hazard.
    theta_ : float
        The copula's parameter. If it depends on covariates, `predict_theta` and
        `predict_kendall_tau` take the place of this and of the rank correlations.
    <attributes>

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, CopulaRegressor
    >>> from skcopula.datasets import load_retinopathy
    >>> study = load_retinopathy()
    >>> model = CopulaRegressor(
    ...     ClaytonSurvivalCopula(shared_margins=True, method="mle"),
    ...     features=["trt"],
    ... ).fit(study.covariates, study.data)
    >>> print(model.summary().loc["trt", "hazard_ratio"].round(3))
    0.458
    """

    _columns = StrataColumns()  # for stored models of release 0.1.0, which had none

    def __init__(
        self,
        copula: Any,
        *,
        features: Any = None,
        strata: Any = None,
        dependence_features: Any = None,
    ) -> None:
        self.copula = copula
        self.features = features
        self.strata = strata
        self.dependence_features = dependence_features

    def __sklearn_tags__(self) -> Any:
        tags = as_regressor(super().__sklearn_tags__())
        tags.target_tags.required = True
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> CopulaRegressor:
        """Fit the margins' regressions and the copula.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Numeric covariates. Those of an absent member may be missing.
        y : array-like of shape (n, 2d)
            (time, event) pairs, or intervals and entry times as the copula takes them.
        sample_weight : array-like of shape (n,), optional
            The weight of each row, of the kind that the copula's `weight_type` names.

        Returns
        -------
        self
            The fitted estimator.
        """
        if not isinstance(copula := self.copula, BaseSurvivalCopula):
            raise ValueError(
                f"copula={copula!r} cannot take covariates here. Pass an instance of a "
                "parametric copula, such as ClaytonSurvivalCopula(margins='cox'), or "
                "give NTRLevyCopula to ClusteredSurvivalModel."
            )
        with keeping_last_fit(self):
            table = read_table(X)
            if not len(table.columns):
                raise ValueError(
                    f"X has 0 feature(s) (shape={(len(X), 0)}) while a minimum of 1 is "
                    "required. Without covariates, fit the copula itself."
                )
            outcomes, self._outcome_names, self._coding = read_y(
                X, table, y, copula.layout, sample_weight, training=True
            )
            record_columns(self, X, table, reset=True)
            self._columns = StrataColumns.learn(
                self.strata, self.dependence_features, table, outcomes
            )
            self._positions = resolve_features(
                self.features, table, outcomes.names, self._columns.stratum_columns
            )
            if copula.shared_margins and len(set(map(len, self._positions))) > 1:
                raise ValueError(
                    "With shared margins the lists in features line up by position, so "
                    "they must be equally long. Add or drop columns."
                )
            require_two_members(copula._family, outcomes.max_size)
            outcomes = self._with_covariates(outcomes, table, outcomes.informative)
            self._adopt_result(copula._estimate(outcomes))
            self.coef_ = coefficients(self._model.known_margins)
            if self.features is None and copula.shared_margins:
                warn_of_member_columns(table.select(self._positions[0]), outcomes.names)
            warn_of_crossed_lists(table, outcomes.names, self._positions)
        return self

    @property
    def _terms(self) -> Terms:
        """Each covariate is a term of its own."""
        by_margin = self._model.known_margins.covariate_names
        return join_terms(
            {name: (name,) for names in by_margin for name in names},
            {name: (name,) for name in self._columns.dependence_names},
        )

    @property
    def dependence_coef_(self) -> Array:
        """The intercept of theta, and then the effects of `dependence_features`."""
        predictor = self._require("theta", "dependence_coef_")
        return predictor.dependence_coefficients().to_numpy()

    @available_if(has("shocks"))
    def predict_beta_factor(
        self,
        X: Any,
        time: float | None = None,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict the common shock's share of the hazard of each row's members.

        That is the chance that a failure at `time` is from the common shock. It needs
        `MarshallOlkinCopula`.

        Parameters
        ----------
        <covariates>
        time : float, optional
            It matters only if the shocks differ in shape. By default it is that of
            `beta_factor_`: the geometric mean of the failure times in `fit`.
        <level, errors>

        Returns
        -------
        ndarray of shape (n,)
            The beta factors, among the members whose covariates are complete.
        """
        predictor = self._require("shocks", "predict_beta_factor")
        design = self._design(self._table(X))
        assert design.covariates is not None
        present = np.isnan(design.covariates).sum(axis=0) == 0  # the others are absent
        return predictor.beta_factor(design.keep(present), time, level, errors)

    def score_samples(self, X: Any, y: Any) -> Array:
        """Compute the joint log-likelihood of each row, margins included.

        Parameters
        ----------
        <covariates>
        y : array-like of shape (n, 2d)
            (time, event) pairs.

        Returns
        -------
        ndarray of shape (n,)
            The log-likelihoods. A row without members has 0.
        """
        return self._predictor.scores(self._read(X, y))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood of the rows that have members.

        Parameters
        ----------
        <covariates>
        y : array-like of shape (n, 2d)
            (time, event) pairs.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.

        Returns
        -------
        float
            Higher is better.
        """
        outcomes = self._read(X, y)
        warn_if_reordered(y, sample_weight)
        return self._predictor.mean_score(outcomes, sample_weight)
