"""The censoring distribution, given what the data show of each member's follow-up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._data.wide import Wide
from ..._utils import Array, weighted_sum
from ..nonparametric.product_limit import Curve, kaplan_meier

# Follow-up counts as shared if no more of the censored rows than this contradict it.
_EXCEPTIONS = 0.1


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Censoring times that a row's members share, or that are independent.

    Where `known`, the (d, n) `time` is the censoring time. Elsewhere that is at least
    `time`, and follows the reverse Kaplan-Meier curve from there.
    """

    shared: bool
    time: Array
    known: Array
    curves: list[Curve]

    @classmethod
    def of(cls, wide: Wide) -> FollowUp:
        """Estimate the censoring of validated pairs."""
        time, present, weight = wide.time, wide.present, wide.weight
        censored, last = present & ~wide.event, time.max(axis=0)
        censored_pairs = censored.any(axis=0) & (present.sum(axis=0) > 1)
        outlived = (censored & (time < last)).any(axis=0)
        allowed = _EXCEPTIONS * weighted_sum(censored_pairs, weight)
        if weighted_sum(outlived, weight) < allowed:
            ended = (censored & (time == last)).any(axis=0)
            curve = kaplan_meier(last, ~ended, weight, reverse=True)
            time = np.where(censored, time, last)
            return cls(True, time, censored | ended, [curve] * wide.n_members)
        curves = [
            kaplan_meier(times, ~lost, weight, reverse=True)
            for times, lost in zip(time, censored, strict=True)
        ]
        return cls(False, time, censored, curves)

    def draw(self, rng: np.random.Generator) -> Array:
        """(d, n) censoring times, which are inf past the curves' ends.

        One that is known to be at least t solves G(c) = U G(t-), for a uniform U.
        """
        size = self.time.shape[1:] if self.shared else self.time.shape
        uniform = np.broadcast_to(1 - rng.random(size), self.time.shape)
        drawn = np.empty(self.time.shape)
        for member, curve in enumerate(self.curves):
            survival = uniform[member] * curve.before(self.time[member])
            steps = np.searchsorted(-curve.survival[1:], -survival, side="right")
            drawn[member] = np.append(curve.knots, np.inf)[steps]
        return np.where(self.known, self.time, drawn)

    def lasts_until(self, time: Array) -> Array:
        """The probability that each member's follow-up lasts until (d, n) times."""
        chance = np.zeros(time.shape)
        for member, curve in enumerate(self.curves):
            start, end = curve.before(self.time[member]), curve.before(time[member])
            np.divide(end, start, chance[member], where=start > 0)
        return np.where(time <= self.time, 1.0, np.where(self.known, 0.0, chance))
