"""The null distribution of a likelihood ratio that ignores the clusters.

Let the smaller model be the constraint C' psi = const in the larger, whose information
is A and whose cluster-robust covariance is V. Then the ratio tends to

    sum_j lambda_j chi2(1),   lambda = the eigenvalues of (C' A^-1 C)^-1 C' V C.

By Satterthwaite's rule, LR / sum(lambda) is about F(d, d nu), for the
d = sum(lambda)^2 / sum(lambda^2) and the nu degrees of freedom of V.

Sources: Kent (1982); Rao and Scott (1984); Lumley and Scott (2014).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from .._inference.fit.covariance import Uncertainty, finite
from .._inference.fit.result import Result
from .._inference.uncertainty.sandwich import propagate
from .._utils import Array
from ._nesting import log_hazard_gradients


class RaoScott(NamedTuple):
    """The design effects lambda, and the degrees of freedom of their estimate."""

    design_effects: Array
    df: float

    def pvalue(self, statistic: float) -> float:
        total = self.design_effects.sum()
        df = total**2 / np.sum(self.design_effects**2)
        return float(stats.f.sf(statistic / total, df, df * finite(self.df)))


def rao_scott(smaller: Result, larger: Result, uncertainty: Uncertainty) -> RaoScott:
    """The design effects of the larger model's further parameters; NaN if unknown."""
    first = len(larger.free)
    jacobian = larger.parameters().jacobian[first:, first:]
    robust = uncertainty.working_covariance
    if robust is None:
        reported = uncertainty.covariance[first:, first:]
        robust = propagate(np.linalg.pinv(jacobian), reported)
    else:
        robust = robust[first:, first:]
    margins = larger.model.known_margins
    samples = [data for _, _, data in margins.serving(larger.outcomes)]
    alone = zip(margins.parametric(), samples, strict=True)
    naive = linalg.block_diag(*(m.stand_alone_covariance(data) for m, data in alone))
    n_tested = larger.n_parameters - smaller.n_parameters
    if np.isnan(naive + robust).any() or np.isnan(uncertainty.covariance).any():
        return RaoScott(np.full(n_tested, np.nan), np.inf)
    # The smaller model moves the cumulative hazards in some of the larger one's
    # directions. The constraint is what is orthogonal to those.
    of_larger, of_smaller = map(log_hazard_gradients, (larger, smaller))
    shared = np.linalg.lstsq(of_larger, of_smaller, rcond=None)[0]
    tested = np.linalg.svd(shared)[0][:, -n_tested:]
    variance = tested.T @ robust @ tested
    effects = linalg.eigvalsh(variance, tested.T @ naive @ tested)
    # Each scarce estimate counts by the share of its variance that is tested.
    scarce = uncertainty.scarce[uncertainty.scarce >= first]
    covariances = jacobian[scarce - first] @ robust @ tested
    explained = np.sum(covariances @ np.linalg.pinv(variance) * covariances, axis=1)
    df = uncertainty.df_of(np.array(1.0), zip(scarce, np.sqrt(explained), strict=True))
    return RaoScott(np.maximum(effects, 0.0), float(df))
