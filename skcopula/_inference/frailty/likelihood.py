"""The full marginal likelihood of a frailty model on one study, and its maxima."""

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
from ..._numerics.optimize import invert_information, maximize
from ..._utils import Array
from .cox_process import CoxProcess
from .local import LocalLikelihood
from .model import FrailtyModel
from .newton import NEAR, ProfiledObjective, Tangent, best_jumps
from .point import Point, Processes
from .processes import ParametricProcess, Process, Spells

_MAX_ITER = 150
_VANISHED = 1e-4  # an information, where the parameters are of unit scale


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
        selecting = None if truncates is None else truncates[where]
        spells = Spells.of(data, cluster[where], selecting, outcomes.n_clusters)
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
        self._tangent: Tangent | None = None  # of the last search
        self._estimate: LocalLikelihood | None = None

    def _moved_to(self, dependence: Dependence) -> Point:
        point = self.point
        if dependence is point.dependence:
            return point
        return Point(self.study, dependence, point.params, point.log_jumps)

    def _start(self, dependence: Dependence) -> Point:
        """The point with another dependence, moved along the estimate's tangent."""
        if self._estimate is None:
            return self._moved_to(dependence)
        tangent, fixed = Tangent.of(self._estimate), ~dependence.estimated

        def distance(point: Point) -> float:
            return np.abs(point.dependence.params - dependence.params)[fixed].sum()

        self._tangent = tangent
        self.point = min(self._estimate.point, self.point, key=distance)
        if not np.isfinite(tangent.information).all():
            return self._moved_to(dependence)
        predicted = tangent.predict(self.point, dependence)
        if distance(self.point) < NEAR and np.isfinite(predicted.value):
            return predicted
        return max(self._moved_to(dependence), predicted, key=lambda point: point.value)

    def local(self, free: Array) -> LocalLikelihood:
        """The derivatives at the current point, in the `free` and the margins'.

        Later searches take that point for the estimate, and start from its tangent.
        """
        with np.errstate(all="ignore"):
            self.point = best_jumps(self.point).point
        mask = np.append(free, np.ones(len(self.point.params), dtype=bool))
        near = None if self._tangent is None else self._tangent.within(mask)
        guess = None if near is None else near.following
        self._estimate = LocalLikelihood(self.point, free, start=guess)
        return self._estimate

    @np.errstate(all="ignore")
    def baseline_diverges(self) -> bool:
        """Whether the current point only seems a maximum, as it can under truncation.

        The likelihood given entry has a finite limit as the baseline grows. A search
        towards it stops where the information on the baseline's level has vanished.
        """
        study = self.study
        if len(study.weight) == study.n_clusters:
            return False
        none = np.zeros(len(self.point.dependence.names), dtype=bool)
        local = LocalLikelihood(self.point, none, 1e-4)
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
    def maximize(
        self, start: Dependence | None = None, tolerance: float = 1e-5
    ) -> Maximum:
        """The nearest maximum in the margins and in all that `start` does not fix.

        It becomes the current point. It takes a last step that is shorter than the
        `tolerance`, in standard errors or in every working parameter.
        """
        point = self.point if start is None else self._start(start)
        dependence, free = point.dependence, point.dependence.estimated
        if dependence.params[0] == 0:
            free[1:] = False  # without a frailty, its power has no effect
        objective = ProfiledObjective(point, free, self._tangent)
        finite, information = objective.origin, np.empty((0, 0))
        n_iter, converged, n_free = 0, True, int(free.sum())
        if len(finite):
            finite, _, information, n_iter, converged = maximize(
                objective,
                finite,
                None if objective.tangent is None else objective.tangent.information,
                tolerance=tolerance * self.study.unit**0.5,
                short_step=tolerance,
                max_iter=_MAX_ITER,
                bounds=objective.bounds,
                hopeless=lambda finite: n_free == 2 and finite[0] == 0,
            )
        allowed = 0.1 * tolerance**2 * self.study.unit
        point, _, value = best_jumps(objective.point(finite), lambda point: allowed)
        if np.isfinite(value):
            self.point, self._tangent = point, objective.tangent
        variance = invert_information(information)[n_free:, n_free:]
        if np.isnan(variance).any():  # theta is at an end of its range
            variance = invert_information(information[n_free:, n_free:])
        return self._maximum(
            point, variance, n_iter, converged and bool(value > -np.inf)
        )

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
