"""The predictions and draws of a parametric family, for wide tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._data.design.entry_and_visits import draw_entry
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_timeline, check_times
from ..._data.parse.layout import find_layout
from ..._data.size_limits import check_size
from ..._data.wide_format.reader import check_outcomes
from ..._data.wide_format.writer import to_table
from ..._utils import Array, as_generator, check_count, check_level
from ..distribution.lifetime import LifetimeDistribution
from ..distribution.wide_queries import (
    completed_table,
    is_given,
    members_asked,
    row_labels,
    wide_distribution,
)
from ..shared.availability import available_if, has
from ..shared.cross_ratio import WideCrossRatioMixin
from ..shared.docs import with_shared_docs
from ..shared.input import coding_of, find_member, read_input
from ..shared.predictor import Prediction, map_answer
from ..shared.results import CopulaResultsMixin


@with_shared_docs
class WidePredictionsMixin(WideCrossRatioMixin, CopulaResultsMixin):
    """Read rows into `Outcomes`, ask the predictor, and shape its answer."""

    layout: Any

    def _read(self, X: Any) -> tuple[Outcomes, Hazards | None]:
        check_is_fitted(self)
        if self._result is not None:
            return read_input(self, X, reset=False)
        outcomes = check_outcomes(X, layout=self.layout)  # it knows no column names
        if outcomes.max_size != (n_members := self._model.known_margins.n_members):
            raise ValueError(
                f"X has {outcomes.max_size} members, but the model has "
                f"{n_members}. Pass a time and an event for each."
            )
        return outcomes, None

    def _design(self, n_rows: int) -> Outcomes:
        """Rows that hold every member, of whose lifetimes nothing is known."""
        check_is_fitted(self)
        names = self._model.known_margins.names
        return Outcomes.of_times(np.zeros((n_rows, len(names))), names)

    @available_if(has("margins"))
    def predict_survival(
        self, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Array | Prediction:
        """Predict the probability that every member outlives its time.

        Parameters
        ----------
        T : array-like of shape (m, d)
            One time per member. A time of 0 leaves that member out.
        <level, errors>

        Returns
        -------
        ndarray of shape (m,)
            The joint survival at each row of `T`.
        """
        predictor, names = self._predictor, self._model.known_margins.names
        times = check_times(T, len(names), predictor.names, coding_of(self))
        return predictor.survival(Outcomes.of_times(times.T, names), level, errors)

    @available_if(has("intervals"))
    def predict_interval(
        self, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[Array, Array]:
        """Compute pointwise confidence intervals for `predict_survival`.

        Parameters
        ----------
        T : array-like of shape (m, d)
            As in `predict_survival`.
        <coverage, errors>

        Returns
        -------
        lower, upper : ndarray of shape (m,)
            Their ends, which allow for the estimation of the margins and of theta.
        """
        level = check_level(level)
        _, lower, upper = self.predict_survival(T, level=level, errors=errors)
        return lower, upper

    @available_if(has("terminal event"))
    def predict_cumulative_incidence(
        self,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict the chance that a member has its event before any terminal one.

        Parameters
        ----------
        <member, times>
        <level, errors>

        Returns
        -------
        ndarray of shape (k,)
            The cumulative incidence at each time.
        """
        predictor, design = self._predictor, self._design(1)
        position, grid = (
            find_member(self, member, design.names),
            check_timeline(times, coding_of(self)),
        )
        answer = predictor.cumulative_incidence(design, position, grid, level, errors)
        return map_answer(np.ravel, answer)

    @available_if(has("margins"))
    def predict_conditional_survival(
        self,
        X: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict one member's survival given all that each row holds.

        That is the others' events or censoring, and the time that the member itself
        has survived. Mark it as absent, or censored at 0, to condition on the others
        alone. If its own event is in the row, its curve drops from 1 to 0 there.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            What is known of each row.
        <member, times>
        <level, errors>

        Returns
        -------
        ndarray of shape (n, k)
            The probability of outliving each time.
        """
        outcomes, grid = self._read(X)[0], check_timeline(times, coding_of(self))
        check_size(outcomes.n_clusters * len(grid), "The prediction")
        predictor = self._predictor
        position = find_member(self, member, predictor.names or outcomes.names)
        asked = outcomes.of_member(position)
        return predictor.conditional_survival(outcomes, asked, grid, level, errors)

    @available_if(has("margins"))
    def predict_distribution(
        self, member: Any = None, *, failures: int | None = None, given: Any = None
    ) -> LifetimeDistribution:
        """Predict the distribution of members' lifetimes, or of the k-th failure.

        Parameters
        ----------
        <members, failures>
        given : array-like of shape (n, 2d), optional
            What is known of some clusters, in any form that `fit` takes. An absent
            member is one of which nothing is known yet, so it counts in `failures`.
            Times still count from the start of follow-up.

        Returns
        -------
        LifetimeDistribution
            It has a row for each member, or one for `failures`. With `given`, it has
            those for each row of that table, under the row's label.

        Examples
        --------
        >>> from scipy.stats import expon
        >>> from skcopula import ClaytonSurvivalCopula
        >>> pumps = ClaytonSurvivalCopula.from_params(2.0, [expon(scale=10)] * 3)

        The B10 life of a system that needs two of its three pumps:

        >>> print(round(pumps.predict_distribution(failures=2).quantile(0.1), 2))
        1.55

        The mean life of the third, if it is running at 4 and the others failed early:

        >>> third = pumps.predict_distribution(2, given=[[1, 1, 3, 1, 4, 0]])
        >>> third.mean().round(2).tolist()
        [6.61]
        """
        predictor, known = self._predictor, is_given(given)
        outcomes = self._read(given)[0] if known else self._design(1)
        names = predictor.names or outcomes.names
        asked = members_asked(self, member, failures, names)
        rows = row_labels(outcomes, given) if known else None
        return wide_distribution(predictor, outcomes, asked, rows, given=known)

    @available_if(has("margins"))
    def sample(
        self,
        n_samples: int = 1,
        *,
        censoring: Any = None,
        inspections: Any = None,
        entry: Any = None,
        random_state: Any = None,
    ) -> Array | pd.DataFrame:
        """Draw rows from the model.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        <censoring>
        <inspections>
        <entry>
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        ndarray of shape (n_samples, 2d), or DataFrame
            (time, event) pairs, as `fit` takes them. Intervals and entry times come in
            a labelled frame.
        """
        predictor = self._require("margins", "sample")
        n_members = predictor.model.known_margins.n_members
        n_samples, rng = check_count(n_samples, "n_samples"), as_generator(random_state)
        check_size(2 * n_samples * n_members, "The sample")
        design = self._design(n_samples)
        entry = draw_entry(entry, (n_samples, n_members), bool(predictor.terminal), rng)
        drawn = predictor.draw(design, entry, censoring, inspections, rng)
        return to_table(drawn, find_layout(None, self.layout))

    @available_if(has("margins"))
    def sample_conditional(
        self, X: Any, random_state: Any = None
    ) -> Array | pd.DataFrame:
        """Draw each censored or absent member, given the rest of its row.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            What is known of each row, in any form that `fit` takes.
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        ndarray or DataFrame of shape (n, 2d)
            A completed copy of `X`, in which an exact time has equal ends if `X` holds
            intervals. Under Kaplan-Meier margins, a member that outlives the data's
            follow-up stays censored, at its end.
        """
        outcomes = self._read(X)[0]
        return completed_table(self._model, outcomes, X, self.layout, random_state)
