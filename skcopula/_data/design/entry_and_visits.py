"""Simulate delayed entry (left truncation) and inspections (interval censoring)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils import Array, chunks
from ..outcomes import Outcomes
from ..parse.arguments import check_timeline
from ..parse.containers import as_array

# With inspections every 0.1, the third must fall within a follow-up of 0.3.
_ROUND_OFF = 1e-12
_FIRST_GAPS, _MOST_GAPS = 4, 2**20


def _read_times(given: Any, name: str) -> Array:
    """Finite times of any shape, from the argument called `name`."""
    array = as_array(given, name)
    try:
        times = check_timeline(array.ravel()).reshape(array.shape)
    except ValueError:
        times = np.array(np.nan)
    if array.dtype.kind == "b" or not times.size or not np.isfinite(times).all():
        raise ValueError(
            f"{name} must hold finite times that are not negative, or be a frozen "
            "scipy distribution of such times."
        )
    return times


def draw_entry(
    entry: Any, shape: tuple[int, int], together: bool, rng: np.random.Generator
) -> Array | None:
    """Flat entry times for (n, d) members, who may have to enter `together`."""
    if entry is None:
        return None
    n_rows, n_members = shape
    if hasattr(entry, "rvs"):
        entry = entry.rvs(size=n_rows if together else shape, random_state=rng)
    times = _read_times(entry, "entry")
    if times.shape not in ((), (n_rows,), (n_rows, 1), (1, n_members), shape):
        raise ValueError(
            f"entry has the shape {times.shape}. Pass one time for all, one for each "
            f"of the {n_rows} rows, or a table with {n_members} columns. A table of "
            "one row, such as [[65, 62]], serves for every row."
        )
    return np.broadcast_to(times[:, None] if times.ndim == 1 else times, shape).ravel()


def _around_listed(visits: Array, cluster: Array, age: Array) -> tuple[Array, Array]:
    """The visits around each age. `visits` has a row for each cluster."""
    before, after = np.zeros(len(age)), np.full(len(age), np.inf)
    for part in chunks(len(age), visits.shape[1]):
        times = visits[cluster[part]]
        passed = times < age[part, None]
        before[part] = np.where(passed, times, 0.0).max(axis=1)
        after[part] = np.where(passed, np.inf, times).min(axis=1)
    return before, after


def _around_random(
    gap_distribution: Any, cluster: Array, age: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each cluster's gaps, in growing batches, until they pass all its ages."""
    before, after = np.zeros(len(age)), np.full(len(age), np.inf)
    waiting, n_gaps = np.arange(len(age)), _FIRST_GAPS
    while len(waiting):
        _, first, row = np.unique(
            cluster[waiting], return_index=True, return_inverse=True
        )
        if n_gaps > _MOST_GAPS or len(first) * n_gaps > 16 * _MOST_GAPS:
            raise ValueError(
                "The inspections are too many to draw. Pass longer gaps, or end the "
                "study with censoring=."
            )
        gaps = gap_distribution.rvs(size=(len(first), n_gaps), random_state=rng)
        visits = _read_times(gaps, "inspections").cumsum(axis=1)
        visits += before[waiting[first], None]
        last, after[waiting] = _around_listed(visits, row, age[waiting])
        before[waiting] = np.maximum(before[waiting], last)
        waiting, n_gaps = waiting[after[waiting] == np.inf], 2 * n_gaps
    return before, after


def _around(
    inspections: Any, outcomes: Outcomes, age: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The last inspection before each age, or 0; and the next one, or inf."""
    if hasattr(inspections, "rvs"):
        return _around_random(inspections, outcomes.cluster, age, rng)
    visits, n_clusters = _read_times(inspections, "inspections"), outcomes.n_clusters
    if not visits.any():
        raise ValueError("inspections has no time after 0. Pass a positive time.")
    if visits.ndim == 0:
        step = float(visits)
        count = np.maximum(np.ceil(age / step), 1)
        return (count - 1) * step, count * step
    if visits.shape[:-1] not in ((), (1,), (n_clusters,)):
        raise ValueError(
            f"inspections has the shape {visits.shape}. Pass one list of times for "
            f"all, or a row of times for each of the {n_clusters} clusters."
        )
    visits = np.broadcast_to(visits, (n_clusters, visits.shape[-1]))
    return _around_listed(visits, outcomes.cluster, age)


def last_inspection(inspections: Any, design: Outcomes) -> Array | float:
    """How long after its entry each member's inspections end, if they are listed."""
    if inspections is None or hasattr(inspections, "rvs"):
        return np.inf
    visits = _read_times(inspections, "inspections")
    if visits.ndim == 2 and len(visits) == design.n_clusters:
        return visits.max(axis=1)[design.cluster]
    return visits.max() if visits.ndim and visits.any() else np.inf


def censor_by_inspections(
    followed: Outcomes,
    limit: Array,
    inspections: Any,
    watched: Array,
    rng: np.random.Generator,
) -> Outcomes:
    """Interval-censor lifetimes by inspections that end at the time `limit`.

    Inspections count from a member's entry. The `watched` members are followed without
    a break, and keep their exact times.
    """
    start = 0.0 if followed.entry is None else followed.entry
    reach = (limit - start) + _ROUND_OFF * limit
    age = np.where(followed.event, followed.time - start, reach)
    before, after = _around(inspections, followed, age, rng)
    detected = followed.event & (after <= reach) & ~watched
    return replace(
        followed,
        time=np.where(watched, followed.time, np.minimum(start + before, limit)),
        event=followed.event & watched,
        upper=np.where(detected, np.minimum(start + after, limit), np.inf),
    )
