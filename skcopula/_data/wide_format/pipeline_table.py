"""The table that carries stage one's results to stage two through a Pipeline.

Each member has four columns: time, event, cumulative hazard and log hazard. A bare
array has no labels, so the contents identify it: event codes are whole numbers, and
a log hazard never is, because the writer moves a whole one by a rounding error. The
hazard at a step that holds several events is infinite, and is written as the step's
width in H times a factor that no double can hold.

No plainer mark would do. Pipelines, their caches and `set_output` drop an array's
subclass and labels, users slice and store the array between the steps, and a further
column would change its released shape. Nor do the contents suffice as they are: under
unit exponential margins they are a valid raw table of twice as many members.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._utils import Array
from ..hazards import Hazards
from ..outcomes import Outcomes
from ..parse.containers import Table
from .reader import outcomes_from_table

FIELDS = ("time", "event", "cumulative_hazard", "log_hazard")
_ROWS_INSPECTED = 1_000
# A tied event's log hazard is this plus the log of its width, which is kept in reach.
_LOG_ATOM, _LOG_REACH = 1000.0, 200.0


def _with_ties(hazards: Hazards) -> Array:
    """The column of log hazards."""
    assert hazards.log_hazard is not None
    if hazards.tied is None or hazards.increment is None:
        return hazards.log_hazard
    log_width = np.clip(np.log(hazards.increment), -_LOG_REACH, _LOG_REACH)
    return np.where(hazards.tied, _LOG_ATOM + log_width, hazards.log_hazard)


def _read_ties(hazards: Hazards) -> Hazards:
    """Take the widths of tied steps out of the log hazards again."""
    assert hazards.log_hazard is not None
    log_width = hazards.log_hazard - _LOG_ATOM
    tied = hazards.event & (np.abs(log_width) < _LOG_REACH + 1)
    tied &= ~lacks_density(hazards)
    if not tied.any():
        return hazards
    width = (
        np.full(len(tied), np.inf)
        if hazards.increment is None
        else hazards.increment.copy()
    )
    ended = tied & (log_width < _LOG_REACH)
    width[ended] = np.exp(log_width[ended])
    log_hazard = np.where(tied, hazards.cumulative, hazards.log_hazard)
    return hazards._replace(log_hazard=log_hazard, increment=width, tied=tied)


def write_staged(outcomes: Outcomes, hazards: Hazards) -> Array:
    """Lay out the (n, 4d) table of a wide one, with NaN for absent members."""
    log_hazard = _with_ties(hazards)
    nudged = log_hazard + np.maximum(np.abs(log_hazard) * 1e-15, 1e-300)
    log_hazard = np.where(log_hazard == np.round(log_hazard), nudged, log_hazard)
    fields = outcomes.time, outcomes.event, hazards.cumulative, log_hazard
    table = np.column_stack(fields)
    table[~outcomes.present] = np.nan
    return table.reshape(outcomes.n_clusters, -1)


def is_staged(table: Table) -> bool:
    """Whether `write_staged` made this table."""
    columns = table.columns
    if len(columns) % 4 or any(column.dtype.kind != "f" for column in columns):
        return False
    fractional_hazards = False
    for start in range(0, len(columns), 4):
        time, _, cumulative, log_hazard = columns[start : start + 4]
        rows = np.flatnonzero(np.isfinite(log_hazard[:_ROWS_INSPECTED]))
        if not rows.size:
            rows = np.flatnonzero(np.isfinite(log_hazard))[:_ROWS_INSPECTED]
        if (log_hazard[rows] == np.round(log_hazard[rows])).any():
            return False
        rising = cumulative[rows[np.lexsort((cumulative[rows], time[rows]))]]
        if not (rising[1:] >= rising[:-1] * (1 - 1e-9)).all():
            return False
        # Event codes in the third column would mean raw data out of order.
        fractional_hazards |= not np.isin(rising, (0, 1)).all()
    return fractional_hazards


def read_staged(table: Table, sample_weight: Any = None) -> tuple[Outcomes, Hazards]:
    """Take the table apart again."""
    raw = [position for position in range(len(table.columns)) if position % 4 < 2]
    outcomes = outcomes_from_table(
        Table(
            [table.columns[position] for position in raw],
            table.names and [table.names[position] for position in raw],
        ),
        sample_weight,
        doubt=False,
    )
    cumulative, log_hazard = (
        np.where(outcomes.present, np.transpose(table.columns[field::4]).ravel(), 0.0)
        for field in (2, 3)
    )
    hazards = Hazards(
        cumulative.astype(float), outcomes.event, log_hazard.astype(float)
    )
    return outcomes, _read_ties(hazards)


def lacks_density(hazards: Hazards) -> Array:
    """Where the density is counted as 1, which makes the log hazard equal to H."""
    assert hazards.log_hazard is not None
    gap = np.abs(hazards.log_hazard - hazards.cumulative)
    return gap <= 1e-14 * (1 + hazards.cumulative)


def has_density(outcomes: Outcomes, hazards: Hazards) -> bool:
    """Whether every member's margin has a density."""
    stepwise = lacks_density(hazards)
    return not any(
        len(data.time) and stepwise[where].all()
        for where, data in outcomes.by_margin(shared=False)
    )
