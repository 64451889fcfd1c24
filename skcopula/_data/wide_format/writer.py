"""Write validated outcomes as the wide tables that users hold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array
from ..outcomes import Outcomes, interleave, numbered
from ..parse.layout import PAIRS, Layout, labels_for, layout_of


def needed_layout(outcomes: Outcomes, at_least: Layout | None = None) -> Layout:
    """The plainest layout that holds the outcomes, and all that `at_least` can."""
    return layout_of(
        intervals=outcomes.upper is not None or "upper" in (at_least or ()),
        entry=outcomes.entry is not None or "entry" in (at_least or ()),
    )


def flat_columns(outcomes: Outcomes, layout: Layout) -> list[Array]:
    """Each record's value in each field of a layout; NaN where it is absent."""
    assert layout == needed_layout(outcomes, layout)
    last = outcomes.event
    if "upper" in layout:
        upper = np.inf if outcomes.upper is None else outcomes.upper
        last = np.where(outcomes.event, outcomes.time, upper)
    columns: list[Any] = [outcomes.time, last]
    if "entry" in layout:
        columns.insert(0, 0.0 if outcomes.entry is None else outcomes.entry)
    present = outcomes.present
    return [np.where(present, column, np.nan) for column in columns]


def to_frame(outcomes: Outcomes, layout: Layout, index: Any = None) -> pd.DataFrame:
    """A labelled frame with a row per cluster, which `layout="auto"` reads."""
    grid = outcomes.grid
    fields = [grid.gather(column, np.nan) for column in flat_columns(outcomes, layout)]
    labels = labels_for(layout, outcomes.names or numbered(outcomes.max_size))
    return pd.DataFrame(interleave(*fields), index=index, columns=labels)


def to_table(outcomes: Outcomes, at_least: Layout) -> Any:
    """A bare array of (time, event) pairs where that will do, and else a frame."""
    layout = needed_layout(outcomes, at_least)
    return outcomes.to_array() if layout == PAIRS else to_frame(outcomes, layout)


def index_of(*tables: Any) -> pd.Index | None:
    """The row labels of the first pandas object, if there is one."""
    labelled = (X.index for X in tables if isinstance(X, pd.DataFrame | pd.Series))
    return next(labelled, None)


def like_input(table: Any, X: Any) -> Any:
    """Give a result the labels of X, if X is a pandas frame."""
    if isinstance(X, pd.DataFrame):
        return pd.DataFrame(np.asarray(table), index=X.index, columns=X.columns)
    return table
