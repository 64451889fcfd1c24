"""Fits of one model to resampled clusters, which the jackknife and bootstrap share.

For any quantity q of a model, refits r that each count c_r times estimate

    Var(q) = inflation * sum_r c_r (q_r - mean q)^2 / sum_r c_r

The inflation is n - 1 for the jackknife of n clusters, and B / (B - 1) for B bootstrap
resamples. Source: Efron and Tibshirani (1993), chapters 6 and 11.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils import Array, progress
from ..fit.result import Result
from ..fit.specification import FitSpecification
from ..model.joint import JointModel
from ..model.parameter_layout import ParameterLayout
from .sandwich import propagate


class Spread(NamedTuple):
    """The variance of an answer, and its covariance with each of some parameters."""

    variance: Array
    covariances: list[Array]

    @classmethod
    def none(cls, size: int, value: float = 0.0) -> Spread:
        return cls(np.array(value), [np.array(value)] * size)

    @classmethod
    def of(cls, change: Array, shifts: Array, count: float = 1.0) -> Spread:
        """The products of a change in the answer, and the shifts that come with it."""
        return cls(count * change**2, [count * shift * change for shift in shifts])

    def plus(self, other: Spread) -> Spread:
        pairs = zip(self.covariances, other.covariances, strict=True)
        return Spread(self.variance + other.variance, [a + b for a, b in pairs])


class Refits(NamedTuple):
    """The refitted models, without their data."""

    models: list[JointModel]
    counts: Array  # how many identical refits each stands for
    inflation: float

    def deviations(self, values: Array) -> Array:
        """Scale a row of values per refit, so that sums of products are covariances."""
        centred = values - np.average(values, axis=0, weights=self.counts)
        return (centred.T * np.sqrt(self.counts * self.inflation / self.counts.sum())).T

    def _changes(
        self, change: Callable[[JointModel], Array], result: Result, positions: Array
    ) -> Iterator[tuple[Array, Array, float]]:
        """Each refit's change in an answer and in some parameters, and its count."""
        refits = zip(self.models, self.counts, strict=True)
        for model, count in progress(refits, len(self.models), "Intervals"):
            # A refit's curve may end before a time that the answer takes as given.
            with suppress(ValueError):
                shifts = np.empty(0)
                if len(positions):
                    linked = replace(result, model=model).parameters().linked
                    shifts = (linked - result.parameters().linked)[positions]
                yield change(model), shifts, count

    def squares(
        self, change: Callable[[JointModel], Array], result: Result, positions: Array
    ) -> Spread:
        """The sums of squares and products of the changes from a `result`."""
        total, answered = Spread.none(len(positions)), 0
        for terms in self._changes(change, result, positions):
            total, answered = total.plus(Spread.of(*terms)), answered + 1
        return (
            total
            if answered >= len(self.models) / 4
            else Spread.none(len(positions), np.nan)
        )

    def spread(
        self, change: Callable[[JointModel], Array], result: Result, positions: Array
    ) -> Spread:
        """The spread of an answer between the refits, in one pass."""
        squares, answered = Spread.none(len(positions)), []
        total, total_shifts = np.array(0.0), np.zeros(len(positions))
        for value, shifts, count in self._changes(change, result, positions):
            squares = squares.plus(Spread.of(value, shifts, count))
            total, total_shifts = total + count * value, total_shifts + count * shifts
            answered.append(count)
        if len(answered) < max(2, len(self.models) / 4):
            return Spread.none(len(positions), np.nan)
        size = sum(answered)
        variance, covariances = squares.plus(Spread.of(total, total_shifts, -1 / size))
        factor = self.inflation / size
        return Spread(
            factor * np.maximum(variance, 0), [factor * c for c in covariances]
        )


def warm_start(result: Result) -> FitSpecification:
    """The fit's specification, with searches that start from its estimate."""
    return replace(result.specification, start=result.model.dependence, nearby=True)


def margin_covariances(model: JointModel, covariance: Array) -> list[Array]:
    """Each margin's, in its working parameters, from that of all the reported ones."""
    margins = model.known_margins
    layout = ParameterLayout.reported(len(model.dependence.names), margins)
    inverses = [np.linalg.pinv(one.jacobian) for one in margins.parameters_by_margin()]
    return [*map(propagate, inverses, layout.margin_blocks(covariance))]
