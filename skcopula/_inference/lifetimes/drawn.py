"""Lifetimes under a batch of posterior draws, so that one pass summarises them all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.outcomes import Outcomes
from ..._utils import Array
from .base import Breakpoints, Lifetimes


@dataclass(frozen=True, eq=False)
class EachDraw(Lifetimes):
    """A row for each pair of a draw and a row of other lifetimes.

    The model is a batch. Its `select(draws)` reads the columns of the times as equal
    runs, one for each of those draws, so the other lifetimes need know nothing of it.
    """

    lifetimes: Lifetimes
    draw: Array
    row: Array

    @classmethod
    def of(cls, lifetimes: Lifetimes, n_draws: int) -> EachDraw:
        """All the rows under the first draw, then under the second, and so on."""
        pairs = np.arange(n_draws * len(lifetimes))
        return cls(lifetimes, *np.divmod(pairs, max(len(lifetimes), 1)))

    def __len__(self) -> int:
        return len(self.row)

    @property
    def asked(self) -> Outcomes:
        return self.lifetimes.asked

    def survival(self, model: Any, times: Array) -> Array:
        times = np.broadcast_to(times, (len(self), times.shape[-1]))
        result, order = np.empty(times.shape), np.argsort(self.row, kind="stable")
        rows, starts = np.unique(self.row[order], return_index=True)
        for row, pairs in zip(rows[:, None], np.split(order, starts[1:]), strict=False):
            drawn, runs = model.select(self.draw[pairs]), times[pairs]
            survival = self.lifetimes.take(row).survival(drawn, runs.ravel())
            result[pairs] = survival.reshape(runs.shape)
        return result

    def take(self, rows: Array) -> EachDraw:
        return replace(self, draw=self.draw[rows], row=self.row[rows])

    def breakpoints(self, model: Any) -> Breakpoints:
        rows, back = np.unique(self.row, return_inverse=True)
        shared, by_row, steps = self.lifetimes.take(rows).breakpoints(model)
        return Breakpoints(shared, None if by_row is None else by_row[back], steps)

    def known_until(self, model: Any) -> Array:
        return self.lifetimes.known_until(model)[self.row]
