"""Student's copula, for two members."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import stdtr

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array, take
from ..base import Boundary, Copula, Params, TailDependence, Terms
from ..numerics.log_scale import log_gamma_variates
from .gaussian import CORRELATION, Gaussian, tau_of
from .normal import SMALLEST_HAZARD
from .student_distribution import (
    StudentDistribution,
    log_cosh,
    log_quadrant,
    student_distribution,
)

_MIN_DF = 0.1
# Student's law is then the normal one to rounding, so this stands in for infinity.
_HUGE_DF = 1e30
# The derivative in 1 / df has no closed form, and is a difference over this step.
_STEP = 5e-5


def _reciprocal(values: Any) -> Any:
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(1.0, np.maximum(values, 0.0))


# The strength is 1 / df, so that the Gaussian copula is an ordinary end of the range.
_DF = Link(
    _reciprocal,
    _reciprocal,
    lambda link_value: -(np.maximum(link_value, 1 / _HUGE_DF) ** -2.0),
    0.0,
    1 / _MIN_DF,
)


def _given(first: Array, second: Array, theta: Any) -> Array:
    """The second's angle in its law given the first, which has one more df."""
    growth = log_cosh(second) - log_cosh(first)
    capped = np.minimum(growth, 100.0)  # beyond it the angle grows as `growth` does
    sinh = np.tanh(second) * np.exp(capped) - theta * np.tanh(first)
    angle = np.arcsinh(sinh / np.sqrt((1 - theta) * (1 + theta)))
    return angle + np.sign(angle) * (growth - capped)


def _after_event(
    law: StudentDistribution,
    theta: Any,
    H: Array,
    y: Array,
    both: Array,
    derivatives: bool,
) -> tuple[Array, ...]:
    """The value, and its derivatives in theta and H, if the first member is exact."""
    df, variance = law.df, (1 - theta) * (1 + theta)
    other, log_coshes = _given(y[0], y[1], theta), log_cosh(y)
    conditional, log_cosh_other = student_distribution(df + 1), log_cosh(other)
    log_slopes = df * log_coshes - law.log_peak - H  # of y in H
    log_stretch = log_coshes[1] - log_coshes[0] - log_cosh_other - np.log(variance) / 2
    value = (
        conditional.log_peak - (df + 1) * log_cosh_other + log_stretch + log_slopes[1]
    )
    slant = np.tanh(other)
    fall, one = (df + 2) * slant, np.flatnonzero(~both)
    value[one], fall[one] = conditional.tail(other[one])
    value -= H[0]
    if not derivatives:
        return (value,)
    slants, shrunk = np.tanh(y), np.exp(-log_cosh_other) / np.sqrt(variance)
    d_theta = fall * slants[0] * shrunk + (both - fall * slant) * theta / variance
    d_first = fall * (theta * shrunk + slant * slants[0]) - both * slants[0]
    d_second = both * (df + 1) * slants[1] - fall * np.exp(log_stretch)
    d_H = np.array([d_first, d_second]) * np.exp(log_slopes)
    d_H[0] -= 1
    d_H[1] -= both
    return value, d_theta, d_H


def _both_censored(
    law: StudentDistribution, theta: Any, H: Array, y: Array, derivatives: bool
) -> tuple[Array, ...]:
    """The value, and its derivatives in theta and H."""
    other = _given(y, y[::-1], theta)
    value = log_quadrant(law, y, other)
    if not derivatives:
        return (value,)
    d_H = -np.exp(student_distribution(law.df + 1).tail(other)[0] - H - value)
    outside = -law.df * (log_cosh(y[0]) + log_cosh(other[0]))
    d_theta = np.exp(outside - value) / (
        2 * math.pi * np.sqrt((1 - theta) * (1 + theta))
    )
    return value, d_theta, d_H


class _Pairs:
    """A block of pairs with any exact member first, to be evaluated at several df."""

    def __init__(self, theta: Any, rows: Hazards) -> None:
        event, present = rows.event, (rows.event | (rows.cumulative > 0)).all(axis=0)
        self.swapped, self.both = event[1] & ~event[0], event[0] & event[1]
        self.H = np.where(self.swapped, rows.cumulative[::-1], rows.cumulative)
        self.theta = theta
        self.seen = np.flatnonzero(present & event.any(axis=0))
        self.unseen = np.flatnonzero(present & ~event.any(axis=0))
        self.floored = np.maximum(self.H, SMALLEST_HAZARD)
        self.sign = np.where(math.log(2) < self.H, 1.0, -1.0)
        self.log_tail = np.minimum(-self.floored, np.log(-np.expm1(-self.floored)))
        self.scaled: Array | None = None  # the last angles, times the root of their df

    def evaluate(self, df: float, derivatives: bool) -> list[Array]:
        """The value, and then any derivatives in theta and in the ordered H."""
        law = student_distribution(df)
        start = None if self.scaled is None else self.scaled / law.root
        size = law.upper_quantile(self.log_tail, start)
        self.scaled = size * law.root
        y = self.sign * np.maximum(size, 1e-17 / law.root)
        # A pair with an absent member keeps these.
        results = [-self.H.sum(axis=0), np.zeros(y.shape[1]), np.full(y.shape, -1.0)]
        for index in (self.seen, self.unseen):
            theta = self.theta[index] if np.ndim(self.theta) else self.theta
            own = law, theta, take(self.floored, index), take(y, index)
            if index is self.seen:
                found = _after_event(*own, self.both[index], derivatives)
            else:
                found = _both_censored(*own, derivatives)
            for whole, part in zip(results, found, strict=False):
                whole[..., index] = part
        return results


@stored("Student")
class Student(Copula):
    """The copula of a bivariate t with correlation theta and df degrees of freedom."""

    name = "Student"
    links = {"theta": CORRELATION, "df": _DF}
    regression_link = CORRELATION
    ranges = {
        "theta": "-1 < theta < 1",
        "df": f"df >= {_MIN_DF}, where infinity is the Gaussian copula",
    }
    max_members = 2
    singular_at_origin = True
    simplest = Gaussian()
    skewed = ("df",)

    def admits(self, name: str, value: float) -> bool:
        return value >= _MIN_DF if name == "df" else -1 < value < 1

    def check(self, name: str, value: Any, width: int) -> float:
        if name == "df" and isinstance(value, Real) and value == math.inf:
            return math.inf
        return super().check(name, value, width)

    def _terms(self, params: Params, rows: Hazards) -> Terms:
        pairs, df = _Pairs(params[0], rows), min(params[1], _HUGE_DF)
        value, d_theta, d_H = pairs.evaluate(df, True)

        def gain(steps: int) -> Array:
            return pairs.evaluate(1 / (1 / df + steps * _STEP), False)[0] - value

        central = 1 / df > 2 * _STEP
        rise = gain(1) - gain(-1) if central else 4 * gain(1) - gain(2)
        d_link_value = rise / (2 * _STEP)
        slopes = HazardGradient(np.where(pairs.swapped, d_H[::-1], d_H))
        return Terms(value, [d_theta, -d_link_value / df**2], slopes)

    def _value(self, params: Params, rows: Hazards) -> Array:
        if np.all(self.is_independent(params)):
            return -rows.cumulative.sum(axis=0)
        return _Pairs(params[0], rows).evaluate(min(params[1], _HUGE_DF), False)[0]

    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        theta, df = params[0], min(params[1], _HUGE_DF)
        z = rng.standard_normal(shape)
        z[1] = theta * z[0] + np.sqrt((1 - theta) * (1 + theta)) * z[1]
        log_chi_square = math.log(2) + log_gamma_variates(df / 2, shape[1], rng)
        return -student_distribution(df).tail(
            np.arcsinh(z * np.exp(-log_chi_square / 2))
        )[0]

    def kendall_tau(self, params: Params) -> float:
        return tau_of(params[0])

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, df = params[0], min(params[1], _HUGE_DF)
        distance = math.sqrt((df + 1) * (1 - theta) / (1 + theta))
        either = float(2 * stdtr(df + 1, -distance))
        return TailDependence(either, either)

    def boundary(self, name: str, params: Params, width: int) -> Boundary | None:
        boundary = super().boundary(name, params, width)
        if boundary is None or name == "theta":
            return boundary
        if (perfect := super().boundary("theta", params, width)) is not None:
            return perfect  # where every df gives the same copula
        if params[1] == math.inf:
            return Boundary(
                "the Gaussian copula",
                " (df=inf): the tails are tied no more than its own. The estimates are "
                "those of GaussianCopula, which has one parameter fewer.",
            )
        return Boundary(
            "the heaviest tails that it computes",
            f". The search stopped at df={params[1]:g}, and the likelihood still "
            "rises. Check that no member's columns copy another's; with few events, "
            "fix df.",
            attained=False,
        )
