"""Model-free estimates of the joint survival, and of the copula (Deheuvels 1979).

    C_n(u) = 1/n sum_i 1{R_ij / n <= u_j for every member j}

R_ij is the rank from the longest time. Censored pairs have S(S1^-1(u1), S2^-1(u2)),
with Dabrowska's (1988) estimate S and its Kaplan-Meier margins.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from .._data.outcomes import Outcomes
from .._data.parse.arguments import check_times
from .._data.size_limits import MAX_OPERATIONS, check_limit
from .._data.wide import Wide
from .._data.wide_format.reader import check_outcomes
from .._inference.checks.dependent_censoring import dependent_censoring
from .._inference.nonparametric.product_limit import (
    both_present,
    choose_two,
    dabrowska,
    kaplan_meier,
)
from .._models.unwrap.rows import repeat_rows
from .._utils import Array, chunks, warn
from ..exceptions import InferenceWarning, MisfitWarning

# A probability within rounding of a step has reached it.
_ROUNDING = 1e-10


def _warn_if_informative(outcomes: Outcomes) -> None:
    """Product-limit estimates need censoring that is independent of the lifetimes."""
    observed = outcomes.keep(outcomes.informative)
    if finding := dependent_censoring(observed, "a model-free estimate"):
        warn(finding, MisfitWarning)


def read_rows(X: Any, sample_weight: Any) -> Wide:
    """Right-censored rows, each repeated as often as its frequency weight says."""
    outcomes = check_outcomes(repeat_rows(X, None, sample_weight)[0])
    wide = outcomes.wide("A model-free estimate")
    _warn_if_informative(outcomes)
    return wide


def _check_points(U: Any, n_members: int) -> Array:
    try:
        points = np.atleast_2d(np.asarray(U, dtype=float))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1:] != (n_members,) or not ((points >= 0) & (points <= 1)).all():
        raise ValueError(
            f"U must hold probabilities from 0 to 1 in {n_members} columns, one per "
            f"member, such as {[[0.5] * n_members]}."
        )
    return points


def empirical_copula(
    X: Any, U: Any, *, members: Any = None, sample_weight: Any = None
) -> Array:
    """Estimate the copula C in S = C(S1, ..., Sd) without a model.

    For complete data it is the share of rows whose survival ranks, counted from the
    longest time and divided by n, are all at most u. Tied times take their largest
    rank. For censored pairs it is Dabrowska's estimator, read at the times where the
    Kaplan-Meier curves fall to u; that need not be monotone in small samples.

    Parameters
    ----------
    X : array-like of shape (n, 2d)
        (time, event) pairs. Rows that lack one of the members are left out.
    U : array-like of shape (m, d)
        Survival probabilities, one column per member.
    members : pair of int or str, optional
        Two members to use in place of all. Censored data need them if d > 2.
    sample_weight : array-like of shape (n,), optional
        The frequency of each row.

    Returns
    -------
    ndarray of shape (m,)
        The estimates; NaN where follow-up ends before a curve falls to its u.

    Examples
    --------
    >>> from skcopula.diagnostics import empirical_copula
    >>> X = [[1, 1, 2, 1], [2, 1, 1, 1], [3, 1, 3, 1], [4, 1, 4, 1]]
    >>> empirical_copula(X, [[0.5, 0.5], [0.75, 0.75], [1, 0.25]])
    array([0.5 , 0.5 , 0.25])
    """
    wide = read_rows(X, sample_weight)
    complete = members is None and (wide.event == wide.present).all()
    used = [*range(wide.n_members)] if complete else choose_two(members, wide.names)
    time, event = both_present(wide, used)
    points = _check_points(U, len(used)) + _ROUNDING
    if event.all():
        size = len(points) * time.size
        check_limit(size, MAX_OPERATIONS, "comparisons", "Use fewer points.")
        ranks = stats.rankdata(-time, method="max", axis=1) / time.shape[1]
        values = np.empty(len(points))
        for block in chunks(len(points), ranks.size):
            values[block] = (ranks <= points[block, :, None]).all(axis=1).mean(axis=1)
        return values
    survival = dabrowska(time, event).survival
    down = np.searchsorted(-survival[:, 0], -points[:, 0])
    across = np.searchsorted(-survival[0], -points[:, 1])
    values = np.pad(survival, (0, 1), constant_values=np.nan)[down, across]
    return np.where((points == _ROUNDING).any(axis=1), 0.0, values)


def joint_kaplan_meier(X: Any, T: Any, *, sample_weight: Any = None) -> Array:
    """Estimate the joint survival without a model, as Riva Palacio and Leisen do.

    It is S(t1 | T2 > t2, ..., Td > td) S(t2 | T3 > t3, ..., Td > td) ... S(td).
    Each factor is the Kaplan-Meier curve of the rows whose later members were seen to
    outlive their times. Unlike `NTRLevyCopula`, it uses the pairing of a row.

    It needs censoring that is independent of all the lifetimes. Under censoring it
    depends on the order of the members, and need not fall in each time.

    Parameters
    ----------
    X : array-like of shape (n, 2d)
        (time, event) pairs.
    T : array-like of shape (m, d)
        One time per member. A time of 0 leaves that member out.
    sample_weight : array-like of shape (n,), optional
        The frequency of each row.

    Returns
    -------
    ndarray of shape (m,)
        The estimates. A curve keeps its last value past its last time. Where a factor
        has no rows at all, the estimate is NaN, with a warning.

    Examples
    --------
    >>> from skcopula.diagnostics import joint_kaplan_meier
    >>> X = [[1, 1, 2, 1], [3, 1, 1, 1], [2, 0, 4, 1], [4, 1, 3, 0]]
    >>> joint_kaplan_meier(X, [[1, 0], [0, 1], [1, 1]])
    array([0.75, 0.75, 0.5 ])
    """
    outcomes = check_outcomes(X, sample_weight, paired=False)
    wide = outcomes.wide("joint_kaplan_meier")
    _warn_if_informative(outcomes)
    wide = wide.take(wide.informative_rows())
    times = check_times(T, wide.n_members, wide.names)
    survival = np.ones(times.shape[1])
    for member in range(wide.n_members):
        asked = np.flatnonzero(times[member] > 0)
        conditions, which = np.unique(
            times[member + 1 :, asked].T, axis=0, return_inverse=True
        )
        for position, later in enumerate(conditions):
            rows = asked[which.ravel() == position]
            factor = _conditional_curve(wide, member, later, times[member, rows])
            # A factor of 0 settles the product, even if another is unknown.
            nobody = (factor == 0) | (survival[rows] == 0)
            survival[rows] = np.where(nobody, 0.0, survival[rows] * factor)
    if unknown := np.isnan(survival).sum():
        warn(
            f"The estimate is NaN for {unknown} row(s) of T, because no row of X holds "
            "one of its members and was seen to outlive the later members' times. Ask "
            "for earlier times or fewer members.",
            InferenceWarning,
        )
    return survival


def _conditional_curve(wide: Wide, member: int, later: Array, times: Array) -> Array:
    outlived = (wide.time[member + 1 :][later > 0] > later[later > 0, None]).all(axis=0)
    rows = wide.take(outlived & (wide.time[member] > 0))
    if not rows.n_rows:
        return np.full(len(times), np.nan)
    curve = kaplan_meier(rows.time[member], rows.event[member], rows.weight)
    return curve.survival[np.searchsorted(curve.knots, times, side="right")]
