"""The record of a fit's covariances, which outlives its data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..._storage.registry import stored
from ..._utils import Array


@stored("Uncertainty")
class Uncertainty(NamedTuple):
    """Covariances of a result's estimates. They have NaN where the data give none."""

    covariance: Array  # of `Result.parameters` on their link scales; 0 if fixed
    method: str
    margin_covariances: list[Array]  # each distinct margin's, in its working parameters
    degrees_of_freedom: float = np.inf  # of Student's t, for intervals and tests
    on_one_cluster: tuple[str, ...] = ()  # these lack a standard error for that reason
    # The jackknife's offset, centre and standard error of theta on a scale of its own.
    theta_scale: tuple[float, float, float] | None = None
    infinite: tuple[str, ...] = ()  # the parameters that have no finite estimate
    on_few_clusters: tuple[str, ...] = ()  # these have a doubtful standard error
    stretches: Array | None = None  # (2, p): factors on a Wald interval's two halves

    @property
    def finite_df(self) -> float:
        """The degrees of freedom, capped where Student's t is as good as normal."""
        return min(self.degrees_of_freedom, 1e10)

    def quantile(self, level: float) -> float:
        """How many standard errors an interval reaches on either side."""
        return float(stdtrit(self.finite_df, (1 + level) / 2))
