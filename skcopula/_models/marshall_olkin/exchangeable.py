"""Fit the exchangeable Marshall-Olkin copula, with or without tied events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import MarginData, Outcomes
from ..._inference.fit.copula_likelihood import DependenceLikelihood
from ..._inference.fit.copula_stage import CopulaOptimum
from ..._inference.fit.full_likelihood import JointLikelihood
from ..._inference.fit.result import Result, Uncertainty
from ..._inference.fit.specification import (
    LEFT_TRUNCATION_BIAS,
    FirstStage,
    FitSpecification,
)
from ..._inference.model.joint import JointModel
from ..._inference.uncertainty.bootstrap import bootstrap_uncertainty, resample
from ..._inference.uncertainty.replicates import quietly
from ..._inference.uncertainty.sandwich import covariance_of, weighted_products
from ..._margins.registry import fit_margins
from ..._numerics.optimize import invert_information
from ..._storage.registry import stored
from ..._utils import Array
from .checks import (
    check_against_moments,
    check_alignment,
    check_joint_margins,
    check_mixed_rows,
    explain_few_ties,
    needs_ties,
)
from .copula import MarshallOlkin, OrderedByTime, Rounded
from .model import ShockModel
from .ties import has_ties, moment_estimate, pair_grid, paired_rows, shows_shocks

_RESAMPLES = 200
# The joint likelihood has kinks, so it is climbed with them rounded off less and less.
_ROUNDINGS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7)
_BLUR = 1e-2  # the rounding under which errors are found
_SELECTION_ROUNDS = 3
_LINK = MarshallOlkin.links["theta"]


def _moments(stage: FirstStage, clip: bool = True) -> tuple[float, float]:
    rows = paired_rows(stage.outcomes, stage.hazards)
    return moment_estimate(rows, stage.outcomes.weight, clip)


def _with_copula(model: JointModel, copula: MarshallOlkin) -> JointModel:
    return replace(model, dependence=replace(model.dependence, copula=copula))


@stored("ShockResult")
@dataclass(frozen=True, eq=False)
class ShockResult(Result):
    """A fit whose likelihood has mass on a line."""

    @property
    def likelihood_kind(self) -> str | None:
        tied = cast("ShockModel", self.model).simultaneous
        at_peak = tied and self.method != "moments"
        return "shocks" if self.has_density and at_peak else None

    def _smoothed(self) -> ShockResult:
        """The fit under a likelihood that has derivatives at equal margins."""
        smooth = OrderedByTime() if self.outcomes.is_right_censored else Rounded(_BLUR)
        return replace(self, model=_with_copula(self.model, smooth))

    def uncertainty(self) -> Uncertainty:
        if self.method == "mle" and not self.outcomes.is_right_censored:
            return self._smoothed()._from_scores()
        return Result.uncertainty(self._smoothed())

    def _from_scores(self) -> Uncertainty:
        """A maximum at a kink has no Hessian, but the scores still have a variance."""
        model, outcomes = self.model, self.outcomes
        free = model.dependence.interior(self.counts.max_size)
        parts = JointLikelihood(model, outcomes, free).by_cluster(model)
        scores = np.empty(
            (free.sum() + len(model.known_margins.params), outcomes.n_clusters)
        )
        for block, (_, own, _) in zip(outcomes.blocks, parts, strict=True):
            scores[:, block.clusters] = own
        information = weighted_products(scores, replace(outcomes, sampling=False))
        known = covariance_of(invert_information(information) @ scores, outcomes)
        return self.uncertainty_from(known, free, "outer product of scores")

    def influence(self, queries: Sequence[MarginData]) -> Array:
        return Result.influence(self._smoothed(), queries)

    def evidence_of_dependence(self) -> float:
        # One tie makes the likelihood ratio infinite.
        return self.model.dependence.values[0]

    def for_testing(self) -> Result:
        if self.method != "mle" or not self.outcomes.is_right_censored:
            return self
        # The joint fit refuses data without ties.
        return replace(self.specification, method="ifm").fit(self.outcomes)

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

    def _resample(self, rng: np.random.Generator) -> Array:
        stage = self.specification.first_stage(resample(self.outcomes, rng))
        assert stage.margins is not None
        return np.append(
            _moments(stage, clip=False)[0], stage.margins.parameters().linked
        )

    def uncertainty(self) -> Uncertainty:
        # Which H is smaller is not smooth in the margins, so clusters are resampled.
        held = replace(self.model.dependence, fixed=frozenset({"theta"}))
        at_theta = replace(self, model=replace(self.model, dependence=held))
        if self.outcomes.entry is not None:  # its margins are not those of one stage
            return bootstrap_uncertainty(self)
        margin_covariances = ShockResult.uncertainty(at_theta).margin_covariances
        rng, draws = np.random.default_rng(0), []
        with quietly():
            for _ in range(_RESAMPLES):
                try:
                    draws.append(self._resample(rng))
                except ValueError:  # a resample without events
                    continue
        parameters = self.parameters()
        covariance = np.full((len(parameters.names),) * 2, np.nan)
        if len(draws) >= _RESAMPLES / 2:
            covariance = np.atleast_2d(np.cov(np.array(draws).T))
            slope = np.nan if self.boundaries else parameters.link_derivatives[0]
            covariance[0] /= slope
            covariance[:, 0] /= slope
            alike = np.ptp(draws, axis=0) < 1e-12
            covariance[alike], covariance[:, alike] = np.nan, np.nan
        method = f"bootstrap, {len(draws)} resamples"
        return Uncertainty(covariance, method, margin_covariances)

    def boundary_interval_end(self, name: str, level: float) -> float:
        theta, se = _moments(
            self.specification.stage_of(self.model.known_margins, self.outcomes)
        )
        reach = min(norm.ppf((1 + level) / 2) * se * self.design_effect**0.5, 1.0)
        return _LINK.linked(reach if theta == 0 else 1 - reach)


@stored("ShockRecipe")
@dataclass(frozen=True, eq=False)
class ShockSpecification(FitSpecification):
    """Fit by "auto", "ifm", "moments" or "mle"."""

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        self._check_method(outcomes)
        stage = self.first_stage(outcomes, staged)
        outcomes, estimate = stage.outcomes, bool(self.start.estimated.any())
        seen = not needs_ties(outcomes) or shows_shocks(outcomes, stage.hazards)
        if not seen:
            fixed = None if estimate else self.start.values[0]
            explain_few_ties(outcomes, self.method, fixed)
        if self.method != "auto":
            specification = self
        elif estimate and not seen and outcomes.upper is None:
            specification = replace(self, method="moments")
            stage = specification._past_selection(stage)
        else:
            joint = outcomes.entry is not None or (
                outcomes.upper is not None and stage.has_density and staged is None
            )
            specification = replace(self, method="mle" if joint else "ifm")
        result = specification.second_stage(stage)
        if specification.method == "moments" and estimate:
            return MomentsResult(**vars(result))
        if seen and estimate:
            if outcomes.upper is None:  # entry biases the margins to compare with
                with quietly():
                    stage = specification._past_selection(stage)
            _check_fit(result, stage)
        return ShockResult(**vars(result))

    def _check_method(self, outcomes: Outcomes) -> None:
        if self.method == "moments" and outcomes.upper is not None:
            raise ValueError(
                "method='moments' needs to see which member failed first, and "
                "intervals hide that. Leave method at 'auto', which takes them."
            )
        if self.method == "ifm" and outcomes.entry is not None:
            raise ValueError(
                f"method='ifm' fits the margins first. {LEFT_TRUNCATION_BIAS} Leave method at "
                "'auto', which allows for that."
            )

    def first_stage(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> FirstStage:
        stage = super().first_stage(outcomes, staged)
        return self._past_selection(stage) if self.method == "moments" else stage

    def _past_selection(self, stage: FirstStage) -> FirstStage:
        """Refit the margins where the partner's entry has no more effect on them.

        That is once a member's H has passed its partner's H at entry.
        """
        outcomes, grid = stage.outcomes, pair_grid(stage.outcomes)
        if outcomes.entry is None or not stage.has_density:
            return stage
        if stage.margins is None:
            raise ValueError(
                f"A SurvivalMargins step fits the margins first. {LEFT_TRUNCATION_BIAS} Use the "
                "copula without the pipeline."
            )
        for _ in range(_SELECTION_ROUNDS):
            assert stage.margins is not None
            assert stage.hazards.entry is not None
            level = np.empty(len(outcomes.time))
            at_entry = grid.gather(stage.hazards.entry)
            grid.scatter(np.maximum(at_entry, at_entry[::-1]), level)
            entry = np.maximum(stage.margins.inverse(level, outcomes), outcomes.entry)
            later = replace(outcomes, entry=entry).keep(outcomes.time > entry)
            margins = fit_margins(self.margins, later, shared=self.shared)
            stage = self.stage_of(margins, outcomes)
        return stage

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
                rows = paired_rows(outcomes, hazards)
                theta = moment_estimate(rows, outcomes.weight)[0]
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
        for width in _ROUNDINGS:
            rounded = _with_copula(model, Rounded(width))
            model, steps, converged = super().maximize_locally(rounded, outcomes, free)
            n_iter += steps
        return _with_copula(model, MarshallOlkin()), n_iter, converged


def _check_fit(result: Result, stage: FirstStage) -> None:
    """Warn if the data's common shocks are not those of this copula."""
    outcomes, margins = stage.outcomes, result.model.margins
    if outcomes.upper is None:
        check_against_moments(result.model.dependence.values[0], stage)
    if result.method != "mle" and outcomes.upper is not None:
        check_alignment(stage)
    elif margins is not None and not outcomes.is_right_censored and not margins.shared:
        check_joint_margins(margins, stage)
    if outcomes.upper is not None and stage.margins and stage.has_density:
        check_mixed_rows(stage.margins, stage)


def _best_theta(likelihood: DependenceLikelihood) -> float:
    """The maximum where intervals leave it no closed form. The ends win a draw."""

    def value(theta: float) -> float:
        return likelihood.value(np.array([_LINK.linked(theta)]))

    inside = minimize_scalar(
        lambda theta: -max(value(theta), -1e100), bounds=(0, 1), options={"xatol": 1e-9}
    )
    ends = (end for end in (0.0, 1.0) if value(end) >= -inside.fun - 1e-8)
    return next(ends, float(inside.x))
