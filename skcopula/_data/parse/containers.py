"""Split any supported container into its columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._utils import Array
from .layout import PAIRS, Layout, check_layout, labels_for
from .sas_stata import as_text
from .structured import (
    MemberArrays,
    is_record_array,
    labelled_members,
    members_in_array,
    split_records,
    time_first,
)


class Table(NamedTuple):
    """Equally long columns of unread cells."""

    columns: Sequence[Array] | Array
    names: list[str] | None

    @property
    def n_rows(self) -> int:
        return len(self.columns[0]) if len(self.columns) else 0

    def select(self, positions: Sequence[int]) -> Table:
        names = self.names and [self.names[position] for position in positions]
        return Table([self.columns[position] for position in positions], names)

    def label(self, position: int) -> str:
        """How an error message refers to a column."""
        return str(position) if self.names is None else repr(self.names[position])


def is_frame(X: Any) -> bool:
    """Whether X has named columns, as pandas and polars frames do."""
    return hasattr(X, "shape") and hasattr(X, "columns")


def is_arrow(X: Any) -> bool:
    """Whether X is a pyarrow table, whose `columns` are not its labels."""
    return hasattr(X, "column_names") and hasattr(X, "to_pandas")


def from_arrow(X: Any) -> Any:
    """A pyarrow table as a pandas frame, and anything else as it is."""
    return X.to_pandas() if is_arrow(X) else X


def check_split(names: Sequence[Any] | None) -> None:
    """Refuse a table whose file was read with the wrong separator."""
    for separator in ";\t|,":
        if names and len(names) == 1 and separator in str(names[0]):
            raise ValueError(
                f"The table has the single column {names[0]!r}, so its file was not "
                f"split. Read it with pandas.read_csv(..., sep={separator!r})."
            )


def column_values(series: Any) -> Array:
    """A pandas or polars column as an array, without changing its cells."""
    return np.asarray(series.to_numpy())


def as_array(X: Any, what: str) -> Array:
    """Convert without turning the numbers of a mixed list into text."""
    if sparse.issparse(X):
        raise ValueError(f"{what} is sparse, which is not supported. Use .toarray().")
    if hasattr(X, "collect"):
        raise ValueError(f"{what} is a lazy table. Call collect() on it first.")
    if isinstance(X, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(X), None, X.data)  # type: ignore[call-overload]
    try:
        array = np.asarray(X)
    except ValueError:
        raise ValueError(
            f"The rows of {what} differ in length. Fill the places of absent members "
            "with NaN, or build the table with from_long."
        ) from None
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must hold real numbers.")
    if array.dtype.kind in "USm" and isinstance(X, list | tuple):
        return np.array(X, dtype=object)
    return array


def read_table(X: Any, what: str = "X") -> Table:
    """Split a frame, a record array or anything two-dimensional."""
    X = from_arrow(X)
    if isinstance(X, pd.DataFrame):
        columns = [column_values(series) for _, series in X.items()]
        return Table(columns, [as_text(name) for name in X.columns])
    if is_frame(X):
        return Table([column_values(X[name]) for name in X.columns], list(X.columns))
    array = as_array(X, what)
    if array.dtype.names and array.ndim == 1:
        return Table([array[name] for name in array.dtype.names], [*array.dtype.names])
    if array.ndim != 2:
        raise ValueError(
            f"{what} must be a table with rows and columns, but its shape is "
            f"{array.shape}. Reshape your data; write a single row as [[...]]."
        )
    return Table(array.T, None)


def _members_table(members: MemberArrays, fields: Layout, paired: bool) -> Table:
    """The times and events of scikit-survival arrays."""
    arrays, names = members
    if fields != PAIRS:
        raise ValueError(
            f"scikit-survival arrays hold times and events, not {fields}. Leave "
            "layout at 'auto'."
        )
    lengths = [len(records) for records in arrays]
    if paired and len(set(lengths)) > 1:
        raise ValueError(
            f"The members' arrays have different lengths, {lengths}, so their "
            "rows cannot be paired. Use from_long with a cluster label."
        )
    columns = []
    for position, records in enumerate(arrays):
        padding = [None] * (max(lengths) - len(records))
        for cells in split_records(records, position):
            columns += [np.array([*cells, *padding], object) if padding else cells]
    return Table(columns, names and labels_for(PAIRS, names))


def read_structured(X: Any, what: str) -> Table | None:
    """The times and events in any container of scikit-survival arrays, if X is one."""
    if members := labelled_members(X):
        return _members_table(members, PAIRS, paired=True)
    if is_frame(X) or not (_is_list_of_members(X) or as_array(X, what).dtype.names):
        return None
    return read_pair_table(X, what)


def _is_list_of_members(X: Any) -> bool:
    return isinstance(X, list | tuple) and bool(X) and all(map(is_record_array, X))


def read_pair_table(
    X: Any, what: str = "X", *, paired: bool = True, layout: Any = "auto"
) -> Table:
    """Split survival data into each member's columns in turn."""
    fields = check_layout(layout) or PAIRS
    if labelled_members(X):
        raise ValueError(
            f"{what} holds scikit-survival arrays in a {type(X).__name__}. Pass "
            f"make_pairs({what}), which keeps their names and can be split by rows."
        )
    if is_frame(X):
        return read_table(X, what)
    if _is_list_of_members(X):
        return _members_table(([*X], None), fields, paired)
    array = as_array(X, what)
    if members := members_in_array(array, what):
        return _members_table(members, fields, paired)
    if fields == PAIRS:
        array = time_first(array, what)
    if array.ndim == 3:
        if array.shape[2] != len(fields):
            raise ValueError(
                f"A three-dimensional {what} must have the shape (n, d, "
                f"{len(fields)}), with {' and '.join(fields)} last; got {array.shape}. "
                "Transpose it."
            )
        array = array.reshape(len(array), len(fields) * array.shape[1])
    return read_table(array, what)
