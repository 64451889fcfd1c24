"""Read the columns of a formula as numbers or categories."""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ...parse.categories import encode_labels
from ...parse.columns import read_covariate, read_times
from ...parse.containers import column_values
from ..missing import require_complete

# Text with more distinct values than this, most of them numbers, is a number mistyped.
_MOST_NUMERIC_LEVELS = 10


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
            require_complete({column.name: np.isnan(numbers)})
            return numbers
    codes, levels = encode_labels(column, "level", sort=True)
    return pd.Categorical.from_codes(codes, levels.tolist())


def formula_frame(frame: pd.DataFrame, columns: dict[str, bool]) -> pd.DataFrame:
    """The columns that a formula reads, as numbers or categories."""
    terms = {
        name: _read_term(frame[name], declared) for name, declared in columns.items()
    }
    return pd.DataFrame(terms, frame.index)
