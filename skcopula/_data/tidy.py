"""Lay any labelled answer out flat, with a label for each of its numbers."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd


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
        positions = np.unravel_index(np.arange(size), shape)[number] if size else []
        for level, name in enumerate(axis.names):
            if name is None:
                name = unnamed if axis.nlevels == 1 else f"{unnamed}_{level}"
            while name in columns or name in taken:
                name = f"{name}_"
            columns[name] = axis.get_level_values(level).take(positions)
    return pd.DataFrame(columns, index=pd.RangeIndex(size))
