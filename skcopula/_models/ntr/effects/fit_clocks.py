"""Fit the groups' clocks.

Each step takes the log-likelihood as quadratic about the current estimate. The shifts
and the stretches are then each drawn towards their centre, and the bend is smoothed.
"""

from __future__ import annotations

import numpy as np

from ...._utils import Array
from ..process.posterior import Baseline
from ..process.risk_table import RiskTable
from .clocks import GroupClocks, log_levels
from .likelihood import Derivatives, Lives, differentiate, positions
from .shrinkage import GroupPrior, Shrinkage
from .spline import Shape, make_waves, smooth

# A shift's prior is in units of the log hazard ratio.
SHIFT_PRIOR = GroupPrior(spread=0.1, odd_share=0.3, odd_scale=1.0, centre_scale=20.0)
STRETCH_PRIOR = GroupPrior(spread=0.03, odd_share=0.1, odd_scale=0.5, centre_scale=1.0)
_MOST_STEPS = 60
# The slopes jump where a record crosses a node, and steps can circle there for ever.
# So after this many they shrink.
_FULL_STEPS = 15
# The steps end when they are below this many standard errors.
_ROUGHLY, _CLOSELY = 0.5, 0.03
_POINTS = np.sqrt(2) * np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])


def read_lives(table: RiskTable, baseline: Baseline, origin: float) -> Lives:
    """Put the records on the scale of the log baseline."""
    x = log_levels(baseline, table.knots[:-1]) - origin
    late, entry = table.late_entries
    return Lives(
        table.n_groups,
        table.group,
        x[table.knot],
        table.event,
        table.count.astype(float),
        late,
        x[entry],
    )


def fit_clocks(table: RiskTable, baseline: Baseline) -> GroupClocks:
    """Fit the clocks to data that hold an event."""
    lives = read_lives(table, baseline, 0.0)
    events = lives.count * lives.event
    # About this point a stretch leaves the level of a group's hazard as it is.
    origin = float(np.average(lives.x, weights=events)) + 1
    lives = read_lives(table, baseline, origin)
    exposure = lives.count @ np.exp(lives.x)
    exposure -= lives.count[lives.late] @ np.exp(lives.entry_x)
    search = _Search(lives, np.log(events.sum() / exposure))
    # The bend's nodes can be placed only once the groups are roughly aligned.
    search.run(_ROUGHLY, bending=False)
    search.place_nodes()
    search.run(_CLOSELY, bending=True)
    # Few events cannot show a bend, and limits must not take that for proof of none.
    loose, covariance = smooth(*search.bend_likelihood, loosely=True)
    values, vectors = np.linalg.eigh(covariance)
    last_x = np.full(lives.n_groups, -np.inf)
    np.maximum.at(last_x, lives.group, lives.x)
    shifts, stretches = search.posteriors
    return GroupClocks(
        baseline,
        origin,
        search.shape,
        search.effects,
        search.covariance,
        shifts,
        stretches,
        search.waves,
        loose - search.bend,
        (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T,
        search.response,
        np.where(last_x > -np.inf, last_x, lives.x.max()),
    )


def _next_pace(pace: Array, turned: Array) -> Array:
    return np.minimum(1.15 * np.where(turned, np.maximum(pace / 2, 0.05), pace), 1.0)


class _Search:
    """The current estimates, and the steps that improve them."""

    bend_likelihood: tuple[Array, Array]  # as `smooth` takes it
    bend_covariance: Array
    response: Array

    def __init__(self, lives: Lives, log_rate: float) -> None:
        self._lives, self._log_rate = lives, log_rate
        self.effects = np.zeros((lives.n_groups, 2))
        self.covariance = np.tile(1e-4 * np.eye(2), (lives.n_groups, 1, 1))
        self.posteriors: list[Shrinkage] = []
        # The normal priors that would give each effect its posterior mean and variance.
        self._prior_precision = np.tile([1.0, 25.0], (lives.n_groups, 1))
        self._prior_pull = np.zeros((lives.n_groups, 2))
        self.place_nodes()

    def place_nodes(self) -> None:
        lives = self._lives
        position = positions(self.effects[lives.group], lives.x)
        self._nodes, self.waves = make_waves(position, lives.count * lives.event)
        self.bend = np.zeros(self.waves.shape[1])

    @property
    def shape(self) -> Shape:
        return Shape(self._nodes, self._log_rate + self._nodes + self.waves @ self.bend)

    def run(self, tolerance: float, bending: bool) -> None:
        pace, last = np.ones(len(self.effects)), np.zeros_like(self.effects)
        bend_pace, last_bend = np.ones(1), np.zeros_like(self.bend)
        for number in range(_MOST_STEPS):
            ease = 0.85 ** max(number - _FULL_STEPS, 0)
            offsets = np.linalg.cholesky(self.covariance) @ _POINTS.T
            points = self.effects + np.moveaxis(offsets, 2, 0)
            slopes = differentiate(self._lives, self.shape, self.waves, points)
            step = self._step_of_effects(slopes)
            bend_step, bend_error = np.zeros_like(self.bend), np.ones_like(self.bend)
            if bending:
                bend_step = self._step_of_bend(slopes, step)
                step += self.response @ bend_step
                bend_error = np.sqrt(np.diag(self.bend_covariance))
            error = np.sqrt(np.einsum("gii->gi", self.covariance))
            size = step / error
            # Steps that turn back have overshot. A group that is torn between being
            # ordinary and being odd does so alone, and slows only itself.
            turned = (size * last).sum(axis=1) < -0.3 * (last * last).sum(axis=1)
            pace, last = _next_pace(pace, turned), size
            bend_size = bend_step / bend_error
            turned = bend_size @ last_bend < -0.3 * last_bend @ last_bend
            bend_pace, last_bend = _next_pace(bend_pace, turned), bend_size
            largest = np.abs(step * [np.exp(self.effects[:, 1].mean()), 3]).max(axis=1)
            self.effects += (
                step * (ease * pace / np.maximum(largest / 1.5, 1.0))[:, None]
            )
            self.bend += ease * bend_pace * bend_step
            # Among thousands of groups a few are always torn.
            left = np.quantile(np.abs(size).max(axis=1), 0.995, method="higher")
            if ease * max(left, np.abs(bend_size).max()) < tolerance:
                return

    def _step_of_effects(self, slopes: Derivatives) -> Array:
        information = slopes.effects
        pull = slopes.effects_score + np.einsum("gij,gj->gi", information, self.effects)
        unit = np.exp(-self.effects[:, 1].mean())
        means, variances = np.empty((2, *self.effects.shape))
        self.posteriors = []
        for own, prior in enumerate([SHIFT_PRIOR.in_units_of(unit), STRETCH_PRIOR]):
            # Integrate the other effect out, under its normal prior.
            other = 1 - own
            other_precision = (
                information[:, other, other] + self._prior_precision[:, other]
            )
            link = information[:, 0, 1] / other_precision
            precision = information[:, own, own] - link * information[:, 0, 1]
            precision = np.maximum(precision, 1e-9 / prior.odd_scale**2)
            own_pull = pull[:, own] - link * (pull + self._prior_pull)[:, other]
            posterior = Shrinkage.fit(own_pull / precision, 1 / precision, prior)
            means[:, own], variances[:, own] = mean, variance = posterior.moments()
            added = np.maximum(1 / variance - precision, 0.1 / prior.odd_scale**2)
            self._prior_precision[:, own] = added
            self._prior_pull[:, own] = mean * (precision + added) - own_pull
            self.posteriors.append(posterior)
        normal = self._normal_covariance(information)
        scale = np.sqrt(variances / np.einsum("gii->gi", normal))
        self.covariance = normal * scale[:, :, None] * scale[:, None, :]
        return means - self.effects

    def _normal_covariance(self, information: Array) -> Array:
        return np.linalg.inv(information + self._prior_precision[:, None] * np.eye(2))

    def _step_of_bend(self, slopes: Derivatives, step_of_effects: Array) -> Array:
        # The shared parameters are the two centres, and then the waves' coefficients.
        cross = np.concatenate([slopes.effects, slopes.cross], axis=2)
        absorbed = self._normal_covariance(slopes.effects) @ cross
        total = cross.sum(axis=0)
        shared = np.vstack([total, np.hstack([total[:, 2:].T, slopes.bend])])
        shared -= np.tensordot(cross, absorbed, ([0, 1], [0, 1]))
        vague = np.array([SHIFT_PRIOR.centre_scale, STRETCH_PRIOR.centre_scale]) ** -2
        centres = -np.linalg.solve(shared[:2, :2] + np.diag(vague), shared[:2, 2:])
        self.response = centres - absorbed[..., :2] @ centres - absorbed[..., 2:]
        information = shared[2:, 2:] + shared[2:, :2] @ centres
        score = slopes.bend_score - np.tensordot(step_of_effects, slopes.cross, 2)
        self.bend_likelihood = information, score + information @ self.bend
        mean, self.bend_covariance = smooth(*self.bend_likelihood)
        step = mean - self.bend
        # Far from the estimate the quadratic is no guide to a long step.
        return step / max(np.abs(self.waves @ step).max() / 2, 1.0)
