"""The prediction core of the NTR model, whose members are groups of unrelated lives."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design.censoring import draw_follow_up
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._inference.checks.base import Finding
from ..._inference.checks.checklist import not_made
from ..._inference.lifetimes.base import Lifetimes
from ..._inference.lifetimes.choose import describe
from ..._inference.lifetimes.fitted import FittedLifetimes
from ..._inference.lifetimes.records import record_keys
from ..._inference.model.risk import log_time_moments, risk_score, typical_times
from ..._inference.reporting.report import Report
from ..._utils import Array, as_generator, check_flag, check_level
from ...exceptions import NotAvailableError
from ..shared.base import Cache
from ..shared.predictor import (
    NEEDS_MARGINS,
    Answer,
    Part,
    Prediction,
    Predictor,
    map_answer,
)
from .curves import DRAWS_AT_ONCE, LATEST_TIME, Curves
from .effects.model import EffectsModel
from .effects.regression import Regression
from .levy_copula.model import NTRModel
from .levy_copula.selection import Choices
from .lifetimes.drawn_curves import DrawnCurves, batch_size, draw_curves
from .lifetimes.kinds import RecordLifetimes, row_failures
from .lifetimes.mean_curves import MeanCurves
from .lifetimes.record_intervals import Whose, median_intervals, record_intervals
from .settings import check_interval
from .shared.margin_clocks import MarginClocks, align, on_clocks
from .shared.queries import Queries
from .shared.records import check_readable, groups_of, one_by_one
from .summary import group_report, group_table

N_DRAWS, DECIMALS = 2000, 2


def _check_errors(errors: Any) -> None:
    if not (isinstance(errors, str) and errors == "auto"):
        raise ValueError(
            f"errors={errors!r} is for parametric copulas. The intervals of "
            "NTRLevyCopula come from posterior draws, so leave errors at 'auto'."
        )


def _distinct(design: Outcomes) -> tuple[Outcomes, Array]:
    """The records whose curves differ, by group, and each one's position among them."""
    keys = (
        groups_of(design) if design.covariates is None else record_keys(design, False)
    )
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return one_by_one(design).take(first), which


@dataclass(frozen=True, eq=False)
class NTRPredictor(Predictor):
    """A posterior, with what it needs to be fitted again, and the estimator's cache."""

    title: str  # the estimator's class
    model: NTRModel | EffectsModel
    choices: Choices
    training: Outcomes
    # After a margins step: the training times on its clocks, and the clocks themselves
    # once a pipeline has joined the two steps.
    training_clock: Array | None
    clocks: MarginClocks | None
    sigma: float
    theta: float
    random_state: Any
    cache: Cache

    score_name = "log_score"

    @property
    def names(self) -> tuple[str, ...]:
        return self.training.names

    @property
    def regression(self) -> Regression | None:
        return self.curves().regression

    def require(self, part: Part, request: str) -> None:
        if part in ("copula", "theta", "shocks", "terminal event"):
            raise NotAvailableError(
                f"{request} needs a parametric copula, not {self.title}. Use summary() "
                "to compare the groups, or ask the fitted estimator in copula_."
            )
        if self.training_clock is not None and self.clocks is None:
            raise NotAvailableError(f"{request} {NEEDS_MARGINS}")

    def _seed(self, random_state: Any) -> Any:
        return self.random_state if random_state is None else random_state

    def _fixed_seed(self, random_state: Any = None) -> Any:
        """A seed for results that should not change from one call to the next."""
        seed = self._seed(random_state)
        return 0 if seed is None else seed

    def generator(self, random_state: Any) -> np.random.Generator:
        """The generator for a call's seed, or else for the estimator's."""
        return as_generator(self._seed(random_state))

    def curves(self, random_state: Any = None) -> Curves:
        """The groups' curves. Under a seed they reuse the last refits."""
        is_seeded = self._seed(random_state) is not None
        refits = self.cache.setdefault("refits", {})
        return Curves(
            self.model, self.choices, self.clocks, self.training, refits, is_seeded
        )

    def credible_interval(
        self,
        queries: Queries,
        level: float,
        n_draws: int,
        refit: bool,
        random_state: Any,
        since: Queries | None = None,
        whose: Whose | None = None,
    ) -> Array:
        """The (2, queries) equal-tailed intervals of what `_survival` estimates.

        Without `whose`, they are those at the mean covariates.
        """
        level, n_draws = check_interval(level, n_draws)
        refit, rng = check_flag(refit, "refit"), self.generator(random_state)
        curves = self.curves(random_state)
        tails, size = [(1 - level) / 2, (1 + level) / 2], DRAWS_AT_ONCE // n_draws
        bounds = np.empty((2, queries.n_queries))
        if whose is not None and whose[0].covariates is not None:
            return record_intervals(curves, queries, since, whose, tails, n_draws, rng)
        for start in range(0, queries.n_queries, size):
            part = slice(start, start + size)
            asked = queries.take(part)
            if since is not None:
                asked = asked.followed_by(since.take(part))
            hazards = curves.draw_hazards(asked, n_draws, refit, rng)
            if since is not None:
                hazards = np.maximum(np.subtract(*np.hsplit(hazards, 2)), 0.0)
            bounds[:, part] = np.quantile(np.exp(-hazards), tails, axis=0)
        return bounds

    def _survival(
        self,
        queries: Queries,
        level: float | None,
        errors: str,
        whose: Whose,
        since: Queries | None = None,
    ) -> Answer:
        """The posterior predictive S(t) = E[exp(-H(t)) | data], or S(t) / S(since)."""
        _check_errors(errors)
        curves, (records, position) = self.curves(), whose
        ratio = curves.relative_hazards(records)[position]
        log_survival = curves.log_survival(queries, ratio)
        if since is not None:
            log_survival = log_survival - curves.log_survival(since, ratio)
        mean = np.exp(np.minimum(log_survival, 0.0))
        if level is None:
            return mean
        seed = self._fixed_seed()
        ends = self.credible_interval(queries, level, N_DRAWS, True, seed, since, whose)
        return Prediction(mean, np.minimum(ends[0], mean), np.maximum(ends[1], mean))

    def survival(
        self, query: Outcomes, level: float | None = None, errors: str = "auto"
    ) -> Answer:
        group, time = groups_of(query), query.time
        if len(time) == query.n_clusters:  # then many clusters ask the same
            alike = _distinct(query)[1]
            queries, which = Queries.distinct(alike, time)
            record = np.empty(queries.n_queries, dtype=int)
            record[which] = np.arange(len(time))
            queries = queries._replace(group=group[record])
            answer = self._survival(queries, level, errors, (query, record))
            return map_answer(lambda survival: survival[which], answer)
        asked = time > 0
        owner = query.cluster[asked]
        queries = Queries(group[asked], time[asked], owner, query.n_clusters)
        return self._survival(queries, level, errors, (query, np.flatnonzero(asked)))

    def marginal_survival(
        self, design: Outcomes, times: Array, level: float | None, errors: str = "auto"
    ) -> Answer:
        records, which = _distinct(design)
        queries = Queries.marginal(groups_of(records)[:, None], times)
        shape = len(records.time), len(times)
        whose = records, np.arange(shape[0]).repeat(len(times))
        answer = self._survival(queries, level, errors, whose)
        return map_answer(lambda survival: survival.reshape(shape)[which], answer)

    def conditional_survival(
        self,
        outcomes: Outcomes,
        asked: Array,
        times: Array,
        level: float | None,
        errors: str = "auto",
    ) -> Answer:
        # Members are unrelated, so only a record's own survival so far is read.
        check_readable(outcomes)
        at_risk, followed = asked & ~outcomes.event, outcomes.time[:, None]
        group = groups_of(outcomes)[at_risk, None]
        later = np.maximum(times, followed[at_risk])
        since = Queries.marginal(group, np.broadcast_to(followed[at_risk], later.shape))

        def with_failures(survival: Array) -> Array:
            curves = (times < followed).astype(float)
            curves[at_risk] = survival.reshape(later.shape)
            return curves[asked]

        queries = Queries.marginal(group, later)
        whose = outcomes, np.flatnonzero(at_risk).repeat(len(times))
        answer = self._survival(queries, level, errors, whose, since)
        return map_answer(with_failures, answer)

    def median(self, design: Outcomes, level: float | None, errors: str) -> Answer:
        if self.regression is not None and design.covariates is not None:
            return self._record_medians(design, level, errors)
        if level is None:
            return self.curves().medians()[groups_of(design)]
        by_group = self.summary(level, errors).filter(like="median").to_numpy()
        return Prediction(*by_group[groups_of(design)].T)

    def _record_medians(
        self, design: Outcomes, level: float | None, errors: str
    ) -> Answer:
        (records, which), curves = _distinct(design), self.curves()
        ratio, end = curves.relative_hazards(records), MeanCurves(curves).end
        median = curves.time_at(groups_of(records), np.log(2), end, ratio=ratio)
        if level is None:
            return median[which]
        lower, upper = median_intervals(records, self._drawn_curves, level, errors)
        ends = np.minimum(lower, median), np.maximum(upper, median)
        return Prediction(median[which], ends[0][which], ends[1][which])

    def risk(self, design: Outcomes) -> Array:
        times = typical_times(*log_time_moments(self.training))
        records, which = _distinct(design)
        return risk_score(MeanCurves(self.curves()).hazards(records, times).T)[which]

    def distribution(
        self, outcomes: Outcomes, asked: Array, *, given: bool, failures: int | None
    ) -> FittedLifetimes:
        mean, records = MeanCurves(self.curves()), outcomes.keep(asked)
        lifetimes: Lifetimes
        if given:
            check_readable(outcomes)
        if failures is None:
            cluster, records = outcomes.cluster[asked], one_by_one(records)
            lifetimes = RecordLifetimes(records, given)
        else:
            cluster = np.unique(outcomes.cluster[asked])
            lifetimes = row_failures(mean, records, failures, given)
        return FittedLifetimes(
            lifetimes,
            mean,
            describe(given, failures),
            cluster,
            records.weight,
            draws=self._drawn_curves,
            given=given,
        )

    def _drawn_curves(self, errors: str) -> Iterable[DrawnCurves]:
        """The same draws at each call. They are kept if one batch holds them."""
        _check_errors(errors)
        # A generator moves on with each use, so it cannot give the same draws again.
        seed = self.random_state if isinstance(self.random_state, Integral) else 0
        draws = draw_curves(MeanCurves(self.curves(seed)), N_DRAWS, as_generator(seed))
        if batch_size(self.model.n_groups) < N_DRAWS:
            return draws
        return self.cache.get_or_compute(f"curves {seed}", lambda: list(draws))

    def complete(self, outcomes: Outcomes, random_state: Any) -> Outcomes:
        """Draw each censored record's lifetime, given its own survival so far."""
        check_readable(outcomes)
        drawn = self.draw(outcomes, outcomes.time, None, None, random_state)
        return replace(drawn, time=np.where(outcomes.event, outcomes.time, drawn.time))

    def draw(
        self,
        design: Outcomes,
        entry: Array | None,
        censoring: Any,
        inspections: Any,
        random_state: Any,
    ) -> Outcomes:
        if inspections is not None:
            raise NotAvailableError(
                "NTRLevyCopula takes no intervals, so it draws no inspections. Use "
                "censoring=, or a parametric copula."
            )
        # Each record is drawn alone from its mean curve: H(T) = H(entry) + E,
        # where E is standard exponential.
        curves, rng = self.curves(), self.generator(random_state)
        group, ratio = groups_of(design), curves.relative_hazards(design)
        start = np.zeros(len(group)) if entry is None else entry
        hazard = rng.standard_exponential(len(group))
        hazard -= curves.log_survival_of(group, start, ratio)
        lifetimes = np.minimum(curves.time_at(group, hazard, ratio=ratio), LATEST_TIME)
        end = start + draw_follow_up(censoring, len(group), rng)
        return replace(design, time=np.minimum(lifetimes, end), event=lifetimes <= end)

    def scores(self, outcomes: Outcomes, staged: Hazards | None = None) -> Array:
        if staged is not None:
            assert self.training_clock is not None
            outcomes = on_clocks(outcomes, staged)
            outcomes = replace(outcomes, time=align(outcomes.time, self.training_clock))
        return outcomes.sum_by_cluster(self.curves().log_scores(outcomes))

    def summary(
        self,
        level: float,
        errors: str = "auto",
        n_draws: int = N_DRAWS,
        random_state: Any = None,
    ) -> pd.DataFrame:
        _check_errors(errors)
        level, n_draws = check_interval(level, n_draws)
        seed = self._fixed_seed(random_state)

        def compute() -> dict[str, Array]:
            return group_table(self.curves(seed), level, n_draws, as_generator(seed))

        name, keep = f"summary {level} {n_draws} {seed}", random_state is None
        columns = self.cache.get_or_compute(name, compute) if keep else compute()
        return pd.DataFrame(columns, pd.Index(self.names, name="group"), copy=True)

    def coefficients(self, level: float, errors: str) -> pd.DataFrame:
        _check_errors(errors)
        assert self.regression is not None
        return self.regression.table(check_level(level))

    def findings(self) -> list[Finding]:
        return not_made(
            f"The check is for parametric copulas. {self.title} takes all lifetimes "
            "to be unrelated given their groups' curves, which have no fixed form."
        )

    def report(
        self, title: str, level: float, errors: str, decimals: int | None
    ) -> Report:
        facts = {"sigma": f"{self.sigma:.3g}", "theta": f"{self.theta:.3g}"}
        facts["group effects"] = "yes" if isinstance(self.model, EffectsModel) else "no"
        decimals = DECIMALS if decimals is None else decimals
        table = self.summary(level, errors)
        return group_report(self.title, table, self.regression, facts, level, decimals)
