"""The cluster-robust variance of a step curve H at all of its event times together.

In the notation of `risk_sets.py`, record i has the influence

    dH(t_j)/dw_i = B_j = sum_{l <= j} d(dH_l)/dR    while j < j(i)

and from j(i) on, the constant F_i that it has on the sum of all jumps. So cluster c has
A_cj + m_cj B_j, where m_cj counts its records with j(i) > j and A_cj adds up the F_i of
the others. With the clusters' weights v_c, which are squared for sampling weights,

    Var H(t_j) = sum_c v_c A_cj^2 + 2 B_j sum_c v_c A_cj m_cj + B_j^2 sum_c v_c m_cj^2

Each record changes each of the three sums once, so only a sort costs more than O(n).
For Kaplan-Meier's curve of independent records this is Greenwood's formula.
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

    The data are one stratum's. Where clusters or sampling weights make it a sandwich,
    it has the factor K / (K - 1) and K - 1 degrees of freedom, for Kish's effective
    number of clusters K. One cluster gives NaN.
    """
    sets, ones = RiskSets(data._replace(stratum=None)), np.ones(len(data.time))
    jumps = sets.jumps(ones, rule)
    final = sets.influence(np.ones(sets.n_indices), jumps, ones)  # F_i
    running = sets.up_to(jumps.d_at_risk)  # B_j

    order = np.lexsort((sets.time_index, cluster))
    _, firsts, sizes = np.unique(cluster[order], return_index=True, return_counts=True)
    final, index, weight = final[order], sets.time_index[order], sets.weight[order]
    v = weight**2 if data.sampling else weight
    # A and m of its cluster, just before each record leaves.
    earlier = final.cumsum() - final
    gone = earlier - np.repeat(earlier[firsts], sizes)
    staying = np.repeat(firsts + sizes, sizes) - np.arange(len(order))
    squares = sets.up_to(sets.add_up(v * final * (2 * gone + final), index))
    products = sets.up_to(sets.add_up(v * (final * (staying - 1) - gone), index))
    leaving = sets.add_up(v * (2 * staying - 1), index)
    counts = np.append(sets.onwards(leaving)[1:], 0.0)
    variance = np.maximum(squares + 2 * running * products + running**2 * counts, 0.0)

    if sizes.max() == 1 and not data.sampling:
        return variance, np.inf
    n_clusters = (weight[firsts] @ sizes) ** 2 / (v[firsts] @ sizes**2)
    if n_clusters < 1 + 1e-9:
        return np.full(len(variance), np.nan), np.inf
    return variance * n_clusters / (n_clusters - 1), float(n_clusters - 1)
