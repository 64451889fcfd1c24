"""Maximise the likelihood in the copula's parameters, with the margins held fixed."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._numerics.derivatives import difference_information
from ..._numerics.optimize import maximize
from ..._threads import threads
from ..._utils import Array
from .copula_likelihood import DependenceLikelihood

# Up to this many rows the whole range is scanned, as the likelihood of few events can
# have several maxima. More rows start from the estimate of a subsample.
_SCAN_UP_TO = 5_000
_PILOT_ROWS = 2_000
_WIDEST_STRIDE = 63
_TOLERANCE, _ROUGH = 1e-10, 1e-3  # of a strength
_GRID = np.array([0, 0.05, 0.25, 0.6, 1.1, 1.7, 2.5, 3.5, 5, 7.5, 11])
_FINE_GRID = np.concatenate(
    [[0, 0.003, 0.02], np.arange(0.1, 4, 0.2), np.arange(4, 14, 0.75)]
)
_FINE_BELOW_EVENTS = 150
# With many events, a scan goes no further once the log-likelihood has fallen this far.
_HOPELESS = 25.0
# So many clusters times strengths are evaluated in one go.
_TOGETHER = 8_192
# A gain in log-likelihood this small is rounding, and an end of the range is preferred.
_NO_GAIN = 1e-8


class Point(NamedTuple):
    """The likelihood at one strength."""

    link_value: float
    value: float
    slope: float
    squared_slopes: float


class CopulaOptimum(NamedTuple):
    """`value` leaves out the events' log hazards."""

    dependence: Dependence
    value: float
    n_iter: int


Search = Callable[[Dependence, Outcomes, Hazards], CopulaOptimum]


class Line:
    """The likelihood along one working parameter, with the others as in `params`."""

    def __init__(
        self, likelihood: DependenceLikelihood, params: Array, position: int
    ) -> None:
        self.likelihood, self.params, self.position = likelihood, params, position
        self.low, self.high = likelihood.start.bounds(likelihood.outcomes.max_size)[
            position
        ]
        self.points: dict[float, Point] = {}

    def params_at(self, link_value: float) -> Array:
        """All the working parameters at a point of the line."""
        params = self.params.copy()
        params[self.position] = link_value
        return params

    def __call__(self, link_value: float) -> Point:
        if link_value not in self.points:
            if self.likelihood.is_fast(link_value):
                sums = self.likelihood.fast_sums(link_value)
            else:
                value, gradient, squares = self.likelihood(self.params_at(link_value))
                sums = value, gradient[self.position], squares[self.position]
            self.points[link_value] = Point(link_value, *sums)
        return self.points[link_value]

    def visit(self, link_values: list[float]) -> None:
        """Evaluate many points together, where small data make that faster."""
        fast = [
            link_value
            for link_value in link_values
            if self.likelihood.is_fast(link_value)
        ]
        step = _TOGETHER // self.likelihood.outcomes.n_clusters
        for start in range(0, len(fast), step) if step > 1 else ():
            some = fast[start : start + step]
            sums = np.transpose(self.likelihood.fast_sums(np.array(some))).tolist()
            for link_value, own in zip(some, sums, strict=True):
                self.points[link_value] = Point(link_value, *own)

    def peak_between(self, low: float, high: float, tolerance: float) -> Point:
        """The maximum inside a bracket whose slopes point inwards."""
        return self(brentq(lambda at: self(at).slope, low, high, xtol=tolerance))


def search(
    start: Dependence, outcomes: Outcomes, hazards: Hazards, nearby: bool = False
) -> CopulaOptimum:
    """The dependence of greatest likelihood: in the whole range, or `nearby`."""
    return _search(start, outcomes, hazards, nearby, _TOLERANCE)


def _search(
    start: Dependence,
    outcomes: Outcomes,
    hazards: Hazards,
    nearby: bool,
    tolerance: float,
) -> CopulaOptimum:
    likelihood = DependenceLikelihood(start, outcomes, hazards)
    params, free = start.params, np.flatnonzero(start.estimated)
    if not free.size:
        return CopulaOptimum(start, likelihood.value(params), 0)
    if outcomes.n_clusters > _SCAN_UP_TO and not nearby:
        every = min(outcomes.n_clusters // _PILOT_ROWS | 1, _WIDEST_STRIDE)
        few = slice(None, None, every)
        subsample = outcomes.take(few), hazards.take(outcomes.records_of(few))
        with threads(None):  # too few rows to gain from them
            pilot = _search(start, *subsample, False, _ROUGH)
        params, nearby = pilot.dependence.params, True
    line = Line(likelihood, params, free[0])
    if free.size == 1:
        best = _climb(line, params[free[0]]) if nearby else None
        best = best or _scan(line, tolerance)
        params, value = line.params_at(best.link_value), best.value
    else:
        if not nearby:
            params = line.params_at(_first_link_value(line))
        params, value = _climb_together(likelihood, params, free, tolerance)
    return CopulaOptimum(start.with_params(params), float(value), likelihood.n_calls)


def _first_link_value(line: Line) -> float:
    """Scan the first of several parameters, in a simpler family if that is the same."""
    start, outcomes = line.likelihood.start, line.likelihood.outcomes
    simplest, constant = start.copula.simplest, outcomes.cluster_covariates is None
    if simplest and constant and not line.position and not line.params[1:].any():
        alone = Dependence(simplest, start.values[:1])
        found = _search(alone, outcomes, line.likelihood.hazards, False, _ROUGH)
        return float(np.clip(found.dependence.params[0], line.low, line.high))
    return _scan(line, _ROUGH).link_value


def _climb_together(
    likelihood: DependenceLikelihood, params: Array, free: Array, tolerance: float
) -> tuple[Array, float]:
    """Climb in several parameters within their bounds, from the scores' products."""
    first, best = likelihood.with_products(params), params.copy()

    def objective(point: Array) -> tuple[float, Array, None]:
        best[free] = point
        value, gradient, _ = first if (best == params).all() else likelihood(best)
        return value, gradient[free], None

    def hopeless(point: Array) -> bool:
        best[free] = point
        moved = likelihood.start.with_params(best)
        return moved.is_perfect(likelihood.outcomes.max_size)

    products = first[2][np.ix_(free, free)]
    unit = likelihood.outcomes.total_weight / likelihood.outcomes.n_clusters
    found = maximize(
        objective,
        params[free],
        products + np.diag(1e-3 * products.diagonal() + 1e-8 * unit),
        tolerance=(0.1 if tolerance == _ROUGH else 1e-6) * unit**0.5,
        max_iter=30,
        bounds=likelihood.start.bounds(likelihood.outcomes.max_size)[free],
        hopeless=hopeless,
    )
    best[free] = found.point
    if found.converged or hopeless(found.point):
        return best, found.value
    return _climb_with_care(likelihood, best, free)


def _climb_with_care(
    likelihood: DependenceLikelihood, params: Array, free: Array
) -> tuple[Array, float]:
    """The same where the likelihood is far from quadratic."""
    low, high = likelihood.start.bounds(likelihood.outcomes.max_size).T
    size = likelihood.outcomes.total_weight

    def objective(point: Array, moving: Array) -> tuple[float, Array, None]:
        trial = params.copy()
        trial[moving] = point
        if (trial < low).any() or (trial > high).any():
            return -np.inf, point, None
        value, gradient, _ = likelihood(trial)
        return value, gradient[moving], None

    def mean_loss(point: Array) -> tuple[float, Array]:
        value, gradient, _ = objective(point, free)
        return -value / size, -gradient / size

    params = params.copy()
    params[free] = minimize(
        mean_loss,
        params[free],
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([low, high])[free],
        options={"ftol": 1e-13, "gtol": 1e-7},
    ).x
    room = np.minimum(params - low, high - params)
    if (inside := free[room[free] > 0]).size:
        steps = np.minimum(room[inside] / 2, 1e-5)
        information = difference_information(
            lambda at: objective(at, inside)[1], params[inside], steps
        )
        found = maximize(lambda at: objective(at, inside), params[inside], information)
        params[inside] = np.clip(found.point, low[inside], high[inside])
    return params, likelihood.value(params)


def _has_few_events(outcomes: Outcomes) -> bool:
    if outcomes.member is None:
        return int(np.count_nonzero(outcomes.failed)) < 2 * _FINE_BELOW_EVENTS
    counts = np.bincount(outcomes.member[outcomes.failed], minlength=outcomes.max_size)
    return counts.min() < _FINE_BELOW_EVENTS


def _scan(line: Line, tolerance: float) -> Point:
    outcomes = line.likelihood.outcomes
    few, unit = _has_few_events(outcomes), outcomes.total_weight / outcomes.n_clusters
    grid = (_FINE_GRID if few and outcomes.event.any() else _GRID)[1:]
    # Intervals that the model all but rules out are slow, so they get no whole scan.
    few &= line.likelihood.hazards.increment is None
    points = [line(0.0)]
    for direction, reach in ((1, line.high), (-1, -line.low)):
        if reach <= 0:
            continue
        link_values = (direction * np.append(grid[grid < reach], reach)).tolist()
        if few:
            line.visit(link_values)
        for link_value in link_values:
            free = few and link_value in line.points
            points.append(point := line(link_value))
            if free or direction * point.slope >= 0:
                continue
            # Few events allow deeper dips. Far out, intervals are slow to evaluate.
            hopeless = _HOPELESS * unit * (3 if few else 1)
            if max(seen.value for seen in points) - point.value > hopeless:
                break
    points.sort()
    peaks = [
        line.peak_between(left.link_value, right.link_value, tolerance)
        for left, right in pairwise(points)
        if left.slope > 0 >= right.slope
    ]
    best = max([*peaks, *points], key=lambda point: point.value)
    for end in (line(0.0), points[-1], points[0]):
        if end.value >= best.value - _NO_GAIN * unit:
            return end
    return best


def _climb(line: Line, start: float) -> Point | None:
    """Follow secants to a nearby maximum; None if they do not settle on one."""
    low, high, point = line.low, line.high, line(start)
    curvature, last_step = point.squared_slopes, 1.0
    for _ in range(12):
        if point.link_value == low == 0 and point.slope <= 0:
            return point
        if not curvature > 0:
            return None
        step = point.slope / curvature
        target = min(max(point.link_value + min(max(step, -1), 1), low), high)
        if target != 0 and target in (low, high):
            return None
        # A secant's error is about the product of its last two steps.
        if abs(step * last_step) < 1e-8 and abs(step) < 1e-4 and target > low:
            gain = point.slope * step / 2
            return point._replace(link_value=target, value=point.value + gain)
        if target == point.link_value:
            return None
        previous, point = point, line(target)
        last_step = target - previous.link_value
        curvature = (previous.slope - point.slope) / last_step
        peak = _peak_of_cubic(previous, point)
        if peak is not None and low < peak.link_value < high:
            return peak
    return None


def _peak_of_cubic(before: Point, last: Point) -> Point | None:
    """The maximum of the cubic through two points, if it is as good as the true one."""
    span = last.link_value - before.link_value
    if abs(span) < 1e-3:  # the two values differ by too little to add to the slopes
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
    gain = last.slope * step / 2
    return last._replace(link_value=last.link_value + step, value=last.value + gain)
