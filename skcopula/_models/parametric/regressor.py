"""Covariates in the margins of any continuous family."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._data.design.entry_and_visits import draw_entry
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_timeline, check_times
from ..._data.parse.containers import Table, read_table
from ..._data.parse.layout import find_layout
from ..._data.size_limits import check_size
from ..._data.terminal import check_terminal
from ..._data.weights import warn_if_reordered
from ..._data.wide_format.covariates import by_record, name_features, read_covariates
from ..._data.wide_format.features import (
    resolve_features,
    warn_of_crossed_lists,
    warn_of_member_columns,
)
from ..._data.wide_format.strata_columns import StrataColumns
from ..._data.wide_format.writer import to_table
from ..._utils import Array, as_generator, check_level
from ..shared.availability import available_if, has
from ..shared.base import SurvivalEstimator
from ..shared.docs import with_shared_docs
from ..shared.input import (
    coding_of,
    find_member,
    keeping_last_fit,
    record_columns,
    require_members,
)
from ..shared.predictor import Prediction, map_answer
from ..shared.results import CopulaResultsMixin, Terms, coefficients, join_terms
from .regressor_input import broadcast_rows, read_y
from .wide import BaseSurvivalCopula, require_two_members


@with_shared_docs
class CopulaRegressor(CopulaResultsMixin, SurvivalEstimator):
    """Regress the members' times on covariates, allowing for their dependence.

    X holds the covariates and y the (time, event) pairs, so this estimator can end a
    Pipeline of ordinary preprocessors. Effects are marginal: they compare members of
    the population, not members of one cluster.

    Parameters
    ----------
    copula : estimator
        A parametric copula other than Marshall-Olkin. All its arguments apply.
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
        of the family's link: for Clayton's copula, that of log(theta).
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
        tags = super().__sklearn_tags__()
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
                f"copula={copula!r} cannot take covariates. Pass an instance of a "
                "parametric copula, such as ClaytonSurvivalCopula(margins='cox')."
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

    def _with_covariates(
        self, outcomes: Outcomes, table: Table, needed: Array | None
    ) -> Outcomes:
        """Add the covariates, which must be complete for the records in `needed`."""
        by_member = None if needed is None else outcomes.grid.gather(needed)
        covariates = by_record(read_covariates(table, self._positions, by_member))
        names = name_features(table, self._positions)
        if needed is None:
            needed = np.isnan(covariates).sum(axis=0) == 0
        outcomes = replace(outcomes, covariates=covariates, covariate_names=names)
        return self._columns.add_to(outcomes, table, needed)

    def _table(self, X: Any) -> Table:
        check_is_fitted(self)
        table = read_table(X)
        record_columns(self, X, table, reset=False)
        return table

    def _read(self, X: Any, y: Any, member: int | None = None) -> Outcomes:
        """New rows, with the covariates of those present and of `member`."""
        table = self._table(X)
        expected, layout = self._outcome_names, self.copula.layout
        outcomes, names, _ = read_y(
            X, table, y, layout, None, training=False, fitted=coding_of(self)
        )
        labelled = bool(names and expected)
        if find_layout(names, layout) != find_layout(expected, layout):
            require_members(outcomes.names, self._predictor.names, labelled)
        elif outcomes.max_size != len(self._positions) or (
            labelled and names != expected
        ):
            raise ValueError(
                f"The columns of y are {names or 2 * outcomes.max_size}, but in fit "
                f"they were {expected or 2 * len(self._positions)}. Pass the same "
                "columns in the same order."
            )
        check_terminal(outcomes, self._model.terminal)
        needed = outcomes.present
        if member is not None:
            needed |= outcomes.of_member(member)
        return self._with_covariates(outcomes, table, needed)

    def _design(self, table: Table) -> Outcomes:
        """One cluster per row of covariates, of whose lifetimes nothing is known."""
        times = np.zeros((table.n_rows, len(self._positions)))
        design = Outcomes.of_times(times, self._predictor.names)
        return self._with_covariates(design, table, None)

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

    def predict(
        self, X: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Array | Prediction:
        """Predict each member's median time.

        Parameters
        ----------
        <covariates>
        <level, errors>

        Returns
        -------
        ndarray of shape (n, d)
            The medians: NaN for a member whose covariates are missing, and inf where
            a Cox curve never falls to one half.
        """
        design = self._design(self._table(X))
        answer = self._predictor.median(design, level, errors)
        return map_answer(lambda times: times.reshape(-1, design.max_size), answer)

    @available_if(has("theta"))
    def predict_theta(
        self, X: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Array | Prediction:
        """Predict each row's theta from its `dependence_features`.

        Parameters
        ----------
        <covariates>
        <level, errors>

        Returns
        -------
        ndarray of shape (n,)
            The copula's parameter.
        """
        design = self._columns.theta_design(self._table(X))
        return self._predictor.dependence("theta", design, level, errors)

    @available_if(has("theta"))
    def predict_kendall_tau(
        self, X: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Array | Prediction:
        """Predict Kendall's tau of any two members of each row.

        Parameters
        ----------
        <covariates>
        <level, errors>

        Returns
        -------
        ndarray of shape (n,)
            The rank correlation of members that have these covariates.
        """
        design = self._columns.theta_design(self._table(X))
        return self._predictor.dependence("kendall_tau", design, level, errors)

    def predict_survival(
        self, X: Any, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Array | Prediction:
        """Predict the probability that every member outlives its time.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates; or one row of them, for every row of `T`.
        T : array-like of shape (n, d)
            One time per member; or one row of them, for every row of `X`. A time of 0
            leaves that member out.
        <level, errors>

        Returns
        -------
        ndarray of shape (n,)
            The joint survival.
        """
        table, names = self._table(X), self._predictor.names
        times = check_times(T, len(names), names, coding_of(self))
        n_rows = broadcast_rows(table.n_rows, times.shape[1])
        query = Outcomes.of_times(np.broadcast_to(times.T, (n_rows, len(names))), names)
        if table.n_rows == n_rows:
            query = self._with_covariates(query, table, query.present)
        else:
            needed = times.max(axis=1, initial=0) > 0
            single = self._with_covariates(query.take(slice(1)), table, needed)
            query = replace(single.take(np.zeros(n_rows, dtype=int)), time=query.time)
        return self._predictor.survival(query, level, errors)

    @available_if(has("intervals"))
    def predict_interval(
        self, X: Any, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[Array, Array]:
        """Compute pointwise confidence intervals for `predict_survival`.

        Parameters
        ----------
        X, T : array-like
            As in `predict_survival`.
        <coverage, errors>

        Returns
        -------
        lower, upper : ndarray of shape (n,)
            Their ends, which allow for the estimation of the margins and of theta.
        """
        level = check_level(level)
        _, lower, upper = self.predict_survival(X, T, level=level, errors=errors)
        return lower, upper

    @available_if(has("terminal event"))
    def predict_cumulative_incidence(
        self,
        X: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict the chance that a member has its event before any terminal one.

        Parameters
        ----------
        <covariates>
        <member, times>
        <level, errors>

        Returns
        -------
        ndarray of shape (n, k)
            The cumulative incidence at each time.
        """
        table, grid = self._table(X), check_timeline(times, coding_of(self))
        predictor, design = self._predictor, self._design(table)
        position = find_member(self, member, design.names)
        check_size(table.n_rows * len(grid), "The prediction")
        assert design.member is not None
        needed = np.isin(design.member, [position, *predictor.terminal])
        design = self._with_covariates(design, table, needed)
        return predictor.cumulative_incidence(design, position, grid, level, errors)

    def predict_conditional_survival(
        self,
        X: Any,
        y: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict one member's survival given its covariates and all its row holds.

        Parameters
        ----------
        <covariates>
        y : array-like of shape (n, 2d)
            What is known of each row. Mark the member as absent to condition on the
            others alone.
        <member, times>
        <level, errors>

        Returns
        -------
        ndarray of shape (n, k)
            The probability of outliving each time.
        """
        position = find_member(self, member, self._predictor.names)
        grid, outcomes = (
            check_timeline(times, coding_of(self)),
            self._read(X, y, position),
        )
        check_size(outcomes.n_clusters * len(grid), "The prediction")
        predictor, asked = self._predictor, outcomes.of_member(position)
        return predictor.conditional_survival(outcomes, asked, grid, level, errors)

    def sample(
        self,
        X: Any,
        *,
        censoring: Any = None,
        inspections: Any = None,
        entry: Any = None,
        random_state: Any = None,
    ) -> Array | pd.DataFrame:
        """Draw one row of (time, event) pairs for each row of covariates.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates. A member whose covariates are missing comes out absent.
        <censoring>
        <inspections>
        <entry>
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        ndarray of shape (n, 2d), or DataFrame
            Pairs that `fit` accepts as y. Intervals and entry times come in a labelled
            frame.
        """
        table, rng = self._table(X), as_generator(random_state)
        predictor, shape = self._predictor, (table.n_rows, len(self._positions))
        check_size(2 * shape[0] * shape[1], "The sample")
        design = self._design(table)
        entry = draw_entry(entry, shape, bool(predictor.terminal), rng)
        outcomes = predictor.draw(design, entry, censoring, inspections, rng)
        drawn = to_table(outcomes, find_layout(None, self.copula.layout))
        labelled = isinstance(drawn, pd.DataFrame) and isinstance(X, pd.DataFrame)
        return drawn.set_axis(X.index) if labelled else drawn
