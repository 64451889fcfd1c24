"""The record of a fit of the beta-factor model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ...._copulas.base import PROBABILITY
from ...._data.hazards import HazardGradient
from ...._data.outcomes import Outcomes
from ...._inference.checks.base import Check, Finding
from ...._inference.checks.estimates import on_boundary
from ...._inference.fit.covariance import Uncertainty
from ...._inference.fit.estimating_equations import EstimatingEquations
from ...._inference.fit.result import Result
from ...._inference.model.joint import JointModel
from ...._parameters import Parameters
from ...._storage.registry import stored
from ...._utils import Array, weighted_sum
from ....exceptions import BoundaryWarning, NotAvailableError
from .beta import NAME, pooled_logit
from .checks import shock_checks, shock_scores
from .common import NO_THETA
from .likelihood import ShockLikelihood, causes_of
from .model import BetaFactorModel
from .ties import TIE_CHECKS

# With fewer ties, leaving one out can take a refit to the boundary.
_TIES_FOR_JACKKNIFE = 10


def _boundary(result: Result) -> list[Finding]:
    ends = result.boundaries.values()
    return [on_boundary("The beta factor", end) for end in ends] or [Finding(True)]


def _finite_coefficients(result: Result) -> Finding:
    return Finding.unless(
        infinite := result.model.dependence.infinite,
        "Some covariates of the dependence, or some stretch of time, show no common "
        f"shock. Its rate there is 0, so {infinite[:8]} have no finite estimate, and "
        "the other estimates take that rate as known.",
        "predict_beta_factor shows where. Merge that level with another, or drop the "
        "term, or use simpler margins.",
    )


def _convergence(result: Result) -> Finding:
    return Finding.unless(
        not result.converged,
        "The shocks' likelihood was not maximised, and may have no maximum for so few "
        "events.",
        "Use margins='exponential', or fewer covariates.",
    )


_OF_ESTIMATES = (
    Check("boundary", _boundary, (), BoundaryWarning),
    Check("finite coefficients of theta", _finite_coefficients, (), BoundaryWarning),
    Check("convergence", _convergence, (), ConvergenceWarning),
    *TIE_CHECKS,
)


@stored("BetaFactorResult")
@dataclass(frozen=True, eq=False)
class BetaFactorResult(Result):
    """The reported parameters are the shocks', and then the beta factor.

    That is of all the records together at `beta_time`, and follows from the others.
    """

    model: BetaFactorModel
    n_ties: float
    beta_time: float
    beta_logit: float
    beta_gradient: Array  # in the working parameters

    section_names = ("Common shock (theta: coefficients of log(rate))", "Own shocks")
    boundary_remedies = ("the beta factor has one too",) * 2

    def own_checks(self, uncertainty: Uncertainty | None) -> list[Check]:
        return [*_OF_ESTIMATES, *shock_checks(uncertainty)]

    def joint_scores(self, outcomes: Outcomes) -> tuple[HazardGradient, Array]:
        return shock_scores(self, outcomes)[:2]

    def facts(self) -> dict[str, Any]:
        ties = {"common shocks": self.n_ties}
        return super().facts() | ties | {"beta factor at": f"time {self.beta_time:.4g}"}

    @property
    def likelihood_kind(self) -> str | None:
        # Without ties, the density is an ordinary one, but new data may have some.
        return "shocks"

    @property
    def unidentified(self) -> list[str]:
        if not (shock := self.model.dependence).absent:
            return []
        return [name for name in shock.names if name not in self.boundaries]

    def parameters(self) -> Parameters:
        return self._with_beta_factor

    @cached_property
    def _with_beta_factor(self) -> Parameters:
        shocks = super().parameters()
        return Parameters(
            [*shocks.names, NAME],
            [*shocks.links, PROBABILITY],
            np.append(shocks.linked, self.beta_logit),
            np.vstack([shocks.jacobian, self.beta_gradient]),
            frozenset([NAME] if self.boundaries else []),  # it has no standard error
        )

    @property
    def n_parameters(self) -> int:
        return len(super().parameters().names)

    def moved(self, shift: Array) -> JointModel | None:
        jacobian = super().parameters().jacobian
        if not shift[:-1].any():
            return self.model
        return self.model.moved_reported(jacobian, shift[:-1], self.counts.max_size)

    def own_variance_method(self) -> str | None:
        few = self.n_ties < _TIES_FOR_JACKKNIFE
        return self.analytic_variance_method if few else None

    def estimating_equations(self) -> EstimatingEquations:
        model = self.model
        joint = ShockLikelihood(model.dependence, model.known_margins, self.outcomes)
        return EstimatingEquations(
            joint.information(), joint.scores, is_hessian=True, solved=self.converged
        )

    @property
    def _margins_follow(self) -> bool:
        return False

    @property
    def has_profile(self) -> bool:
        return False

    def boundary_interval_end(self, name: str, level: float) -> float:
        """The log rate at which no tie at all has the chance 1 - level.

        Their number is Poisson, with H_c over the time that two or more are at risk.
        """
        outcomes, unit = self.outcomes, self.model.dependence.at_log_rate(0.0)
        in_order = outcomes.time[np.lexsort((outcomes.time, outcomes.cluster))]
        until = np.where(outcomes.sizes > 1, in_order[outcomes.offsets[1:] - 2], 0.0)
        expected = unit.cumulative_hazard(outcomes.cluster_covariates, until)
        if (entry := causes_of(outcomes).entry) is not None:
            expected -= unit.cumulative_hazard(outcomes.cluster_covariates, entry)
        total = weighted_sum(np.maximum(expected, 0.0), outcomes.weight)
        with np.errstate(divide="ignore"):  # no two are ever at risk together
            return float(np.log(-np.log1p(-level) * self.design_effect / total))

    def likelihood_intervals(
        self, uncertainty: Uncertainty, level: float
    ) -> dict[str, Array]:
        intervals: dict[str, Array] = {}
        for name in self.boundaries:
            end = self.boundary_interval_end(name, level)
            shock = self.model.dependence.at_log_rate(end)
            far = BetaFactorModel(shock, self.model.margins)
            logit, _ = pooled_logit(far, self.outcomes, self.beta_time)
            intervals |= {name: np.array([-np.inf, end])}
            intervals |= {NAME: np.array([-np.inf, logit])}
        return intervals

    def evidence_of_dependence(self) -> float:
        # One tie makes the likelihood ratio infinite.
        return float(PROBABILITY.value(self.beta_logit))

    def profile(self, theta: float) -> float:
        raise NotAvailableError(NO_THETA)
