"""Turn one column, as people type it, into floats. NaN means missing."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array, warn
from ...exceptions import DataWarning
from .labels import flags_censoring
from .sas_stata import (
    decode_cell,
    decode_numbers,
    is_missing_text,
    is_sas_zero,
)

EVENT_WORDS = {
    *("true", "t", "yes", "y", "event", "observed", "uncensored"),
    *("dead", "death", "died", "deceased", "failed", "failure", "fail"),
}
CENSORED_WORDS = {
    *("false", "f", "no", "n", "no event", "censored", "censor", "right censored"),
    *("right-censored", "alive", "living", "survived", "suspended", "suspension"),
}
CENSORED_CAUSES = CENSORED_WORDS - {"f", "n"}  # a letter may stand for a cause
_COMMA_NUMBER = re.compile(r"[+-]?[\d. ]*\d,\d[\d,.]*(e[+-]?\d+)?")
_DATE_TEXT = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ t].*)?")
_NUMERIC_CELLS = ("floating", "integer", "mixed-integer-float")  # as pandas infers
_DAY = np.timedelta64(1, "D")


def describe_rows(mask: Any) -> str:
    """Name the first few flagged rows, by position."""
    rows = np.flatnonzero(mask)
    shown = ", ".join(map(str, rows[:5]))
    if len(rows) == 1:
        return f"row {shown} (counting from 0)"
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"rows {shown}{more} (counting from 0)"


def describe_positions(positions: Any) -> str:
    return describe_rows(np.bincount(positions))


class _BadCell(Exception):
    """A cell cannot be read; the message gives the cause and the remedy."""


def _tidy(cell: Any) -> Any:
    """Reduce a cell to a float if it is one in any spelling, or to bare text."""
    cell = decode_cell(cell)
    if isinstance(cell, str):
        cell = " ".join(cell.lower().split())
        if is_missing_text(cell):
            return np.nan
        if "_" in cell:  # Python would read "1_2" as twelve
            return cell
    elif isinstance(cell, np.timedelta64 | np.datetime64 | complex):
        return cell
    try:
        number = float(cell)
    except (TypeError, ValueError):
        return cell
    return 0.0 if is_sas_zero(number) else number


def _read_number(cell: Any) -> float:
    cell = _tidy(cell)
    if isinstance(cell, float):
        return cell
    if isinstance(cell, str) and _COMMA_NUMBER.fullmatch(cell):
        raise _BadCell(
            "a number with a decimal comma or a thousands separator. Read the file "
            "with pandas.read_csv(..., decimal=',') or thousands=','"
        )
    raise _BadCell("not a number. Correct it, or leave it empty if it is unknown")


def _read_time(cell: Any) -> float:
    cell = _tidy(cell)
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(cell) / _DAY
    is_date = isinstance(cell, datetime.date | np.datetime64 | pd.Period)
    if is_date or (isinstance(cell, str) and _DATE_TEXT.fullmatch(cell)):
        raise _BadCell(
            "a date where a duration belongs. Subtract each member's start date first"
        )
    return _read_number(cell)


def _read_event(cell: Any) -> float:
    cell = _tidy(cell)
    if isinstance(cell, float):
        return cell
    if isinstance(cell, str) and cell in EVENT_WORDS | CENSORED_WORDS:
        return float(cell in EVENT_WORDS)
    raise _BadCell(
        "not a known event code. Use 1 for an event and 0 for censored, in the order "
        "time, event, time, event; or name your code with event_value= in make_pairs, "
        "from_long, ClusteredSurvivalModel or SharedFrailtyModel"
    )


def _read_covariate(cell: Any) -> float:
    try:
        return _read_number(cell)
    except _BadCell as cause:
        raise _BadCell(
            f"{cause}. Encode a text column as numbers first, for instance with "
            "OneHotEncoder(drop='first')"
        ) from None


def factorize(column: Array, label: str) -> tuple[Array, Array]:
    """Each cell's position among the distinct ones, or -1 if it is missing."""
    if column.dtype.kind in "if":
        column = decode_numbers(column)
    elif pd.api.types.infer_dtype(column).startswith("mixed"):
        column = np.frompyfunc(decode_cell, 1, 1)(column)
    try:
        return pd.factorize(column.astype(object, copy=False))
    except TypeError:
        raise ValueError(
            f"Column {label} holds lists or other containers. Give each cell one value."
        ) from None


def _convert(column: Array, label: str, read: Callable[[Any], float]) -> Array:
    """Apply `read` once per distinct value."""
    codes, distinct = factorize(column, label)
    values = np.full(len(distinct) + 1, np.nan)  # code -1 is a missing cell
    for position, cell in enumerate(distinct):
        try:
            values[position] = read(cell)
        except _BadCell as cause:
            where = describe_rows(codes == position)
            raise ValueError(
                f"Column {label} has {cell!r} in {where}, which is {cause}."
            ) from None
    return values[codes]


def _to_floats(column: Array, label: str, read: Callable[[Any], float]) -> Array:
    if column.dtype.kind in "biuf":
        return decode_numbers(column)
    if column.dtype.kind in "mM":  # plain astype(object) would give integers
        column = pd.Series(column).astype(object).to_numpy()
    elif column.dtype == object and pd.api.types.infer_dtype(column) in _NUMERIC_CELLS:
        return decode_numbers(np.where(pd.isna(column), np.nan, column).astype(float))
    return decode_numbers(_convert(column, label, read))


def read_times(column: Array, label: str) -> Array:
    """Read durations. Timedeltas become days."""
    if column.dtype.kind == "m":
        return column / _DAY
    return _to_floats(column, label, _read_time)


def read_covariate(column: Array, label: str) -> Array:
    return _to_floats(column, label, _read_covariate)


def as_codes(values: Any) -> list[Any]:
    """One code or several, in the form in which cells are compared with them."""
    return [_tidy(value) for value in np.atleast_1d(np.array(values, object))]


def read_events(column: Array, label: str, event_value: Any = None) -> Array:
    """Read event codes; with `event_value`, every other code is censored."""
    if event_value is None:
        return _to_floats(column, label, _read_event)
    wanted = as_codes(event_value)

    def matches(cell: Any) -> float:
        cell = _tidy(cell)
        missing = isinstance(cell, Real) and np.isnan(float(cell))
        return np.nan if missing else float(cell in wanted)

    return _convert(column, label, matches)


def holds_events(column: Array) -> bool:
    """Whether a column could be one of event codes."""
    try:
        codes = read_events(column, "").astype(float)
    except ValueError:
        return False
    return bool(np.isin(codes[~np.isnan(codes)], (0, 1)).all())


def recode_events(columns: Any, labels: list[str], event_value: Any) -> list[Array]:
    """Read event columns, refusing an `event_value` that matches nothing."""
    pairs = zip(columns, labels, strict=True)
    events = [read_events(column, label, event_value) for column, label in pairs]
    if event_value is not None and not any((codes == 1).any() for codes in events):
        raise ValueError(
            f"event_value={event_value!r} occurs nowhere in column {labels[0]}, which "
            f"holds {list(factorize(columns[0], labels[0])[1][:5])}. Pass the code "
            "that marks an event."
        )
    if np.size(event_value) > 1:
        cells = distinct_codes(columns, labels[0])
        wanted = np.array(event_value, object).ravel()
        unused = [code for code in wanted if _tidy(code) not in cells]
        censored = cells - {_tidy(code) for code in wanted}
        # Codes that plainly mean censoring cannot be what was misspelt.
        if unused and censored - {0, *CENSORED_CAUSES}:
            warn(
                f"event_value has {unused[0]!r}, which occurs nowhere in column "
                f"{labels[0]}. The codes {sorted(censored, key=str)[:8]} are read as "
                "censored: check the spelling, or take it out.",
                DataWarning,
            )
    return events


def distinct_codes(columns: Any, label: str) -> set[Any]:
    """The codes that occur in some columns, as numbers or bare text."""
    cells = {_tidy(cell) for part in columns for cell in factorize(part, label)[1]}
    return {cell for cell in cells if not pd.isna(cell)}


def warn_of_censoring_flag(column: Array, label: str, time_label: str = "") -> None:
    """Warn of an event column that is named as if 1 or "yes" meant censored."""
    if not flags_censoring(label, time_label):
        return
    # Words such as "dead" and "censored" say what they mean under any label.
    cells = distinct_codes([column], repr(label))
    if cells <= {0, 1, "true", "false", *"tfyn", "yes", "no"}:
        warn(
            f"Column {label!r} is named like a flag of censoring, but 1 (or 'yes') is "
            "read as an event. If it marks a censored time, pass event_value=0 (or "
            "'no') where you name the column, as in make_pairs or from_long. If it "
            "marks an event, pass event_value=1 or rename the column.",
            DataWarning,
        )
