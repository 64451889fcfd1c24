"""Maximise the full marginal likelihood of a frailty model, by Newton's method.

The finite parameters move on the profile likelihood of `local.py`. At each of their
values, an inner Newton iteration finds the best jumps of a Cox baseline. It starts from
their linear prediction, so it takes one or two steps. Every step costs O(records).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.outcomes import Outcomes
from ..._margins.base import ParametricMargin
from ..._margins.collection import Margins
from ..._margins.nonparametric.cox import CoxMargin
from ..._margins.nonparametric.risk_sets import EFRON
from ..._numerics.optimize import (
    Evaluation,
    invert_information,
    line_search,
    maximize,
)
from ..._utils import Array
from .cox_process import CoxProcess
from .local import LocalLikelihood, Point, Processes
from .model import FrailtyModel
from .processes import ParametricProcess, Process, Spells

_MAX_ITER, _MAX_INNER = 100, 60
_LONGEST_STEP = 10.0  # in any log jump
# The Newton decrements at which the jumps count as found: on the way, and at the end.
_NEAR, _EXACT = 1e-5, 1e-13
_VANISHED = 1e-6  # an information, where the parameters are of unit scale


class Maximum(NamedTuple):
    """Where a maximisation stopped."""

    model: FrailtyModel
    log_likelihood: float
    n_iter: int
    converged: bool
    gradient: Array  # in all the frailty's link-scale parameters
    in_range: bool = True  # if not, as for a spline that falls, the margins are stale

    @property
    def dependence(self) -> Dependence:
        return self.model.dependence

    @property
    def margins(self) -> Margins:
        return self.model.known_margins


class _BestJumps(NamedTuple):
    """A point near the best jumps, and Newton's step from there."""

    point: Point
    step: Array
    gain: float
    found: bool


def _em_step(point: Point) -> Point:
    """Breslow's jumps at the posterior frailties, if they are far off and better.

    Newton's method changes a log jump that is far off by only about 1 a step.
    """
    if point.expected.min() > 0:
        step = np.log(point.study.observed / point.expected)
        if np.abs(step).max() > 0.5:
            trial = point.with_jumps(point.log_jumps + step)
            return trial if trial.value > point.value else point
    return point


def _line_search(point: Point, score: Array, step: Array) -> Point | None:
    trials = []

    def objective(log_jumps: Array) -> Evaluation:
        trials[:] = [point.with_jumps(log_jumps)]
        return trials[0].value, score, None

    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    found = line_search(objective, point.log_jumps, point.value, score, step, None)
    return None if found is None else trials[0]


def _best_jumps(point: Point, tolerance: float) -> _BestJumps:
    study, none = point.study, np.zeros(len(point.log_jumps))
    if not (len(none) and np.isfinite(point.value)):
        return _BestJumps(point, none, 0.0, bool(np.isfinite(point.value)))
    for _ in range(_MAX_INNER):
        point = _em_step(point)
        score = study.observed - point.expected
        least = float(score @ (score / study.observed))
        if not np.isfinite(least):
            break
        if least * study.conditioning < 1e-3 * tolerance * study.unit:
            return _BestJumps(point, none, 0.0, True)
        step = point.solve_jumps(score[None], 0.01, damped=True).values[0]
        decrement = float(score @ step)
        if decrement < tolerance * study.unit:
            return _BestJumps(point, step, decrement / 2, True)
        if (better := _line_search(point, score, step)) is None:
            return _BestJumps(point, none, 0.0, decrement < _NEAR * study.unit)
        point = better
    return _BestJumps(point, none, 0.0, False)


class _Profile:
    """The objective of the `free` parameters and the margins', for `maximize`."""

    def __init__(self, start: Point, free: Array) -> None:
        self.start, self.free = start, free
        self.origin = np.append(start.dependence.params[free], start.params)
        # The best point so far, from which the jumps are predicted.
        self.value, self.finite, self.log_jumps = -np.inf, self.origin, start.log_jumps
        self.following: Array | None = None

    def point(self, finite: Array) -> Point:
        start, n_free = self.start, int(self.free.sum())
        if self.following is None and np.array_equal(finite, self.origin):
            return start
        linked, log_jumps = start.dependence.params, self.log_jumps
        linked[self.free] = finite[:n_free]
        if self.following is not None:
            log_jumps = log_jumps - (finite - self.finite) @ self.following
        dependence = start.dependence.with_params(linked)
        return Point(start.study, dependence, finite[n_free:], log_jumps)

    def __call__(self, finite: Array) -> Evaluation:
        point, step, gain, found = _best_jumps(self.point(finite), _NEAR)
        value = point.value + gain
        if found and value < self.value - 1e-3 * point.study.unit:
            return value, finite, np.eye(len(finite))  # the line search goes on
        if found:
            local = LocalLikelihood(point, self.free, 0.01, self.following)
            gradient, information = local.reduced_gradient, local.reduced_information
            if np.isfinite(gradient).all() and np.isfinite(information).all():
                self.value, self.finite = value, finite
                self.log_jumps = point.log_jumps + step
                self.following = local.following.values
                return value, gradient, information
        return -np.inf, finite, np.eye(len(finite))


def _processes(margins: Margins, outcomes: Outcomes, ties: str) -> Processes:
    cluster, truncates = outcomes.cluster, outcomes.truncates
    if (
        outcomes.entry is None
        or truncates is None
        or not outcomes.entry[truncates].any()
    ):
        truncates = None
    parts: list[Process] = []
    for margin, where, data in margins.serving(outcomes):
        own = None if truncates is None else truncates[where]
        spells = Spells.of(data, cluster[where], own, outcomes.n_clusters)
        if isinstance(margin, CoxMargin):
            parts.append(CoxProcess(margin, spells, ties))
        else:
            assert isinstance(margin, ParametricMargin)
            parts.append(ParametricProcess(margin, spells))
    return Processes(parts, outcomes.weight_or_ones)


class FrailtyLikelihood:
    """The likelihood of a study, with a current `point` from which searches start.

    The margins must have been fitted to these outcomes, under any frailty or none.
    """

    def __init__(
        self,
        dependence: Dependence,
        margins: Margins,
        outcomes: Outcomes,
        ties: str = EFRON,
    ) -> None:
        self.margins, self.study = margins, _processes(margins, outcomes, ties)
        params = np.concatenate([part.params for part in self.study.parts])
        log_jumps = np.concatenate([part.log_jumps for part in self.study.parts])
        with np.errstate(all="ignore"):
            self.point = Point(self.study, dependence, params, log_jumps)
        self._following: tuple[Array, Array | None] | None = None

    def _moved_to(self, dependence: Dependence | None) -> Point:
        point = self.point
        if dependence is None or dependence is point.dependence:
            return point
        return Point(self.study, dependence, point.params, point.log_jumps)

    def local(self, free: Array) -> LocalLikelihood:
        """The derivatives at the current point, in the `free` and the margins'."""
        with np.errstate(all="ignore"):
            self.point = _best_jumps(self.point, _EXACT).point
        start = None
        if self._following is not None and np.array_equal(self._following[0], free):
            start = self._following[1]
        return LocalLikelihood(self.point, free, start=start)

    @np.errstate(all="ignore")
    def baseline_diverges(self) -> bool:
        """Whether the current point only seems a maximum, as it can under truncation.

        The likelihood given entry has a finite limit as the baseline grows. A search
        towards it stops where the information on the baseline's level has vanished.
        """
        study = self.study
        if len(study.weight) == study.n_clusters:
            return False
        local = self.local(np.zeros(len(self.point.dependence.names), dtype=bool))
        level = self.point.solve_jumps(study.observed[None], 1e-3)
        if not level.solved or np.abs(level.values).max(initial=0.0) > 1 / _VANISHED:
            return True
        least = np.linalg.eigvalsh(local.reduced_information).min(initial=np.inf)
        return bool(least < _VANISHED * study.unit)

    def gradient_at(self, dependence: Dependence) -> Array:
        """The score of the frailty's parameters, with the margins as they are now."""
        with np.errstate(all="ignore"):
            return self._moved_to(dependence).dependence_gradient

    # A trial step may leave the range of the model or of doubles. It is then refused.
    @np.errstate(all="ignore")
    def maximize(self, start: Dependence | None = None) -> Maximum:
        """The nearest maximum in the margins and in all that `start` does not fix.

        It becomes the current point.
        """
        point = self._moved_to(start)
        dependence, free = point.dependence, point.dependence.estimated
        if not free[0] and dependence.copula.is_independent(dependence.values):
            free[:] = False  # without a frailty, its power has no effect
        profile = _Profile(point, free)
        finite, information = profile.origin, np.empty((0, 0))
        n_iter, converged = 0, True
        if len(finite):
            unbounded = np.tile([-np.inf, np.inf], (len(point.params), 1))
            finite, _, information, n_iter, converged = maximize(
                profile,
                finite,
                tolerance=1e-4 * self.study.unit**0.5,
                max_iter=_MAX_ITER,
                bounds=np.vstack([dependence.bounds(2)[free], unbounded]),
            )
        point, _, _, found = _best_jumps(profile.point(finite), _EXACT)
        if np.isfinite(point.value):
            self.point, self._following = point, (free, profile.following)
        n_free = int(free.sum())
        variance = invert_information(information)[n_free:, n_free:]
        if np.isnan(variance).any():  # theta is at an end of its range
            variance = invert_information(information[n_free:, n_free:])
        return self._maximum(point, variance, n_iter, converged and found)

    def _maximum(
        self, point: Point, variance: Array, n_iter: int, converged: bool
    ) -> Maximum:
        study, margins = self.study, []
        for part, b, u in zip(
            study.parts, study.of_params, study.of_jumps, strict=True
        ):
            margin = part.margin(point.params[b], point.log_jumps[u], variance[b, b])
            if margin is not None:
                margins.append(margin)
        in_range = len(margins) == len(study.parts)
        fitted = (
            replace(self.margins, margins=(*margins,)) if in_range else self.margins
        )
        gradient = np.full(len(point.dependence.names), np.nan)
        if np.isfinite(point.value):
            gradient = point.dependence_gradient
        model = self.model(point, fitted)
        converged = converged and in_range
        return Maximum(model, point.value, n_iter, converged, gradient, in_range)

    def model(self, point: Point, margins: Margins) -> FrailtyModel:
        """The model of a point's margins, with what its rule for ties adds."""
        terms = [
            part.tie_terms(point.log_jumps[place])
            for part, place in zip(self.study.parts, self.study.of_jumps, strict=True)
            if isinstance(part, CoxProcess)
        ]
        spared, log_parts = zip(*terms, strict=True) if terms else ((), ())
        return FrailtyModel(
            point.dependence, margins, spared=spared, log_parts=log_parts
        )
