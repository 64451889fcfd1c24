"""What a fitted model answers about long tables."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._data.long_format.schema import Records, Schema
from ..._data.outcomes import Outcomes
from ..._utils import Array, as_generator, check_level
from ..shared.covariates import CovariateModel
from ..shared.docs import with_shared_docs
from ..shared.input import find_member
from ..shared.predictions import Ask
from .folds import Fingerprints
from .queries import (
    as_curves,
    at_times,
    check_records_terminal,
    draw_records,
    require_joinable,
    require_rivals,
    timeline_for,
)


@with_shared_docs
class RecordPredictions(CovariateModel):
    """Score, predict and sample records."""

    _schema: Schema
    _fingerprints: Fingerprints | None

    def _records(self, records: Any, **needs: bool) -> Records:
        """New records, in clusters that the fitted copula can join."""
        check_is_fitted(self)
        read = self._schema.read(records, **needs)
        require_joinable(self._model.dependence, read.outcomes)
        check_records_terminal(read, self._model.terminal)
        return read

    def _survival(self, query: Outcomes) -> Array:
        return self._model.survival(query)

    def score_samples(self, records: Any) -> pd.Series:
        """Compute the joint log-likelihood of each cluster, margins included.

        Parameters
        ----------
        records : table
            As in `fit`.

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        read = self._records(records)
        values = self._model.log_likelihood(read.outcomes)
        return pd.Series(values, read.clusters, name="log_likelihood")

    def score(self, records: Any, y: Any = None) -> float:
        """Compute the mean log-likelihood of a cluster, with any weights.

        It warns if the training records held other parts of these clusters.

        Parameters
        ----------
        records : table
            As in `fit`.
        y : ignored
            There for scikit-learn's sake.

        Returns
        -------
        float
            Higher is better.
        """
        read = self._held_out(records)
        scores = self._model.log_likelihood(read.outcomes)
        return self._mean_score(scores, read.outcomes, read.outcomes.weight)

    def _held_out(self, records: Any) -> Records:
        """Records to be scored, with a warning if a fold has split their clusters."""
        read = self._records(records, weighted=True)
        if self._fingerprints is not None and self._schema.roles.cluster is not None:
            self._fingerprints.warn_if_split(read, self._schema.roles.cluster)
        return read

    def predict(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict each record's median time.

        Parameters
        ----------
        records : table
            It needs the columns of the formula, `member` and `strata` only.
        <limits>

        Returns
        -------
        pandas.Series
            The medians, which are inf where a curve never falls to one half.
        """
        read = self._records(records, seen=False, grouped=False)

        def present(medians: Array) -> pd.Series:
            return pd.Series(read.by_record(medians), read.index, name="median")

        return self._medians(read.outcomes, Ask(level, errors, present))

    def _by_cluster(self, quantity: str, records: Any, level: Any, errors: Any) -> Any:
        check_is_fitted(self)
        design, clusters = self._schema.theta_design(records)
        present = partial(pd.Series, index=clusters, name=quantity)
        return self._predict_dependence(quantity, design, Ask(level, errors, present))

    def predict_theta(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict each cluster's theta from the formula `dependence`.

        Parameters
        ----------
        records : table
            It needs the columns of that formula only. Without the column `cluster`,
            each record stands for a cluster.
        <limits>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        return self._by_cluster("theta", records, level, errors)

    def predict_kendall_tau(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict Kendall's tau of any two members of each cluster.

        Parameters
        ----------
        records : table
            As in `predict_theta`.
        <limits>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        return self._by_cluster("kendall_tau", records, level, errors)

    def predict_survival_function(
        self,
        records: Any,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Predict each record's survival from its covariates alone.

        Parameters
        ----------
        records : table
            It needs the columns of the formula, `member` and `strata` only.
        <times>
        <limits>

        Returns
        -------
        pandas.DataFrame
            A row per record and a column per time.
        """
        read = self._records(records, seen=False, grouped=False)
        grid = timeline_for(times, read)
        ask = Ask(level, errors, partial(as_curves, read=read, times=grid))
        return self._marginal_survival(read.outcomes, grid, ask)

    def predict_survival(
        self, records: Any, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Predict the probability that all of a cluster's members outlive their times.

        Parameters
        ----------
        records : table
            It needs no times or events.
        T : float, array-like of shape (n_records,) or column label
            One time for all, or one per record. A time of 0 leaves that record out.
        <limits>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        read = self._records(records, seen=False)
        present = partial(pd.Series, index=read.clusters, name="survival")
        return self._joint_survival(
            at_times(read, records, T), Ask(level, errors, present)
        )

    def predict_interval(
        self, records: Any, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[Any, Any]:
        """Compute pointwise confidence limits for `predict_survival`.

        Parameters
        ----------
        records, T
            As in `predict_survival`.
        <interval>

        Returns
        -------
        lower, upper : pandas.Series
            The limits, which count the doubt about the margins and about theta.
        """
        return self.predict_survival(
            records, T, level=check_level(level), errors=errors
        )[1:]

    def predict_cumulative_incidence(
        self,
        records: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Predict the chance that a member's event is seen, before any terminal one.

        Parameters
        ----------
        records : table
            It needs no times or events. Each cluster must have a record of the member,
            and of each terminal one.
        <member>
        <times>
        <limits>

        Returns
        -------
        pandas.DataFrame
            The probability that it has been seen by each time.
        """
        read = self._records(records, seen=False)
        position = find_member(self, member, self._names)
        grid = timeline_for(times, read)
        require_rivals(read, [position, *self._model.terminal])
        columns = pd.Index(grid, name="time")
        present = partial(pd.DataFrame, index=read.clusters, columns=columns)
        return self._incidence(
            read.outcomes, position, grid, Ask(level, errors, present)
        )

    def predict_conditional_survival(
        self,
        records: Any,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Predict each record's survival given all that its cluster has shown.

        That is the others' events or censoring, and the time that the member itself
        has survived. Censor it at 0 to condition on the others alone. If it has had
        its event, its curve drops from 1 to 0 there.

        Parameters
        ----------
        records : table
            As in `fit`.
        <times>
        <limits>

        Returns
        -------
        pandas.DataFrame
            A row per record and a column per time.
        """
        read = self._records(records)
        grid, everyone = timeline_for(times, read), np.ones(len(read.order), dtype=bool)
        ask = Ask(level, errors, partial(as_curves, read=read, times=grid))
        return self._conditional_survival(read.outcomes, everyone, grid, ask)

    def sample(
        self,
        records: Any,
        *,
        censoring: Any = None,
        inspections: Any = None,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Draw a new outcome for each record.

        Parameters
        ----------
        records : table
            The clusters and their covariates. It needs no times or events. With
            `entry`, every member outlives the time in that column.
        <censoring>
        <inspections>
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        pandas.DataFrame
            A copy of the records with the drawn outcomes, as `fit` takes it. Where
            `time` is one column, inspections replace it and `event` by the columns
            ``lower`` and ``upper``.
        """
        read, rng = self._records(records, seen=False), as_generator(random_state)
        return draw_records(
            self._model, self._schema.roles, records, read, censoring, inspections, rng
        )
