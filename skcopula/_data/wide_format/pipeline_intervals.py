"""The frame that carries stage one's results on intervals to stage two.

It has five columns a member and is known by their labels. The width is the rise of
the cumulative hazard over the interval or the tied step, and NaN where there is none.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..hazards import Hazards
from ..outcomes import Outcomes
from ..parse.containers import Table
from ..parse.layout import INTERVALS, labels_for
from .reader import outcomes_from_table
from .writer import flat_columns

INTERVAL_FIELDS = (*INTERVALS, "cumulative_hazard", "log_hazard", "hazard_width")
_STRIDE = len(INTERVAL_FIELDS)


def write_staged_intervals(
    outcomes: Outcomes, hazards: Hazards, names: tuple[str, ...], index: Any
) -> pd.DataFrame:
    """Lay out the (n, 5d) frame, with NaN for absent members."""
    assert hazards.log_hazard is not None
    spanning = outcomes.failed & ~outcomes.event
    if hazards.tied is not None:
        spanning |= hazards.tied
    width = np.inf if hazards.increment is None else hazards.increment
    table = np.column_stack(
        [
            *flat_columns(outcomes, INTERVALS),
            hazards.cumulative,
            hazards.log_hazard,
            np.where(spanning, width, np.nan),
        ]
    )
    table[~outcomes.present] = np.nan
    labels = labels_for(INTERVAL_FIELDS, names)
    return pd.DataFrame(table.reshape(outcomes.n_clusters, -1), index, labels)


def is_staged_intervals(table: Table) -> bool:
    """Whether `write_staged_intervals` made this table."""
    if not table.names:
        return False
    members = [name.removeprefix("lower_") for name in table.names[::_STRIDE]]
    return table.names == labels_for(INTERVAL_FIELDS, members)


def read_staged_intervals(
    table: Table, sample_weight: Any = None
) -> tuple[Outcomes, Hazards]:
    """Take the frame apart again."""
    raw = [position for position in range(len(table.columns)) if position % _STRIDE < 2]
    outcomes = outcomes_from_table(table.select(raw), sample_weight, doubt=False)
    cumulative, log_hazard, width = (
        np.array(table.columns[field::_STRIDE], dtype=float).T.ravel()
        for field in (2, 3, 4)
    )
    cumulative[~outcomes.present] = log_hazard[~outcomes.present] = 0.0
    hazards = Hazards(cumulative, outcomes.event, log_hazard)
    spanning = ~np.isnan(width)
    if spanning.any():
        hazards = hazards._replace(increment=np.where(spanning, width, np.inf))
    if (tied := spanning & outcomes.event).any():
        hazards = hazards._replace(tied=tied)
    return outcomes, hazards
