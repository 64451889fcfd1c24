"""Each group's clock: a smooth cumulative hazard, with the doubt about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array
from ..process.posterior import END_OF_TIME, Baseline
from .likelihood import positions
from .shrinkage import Shrinkage
from .spline import Shape

EARLIEST = 1e-300
# Past a group's last time only the clock's form speaks for it. The doubt about that is
# this standard deviation of the log of a further stretch.
_LATE_DOUBT = 1.2
# Few events leave more doubt below a log hazard than above it. This matches the lower
# 95% limit of the log of a gamma variable.
_SKEW = 0.25


class DrawnClocks(NamedTuple):
    """Other clocks that the data allow."""

    shapes: Shape  # a row for each draw
    effects: Array  # (draws, groups, 2)
    last_x: Array
    late_pace: Array  # (draws, groups): a further stretch past `last_x`

    def read(self, group: Array, x: Array) -> Array:
        """The (draws, entries) readings."""
        x = x + (self.late_pace[:, group] - 1) * np.maximum(x - self.last_x[group], 0.0)
        return self.shapes.read(positions(self.effects[:, group], x))[2]


@stored("GroupClocks")
@dataclass(frozen=True, eq=False)
class GroupClocks:
    """The fitted clocks."""

    baseline: Baseline
    origin: float  # x is the log of the baseline, less this
    shape: Shape
    effects: Array  # (groups, 2): the shift, and the log of the stretch
    covariance: Array  # (groups, 2, 2), given the bend
    shifts: Shrinkage
    stretches: Shrinkage
    waves: Array  # (nodes, waves)
    # The mean and the root covariance of a draw's change in the waves' coefficients.
    bend_offset: Array
    bend_root: Array
    response: Array  # (groups, 2, waves): how the effects follow those coefficients
    last_x: Array  # (groups,): where each one's follow-up ends

    def x(self, times: Array) -> Array:
        """Times on the scale that the effects act on."""
        return log_levels(self.baseline, times) - self.origin

    def read(self, group: Array, times: Array) -> Array:
        """The clock of each entry's group at its time. Both are flat."""
        readings = self.shape.read(positions(self.effects[group], self.x(times)))[2]
        return np.where(times > 0, np.clip(readings, EARLIEST, END_OF_TIME), 0.0)

    def log_slope(self, group: Array, times: Array) -> Array:
        """The log of each clock's speed."""
        effects, x = self.effects[group], self.x(times)
        per_x = self.shape.read(positions(effects, x))[1] + effects[:, 1]
        return per_x + self.baseline.log_slope(times) - (x + self.origin)

    def invert(self, group: Array, readings: Array) -> Array:
        """The times at which the clocks show their readings."""
        shift, log_stretch = self.effects[group].T
        position = self.shape.position_of(np.maximum(readings, EARLIEST))
        log_level = position / np.exp(log_stretch) - shift + self.origin
        return self.baseline.inverse(np.exp(np.minimum(log_level, np.log(END_OF_TIME))))

    def draw(self, reach: Array, rng: np.random.Generator) -> DrawnClocks:
        """One draw for each `reach`: the share of its departure that it keeps."""
        n_draws, covariance = len(reach), self.covariance
        bend = rng.standard_normal((n_draws, len(self.bend_root))) @ self.bend_root
        bend += self.bend_offset
        shift = self.shifts.redraw(n_draws, rng, _SKEW) - self.effects[:, 0]
        stretch = self.stretches.redraw(n_draws, rng) - self.effects[:, 1]
        slope = covariance[:, 0, 1] / covariance[:, 0, 0]
        unexplained = 1 - slope * covariance[:, 0, 1] / covariance[:, 1, 1]
        moves = np.stack([shift, slope * shift + np.sqrt(unexplained) * stretch], -1)
        moves += np.tensordot(bend, self.response, (1, 2))
        log_hazard = self.shape.log_hazard + (reach[:, None] * bend) @ self.waves.T
        effects = self.effects + reach[:, None, None] * moves
        pace = np.exp(_LATE_DOUBT * rng.standard_normal(shift.shape))
        shapes = Shape(self.shape.nodes, log_hazard)
        return DrawnClocks(shapes, effects, self.last_x, pace)


def log_levels(baseline: Baseline, times: Array) -> Array:
    """The log of a baseline, kept finite."""
    return np.log(np.maximum(baseline(times), EARLIEST))
