"""Predictions of the model with group effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from ...._data.size_limits import check_size
from ...._margins.nonparametric.partial_likelihood import relative_hazard
from ...._numerics.bisection import bisect
from ...._storage.registry import stored
from ...._utils import Array
from ..shared.bins import Bins
from ..shared.hyperparameters import Hyperparameters
from ..shared.queries import Queries
from .case_mix import CaseMix
from .clocks import EARLIEST, GroupClocks
from .powers import hazards_of_records
from .regression import Regression
from .stable_process import Hazard, Segments
from .weighted_process import WeightedSegments

# A survival of exp(-200) is as good as 0, and keeps the Beta shapes in range.
_FATAL = 200.0
_DRAWS_AT_ONCE = 2**19


@stored("EffectsModel", renamed={"rivals": "reselected"})
@dataclass(frozen=True, eq=False)
class EffectsModel:
    """A process on each group's clock."""

    clocks: GroupClocks
    segments: Segments
    hyperparameters: Hyperparameters
    reselected: Hyperparameters  # the sigmas that other data might have chosen
    bins: Bins
    # With covariates, all curves are those at their means.
    regression: Regression | None = None
    case_mix: CaseMix | None = None

    @property
    def n_groups(self) -> int:
        return len(self.clocks.effects)

    @property
    def shares_jumps(self) -> bool:
        """Whether the groups depend on each other given sigma and A."""
        return False

    def without_extrapolation_noise(self) -> EffectsModel:
        """The model whose draws add no uncertainty past a group's last time."""
        never = np.full(self.n_groups, np.inf)
        return replace(self, clocks=replace(self.clocks, last_x=never))

    def log_survival(self, queries: Queries, ratio: Array | None = None) -> Array:
        """The log of each query's posterior mean survival, given the fitted clocks.

        That is sum_sigma P(sigma) E[exp(-fixed - A rate) | sigma]. `ratio` has the
        relative hazard of each of the queries' records.
        """
        posterior = self.hyperparameters
        fixed, rate = self._given_sigma(queries, ratio)
        given_sigma = posterior.log_laplace(0, rate) - fixed
        result = logsumexp(given_sigma + np.log(posterior.weight), axis=1)
        return queries.settle(np.minimum(result, 0.0), -np.inf)

    def _given_sigma(
        self, queries: Queries, ratio: Array | None
    ) -> tuple[Array, Array]:
        """`fixed` and `rate`, each (queries, sigmas)."""
        group, times, owner, n_queries = queries.finite()
        clock = self.clocks.cumulative_hazard(group, times)
        sigma, which = np.unique(self.hyperparameters.sigma, return_inverse=True)
        fixed, rate = np.empty((2, n_queries, len(sigma)))
        segments, points = self.segments, (group, times, clock)
        if ratio is not None and isinstance(segments, WeightedSegments):
            hazards = hazards_of_records(
                segments, sigma, points, ratio[queries.is_finite]
            )
        else:
            hazards = segments.hazards(segments.steps(sigma), *points)
        for column, hazard in enumerate(hazards):
            fixed[:, column] = np.bincount(owner, hazard.fixed, n_queries)
            rate[:, column] = np.bincount(owner, hazard.rate, n_queries)
        return fixed[:, which], rate[:, which]

    def independent_hazards(
        self, queries: Queries, ratio: Array | None = None
    ) -> tuple[Array, Array]:
        """The (queries, nodes) -log S given each (sigma, A), and the nodes' weights."""
        posterior = self.hyperparameters
        fixed, rate = self._given_sigma(queries, ratio)
        hazards = fixed[..., None] + posterior.A[0] * rate[..., None]
        weight = np.ravel(posterior.weight[:, None] * posterior.A_weight[0])
        return queries.settle(hazards.reshape(-1, len(weight)), np.inf), weight

    def draw_hazards(
        self,
        queries: Queries,
        n_draws: int,
        rng: np.random.Generator,
        refit: bool = False,
        coef_errors: Array | None = None,
    ) -> Array:
        """Draw each query's cumulative hazard, (draws, queries).

        With `refit`, the clocks and the choice of sigma are drawn too. The curves move
        with `coef_errors`, the (draws, p) departures of the coefficients.
        """
        group, times, owner, n_queries = queries.finite()
        (group, times, *_), point = Queries.distinct(group, times)
        first = np.diff(group, prepend=-1) > 0
        posterior = self.reselected if refit else self.hyperparameters
        sigma, (A,) = posterior.draw(n_draws, rng)
        # The process has the variance of the share of the hazard that is a group's own
        # data. The clock adds that of the rest.
        scale = np.sqrt(np.minimum(sigma * A, 1.0))
        check_size(2 * n_draws * self.n_groups, "The draws of the groups' clocks")
        redrawn = self.clocks.draw(scale, rng) if refit else None
        sigma, which = np.unique(sigma, return_inverse=True)
        x, clock = self.clocks.x(times), self.clocks.cumulative_hazard(group, times)
        segments, points = self.segments, (group, times, clock)
        hazards = wanted = np.array([*segments.hazards(segments.steps(sigma), *points)])
        if isinstance(segments, WeightedSegments):
            at_mean_risk = segments.steps_at_mean_risk(sigma)
            hazards = np.array([*segments.hazards(at_mean_risk, *points)])
        curves = np.empty((n_draws, len(group)))
        for part in _whole_groups(first, _DRAWS_AT_ONCE // n_draws):
            rises = _rises(hazards[..., part], first[part])
            increments = Hazard(*rises.swapaxes(0, 1)[:, which])
            steps = _draw_steps(increments, A[:, None], rng)
            if wanted is not hazards:
                # The steps were drawn for the mean risk of those at risk at the time.
                rises = _rises(wanted[:, :2, part], first[part])
                fixed, rate = rises.swapaxes(0, 1)[:, which]
                drawn_for = increments.fixed + A[:, None] * increments.rate
                steps *= (fixed + A[:, None] * rate) / np.maximum(drawn_for, EARLIEST)
            if coef_errors is not None and self.case_mix is not None:
                start = clock[part] - _rises(clock[part], first[part])
                means = self.case_mix.between(group[part], start, clock[part])
                steps *= relative_hazard(-coef_errors, means, None)
            if redrawn is not None:
                # A drawn clock rescales each increment by its ratio to the fitted one.
                drawn = redrawn(group[part], x[part])
                fitted = np.maximum(_rises(clock[part], first[part]), EARLIEST)
                steps *= np.minimum(_rises(drawn, first[part]), 1e100 * fitted) / fitted
            curves[:, part] = _add_up(np.minimum(steps, 5 * _FATAL), first[part])
        result = np.zeros((n_queries, n_draws))
        np.add.at(result, owner, curves.T[point])
        return queries.settle(result, np.inf).T

    def draw_lifetimes(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Independent rows of one new member from each group, (groups, rows)."""
        sigma, (A,) = self.hyperparameters.draw(n_rows, rng)
        sigma, which = np.unique(sigma, return_inverse=True)
        lifetimes = np.empty((self.n_groups, n_rows))
        for position, step in enumerate(self.segments.steps(sigma)):
            rows = np.flatnonzero(which == position)
            group = np.repeat(np.arange(self.n_groups), len(rows))
            times = self._draw_times(step, group, np.tile(A[rows], self.n_groups), rng)
            lifetimes[:, rows] = times.reshape(self.n_groups, -1)
        return lifetimes

    def _draw_times(
        self, step: Hazard, group: Array, A: Array, rng: np.random.Generator
    ) -> Array:
        """The times at which the cumulative hazards reach unit exponential draws."""
        segments = self.segments
        fixed, rate, *_ = segments.totals(step)

        def before(segment: Array) -> Array:
            return fixed[segment.astype(int)] + A * rate[segment.astype(int)]

        first, stop = segments.first(group), segments.first(group + 1)
        target = before(first) + rng.standard_exponential(len(group))
        n_steps = int((stop - first).max(initial=0)).bit_length()
        last, _ = bisect(lambda middle: before(middle) <= target, first, stop, n_steps)
        last = last.astype(int)
        elapsed = (target - before(last)) / (A * step.rate[last])
        end = segments.knots[segments.keys[last] % len(segments.knots)]
        times = self.clocks.invert(group, segments.start[last] + elapsed)
        at_jump = (elapsed >= segments.length[last]) & (end < np.inf)
        return np.where(at_jump, end, np.clip(times, EARLIEST, end))


def _whole_groups(first: Array, size: int) -> list[slice]:
    """Cut the points into parts of about `size`, and never inside a group."""
    starts = np.flatnonzero(first)
    starts = starts[np.diff(starts // max(size, 1), prepend=-1) > 0]
    return [slice(*ends) for ends in pairwise([*starts, len(first)])]


def _rises(curves: Array, first: Array) -> Array:
    """The increment of each group's curve since its previous point."""
    return np.maximum(np.where(first, curves, np.diff(curves, prepend=0.0)), 0.0)


def _add_up(steps: Array, first: Array) -> Array:
    """Undo `_rises`, in place."""
    for start, stop in pairwise([*np.flatnonzero(first), len(first)]):
        np.cumsum(steps[:, start:stop], axis=1, out=steps[:, start:stop])
    return steps


def _draw_steps(rise: Hazard, A: Array, rng: np.random.Generator) -> Array:
    """Draw increments -log S, where S is Beta with the exact mean and variance.

    E[S] = exp(-h) and E[S^2] = exp(excess - 2 h), so the Beta's two shapes add up to
    expm1(h) / expm1(excess) - 1.
    """
    hazard = np.minimum(rise.fixed + A * rise.rate, _FATAL)
    excess = np.clip(rise.fixed_excess + A * rise.rate_excess, 1e-200, _FATAL)
    size = np.clip(np.expm1(hazard) / np.expm1(excess) - 1, 1e-9, 1e30)
    failing = np.maximum(-np.expm1(-hazard) * size, 1e-100)
    failed = rng.beta(failing, np.exp(-hazard) * size)
    return -np.log1p(-np.minimum(failed, 1 - 2.0**-53))
