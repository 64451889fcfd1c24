"""Whole curves of all the groups, drawn jointly from the posterior.

A contrast needs the same curve whatever is asked of it, so the draws are made on one
grid, which depends on the training data alone. Between two of its times a drawn
cumulative hazard rises in proportion to the mean curve's, and so jumps where that does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._data.outcomes import Outcomes
from ...._inference.lifetimes.base import Breakpoints
from ...._utils import Array
from ..curves import DRAWS_AT_ONCE
from ..effects.regression import Regression
from ..shared.queries import Queries
from ..shared.records import groups_of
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
    regression: Regression | None
    coef: Array  # (draws, p), drawn jointly with the curves

    @property
    def n_draws(self) -> int:
        return self.drawn.shape[1]

    def breakpoints(self, group: Array) -> Breakpoints:
        return Breakpoints(self.grid)

    def hazards(
        self, records: Outcomes, times: Array, since: Array | None = None
    ) -> Array:
        group, n_draws = groups_of(records), self.n_draws
        result = np.empty((len(group), n_draws, times.shape[-1] // n_draws))
        if times.ndim == 1:
            for each in np.unique(group).tolist():
                result[group == each] = self._at(each, times.reshape(n_draws, -1))
        else:
            times = np.broadcast_to(times, (len(group), times.shape[-1]))
            for row, each in enumerate(group.tolist()):
                result[row] = self._at(each, times[row].reshape(n_draws, -1))
        if since is not None:
            for row, each in enumerate(group.tolist()):
                result[row] -= self._at(each, since[row, None, None])
        if self.regression is not None:
            result *= self._ratios(records)[..., None]
        return result.reshape(len(group), times.shape[-1])

    def fewer_failures(self, records: Outcomes, times: Array, k: int) -> Array:
        return fewer_failures(self.hazards(records, times), k)

    def times_at(self, records: Outcomes, hazards: Array) -> Array:
        """When the records' curves reach (r, k) hazards; inf if not by `end`."""
        shape = len(hazards), self.n_draws, hazards.shape[1] // self.n_draws
        targets = hazards.reshape(shape) / self._ratios(records)[..., None]
        result = np.empty(shape)
        for row, group in enumerate(groups_of(records).tolist()):
            curves, target = self.drawn[group], targets[row]
            cell = (curves[:, None, 1:-1] < target[..., None]).sum(axis=2)
            before, after = (np.take_along_axis(curves, cell + k, 1) for k in (0, 1))
            rise = np.maximum(after - before, 1e-300)
            position = cell + np.clip(target - before, 0, rise) / rise
            result[row] = np.interp(position, self.position[group], self.fine)
        return np.where(result > self.end, np.inf, result).reshape(hazards.shape)

    def _ratios(self, records: Outcomes) -> Array:
        """The (r, draws) relative hazards."""
        if self.regression is None or records.covariates is None:
            return np.ones((len(records.time), 1))
        return self.regression.relative_hazard(records.covariates, self.coef).T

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
    curves = mean.curves
    position = _positions(grid, fine, -curves.log_survival_of(group[:, None], fine))
    queries, size = Queries.marginal(group[:, None], grid), batch_size(len(group))
    for start in range(0, n_draws, size):
        n_new = min(size, n_draws - start)
        drawn, coef = curves.draw_with_coefficients(queries, n_new, True, rng)
        drawn = drawn.reshape(n_new, len(group), -1).swapaxes(0, 1)
        drawn = np.minimum(drawn, _LARGEST_HAZARD, order="C")
        yield DrawnCurves(
            grid, drawn, fine, position, mean.end, curves.regression, coef
        )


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
