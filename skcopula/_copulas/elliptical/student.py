"""Student's t copula, for two members.

    C = P(T_1 > t_1, T_2 > t_2),  where P(T_j > t_j) = u_j
    Kendall's tau = (2 / pi) arcsin(theta)

for a bivariate t with the correlation theta and df degrees of freedom. It has no
generator. Variates are held as the angles of `student_distribution.py`. Source: Demarta
and McNeil (2005).
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import stdtr

from ..._data.hazards import HazardGradient, Hazards
from ..._numerics.derivatives import central_difference, forward_difference
from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array, take
from ..base import Boundary, Copula, TailDependence
from ..likelihood_terms import Params, Shape, Terms
from ..numerics.log_scale import log_gamma_variates
from .gaussian import CORRELATION, Gaussian, tau_of
from .normal import SMALLEST_HAZARD
from .student_distribution import log_cosh, log_quadrant, student_distribution

_MIN_DF = 0.1
# Student's t is then the normal one to rounding, so this stands in for infinity.
_HUGE_DF = 1e30
# The derivative in 1 / df has no closed form, and is a difference over this step.
_STEP = 5e-5


def _reciprocal(values: Any) -> Any:
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(1.0, np.maximum(values, 0.0))


# The link is 1 / df, so that the Gaussian copula is an ordinary end of the range.
_DF = Link(
    _reciprocal,
    _reciprocal,
    lambda link_value: -(np.maximum(link_value, 1 / _HUGE_DF) ** -2.0),
    0.0,
    1 / _MIN_DF,
)


def _given(first: Array, second: Array, theta: Any) -> Array:
    """The second's angle given the first, in a t distribution with one more df."""
    growth = log_cosh(second) - log_cosh(first)
    capped = np.minimum(growth, 100.0)  # beyond it the angle grows as `growth` does
    sinh = np.tanh(second) * np.exp(capped) - theta * np.tanh(first)
    angle = np.arcsinh(sinh / np.sqrt((1 - theta) * (1 + theta)))
    return angle + np.sign(angle) * (growth - capped)


def _after_event(
    df: float, theta: Any, H: Array, y: Array, both: Array, derivatives: bool
) -> tuple[Array, ...]:
    """l and its derivatives in theta and H, if the first member is exact.

    Given t_1, (T_2 - theta t_1) sqrt((df + 1) / ((df + t_1^2) (1 - theta^2))) is a t
    variate with df + 1 degrees of freedom. Then l = log P(T_2 > t_2 | t_1) - H_1, or
    for two events l = log(density(t_2 | t_1) dt_2/dH_2) - H_1.
    """
    variance = (1 - theta) * (1 + theta)
    other, log_coshes = _given(y[0], y[1], theta), log_cosh(y)
    conditional, log_cosh_other = student_distribution(df + 1), log_cosh(other)
    log_d_angle = df * log_coshes - student_distribution(df).log_peak - H  # of y in H
    log_stretch = log_coshes[1] - log_coshes[0] - log_cosh_other - np.log(variance) / 2
    value = conditional.log_peak - (df + 1) * log_cosh_other + log_stretch
    value += log_d_angle[1]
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
    d_H = np.array([d_first, d_second]) * np.exp(log_d_angle)
    d_H[0] -= 1
    d_H[1] -= both
    return value, d_theta, d_H


def _both_censored(
    df: float, theta: Any, H: Array, y: Array, derivatives: bool
) -> tuple[Array, ...]:
    """l = log C, and its derivatives in theta and H.

    dC/dtheta = (1 + Q / df)^(-df/2) / (2 pi sqrt(1 - theta^2)), with the quadratic form
    Q = (t_1^2 - 2 theta t_1 t_2 + t_2^2) / (1 - theta^2).
    """
    other = _given(y, y[::-1], theta)
    value = log_quadrant(student_distribution(df), y, other)
    if not derivatives:
        return (value,)
    d_H = -np.exp(student_distribution(df + 1).tail(other)[0] - H - value)
    outside = -df * (log_cosh(y[0]) + log_cosh(other[0]))
    scale = 2 * math.pi * np.sqrt((1 - theta) * (1 + theta))
    return value, np.exp(outside - value) / scale, d_H


class _Pairs:
    """A block of pairs with any exact member first, to be evaluated at several df."""

    def __init__(self, theta: Any, block: Hazards) -> None:
        event, present = block.event, (block.event | (block.cumulative > 0)).all(axis=0)
        self.swapped, self.both = event[1] & ~event[0], event[0] & event[1]
        self.H = np.where(self.swapped, block.cumulative[::-1], block.cumulative)
        self.theta = theta
        self.with_event = np.flatnonzero(present & event.any(axis=0))
        self.censored = np.flatnonzero(present & ~event.any(axis=0))
        self.floored = np.maximum(self.H, SMALLEST_HAZARD)
        self.sign = np.where(math.log(2) < self.H, 1.0, -1.0)
        self.log_tail = np.minimum(-self.floored, np.log(-np.expm1(-self.floored)))
        self.scaled: Array | None = None  # the last angles, times the root of their df

    def evaluate(self, df: float, derivatives: bool) -> list[Array]:
        """The value, and then any derivatives in theta and in the ordered H."""
        student = student_distribution(df)
        start = None if self.scaled is None else self.scaled / student.root
        size = student.upper_quantile(self.log_tail, start)
        self.scaled = size * student.root
        y = self.sign * np.maximum(size, 1e-17 / student.root)
        # A pair with an absent member keeps these.
        results = [-self.H.sum(axis=0), np.zeros(y.shape[1]), np.full(y.shape, -1.0)]
        for index in (self.with_event, self.censored):
            theta = self.theta[index] if np.ndim(self.theta) else self.theta
            arguments = df, theta, take(self.floored, index), take(y, index)
            if index is self.with_event:
                parts = _after_event(*arguments, self.both[index], derivatives)
            else:
                parts = _both_censored(*arguments, derivatives)
            for whole, part in zip(results, parts, strict=False):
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

    def check(self, name: str, value: Any, max_size: int) -> float:
        if name == "df" and isinstance(value, Real) and value == math.inf:
            return math.inf
        return super().check(name, value, max_size)

    def _terms(self, params: Params, block: Hazards) -> Terms:
        pairs, df = _Pairs(params[0], block), min(params[1], _HUGE_DF)
        value, d_theta, d_H = pairs.evaluate(df, True)

        def gain(shift: float) -> Array:
            return pairs.evaluate(1 / (1 / df + shift), False)[0] - value

        if 1 / df > 2 * _STEP:
            d_link_value = central_difference(gain, _STEP)
        else:  # at the boundary: Richardson's extrapolation from one side
            near, far = (forward_difference(gain, h, 0.0) for h in (_STEP, 2 * _STEP))
            d_link_value = 2 * near - far
        gradient = HazardGradient(np.where(pairs.swapped, d_H[::-1], d_H))
        return Terms(value, [d_theta, -d_link_value / df**2], gradient)

    def _value(self, params: Params, block: Hazards) -> Array:
        if np.all(self.is_independent(params)):
            return -block.cumulative.sum(axis=0)
        return _Pairs(params[0], block).evaluate(min(params[1], _HUGE_DF), False)[0]

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        theta, df = params[0], min(params[1], _HUGE_DF)
        z = rng.standard_normal(shape)
        z[1] = theta * z[0] + np.sqrt((1 - theta) * (1 + theta)) * z[1]
        log_chi_square = math.log(2) + log_gamma_variates(df / 2, shape[1], rng)
        angle = np.arcsinh(z * np.exp(-log_chi_square / 2))
        return -student_distribution(df).tail(angle)[0]

    def kendall_tau(self, params: Params) -> float:
        return tau_of(params[0])

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, df = params[0], min(params[1], _HUGE_DF)
        distance = math.sqrt((df + 1) * (1 - theta) / (1 + theta))
        either = float(2 * stdtr(df + 1, -distance))
        return TailDependence(either, either)

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        boundary = super().boundary(name, params, max_size)
        if boundary is None or name == "theta":
            return boundary
        if (perfect := super().boundary("theta", params, max_size)) is not None:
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
