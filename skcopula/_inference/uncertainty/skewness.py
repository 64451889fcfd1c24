"""Widen Wald intervals where the likelihood is far from quadratic.

A few extreme clusters carry most of the information on some parameters. A sample that
happens to lack them has too small a standard error, but its likelihood is still flat on
that side. Two standard errors out, a quadratic has fallen by 2. If the profile has
fallen by only D, that half of the interval is stretched by 2 / sqrt(2 D).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils import Array
from ..fit.likelihood_ratio import ratio_at_fixed_margins
from ..fit.result import Result
from ..model.parameter_layout import with_values

_REACH = 2.0  # in standard errors
_MOST_CLUSTERS = 5_000  # beyond these the likelihood is as good as quadratic
_WIDEST = 2.0


def stretches(result: Result, covariance: Array) -> Array | None:
    """The (2, p) factors by which the two halves of each interval must reach further.

    They are those at which the likelihood ratio agrees, and are never below 1.
    """
    dependence, outcomes = result.model.dependence, result.outcomes
    skewed = np.isin(dependence.names, dependence.copula.skewed)
    skewed &= result.free
    if not (skewed.any() and result.has_profile):
        return None
    if outcomes.n_clusters > _MOST_CLUSTERS:
        return None
    log_ratio, peak = ratio_at_fixed_margins(result.model, outcomes), dependence.params
    factors = np.ones((2, len(covariance)))
    skewed &= covariance.diagonal()[: len(peak)] > 0
    for position in np.flatnonzero(skewed).tolist():
        se, name = np.sqrt(covariance[position, position]), dependence.names[position]
        constrained = replace(dependence, fixed=dependence.fixed | {name})
        low, high = dependence.bounds(outcomes.max_size)[position]
        for side, sign in enumerate((-1, 1)):
            if low < (end := peak[position] + sign * _REACH * se) < high:
                fall = -log_ratio(constrained, with_values(peak, position, end))
                root = np.sqrt(max(2 * fall / result.design_effect, 1e-12))
                factors[side, position] = np.clip(_REACH / root, 1.0, _WIDEST)
    return factors
