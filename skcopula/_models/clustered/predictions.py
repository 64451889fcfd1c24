"""The methods of an estimator of long tables, whichever predictor it has."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.long_format.reader import column_names
from ..._data.long_format.schema import Records, Schema
from ..._data.outcomes import Outcomes
from ..._inference.lifetimes.choose import TooFewMembersError
from ..._inference.simulate.study import require_whole_lifetimes
from ..._utils import Array, check_level
from ..distribution.lifetime import LifetimeDistribution
from ..shared.availability import available_if, has
from ..shared.base import as_regressor
from ..shared.cross_ratio import RecordsCrossRatioMixin
from ..shared.docs import with_shared_docs
from ..shared.input import find_member
from ..shared.predictor import Prediction, Predictor, map_answer
from .fingerprints import Fingerprints
from .queries import (
    as_cluster_curves,
    as_curves,
    at_times,
    check_given,
    check_records_terminal,
    entry_times,
    population,
    require_competing_members,
    timeline_for,
    write_records,
)


@with_shared_docs
class LongTableMixin(RecordsCrossRatioMixin):
    """Read records into `Outcomes`, ask the predictor, and label its answer."""

    _schema: Schema
    _fingerprints: Fingerprints | None

    @property
    def _predictor(self) -> Predictor:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        return as_regressor(super().__sklearn_tags__())  # type: ignore[misc]

    def _records(self, records: Any, **needs: bool) -> Records:
        """Validate new records. `needs` are the options of `Schema.read`."""
        predictor = self._predictor
        read = self._schema.read(records, common=predictor.has_common_hazard, **needs)
        predictor.check_clusters(read.outcomes)
        check_records_terminal(read, predictor.terminal)
        return read

    def _histories(
        self, records: Any, **needs: bool
    ) -> tuple[Records, Outcomes, Array]:
        """The records, all that they show, and the mask of their lifetimes in that."""
        read = self._records(records, **needs)
        if read.obstacle is not None:
            raise ValueError(read.obstacle)
        return read, read.outcomes, np.ones(len(read.order), dtype=bool)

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
        predictor, read = self._predictor, self._records(records)
        scores = predictor.scores(read.processes)
        return pd.Series(scores, read.clusters, name=predictor.score_name)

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
        outcomes = self._held_out(records).processes
        return self._predictor.mean_score(outcomes, outcomes.weight)

    def _held_out(self, records: Any) -> Records:
        """Records to be scored, with a warning if a fold has split their clusters."""
        read = self._records(records, weighted=True)
        roles = self._schema.roles
        is_labelled = roles.cluster_keys and {*roles.cluster_keys} <= {
            *column_names(records)
        }
        if self._fingerprints is not None and is_labelled:
            cluster = roles.subject if roles.cluster is None else roles.cluster
            self._fingerprints.warn_if_split(read, cluster)
        return read

    def predict(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> pd.Series | Prediction:
        """Predict each record's median time.

        A longer time is a lower risk. To rank records, as a concordance index does,
        use `predict_risk`, which is finite under every margin.
        scikit-learn's ``partial_dependence`` averages these medians, so it too is inf
        where one of them is. Then compare averages from `predict_distribution`.

        Parameters
        ----------
        records : table
            It needs the columns of the formula, `member` and `strata` only, and under
            common shocks those of `dependence`. With those of `subject` and `entry`,
            each subject's episodes are one record.
        <level, errors>

        Returns
        -------
        pandas.Series
            The medians, which are inf where a curve never falls to one half.
        """
        read = self._records(records, observed=False, grouped=False)
        answer = self._predictor.median(read.outcomes, level, errors)
        label = partial(pd.Series, index=read.index, name="median")
        return map_answer(label, map_answer(read.by_record, answer))

    def predict_risk(self, records: Any) -> pd.Series:
        """Predict a risk score for each record: the larger, the earlier its failure.

        <risk>

        Parameters
        ----------
        records : table
            As in `predict`.

        Returns
        -------
        pandas.Series
            One score per record, under its label.
        """
        read = self._records(records, observed=False, grouped=False)
        risk = read.by_record(self._predictor.risk(read.outcomes))
        return pd.Series(risk, read.index, name="risk")

    def _predict_dependence(
        self, quantity: str, records: Any, level: float | None, errors: str
    ) -> pd.Series | Prediction:
        predictor = self._predictor
        design, clusters = self._schema.theta_design(records)
        answer = predictor.dependence(quantity, design, level, errors)
        return map_answer(partial(pd.Series, index=clusters, name=quantity), answer)

    @available_if(has("theta"))
    def predict_theta(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> pd.Series | Prediction:
        """Predict each cluster's theta from the formula `dependence`.

        Parameters
        ----------
        records : table
            It needs the columns of that formula only. Without the column `cluster`,
            each record stands for a cluster.
        <level, errors>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        return self._predict_dependence("theta", records, level, errors)

    @available_if(has("theta"))
    def predict_kendall_tau(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> pd.Series | Prediction:
        """Predict Kendall's tau of any two members of each cluster.

        Parameters
        ----------
        records : table
            As in `predict_theta`.
        <level, errors>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        return self._predict_dependence("kendall_tau", records, level, errors)

    def predict_survival_function(
        self,
        records: Any,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> pd.DataFrame | Prediction:
        """Predict each record's survival from its covariates alone.

        Parameters
        ----------
        records : table
            As in `predict`. A subject's episodes are its covariate path, whose last
            values are carried forward.
        times : array-like of shape (k,)
            Times from the start of follow-up.
        <level, errors>

        Returns
        -------
        pandas.DataFrame
            A row per record and a column per time.
        """
        read = self._records(records, observed=False, grouped=False)
        grid = timeline_for(times, read)
        answer = self._predictor.marginal_survival(read.outcomes, grid, level, errors)
        return as_curves(answer, read, grid)

    def predict_survival(
        self, records: Any, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> pd.Series | Prediction:
        """Predict the probability that all of a cluster's members outlive their times.

        Parameters
        ----------
        records : table
            It needs no times or events.
        T : float, array-like of shape (n_records,) or column label
            One time for all, or one per record. A time of 0 leaves that record out.
            Of a subject's episodes, the last gives the time.
        <level, errors>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        read = self._records(records, observed=False)
        answer = self._predictor.survival(at_times(read, records, T), level, errors)
        label = partial(pd.Series, index=read.clusters, name="survival")
        return map_answer(label, answer)

    @available_if(has("intervals"))
    def predict_interval(
        self, records: Any, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[pd.Series, pd.Series]:
        """Compute pointwise confidence intervals for `predict_survival`.

        Parameters
        ----------
        records, T
            As in `predict_survival`.
        <coverage, errors>

        Returns
        -------
        lower, upper : pandas.Series
            Their ends, which allow for the estimation of the margins and of theta.
        """
        level = check_level(level)
        return self.predict_survival(records, T, level=level, errors=errors)[1:]

    @available_if(has("terminal event"))
    def predict_cumulative_incidence(
        self,
        records: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> pd.DataFrame | Prediction:
        """Predict the chance that a member has its event before any terminal one.

        Parameters
        ----------
        records : table
            It needs no times or events. Each cluster must have a record of the member,
            and of each terminal one.
        <member, times>
        <level, errors>

        Returns
        -------
        pandas.DataFrame
            The cumulative incidence at each time.
        """
        predictor, read = self._predictor, self._records(records, observed=False)
        position = find_member(self, member, predictor.names)
        grid, design = timeline_for(times, read), read.outcomes
        require_competing_members(read, [position, *predictor.terminal])
        answer = predictor.cumulative_incidence(design, position, grid, level, errors)
        return as_cluster_curves(answer, read, grid)

    def predict_conditional_survival(
        self,
        records: Any,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> pd.DataFrame | Prediction:
        """Predict each record's survival given all that its cluster has shown.

        That is the others' events or censoring, and the time that the member itself
        has survived. Censor it at 0 to condition on the others alone. If it has had
        its event, its curve drops from 1 to 0 there.

        Parameters
        ----------
        records : table
            As in `fit`.
        times : array-like of shape (k,)
            Times from the start of follow-up.
        <level, errors>

        Returns
        -------
        pandas.DataFrame
            A row per record and a column per time.
        """
        predictor, (read, outcomes, asked) = self._predictor, self._histories(records)
        grid = timeline_for(times, read)
        answer = predictor.conditional_survival(outcomes, asked, grid, level, errors)
        return as_curves(answer, read, grid)

    def predict_distribution(
        self, records: Any, *, failures: int | None = None, given: bool | None = None
    ) -> LifetimeDistribution:
        """Predict the distribution of each record's lifetime, or of the k-th failure.

        A record's lifetime is the one that `predict_survival_function` describes or,
        with `given`, `predict_conditional_survival`.

        Parameters
        ----------
        records : table
            It needs no times or events unless `given`, and no clusters unless `given`
            or `failures`. If it has the columns of `weights` and `cluster`, the
            result's ``average()`` and its intervals allow for them.
        failures : int, optional
            Ask for the time of the k-th failure among each cluster's records: 1 is the
            first, and -1 the last. A system that needs m of its members ends at
            ``failures=-m``.
        given : bool, optional
            Whether to condition on all that each cluster has shown. Censor a record at
            0 if nothing is known of it. Times still count from the start of follow-up.

        Returns
        -------
        LifetimeDistribution
            It has a row per record or, with `failures`, per cluster, under its label.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel, contrast
        >>> from skcopula.datasets import load_retinopathy
        >>> records = load_retinopathy().frame
        >>> records = records.rename(columns={"futime": "time", "status": "event"})
        >>> model = ClusteredSurvivalModel(
        ...     ClaytonSurvivalCopula(), "trt", cluster="id"
        ... ).fit(records)

        The months of sight that treatment gains an eye in five years:

        >>> treated, control = (
        ...     model.predict_distribution(records.assign(trt=arm)).average()
        ...     for arm in (1, 0)
        ... )
        >>> print(round(contrast(treated, control).mean(horizon=60), 1))
        10.4
        """
        predictor, known = self._predictor, check_given(given)
        roles = self._schema.roles
        alone = failures is None and not known
        weighted = not alone and roles.weights in column_names(records)
        if known:
            read, outcomes, asked = self._histories(records, weighted=weighted)
        else:
            needs = {"grouped": not alone, "weighted": weighted}
            read = self._records(records, observed=False, **needs)
            outcomes, asked = read.outcomes, np.ones(len(read.order), dtype=bool)
        ask = partial(predictor.distribution, given=known, failures=failures)
        try:
            fitted = ask(outcomes, asked)
        except TooFewMembersError as error:
            error.which = read.describe_clusters(error.small)
            raise
        if failures is not None:
            return LifetimeDistribution(
                fitted, read.clusters, None, read.clusters, read.coding
            )
        labels = read.clusters
        if alone:
            cluster, labels, weight = population(roles, records, read)
            fitted = replace(fitted, cluster=cluster, weight=weight)
        rows = read.by_record(np.arange(len(read.order)))
        return LifetimeDistribution(fitted, read.index, rows, labels, read.coding)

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
            `entry`, every member outlives the time in that column. With
            ``truncation="member"``, the records are the population before selection,
            and members who fail before their own entry are left out of the result.
        <censoring>
        <inspections>
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        pandas.DataFrame
            A copy of the records with the drawn outcomes, as `fit` takes it. Where
            `time` is one column, inspections replace it and `event` by the columns
            ``lower`` and ``upper``. With `subject`, the episodes are cut at the drawn
            time, or the last one is extended to it.
        """
        read, roles = self._records(records, observed=False), self._schema.roles
        if inspections is not None and roles.subject is not None:
            raise ValueError(
                "Inspections give intervals, which a model with subject= cannot read. "
                "Leave inspections= out, and use censoring=."
            )
        entry = entry_times(roles, records, read)
        drawn = self._predictor.draw(
            read.outcomes, entry, censoring, inspections, random_state
        )
        return write_records(roles, records, read, drawn)

    def sample_conditional(
        self, records: Any, random_state: Any = None
    ) -> pd.DataFrame:
        """Draw the lifetime of each censored record, given all its cluster has shown.

        Parameters
        ----------
        records : table
            As in `fit`. Censor a record at 0 if nothing is known of it.
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        pandas.DataFrame
            A completed copy of the records, in which an exact time has equal ends if
            they hold intervals. With `subject`, the last episode is extended. A record
            stays censored at a terminal event, and at the end of the data's follow-up
            under Kaplan-Meier and Cox margins.
        """
        predictor, (read, outcomes, _) = self._predictor, self._histories(records)
        has_roles = bool(outcomes.names) and not outcomes.repeats_members
        if self._schema.independent and read.episodes is None and not has_roles:
            require_whole_lifetimes(outcomes)  # its records may be any spells at risk
        drawn = predictor.complete(outcomes, random_state)
        return write_records(self._schema.roles, records, read, drawn)
