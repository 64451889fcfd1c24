"""Predictions of the NTR model, averaged over the posterior of (sigma, A)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..._storage.registry import stored
from ..._utils import Array
from .process.posterior import Posterior, Spans
from .process.sample_curves import sample_cumulative_hazards
from .process.sample_lifetimes import sample_lifetimes
from .queries import Queries
from .shared.bins import Bins
from .shared.hyperparameters import Hyperparameters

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
        """The number of groups."""
        return len(self.bins.edges)

    def _parts(self, group: Array) -> Iterator[tuple[int, Array]]:
        """The position of each process that is asked, and the entries that ask it."""
        if len(self.processes) == 1:
            yield 0, np.arange(len(group))
            return
        order = np.argsort(group, kind="stable")
        asked, starts = np.unique(group[order], return_index=True)
        yield from zip(asked.tolist(), np.split(order, starts[1:]), strict=False)

    def _log_survival_given_sigma(
        self, position: int, spans: Spans, n_queries: int
    ) -> Array:
        sigma, which = np.unique(self.hyperparameters.sigma, return_inverse=True)
        hazards = self.processes[position].hazards(spans, n_queries, sigma)
        fixed, rate = hazards[:, :, which]
        return self.hyperparameters.log_laplace(position, rate) - fixed

    def _average(self, given_sigma: Callable[[slice], Array], cost: Array) -> Array:
        """Average log probabilities over sigma, for queries with a cost in memory."""
        weight, result = self.hyperparameters.weight, np.empty(len(cost))
        cells = cost * max(len(weight), self.n_groups // 8, 4)
        batch = cells.cumsum() // _BATCH_CELLS
        starts = np.flatnonzero(np.diff(batch, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(cost)], strict=False):
            terms = given_sigma(slice(start, stop)) + np.log(weight)
            result[start:stop] = logsumexp(terms, axis=1)
        return np.minimum(result, 0.0)

    def log_survival(self, queries: Queries) -> Array:
        """The log of the mean survival, for each query."""
        group, times, owner, n_queries = queries.finite()

        def given_sigma(batch: slice) -> Array:
            entries = slice(*np.searchsorted(owner, [batch.start, batch.stop]))
            total = np.zeros(
                (batch.stop - batch.start, len(self.hyperparameters.sigma))
            )
            for position, own in self._parts(group[entries]):
                own = own + entries.start
                asked, column = np.unique(owner[own], return_inverse=True)
                width = self.processes[position].table.n_groups
                row = group[own] - position
                if len(asked) == len(own):
                    spans = Spans.marginal(width, row, times[own])
                else:
                    table = np.zeros((width, len(asked)))
                    table[row, column] = times[own]
                    spans = Spans.joint(table)
                total[asked - batch.start] += self._log_survival_given_sigma(
                    position, spans, len(asked)
                )
            return total

        cost = np.maximum(np.bincount(owner, minlength=n_queries), 1)
        return queries.settle(self._average(given_sigma, cost), -np.inf)

    def draw_hazards(
        self, queries: Queries, n_draws: int, rng: np.random.Generator
    ) -> Array:
        """Draw each query's cumulative hazard, (draws, queries)."""
        group, times, owner, n_queries = queries.finite()
        sigma, A = self.hyperparameters.draw(n_draws, rng)
        result = np.zeros((n_queries, n_draws))
        for position, own in self._parts(group):
            process = self.processes[position]
            grid, step = np.unique(times[own], return_inverse=True)
            size = max(8 * _BATCH_CELLS // (1 + len(grid) * process.table.n_groups), 1)
            for start in range(0, n_draws if len(grid) else 0, size):
                draws = slice(start, start + size)
                curves = sample_cumulative_hazards(
                    process, grid, sigma[draws], A[position, draws], rng
                )
                drawn = curves[:, group[own] - position, step]
                np.add.at(result[:, draws], owner[own], drawn.T)
        return queries.settle(result, np.inf).T

    def draw_lifetimes(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Independent rows of one new member from each group, (groups, rows)."""
        sigma, A = self.hyperparameters.draw(n_rows, rng)
        return np.vstack(
            [
                sample_lifetimes(process, sigma, own, rng)
                for process, own in zip(self.processes, A, strict=True)
            ]
        )
