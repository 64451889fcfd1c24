"""The marginal likelihood and the mean survival (the paper's Corollaries 1 and 2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array
from .kernel import Coupling, Kernel, kernels
from .posterior_block import CELLS_AT_ONCE, ONE_MORE, sweep
from .quadrature import EXACT, Accuracy
from .risk_table import RiskTable


class Baseline(Protocol):
    """A baseline cumulative hazard gamma(t): continuous, rising from 0 and finite."""

    def __call__(self, times: Array) -> Array:
        """Gamma at times, which may be 0 or inf."""

    def log_hazard(self, times: Array) -> Array:
        """The log baseline hazard, log gamma'(t)."""

    def inverse(self, cumulative: Array) -> Array:
        """The times at which gamma takes these values."""


# Where a baseline ends: no one survives to it, and its products do not overflow.
END_OF_TIME = 1e150


@stored("LinearBaseline")
class LinearBaseline:
    """gamma(t) = t."""

    def __call__(self, times: Array) -> Array:
        return np.minimum(times, END_OF_TIME)

    def log_hazard(self, times: Array) -> Array:
        return np.zeros(len(times))

    def inverse(self, cumulative: Array) -> Array:
        return cumulative


class Spans(NamedTuple):
    """Query `owner` asks that a subset of the groups survive from `start` to `end`.

    A joint survival probability is the product over its spans: the paper's (17), with
    L_{i+1} in the ratios.
    """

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
    """The posterior of groups that share a process, a baseline and A."""

    table: RiskTable
    baseline: Baseline
    coupling: Coupling

    def baseline_at_knots(self) -> Array:
        """The baseline cumulative hazard at 0 and at each knot."""
        return evaluate_at_knots(self.baseline, self.table.knots)

    @property
    def jump_times(self) -> Array:
        """The distinct event times."""
        return self.table.knots[self.table.n_events > 0]

    def likelihood_terms(
        self, sigma: Array, accuracy: Accuracy = EXACT
    ) -> tuple[Array, Array]:
        """C and B at each sigma. The log marginal likelihood is C + J log A - A B.

            C = sum_j (log K(q_j, n_j) + log gamma'(t_j))
            B = integral of psi(numbers at risk at t) dgamma(t)

        This is Corollary 2, with q_j those who survive the j-th of J event times.
        """
        log_jumps, exposure = np.zeros((2, len(sigma)))
        table, lengths = self.table, np.diff(self.baseline_at_knots())
        for columns, kernel in kernels(self.coupling, sigma, table.extent, accuracy):
            for knots, block in sweep(table, kernel, stop=len(lengths) - 1):
                log_jumps[columns] += block.log_jump_integral().sum(axis=0)
                exposure[columns] += lengths[knots] @ block.laplace_exponent()
        return log_jumps + self.baseline.log_hazard(self.jump_times).sum(), exposure

    def hazards(self, spans: Spans, n_queries: int, sigma: Array) -> Array:
        """The stacked `fixed` and `rate`, each (queries, sigmas), of Corollary 1.

        Given sigma and A, the posterior mean survival is exp(-fixed - A rate).
        """
        result = np.zeros((2, n_queries, len(sigma)))
        if not len(spans.owner):
            return result
        for columns, kernel in kernels(self.coupling, sigma, self.table.extent, EXACT):
            values = self._span_hazards(spans, kernel)
            total = np.zeros((2, n_queries, len(columns)))
            np.add.at(total.swapaxes(0, 1), spans.owner, values.swapaxes(0, 1))
            result[:, :, columns] = total
        return result

    def _span_hazards(self, spans: Spans, kernel: Kernel) -> Array:
        """The increment of each subset's cumulative hazard over each of its spans."""
        times = np.concatenate([spans.start, spans.end]).astype(float)
        subset = np.tile(spans.subset, 2)
        # A time that falls on a knot includes its jump.
        interval = np.searchsorted(self.table.knots[:-1], times, side="right")
        gamma = self.baseline_at_knots()
        lengths = np.diff(gamma)
        elapsed = np.clip(self.baseline(times) - gamma[interval], 0, lengths[interval])
        lengths[-1] = 0.0
        first = np.full(len(spans.subsets), len(lengths))
        last = np.full(len(spans.subsets), -1)
        np.minimum.at(first, subset, interval)
        np.maximum.at(last, subset, interval)
        order = np.argsort(interval, kind="stable")
        in_order = interval[order]

        n_sigmas = kernel.weights.shape[1]
        running = np.zeros((2, len(spans.subsets), n_sigmas))
        at_times = np.empty((2, len(times), n_sigmas))
        for knots, block in sweep(self.table, kernel, ONE_MORE, stop=last.max() + 1):
            due = order[slice(*np.searchsorted(in_order, [knots.start, knots.stop]))]
            active = np.flatnonzero((first < knots.stop) & (last >= knots.start))
            per_subset = len(block.tilt) * max(kernel.weights.shape)
            size = max(CELLS_AT_ONCE // per_subset, 4)
            for start in range(0, len(active), size):
                batch = active[start : start + size]
                rates, atoms = block.hazards(spans.subsets[batch])
                steps = np.stack([atoms, rates * lengths[knots, None]])
                totals = np.concatenate([running[:, batch, None], steps], axis=2)
                np.cumsum(totals, axis=2, out=totals)
                running[:, batch] = totals[:, :, -1]
                asked = due[(subset[due] >= batch[0]) & (subset[due] <= batch[-1])]
                row = np.searchsorted(batch, subset[asked])
                column = interval[asked] - knots.start
                at_times[:, asked] = totals[:, row, column]
                at_times[1, asked] += rates[row, column] * elapsed[asked, None]
        at_start, at_end = np.split(at_times, 2, axis=1)
        return at_end - at_start


def evaluate_at_knots(baseline: Baseline, knots: Array) -> Array:
    """A baseline at 0 and at each knot, kept monotone despite rounding errors."""
    return np.maximum.accumulate(np.append(0.0, baseline(knots)))
