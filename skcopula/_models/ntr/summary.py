"""A row for each group: its counts, its median and its hazard ratio, with intervals.

All are read from the groups' curves, so they mean the same under every NTR model.
The hazard ratio is a standardised mortality ratio. Over the members of group i,

    ratio_i = sum r (H_i(time) - H_i(entry)) / sum r (H(time) - H(entry)),

where r is a member's relative hazard, and the typical H is the interquartile mean of
the groups' cumulative hazards. The ratios are then scaled so that the interquartile
mean of their logs is 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import trim_mean

from ..._inference.reporting.report import Report, as_text
from ..._utils import Array
from .curves import DRAWS_AT_ONCE, Curves
from .effects.model import EffectsModel
from .effects.regression import Regression
from .process.risk_table import RiskTable
from .shared.queries import Queries

_HALF = np.log(2)
# A drawn curve's median is interpolated between the times at which the mean curve has
# these cumulative hazards. They are close near the median, for large groups.
_NEAR_MEDIAN = _HALF * np.exp(np.sinh(np.linspace(-4, 4, 17)) / 12)
# Hazards are added up at the times by which these shares of the members have left.
_REFERENCE_SHARES = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.85, 0.9])


def group_table(
    curves: Curves, level: float, n_draws: int, rng: np.random.Generator
) -> dict[str, Array]:
    """The columns of the summary."""
    table = curves.table
    if not len(table.count):
        raise ValueError("The model was fitted without data, so it has no summary.")
    group = np.arange(table.n_groups)
    size = table.sum_by_group(1).astype(np.int64)
    events = table.sum_by_group(table.event).astype(np.int64)
    follow_up = _FollowUp.of(table)
    grid = _around_the_median(curves, group, table.time.max())

    ratios, medians = [], []
    batch = max(DRAWS_AT_ONCE // 2 // (grid.size + follow_up.times.size), 1)
    for start in range(0, n_draws, batch):
        n_new = min(batch, n_draws - start)
        followed, near_median = _draw(curves, follow_up.times, grid, n_new, rng)
        ratios.append(follow_up.ratios(followed, events))
        medians.append(_medians(grid, near_median))

    hazards = -curves.log_survival_of(group[:, None], follow_up.times)
    columns = {"size": size, "events": events}
    for name, estimate, draws in [
        ("median", curves.medians(), medians),
        ("hazard_ratio", follow_up.ratios(hazards, events), ratios),
    ]:
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(np.vstack(draws), tails, axis=0, method="nearest")
        # Estimates borrow more than intervals do, and so can lie just outside them.
        columns[name] = estimate
        columns[f"{name}_lower"] = np.minimum(lower, estimate)
        columns[f"{name}_upper"] = np.maximum(upper, estimate)
    return columns


def _draw(
    curves: Curves, reference: Array, grid: Array, size: int, rng: np.random.Generator
) -> list[Array]:
    """(draws, groups, k) hazards at the reference times, and at each group's grid."""

    def draw(source: Curves, times: Array) -> Array:
        queries = Queries.marginal(np.arange(len(grid))[:, None], times)
        hazards = source.draw_hazards(queries, size, True, rng)
        return hazards.reshape(size, len(grid), -1)

    if isinstance(curves.model, EffectsModel):
        # A ratio is of the time that was followed, so extrapolation has no part in it.
        within = curves._replace(model=curves.model.without_extrapolation_noise())
        return [draw(within, reference), draw(curves, grid)]
    times = np.hstack([reference, grid])
    return np.split(draw(curves, times), [reference.shape[1]], axis=2)


def group_report(
    title: str,
    table: pd.DataFrame,
    regression: Regression | None,
    fit: dict[str, str],
    level: float,
    decimals: int,
) -> Report:
    """Lay a summary out for reading."""
    totals = len(table), table["size"].sum(), table["events"].sum()
    labels = "groups", "records", "events"
    facts = {label: f"{total:,}" for label, total in zip(labels, totals, strict=True)}
    parts = [table[["size", "events"]].map("{:,}".format).rename_axis(index=None)]
    for name in ("median", "hazard_ratio"):
        parts.append(as_text(table.filter(like=name), decimals, level))
    heading = "Each group's median, and its hazard ratio to the typical group"
    tables = {}
    if regression is not None:
        shown = regression.table(level).drop(columns=["lower", "upper"])
        shown.insert(0, "mean", regression.center)
        tables["Covariates (hazard ratios within groups)"] = as_text(
            shown, decimals + 1, level
        )
        heading += ", at the covariates' means"
    return Report(title, facts, tables | {heading: pd.concat(parts, axis=1)}, fit)


class _FollowUp(NamedTuple):
    """Weights that add a cumulative hazard up over the time each group was followed."""

    times: Array  # (groups, k + 1): k that all groups have, and then each one's last
    common: Array  # (groups, k), for a curve that is read at the first k
    truncated: Array  # the same for a curve that stops at the group's last time

    @classmethod
    def of(cls, table: RiskTable) -> _FollowUp:
        last = np.zeros(table.n_groups)
        np.maximum.at(last, table.group, table.time)
        # The typical curve is a guess where few members or few groups are left.
        times = _quantiles(table.time, table.count, _REFERENCE_SHARES)
        end = _quantiles(last[table.group], table.count, 0.5)
        times = np.unique(np.minimum(times, end))
        last = np.minimum(last, times[-1])
        common = _weights(table, times, np.full(table.n_groups, times[-1]))
        truncated, empty = _weights(table, times, last), common.sum(axis=1) < 1e-9
        # A group without members there is compared over everyone's follow-up.
        truncated[empty] = common[empty] = common.sum(axis=0)
        last[empty] = times[-1]
        times = np.column_stack([np.tile(times, (len(last), 1)), last])
        return cls(times, common, truncated)

    def ratios(self, hazards: Array, events: Array) -> Array:
        """The hazard ratios, from (..., groups, k + 1) cumulative hazards."""
        # A group without an event has no hazard that could be called typical.
        known = events > 0 if events.any() else slice(None)
        typical = _typical(hazards[..., known, :-1], axis=-2)
        capped = np.minimum(hazards[..., :-1], hazards[..., -1:])
        fitted, expected = (capped * self.truncated).sum(-1), typical @ self.common.T
        logs = np.log(np.maximum(fitted, 1e-100) / np.maximum(expected, 1e-100))
        return np.exp(logs - _typical(logs[..., known], axis=-1)[..., None])


def _typical(values: Array, axis: int) -> Array:
    """The interquartile mean; of three values, the median."""
    return trim_mean(values, 0.34 if values.shape[axis] == 3 else 0.25, axis=axis)


def _quantiles(values: Array, count: Array, shares: Array | float) -> Array:
    order = np.argsort(values)
    passed = count[order].cumsum()
    return values[order[np.searchsorted(passed, passed[-1] * shares)]]


def _weights(table: RiskTable, times: Array, last: Array) -> Array:
    """Linear interpolation weights at `times`, cut off at each group's `last`."""
    edges, weight = np.append(0.0, times), np.zeros((table.n_groups, len(times) + 1))
    for sign, reached in [(1, table.time), (-1, table.entry_time)]:
        reached = np.minimum(reached, times[-1])
        cell = np.searchsorted(times, reached)
        end = np.minimum(times[cell], last[table.group])
        share = (reached - edges[cell]) / (end - edges[cell])
        np.add.at(weight, (table.group, cell), sign * table.weight * (1 - share))
        np.add.at(weight, (table.group, cell + 1), sign * table.weight * share)
    return weight[:, 1:]


def _around_the_median(curves: Curves, group: Array, end: float) -> Array:
    """Rising (groups, k) times, the last of which is the end of follow-up."""
    times = curves.time_at(group[:, None], _NEAR_MEDIAN, end, n_steps=16)
    # Values that fall in one jump stand for both its sides.
    times[:, :-1] *= np.where(times[:, :-1] == times[:, 1:], 1 - 1e-9, 1.0)
    return np.minimum(np.column_stack([times, np.full(len(group), end)]), end)


def _medians(grid: Array, hazards: Array) -> Array:
    """Where (draws, groups, k) curves reach one half; inf if not on the grid."""
    after = (hazards < _HALF).sum(axis=2, keepdims=True)
    ends = after + np.array([-1, 0])
    is_on_grid = ends >= 0  # before it, both the time and the hazard are 0
    ends = np.clip(ends, 0, grid.shape[1] - 1)
    times = np.take_along_axis(grid[None], ends, 2) * is_on_grid
    values = np.take_along_axis(hazards, ends, 2) * is_on_grid
    rise = np.maximum(values[..., 1] - values[..., 0], 1e-12)
    share = np.clip((_HALF - values[..., 0]) / rise, 0, 1)
    medians = times[..., 0] + share * (times[..., 1] - times[..., 0])
    return np.where(after[..., 0] < grid.shape[1], medians, np.inf)
