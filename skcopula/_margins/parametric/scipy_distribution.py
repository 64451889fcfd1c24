"""A frozen scipy distribution as a margin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.outcomes import MarginData
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Margin


@stored("DistributionMargin")
@dataclass(frozen=True, eq=False)
class DistributionMargin(Margin):
    """A known continuous distribution on the positive numbers."""

    distribution: Any

    def cumulative_hazard(self, data: MarginData) -> Array:
        with np.errstate(divide="ignore", over="ignore"):  # inf past the support
            return -self.distribution.logsf(data.time)

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        cumulative = self.cumulative_hazard(data)
        with np.errstate(divide="ignore", over="ignore"):
            log_density = self.distribution.logpdf(data.time)
        return cumulative, log_density + np.where(np.isinf(cumulative), 0, cumulative)

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        # Only where it matters is the slower, exact route taken for early failures.
        time = self.distribution.isf(np.exp(-cumulative))
        early = cumulative < 1e-3
        time[early] = self.distribution.ppf(-np.expm1(-cumulative[early]))
        return np.maximum(time, np.finfo(float).tiny)
