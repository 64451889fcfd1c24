"""The binned log score under interval censoring or left truncation.

For two members in the rectangle (a1, b1] x (a2, b2], and all members' entry times e,

    score = log P(a1 < T1 <= b1, a2 < T2 <= b2, the others outlive e) - log S(e).

The rectangle probability is the alternating sum of S at the four corners.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..._data.outcomes import Outcomes
from ..._data.wide import Wide
from ..._inference.simulate.follow_up import FollowUp
from ..._utils import Array, chunks
from .cells import SMALLEST_PROBABILITY, RowSurvival
from .grid import check_scorable, inner_edges


@dataclass(frozen=True, eq=False)
class Rectangles:
    """Each member's (lower, upper], and its entry time, as (d, n) arrays.

    An interval or a censored time is kept as it is. An exact time gets its bin, cut to
    the member's follow-up as a censored time is, which keeps the score proper. The
    event hides the end of that follow-up, so the end is drawn, with a fixed seed.
    """

    lower: Array
    upper: Array
    entry: Array
    present: Array

    @classmethod
    def of(cls, outcomes: Outcomes, bins: Any) -> Rectangles:
        """Lay a grid over the exact times of validated outcomes."""
        grid, weight, names = outcomes.grid, outcomes.weight, outcomes.names
        lower, exact = grid.gather(outcomes.time).copy(), grid.gather(outcomes.event)
        upper, entry = np.full(lower.shape, np.inf), np.zeros(lower.shape)
        if outcomes.upper is not None:
            upper = grid.gather(outcomes.upper, np.inf).copy()
        if outcomes.entry is not None:
            entry = grid.gather(outcomes.entry)
        present, failed = grid.gather(outcomes.present), grid.gather(outcomes.failed)
        last = np.where(upper < np.inf, upper, lower)
        check_scorable(wide := Wide(last, failed, names, weight))
        edges = inner_edges(wide, bins)
        followed = Wide(last - entry, failed, names, weight)
        end = entry + FollowUp.of(followed).draw(np.random.default_rng(0))
        for member, rows in enumerate(exact):
            cuts = np.concatenate([[0.0], edges[member], [np.inf]])
            above = np.searchsorted(cuts, lower[member, rows])
            lower[member, rows] = np.maximum(cuts[above - 1], entry[member, rows])
            upper[member, rows] = np.minimum(cuts[above], end[member, rows])
        return cls(lower, upper, entry, present)

    def take(self, rows: Array) -> Rectangles:
        """Select rows."""
        return Rectangles(*(field[:, rows] for field in vars(self).values()))

    def log_scores(self, model: RowSurvival) -> Array:
        """Each row's mean, over every two of its members, of the log probability."""
        sizes, totals = self.present.sum(axis=0), np.zeros(self.present.shape[1])
        entered, delayed = np.ones(len(sizes)), np.flatnonzero(self.entry.any(axis=0))
        entered[delayed] = _survival(model, self.entry[:, delayed], delayed)
        for pair in combinations_with_replacement(range(len(self.present)), 2):
            members = sorted(set(pair))  # a lone member is its own partner
            both = self.present[members].all(axis=0)
            rows = np.flatnonzero(both & ((sizes == 1) == (len(members) == 1)))
            probability = self._probability(model, members, rows)
            probability /= np.maximum(entered[rows], np.finfo(float).tiny)
            totals[rows] += np.log(np.maximum(probability, SMALLEST_PROBABILITY))
        return totals / np.maximum(sizes * (sizes - 1) / 2, 1)

    def _probability(
        self, model: RowSurvival, members: list[int], rows: Array
    ) -> Array:
        """The probability of one or two members' rectangle, from its corners."""
        probability = np.zeros(len(rows))
        for corner in np.ndindex((2,) * len(members)):
            times = self.entry[:, rows]
            for member, is_upper in zip(members, corner, strict=True):
                times[member] = (self.upper if is_upper else self.lower)[member, rows]
            finite = (times < np.inf).all(axis=0)
            survival = _survival(model, times[:, finite], rows[finite])
            probability[finite] += (-1) ** sum(corner) * survival
        return probability


def _survival(model: RowSurvival, times: Array, rows: Array) -> Array:
    """The model's joint survival at (d, m) times, with the covariates of `rows`."""
    values = np.empty(len(rows))
    for chunk in chunks(len(rows), len(times)):
        values[chunk] = model.predict(rows[chunk], times[:, chunk].T)
    return values
