"""Give any parametric margin covariate paths and offsets.

An offset o multiplies the hazard: H(t | x, o) = exp(o) H(t | x). `paths.py` has the
formula for a path, which is linear in H and so holds for its derivatives too.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ..._data.outcomes import MarginData
from ..._utils import Array
from ..base import ParametricMargin
from ..paths import (
    current_values,
    episodes_from_zero,
    inverse_along_path,
    summed_over_episodes,
)


def _fixed(data: MarginData) -> MarginData:
    return data if data.offset is None else data._replace(offset=None)


def _with_offset(cumulative: Array, data: MarginData) -> Array:
    return cumulative if data.offset is None else cumulative * np.exp(data.offset)


class PathMargin(ParametricMargin):
    """A subclass writes the `fixed_` methods, which meet neither paths nor offsets."""

    @abstractmethod
    def fixed_cumulative_hazard(self, data: MarginData) -> Array:
        """`cumulative_hazard`, at covariates that never change."""

    @abstractmethod
    def fixed_likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        """`likelihood_terms`, likewise."""

    @abstractmethod
    def fixed_inverse(self, cumulative: Array, data: MarginData) -> Array:
        """`inverse`, likewise."""

    @abstractmethod
    def fixed_pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        """`pull_back`, likewise."""

    def fixed_total_hazard(self, data: MarginData) -> Array:
        return super().total_hazard(data)

    def fixed_increments(self, data: MarginData, at_lower: Array) -> Array:
        return super().increments(data, at_lower)

    def cumulative_hazard(self, data: MarginData) -> Array:
        if data.path is not None:
            return summed_over_episodes(self.cumulative_hazard_anywhere, data)
        return _with_offset(self.fixed_cumulative_hazard(_fixed(data)), data)

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        if data.path is not None:
            log_hazard = self.likelihood_terms(current_values(data))[1]
            return self.cumulative_hazard(data), log_hazard
        cumulative, log_hazard = self.fixed_likelihood_terms(_fixed(data))
        if data.offset is not None:
            log_hazard = log_hazard + data.offset
        return _with_offset(cumulative, data), log_hazard

    def total_hazard(self, data: MarginData) -> Array:
        if data.path is not None:
            endless = data.at(np.full(len(data.time), np.inf))
            return summed_over_episodes(self.cumulative_hazard_anywhere, endless)
        return _with_offset(self.fixed_total_hazard(_fixed(data)), data)

    def increments(self, data: MarginData, at_lower: Array) -> Array:
        if data.path is not None:
            return super().increments(data, at_lower)
        if data.offset is not None:
            at_lower = at_lower * np.exp(-data.offset)
        return _with_offset(self.fixed_increments(_fixed(data), at_lower), data)

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        if data.path is not None:
            functions = self.cumulative_hazard_anywhere, self.inverse_anywhere
            return inverse_along_path(*functions, cumulative, data)
        if data.offset is not None:
            cumulative = cumulative * np.exp(-data.offset)
        return self.fixed_inverse(cumulative, _fixed(data))

    def pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        if data.path is None:
            if data.offset is not None:
                d_cumulative = d_cumulative * np.exp(data.offset)
            return self.fixed_pull_back(_fixed(data), d_cumulative, d_log_hazard)
        episodes, start, record = episodes_from_zero(data)
        size, later = len(data.time), np.flatnonzero(start > 0)
        d_gain = np.broadcast_to(d_cumulative, size)[record]
        is_last = episodes.time == data.time[record]
        d_last = np.where(is_last, np.broadcast_to(d_log_hazard, size)[record], 0.0)
        terms = self.pull_back(episodes, d_gain, d_last)
        if len(later):
            at_start = episodes.at(start).take(later)
            terms[:, later] -= self.pull_back(at_start, d_gain[later], 0.0)
        return np.array([np.bincount(record, row, size) for row in terms])
