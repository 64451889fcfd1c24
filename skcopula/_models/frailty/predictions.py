"""The predictions and draws of a shared frailty model of a long table."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.long_format.reader import as_pandas, column_names, select
from ..._data.long_format.schema import Records
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_member
from ..._data.parse.containers import column_values
from ..._data.processes import PROCESSES
from ..._inference.frailty.waits import complete_waits
from ..._utils import Array, as_generator, check_flag
from ..clustered.predictions import LongTableMixin
from ..clustered.queries import (
    as_cluster_curves,
    as_curves,
    at_times,
    timeline_for,
    write_records,
)
from ..shared.availability import available_if, has
from ..shared.docs import with_shared_docs
from ..shared.predictor import Prediction, map_answer
from .predictor import SPELL_FORM, FrailtyPredictor


def _has_recurrences(estimator: Any, request: str) -> None:
    if "_cache" in vars(estimator):  # one that is not fitted yet may come to
        estimator._predictor.form.require_recurrent(request)


@with_shared_docs
class FrailtyPredictionsMixin(LongTableMixin):
    """The methods of long tables, where a record may be a spell between events."""

    @property
    def _predictor(self) -> FrailtyPredictor:
        raise NotImplementedError

    def _results_to_keep(self) -> dict[str, Any]:
        kept = super()._results_to_keep()  # type: ignore[misc]
        return kept | {SPELL_FORM: self._predictor.form}

    def _planned(self, records: Any) -> tuple[Records, Outcomes]:
        """Records without outcomes, and the same with whatever ends the table gives."""
        read, roles = self._records(records, observed=False), self._schema.roles
        ends: dict[str, Any] = {}
        for role, name in (("entry", roles.entry), ("time", roles.time)):
            if roles.entry is not None and name in column_names(records):
                column = select(records, {name: role}, [roles.time])[name]
                # The times may be yet to be drawn.
                if role == "entry" or not column.isna().any():
                    ends[role] = at_times(read, records, column_values(column)).time
        return read, replace(read.outcomes, **ends)

    def _histories(
        self, records: Any, **needs: bool
    ) -> tuple[Records, Outcomes, Array]:
        read = self._records(records, **needs)
        outcomes = read.processes
        return read, outcomes, self._predictor.predicted(outcomes)

    def predict_frailty(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> pd.Series | Prediction:
        """Predict each cluster's frailty: the factor on its hazards.

        The estimate is the mean given the cluster's records, whether or not the fit saw
        them. The interval is for the true frailty. It is the posterior's, averaged over
        the uncertainty of theta, the baseline and the coefficients, so it keeps a width
        where theta is estimated at independence. A stable frailty's mean is infinite
        until its cluster has been exposed to some hazard.

        Parameters
        ----------
        records : table
            As in `fit`.
        <level, errors>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        read = self._records(records)
        answer = self._predictor.frailty(read.processes, level, errors)
        label = partial(pd.Series, index=read.clusters, name="frailty")
        return map_answer(label, answer)

    @available_if(_has_recurrences)
    def predict_mean_count(
        self,
        records: Any,
        times: Any,
        *,
        given: bool = False,
        level: float | None = None,
        errors: str = "auto",
    ) -> pd.DataFrame | Prediction:
        """Predict the expected number of recurrent events by each time.

        It needs a fit to start-stop records in calendar time, whose strata and terms do
        not count earlier events. With `terminal_event`, the dead have no more events.
        A stable frailty has a finite mean only given a history.

        Parameters
        ----------
        records : table
            It needs the columns of the formula and `strata` only, whose values are held
            from time 0 on. With `given`, it is as in `fit`.
        times : array-like of shape (k,)
            Times from the start of follow-up, also with `given`.
        given : bool, default=False
            Whether to count the further events of each cluster, given its records.
            They are counted from the end of its last record, with that one's
            covariates. So they are 0 at earlier times, and after a death.
        <level, errors>

        Returns
        -------
        pandas.DataFrame
            A row per record or, with `given`, per cluster, and a column per time. The
            intervals are for the expected number, and not for one subject's own.
        """
        predictor = self._predictor
        if not check_flag(given, "given"):
            read = self._records(records, observed=False, grouped=False)
            grid = timeline_for(times, read)
            answer = predictor.mean_count(read.outcomes, grid, level, errors)
            return as_curves(answer, read, grid)
        read = self._records(records)
        grid = timeline_for(times, read)
        answer = predictor.further_count(read.processes, grid, level, errors)
        return as_cluster_curves(answer, read, grid)

    def predict(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> pd.Series | Prediction:
        """Predict the median of each record's `predict_survival_function`.

        A longer time is a lower risk. To rank records, as a concordance index does,
        use `predict_risk`, which is finite under every baseline.
        scikit-learn's ``partial_dependence`` averages these medians, so it too is inf
        where one of them is. Then compare averages from `predict_distribution`.

        Parameters
        ----------
        records : table
            It needs the columns of the formula and `strata` only.
        <level, errors>

        Returns
        -------
        pandas.Series
            The medians, which are inf where a curve never falls to one half.
        """
        return super().predict(records, level=level, errors=errors)

    def predict_survival_function(
        self,
        records: Any,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> pd.DataFrame | Prediction:
        """Predict each record's survival, averaged over the frailty.

        For recurrent events, that is the chance of having had none. With
        `terminal_event`, it is the chance of being alive, whatever the recurrences.

        Parameters
        ----------
        records : table
            It needs the columns of the formula and `strata` only, whose values are held
            from time 0 on.
        times : array-like of shape (k,)
            Times from the start of follow-up.
        <level, errors>

        Returns
        -------
        pandas.DataFrame
            A row per record and a column per time.
        """
        options: dict[str, Any] = {"level": level, "errors": errors}
        return super().predict_survival_function(records, times, **options)

    def predict_survival(
        self, records: Any, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> pd.Series | Prediction:
        """Predict the probability that all of a cluster's members outlive their times.

        If each cluster of the fit was one subject, its spells are that subject's
        covariate path, and the last one gives the time. The answer is then the chance
        of no event by that time or, with `terminal_event`, of being alive.

        Parameters
        ----------
        records : table
            It needs no times or events. A subject's several spells need `entry`.
        T : float, array-like of shape (n_records,) or column label
            One time for all, or one per record. A time of 0 leaves that record out.
        <level, errors>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        read, design = self._planned(records)
        until = at_times(read, records, T).time
        answer = self._predictor.event_free(design, until, level, errors)
        label = partial(pd.Series, index=read.clusters, name="survival")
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

        A censored record goes on to its event, and the curve of one that has had its
        event drops from 1 to 0 there. Censor a record at 0 to ask about a new member,
        or a new gap time.

        Of a subject's recurrent events, its last, censored spell gives the time of the
        next. If its records end in an event, add a censored spell that starts and stops
        there. A spell that a later one continues has that one's curve. With
        `terminal_event`, all of a subject's records have the curve of its death.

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
        options: dict[str, Any] = {"level": level, "errors": errors}
        return super().predict_conditional_survival(records, times, **options)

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
        """Predict the chance of a first recurrence before death, or that of death.

        Parameters
        ----------
        records : table
            As in `predict_survival_function`.
        member : {"recurrence", "terminal"}
            The event, or its position, from 0.
        times : array-like of shape (k,)
            Times from the start of follow-up.
        <level, errors>

        Returns
        -------
        pandas.DataFrame
            A row per record and a column per time.
        """
        read = self._records(records, observed=False, grouped=False)
        asked = read.outcomes, check_member(member, PROCESSES, labelled=True)
        grid = timeline_for(times, read)
        answer = self._predictor.cumulative_incidence(*asked, grid, level, errors)
        return as_curves(answer, read, grid)

    def sample(  # type: ignore[override]
        self, records: Any, *, censoring: Any = None, random_state: Any = None
    ) -> pd.DataFrame:
        """Draw a new frailty for each cluster, and new records like those of the fit.

        After a fit to lifetimes or gap times, each record gets a new time. After one
        to recurrent events in calendar time, each subject gets a spell for each event,
        and a last one that ends in censoring or death. Cox's baseline is taken as
        linear between its steps, so the times do not tie.

        Parameters
        ----------
        records : table
            The clusters and their covariates. It needs no times or events. Follow-up
            starts at any `entry`, which with ``truncation="cluster"`` all outlive. A
            subject has one record, or spells that give its covariate path.
        censoring : float or frozen scipy distribution, optional
            The length of each subject's follow-up, or its distribution, counted from
            any entry time. Without it, recurrent events are drawn up to each subject's
            last time in `records`. Under Cox's baseline, follow-up also ends where the
            data's did.
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        pandas.DataFrame
            Copies of the records with the drawn outcomes, as `fit` takes them. Spells
            of recurrent events are numbered afresh.
        """
        predictor, (read, design) = self._predictor, self._planned(records)
        roles = self._schema.roles
        truncated = roles.truncation == "cluster"
        drawn = predictor.draw_spells(design, censoring, truncated, random_state)
        rows = read.order[drawn.source]
        order = np.argsort(rows, kind="stable")
        frame = as_pandas(records).take(rows[order])
        # The outcomes are in the order of the clusters, and the table keeps its own.
        outcomes = Outcomes(drawn.time, drawn.event, np.array([0, len(rows)]))
        read = read._replace(order=order.argsort())
        frame = write_records(roles, frame, read, outcomes)
        if roles.entry is not None:
            frame[roles.entry] = drawn.entry[order]
        if roles.terminal_event is not None:
            frame[roles.terminal_event] = drawn.died[order].astype(int)
        return frame.reset_index(drop=True) if predictor.form.recurrent else frame

    def sample_conditional(
        self, records: Any, random_state: Any = None
    ) -> pd.DataFrame:
        """Draw the end of each censored wait, given all that its cluster has shown.

        A cluster's records share one frailty, which is drawn from its posterior. Of a
        subject's recurrent events, the last, censored spell is extended to the next
        event or to death. To go on, add a censored spell that starts and stops there.

        Parameters
        ----------
        records : table
            As in `fit`. Censor a record at 0 if nothing is known of it.
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        pandas.DataFrame
            A completed copy of the records. Under Cox's baseline, a wait that outlasts
            the data's follow-up stays censored, at its end.
        """
        predictor, (read, processes, _) = self._predictor, self._histories(records)
        roles, rng = self._schema.roles, as_generator(random_state)
        predictor._warn_of_history(processes)
        drawn, died = complete_waits(
            predictor.model, predictor.form, read.outcomes, processes, rng
        )
        frame = write_records(roles, records, read, drawn)
        if roles.terminal_event is not None:
            frame[roles.terminal_event] = read.by_record(died).astype(int)
        return frame
