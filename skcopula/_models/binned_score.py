"""Place rows in the cells of a time grid, and score a model by those cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._data.size_limits import MAX_BINS, MAX_OPERATIONS, check_limit
from .._data.wide import Wide
from .._data.wide_format.reader import check_timeline
from .._inference.simulate.follow_up import FollowUp
from .._margins.extrapolation import extrapolating
from .._utils import Array, check_count
from .unwrap.fitted import FittedModel
from .unwrap.rows import as_rows, take_rows

_AUTOMATIC_BINS = 10
_EVENTS_PER_BIN = 5
# Just short of halfway, so that an edge is never a round time at which a curve jumps.
_PAST_EVENT = 0.499_937
# A difference of survival probabilities has few correct digits below this.
SMALLEST_PROBABILITY = 1e-12
_TIMES_PER_CALL = 2_000_000


def _quantile_edges(time: Array, weight: Array, n_bins: int | None) -> Array:
    """Edges between distinct times that leave about the same weight in each bin."""
    times, position = np.unique(time, return_inverse=True)
    if len(times) < 2:
        return times * (1 + 1e-9)
    reached = np.bincount(position, weight).cumsum()
    if n_bins is None:
        n_bins = int(np.clip(reached[-1] // _EVENTS_PER_BIN, 2, _AUTOMATIC_BINS))
    levels = reached[-1] * (np.arange(1, n_bins) / n_bins - 1e-12)
    last = np.unique(np.minimum(np.searchsorted(reached, levels), len(times) - 2))
    return times[last] + _PAST_EVENT * np.diff(times)[last]


def _check_edges(edges: Any) -> Array:
    edges = check_timeline(edges)
    check_limit(len(edges), MAX_BINS, "edges", "Use a coarser grid.")
    edges = np.unique(edges[(edges > 0) & (edges < np.inf)])
    if not edges.size:
        raise ValueError("bins has no positive, finite edge. Pass at least one time.")
    return edges


def inner_edges(wide: Wide, bins: Any) -> list[Array]:
    """Each member's inner edges."""
    if np.iterable(bins) and not isinstance(bins, str):
        bins = list(bins)
        if not any(map(np.iterable, bins)):
            return [_check_edges(bins)] * wide.n_members
        if len(bins) != wide.n_members:
            raise ValueError(
                f"bins has {len(bins)} lists of edges for {wide.n_members} members. "
                "Pass one for each member, or a single flat list."
            )
        return [_check_edges(own) for own in bins]
    if bins is not None:
        bins = check_count(bins, "bins", 2)
        check_limit(bins, MAX_BINS, "bins", "Use a coarser grid.")
    weight = np.broadcast_to(
        1.0 if wide.weight is None else wide.weight, wide.time.shape
    )
    events = wide.event & (weight > 0)
    pool = events if events.any() else wide.present & (weight > 0)
    pooled = _quantile_edges(wide.time[pool], weight[pool], bins)
    return [
        _quantile_edges(time[own], frequency[own], bins)
        if frequency[own].sum() >= 2 * _EVENTS_PER_BIN
        else pooled
        for time, frequency, own in zip(wide.time, weight, events, strict=True)
    ]


def check_scorable(wide: Wide) -> None:
    """Refuse rows that hold nothing, or too many pairs of members."""
    if not wide.take(wide.informative_rows()).n_rows:
        raise ValueError("Every row is empty, so there is nothing to score.")
    sizes = wide.present.sum(axis=0).astype(float)
    check_limit(
        2 * (sizes @ (sizes - 1)) * wide.n_members,
        MAX_OPERATIONS,
        "times to predict at",
        "Score fewer rows, or fewer members.",
    )


def is_from_data(bins: Any) -> bool:
    """Whether the grid is made from the rows that it will score."""
    return bins is None or isinstance(bins, Integral)


@dataclass(frozen=True, eq=False)
class Cells:
    """Each member's bin, as (d, n) arrays.

    Follow-up is cut back to the last edge that it reached, so that a censored member
    is known to outlive its bin's lower edge. For the score to stay proper an event has
    to be treated alike: it counts with the probability `counted` that its follow-up
    would have reached the upper edge, and otherwise as outliving the lower one.
    """

    edges: Array  # (d, k): from 0, padded with inf
    position: Array
    counted: Array
    present: Array
    shared_follow_up: bool

    @classmethod
    def of(cls, wide: Wide, bins: Any) -> Cells:
        """Lay a grid over validated pairs."""
        check_scorable(wide)
        inner = inner_edges(wide, bins)
        edges = np.full((wide.n_members, max(map(len, inner)) + 2), np.inf)
        position = np.empty(wide.time.shape, dtype=int)
        for member, (own, time) in enumerate(zip(inner, wide.time, strict=True)):
            edges[member, : len(own) + 1] = np.append(0.0, own)
            position[member] = np.where(
                wide.event[member],
                np.searchsorted(own, time),
                np.searchsorted(own, time, side="right"),
            )
        follow_up = FollowUp.of(wide)
        upper = np.take_along_axis(edges, position + 1, 1)
        counted = follow_up.lasts_until(upper) * (wide.event & (upper < np.inf))
        return cls(edges, position, counted, wide.present, follow_up.shared)

    def take(self, rows: Array) -> Cells:
        """Select rows."""
        return replace(
            self,
            position=self.position[:, rows],
            counted=self.counted[:, rows],
            present=self.present[:, rows],
        )

    def log_scores(self, fitted: FittedModel, X: Any) -> Array:
        """Each row's mean, over every two of its members, of the log probability."""
        n_members, n_rows = self.present.shape
        X = as_rows(X) if fitted.has_covariates else None
        sizes, totals = self.present.sum(axis=0), np.zeros(n_rows)
        for first in range(n_members):
            partners = self.present & self.present[first]
            partners[:first] = False
            partners[first] &= sizes == 1  # a lone member is its own partner
            second, rows = np.nonzero(partners)
            if rows.size:
                members = np.array([np.full(len(rows), first), second])
                scores = self._pair_scores(fitted, X, members, rows)
                totals += np.bincount(rows, scores, n_rows)
        return totals / np.maximum(sizes * (sizes - 1) / 2, 1)

    def _pair_scores(
        self, fitted: FittedModel, X: Any, members: Array, rows: Array
    ) -> Array:
        position, counted = self.position[members, rows], self.counted[members, rows]
        alone = members[0] == members[1]
        position[1, alone], counted[1, alone] = 0, 0.0
        # The corners of the cell: lower and upper edges of the first, then the second.
        steps = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
        corner, pair = np.nonzero((steps[:, :, None] <= (counted > 0)[:, None]).all(0))
        survival = np.zeros((4, len(rows)))
        survival[corner, pair] = self._survival(
            fitted,
            X,
            members[:, pair],
            position[:, pair] + steps[:, corner],
            rows[pair],
        )
        lower, first, second, upper = survival
        probabilities = [
            lower - first - second + upper,
            lower - first,
            lower - second,
            lower,
        ]
        both = counted.min(axis=0) if self.shared_follow_up else counted.prod(axis=0)
        weights = [
            both,
            counted[0] - both,
            counted[1] - both,
            1 - counted.sum(0) + both,
        ]
        logs = np.log(np.maximum(probabilities, SMALLEST_PROBABILITY))
        return np.sum(np.array(weights) * logs, axis=0)

    def _survival(
        self, fitted: FittedModel, X: Any, members: Array, position: Array, rows: Array
    ) -> Array:
        """The model's joint survival at edges of two members, given as (2, m)."""
        n_members, width = self.edges.shape
        spread: Array | slice = slice(None)
        if not fitted.has_covariates:  # rows in one cell share their prediction
            code = (members[1] * width + position[0]) * width + position[1]
            _, distinct, spread = np.unique(
                code, return_index=True, return_inverse=True
            )
            members, position = members[:, distinct], position[:, distinct]
        times, values = self.edges[members, position], np.empty(members.shape[1])
        size = max(_TIMES_PER_CALL // n_members, 1)
        for start in range(0, len(values), size):
            block = slice(start, start + size)
            T = np.zeros((len(values[block]), n_members))
            for side in (1, 0):
                T[np.arange(len(T)), members[side, block]] = times[side, block]
            given = (take_rows(X, rows[block]),) if fitted.has_covariates else ()
            with extrapolating():
                values[block] = fitted.estimator.predict_survival(*given, T)
        return values[spread]
