"""Bisection of many brackets at once. SciPy's root finders take one at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils import Array


def bisect(
    falls_short: Callable[[Array], Any], near: Any, far: Any, n_steps: int
) -> tuple[Array, Array]:
    """Halve the brackets in which a condition turns from true, at `near`, to false.

    Returns their two ends. A fixed number of steps keeps the answer for one bracket
    from depending on the others.
    """
    for _ in range(n_steps):
        middle = (near + far) / 2
        short = falls_short(middle)
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return near, far
