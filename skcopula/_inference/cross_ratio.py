"""The cross-ratio: the factor by which one member's failure raises another's hazard.

    c(t1, t2) = h1(t1 | T2 = t2) / h1(t1 | T2 > t2) = S S_12 / (S_1 S_2)

for the joint survival S, and its derivatives in the two times. Each of the four is the
likelihood of a pair with none, both or one of its events, and the margins' hazards
cancel. So no family needs a formula of its own, and no margin needs a density.
Source: Oakes (1989), Bivariate survival models induced by frailties.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._data.hazards import Hazards
from .._data.outcomes import Outcomes
from .._margins.extrapolation import CONDITIONAL, MARGINAL, warn_if_early, warn_if_far
from .._parameters import exp
from .._utils import Array, warn
from ..exceptions import InferenceWarning
from .frailty.model import FrailtyModel
from .model.joint import JointModel
from .model.likelihood import copula_log_likelihood
from .uncertainty.delta_method import Question
from .uncertainty.prediction_intervals import _warn_of_flaws
from .uncertainty.replicates import quietly
from .uncertainty.variance import VarianceEstimate

# Past this cumulative hazard, rounding swamps the difference of four likelihoods.
_FARTHEST = 1e8


def _log_likelihood(
    model: JointModel, pairs: Outcomes, cumulative: Array
) -> Callable[[int, int], Array]:
    """That of each pair, less its log hazards, as a function of its two events."""
    size = pairs.n_clusters

    def of_copula(first: int, second: int) -> Array:
        event = np.tile(np.array([first, second], dtype=bool), size)
        hazards = Hazards(cumulative, event, subcluster=pairs.subcluster)
        return copula_log_likelihood(model.dependence, pairs, hazards)

    def of_frailty(first: int, second: int) -> Array:
        assert isinstance(model, FrailtyModel)
        events = np.full((1, size), float(first + second))
        total = pairs.sum_by_cluster(cumulative)[None]
        return model.frailty.log_moment(model.dependence.values, events, total)

    return of_frailty if isinstance(model, FrailtyModel) else of_copula


def cross_ratio(model: JointModel, pairs: Outcomes) -> Array:
    """The (n,) ratios of clusters of two records, at their times; NaN without one."""
    cumulative = model.known_margins.cumulative_hazard(pairs)
    params = model.dependence.at(pairs.cluster_covariates)
    unknown = ~(cumulative < _FARTHEST)
    if model.copula.singular_at_origin:
        unknown |= cumulative == 0
    if isinstance(model, FrailtyModel) and not model.has_mean:
        unknown |= (pairs.sum_by_cluster(cumulative) == 0)[pairs.cluster]
    value = _log_likelihood(model, pairs, np.where(unknown, 1.0, cumulative))
    with np.errstate(all="ignore"):
        log_ratio = (value(1, 1) - value(1, 0)) - (value(0, 1) - value(0, 0))
        known = (pairs.sum_by_cluster(unknown) == 0) & (log_ratio < np.inf)
        ratio = np.where(known, np.exp(log_ratio), np.nan)
    return np.where(model.copula.is_independent(params), 1.0, ratio)


def warn_of_times(model: JointModel, pairs: Outcomes, ratio: Array) -> None:
    """Warn of times at which the margins know little, or the ratio is undefined."""
    rule = CONDITIONAL if isinstance(model, FrailtyModel) else MARGINAL
    warn_if_far(model.known_margins, pairs, pairs.time > 0, rule=rule)
    warn_if_early(model.known_margins, pairs, 0.0, pairs.time)
    if (missing := np.isnan(ratio)).any():
        first, second = pairs.time.reshape(-1, 2)[missing.argmax()]
        warn(
            f"{missing.sum():,} of the {missing.size:,} cross-ratios are NaN, as at "
            f"the times ({first:.6g}, {second:.6g}). The {model.copula.name} family "
            "has none where no pair survives or a covariate is missing, and may have "
            "none where a member cannot have failed yet. Ask from each member's first "
            "event to its last.",
            InferenceWarning,
        )


def cross_ratio_interval(
    variance: VarianceEstimate, pairs: Outcomes, estimate: Array, level: float
) -> tuple[Array, Array]:
    """Wald intervals for the log of the ratio, within the family's range."""
    question = Question(lambda model: cross_ratio(model, pairs), pairs)
    with quietly():
        down = up = variance.relative_reach(question, estimate, level) ** 2
        # An estimate on a boundary can be wrong on one side only.
        for model in variance.far_from_boundaries(level):
            moved = np.log(question.answer(model) / estimate)
            down, up = down + np.minimum(moved, 0) ** 2, up + np.maximum(moved, 0) ** 2
        lower, upper = estimate * exp(-np.sqrt(down)), estimate * exp(np.sqrt(up))
    _warn_of_flaws(variance, np.isnan(lower) & ~np.isnan(estimate))
    # A family that ends at independence has all its ratios on one side of 1.
    ranges = variance.result.model.copula.bounds(variance.result.counts.max_size)
    if len(ranges) == 1 and ranges[0, 0] == 0:
        lower = np.where(estimate > 1, np.maximum(lower, 1.0), lower)
        upper = np.where(estimate < 1, np.minimum(upper, 1.0), upper)
    return lower, upper
