"""Draw cumulative hazard curves from the posterior.

Fixed jumps and large random jumps are simulated. The infinitely many small ones,
which near sigma = 1 hold most of the mass, become one gamma variable per group and
step. It has their variance and keeps the mean survival exact.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._utils import Array
from .jump_distribution import JumpDistribution
from .posterior import Posterior
from .posterior_block import ONE_MORE, Stretch, sweep
from .quadrature import SAMPLING

# A random jump is simulated if the smaller ones hold this share of the variance,
_VARIANCE_SHARE = 0.05
# up to this many jumps for each failure expected in its interval, and in all.
_JUMPS_PER_FAILURE, _MOST_JUMPS = 8, 256
# The first intervals get at least this many, as their small jumps are all there is.
_FEWEST_JUMPS = 32
_JUMPS_AT_ONCE = 2**19


def sample_cumulative_hazards(
    posterior: Posterior, times: Array, sigma: Array, A: Array, rng: np.random.Generator
) -> Array:
    """(draws, groups, times), for one sigma and A per draw.

    The times are increasing, positive and finite.
    """
    posterior = replace(posterior, table=posterior.table.with_knots(times))
    table, lengths = posterior.table, np.diff(posterior.levels())
    step_of_knot = np.searchsorted(times, table.knots)
    stop = int(np.searchsorted(table.knots, times[-1], side="right"))
    distinct, which = np.unique(sigma, return_inverse=True)
    increments = np.zeros((len(A), table.n_groups, len(times)))
    for own, kernel in posterior.kernels(distinct, SAMPLING):
        draws = [np.flatnonzero(which == position) for position in own]
        shifts = [*ONE_MORE, (0, 2)]
        for knots, stretch in sweep(table, kernel, shifts, stop=stop, longest=256):
            steps = step_of_knot[knots]
            fewest = 1 + _FEWEST_JUMPS / np.arange(knots.start + 1, knots.stop + 1)
            sampler = _StretchSampler(stretch, lengths[knots], steps - steps[0], fewest)
            sampler.add_to(increments[:, :, steps[0] : steps[-1] + 1], draws, A, rng)
    return np.cumsum(increments, axis=2, out=increments)


class _StretchSampler:
    """A cell is a (column, node) pair of the stretch, as one flat index."""

    def __init__(self, stretch: Stretch, lengths: Array, steps: Array, fewest: Array):
        self._stretch, self._fewest = stretch, fewest[:, None]
        intervals = stretch.state[:, : stretch.n_intervals]
        self._exposure = lengths[:, None] * stretch.tilt[: stretch.n_intervals]
        # The mean of 1 - exp(-s), and of its square.
        self._hit = stretch.ratio((0, 1))[intervals]
        self._hit_twice = stretch.ratio((0, 2))[intervals]
        self._variance = self._hit_twice.sum(axis=0)
        members = stretch.survivors[intervals] + 1.0
        self._failures = np.einsum("gj,gjz->jz", members, self._hit)
        self._step_of_column = np.append(steps, steps[stretch.jumps])
        self._step_starts = np.flatnonzero(np.diff(steps, prepend=-1))

    def add_to(
        self, target: Array, draws: list[Array], A: Array, rng: np.random.Generator
    ) -> None:
        """Add to (draws, groups, steps). `draws` lists the draws of each sigma."""
        owners, cells, n_waiting = [], [], 0
        for weights, own in zip(self._stretch.kernel.weights.T, draws, strict=True):
            intensity = self._exposure * weights
            large = self._is_large(intensity * A[own].mean())
            target[own] += self._small_jumps(intensity * ~large, A[own], rng)
            cumulative = (intensity * large).cumsum()
            per_draw = cumulative[-1] * A[own].mean() + len(self._stretch.jumps)
            n_batches = 1 + int(len(own) * per_draw / _JUMPS_AT_ONCE)
            for batch in np.array_split(own, n_batches):
                counts = rng.poisson(A[batch] * cumulative[-1])
                levels = cumulative[-1] * rng.random(counts.sum())
                owners += [
                    np.repeat(batch, counts),
                    np.tile(batch, len(self._stretch.jumps)),
                ]
                cells += [
                    np.searchsorted(cumulative, levels, side="right"),
                    self._fixed_cells(weights, len(batch), rng),
                ]
                n_waiting += len(cells[-1]) + len(cells[-2])
                if n_waiting > _JUMPS_AT_ONCE:
                    self._add_jumps(target, owners, cells, rng)
                    owners, cells, n_waiting = [], [], 0
        if n_waiting:
            self._add_jumps(target, owners, cells, rng)

    def _is_large(self, intensity: Array) -> Array:
        count = intensity[:, ::-1].cumsum(axis=1)[:, ::-1]
        variance = (intensity * self._variance).cumsum(axis=1)
        matters = variance > _VARIANCE_SHARE * variance[:, -1:]
        failures = (intensity * self._failures).sum(axis=1, keepdims=True)
        most = np.minimum(_JUMPS_PER_FAILURE * failures, _MOST_JUMPS)
        return count <= self._fewest + matters * most

    def _small_jumps(
        self, intensity: Array, A: Array, rng: np.random.Generator
    ) -> Array:
        hazard, variance = (
            np.add.reduceat(
                np.einsum("gjz,jz->gj", moment, intensity), self._step_starts, 1
            )
            for moment in (self._hit, self._hit_twice)
        )
        scale = np.maximum(variance / np.maximum(hazard, 1e-300), 1e-30)
        return rng.standard_gamma(A[:, None, None] * (hazard / np.log1p(scale))) * scale

    def _fixed_cells(
        self, weights: Array, n_draws: int, rng: np.random.Generator
    ) -> Array:
        stretch = self._stretch
        law = stretch.tilt[stretch.n_intervals :] * weights
        law /= law.sum(axis=1, keepdims=True)
        # Jump j owns the levels from j to j + 1 of the running total.
        levels = np.arange(len(law))[:, None] + rng.uniform(
            1e-9, 1 - 1e-9, (len(law), n_draws)
        )
        cells = np.searchsorted(law.cumsum(), levels.ravel())
        return cells + stretch.n_intervals * len(weights)

    def _add_jumps(
        self,
        target: Array,
        owners: list[Array],
        cells: list[Array],
        rng: np.random.Generator,
    ) -> None:
        stretch, n_nodes = self._stretch, len(self._stretch.kernel.log_z)
        flat = np.concatenate(cells)
        used = np.bincount(flat) > 0
        column, node = np.divmod(np.flatnonzero(used), n_nodes)
        cell = (used.cumsum() - 1)[flat]
        place = np.concatenate(owners), self._step_of_column[column][cell]
        keys, law_of = np.unique(
            (stretch.state[:, column] * n_nodes + node).ravel(), return_inverse=True
        )
        state, node = np.divmod(keys, n_nodes)
        draw = JumpDistribution(
            stretch.kernel.shape,
            stretch.survivors[state].astype(float),
            stretch.events[state].astype(float),
            stretch.kernel.log_z[node],
        ).sampler()
        flat = np.ravel_multi_index(place, target[:, 0].shape)
        for group, laws in enumerate(law_of.reshape(-1, len(column))):
            jumps = np.bincount(flat, draw(laws[cell], rng), target[:, 0].size)
            target[:, group] += jumps.reshape(len(target), -1)
