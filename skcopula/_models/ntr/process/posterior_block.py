"""The posterior process (the paper's Theorem 1) over a block of consecutive knots.

With q_i at risk in group i between two knots, or q_i survivors and n_i events at one:

    Levy intensity of z between knots   nu(z) prod_i M(q_i, 0, z)
    density of a fixed jump's z         nu(z) prod_i M(q_i, n_i, z) / K(q, n)
    Laplace exponent                    psi(q) = integral of (1 - prod_i M) nu dz
    normalising constant                K(q, n) = integral of prod_i M nu dz

Given z the groups are independent. All is at A = 1 and per unit of the baseline.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...._utils import Array
from .kernel import Kernel
from .risk_table import RiskCounter, RiskTable

# Changes to (survivors, events) whose moments a caller needs.
Shifts = Sequence[tuple[int, int]]
ONE_MORE: Shifts = ((1, 0), (0, 1))
CELLS_AT_ONCE = 2**18
_ALMOST_ONE = 1 - 2.0**-53


def distinct_states(survivors: Array, events: Array) -> tuple[Array, Array, Array]:
    """The distinct (survivors, events), sorted by events, and the index of each."""
    fewest, base = survivors.min(), np.ptp(survivors) + 1
    keys = (events * base + (survivors - fewest)).ravel()
    if keys.max() < 16 * len(keys):  # marking the keys is quicker than sorting them
        occurs = np.bincount(keys) > 0
        keys, index = np.flatnonzero(occurs), (occurs.cumsum() - 1)[keys]
    else:
        keys, index = np.unique(keys, return_inverse=True)
    return keys % base + fewest, keys // base, index.reshape(survivors.shape)


class PosteriorBlock:
    """Its columns are the intervals, followed by the fixed jumps.

    A state is a pair (q, n). `state` is (groups, columns), and indexes `survivors` and
    `events`. `shifts` are the changes of state that `ratio` will be asked for.
    """

    def __init__(
        self, kernel: Kernel, at_risk: Array, events: Array, shifts: Shifts = ()
    ) -> None:
        self.kernel, self.n_intervals = kernel, at_risk.shape[1]
        self.jumps = np.flatnonzero(events.any(axis=0))
        self.survivors, self.events, self.state = distinct_states(
            np.hstack([at_risk, (at_risk - events)[:, self.jumps]]),
            np.hstack([np.zeros_like(events), events[:, self.jumps]]),
        )
        shifts = [(0, 0), *shifts]
        more_survivors, more_events = np.array(shifts).T[:, :, None]
        *needed, rows = distinct_states(
            np.maximum(self.survivors + more_survivors, 0),
            np.maximum(self.events + more_events, 0),
        )
        self._moments = kernel.log_moment(*needed)
        self._rows = dict(zip(shifts, rows, strict=True))

        first, *others = self._rows[0, 0][self.state]
        log_product = self._moments[first]
        for rows_of_group in others:
            log_product += self._moments[rows_of_group]
        self._log_quiet, at_jumps = np.split(log_product, [self.n_intervals])
        self._top = at_jumps.max(axis=1, keepdims=True)
        at_jumps -= self._top
        # Times the kernel's weights, this is each column's intensity or density of z.
        self.tilt = np.exp(log_product)
        self.jump_mass = self.tilt[self.n_intervals :] @ kernel.weights

    def laplace_exponent(self) -> Array:
        """psi(q) at the numbers at risk, (intervals, sigmas)."""
        return -np.expm1(self._log_quiet) @ self.kernel.weights

    def log_jump_integral(self) -> Array:
        """log K(q, n) at each event time, (jumps, sigmas)."""
        return np.log(self.jump_mass) + self._top

    def ratio(self, upper: tuple[int, int], lower: tuple[int, int] = (0, 0)) -> Array:
        """M at one shift of each state over M at another, (states, nodes)."""
        log_ratio = self._moments[self._rows[upper]]
        log_ratio -= self._moments[self._rows[lower]]
        return np.exp(np.minimum(log_ratio, 300.0, out=log_ratio), out=log_ratio)

    @cached_property
    def log_spared(self) -> Array:
        """A new member's log probability to survive a jump, (groups, columns, nodes).

        That is M(q + 1, n) / M(q, n), where M(q, n) = M(q + 1, n) + M(q, n + 1).
        """
        odds = self.ratio((0, 1), (1, 0))
        return np.negative(np.log1p(odds, out=odds), out=odds)[self.state]

    def integrate(
        self, values: Array, sigmas: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Integrate (..., columns, nodes) values over z, overwriting them.

        Returns the rates in the intervals and the means at the knots, with 0 where
        there is no event. Both are (..., intervals, sigmas).
        """
        values *= self.tilt
        weights = self.kernel.weights[:, sigmas]
        totals = values.reshape(-1, len(weights)) @ weights
        totals = totals.reshape(*values.shape[:-1], -1)
        rates = totals[..., : self.n_intervals, :]
        means = np.zeros(rates.shape)
        at_jumps = totals[..., self.n_intervals :, :]
        means[..., self.jumps, :] = at_jumps / self.jump_mass[:, sigmas]
        return rates, means

    def hazards(
        self, subsets: Array, sigmas: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The hazard of the first failure among new members, one per group of a subset.

        `subsets` is (m, groups) and boolean. With e its indicator, this returns the two
        factors of Corollary 1: psi(q + e) - psi(q) in each interval, and
        -log(K(q + e, n) / K(q, n)) at each knot. The paper's gamma'(T_j) is an error.
        """
        n_groups, *shape = self.log_spared.shape
        members = subsets.astype(float)
        if members.mean() < 0.05:
            members = sparse.csr_array(members)
        log_spared = members @ self.log_spared.reshape(n_groups, -1)
        hit = np.expm1(log_spared, out=log_spared).reshape(len(subsets), *shape)
        rates, chance = self.integrate(hit, sigmas)
        return -rates, atom_hazard(-chance)


def atom_hazard(chance: Array) -> Array:
    """The cumulative hazard -log(1 - p) of an atom with the failure probability p."""
    return -np.log1p(-np.minimum(chance, _ALMOST_ONE))


def sweep(
    table: RiskTable,
    kernel: Kernel,
    shifts: Shifts = (),
    *,
    stop: int | None = None,
    longest: int = 2048,
) -> Iterator[tuple[slice, PosteriorBlock]]:
    """Go through the knots before `stop`, in blocks that fit the processor's cache."""
    per_knot = max(table.n_groups * len(kernel.log_z), kernel.weights.shape[1])
    length = min(max(CELLS_AT_ONCE // (2 * per_knot), 8), longest)
    count, stop = RiskCounter(table), len(table.knots) if stop is None else stop
    for start in range(0, stop, length):
        knots = slice(start, min(start + length, stop))
        yield knots, PosteriorBlock(kernel, *count(knots), shifts)
