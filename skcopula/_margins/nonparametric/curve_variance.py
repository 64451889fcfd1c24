"""The cluster-robust variance of a step curve H at all of its event times together.

In the notation of `risk_sets.py`, record i has the influence

    dH(t_j)/dw_i = B_j - B_e(i)  with  B_j = sum_{l <= j} d(dH_l)/dR

while e(i) <= j < j(i). Before its entry it has none, and from j(i) on, it has the
constant F_i that it has on the sum of all jumps. So cluster c has A_cj + m_cj B_j,
where m_cj counts its records in follow-up, and A_cj adds up their -B_e(i) and the F_i
of those that have left. Sampling weights multiply each record's part of A and m. With
the clusters' frequencies v_c,

    Var H(t_j) = sum_c v_c A_cj^2 + 2 B_j sum_c v_c A_cj m_cj + B_j^2 sum_c v_c m_cj^2

Each entry and each exit changes the three sums once, so only a sort costs more than
O(n). For Kaplan-Meier's curve of independent records that are followed from time 0,
this is Greenwood's formula.
Source: Ying and Wei (1994), The Kaplan-Meier estimate for dependent failure time
observations.
"""

from __future__ import annotations

import numpy as np

from ..._data.outcomes import MarginData
from ..._utils import Array
from .risk_sets import RiskSets


def curve_variance(data: MarginData, cluster: Array, rule: str) -> tuple[Array, float]:
    """Var H before the first event and after each, and Student's degrees of freedom.

    The data are one stratum's episodes. Where clusters or sampling weights make it a
    sandwich, it has the factor K / (K - 1) and K - 1 degrees of freedom, for Kish's
    effective number of clusters K. One cluster gives NaN.
    """
    sets = RiskSets(data._replace(stratum=None))
    weight, ones = sets.weight, np.ones(len(sets.weight))
    jumps = sets.jumps(ones, rule)
    final = sets.influence(np.ones(sets.n_indices), jumps, ones)  # F_i
    running = sets.up_to(jumps.d_at_risk)  # B_j

    _, firsts, cluster = np.unique(cluster, return_index=True, return_inverse=True)
    # Weights that differ within a cluster cannot be its frequency.
    sampling = data.sampling or bool((weight != weight[firsts][cluster]).any())
    factor = weight if sampling else ones
    frequency = np.ones(len(firsts)) if sampling else weight[firsts]

    # Every entry, and then every exit, changes its cluster's A and m.
    entered = 0 * sets.time_index if sets.entry_index is None else sets.entry_index
    index, owner = np.append(entered, sets.time_index), np.tile(cluster, 2)
    at_entry = factor * running[entered]
    d_constant = np.append(-at_entry, at_entry + factor * final)
    order = np.lexsort((index, owner))
    index, owner, d_constant = index[order], owner[order], d_constant[order]
    d_count, v = np.append(factor, -factor)[order], frequency[owner]
    constant, count = _sums_before(d_constant, owner), _sums_before(d_count, owner)
    d_squares = d_constant * (2 * constant + d_constant)
    d_products = d_constant * (count + d_count) + constant * d_count
    squares = sets.up_to(sets.add_up(v * d_squares, index))
    products = sets.up_to(sets.add_up(v * d_products, index))
    leaving = sets.add_up(-v * d_count * (2 * count + d_count), index)
    counts = np.append(sets.onwards(leaving)[1:], 0.0)
    variance = np.maximum(squares + 2 * running * products + running**2 * counts, 0.0)

    if len(firsts) == len(data.time) and not sampling:
        return variance, np.inf
    sizes = np.bincount(cluster, factor)
    n_clusters = (frequency @ sizes) ** 2 / (frequency @ sizes**2)
    if n_clusters < 1 + 1e-9:
        return np.full(len(variance), np.nan), np.inf
    return variance * n_clusters / (n_clusters - 1), float(n_clusters - 1)


def _sums_before(values: Array, owner: Array) -> Array:
    """The sum of the earlier values of the same owner, for sorted owners."""
    earlier = values.cumsum() - values
    return earlier - earlier[np.searchsorted(owner, owner)]
