"""Fit the exchangeable Marshall-Olkin copula, with or without tied events."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from ..._combinations import Choice
from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._inference.checks.base import Check
from ..._inference.checks.checklist import warn_of
from ..._inference.fit.copula_likelihood import DependenceLikelihood
from ..._inference.fit.copula_stage import CopulaOptimum
from ..._inference.fit.covariance import Uncertainty
from ..._inference.fit.estimating_equations import EstimatingEquations
from ..._inference.fit.full_likelihood import JointLikelihood
from ..._inference.fit.result import Result
from ..._inference.fit.specification import FirstStage, FitSpecification
from ..._inference.model.joint import JointModel
from ..._inference.uncertainty.bootstrap import (
    N_RESAMPLES,
    bootstrap_uncertainty,
    seeded_resamples,
    with_fixed_knots,
)
from ..._inference.uncertainty.sandwich import (
    analytic_uncertainty,
    blank,
    weighted_products,
)
from ..._storage.registry import stored
from ..._utils import Array
from .alike import unlike
from .checks import (
    FIRST_STAGES,
    SHOCK_CHECKS,
    explain_few_ties,
    needs_ties,
    shocks_are_visible,
    without_selection,
)
from .copula import LINK, MarshallOlkin, OrderedByTime, Smoothed
from .model import ShockModel
from .ties import has_ties, moment_estimate, shows_shocks

# The joint likelihood has kinks, so it is maximised under less and less smoothing.
_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7)
_SMOOTHING_OF_SCORES = 1e-2


def _with_copula(model: JointModel, copula: MarshallOlkin) -> JointModel:
    return replace(model, dependence=replace(model.dependence, copula=copula))


@stored("ShockResult")
@dataclass(frozen=True, eq=False)
class ShockResult(Result):
    """A fit whose likelihood has mass on a line."""

    further_checks: ClassVar[tuple[Check, ...]] = SHOCK_CHECKS

    @property
    def likelihood_kind(self) -> str | None:
        tied = cast("ShockModel", self.model).simultaneous
        at_peak = tied and self.method != "moments"
        return "shocks" if self.has_full_likelihood and at_peak else None

    def estimating_equations(self) -> EstimatingEquations:
        """Those of a smooth likelihood, as this one has kinks at equal margins.

        A joint maximum at a kink has no Hessian, so the information is then the outer
        product of the clusters' scores, sum_i U_i U_i' (Berndt et al. 1974).
        """
        outcomes = self.outcomes
        exact = outcomes.is_right_censored
        smooth = OrderedByTime() if exact else Smoothed(_SMOOTHING_OF_SCORES)
        model = _with_copula(self.model, smooth)
        if exact or self.method != "mle":
            return Result.estimating_equations(replace(self, model=model))
        scores = JointLikelihood(model, outcomes, self.free).scores()
        information = weighted_products(scores, replace(outcomes, sampling=False))
        name, solved = "outer product of scores", self.converged
        return EstimatingEquations(information, lambda: scores, name, solved=solved)

    def evidence_of_dependence(self) -> float:
        # One tie makes the likelihood ratio infinite.
        return self.model.dependence.values[0]

    def for_testing(self) -> Result:
        if self.method != "mle" or not self.outcomes.is_right_censored:
            return self
        # The joint fit refuses data without ties.
        refit = replace(self.specification, method="ifm").fit(self.outcomes)
        warn_of(finding for check in SHOCK_CHECKS for finding in check.run(refit))
        return refit

    def profile(self, theta: float) -> float:
        if needs_ties(self.outcomes) and not has_ties(self.outcomes):
            raise ValueError(
                "No row has two events at the same time, so the Marshall-Olkin "
                "likelihood says nothing of theta. Use summary() or skcopula.bootstrap."
            )
        return super().profile(theta)


@stored("MomentsResult")
@dataclass(frozen=True, eq=False)
class MomentsResult(ShockResult):
    """A theta from the smaller H of each cluster."""

    has_influence = False

    def boundary_interval_end(self, name: str, level: float) -> float:
        hazards = self.model.known_margins.hazards(self.outcomes)
        theta, se = moment_estimate(self.outcomes, hazards)
        length = min(norm.ppf((1 + level) / 2) * se * self.design_effect**0.5, 1.0)
        return LINK.linked(length if theta == 0 else 1 - length)


@analytic_uncertainty.register(MomentsResult)
def _moments_uncertainty(result: MomentsResult, method: str = "auto") -> Uncertainty:
    """Which H is smaller is not smooth in the margins, so clusters are resampled."""
    if result.outcomes.entry is not None:  # its margins are not those of one stage
        return bootstrap_uncertainty(result)

    specification = with_fixed_knots(result, result.specification)

    def estimate(resampled: Outcomes) -> Array:
        stage = specification.first_stage(resampled)
        assert stage.margins is not None
        theta, _ = moment_estimate(stage.outcomes, stage.hazards, clip=False)
        return np.append(theta, stage.margins.parameters().linked)

    draws, parameters = seeded_resamples(result.outcomes, estimate), result.parameters()
    covariance = np.full((len(parameters.names),) * 2, np.nan)
    if len(draws) >= N_RESAMPLES / 2:
        covariance = np.atleast_2d(np.cov(np.array(draws).T))
        # Theta was drawn on its natural scale, and covariances are on the link scale.
        derivative = np.nan if result.boundaries else parameters.link_derivatives[0]
        covariance[0] /= derivative
        covariance[:, 0] /= derivative
        covariance = blank(covariance, np.ptp(draws, axis=0) < 1e-12)
    fixed = replace(result.model.dependence, fixed=frozenset({"theta"}))
    at_theta = replace(result, model=replace(result.model, dependence=fixed))
    by_margin = analytic_uncertainty(ShockResult(**vars(at_theta))).margin_covariances
    return Uncertainty(covariance, f"bootstrap, {len(draws)} resamples", by_margin)


@stored("ShockRecipe")
@dataclass(frozen=True, eq=False)
class ShockSpecification(FitSpecification):
    """Fit by "auto", "ifm", "moments" or "mle"."""

    def choices(self, outcomes: Outcomes) -> Choice:
        """Terms that a cluster's members share leave their one margin equal."""
        choices, terms = super().choices(outcomes), Choice.COVARIATES | Choice.OFFSET
        shared = self.shared or not outcomes.names
        if choices & terms and shared and not unlike(outcomes, outcomes.present).any():
            return choices & ~terms
        return choices

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        stage = self.first_stage(outcomes, staged)
        outcomes, estimate = stage.outcomes, bool(self.start.estimated.any())
        if not (visible := shocks_are_visible(stage)):
            fixed = None if estimate else self.start.values[0]
            explain_few_ties(outcomes, self.method, fixed)
        if self.method != "auto":
            specification = self
        elif estimate and not visible and outcomes.upper is None:
            specification = replace(self, method="moments")
            stage = without_selection(self, stage)
        else:
            has_margins = stage.has_full_likelihood and staged is None
            joint_intervals = outcomes.upper is not None and has_margins
            joint = outcomes.entry is not None or joint_intervals
            specification = replace(self, method="mle" if joint else "ifm")
        result = specification.second_stage(stage)
        if specification.method == "moments" and estimate:
            return MomentsResult(**vars(result))
        result = ShockResult(**vars(result))
        FIRST_STAGES[result] = stage
        return result

    def first_stage(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> FirstStage:
        stage = super().first_stage(outcomes, staged)
        return without_selection(self, stage) if self.method == "moments" else stage

    def join(self, stage: FirstStage) -> JointModel:
        shocks = tied = has_ties(stage.outcomes)
        if self.method == "moments":
            shocks = shows_shocks(stage.outcomes, stage.hazards)
        return ShockModel(
            self.start,
            stage.margins,
            simultaneous=shocks,
            chance_ties=tied and not shocks,
        )

    def search(
        self, start: Dependence, outcomes: Outcomes, hazards: Hazards
    ) -> CopulaOptimum:
        likelihood, best = DependenceLikelihood(start, outcomes, hazards), start
        if estimate := bool(start.estimated.any()):
            if self.method == "moments":
                theta, _ = moment_estimate(outcomes, hazards)
            elif outcomes.upper is None:
                theta = MarshallOlkin().closed_form(likelihood.parts)
            else:
                theta = _best_theta(likelihood)
            best = replace(start, values=(theta,))
        return CopulaOptimum(best, likelihood.value(best.params), int(estimate))

    def maximize_locally(
        self, model: JointModel, outcomes: Outcomes, free: Array
    ) -> tuple[JointModel, int, bool]:
        n_iter, converged = 0, False
        for smoothing in _SMOOTHINGS:
            smooth = _with_copula(model, Smoothed(smoothing))
            model, steps, converged = super().maximize_locally(smooth, outcomes, free)
            n_iter += steps
        return _with_copula(model, MarshallOlkin()), n_iter, converged


def _best_theta(likelihood: DependenceLikelihood) -> float:
    """The maximum where intervals leave it no closed form. A tie goes to 0 or 1."""

    def value(theta: float) -> float:
        return likelihood.value(np.array([LINK.linked(theta)]))

    inside = minimize_scalar(
        lambda theta: -max(value(theta), -1e100), bounds=(0, 1), options={"xatol": 1e-9}
    )
    ends = (end for end in (0.0, 1.0) if value(end) >= -inside.fun - 1e-8)
    return next(ends, float(inside.x))
