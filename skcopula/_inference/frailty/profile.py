"""Confidence intervals and tests from the profile likelihood of one parameter.

With l(a) the log-likelihood at its best for a given a, the signed root

    r(a) = sign(a - estimate) sqrt(2 (l(estimate) - l(a)))

is about linear in a, with the slope 1 / se. An interval ends where r reaches a normal
quantile. So a is interpolated as Hermite's cubic in r, and one to three fits find an
end.

Sources: Venzon and Moolgavkar (1988); Bates and Watts (1988), section 6.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.interpolate import krogh_interpolate
from scipy.stats import chi2

from ..._storage.registry import stored

# At a link-scale value: twice the fall of the profile, which is inf where the other
# parameters have no maximum, and its derivative, which may be NaN.
Ratio = Callable[[float], tuple[float, float]]

# From a root so near its target, interpolation errs by about 1e-6 standard errors.
_NEAR, _NEAR_WITHOUT_DERIVATIVE = 5e-3, 1e-6
_FAST_STEPS, _MOST_STEPS = 8, 60
_FIRST_STEP, _LONGEST_FIRST_STEP, _GROWTH = 0.2, 1.0, 3.0


class _Node(NamedTuple):
    """A point of the profile, measured from the estimate towards one side."""

    distance: float
    root: float
    derivative: float  # of the distance in the root


def _interpolate(nodes: list[_Node], target: float) -> tuple[float, bool]:
    """The distance at which the root reaches a target, and whether that is accurate."""
    distinct = {round(node.root, 9): node for node in nodes if abs(node.root) < np.inf}
    nearest = sorted(distinct.values(), key=lambda node: abs(node.root - target))[:2]
    roots, values = list[float](), list[float]()
    for distance, root, derivative in nearest:
        known = [distance, derivative] if derivative > 0 else [distance]
        roots, values = roots + [root] * len(known), values + known
    if len(roots) == 1:
        return _FIRST_STEP, False
    near = _NEAR if len(roots) == 4 else _NEAR_WITHOUT_DERIVATIVE
    return float(krogh_interpolate(roots, values, target)), abs(
        roots[0] - target
    ) < near


@stored("Profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """The points of a profile that have been found, which outlive the data."""

    estimate: float  # on the link scale, as are the others
    se: float  # by the inverse Hessian; NaN if there is none
    bounds: tuple[float, float]
    points: dict[float, tuple[float, float]] = field(default_factory=dict)
    ends: dict[float, float] = field(default_factory=dict)  # by their signed cutoffs

    def ratio_at(self, value: float, ratio: Ratio) -> float:
        if value == self.estimate:
            return 0.0
        if value not in self.points:
            self.points[value] = ratio(value)
        return self.points[value][0]

    def _nodes(self, side: int) -> list[_Node]:
        nodes = []
        for value, (ratio, derivative) in self.points.items():
            distance = side * (value - self.estimate)
            root = math.copysign(math.sqrt(ratio), distance)
            inverse = 2 * root * side / derivative if derivative else np.nan
            nodes.append(_Node(distance, root, inverse))
        return [*nodes, _Node(0.0, 0.0, self.se)]

    def end(self, side: int, cutoff: float, ratio: Ratio, exact: bool = True) -> float:
        """Where the ratio reaches a cutoff, below (-1) or above (1) the estimate.

        It is NaN if the fits fail before that. Unless `exact`, points that are known
        on both sides of the end are enough.
        """
        if side * cutoff not in self.ends:
            self.ends[side * cutoff] = self._search(side, cutoff**0.5, ratio, exact)
        return self.ends[side * cutoff]

    def _search(self, side: int, target: float, ratio: Ratio, exact: bool) -> float:
        bound = self.bounds[side > 0]
        room = side * (bound - self.estimate)
        for step in range(_MOST_STEPS):
            nodes = self._nodes(side)
            inside = max(node.distance for node in nodes if node.root < target)
            if inside >= room:
                return bound
            further = (node for node in nodes if node.distance > inside)
            beyond, root, _ = min(further, default=_Node(np.inf, np.nan, np.nan))
            guess, is_accurate = _interpolate(nodes, target)
            if is_accurate and inside - 1e-9 <= guess <= min(beyond + 1e-9, room):
                return self.estimate + side * guess
            if beyond == np.inf:
                farthest = min(room, max(_GROWTH * inside, _LONGEST_FIRST_STEP))
                guess = min(guess, farthest) if guess > inside else farthest
            elif not inside < guess < beyond or (step > _FAST_STEPS and step % 2):
                guess = (inside + beyond) / 2
            if root == np.inf and beyond - inside < 0.02 * max(beyond, _FIRST_STEP):
                break
            if root < np.inf and (beyond - inside < 1e-8 or not exact):
                return self.estimate + side * guess
            value = bound if guess == room else self.estimate + side * guess
            self.ratio_at(value, ratio)
        return np.nan


def boundary_pvalue(statistic: float, n_parameters: int) -> float:
    """The p-value of a likelihood ratio c against no frailty.

    For theta alone, c is 0 or chi-square, equally often (Self and Liang 1987). That
    holds for the stable frailty too, though its score has no variance (Tawn 1988).

    Alpha has no effect without a frailty, so c is a maximum over it. The standardised
    score of theta is quadratic in alpha, and runs along a closed convex curve on a
    sphere. Its length L is at most 2 pi, so by the bound of Davies (1987),

        p <= L / (2 pi) exp(-c / 2) <= P(chi-square on 2 degrees of freedom > c).
    """
    if statistic <= 0:
        return 1.0
    return float(
        chi2.sf(statistic, 2) if n_parameters > 1 else chi2.sf(statistic, 1) / 2
    )
