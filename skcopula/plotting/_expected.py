"""The fitted curve that a Kaplan-Meier curve of start-stop records estimates.

Records enter late, and their covariates change. So those at risk at t are not the
survivors of one cohort, and the mean of the records' own curves is not the target. The
Kaplan-Meier curve follows the mean hazard of whoever is at risk,

    S(t) / S(s) = exp(-integral over (s, t] of sum_i Y_i(u) dH_i(u) / sum_i Y_i(u)),

where Y_i(u) is record i's weight while it is at risk, and else 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.outcomes import MarginData, Outcomes
from .._inference.model.joint import JointModel
from .._inference.nonparametric.product_limit import weight_from
from .._inference.uncertainty.delta_method import Question
from .._models.unwrap.fitted import FittedModel
from .._utils import Array, Index

_ENOUGH_AT_RISK = 10  # among fewer, one event can halve a curve, or end it
_MOST_EPISODES = 2_000


def first_informed_time(episodes: MarginData) -> float:
    """The first entry time after which enough are at risk, or else the most."""
    if episodes.entry is None:
        return 0.0
    starts, ones = np.unique(episodes.entry), np.ones(len(episodes.time))
    after = np.nextafter(starts, np.inf)
    at_risk = weight_from(episodes.time, ones, after)
    at_risk -= weight_from(episodes.entry, ones, after)
    return float(starts[np.argmax(at_risk >= min(_ENOUGH_AT_RISK, at_risk.max() / 2))])


def _design(outcomes: Outcomes, records: Array, episodes: MarginData) -> Outcomes:
    """Each episode as a cluster, with covariates that hold at all times."""
    design = outcomes.regroup(records, np.arange(len(records) + 1))
    return replace(
        design,
        covariates=episodes.covariates,
        stratum=episodes.stratum,
        offset=episodes.offset,
        entry=None,
        path=None,
    )


def expected_curve(
    fitted: FittedModel, outcomes: Outcomes, where: Index, episodes: MarginData
) -> Callable[[Array, float | None], Any]:
    """From rising times and a level to the survival since the first, and its band."""
    size = len(episodes.time)
    evenly = np.linspace(0, size - 1, min(size, _MOST_EPISODES)).astype(int)
    chosen = np.argsort(episodes.time)[evenly]
    some = episodes.take(chosen)
    design = _design(outcomes, np.arange(len(outcomes.time))[where][chosen], some)
    entry = 0.0 if some.entry is None else some.entry
    everyone = np.ones(len(chosen), dtype=bool)

    def curve(times: Array, level: float | None) -> Any:
        exposure = np.diff(np.clip(times[:, None], entry, some.time), axis=0)
        exposure *= some.frequencies
        share = exposure / np.maximum(exposure.sum(axis=1, keepdims=True), 1e-300)

        def survival(model: JointModel) -> Array:
            with np.errstate(invalid="ignore"):  # a curve may have reached 0
                steps = np.diff(model.later_hazards(design, everyone, times), axis=0)
                hazard = np.where(share > 0, steps * share, 0.0).sum(axis=1)
            return np.exp(-np.append(0.0, hazard.cumsum()))

        answer = fitted.predictor.probability(Question(survival, design, times), level)
        return [answer] if level is None else answer

    return curve
