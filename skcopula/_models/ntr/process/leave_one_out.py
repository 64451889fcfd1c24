"""Leave-one-out predictive hazards: each under the posterior that the others give.

Without one member, its group has one fewer at risk from that member's entry to its
time, and nothing else changes. So two cumulative hazards per group serve all its
members, and one sweep does the work of a refit for each.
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

    `entry`, `lower`, `knot` and `upper` are knots in that order; -1 is time 0.
    `baseline` says which baseline the observation is judged under.
    """

    group: Array
    knot: Array  # of its event or censoring
    event: Array
    lower: Array
    upper: Array
    baseline: Array
    entry: Array


class HeldOutHazards(NamedTuple):
    """All are (observations, sigmas). A cumulative hazard is fixed + A * rate.

    "Before" is from the entry time to the bin, and "within" is across the bin.
    """

    jumps_lost: Array  # 1 where the observation was the only event at its time
    exposure: Array  # B, without the observation
    fixed_before: Array
    rate_before: Array
    fixed_within: Array
    rate_within: Array


def leave_one_out(
    table: RiskTable, kernel: Kernel, lengths: Array, left_out: HeldOut
) -> HeldOutHazards:
    """`lengths` is (baselines, intervals): the increments of each baseline."""
    n_sigmas = kernel.weights.shape[1]
    at_entry, at_exit, at_lower, at_upper = (
        _HazardsAt(left_out, knot, n_sigmas)
        for knot in (left_out.entry, left_out.knot, left_out.lower, left_out.upper)
    )
    # Index 0 is the hazard with one fewer at risk, and 1 the hazard with all.
    fixed = np.zeros((2, table.n_groups, 1, n_sigmas))
    rate = np.zeros((2, len(lengths), table.n_groups, 1, n_sigmas))
    exposure = np.zeros((len(lengths), n_sigmas))
    exit_jump = np.zeros((len(left_out.knot), n_sigmas))
    shifts = [*ONE_MORE, (-1, 1), (1, -1)]
    for knots, block in sweep(table, kernel, shifts, stop=len(table.knots) - 1):
        odds = block.ratio((0, 1), (1, 0))
        values = np.stack([block.ratio((-1, 1)), odds / (1 + odds)])
        rates, means = block.integrate(values.take(block.state, axis=1))
        atoms = np.stack([np.log1p(means[0]), atom_hazard(means[1])])
        fixed = fixed[..., -1:, :] + atoms.cumsum(axis=-2)
        steps = rates[:, None] * lengths[:, None, knots, None]
        steps[..., 0, :] += rate[..., -1, :]
        rate = np.cumsum(steps, axis=-2, out=steps)
        exposure += lengths[:, knots] @ block.laplace_exponent()
        for recorder in (at_entry, at_exit, at_lower, at_upper):
            recorder.record(knots, fixed, rate)

        # The fixed jump at a left-out event stays only if other events share it.
        due, column = at_exit.due(knots)
        failed = left_out.event[due]
        due, place = due[failed], (left_out.group[due[failed]], column[failed])
        exit_jump[due] = -atoms[0][place]
        shared = block.events[block.state].sum(axis=0) > 1
        if shared.any():
            inverse_odds = block.ratio((1, -1))[block.state] * shared[:, None]
            mean = block.integrate(inverse_odds)[1][place]
            exit_jump[due[mean[:, 0] > 0]] += np.log1p(1 / mean[mean[:, 0] > 0])

    def within(part: int) -> Array:
        # Up to its own time the risk set lacks the member. After that it is unchanged.
        time, lower, upper = (at.values[part] for at in (at_exit, at_lower, at_upper))
        return (time[0] - lower[0]) + (upper[1] - time[1])

    alone = left_out.event & (table.n_events[left_out.knot] == 1)
    exposure_lost = at_exit.values[1, 0] - at_entry.values[1, 0]
    return HeldOutHazards(
        alone[:, None],
        np.maximum(exposure[left_out.baseline] - exposure_lost, 0.0),
        at_lower.values[0, 0] - at_entry.values[0, 0],
        at_lower.values[1, 0] - at_entry.values[1, 0],
        np.maximum(within(0) + exit_jump, 0.0),
        np.maximum(within(1), 0.0),
    )


class _HazardsAt:
    """Both cumulative hazards, recorded at one knot for each observation."""

    def __init__(self, left_out: HeldOut, knot: Array, n_sigmas: int) -> None:
        self._left_out, self._order = left_out, np.argsort(knot, kind="stable")
        self._knot = knot[self._order]
        self.values = np.zeros((2, 2, len(knot), n_sigmas))

    def due(self, knots: slice) -> tuple[Array, Array]:
        """The observations whose knots lie in a block, and their columns in it."""
        inside = slice(*np.searchsorted(self._knot, [knots.start, knots.stop]))
        return self._order[inside], self._knot[inside] - knots.start

    def record(self, knots: slice, fixed: Array, rate: Array) -> None:
        due, column = self.due(knots)
        group = self._left_out.group[due]
        self.values[0][:, due] = fixed[:, group, column]
        self.values[1][:, due] = rate[:, self._left_out.baseline[due], group, column]
