"""Choose sigma: how far each group's curve may leave its clock for its own data.

Each member is predicted from the rest of its group, by a hazard that is a multiple of
the clock in each of a few bins. With D events at J distinct times and the exposure E
among the others, in a bin of length w on the clock, that multiple is

    h = (D - sigma J + A (sigma E + w / 2)) / (E + w / 2),

which imitates the posterior mean. The member's leave-one-out score is the
log-likelihood, sum over bins of (event log h - h exposure). It is proper under
censoring and left truncation. With covariates, a member's exposure is multiplied by its
relative hazard, and w by its group's mean of those in the bin.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...._utils import Array
from ..process.risk_table import RiskTable
from ..shared.bins import equal_count_edges
from .clocks import EARLIEST, GroupClocks, scale_records
from .fit_clocks import symmetric_root
from .likelihood import RecordScores, hazard_gradient

SIGMAS = (0.999, 0.95, 0.85, 0.7, 0.5, 0.3, 0.1, 0.01)
_MOST_BINS = 20
_N_RESAMPLES = 1000


def held_out_scores(table: RiskTable, clocks: GroupClocks, sigma: Array) -> Array:
    """The score of one member of each record, (sigmas, records)."""
    data = scale_records(table, clocks.baseline, clocks.origin)
    group, sigma = table.group, sigma[:, None]
    end = clocks.cumulative_hazard(group, table.time)
    start = clocks.cumulative_hazard(group, table.entry_time)
    # One Newton step, -covariance @ score, gives the effects without the member.
    scores = RecordScores(data, clocks.spline, clocks.effects).scores
    move = -np.einsum("rij,rj->ri", clocks.covariance[group], scores)
    power = np.exp(clocks.effects[group, 1])
    tie = np.unique(group * len(table.knots) + table.knot, return_inverse=True)[1]
    n_tied = np.maximum(np.bincount(tie, table.count * table.event)[tie], 1)
    A = (table.count * table.event / n_tied).sum() / (table.weight @ (end - start))

    total = np.zeros((len(sigma), len(group)))
    for low, high in pairwise(_edges(table, end)):
        lived = np.clip(end, low, high) - np.clip(start, low, high)
        mean_risk: Array | float = 1.0
        if table.risk is not None:
            plain, lived = table.sum_by_group(lived), table.risk * lived
            means = table.sum_by_group(lived) / np.maximum(plain, EARLIEST)
            mean_risk = np.where(plain > 0, means, 1.0)[group]
        failed = table.event & (end > low) & (end <= high)
        others_lived = np.maximum(table.sum_by_group(lived)[group] - lived, 0.0)
        others_failed = table.sum_by_group(failed)[group] - failed
        jumps = table.sum_by_group(failed / n_tied)[group] - failed * (n_tied == 1)
        length = min(high - low, 1.0)
        u = clocks.spline.invert(np.array([low + length / 2]))
        slope = clocks.spline.derivative[clocks.spline.evaluate(u)[0]]
        change = (hazard_gradient(u, slope, power) * move).sum(axis=1)
        speed = A * np.exp(np.clip(change, -2, 2))
        # As in the posterior mean, the clock counts for about half a member more.
        half = mean_risk * (length / 2)
        expected = speed * (sigma * others_lived + half)
        hazard = others_failed - sigma * jumps + expected
        hazard /= others_lived + half
        total -= hazard * lived
        total[:, failed] += np.log(hazard[:, failed])
    return total


def _edges(table: RiskTable, cumulative: Array) -> Array:
    """Cut at quantiles of the events, by the usual rate for a group's histogram."""
    events = table.count * table.event
    per_group = np.bincount(table.group, events)
    typical = per_group @ per_group / events.sum()
    n_bins = int(np.clip(round(typical ** (1 / 3)), 3, _MOST_BINS))
    # Just past an event, so that round-off cannot part it from those that it ties with.
    inner = equal_count_edges(cumulative, events, n_bins) * (1 + 1e-7)
    return np.concatenate([[0.0], inner, [np.inf]])


def selection_probabilities(scores: Array, count: Array) -> Array:
    """How often each sigma would be chosen on other data, if totals are normal."""
    lead = scores - scores[0]
    mean = lead @ count / count.sum()
    lead -= mean[:, None]
    root = symmetric_root((lead * count) @ lead.T)
    noise = np.random.default_rng(0).standard_normal((_N_RESAMPLES, len(mean)))
    winners = (mean * count.sum() + noise @ root).argmax(axis=1)
    return np.bincount(winners, minlength=len(mean)) / _N_RESAMPLES
