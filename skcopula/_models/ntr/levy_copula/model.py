"""Predictions of the Levy copula model, averaged over the posterior of (sigma, A)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from ...._storage.registry import stored
from ...._utils import Array
from ..process.posterior import Posterior, Spans
from ..process.sample_curves import sample_cumulative_hazards
from ..process.sample_lifetimes import sample_lifetimes
from ..shared.bins import Bins
from ..shared.hyperparameters import Hyperparameters
from ..shared.queries import Queries

# Queries are answered in batches whose temporaries hold about this many numbers.
_BATCH_CELLS = 2**22


@stored("NTRModel")
@dataclass(frozen=True, eq=False)
class NTRModel:
    """One process for all groups, or one for each."""

    processes: tuple[Posterior, ...]
    hyperparameters: Hyperparameters
    bins: Bins

    @property
    def n_groups(self) -> int:
        return len(self.bins.edges)

    @property
    def shares_jumps(self) -> bool:
        """Whether the groups depend on each other given sigma."""
        return len(self.processes) < self.n_groups

    def _parts(self, group: Array) -> Iterator[tuple[int, Array]]:
        """The position of each process that is asked, and the elements that ask it."""
        if len(self.processes) == 1:
            yield 0, np.arange(len(group))
            return
        order = np.argsort(group, kind="stable")
        asked, starts = np.unique(group[order], return_index=True)
        yield from zip(asked.tolist(), np.split(order, starts[1:]), strict=False)

    def log_survival(self, queries: Queries) -> Array:
        """The log of each query's posterior mean survival.

        That is sum_sigma P(sigma) prod_processes E[exp(-fixed - A rate) | sigma].
        """
        finite, weight = queries.finite(), self.hyperparameters.weight
        cells = np.maximum(np.bincount(finite.owner, minlength=finite.n_queries), 1)
        cells *= max(len(weight), self.n_groups // 8, 4)
        starts = np.flatnonzero(np.diff(cells.cumsum() // _BATCH_CELLS, prepend=-1))
        result = np.empty(finite.n_queries)
        for start, stop in pairwise([*starts.tolist(), finite.n_queries]):
            batch = finite.take(slice(start, stop))
            given_sigma = self._log_survival_given_sigma(batch)
            result[start:stop] = logsumexp(given_sigma + np.log(weight), axis=1)
        return queries.settle(np.minimum(result, 0.0), -np.inf)

    def independent_hazards(self, queries: Queries) -> tuple[Array, Array]:
        """The (queries, sigmas) -log S given sigma, and the weights of the sigmas."""
        hazards = -self._log_survival_given_sigma(queries.finite())
        return queries.settle(hazards, np.inf), self.hyperparameters.weight

    def _log_survival_given_sigma(self, queries: Queries) -> Array:
        group, times, owner, n_queries = queries
        sigma, which = np.unique(self.hyperparameters.sigma, return_inverse=True)
        total = np.zeros((n_queries, len(which)))
        for position, elements in self._parts(group):
            process, row = self.processes[position], group[elements] - position
            asked, column = np.unique(owner[elements], return_inverse=True)
            if len(asked) == len(elements):
                spans = Spans.marginal(process.table.n_groups, row, times[elements])
            else:
                table = np.zeros((process.table.n_groups, len(asked)))
                table[row, column] = times[elements]
                spans = Spans.joint(table)
            fixed, rate = process.hazards(spans, len(asked), sigma)[:, :, which]
            total[asked] += self.hyperparameters.log_laplace(position, rate) - fixed
        return total

    def draw_hazards(
        self, queries: Queries, n_draws: int, rng: np.random.Generator
    ) -> Array:
        """Draw each query's cumulative hazard, (draws, queries)."""
        group, times, owner, n_queries = queries.finite()
        sigma, A = self.hyperparameters.draw(n_draws, rng)
        result = np.zeros((n_queries, n_draws))
        for position, elements in self._parts(group):
            process = self.processes[position]
            grid, step = np.unique(times[elements], return_inverse=True)
            size = max(8 * _BATCH_CELLS // (1 + len(grid) * process.table.n_groups), 1)
            for start in range(0, n_draws if len(grid) else 0, size):
                draws = slice(start, start + size)
                curves = sample_cumulative_hazards(
                    process, grid, sigma[draws], A[position, draws], rng
                )
                drawn = curves[:, group[elements] - position, step]
                np.add.at(result[:, draws], owner[elements], drawn.T)
        return queries.settle(result, np.inf).T

    def draw_lifetimes(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Independent rows of one new member from each group, (groups, rows)."""
        sigma, A = self.hyperparameters.draw(n_rows, rng)
        lifetimes = [
            sample_lifetimes(process, sigma, A[position], rng)
            for position, process in enumerate(self.processes)
        ]
        return np.vstack(lifetimes)
