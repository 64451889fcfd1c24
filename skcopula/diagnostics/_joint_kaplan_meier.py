"""The joint survival as a product of conditional Kaplan-Meier curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.parse.arguments import check_times
from .._data.wide import Wide
from .._data.wide_format.reader import check_outcomes
from .._inference.nonparametric.product_limit import kaplan_meier
from .._utils import Array, warn
from ..exceptions import InferenceWarning
from ._empirical import warn_if_informative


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
    warn_if_informative(outcomes)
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
