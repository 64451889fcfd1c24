"""Draw rows of lifetimes from the posterior predictive distribution, exactly.

A row runs until the cumulative hazard of its living members reaches a unit exponential
threshold. The jump at that moment gets a scale z, and one or more of them fail in it.
The rest go on with a new threshold.
"""

from __future__ import annotations

import numpy as np

from ...._numerics.bisection import bisect
from ...._utils import Array
from .kernel import kernels
from .posterior import Posterior, distinct_rows
from .posterior_block import CELLS_AT_ONCE, ONE_MORE, PosteriorBlock, sweep
from .quadrature import EXACT


def sample_lifetimes(
    posterior: Posterior, sigma: Array, A: Array, rng: np.random.Generator
) -> Array:
    """(groups, rows), for one sigma and A per row. Rows are independent."""
    rows, table = _Rows(posterior, A, rng), posterior.table
    distinct, which = np.unique(sigma, return_inverse=True)
    for positions, kernel in kernels(posterior.coupling, distinct, table.extent, EXACT):
        living = np.flatnonzero(np.isin(which, positions))
        living = living[np.argsort(which[living], kind="stable")]
        column = np.searchsorted(positions, which)
        for knots, block in sweep(table, kernel, ONE_MORE, longest=64):
            # With few groups, any number of rows share a handful of living sets.
            size = max(8 * CELLS_AT_ONCE // block.tilt.size, 16)
            size = 8192 if table.n_groups <= 8 else size
            for start in range(0, len(living), size):
                batch = living[start : start + size]
                rows.advance(batch, column[batch], knots, block)
            living = living[rows.alive[living].any(axis=1)]
            if not living.size:
                break
    return rows.times()


class _Rows:
    """Rows in progress. Piece 2j of time is interval j, and piece 2j + 1 is knot j."""

    def __init__(
        self, posterior: Posterior, A: Array, rng: np.random.Generator
    ) -> None:
        self._posterior, self._A, self._rng = posterior, A, rng
        self._gamma = posterior.baseline_at_knots()
        self._lengths = np.diff(self._gamma)
        shape = len(A), posterior.table.n_groups
        self.alive = np.ones(shape, dtype=bool)
        self._threshold = rng.standard_exponential(len(A))
        # Where each member failed: its piece, and the share of it that it lived.
        self._piece, self._share = np.zeros(shape, dtype=int), np.zeros(shape)

    def advance(
        self, rows: Array, sigma: Array, knots: slice, block: PosteriorBlock
    ) -> None:
        """Take rows to the end of a block. `sigma` indexes the kernel's weights."""
        piece, share = np.zeros(len(rows), dtype=int), np.zeros(len(rows))
        while rows.size:
            alive, lengths = self.alive[rows], self._lengths[knots]
            hazard = _PieceHazards(block, lengths, alive, sigma, self._A[rows])
            start, end = hazard.before(piece), hazard.before(piece + 1)
            target = start + share * (end - start) + self._threshold[rows]
            self._threshold[rows] = left = target - hazard.before(2 * block.n_intervals)
            fails = left < 0
            hazard.keep(fails)
            rows, sigma, target = rows[fails], sigma[fails], target[fails]
            piece, share = hazard.locate(target)
            share[piece % 2 == 1] = 1.0

            interval, at_knot = np.divmod(piece, 2)
            jump = block.n_intervals + np.searchsorted(block.jumps, interval)
            column = np.where(at_knot, jump, interval)
            failed = self._who_fails(rows, sigma, column, block)
            row, group = np.nonzero(failed)
            self._piece[rows[row], group] = 2 * knots.start + piece[row]
            self._share[rows[row], group] = share[row]
            self.alive[rows] &= ~failed
            self._threshold[rows] = self._rng.standard_exponential(len(rows))
            more = self.alive[rows].any(axis=1)
            rows, sigma = rows[more], sigma[more]
            piece, share = piece[more], share[more]

    def _who_fails(
        self, rows: Array, sigma: Array, column: Array, block: PosteriorBlock
    ) -> Array:
        """Who fails in a jump, given that some living member does."""
        alive, rng = self.alive[rows], self._rng
        log_spared = np.zeros((len(rows), block.tilt.shape[1]))
        for group, living in enumerate(alive.T):
            log_spared[living] += block.log_spared[group, column[living]]
        mass = -np.expm1(log_spared) * block.tilt[column]
        mass = (mass * block.kernel.weights.T[sigma]).cumsum(axis=1)
        node = (mass > mass[:, -1:] * rng.random((len(rows), 1))).argmax(axis=1)
        hazard = -block.log_spared[:, column, node].T * alive
        # The first to fail in the order of the groups, and then any after it.
        running = hazard.cumsum(axis=1)
        threshold = -np.log1p(np.expm1(-running[:, -1:]) * rng.random((len(rows), 1)))
        first = (running >= np.minimum(threshold, running[:, -1:])) & alive
        first, order = first.argmax(axis=1)[:, None], np.arange(alive.shape[1])
        later = (order > first) & (rng.standard_exponential(alive.shape) < hazard)
        return (order == first) | later

    def times(self) -> Array:
        """The lifetimes; inf for a member that outlives a bounded baseline."""
        interval, at_knot = np.divmod(self._piece, 2)
        knots = self._posterior.table.knots
        times = np.where(self.alive, np.inf, knots[interval])
        between = ~self.alive & (at_knot == 0)
        interval = interval[between]
        gamma = self._gamma[interval] + self._share[between] * self._lengths[interval]
        earliest = np.append(np.finfo(float).tiny, knots)[interval]
        inverse = self._posterior.baseline.inverse(gamma)
        times[between] = np.clip(inverse, earliest, knots[interval])
        return times.T


class _PieceHazards:
    """Each row's cumulative hazard from the start of a block to each piece of time."""

    def __init__(
        self,
        block: PosteriorBlock,
        lengths: Array,
        alive: Array,
        sigma: Array,
        A: Array,
    ) -> None:
        subsets, subset = distinct_rows(alive)
        sigmas, sigma = np.unique(sigma, return_inverse=True)
        rates, atoms = block.hazards(subsets, sigmas)
        start = np.zeros((len(subsets), 1, len(sigmas)))
        self._rate = np.hstack([start, (rates * lengths[:, None]).cumsum(axis=1)])
        self._fixed = np.hstack([start, atoms.cumsum(axis=1)])
        self._subset, self._sigma, self._A = subset, sigma, A

    def keep(self, rows: Array) -> None:
        """Forget the other rows."""
        self._subset, self._sigma = self._subset[rows], self._sigma[rows]
        self._A = self._A[rows]

    def before(self, piece: Array | int) -> Array:
        """The cumulative hazard of all earlier pieces."""
        rate = self._rate[self._subset, (piece + 1) // 2, self._sigma]
        return self._fixed[self._subset, piece // 2, self._sigma] + self._A * rate

    def locate(self, target: Array) -> tuple[Array, Array]:
        """The piece in which the hazard passes a target, and how far into it."""
        n_pieces = 2 * (self._rate.shape[1] - 1)
        piece, _ = bisect(
            lambda middle: self.before(middle.astype(int)) <= target,
            np.zeros(len(target)),
            n_pieces,
            n_pieces.bit_length(),
        )
        piece = piece.astype(int)
        start = self.before(piece)
        return piece, (target - start) / (self.before(piece + 1) - start)
