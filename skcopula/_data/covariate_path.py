"""Time-varying covariates: the earlier episodes of lifetimes in start-stop form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._storage.registry import stored
from .._utils import Array, take

# What may change from one episode of a lifetime to the next.
VARYING = ("covariates", "stratum", "offset")


def ragged_index(starts: Array, sizes: Array) -> Array:
    """The positions in runs of these sizes, one run after another."""
    shifts = np.repeat(starts - (sizes.cumsum() - sizes), sizes)
    return np.arange(len(shifts)) + shifts


@stored("CovariatePath")
class CovariatePath(NamedTuple):
    """The c changes in the covariates of m records, in the order of record and time.

    The values of a change hold on (the record's previous change, `until`], and those of
    its first change from time 0. The record's own values hold after its last change.
    """

    starts: Array  # (m + 1,) record i has the changes starts[i]:starts[i + 1]
    until: Array  # (c,)
    covariates: Array | None = None  # (p, c)
    stratum: Array | None = None  # (c,)
    offset: Array | None = None  # (c,)

    @property
    def record(self) -> Array:
        """The record to which each change belongs."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, records: Any) -> CovariatePath:
        """The paths of some records, which may repeat."""
        first = self.starts[:-1][records]
        sizes = self.starts[1:][records] - first
        changes = ragged_index(first, sizes)
        fields = (take(values, changes) for values in self[1:])
        return CovariatePath(np.append(0, sizes.cumsum()), *fields)
