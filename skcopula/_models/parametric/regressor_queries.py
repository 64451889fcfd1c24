"""What a fitted regressor answers about rows of covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._data.outcomes import Outcomes
from ..._data.parse.containers import Table, read_pair_table, read_table
from ..._data.parse.layout import find_layout
from ..._data.size_limits import check_size
from ..._data.terminal import check_terminal
from ..._data.weights import warn_if_reordered
from ..._data.wide_format.covariates import (
    by_record,
    name_features,
    read_covariates,
)
from ..._data.wide_format.features import (
    Positions,
)
from ..._data.wide_format.reader import (
    check_timeline,
    check_times,
    outcomes_from_table,
)
from ..._data.wide_format.strata_columns import StrataColumns
from ..._inference.simulate.study import draw_table
from ..._utils import Array, as_generator, check_level
from ..shared.covariates import CovariateModel, Terms
from ..shared.docs import with_shared_docs
from ..shared.input import find_member, record_columns, require_members
from ..shared.predictions import Ask


@with_shared_docs
class RegressorQueries(CovariateModel):
    """Read covariates beside pairs; score, predict and sample them."""

    copula: Any
    _outcome_names: list[str] | None
    _positions: Positions
    _columns = StrataColumns()  # as in a model from before these could be given

    @property
    def _terms(self) -> Terms:
        """Each covariate is a term of its own."""
        names = self._model.known_margins.covariate_names
        return self._with_theta_terms(
            {name: (name,) for own in names for name in own},
            {name: (name,) for name in self._columns.dependence_names},
        )

    @property
    def dependence_coef_(self) -> Array:
        """The intercept of theta, and then the effects of `dependence_features`."""
        return self._dependence_coefficients().to_numpy()

    def _read_outcome(
        self, X: Any, table: Table, y: Any, sample_weight: Any = None, new: bool = False
    ) -> tuple[Outcomes, list[str] | None]:
        """The pairs, without their covariates yet, and y's column names."""
        if y is None:
            raise ValueError(
                "CopulaRegressor requires y to be passed, but the target y is None. "
                "Pass the covariates as X and the (time, event) pairs as y."
            )
        outcome = read_pair_table(y, "y", layout=self.copula.layout)
        outcomes = outcomes_from_table(
            outcome, sample_weight, self.copula.layout, doubt=not new
        )
        if outcomes.n_clusters != table.n_rows:
            raise ValueError(
                f"X has {table.n_rows} rows and y has {outcomes.n_clusters}. Both "
                "need one row per cluster; from_long builds them together."
            )
        if _reordered(X, y):
            raise ValueError(
                "X and y have the same index in different orders, and rows are matched "
                "by position. Align them with y.loc[X.index]."
            )
        warn_if_reordered(y, sample_weight)
        return outcomes, outcome.names

    def _with_covariates(
        self, outcomes: Outcomes, table: Table, needed: Array | None
    ) -> Outcomes:
        """Add the covariates, which must be complete for the entries in `needed`."""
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
        outcomes, names = self._read_outcome(X, table, y, new=True)
        expected = self._outcome_names
        layout = self.copula.layout
        if find_layout(names, layout) != find_layout(expected, layout):
            require_members(outcomes.names, self._names, bool(names and expected))
        elif outcomes.max_size != len(self._positions) or (
            names and expected and names != expected
        ):
            raise ValueError(
                f"The columns of y are {names or 2 * outcomes.max_size}, but in fit they "
                f"were {expected or 2 * len(self._positions)}. Pass the same columns "
                "in the same order."
            )
        check_terminal(outcomes, self._model.terminal)
        needed = outcomes.present
        if member is not None:
            needed |= outcomes.of_member(member)
        return self._with_covariates(outcomes, table, needed)

    def _design(self, table: Table) -> Outcomes:
        """One cluster per row of covariates, of which nothing was seen."""
        times = np.zeros((table.n_rows, len(self._positions)))
        return self._with_covariates(Outcomes.of_times(times, self._names), table, None)

    def score_samples(self, X: Any, y: Any) -> Array:
        """Compute the joint log-likelihood of each row, margins included.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates.
        y : array-like of shape (n, 2d)
            (time, event) pairs.

        Returns
        -------
        ndarray of shape (n,)
            The log-likelihoods. A row without members has 0.
        """
        outcomes = self._read(X, y)
        return self._model.log_likelihood(outcomes)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood of the rows that have members.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates.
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
        scores = self._model.log_likelihood(outcomes)
        warn_if_reordered(y, sample_weight)
        return self._mean_score(scores, outcomes, sample_weight)

    def predict(
        self, X: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict each member's median time.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates.
        <limits>

        Returns
        -------
        ndarray of shape (n, d)
            The medians: NaN for a member whose covariates are missing, and inf where
            a Cox curve never falls to one half.
        """
        design = self._design(self._table(X))
        ask = Ask(level, errors, lambda times: times.reshape(-1, design.max_size))
        return self._medians(design, ask)

    def predict_theta(
        self, X: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict each row's theta from its `dependence_features`.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates.
        <limits>

        Returns
        -------
        ndarray of shape (n,)
            The copula's parameter.
        """
        design = self._columns.theta_design(self._table(X))
        return self._predict_dependence("theta", design, Ask(level, errors))

    def predict_kendall_tau(
        self, X: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict Kendall's tau of any two members of each row.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates.
        <limits>

        Returns
        -------
        ndarray of shape (n,)
            The rank correlation of members that have these covariates.
        """
        design = self._columns.theta_design(self._table(X))
        return self._predict_dependence("kendall_tau", design, Ask(level, errors))

    def predict_survival(
        self, X: Any, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict the probability that every member outlives its time.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates; or one row of them, for every row of `T`.
        T : array-like of shape (n, d)
            One time per member; or one row of them, for every row of `X`. A time of 0
            leaves that member out.
        <limits>

        Returns
        -------
        ndarray of shape (n,)
            The joint survival.
        """
        table = self._table(X)
        times = check_times(T, len(self._positions), self._names)
        sizes = {table.n_rows, times.shape[1]}
        if len(sizes - {1}) > 1:
            raise ValueError(
                f"X has {table.n_rows} rows and T has {times.shape[1]}. Pass equally "
                "many, or a single row of either."
            )
        n_rows = (sizes - {1} or {1}).pop()
        query = Outcomes.of_times(
            np.broadcast_to(times.T, (n_rows, len(times))), self._names
        )
        if table.n_rows == n_rows:
            query = self._with_covariates(query, table, query.present)
        else:
            needed = times.max(axis=1, initial=0) > 0
            single = self._with_covariates(query.take(slice(1)), table, needed)
            query = replace(single.take(np.zeros(n_rows, dtype=int)), time=query.time)
        return self._joint_survival(query, Ask(level, errors))

    def predict_interval(
        self, X: Any, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[Any, Any]:
        """Compute pointwise confidence limits for `predict_survival`.

        Parameters
        ----------
        X, T : array-like
            As in `predict_survival`.
        <interval>

        Returns
        -------
        lower, upper : ndarray of shape (n,)
            The limits, which count the doubt about the margins and about theta.
        """
        return self.predict_survival(X, T, level=check_level(level), errors=errors)[1:]

    def predict_cumulative_incidence(
        self,
        X: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Predict the chance that a member's event is seen, before any terminal one.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates.
        <member>
        <times>
        <limits>

        Returns
        -------
        ndarray of shape (n, k)
            The probability that it has been seen by each time.
        """
        table, grid = self._table(X), check_timeline(times)
        position, design = find_member(self, member, self._names), self._design(table)
        check_size(table.n_rows * len(grid), "The prediction")
        assert design.member is not None
        needed = np.isin(design.member, [position, *self._model.terminal])
        design = self._with_covariates(design, table, needed)
        return self._incidence(design, position, grid, Ask(level, errors))

    def predict_conditional_survival(
        self,
        X: Any,
        y: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Predict one member's survival given its covariates and all its row holds.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates.
        y : array-like of shape (n, 2d)
            What is known of each row. Mark the member as absent to condition on the
            others alone.
        <member>
        <times>
        <limits>

        Returns
        -------
        ndarray of shape (n, k)
            The probability of outliving each time.
        """
        check_is_fitted(self)
        position, grid = find_member(self, member, self._names), check_timeline(times)
        outcomes = self._read(X, y, position)
        check_size(outcomes.n_clusters * len(grid), "The prediction")
        asked = outcomes.of_member(position)
        return self._conditional_survival(outcomes, asked, grid, Ask(level, errors))

    def sample(
        self,
        X: Any,
        *,
        censoring: Any = None,
        inspections: Any = None,
        entry: Any = None,
        random_state: Any = None,
    ) -> Any:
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
        check_size(2 * table.n_rows * len(self._positions), "The sample")
        design, layout = self._design(table), self.copula.layout
        drawn = draw_table(
            self._model, design, layout, entry, censoring, inspections, rng
        )
        labelled = isinstance(drawn, pd.DataFrame) and isinstance(X, pd.DataFrame)
        return drawn.set_axis(X.index) if labelled else drawn


def _reordered(X: Any, y: Any) -> bool:
    """Whether two frames label the same rows in different orders."""
    if not (isinstance(X, pd.DataFrame) and isinstance(y, pd.DataFrame)):
        return False
    # A transformer may have replaced X's labels by positions.
    if X.index.equals(y.index) or X.index.equals(pd.RangeIndex(len(X))):
        return False
    return bool(X.index.isin(y.index).all())
