"""Fit the groups' clocks by Fisher scoring with empirical Bayes shrinkage.

A step takes the log-likelihood as quadratic about the current estimate. Each random
effect then moves to its posterior mean, and so do the spline's coefficients.
"""

from __future__ import annotations

import numpy as np

from ...._utils import Array
from ..process.posterior import Baseline
from ..process.risk_table import RiskTable
from .clocks import GroupClocks, scale_records
from .likelihood import Derivatives, ScaledRecords, differentiate, rescale
from .shrinkage import GroupPrior, Shrinkage
from .spline import HazardSpline, coef_posterior, cosine_basis

# The log frailty's prior is in units of the log hazard ratio.
FRAILTY_PRIOR = GroupPrior(spread=0.1, odd_share=0.3, odd_scale=1.0, centre_scale=20.0)
POWER_PRIOR = GroupPrior(spread=0.03, odd_share=0.1, odd_scale=0.5, centre_scale=1.0)
_MOST_STEPS = 60
# The score jumps where a record crosses a node, and steps can circle there for ever.
# So after this many they shrink.
_FULL_STEPS = 15
# The steps end when they are below this many standard errors.
_ROUGHLY, _CLOSELY = 0.5, 0.03
# Cubature points for a standard normal distribution in two dimensions.
_POINTS = np.sqrt(2) * np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])


def fit_clocks(table: RiskTable, baseline: Baseline) -> GroupClocks:
    """Fit the clocks to data that hold an event."""
    events = table.count * table.event
    # About this point a power leaves a group's expected number of events as it is.
    origin = float(np.average(scale_records(table, baseline, 0).x, weights=events)) + 1
    data = scale_records(table, baseline, origin)
    exposure = table.weight @ np.exp(data.x)
    exposure -= table.weight[data.delayed] @ np.exp(data.entry_x)
    search = _FisherScoring(data, np.log(events.sum() / exposure))
    # The spline's nodes can be placed only once the groups are roughly aligned.
    search.run(_ROUGHLY, fit_spline=False)
    search.place_nodes()
    search.run(_CLOSELY, fit_spline=True)
    # Few events cannot rule a large departure from the baseline out, so the draws take
    # the posterior under the priors that expect one.
    wide_mean, covariance = coef_posterior(*search.coef_likelihood, only_large=True)
    last_x = np.full(table.n_groups, -np.inf)
    np.maximum.at(last_x, table.group, data.x)
    log_frailties, log_powers = search.posteriors
    return GroupClocks(
        baseline,
        origin,
        search.spline,
        search.effects,
        search.covariance,
        log_frailties,
        log_powers,
        search.basis,
        wide_mean - search.coef,
        symmetric_root(covariance),
        search.response,
        np.where(last_x > -np.inf, last_x, data.x.max()),
    )


def symmetric_root(covariance: Array) -> Array:
    """The symmetric square root of a covariance matrix, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


class _Damping:
    """A step length for each row of parameters, halved when its step turns back."""

    def __init__(self) -> None:
        self.length, self._last = np.ones(1), np.zeros(1)

    def update(self, step: Array) -> Array:
        """The lengths for this step, which is in standard errors."""
        last, self._last = self._last, step
        turned = (step * last).sum(axis=-1) < -0.3 * (last * last).sum(axis=-1)
        length = np.where(turned, np.maximum(self.length / 2, 0.05), self.length)
        self.length = np.minimum(1.15 * length, 1.0)
        return self.length


class _FisherScoring:
    """The current estimates, and the steps that improve them."""

    coef_likelihood: tuple[Array, Array]  # as `coef_posterior` takes it
    response: Array  # the derivatives of the effects in the spline's coefficients
    posteriors: list[Shrinkage]

    def __init__(self, data: ScaledRecords, log_rate: float) -> None:
        self._data, self._log_rate, n_groups = data, log_rate, data.table.n_groups
        self.effects = np.zeros((n_groups, 2))
        self.covariance = np.tile(1e-4 * np.eye(2), (n_groups, 1, 1))
        # The normal priors that would give each effect its posterior mean and variance,
        # as in expectation propagation: their precisions, and those times their means.
        self._prior_precision = np.tile([1.0, 25.0], (n_groups, 1))
        self._prior_linear = np.zeros((n_groups, 2))
        self.place_nodes()

    def place_nodes(self) -> None:
        table = self._data.table
        u = rescale(self.effects[table.group], self._data.x)
        self._nodes, self.basis = cosine_basis(u, table.count * table.event)
        self.coef = np.zeros(self.basis.shape[1])

    @property
    def spline(self) -> HazardSpline:
        log_hazard = self._log_rate + self._nodes + self.basis @ self.coef
        return HazardSpline(self._nodes, log_hazard)

    def run(self, tolerance: float, fit_spline: bool) -> None:
        # A group that is torn between ordinary and outlying overshoots alone, so each
        # has a step length of its own.
        damping, coef_damping = _Damping(), _Damping()
        for number in range(_MOST_STEPS):
            decay = 0.85 ** max(number - _FULL_STEPS, 0)
            offsets = np.linalg.cholesky(self.covariance) @ _POINTS.T
            points = self.effects + np.moveaxis(offsets, 2, 0)
            derivatives = differentiate(self._data, self.spline, self.basis, points)
            step = self._step_of_effects(derivatives)
            coef_step = coef_size = np.zeros_like(self.coef)
            if fit_spline:
                coef_step, coef_size = self._step_of_spline(derivatives, step)
                step += self.response @ coef_step
            size = step / np.sqrt(np.einsum("gii->gi", self.covariance))
            largest = np.abs(step * [np.exp(self.effects[:, 1].mean()), 3]).max(axis=1)
            length = decay * damping.update(size) / np.maximum(largest / 1.5, 1.0)
            self.effects += step * length[:, None]
            self.coef += decay * coef_damping.update(coef_size) * coef_step
            # Among thousands of groups a few are always torn.
            left = np.quantile(np.abs(size).max(axis=1), 0.995, method="higher")
            if decay * max(left, np.abs(coef_size).max()) < tolerance:
                return

    def _step_of_effects(self, derivatives: Derivatives) -> Array:
        """Move each effect to its posterior mean, and update the covariance.

        A group's log-likelihood is h @ b - b @ I @ b / 2, with h = score + I @ effects.
        Integrating effect k out, under its normal prior of precision P and mean m / P,
        leaves effect j with the precision I_jj - c I_jk and the linear term
        h_j - c (h_k + m), where c = I_jk / (I_kk + P).
        """
        information, score = derivatives.effects, derivatives.effects_score
        linear = score + np.einsum("gij,gj->gi", information, self.effects)
        unit = np.exp(-self.effects[:, 1].mean())
        means, variances = np.empty((2, *self.effects.shape))
        self.posteriors = []
        for j, prior in enumerate([FRAILTY_PRIOR.in_units_of(unit), POWER_PRIOR]):
            k, cross = 1 - j, information[:, 0, 1]
            c = cross / (information[:, k, k] + self._prior_precision[:, k])
            precision = information[:, j, j] - c * cross
            precision = np.maximum(precision, 1e-9 / prior.odd_scale**2)
            marginal = linear[:, j] - c * (linear + self._prior_linear)[:, k]
            posterior = Shrinkage.fit(marginal / precision, 1 / precision, prior)
            means[:, j], variances[:, j] = mean, variance = posterior.moments()
            added = np.maximum(1 / variance - precision, 0.1 / prior.odd_scale**2)
            self._prior_precision[:, j] = added
            self._prior_linear[:, j] = mean * (precision + added) - marginal
            self.posteriors.append(posterior)
        normal = self._normal_covariance(information)
        scale = np.sqrt(variances / np.einsum("gii->gi", normal))
        self.covariance = normal * scale[:, :, None] * scale[:, None, :]
        return means - self.effects

    def _normal_covariance(self, information: Array) -> Array:
        return np.linalg.inv(information + self._prior_precision[:, None] * np.eye(2))

    def _step_of_spline(
        self, derivatives: Derivatives, step_of_effects: Array
    ) -> tuple[Array, Array]:
        """The step to the coefficients' posterior mean, and that in standard errors.

        Their information is the Schur complement that is left when first the groups'
        effects, and then the effects' two centres, are integrated out.
        """
        # The shared parameters are the two centres, and then the coefficients.
        cross = np.concatenate([derivatives.effects, derivatives.cross], axis=2)
        absorbed = self._normal_covariance(derivatives.effects) @ cross
        total = cross.sum(axis=0)
        shared = np.vstack([total, np.hstack([total[:, 2:].T, derivatives.spline])])
        shared -= np.tensordot(cross, absorbed, ([0, 1], [0, 1]))
        vague = np.array([FRAILTY_PRIOR.centre_scale, POWER_PRIOR.centre_scale]) ** -2
        centres = -np.linalg.solve(shared[:2, :2] + np.diag(vague), shared[:2, 2:])
        self.response = centres - absorbed[..., :2] @ centres - absorbed[..., 2:]
        information = shared[2:, 2:] + shared[2:, :2] @ centres
        explained = np.tensordot(step_of_effects, derivatives.cross, 2)
        linear = derivatives.spline_score - explained + information @ self.coef
        self.coef_likelihood = information, linear
        mean, covariance = coef_posterior(information, linear)
        step = mean - self.coef
        # Far from the estimate the quadratic is no guide to a long step.
        step /= max(np.abs(self.basis @ step).max() / 2, 1.0)
        return step, step / np.sqrt(np.diag(covariance))
