"""Check for strata so small that their baselines take up the dependence.

A baseline that is fitted to k clusters draws them to itself, which lowers Kendall's tau
by up to 1/k. More strata of that size shrink the standard error, but not this bias.
"""

from __future__ import annotations

import numpy as np

from ..._utils import weighted_sum
from ..fit.result import Result
from ..model.strata import count_by_stratum
from .base import ESTIMATED_DEPENDENCE, Check, Finding, Requirement

# The bias must be most of a standard error, which is about 0.65 / sqrt(clusters), and
# large enough to matter.
_LEAST_SCALED_BIAS, _LEAST_BIAS = 0.6, 0.025


def _small_strata(result: Result) -> Finding:
    outcomes = result.outcomes
    records, clusters, pairs = count_by_stratum(outcomes)
    used, n_clusters = records > 0, outcomes.total_weight
    all_pairs = weighted_sum(outcomes.sizes * (outcomes.sizes - 1) / 2, outcomes.weight)
    # Strata that cut across the clusters do less harm: they only add noise.
    within = np.sum(pairs[used] / clusters[used]) / all_pairs
    bias = max(within, used.sum() / records.sum()) - 1 / n_clusters
    return Finding.unless(
        bias >= max(_LEAST_SCALED_BIAS / n_clusters**0.5, _LEAST_BIAS),
        f"The {used.sum()} strata hold only {clusters[used].mean():.3g} clusters on "
        "average, so their baselines take up part of the dependence, and theta is "
        "biased, mostly towards independence.",
        "Merge strata, or, if they are units such as hospitals, make them the "
        "clusters.",
        tau_bias=bias,
    )


_STRATIFIED = Requirement(
    lambda result: result.outcomes.stratum is not None, "There are no strata."
)
SMALL_STRATA = Check("small strata", _small_strata, (ESTIMATED_DEPENDENCE, _STRATIFIED))
