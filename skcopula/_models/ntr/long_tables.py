"""The NTR model behind `ClusteredSurvivalModel`: one record per member, no padding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..._data.design.censoring import draw_follow_up
from ..._data.long_format.schema import Records, Schema
from ..._data.outcomes import Outcomes
from ..._inference.fit.result import NotAvailableError
from ..._utils import Array, check_level
from ..clustered.queries import (
    as_curves,
    at_times,
    entry_times,
    timeline_for,
    write_records,
)
from ..shared.predictions import Prediction
from .curves import LATEST_TIME
from .queries import Queries
from .records import check_readable, groups_of
from .results import GroupResults
from .settings import check_interval

_N_DRAWS = 2000


def fit_records(unfitted: Any, schema: Schema, outcomes: Outcomes) -> Any:
    """A fitted copy of the estimator."""
    roles = schema.roles
    for argument, is_used in [
        ("formula", bool(schema.formula.names)),
        ("strata", roles.strata is not None),
        ("dependence", bool(schema.dependence.terms)),
        ("subcluster", roles.subcluster is not None),
    ]:
        if is_used:
            raise ValueError(
                "NTRLevyCopula gives each group one curve, and has no use for "
                f"{argument}={getattr(roles, argument)!r}. Leave that out, and name "
                "the groups with member=; or use a parametric copula."
            )
    if roles.member is None and roles.cluster is not None:
        raise ValueError(
            "NTRLevyCopula reads its groups from member=, and learns nothing from "
            f"clusters. Pass cluster=None, member={roles.cluster!r}."
        )
    fitted = clone(unfitted)
    fitted._fit_outcomes(outcomes if outcomes.names else _as_one_group(outcomes))
    fitted.n_features_in_ = 2 * max(len(outcomes.names), 1)
    return fitted


def _as_one_group(outcomes: Outcomes) -> Outcomes:
    member = np.zeros(len(outcomes.time), dtype=np.int16)
    return replace(outcomes, member=member, names=("all",))


def _joint(query: Outcomes) -> Queries:
    return Queries(groups_of(query), query.time, query.cluster, query.n_clusters)


def _check_errors(errors: Any) -> None:
    if not (isinstance(errors, str) and errors == "auto"):
        raise ValueError(
            f"errors={errors!r} is for parametric copulas. The limits of NTRLevyCopula "
            "come from posterior draws, so leave errors at 'auto'."
        )


@dataclass(frozen=True, eq=False)
class GroupRecords:
    """Answers the methods of `ClusteredSurvivalModel`, which documents them."""

    copula: GroupResults
    schema: Schema

    def _records(self, records: Any, **needs: bool) -> Records:
        return self.schema.read(records, **needs)

    def _held_out(self, records: Any) -> Records:
        return self._records(records, weighted=True)

    def _survival(self, query: Outcomes) -> Array:
        return np.exp(self.copula._curves().log_survival(_joint(query)))

    def _with_limits(
        self, queries: Queries, level: Any, errors: Any, since: Queries | None = None
    ) -> list[Array]:
        """The survival, given that to the times `since`; and with a level, limits."""
        _check_errors(errors)
        seed = self.copula._fixed_seed(None)
        curves = self.copula._curves("A prediction", seed)
        log_survival = curves.log_survival(queries)
        if since is not None:
            log_survival = log_survival - curves.log_survival(since)
        survival = np.exp(np.minimum(log_survival, 0.0))
        if level is None:
            return [survival]
        level, n_draws = check_interval(level, _N_DRAWS)
        rng = self.copula._generator(seed)
        lower, upper = curves.limits(queries, level, n_draws, True, rng, since)
        return [survival, np.minimum(lower, survival), np.maximum(upper, survival)]

    def summary(self, level: float = 0.95, errors: str = "auto") -> pd.DataFrame:
        _check_errors(errors)
        return self.copula.summary(level)

    def print_summary(
        self, level: float = 0.95, errors: str = "auto", **options: Any
    ) -> None:
        _check_errors(errors)
        self.copula.print_summary(level, **options)

    def _scores(self, outcomes: Outcomes) -> Array:
        return outcomes.sum_by_cluster(self.copula._curves().log_scores(outcomes))

    def score_samples(self, records: Any) -> pd.Series:
        read = self._records(records)
        return pd.Series(self._scores(read.outcomes), read.clusters, name="log_score")

    def score(self, records: Any, y: Any = None) -> float:
        outcomes = self._held_out(records).outcomes
        outcomes = outcomes.keep(outcomes.informative)
        if not outcomes.n_clusters:
            raise ValueError(
                "No record has been followed, so there is nothing to score."
            )
        return float(np.average(self._scores(outcomes), weights=outcomes.weight))

    def predict(
        self, records: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        read = self._records(records, seen=False, grouped=False)
        if level is None:
            columns = [self.copula._curves().medians()]
        else:
            table = self.summary(level, errors)
            columns = [*table.filter(like="median").to_numpy().T]
        group = read.by_record(groups_of(read.outcomes))
        return _present(
            [pd.Series(own[group], read.index, name="median") for own in columns]
        )

    def predict_survival_function(
        self,
        records: Any,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        read = self._records(records, seen=False, grouped=False)
        grid = timeline_for(times, read)
        groups, position = np.unique(groups_of(read.outcomes), return_inverse=True)
        queries = Queries.marginal(groups[:, None], grid)
        return _present(
            [
                as_curves(own.reshape(len(groups), len(grid))[position], read, grid)
                for own in self._with_limits(queries, level, errors)
            ]
        )

    def predict_survival(
        self, records: Any, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        read = self._records(records, seen=False)
        query = at_times(read, records, T)
        queries, which = _joint(query), np.arange(query.n_clusters)
        if len(query.time) == query.n_clusters:  # then many ask the same
            queries, which = Queries.distinct(groups_of(query), query.time)
        values = self._with_limits(queries, level, errors)
        return _present(
            [pd.Series(own[which], read.clusters, name="survival") for own in values]
        )

    def predict_interval(
        self, records: Any, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[Any, Any]:
        level = check_level(level)
        return self.predict_survival(records, T, level=level, errors=errors)[1:]

    def predict_conditional_survival(
        self,
        records: Any,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Any:
        """Members are unrelated, so only a record's own survival so far is read."""
        read = self._records(records)
        grid, seen = timeline_for(times, read), read.outcomes
        check_readable(seen)
        waiting, own = ~seen.event, seen.time[:, None]
        group, later = groups_of(seen)[waiting, None], np.maximum(grid, own[waiting])
        since = Queries.marginal(group, np.broadcast_to(own[waiting], later.shape))
        frames = []
        for values in self._with_limits(
            Queries.marginal(group, later), level, errors, since
        ):
            survival = (grid < own).astype(float)
            survival[waiting] = values.reshape(later.shape)
            frames.append(as_curves(survival, read, grid))
        return _present(frames)

    def sample(
        self,
        records: Any,
        *,
        censoring: Any = None,
        inspections: Any = None,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Each record is drawn on its own, from its group's mean curve."""
        if inspections is not None:
            raise NotAvailableError(
                "NTRLevyCopula takes no intervals, so it draws no inspections. Use "
                "censoring=, or a parametric copula."
            )
        read, roles = self._records(records, seen=False), self.schema.roles
        curves, rng = self.copula._curves(), self.copula._generator(random_state)
        group, entry = groups_of(read.outcomes), entry_times(roles, records, read)
        start = np.zeros(len(group)) if entry is None else entry
        passed = -curves.log_survival_of(group, start)
        lifetimes = curves.time_at(group, passed + rng.standard_exponential(len(group)))
        lifetimes = np.minimum(lifetimes, LATEST_TIME)
        limit = start + draw_follow_up(censoring, len(group), rng)
        seen = replace(
            read.outcomes, time=np.minimum(lifetimes, limit), event=lifetimes <= limit
        )
        return write_records(roles, records, read, seen)


def _present(answers: list[Any]) -> Any:
    return answers[0] if len(answers) == 1 else Prediction(*answers)
