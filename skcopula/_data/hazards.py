"""What margins hand to copulas, and the derivatives that come back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._utils import Array, take


class Hazards(NamedTuple):
    """Members on the scale of the cumulative hazard H = -log S.

    Margins return flat arrays, one value per record. Copulas get (d, n) blocks with a
    cluster in each column. An absent member is censored at H = 0.
    """

    cumulative: Array  # H at the exact time, or at the lower end
    event: Array  # whether the time is exact
    log_hazard: Array | None = None  # log h at the exact time
    increment: Array | None = None  # H(upper) - H(lower); inf without an upper end
    entry: Array | None = None  # H at the entry time, under left truncation
    subcluster: Array | None = None  # as in `Outcomes`
    failure_order: Any = None  # as in `Outcomes`
    # Which events share a jump of a nonparametric margin with others. `increment` spans
    # that jump, and the model decides whether the copula gets an interval or a point.
    tied: Array | None = None
    # Which records have a margin without a density (Kaplan-Meier, Turnbull, Cox). Their
    # `log_hazard` is set to H, so that the density h exp(-H) counts as a factor of 1.
    no_density: Array | None = None

    @classmethod
    def censored(cls, cumulative: Array, subcluster: Array | None = None) -> Hazards:
        """Members that are known only to have outlived their H."""
        event = np.zeros(cumulative.shape, dtype=bool)
        return cls(cumulative, event, subcluster=subcluster)

    def at_entry(self) -> Hazards:
        """The same members, known only to have outlived their entry times."""
        assert self.entry is not None
        entered = Hazards.censored(self.entry, self.subcluster)
        return entered._replace(failure_order=self.failure_order)

    def take(self, index: Any) -> Hazards:
        """Select records of flat hazards, or columns of a block."""
        return Hazards._make(take(array, index) for array in self)


class HazardGradient(NamedTuple):
    """Derivatives with respect to each field of `Hazards`. None stands for 0."""

    cumulative: Array
    log_hazard: Array | None = None
    increment: Array | None = None  # with the lower end fixed
    entry: Array | None = None

    def take(self, index: Any) -> HazardGradient:
        return HazardGradient._make(take(array, index) for array in self)
