"""Draw cumulative hazard curves from the posterior process.

Fixed jumps and large random jumps are simulated. The infinitely many small ones,
which near sigma = 1 hold most of the mass, become one gamma variable per group and
step. It has their variance and keeps the mean survival exact.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._utils import Array
from .jump_distribution import JumpDistribution
from .kernel import kernels
from .posterior import Posterior
from .posterior_block import ONE_MORE, PosteriorBlock, sweep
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
    table, lengths = posterior.table, np.diff(posterior.baseline_at_knots())
    step_of_knot = np.searchsorted(times, table.knots)
    stop = int(np.searchsorted(table.knots, times[-1], side="right"))
    distinct, which = np.unique(sigma, return_inverse=True)
    increments = np.zeros((len(A), table.n_groups, len(times)))
    coupling, shifts = posterior.coupling, [*ONE_MORE, (0, 2)]
    for columns, kernel in kernels(coupling, distinct, table.extent, SAMPLING):
        draws = [np.flatnonzero(which == position) for position in columns]
        for knots, block in sweep(table, kernel, shifts, stop=stop, longest=256):
            steps = step_of_knot[knots]
            fewest = 1 + _FEWEST_JUMPS / np.arange(knots.start + 1, knots.stop + 1)
            sampler = _BlockSampler(block, lengths[knots], steps - steps[0], fewest)
            sampler.add_to(increments[:, :, steps[0] : steps[-1] + 1], draws, A, rng)
    return np.cumsum(increments, axis=2, out=increments)


class _BlockSampler:
    """Draws the jumps in one block. A cell is a flat index of (column, node)."""

    def __init__(
        self, block: PosteriorBlock, lengths: Array, steps: Array, fewest: Array
    ):
        self._block, self._fewest = block, fewest[:, None]
        intervals = block.state[:, : block.n_intervals]
        self._exposure = lengths[:, None] * block.tilt[: block.n_intervals]
        # The mean of 1 - exp(-s), and of its square.
        self._moments = [block.ratio((0, power))[intervals] for power in (1, 2)]
        self._variance = self._moments[1].sum(axis=0)
        members = block.survivors[intervals] + 1.0
        self._failures = np.einsum("gj,gjz->jz", members, self._moments[0])
        self._step_of_column = np.append(steps, steps[block.jumps])
        self._step_starts = np.flatnonzero(np.diff(steps, prepend=-1))

    def add_to(
        self, target: Array, draws: list[Array], A: Array, rng: np.random.Generator
    ) -> None:
        """Add to (draws, groups, steps). `draws` lists the draws of each sigma."""
        owners, cells, n_waiting = [], [], 0
        for weights, rows in zip(self._block.kernel.weights.T, draws, strict=True):
            intensity = self._exposure * weights
            large = self._is_large(intensity * A[rows].mean())
            target[rows] += self._small_jumps(intensity * ~large, A[rows], rng)
            cumulative, n_fixed = (intensity * large).cumsum(), len(self._block.jumps)
            per_draw = cumulative[-1] * A[rows].mean() + n_fixed
            n_batches = 1 + int(len(rows) * per_draw / _JUMPS_AT_ONCE)
            for batch in np.array_split(rows, n_batches):
                counts = rng.poisson(A[batch] * cumulative[-1])
                uniform = cumulative[-1] * rng.random(counts.sum())
                owners += [np.repeat(batch, counts), np.tile(batch, n_fixed)]
                cells.append(np.searchsorted(cumulative, uniform, side="right"))
                cells.append(self._fixed_cells(weights, len(batch), rng))
                n_waiting += len(cells[-1]) + len(cells[-2])
                if n_waiting > _JUMPS_AT_ONCE:
                    self._add_jumps(target, owners, cells, rng)
                    owners, cells, n_waiting = [], [], 0
        if n_waiting:
            self._add_jumps(target, owners, cells, rng)

    def _is_large(self, intensity: Array) -> Array:
        """The (intervals, nodes) whose random jumps are simulated one by one."""
        count = intensity[:, ::-1].cumsum(axis=1)[:, ::-1]
        variance = (intensity * self._variance).cumsum(axis=1)
        matters = variance > _VARIANCE_SHARE * variance[:, -1:]
        failures = (intensity * self._failures).sum(axis=1, keepdims=True)
        most = np.minimum(_JUMPS_PER_FAILURE * failures, _MOST_JUMPS)
        return count <= self._fewest + matters * most

    def _small_jumps(
        self, intensity: Array, A: Array, rng: np.random.Generator
    ) -> Array:
        """Draw G ~ Gamma(A h / log(1 + c), scale c), so that E[exp(-G)] = exp(-A h).

        h and c h are the integrals of 1 - exp(-s) and of its square over the jumps.
        """
        moments = [np.einsum("gjz,jz->gj", each, intensity) for each in self._moments]
        hazard, variance = np.add.reduceat(moments, self._step_starts, axis=2)
        scale = np.maximum(variance / np.maximum(hazard, 1e-300), 1e-30)
        return rng.standard_gamma(A[:, None, None] * (hazard / np.log1p(scale))) * scale

    def _fixed_cells(
        self, weights: Array, n_draws: int, rng: np.random.Generator
    ) -> Array:
        """Draw the scale z of each fixed jump."""
        block = self._block
        mass = block.tilt[block.n_intervals :] * weights
        mass /= mass.sum(axis=1, keepdims=True)
        # Jump j has the values from j to j + 1 of the running total.
        uniform = rng.uniform(1e-9, 1 - 1e-9, (len(mass), n_draws))
        uniform += np.arange(len(mass))[:, None]
        cells = np.searchsorted(mass.cumsum(), uniform.ravel())
        return cells + block.n_intervals * len(weights)

    def _add_jumps(
        self,
        target: Array,
        owners: list[Array],
        cells: list[Array],
        rng: np.random.Generator,
    ) -> None:
        """Draw each group's jump given its cell's z, and add it to its owner's step."""
        block, kernel = self._block, self._block.kernel
        flat, n_nodes = np.concatenate(cells), len(kernel.log_z)
        used = np.bincount(flat) > 0
        column, node = np.divmod(np.flatnonzero(used), n_nodes)
        cell = (used.cumsum() - 1)[flat]
        place = np.concatenate(owners), self._step_of_column[column][cell]
        keys = block.state[:, column] * n_nodes + node
        keys, distribution = np.unique(keys.ravel(), return_inverse=True)
        state, node = np.divmod(keys, n_nodes)
        q, n = np.array([block.survivors[state], block.events[state]], dtype=float)
        draw = JumpDistribution(kernel.shape, q, n, kernel.log_z[node]).sampler()
        flat = np.ravel_multi_index(place, target[:, 0].shape)
        for group, which in enumerate(distribution.reshape(-1, len(column))):
            jumps = np.bincount(flat, draw(which[cell], rng), target[:, 0].size)
            target[:, group] += jumps.reshape(len(target), -1)
