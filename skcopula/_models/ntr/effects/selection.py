"""Choose sigma: how far each group's curve may leave its clock for its own data.

Each observation is predicted from the others, by a hazard that is a multiple of its
group's clock in each of a few bins. Its score is the log-likelihood under that hazard,
which is proper under censoring and late entry.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...._utils import Array
from ..process.risk_table import RiskTable
from .clocks import GroupClocks
from .fit_clocks import read_lives
from .likelihood import hazard_gradient, record_scores

SIGMAS = (0.999, 0.95, 0.85, 0.7, 0.5, 0.3, 0.1, 0.01)
_MOST_BINS = 20
_N_RESAMPLES = 1000


def held_out_scores(table: RiskTable, clocks: GroupClocks, sigma: Array) -> Array:
    """The score of one member of each record, (sigmas, records)."""
    lives = read_lives(table, clocks.baseline, clocks.origin)
    group, sigma = table.group, sigma[:, None]
    end, start = clocks.read(group, table.time), clocks.read(group, table.entry_time)
    # One Newton step gives the effects without the member.
    scores = record_scores(lives, clocks.shape, clocks.effects)
    move = -np.einsum("rij,rj->ri", clocks.covariance[group], scores)
    stretch = np.exp(clocks.effects[group, 1])
    tie = np.unique(group * len(table.knots) + table.knot, return_inverse=True)[1]
    n_tied = np.maximum(np.bincount(tie, table.count * table.event)[tie], 1)
    A = (table.count * table.event / n_tied).sum() / (table.count @ (end - start))

    total = np.zeros((len(sigma), len(group)))
    edges = _edges(table, end)
    for low, high in pairwise(edges):
        lived = np.clip(end, low, high) - np.clip(start, low, high)
        failed = table.event & (end > low) & (end <= high)
        others_lived = np.maximum(lives.by_group(lived)[group] - lived, 0.0)
        others_failed = lives.by_group(failed)[group] - failed
        jumps = lives.by_group(failed / n_tied)[group] - failed * (n_tied == 1)
        width = min(high - low, 1.0)
        position = clocks.shape.position_of(np.array([low + width / 2]))
        slope = clocks.shape.slopes[clocks.shape.read(position)[0]]
        change = (hazard_gradient(position, slope, stretch) * move).sum(axis=1)
        speed = A * np.exp(np.clip(change, -2, 2))
        # As in the posterior mean, the clock counts for about half a member more.
        hazard = (
            others_failed - sigma * jumps + speed * (sigma * others_lived + width / 2)
        )
        hazard /= others_lived + width / 2
        total -= hazard * lived
        total[:, failed] += np.log(hazard[:, failed])
    return total


def _edges(table: RiskTable, readings: Array) -> Array:
    """Cut at quantiles of the events, by the usual rate for a group's histogram."""
    events = table.count * table.event
    per_group = np.bincount(table.group, events)
    typical = per_group @ per_group.astype(float) / events.sum()
    n_bins = int(np.clip(round(typical ** (1 / 3)), 3, _MOST_BINS))
    order = np.argsort(readings)
    levels = events.sum() * np.arange(1, n_bins)
    ranks = np.searchsorted(events[order].cumsum() * n_bins, levels)
    # Just past an event, so that round-off cannot part it from those that it ties with.
    return np.concatenate(
        [[0.0], np.unique(readings[order[ranks]]) * (1 + 1e-7), [np.inf]]
    )


def chances_to_win(scores: Array, count: Array) -> Array:
    """How often each sigma would score best on other data, if sums are normal."""
    lead = scores - scores[0]
    mean = lead @ count / count.sum()
    lead -= mean[:, None]
    values, vectors = np.linalg.eigh((lead * count) @ lead.T)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    noise = np.random.default_rng(0).standard_normal((_N_RESAMPLES, len(mean)))
    winners = (mean * count.sum() + noise @ root).argmax(axis=1)
    return np.bincount(winners, minlength=len(mean)) / _N_RESAMPLES
