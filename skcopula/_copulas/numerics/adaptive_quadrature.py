"""Adaptive Gauss-Lobatto quadrature of many positive functions, given their logs.

A panel is halved until its integrand is nearly a polynomial. The *owner* of a panel is
the position of the function that it belongs to.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._numerics.bisection import bisect
from ..._utils import Array

NODES_PER_PANEL = 20
# Lobatto's rule has nodes at a panel's ends, so no cliff can hide there.
_LAST = legendre.Legendre.basis(NODES_PER_PANEL - 1)
_ROOTS = np.concatenate([[-1], np.sort(_LAST.deriv().roots().real), [1]])
_FRACTIONS = (_ROOTS + 1) / 2
_WEIGHTS = 1 / (NODES_PER_PANEL * (NODES_PER_PANEL - 1) * _LAST(_ROOTS) ** 2)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_ROOTS, NODES_PER_PANEL - 1))
# Turns values into their two highest Legendre coefficients. The rule's error is about
# the square of these, as a share of the panel's mass.
_ROUGHNESS = _TO_LEGENDRE[-2:].T
_MOST_HALVINGS = 60

# From the function that each of p panels belongs to, and (p, 20) points.
LogFunction = Callable[[Array, Array], Array]


class Panels(NamedTuple):
    """The nodes that carry the integrals, with a panel in each row."""

    owner: Array  # (p,)
    points: Array  # (p, 20)
    log_mass: Array  # (p, 20): the log of the weight times the integrand


def owned_log_sum(owner: Array, log_mass: Array, n_owners: int) -> Array:
    """The log of each owner's total, from a (p, k) array of logs."""
    largest = np.full(n_owners, -np.inf)
    np.maximum.at(largest, owner, log_mass.max(axis=1))
    mass = np.exp(np.maximum(log_mass - largest[owner, None], -600)).sum(axis=1)
    return largest + np.log(np.maximum(np.bincount(owner, mass, n_owners), 1))


def aligned(low: Array, high: Array) -> tuple[Array, Array]:
    """Widen ranges to binary fractions, so that different ones share their panels."""
    size = np.exp2(np.ceil(np.log2(high - low)))
    return np.floor(low / size) * size, np.ceil(high / size) * size


def integrate(
    log_function: LogFunction,
    low: Array,
    high: Array,
    floor: Array | float = -np.inf,
    growth: float = 0.0,
    most_halvings: int = _MOST_HALVINGS,
) -> Panels:
    """Resolve each function on its range, unless its log integral is below `floor`.

    Its product with exp(growth * point) is resolved too, for means of such a size.
    """
    n_owners = len(low)
    owner, start, length = np.arange(n_owners), low, high - low
    logs = np.empty((n_owners, NODES_PER_PANEL))
    split = np.ones(n_owners, dtype=bool)
    for _ in range(most_halvings):
        halves = np.tile(length[split] / 2, 2)
        starts = np.concatenate([start[split], start[split] + length[split] / 2])
        owners = np.tile(owner[split], 2)
        fresh = log_function(owners, starts[:, None] + halves[:, None] * _FRACTIONS)
        owner = np.concatenate([owner[~split], owners])
        start = np.concatenate([start[~split], starts])
        length = np.concatenate([length[~split], halves])
        logs = np.concatenate([logs[~split], fresh])
        log_mass = logs + np.log(length)[:, None] + np.log(_WEIGHTS)
        total = np.maximum(owned_log_sum(owner, log_mass, n_owners), floor)[owner]
        split = _unresolved(logs + (np.log(length) - total)[:, None], np.abs(total))
        if growth:
            grown = growth * (start[:, None] + length[:, None] * _FRACTIONS)
            scale = owned_log_sum(owner, log_mass + grown, n_owners)[owner]
            grown += logs + (np.log(length) - scale)[:, None]
            split |= _unresolved(grown, np.abs(scale))
        if not split.any():
            break
    kept = log_mass.max(axis=1) >= total - 45
    points = start[kept, None] + length[kept, None] * _FRACTIONS
    return Panels(owner[kept], points, log_mass[kept])


def subdivide(log_function: LogFunction, panels: Panels, n_parts: int) -> Panels:
    """Cut each panel into equal parts, and sort them by owner and from the left."""
    order = np.lexsort((panels.points[:, 0], panels.owner))
    start, end = panels.points[order, :1], panels.points[order, -1:]
    length = (end - start) / n_parts
    fractions = (np.arange(n_parts)[:, None] + _FRACTIONS).ravel()
    points = (start + length * fractions).reshape(-1, NODES_PER_PANEL)
    owner = np.repeat(panels.owner[order], n_parts)
    log_weights = np.log(np.repeat(length, n_parts, axis=0) * _WEIGHTS)
    return Panels(owner, points, log_function(owner, points) + log_weights)


def quantiles(owner: Array, shares: Array, values: Array, p: Array) -> Array:
    """Each owner's quantile at its p, of values that rise along its sorted panels.

    The (p, 20) `shares` sum to 1 for each owner. Within a panel, the density and the
    values are the polynomials through its nodes.
    """
    mass, owners = shares.sum(axis=1), np.arange(len(p))
    first = np.searchsorted(owner, owners)
    last = np.searchsorted(owner, owners, side="right") - 1
    before = np.cumsum(mass) - mass
    target = before[first] + p
    panel = np.clip(np.searchsorted(before, target) - 1, first, last)
    density = _TO_LEGENDRE @ (shares[panel] / _WEIGHTS / 2).T
    cumulative, rest = legendre.legint(density, lbnd=-1), target - before[panel]

    def falls_short(x: Array) -> Array:
        return legendre.legval(x, cumulative, tensor=False) < rest

    _, x = bisect(falls_short, -np.ones(len(p)), np.ones(len(p)), 40)
    return legendre.legval(x, _TO_LEGENDRE @ values[panel].T, tensor=False)


def _unresolved(logs: Array, magnitude: Array) -> Array:
    """Which panels to halve, from logs that are scaled to integrate to 1 in all."""
    values = np.exp(np.clip(logs, -100, 100))
    roughness = np.abs(values @ _ROUGHNESS).sum(axis=1)
    # A faint panel is resolved too, if less finely: near independence, a tail of no
    # weight carries the whole derivative in theta.
    allowed = np.clip(1e-3 * values @ _WEIGHTS, 1e-15, 3e-7)
    # Large logs are rounded, and halving cannot smooth that away.
    allowed += 1e-13 * magnitude * values.max(axis=1)
    # A peak may stand between two nodes, far above both.
    ranked = np.sort(logs, axis=1)
    hidden = (ranked[:, -1] > -45) & (ranked[:, -1] - ranked[:, -3] > 25)
    return ((roughness > allowed) | hidden) & (magnitude < 1e13)
