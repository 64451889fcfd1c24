"""Predicted against observed chances of failure, in groups of predicted risk."""

from __future__ import annotations

import numpy as np
from scipy.stats import t as student

from ..._data.outcomes import MarginData
from ..._inference.nonparametric.product_limit import kaplan_meier
from ..._margins.nonparametric.curve_variance import curve_variance
from ..._margins.nonparametric.risk_sets import PRODUCT_LIMIT
from ..._utils import Array, warn
from ...exceptions import ExtrapolationWarning
from .brier import require_followed
from .landmark import Cohort


def risk_groups(predicted: Array, weight: Array, n_groups: int) -> Array:
    """Groups of about equal weight. Equal predictions stay in one."""
    values, position = np.unique(predicted.round(12), return_inverse=True)
    if len(values) <= n_groups:
        return position
    totals = np.bincount(position, weight)
    middle = (totals.cumsum() - totals / 2) / totals.sum()
    return np.minimum(middle * n_groups, n_groups - 1).astype(int)[position]


def _observed(group: MarginData, cluster: Array, time: float, level: float) -> Array:
    """One less Kaplan-Meier's estimate, with its interval on the scale log(-log S)."""
    curve = kaplan_meier(group.time, group.event, group.weight)
    reached = np.searchsorted(curve.knots, time, "right")
    survival, tail = curve.survival[reached], (1 - level) / 2
    if survival > 0 and group.time.max() < time:
        return np.full(3, np.nan)
    if survival in (0, 1):
        # With no spread to measure, each cluster that was seen through is one trial of
        # an exact binomial interval.
        through = group.event | (group.time >= time)
        _, first = np.unique(cluster[through], return_index=True)
        trials = (
            len(first) if group.sampling else group.frequencies[through][first].sum()
        )
        bound = tail ** (1 / trials)
        return np.array([0, 0, 1 - bound] if survival else [1, bound, 1])
    variance, df = curve_variance(group, cluster, PRODUCT_LIMIT)
    hazard = -np.log(survival)
    reach = student.isf(tail, df) * np.sqrt(variance[reached]) / hazard
    with np.errstate(over="ignore"):
        return -np.expm1(-hazard * np.exp([0, -reach, reach]))


def calibration(cohort: Cohort, time: float, n_groups: int, level: float) -> Array:
    """(4, groups): the mean predicted chance, the observed one, and its interval."""
    followed, times, cluster = cohort.followed, np.array([time]), cohort.cluster
    require_followed(followed, times)
    predicted, weight = 1 - cohort.survival(times)[:, 0], followed.frequencies
    group, rows = risk_groups(predicted, weight, n_groups), []
    for each in np.unique(group):
        inside = group == each
        mean = np.average(predicted[inside], weights=weight[inside])
        rows.append(
            [mean, *_observed(followed.take(inside), cluster[inside], time, level)]
        )
    table = np.array(rows).T
    if (unknown := np.isnan(table[1])).any():
        warn(
            f"In {unknown.sum()} of the {len(rows)} groups nobody is followed until "
            f"{time:g}, so they are left out. Use an earlier time, or fewer groups.",
            ExtrapolationWarning,
        )
    return table[:, ~unknown]
