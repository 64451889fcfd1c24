"""Right censoring of simulated lifetimes: fixed (Type I), random, and Type II."""

from __future__ import annotations

import datetime
from numbers import Real
from typing import Any

import numpy as np

from ..._utils import Array, check_count, check_flag
from ..outcomes import interleave
from ..parse.arguments import check_timeline
from ..parse.columns import describe_rows
from ..wide_format.reader import check_outcomes
from ..wide_format.writer import like_input


def draw_follow_up(censoring: Any, shape: Any, rng: np.random.Generator) -> Array:
    """Censoring times: infinite, fixed, or drawn from a scipy distribution."""
    if censoring is None:
        length: Any = np.inf
    elif hasattr(censoring, "rvs"):
        length = censoring.rvs(size=shape, random_state=rng)
    elif isinstance(censoring, datetime.timedelta | np.timedelta64):
        length = check_timeline(censoring)
    elif isinstance(censoring, Real) and not isinstance(censoring, bool):
        length = float(censoring)
    else:
        raise ValueError(
            f"censoring={censoring!r} is not understood. Pass an end-of-study time or "
            "a frozen scipy distribution, such as scipy.stats.expon(scale=10)."
        )
    if not np.all(length > 0):
        raise ValueError(
            "censoring gave a time that is not positive. Pass a positive end-of-study "
            "time, or a distribution on the positive numbers."
        )
    return np.broadcast_to(length, shape)


def require_an_end(time: Array) -> None:
    """Refuse simulated members that are followed for ever."""
    if np.isinf(time).any():
        raise ValueError(
            "Some simulated members never fail, because a margin's survival does not "
            "reach 0. Pass censoring= an end-of-study time."
        )


def censor(lifetimes: Array, censoring: Any, rng: np.random.Generator) -> Array:
    """Turn (d, n) lifetimes into the public (n, 2d) table. NaN is an absent member."""
    limit = draw_follow_up(censoring, lifetimes.shape[::-1], rng).T
    require_an_end(time := np.minimum(lifetimes, limit))
    return interleave(time, lifetimes <= limit, absent=np.isnan(lifetimes))


def censor_type2(X: Any, m: int, *, keep_partial: bool = True) -> Any:
    """Stop a life test when all the members of `m` rows have failed.

    Parameters
    ----------
    X : array-like of shape (n, 2d)
        Complete (time, event) pairs.
    m : int
        The number of whole systems that fail before the test stops. Systems that
        tie with the m-th count as failed too.
    keep_partial : bool, default=True
        If True, a member that failed in time keeps its failure even though its
        system outlived the test (Osmetti's Figure 3). If False, all members of such
        a system are censored at the end of the test (her Figure 2). That records
        failed members as survivors, so margins fitted to the result are biased.

    Returns
    -------
    ndarray or DataFrame of shape (n, 2d)
        A censored copy of `X`, with its rows in the same order.

    Examples
    --------
    >>> from skcopula import censor_type2
    >>> censor_type2([[1, 1, 2, 1], [1.5, 1, 4, 1], [5, 1, 3, 1]], m=1)
    array([[1. , 1. , 2. , 1. ],
           [1.5, 1. , 2. , 0. ],
           [2. , 0. , 2. , 0. ]])
    """
    wide = check_outcomes(X).wide("censor_type2")
    if (censored := (wide.present & ~wide.event).any(axis=0)).any():
        raise ValueError(
            f"X is already censored in {describe_rows(censored)}. Type-II censoring "
            "needs complete lifetimes; censored data can be fitted as they are."
        )
    system_life = wide.time.max(axis=0)
    lives = np.sort(system_life[system_life > 0])
    if check_count(m, "m") > len(lives):
        raise ValueError(f"m={m} exceeds the {len(lives)} rows of X. Lower it.")
    end = lives[m - 1]
    event = wide.time <= end
    if not check_flag(keep_partial, "keep_partial"):
        event &= system_life <= end
    time = np.where(event, wide.time, end)
    return like_input(interleave(time, event, absent=~wide.present), X)
