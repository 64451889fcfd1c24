"""Read scikit-survival's structured arrays, of which each holds one member."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array, warn
from ...exceptions import DataWarning
from .columns import warn_of_censoring_flag

JOIN = "make_pairs([first, second])"
# An array with so many columns, and fewer rows, more likely has a member in each row.
_MANY_COLUMNS = 30

# Each member's array, and the members' names if they have any.
MemberArrays = tuple[list[Array], list[str] | None]


def is_record_array(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.ndim == 1 and bool(item.dtype.names)


def split_records(records: Array, position: int) -> tuple[Array, Array]:
    """Find the time and the event in a scikit-survival array."""
    fields = records.dtype.names or ()
    flags = [name for name in fields if records.dtype[name].kind == "b"]
    if len(fields) != 2 or len(flags) != 1:
        raise ValueError(
            f"Structured array {position} has the fields {fields}. It needs one "
            "boolean field for the event and one for the time, as in scikit-survival."
        )
    (time,) = (name for name in fields if name not in flags)
    warn_of_censoring_flag(records[flags[0]], flags[0], time)
    return records[time], records[flags[0]]


def labelled_members(X: Any) -> MemberArrays | None:
    """The arrays in a dict, or in the columns of a frame."""
    if isinstance(X, pd.DataFrame) and X.size and isinstance(X.iloc[0, 0], np.void):
        if not all(isinstance(cell, np.void) for cell in X.iloc[0]):
            return None
        X = {name: np.array(column.tolist()) for name, column in X.items()}
    if isinstance(X, Mapping) and X and all(map(is_record_array, X.values())):
        return [*X.values()], [*map(str, X)]
    return None


def members_in_array(array: Array, what: str) -> MemberArrays | None:
    """The members in an array's columns, or in its fields, if it holds such records."""
    fields = array.dtype.names
    if fields and array.ndim == 2:
        if array.shape[1] >= _MANY_COLUMNS > 3 * len(array) > 3:
            warn(
                f"{what} is read as {len(array)} rows of {array.shape[1]:,} members. "
                f"If each row is one member's array, transpose it, or use {JOIN}.",
                DataWarning,
            )
        return [*array.T], None
    if not fields or array.ndim != 1:
        return None
    if all(array.dtype[name].names for name in fields):
        return [array[name] for name in fields], [*fields]
    return None


def time_first(array: Array, what: str) -> Array:
    """Reorder flat fields that have each boolean event before its time."""
    fields = [*(array.dtype.names or ())]
    flags = [array.dtype[name].kind == "b" for name in fields]
    if array.ndim != 1 or not fields or flags != [True, False] * (len(fields) // 2):
        return array
    if len(fields) == 2:
        raise ValueError(
            f"{what} is one scikit-survival array, which has one lifetime in each row "
            "and does not say which belong together. If each member has such an "
            f"array, join them with {JOIN}. If its rows are all the members, make the "
            f"table pandas.DataFrame({what}).assign(cluster=labels), add any "
            "covariates, and fit it with ClusteredSurvivalModel(copula, "
            f"time={fields[1]!r}, event={fields[0]!r})."
        )
    return array[[fields[position ^ 1] for position in range(len(fields))]]
