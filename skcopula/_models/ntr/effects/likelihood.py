"""The score and the expected information of the clocks' log-likelihood.

With eta and G as in `spline.py`, and p (x + a) equal to v at a record's entry time and
to u at its exit, the record contributes

    l = event (eta(u) + log p) - r (G(u) - G(v)) + const,

where r is its relative hazard, or 1 without covariates.

The log hazard has the gradient d = (p eta', 1 + u eta') in the effects (a, log p), and
B(u) in the spline's coefficients. The score in the effects is

    event d - r exp(eta(u)) (p, u) + r exp(eta(v)) (p, v).

The expected information is the integral of the gradient's outer product against dG over
the time at risk, taken cell by cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...._utils import Array
from ..process.risk_table import RiskTable
from .spline import HazardSpline


class ScaledRecords(NamedTuple):
    """Records with their times on the scale x."""

    table: RiskTable
    x: Array
    delayed: Array  # the left-truncated records
    entry_x: Array


class Derivatives(NamedTuple):
    """The scores and the expected information."""

    effects_score: Array  # (groups, 2)
    spline_score: Array  # (terms,)
    effects: Array  # (groups, 2, 2)
    cross: Array  # (groups, 2, terms)
    spline: Array  # (terms, terms)


def rescale(effects: Array, x: Array) -> Array:
    """u = p (x + a), for (..., 2) effects."""
    return np.exp(effects[..., 1]) * (x + effects[..., 0])


def hazard_gradient(u: Array, slope: Array, power: Array) -> Array:
    """The gradient d of the log hazard in the effects, (..., 2)."""
    return np.stack(np.broadcast_arrays(power * slope, 1 + u * slope), axis=-1)


class RecordScores:
    """The likelihood's terms at one value of the effects.

    `scores` is (records, 2), and `exposure` the expected events, (groups, cells).
    """

    def __init__(
        self, data: ScaledRecords, spline: HazardSpline, effects: Array
    ) -> None:
        table, delayed = data.table, data.delayed
        self._table, self._spline, self._effects = table, spline, effects
        self.u, gradient, self.scores, self.exposure = self._up_to(slice(None), data.x)
        self.scores += table.event[:, None] * gradient
        if len(delayed):
            *_, scores, exposure = self._up_to(delayed, data.entry_x)
            self.scores[delayed] -= scores
            self.exposure = np.maximum(self.exposure - exposure, 0.0)

    def _up_to(self, records: Array | slice, x: Array) -> tuple[Array, ...]:
        """u and the gradient d at x, and the scores and exposure of survival to x."""
        group, count = self._table.group[records], self._table.weight[records]
        effects = self._effects[group]
        u, power = rescale(effects, x), np.exp(effects[:, 1])
        cell, log_hazard, cumulative = self._spline.evaluate(u)
        gradient = hazard_gradient(u, self._spline.derivative[cell], power)
        scores = -np.exp(log_hazard)[:, None] * np.column_stack([power, u])
        if self._table.risk is not None:
            scores *= self._table.risk[records, None]
        increments = np.append(self._spline.increments, 0.0)
        size = self._table.n_groups, len(increments)
        place = group * size[1] + cell
        partial = cumulative - (increments.cumsum() - increments)[cell]
        ending = np.bincount(place, count, size[0] * size[1]).reshape(size)
        passing = np.zeros(size)
        passing[:, :-1] = ending[:, :0:-1].cumsum(axis=1)[:, ::-1]
        exposure = np.bincount(place, count * partial, ending.size).reshape(size)
        return u, gradient, scores, exposure + passing * increments


def differentiate(
    data: ScaledRecords, spline: HazardSpline, basis: Array, points: Array
) -> Derivatives:
    """Average over (points, groups, 2) effects that stand for their posterior.

    At the posterior mean alone, small groups would seem to fit better than they do.
    """
    table, nodes, n_points = data.table, spline.nodes, len(points)
    score = np.zeros((table.n_groups, 2))
    exposure = np.zeros((table.n_groups, len(nodes) + 1))
    at_nodes, failures = np.zeros(len(nodes)), table.count[table.event] / n_points
    for effects in points:
        terms = RecordScores(data, spline, effects)
        score += np.column_stack([table.sum_by_group(part) for part in terms.scores.T])
        exposure += terms.exposure / n_points
        # B is linear between nodes, so each event is split between its two nodes.
        place = np.interp(terms.u[table.event], nodes, np.arange(len(nodes)))
        node = np.minimum(place.astype(int), len(nodes) - 2)
        at_nodes += np.bincount(node, failures * (node + 1 - place), len(nodes))
        at_nodes += np.bincount(node + 1, failures * (place - node), len(nodes))

    middles = np.concatenate([[nodes[0] - 1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    in_cells = np.vstack([basis[0], (basis[1:] + basis[:-1]) / 2, basis[-1]])
    power = np.exp(points[..., 1].mean(axis=0))
    gradient = hazard_gradient(middles, spline.derivative, power[:, None])
    spline_score = at_nodes @ basis - exposure.sum(axis=0) @ in_cells
    # Between here and a group's own best fit, the information changes by the factor
    # r = observed / expected events. Take its mean on the way, (r - 1) / log r.
    expected = np.maximum(exposure.sum(axis=1), 1e-100)
    excess = np.maximum(table.sum_by_group(table.event) / expected, 0.3)
    exposure *= exprel(np.log(excess))[:, None]
    weighted = (exposure[..., None] * gradient).swapaxes(1, 2)
    effects, cross = weighted @ gradient, weighted @ in_cells
    of_spline = (in_cells.T * exposure.sum(axis=0)) @ in_cells
    return Derivatives(score / n_points, spline_score, effects, cross, of_spline)
