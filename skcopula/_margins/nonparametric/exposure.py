"""The jumps of a baseline H0 to which records are exposed along their covariate paths.

With the relative hazard r_e on each episode (s_e, t_e] of a record, from time 0 to t,

    H(t | path) = sum_e r_e (H0(t_e) - H0(s_e))

where H0 is the curve of the episode's stratum. A record without a path has one episode.
Source: Therneau and Grambsch (2000), Modeling Survival Data, section 10.2.4.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._data.outcomes import MarginData
from ..._utils import Array, Index
from .risk_sets import RiskSets

_EARLIEST = np.finfo(float).tiny


def episodes_until(data: MarginData, time: Array) -> tuple[MarginData, Array]:
    """The episodes from 0 up to a time, at least one per record, and whose they are."""
    return data.at(np.maximum(time, _EARLIEST)).episodes()


def whole_paths(data: MarginData) -> tuple[MarginData, Array]:
    """The episodes from 0 on, of which each record's last has no end."""
    return episodes_until(data, np.full(len(data.time), np.inf))


def last_episodes(record: Array) -> Array:
    """The position of each record's last episode."""
    return np.flatnonzero(np.diff(record, append=-1))


def _rise(at_start: Array, at_stop: Array) -> Array:
    """H0(t_e) - H0(s_e), which is infinite once a survival curve has reached 0."""
    return at_stop - np.where(np.isinf(at_start), 0.0, at_start)


class Exposure(NamedTuple):
    """Episodes that hold the jumps at the event-time indices start < j <= stop."""

    episodes: MarginData
    risk: Array  # r_e
    stop: Array
    start: Array | None = None  # None if each record has one episode, from time 0
    record: Index = slice(None)  # to which each episode belongs
    last: Index = slice(None)  # each record's last episode

    def ending_at(self, index: Array) -> Exposure:
        """With each record's last episode ending at another event-time index."""
        if self.start is None:
            return self._replace(stop=index)
        stop = self.stop.copy()
        stop[self.last] = index
        return self._replace(stop=stop)

    def moved_to(self, index: Array) -> Exposure:
        """With `index[j]` in place of every event-time index j."""
        start = None if self.start is None else index[self.start]
        return self._replace(start=start, stop=index[self.stop])

    def by_episode(self, baseline: Array) -> Array:
        """Each episode's term of H."""
        if self.start is None:
            return baseline[self.stop] * self.risk
        return _rise(baseline[self.start], baseline[self.stop]) * self.risk

    def by_record(self, values: Array) -> Array:
        """Sum (..., episodes) values to (..., records)."""
        if isinstance(self.last, slice) or not len(self.last):
            return values
        return np.add.reduceat(values, np.append(0, self.last[:-1] + 1), axis=-1)

    def cumulative(self, baseline: Array) -> Array:
        """H, by record."""
        return self.by_record(self.by_episode(baseline))

    def adjoint(self, sets: RiskSets, factor: Array) -> Array:
        """d(sum_i factor_i H_i)/d(dH0_j)."""
        values = factor[self.record] * self.risk
        changes = sets.add_up(values, self.stop)
        if self.start is not None:
            changes -= sets.add_up(values, self.start)
        return sets.onwards(changes)

    def jacobian(self, sets: RiskSets) -> Array:
        """(records, n_indices): dH_i/d(dH0_j)."""
        changes = np.zeros((len(self.stop[self.last]), sets.n_indices))
        rows = np.arange(len(changes))[self.record]
        np.add.at(changes, (rows, self.stop), self.risk)
        if self.start is not None:
            np.subtract.at(changes, (rows, self.start), self.risk)
        return sets.onwards(changes)
