"""The binned log score of right-censored lifetimes.

It is the logarithmic score (Good 1952; Gneiting and Raftery 2007) of the cell
(a1, b1] x (a2, b2] of a time grid in which a pair of members lies. With the model's
joint survival S,

    score = p12           log[S(a1, a2) - S(b1, a2) - S(a1, b2) + S(b1, b2)]
          + (p1 - p12)    log[S(a1, a2) - S(b1, a2)]
          + (p2 - p12)    log[S(a1, a2) - S(a1, b2)]
          + (1 - p1 - p2 + p12) log S(a1, a2).

Follow-up is cut back to the last edge that it reached, so a censored member is known
only to outlive a_j, and has p_j = 0. The score stays proper if an event is treated
alike: p_j is the probability that its follow-up would have reached b_j. That of both,
p12, is min(p1, p2) if the members share their censoring time, and otherwise p1 p2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._data.wide import Wide
from ..._inference.simulate.follow_up import FollowUp
from ..._utils import Array
from .grid import check_scorable, inner_edges

# A difference of survival probabilities has few correct digits below this.
SMALLEST_PROBABILITY = 1e-12
_TIMES_PER_CALL = 2_000_000


class RowSurvival(NamedTuple):
    """The joint survival that a model gives each of the rows being scored."""

    predict: Callable[[Array, Array], Array]  # from m rows' positions and (m, d) times
    differs_by_row: bool


@dataclass(frozen=True, eq=False)
class Cells:
    """Each member's bin, as (d, n) arrays."""

    edges: Array  # (d, k): from 0, padded with inf
    position: Array  # of the bin's lower edge
    counted: Array  # p_j
    present: Array
    shared_follow_up: bool

    @classmethod
    def of(cls, wide: Wide, bins: Any) -> Cells:
        """Lay a grid over validated pairs."""
        check_scorable(wide)
        inner = inner_edges(wide, bins)
        edges = np.full((wide.n_members, max(map(len, inner)) + 2), np.inf)
        position = np.empty(wide.time.shape, dtype=int)
        for member, (cuts, time) in enumerate(zip(inner, wide.time, strict=True)):
            edges[member, : len(cuts) + 1] = np.append(0.0, cuts)
            left, right = cuts.searchsorted(time), cuts.searchsorted(time, "right")
            position[member] = np.where(wide.event[member], left, right)
        follow_up = FollowUp.of(wide)
        upper = np.take_along_axis(edges, position + 1, 1)
        counted = follow_up.lasts_until(upper) * (wide.event & (upper < np.inf))
        return cls(edges, position, counted, wide.present, follow_up.shared)

    def take(self, rows: Array) -> Cells:
        """Select rows."""
        fields = self.position[:, rows], self.counted[:, rows], self.present[:, rows]
        return Cells(self.edges, *fields, self.shared_follow_up)

    def log_scores(self, model: RowSurvival) -> Array:
        """Each row's mean, over every two of its members, of the log probability."""
        n_members, n_rows = self.present.shape
        sizes, totals = self.present.sum(axis=0), np.zeros(n_rows)
        for first in range(n_members):
            partners = self.present & self.present[first]
            partners[:first] = False
            partners[first] &= sizes == 1  # a lone member is its own partner
            second, rows = np.nonzero(partners)
            if rows.size:
                members = np.array([np.full(len(rows), first), second])
                scores = self._pair_scores(model, members, rows)
                totals += np.bincount(rows, scores, n_rows)
        return totals / np.maximum(sizes * (sizes - 1) / 2, 1)

    def _pair_scores(self, model: RowSurvival, members: Array, rows: Array) -> Array:
        position, counted = self.position[members, rows], self.counted[members, rows]
        alone = members[0] == members[1]
        position[1, alone], counted[1, alone] = 0, 0.0
        # The corners of the cell: lower and upper edges of the first, then the second.
        steps = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
        corner, pair = np.nonzero((steps[:, :, None] <= (counted > 0)[:, None]).all(0))
        survival = np.zeros((4, len(rows)))
        at = position[:, pair] + steps[:, corner]
        survival[corner, pair] = self._survival(model, members[:, pair], at, rows[pair])
        lower, first, second, upper = survival
        cell = lower - first - second + upper
        probabilities = [cell, lower - first, lower - second, lower]
        both = counted.min(axis=0) if self.shared_follow_up else counted.prod(axis=0)
        weights = [both, *(counted - both), 1 - counted.sum(axis=0) + both]
        logs = np.log(np.maximum(probabilities, SMALLEST_PROBABILITY))
        return np.sum(np.array(weights) * logs, axis=0)

    def _survival(
        self, model: RowSurvival, members: Array, position: Array, rows: Array
    ) -> Array:
        """The model's joint survival at edges of two members, given as (2, m)."""
        n_members, n_edges = self.edges.shape
        inverse: Array | slice = slice(None)
        if not model.differs_by_row:  # rows in one cell share their prediction
            code = (members[1] * n_edges + position[0]) * n_edges + position[1]
            _, distinct, inverse = np.unique(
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
            values[block] = model.predict(rows[block], T)
        return values[inverse]
