"""The predictions and draws of a regression on wide tables."""

from __future__ import annotations

from collections.abc import Sequence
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
from ..._data.wide_format.covariates import by_record, name_features, read_covariates
from ..._data.wide_format.features import (
    Positions,
)
from ..._data.wide_format.strata_columns import StrataColumns
from ..._data.wide_format.writer import to_table
from ..._utils import Array, as_generator, check_level
from ..distribution.lifetime import LifetimeDistribution
from ..distribution.wide_queries import (
    by_member,
    completed_table,
    is_given,
    members_asked,
    of_members,
    row_labels,
    wide_distribution,
)
from ..shared.availability import available_if, has
from ..shared.cross_ratio import RegressorCrossRatioMixin
from ..shared.docs import with_shared_docs
from ..shared.input import (
    coding_of,
    find_member,
    record_columns,
    require_members,
)
from ..shared.predictor import Answer, Prediction, map_answer
from ..shared.results import CopulaResultsMixin
from .regressor_input import broadcast_rows, has_labels, read_y, require_one_order


@with_shared_docs
class RegressorPredictionsMixin(RegressorCrossRatioMixin, CopulaResultsMixin):
    """Read X and y into `Outcomes`, ask the predictor, and shape its answer."""

    copula: Any
    _columns: StrataColumns
    _positions: Positions
    _outcome_names: list[str] | None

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

    def _read(self, X: Any, y: Any, members: Sequence[int] = ()) -> Outcomes:
        """New rows, with the covariates of those present and of `members`."""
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
        needed = outcomes.present | of_members(outcomes, members)
        return self._with_covariates(outcomes, table, needed)

    def _read_whole(self, X: Any, y: Any) -> Outcomes:
        """New rows, in which an absent member that has covariates is yet to be seen."""
        outcomes = self._read(X, y, self._predictor.terminal)
        return self._with_covariates(outcomes, self._table(X), None)

    def _design(self, table: Table, members: Sequence[int] | None = None) -> Outcomes:
        """One cluster per row of covariates, of whose lifetimes nothing is known.

        The covariates of `members` must be complete; by default, those of any one.
        """
        times = np.zeros((table.n_rows, len(self._positions)))
        design = Outcomes.of_times(times, self._predictor.names)
        needed = None if members is None else of_members(design, members)
        return self._with_covariates(design, table, needed)

    def predict(
        self, X: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Array | Prediction:
        """Predict each member's median time.

        A longer time is a lower risk. To rank members, as a concordance index does,
        use `predict_risk`, which is finite under every margin.
        scikit-learn's ``partial_dependence`` averages these medians, so it too is inf
        where one of them is. Then compare averages from `predict_distribution`.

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

    def predict_risk(self, X: Any) -> Array:
        """Predict a risk score for each member: the larger, the earlier its failure.

        <risk>

        Parameters
        ----------
        <covariates>

        Returns
        -------
        ndarray of shape (n, d)
            The scores, which are NaN for a member whose covariates are missing.
        """
        design = self._design(self._table(X))
        return by_member(design, self._predictor.risk)

    def predict_survival_function(
        self,
        X: Any,
        times: Any,
        *,
        member: int | str | None = None,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict each member's survival from its covariates alone.

        Parameters
        ----------
        <covariates>
        times : array-like of shape (k,)
            Times from the start of follow-up.
        member : int or str, optional
            One member's position, from 0, or its name. By default, all.
        <level, errors>

        Returns
        -------
        ndarray of shape (n, d, k), or (n, k) for one member
            The probability of outliving each time. Among all members, it is NaN for
            one whose covariates are missing. For the same curves in a labelled frame,
            use ``predict_distribution(X).survival(times)``.
        """
        table, grid = self._table(X), check_timeline(times, coding_of(self))
        predictor = self._predictor
        check_size(table.n_rows * len(predictor.names) * len(grid), "The prediction")

        def curves(records: Outcomes) -> Answer:
            return predictor.marginal_survival(records, grid, level, errors)

        if member is None:
            return by_member(self._design(table), curves)
        position = find_member(self, member, predictor.names)
        design = self._design(table, [position])
        return curves(design.keep(design.of_member(position)))

    def predict_distribution(
        self,
        X: Any,
        member: Any = None,
        *,
        failures: int | None = None,
        given: Any = None,
    ) -> LifetimeDistribution:
        """Predict the distribution of members' lifetimes, or of the k-th failure.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates. Unless `member` names it, a member whose covariates are missing
            is left out of its cluster.
        <members, failures>
        given : array-like of shape (n, 2d), optional
            What is known of each row, in any form that `fit` takes as y. An absent
            member that has covariates is one of which nothing is known yet. Times
            still count from the start of follow-up.

        Returns
        -------
        LifetimeDistribution
            For one member or `failures`, it has a row for each row of `X`, under its
            label. Otherwise each row of `X` gives one for each member.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula, CopulaRegressor
        >>> from skcopula.datasets import load_retinopathy
        >>> study = load_retinopathy()
        >>> model = CopulaRegressor(
        ...     ClaytonSurvivalCopula(shared_margins=True), features=["trt"]
        ... ).fit(study.covariates, study.data)

        The chance that a patient keeps the sight of at least one eye for five years:

        >>> blindness = model.predict_distribution(study.covariates, failures=-1)
        >>> print(round(blindness.average().survival(60), 2))
        0.74
        """
        table, predictor, known = self._table(X), self._predictor, is_given(given)
        asked = members_asked(self, member, failures, predictor.names)
        require_one_order(X, given, "given")
        if not known:
            outcomes = self._design(table, asked.members)
        elif asked.members is None:
            outcomes = self._read_whole(X, given)
        else:
            outcomes = self._read(X, given, asked.members)
        rows = row_labels(outcomes, X if has_labels(X) else given)
        return wide_distribution(predictor, outcomes, asked, rows, given=known)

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
        predictor = self._predictor
        position = find_member(self, member, predictor.names)
        check_size(table.n_rows * len(grid), "The prediction")
        design = self._design(table, [position, *predictor.terminal])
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
            self._read(X, y, [position]),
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

    def sample_conditional(
        self, X: Any, y: Any, random_state: Any = None
    ) -> Array | pd.DataFrame:
        """Draw each censored or absent member, given its covariates and its row.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Covariates. An absent member whose covariates are missing stays absent.
        y : array-like of shape (n, 2d)
            What is known of each row, in any form that `fit` takes.
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        ndarray or DataFrame of shape (n, 2d)
            A completed copy of `y`, in which an exact time has equal ends if `y` holds
            intervals. Under Cox margins, a member that outlives the data's follow-up
            stays censored, at its end.
        """
        require_one_order(X, y, "y")
        outcomes, layout = self._read_whole(X, y), self.copula.layout
        return completed_table(self._model, outcomes, y, layout, random_state)
