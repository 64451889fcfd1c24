"""Split records into episodes at given times, as R's `survSplit` does."""

from __future__ import annotations

import difflib
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array
from ..covariate_path import ragged_index
from ..parse.arguments import check_timeline
from ..parse.columns import CENSORED_WORDS, as_codes
from ..size_limits import check_size
from .reader import Roles, as_pandas, column_names, read_lifetimes, select


def split_records(
    records: Any,
    times: Any,
    *,
    entry: Any,
    time: Any = "time",
    event: Any = "event",
    period: Any = "period",
    event_value: Any = None,
) -> pd.DataFrame:
    """Split each record into episodes at given times, as R's ``survSplit`` does.

    An effect that changes with time is then an interaction with the period, as in the
    formula ``"trt:C(period)"``. Fit the result with `entry` and `subject`. Cox's
    baseline leaves the period no effect of its own, so beside a text covariate, or in
    ``"trt * C(period)"``, also pass ``strata="period"``.

    Parameters
    ----------
    records : table
        A pandas, polars or pyarrow table, which may hold episodes already.
    times : float or array-like of shape (k,)
        Where to cut. An event at such a time belongs to the period that ends there.
    entry : column label
        The start of each record. If the table has no such column, all records start at
        0, and it is added.
    time : column label, default="time"
        The stop of each record.
    event : column label, default="event"
        1 for an event and 0 for censored. Only a record's last episode keeps its event.
    period : column label or None, default="period"
        A new column, which is 1 up to the first of the `times`, 2 up to the second, and
        so on. None adds no column.
    event_value : scalar or list, optional
        The code or codes that mark an event. Every other code is then censored.

    Returns
    -------
    pandas.DataFrame
        A row per episode, with its record's index and other columns. Timedeltas in
        `entry` and `time` become days.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcopula import split_records
    >>> records = pd.DataFrame({"id": [1, 2], "time": [50, 20], "event": [1, 1]})
    >>> split_records(records, [30], entry="start")
       id  time  event  start  period
    0   1  30.0      0    0.0       1
    0   1  50.0      1   30.0       2
    1   2  20.0      1    0.0       1
    """
    start, stop, failed = _read(records, entry, time, event, period, event_value)
    cuts = np.unique(check_timeline(times))
    cuts = cuts[(cuts > 0) & (cuts < np.inf)]
    # Period j is (edges[j], edges[j + 1]].
    edges = np.concatenate([[0.0], cuts, [np.inf]])
    last = np.searchsorted(cuts, stop, side="left")
    first = np.minimum(np.searchsorted(cuts, start, side="right"), last)
    sizes = last - first + 1
    check_size(int(sizes.sum()) * len(column_names(records)), "The table of episodes")
    rows, periods = np.repeat(np.arange(len(stop)), sizes), ragged_index(first, sizes)

    frame = as_pandas(records)
    codes = _censor(frame[event], failed, rows, periods < last[rows], event_value)
    frame = frame.iloc[rows].copy()
    frame[time], frame[event] = np.minimum(stop[rows], edges[periods + 1]), codes.array
    frame[entry] = np.maximum(start[rows], edges[periods])
    if period is not None:
        frame[period] = periods + 1
    return frame


def _read(
    records: Any, entry: Any, time: Any, event: Any, period: Any, event_value: Any
) -> tuple[Array, Array, Array]:
    """Each record's start, stop and event."""
    available = column_names(records)
    names = [entry, time, event, period]
    if entry is None or any(map(np.ndim, names)) or len(set(names)) < len(names):
        raise ValueError(
            "entry, time, event and period must each name a column of their own. An "
            "interval that holds the event cannot be split."
        )
    if period is not None and period in available:
        raise ValueError(
            f"The table already has a column {period!r}. Pass another name as period=, "
            "or None."
        )
    if entry not in available:
        others = [str(name).lower() for name in available if name not in names]
        if close := difflib.get_close_matches(str(entry).lower(), others, 1, 0.8):
            raise ValueError(
                f"entry names the column {entry!r}, which the table lacks. Did you "
                f"mean {close[0]!r}? If all records start at 0, add a column of zeros."
            )
        entry = None
    roles = Roles("1", time, event, None, None, event_value, entry, None, None, "1")
    frame = select(records, roles.columns(observed=True, grouped=False))
    read = read_lifetimes(frame, roles, training=True)
    start = np.zeros(len(frame)) if read.entry is None else read.entry
    return start, read.time, read.event


def _censor(
    column: pd.Series, failed: Array, rows: Array, is_cut: Array, event_value: Any
) -> pd.Series:
    """The event codes of some rows, with one for censoring where a record is cut."""
    code = _censoring_code(column, failed, event_value)
    if (
        isinstance(column.dtype, pd.CategoricalDtype)
        and code not in column.cat.categories
    ):
        column = column.cat.add_categories([code])
    return column.iloc[rows].reset_index(drop=True).mask(is_cut, code)


def _censoring_code(column: pd.Series, failed: Array, event_value: Any) -> Any:
    """The column's own code for censoring, or else a new one of the column's type."""
    censored = column[~failed].unique().tolist()
    for code in censored:
        if as_codes(code)[0] in (0, *CENSORED_WORDS):
            return code
    taken = [1] if event_value is None else as_codes(event_value)
    if isinstance(example := column.iloc[:1].tolist()[0], bool):
        return 0 in taken
    if len(censored) == 1:
        return censored[0]
    # Several other codes are causes, none of which ends an episode that goes on.
    if isinstance(example, str):
        return "censored"
    taken = [*taken, *censored]
    return next(code for code in range(len(taken) + 1) if code not in taken)
