"""The cumulative hazard G(u) that the groups' clocks have in common.

    G(u) = integral of exp(eta(v)) dv up to u,    eta(u) = c + u + B(u) beta

At beta = 0 the clocks are multiples of powers of the baseline. B(u) beta is a linear
spline through many nodes, and is constant outside them. Its derivative has a cosine
basis, with a normal prior that shrinks the high frequencies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from ...._storage.registry import stored
from ...._utils import Array

_N_NODES, _N_TERMS = 65, 16
# Coefficient k has the prior standard deviation size * k ** -decay.
_SIZES = np.geomspace(0.02, 5.0, 9)
_DECAYS = np.array([0.5, 1.5, 3.0])
_SIZE_PRIOR = np.array([4.0, 1, 1, 1, 2, 2, 1, 0.5, 0.25])
_DECAY_PRIOR = np.array([0.1, 0.3, 0.6])
# No one survives to this u, and sums of its exponential do not overflow.
_LARGEST_U = 200.0


@stored("Shape")
@dataclass(frozen=True, eq=False)
class HazardSpline:
    """The log hazard eta at the nodes: one row, or a row for each draw.

    Cell m ends at node m. The first and the last cell are the unbounded tails.
    """

    nodes: Array
    log_hazard: Array  # (..., nodes)

    @property
    def derivative(self) -> Array:
        """The slope of the log hazard in each cell."""
        tail = np.ones((*self.log_hazard.shape[:-1], 1))
        inner = np.diff(self.log_hazard) / np.diff(self.nodes)
        return np.concatenate([tail, inner, tail], axis=-1)

    @property
    def increments(self) -> Array:
        """The increment of G over each cell but the last."""
        hazard, rise = np.exp(self.log_hazard), np.diff(self.log_hazard)
        inner = hazard[..., :-1] * np.diff(self.nodes) * exprel(rise)
        return np.concatenate([hazard[..., :1], inner], axis=-1)

    def evaluate(self, u: Array) -> tuple[Array, Array, Array]:
        """The cell, eta(u) and G(u) at each u."""
        u = np.minimum(u, _LARGEST_U)
        cell = np.searchsorted(self.nodes, u)
        node = np.maximum(cell - 1, 0)
        past = u - self.nodes[node]
        rise = np.take_along_axis(self.derivative, cell, -1) * past
        at_node = np.take_along_axis(self.log_hazard, node, -1)
        before = np.take_along_axis(self.increments.cumsum(axis=-1), node, -1)
        inside = before + np.exp(at_node) * np.maximum(past, 0.0) * exprel(rise)
        return cell, at_node + rise, np.where(cell > 0, inside, np.exp(at_node + rise))

    def invert(self, cumulative: Array) -> Array:
        """The u at which G takes positive values, for a single spline."""
        totals = self.increments.cumsum()
        cell = np.searchsorted(totals, cumulative)
        node, slope = np.maximum(cell - 1, 0), self.derivative[cell]
        slope = np.where(np.abs(slope) < 1e-9, 1e-9, slope)
        beyond = (cumulative - totals[node]) / np.exp(self.log_hazard[node])
        inside = np.log1p(np.maximum(slope * beyond, 1e-16 - 1)) / slope
        early = np.log(cumulative) - self.log_hazard[0]
        return self.nodes[node] + np.where(cell > 0, inside, early)


def cosine_basis(u: Array, events: Array) -> tuple[Array, Array]:
    """Nodes across the data, and the basis B at them, (nodes, terms).

    B is made orthogonal to 1 and u over the events, as those are the random effects'.
    """
    middle = np.average(u, weights=events)
    ends = np.array([u[events > 0].min() - 0.5, u.max() + 0.5]) - middle
    # Nodes thin out in the tails, where a few early events would stretch an even grid.
    low, high = np.arcsinh(np.clip(ends, [-60, 1], [-1, 12]) / 1.5)
    nodes = middle + 1.5 * np.sinh(np.linspace(low, high, _N_NODES))
    phase = (np.arange(_N_NODES - 1) + 0.5) / (_N_NODES - 1)
    cosines = np.cos(np.pi * np.outer(phase, np.arange(1, _N_TERMS + 1)))
    integrals = (cosines * np.diff(nodes)[:, None]).cumsum(axis=0)
    basis = np.vstack([np.zeros(_N_TERMS), integrals])
    nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, u)
    root = np.sqrt(np.bincount(nearest, events, _N_NODES) + 1 / _N_NODES)[:, None]
    line = np.column_stack([np.ones(_N_NODES), nodes])
    return nodes, basis - line @ np.linalg.lstsq(root * line, root * basis, None)[0]


def coef_posterior(
    information: Array, linear: Array, only_large: bool = False
) -> tuple[Array, Array]:
    """The posterior mean and covariance of beta.

    The log-likelihood is linear @ beta - beta @ information @ beta / 2. Under the prior
    Normal(0, D), the posterior has the covariance V = (information + D^-1)^-1 and the
    mean V linear. The choices of D are averaged with the weights
    prior * sqrt(det V / det D) * exp(linear @ V @ linear / 2).
    """
    deviation = np.arange(1.0, len(linear) + 1) ** -_DECAYS[:, None]
    scaled = deviation[:, :, None] * information * deviation[:, None, :]
    values, vectors = np.linalg.eigh(scaled)
    vectors = deviation[:, :, None] * vectors  # (decays, terms, directions)
    along = (linear @ vectors)[:, None]
    variance = 1 / (np.maximum(values, 0.0)[:, None] + _SIZES[:, None] ** -2)
    log_weight = (along**2 * variance + np.log(variance / _SIZES[:, None] ** 2)).sum(2)
    if only_large:
        log_weight[:, _SIZES < 1] = -np.inf
    weight = np.exp((log_weight - log_weight.max()) / 2)
    weight *= np.outer(_DECAY_PRIOR, _SIZE_PRIOR)
    weight /= weight.sum()
    means = np.einsum("dwk,dsk->dsw", vectors, variance * along)
    mean = np.einsum("ds,dsw->w", weight, means)
    within = np.einsum("ds,dsk->dk", weight, variance)
    covariance = np.einsum("dvk,dk,dwk->vw", vectors, within, vectors)
    covariance += np.einsum("ds,dsv,dsw->vw", weight, means - mean, means - mean)
    return mean, covariance
