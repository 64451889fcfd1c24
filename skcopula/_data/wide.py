"""Right-censored times as a dense table, for code that compares members by column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils import Array, Index


@dataclass(frozen=True, eq=False)
class Wide:
    """The (d, n) view that `Outcomes.wide` gives. A time of 0 is an absent member."""

    time: Array
    event: Array
    names: tuple[str, ...]
    weight: Array | None = None

    @property
    def n_members(self) -> int:
        return self.time.shape[0]

    @property
    def n_rows(self) -> int:
        return self.time.shape[1]

    @property
    def present(self) -> Array:
        """Which members were observed at all."""
        return self.time > 0

    def take(self, rows: Index) -> Wide:
        weight = None if self.weight is None else self.weight[rows]
        return Wide(self.time[:, rows], self.event[:, rows], self.names, weight)

    def informative_rows(self) -> Index:
        """Index the rows that hold a member and have weight, for `take`."""
        keep = self.present.any(axis=0)
        if self.weight is not None:
            keep &= self.weight > 0
        return slice(None) if keep.all() else np.flatnonzero(keep)
