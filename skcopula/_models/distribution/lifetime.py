"""The distribution of a lifetime."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._inference.lifetimes.base import Lifetimes
from ..._inference.lifetimes.fitted import FittedLifetimes
from ..._inference.lifetimes.intervals import summary_interval
from ..._inference.lifetimes.mixture import Mixture
from ..._inference.lifetimes.summaries import Summary
from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..shared.predictor import Answer, Prediction, map_answer
from .summarised import Summarised

_SMOOTH_TIMES, _MOST_STEPS = 201, 2_000
_PLOTTED = 0.98  # the share of a curve's whole fall that a plot shows


class LifetimeDistribution(Summarised):
    """The distributions of some lifetimes, as `predict_distribution` returns them.

    It has a row for each record, or for each cluster's k-th failure, and ``len`` counts
    them. Times count from the origin, also given a history. It keeps the fit that made
    it, whatever becomes of the estimator, and so does a pickle of it: with any training
    records, unless `remove_data` came first.

    Notes
    -----
    Where an event is terminal, the lifetime of a sole terminal member and the first
    failure of all members can be observed. Any other is a net, hypothetical lifetime,
    in a world where nothing ends the follow-up, and asking for it gives a warning.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
    >>> from skcopula.datasets import load_retinopathy
    >>> records = load_retinopathy().frame
    >>> model = ClusteredSurvivalModel(
    ...     ClaytonSurvivalCopula(), "trt", time="futime", event="status", cluster="id"
    ... ).fit(records)
    >>> eyes = model.predict_distribution(records)
    >>> eyes
    <LifetimeDistribution: a member's lifetime, 394 rows>
    >>> [round(months, 1) for months in eyes.average().mean(horizon=60, level=0.95)]
    [43.2, 40.7, 45.4]
    """

    def __init__(
        self,
        fitted: FittedLifetimes,
        index: pd.Index | None = None,
        rows: Array | None = None,
        clusters: pd.Index | None = None,
        coding: Any = None,
    ) -> None:
        self._fitted, self._index, self._clusters = fitted, index, clusters
        self._rows = np.arange(len(fitted.lifetimes)) if rows is None else rows
        self._coding, self._is_average = coding, False
        self._is_single = index is None and len(self) == 1

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<LifetimeDistribution: {self._describe()}>"

    def _describe(self) -> str:
        size = "" if self._is_single else f", {len(self):,} row{'s' * (len(self) != 1)}"
        return self._fitted.description + size

    @cached_property
    def _distinct(self) -> tuple[Lifetimes, Array]:
        """The lifetimes that differ, and the position of each row among them."""
        lifetimes, back = self._fitted.lifetimes.distinct()
        used, back = np.unique(back[self._rows], return_inverse=True)
        return lifetimes.take(used) if len(used) < len(lifetimes) else lifetimes, back

    def _summary(self, kind: type[Summary], arguments: Array) -> Summary:
        return kind(self._distinct[0], self._fitted.model, arguments)

    def _answer(
        self, kind: type[Summary], arguments: Array, level: float | None, errors: str
    ) -> Answer:
        summary = self._summary(kind, arguments)
        summary.check()
        answer: Answer = summary.value
        if level is not None:
            ends = summary_interval(summary, self._fitted, level, errors)
            answer = Prediction(summary.value, *ends)
        return map_answer(lambda values: values[self._distinct[1]], answer)

    def average(self) -> LifetimeDistribution:
        """Mix the rows, with any weights of their table: the standardised distribution.

        Its curve is the mean of the rows' curves, and its quantiles are that curve's.

        Its intervals, and those of its contrasts, are for the population from which the
        table's clusters were drawn: they count the sampling of the covariates, cluster
        by cluster, besides the error of the fit. Given histories, they are for these
        very clusters, and count the error of the fit alone.

        Returns
        -------
        LifetimeDistribution
            It has one row, so a summary at one argument is a float.
        """
        if self._is_average:
            return self
        fitted, rows = self._fitted, self._rows
        weight = (
            np.ones(len(fitted.lifetimes)) if fitted.weight is None else fitted.weight
        )
        if not (rows := rows[weight[rows] > 0]).size:
            raise ValueError("Every row has a weight of 0. Pass some that count.")
        if fitted.one_subject and len(np.unique(fitted.cluster[rows])) < len(rows):
            warn(
                "The rows are spells, so their average counts a subject once for each, "
                "and those with many events the most. For the average of the subjects, "
                "predict for one record of each.",
                DataWarning,
            )
        mixture = Mixture.of(
            fitted.lifetimes.take(rows),
            weight[rows],
            None if fitted.given else fitted.cluster[rows],
            fitted.sampling,
            self._clusters,
        )
        description = f"the average of {self._describe()}"
        fitted = replace(fitted, lifetimes=mixture, description=description)
        average = LifetimeDistribution(fitted, coding=self._coding)
        average._is_average = True
        return average

    def _axis(self) -> tuple[str, None]:
        return "Survival", None

    def _outline(self) -> tuple[Array, bool, int]:
        lifetimes, model = self._distinct[0], self._fitted.model
        shared, by_row, steps = lifetimes.breakpoints(model)
        breaks = shared if by_row is None else np.union1d(shared, by_row)
        known = lifetimes.known_until(model)
        if not (known < np.inf).any():
            final = lifetimes.survival(model, np.array([1e100]))
            known = lifetimes.inverse(model, -np.log1p(-_PLOTTED * (1 - final)))[:, 0]
            # A heavy tail would leave no room for the rest of a curve.
            half = lifetimes.inverse(model, -np.log1p(-(1 - final) / 2))[:, 0]
            known = np.minimum(known, 8 * half)
        end = known.max(where=known < np.inf, initial=0.0) or 1.0
        breaks = breaks[(breaks > 0) & (breaks <= end)]
        breaks = breaks[:: len(breaks) // _MOST_STEPS + 1]
        times = np.union1d([0.0, end], breaks)
        if not steps:
            between = np.linspace(0, end, _SMOOTH_TIMES), np.nextafter(breaks, 0.0)
            times = np.union1d(times, np.concatenate(between))
        parts = lifetimes.parts if isinstance(lifetimes, Mixture) else lifetimes
        return times, steps, len(parts)
