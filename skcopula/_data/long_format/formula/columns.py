"""Fix the type of each of a formula's columns in the fit, and read tables as that."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._storage.registry import stored
from ...._utils import Array, warn
from ....exceptions import DataWarning
from ...parse.categories import encode_labels
from ...parse.columns import describe_positions
from ...parse.containers import column_values
from ...wide_format.covariates import cell_kind, read_quantity
from ..missing import require_complete

# Text with more distinct values than this, most of them numbers, is a number mistyped.
_MOST_NUMERIC_LEVELS = 10
_TRUTH = {"true": 1, "false": 0}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}})([ T].*)?",
    re.IGNORECASE,
)


@stored("ColumnType")
class ColumnType(NamedTuple):
    """What a column was in the fit. Numbers of every kind are computed as doubles."""

    kind: str  # "number", "integer", "flag", "duration", "levels" or "ordered"
    levels: tuple[Any, ...] = ()

    @classmethod
    def learn(cls, column: pd.Series, declared: bool) -> ColumnType:
        """`declared` says that the formula only asks for the column's levels."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = _levels(column)
            if not declared:
                _warn_of_dates(column.name, levels)
            if column.cat.ordered:  # a level that does not occur may still be a bound
                return cls("ordered", tuple(column.cat.categories.tolist()))
            return cls("levels", levels)
        values = column_values(column)
        kind = cell_kind(values)
        if kind == "duration":
            return cls(kind)
        if declared:
            return cls("levels", _levels(column))
        if kind != "date" and values.dtype.kind not in "biuf" and _is_text(column):
            return cls("levels", _levels(column))
        return cls({"boolean": "flag", "integer": "integer"}.get(kind, "number"))

    def read(self, column: pd.Series) -> pd.Series:
        """The column in this type. Levels that are new come after the known ones."""
        if self.kind in ("levels", "ordered"):
            return self._read_levels(column)
        is_duration = cell_kind(np.asarray(column.iloc[:1])) == "duration"
        if is_duration and self.kind != "duration":
            raise ValueError(
                f"Column {column.name!r} holds timedeltas, but held plain numbers in "
                "the fit, whose unit is not known. Convert it to that unit."
            )
        if self.kind == "duration" and not is_duration:
            warn(
                f"Column {column.name!r} held timedeltas in the fit, and its plain "
                "numbers are taken for days. Pass timedeltas.",
                DataWarning,
            )
        numbers = read_numbers(column)
        if self.kind == "flag" and np.isin(numbers, (0, 1)).all():
            numbers = numbers.astype(bool)
        return pd.Series(numbers, column.index, name=column.name)

    def _read_levels(self, column: pd.Series) -> pd.Series:
        codes, levels = level_positions(column, self.levels), [*self.levels]
        if (new := codes < 0).any():
            if self.kind == "ordered":
                raise ValueError(unseen_level("Column", column, new, levels))
            positions, labels = pd.factorize(column[new])
            codes[new], levels = len(levels) + positions, levels + labels.tolist()
        return categorical(codes, levels, column, self.kind == "ordered")


def categorical(
    codes: Array, levels: Sequence[Any], like: pd.Series, ordered: bool = False
) -> pd.Series:
    index = pd.Index(levels, dtype=object, tupleize_cols=False)
    values = pd.Categorical.from_codes(codes, index, ordered)
    return pd.Series(values, like.index, name=like.name)


def unseen_level(what: str, column: pd.Series, new: Array, known: Sequence[Any]) -> str:
    return (
        f"{what} {column.name!r} has the level {column[new].tolist()[0]!r} in "
        f"{describe_positions(column.index[new])}, which the fit did not see. Use one "
        f"of {[*known[:10]]}, or merge rare levels and fit again."
    )


def read_numbers(column: pd.Series) -> Array:
    """A column as doubles, however its numbers are stored."""
    values = np.asarray(column)
    if values.dtype == object and cell_kind(values) == "string":
        codes, cells = pd.factorize(values)
        truths = [_TRUTH.get(cell.strip().lower(), cell) for cell in cells]
        values = np.array(truths, dtype=object)[codes]
    numbers = read_quantity(_widen(values), repr(column.name)).astype(float)
    require_complete({column.name: np.isnan(numbers)})
    return numbers


def _widen(values: Array) -> Array:
    """Single precision as double, with 0.1 still equal to the 0.1 of a formula."""
    if values.dtype != np.float32:
        return values
    exact = values.astype(float)
    with np.errstate(all="ignore"):  # single precision keeps six digits
        scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(exact))), 0, 22)
        short = np.round(exact * scale) / scale
    return np.where(short.astype(np.float32) == values, short, exact)


def as_number(cell: Any) -> Any:
    """The number that a cell holds or spells, or None. Whole numbers stay exact."""
    if isinstance(cell, str):
        if "_" in cell:  # Python would read "1_2" as twelve
            return None
        cell = _TRUTH.get(cell.strip().lower(), cell)
    elif not isinstance(cell, Number | np.bool_):
        return None
    with suppress(ValueError, TypeError, OverflowError):
        if isinstance(cell, str) or int(cell) == cell:
            return int(cell)
    with suppress(ValueError, TypeError):
        return float(cell)
    return None


def _meaning(cell: Any) -> Any:
    """What cells of different types have in common if they hold the same value."""
    if isinstance(cell, datetime.date):
        return pd.Timestamp(cell)
    return str(cell) if (number := as_number(cell)) is None else number


def _distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    codes, cells = pd.factorize(column)
    values = np.asarray(cells)
    return codes, (_widen(values) if values.dtype == np.float32 else cells).tolist()


def level_positions(column: pd.Series, levels: Sequence[Any]) -> Array:
    """Each cell's position among `levels`, or -1. True, 1, 1.0 and "1" are alike."""
    codes, cells = _distinct(column)
    exact = {level: position for position, level in enumerate(levels)}
    positions = [exact.get(cell, -1) for cell in cells]
    if -1 in positions:
        alike: dict[Any, list[Any]] = {}
        for level in levels:
            alike.setdefault(_meaning(level), []).append(level)
        for place, cell in enumerate(cells):
            matches = alike.get(_meaning(cell), [])
            # Two texts that differ, as "1.1" and "1.10" do, are different codes.
            if len(matches) == 1 and {type(cell), type(matches[0])} != {str}:
                positions[place] = exact[matches[0]]
    return np.array([*positions, -1])[codes]


def _levels(column: pd.Series) -> tuple[Any, ...]:
    """The levels that occur: sorted, or in the order of a Categorical."""
    return tuple(_distinct(pd.Series(encode_labels(column, "level", sort=True)[1]))[1])


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column of objects holds numbers, or many texts that spell numbers."""
    distinct = pd.Series(column.unique())
    if all(isinstance(cell, Number | np.bool_) for cell in distinct):
        return True
    if len(distinct) <= _MOST_NUMERIC_LEVELS:
        return False
    text = distinct.astype(str).str.replace(",", ".")
    return bool(pd.to_numeric(text, errors="coerce").notna().mean() > 0.5)


def _warn_of_dates(name: Any, levels: Sequence[Any]) -> None:
    if len(levels) > _MOST_NUMERIC_LEVELS and all(
        map(_DATE.fullmatch, map(str, levels))
    ):
        warn(
            f"Column {name!r} holds dates as text or categories, and each date becomes "
            "a level. For a trend, convert it to the days since some date. To keep "
            f"the levels, write C(`{name}`).",
            DataWarning,
        )


def _is_text(column: pd.Series) -> bool:
    """Whether a column of objects holds levels, with a warning if that is a guess."""
    name = column.name
    texts = [cell.strip() for cell in column.unique() if isinstance(cell, str)]
    if any(re.fullmatch(r"0\d+", text) for text in texts):  # a code, such as "007"
        return True
    if not holds_numbers(column):
        _warn_of_dates(name, texts)
        return True
    if texts:
        read_numbers(column)  # a cell that is no number has an error of its own
        warn(
            f"Column {name!r} holds text, which is read as numbers. If they are codes, "
            f"write C(`{name}`). If not, convert the column with pandas.to_numeric.",
            DataWarning,
        )
    return False
