"""Solve A x = b for a symmetric A that is known only by its products with vectors.

Source: Nocedal and Wright (2006), Numerical Optimization, algorithms 5.3 and 7.1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils import Array

_MAX_ITER = 500


class Solution(NamedTuple):
    """The solutions of r systems of n equations."""

    values: Array  # (r, n)
    residuals: Array  # (r, n) b - A x
    solved: bool  # false where A is not positive definite, or rounding prevails


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("rn,rn->r", first, second)


def conjugate_gradients(
    product: Callable[[Array], Array],
    right: Array,
    diagonal: Array,
    tolerance: float,
    start: Array | None = None,
) -> Solution:
    """Solve for each row b of `right`, with a `diagonal` matrix as the preconditioner.

    `product` takes and gives (r, n) rows. Each residual shrinks to the share
    `tolerance` of its b. A row that meets negative curvature stops there, so that from
    a `start` of 0 it is still a direction in which b'x rises.
    """
    values = np.zeros(right.shape) if start is None else start.copy()
    residuals = right.copy() if start is None else right - product(start)
    inverse = 1 / diagonal
    targets = tolerance**2 * _dots(right, right * inverse)
    direction = residuals * inverse
    sizes = _dots(residuals, direction)
    going, solved = (sizes > targets) & (targets > 0), bool(np.isfinite(sizes).all())
    for n_iter in range(_MAX_ITER):
        if not going.any():
            return Solution(values, residuals, solved)
        if going.all():
            image = product(direction)
        else:
            image = np.zeros(right.shape)
            image[going] = product(direction[going])
        curvature = _dots(direction, image)
        if (failed := going & ~(curvature > 0)).any():
            if n_iter == 0 and start is None:
                values[failed] = direction[failed]
            going, solved = going & ~failed, False
            image[failed] = 0.0
        length = np.divide(sizes, curvature, np.zeros(len(sizes)), where=going)[:, None]
        values += length * direction
        residuals -= length * image
        scaled = residuals * inverse
        before, sizes = sizes, _dots(residuals, scaled)
        going &= sizes > targets
        direction *= np.divide(sizes, before, np.zeros(len(sizes)), where=going)[
            :, None
        ]
        direction += scaled
    return Solution(values, residuals, False)
