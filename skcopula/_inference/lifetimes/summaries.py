"""The survival, quantiles and mean of any `Lifetimes`, and their Wald intervals.

The delta method asks up to some hundred perturbed models. So a summary gives it a
`question` that reads the curves at a few fixed times, and searches for nothing.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..._margins.nonparametric.turnbull import TurnbullMargin
from ..._parameters import exp
from ..._utils import Array, silenced, warn
from ...exceptions import ExtrapolationWarning, InferenceWarning
from ..fit.covariance import t_quantile
from ..model.joint import JointModel, times_of
from ..uncertainty.delta_method import Question
from ..uncertainty.prediction_intervals import reaches, survival_interval
from ..uncertainty.variance import VarianceEstimate
from .area import Rule, Span, integral, rule_of_steps, sum_of_steps
from .base import Lifetimes
from .mixture import Mixture, Sampling

_LATEST = 1e300
# A survival below the first has ended. One below the second cannot be wrong by more.
_ENDED, _NEGLIGIBLE = 1e-9, 1e-3
_BOUNDARY = 1e-6  # so small a cure fraction is an estimate of 0
_NODES_PER_PIECE = 200  # about so many are held at once, to size the chunks
_BANDWIDTH = 0.25  # in log H, of a quantile's slope where no standard error gives one


def curves(lifetimes: Lifetimes, model: Any, times: Array) -> Array:
    """`Lifetimes.survival`, in chunks of rows."""
    return np.vstack(
        [
            some.survival(model, times_of(times, rows))
            for rows, some in lifetimes.in_chunks(times.shape[-1])
        ]
    )


def _by_draw(values: Array, batch: Any) -> Array:
    """From (rows, draws * k) to (draws, rows, k)."""
    return values.reshape(len(values), batch.n_draws, -1).swapaxes(0, 1)


class Summary(ABC):
    """The (rows, k) `value` of some lifetimes under a model, at k arguments."""

    value: Array
    largest: ClassVar[float] = np.inf

    def __init__(self, lifetimes: Lifetimes, model: Any, arguments: Array) -> None:
        self.lifetimes, self.model, self.arguments = lifetimes, model, arguments
        self.mixture = lifetimes if isinstance(lifetimes, Mixture) else None
        self.near = lifetimes.near(model)
        self.parts = lifetimes if self.mixture is None else self.mixture.parts

    @abstractmethod
    def drawn(self, batch: Any) -> Array:
        """The (draws, rows, k) values under a batch of posterior draws."""

    @property
    def sampling(self) -> Sampling | None:
        return None if self.mixture is None else self.mixture.sampling

    @abstractmethod
    def check(self) -> None:
        """Refuse, or warn of, a value that the data do not support."""

    @abstractmethod
    def interval(self, variance: VarianceEstimate, level: float) -> tuple[Array, Array]:
        """The ends of the Wald intervals."""

    @abstractmethod
    def question(self, variance: VarianceEstimate, level: float) -> Question:
        """How far the value moves under a nearby model, to the first order."""

    @abstractmethod
    def deviations(self, sampling: Sampling) -> Array:
        """(clusters, k): how far each sampled cluster moves an average's value."""

    def unbounded(self, variance: VarianceEstimate, level: float) -> Array:
        """Where the value is infinite under models that the data do not reject."""
        return np.zeros(self.value.shape, dtype=bool)

    def _mixed(self, values: Array) -> Array:
        """From the values of the `parts` to those of the rows."""
        return values if self.mixture is None else (self.mixture.shares @ values)[None]

    def _survival_deviations(self, sampling: Sampling, times: Array) -> Array:
        values = curves(self.parts, self.model, times)
        return sampling.deviations(values, self._mixed(values))

    def _question(self, change: Callable[[Any], Array], times: Array) -> Question:
        read = np.unique(times[~np.isnan(times)])
        return Question(change, self.lifetimes.asked, read)


def sampling_reach(deviations: Array, df: float, level: float) -> Array:
    """The half-width of an interval, from the sampled clusters alone."""
    return t_quantile(level, df) * np.sqrt((deviations**2).sum(axis=0))


class Survival(Summary):
    """S(t). Its interval is symmetric in log(-log S)."""

    largest = 1.0

    def __init__(self, lifetimes: Lifetimes, model: Any, times: Array) -> None:
        super().__init__(lifetimes, model, times)
        self.value = self.under(model)

    def under(self, model: Any) -> Array:
        return curves(self.near, model, self.arguments)

    def drawn(self, batch: Any) -> Array:
        times = np.tile(self.arguments, batch.n_draws)
        return _by_draw(curves(self.lifetimes, batch, times), batch)

    def check(self) -> None:
        times = self.arguments
        last = times.max(where=times < np.inf, initial=0.0)
        self.lifetimes.warn_of_reach(self.model, np.full(len(self.lifetimes), last))

    def question(self, variance: VarianceEstimate, level: float) -> Question:
        return self._question(lambda fit: self.under(fit) - self.value, self.arguments)

    def deviations(self, sampling: Sampling) -> Array:
        return self._survival_deviations(sampling, self.arguments)

    def interval(self, variance: VarianceEstimate, level: float) -> tuple[Array, Array]:
        value, question = self.value, self._question(self.under, self.arguments)
        sampled: Array | float = 0.0
        if (sampling := self.sampling) is not None:
            sampled = sampling_reach(self.deviations(sampling), sampling.df, level)
        return survival_interval(variance, question, value, level, sampled)


class Quantile(Summary):
    """The first time at which a share p has failed.

    Its interval holds the times at which a band for H = -log S, as wide as at the
    quantile, crosses -log(1 - p). Source: Brookmeyer and Crowley (1982).
    """

    def __init__(self, lifetimes: Lifetimes, model: Any, p: Array) -> None:
        super().__init__(lifetimes, model, p)
        self.target = np.tile(-np.log1p(-p), (len(lifetimes), 1))
        self.value = lifetimes.inverse(model, self.target)
        self.bandwidth = np.full(self.value.shape, _BANDWIDTH)

    def drawn(self, batch: Any) -> Array:
        values = self.lifetimes.inverse(batch, np.tile(self.target, batch.n_draws))
        return _by_draw(values, batch)

    def check(self) -> None:
        until = np.fmax.reduce(self.value, axis=1, initial=0.0)
        self.lifetimes.warn_of_reach(self.model, until)

    @cached_property
    def _times(self) -> Array:
        """Where the band is measured: at the quantile, or at the curve's end."""
        last = np.minimum(self.lifetimes.known_until(self.model), _LATEST)
        return np.nan_to_num(np.where(self.value == np.inf, last[:, None], self.value))

    @cached_property
    def _on_breakpoint(self) -> Array | None:
        """(rows, k, j): which of its own breakpoints a smooth row's quantile is."""
        _, by_row, steps = self.lifetimes.breakpoints(self.model)
        if by_row is None or steps:
            return None
        same = (self.value[..., None] == by_row[:, None]) & (by_row[:, None] < np.inf)
        return same & (same.cumsum(axis=2) == 1) if same.any() else None

    def _shift(self, model: Any) -> Array:
        """How far those breakpoints move, as a common shock does with the margins."""
        if (same := self._on_breakpoint) is None:
            return np.zeros(self.value.shape)
        by_row = self.lifetimes.breakpoints(model).by_row
        assert by_row is not None
        moved = np.where(same, by_row[:, None], 0.0).sum(axis=2)
        return np.where(same.any(axis=2), moved - self._times, 0.0)

    def _hazard(self, model: Any) -> Array:
        times = self._times + self._shift(model)
        with np.errstate(divide="ignore"):
            return -np.log(curves(self.near, model, times))

    @cached_property
    def _fitted_hazard(self) -> Array:
        return self._hazard(self.model)

    @cached_property
    def _is_certain(self) -> Array:
        """Whether a curve falls from 1 to 0 at once, as after an observed event."""
        before = curves(self.lifetimes, self.model, np.nextafter(self._times, 0.0))
        hazard = self._fitted_hazard
        return ((before > 1 - _ENDED) & (hazard == np.inf)) | ~(hazard > 0)

    def _relative_change(self, model: Any) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            change = self._hazard(model) / self._fitted_hazard - 1
        return np.where(self._is_certain, 0.0, change)

    def _relative_deviations(self, sampling: Sampling) -> Array:
        deviations = self._survival_deviations(sampling, self._times[0])
        hazard = np.where(self._is_certain, 1.0, self._fitted_hazard)
        with np.errstate(invalid="ignore"):
            return -deviations * exp(hazard) / hazard

    def _reaches(self, variance: VarianceEstimate, level: float) -> Array:
        """(2, rows, k): how far the band reaches down and up in log H."""
        sampled: Array | float = 0.0
        if (sampling := self.sampling) is not None:
            deviations = self._relative_deviations(sampling)
            sampled = sampling_reach(deviations, sampling.df, level)
        question = self._question(self._relative_change, self._times)
        return np.hypot(reaches(variance, question, level), sampled)

    def _crossings(self, down: Array, up: Array) -> tuple[Array, Array]:
        shifts = np.nan_to_num(np.hstack([-up, down]))
        times = self.lifetimes.inverse(
            self.model, np.tile(self.target, 2) * exp(shifts)
        )
        lower, upper = np.hsplit(np.where(np.tile(np.isnan(up), 2), np.nan, times), 2)
        return lower, upper

    def interval(self, variance: VarianceEstimate, level: float) -> tuple[Array, Array]:
        lower, upper = self._crossings(*self._reaches(variance, level))
        if self._on_breakpoint is None:
            return lower, upper
        unit = np.where(self._times > 0, self._times, 1.0)
        question = self._question(lambda fit: self._shift(fit) / unit, self._times)
        down, up = exp(reaches(variance, question, level))
        return np.minimum(lower, self.value / down), np.maximum(upper, self.value * up)

    def _slope(self) -> Array:
        """dq / dlog(H), from a secant of log q across the `bandwidth`."""
        width = np.maximum(self.bandwidth, 1e-6)
        lower, upper = self._crossings(width, width)
        with np.errstate(invalid="ignore", divide="ignore"):
            both = np.log(upper / lower) / (2 * width)
            slope = np.where(upper < np.inf, both, np.log(self.value / lower) / width)
            return np.where(self.value < np.inf, self.value * slope, 0.0)

    def question(self, variance: VarianceEstimate, level: float) -> Question:
        self.bandwidth = self._reaches(variance, level).mean(axis=0)
        slope = self._slope()

        def change(model: Any) -> Array:
            return self._shift(model) - slope * self._relative_change(model)

        return self._question(change, self._times)

    def deviations(self, sampling: Sampling) -> Array:
        return -self._slope() * self._relative_deviations(sampling)


class Mean(Summary):
    """E[min(T, horizon)], at one horizon, which may be inf.

    Its interval is symmetric in the logit of its place between what is certain and the
    horizon, and so in the log of the remaining life if there is no horizon.
    """

    def __init__(self, lifetimes: Lifetimes, model: Any, horizon: Array) -> None:
        super().__init__(lifetimes, model, horizon)
        parts, self.horizon = self.parts, float(horizon[0])
        self.whole = Span.of(parts, model)
        last: Array | float = self.horizon
        if self.horizon == np.inf:
            last = np.maximum(parts.known_until(model), self.whole.start)
        self.span = self.whole.until(last)
        shared, _, steps = parts.breakpoints(model)
        self.rules: list[tuple[Lifetimes, Rule]] = []
        if steps:
            # An endless step function has no mean unless it has fallen to 0.
            span = self.span
            final = np.maximum(span.start, shared.max(initial=0.0))
            span = span.until(np.where(span.end < np.inf, np.inf, final))
            areas = sum_of_steps(parts, model, span)
            if (endless := self.span.end == np.inf).any():
                left = curves(parts, model, final[:, None])[:, 0]
                areas[endless & (left > _ENDED)] = np.inf
            self.rules.append((parts.near(model), rule_of_steps(parts, model, span)))
        else:
            areas = np.empty(len(parts))
            for rows, some in parts.in_chunks(_NODES_PER_PIECE * (len(shared) + 1)):
                areas[rows], rule = integral(some, model, self.span.take(rows))
                self.rules.append((some.near(model), rule))
        self.areas = np.minimum(areas, self.span.end)[:, None]
        self.value = self._mixed(self.areas)

    def drawn(self, batch: Any) -> Array:
        # A draw departs from the fit smoothly enough for a coarse rule.
        areas = np.zeros((len(self.lifetimes), batch.n_draws))
        for rows, some in self.parts.in_chunks(_NODES_PER_PIECE * batch.n_draws):
            span = self.span.take(rows)
            rule = rule_of_steps(some, batch, span)
            survival = some.survival(batch, np.tile(rule.times, batch.n_draws))
            survival = survival.reshape(len(rows), batch.n_draws, -1)
            moved = (survival @ rule.weights[..., None])[..., 0]
            moved += self.areas[rows] - rule.area(some, self.model)[:, None]
            moved = np.clip(moved, span.start[:, None], span.end[:, None])
            if self.mixture is None:
                areas[rows] = moved
            else:
                areas += self.mixture.shares[rows] @ moved
        return _by_draw(areas, batch)

    def _check_follow_up(self, known: Array) -> None:
        start, end = self.whole.until(self.horizon)
        if not (past := (end > known) & (start < end)).any():
            return
        left = curves(self.parts, self.model, np.where(past, known, 0.0)[:, None])[:, 0]
        past &= left > (_ENDED if self.horizon == np.inf else _NEGLIGIBLE)
        if not past.any():
            return
        last = np.flatnonzero(past)[known[past].argmin()]
        where = "the follow-up of a nonparametric margin"
        remedy = ", or use margins such as 'weibull' or 'spline', which extrapolate"
        beyond = "stays flat from there, so the restricted mean is only an upper bound"
        if self.parts.extrapolates:
            where, remedy = "everyone's follow-up", ""
            beyond = "has the prior's shape from there, which no data support"
        where += (
            f", which ends at {known[last]:.6g} with a survival of {left[last]:.3g}"
        )
        if self.horizon == np.inf:
            raise ValueError(
                f"The mean is not known, as it rests on times past {where}. Pass a "
                f"horizon= up to that time for the restricted mean{remedy}."
            )
        warn(
            f"horizon={self.horizon:.6g} lies past {where}. The curve {beyond}. Pass "
            f"a horizon up to that time{remedy}.",
            ExtrapolationWarning,
        )

    def check(self) -> None:
        known = self.parts.known_until(self.model)
        self._check_follow_up(known)
        margins = self.model.curves if isinstance(self.model, JointModel) else ()
        if any(isinstance(margin, TurnbullMargin) for margin in margins):
            warn(
                "Turnbull's curve does not say where in an interval the failures lie, "
                "and falls at its end. So this mean and its interval are too large, by "
                "about half the time between inspections for each who fails. Use "
                "margins='spline' or 'weibull' for a mean.",
                InferenceWarning,
            )
        self.parts.warn_of_reach(self.model, np.minimum(self.span.end, known))
        if np.isinf(self.areas).any():
            never, hint = curves(self.parts, self.model, np.array([_LATEST])).max(), ""
            if _ENDED / 100 < never < _BOUNDARY:
                hint = (
                    f" Only a share of {never:.2g} never fails. If that is a cure "
                    "fraction estimated at 0, fit margins without one, as 'weibull' is."
                )
            warn(
                "The mean does not exist, and is given as inf: some never fail, or the "
                "survival falls no faster than 1 / t. Pass horizon= for the restricted "
                f"mean, or ask for a quantile.{hint}",
                InferenceWarning,
            )

    def _tail_index(self, model: Any) -> Array:
        each = [rule.tail_index(some, model) for some, rule in self.rules]
        return np.concatenate(each)[:, None]

    def unbounded(self, variance: VarianceEstimate, level: float) -> Array:
        if not (index := self._tail_index(self.model)).any():
            return super().unbounded(variance, level)
        question = Question(lambda fit: self._tail_index(fit) - index, self.parts.asked)
        with silenced():  # the mean's own interval warns of the same flaws
            highest = index + reaches(variance, question, level)[1]
        return self._mixed(1.0 * (highest >= 1)) > 0

    def _coarse(self, model: Any) -> Array:
        areas = np.concatenate([rule.area(some, model) for some, rule in self.rules])
        return self._mixed(np.where(np.isfinite(self.areas), areas[:, None], 0.0))

    def question(self, variance: VarianceEstimate, level: float) -> Question:
        fitted = self._coarse(self.model)
        times = np.concatenate([rule.times.ravel() for _, rule in self.rules])
        return self._question(lambda fit: self._coarse(fit) - fitted, times)

    def deviations(self, sampling: Sampling) -> Array:
        areas = (
            self.areas if np.isfinite(self.value).all() else np.ones_like(self.areas)
        )
        return sampling.deviations(areas, self._mixed(areas))

    def interval(self, variance: VarianceEstimate, level: float) -> tuple[Array, Array]:
        value, question = self.value, self.question(variance, level)
        start, end = (self._mixed(ends[:, None]) for ends in self.span)
        with np.errstate(invalid="ignore", divide="ignore"):
            lived, left = value - start, end - value
            inside = (np.minimum(lived, left) > 1e-11 * value) & (value < np.inf)
            slope = np.where(inside, 1 / lived + 1 / left, 0.0)
        logit = question._replace(answer=lambda fit: slope * question.answer(fit))
        reach = reaches(variance, logit, level)
        if (sampling := self.sampling) is not None:
            sampled = sampling_reach(self.deviations(sampling), sampling.df, level)
            reach = np.hypot(reach, slope * sampled)
        with np.errstate(invalid="ignore", divide="ignore"):
            odds = lived / left
            ends = start + lived * (1 + odds) / (
                odds + exp(np.array([reach[0], -reach[1]]))
            )
        lower, upper = np.where(inside, ends, np.where(value < np.inf, value, np.nan))
        return lower, np.where(inside & self.unbounded(variance, level), np.inf, upper)
