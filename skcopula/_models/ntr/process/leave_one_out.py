"""Each observation's hazard under the posterior that all the others give.

Without one member, its group has one fewer at risk from that member's entry to its
time, and nothing else changes. So two running hazards per group serve all its members,
and one sweep does the work of a refit for each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._utils import Array
from .kernel import Kernel
from .posterior_block import ONE_MORE, atom_hazard, sweep
from .risk_table import RiskTable


class HeldOut(NamedTuple):
    """Observations to leave out in turn, each with the bin (lower, upper] to predict.

    `entry`, `lower`, `own` and `upper` are knots in that order; -1 is time 0.
    `baseline` says which baseline the observation is judged under.
    """

    group: Array
    own: Array
    event: Array
    lower: Array
    upper: Array
    baseline: Array
    entry: Array


class HeldOutHazards(NamedTuple):
    """All are (observations, sigmas). A hazard is fixed + A * rate."""

    jumps_lost: Array  # 1 where the observation was the only event at its time
    exposure: Array  # B, without the observation
    fixed_before: Array
    rate_before: Array
    fixed_within: Array
    rate_within: Array


def leave_one_out(
    table: RiskTable, kernel: Kernel, lengths: Array, held: HeldOut
) -> HeldOutHazards:
    """`lengths` is (baselines, intervals): how much each baseline rises there."""
    n_sigmas = kernel.weights.shape[1]
    at_entry, at_own, at_lower, at_upper = (
        _Readings(held, knot, n_sigmas)
        for knot in (held.entry, held.own, held.lower, held.upper)
    )
    # Index 0 is the hazard with one fewer at risk, and 1 the hazard with all.
    fixed = np.zeros((2, table.n_groups, 1, n_sigmas))
    rate = np.zeros((2, len(lengths), table.n_groups, 1, n_sigmas))
    exposure = np.zeros((len(lengths), n_sigmas))
    own_jump = np.zeros((len(held.own), n_sigmas))
    shifts = [*ONE_MORE, (-1, 1), (1, -1)]
    for knots, stretch in sweep(table, kernel, shifts, stop=len(table.knots) - 1):
        odds = stretch.ratio((0, 1), (1, 0))
        values = np.stack([stretch.ratio((-1, 1)), odds / (1 + odds)])
        rates, means = stretch.integrate(values.take(stretch.state, axis=1))
        atoms = np.stack([np.log1p(means[0]), atom_hazard(means[1])])
        fixed = fixed[..., -1:, :] + atoms.cumsum(axis=-2)
        steps = rates[:, None] * lengths[:, None, knots, None]
        steps[..., 0, :] += rate[..., -1, :]
        rate = np.cumsum(steps, axis=-2, out=steps)
        exposure += lengths[:, knots] @ stretch.laplace_exponent()
        for readings in (at_entry, at_own, at_lower, at_upper):
            readings.read(knots, fixed, rate)

        # An event's own jump stays only if others share it. That replaces its atom.
        due, column = at_own.due(knots)
        failed = held.event[due]
        due, place = due[failed], (held.group[due[failed]], column[failed])
        own_jump[due] = -atoms[0][place]
        shared = stretch.events[stretch.state].sum(axis=0) > 1
        if shared.any():
            inverse_odds = stretch.ratio((1, -1))[stretch.state] * shared[:, None]
            mean = stretch.integrate(inverse_odds)[1][place]
            own_jump[due[mean[:, 0] > 0]] += np.log1p(1 / mean[mean[:, 0] > 0])

    def within(part: int) -> Array:
        own, lower, upper = (r.values[part] for r in (at_own, at_lower, at_upper))
        return (own[0] - lower[0]) + (upper[1] - own[1])

    alone = held.event & (table.n_events[held.own] == 1)
    own_exposure = at_own.values[1, 0] - at_entry.values[1, 0]
    return HeldOutHazards(
        alone[:, None],
        np.maximum(exposure[held.baseline] - own_exposure, 0.0),
        at_lower.values[0, 0] - at_entry.values[0, 0],
        at_lower.values[1, 0] - at_entry.values[1, 0],
        np.maximum(within(0) + own_jump, 0.0),
        np.maximum(within(1), 0.0),
    )


class _Readings:
    """The running hazards at one knot for each observation."""

    def __init__(self, held: HeldOut, knot: Array, n_sigmas: int) -> None:
        self._held, self._order = held, np.argsort(knot, kind="stable")
        self._knot = knot[self._order]
        self.values = np.zeros((2, 2, len(knot), n_sigmas))

    def due(self, knots: slice) -> tuple[Array, Array]:
        """The observations read in a stretch, and their columns in it."""
        own = slice(*np.searchsorted(self._knot, [knots.start, knots.stop]))
        return self._order[own], self._knot[own] - knots.start

    def read(self, knots: slice, fixed: Array, rate: Array) -> None:
        due, column = self.due(knots)
        group = self._held.group[due]
        self.values[0][:, due] = fixed[:, group, column]
        self.values[1][:, due] = rate[:, self._held.baseline[due], group, column]
