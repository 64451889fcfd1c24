"""Read rounded event times as the intervals that they stand for."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..outcomes import Outcomes
from ..parse.arguments import check_timeline
from ..parse.coding import Coding
from ..parse.containers import read_pair_table
from ..parse.layout import find_layout
from ..parse.lifetimes import read_members
from .input_checks import check_meaning
from .writer import index_of, needed_layout, to_frame

# How many units below its recorded time an event may have happened.
_REACH_BELOW = {"up": 1.0, "nearest": 0.5, "down": 0.0}


def as_intervals(outcomes: Outcomes, unit: float, rounding: str) -> Outcomes:
    """Widen each exact time to the unit that it was rounded from."""
    # Whole units are counted exactly, or round-off would make intervals overlap.
    units = outcomes.time / unit
    whole = np.abs(units - np.round(units)) < 1e-9 * np.minimum(units, 1)
    units = np.where(whole, np.round(units), units)
    below, event = _REACH_BELOW[rounding], outcomes.event
    lower = np.where(event, (units - below) * unit, outcomes.time)
    lower = np.where(whole & ~event, units * unit, lower)
    lower = np.maximum(lower, 0.0 if outcomes.entry is None else outcomes.entry)
    upper = np.where(event, (units + 1 - below) * unit, np.inf)
    # An event that was rounded up to its entry time has no room below.
    exact = upper <= lower * (1 + 1e-12)
    upper[exact] = np.inf
    return replace(outcomes, time=lower, event=exact, upper=upper)


def from_rounded(X: Any, unit: Any, rounding: str = "up") -> pd.DataFrame:
    """Turn rounded event times into the intervals that they stand for.

    Parameters
    ----------
    X : array-like of shape (n, 2d)
        (time, event) pairs, or a frame from `make_pairs` or `from_long` with entry
        times. Censoring and entry times are taken as they are.
    unit : float or timedelta
        What the event times were rounded to.
    rounding : {"up", "down", "nearest"}, default="up"
        With a unit of 1, an event at 3 lay in (2, 3], (3, 4] or (2.5, 3.5]. The last
        two allow an event at time 0.

    Returns
    -------
    DataFrame
        As from `make_intervals`.

    Examples
    --------
    >>> from skcopula import from_rounded
    >>> from_rounded([[3, 1, 5, 0], [1, 1, 2, 1]], unit=1)
       lower_1  upper_1  lower_2  upper_2
    0      2.0      3.0      5.0      inf
    1      0.0      1.0      1.0      2.0
    """
    if not isinstance(rounding, str) or rounding not in _REACH_BELOW:
        raise ValueError(
            f"rounding={rounding!r} is not known. Use one of {[*_REACH_BELOW]}."
        )
    try:
        (step,) = check_timeline(unit)
    except ValueError:
        step = np.nan
    if isinstance(unit, bool) or not 0 < step < np.inf:
        raise ValueError(
            f"unit={unit!r} is not a positive time. Pass what the event times were "
            "rounded to, such as 1 for whole years."
        )
    table = read_pair_table(X, paired=False)
    layout = find_layout(table.names)
    if "lower" in layout:
        raise ValueError("X already holds intervals. Fit it as it is.")
    outcomes = read_members(table, layout, events_at_zero=rounding != "up")
    check_meaning(table, layout, outcomes)
    coding = Coding.learn(table.columns, layout, outcomes.time)
    if not coding.timedeltas:  # one day may well be far below the mean time
        check_timeline(unit, coding)
    rounded = as_intervals(outcomes, float(step), rounding)
    return to_frame(rounded, needed_layout(rounded, layout), index_of(X))
