"""Find, from their ties, the times to which events were rounded."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..._utils import Array

# Calendar months are up to 8% shorter than their mean.
_UNEVENNESS = 0.1
# A heap holds this many times the median of the distinct times around it, plus one.
_HEAP_FACTOR, _NEIGHBOURHOOD = 4, 9


class Ties(NamedTuple):
    """Distinct times, with their weighted numbers of events and of tied pairs."""

    times: Array
    counts: Array
    pairs: Array
    all_pairs: float

    @classmethod
    def of(cls, time: Array, weight: Array) -> Ties:
        """A record does not tie with itself, whatever its weight."""
        # Differences of dates in years may differ in their last digits.
        _, first, position = np.unique(np.log(time).round(9), True, True)
        counts, squares = (np.bincount(position, w) for w in (weight, weight**2))
        all_pairs = counts.sum() ** 2 - squares.sum()
        return cls(time[first], counts, counts**2 - squares, float(all_pairs))

    @property
    def share(self) -> float:
        """The chance that two events are at the same time."""
        return float(self.pairs.sum() / self.all_pairs) if self.all_pairs > 0 else 0.0


class Grid(NamedTuple):
    """The recorded times that stand for intervals.

    They are "even" steps of a `unit`, "uneven" as visits are, or "heaps" among times
    that are otherwise exact.
    """

    kind: Literal["even", "uneven", "heaps"]
    times: Array
    unit: float = np.nan

    @property
    def rounding(self) -> str:
        """The likeliest rule. A time below the unit stands in for a recorded 0."""
        early = self.times[0] < (1 - _UNEVENNESS) * self.unit
        return "nearest" if early or self.kind == "heaps" else "up"

    def intervals(self, time: Array) -> tuple[Array, Array]:
        """The (lower, upper] of each recorded time. Off the grid both are that time."""
        if self.kind == "even":
            upper = time + (self.unit / 2 if self.rounding == "nearest" else 0.0)
            return np.maximum(upper - self.unit, 0.0), upper
        times = self.times
        edges = np.append(0.0, times)
        if self.kind == "heaps":
            padded = np.pad(times, 1, "reflect", reflect_type="odd")
            edges = np.maximum(padded[1:] + padded[:-1], 0.0) / 2
        position = np.searchsorted(times[:-1], time * (1 - 1e-8))
        on_grid = np.isclose(times[position], time, 1e-8, 0.0)
        lower, upper = np.where(on_grid, [edges[position], edges[position + 1]], time)
        return lower, upper


def find_grid(ties: Ties) -> Grid:
    """The simplest grid that holds most of the tied pairs."""
    times, counts, pairs, _ = ties
    around = median_filter(counts, _NEIGHBOURHOOD, mode="mirror")
    heaps = (counts > _HEAP_FACTOR * (around + counts.min())) & (pairs > 0)
    if heaps.sum() >= 2 and pairs[heaps].sum() > 0.75 * pairs.sum():
        return Grid("heaps", times[heaps])
    # The earliest time is left out, as it often stands in for a recorded 0.
    skipped = int(len(times) > 3)
    steps, weight = np.diff(times)[skipped:], np.sqrt(np.abs(pairs[skipped + 1 :]))
    if weight.any():
        order = np.argsort(steps)
        median = steps[order][np.searchsorted(weight[order].cumsum(), weight.sum() / 2)]
        single = np.abs(steps / median - 1) <= _UNEVENNESS
        if weight[single].sum() >= 0.9 * weight.sum():
            return Grid("even", times, float(steps[single].mean()))
    return Grid("uneven", times)
