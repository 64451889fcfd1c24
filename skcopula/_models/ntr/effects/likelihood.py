"""The slope and the curvature of the clocks' log-likelihood, in one pass over the data.

A group's two effects are its shift and the log of its stretch: its position is
stretch * (x + shift), where x is the log of the baseline.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...._utils import Array
from .spline import Shape


@dataclass(frozen=True, eq=False)
class Lives:
    """Records on the scale x."""

    n_groups: int
    group: Array
    x: Array
    event: Array
    count: Array
    late: Array  # the records that have an entry time
    entry_x: Array

    def by_group(self, values: Array) -> Array:
        """Add values up over each group's members."""
        return np.bincount(self.group, self.count * values, self.n_groups)


class Derivatives(NamedTuple):
    """The scores and the expected information."""

    effects_score: Array  # (groups, 2)
    bend_score: Array  # (waves,)
    effects: Array  # (groups, 2, 2)
    cross: Array  # (groups, 2, waves)
    bend: Array  # (waves, waves)


def positions(effects: Array, x: Array) -> Array:
    """The positions at x, for (..., 2) effects."""
    return np.exp(effects[..., 1]) * (x + effects[..., 0])


def hazard_gradient(position: Array, slope: Array, stretch: Array) -> Array:
    """The (..., 2) derivatives of the log hazard in the effects."""
    return np.stack(np.broadcast_arrays(stretch * slope, 1 + position * slope), axis=-1)


def record_scores(lives: Lives, shape: Shape, effects: Array) -> Array:
    """Each record's (records, 2) score in its group's effects."""
    return _Pass(lives, shape, effects).scores


class _Pass:
    """The data at one value of the effects. Cell arrays are (groups, cells)."""

    def __init__(self, lives: Lives, shape: Shape, effects: Array) -> None:
        self._lives, self._shape = lives, shape
        own = effects[lives.group]
        self.position = positions(own, lives.x)
        cell, self.scores, self.exposure = self._up_to(slice(None), self.position, own)
        self.scores += lives.event[:, None] * hazard_gradient(
            self.position, shape.slopes[cell], np.exp(own[:, 1])
        )
        if len(lives.late):
            own = own[lives.late]
            _, scores, exposure = self._up_to(
                lives.late, positions(own, lives.entry_x), own
            )
            self.scores[lives.late] -= scores
            self.exposure = np.maximum(self.exposure - exposure, 0.0)

    def _up_to(
        self, records: Array | slice, position: Array, effects: Array
    ) -> tuple[Array, Array, Array]:
        """The cells, and the scores and exposure from living up to the positions."""
        cell, log_hazard, cumulative = self._shape.read(position)
        moves = np.column_stack([np.exp(effects[:, 1]), position])
        masses = np.append(self._shape.masses, 0.0)
        size, count = (self._lives.n_groups, len(masses)), self._lives.count[records]
        place = self._lives.group[records] * size[1] + cell
        partial = cumulative - (masses.cumsum() - masses)[cell]
        ending = np.bincount(place, count, size[0] * size[1]).reshape(size)
        passing = ending.sum(axis=1, keepdims=True) - ending.cumsum(axis=1)
        exposure = np.bincount(place, count * partial, ending.size).reshape(size)
        return cell, -np.exp(log_hazard)[:, None] * moves, exposure + passing * masses


def differentiate(
    lives: Lives, shape: Shape, waves: Array, points: Array
) -> Derivatives:
    """Average over (points, groups, 2) effects that stand for their posterior.

    At the posterior mean alone, small groups would seem to fit better than they do.
    """
    nodes, n_points = shape.nodes, len(points)
    score = np.zeros((lives.n_groups, 2))
    exposure = np.zeros((lives.n_groups, len(nodes) + 1))
    at_nodes, failures = np.zeros(len(nodes)), lives.count[lives.event] / n_points
    for effects in points:
        data = _Pass(lives, shape, effects)
        score += np.column_stack([lives.by_group(own) for own in data.scores.T])
        exposure += data.exposure / n_points
        place = np.interp(data.position[lives.event], nodes, np.arange(len(nodes)))
        node = np.minimum(place.astype(int), len(nodes) - 2)
        at_nodes += np.bincount(node, failures * (node + 1 - place), len(nodes))
        at_nodes += np.bincount(node + 1, failures * (place - node), len(nodes))

    middles = np.concatenate([[nodes[0] - 1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    in_cells = np.vstack([waves[0], (waves[1:] + waves[:-1]) / 2, waves[-1]])
    stretch = np.exp(points[..., 1].mean(axis=0))
    gradient = hazard_gradient(middles, shape.slopes, stretch[:, None])
    bend_score = at_nodes @ waves - exposure.sum(axis=0) @ in_cells
    # The curvature changes between here and a group's own best fit. Take its mean.
    expected = np.maximum(exposure.sum(axis=1), 1e-100)
    excess = np.maximum(lives.by_group(lives.event) / expected, 0.3)
    exposure *= exprel(np.log(excess))[:, None]
    weighted = (exposure[..., None] * gradient).swapaxes(1, 2)
    return Derivatives(
        score / n_points,
        bend_score,
        weighted @ gradient,
        weighted @ in_cells,
        (in_cells.T * exposure.sum(axis=0)) @ in_cells,
    )
