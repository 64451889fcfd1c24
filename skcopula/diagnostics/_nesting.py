"""Find out, from the numbers alone, whether one fitted model lies inside another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .._data.outcomes import Outcomes
from .._inference.fit.result import Result
from .._inference.model.likelihood import copula_log_likelihood
from .._inference.uncertainty.replicates import quietly
from .._numerics.derivatives import forward_difference
from .._utils import Array

_AGREEMENT = 1e-4  # of log hazards and log-likelihoods, as a root mean square
_INSIDE = 0.3  # on the link scale, this far from a boundary is an ordinary value
_ON_BOUNDARY = _NO_EFFECT = 1e-3
_TOLERANCES = {"xtol": 1e-12, "ftol": 1e-10, "gtol": 1e-14}
_OUT_OF_RANGE = 1e3  # stands for a residual that is out of range


class Nesting(NamedTuple):
    """Where the smaller model lies in the larger."""

    n_on_boundary: int  # parameters on a boundary of their range
    n_vanishing: int  # parameters that run to infinity, or that then have no effect


def same_data(first: Outcomes, second: Outcomes) -> bool:
    """Whether the same clusters hold the same outcomes, in any order within each."""

    def fields(outcomes: Outcomes) -> list[Array]:
        columns = [outcomes.upper, outcomes.entry, outcomes.event, outcomes.time]
        keys = [key for key in (*columns, outcomes.cluster) if key is not None]
        order = np.lexsort(keys)
        return [outcomes.weight_or_ones, *(key[order] for key in keys)]

    left, right = fields(first), fields(second)
    return len(left) == len(right) and all(map(np.array_equal, left, right))


def _jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Forward differences, as the point may lie on a lower bound."""
    at_point, axes = function(point), np.eye(len(point))

    def column(axis: Array) -> Array:
        return forward_difference(lambda h: function(point + h * axis), 1e-7, at_point)

    return np.column_stack([column(axis) for axis in axes])


def _match(
    residuals: Callable[[Array], Array], start: Array, bounds: Array
) -> Nesting | None:
    """Move parameters until the residuals vanish; None if they never do."""

    def finite(params: Array) -> Array:
        values = np.nan_to_num(residuals(params), nan=_OUT_OF_RANGE)
        return np.clip(values, -_OUT_OF_RANGE, _OUT_OF_RANGE)

    point, vanishing = start, 0
    if len(start):
        optimum = least_squares(
            finite, start, bounds=bounds.T, max_nfev=200, **_TOLERANCES
        )
        # A direction vanishes if it has lost the effect that it had at the start.
        before = np.linalg.qr(_jacobian(finite, start), mode="r")
        effects = np.linalg.svd(optimum.jac @ np.linalg.pinv(before), compute_uv=False)
        point, vanishing = optimum.x, int(np.sum(effects < _NO_EFFECT))
    if np.sqrt(np.mean(finite(point) ** 2)) > _AGREEMENT:
        return None
    on_boundary = (np.abs(bounds - point[:, None]) < _ON_BOUNDARY).any(axis=1)
    return Nesting(int(on_boundary.sum()), vanishing)


def _at_last_times(outcomes: Outcomes) -> tuple[Outcomes, Array]:
    """The records at their last times, and the order of those that no partner ties."""
    time = outcomes.last_observed
    order = np.lexsort((time, outcomes.cluster))
    tied = (np.diff(time[order]) == 0) & (np.diff(outcomes.cluster[order]) == 0)
    distinct = ~np.append(tied, False) & ~np.append(False, tied)
    return replace(outcomes, time=time), order[distinct] if distinct.any() else order


def margins_within(smaller: Result, larger: Result) -> Nesting | None:
    """Whether the larger model's margins can take the form of the smaller one's."""
    query, order = _at_last_times(smaller.outcomes)
    margins = larger.model.known_margins
    with quietly():
        target = np.log(smaller.model.known_margins.cumulative_hazard(query)[order])
        query, order = _at_last_times(larger.outcomes)

        def residuals(params: Array) -> Array:
            if (moved := margins.with_params(params)) is None:
                return np.full(len(order), _OUT_OF_RANGE)
            return np.log(moved.cumulative_hazard(query)[order]) - target

        bounds = np.tile([-np.inf, np.inf], (len(margins.params), 1))
        return _match(residuals, margins.params, bounds)


def log_hazard_gradients(result: Result) -> Array:
    """(records, p): d log H / d margins' parameters, in an order that fits share."""
    query, order = _at_last_times(result.outcomes)
    margins = result.model.known_margins

    def log_hazards(params: Array) -> Array:
        moved = margins.with_params(params) or margins
        return np.log(moved.cumulative_hazard(query)[order])

    with quietly():
        return np.nan_to_num(_jacobian(log_hazards, margins.params), posinf=0, neginf=0)


def _ordinary_params(result: Result) -> Array:
    """The dependence's estimate, moved off any point that all families share."""
    dependence = result.model.dependence
    params, (low, high) = dependence.params, dependence.bounds(result.counts.max_size).T
    gap = np.minimum(_INSIDE, (high - low) / 4)
    moved = np.where(np.abs(params) < _INSIDE, _INSIDE, params)
    moved = np.clip(moved, low + gap, np.minimum(high - gap, np.maximum(low, 0) + 3))
    return np.where(dependence.estimated, moved, params)


def dependence_within(smaller: Result, larger: Result) -> Nesting | None:
    """Whether the larger model's copula can take the form of the smaller one's."""
    dependence, outcomes = larger.model.dependence, larger.outcomes
    covariates = smaller.outcomes.cluster_covariates
    free, start = dependence.estimated, _ordinary_params(larger)
    with quietly():
        hazards = larger.model.hazards(outcomes)
        target = copula_log_likelihood(
            smaller.model.dependence.with_params(_ordinary_params(smaller)),
            replace(outcomes, cluster_covariates=covariates),
            hazards,
        )

        def residuals(values: Array) -> Array:
            params = start.copy()
            params[free] = values
            moved = dependence.with_params(params)
            return copula_log_likelihood(moved, outcomes, hazards) - target

        bounds = dependence.bounds(outcomes.max_size)[free]
        # From the estimate, the search can settle on a local minimum.
        near_simplest = np.clip(_INSIDE / 10, *bounds.T) + np.zeros(free.sum())
        nesting = _match(residuals, start[free], bounds)
        return nesting or _match(residuals, near_simplest, bounds)
