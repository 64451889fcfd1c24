"""Kendall's tau from censored times without a model, and its standard error.

For two independent rows, tau-b (Kendall 1945) is

    tau = (C - D) / sqrt((C + D + tied_1) (C + D + tied_2)),

where C and D are the probabilities that they are concordant and discordant, and tied_j
that they are tied in member j alone. Under censoring these come from Dabrowska's (1988)
estimate. The infinitesimal jackknife (Jaeckel 1972) gives

    se^2 = sum_i (d tau / d w_i)^2,

for the rows' weights w_i, and the interval is tanh(atanh(tau) +- z se / (1 - tau^2)).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._inference.nonparametric.dominance import sums_beyond
from .._inference.nonparametric.product_limit import (
    both_present,
    choose_two,
    dabrowska,
    dabrowska_influence,
)
from .._utils import Array, check_level
from ._empirical import read_rows


@dataclass(frozen=True, eq=False)
class KendallTauResult:
    """What `kendall_tau` returns.

    Attributes
    ----------
    statistic : float
        The estimate of Kendall's tau.
    coverage : float
        The share of pairs of rows that follow-up can compare; not the interval's level.
    se, lower, upper : float
        Its standard error and confidence interval. They are NaN if the estimate is 1 or
        -1, as the rows then show no spread.

    Examples
    --------
    >>> from skcopula.diagnostics import kendall_tau
    >>> kendall_tau([[1, 1, 2, 1], [2, 1, 3, 1], [3, 1, 5, 1]]).statistic > 0.5
    True
    """

    statistic: float
    coverage: float
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan


def _complete_tau(time: Array) -> tuple[float, Array]:
    """Tau-b of (2, n) exact times, and its derivative in each row's weight.

    Row i has b_i more concordant partners than discordant, and u_ji not tied with it in
    member j. With U_j = sum_i u_ji,

        tau = sum_i b_i / sqrt(U_1 U_2),
        d tau / d w_i = 2 b_i / sqrt(U_1 U_2) - tau (u_1i / U_1 + u_2i / U_2).
    """
    ones, balance = np.ones(time.shape[1]), np.zeros(time.shape[1])
    for first, second in (1, 1), (1, -1), (-1, 1), (-1, -1):
        points = first * time[0], second * time[1]
        balance += first * second * sums_beyond(points, ones, points)
    untied = np.empty(time.shape)
    for member, times in enumerate(time):
        _, position, counts = np.unique(times, return_inverse=True, return_counts=True)
        untied[member] = len(times) - counts[position]
    totals = untied.sum(axis=1)
    root = math.sqrt(totals[0]) * math.sqrt(totals[1])
    tau = float(np.clip(balance.sum() / root, -1, 1))
    return tau, 2 * balance / root - tau * (1 / totals) @ untied


def _surface_tau(survival: Array) -> tuple[float, float, Array]:
    """Tau-b of a joint survival, the share of pairs that it covers, and its gradient.

    With sums over the points (s, t) of the grid,

        both = P(T1 = s, T2 = t),         first_only  = P(T1 = s, T2 > t),
        neither = P(T1 > s, T2 > t),      second_only = P(T1 > s, T2 = t),
        C = 2 sum both neither,           D = 2 sum first_only second_only,
        tied_1 = 2 sum both first_only,   tied_2 = 2 sum both second_only.

    The factor of 2 cancels in tau. The share is C + D + tied_1 + tied_2 + sum both^2.
    """
    neither = survival[1:, 1:]
    first_only, second_only = survival[:-1, 1:] - neither, survival[1:, :-1] - neither
    both = survival[:-1, :-1] - first_only - second_only - neither
    concordant, discordant = np.sum(both * neither), np.sum(first_only * second_only)
    ordered = concordant + discordant
    tied = np.array([np.sum(both * first_only), np.sum(both * second_only)])
    if (ordered + tied).min() <= 1e-12:
        raise ValueError(
            "No two rows can be ordered in both members, so Kendall's tau is not "
            "defined. It needs more events, at different times."
        )
    root = math.sqrt((ordered + tied).prod())
    tau = (concordant - discordant) / root
    coverage = 2 * (ordered + tied.sum()) + np.sum(both**2)

    # Reverse-mode differentiation: d_x is tau's derivative in x.
    d_tied = -tau / (2 * (ordered + tied))
    d_concordant, d_discordant = d_tied.sum() + 1 / root, d_tied.sum() - 1 / root
    d_both = d_concordant * neither + d_tied[0] * first_only + d_tied[1] * second_only
    d_first = d_discordant * second_only + d_tied[0] * both - d_both
    d_second = d_discordant * first_only + d_tied[1] * both - d_both
    gradient = np.zeros(survival.shape)
    gradient[:-1, :-1] += d_both
    gradient[:-1, 1:] += d_first
    gradient[1:, :-1] += d_second
    gradient[1:, 1:] += d_concordant * both - d_both - d_first - d_second
    return float(np.clip(tau, -1, 1)), float(np.clip(coverage, 0, 1)), gradient


def kendall_tau(
    X: Any, *, members: Any = None, sample_weight: Any = None, level: float = 0.95
) -> KendallTauResult:
    """Estimate Kendall's tau of two members from censored times, without a model.

    It is tau-b under Dabrowska's estimator, and for complete data the usual tau-b.
    Two rows can be ordered only if each member fails, in one of them, within the span
    of follow-up. The estimate is the tau of such pairs of rows. Where they are a small
    share of all, it describes early failures and can differ much from a model's
    `kendall_tau_`, except under Clayton's copula.

    The standard error is the infinitesimal jackknife's, and the interval is computed on
    Fisher's scale, which keeps it between -1 and 1.

    Parameters
    ----------
    X : array-like of shape (n, 2d)
        (time, event) pairs. Rows that lack one of the two members are left out.
    members : pair of int or str, optional
        The two members, if there are more.
    sample_weight : array-like of shape (n,), optional
        The frequency of each row.
    level : float, default=0.95
        The coverage of the confidence interval.

    Returns
    -------
    KendallTauResult
        The estimate with its interval, and the share of pairs of rows that it covers.

    Examples
    --------
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.diagnostics import kendall_tau
    >>> result = kendall_tau(load_retinopathy().data)
    >>> round(result.statistic, 2), round(result.coverage, 2)
    (0.3, 0.49)
    >>> round(result.lower, 2), round(result.upper, 2)
    (0.14, 0.45)
    """
    level, wide = check_level(level), read_rows(X, sample_weight)
    time, event = both_present(wide, choose_two(members, wide.names))
    if event.all() and np.ptp(time, axis=1).all():
        (tau, influence), coverage = _complete_tau(time), 1.0
    else:
        survival = dabrowska(time, event).survival
        tau, coverage, gradient = _surface_tau(survival)
        influence = dabrowska_influence(time, event, gradient * survival)
    if abs(tau) > 1 - 1e-12:
        return KendallTauResult(float(round(tau)), coverage)
    se = float(np.linalg.norm(influence))
    half_width = stats.norm.ppf((1 + level) / 2) * se / (1 - tau**2)
    lower, upper = (math.tanh(math.atanh(tau) + side * half_width) for side in (-1, 1))
    return KendallTauResult(tau, coverage, se, lower, upper)
