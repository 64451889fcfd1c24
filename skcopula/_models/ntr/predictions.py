"""The predictions and samples of `NTRLevyCopula`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design.censoring import censor
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_timeline, check_times
from ..._data.parse.containers import read_pair_table
from ..._data.parse.layout import find_layout
from ..._data.size_limits import check_size
from ..._data.wide_format.writer import like_input, to_table
from ..._utils import Array, check_count, check_flag, warn
from ...exceptions import DataWarning
from ..distribution.lifetime import LifetimeDistribution
from ..distribution.wide_queries import (
    is_given,
    members_asked,
    row_labels,
    wide_distribution,
)
from ..shared.availability import available_if, has
from ..shared.input import coding_of, find_member
from ..shared.predictor import Prediction
from .predictor import NTRPredictor
from .settings import draw_count
from .shared.queries import Queries


class PredictionsMixin(ABC):
    """They read a table, ask the predictor, and shape its answer.

    A wide table has no covariates. In a model that was fitted with some, as `copula_`,
    its members have the mean covariates, and `_warn_if_adjusted` says so.
    """

    layout: Any

    @property
    @abstractmethod
    def _predictor(self) -> NTRPredictor: ...

    @abstractmethod
    def _read(
        self, X: Any, reset: bool, weight: Any = None
    ) -> tuple[Outcomes, Any]: ...

    def _warn_if_adjusted(self) -> None:
        if self._predictor.regression is not None:
            warn(
                "The model has covariates, which a wide table lacks, so this answer is "
                "for members with the mean covariates of the training data. Pass "
                "records to the same method of the ClusteredSurvivalModel.",
                DataWarning,
            )

    def _read_times(self, T: Any) -> Array:
        self._warn_if_adjusted()
        names = self._predictor.names
        return check_times(T, len(names), names, coding_of(self))

    @available_if(has("margins"))
    def predict_survival(self, T: Any) -> Array:
        """Predict the probability that a new member of each group outlives its time.

        Parameters
        ----------
        T : array-like of shape (m, d)
            One time per group. A time of 0 leaves that group out, so a row with one
            positive time gives that group's own curve.

        Returns
        -------
        ndarray of shape (m,)
            The posterior mean of the joint survival at each row of `T`.
        """
        query = Outcomes.of_times(self._read_times(T).T, self._predictor.names)
        return np.asarray(self._predictor.survival(query))

    @available_if(has("margins"))
    def predict_interval(
        self,
        T: Any,
        level: float = 0.95,
        *,
        n_draws: int = 2000,
        refit: bool = True,
        random_state: Any = None,
    ) -> tuple[Array, Array]:
        """Compute an equal-tailed credible interval for the survival at each row of T.

        The intervals are pointwise. With group effects they hold for each group, be it
        typical or odd. With a given theta above 0 they are far too narrow for a small
        group that differs from many like ones. The manual has their measured coverage.

        Parameters
        ----------
        T : array-like of shape (m, d)
            As in `predict_survival`.
        level : float, default=0.95
            The posterior probability of each interval.
        n_draws : int, default=2000
            The number of posterior draws that the intervals are read from.
        refit : bool, default=True
            Whether to allow for the estimation of the clocks or baseline, and of
            a sigma or theta chosen by "auto". False takes them as known, and such
            intervals can be far too narrow.
        random_state : int, Generator or RandomState, optional
            The seed. The default is the estimator's.

        Returns
        -------
        lower, upper : ndarray of shape (m,)
            The ends of the intervals.
        """
        lower, upper = self._predictor.credible_interval(
            Queries.joint(self._read_times(T)), level, n_draws, refit, random_state
        )
        return lower, upper

    @available_if(has("margins"))
    def predict_conditional_survival(
        self, X: Any, member: int | str, times: Any, *, level: float | None = None
    ) -> Array | Prediction:
        """Predict the survival of each row's member of one group, given its own so far.

        The rest of the row is not read, as the model learns no dependence in a row. If
        the member's event is in the row, its curve drops from 1 to 0 there.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs. An absent member is one that is new.
        member : int or str
            The group's position, from 0, or its name.
        times : array-like of shape (k,)
            Times from the start of follow-up.
        level : float, optional
            The coverage of pointwise intervals. With it, the result is a `Prediction`.

        Returns
        -------
        ndarray of shape (n, k)
            The probability of outliving each time.
        """
        self._warn_if_adjusted()
        outcomes, grid = self._read(X, False)[0], check_timeline(times, coding_of(self))
        check_size(outcomes.n_clusters * len(grid), "The prediction")
        predictor = self._predictor
        asked = outcomes.of_member(find_member(self, member, predictor.names))
        return predictor.conditional_survival(outcomes, asked, grid, level)

    @available_if(has("margins"))
    def predict_distribution(
        self, member: Any = None, *, failures: int | None = None, given: Any = None
    ) -> LifetimeDistribution:
        """Predict the distribution of the lifetime of a new member of each group.

        Estimates are those of the posterior mean curves. Intervals are read from 2,000
        joint draws of all the groups' curves, as in `predict_interval`, and are the
        same at each call. A mean needs a ``horizon`` within the follow-up, and a
        quantile past everyone's follow-up is inf.

        Parameters
        ----------
        member : int, str or list, optional
            A group's position, from 0, or its name; or a list of them. By default, all.
        failures : int, optional
            Ask for the k-th failure among one new member from each of those groups: 1
            is the first, as in `predict_survival`, and -1 the last.
        given : array-like of shape (n, 2d), optional
            (time, event) pairs. Each member is then taken given its own survival so
            far, and an absent one as new. It cannot be combined with `failures`.

        Returns
        -------
        LifetimeDistribution
            It has a row for each group, or one for `failures`. With `given`, it has
            those for each row of that table, under the row's label.

        Examples
        --------
        >>> from skcopula import NTRLevyCopula, contrast
        >>> from skcopula.datasets import load_lung
        >>> model = NTRLevyCopula().fit(load_lung().data)

        The days that a patient of institution 22 gains on one of 1, in the first year:

        >>> gain = contrast(*map(model.predict_distribution, ["22", "1"]))
        >>> round(gain.mean(horizon=365))
        15
        """
        self._warn_if_adjusted()
        predictor, known = self._predictor, is_given(given)
        names = predictor.names
        new = Outcomes.of_times(np.zeros((1, len(names))), names)
        outcomes = self._read(given, False)[0] if known else new
        asked = members_asked(self, member, failures, names)
        rows = row_labels(outcomes, given) if known else None
        return wide_distribution(predictor, outcomes, asked, rows, given=known)

    @available_if(has("margins"))
    def sample_survival_functions(
        self,
        times: Any,
        n_draws: int = 1000,
        *,
        refit: bool = False,
        random_state: Any = None,
    ) -> Array:
        """Draw all the groups' survival curves, jointly, from the posterior.

        With covariates, they are the curves at their means in the training data.

        Parameters
        ----------
        times : array-like of shape (k,)
            Where to evaluate the curves.
        n_draws : int, default=1000
            The number of draws.
        refit : bool, default=False
            As in `predict_interval`. With False the draws' mean is `predict_survival`.
            Pass True to build an interval, such as for a difference between groups.
        random_state : int, Generator or RandomState, optional
            The seed. The default is the estimator's.

        Returns
        -------
        ndarray of shape (n_draws, d, k)
            Each group's survival at each time.
        """
        curves = self._predictor.curves(random_state)
        times, n_groups = check_timeline(times, coding_of(self)), curves.model.n_groups
        n_draws = draw_count(n_draws, n_groups * len(times))
        queries = Queries.marginal(np.arange(n_groups)[:, None], times)
        refit, rng = check_flag(refit, "refit"), self._predictor.generator(random_state)
        hazards = curves.draw_hazards(queries, n_draws, refit, rng)
        return np.exp(-hazards).reshape(n_draws, n_groups, len(times))

    @available_if(has("margins"))
    def sample(
        self, n_samples: int = 1, *, censoring: Any = None, random_state: Any = None
    ) -> Array:
        """Draw independent rows from the posterior predictive distribution.

        Their joint survival is `predict_survival`. It has atoms, so the rows
        repeat training times, and members of one row can tie.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        censoring : float or frozen scipy distribution, optional
            An end-of-study time, or the distribution of the censoring times.
        random_state : int, Generator or RandomState, optional
            The seed. The default is the estimator's.

        Returns
        -------
        ndarray of shape (n_samples, 2d)
            (time, event) pairs, as `fit` takes them.
        """
        self._warn_if_adjusted()
        predictor = self._predictor
        rng, model = predictor.generator(random_state), predictor.model
        n_samples = check_count(n_samples, "n_samples")
        check_size(2 * n_samples * model.n_groups, "The sample")
        lifetimes = model.draw_lifetimes(n_samples, rng)
        if predictor.clocks is not None:
            lifetimes = predictor.clocks.invert(lifetimes)
        return censor(lifetimes, censoring, rng)

    @available_if(has("margins"))
    def sample_conditional(
        self, X: Any, random_state: Any = None
    ) -> Array | pd.DataFrame:
        """Draw each censored or absent member, given its own survival so far.

        Each is drawn alone from its group's mean curve, which past the follow-up has
        the prior's shape.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            What is known of each row, in any form that `fit` takes.
        random_state : int, Generator or RandomState, optional
            The seed. The default is the estimator's.

        Returns
        -------
        ndarray or DataFrame of shape (n, 2d)
            A completed copy of `X`.
        """
        self._warn_if_adjusted()
        completed = self._predictor.complete(self._read(X, False)[0], random_state)
        layout = find_layout(read_pair_table(X, layout=self.layout).names, self.layout)
        return like_input(to_table(completed, layout), X)
