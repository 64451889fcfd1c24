"""Numerical derivatives. The caller chooses the step, as it knows the scale.

Source: Nocedal and Wright, Numerical Optimization, section 8.1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils import Array

_COMPLEX_STEP = 1e-60


def difference_quotient(above: Any, below: Any, distance: Any) -> Any:
    """(f(b) - f(a)) / (b - a), for a caller that needs the two values too."""
    return (above - below) / distance


def central_difference(moved_by: Callable[[Any], Any], step: Any) -> Any:
    """The derivative at 0 of a function of a shift: (f(h) - f(-h)) / 2h."""
    return (moved_by(step) - moved_by(-step)) / (2 * step)


def forward_difference(moved_by: Callable[[Any], Any], step: Any, at_zero: Any) -> Any:
    """The same from one side, given f(0): (f(h) - f(0)) / h. A step may be negative."""
    return (moved_by(step) - at_zero) / step


def difference_within(
    function: Callable[[Any], Any], point: Any, step: Any, low: Any, high: Any
) -> Any:
    """A central difference at a point, cut short by the ends of its range."""
    down, up = np.maximum(point - step, low), np.minimum(point + step, high)
    return (function(up) - function(down)) / (up - down)


def partial_derivatives(
    function: Callable[[Array], Any], point: Array, steps: Any
) -> Array:
    """Central differences in each coordinate of a point, along a new first axis."""
    steps = np.broadcast_to(steps, len(point))
    derivatives = [
        (function(point + shift) - function(point - shift)) / (2 * step)
        for shift, step in zip(np.diag(steps), steps, strict=True)
    ]
    return np.array(derivatives)


def difference_information(
    gradient: Callable[[Array], Array], point: Array, steps: Any
) -> Array:
    """Minus the Hessian, by central differences of an analytic gradient."""
    hessian = partial_derivatives(gradient, point, steps)
    return -(hessian + hessian.T) / 2


def complex_step(moved_by: Callable[[complex], Any]) -> Any:
    """The derivative at 0 of elementary functions, exact to rounding: Im f(ih) / h."""
    return np.imag(moved_by(1j * _COMPLEX_STEP)) / _COMPLEX_STEP


def complex_step_jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """The Jacobian of such a map, with a column for each coordinate of the point."""
    shifts = 1j * _COMPLEX_STEP * np.eye(len(point))
    columns = [function(point + shift).imag / _COMPLEX_STEP for shift in shifts]
    return np.array(columns).T
