"""Lay any labelled answer out flat, with a label for each of its numbers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils import Array


def axes_of(values: Any) -> list[pd.Index]:
    """The labels along each axis of a pandas object, or an array's positions."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return list(values.axes)
    return [pd.RangeIndex(length) for length in np.shape(values)]


def cell_labels(values: Any, taken: Sequence[Hashable] = ()) -> pd.DataFrame:
    """A column for each level of each axis, and a row for each cell, row by row.

    The columns' names differ from each other, and from those that are `taken`.
    """
    axes, columns = axes_of(values), {}
    size = int(np.prod(shape := [len(axis) for axis in axes]))
    for number, axis in enumerate(axes):
        unnamed = ("row", "column")[number] if number < 2 else f"axis_{number}"
        positions = np.indices(shape, sparse=True)[number]
        positions = np.broadcast_to(positions, shape).ravel()
        for level, name in enumerate(axis.names):
            if name is None:
                name = unnamed if axis.nlevels == 1 else f"{unnamed}_{level}"
            while name in columns or name in taken:
                name = f"{name}_"
            columns[name] = axis.get_level_values(level).take(positions)
    return pd.DataFrame(columns, index=pd.RangeIndex(size))


def _parts(value: Any) -> Mapping[Any, Any] | None:
    """The parts of a dict or a named tuple."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    return value if isinstance(value, Mapping) else None


def _as_numbers(value: Any) -> Array:
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy(dtype=object, na_value=np.nan)
    try:
        if value is not None and np.asarray(value).dtype.kind in "biufO":
            return np.array(value, dtype=float).ravel()
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The statistic gave a {type(value).__name__} that is not made of real "
        "numbers. Return a number, an array, a Series, a DataFrame or a dict of them."
    )


def _cells(value: Any) -> tuple[list[tuple[Any, ...]], Array]:
    """The path to each number in nested dicts and tables, and the numbers."""
    if (parts := _parts(value)) is None:
        numbers, labels = _as_numbers(value), cell_labels(value)
        paths = [*labels.itertuples(index=False, name=None)]
        return paths if np.ndim(value) else [()], numbers
    cells = {key: _cells(part) for key, part in parts.items()}
    paths = [(key, *path) for key, (inner, _) in cells.items() for path in inner]
    return paths, np.concatenate([[], *(numbers for _, numbers in cells.values())])


def as_series(value: Any, scalar_label: str) -> pd.Series:
    """The numbers of a scalar, an array, a table or a dict of them, under their labels.

    Labels with fewer levels than others are filled with "", which `loc` passes over.
    """
    if isinstance(value, pd.Series):
        return pd.Series(_as_numbers(value), value.index)
    paths, numbers = _cells(value)
    if (depth := max(map(len, paths), default=0)) <= 1:
        labels = [path[0] if path else scalar_label for path in paths]
        return pd.Series(numbers, pd.Index(labels, tupleize_cols=False))
    index = pd.MultiIndex.from_tuples([(*p, *[""] * (depth - len(p))) for p in paths])
    if isinstance(value, pd.DataFrame):
        index.names = [*value.index.names, *value.columns.names]
    return pd.Series(numbers, index)
