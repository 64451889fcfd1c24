"""The posterior mean survival of a record with the relative hazard r, E[S^r].

That is not E[S]^r: an uncertain curve lifts the mean where r > 1. As in the draws, each
step of the process is taken to be that of a Beta process with its exact first two
moments. With h = -log E[S], and a = h / log(E[S^2] / E[S]^2) - 1,

    -log E[S^r] = h a (digamma(a + r) - digamma(a)),

which is h at r = 1, and r h for a step that is certain. The moments are those of a
member with the mean relative hazard of the risk set, so r counts from that.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...._utils import Array
from .stable_process import Hazard
from .weighted_process import WeightedSegments

# Steps are added up at these multiples of log r, and a cubic joins the sums over r.
_SPACING = 0.25


def _power(hazard: Array, excess: Array, ratio: Array) -> Array:
    """-log E[S^r]."""
    a = np.clip(hazard / np.maximum(excess, 1e-12 * hazard + 1e-300) - 1, 1e-12, None)

    def rise(r: Array | float) -> Array:
        # The midpoint rule after the digamma's first term: it has no cancellation.
        return r / (a + r) + a * np.log1p(r / (a + 0.5))

    return hazard * (rise(ratio) / rise(1.0))


def hazards_of_records(
    segments: WeightedSegments,
    sigma: Array,
    points: tuple[Array, Array, Array],
    ratio: Array,
) -> Iterator[Hazard]:
    """As `Segments.hazards`, at each point's relative hazard, and with no excess."""
    position = np.log(np.clip(ratio, 1e-150, 1e150)) / _SPACING
    order = np.argsort(position)
    position = position[order]
    nodes = np.unique(np.unique(np.floor(position))[:, None] + np.arange(-1, 3))
    for step in segments.steps_at_mean_risk(sigma):
        result, nothing = np.zeros((2, len(ratio))), np.zeros(len(step.fixed))
        for node in nodes.tolist():
            near = slice(*np.searchsorted(position, [node - 2, node + 2]))
            rows, gap = order[near], np.abs(position[near] - node)
            # Lagrange's weights, from the two nodes on either side.
            weight = (gap - 1) * (gap - 2) * np.where(gap < 1, gap + 1, 1 - gap / 3) / 2
            r = np.exp(node * _SPACING)
            fixed = _power(step.fixed, step.fixed_excess, r / segments.mean_risk) / r
            rate = _power(step.rate, step.rate_excess, r / segments.mean_risk) / r
            powered = Hazard(fixed, rate, nothing, nothing)
            (total,) = segments.hazards([powered], *(each[rows] for each in points))
            result[0, rows] += weight * total.fixed
            result[1, rows] += weight * total.rate
        fixed, rate = np.maximum(result, 0.0) * ratio
        yield Hazard(fixed, rate, *np.zeros_like(result))
