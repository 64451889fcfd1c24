"""Choose the edges of the time bins in which a model is scored."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._data.parse.arguments import check_timeline
from ..._data.size_limits import MAX_BINS, MAX_OPERATIONS, check_limit
from ..._data.wide import Wide
from ..._utils import Array, check_count

_AUTOMATIC_BINS = 10
_EVENTS_PER_BIN = 5
# Just short of halfway, so that an edge is never a round time at which a curve jumps.
_PAST_EVENT = 0.499_937


def _quantile_edges(time: Array, weight: Array, n_bins: int | None) -> Array:
    """Edges between distinct times that leave about the same weight in each bin."""
    times, position = np.unique(time, return_inverse=True)
    if len(times) < 2:
        return times * (1 + 1e-9)
    cumulative = np.bincount(position, weight).cumsum()
    if n_bins is None:
        n_bins = int(np.clip(cumulative[-1] // _EVENTS_PER_BIN, 2, _AUTOMATIC_BINS))
    quantiles = cumulative[-1] * (np.arange(1, n_bins) / n_bins - 1e-12)
    last = np.unique(np.minimum(np.searchsorted(cumulative, quantiles), len(times) - 2))
    return times[last] + _PAST_EVENT * np.diff(times)[last]


def _check_edges(edges: Any) -> Array:
    edges = check_timeline(edges)
    check_limit(len(edges), MAX_BINS, "edges", "Use a coarser grid.")
    edges = np.unique(edges[(edges > 0) & (edges < np.inf)])
    if not edges.size:
        raise ValueError("bins has no positive, finite edge. Pass at least one time.")
    return edges


def inner_edges(wide: Wide, bins: Any) -> list[Array]:
    """Each member's edges between 0 and infinity."""
    if np.iterable(bins) and not isinstance(bins, str):
        bins = list(bins)
        if not any(map(np.iterable, bins)):
            return [_check_edges(bins)] * wide.n_members
        if len(bins) != wide.n_members:
            raise ValueError(
                f"bins has {len(bins)} lists of edges for {wide.n_members} members. "
                "Pass one for each member, or a single flat list."
            )
        return [_check_edges(edges) for edges in bins]
    if bins is not None:
        bins = check_count(bins, "bins", 2)
        check_limit(bins, MAX_BINS, "bins", "Use a coarser grid.")
    weight = np.ones(wide.time.shape) * (1.0 if wide.weight is None else wide.weight)
    events = wide.event & (weight > 0)
    pool = events if events.any() else wide.present & (weight > 0)
    pooled = _quantile_edges(wide.time[pool], weight[pool], bins)
    return [
        _quantile_edges(time[event], frequency[event], bins)
        if frequency[event].sum() >= 2 * _EVENTS_PER_BIN
        else pooled
        for time, frequency, event in zip(wide.time, weight, events, strict=True)
    ]


def check_scorable(wide: Wide) -> None:
    """Refuse rows that hold nothing, or too many pairs of members."""
    if not wide.take(wide.informative_rows()).n_rows:
        raise ValueError("Every row is empty, so there is nothing to score.")
    sizes = wide.present.sum(axis=0).astype(float)
    n_times = 2 * (sizes @ (sizes - 1)) * wide.n_members
    remedy = "Score fewer rows, or fewer members."
    check_limit(n_times, MAX_OPERATIONS, "times to predict at", remedy)
