"""What a fitted family answers about wide tables."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.containers import read_pair_table
from ..._data.parse.layout import find_layout
from ..._data.size_limits import check_size
from ..._data.terminal import (
    check_terminal,
)
from ..._data.weights import warn_if_reordered
from ..._data.wide_format.reader import (
    check_outcomes,
    check_timeline,
    check_times,
)
from ..._data.wide_format.writer import like_input, to_table
from ..._inference.simulate.study import draw_table, draw_unseen
from ..._utils import Array, as_generator, check_count, check_level
from ..shared.docs import with_shared_docs
from ..shared.input import find_member, read_input
from ..shared.predictions import Ask, CopulaPredictions


@with_shared_docs
class WideQueries(CopulaPredictions):
    """Score, predict and sample rows of (time, event) pairs."""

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

    def score_samples(self, X: Any) -> Array:
        """Compute the joint log-likelihood of each row, margins included.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs.

        Returns
        -------
        ndarray of shape (n,)
            The log-likelihoods. A row without members has 0.
        """
        outcomes, staged = self._read(X)
        check_terminal(outcomes, self._model.terminal)
        return self._model.log_likelihood(outcomes, staged)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood of the rows that have members.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs.
        y : ignored
            There for scikit-learn's sake.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.

        Returns
        -------
        float
            Higher is better.
        """
        outcomes, staged = self._read(X)
        check_terminal(outcomes, self._model.terminal)
        scores = self._model.log_likelihood(outcomes, staged)
        warn_if_reordered(X, sample_weight)
        return self._mean_score(scores, outcomes, sample_weight)

    def predict_survival(
        self, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict the probability that every member outlives its time.

        Parameters
        ----------
        T : array-like of shape (m, d)
            One time per member. A time of 0 leaves that member out.
        <limits>

        Returns
        -------
        ndarray of shape (m,)
            The joint survival at each row of `T`.
        """
        model = self._whole_model("predict_survival")
        names = model.known_margins.names
        times = check_times(T, len(names), self._names)
        return self._joint_survival(
            Outcomes.of_times(times.T, names), Ask(level, errors)
        )

    def predict_interval(
        self, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[Any, Any]:
        """Compute pointwise confidence limits for `predict_survival`.

        Parameters
        ----------
        T : array-like of shape (m, d)
            As in `predict_survival`.
        <interval>

        Returns
        -------
        lower, upper : ndarray of shape (m,)
            The limits, which count the doubt about the margins and about theta.
        """
        return self.predict_survival(T, level=check_level(level), errors=errors)[1:]

    def predict_cumulative_incidence(
        self,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Predict the chance that a member's event is seen, before any terminal one.

        Parameters
        ----------
        <member>
        <times>
        <limits>

        Returns
        -------
        ndarray of shape (k,)
            The probability that it has been seen by each time.
        """
        names = self._whole_model("predict_cumulative_incidence").known_margins.names
        design = Outcomes.of_times(np.zeros((1, len(names))), names)
        position, grid = find_member(self, member, names), check_timeline(times)
        return self._incidence(design, position, grid, Ask(level, errors, np.ravel))

    def predict_conditional_survival(
        self,
        X: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Predict one member's survival given all that each row holds.

        That is the others' events or censoring, and the time that the member itself
        has survived. Mark it as absent, or censored at 0, to condition on the others
        alone. If its own event is in the row, its curve drops from 1 to 0 there.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            What is known of each row.
        <member>
        <times>
        <limits>

        Returns
        -------
        ndarray of shape (n, k)
            The probability of outliving each time.
        """
        self._whole_model("predict_conditional_survival")
        outcomes, grid = self._read(X)[0], check_timeline(times)
        check_size(outcomes.n_clusters * len(grid), "The prediction")
        position = find_member(self, member, self._names or outcomes.names)
        asked = outcomes.of_member(position)
        return self._conditional_survival(outcomes, asked, grid, Ask(level, errors))

    def sample(
        self,
        n_samples: int = 1,
        *,
        censoring: Any = None,
        inspections: Any = None,
        entry: Any = None,
        random_state: Any = None,
    ) -> Any:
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
        model, rng = self._whole_model("sample"), as_generator(random_state)
        n_samples, margins = check_count(n_samples, "n_samples"), model.known_margins
        check_size(2 * n_samples * margins.n_members, "The sample")
        design = Outcomes.of_times(
            np.zeros((n_samples, margins.n_members)), margins.names
        )
        return draw_table(
            model, design, self.layout, entry, censoring, inspections, rng
        )

    def sample_conditional(self, X: Any, random_state: Any = None) -> Any:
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
        model, rng = self._whole_model("sample_conditional"), as_generator(random_state)
        outcomes = self._read(X)[0]
        check_terminal(outcomes, model.terminal)
        layout = find_layout(read_pair_table(X, layout=self.layout).names, self.layout)
        return like_input(to_table(draw_unseen(model, outcomes, rng), layout), X)
