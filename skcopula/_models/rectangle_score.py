"""Score a model by the boxes in which lifetimes with intervals or entry times lie."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._data.outcomes import Outcomes
from .._data.wide import Wide
from .._inference.simulate.follow_up import FollowUp
from .._margins.extrapolation import extrapolating
from .._utils import Array, chunks
from .binned_score import SMALLEST_PROBABILITY, Cells, check_scorable, inner_edges
from .unwrap.fitted import FittedModel
from .unwrap.rows import as_rows, take_rows


def cells_of(outcomes: Outcomes, bins: Any) -> Cells | Rectangles:
    """Where each member lies, in the form that suits what was seen."""
    if outcomes.is_right_censored:
        return Cells.of(outcomes.wide("The binned score"), bins)
    return Rectangles.of(outcomes, bins)


@dataclass(frozen=True, eq=False)
class Rectangles:
    """Each member's (lower, upper], and its entry time, as (d, n) arrays.

    An interval or a censored time is its own box. An exact time gets its bin, cut to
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
        check_scorable(Wide(last, failed, names, weight))
        edges = inner_edges(Wide(last, failed, names, weight), bins)
        followed = Wide(last - entry, failed, names, weight)
        end = entry + FollowUp.of(followed).draw(np.random.default_rng(0))
        for member, rows in enumerate(exact):
            own = np.concatenate([[0.0], edges[member], [np.inf]])
            above = np.searchsorted(own, lower[member, rows])
            lower[member, rows] = np.maximum(own[above - 1], entry[member, rows])
            upper[member, rows] = np.minimum(own[above], end[member, rows])
        return cls(lower, upper, entry, present)

    def take(self, rows: Array) -> Rectangles:
        """Select rows."""
        return Rectangles(*(field[:, rows] for field in vars(self).values()))

    def log_scores(self, fitted: FittedModel, X: Any) -> Array:
        """Each row's mean, over every two of its members, of the log probability.

        It is the probability given that all members outlived their entry times.
        """
        X = as_rows(X) if fitted.has_covariates else None
        sizes, totals = self.present.sum(axis=0), np.zeros(self.present.shape[1])
        entered, late = np.ones(len(sizes)), np.flatnonzero(self.entry.any(axis=0))
        entered[late] = _survival(fitted, X, self.entry[:, late], late)
        for pair in combinations_with_replacement(range(len(self.present)), 2):
            members = sorted(set(pair))  # a lone member is its own partner
            both = self.present[members].all(axis=0)
            rows = np.flatnonzero(both & ((sizes == 1) == (len(members) == 1)))
            chance = self._chance(fitted, X, members, rows)
            chance /= np.maximum(entered[rows], np.finfo(float).tiny)
            totals[rows] += np.log(np.maximum(chance, SMALLEST_PROBABILITY))
        return totals / np.maximum(sizes * (sizes - 1) / 2, 1)

    def _chance(
        self, fitted: FittedModel, X: Any, members: list[int], rows: Array
    ) -> Array:
        """The probability of one or two members' box, from its corners."""
        chance = np.zeros(len(rows))
        for corner in np.ndindex((2,) * len(members)):
            times = self.entry[:, rows]
            for member, is_upper in zip(members, corner, strict=True):
                times[member] = (self.upper if is_upper else self.lower)[member, rows]
            finite = (times < np.inf).all(axis=0)
            survival = _survival(fitted, X, times[:, finite], rows[finite])
            chance[finite] += (-1) ** sum(corner) * survival
        return chance


def _survival(fitted: FittedModel, X: Any, times: Array, rows: Array) -> Array:
    """The model's joint survival at (d, m) times, with the covariates of `rows`."""
    values = np.empty(len(rows))
    for chunk in chunks(len(rows), len(times)):
        given = (take_rows(X, rows[chunk]),) if fitted.has_covariates else ()
        with extrapolating():
            values[chunk] = fitted.estimator.predict_survival(*given, times[:, chunk].T)
    return values
