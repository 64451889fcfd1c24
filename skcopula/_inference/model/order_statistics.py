"""The survival of a cluster's k-th failure: the chance that fewer than k have failed.

At any time, the history has settled some members: those known to have failed, which
count towards k, and those known to be alive. The copula counts the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.failure_count import Count
from ..._copulas.likelihood_terms import increments
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._utils import Array, chunks
from .likelihood import parts


class OrderQuery(NamedTuple):
    """Whether the failure of some rank in each of n clusters comes after k times."""

    history: Outcomes  # m records; one of which nothing is known is censored at 0
    counted: Array  # (m,) whose failures count
    rank: Array  # (n,) from 1
    times: Array  # (n, k)
    later: Array  # (m, k) the margins' cumulative hazards at the cluster's times

    def take(self, chosen: Array) -> OrderQuery:
        """The clusters in a mask."""
        records = chosen[self.history.cluster]
        of_clusters = self.rank[chosen], self.times[chosen]
        history = self.history.keep(records)
        return OrderQuery(
            history, self.counted[records], *of_clusters, self.later[records]
        )


def settled(hazards: Hazards, query: OrderQuery) -> tuple[Array, Array]:
    """The (m, k) masks of the members that have failed, and of the undecided ones."""
    history, counted = query.history, query.counted[:, None]
    times, step = (
        query.times[history.cluster],
        query.later - hazards.cumulative[:, None],
    )
    begun = counted & (times >= history.time[:, None])
    # A curve may use an interval up early.
    over = (query.later > 1e100) | (step >= increments(hazards)[:, None] * (1 - 1e-12))
    if history.upper is not None:
        over |= times >= history.upper[:, None]
    failed = begun & (history.event[:, None] | over)
    return failed, begun & ~failed & (step > 0)


def survival_by_counts(
    dependence: Dependence, hazards: Hazards, query: OrderQuery
) -> Array:
    """The (n, k) survival, given the history on the scale of `query.later`."""
    history, (failed, undecided) = query.history, settled(hazards, query)
    result = np.empty(query.times.shape)
    hazards = hazards._replace(entry=None)  # which the history implies
    for block, rows, _, covariates in parts(dependence, history, hazards):
        rank = query.rank[block.clusters] - block.gather(failed.T).sum(axis=1)
        waiting, later = block.gather(undecided.T), block.gather(query.later.T)
        survival = (rank > 0).astype(float)
        time, cluster = np.nonzero((rank > 0) & (rank <= waiting.sum(axis=1)))
        # Those of one cluster stay together, as they share its posterior.
        order = np.argsort(cluster, kind="stable")
        for part in chunks(len(order), block.max_size // 8 + 1):
            at, of = time[order[part]], cluster[order[part]]
            mask = waiting[at, :, of].T
            reached = np.where(mask, later[at, :, of].T, rows.cumulative[:, of])
            count = Count(rows, of, mask, reached, rank[at, of])
            survival[at, of] = dependence.copula.fewer_fail(
                dependence.at(covariates), count
            )
        result[block.clusters] = survival.T
    return result
