"""Questions to an NTR model, in memory linear in the times that they name."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._utils import Array


class Queries(NamedTuple):
    """Each record asks that a new member of a group outlive a time.

    A query is all the records with one `owner`. They come in the order of their owners,
    and a query names no group twice.
    """

    group: Array
    time: Array
    owner: Array
    n_queries: int

    @classmethod
    def joint(cls, times: Array) -> Queries:
        """From (groups, m) times, in which 0 leaves a group out."""
        owner, group = np.nonzero(times.T)
        return cls(group, times[group, owner], owner, times.shape[1])

    @classmethod
    def marginal(cls, group: Array, time: Array) -> Queries:
        """One query for each element of the two arrays, broadcast together."""
        group, time = map(np.ravel, np.broadcast_arrays(group, time))
        return cls(group, time, np.arange(len(time)), len(time))

    @classmethod
    def distinct(cls, group: Array, time: Array) -> tuple[Queries, Array]:
        """As `marginal`, without repeats and sorted; and each element's query."""
        group, time = np.broadcast_arrays(group, time)
        times, rank = np.unique(time.ravel(), return_inverse=True)
        size = max(len(times), 1)
        keys, which = np.unique(group.ravel() * size + rank, return_inverse=True)
        return cls.marginal(keys // size, times[keys % size]), which.reshape(time.shape)

    def records_of(self, queries: slice) -> slice:
        """The records of a run of queries."""
        return slice(*np.searchsorted(self.owner, queries.indices(self.n_queries)[:2]))

    def take(self, queries: slice) -> Queries:
        """Select a run of queries."""
        start, stop, _ = queries.indices(self.n_queries)
        part = self.records_of(queries)
        owner = self.owner[part] - start
        return Queries(self.group[part], self.time[part], owner, stop - start)

    def followed_by(self, more: Queries) -> Queries:
        """These queries, and then others."""
        return Queries(
            np.append(self.group, more.group),
            np.append(self.time, more.time),
            np.append(self.owner, more.owner + self.n_queries),
            self.n_queries + more.n_queries,
        )

    @property
    def is_finite(self) -> Array:
        """Which records have a positive and finite time."""
        return (self.time > 0) & (self.time < np.inf)

    def finite(self) -> Queries:
        """The same queries, with only their positive and finite times."""
        group, time, owner, n_queries = self
        kept = self.is_finite
        return Queries(group[kept], time[kept], owner[kept], n_queries)

    def settle(self, answers: Array, never: float) -> Array:
        """Put in the answers that need no model: for times of 0 or inf."""
        answers[np.bincount(self.owner, self.time > 0, self.n_queries) == 0] = 0.0
        answers[self.owner[np.isinf(self.time)]] = never
        return answers
