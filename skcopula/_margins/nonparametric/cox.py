"""Cox's model as a margin: dH(t) = dH0(t) exp(beta' x(t) + o(t)).

The covariates x, the offset o and the stratum may change along a record's path.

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

from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData
from ..._numerics.optimize import invert_information, maximize
from ..._parameters import HAZARD_RATIO, Parameters
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Names
from ..parametric.fitting import pilot_of
from ..parametric.separation import divergent_directions, moved_by
from .kaplan_meier import TAKE_EPISODES, NonparametricMargin, count_strata
from .partial_likelihood import PartialLikelihood, relative_hazard
from .risk_sets import BRESLOW, EFRON, RiskSets

# With a larger offset, a relative hazard could leave the range of doubles.
_LARGEST_OFFSET = 100.0
# So little information per event on a standardised covariate is only rounding.
_FLAT_BELOW = 1e-11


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


def _starting_point(likelihood: PartialLikelihood) -> Array:
    """0, or for a large sample, quasi-Newton steps from the fit to a pilot sample."""
    start = np.zeros(len(likelihood.x))
    episodes = likelihood.sets.episodes._replace(covariates=likelihood.x)
    if (part := pilot_of(episodes)) is None:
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


def maximize_partial_likelihood(likelihood: PartialLikelihood) -> _Coefficients:
    """Newton-Raphson. Under separation, I is inverted across the other directions."""
    # The tolerance is in standard errors, which the scale of the weights moves.
    unit = float(likelihood.sets.weight.mean())
    start = _starting_point(likelihood)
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


def flat_terms(likelihood: PartialLikelihood, names: Names) -> str:
    """Name the standardised covariates that vary within no risk set, if any."""
    sets, size = likelihood.sets, len(likelihood.x)
    information = likelihood.information(np.zeros(size), np.ones(sets.n_indices))
    values, directions = np.linalg.eigh(information)
    flat = directions[:, values < _FLAT_BELOW * sets.n_events.sum()]
    if not flat.size:
        return ""
    labels = np.array(names or [f"term {j + 1}" for j in range(size)])
    terms = labels[moved_by(np.eye(size), flat)].tolist()
    return f"{terms[0]!r}" if len(terms) == 1 else f"A combination of {terms}"


def _refuse_terms_of_time(likelihood: PartialLikelihood, names: Names) -> None:
    """Refuse covariates that vary between risk sets, but within none of them."""
    if what := flat_terms(likelihood, names):
        raise ValueError(
            f"{what} is the same for all who are at risk at each event time, as a "
            "period of follow-up is. Cox's baseline absorbs it, so it has no hazard "
            "ratio. Name that column in strata= too, which keeps its interactions, as "
            "in 'x * C(period)' with strata='period'."
        )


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
    takes = TAKE_EPISODES

    @classmethod
    def fit(
        cls,
        fitter: Any,
        data: MarginData,
        strata: tuple[str, ...] = (),
        by_fitter: Callable[[MarginData], tuple[Array, Array]] | None = None,
        names: Names = (),
    ) -> CoxMargin:
        """Fit Cox's model. `by_fitter` gives a user's coefficients and covariance."""
        cls.require_suitable(data)
        sets = RiskSets(data, count_strata(data, strata))
        episodes, offset = sets.episodes, sets.episodes.offset
        if offset is not None and np.abs(offset).max() > _LARGEST_OFFSET:
            raise ValueError(
                f"An offset is added to the log hazard, and this one reaches "
                f"{offset[np.abs(offset).argmax()]:.4g}. Take its logarithm if it is "
                "a factor on the hazard, or else subtract its mean."
            )
        x = np.array(covariates_of(episodes), order="C")
        center = x.mean(axis=1)
        x -= center[:, None]
        scale = np.sqrt(np.einsum("pm,pm->p", x, x) / x.shape[1])
        x /= scale[:, None]
        beta = _Coefficients(np.empty(0), np.empty((0, 0)))
        if len(x) and not is_penalized(fitter):
            beta = maximize_partial_likelihood(PartialLikelihood(sets, x))
        if beta.separation is not None and sets.entry_index is not None:
            _refuse_terms_of_time(PartialLikelihood(sets, x), names)
        if len(x) and by_fitter and beta.separation is None:
            beta = _Coefficients(*by_fitter(episodes._replace(covariates=x)))
        jumps = sets.jumps(relative_hazard(beta.params, x, offset), EFRON).size
        fields = beta._asdict() | {"center": center, "scale": scale}
        return cls.from_jumps(fitter, data, strata, sets, jumps, **fields)

    def refit(self, data: MarginData, most_leverage: float) -> CoxMargin | None:
        """The unpenalised fit to nearly the same records, by Newton steps from here.

        None if the records that have gone held more than `most_leverage` of the
        information, as they do where the others leave a coefficient without a maximum.
        """
        if not (len(self.params) and data.event.any()):
            return None
        sets, start = RiskSets(data, self.n_strata), self.params
        likelihood = PartialLikelihood(sets, self.standardise(sets.episodes))
        at_start = likelihood(start)
        information = at_start[2]
        assert information is not None
        leverage = len(start) - np.sum(self.inverse_information * information)
        if not leverage < most_leverage:
            return None
        best = maximize(
            lambda at: at_start if at is start else likelihood(at, exact=False),
            start,
            tolerance=1e-3 * float(sets.weight.mean()) ** 0.5,
            max_iter=5,
        )
        if not best.converged:
            return None
        jumps = sets.jumps(likelihood.risk(best.point), EFRON).size
        beta = _Coefficients(best.point, np.linalg.inv(information))
        fields = beta._asdict() | {"center": self.center, "scale": self.scale}
        return self.from_jumps(None, data, self.stratum_names, sets, jumps, **fields)

    @property
    def penalized(self) -> bool:
        return is_penalized(self.fitter)

    def infinite(self, names: tuple[str, ...]) -> Array:
        if self.separation is None:
            return super().infinite(names)
        return moved_by(np.eye(len(self.params)), self.separation)

    def standardise(self, data: MarginData) -> Array:
        """The (p, m) covariates on which the working parameters act."""
        x = covariates_of(data) - self.center[:, None]
        x /= self.scale[:, None]
        return x

    def _risk(self, data: MarginData) -> Array:
        centred = covariates_of(data) - self.center[:, None]
        return relative_hazard(self.params / self.scale, centred, data.offset)

    def partial_likelihood(self, data: MarginData) -> PartialLikelihood:
        """The likelihood of the working parameters in the data that were fitted."""
        sets = RiskSets(data, self.n_strata)
        return PartialLikelihood(sets, self.standardise(sets.episodes))

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        links = [HAZARD_RATIO] * len(names)
        values = self.params / self.scale
        return Parameters(list(names), links, values, np.diag(1 / self.scale))

    def _influence(
        self, likelihood: PartialLikelihood, adjoint: Array, direct: Array
    ) -> tuple[Array, Array]:
        """dbeta/dw_i and dQ/dw_i for k quantities. `direct` is dQ/dbeta, (k, p)."""
        x, risk = likelihood.x, likelihood.risk(self.params)
        on_params = self.inverse_information @ likelihood.score_residuals(self.params)
        if not len(adjoint):
            return on_params, on_params[:0]
        sets = likelihood.sets.precise_for(risk * likelihood.sets.weight)
        jumps = sets.jumps(risk, BRESLOW if self.tied is None else EFRON)
        on_sums = risk * sets.through_risk(adjoint, jumps)
        gradients = direct + (on_sums * sets.weight) @ x.T
        on_sums += sets.through_events(adjoint, jumps)
        return on_params, sets.by_record(on_sums) + gradients @ on_params

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        likelihood = self.partial_likelihood(data)
        adjoint = np.zeros((len(sensitivities), likelihood.sets.n_indices))
        direct = np.zeros((len(sensitivities), len(self.params)))
        for row, exposure, factor in self._parts(likelihood.sets, data, sensitivities):
            adjoint[row] += exposure.adjoint(likelihood.sets, factor)
            # Each episode's term of H is proportional to r, whose gradient is r x.
            terms = factor[exposure.record] * exposure.by_episode(self.cumulative)
            direct[row] += self.standardise(exposure.episodes) @ terms
        return self._influence(likelihood, adjoint, direct)

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        likelihood, exposure = self.partial_likelihood(data), self.exposure(query)
        terms = exposure.by_episode(self.cumulative)
        direct = exposure.by_record(self.standardise(exposure.episodes) * terms).T
        adjoint = exposure.jacobian(likelihood.sets)
        return self._influence(likelihood, adjoint, direct)[1]
