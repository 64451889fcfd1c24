"""Read the records whose predictions a table can judge."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_weights
from ..._data.terminal import with_implied_survival
from ..._data.weights import warn_if_reordered
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from ..unwrap.fitted import FittedModel, unwrap
from ..unwrap.steps import check_weights_argument


class Observed(NamedTuple):
    """A fitted model, and exact or right-censored records that all have weight."""

    fitted: FittedModel
    outcomes: Outcomes
    scored: Array  # which records are judged; the others only serve as history
    obstacle: str | None  # why subjects' episodes were not joined, if they were not

    @property
    def weight(self) -> Array:
        """Each record's weight."""
        outcomes = self.outcomes
        weight = outcomes.weight_or_ones[outcomes.cluster]
        factor = outcomes.record_weight
        return weight if factor is None else weight * factor


def observe(
    estimator: Any, X: Any, y: Any, request: str, sample_weight: Any = None
) -> Observed:
    """Validate a table as the model's `score` would, for a `request` to judge."""
    fitted = unwrap(estimator)
    check_weights_argument(estimator, sample_weight)
    warn_if_reordered(X if y is None else y, sample_weight)
    fitted.predictor.require("margins", request)
    X = fitted.prepare(X)
    outcomes, obstacle = fitted.outcomes(X, y), None
    has_death = fitted.is_frailty and fitted.predictor.has_death
    if has_death or (fitted.has_records and outcomes.entry is not None):
        read = fitted.records(X, weighted=True)
        outcomes, obstacle = read.processes, read.obstacle
    if sample_weight is not None:
        weight = check_weights(sample_weight, outcomes.n_clusters)
        outcomes = replace(outcomes, weight=weight)
    if not outcomes.informative.any():
        raise ValueError("Every row is empty, so there is nothing to score.")
    outcomes = outcomes.keep(outcomes.informative)
    if (outcomes.failed & ~outcomes.event).any():
        raise ValueError(
            f"{request} needs exact or right-censored times, and some here are "
            "intervals, which hide who failed first and by when. Rank models by "
            "skcopula.metrics.binned_log_score, or by their own score."
        )
    outcomes = replace(outcomes, upper=None)
    if outcomes.entry is not None and not outcomes.entry.any():
        outcomes = replace(outcomes, entry=None)
    scored = np.ones(len(outcomes.time), dtype=bool)
    if fitted.is_frailty:
        scored = fitted.predictor.predicted(outcomes)
    elif terminal := fitted.predictor.terminal:
        outcomes = with_implied_survival(outcomes, terminal, scored)
        scored = _of_terminal_member(outcomes, terminal, request)
    return Observed(fitted, outcomes, scored, obstacle)


def _of_terminal_member(
    outcomes: Outcomes, terminal: tuple[int, ...], request: str
) -> Array:
    """The only records whose censoring is independent under a terminal event."""
    if len(terminal) > 1 or not (scored := outcomes.of_member(terminal[0])).any():
        raise ValueError(
            f"{request} takes censoring to be independent, and here a terminal event "
            "censors every member. Compare parametric fits by aic_, or by "
            "cross_val_score with the estimator's own score."
        )
    if not scored.all():
        warn(
            f"{request} judges the predictions of member "
            f"{outcomes.names[terminal[0]]!r} alone. Its event censors the others, "
            "and not independently, so the data cannot show whether theirs are right. "
            "To judge all members, use the estimator's own score.",
            InferenceWarning,
        )
    return scored
