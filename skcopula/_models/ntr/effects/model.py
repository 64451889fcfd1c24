"""Predictions of the model with group effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from ...._data.size_limits import check_size
from ...._storage.registry import stored
from ...._utils import Array
from ..queries import Queries
from ..shared.bins import Bins
from ..shared.hyperparameters import Hyperparameters
from .clocks import EARLIEST, GroupClocks
from .stable_process import Hazard, Segments

# A survival of exp(-200) is as good as 0, and keeps a Beta law's shapes in range.
_FATAL = 200.0
_DRAWS_AT_ONCE = 2**19


@stored("EffectsModel")
@dataclass(frozen=True, eq=False)
class EffectsModel:
    """A process on each group's clock."""

    clocks: GroupClocks
    segments: Segments
    hyperparameters: Hyperparameters
    rivals: Hyperparameters  # the sigmas that other data might have chosen
    bins: Bins

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.clocks.effects)

    def without_late_doubt(self) -> EffectsModel:
        """The model whose draws trust each clock's form past its group's last time."""
        never = np.full(self.n_groups, np.inf)
        return replace(self, clocks=replace(self.clocks, last_x=never))

    def log_survival(self, queries: Queries) -> Array:
        """The log of the mean survival, for each query."""
        group, times, owner, n_queries = queries.finite()
        law, readings = self.hyperparameters, self.clocks.read(group, times)
        sigma, which = np.unique(law.sigma, return_inverse=True)
        fixed, rate = np.empty((2, n_queries, len(sigma)))
        for column, own in enumerate(
            self.segments.hazards(sigma, group, times, readings)
        ):
            fixed[:, column] = np.bincount(owner, own.fixed, n_queries)
            rate[:, column] = np.bincount(owner, own.rate, n_queries)
        given_sigma = law.log_laplace(0, rate[:, which]) - fixed[:, which]
        result = np.minimum(logsumexp(given_sigma + np.log(law.weight), axis=1), 0.0)
        return queries.settle(result, -np.inf)

    def draw_hazards(
        self,
        queries: Queries,
        n_draws: int,
        rng: np.random.Generator,
        refit: bool = False,
    ) -> Array:
        """Draw each query's cumulative hazard, (draws, queries).

        With `refit`, the clocks and the choice of sigma are drawn too.
        """
        group, times, owner, n_queries = queries.finite()
        (group, times, *_), point = Queries.distinct(group, times)
        first = np.diff(group, prepend=-1) > 0
        law = self.rivals if refit else self.hyperparameters
        sigma, (A,) = law.draw(n_draws, rng)
        # The process has the variance of the share of the hazard that is a group's own
        # data. The clock adds that of the rest.
        reach = np.sqrt(np.minimum(sigma * A, 1.0))
        check_size(2 * n_draws * self.n_groups, "The draws of the groups' clocks")
        others = self.clocks.draw(reach, rng) if refit else None
        sigma, which = np.unique(sigma, return_inverse=True)
        readings = self.clocks.read(group, times)
        hazards = np.array([*self.segments.hazards(sigma, group, times, readings)])
        curves = np.empty((n_draws, len(group)))
        for part in _whole_groups(first, _DRAWS_AT_ONCE // n_draws):
            rises = _rises(hazards[..., part], first[part])
            steps = _draw_steps(
                Hazard(*rises.swapaxes(0, 1)[:, which]), A[:, None], rng
            )
            if others is not None:
                drawn = others.read(group[part], self.clocks.x(times[part]))
                fitted = np.maximum(_rises(readings[part], first[part]), EARLIEST)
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
            times = self._spend(step, group, np.tile(A[rows], self.n_groups), rng)
            lifetimes[:, rows] = times.reshape(self.n_groups, -1)
        return lifetimes

    def _spend(
        self, step: Hazard, group: Array, A: Array, rng: np.random.Generator
    ) -> Array:
        """The times at which the hazards use up exponential budgets."""
        segments, passed = self.segments, self.segments.totals(step)
        low, high = segments.first(group), segments.first(group + 1)
        target = passed.fixed[low] + A * passed.rate[low]
        target += rng.standard_exponential(len(group))
        while (high - low > 1).any():
            middle = (low + high) // 2
            short = passed.fixed[middle] + A * passed.rate[middle] <= target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        left = target - (passed.fixed[low] + A * passed.rate[low])
        elapsed = left / (A * step.rate[low])
        end = segments.knots[segments.keys[low] % len(segments.knots)]
        times = self.clocks.invert(group, segments.start[low] + elapsed)
        at_jump = (elapsed >= segments.length[low]) & (end < np.inf)
        return np.where(at_jump, end, np.clip(times, EARLIEST, end))


def _whole_groups(first: Array, size: int) -> list[slice]:
    """Cut the points into parts of about `size`, and never inside a group."""
    starts = np.flatnonzero(first)
    starts = starts[np.diff(starts // max(size, 1), prepend=-1) > 0]
    return [slice(*ends) for ends in pairwise([*starts, len(first)])]


def _rises(curves: Array, first: Array) -> Array:
    """How far each group's curve has risen since its previous point."""
    return np.maximum(np.where(first, curves, np.diff(curves, prepend=0.0)), 0.0)


def _add_up(steps: Array, first: Array) -> Array:
    """Undo `_rises`, in place."""
    for start, stop in pairwise([*np.flatnonzero(first), len(first)]):
        np.cumsum(steps[:, start:stop], axis=1, out=steps[:, start:stop])
    return steps


def _draw_steps(rise: Hazard, A: Array, rng: np.random.Generator) -> Array:
    """Each step is survived with a Beta chance of the exact mean and variance."""
    hazard = np.minimum(rise.fixed + A * rise.rate, _FATAL)
    excess = np.clip(rise.fixed_excess + A * rise.rate_excess, 1e-200, _FATAL)
    size = np.clip(np.expm1(hazard) / np.expm1(excess) - 1, 1e-9, 1e30)
    failing = np.maximum(-np.expm1(-hazard) * size, 1e-100)
    failed = rng.beta(failing, np.exp(-hazard) * size)
    return -np.log1p(-np.minimum(failed, 1 - 2.0**-53))
