"""After a SurvivalMargins step, each group's marginal cumulative hazard is its clock.

The model is then fitted to the values H_i(t) in place of the times t.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._data.hazards import Hazards
from ...._data.outcomes import Outcomes
from ...._margins.collection import Margins
from ...._storage.registry import stored
from ...._utils import Array
from ..process.posterior import END_OF_TIME
from .records import counts_of, groups_of

_EARLIEST, _ROUNDING = 1e-300, 1e-10


def on_clocks(outcomes: Outcomes, hazards: Hazards) -> Outcomes:
    """The data with H(t) for t: 0 if absent, and else positive and finite."""
    values = np.clip(hazards.cumulative, _EARLIEST, END_OF_TIME)
    time = np.where(outcomes.present, values, 0.0)
    if outcomes.entry is not None and hazards.entry is None:
        raise ValueError(
            "The SurvivalMargins step did not pass the entry times on. Fit "
            "NTRLevyCopula on its own, which takes them."
        )
    return replace(outcomes, time=time, entry=hazards.entry)


def align(values: Array, known: Array) -> Array:
    """Give values of H that are within rounding of a known one its exact value.

    Jumps and bin edges lie at the training values, whose last digits another
    processor or NumPy may compute differently.
    """
    known = np.unique(known)
    position = np.searchsorted(known[:-1], values * (1 - _ROUNDING))
    close = np.abs(values - known[position]) <= _ROUNDING * known[position]
    return np.where(close & ~np.isin(values, known), known[position], values)


def log_jacobian(outcomes: Outcomes, log_hazard: Array, separate: bool) -> float:
    """The sum of log H'(t) over the jumps: from a density in H to one in time.

    Events that share a jump count once, by their mean. `separate` groups share none.
    """
    failed = np.flatnonzero(outcomes.event & outcomes.informative)
    jump = np.unique(outcomes.time[failed], return_inverse=True)[1]
    if separate:
        keys = jump * outcomes.max_size + groups_of(outcomes)[failed]
        jump = np.unique(keys, return_inverse=True)[1]
    count = counts_of(outcomes)[failed]
    totals = np.bincount(jump, count * log_hazard[failed])
    return float((totals / np.bincount(jump, count)).sum())


@stored("MarginClocks", renamed={"readings": "cumulative"})
@dataclass(frozen=True, eq=False)
class MarginClocks:
    """Convert between times and the margins' cumulative hazards.

    The posterior has jumps at the training times, so those map to their stored
    cumulative hazards and back without a rounding error.
    """

    margins: Margins
    times: Array  # (groups, rows), sorted within each group
    cumulative: Array  # at those times

    def cumulative_hazard(self, group: Array, times: Array) -> Array:
        """H of each element's group at its time. Both are flat."""
        hazard = np.zeros(len(times))
        for position in np.unique(group).tolist():
            rows = group == position
            hazard[rows] = self.margins.member_cumulative_hazard(position, times[rows])
        # As in on_clocks, a positive time never maps to 0.
        hazard = align(np.maximum(hazard, _EARLIEST * (times > 0)), self.cumulative)
        return np.where(times == np.inf, np.inf, hazard)

    def around(self, group: int, knots: Array) -> Array:
        """A time on each side of a group's jumps, which `align` brings a bit early."""
        values = np.multiply.outer([1 - 2 * _ROUNDING, 1.0], knots[knots > 0]).ravel()
        times = self.margins.member_inverse(group, values)
        return times[np.isfinite(times)]

    def invert(self, cumulative: Array) -> Array:
        """The times at which each group's H takes the values in its row."""
        times = np.empty(cumulative.shape)
        for group, row in enumerate(cumulative):
            times[group] = self.margins.member_inverse(group, row)
            nearest = np.searchsorted(self.cumulative[group, :-1], row)
            exact = self.cumulative[group, nearest] == row
            times[group, exact] = self.times[group, nearest[exact]]
        return times
