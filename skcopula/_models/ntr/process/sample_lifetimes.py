"""Draw rows of lifetimes from the posterior predictive law, exactly.

A row runs until the hazard of its living members uses up an exponential budget. The
jump at that moment gets a scale z, and takes one or more of them. The rest go on.
"""

from __future__ import annotations

import numpy as np

from ...._utils import Array
from .posterior import Posterior, distinct_rows
from .posterior_block import CELLS_AT_ONCE, ONE_MORE, Stretch, sweep
from .quadrature import EXACT


def sample_lifetimes(
    posterior: Posterior, sigma: Array, A: Array, rng: np.random.Generator
) -> Array:
    """(groups, rows), for one sigma and A per row. Rows are independent."""
    rows = _Rows(posterior, A, rng)
    distinct, which = np.unique(sigma, return_inverse=True)
    for own, kernel in posterior.kernels(distinct, EXACT):
        living = np.flatnonzero(np.isin(which, own))
        living = living[np.argsort(which[living], kind="stable")]
        column = np.searchsorted(own, which)
        for knots, stretch in sweep(posterior.table, kernel, ONE_MORE, longest=64):
            size = _rows_at_once(stretch, posterior.table.n_groups)
            for start in range(0, len(living), size):
                batch = living[start : start + size]
                rows.advance(batch, column[batch], knots, stretch)
            living = living[rows.alive[living].any(axis=1)]
            if not living.size:
                break
    return rows.times()


def _rows_at_once(stretch: Stretch, n_groups: int) -> int:
    """With few groups, any number of rows share a handful of living sets."""
    return 8192 if n_groups <= 8 else max(8 * CELLS_AT_ONCE // stretch.tilt.size, 16)


class _Rows:
    """Within a stretch, slot 2j is interval j and slot 2j + 1 is its closing knot."""

    def __init__(
        self, posterior: Posterior, A: Array, rng: np.random.Generator
    ) -> None:
        self._posterior, self._A, self._rng = posterior, A, rng
        self._levels = posterior.levels()
        self._lengths = np.diff(self._levels)
        shape = len(A), posterior.table.n_groups
        self.alive = np.ones(shape, dtype=bool)
        self._budget = rng.standard_exponential(len(A))
        # Where each member failed: its slot, and the share of the slot that it lived.
        self._slot, self._share = np.zeros(shape, dtype=int), np.zeros(shape)

    def advance(
        self, rows: Array, sigma: Array, knots: slice, stretch: Stretch
    ) -> None:
        """Take rows to the end of a stretch. `sigma` indexes the kernel's weights."""
        slot, share = np.zeros(len(rows), dtype=int), np.zeros(len(rows))
        while rows.size:
            hazard = _SlotHazards(
                stretch, self._lengths[knots], self.alive[rows], sigma, self._A[rows]
            )
            start = hazard.before(slot)
            target = (
                start + share * (hazard.before(slot + 1) - start) + self._budget[rows]
            )
            self._budget[rows] = left = target - hazard.before(2 * stretch.n_intervals)
            fails = left < 0
            hazard.keep(fails)
            rows, sigma, target = rows[fails], sigma[fails], target[fails]
            slot, share = hazard.locate(target)
            share[slot % 2 == 1] = 1.0

            interval, at_knot = np.divmod(slot, 2)
            jump = stretch.n_intervals + np.searchsorted(stretch.jumps, interval)
            failed = self._victims(
                rows, sigma, np.where(at_knot, jump, interval), stretch
            )
            row, group = np.nonzero(failed)
            self._slot[rows[row], group] = 2 * knots.start + slot[row]
            self._share[rows[row], group] = share[row]
            self.alive[rows] &= ~failed
            self._budget[rows] = self._rng.standard_exponential(len(rows))
            more = self.alive[rows].any(axis=1)
            rows, sigma, slot, share = rows[more], sigma[more], slot[more], share[more]

    def _victims(
        self, rows: Array, sigma: Array, column: Array, stretch: Stretch
    ) -> Array:
        """Who fails in a jump, given that some living member does."""
        alive, rng = self.alive[rows], self._rng
        log_spared = np.zeros((len(rows), stretch.tilt.shape[1]))
        for group, living in enumerate(alive.T):
            log_spared[living] += stretch.log_spared[group, column[living]]
        law = -np.expm1(log_spared) * stretch.tilt[column]
        law = (law * stretch.kernel.weights.T[sigma]).cumsum(axis=1)
        node = (law > law[:, -1:] * rng.random((len(rows), 1))).argmax(axis=1)
        hazard = -stretch.log_spared[:, column, node].T * alive
        # The first victim in the order of the groups, and then any after it.
        running = hazard.cumsum(axis=1)
        level = -np.log1p(np.expm1(-running[:, -1:]) * rng.random((len(rows), 1)))
        first = (running >= np.minimum(level, running[:, -1:])) & alive
        first, order = first.argmax(axis=1)[:, None], np.arange(alive.shape[1])
        later = (order > first) & (rng.standard_exponential(alive.shape) < hazard)
        return (order == first) | later

    def times(self) -> Array:
        """The lifetimes; inf for a member that outlives a bounded baseline."""
        interval, at_knot = np.divmod(self._slot, 2)
        knots = self._posterior.table.knots
        times = np.where(self.alive, np.inf, knots[interval])
        between = ~self.alive & (at_knot == 0)
        interval = interval[between]
        level = self._levels[interval] + self._share[between] * self._lengths[interval]
        earliest = np.append(np.finfo(float).tiny, knots)[interval]
        inverse = self._posterior.baseline.inverse(level)
        times[between] = np.clip(inverse, earliest, knots[interval])
        return times.T


class _SlotHazards:
    """Each row's cumulative hazard from the start of a stretch to each slot."""

    def __init__(
        self, stretch: Stretch, lengths: Array, alive: Array, sigma: Array, A: Array
    ) -> None:
        subsets, subset = distinct_rows(alive)
        sigmas, sigma = np.unique(sigma, return_inverse=True)
        rates, atoms = stretch.hazards(subsets, sigmas)
        start = np.zeros((len(subsets), 1, len(sigmas)))
        self._rate = np.hstack([start, (rates * lengths[:, None]).cumsum(axis=1)])
        self._fixed = np.hstack([start, atoms.cumsum(axis=1)])
        self._subset, self._sigma, self._A = subset, sigma, A

    def keep(self, rows: Array) -> None:
        """Forget the other rows."""
        self._subset, self._sigma = self._subset[rows], self._sigma[rows]
        self._A = self._A[rows]

    def before(self, slot: Array | int) -> Array:
        """The hazard of all earlier slots."""
        rate = self._rate[self._subset, (slot + 1) // 2, self._sigma]
        return self._fixed[self._subset, slot // 2, self._sigma] + self._A * rate

    def locate(self, target: Array) -> tuple[Array, Array]:
        """The slot in which the hazard passes a target, and how far into it."""
        low = np.zeros(len(target), dtype=int)
        high = low + 2 * (self._rate.shape[1] - 1)
        while (high - low > 1).any():
            middle = (low + high) // 2
            short = self.before(middle) <= target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        start = self.before(low)
        return low, (target - start) / (self.before(low + 1) - start)
