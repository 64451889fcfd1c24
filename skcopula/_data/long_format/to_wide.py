"""Build the wide table from one record per member."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ..._utils import Array
from ..outcomes import Outcomes, interleave
from ..parse.categories import encode_labels, label_name, number_labels
from ..parse.columns import describe_positions
from ..parse.containers import from_arrow
from ..parse.layout import labels_for, layout_of
from ..parse.lifetimes import warn_of_missing_code
from ..parse.sas_stata import decode_column
from ..size_limits import check_member_count, check_size
from ..wide_format.writer import flat_columns
from .reader import (
    check_unread_events,
    column_series,
    read_record_lifetimes,
    require_columns,
)


def from_long(
    frame: Any,
    *,
    time: Hashable,
    event: Hashable | None = None,
    cluster: Hashable | list[Hashable] | None = None,
    member: Hashable | None = None,
    covariates: Sequence[Hashable] = (),
    event_value: Any = None,
    entry: Hashable | None = None,
) -> Bunch:
    """Reshape one record per member into one row per cluster.

    Parameters
    ----------
    frame : pandas or polars DataFrame, or pyarrow Table
        The records. Wholly empty ones are ignored.
    time : column label, or a pair of them
        The duration (timedeltas are converted to days), or the lower and the upper end
        of an interval, as in `make_intervals`.
    event : column label
        The event code. With intervals it is not read, but a warning says where it
        contradicts them.
    cluster : column label, or a list of them, optional
        The unit that a record belongs to. Rows follow the clusters' first
        appearance. Without `member`, members are numbered from 1 as they appear.
    member : column label, optional
        The record's role; members follow its sorted labels, or the order of its
        categories. Without `cluster`, the groups are set side by side, unpaired, for
        `NTRLevyCopula`.
    covariates : list of column labels, default=()
        Columns to carry along. One that is constant within every cluster keeps its
        name. Any other becomes one column per member, ``<covariate>_<member>``.
    event_value : scalar or list, optional
        The code or codes that mark an event. Every other code is then censored.
    entry : column label, optional
        The time from which the member was followed.

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, a DataFrame with the columns ``time_<member>`` and
        ``event_<member>``, and ``covariates``, a DataFrame with the same index.
        Intervals are ``lower_<member>`` and ``upper_<member>``, and entry times come
        first, as ``entry_<member>``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcopula import from_long
    >>> frame = pd.DataFrame(
    ...     {"id": [7, 7, 9], "days": [5, 8, 3], "status": ["dead", "alive", "dead"]}
    ... )
    >>> from_long(frame, time="days", event="status", cluster="id").data
        time_1  event_1  time_2  event_2
    id
    7      5.0      1.0     8.0      0.0
    9      3.0      1.0     NaN      NaN
    """
    if cluster is None and member is None:
        raise ValueError(
            "Pass cluster= (the column that says which records belong together), "
            "member= (the column that says which member or group each is), or both."
        )
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    ends = _split_labels(time, frame)
    if len(ends) > 2 or (len(ends) < 2 and event is None):
        raise ValueError(
            "Pass time= and event= a column each, or time= the two columns of an "
            "interval, such as time=('left', 'right')."
        )
    layout = layout_of(intervals=len(ends) == 2, entry=entry is not None)
    fields = [entry] if entry is not None else []
    fields += ends if "upper" in layout else [*ends, event]
    clusters = [] if cluster is None else _split_labels(cluster, frame)
    table = from_arrow(frame)
    frame = _select(table, [*fields, *clusters, member, *covariates])
    lifetimes = read_record_lifetimes(frame, fields, layout, event_value)
    if "upper" in layout:
        check_unread_events(table, event, ends, event_value, lifetimes)
    warn_of_missing_code(lifetimes.time, repr(ends[0]))
    records = Outcomes(offsets=np.arange(len(frame) + 1), **lifetimes._asdict())
    source, index, labels = _locate_records(frame, clusters, member)
    by_member = [column[source] for column in flat_columns(records, layout)]
    values = interleave(*by_member, absent=source < 0)
    data = pd.DataFrame(values, index, labels_for(layout, labels))
    wide: dict[Hashable, Any] = {}
    for name in covariates:
        widened = _widen(frame[name], source, labels, clustered=cluster is not None)
        if clash := wide.keys() & widened.keys():
            raise ValueError(
                f"Two covariates would both be named {clash.pop()!r}. Rename or drop "
                "one of them."
            )
        wide.update({key: value.set_axis(index) for key, value in widened.items()})
    return Bunch(data=data, covariates=pd.DataFrame(wide, index=index))


def _split_labels(key: Any, frame: Any) -> list[Any]:
    """One column's label, or several, as a list. A tuple may itself be a label."""
    if isinstance(key, tuple) and isinstance(frame, pd.DataFrame) and key in [*frame]:
        return [key]
    return list(key) if isinstance(key, list | tuple) and key else [key]


def _select(frame: Any, columns: list[Any]) -> pd.DataFrame:
    """The named columns, as a pandas frame indexed by position."""
    names = {name: "from_long" for name in columns if name is not None}
    require_columns(frame, names)
    if isinstance(frame, pd.DataFrame):
        selected = frame[[*names]].reset_index(drop=True)
    else:
        selected = pd.DataFrame({name: column_series(frame, name) for name in names})
    for name in names:
        selected[name] = decode_column(selected[name])
    return selected


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """The records that hold something, indexed by their original positions."""
    empty = frame
    for name in frame:  # each column is read only where those before it were empty
        blank = empty[name].isna()
        if empty[name].dtype.kind in "OU":
            blank |= empty[name].isin([""])
        empty = empty[blank]
    if len(empty) == len(frame):
        raise ValueError("Every record is empty. Check how the file was read.")
    return frame.drop(index=empty.index) if len(empty) else frame


def _count_within(codes: Array) -> Array:
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _locate_records(
    frame: pd.DataFrame, clusters: list[Any], member: Hashable | None
) -> tuple[Array, pd.Index, tuple[str, ...]]:
    """The (d, n) positions of records (-1 if absent), row index and member names."""
    frame = _without_empty_rows(frame)
    if clusters:
        rows, index = number_labels(frame, clusters, "cluster", sort=False)
    if member is None:
        members = _count_within(rows)
        labels: Any = range(1, members.max() + 2)
    else:
        members, labels = encode_labels(frame[member], "member", sort=True)
    if not clusters:
        rows = _count_within(members)
        index = pd.RangeIndex(rows.max() + 1)
    check_member_count(len(labels))
    check_size(2 * len(labels) * len(index), "The reshaped table")
    repeated = pd.Series(rows * len(labels) + members).duplicated().to_numpy()
    if repeated.any():
        first = repeated.argmax()
        raise ValueError(
            f"Member {labels[members[first]]} of cluster {index[rows[first]]} occurs "
            f"twice: the key {(*clusters, member)!r} is a duplicate in "
            f"{describe_positions(frame.index[repeated])}. Drop the extra records, or "
            "leave member= out to number the members as they appear."
        )
    source = np.full((len(labels), len(index)), -1)
    source[members, rows] = frame.index
    return source, index, tuple(map(label_name, labels))


def _widen(
    column: pd.Series, source: Array, labels: Sequence[str], *, clustered: bool
) -> dict[Hashable, pd.Series]:
    """One covariate as a column of the row, or as a column per member."""
    values = pd.factorize(column)[0]
    any_record = source.max(axis=0)
    if clustered and ((values[source] == values[any_record]) | (source < 0)).all():
        return {column.name: column.take(any_record)}
    return {
        f"{column.name}_{label}": column.reindex(records)
        for label, records in zip(labels, source, strict=True)
    }
