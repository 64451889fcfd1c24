"""The objective that Newton's method sees: the likelihood, with its jumps profiled out.

At each value of the finite parameters, an inner Newton iteration finds the best jumps
of a Cox baseline. Three things keep that to one or two steps of O(records) each:

1. the jumps start from their linear prediction, du = -S df, as in `local.py`;
2. they are brought only as near to their best as the finite parameters are to theirs;
3. near a point whose information and S are known, those are not computed again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._numerics.optimize import (
    Evaluation,
    line_search,
    newton_step,
    projected_step,
)
from ..._utils import Array
from .local import LocalLikelihood
from .point import Point

_MAX_ITER = 60
_LONGEST_STEP = 10.0  # in any log jump
# Within this distance in every parameter, the likelihood is about quadratic.
NEAR = 0.1
_MOST_REUSES = 4  # of one information, so that a slow search turns back to Newton's
# The Newton decrements of jumps that are as good as exact, and that rounding allows.
_EXACT, _ROUNDING = 1e-13, 1e-5


class BestJumps(NamedTuple):
    """A point near the best jumps, and Newton's step from there."""

    point: Point
    step: Array
    value: float  # after the step, on the low side; -inf if no best was found


def _em_step(point: Point) -> Point:
    """Breslow's jumps at the posterior frailties, if they are far off and better.

    Newton's method changes a log jump that is far off by only about 1 a step.
    """
    if point.expected.min() > 0:
        ratio = point.study.observed / point.expected
        if ratio.max() > 1.6 or ratio.min() < 0.6:
            trial = point.with_jumps(point.log_jumps + np.log(ratio))
            return trial if trial.value > point.value else point
    return point


def _line_search(point: Point, score: Array, step: Array) -> Point | None:
    trials: list[Point] = []

    def objective(log_jumps: Array) -> Evaluation:
        trials[:] = [point.with_jumps(log_jumps)]
        return trials[0].value, score, None

    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    accepted = line_search(objective, point.log_jumps, point.value, score, step, None)
    return None if accepted is None else trials[0]


def best_jumps(
    point: Point, tolerance: Callable[[Point], float] = lambda point: 0.0
) -> BestJumps:
    """Move the jumps until their Newton decrement is within a point's `tolerance`."""
    study, none = point.study, np.zeros(len(point.log_jumps))
    if not (len(none) and np.isfinite(point.value)):
        return BestJumps(point, none, point.value)
    exact = _EXACT * study.unit
    for _ in range(_MAX_ITER):
        point = _em_step(point)
        score = study.observed - point.expected
        least = float(score @ (score / study.observed))
        if not np.isfinite(least):
            break
        if least * study.conditioning < 0.1 * exact:
            return BestJumps(point, none, point.value)
        step = point.solve_jumps(score[None], 0.1, damped=True).values[0]
        decrement, length = float(score @ step), np.abs(step).max()
        if decrement < exact or (length < NEAR and decrement < tolerance(point)):
            # A value that is too high would make later steps seem to go downhill.
            gain = decrement / 2 * max(0.99 - 2 * length, 0.0)
            return BestJumps(point, step, point.value + gain)
        if (better := _line_search(point, score, step)) is None:
            if decrement < _ROUNDING * study.unit:
                return BestJumps(point, none, point.value)
            break
        point = better
    return BestJumps(point, none, -np.inf)


def all_finite(point: Point) -> Array:
    """The frailty's link-scale parameters, and then the processes'."""
    return np.append(point.dependence.params, point.params)


class Tangent(NamedTuple):
    """The derivatives at a point, in those of `all_finite` that are in a mask."""

    at: Array
    mask: Array
    information: Array
    following: Array  # S

    @classmethod
    def of(cls, local: LocalLikelihood) -> Tangent:
        mask = np.append(local.free, np.ones(len(local.point.params), dtype=bool))
        information, following = local.reduced_information, local.following.values
        return cls(all_finite(local.point), mask, information, following)

    def within(self, mask: Array) -> Tangent | None:
        """The part for some of its parameters; None if it lacks any."""
        if (mask & ~self.mask).any():
            return None
        kept = mask[self.mask]
        information = self.information[np.ix_(kept, kept)]
        return Tangent(self.at, mask, information, self.following[kept])

    def predict(self, point: Point, dependence: Dependence) -> Point:
        """From a maximum, the one at which `dependence` has other fixed values."""
        n_frailty, finite = len(dependence.names), all_finite(point)
        change = np.append(dependence.params, point.params) - finite
        moving = np.append(dependence.estimated, np.ones(len(point.params), dtype=bool))
        change, moving = change[self.mask], moving[self.mask]
        if moving.any():
            block = self.information[np.ix_(moving, moving)]
            change[moving] += newton_step(block, -self.information[moving] @ change)
        finite[:n_frailty][~dependence.estimated] = dependence.params[
            ~dependence.estimated
        ]
        finite[np.flatnonzero(self.mask)[moving]] += change[moving]
        linked = np.clip(finite[:n_frailty], *dependence.bounds(2).T)
        log_jumps = point.log_jumps - change @ self.following
        moved = dependence.with_params(linked)
        return Point(point.study, moved, finite[n_frailty:], log_jumps)


class ProfiledObjective:
    """The objective of the `free` parameters and the processes', for `maximize`."""

    def __init__(self, start: Point, free: Array, tangent: Tangent | None) -> None:
        self.start, self.free = start, free
        mask = np.append(free, np.ones(len(start.params), dtype=bool))
        self.origin = all_finite(start)[mask]
        unbounded = np.tile([-np.inf, np.inf], (len(start.params), 1))
        self.bounds = np.vstack([start.dependence.bounds(2)[free], unbounded])
        self.tangent = None if tangent is None else tangent.within(mask)
        self._reuses = 0
        # The best point so far, from which the jumps are predicted.
        self._value, self._finite = -np.inf, self.origin
        self._log_jumps = start.log_jumps

    def point(self, finite: Array) -> Point:
        """The point with these parameters, and the jumps that are predicted there."""
        start, n_free, log_jumps = self.start, int(self.free.sum()), self._log_jumps
        if log_jumps is start.log_jumps and np.array_equal(finite, self.origin):
            return start
        linked = start.dependence.params
        linked[self.free] = finite[:n_free]
        if self.tangent is not None:
            log_jumps = log_jumps - (finite - self._finite) @ self.tangent.following
        dependence = start.dependence.with_params(linked)
        return Point(start.study, dependence, finite[n_free:], log_jumps)

    def _decrement(self, point: Point) -> float:
        """How far the finite parameters are from their best, in squared errors."""
        if (tangent := self.tangent) is None:
            return point.study.unit
        gradient = point.profile_gradient(self.free, tangent.following)
        if not np.isfinite(gradient).all():
            return 0.0
        finite = all_finite(point)[tangent.mask]
        step = projected_step(tangent.information, gradient, finite, self.bounds)
        return float(gradient @ step)

    def __call__(self, finite: Array) -> Evaluation:
        point, step, value = best_jumps(self.point(finite), self._decrement)
        tangent, refused = self.tangent, (-np.inf, finite, np.eye(len(finite)))
        if not value > self._value - 1e-3 * point.study.unit:
            return refused
        information = None
        if (
            tangent is None
            or self._reuses >= _MOST_REUSES
            or np.abs(all_finite(point) - tangent.at).max() > NEAR
        ):
            guess = None if tangent is None else tangent.following
            tangent = Tangent.of(LocalLikelihood(point, self.free, 0.03, guess))
            information = tangent.information
        gradient = point.profile_gradient(self.free, tangent.following)
        if not (np.isfinite(gradient).all() and np.isfinite(tangent.information).all()):
            return refused
        self._reuses = self._reuses + 1 if information is None else 0
        self.tangent, self._value, self._finite = tangent, value, finite
        self._log_jumps = point.log_jumps + step
        return value, gradient, information
