"""Cox's model as a margin: proportional hazards on a baseline of steps."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData
from ..._numerics.optimize import invert_information, maximize
from ..._parameters import HAZARD_RATIO, Parameters
from ..._storage.registry import stored
from ..._utils import Array
from ..lifelines_adapter import cox as cox_fitter
from ..parametric.fitting import pilot_of
from ..parametric.separation import divergent_directions, moved_by, vast_along
from .kaplan_meier import (
    NonparametricMargin,
    count_strata,
    has_intervals,
    refuse_entry,
    step_fields,
    stratum_fields,
)
from .partial_likelihood import PartialLikelihood, relative_hazard
from .risk_sets import BRESLOW, EFRON, RiskSets


def _covariates(data: MarginData) -> Array:
    if data.covariates is None:
        return np.empty((0, len(data.time)))
    return data.covariates


def _near_maximum(likelihood: PartialLikelihood, data: MarginData) -> Array:
    """A start. A large sample climbs from a pilot's fit, without its costly Hessian."""
    start = np.zeros(len(likelihood.x))
    if (part := pilot_of(data._replace(covariates=likelihood.x))) is None:
        return start
    unit = float(likelihood.sets.weight.mean())
    sets = RiskSets(part, len(likelihood.sets.starts) - 1)
    pilot = maximize(
        PartialLikelihood(sets, _covariates(part).copy()),
        start,
        short_step=0.02,
        max_iter=15,
    )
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


def _maximize(likelihood: PartialLikelihood, data: MarginData) -> dict[str, Any]:
    """The fields of a `CoxMargin` that hold its coefficients."""
    # The tolerance is in standard errors, which the scale of the weights moves.
    unit = float(likelihood.sets.weight.mean())
    start = _near_maximum(likelihood, data)
    found = maximize(likelihood, start, tolerance=1e-5 * unit**0.5, max_iter=60)
    information, gradient = found.information, np.zeros(len(start))
    if found.n_iter > 1 or not found.converged:
        _, gradient, exact = likelihood(found.point)
        information = information if exact is None else exact
    held = divergent_directions(likelihood, found, unit)
    if not found.converged and not held.size:
        # A covariate that ranks the events perfectly runs into the range of doubles.
        held = np.linalg.eigh(information)[1][:, :1]
    free = null_space(held.T) if held.size else np.eye(len(start))
    variance = free @ invert_information(free.T @ information @ free) @ free.T
    return {
        "params": found.point,
        "inverse_information": variance,
        "converged": bool(np.abs(variance @ gradient).max() < 1e-3),
        "held": held if held.size else None,
    }


@stored("CoxMargin")
@dataclass(frozen=True, eq=False)
class CoxMargin(NonparametricMargin):
    """Efron's rule for ties gives both the coefficients and the baseline.

    The working parameters are the coefficients of the standardised covariates. A
    stored model whose `tied` is None has Breslow's baseline.
    """

    params: Array
    center: Array
    spread: Array
    inverse_information: Array
    converged: bool = True
    held: Array | None = None  # (p, k): directions in which there is no maximum

    @classmethod
    def fit_cox(
        cls,
        template: Any,
        data: MarginData,
        names: tuple[str, ...],
        owner: str,
        strata: tuple[str, ...] = (),
    ) -> CoxMargin:
        """Fit Cox's model, with the options of a CoxPHFitter if there is one."""
        refuse_entry(data)
        if has_intervals(data):
            raise ValueError(
                "Cox's partial likelihood needs the order of the events, which "
                "intervals and left censoring hide. Use margins='spline', which also "
                "gives hazard ratios on a flexible baseline."
            )
        cox_fitter.check_options(template)
        covariates = _covariates(data)
        x = np.array(covariates, order="C")
        center = x.mean(axis=1)
        x -= center[:, None]
        spread = np.sqrt(np.einsum("pm,pm->p", x, x) / x.shape[1])
        x /= spread[:, None]
        sets = RiskSets(data, count_strata(data, strata))
        found: dict[str, Any] = {
            "params": np.empty(0),
            "inverse_information": np.empty((0, 0)),
        }
        if names and not cox_fitter.is_penalized(template):
            found = _maximize(PartialLikelihood(sets, x), data)
        if names and not cox_fitter.is_plain(template) and found.get("held") is None:
            scaled = data._replace(covariates=x)
            params, variance = cox_fitter.own_estimates(template, scaled, names, owner)
            found = {"params": params, "inverse_information": variance}
        jumps = sets.jumps(relative_hazard(found["params"], x), EFRON)
        return cls(
            copy.deepcopy(template),
            center=center,
            spread=spread,
            **found,
            **step_fields(sets, jumps.size),
            **stratum_fields(data, strata),
        )

    @property
    def penalized(self) -> bool:
        return cox_fitter.is_penalized(self.fitter)

    def infinite(self, names: tuple[str, ...]) -> Array:
        if self.held is None:
            return super().infinite(names)
        return moved_by(np.eye(len(self.params)), self.held)

    def _standardise(self, data: MarginData) -> Array:
        x = _covariates(data) - self.center[:, None]
        x /= self.spread[:, None]
        return x

    def _risk(self, data: MarginData) -> Array:
        centred = _covariates(data) - self.center[:, None]
        return relative_hazard(self.params / self.spread, centred)

    def partial_likelihood(self, data: MarginData) -> PartialLikelihood:
        """The likelihood of the working parameters in the sample that was fitted."""
        return PartialLikelihood(self._risk_sets(data), self._standardise(data))

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        links = [HAZARD_RATIO] * len(names)
        values = self.params / self.spread
        return Parameters(list(names), links, values, np.diag(1 / self.spread))

    def to_lifelines(
        self, data: MarginData | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        assert data is not None
        likelihood = self.partial_likelihood(data)
        if covariance is None:
            covariance = self.inverse_information
        if self.held is not None:
            covariance = covariance + vast_along(self.held)
        # lifelines' baseline is that of the unweighted mean of the covariates.
        at_mean = np.exp(self.params @ likelihood.x.mean(axis=1))
        labels = self.stratum_names or range(self._n_strata)
        curves = {}
        for stratum, _ in self._by_stratum(data):
            knots, levels = self._curve(stratum)
            curves[labels[stratum]] = knots, levels * at_mean
        estimates = cox_fitter.CoxEstimates(
            self.params / self.spread,
            covariance / np.outer(self.spread, self.spread),
            likelihood(self.params, exact=False)[0],
            likelihood(0 * self.params, exact=False)[0],
            curves,
        )
        data = data._replace(covariates=_covariates(data))
        return cox_fitter.holding(self.fitter, data, names, [*labels], estimates)

    def _influence(
        self, likelihood: PartialLikelihood, loads: Array, direct: Array
    ) -> tuple[Array, Array]:
        """The influence on the coefficients, and on k quantities.

        Those have the derivatives `loads` in the jumps, and (k, p) `direct` ones in
        the coefficients.
        """
        sets, x = likelihood.sets, likelihood.x
        risk = relative_hazard(self.params, x)
        on_params = self.inverse_information @ likelihood.score_residuals(self.params)
        jumps = sets.jumps(risk, BRESLOW if self.tied is None else EFRON)
        on_sums = risk * sets.through_risk(loads, jumps)
        on_sums += (direct + (on_sums * sets.weight) @ x.T) @ on_params
        return on_params, on_sums + sets.through_events(loads, jumps)

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        likelihood = self.partial_likelihood(data)
        lower, upper, _ = self._ends(data, likelihood.sets.slot)
        scale = data.frequencies * relative_hazard(self.params, likelihood.x)
        level, ended = self.levels[lower], np.flatnonzero(upper >= 0)
        direct = np.empty((len(sensitivities), len(self.params)))
        for row, slopes in enumerate(sensitivities):
            d_risk = slopes.cumulative * level
            if slopes.increment is not None:
                width = self.levels[upper[ended]] - level[ended]
                d_risk[ended] += slopes.increment[ended] * width
            direct[row] = likelihood.x @ (scale * d_risk)
        loads = self._loads(likelihood.sets, (lower, upper), scale, sensitivities)
        return self._influence(likelihood, loads, direct)

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        likelihood = self.partial_likelihood(data)
        direct = (self._standardise(query) * self.cumulative_hazard(query)).T
        loads = self._query_loads(likelihood.sets, query)
        return self._influence(likelihood, loads, direct)[1]
