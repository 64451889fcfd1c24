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
from .pipeline_table import flat_field, lacks_density, split_pipeline_table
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
