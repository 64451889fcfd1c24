"""The fit specification: fit a model to data, in two stages or in one.

Two stages (inference functions for margins, "ifm") fit each margin alone, and then the
dependence with the margins fixed. One stage ("mle") goes on from there to the maximum
of the full likelihood. Sources: Shih and Louis (1995); Joe and Xu (1996).

Another kind of fit is a subclass that overrides one step: `first_stage` for how the
margins are fitted, `search` for the objective of the second stage, or `fit` for both.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._combinations import Choice, chosen, require_sound
from ..._copulas.dependence import Dependence
from ..._copulas.regression import DependenceRegression
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.terminal import Terminal
from ..._data.wide_format.pipeline_table import carries_log_hazards
from ..._margins.base import Margin
from ..._margins.collection import Margins
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._margins.registry import fit_margins
from ..._storage.registry import stored
from ..._threads import in_threads
from ..._utils import Array, chunks, weighted_sum
from ..model.joint import JointModel
from ..model.likelihood import event_log_hazards
from ..model.pseudo_likelihood import event_lift
from .copula_stage import CopulaOptimum, search
from .dependence_regression import search_regression
from .full_likelihood import is_attained, maximize_jointly, maximize_locally
from .result import Counts, Result


class FirstStage(NamedTuple):
    """The records that carry information, and their hazards."""

    outcomes: Outcomes
    hazards: Hazards
    margins: Margins | None
    has_full_likelihood: bool


def require_clusters(outcomes: Outcomes) -> None:
    """Refuse to estimate dependence from informative records that are all alone."""
    if len(outcomes.time) <= outcomes.n_clusters:
        raise ValueError(
            "No row has two members, so theta cannot be estimated. Put the members "
            "of one unit in one row (from_long with cluster=), or fix theta."
        )


def require_survivors(margins: tuple[Margin, ...]) -> None:
    """Refuse a curve that gives no probability to the members who enter after it."""
    curves = (margin for margin in margins if isinstance(margin, NonparametricMargin))
    if any(curve.falls_to_zero_early for curve in curves):
        raise ValueError(
            "The Kaplan-Meier curve falls to 0 in an early risk set, before other "
            "members enter, so the copula cannot place those. Use parametric margins, "
            "such as 'weibull', or 'gompertz' for adult ages."
        )


@stored("Recipe", aliases=("VaryingRecipe",))
@dataclass(frozen=True, eq=False)
class FitSpecification:
    """The choices that make a fit. Resampling applies the same ones to other data."""

    start: Dependence  # holds the family, and the values that are fixed
    margins: Any  # as `fit_margins` takes them
    shared: bool = False
    method: str = "auto"
    errors: str = "auto"  # the variance method that `summary` takes by default
    nearby: bool = False  # whether `start` is known to lie near the estimate
    terminal: Terminal = ()
    n_jobs: int | None = field(default=None, kw_only=True)  # for the standard errors

    kind = Choice.NONE  # what a subclass adds to a user's request

    @property
    def fits_margins_jointly(self) -> bool:
        """Whether any margin is fitted together with the dependence."""
        return self.method == "mle"

    def choices(self, outcomes: Outcomes) -> Choice:
        """This request, in the terms of the table of what combines."""
        explained = outcomes.covariates is not None or outcomes.stratum is not None
        delayed = outcomes.entry is not None
        # Independent members are selected alike under both kinds of truncation.
        by_member = outcomes.truncated_by_member and bool(self.start.copula.links)
        return chosen(
            {
                Choice.INTERVALS: outcomes.upper is not None,
                Choice.LEFT_TRUNCATION: delayed and not by_member,
                Choice.MEMBER_TRUNCATION: delayed and by_member,
                Choice.COVARIATE_PATH: outcomes.path is not None,
                Choice.RECORD_WEIGHTS: outcomes.record_weight is not None,
                Choice.OFFSET: outcomes.offset is not None,
                Choice.TERMINAL_EVENT: self.terminal,
                Choice.SEVERAL_TERMINAL_EVENTS: len(self.terminal) > 1,
                Choice.COMPETING_RISKS: len(self.terminal) == outcomes.max_size,
                Choice.SUBCLUSTERS: outcomes.subcluster is not None,
                Choice.COVARIATES: explained,
                Choice.SHARED_MARGINS: self.shared,
                Choice.DEPENDENCE: self.start.copula.links,
                Choice.ESTIMATED_THETA: self.start.estimated.any(),
                Choice.FIXED_THETA: "theta" in self.start.fixed,
                Choice.DEPENDENCE_COVARIATES: outcomes.cluster_covariates is not None,
                Choice.TWO_STAGES: self.method == "ifm",
                Choice.ONE_STAGE: self.method == "mle",
                Choice.MOMENTS: self.method == "moments",
            }
        )

    def require_sound_at(self, stage: FirstStage) -> None:
        """Hold the request against the table again, now that the margins are known."""
        if stage.margins is not None:
            copula, choices = self.start.copula, self.choices(stage.outcomes)
            if stage.has_full_likelihood:
                choices |= Choice.PARAMETRIC_MARGINS
            else:
                choices |= Choice.NONPARAMETRIC_MARGINS
            # Whether a margin takes intervals was asked of its own records.
            choices &= ~Choice.INTERVALS
            parts = copula.abilities, stage.margins.abilities
            require_sound(choices, *parts, copula=copula.name)

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        """Fit validated data, whose hazards an earlier step may have `staged`."""
        assert not self.terminal, "choose_specification allows for terminal events"
        specification, stage = self, self.first_stage(outcomes, staged)
        if self.method == "auto":
            specification = replace(self, method=self._automatic_method(stage))
        return specification.second_stage(stage)

    def _automatic_method(self, stage: FirstStage) -> str:
        """One stage under left truncation, but independent margins can do without."""
        if stage.outcomes.entry is None or stage.outcomes.record_weight is not None:
            return "ifm"
        return "mle" if self.start.copula.links or stage.has_full_likelihood else "ifm"

    def first_stage(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> FirstStage:
        """Fit the margins, unless an earlier step has."""
        keep = outcomes.informative
        outcomes = outcomes.keep(keep)
        if staged is not None:
            staged = staged if keep.all() else staged.take(keep)
            return FirstStage(
                outcomes, staged, None, carries_log_hazards(outcomes, staged)
            )
        margins = fit_margins(self.margins, outcomes, shared=self.shared)
        return self.stage_of(margins, outcomes)

    @staticmethod
    def stage_of(margins: Margins, outcomes: Outcomes) -> FirstStage:
        """The first stage that gave these margins for informative outcomes."""
        return FirstStage(
            outcomes, margins.hazards(outcomes), margins, margins.has_density
        )

    def join(self, stage: FirstStage) -> JointModel:
        """The model from which the second stage starts."""
        lift = (
            0.0
            if stage.has_full_likelihood
            else event_lift(self.start, stage.outcomes, stage.hazards)
        )
        return JointModel(self.start, stage.margins, lift, terminal=self.terminal)

    def search(
        self, start: Dependence, outcomes: Outcomes, hazards: Hazards
    ) -> CopulaOptimum:
        """The best dependence, with the margins fixed."""
        if isinstance(start, DependenceRegression):
            return search_regression(start, outcomes, hazards, self.nearby)
        return search(start, outcomes, hazards, self.nearby)

    def maximize_locally(
        self, model: JointModel, outcomes: Outcomes, free: Array
    ) -> tuple[JointModel, int, bool]:
        """The nearest maximum in the margins and the `free` parameters together."""
        return maximize_locally(model, outcomes, free)

    def refit_margins(self, model: JointModel, outcomes: Outcomes) -> JointModel:
        """The nearest maximum in the margins alone."""
        none_free = np.zeros(len(model.dependence.names), dtype=bool)
        return self.maximize_locally(model, outcomes, none_free)[0]

    def second_stage(self, stage: FirstStage) -> Result:
        """Estimate the dependence; then, in a joint fit, the margins with it."""
        outcomes, model = stage.outcomes, self.join(stage)
        margins = () if stage.margins is None else stage.margins.margins
        self.require_sound_at(stage)
        if self.start.copula.links:
            require_survivors(margins)
        if self.start.estimated.any():
            require_clusters(outcomes)
        hazards = model.hazards(outcomes, stage.hazards)
        dependence, value, n_iter = self.search(self.start, outcomes, hazards)
        model = replace(model, dependence=dependence)
        converged = all(margin.converged for margin in margins)
        if self.fits_margins_jointly:
            model, n_iter, at_maximum = maximize_jointly(
                model, outcomes, self.search, self.maximize_locally
            )
            converged &= at_maximum
            total = weighted_sum(model.log_likelihood(outcomes), outcomes.weight)
        elif outcomes.record_weight is not None:
            by_cluster = model.log_likelihood(outcomes, stage.hazards)
            total = weighted_sum(by_cluster, outcomes.weight)
        else:
            total = value + _sum_log_hazards(outcomes, hazards)
        converged &= is_attained(model.dependence, outcomes)
        return Result(
            model,
            outcomes,
            self,
            Counts.of(outcomes),
            stage.has_full_likelihood,
            float(total),
            n_iter,
            converged,
        )


def _sum_log_hazards(outcomes: Outcomes, hazards: Hazards) -> float:
    if outcomes.weight is None:
        parts = (hazards.take(chunk) for chunk in chunks(len(outcomes.time)))
        return float(sum(in_threads(lambda part: event_log_hazards(part).sum(), parts)))
    terms = event_log_hazards(hazards)
    return float(outcomes.sum_by_cluster(terms) @ outcomes.weight)
