"""Notice strata so small that their baselines take up the dependence.

A baseline that is fitted to k clusters draws them to itself, which lowers Kendall's tau
by up to 1/k. More strata of that size shrink the standard error, but not this bias.
"""

from __future__ import annotations

import numpy as np

from ..._data.outcomes import Outcomes
from ..._utils import Array

# The bias must be most of a standard error, which is about 0.65 / sqrt(clusters), and
# large enough to matter.
_IN_ERRORS, _LEAST_BIAS = 0.6, 0.025


def count_by_stratum(outcomes: Outcomes) -> tuple[Array, Array, Array]:
    """Each stratum's records, clusters, and pairs of records from one cluster."""
    assert outcomes.stratum is not None
    size = max(len(outcomes.stratum_names), outcomes.stratum.max() + 1)
    keys, counts = np.unique(
        outcomes.cluster * size + outcomes.stratum, return_counts=True
    )
    cluster, stratum = np.divmod(keys, size)
    weight = np.ones(len(keys)) if outcomes.weight is None else outcomes.weight[cluster]
    records, clusters, pairs = (
        np.bincount(stratum, weight * own, size)
        for own in (counts, 1, counts * (counts - 1) / 2)
    )
    return records, clusters, pairs


def small_strata(outcomes: Outcomes) -> str:
    """What is wrong with the strata; empty if nothing is."""
    if outcomes.stratum is None:
        return ""
    records, clusters, pairs = count_by_stratum(outcomes)
    used, n_clusters = records > 0, outcomes.total_weight
    all_pairs = outcomes.sizes * (outcomes.sizes - 1) / 2
    if outcomes.weight is not None:
        all_pairs = all_pairs * outcomes.weight
    # Strata that cut across the clusters do less harm: they only add noise.
    shared = np.sum(pairs[used] / clusters[used]) / all_pairs.sum()
    bias = max(shared, used.sum() / records.sum()) - 1 / n_clusters
    if bias < max(_IN_ERRORS / n_clusters**0.5, _LEAST_BIAS):
        return ""
    return (
        f"The {used.sum()} strata hold only {clusters[used].mean():.3g} clusters on "
        "average, so their baselines take up part of the dependence, and theta is "
        "biased, mostly towards independence. Merge strata, or, if they are units such "
        "as hospitals, make them the clusters."
    )
