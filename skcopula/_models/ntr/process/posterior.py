"""The marginal likelihood and the mean survival (the paper's Corollaries 1 and 2)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array
from .kernel import Coupling, Kernel, kernels
from .posterior_block import CELLS_AT_ONCE, ONE_MORE, Stretch, sweep
from .quadrature import EXACT, Accuracy
from .risk_table import RiskTable


class Baseline(Protocol):
    """The paper's gamma: continuous, increasing from 0 and finite."""

    def __call__(self, times: Array) -> Array:
        """Gamma at times, which may be 0 or inf."""

    def log_slope(self, times: Array) -> Array:
        """The log of its derivative."""

    def inverse(self, levels: Array) -> Array:
        """The times at which it reaches levels."""


# Where a baseline ends: no one survives to it, and its products do not overflow.
END_OF_TIME = 1e150


@stored("LinearBaseline")
class LinearBaseline:
    """gamma(t) = t."""

    def __call__(self, times: Array) -> Array:
        return np.minimum(times, END_OF_TIME)

    def log_slope(self, times: Array) -> Array:
        return np.zeros(len(times))

    def inverse(self, levels: Array) -> Array:
        return levels


class Spans(NamedTuple):
    """Query `owner` asks that a subset of the groups survive from `start` to `end`."""

    subsets: Array  # (distinct subsets, groups), boolean
    subset: Array
    owner: Array
    start: Array
    end: Array

    @classmethod
    def joint(cls, times: Array) -> Spans:
        """Cut (groups, m) joint queries wherever a group drops out."""
        ends = np.sort(times, axis=0)
        starts = np.vstack([np.zeros(times.shape[1]), ends[:-1]])
        rank, owner = np.nonzero(ends > starts)
        end = ends[rank, owner]
        subsets, subset = distinct_rows(times.T[owner] >= end[:, None])
        return cls(subsets, subset, owner, starts[rank, owner], end)

    @classmethod
    def marginal(cls, n_groups: int, group: Array, times: Array) -> Spans:
        """One group and one time for each query."""
        owner = np.arange(len(times))
        asked, subset = np.unique(group, return_inverse=True)
        subsets = asked[:, None] == np.arange(n_groups)
        return cls(subsets, subset, owner, 0 * owner, times)


def distinct_rows(flags: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    keys = packed.view("u1" if packed.shape[1] == 1 else f"V{packed.shape[1]}").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return flags[first], index


@stored("Posterior")
@dataclass(frozen=True, eq=False)
class Posterior:
    """Groups that share a process, a baseline and A."""

    table: RiskTable
    baseline: Baseline
    coupling: Coupling

    def kernels(
        self, sigma: Array, accuracy: Accuracy
    ) -> Iterator[tuple[Array, Kernel]]:
        """The kernels for these data, each with the positions of its sigmas."""
        return kernels(self.coupling, sigma, self.table.extent, accuracy)

    def levels(self) -> Array:
        """The baseline at 0 and at each knot."""
        return baseline_levels(self.baseline, self.table.knots)

    @property
    def jump_times(self) -> Array:
        """The distinct event times."""
        return self.table.knots[self.table.n_events > 0]

    def likelihood_terms(
        self, sigma: Array, accuracy: Accuracy = EXACT
    ) -> tuple[Array, Array]:
        """L and B at each sigma, where the log-likelihood is L + J log(A) - A B.

        J counts the distinct event times.
        """
        log_jumps, exposure = np.zeros((2, len(sigma)))
        lengths = np.diff(self.levels())
        for own, kernel in self.kernels(sigma, accuracy):
            for knots, stretch in sweep(self.table, kernel, stop=len(lengths) - 1):
                log_jumps[own] += stretch.log_jump_integral().sum(axis=0)
                exposure[own] += lengths[knots] @ stretch.laplace_exponent()
        return log_jumps + self.baseline.log_slope(self.jump_times).sum(), exposure

    def hazards(self, spans: Spans, n_queries: int, sigma: Array) -> Array:
        """`fixed` and `rate`, (queries, sigmas): survival is exp(-fixed - A rate)."""
        result = np.zeros((2, n_queries, len(sigma)))
        if len(spans.owner):
            for own, kernel in self.kernels(sigma, EXACT):
                values = self._span_hazards(spans, kernel)
                total = np.zeros((2, n_queries, len(own)))
                np.add.at(total.swapaxes(0, 1), spans.owner, values.swapaxes(0, 1))
                result[:, :, own] = total
        return result

    def _span_hazards(self, spans: Spans, kernel: Kernel) -> Array:
        """Read each subset's running hazard at both ends of its spans."""
        times = np.concatenate([spans.start, spans.end]).astype(float)
        subset = np.tile(spans.subset, 2)
        # A time that falls on a knot includes its jump.
        interval = np.searchsorted(self.table.knots[:-1], times, side="right")
        levels = self.levels()
        lengths = np.diff(levels)
        elapsed = np.clip(self.baseline(times) - levels[interval], 0, lengths[interval])
        lengths[-1] = 0.0
        first = np.full(len(spans.subsets), len(lengths))
        last = np.full(len(spans.subsets), -1)
        np.minimum.at(first, subset, interval)
        np.maximum.at(last, subset, interval)
        order = np.argsort(interval, kind="stable")
        in_order = interval[order]

        n_sigmas = kernel.weights.shape[1]
        running = np.zeros((2, len(spans.subsets), n_sigmas))
        readings = np.empty((2, len(times), n_sigmas))
        for knots, stretch in sweep(self.table, kernel, ONE_MORE, stop=last.max() + 1):
            due = order[slice(*np.searchsorted(in_order, [knots.start, knots.stop]))]
            active = np.flatnonzero((first < knots.stop) & (last >= knots.start))
            for batch in _batches(active, stretch):
                rates, atoms = stretch.hazards(spans.subsets[batch])
                steps = np.stack([atoms, rates * lengths[knots, None]])
                totals = np.concatenate([running[:, batch, None], steps], axis=2)
                np.cumsum(totals, axis=2, out=totals)
                running[:, batch] = totals[:, :, -1]
                own = due[(subset[due] >= batch[0]) & (subset[due] <= batch[-1])]
                row = np.searchsorted(batch, subset[own])
                column = interval[own] - knots.start
                readings[:, own] = totals[:, row, column]
                readings[1, own] += rates[row, column] * elapsed[own, None]
        at_start, at_end = np.split(readings, 2, axis=1)
        return at_end - at_start


def baseline_levels(baseline: Baseline, knots: Array) -> Array:
    """A baseline at 0 and at each knot, kept from falling by a rounding error."""
    return np.maximum.accumulate(np.append(0.0, baseline(knots)))


def _batches(subsets: Array, stretch: Stretch) -> Iterator[Array]:
    width = len(stretch.tilt) * max(stretch.kernel.weights.shape)
    size = max(CELLS_AT_ONCE // width, 4)
    return (subsets[start : start + size] for start in range(0, len(subsets), size))
