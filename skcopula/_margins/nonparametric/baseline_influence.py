"""Every record's influence on a step baseline at q of its knots, in sparse factors.

In the notation of `risk_sets.py`, and with B_j = sum_{l <= j} d(dH_l)/dR, an episode
that is followed over e < j <= p has, at fixed coefficients, the influence

    dH(t_j)/dw = F [j >= p] + r (B_j - B_e) [e <= j < p]
               = (F + r B_e) [j >= p] - r B_e [j >= e] + r B_j ([j < p] - [j < e])

where F is its influence on the sum of all jumps. So it is a sum of four of the 2q
functions [j >= a] and B_j [j <= a], and no array of records by knots is needed. Each
function is 0 outside its own stratum. `curve_variance.py` has the diagonal of this.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from ..._data.outcomes import MarginData
from ..._utils import Array
from .cox import CoxMargin
from .kaplan_meier import NonparametricMargin, jump_rule
from .risk_sets import BRESLOW, EFRON, RiskSets


class StepBasis(NamedTuple):
    """The functions [j >= a], and then B_j [j <= a], for each of q knots a."""

    stratum: Array
    running: Array  # B

    def combine(self, coefficients: Array) -> Array:
        """(q, k): the values at the knots, from (2q, k) coefficients."""
        later, earlier = np.split(coefficients, 2)
        values = np.empty(later.shape)
        borders = np.flatnonzero(np.diff(self.stratum, prepend=-1, append=-1))
        for start, end in pairwise(borders):
            onwards = earlier[start:end][::-1].cumsum(axis=0)[::-1]
            values[start:end] = later[start:end].cumsum(axis=0)
            values[start:end] += self.running[start:end, None] * onwards
        return values


class BaselineInfluence(NamedTuple):
    """The influence is basis.combine(coefficients) + gradients @ on_params."""

    basis: StepBasis
    coefficients: csr_matrix  # (2q, m)
    gradients: Array  # (q, p): of the baseline's estimate, in Cox's coefficients
    on_params: Array  # (p, m)


def baseline_influence(
    margin: NonparametricMargin, data: MarginData, knots: Array
) -> BaselineInfluence | None:
    """`hazard_influence` at some sorted knots, for a record whose r is 1.

    None where late entrants dwarf a risk set, as the differences above then cancel.
    """
    if isinstance(margin, CoxMargin):
        likelihood = margin.partial_likelihood(data)
        sets, x, risk = likelihood.sets, likelihood.x, likelihood.risk(margin.params)
        rule = BRESLOW if margin.tied is None else EFRON
        residuals = likelihood.score_residuals(margin.params)
        on_params = margin.inverse_information @ residuals
    else:
        sets, rule = RiskSets(data, margin.n_strata), jump_rule(margin.fitter)
        x, risk = np.empty((0, len(sets.weight))), np.ones(len(sets.weight))
        on_params = np.empty((0, len(data.time)))
    if sets.precise_for(risk * sets.weight).exact:
        return None
    jumps, ones = sets.jumps(risk, rule), np.ones(sets.n_indices)
    running, indices = sets.up_to(jumps.d_at_risk), margin.knot_indices[knots]
    stratum_of = np.repeat(np.arange(len(sets.starts) - 1), np.diff(sets.starts))
    basis, size = StepBasis(stratum_of[indices], running[indices]), len(knots)

    def steps(index: Array, since: Array, until: Array) -> csr_matrix:
        """The coefficients of since [j >= index] + until B_j [j < index]."""
        first = np.searchsorted(indices, index)
        padded = np.append(basis.stratum, -1)  # for no knot after, and for none before
        kept = padded[np.array([first, first - 1])] == stratum_of[index]
        rows, values = np.array([first, size + first - 1]), np.array([since, until])
        places = rows[kept], np.nonzero(kept)[1]
        return csr_matrix((values[kept], places), (2 * size, len(index)))

    final = risk * sets.through_risk(ones, jumps)
    terms = steps(sets.time_index, final, risk)
    if sets.entry_index is not None:
        entered, nothing = risk * running[sets.entry_index], np.zeros(len(risk))
        terms += steps(sets.time_index, entered, nothing)
        terms -= steps(sets.entry_index, entered, risk)
    gradients = basis.combine(terms @ (x * sets.weight).T)
    terms += steps(sets.time_index, sets.through_events(ones, jumps), 0 * risk)
    if sets.record is not None:
        episodes = np.arange(len(risk))
        terms = terms @ csr_matrix((np.ones(len(risk)), (episodes, sets.record)))
    return BaselineInfluence(basis, terms, gradients, on_params)
