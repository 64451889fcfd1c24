"""What margins hand to copulas, and the derivatives that come back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._utils import Array, take


class Hazards(NamedTuple):
    """Members on the scale of the cumulative hazard H = -log S.

    Margins make them flat, one value per entry. Copulas get them as (d, n) blocks with
    a cluster in each column. An absent member is censored at H = 0.
    """

    cumulative: Array  # at the exact time, or at the lower end
    event: Array  # whether the time is exact
    log_hazard: Array | None = None
    increment: Array | None = (
        None  # H(upper) - H(lower); inf where there is no upper end
    )
    entry: Array | None = None  # H at the entry time
    subcluster: Array | None = None
    failure_order: Any = None  # orders and ties the failures, for common shocks
    # Which events share a step of their margin with others. `increment` spans that step,
    # and a model decides whether its copula sees an interval there or a point.
    tied: Array | None = None

    @classmethod
    def censored(cls, cumulative: Array, subcluster: Array | None = None) -> Hazards:
        """Members that are known only to have outlived their H."""
        return cls(
            cumulative, np.zeros(cumulative.shape, dtype=bool), subcluster=subcluster
        )

    def at_entry(self) -> Hazards:
        """The same members, known only to have outlived their entry times."""
        assert self.entry is not None
        entered = Hazards.censored(self.entry, self.subcluster)
        return entered._replace(failure_order=self.failure_order)

    def take(self, index: Any) -> Hazards:
        """Select entries of flat hazards, or columns of a block."""
        return Hazards._make(take(array, index) for array in self)


class HazardGradient(NamedTuple):
    """Derivatives in each field of `Hazards`. None is 0."""

    cumulative: Array
    log_hazard: Array | None = None
    increment: Array | None = None  # with the lower end held still
    entry: Array | None = None

    def take(self, index: Any) -> HazardGradient:
        """Select entries."""
        return HazardGradient._make(take(array, index) for array in self)
