"""Find out, from the numbers alone, whether one fitted model lies inside another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from ..._data.outcomes import Outcomes
from ..._utils import Array
from ..fit.result import Result
from ..model.likelihood import copula_log_likelihood
from ..uncertainty.replicates import quietly

_AGREEMENT = 1e-4  # of log hazards and log-likelihoods, as a root mean square
_INSIDE = 0.3  # a strength this far from its ends is an ordinary one
_AT_END = 1e-3
_FAR = 1e3  # stands for a residual that is out of range


class Nesting(NamedTuple):
    """Where the smaller model lies in the larger."""

    n_on_boundary: int  # parameters at an end of their range
    n_vanishing: int  # parameters that run to infinity, or that then have no effect


def same_data(first: Outcomes, second: Outcomes) -> bool:
    """Whether the same clusters hold the same outcomes, in any order within each."""

    def fields(outcomes: Outcomes) -> list[Array]:
        seen = [outcomes.upper, outcomes.entry, outcomes.event, outcomes.time]
        keys = [own for own in (*seen, outcomes.cluster) if own is not None]
        order = np.lexsort(keys)
        return [outcomes.weight_or_ones, *(key[order] for key in keys)]

    left, right = fields(first), fields(second)
    return len(left) == len(right) and all(map(np.array_equal, left, right))


def _reach(
    residuals: Callable[[Array], Array], start: Array, bounds: Array
) -> Nesting | None:
    """Move parameters until the residuals vanish; None if they never do."""

    def finite(params: Array) -> Array:
        return np.clip(np.nan_to_num(residuals(params), nan=_FAR), -_FAR, _FAR)

    point, vanishing = start, 0
    if len(start):
        tolerances = {"xtol": 1e-12, "ftol": 1e-10, "gtol": 1e-14}
        found = least_squares(
            finite, start, bounds=bounds.T, max_nfev=200, **tolerances
        )
        before = np.linalg.qr(approx_fprime(start, finite, 1e-7), mode="r")
        left = np.linalg.svd(found.jac @ np.linalg.pinv(before), compute_uv=False)
        point, vanishing = found.x, int(np.sum(left < _AT_END))
    if np.sqrt(np.mean(finite(point) ** 2)) > _AGREEMENT:
        return None
    at_end = (np.abs(bounds - point[:, None]) < _AT_END).any(axis=1)
    return Nesting(int(at_end.sum()), vanishing)


def _at_last_times(outcomes: Outcomes) -> tuple[Outcomes, Array]:
    """Entries at positive times, and in one order those that no mate ties with."""
    time = outcomes.last_seen
    order = np.lexsort((time, outcomes.cluster))
    tied = (np.diff(time[order]) == 0) & (np.diff(outcomes.cluster[order]) == 0)
    distinct = ~np.append(tied, False) & ~np.append(False, tied)
    return replace(outcomes, time=time), order[distinct] if distinct.any() else order


def margins_within(smaller: Result, larger: Result) -> Nesting | None:
    """Whether the larger model's margins can take the form of the smaller one's."""
    asked, order = _at_last_times(smaller.outcomes)
    margins = larger.model.known_margins
    with quietly():
        target = np.log(smaller.model.known_margins.cumulative_hazard(asked)[order])
        asked, order = _at_last_times(larger.outcomes)

        def residuals(params: Array) -> Array:
            if (moved := margins.with_params(params)) is None:
                return np.full(len(order), _FAR)
            return np.log(moved.cumulative_hazard(asked)[order]) - target

        bounds = np.tile([-np.inf, np.inf], (len(margins.params), 1))
        return _reach(residuals, margins.params, bounds)


def _ordinary_params(result: Result) -> Array:
    """The dependence's estimate, moved off any point that all families share."""
    dependence = result.model.dependence
    params, (low, high) = dependence.params, dependence.bounds(result.counts.max_size).T
    margin = np.minimum(_INSIDE, (high - low) / 4)
    moved = np.where(np.abs(params) < _INSIDE, _INSIDE, params)
    moved = np.clip(
        moved, low + margin, np.minimum(high - margin, np.maximum(low, 0) + 3)
    )
    return np.where(dependence.estimated, moved, params)


def dependence_within(smaller: Result, larger: Result) -> Nesting | None:
    """Whether the larger model's copula can take the form of the smaller one's."""
    dependence, outcomes = larger.model.dependence, larger.outcomes
    own = smaller.outcomes  # its clusters are the same, and may carry other marks
    free, start = dependence.estimated, _ordinary_params(larger)
    with quietly():
        hazards = larger.model.hazards(outcomes)
        target = copula_log_likelihood(
            smaller.model.dependence.with_params(_ordinary_params(smaller)),
            replace(outcomes, cluster_covariates=own.cluster_covariates),
            hazards,
        )

        def residuals(values: Array) -> Array:
            params = start.copy()
            params[free] = values
            moved = dependence.with_params(params)
            return copula_log_likelihood(moved, outcomes, hazards) - target

        bounds = dependence.bounds(outcomes.max_size)[free]
        # From the estimate, the search can settle on a false bottom.
        near_simplest = np.clip(_INSIDE / 10, *bounds.T) + np.zeros(free.sum())
        return _reach(residuals, start[free], bounds) or _reach(
            residuals, near_simplest, bounds
        )
