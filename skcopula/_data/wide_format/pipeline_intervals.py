"""The pipeline's table for interval-censored data.

It has five columns a member and is recognised by their labels. "hazard_width" is the
increment of H over the interval or the tied jump, and NaN where there is none.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..hazards import Hazards
from ..outcomes import Outcomes
from ..parse.containers import Table
from ..parse.layout import INTERVALS, labels_for
from .pipeline_table import flat_field, lacks_density, rises_with, split_pipeline_table
from .writer import flat_columns

INTERVAL_FIELDS = (*INTERVALS, "cumulative_hazard", "log_hazard", "hazard_width")
_STRIDE = len(INTERVAL_FIELDS)


def write_pipeline_intervals(
    outcomes: Outcomes, hazards: Hazards, names: tuple[str, ...], index: Any
) -> pd.DataFrame:
    """Write the (n, 5d) frame, with NaN for absent members."""
    assert hazards.log_hazard is not None
    spanning = outcomes.failed & ~outcomes.event
    if hazards.tied is not None:
        spanning |= hazards.tied
    increment = np.inf if hazards.increment is None else hazards.increment
    ends = flat_columns(outcomes, INTERVALS)
    spanned = np.where(spanning, increment, np.nan)
    table = np.column_stack([*ends, hazards.cumulative, hazards.log_hazard, spanned])
    table[~outcomes.present] = np.nan
    labels = labels_for(INTERVAL_FIELDS, names)
    return pd.DataFrame(table.reshape(outcomes.n_clusters, -1), index, labels)


def is_pipeline_intervals(table: Table) -> bool:
    """Whether `write_pipeline_intervals` made this table."""
    names = table.names or []
    members = [name.removeprefix("lower_") for name in names[::_STRIDE]]
    return bool(names) and names == labels_for(INTERVAL_FIELDS, members)


def refuse_unlabelled_intervals(table: Table) -> None:
    """Refuse what was such a frame, and has lost its labels."""
    columns = table.columns
    if len(columns) % _STRIDE or any(column.dtype.kind != "f" for column in columns):
        return
    for start in range(0, len(columns), _STRIDE):
        lower, upper, cumulative = columns[start : start + 3]
        could_be_events = not (upper > 1).any()
        if could_be_events or (upper < lower).any():
            return
        if not rises_with(lower[lower >= 0], cumulative[lower >= 0]):
            return
    if len(columns):
        raise ValueError(
            "X looks like the output of SurvivalMargins for intervals, but without its "
            "column labels, as after a cast to a float32 array or when folds are "
            "stacked with NumPy. Pass on the frame of one fitted step as it is."
        )


def read_pipeline_intervals(
    table: Table, sample_weight: Any = None
) -> tuple[Outcomes, Hazards]:
    """Read the frame that `write_pipeline_intervals` made."""
    outcomes, hazards = split_pipeline_table(table, _STRIDE, sample_weight)
    hazards = hazards._replace(no_density=lacks_density(hazards))
    increment = flat_field(table, 4, _STRIDE)
    spanning = ~np.isnan(increment)
    if spanning.any():
        hazards = hazards._replace(increment=np.where(spanning, increment, np.inf))
    if (tied := spanning & outcomes.event).any():
        hazards = hazards._replace(tied=tied)
    return outcomes, hazards
