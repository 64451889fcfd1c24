"""Cox's proportional hazards model as a margin: H(t | x) = H0(t) exp(beta' x).

beta maximises the partial likelihood, whose information I and score residuals U_i are
in `partial_likelihood.py`. H0 is the Breslow estimator under the same rule for ties,
Efron's: in the notation of `risk_sets.py`,

    H0(t) = sum_{t_j <= t} (W_j / d_j) sum_k 1 / S_jk

The influence function of record i on the coefficients (Lin and Wei 1989), and on any
quantity Q with the adjoint a_j = dQ/d(dH0_j), is

    dbeta/dw_i = I^-1 U_i
    dQ/dw_i    = delta_i a_j(i) d(dH0_j(i))/dW + r_i b_i
                 + (dQ/dbeta + sum_l w_l r_l b_l x_l)' dbeta/dw_i

The first line of dQ/dw_i moves the jumps while beta is fixed. The second moves beta,
which acts on Q directly, and through the relative hazards in the jumps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..._combinations import MarginCan
from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData
from ..._numerics.optimize import invert_information, maximize
from ..._parameters import HAZARD_RATIO, Parameters
from ..._storage.registry import stored
from ..._utils import Array
from ..parametric.fitting import pilot_of
from ..parametric.separation import divergent_directions, moved_by
from .kaplan_meier import NonparametricMargin, count_strata
from .partial_likelihood import PartialLikelihood, relative_hazard
from .risk_sets import BRESLOW, EFRON, RiskSets


def is_penalized(fitter: Any) -> bool:
    """Whether a user's fitter, if there is one, shrinks its coefficients."""
    return fitter is not None and bool(np.any(fitter.penalizer))


def covariates_of(data: MarginData) -> Array:
    """The (p, m) covariates, where p may be 0."""
    return np.empty((0, len(data.time))) if data.covariates is None else data.covariates


class _Coefficients(NamedTuple):
    """The fields of a `CoxMargin` that the partial likelihood gives."""

    params: Array
    inverse_information: Array
    converged: bool = True
    separation: Array | None = None


def _starting_point(likelihood: PartialLikelihood, data: MarginData) -> Array:
    """0, or for a large sample, quasi-Newton steps from the fit to a pilot sample."""
    start = np.zeros(len(likelihood.x))
    if (part := pilot_of(data._replace(covariates=likelihood.x))) is None:
        return start
    unit = float(likelihood.sets.weight.mean())
    sets = RiskSets(part, len(likelihood.sets.starts) - 1)
    of_pilot = PartialLikelihood(sets, covariates_of(part).copy())
    pilot = maximize(of_pilot, start, short_step=0.02, max_iter=15)
    if not pilot.converged or np.linalg.eigvalsh(pilot.information)[0] < 5 * unit:
        return start
    share = sets.n_events.sum() / likelihood.sets.n_events.sum()
    return maximize(
        partial(likelihood, exact=False),
        pilot.point,
        pilot.information / share,
        tolerance=1e-5 * unit**0.5,
        max_iter=15,
    ).point


def _maximize(likelihood: PartialLikelihood, data: MarginData) -> _Coefficients:
    """Newton-Raphson. Under separation, I is inverted across the other directions."""
    # The tolerance is in standard errors, which the scale of the weights moves.
    unit = float(likelihood.sets.weight.mean())
    start = _starting_point(likelihood, data)
    optimum = maximize(likelihood, start, tolerance=1e-5 * unit**0.5, max_iter=60)
    information, score = optimum.information, np.zeros(len(start))
    if optimum.n_iter > 1 or not optimum.converged:
        _, score, exact = likelihood(optimum.point)
        information = information if exact is None else exact
    divergent = divergent_directions(likelihood, optimum, unit)
    if not optimum.converged and not divergent.size:
        # A covariate that ranks the events perfectly runs into the range of doubles.
        divergent = np.linalg.eigh(information)[1][:, :1]
    free = null_space(divergent.T) if divergent.size else np.eye(len(start))
    variance = free @ invert_information(free.T @ information @ free) @ free.T
    converged = bool(np.abs(variance @ score).max() < 1e-3)
    separation = divergent if divergent.size else None
    return _Coefficients(optimum.point, variance, converged, separation)


@stored("CoxMargin", renamed={"spread": "scale", "held": "separation"})
@dataclass(frozen=True, eq=False)
class CoxMargin(NonparametricMargin):
    """The working parameters are the coefficients of the standardised covariates.

    A stored model whose `tied` is None has its baseline by Breslow's rule for ties.
    """

    params: Array
    center: Array  # each covariate's mean
    scale: Array  # and its standard deviation
    inverse_information: Array
    converged: bool = True
    separation: Array | None = None  # (p, k): directions in which there is no maximum
    takes = MarginCan.NOTHING

    @classmethod
    def fit(
        cls,
        fitter: Any,
        data: MarginData,
        strata: tuple[str, ...] = (),
        by_fitter: Callable[[MarginData], tuple[Array, Array]] | None = None,
    ) -> CoxMargin:
        """Fit Cox's model. `by_fitter` gives a user's coefficients and covariance."""
        cls.require_suitable(data)
        x = np.array(covariates_of(data), order="C")
        center = x.mean(axis=1)
        x -= center[:, None]
        scale = np.sqrt(np.einsum("pm,pm->p", x, x) / x.shape[1])
        x /= scale[:, None]
        sets = RiskSets(data, count_strata(data, strata))
        beta = _Coefficients(np.empty(0), np.empty((0, 0)))
        if len(x) and not is_penalized(fitter):
            beta = _maximize(PartialLikelihood(sets, x), data)
        if len(x) and by_fitter and beta.separation is None:
            beta = _Coefficients(*by_fitter(data._replace(covariates=x)))
        jumps = sets.jumps(relative_hazard(beta.params, x), EFRON).size
        fields = beta._asdict() | {"center": center, "scale": scale}
        return cls.from_jumps(fitter, data, strata, sets, jumps, **fields)

    @property
    def penalized(self) -> bool:
        return is_penalized(self.fitter)

    def infinite(self, names: tuple[str, ...]) -> Array:
        if self.separation is None:
            return super().infinite(names)
        return moved_by(np.eye(len(self.params)), self.separation)

    def _standardise(self, data: MarginData) -> Array:
        x = covariates_of(data) - self.center[:, None]
        x /= self.scale[:, None]
        return x

    def _risk(self, data: MarginData) -> Array:
        centred = covariates_of(data) - self.center[:, None]
        return relative_hazard(self.params / self.scale, centred)

    def partial_likelihood(self, data: MarginData) -> PartialLikelihood:
        """The likelihood of the working parameters in the data that were fitted."""
        return PartialLikelihood(RiskSets(data, self.n_strata), self._standardise(data))

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        links = [HAZARD_RATIO] * len(names)
        values = self.params / self.scale
        return Parameters(list(names), links, values, np.diag(1 / self.scale))

    def _influence(
        self, likelihood: PartialLikelihood, adjoint: Array, direct: Array
    ) -> tuple[Array, Array]:
        """dbeta/dw_i and dQ/dw_i for k quantities. `direct` is dQ/dbeta, (k, p)."""
        sets, x = likelihood.sets, likelihood.x
        risk = relative_hazard(self.params, x)
        on_params = self.inverse_information @ likelihood.score_residuals(self.params)
        jumps = sets.jumps(risk, BRESLOW if self.tied is None else EFRON)
        on_sums = risk * sets.through_risk(adjoint, jumps)
        on_sums += (direct + (on_sums * sets.weight) @ x.T) @ on_params
        return on_params, on_sums + sets.through_events(adjoint, jumps)

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        likelihood = self.partial_likelihood(data)
        lower, upper, _ = self._ends(data, likelihood.sets.time_index)
        weighted = data.frequencies * relative_hazard(self.params, likelihood.x)
        baseline, ended = self.cumulative[lower], np.flatnonzero(upper >= 0)
        increment = self.cumulative[upper[ended]] - baseline[ended]
        # H and its increments are proportional to r_i, whose gradient is r_i x_i.
        direct = np.empty((len(sensitivities), len(self.params)))
        for row, gradient in enumerate(sensitivities):
            d_risk = gradient.cumulative * baseline
            if gradient.increment is not None:
                d_risk[ended] += gradient.increment[ended] * increment
            direct[row] = likelihood.x @ (weighted * d_risk)
        adjoint = self._adjoint(likelihood.sets, lower, upper, weighted, sensitivities)
        return self._influence(likelihood, adjoint, direct)

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        likelihood = self.partial_likelihood(data)
        direct = (self._standardise(query) * self.cumulative_hazard(query)).T
        adjoint = self._query_adjoint(likelihood.sets, query)
        return self._influence(likelihood, adjoint, direct)[1]
