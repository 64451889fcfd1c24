"""Newton-type maximisers for smooth log-likelihoods.

SciPy's minimisers judge progress by function values, which lose their last digits in
a sum over a million rows. These stop on the gradient, in units of standard errors,
and so give the same answer whatever the order of rows or the unit of time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils import Array

# The value, its gradient, and minus its Hessian or None. Outside the domain the
# value is -inf.
Objective = Callable[[Array], tuple[float, Array, "Array | None"]]


class Optimum(NamedTuple):
    """Where a maximiser stopped."""

    point: Array
    value: float
    information: Array
    n_iter: int
    converged: bool


def _newton_step(information: Array, gradient: Array) -> Array:
    """An uphill step, also where the information is not positive definite."""
    if len(gradient) == 2:  # the commonest margins, for which LAPACK is mostly overhead
        ((a, b), (_, d)), (first, second) = information.tolist(), gradient.tolist()
        if a > 0 and (determinant := a * d - b * b) > 1e-6 * a * d > 1e-200:
            return (
                np.array([d * first - b * second, a * second - b * first]) / determinant
            )
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    eigenvalues, axes = np.linalg.eigh(information / np.outer(scale, scale))
    along = (gradient / scale) @ axes / np.maximum(np.abs(eigenvalues), 1e-14)
    return axes @ along / scale


def _step_within(
    information: Array, gradient: Array, point: Array, bounds: Array
) -> Array:
    """The same, holding still what lies at a bound and would cross it."""
    step, blocked = gradient, np.zeros(len(point), dtype=bool)
    while True:
        blocked |= np.where(step > 0, point >= bounds[:, 1], point <= bounds[:, 0])
        step, free = np.zeros(len(point)), np.flatnonzero(~blocked)
        if free.size:
            step[free] = _newton_step(information[np.ix_(free, free)], gradient[free])
        if _room(point, step, bounds) != 0:
            return step


def _room(point: Array, step: Array, bounds: Array) -> float:
    """The multiple of a step that just passes the first bound."""
    moving = step != 0
    ends = np.where(step > 0, bounds[:, 1], bounds[:, 0])
    shares = (ends - point)[moving] / step[moving]
    return float(shares.min(initial=np.inf)) * (1 + 1e-12)


def _bfgs_update(information: Array, step: Array, change: Array) -> Array:
    """Learn from one step's fall in the gradient, if that keeps the matrix definite."""
    expected = information @ step
    seen, foreseen = change @ step, expected @ step
    if min(seen, foreseen) < 1e-100:
        return information
    gain = np.outer(change, change) / seen - np.outer(expected, expected) / foreseen
    return information + gain


def maximize(
    objective: Objective,
    start: Array,
    information: Array | None = None,
    *,
    tolerance: float = 1e-6,
    short_step: float = 0.0,
    max_iter: int = 200,
    bounds: Array | None = None,
    hopeless: Callable[[Array], bool] | None = None,
) -> Optimum:
    """Climb by Newton's method, or by BFGS from `information` if there is no Hessian.

    Converges when the next step is shorter than `tolerance` standard errors, or
    than `short_step` in every coordinate, and takes that step too. The point may come
    to rest at its (k, 2) `bounds`. The climb is given up at a `hopeless` point.
    """

    def moved(step: Array) -> Array:
        return point + step if bounds is None else np.clip(point + step, *bounds.T)

    point = start
    value, gradient, exact = objective(point)
    curvature = exact if exact is not None else information
    assert curvature is not None
    for n_iter in range(1, max_iter + 1):
        if not math.isfinite(value) or (hopeless and hopeless(point)):
            break
        if bounds is None:
            step = _newton_step(curvature, gradient)
        else:
            step = _step_within(curvature, gradient, point, bounds)
        promised, length = float(gradient @ step), np.abs(step).max()
        if promised < tolerance**2 or length < short_step:
            last = moved(step) if length < max(short_step, 1e-3) else point
            return Optimum(last, value, curvature, n_iter, True)
        if length > 5:
            step *= 5 / length
        if bounds is not None:
            step *= min(1.0, _room(point, step, bounds))
        rounding = 1e-13 * abs(value)
        for _ in range(50):
            trial_value, trial_gradient, exact = objective(moved(step))
            if trial_value >= value + 1e-4 * (gradient @ step) - rounding:
                break
            step /= 2
        else:
            return Optimum(point, value, curvature, n_iter, promised < 1e-8)
        change = gradient - trial_gradient
        if exact is not None:
            curvature = exact
        else:
            curvature = _bfgs_update(curvature, step, change)
        point, value, gradient = moved(step), trial_value, trial_gradient
    return Optimum(point, value, curvature, n_iter, False)


def invert_information(information: Array) -> Array:
    """The inverse of a positive definite matrix, or else a matrix of NaN."""
    diagonal = information.diagonal()
    if np.isfinite(information).all() and (diagonal > 0).all():
        scale = np.sqrt(np.outer(diagonal, diagonal))
        if not len(diagonal) or np.linalg.eigvalsh(information / scale)[0] > 1e-10:
            return np.linalg.inv(information / scale) / scale
    return np.full(information.shape, np.nan)
