"""The prediction core of a parametric copula joined to its margins."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from ..._combinations import Choice, require_sound
from ..._copulas.regression import DependenceRegression
from ..._data.hazards import Hazards
from ..._data.outcomes import INTERCEPT, Outcomes
from ..._data.terminal import Terminal, check_terminal, with_implied_survival
from ..._inference.checks.base import Finding, When
from ..._inference.checks.checklist import not_made, run_checks, warn_of
from ..._inference.fit.covariance import Uncertainty
from ..._inference.fit.member_truncation import MemberTruncationModel
from ..._inference.fit.result import Result
from ..._inference.lifetimes.choose import choose_lifetimes, describe
from ..._inference.lifetimes.fitted import FittedLifetimes
from ..._inference.model.joint import JointModel
from ..._inference.model.risk import (
    distinct_records,
    log_time_moments,
    risk_score,
    typical_times,
)
from ..._inference.reporting.report import Report, make_report
from ..._inference.reporting.summary import (
    summary_table,
    warn_of_missing_standard_errors,
)
from ..._inference.simulate.study import draw_study, draw_unseen, selects_by_member
from ..._inference.uncertainty.baseline_gradients import Gradient, gradient_of
from ..._inference.uncertainty.delta_method import Question
from ..._inference.uncertainty.dependence_intervals import (
    kendall_taus,
    on_working_axes,
    predictor_interval,
    tau_interval,
)
from ..._inference.uncertainty.prediction_intervals import (
    median_interval,
    survival_interval,
)
from ..._inference.uncertainty.replicates import quietly
from ..._inference.uncertainty.select import choose_variance_method, find_uncertainty
from ..._inference.uncertainty.variance import VarianceEstimate
from ..._margins.extrapolation import extrapolating, warn_if_early, warn_if_far
from ..._utils import Array, as_generator, check_level, take, warn
from ...exceptions import MisfitWarning, NotAvailableError, PseudoLikelihoodWarning
from .base import Cache
from .predictor import (
    NEEDS_MARGINS,
    NEEDS_SHOCKS,
    Answer,
    Part,
    Prediction,
    Predictor,
    complement,
)

DECIMALS = 3
FINDINGS = "findings"  # how their names in the cache begin
_REMOVED = (
    "remove_data has dropped the records. Call check_assumptions before it, and the "
    "findings are kept."
)


def survival_curves(model: JointModel, design: Outcomes, times: Array) -> Array:
    """The (records, times) survival of each record alone."""
    everyone = np.ones(len(design.time), dtype=bool)
    return np.exp(-model.later_hazards(design, everyone, times).T)


@dataclass(frozen=True, eq=False)
class CopulaPredictor(Predictor):
    """A joint model, the fit that found it, and the estimator's cache."""

    model: JointModel
    fit: Result | None  # None for a model made by from_params
    cache: Cache

    score_name = "log_likelihood"

    def __reduce__(self) -> tuple[Any, ...]:
        # A distribution holds its predictor. As with estimators, no pickle has caches.
        fit = None if self.fit is None else replace(self.fit)
        return type(self), (self.model, fit, Cache({}, *self.cache.maps[1:]))

    @property
    def result(self) -> Result:
        """The fit, for callers that have required it."""
        assert self.fit is not None
        return self.fit

    @property
    def names(self) -> tuple[str, ...]:
        margins = self.model.margins
        return () if self.fit is None or margins is None else margins.names

    @property
    def terminal(self) -> Terminal:
        return self.model.terminal

    @property
    def has_common_hazard(self) -> bool:
        return self.model.has_common_hazard

    def require(self, part: Part, request: str) -> None:
        copula = self.model.copula
        if part == "theta" and list(copula.links)[:1] != ["theta"]:
            raise NotAvailableError(
                f"{request} needs a family with one theta, and the {copula.name} "
                "copula has none. See summary()."
            )
        if part == "shocks" and copula.continuous:
            raise NotAvailableError(f"{request} {NEEDS_SHOCKS}")
        if part not in ("copula", "theta", "shocks") and self.model.margins is None:
            raise NotAvailableError(f"{request} {NEEDS_MARGINS}")
        if part == "terminal event" and not self.terminal:
            raise NotAvailableError(
                f"{request} needs to know which events end the follow-up. Pass "
                "terminal= to the copula. If none does, the incidence is one less the "
                "member's survival."
            )
        if part in ("fit", "standard errors", "intervals") and self.fit is None:
            raise NotAvailableError(
                f"{request} needs data, and a model made by from_params has none. "
                "Call fit first."
            )
        if part in ("standard errors", "intervals") and self._lost_with_data(part):
            self.result.outcomes  # noqa: B018 (it raises, and says where they went)

    def _lost_with_data(self, part: Part) -> bool:
        """Whether the records are gone, and what was kept cannot stand in for them."""
        if self.result.data is not None:
            return False
        if not any(isinstance(kept, Uncertainty) for kept in self.cache.values()):
            return True
        # The covariance says nothing of nonparametric margins, nor of an estimate on
        # the boundary, whose interval inverts the likelihood ratio.
        on_boundary = any(end.attained for end in self.result.boundaries.values())
        is_wald = self.model.known_margins.has_density and not on_boundary
        return part == "intervals" and not is_wald

    def check_paths(self, outcomes: Outcomes) -> None:
        if outcomes.path is not None and self.model.margins is not None:
            require_sound(Choice.COVARIATE_PATH, self.model.margins.abilities)

    def check_clusters(self, outcomes: Outcomes) -> None:
        copula, max_size = self.model.copula, outcomes.max_size
        self.check_paths(outcomes)
        if outcomes.member is not None or max_size <= 2 or not copula.links:
            return
        copula.check_cluster_size(max_size)
        params = self.model.dependence.at(outcomes.cluster_covariates)
        too_low = copula.link_values(params)[0] < copula.bounds(max_size)[0, 0]
        if np.any(too_low & (outcomes.sizes > 2)):
            raise ValueError(
                f"The fitted {copula.name} copula has negative dependence, which does "
                f"not extend to these clusters of up to {max_size} members. Pass "
                "clusters no larger than those in the fit."
            )

    def variance(self, errors: str = "auto") -> VarianceEstimate:
        """The covariance and any refits, computed once for each variance method."""
        self.require("fit", "A confidence interval")
        method = choose_variance_method(self.result, errors, self.cache)
        variance = self.cache.get_or_compute(
            f"variance {method}",
            lambda: VarianceEstimate(self.result, method, self.cache.get(method)),
        )
        self.cache[method] = variance.uncertainty  # the part that remove_data keeps
        return variance

    def summary_table(self, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
        """The summary, without its warnings."""
        kept = self.cache.get(f"summary {uncertainty.method} {level}")
        if kept is not None:
            return kept.copy()
        return summary_table(self.result, uncertainty, level)

    def summary(self, level: float, errors: str) -> pd.DataFrame:
        self.require("fit", "summary")
        level, uncertainty = check_level(level), self.variance(errors).uncertainty
        warn_of_missing_standard_errors(self.result, uncertainty)
        table = self.summary_table(uncertainty, level)
        warn_of(self.findings_due("summary", uncertainty))
        if misfit := self.cache.get("misfit"):  # as earlier releases' remove_data kept
            warn(misfit, MisfitWarning)
        return table

    def findings_due(
        self, when: When, uncertainty: Uncertainty | None
    ) -> list[Finding]:
        """The findings of some checks, which are made once for each variance method."""
        result = self.result
        method = "" if uncertainty is None else uncertainty.method
        name = f"{FINDINGS} {when} {method}"
        if result.data is None and name not in self.cache:
            return not_made(result.without_data or _REMOVED, result, when)
        return self.cache.get_or_compute(
            name, lambda: run_checks(result, when, uncertainty)
        )

    def findings(self) -> list[Finding]:
        if self.fit is None:
            return not_made("A model made by from_params has no data to check.")
        uncertainty = None
        if self.model.margins is not None:
            with quietly(), suppress(ValueError):  # not every fit has standard errors
                uncertainty = self.variance().uncertainty
        return [
            finding
            for when in get_args(When)
            for finding in self.findings_due(
                when, None if when == "fit" else uncertainty
            )
        ]

    def report(
        self, title: str, level: float, errors: str, decimals: int | None
    ) -> Report:
        decimals = DECIMALS if decimals is None else decimals
        table = self.summary(level, errors)
        return make_report(title, self.result, table, check_level(level), decimals)

    def probability(
        self, question: Question, level: float | None, errors: str = "auto"
    ) -> Answer:
        """Answer any question whose answer is a probability of surviving."""
        if level is None:
            return question.answer(self.model)
        level, estimate = check_level(level), question.answer(self.model)
        interval = survival_interval(self.variance(errors), question, estimate, level)
        return Prediction(estimate, *interval)

    def _gradient(self, prediction: str, *arguments: Any) -> Gradient | None:
        return gradient_of(self.model, prediction, *arguments)

    def survival(
        self, query: Outcomes, level: float | None = None, errors: str = "auto"
    ) -> Answer:
        warn_if_early(self.model.known_margins, query, 0.0, query.time)
        gradient = self._gradient("survival", query)
        question = Question(lambda fit: fit.survival(query), query, gradient=gradient)
        return self.probability(question, level, errors)

    def marginal_survival(
        self, design: Outcomes, times: Array, level: float | None, errors: str = "auto"
    ) -> Answer:
        warn_if_early(self.model.known_margins, design, 0.0, times.max(initial=0.0))
        answer = partial(survival_curves, design=design, times=times)
        return self.probability(Question(answer, design, times), level, errors)

    def conditional_survival(
        self,
        outcomes: Outcomes,
        asked: Array,
        times: Array,
        level: float | None,
        errors: str = "auto",
    ) -> Answer:
        check_terminal(outcomes, self.terminal)
        known = with_implied_survival(outcomes, self.terminal, asked | outcomes.present)
        until = np.where(asked & ~known.event, times.max(initial=0.0), 0.0)
        warn_if_early(self.model.known_margins, known, known.time, until)

        def answer(model: JointModel) -> Array:
            return model.conditional_survival(known, asked, times)

        gradient = self._gradient("conditional_survival", known, asked, times)
        question = Question(answer, known, times, gradient=gradient)
        return self.probability(question, level, errors)

    def distribution(
        self, outcomes: Outcomes, asked: Array, *, given: bool, failures: int | None
    ) -> FittedLifetimes:
        return self._fitted(outcomes, np.flatnonzero(asked), given, failures)

    def _fitted(
        self, outcomes: Outcomes, records: Array, given: bool, failures: int | None
    ) -> FittedLifetimes:
        """`distribution`, for records that may repeat."""
        self.require("margins", "predict_distribution")
        lifetimes = choose_lifetimes(self.model, outcomes, records, given, failures)
        cluster, weight = np.arange(outcomes.n_clusters), outcomes.weight_or_ones
        if failures is None:
            cluster = outcomes.cluster[records]
            factor = take(outcomes.record_weight, records)
            weight = weight[cluster] * (1.0 if factor is None else factor)
        return FittedLifetimes(
            lifetimes,
            self.model,
            describe(given, failures),
            cluster,
            weight,
            self.variance,
            given=given,
            sampling=self.fit is not None and self.fit.counts.sampling,
        )

    def cumulative_incidence(
        self,
        design: Outcomes,
        member: int,
        times: Array,
        level: float | None,
        errors: str,
    ) -> Answer:
        warn_if_far(self.model.known_margins, design, design.of_member(member), times)
        competes = np.isin(cast("Array", design.member), [member, *self.terminal])
        until = np.where(competes, times.max(initial=0.0), 0.0)
        warn_if_early(self.model.known_margins, design, 0.0, until)

        # The interval is found for 1 - F, on the scale of a survival probability.
        def answer(model: JointModel) -> Array:
            return 1 - model.incidence(design, member, times)

        question = Question(answer, design, times, self.model.integrates_incidence)
        return complement(self.probability(question, level, errors))

    def median(self, design: Outcomes, level: float | None, errors: str) -> Answer:
        # S(t) = 1/2 where H(t) = log 2.
        cumulative_hazard = np.full(len(design.time), np.log(2))
        median = self.model.known_margins.inverse(cumulative_hazard, design)
        warn_if_early(self.model.known_margins, design, 0.0, median)
        if level is None:
            return median
        level = check_level(level)
        interval = median_interval(self.variance(errors), design, median, level)
        return Prediction(median, *interval)

    def typical_times(self) -> Array:
        """The times at which `risk` compares curves. `remove_data` keeps them."""
        if self.fit is None:
            margins, half = self.model.known_margins, np.array([np.log(2)])
            members = range(len(margins.margins))
            medians = np.concatenate([margins.member_inverse(j, half) for j in members])
            return medians  # at inf, the shares that never fail are compared
        names = "mean log time", "deviation of log time"
        if names[0] not in self.cache:
            moments = log_time_moments(self.result.outcomes)
            self.cache.update(zip(names, moments, strict=True))
        return typical_times(*(self.cache[name] for name in names))

    def risk(self, design: Outcomes) -> Array:
        distinct, back = distinct_records(design, self.has_common_hazard)
        everyone = np.ones(len(distinct.time), dtype=bool)
        with extrapolating():
            hazards = self.model.later_hazards(distinct, everyone, self.typical_times())
        return risk_score(hazards)[back]

    def dependence_coefficients(self) -> pd.Series:
        """The regression of theta on its link scale. A constant one is an intercept."""
        dependence = self.model.dependence
        if isinstance(dependence, DependenceRegression):
            return pd.Series(dependence.coefficients, [*dependence.terms], name="coef")
        link, theta = self.model.copula.regression_link, dependence.values[0]
        with np.errstate(divide="ignore"):  # on the boundary
            return pd.Series([link.linked(np.float64(theta))], [INTERCEPT], name="coef")

    def dependence(
        self, quantity: str, design: Array, level: float | None, errors: str
    ) -> Answer:
        dependence, n_clusters = self.model.dependence, design.shape[1]
        if isinstance(dependence, DependenceRegression):
            linear = dependence.coefficients @ design
            if quantity == "theta":
                estimate = dependence.theta_at(linear)
            else:
                estimate = kendall_taus(dependence, linear)
            if level is None:
                return estimate
            level = check_level(level)
            interval = self._regression_interval(quantity, design, level, errors)
            return Prediction(estimate, *interval)
        value = dependence.values[0]
        if quantity == "kendall_tau":
            value = self.model.copula.kendall_tau(dependence.at(None))
        estimate = np.full(n_clusters, float(value))
        if level is None:
            return estimate
        ends = self.summary(level, errors).loc[quantity, ["lower", "upper"]]
        return Prediction(estimate, *(np.full(n_clusters, end) for end in ends))

    def pooled_beta_factor(self) -> float:
        """Between two members of one shape, that is the Marshall-Olkin theta."""
        return float(self.model.dependence.values[0])

    def beta_factor(
        self, design: Outcomes, time: float | None, level: float | None, errors: str
    ) -> Answer:
        return self.dependence("theta", np.ones((1, design.n_clusters)), level, errors)

    def _regression_interval(
        self, quantity: str, design: Array, level: float, errors: str
    ) -> Array:
        """The (2, n) confidence intervals of a theta that depends on covariates."""
        regression = cast("DependenceRegression", self.model.dependence)
        variance = self.variance(errors)
        uncertainty = variance.uncertainty
        if regression.n_infinite and self.result.data is not None:
            # Two infinite coefficients can have a finite sum, with a standard error.
            rotated, design = on_working_axes(self.result, design)
            regression = cast("DependenceRegression", rotated.model.dependence)
            uncertainty = self.cache.get_or_compute(
                f"turned {variance.method}",
                lambda: find_uncertainty(rotated, variance.method),
            )
        if quantity == "theta":
            ends = predictor_interval(regression, design, uncertainty, level)
            interval = np.sort(regression.theta_at(ends), axis=0)
        else:
            interval = tau_interval(regression, design, uncertainty, level)
        if np.isnan(interval).any() or variance.uncertainty.on_few_clusters:
            warn_of_missing_standard_errors(self.result, variance.uncertainty)
        return interval

    def draw(
        self,
        design: Outcomes,
        entry: Array | None,
        censoring: Any,
        inspections: Any,
        random_state: Any,
    ) -> Outcomes:
        rng = as_generator(random_state)
        return draw_study(self.model, design, entry, censoring, inspections, rng)

    def complete(self, outcomes: Outcomes, random_state: Any) -> Outcomes:
        return draw_unseen(self.model, outcomes, as_generator(random_state))

    def scores(self, outcomes: Outcomes, staged: Hazards | None = None) -> Array:
        check_terminal(outcomes, self.terminal)
        model = self.model
        if outcomes.entry is not None and selects_by_member(model, outcomes):
            # Fitted to data without late entries, it would divide by whole clusters.
            parts = model.dependence, model.margins, model.event_lift
            model = MemberTruncationModel(*parts, terminal=model.terminal)
        return model.log_likelihood(outcomes, staged)

    def mean_score(
        self, outcomes: Outcomes, sample_weight: Any, staged: Hazards | None = None
    ) -> float:
        score = super().mean_score(outcomes, sample_weight, staged)
        self.warn_if_pseudo("score")
        return score

    def warn_if_pseudo(self, quantity: str) -> None:
        """Warn that a quantity rests on a pseudo-likelihood, if it does."""
        fit = self.fit
        if fit.has_full_likelihood if fit else self.model.known_margins.has_density:
            return
        if fit and fit.is_pairwise:
            if quantity != "score":
                raise NotAvailableError(
                    "truncation='member' fits a pairwise likelihood, which counts a "
                    f"member once for each partner, so {quantity} does not apply. "
                    "Compare families by a cross-validated score, and test terms by "
                    "summary()."
                )
            message = (
                "With truncation='member', score is the pairwise log-likelihood. It "
                "compares families other than IndependenceCopula under this truncation "
                "and the same kind of margins, and nothing else."
            )
        elif self.terminal:
            message = (
                f"With terminal=, Kaplan-Meier and Cox margins have no likelihood, so "
                f"{quantity} can rank neither families nor values of theta. To compare "
                "them, use margins='spline'."
            )
        else:
            message = (
                f"Kaplan-Meier and Cox margins have no density, so {quantity} rests on "
                "a pseudo-likelihood. It compares copulas under the same margins, but "
                "not one kind of margin with another: for that, pass "
                "scoring=skcopula.metrics.binned_log_score."
            )
        warn(message, PseudoLikelihoodWarning)


@singledispatch
def predictor_of(model: JointModel, fit: Result | None, cache: Cache) -> Predictor:
    """A model's predictor. A kind of model may register a subclass."""
    return CopulaPredictor(model, fit, cache)
