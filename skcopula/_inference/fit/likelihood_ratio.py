"""Confidence intervals by inverting the likelihood ratio, where Wald's fail.

At the boundary of its range an estimate has no standard error. Its interval is

    { a : 2 (l(estimate) - l(a)) <= chi-square quantile }

where l is the profile log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._utils import Array, weighted_sum
from ..model.joint import JointModel
from .copula_likelihood import DependenceLikelihood
from .copula_stage import search
from .full_likelihood import LocalMaximizer

# The log-likelihood of a dependence, once its estimated parameters are maximised out,
# less that at the estimate.
LogRatio = Callable[[Dependence, Array], float]


def ratio_at_fixed_margins(model: JointModel, outcomes: Outcomes) -> LogRatio:
    return ratio_at_fixed_hazards(model.dependence, outcomes, model.hazards(outcomes))


def ratio_at_fixed_hazards(
    estimate: Dependence, outcomes: Outcomes, hazards: Hazards
) -> LogRatio:
    likelihood = DependenceLikelihood(estimate, outcomes, hazards)
    maximum = likelihood.value(estimate.params)

    def log_ratio(dependence: Dependence, params: Array) -> float:
        if not dependence.estimated.any():
            return likelihood.value(params) - maximum
        start = dependence.with_params(params)
        return search(start, outcomes, hazards, nearby=True).value - maximum

    return log_ratio


def ratio_with_refitted_margins(
    model: JointModel, outcomes: Outcomes, maximum: float, maximize: LocalMaximizer
) -> LogRatio:
    """The log ratio with the margins maximised out too."""

    def log_ratio(dependence: Dependence, params: Array) -> float:
        start = dependence.with_params(params)
        free = start.interior(outcomes.max_size)
        best, _, _ = maximize(replace(model, dependence=start), outcomes, free)
        value = weighted_sum(best.log_likelihood(outcomes), outcomes.weight)
        return float(np.fmax(value - maximum, -np.inf))  # NaN counts as impossible

    return log_ratio


def invert_ratio(
    log_ratio: LogRatio, estimate: Dependence, name: str, cutoff: float, max_size: int
) -> float:
    """The link-scale value, away from a boundary, where the ratio is `-cutoff`."""
    position, params = estimate.names.index(name), estimate.params
    ends = estimate.bounds(max_size)[position]
    boundary = params[position]
    other_end = ends[np.abs(ends - boundary).argmax()]
    constrained = replace(estimate, fixed=estimate.fixed | {name})

    # Each value is a fit. The root of the ratio is nearly linear, so few are needed.
    @cache
    def excess(link_value: float) -> float:
        params[position] = link_value
        fall = np.clip(-log_ratio(constrained, params), 0.0, cutoff + 1e6)
        return float(np.sqrt(cutoff) - np.sqrt(fall))

    # Walk outwards, as the likelihood of intervals is slow under extreme dependence.
    stops = boundary + (other_end - boundary) * np.append(0, 4.0 ** np.arange(-3, 1))
    for inside, beyond in pairwise(np.clip(stops, *ends)):
        if excess(beyond) < 0:
            return brentq(excess, inside, beyond, rtol=1e-8)
    return other_end
