"""The common-shock model: T_j = min(E_j, E_3), with H = rate_k * t ** shape for E_k."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._inference.fit.result import Counts, Result, Uncertainty
from ..._inference.fit.specification import FirstStage, require_clusters
from ..._inference.model.joint import JointModel
from ..._inference.uncertainty.sandwich import covariance_of, propagate
from ..._numerics.derivatives import complex_step_jacobian
from ..._numerics.optimize import invert_information
from ..._parameters import POSITIVE, REAL, Parameters
from ..._storage.registry import stored
from ..._utils import Array, warn, weighted_sum
from ...exceptions import BoundaryWarning, InferenceWarning
from .checks import describe_few_ties, needs_ties
from .exchangeable import ShockResult, ShockSpecification
from .shock_likelihoods import ExactLikelihood, GeneralLikelihood, shock_model, theta_of
from .ties import shows_shocks

_STEP = 1e-6


def _likelihood(outcomes: Outcomes, law: str) -> ExactLikelihood | GeneralLikelihood:
    if outcomes.is_right_censored:
        return ExactLikelihood(outcomes, law)
    return GeneralLikelihood(outcomes, law)


@stored("CommonShockResult")
@dataclass(frozen=True, eq=False)
class CommonShockResult(ShockResult):
    """The three shocks. `rates` are per unit of exp(log_unit)."""

    law: str
    rates: Array
    shape: float
    log_unit: float

    @property
    def shock_rates(self) -> Array:
        """The three rates, in the data's unit of time."""
        return self.rates * np.exp(-self.shape * self.log_unit)

    @property
    def n_parameters(self) -> int:
        return 3 + (self.law == "weibull")

    def _margin_params(self, point: Array) -> Array:
        """The margins' working parameters, from the rates and the shape."""
        log_rates = np.log(point[:2] + point[2]) - point[3] * self.log_unit
        if self.law == "exponential":
            return log_rates
        return np.array([log_rates[0], point[3], log_rates[1], point[3]])

    def parameters(self) -> Parameters:
        positive = self.rates > 0
        log_rates = (
            np.log(np.where(positive, self.rates, 1.0)) - self.shape * self.log_unit
        )
        shocks = Parameters(
            ["shock_rate_1", "shock_rate_2", "shock_rate_3"],
            [POSITIVE if rate else REAL for rate in self.rates],
            np.where(positive, log_rates, 0.0),
            np.eye(3),
        )
        return Parameters.stack([super().parameters(), shocks])

    def uncertainty(self) -> Uncertainty:
        point = np.append(self.rates, self.shape)
        free = np.append(self.rates > 0, self.law == "weibull")
        likelihood, method = _likelihood(self.outcomes, self.law), "inverse Hessian"
        information = likelihood.information(self.rates, self.shape)
        working = invert_information(information[np.ix_(free, free)])
        if "sandwich" in (self.specification.errors, self.analytic_variance_method):
            influence, method = working @ self._scores(point, free), "sandwich"
            working = covariance_of(influence, self.outcomes)

        parameters = self.parameters()
        to_theta = complex_step_jacobian(lambda at: theta_of(at)[None], point)
        to_margins = complex_step_jacobian(self._margin_params, point)
        rates = np.where(self.rates > 0, self.rates, 1.0)
        to_log_rates = np.hstack([np.diag(1 / rates), np.full((3, 1), -self.log_unit)])
        to_link_scale = to_theta / (parameters.link_derivatives[0] or 1.0)
        jacobian = parameters.jacobian @ np.vstack(
            [to_link_scale, to_margins, to_log_rates]
        )

        covariance = propagate(jacobian[:, free], working)
        on_boundary = np.zeros(len(covariance), dtype=bool)
        on_boundary[0], on_boundary[-3:] = bool(self.boundaries), self.rates == 0
        covariance[on_boundary], covariance[:, on_boundary] = np.nan, np.nan
        own = [propagate(part, working) for part in np.split(to_margins[:, free], 2)]
        return Uncertainty(covariance, method, own)

    def boundary_interval_end(self, name: str, level: float) -> float:
        return np.nan

    def for_testing(self) -> Result:
        return self

    def profile(self, theta: float) -> float:
        """The log-likelihood at theta and the best rates and shape, less a constant."""
        return _likelihood(self.outcomes, self.law).profile(
            theta, self.rates, self.shape
        )

    def _model_at(self, point: Array) -> JointModel:
        names = self.model.known_margins.names
        return shock_model(self.law, point[:3], point[3], self.log_unit, names)

    def _scores(self, point: Array, free: Array) -> Array:
        """Each cluster's derivatives in the free rates and shape."""
        scores = []
        for step in np.diag(_STEP * point)[free]:
            above, below = (
                self._model_at(point + side * step).log_likelihood(self.outcomes)
                for side in (1, -1)
            )
            scores.append((above - below) / (2 * step.sum()))
        return np.array(scores)

    def moved(self, shift: Array) -> JointModel | None:
        # Theta, its tilt and the margins all follow from the rates and the shape.
        # The second margin's shape comes just before the rates.
        shape = self.shape * np.exp(shift[-4]) if self.law == "weibull" else 1.0
        rates = self.rates * np.exp(shift[-3:] + (shape - self.shape) * self.log_unit)
        return self._model_at(np.append(rates, shape))


@stored("CommonShockRecipe")
@dataclass(frozen=True, eq=False)
class CommonShockSpecification(ShockSpecification):
    """Maximum likelihood for "exponential" or common-shape "weibull" shocks."""

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        if self.method != "mle":  # the check of the margins asks for two stages
            return super().fit(outcomes, staged)
        outcomes, law = outcomes.keep(outcomes.informative), self.margins
        require_clusters(outcomes)
        # Separate margins refuse data that have no finite estimate, and give a start.
        stage, likelihood = self.first_stage(outcomes), _likelihood(outcomes, law)
        assert stage.margins is not None
        rates, shape, n_iter, converged = likelihood.maximize(stage.margins)
        model = shock_model(law, rates, shape, likelihood.log_unit, outcomes.names)
        total = float(weighted_sum(model.log_likelihood(outcomes), outcomes.weight))
        _explain_missing_shocks(stage, rates)
        return CommonShockResult(
            model,
            outcomes,
            self,
            Counts.of(outcomes),
            has_density=True,
            log_likelihood=total,
            n_iter=n_iter,
            converged=converged,
            law=law,
            rates=rates,
            shape=shape,
            log_unit=likelihood.log_unit,
        )


def _explain_missing_shocks(stage: FirstStage, rates: Array) -> None:
    outcomes, names = stage.outcomes, stage.outcomes.names
    if needs_ties(outcomes) and not shows_shocks(outcomes, stage.hazards):
        warn(
            f"{describe_few_ties(outcomes)}, so the common shock's rate is at "
            "or near 0 however strong the dependence. Use symmetric=True with "
            "method='moments', or a family without simultaneous failures.",
            InferenceWarning,
        )
    if (rates[:2] == 0).sum() == 1:
        warn(
            f"Member {names[int(rates[1] == 0)]!r} never fails before its partner, so "
            "the rate of its own shock is 0, on the boundary. If one event rules out "
            "the other, these are competing risks, which this model does not fit.",
            BoundaryWarning,
        )
