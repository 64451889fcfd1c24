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


class Jet(NamedTuple):
    """A second-order jet: m values, with their derivatives in p parameters."""

    value: Array
    gradients: Callable[[Any], Array]  # (p, m), each times its weight
    hessian: Callable[[Any], Any]  # (p, p), of the weighted sum

    @classmethod
    def linear(cls, design: Array, params: Array) -> Jet:
        """The parameters times a (p, m) design."""
        return cls(params @ design, lambda weight: design * weight, lambda weight: 0.0)

    @classmethod
    def of_two(
        cls,
        position: int,
        design: Array,
        value: Array,
        derivatives: Callable[[], tuple[Array, ...]],
    ) -> Jet:
        """A function of one parameter a, and of z, the others times a design.

        `derivatives` gives its derivatives in a, z, aa, az and zz.
        """
        cached = cache(derivatives)

        def gradients(weight: Any) -> Array:
            rows = design * (weight * cached()[1])
            rows[position] = weight * cached()[0]
            return rows

        def hessian(weight: Any) -> Array:
            aa, az, zz = (weight * term for term in cached()[2:])
            result = (design * zz) @ design.T
            result[position] = result[:, position] = design @ az
            result[position, position] = aa.sum()
            return result

        return cls(value, gradients, hessian)

    def through(self, value: Array, first: Any, second: Any) -> Jet:
        """f(v), given its first and second derivatives at each value v.

        grad f = f' grad v,  hess f = f'' (grad v)(grad v)' + f' hess v
        """

        def hessian(weight: Any) -> Array:
            outer = self.gradients(weight * second) @ self.gradients(1.0).T
            return outer + self.hessian(weight * first)

        return Jet(value, lambda weight: self.gradients(weight * first), hessian)

    def plus(self, other: Jet) -> Jet:
        return Jet(
            self.value + other.value,
            lambda weight: self.gradients(weight) + other.gradients(weight),
            lambda weight: self.hessian(weight) + other.hessian(weight),
        )

    def negative(self) -> Jet:
        return Jet(
            -self.value,
            lambda weight: self.gradients(-weight),
            lambda weight: self.hessian(-weight),
        )

    def times(self, factor: Array) -> Jet:
        """Multiply by what no parameter moves."""
        return Jet(
            self.value * factor,
            lambda weight: self.gradients(weight * factor),
            lambda weight: self.hessian(weight * factor),
        )

    def shift(self, constant: Array | float) -> Jet:
        """Add what no parameter moves."""
        return self._replace(value=self.value + constant)

    def exp(self) -> Jet:
        """The exponential, kept short of overflow."""
        value = np.exp(np.minimum(self.value, _LARGEST_EXPONENT))
        return self.through(value, value, value)

    def log(self) -> Jet:
        first = 1 / self.value
        return self.through(np.log(self.value), first, -first * first)

    def plus_log_of(self, params: Array, position: int) -> Jet:
        """Add the log of one parameter to every value."""
        size, parameter = len(self.value), params[position]

        def gradients(weight: Any) -> Array:
            rows = self.gradients(weight)
            rows[position] += weight / parameter
            return rows

        def hessian(weight: Any) -> Array:
            result = self.hessian(weight) + np.zeros((len(params),) * 2)
            total = np.broadcast_to(weight, size).sum()
            result[position, position] -= total / parameter**2
            return result

        return Jet(self.value + np.log(parameter), gradients, hessian)

    def log_failure(self) -> Jet:
        """log(1 - exp(-x)): the log probability of failing within so much hazard."""
        failure = -np.expm1(-self.value)
        first = np.exp(-self.value) / failure
        return self.through(np.log(failure), first, -first / failure)


# Values as a function of the parameters, with all that depends on data prepared.
Formula = Callable[[Array], Jet]
