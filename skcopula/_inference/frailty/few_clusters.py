"""How many degrees of freedom the clusters leave for the frailty's variance.

To first order a frailty model is a normal one with a random intercept. A cluster with e
events tells its own level with the precision e / (1 + v e), for a frailty of variance
v. So the information on the coefficients is W + B, from within and between clusters:

    W = sum_ik e_ik (x_ik - m_i) (x_ik - m_i)',   B = sum_i e_i / (1 + v e_i) m_i m_i'

Here e_ik shares out a cluster's events by its records' cumulative hazards, and m_i is
the mean of its covariates. The baseline and the coefficients use up

    u = 1 + trace((W + B)^-1 B)

of the n clusters' degrees of freedom: 1 for a covariate of the cluster, and next to 0
for one that varies within large clusters. A coefficient that has the share b of its
variance from between clusters has (n - u) / b^2 (Satterthwaite 1946).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import lambertw
from scipy.stats import chi2

from ..._data.outcomes import MarginData
from ..._storage.registry import stored
from ..._utils import Array
from ..fit.result import Result, design_effect
from ..uncertainty.effective_clusters import are_few
from ..uncertainty.jackknife import variance_component_cutoff

# With more of the degrees of freedom used up, Student's t on the inverse Hessian covers
# under 92%. Each cluster costs the jackknife a fit.
_MOST_USED, _MOST_REFITS = 1 / 5, 200
# The plain profile interval stays as long as a normal variance's would cover so often.
_LEAST_COVERAGE = 0.92
# Up to so many clusters, of more than two events or of fewer, it covers less than that
# predicts: 91% to 92% at 30. The frailty is skewed, and Cox's jumps take up some of it.
_FEW_LARGE, _FEW_SMALL = 50, 35


@stored("BetweenClusters")
class BetweenClusters(NamedTuple):
    """The degrees of freedom between clusters."""

    clusters: float  # n
    used: float  # u
    events: float  # in a cluster, on average
    shares: Array  # b, for each of `Result.parameters`; 1 for all but coefficients
    design_effect: float  # as in `Result`

    @property
    def left(self) -> float:
        return max(self.clusters - self.used, 1.0)

    @property
    def df(self) -> Array:
        return self.left / np.maximum(self.shares, 1e-6) ** 2

    @property
    def need_jackknife(self) -> bool:
        crowded = _MOST_USED * self.clusters < self.used
        return are_few(self.clusters, 1) or (crowded and self.clusters <= _MOST_REFITS)

    def _misses(self, level: float) -> tuple[float, float]:
        """How often the plain profile interval lies below the truth, and above it.

        A normal variance's estimate is s times the truth, where n s is chi-square on
        n - u degrees of freedom. Its likelihood ratio is n (s - 1 - log s).
        """
        # The two real branches of Lambert's W solve s - 1 - log s = c.
        at = -np.exp(-1 - chi2.ppf(level, 1) / self.clusters)
        low, high = -self.clusters * lambertw(at, [0, -1]).real
        return float(chi2.cdf(low, self.left)), float(chi2.sf(high, self.left))

    @property
    def bias_theta(self) -> bool:
        """Whether the estimate of theta is too low for the plain profile interval."""
        few = self.clusters <= (_FEW_LARGE if self.events > 2 else _FEW_SMALL)
        return few or 1 - sum(self._misses(0.95)) < _LEAST_COVERAGE

    def upper_cutoff(self, level: float) -> float:
        """The ratio at theta's upper end, with the misses that the lower end leaves."""
        left_over = max(
            1 - level - np.nan_to_num(self._misses(level)[1]), (1 - level) / 2
        )
        return variance_component_cutoff(1 - 2 * left_over, self.clusters, self.used)


def _of_margin(
    data: MarginData, cluster: Array, events: Array, copies: Array, variance: float
) -> tuple[float, Array]:
    """u and the coefficients' b, from the records' e_ik and the clusters' weights."""
    totals, weight = np.bincount(cluster, events, len(copies)), events * copies[cluster]
    stratum = np.zeros_like(cluster) if data.stratum is None else data.stratum
    in_stratum, used = np.maximum(np.bincount(stratum, weight), 1e-300), 1.0
    if data.stratum is not None:
        # Each baseline uses up the share of its events that is told between clusters.
        cells, cell = np.unique(stratum * len(copies) + cluster, return_inverse=True)
        which, whose = np.divmod(cells, len(copies))
        sums = np.bincount(cell, events)
        between = sums**2 / np.maximum(totals[whose], 1e-300) * copies[whose]
        used = float(np.sum(between / in_stratum[which]))
    if data.covariates is None or not len(data.covariates):
        return used, np.empty(0)
    means = [np.bincount(stratum, x * weight) / in_stratum for x in data.covariates]
    design = data.covariates - np.array(means)[:, stratum]
    design /= np.maximum(np.abs(design).max(axis=1, keepdims=True), 1e-300)
    centres = np.array([np.bincount(cluster, x * events, len(copies)) for x in design])
    centres = centres / np.maximum(totals, 1e-300)
    design -= centres[:, cluster]
    between = (centres * (copies * totals / (1 + variance * totals))) @ centres.T
    inverse = np.linalg.pinv((design * weight) @ design.T + between, hermitian=True)
    shares = (inverse @ between @ inverse).diagonal()
    shares = shares / np.maximum(inverse.diagonal(), 1e-300)
    return used + float(np.sum(inverse * between)), np.clip(shares, 0.0, 1.0)


def between_clusters(result: Result) -> BetweenClusters:
    outcomes, model = result.outcomes, result.model
    margins, weight = model.known_margins, outcomes.weight_or_ones
    hazard = margins.cumulative_hazard(outcomes)
    if outcomes.entry is not None:
        hazard -= margins.cumulative_hazard(replace(outcomes, time=outcomes.entry))
    hazard = np.maximum(np.nan_to_num(hazard, posinf=0.0), 1e-300)
    # The variance of the gamma frailty that has the same Kendall's tau.
    tau = model.copula.kendall_tau(model.dependence.values)
    variance = 2 * tau / max(1 - tau, 1e-9)
    used, by_margin, clusters = 0.0, list[Array](), outcomes.cluster
    for _, where, data in margins.serving(outcomes):
        cluster, part = clusters[where], hazard[where]
        failed = np.bincount(cluster, outcomes.failed[where])[cluster]
        events = failed * part / np.bincount(cluster, part)[cluster]
        by_this, of_margin = _of_margin(data, cluster, events, weight, variance)
        used, by_margin = max(used, by_this), [*by_margin, of_margin]
    is_coefficient = result.parameters().is_coefficient
    shares = np.ones(len(is_coefficient))
    shares[is_coefficient] = np.concatenate(by_margin)
    n = outcomes.n_clusters if outcomes.sampling else result.counts.clusters
    mean = result.counts.events / n
    return BetweenClusters(float(n), used, mean, shares, design_effect(outcomes))
