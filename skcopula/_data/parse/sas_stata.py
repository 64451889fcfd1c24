"""Undo what SAS and Stata files leave in a column: bytes, and coded numbers."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array

_MISSING_WORDS = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "none", "null"}
# Stata and SAS write their kinds of missing value as ".a" to ".z", and SAS also "._".
_MISSING_KIND = re.compile(r"\.[a-z_]")
# What pandas makes of a zero in a SAS transport file.
_SAS_ZERO = 16.0**-65
# Where Stata's 27 missing codes lie among its floats and doubles, and among its longs.
_STATA_FLOATS = (1.7014e38, 1.7123e38), (8.988e307, 9.046e307)
_STATA_LONGS = 2_147_483_621, 2_147_483_647


def as_text(label: Any) -> str:
    """A label as text, which SAS files and NumPy may hold as bytes."""
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def is_missing_text(text: str) -> bool:
    """Whether bare, lower-case text stands for a missing value."""
    return text in _MISSING_WORDS or bool(_MISSING_KIND.fullmatch(text))


def decode_cell(cell: Any) -> Any:
    """Bytes as text, and Stata's missing values as NaN."""
    if isinstance(cell, bytes):
        return as_text(cell)
    return np.nan if type(cell).__name__ == "StataMissingValue" else cell


def is_sas_zero(number: Any) -> Any:
    """Whether a number is SAS's zero, up to the digits that a text file drops."""
    return (number > 0.999 * _SAS_ZERO) & (number < 1.001 * _SAS_ZERO)


def decode_numbers(column: Array) -> Array:
    """Turn the numbers that stand for 0 or missing into that."""
    if column.dtype.kind == "b" or column.dtype.itemsize < 4:
        return column
    column = np.ascontiguousarray(column)
    if column.dtype == float and (zero := is_sas_zero(column)).any():
        column = np.where(zero, 0.0, column)
    if not (column >= _STATA_LONGS[0]).any():
        return column
    numbers = column.astype(float)
    ends = _STATA_LONGS, *_STATA_FLOATS
    longs, floats, doubles = ((a <= numbers) & (numbers <= b) for a, b in ends)
    missing = floats | doubles
    # Identifiers and times in seconds may pass through the longs' codes.
    others = numbers[~missing & ~longs & np.isfinite(numbers)]
    if others.size and others.max() < _STATA_LONGS[0] / 2:
        missing |= longs
    return np.where(missing, np.nan, numbers) if missing.any() else column


def decode_column(column: pd.Series) -> pd.Series:
    """A column of records, which is left as it is unless it holds such things."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        is_bytes = pd.api.types.infer_dtype(column.cat.categories) == "bytes"
        return column.cat.rename_categories(as_text) if is_bytes else column
    if not isinstance(column.dtype, np.dtype):
        return column
    if column.dtype.kind in "OS":
        kind = pd.api.types.infer_dtype(column)
        if kind != "bytes" and not kind.startswith("mixed"):
            return column
        column = column.map(decode_cell)
    if column.dtype.kind in "if":
        numbers = decode_numbers(column.to_numpy())
        return pd.Series(numbers, column.index, name=column.name)
    return column
