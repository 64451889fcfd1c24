"""The methods of an estimator of long tables, whichever predictor it has."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array, hash_pandas_object

from ..._data.long_format.reader import column_names
from ..._data.long_format.schema import Records, Schema
from ..._storage.registry import stored
from ..._utils import Array, check_level, warn
from ...exceptions import InferenceWarning
from ..shared.availability import available_if, has
from ..shared.docs import with_shared_docs
from ..shared.input import find_member
from ..shared.predictor import Prediction, Predictor, map_answer
from .queries import (
    as_curves,
    at_times,
    check_records_terminal,
    entry_times,
    require_competing_members,
    timeline_for,
    write_records,
)


@stored("Fingerprints")
class Fingerprints(NamedTuple):
    """Enough of each cluster to tell later whether other records belong to it."""

    labels: Array  # hashed
    contents: Array  # a hash of the records, whatever their order
    sizes: Array

    @classmethod
    def of(cls, read: Records) -> Fingerprints:
        """Take those of a table's clusters."""
        outcomes = read.outcomes
        fields = [outcomes.time, outcomes.event, outcomes.member, outcomes.covariates]
        rows = np.vstack([field for field in fields if field is not None])
        # Single precision hides the round-off of encoding the same records again.
        with np.errstate(over="ignore"):
            records = pd.DataFrame(rows.T.astype(np.float32))
        hashes = hash_array(hash_pandas_object(records, index=False).to_numpy())
        return cls(
            hash_pandas_object(read.clusters, index=False).to_numpy(),
            outcomes.reduce_by_cluster(np.add, hashes),
            outcomes.sizes,
        )

    def warn_if_split(self, read: Records, cluster: Any) -> None:
        """Warn if these clusters had other records among those to be scored."""
        new = Fingerprints.of(read)
        _, before, now = np.intersect1d(self.labels, new.labels, return_indices=True)
        split = self.contents[before] != new.contents[now]
        # Another study of the same design, or a sample, repeats labels and sizes.
        sizes = new.sizes[now]
        same_design = (self.sizes[before] == sizes).all() and np.sum(sizes > 1) > 2
        if split.any() and not same_design:
            warn(
                f"{split.sum():,} of the {len(new.sizes):,} clusters being scored had "
                "other records in the training data, so the score is not that of new "
                "clusters. Keep clusters whole, with cv=GroupKFold() and "
                f"groups=records[{cluster!r}]; if these are other clusters, give them "
                "labels of their own.",
                InferenceWarning,
            )


@with_shared_docs
class LongTableMixin:
    """Read records into `Outcomes`, ask the predictor, and label its answer."""

    _schema: Schema
    _fingerprints: Fingerprints | None

    @property
    def _predictor(self) -> Predictor:
        raise NotImplementedError

    def _records(self, records: Any, **needs: bool) -> Records:
        """Validate new records. `needs` are the options of `Schema.read`."""
        predictor, read = self._predictor, self._schema.read(records, **needs)
        predictor.check_clusters(read.outcomes)
        check_records_terminal(read, predictor.terminal)
        return read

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
        scores = predictor.scores(read.outcomes)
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
        outcomes = self._held_out(records).outcomes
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

        Parameters
        ----------
        records : table
            It needs the columns of the formula, `member` and `strata` only. With
            those of `subject` and `entry`, each subject's episodes are one record.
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
            It needs the columns of the formula, `member` and `strata` only. With
            those of `subject` and `entry`, each subject's episodes are one record: its
            covariate path, whose last values are carried forward.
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
        columns = pd.Index(grid, name="time")
        label = partial(pd.DataFrame, index=read.clusters, columns=columns)
        return map_answer(label, answer)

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
        read = self._records(records)
        if read.obstacle is not None:
            raise ValueError(read.obstacle)
        predictor, outcomes = self._predictor, read.outcomes
        grid, everyone = timeline_for(times, read), np.ones(len(read.order), dtype=bool)
        answer = predictor.conditional_survival(outcomes, everyone, grid, level, errors)
        return as_curves(answer, read, grid)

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
