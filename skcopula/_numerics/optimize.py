"""Newton's method and BFGS, to maximise smooth log-likelihoods.

With the gradient g and the information I (minus the Hessian), each iteration

1. solves I step = g (`newton_step`, or `projected_step` under bounds);
2. stops if the Newton decrement g'step is small (`check_convergence`);
3. halves the step until the value rises enough (`line_search`);
4. takes the new I from the objective, or else from `bfgs_update`.

SciPy's minimisers judge progress by function values, which lose their last digits in a
sum over a million records. The decrement is the step's squared length in standard
errors, so the answer depends on neither the order of records nor the unit of time.

Source: Nocedal and Wright (2006), Numerical Optimization, chapters 3 and 6.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils import Array

# The value, its gradient, and the information or None. Outside the domain the value
# is -inf.
Evaluation = tuple[float, Array, "Array | None"]
Objective = Callable[[Array], Evaluation]

_MAX_STEP = 5.0  # in any coordinate
_MAX_HALVINGS = 50
_ARMIJO = 1e-4
# At a kink, each step shrinks to this share before it is taken, and gains nothing.
_STALLED_SHARE, _MAX_STALLS = 1e-5, 3


class Optimum(NamedTuple):
    """Where a maximiser stopped."""

    point: Array
    value: float
    information: Array
    n_iter: int
    converged: bool


def newton_step(information: Array, gradient: Array) -> Array:
    """Solve I step = g, with I's eigenvalues made positive so that it goes uphill."""
    if len(gradient) == 2:  # the commonest margins, for which LAPACK is mostly overhead
        ((a, b), (_, d)), (first, second) = information.tolist(), gradient.tolist()
        if a > 0 and (determinant := a * d - b * b) > 1e-6 * a * d > 1e-200:
            step = [d * first - b * second, a * second - b * first]
            return np.array(step) / determinant
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    eigenvalues, axes = np.linalg.eigh(information / np.outer(scale, scale))
    along = (gradient / scale) @ axes / np.maximum(np.abs(eigenvalues), 1e-14)
    return axes @ along / scale


def projected_step(
    information: Array, gradient: Array, point: Array, bounds: Array
) -> Array:
    """Newton's step, holding still what lies at a bound and would cross it."""
    step, blocked = gradient, np.zeros(len(point), dtype=bool)
    while True:
        blocked |= np.where(step > 0, point >= bounds[:, 1], point <= bounds[:, 0])
        step, free = np.zeros(len(point)), np.flatnonzero(~blocked)
        if free.size:
            step[free] = newton_step(information[np.ix_(free, free)], gradient[free])
        if _room(point, step, bounds) != 0:
            return step


def _room(point: Array, step: Array, bounds: Array) -> float:
    """The multiple of a step that just passes the first bound."""
    moving = step != 0
    ends = np.where(step > 0, bounds[:, 1], bounds[:, 0])
    shares = (ends - point)[moving] / step[moving]
    return float(shares.min(initial=np.inf)) * (1 + 1e-12)


def bfgs_update(information: Array, step: Array, change: Array) -> Array:
    """I + y y' / (y's) - I s s' I / (s' I s), for step s and fall y in the gradient."""
    expected = information @ step
    actual, predicted = change @ step, expected @ step
    if min(actual, predicted) < 1e-100:  # I would not stay positive definite
        return information
    gain = np.outer(change, change) / actual - np.outer(expected, expected) / predicted
    return information + gain


def _move(point: Array, step: Array, bounds: Array | None) -> Array:
    return point + step if bounds is None else np.clip(point + step, *bounds.T)


def check_convergence(
    decrement: float, length: float, tolerance: float, short_step: float
) -> bool:
    """Whether a step is negligible, in standard errors or in every coordinate."""
    return decrement < tolerance**2 or length < short_step


def line_search(
    objective: Objective,
    point: Array,
    value: float,
    gradient: Array,
    step: Array,
    bounds: Array | None,
) -> tuple[Array, Evaluation] | None:
    """Halve a step until Armijo's condition holds, to within the rounding of f:

        f(point + step) >= f(point) + 1e-4 g'step

    Returns that step and the objective after it, or None if there is none.
    """
    if bounds is not None:
        step = step * min(1.0, _room(point, step, bounds))
    rounding = 1e-13 * abs(value)
    for _ in range(_MAX_HALVINGS):
        trial = objective(_move(point, step, bounds))
        if trial[0] >= value + _ARMIJO * (gradient @ step) - rounding:
            return step, trial
        step = step / 2
    return None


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
    """Maximise by Newton's method, or by BFGS from `information` without a Hessian.

    Converges when the next step is shorter than `tolerance` standard errors, or
    than `short_step` in every coordinate, and takes that step too. The point may come
    to rest at its (k, 2) `bounds`. The search is given up at a `hopeless` point.
    """
    point, n_stalls = start, 0
    value, gradient, exact = objective(point)
    information = information if exact is None else exact
    assert information is not None
    for n_iter in range(1, max_iter + 1):
        if not math.isfinite(value) or (hopeless and hopeless(point)):
            break
        if bounds is None:
            step = newton_step(information, gradient)
        else:
            step = projected_step(information, gradient, point, bounds)
        decrement, length = float(gradient @ step), np.abs(step).max()
        if check_convergence(decrement, length, tolerance, short_step):
            if length < max(short_step, 1e-3):
                point = _move(point, step, bounds)
            return Optimum(point, value, information, n_iter, True)
        if length > _MAX_STEP:
            step *= _MAX_STEP / length
        accepted = line_search(objective, point, value, gradient, step, bounds)
        taken = 0.0 if accepted is None else np.abs(accepted[0]).max()
        n_stalls = n_stalls + 1 if taken < _STALLED_SHARE * min(length, 1.0) else 0
        if accepted is None or n_stalls > _MAX_STALLS:
            return Optimum(point, value, information, n_iter, decrement < 1e-8)
        step, (value, new_gradient, exact) = accepted
        if exact is None:
            information = bfgs_update(information, step, gradient - new_gradient)
        else:
            information = exact
        point, gradient = _move(point, step, bounds), new_gradient
    return Optimum(point, value, information, n_iter, False)


def invert_information(information: Array) -> Array:
    """The inverse of a positive definite matrix, or else a matrix of NaN."""
    diagonal = information.diagonal()
    if np.isfinite(information).all() and (diagonal > 0).all():
        scale = np.sqrt(np.outer(diagonal, diagonal))
        if not len(diagonal) or np.linalg.eigvalsh(information / scale)[0] > 1e-10:
            return np.linalg.inv(information / scale) / scale
    return np.full(information.shape, np.nan)
