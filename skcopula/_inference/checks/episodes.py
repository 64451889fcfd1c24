"""Start-stop records as the checks read them: as episodes, and as chains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin
from ..._margins.collection import Margins
from ..._utils import Array, Index, take


def as_episodes(
    outcomes: Outcomes, where: Index, data: MarginData
) -> tuple[Index, MarginData]:
    """The records at `where` without their paths. A position repeats by episode."""
    if data.path is None:
        return where, data
    episodes, owner = data.episodes()
    if episodes.upper is not None:
        is_last = np.diff(owner, append=-1) != 0
        episodes = episodes._replace(upper=np.where(is_last, episodes.upper, np.inf))
    return np.arange(len(outcomes.time))[where][owner], episodes


def serving_episodes(
    margins: Margins, outcomes: Outcomes
) -> Iterator[tuple[Margin, Index, MarginData]]:
    """`Margins.serving`, with the records as episodes."""
    for margin, where, data in margins.serving(outcomes):
        yield margin, *as_episodes(outcomes, where, data)


def gradient_by_episode(
    gradient: HazardGradient, outcomes: Outcomes, where: Index
) -> HazardGradient:
    """A gradient in the records' hazards, as one in those of the episodes at `where`.

    H(t) = H_1(stop_1) + sum_{e > 1} [H_e(stop_e) - H_e(start_e)], the entry time lies
    in the first episode, and the event in the last.
    """
    gradient = gradient.take(where)
    if outcomes.path is None:
        return gradient
    record = np.asarray(where)
    is_first, is_last = (
        np.diff(record, prepend=-1) != 0,
        np.diff(record, append=-1) != 0,
    )
    cumulative, log_hazard, increment, entry = gradient
    return HazardGradient(
        cumulative,
        None if log_hazard is None else log_hazard * is_last,
        None if increment is None else increment * is_last,
        np.where(is_first, 0.0 if entry is None else entry, -cumulative),
    )


def count_values(outcomes: Outcomes) -> int:
    """The number of records and of changes on their paths."""
    changes = 0 if outcomes.path is None else len(outcomes.path.until)
    return len(outcomes.time) + changes


def with_earlier(records: Outcomes | MarginData, field: str) -> Array | None:
    """A field's values at the records, followed by those on their paths."""
    last = getattr(records, field)
    if last is None or records.path is None:
        return last
    earlier = getattr(records.path, field)
    # A member uses only the first rows of the covariates.
    return np.hstack([last, earlier[: len(last)] if last.ndim > 1 else earlier])


def with_values(outcomes: Outcomes, field: str, values: Array | None) -> Outcomes:
    """The data with other values of a field, laid out as `with_earlier` gives them."""
    size, path = len(outcomes.time), outcomes.path
    last, earlier = (
        {field: take(values, part)} for part in (slice(size), slice(size, None))
    )
    path = None if path is None else path._replace(**earlier)
    return replace(outcomes, path=path, **last)


def record_weights(outcomes: Outcomes, where: Index) -> Array | float:
    """What multiplies the scores of the records at `where` in their cluster's sum."""
    weight = take(outcomes.record_weight, where)
    return 1.0 if weight is None else weight


def continuing(outcomes: Outcomes) -> Array:
    """Which records start just when another of their cluster stops.

    None do, unless most late records do: entries on a coarse scale tie by chance.
    """
    none = np.zeros(len(outcomes.time), dtype=bool)
    if outcomes.entry is None or len(none) == outcomes.n_clusters:
        return none
    cluster, late = outcomes.cluster, outcomes.entry > 0
    stops = np.sort(cluster + 1j * outcomes.last_observed)
    starts = cluster + 1j * outcomes.entry
    follows = late & (stops[np.searchsorted(stops[:-1], starts)] == starts)
    return follows if 2 * follows.sum() > late.sum() else none


def is_one_follow_up(outcomes: Outcomes) -> bool:
    """Whether no two records of a cluster are ever at risk together."""
    if outcomes.entry is None:
        return len(outcomes.time) == outcomes.n_clusters
    entry, time, same = outcomes.entry, outcomes.time, np.diff(outcomes.cluster) == 0
    if (same & (time[1:] < time[:-1])).any():  # most tables are in order already
        order = np.lexsort((time, outcomes.cluster))
        entry, time = entry[order], time[order]
    return not (same & (entry[1:] < time[:-1])).any()
