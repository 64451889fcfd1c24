"""Find the unit to which event times were rounded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._data.wide import Wide
from ..._utils import Array

# The smallest gap between two times may span this many units.
_WIDEST_GAP = 10
_TOLERANCE = 0.01


class Lattice(NamedTuple):
    """The times `first`, `first + step`, ..., and below them `earliest`."""

    first: float
    step: float
    earliest: float
    recorded: Array  # the data's distinct times

    def round(self, time: Array, up: bool) -> Array:
        """Record times as the data were."""
        steps = (time - self.first) / self.step
        steps = np.ceil(steps) if up else np.round(steps)
        rounded = np.where(steps < 0, self.earliest, self.first + steps * self.step)
        # Ties with the data's censoring times must hold to the last digit.
        slack = _TOLERANCE * self.step
        nearest = np.searchsorted(self.recorded[:-1], rounded - slack)
        same = np.abs(self.recorded[nearest] - rounded) < slack
        return np.where(same, self.recorded[nearest], rounded)


def tied_share(wide: Wide) -> float:
    """The chance that two events of one member are at the same time."""
    tied = total = 0.0
    for time, event in zip(wide.time, wide.event, strict=True):
        counts = np.unique(time[event], return_counts=True)[1].astype(float)
        tied += counts @ (counts - 1)
        total += counts.sum() * (counts.sum() - 1)
    return tied / total if total else 0.0


def find_lattice(wide: Wide) -> Lattice | None:
    """The evenly spaced times that hold the events, if some are tied."""
    times = np.unique(wide.time[wide.event])
    if len(times) < 3 or not tied_share(wide):
        return None
    # The earliest time is left out, as it often stands in for a recorded 0.
    offsets = times[1:] - times[1]
    gap = np.diff(offsets).min()
    if offsets[-1] > 1e7 * gap:
        return None
    for parts in range(1, _WIDEST_GAP + 1):
        step = offsets[-1] / np.round(offsets[-1] * parts / gap)
        if np.abs(offsets / step - np.round(offsets / step)).max() < _TOLERANCE:
            first = times[1] - step * np.floor(times[1] / step - _TOLERANCE)
            recorded = np.unique(wide.time[wide.present])
            return Lattice(first, step, min(first, times[0]), recorded)
    return None
