"""Fits of one model to resampled clusters, which the jackknife and bootstrap share.

For any quantity q of a model, refits r that each count c_r times estimate

    Var(q) = inflation * sum_r c_r (q_r - mean q)^2 / sum_r c_r

The inflation is n - 1 for the jackknife of n clusters, and B / (B - 1) for B bootstrap
resamples. Source: Efron and Tibshirani (1993), chapters 6 and 11.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils import Array
from ..fit.result import Result
from ..fit.specification import FitSpecification
from ..model.joint import JointModel
from ..model.parameter_layout import ParameterLayout
from .sandwich import propagate


class Refits(NamedTuple):
    """The refitted models, without their data."""

    models: list[JointModel]
    counts: Array  # how many identical refits each stands for
    inflation: float

    def deviations(self, values: Array) -> Array:
        """Scale a row of values per refit, so that sums of products are covariances."""
        centred = values - np.average(values, axis=0, weights=self.counts)
        return (centred.T * np.sqrt(self.counts * self.inflation / self.counts.sum())).T

    def variance(self, quantity: Callable[[JointModel], Array]) -> Array:
        """The variance of each element of a quantity that is near 0, in one pass."""
        total = squares = np.array(0.0)
        answered = []
        for model, count in zip(self.models, self.counts, strict=True):
            # A refit's curve may end before a time that the quantity takes as given.
            with suppress(ValueError):
                value = quantity(model)
                total, squares = total + count * value, squares + count * value**2
                answered.append(count)
        if len(answered) < max(2, len(self.models) / 4):
            return np.array(np.nan)
        size = sum(answered)
        return self.inflation * np.maximum(squares / size - (total / size) ** 2, 0.0)


def warm_start(result: Result) -> FitSpecification:
    """The fit's specification, with searches that start from its estimate."""
    return replace(result.specification, start=result.model.dependence, nearby=True)


def margin_covariances(model: JointModel, covariance: Array) -> list[Array]:
    """Each margin's, in its working parameters, from that of all the reported ones."""
    margins = model.known_margins
    layout = ParameterLayout.reported(len(model.dependence.names), margins)
    inverses = [np.linalg.pinv(one.jacobian) for one in margins.parameters_by_margin()]
    return [*map(propagate, inverses, layout.margin_blocks(covariance))]
