"""Maximise the copula's likelihood along one parameter, on its link scale.

`grid_search` covers the whole range, as the likelihood of few events can have several
maxima. `secant_search` refines a start that is near the maximum already.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._data.outcomes import Outcomes
from ..._utils import Array
from ..model.parameter_layout import with_values
from .copula_likelihood import DependenceLikelihood

_GRID = np.array([0, 0.05, 0.25, 0.6, 1.1, 1.7, 2.5, 3.5, 5, 7.5, 11])
_FINE_GRID = np.r_[0, 0.003, 0.02, np.arange(0.1, 4, 0.2), np.arange(4, 14, 0.75)]
_FINE_BELOW_EVENTS = 150
# With many events, a scan goes no further once the log-likelihood has fallen this far.
_HOPELESS = 25.0
# So many clusters times grid points are evaluated in one go.
_TOGETHER = 8_192
# A gain in log-likelihood this small is rounding, and an end of the range is preferred.
_NO_GAIN = 1e-8
_MAX_SECANT_STEPS = 12


class Point(NamedTuple):
    """The likelihood at one link-scale value."""

    link_value: float
    value: float
    slope: float
    squared_scores: float

    def peak_at(self, link_value: float, step: float) -> Point:
        """The top of the parabola from here that peaks one short step away."""
        value = self.value + self.slope * step / 2
        return self._replace(link_value=link_value, value=value)


class Line:
    """The likelihood along one working parameter, with the others as in `params`."""

    def __init__(
        self, likelihood: DependenceLikelihood, params: Array, position: int
    ) -> None:
        self.likelihood, self.params, self.position = likelihood, params, position
        self.low, self.high = likelihood.bounds[position]
        self.points: dict[float, Point] = {}

    def params_at(self, link_value: float) -> Array:
        return with_values(self.params, self.position, link_value)

    def __call__(self, link_value: float) -> Point:
        if link_value not in self.points:
            if self.likelihood.is_fast(link_value):
                sums = self.likelihood.fast_sums(link_value)
            else:
                value, gradient, products = self.likelihood(self.params_at(link_value))
                position = self.position
                sums = value, gradient[position], products[position, position]
            self.points[link_value] = Point(link_value, *sums)
        return self.points[link_value]

    def visit(self, link_values: list[float]) -> None:
        """Evaluate many points together, where small data make that faster."""
        fast = [*filter(self.likelihood.is_fast, link_values)]
        step = _TOGETHER // self.likelihood.outcomes.n_clusters
        for start in range(0, len(fast), step) if step > 1 else ():
            some = fast[start : start + step]
            sums = np.transpose(self.likelihood.fast_sums(np.array(some))).tolist()
            for link_value, of_point in zip(some, sums, strict=True):
                self.points[link_value] = Point(link_value, *of_point)

    def slope(self, link_value: float) -> float:
        return self(link_value).slope


def grid_search(line: Line, tolerance: float) -> Point:
    """The highest maximum in the whole range."""
    outcomes = line.likelihood.outcomes
    few_events = _has_few_events(outcomes)
    grid = (_FINE_GRID if few_events and outcomes.event.any() else _GRID)[1:]
    # Intervals that the model all but rules out are slow, so they get no whole scan.
    thorough = few_events and line.likelihood.hazards.increment is None

    # 1. Evaluate the grid, outwards from independence.
    points = _scan_outwards(line, grid, thorough)
    # 2. Solve for a slope of 0 wherever the slope turns from rising to falling.
    peaks = [
        line(brentq(line.slope, left.link_value, right.link_value, xtol=tolerance))
        for left, right in pairwise(points)
        if left.slope > 0 >= right.slope
    ]
    best = max([*peaks, *points], key=lambda point: point.value)
    # 3. Prefer independence, or an end of the range, if it is as good.
    for end in (line(0.0), points[-1], points[0]):
        if end.value >= best.value - _NO_GAIN * line.likelihood.mean_weight:
            return end
    return best


def _has_few_events(outcomes: Outcomes) -> bool:
    if outcomes.member is None:
        return int(np.count_nonzero(outcomes.failed)) < 2 * _FINE_BELOW_EVENTS
    counts = np.bincount(outcomes.member[outcomes.failed], minlength=outcomes.max_size)
    return counts.min() < _FINE_BELOW_EVENTS


def _scan_outwards(line: Line, grid: Array, thorough: bool) -> list[Point]:
    """The grid's points on both sides of 0, in order, as far as there is any hope."""
    # Few events allow deeper dips between two maxima.
    hopeless = _HOPELESS * line.likelihood.mean_weight * (3 if thorough else 1)
    points = [line(0.0)]
    for direction, reach in ((1, line.high), (-1, -line.low)):
        if reach <= 0:
            continue
        link_values = (direction * np.append(grid[grid < reach], reach)).tolist()
        if thorough:
            line.visit(link_values)
        for link_value in link_values:
            costs_nothing = thorough and link_value in line.points
            points.append(point := line(link_value))
            if costs_nothing or direction * point.slope >= 0:
                continue
            if max(earlier.value for earlier in points) - point.value > hopeless:
                break
    return sorted(points)


def secant_search(line: Line, start: float) -> Point | None:
    """The maximum near a start; None if the steps do not settle on one.

    Each step is Newton's, slope / curvature. The first curvature is the sum of the
    squared scores, and each later one is the secant through the last two gradients.
    """
    point = line(start)
    curvature, last_step = point.squared_scores, 1.0
    for _ in range(_MAX_SECANT_STEPS):
        if point.link_value == line.low == 0 and point.slope <= 0:
            return point  # the maximum is independence, on the boundary
        if not curvature > 0:
            return None

        # 1. Take a step of at most 1. Any other boundary is left to the grid search.
        step = point.slope / curvature
        target = point.link_value + min(max(step, -1), 1)
        target = min(max(target, line.low), line.high)
        if target != 0 and target in (line.low, line.high):
            return None

        # 2. Check convergence: the error is about the product of the last two steps.
        if abs(step * last_step) < 1e-8 and abs(step) < 1e-4 and target > line.low:
            return point.peak_at(target, step)
        if target == point.link_value:
            return None

        # 3. Update the curvature. A cubic through both points may spare a last step.
        previous, point = point, line(target)
        last_step = target - previous.link_value
        curvature = (previous.slope - point.slope) / last_step
        peak = _peak_of_cubic(previous, point)
        if peak is not None and line.low < peak.link_value < line.high:
            return peak
    return None


def _peak_of_cubic(before: Point, last: Point) -> Point | None:
    """The maximum of the Hermite cubic through two points, if it is accurate enough."""
    span = last.link_value - before.link_value
    if abs(span) < 1e-3:  # the two values differ by too little to add to the gradients
        return None
    chord = (last.value - before.value) / span
    second = (2 * before.slope + 4 * last.slope - 6 * chord) / span
    third = (6 * (before.slope + last.slope) - 12 * chord) / span**2
    if not second < 0:
        return None
    step, skew = -last.slope / second, third / second
    # The error is step * span ** 2 / 12, times the fourth derivative over the second.
    if abs(step) > abs(span) / 10 or abs(step) * span**2 * max(skew**2, 1) > 3e-8:
        return None
    step -= skew * step**2 / 2
    return last.peak_at(last.link_value + step, step)
