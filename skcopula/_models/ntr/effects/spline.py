"""The shape that the groups' clocks have in common.

A position u is the log of the baseline, shifted and stretched for each group. The log
hazard per unit of u is u itself, which is the baseline's shape, plus a smooth bend. The
bend is a broken line through many nodes, and is level outside them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from ...._storage.registry import stored
from ...._utils import Array

_N_NODES, _N_WAVES = 65, 16
# Wave k of the bend's slope has the prior standard deviation size * k ** -decay.
_SIZES = np.geomspace(0.02, 5.0, 9)
_DECAYS = np.array([0.5, 1.5, 3.0])
_SIZE_CHANCES = np.array([4.0, 1, 1, 1, 2, 2, 1, 0.5, 0.25])
_DECAY_CHANCES = np.array([0.1, 0.3, 0.6])
# No one survives to this position, and sums of its exponential do not overflow.
LAST_POSITION = 200.0


@stored("Shape")
@dataclass(frozen=True, eq=False)
class Shape:
    """One log hazard, or a row of them for each draw.

    Cell m ends at node m. The first and the last cell are the endless tails.
    """

    nodes: Array
    log_hazard: Array  # (..., nodes)

    @property
    def slopes(self) -> Array:
        """The slope of the log hazard in each cell."""
        tail = np.ones((*self.log_hazard.shape[:-1], 1))
        inner = np.diff(self.log_hazard) / np.diff(self.nodes)
        return np.concatenate([tail, inner, tail], axis=-1)

    @property
    def masses(self) -> Array:
        """The hazard in each cell but the last."""
        hazard = np.exp(self.log_hazard)
        inner = (
            hazard[..., :-1] * np.diff(self.nodes) * exprel(np.diff(self.log_hazard))
        )
        return np.concatenate([hazard[..., :1], inner], axis=-1)

    def read(self, position: Array) -> tuple[Array, Array, Array]:
        """Each position's cell, log hazard and cumulative hazard."""
        position = np.minimum(position, LAST_POSITION)
        cell = np.searchsorted(self.nodes, position)
        node = np.maximum(cell - 1, 0)
        past = position - self.nodes[node]
        rise = np.take_along_axis(self.slopes, cell, -1) * past
        at_node = np.take_along_axis(self.log_hazard, node, -1)
        before = np.take_along_axis(self.masses.cumsum(axis=-1), node, -1)
        inside = before + np.exp(at_node) * np.maximum(past, 0.0) * exprel(rise)
        return cell, at_node + rise, np.where(cell > 0, inside, np.exp(at_node + rise))

    def position_of(self, cumulative: Array) -> Array:
        """Where one shape's cumulative hazard reaches positive values."""
        totals = self.masses.cumsum()
        cell = np.searchsorted(totals, cumulative)
        node, slope = np.maximum(cell - 1, 0), self.slopes[cell]
        slope = np.where(np.abs(slope) < 1e-9, 1e-9, slope)
        beyond = (cumulative - totals[node]) / np.exp(self.log_hazard[node])
        inside = np.log1p(np.maximum(slope * beyond, 1e-16 - 1)) / slope
        early = np.log(cumulative) - self.log_hazard[0]
        return self.nodes[node] + np.where(cell > 0, inside, early)


def make_waves(position: Array, events: Array) -> tuple[Array, Array]:
    """Nodes across the data, and the (nodes, waves) basis of the bend at them.

    The waves have no level and no trend over the events, as those are the groups' own.
    """
    middle = np.average(position, weights=events)
    ends = np.array([position[events > 0].min() - 0.5, position.max() + 0.5]) - middle
    # Nodes thin out in the tails, where a few early events would stretch an even grid.
    low, high = np.arcsinh(np.clip(ends, [-60, 1], [-1, 12]) / 1.5)
    nodes = middle + 1.5 * np.sinh(np.linspace(low, high, _N_NODES))
    phase = (np.arange(_N_NODES - 1) + 0.5) / (_N_NODES - 1)
    slopes = np.cos(np.pi * np.outer(phase, np.arange(1, _N_WAVES + 1)))
    waves = np.vstack(
        [np.zeros(_N_WAVES), (slopes * np.diff(nodes)[:, None]).cumsum(0)]
    )
    nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, position)
    root = np.sqrt(np.bincount(nearest, events, _N_NODES) + 1 / _N_NODES)[:, None]
    line = np.column_stack([np.ones(_N_NODES), nodes])
    return nodes, waves - line @ np.linalg.lstsq(root * line, root * waves, None)[0]


def smooth(
    information: Array, pull: Array, loosely: bool = False
) -> tuple[Array, Array]:
    """The posterior mean and covariance of the waves' coefficients.

    The log-likelihood is pull @ x - x @ information @ x / 2. How large and how rough
    the bend is are averaged over; `loosely`, among the large sizes only.
    """
    deviation = np.arange(1.0, len(pull) + 1) ** -_DECAYS[:, None]
    values, vectors = np.linalg.eigh(
        deviation[:, :, None] * information * deviation[:, None, :]
    )
    vectors = deviation[:, :, None] * vectors  # (decays, waves, directions)
    pulls = (pull @ vectors)[:, None]
    variance = 1 / (np.maximum(values, 0.0)[:, None] + _SIZES[:, None] ** -2)
    log_weight = (pulls**2 * variance + np.log(variance / _SIZES[:, None] ** 2)).sum(2)
    if loosely:
        log_weight[:, _SIZES < 1] = -np.inf
    weight = np.exp((log_weight - log_weight.max()) / 2)
    weight *= np.outer(_DECAY_CHANCES, _SIZE_CHANCES)
    weight /= weight.sum()
    means = np.einsum("dwk,dsk->dsw", vectors, variance * pulls)
    mean = np.einsum("ds,dsw->w", weight, means)
    within = np.einsum("ds,dsk->dk", weight, variance)
    covariance = np.einsum("dvk,dk,dwk->vw", vectors, within, vectors)
    covariance += np.einsum("ds,dsv,dsw->vw", weight, means - mean, means - mean)
    return mean, covariance
