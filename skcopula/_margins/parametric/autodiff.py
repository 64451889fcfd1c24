"""Values that carry their first two derivatives in a model's parameters.

A model writes its cumulative hazard and its log hazard with these, and the chain rule
gives the scores and the information. Derivatives are formed only when asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._utils import Array

# exp(-exp(300)) is 0 in any precision, and sums of exp(300) do not overflow.
_LARGEST_EXPONENT = 300.0


class Curve(NamedTuple):
    """m values that depend on p parameters."""

    value: Array
    gradients: Callable[[Any], Array]  # (p, m), each times its weight
    hessian: Callable[[Any], Any]  # (p, p), of the weighted sum

    @classmethod
    def linear(cls, design: Array, params: Array) -> Curve:
        """The parameters times a (p, m) design."""
        return cls(params @ design, lambda weight: design * weight, lambda weight: 0.0)

    @classmethod
    def of_two(
        cls,
        position: int,
        design: Array,
        value: Array,
        slopes: Callable[[], tuple[Array, ...]],
    ) -> Curve:
        """A function of one parameter a, and of z, the others times a design.

        `slopes` gives its derivatives in a, z, aa, az and zz.
        """
        known = cache(slopes)

        def gradients(weight: Any) -> Array:
            rows = design * (weight * known()[1])
            rows[position] = weight * known()[0]
            return rows

        def hessian(weight: Any) -> Array:
            aa, az, zz = (weight * own for own in known()[2:])
            result = (design * zz) @ design.T
            result[position] = result[:, position] = design @ az
            result[position, position] = aa.sum()
            return result

        return cls(value, gradients, hessian)

    def through(self, value: Array, slope: Any, bend: Any) -> Curve:
        """A function of each value, given its two derivatives there."""

        def hessian(weight: Any) -> Array:
            outer = self.gradients(weight * bend) @ self.gradients(1.0).T
            return outer + self.hessian(weight * slope)

        return Curve(value, lambda weight: self.gradients(weight * slope), hessian)

    def plus(self, other: Curve) -> Curve:
        """The sum of two curves."""
        return Curve(
            self.value + other.value,
            lambda weight: self.gradients(weight) + other.gradients(weight),
            lambda weight: self.hessian(weight) + other.hessian(weight),
        )

    def negative(self) -> Curve:
        """The curve with its sign changed."""
        return Curve(
            -self.value,
            lambda weight: self.gradients(-weight),
            lambda weight: self.hessian(-weight),
        )

    def shift(self, constant: Array | float) -> Curve:
        """Add what no parameter moves."""
        return self._replace(value=self.value + constant)

    def exp(self) -> Curve:
        """The exponential, kept short of overflow."""
        value = np.exp(np.minimum(self.value, _LARGEST_EXPONENT))
        return self.through(value, value, value)

    def log(self) -> Curve:
        """The logarithm."""
        slope = 1 / self.value
        return self.through(np.log(self.value), slope, -slope * slope)

    def plus_log_of(self, params: Array, position: int) -> Curve:
        """Add the log of one parameter to every value."""
        size, own = len(self.value), params[position]

        def gradients(weight: Any) -> Array:
            rows = self.gradients(weight)
            rows[position] += weight / own
            return rows

        def hessian(weight: Any) -> Array:
            result = self.hessian(weight)
            result[position, position] -= np.broadcast_to(weight, size).sum() / own**2
            return result

        return Curve(self.value + np.log(own), gradients, hessian)

    def log_failure(self) -> Curve:
        """log(1 - exp(-x)): the chance of failing within so much hazard."""
        failure = -np.expm1(-self.value)
        slope = np.exp(-self.value) / failure
        return self.through(np.log(failure), slope, -slope / failure)


# A curve as a function of the parameters, with all that depends on data prepared.
Formula = Callable[[Array], Curve]
