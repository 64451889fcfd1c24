"""After a SurvivalMargins step, each group's cumulative hazard is its clock."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._storage.registry import stored
from ..._utils import Array
from .process.posterior import END_OF_TIME
from .records import counts_of, groups_of

_EARLIEST, _ROUNDING = 1e-300, 1e-10


def on_clocks(outcomes: Outcomes, hazards: Hazards) -> Outcomes:
    """The data with readings for times: 0 if absent, and else positive and finite."""
    readings = np.clip(hazards.cumulative, _EARLIEST, END_OF_TIME)
    time = np.where(outcomes.present, readings, 0.0)
    if outcomes.entry is not None and hazards.entry is None:
        raise ValueError(
            "The SurvivalMargins step did not pass the entry times on. Fit "
            "NTRLevyCopula on its own, which takes them."
        )
    return replace(outcomes, time=time, entry=hazards.entry)


def align(readings: Array, known: Array) -> Array:
    """Give readings that are within rounding of a known one its exact value.

    Jumps and bin edges lie at the training readings, whose last digits another
    processor or NumPy may compute differently.
    """
    known = np.unique(known)
    position = np.searchsorted(known[:-1], readings * (1 - _ROUNDING))
    close = np.abs(readings - known[position]) <= _ROUNDING * known[position]
    return np.where(close & ~np.isin(readings, known), known[position], readings)


def log_jacobian(readings: Outcomes, log_hazard: Array, separate: bool) -> float:
    """What turns a log density on the clocks into one in time.

    Events that share a jump count once; `separate` groups share none.
    """
    failed = np.flatnonzero(readings.event & readings.informative)
    jump = np.unique(readings.time[failed], return_inverse=True)[1]
    if separate:
        keys = jump * readings.max_size + groups_of(readings)[failed]
        jump = np.unique(keys, return_inverse=True)[1]
    count = counts_of(readings)[failed]
    totals = np.bincount(jump, count * log_hazard[failed])
    return float((totals / np.bincount(jump, count)).sum())


@stored("MarginClocks")
@dataclass(frozen=True, eq=False)
class MarginClocks:
    """Convert between times and readings.

    The posterior has jumps at the training times, so those map to their stored
    readings and back without a rounding error.
    """

    margins: Margins
    times: Array  # (groups, rows), sorted within each group
    readings: Array

    def read(self, group: Array, times: Array) -> Array:
        """The clock of each entry's group at its time. Both are flat."""
        readings = np.zeros(len(times))
        for position in np.unique(group).tolist():
            own = group == position
            readings[own] = self.margins.member_cumulative_hazard(position, times[own])
        # As in on_clocks, a positive time never reads 0.
        readings = align(np.maximum(readings, _EARLIEST * (times > 0)), self.readings)
        return np.where(times == np.inf, np.inf, readings)

    def invert(self, readings: Array) -> Array:
        """The times at which each group's clock shows its row of readings."""
        times = np.array(
            [self.margins.member_inverse(*own) for own in enumerate(readings)]
        )
        for group, own in enumerate(readings):
            nearest = np.searchsorted(self.readings[group, :-1], own)
            exact = self.readings[group, nearest] == own
            times[group, exact] = self.times[group, nearest[exact]]
        return times
