"""The common-shock model: T_j = min(E_j, E_3), with H = rate_k * t ** shape for E_k."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ..._combinations import Choice
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._inference.checks.base import Check, Finding
from ..._inference.fit.estimating_equations import EstimatingEquations, Jacobians
from ..._inference.fit.result import Counts, Result
from ..._inference.fit.specification import require_clusters
from ..._inference.model.joint import JointModel
from ..._inference.model.parameter_layout import ParameterLayout, with_values
from ..._numerics.derivatives import complex_step_jacobian, partial_derivatives
from ..._parameters import POSITIVE, REAL, Parameters
from ..._storage.registry import stored
from ..._utils import Array, weighted_sum
from ...exceptions import BoundaryWarning
from .checks import FIRST_STAGES, describe_few_ties, first_stage_of, shocks_are_visible
from .exchangeable import ShockResult, ShockSpecification
from .shock_likelihoods import ExactLikelihood, GeneralLikelihood, shock_model, theta_of

_STEP = 1e-6


def _likelihood(
    outcomes: Outcomes, distribution: str
) -> ExactLikelihood | GeneralLikelihood:
    if outcomes.is_right_censored:
        return ExactLikelihood(outcomes, distribution)
    return GeneralLikelihood(outcomes, distribution)


def _common_shocks(result: Result) -> Finding:
    return Finding.unless(
        not shocks_are_visible(first_stage_of(result)),
        f"{describe_few_ties(result.outcomes)}, so the common shock's rate is at or "
        "near 0 however strong the dependence.",
        "Use symmetric=True with method='moments', or a family without simultaneous "
        "failures.",
    )


def _individual_shocks(result: Result) -> Finding:
    absent = cast("CommonShockResult", result).rates[:2] == 0
    return Finding.unless(
        absent.sum() == 1,
        f"Member {result.outcomes.names[absent.argmax()]!r} never fails before its "
        "partner, so the rate of its own shock is 0, on the boundary.",
        "If one event rules out the other, these are competing risks, which this model "
        "does not fit.",
    )


@stored("CommonShockResult", renamed={"law": "distribution"})
@dataclass(frozen=True, eq=False)
class CommonShockResult(ShockResult):
    """The three shocks. `rates` are per unit of exp(log_unit).

    The working parameters are the rates and the shape. The reported ones all follow
    from those: theta, each margin's, and then the logs of `shock_rates`.
    """

    distribution: str
    rates: Array
    shape: float
    log_unit: float

    further_checks = (
        Check("common shocks", _common_shocks),
        Check("individual shocks", _individual_shocks, (), BoundaryWarning),
    )

    @property
    def shock_rates(self) -> Array:
        """The three rates, in the data's unit of time."""
        return self.rates * np.exp(-self.shape * self.log_unit)

    @property
    def n_parameters(self) -> int:
        return 3 + (self.distribution == "weibull")

    def _margin_params(self, point: Array) -> Array:
        """The margins' working parameters, from the rates and the shape."""
        log_rates = np.log(point[:2] + point[2]) - point[3] * self.log_unit
        if self.distribution == "exponential":
            return log_rates
        return np.array([log_rates[0], point[3], log_rates[1], point[3]])

    def parameters(self) -> Parameters:
        positive = self.rates > 0
        log_rates = np.log(np.where(positive, self.rates, 1.0))
        shocks = Parameters(
            ["shock_rate_1", "shock_rate_2", "shock_rate_3"],
            [POSITIVE if rate else REAL for rate in self.rates],
            np.where(positive, log_rates - self.shape * self.log_unit, 0.0),
            np.eye(3),
        )
        return Parameters.stack([super().parameters(), shocks])

    def _working(self) -> tuple[Array, Array]:
        """The rates and the shape, and which of them are estimated and positive."""
        free = np.append(self.rates > 0, self.distribution == "weibull")
        return np.append(self.rates, self.shape), free

    def estimating_equations(self) -> EstimatingEquations:
        (point, free), outcomes = self._working(), self.outcomes

        def by_cluster(working: Array) -> Array:
            moved = with_values(point, free, working)
            return self._model_at(moved[:3], moved[3]).log_likelihood(outcomes)

        start = point[free]
        scores = partial(partial_derivatives, by_cluster, start, _STEP * start)
        likelihood = _likelihood(outcomes, self.distribution)
        information = likelihood.information(self.rates, self.shape, free)
        return EstimatingEquations(
            information, scores, is_hessian=True, solved=self.converged
        )

    def jacobians(self) -> Jacobians:
        (point, free), parameters = self._working(), self.parameters()
        to_theta = complex_step_jacobian(lambda at: theta_of(at)[None], point)
        to_theta /= parameters.link_derivatives[0] or 1.0
        to_margins = complex_step_jacobian(self._margin_params, point)
        rates = np.where(self.rates > 0, self.rates, 1.0)
        to_log_rates = np.hstack([np.diag(1 / rates), np.full((3, 1), -self.log_unit)])
        reported = parameters.jacobian @ np.vstack([to_theta, to_margins, to_log_rates])
        on_boundary = np.zeros(len(reported), dtype=bool)
        of_theta, _, of_rates = self._layout.split(on_boundary)
        of_theta[:], of_rates[:] = bool(self.boundaries), self.rates == 0
        by_margin = np.split(to_margins[:, free], 2)
        return Jacobians(reported[:, free], by_margin, on_boundary)

    @property
    def _layout(self) -> ParameterLayout:
        return ParameterLayout.reported(1, self.model.known_margins)

    def boundary_interval_end(self, name: str, level: float) -> float:
        return np.nan

    def for_testing(self) -> Result:
        return self

    def profile(self, theta: float) -> float:
        """The log-likelihood at theta and the best rates and shape, less a constant."""
        likelihood = _likelihood(self.outcomes, self.distribution)
        return likelihood.profile(theta, self.rates, self.shape)

    def _model_at(self, rates: Array, shape: float) -> JointModel:
        names = self.model.known_margins.names
        return shock_model(self.distribution, rates, shape, self.log_unit, names)

    def moved(self, shift: Array) -> JointModel | None:
        # A Weibull margin reports its log scale, and then its log shape.
        _, (_, of_margin), of_rates = self._layout.split(shift)
        weibull = self.distribution == "weibull"
        shape = self.shape * np.exp(of_margin[-1]) if weibull else 1.0
        rates = self.rates * np.exp(of_rates + (shape - self.shape) * self.log_unit)
        return self._model_at(rates, shape)


@stored("CommonShockRecipe")
@dataclass(frozen=True, eq=False)
class CommonShockSpecification(ShockSpecification):
    """Maximum likelihood for "exponential" or common-shape "weibull" shocks."""

    kind = Choice.SHOCK_RATES

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        if self.method == "auto":
            return replace(self, method="mle").fit(outcomes)
        if self.method != "mle":  # the check of the margins asks for two stages
            return super().fit(outcomes, staged)
        outcomes, distribution = outcomes.keep(outcomes.informative), self.margins
        require_clusters(outcomes)
        # Separate margins refuse data that have no finite estimate, and give a start.
        stage = self.first_stage(outcomes)
        likelihood = _likelihood(outcomes, distribution)
        assert stage.margins is not None
        rates, shape, n_iter, converged = likelihood.maximize(stage.margins)
        log_unit = likelihood.log_unit
        model = shock_model(distribution, rates, shape, log_unit, outcomes.names)
        thin = stage.margins.thin_stretches
        margins = replace(model.known_margins, thin_stretches=thin)
        model = replace(model, margins=margins)
        total = float(weighted_sum(model.log_likelihood(outcomes), outcomes.weight))
        result = CommonShockResult(
            model,
            outcomes,
            self,
            Counts.of(outcomes),
            has_full_likelihood=True,
            log_likelihood=total,
            n_iter=n_iter,
            converged=converged,
            distribution=distribution,
            rates=rates,
            shape=shape,
            log_unit=log_unit,
        )
        FIRST_STAGES[result] = stage
        return result
