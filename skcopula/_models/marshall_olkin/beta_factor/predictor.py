"""The prediction core of the beta-factor model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import expit

from ...._data.outcomes import Outcomes
from ...._inference.model.joint import JointModel
from ...._inference.uncertainty.delta_method import Question
from ...._inference.uncertainty.prediction_intervals import reaches
from ...._margins.extrapolation import warn_if_early, warn_if_far
from ...._parameters import exp
from ...._utils import Array, check_level
from ....exceptions import NotAvailableError
from ...shared.copula_predictor import CopulaPredictor, predictor_of
from ...shared.predictor import Answer, Part, Prediction
from .beta import odds_by_cluster
from .common import NO_THETA
from .model import BetaFactorModel
from .result import BetaFactorResult

_REFUSED = {
    "margins_": "margins_ holds one lifelines fitter per member, and none describes "
    "the first of two shocks. Use summary() for the shocks, and predict_distribution "
    "for the members' lifetimes.",
    **dict.fromkeys(
        ("theta_", "kendall_tau_", "spearman_rho_", "tail_dependence_"), NO_THETA
    ),
}


def _check_time(time: Any) -> float:
    if isinstance(time, bool) or not (
        isinstance(time, Real) and 0 < float(time) < np.inf
    ):
        raise ValueError(
            f"time={time!r} is not a positive number. Pass one time, or None for that "
            "of beta_factor_."
        )
    return float(time)


@dataclass(frozen=True, eq=False)
class BetaFactorPredictor(CopulaPredictor):
    """Its model's margins are the members' own shocks."""

    model: BetaFactorModel

    def require(self, part: Part, request: str) -> None:
        if request in _REFUSED:
            raise NotAvailableError(_REFUSED[request])
        if part == "theta" and request != "dependence_coef_":
            raise NotAvailableError(NO_THETA)
        if part != "shocks":
            super().require(part, request)

    def check_clusters(self, outcomes: Outcomes) -> None:
        self.check_paths(outcomes)

    def median(self, design: Outcomes, level: float | None, errors: str) -> Answer:
        """The interval is that of `median_interval`, for the two shocks together."""
        half = np.full(len(design.time), np.log(2))
        inverse = partial(self.model.marginal_inverse, design=design)
        median = inverse(half)
        warn_if_early(self.model.known_margins, design, 0.0, median)
        if level is None:
            return median
        known = ~np.isnan(median)
        asked = replace(design, time=np.where(known, median, 0.0))
        fitted = self.model.marginal_hazard(asked)

        def change(model: JointModel) -> Array:
            return np.log(np.where(known, model.marginal_hazard(asked) / fitted, 1.0))

        question = Question(change, asked)
        down, up = reaches(self.variance(errors), question, check_level(level))
        ends = (inverse(half * exp(np.nan_to_num(reach))) for reach in (-up, down))
        return Prediction(
            median, *(np.where(np.isnan(up), np.nan, end) for end in ends)
        )

    def dependence_coefficients(self) -> pd.Series:
        shock = self.model.dependence
        return pd.Series(shock.coefficients, [*shock.terms], name="coef")

    def pooled_beta_factor(self) -> float:
        return float(expit(cast("BetaFactorResult", self.result).beta_logit))

    def beta_factor(
        self, design: Outcomes, time: float | None, level: float | None, errors: str
    ) -> Answer:
        """Intervals are Wald's on the logit scale, as in the summary."""
        typical = cast("BetaFactorResult", self.result).beta_time
        time = typical if time is None else _check_time(time)
        everyone = np.ones(len(design.time), dtype=bool)
        warn_if_far(self.model.known_margins, design, everyone, np.array([time]))
        answer = partial(odds_by_cluster, design=design, time=time)
        odds = answer(self.model)
        if level is None:
            return odds / (1 + odds)
        level, variance = check_level(level), self.variance(errors)
        reach = variance.relative_reach(Question(answer, design), odds, level)
        with np.errstate(divide="ignore"):  # an absent shock has the odds 0
            logits = np.log(odds) + np.outer([-1, 1], reach)
        estimate = odds / (1 + odds)
        lower, upper = expit(logits)
        for far in map(answer, variance.far_from_boundaries(level)):
            lower, upper = estimate, far / (1 + far)
        return Prediction(estimate, lower, upper)


predictor_of.register(BetaFactorModel, BetaFactorPredictor)
