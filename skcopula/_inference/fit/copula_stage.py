"""The second stage: maximise in the copula's parameters, with the margins fixed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._numerics.derivatives import difference_information
from ..._numerics.optimize import maximize
from ..._threads import threads
from ..._utils import Array
from ..model.parameter_layout import with_values
from .copula_likelihood import DependenceLikelihood
from .one_parameter import Line, grid_search, secant_search

# Up to this many clusters the whole range is searched. More start from a pilot.
_GRID_SEARCH_UP_TO = 5_000
_PILOT_CLUSTERS, _WIDEST_STRIDE = 2_000, 63
_TOLERANCE, _ROUGH = 1e-10, 1e-3  # on the link scale
# A mean squared score this large marks a cusp, and a start is tried this far from it.
_CUSP, _OFF_CUSP = 1e4, 0.05


class CopulaOptimum(NamedTuple):
    """`value` leaves out the events' log hazards."""

    dependence: Dependence
    value: float
    n_iter: int


Search = Callable[[Dependence, Outcomes, Hazards], CopulaOptimum]


def search(
    start: Dependence,
    outcomes: Outcomes,
    hazards: Hazards,
    nearby: bool = False,
    tolerance: float = _TOLERANCE,
) -> CopulaOptimum:
    """The dependence of greatest likelihood: in the whole range, or `nearby`."""
    likelihood = DependenceLikelihood(start, outcomes, hazards)
    params, free = start.params, np.flatnonzero(start.estimated)
    if not free.size:
        return CopulaOptimum(start, likelihood.value(params), 0)
    if outcomes.n_clusters > _GRID_SEARCH_UP_TO and not nearby:
        params, nearby = _pilot_estimate(start, outcomes, hazards), True
    line = Line(likelihood, params, free[0])
    if free.size == 1:
        best = secant_search(line, params[free[0]]) if nearby else None
        best = best or grid_search(line, tolerance)
        params, value = line.params_at(best.link_value), best.value
    else:
        if not nearby:
            params = line.params_at(_start_of_first(line))
        params, value = _quasi_newton(likelihood, params, free, tolerance)
    return CopulaOptimum(start.with_params(params), float(value), likelihood.n_calls)


def _pilot_estimate(start: Dependence, outcomes: Outcomes, hazards: Hazards) -> Array:
    """Rough working parameters from a systematic subsample of the clusters."""
    # An odd stride cannot fall in step with two groups that alternate.
    stride = min(outcomes.n_clusters // _PILOT_CLUSTERS | 1, _WIDEST_STRIDE)
    clusters = slice(None, None, stride)
    subsample = outcomes.take(clusters), hazards.take(outcomes.records_of(clusters))
    with threads(None):  # too few clusters to gain from them
        return search(start, *subsample, tolerance=_ROUGH).dependence.params


def _start_of_first(line: Line) -> float:
    """Search the first of several parameters, in a simpler family if that is equal."""
    start, outcomes = line.likelihood.start, line.likelihood.outcomes
    simplest, constant = start.copula.simplest, outcomes.cluster_covariates is None
    if simplest and constant and not line.position and not line.params[1:].any():
        alone = Dependence(simplest, start.values[:1])
        optimum = search(alone, outcomes, line.likelihood.hazards, tolerance=_ROUGH)
        return float(np.clip(optimum.dependence.params[0], line.low, line.high))
    return grid_search(line, _ROUGH).link_value


def _off_cusp(
    likelihood: DependenceLikelihood, start: Array, free: Array
) -> tuple[Array, tuple[float, Array, Array]]:
    """The start, or a better one off a bound that steps would only creep away from.

    At BB1's delta of 1, a cluster that fails at once makes the score all but infinite.
    """
    at_start = value, gradient, products = likelihood(start)
    steep = products.diagonal() > _CUSP * likelihood.outcomes.total_weight
    steep &= (start == likelihood.bounds[:, 0]) & (gradient > 0)
    if not (moving := free[steep[free]]).size:
        return start, at_start
    moved = with_values(start, moving, start[moving] + _OFF_CUSP)
    at_moved = likelihood(moved)
    return (moved, at_moved) if at_moved[0] > value else (start, at_start)


def _quasi_newton(
    likelihood: DependenceLikelihood, start: Array, free: Array, tolerance: float
) -> tuple[Array, float]:
    """BFGS within the bounds, from the scores' outer product as the information."""
    (start, at_start), unit = _off_cusp(likelihood, start, free), likelihood.mean_weight

    def objective(point: Array) -> tuple[float, Array, None]:
        params = with_values(start, free, point)
        value, gradient, _ = at_start if (params == start).all() else likelihood(params)
        return value, gradient[free], None

    def is_perfect(point: Array) -> bool:
        dependence = likelihood.start.with_params(with_values(start, free, point))
        return dependence.is_perfect(likelihood.outcomes.max_size)

    products = at_start[2][np.ix_(free, free)]
    optimum = maximize(
        objective,
        start[free],
        products + np.diag(1e-3 * products.diagonal() + 1e-8 * unit),
        tolerance=(0.1 if tolerance == _ROUGH else 1e-6) * unit**0.5,
        max_iter=30,
        bounds=likelihood.bounds[free],
        hopeless=is_perfect,
    )
    params = with_values(start, free, optimum.point)
    if optimum.converged or is_perfect(optimum.point):
        return params, optimum.value
    return _fallback_lbfgs(likelihood, params, free)


def _fallback_lbfgs(
    likelihood: DependenceLikelihood, start: Array, free: Array
) -> tuple[Array, float]:
    """Maximise a likelihood that is too far from quadratic for `_quasi_newton`."""
    low, high = likelihood.bounds.T
    size = likelihood.outcomes.total_weight

    def objective(point: Array, moving: Array) -> tuple[float, Array, None]:
        trial = with_values(params, moving, point)
        if (trial < low).any() or (trial > high).any():
            return -np.inf, point, None
        value, gradient, _ = likelihood(trial)
        return value, gradient[moving], None

    def mean_loss(point: Array) -> tuple[float, Array]:
        value, gradient, _ = objective(point, free)
        return -value / size, -gradient / size

    # 1. L-BFGS-B comes near the maximum, and finds which parameters rest on a bound.
    params = start.copy()
    params[free] = minimize(
        mean_loss,
        params[free],
        jac=True,
        method="L-BFGS-B",
        bounds=likelihood.bounds[free],
        options={"ftol": 1e-13, "gtol": 1e-7},
    ).x
    # 2. It stops on function values, so Newton steps give the others their last digits.
    room = np.minimum(params - low, high - params)
    if (inside := free[room[free] > 0]).size:
        steps = np.minimum(room[inside] / 2, 1e-5)
        information = difference_information(
            lambda at: objective(at, inside)[1], params[inside], steps
        )
        best = maximize(lambda at: objective(at, inside), params[inside], information)
        params[inside] = np.clip(best.point, low[inside], high[inside])
    return params, likelihood.value(params)
