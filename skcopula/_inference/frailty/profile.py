"""Confidence intervals and tests from the profile likelihood of one parameter.

With l(a) the log-likelihood at its best for a given a, the signed root

    r(a) = sign(a - estimate) sqrt(2 (l(estimate) - l(a)))

is about linear in a, with the slope 1 / se. An interval ends where r reaches a normal
quantile. So a is interpolated as a polynomial in r, and two or three fits find an end.

Sources: Venzon and Moolgavkar (1988); Bates and Watts (1988), section 6.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import krogh_interpolate
from scipy.stats import chi2

from ..._storage.registry import stored

# Twice the fall of the profile at a link-scale value; inf where it has no maximum.
Ratio = Callable[[float], float]

# From a root so near its target, interpolation errs by under 1e-6 standard errors.
_NEAR = 3e-4
_NODES, _FAST_STEPS, _MOST_STEPS = 4, 8, 50
_FIRST_STEP, _LONGEST_FIRST_STEP, _GROWTH = 0.2, 1.0, 3.0
_TANGENT = 1e-4  # a node this near to the estimate stands for the slope there


@stored("Profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """The points of a profile that have been found, which outlive the data."""

    estimate: float  # on the link scale, as are the others
    se: float  # by the inverse Hessian; NaN if there is none
    bounds: tuple[float, float]
    ratios: dict[float, float] = field(default_factory=dict)

    def ratio_at(self, value: float, ratio: Ratio) -> float:
        if value not in self.ratios:
            self.ratios[value] = 0.0 if value == self.estimate else ratio(value)
        return self.ratios[value]

    def _roots(self, side: int) -> dict[float, float]:
        """The signed roots by distance from the estimate, positive on one side."""
        roots = {0.0: 0.0}
        for value, ratio in self.ratios.items():
            distance = side * (value - self.estimate)
            roots[distance] = math.copysign(math.sqrt(ratio), distance)
        return roots

    def _interpolate(self, roots: dict[float, float], target: float) -> float:
        """The distance at which the nearest roots would reach a target."""
        nodes = {round(root, 9): at for at, root in roots.items() if abs(root) < np.inf}
        if self.se > 0:
            nodes[_TANGENT] = _TANGENT * self.se
        if len(nodes) == 1:
            return _FIRST_STEP
        nearest = sorted(nodes, key=lambda root: abs(root - target))[:_NODES]
        return float(krogh_interpolate(nearest, [nodes[r] for r in nearest], target))

    def end(self, side: int, cutoff: float, ratio: Ratio, exact: bool = True) -> float:
        """Where the ratio reaches a cutoff, below (-1) or above (1) the estimate.

        It is NaN if the fits fail before that. Unless `exact`, points that are known
        on both sides of the end are enough.
        """
        bound, target = self.bounds[side > 0], math.sqrt(cutoff)
        room = side * (bound - self.estimate)
        for step in range(_MOST_STEPS):
            roots = self._roots(side)
            inside = max(at for at, root in roots.items() if at >= 0 and root < target)
            if inside >= room:
                return bound
            beyond = min((at for at in roots if at > inside), default=np.inf)
            guess = self._interpolate(roots, target)
            is_near = min(abs(root - target) for root in roots.values()) < _NEAR
            if is_near and inside - 1e-9 <= guess <= min(beyond + 1e-9, room):
                return self.estimate + side * guess
            if beyond == np.inf:
                farthest = min(room, max(_GROWTH * inside, _LONGEST_FIRST_STEP))
                guess = min(guess, farthest) if guess > inside else farthest
            elif not inside < guess < beyond or (step > _FAST_STEPS and step % 2):
                guess = (inside + beyond) / 2
            if beyond < np.inf:
                failed = roots[beyond] == np.inf
                if failed and beyond - inside < 0.02 * max(beyond, _FIRST_STEP):
                    break
                if not failed and (beyond - inside < 1e-8 or not exact):
                    return self.estimate + side * guess
            value = bound if guess == room else self.estimate + side * guess
            self.ratio_at(value, ratio)
        return np.nan


def boundary_pvalue(statistic: float, n_parameters: int) -> float:
    """The p-value of a likelihood ratio against a variance of 0.

    It is an equal mixture of chi-squares on k - 1 and k degrees of freedom, where k
    counts the variance and the parameters that vanish with it. For k = 1 that is the
    limit (Self and Liang 1987). With alpha, the ratio is a maximum over directions that
    turn through about half a circle, which gives k = 2 (Davies 1987).
    """
    if statistic <= 0:
        return 1.0
    fewer = chi2.sf(statistic, n_parameters - 1) if n_parameters > 1 else 0.0
    return float(fewer + chi2.sf(statistic, n_parameters)) / 2
