"""A frozen scipy distribution as a margin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.outcomes import Sample
from ..._utils import Array
from ..base import Margin


@dataclass(frozen=True, eq=False)
class DistributionMargin(Margin):
    """A known continuous distribution on the positive numbers."""

    distribution: Any

    def cumulative_hazard(self, sample: Sample) -> Array:
        with np.errstate(divide="ignore", over="ignore"):  # inf past the support
            return -self.distribution.logsf(sample.time)

    def likelihood_terms(self, sample: Sample) -> tuple[Array, Array]:
        cumulative = self.cumulative_hazard(sample)
        with np.errstate(divide="ignore", over="ignore"):
            log_density = self.distribution.logpdf(sample.time)
        return cumulative, log_density + np.where(np.isinf(cumulative), 0, cumulative)

    def inverse(self, cumulative: Array, sample: Sample) -> Array:
        # Only where it matters is the slower, exact route taken for early failures.
        time = self.distribution.isf(np.exp(-cumulative))
        early = cumulative < 1e-3
        time[early] = self.distribution.ppf(-np.expm1(-cumulative[early]))
        return np.maximum(time, np.finfo(float).tiny)

    def to_lifelines(
        self, sample: Sample | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        return self.distribution
