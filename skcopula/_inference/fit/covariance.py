"""The record of a fit's covariances, which outlives its data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..._storage.registry import stored
from ..._utils import Array

# The inverse Hessian, with the degrees of freedom of `Result.student_df`.
HESSIAN_WITH_T = "inverse Hessian, Student's t"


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
    # (p,): the degrees of freedom of estimates that rest on few of the clusters, and
    # inf for the others. None if there are no such estimates.
    scarce_df: Array | None = None
    baseline_df: Array | None = None  # the same, with any others that have their own
    # Of all working parameters, if the reported ones are too collinear to predict from.
    working_covariance: Array | None = None

    @property
    def trusts_model(self) -> bool:
        """Whether the covariance is an inverse Hessian, and not a robust one."""
        return self.method.startswith("inverse Hessian")

    @property
    def df(self) -> Array:
        """(p,): each parameter's degrees of freedom."""
        common = np.full(len(self.covariance), self.degrees_of_freedom)
        df = self.scarce_df if self.baseline_df is None else self.baseline_df
        return common if df is None else np.where(df < np.inf, df, common)

    @property
    def scarce(self) -> Array:
        """The positions of the estimates that have degrees of freedom of their own."""
        df = np.empty(0) if self.scarce_df is None else self.scarce_df
        return np.flatnonzero(df < np.inf)

    def df_of(self, variance: Array, covariances: Iterable[tuple[int, Array]]) -> Array:
        """The degrees of freedom of other estimates, given how they move with these.

        A parameter with the correlation R explains the share R^2 of the variance, which
        by Satterthwaite (1946) leaves at most df / R^4 degrees of freedom.
        """
        least = np.full(np.shape(variance), self.degrees_of_freedom)
        for position, covariance in covariances:
            product = variance * self.covariance[position, position]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                explained = np.minimum(covariance**2 / product, 1.0)
                least = np.fmin(least, self.df[position] / explained**2)
        return least


def finite(df: Array | float) -> Array:
    """Degrees of freedom, capped where Student's t is as good as normal."""
    return np.minimum(df, 1e10)


def t_quantile(level: float, df: Array | float) -> Array:
    """How many standard errors an interval reaches on either side."""
    return stdtrit(finite(df), (1 + level) / 2)
