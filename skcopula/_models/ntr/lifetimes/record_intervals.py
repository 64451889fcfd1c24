"""Credible intervals for records with covariates.

A draw is of the groups' curves and of the coefficients together, and a record's drawn
hazard is exp(beta' (x - center)) times its group's. Records are taken in runs, so that
memory does not grow with their number times that of the draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ...._data.outcomes import Outcomes
from ...._utils import Array, check_level
from ..curves import DRAWS_AT_ONCE, Curves
from ..shared.queries import Queries
from .drawn_curves import DrawnCurves

# Some records, and the position among them of each record of some queries.
Whose = tuple[Outcomes, Array]


def _runs(queries: Queries, size: int) -> list[slice]:
    """Cut the queries into runs of about `size` records."""
    starts = np.union1d(0, queries.owner[::size]).tolist()
    return [*map(slice, starts, [*starts[1:], queries.n_queries])]


def record_intervals(
    curves: Curves,
    queries: Queries,
    since: Queries | None,
    whose: Whose,
    tails: list[float],
    n_draws: int,
    rng: np.random.Generator,
) -> Array:
    """The (2, queries) quantiles of the survival. `since` has the same records."""
    (records, position), regression = whose, curves.regression
    assert regression is not None
    assert records.covariates is not None
    bounds = np.ones((2, queries.n_queries))
    for run in _runs(queries, DRAWS_AT_ONCE // 4 // n_draws):
        asked, part = queries.take(run), queries.records_of(run)
        if not len(asked.time):
            continue
        times = [asked.time] if since is None else [asked.time, since.time[part]]
        points, which = Queries.distinct(asked.group, np.array(times))
        drawn, coef = curves.draw_with_coefficients(points, n_draws, True, rng)
        drawn = np.ascontiguousarray(drawn.T)
        hazards = drawn[which[0]]
        if since is not None:
            hazards = np.maximum(hazards - drawn[which[1]], 0.0)
        used, back = np.unique(position[part], return_inverse=True)
        hazards *= regression.relative_hazard(records.covariates[:, used], coef).T[back]
        owners, first = np.unique(asked.owner, return_index=True)
        if len(owners) < len(hazards):
            hazards = np.add.reduceat(hazards, first)
        bounds[:, run.start + owners] = np.quantile(np.exp(-hazards), tails, axis=1)
    return bounds


def median_intervals(
    records: Outcomes,
    draws: Callable[[str], Iterable[DrawnCurves]],
    level: float,
    errors: str,
) -> Array:
    """The (2, r) ends for records that each stand alone. `draws` never vary."""
    level, size = check_level(level), DRAWS_AT_ONCE // 2**13
    bounds = np.empty((2, records.n_clusters))
    for start in range(0, records.n_clusters, size):
        run = slice(start, start + size)
        some = records.take(run)
        medians = [
            batch.times_at(some, np.full((some.n_clusters, batch.n_draws), np.log(2)))
            for batch in draws(errors)
        ]
        tails = (1 - level) / 2, (1 + level) / 2
        bounds[:, run] = np.quantile(np.hstack(medians), tails, 1, method="nearest")
    return bounds
