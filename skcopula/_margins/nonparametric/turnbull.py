"""Turnbull's (1976) nonparametric maximum likelihood margin, for interval censoring.

The distribution function F maximises l = sum_i w_i log P_i, with P_i = F(upper_i) -
F(lower_i). All its mass lies in Turnbull's innermost intervals, here called cells.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from sklearn.isotonic import isotonic_regression

from ..._combinations import MarginCan
from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Names
from .kaplan_meier import (
    NonparametricMargin,
    count_strata,
    follow_up_fields,
    refuse_offset,
)

# At the maximum no mass has a derivative above the total weight. The largest relative
# excess bounds what the mean log-likelihood can still gain.
_TOLERANCE = 1e-9
_MAX_ITER = 5_000
_MOST_MASSES = 150  # for Newton's step, whose cost is their number cubed
_NO_INFLUENCE = (
    "Turnbull's margin has no influence function, so its standard errors need the "
    "bootstrap. Use errors='auto' or skcopula.bootstrap, or margins='spline'."
)


def _isotonic(values: Array, weight: Array) -> Array:
    """The nearest nondecreasing values between 0 and 1."""
    # SciPy has it from 1.12, without the checks that cost more than a short regression.
    if hasattr(optimize, "isotonic_regression"):
        return optimize.isotonic_regression(values, weights=weight).x.clip(0.0, 1.0)
    return isotonic_regression(values, sample_weight=weight, y_min=0, y_max=1)


class _IntervalLikelihood(NamedTuple):
    """Distinct observations, each covering the cells from `first` up to `stop`.

    Its argument is the distribution function before the first cell and after each.
    """

    first: Array
    stop: Array
    weight: Array  # adds up to 1
    n_cells: int

    def probabilities(self, cdf: Array) -> Array:
        return cdf[self.stop] - cdf[self.first]

    def value(self, cdf: Array) -> float:
        probabilities = self.probabilities(cdf)
        if probabilities.min() > 0:
            return float(self.weight @ np.log(probabilities))
        return -np.inf

    def at_ends(self, values: Array) -> tuple[Array, Array]:
        """Sum values over the observations that start, and that stop, at each point."""
        size = self.n_cells + 1
        opening = np.bincount(self.first, values, size)
        return opening, np.bincount(self.stop, values, size)

    def mass_gradient(self, cdf: Array) -> Array:
        """dl/d(mass) = sum of w_i / P_i over the observations that cover a cell."""
        opening, closing = self.at_ends(self.weight / self.probabilities(cdf))
        return np.cumsum(opening - closing)[:-1]

    def convex_minorant_step(self, cdf: Array) -> Array:
        """Newton's step with a diagonal Hessian, among nondecreasing functions."""
        probabilities = self.probabilities(cdf)
        opening, closing = self.at_ends(self.weight / probabilities)
        gradient = (closing - opening)[1:-1]
        curvature = np.add(*self.at_ends(self.weight / probabilities**2))[1:-1]
        target = cdf.copy()
        target[1:-1] = _isotonic(cdf[1:-1] + gradient / curvature, curvature)
        value, promised = self.value(cdf), gradient @ (target - cdf)[1:-1]
        for length in 0.5 ** np.arange(20):
            trial = target if length == 1 else cdf + length * (target - cdf)
            if self.value(trial) >= value + 0.1 * length * promised - 1e-14:
                return trial
        return cdf

    def newton_step(self, cdf: Array) -> Array | None:
        """Newton's step in the heights between the masses; None if it gains nothing."""
        height = np.append(0, np.cumsum(cdf[1:] > cdf[:-1]))
        size = height[-1] + 1
        if not 2 < size <= _MOST_MASSES:
            return None
        first, stop = height[self.first], height[self.stop]
        probabilities = self.probabilities(cdf)
        slope = self.weight / probabilities
        gradient = np.bincount(stop, slope, size) - np.bincount(first, slope, size)
        # Each observation adds w / P^2 times the square of its contrast of two heights.
        links = np.bincount(first * size + stop, slope / probabilities, size**2)
        links = links.reshape(size, size) + links.reshape(size, size).T
        information = np.diag(links.sum(axis=0)) - links
        step = np.zeros(size)
        try:
            step[1:-1] = np.linalg.solve(information[1:-1, 1:-1], gradient[1:-1])
        except np.linalg.LinAlgError:
            return None
        value = self.weight @ np.log(probabilities)
        for length in 1.0, 0.5, 0.25:
            trial = _from_masses(np.diff(cdf + length * step[height]))
            if self.value(trial) >= value - 1e-14:
                return trial
        return None


def _from_masses(masses: Array) -> Array:
    cdf = np.append(0.0, np.cumsum(np.maximum(masses, 0.0)))
    return cdf / cdf[-1]


def _maximize(likelihood: _IntervalLikelihood) -> tuple[Array, bool]:
    """Alternate iterative convex minorant and EM steps (Wellner and Zhan 1997).

    The EM, or self-consistency, step multiplies each mass by `mass_gradient`. Once
    few cells have a mass, Newton's step among those takes its place, and ends the
    search in a few rounds.
    """
    cdf = np.linspace(0.0, 1.0, likelihood.n_cells + 1)
    if likelihood.n_cells == 1:
        return cdf, True
    for _ in range(_MAX_ITER):
        cdf = likelihood.convex_minorant_step(cdf)
        gradient = likelihood.mass_gradient(cdf)
        if gradient.max() < 1 + _TOLERANCE:
            break
        better = likelihood.newton_step(cdf)
        cdf = _from_masses(np.diff(cdf) * gradient) if better is None else better
    return cdf, bool(gradient.max() < 1 + 1e4 * _TOLERANCE)


def _curve(data: MarginData) -> tuple[Array, Array, bool]:
    """The knots and H of one stratum, and whether they are at the maximum."""
    assert data.upper is not None
    if not len(data.time):
        return np.empty(0), np.zeros(1), True
    # An exact time is the interval that starts just before it.
    lower = np.where(data.event, np.nextafter(data.time, 0.0), data.time)
    upper = np.where(data.event, data.time, data.upper)
    # Mass lies only in cells that run from a lower end to the very next upper one.
    uppers = np.unique(upper)
    ends = uppers[np.unique(np.searchsorted(uppers, lower, "right"))]
    first, stop = (np.searchsorted(ends, end, "right") for end in (lower, upper))
    codes, kind = np.unique(first * (len(ends) + 1) + stop, return_inverse=True)
    weight = np.bincount(kind, data.frequencies)
    first, stop = np.divmod(codes, len(ends) + 1)
    likelihood = _IntervalLikelihood(first, stop, weight / weight.sum(), len(ends))
    cdf, converged = _maximize(likelihood)
    steps = (np.diff(cdf) > 0) & (ends < np.inf)
    with np.errstate(divide="ignore"):  # the curve may reach 0
        cumulative = -np.log1p(-cdf[1:][steps])
    return ends[steps], np.append(0.0, cumulative), converged


@stored("TurnbullMargin")
@dataclass(frozen=True, eq=False)
class TurnbullMargin(NonparametricMargin):
    """The data do not say where in its cell a mass lies. It is put at the upper end."""

    converged: bool = True
    has_influence = False
    takes = MarginCan.TAKE_INTERVALS

    @classmethod
    def fit(cls, fitter: Any, data: MarginData, strata: Names = ()) -> TurnbullMargin:
        """Maximise the likelihood over all distributions, in each stratum."""
        cls.require_suitable(data)
        refuse_offset(data)
        if data.path is not None:
            raise ValueError(
                "Turnbull's margin takes no stratum that changes with time. Stratify "
                "by the value at the start of follow-up."
            )
        parts = [data]
        if data.stratum is not None:
            numbers = range(count_strata(data, strata))
            parts = [data.take(data.stratum == number) for number in numbers]
        knots, cumulative, converged = zip(*map(_curve, parts), strict=True)
        knot_strata = np.repeat(np.arange(len(parts)), [*map(len, knots)])
        return cls(
            copy.deepcopy(fitter),
            np.concatenate(knots),
            np.concatenate(cumulative),
            # An exact time shares its step with the intervals around it.
            tied=np.concatenate(cumulative) > 0,
            knot_strata=None if data.stratum is None else knot_strata,
            converged=all(converged),
            **follow_up_fields(data, strata),
        )

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        raise ValueError(_NO_INFLUENCE)

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        raise ValueError(_NO_INFLUENCE)
