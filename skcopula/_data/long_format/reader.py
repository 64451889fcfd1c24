"""Pick the columns of a long table, and read each by what it stands for."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import Outcomes
from ..parse.columns import (
    describe_rows,
    read_covariate,
    read_events,
    read_times,
    recode_events,
    warn_of_censoring_flag,
)
from ..parse.containers import Table, check_split, column_values, is_arrow, is_frame
from ..parse.layout import layout_of
from ..parse.sas_stata import decode_column
from ..wide_format.input_checks import warn_of_missing_code
from ..wide_format.reader import read_members
from .formula import columns_of
from .to_wide import encode_labels

if TYPE_CHECKING:
    from .schema import Roles

# Text with more distinct values than this, most of them numbers, is a number mistyped.
_MOST_NUMERIC_LEVELS = 10


def as_list(columns: Any) -> list[Any]:
    """An argument that names no column, one or several."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def column_names(table: Any) -> list[Any]:
    """The names in a pandas, polars or pyarrow table."""
    if not is_frame(table):
        raise ValueError(
            "The records must be a pandas, polars or pyarrow table, not "
            f"{type(table).__name__}. Wrap them in pandas.DataFrame; in a Pipeline, "
            "call set_output(transform='pandas'); on a LazyFrame, call collect()."
        )
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    return list(getattr(table, "column_names", table.columns))


def _series(table: Any, name: Any) -> pd.Series:
    """One column, indexed by position, with the order of any levels kept."""
    column = table[name]
    if isinstance(column, pd.Series):
        return column.reset_index(drop=True)
    if is_arrow(table):
        return column.to_pandas()
    if type(column.dtype).__name__ == "Enum":  # polars
        return pd.Series(pd.Categorical(column.to_list(), [*column.dtype.categories]))
    return pd.Series(column_values(column))


def as_pandas(table: Any) -> pd.DataFrame:
    """A copy of all the records, as a pandas frame."""
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return pd.DataFrame({name: _series(table, name) for name in column_names(table)})


def select(
    table: Any, names: Mapping[Any, str], may_miss: Sequence[Any] = ()
) -> pd.DataFrame:
    """The complete columns that the arguments in `names` ask for, by position."""
    available = column_names(table)
    check_split(available)
    for name, argument in names.items():
        if available.count(name) > 1:
            raise ValueError(
                f"The table has {available.count(name)} columns named {name!r}. Rename "
                "or drop all but one."
            )
        if name not in available:
            lowered = {str(own).lower(): own for own in available}
            close = difflib.get_close_matches(str(name).lower(), lowered, 1)
            hint = f"Did you mean {lowered[close[0]]!r}? " if close else ""
            raise ValueError(
                f"{argument} names the column {name!r}, which the table lacks. {hint}"
                f"Its columns are {available[:30]}."
            )
    if not len(table):
        raise ValueError("The table has no records (0 samples). Pass at least one.")
    frame = pd.DataFrame(
        {name: decode_column(_series(table, name)) for name in names},
        pd.RangeIndex(len(table)),
    )
    _require_complete(
        {name: is_missing(frame[name]) for name in names if name not in may_miss}
    )
    return frame


def is_missing(column: pd.Series) -> Array:
    """Which cells are missing or blank."""
    missing = column.isna().to_numpy()
    if column.dtype.kind in "OU":
        try:
            distinct = column.unique()
        except TypeError:
            raise ValueError(
                f"Column {column.name!r} holds lists or other containers. Give each "
                "cell one value."
            ) from None
        blank = [
            cell for cell in distinct if isinstance(cell, str) and not cell.strip()
        ]
        missing = missing | column.isin(blank).to_numpy()
    return missing


def _require_complete(missing: Mapping[Any, Array]) -> None:
    if gapped := [name for name, own in missing.items() if own.any()]:
        rows = np.any([missing[name] for name in gapped], axis=0)
        raise ValueError(
            f"{rows.sum():,} of the {len(rows):,} records have a missing value in "
            f"{gapped}: {describe_rows(rows)}. Fill them in, or leave those records "
            f"out with records.dropna(subset={gapped}), once any blank text is NaN."
        )


def number_labels(
    frame: pd.DataFrame, columns: list[Any], role: str
) -> tuple[Array, pd.Index]:
    """Number the sorted labels of one column, or the combinations of several."""
    each = [encode_labels(frame[name], role, sort=True) for name in columns]
    if len(each) == 1:
        return each[0]
    codes = np.zeros(len(frame), dtype=int)
    for own, labels in each:
        _, first, codes = np.unique(
            codes * len(labels) + own, return_index=True, return_inverse=True
        )
    return codes, pd.MultiIndex.from_arrays(
        [labels[own[first]] for own, labels in each]
    )


def label_names(labels: Any) -> tuple[str, ...]:
    """Labels as text, alike for 1 and 1.0."""

    def name(label: Any) -> str:
        if isinstance(label, tuple):
            return ", ".join(map(name, label))
        whole = isinstance(label, float) and label.is_integer()
        return f"{label:.0f}" if whole else str(label)

    return tuple(map(name, labels))


def _holds_numbers(column: pd.Series) -> bool:
    distinct = pd.Series(column.unique())
    if all(isinstance(cell, Number | np.bool_) for cell in distinct):
        return True
    if len(distinct) <= _MOST_NUMERIC_LEVELS:
        return False
    text = distinct.astype(str).str.replace(",", ".")
    return bool(pd.to_numeric(text, errors="coerce").notna().mean() > 0.5)


def _read_term(column: pd.Series, categorical: bool) -> Any:
    """A column as numbers, or as a pandas Categorical of the levels that occur."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        values = column_values(column)
        if values.dtype.kind == "m":
            return read_times(values, repr(column.name))
        if values.dtype.kind in "biuf":  # small integers would overflow in a product
            return values.astype(np.int64) if values.dtype.kind in "iu" else values
        if values.dtype.kind == "M" or (not categorical and _holds_numbers(column)):
            numbers = read_covariate(values, repr(column.name))
            _require_complete({column.name: np.isnan(numbers)})
            return numbers
    codes, levels = encode_labels(column, "level", sort=True)
    return pd.Categorical.from_codes(codes, levels.tolist())


def formula_frame(frame: pd.DataFrame, text: str, argument: str) -> pd.DataFrame:
    """The columns of a formula, ready for it."""
    columns = columns_of(text, argument).items()
    return pd.DataFrame(
        {name: _read_term(frame[name], declared) for name, declared in columns},
        frame.index,
    )


def read_weights(frame: pd.DataFrame, name: Any) -> Array:
    """Each record's weight."""
    weight = read_covariate(column_values(frame[name]), repr(name)).astype(float)
    if (wrong := ~np.isfinite(weight) | (weight < 0)).any():
        raise ValueError(
            f"Column {name!r} has a negative, missing or infinite weight in "
            f"{describe_rows(wrong)}. Correct it; a weight of 0 drops a cluster."
        )
    if not weight.any():
        raise ValueError(
            f"All weights in column {name!r} are zero. Give some a weight."
        )
    return weight


def read_lifetimes(frame: pd.DataFrame, roles: Roles, *, training: bool) -> Outcomes:
    """What was seen of each record, in the table's order."""
    names = [*as_list(roles.entry), *roles.lifetime]
    columns = [column_values(frame[name]) for name in names]
    if roles.has_intervals:
        neither = frame[roles.lifetime].isna().all(axis=1).to_numpy()
        if neither.any():
            raise ValueError(
                f"{neither.sum():,} records have neither end of their interval: "
                f"{describe_rows(neither)}. Leave them out with "
                f"records.dropna(subset={roles.lifetime}, how='all')."
            )
    elif training:
        if roles.event_value is None:
            warn_of_censoring_flag(columns[-1], str(roles.event), str(roles.time))
        columns[-1:] = recode_events(
            columns[-1:], [repr(roles.event)], roles.event_value
        )
    else:  # new records may all be censored
        columns[-1] = read_events(columns[-1], repr(roles.event), roles.event_value)
    layout = layout_of(intervals=roles.has_intervals, entry=roles.entry is not None)
    lifetimes = read_members(Table(columns, [str(name) for name in names]), layout)
    if not roles.has_intervals and not lifetimes.present.all():  # as "n/a" is
        times = read_times(columns[-2], repr(roles.time))
        _require_complete({roles.time: np.isnan(times)})
    if training:
        warn_of_missing_code(lifetimes.time, repr(roles.lifetime[0]))
    return lifetimes


def warn_of_unread_events(table: Any, roles: Roles, lifetimes: Outcomes) -> None:
    """Warn of intervals that may be the start and the end of each follow-up."""
    if not roles.has_intervals or not lifetimes.failed.all():
        return
    if column_names(table).count(roles.event) != 1:
        return
    if (_series(table, roles.event) == 0).any():
        start, end = roles.lifetime
        warn(
            f"The records have no open interval, but column {roles.event!r} marks some "
            f"as censored. It is not read: each event is taken to lie between "
            f"{start!r} and {end!r}. If those are the start and end of follow-up, pass "
            f"entry={start!r} and time={end!r}. If not, pass event=None.",
            DataWarning,
        )
