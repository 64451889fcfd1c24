"""Intervals of summaries and of their contrasts, by the delta method or from draws."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._parameters import exp
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from ..uncertainty.delta_method import Question
from ..uncertainty.prediction_intervals import reaches
from ..uncertainty.variance import VarianceEstimate
from .fitted import FittedLifetimes
from .summaries import Summary, sampling_reach

Ends = tuple[Array, Array]


def _percentiles(
    summary: Summary | Comparison, batches: Iterable[Any], level: float
) -> Array:
    """Those of the posterior, widened to hold the estimate. A draw may be inf."""
    values = np.concatenate([*map(summary.drawn, batches)])
    tails = (1 - level) / 2, (1 + level) / 2
    # A drawn contrast of two quantiles that are never reached could be anything.
    lower, upper = (
        np.quantile(
            np.where(np.isnan(values), worst, values), tail, 0, method="nearest"
        )
        for tail, worst in zip(tails, (-np.inf, np.inf), strict=True)
    )
    return np.array(
        [np.minimum(lower, summary.value), np.maximum(upper, summary.value)]
    )


def _widened(value: Array, ends: Array, reach: Array | float) -> Array:
    """An interval with an independent error added, of the half-width `reach`."""
    with np.errstate(invalid="ignore"):
        down, up = np.hypot(ends - value, reach)
        wider = np.array([value - down, value + up])
    return np.where(np.isfinite(value) & (np.asarray(reach) > 0), wider, ends)


def summary_interval(
    summary: Summary, fitted: FittedLifetimes, level: float, errors: str
) -> Ends:
    """The ends of the intervals of a summary."""
    if fitted.variance is not None:
        return summary.interval(fitted.variance(errors), level)
    assert fitted.draws is not None
    ends = _percentiles(summary, fitted.draws(errors), level)
    if (sampling := summary.sampling) is not None:
        reach = sampling_reach(summary.deviations(sampling), sampling.df, level)
        ends = np.clip(_widened(summary.value, ends, reach), 0.0, summary.largest)
    return ends[0], ends[1]


class Comparison:
    """a - b, or a / b, for chosen rows of two summaries under one model.

    Its interval is symmetric, for a ratio on the log scale.
    """

    def __init__(
        self, pair: tuple[Summary, Summary], rows: tuple[Array, Array], is_ratio: bool
    ) -> None:
        self.pair, self.rows, self.is_ratio = pair, rows, is_ratio
        a, b = (summary.value[at] for summary, at in zip(pair, rows, strict=True))
        self.value = self._combine(a, b)
        self.finite = np.isfinite(a + b) & np.isfinite(self.value)
        self.undefined = ~self.finite & ~np.isnan(a + b)
        self.inside = self.finite & ((a > 0) | (not is_ratio))
        # The units in which each one's change counts: those of a log, or of both.
        units = (a, b) if is_ratio else (np.maximum(a, b),) * 2
        self.units = [np.where(self.inside & (unit > 0), unit, 1.0) for unit in units]

    def _combine(self, a: Array, b: Array) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return a / b if self.is_ratio else a - b

    def drawn(self, batch: Any) -> Array:
        (a, b), (of_a, of_b) = self.pair, self.rows
        return self._combine(a.drawn(batch)[:, of_a], b.drawn(batch)[:, of_b])

    def check(self) -> None:
        for summary in self.pair:
            summary.check()
        if self.undefined.any():
            warn(
                f"{self.undefined.sum():,} of the contrasts divide by 0, or compare a "
                "quantile that is never reached or a mean that does not exist, so they "
                "are inf or NaN. Ask about earlier times, a smaller p or a horizon.",
                InferenceWarning,
            )

    def _sampled(self, level: float) -> Array | float:
        """The reach, in the `units`, from the sampling of the averaged clusters."""
        samples = [
            (sampling, sign * summary.deviations(sampling), unit)
            for summary, sign, unit in zip(self.pair, (1, -1), self.units, strict=True)
            if (sampling := summary.sampling) is not None
        ]
        if not samples:
            return 0.0
        (first, deviations, unit), *others = samples
        if not others:
            return sampling_reach(deviations, first.df, level) / unit
        # A cluster that is in both averages moves both, and much of that cancels.
        second, further, its_unit = others[0]
        deviations, further = deviations / unit, further / its_unit
        places = second.places_in(first)
        deviations[places[places >= 0]] += further[places >= 0]
        deviations = np.vstack([deviations, further[places < 0]])
        return sampling_reach(deviations, min(first.df, second.df), level)

    def _reaches(self, variance: VarianceEstimate, level: float) -> Array:
        a, b = (summary.question(variance, level) for summary in self.pair)
        (of_a, of_b), (unit_a, unit_b) = self.rows, self.units

        def change(model: Any) -> Array:
            moved = a.answer(model)[of_a] / unit_a - b.answer(model)[of_b] / unit_b
            return np.where(self.inside, moved, 0.0)

        question = Question(change, a.asked, np.union1d(a.times, b.times), also=b.asked)
        first, second = (side.unbounded(variance, level) for side in self.pair)
        unbounded = np.array([second[of_b], first[of_a]])
        return np.where(unbounded, np.inf, reaches(variance, question, level))

    def interval(self, fitted: FittedLifetimes, level: float, errors: str) -> Ends:
        value, unit = self.value, self.units[0]
        if fitted.variance is None:
            assert fitted.draws is not None
            ends = _percentiles(self, fitted.draws(errors), level)
            reach = self._sampled(level) * (value if self.is_ratio else unit)
            ends = _widened(value, ends, reach)
        else:
            reach = self._reaches(fitted.variance(errors), level)
            down, up = np.hypot(reach, self._sampled(level))
            shifts = np.array([-down, up])
            with np.errstate(invalid="ignore"):
                ends = value * exp(shifts) if self.is_ratio else value + unit * shifts
        largest = self.pair[0].largest
        limits = (0.0, np.inf) if self.is_ratio else (-largest, largest)
        lower, upper = np.where(self.finite, np.clip(ends, *limits), np.nan)
        return lower, upper
