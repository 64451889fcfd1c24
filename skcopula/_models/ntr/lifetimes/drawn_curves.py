"""Whole curves of all the groups, drawn jointly from the posterior.

A contrast needs the same curve whatever is asked of it, so the draws are made on one
grid, which depends on the training data alone. Between two of its times a drawn
cumulative hazard rises in proportion to the mean curve's, and so jumps where that does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._inference.lifetimes.base import Breakpoints
from ...._utils import Array
from ..curves import DRAWS_AT_ONCE
from ..shared.queries import Queries
from .mean_curves import MeanCurves, fewer_failures

# The grid has these quantiles of the event times, closer together at the ends,
_SHARES = np.sin(np.linspace(0, np.pi / 2, 33)) ** 2
# and these multiples of the first time and of the last.
_EARLY, _LATE = np.array([0.03, 0.3]), np.array([1.05, 1.15, 1.3, 1.6, 2, 3, 6, 30])
# A time with this share of the events has the moment before it on the grid, too.
_LARGE_TIE = 0.03
_JUST_BEFORE = 1 - 1e-9
# The mean curve is tabulated on both sides of this many jumps, the largest ties first.
_MOST_JUMPS = 400
# Its hazards are capped, so that a curve which has reached 0 adds no inf - inf.
_LARGEST_HAZARD = 1e30


@dataclass(frozen=True, eq=False)
class DrawnCurves:
    """A batch of draws. It reads the times as equal runs, one for each draw."""

    grid: Array  # (j,) from 0
    drawn: Array  # (groups, draws, j) cumulative hazards
    fine: Array  # (i,) times that include the grid's
    position: Array  # (groups, i): a cell of the grid, plus the share of its hazard
    end: float

    @property
    def n_draws(self) -> int:
        return self.drawn.shape[1]

    def breakpoints(self, group: Array) -> Breakpoints:
        return Breakpoints(self.grid)

    def hazards(self, group: Array, times: Array, since: Array | None = None) -> Array:
        result = np.empty((len(group), times.shape[-1]))
        times = np.broadcast_to(times, result.shape)
        for row, each in enumerate(group.tolist()):
            hazards = self._at(each, times[row].reshape(self.n_draws, -1))
            if since is not None:
                hazards -= self._at(each, since[row, None, None])
            result[row] = hazards.ravel()
        return result

    def fewer_failures(self, group: Array, times: Array, k: int) -> Array:
        return fewer_failures(self.hazards(group, times), k)

    def _at(self, group: int, times: Array) -> Array:
        """One group's (draws, k) hazards, at (draws, k) or (1, k) times."""
        is_shared = (times == times[0]).all()
        times = times[0] if is_shared else times
        position = np.interp(times, self.fine, self.position[group])
        cell = np.minimum(position.astype(int), len(self.grid) - 2)
        # Past the grid, the last cell's rate goes on.
        beyond = np.clip(times - self.grid[-1], 0, _LARGEST_HAZARD * self.grid[-1])
        share = position - cell + beyond / (self.grid[-1] - self.grid[-2])
        curves, axis = self.drawn[group], 1 if is_shared else None
        if not is_shared:
            cell += np.arange(self.n_draws)[:, None] * len(self.grid)
        before, after = curves.take(cell, axis), curves.take(cell + 1, axis)
        return before + share * (after - before)


def batch_size(n_groups: int) -> int:
    """How many draws are made at a time, on a grid of at most about 100 times."""
    return max(DRAWS_AT_ONCE // 200 // n_groups, 1)


def draw_curves(
    mean: MeanCurves, n_draws: int, rng: np.random.Generator
) -> Iterator[DrawnCurves]:
    """Batches of the draws that the bands use, which allow for all that was fitted."""
    grid, fine = _grids(mean)
    group = np.arange(mean.table.n_groups)
    position = _positions(grid, fine, mean.hazards(group, fine))
    queries, size = Queries.marginal(group[:, None], grid), batch_size(len(group))
    for start in range(0, n_draws, size):
        n_new = min(size, n_draws - start)
        drawn = mean.curves.draw_hazards(queries, n_new, True, rng)
        drawn = drawn.reshape(n_new, len(group), -1).swapaxes(0, 1)
        drawn = np.minimum(drawn, _LARGEST_HAZARD, order="C")
        yield DrawnCurves(grid, drawn, fine, position, mean.end)


def _grids(mean: MeanCurves) -> tuple[Array, Array]:
    """The times of the draws, and the more numerous ones of the mean curve."""
    table, end = mean.table, mean.end
    if not end:
        raise ValueError(
            "The model was fitted without data, so its distributions have no "
            "intervals. Draw from the prior with sample_survival_functions."
        )
    knots = table.knots[:-1]
    events = np.bincount(table.knot, table.count * table.event, len(knots))
    quantiles = knots[np.searchsorted(events.cumsum(), events.sum() * _SHARES)]
    ties = knots[events > _LARGE_TIE * events.sum()]
    # Even steps, in time and in its log, reach groups on other scales than most.
    spread = np.r_[np.linspace(0, end, 13), np.geomspace(knots[0], end, 8)[:-1]]
    outside = np.r_[knots[0] * _EARLY, end * _LATE]
    grid = np.unique(np.r_[quantiles, ties, ties * _JUST_BEFORE, spread, outside])
    jumps = knots[np.argsort(-events, kind="stable")[:_MOST_JUMPS]]
    jumps = np.union1d(jumps, quantiles)
    between = np.linspace(grid[:-1], grid[1:], 4, endpoint=False).ravel()
    early = grid[1] * np.geomspace(1e-6, 1, 25)
    fine = np.unique(np.r_[grid, jumps, jumps * _JUST_BEFORE, between, early])
    return grid, fine


def _positions(grid: Array, fine: Array, hazards: Array) -> Array:
    """Place each group's fine times on the grid, by their mean hazards."""
    hazards = np.minimum(hazards, _LARGEST_HAZARD)
    cell = np.minimum(np.searchsorted(grid, fine, side="right") - 1, len(grid) - 2)
    on_grid = hazards[:, np.searchsorted(fine, grid)]
    rise = np.maximum(np.diff(on_grid)[:, cell], 1e-300)
    return cell + np.clip(hazards - on_grid[:, cell], 0, rise) / rise
