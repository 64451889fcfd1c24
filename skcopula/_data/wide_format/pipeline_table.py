"""The table that carries fitted margins to the copula step of a Pipeline.

Each member has four columns: time, event, cumulative hazard H and log hazard. A bare
array has no labels, so its contents must say all else:

- No log hazard is a whole number: the writer moves such a one by a rounding error.
  That tells this table from raw (time, event) pairs of twice as many members, which
  it would otherwise equal under unit exponential margins.
- A margin without a density has H in the column of the log hazard.
- An event tied with others at a jump of a nonparametric margin has the log hazard
  1000 + log(the jump in H), which no real hazard reaches.

A label or a subclass would not survive: pipelines, their caches and `set_output` drop
both, and users slice and store the array between the steps. A further column would
change its released shape.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import spearmanr

from ..._utils import Array
from ..hazards import Hazards
from ..outcomes import Outcomes
from ..parse.containers import Table
from .reader import outcomes_from_table

FIELDS = ("time", "event", "cumulative_hazard", "log_hazard")
_ROWS_INSPECTED = 1_000
# The code of a tied event is `_TIE_CODE` + log(jump), clipped to this reach.
_TIE_CODE, _TIE_REACH = 1000.0, 200.0


def write_pipeline_table(outcomes: Outcomes, hazards: Hazards) -> Array:
    """Write the (n, 4d) table, with NaN for absent members."""
    log_hazard = hazards.log_hazard
    assert log_hazard is not None
    if hazards.tied is not None and hazards.increment is not None:
        log_jump = np.clip(np.log(hazards.increment), -_TIE_REACH, _TIE_REACH)
        log_hazard = np.where(hazards.tied, _TIE_CODE + log_jump, log_hazard)
    nudged = log_hazard + np.maximum(np.abs(log_hazard) * 1e-15, 1e-300)
    log_hazard = np.where(log_hazard == np.round(log_hazard), nudged, log_hazard)
    fields = outcomes.time, outcomes.event, hazards.cumulative, log_hazard
    table = np.column_stack(fields)
    table[~outcomes.present] = np.nan
    return table.reshape(outcomes.n_clusters, -1)


def is_pipeline_table(table: Table) -> bool:
    """Whether `write_pipeline_table` made this table."""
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


def refuse_altered_table(table: Table) -> None:
    """Refuse what was a pipeline's table, but fails `is_pipeline_table`."""
    columns = table.columns
    if len(columns) % 4 or not len(columns):
        return
    labelled = "cumulative_hazard" in table.label(2) and "log_hazard" in table.label(3)
    members = (columns[start : start + 4] for start in range(0, len(columns), 4))
    if labelled or all(map(_resembles_member, members)):
        raise ValueError(
            "X looks like the output of SurvivalMargins, but was changed after that "
            "step: cast to float32 or another type, rounded, or stacked from steps "
            "that were fitted to different rows, such as two folds. Its hazards must "
            "be the float64 output of one fitted step. Stack the raw (time, event) "
            "pairs, transform them with one step, and pass that on as it is; or fit "
            "make_ifm_pipeline to them."
        )


def _resembles_member(columns: Any) -> bool:
    """Whether H rises with the time, more or less, and no events stand after it."""
    try:
        block = np.array([column[:_ROWS_INSPECTED] for column in columns], dtype=float)
    except (TypeError, ValueError):
        return False
    time, event, cumulative, log_hazard = block[:, ~np.isnan(block).any(axis=0)]
    if (
        not (log_hazard != np.round(log_hazard)).any()
        or not np.isin(event, (0, 1)).all()
    ):
        return False
    return rises_with(time, cumulative)


def rises_with(time: Array, cumulative: Array) -> bool:
    """Whether H follows the time as closely as that of several similar fits does."""
    varied = len(time) > 1 and np.ptp(time) > 0 and np.ptp(cumulative) > 0
    return bool(varied and spearmanr(time, cumulative).statistic > 0.7)


def split_pipeline_table(
    table: Table, n_fields: int, sample_weight: Any
) -> tuple[Outcomes, Hazards]:
    """Read the first four of each member's columns: a lifetime, H and a log hazard."""
    raw = [column for column in range(len(table.columns)) if column % n_fields < 2]
    outcomes = outcomes_from_table(table.select(raw), sample_weight, input_checks=False)
    cumulative, log_hazard = (flat_field(table, field, n_fields) for field in (2, 3))
    absent = ~outcomes.present
    cumulative[absent] = log_hazard[absent] = 0.0
    return outcomes, Hazards(cumulative, outcomes.event, log_hazard)


def flat_field(table: Table, field: int, n_fields: int) -> Array:
    """A copy of one of each member's columns, in the order of the records."""
    return np.array(table.columns[field::n_fields], dtype=float).T.ravel()


def read_pipeline_table(
    table: Table, sample_weight: Any = None
) -> tuple[Outcomes, Hazards]:
    """Read the table that `write_pipeline_table` made."""
    outcomes, hazards = split_pipeline_table(table, len(FIELDS), sample_weight)
    assert hazards.log_hazard is not None
    log_jump = hazards.log_hazard - _TIE_CODE
    tied = hazards.event & (np.abs(log_jump) < _TIE_REACH + 1) & ~lacks_density(hazards)
    if tied.any():  # take their jumps out of the log hazards again
        increment = np.full(len(tied), np.inf)
        finite = tied & (log_jump < _TIE_REACH)
        increment[finite] = np.exp(log_jump[finite])
        plain = np.where(tied, hazards.cumulative, hazards.log_hazard)
        hazards = hazards._replace(log_hazard=plain, increment=increment, tied=tied)
    return outcomes, hazards._replace(no_density=lacks_density(hazards))


def lacks_density(hazards: Hazards) -> Array:
    """Decode `Hazards.no_density`: the records whose log hazard column holds H."""
    assert hazards.log_hazard is not None
    gap = np.abs(hazards.log_hazard - hazards.cumulative)
    return gap <= 1e-14 * (1 + hazards.cumulative)


def carries_log_hazards(outcomes: Outcomes, hazards: Hazards) -> bool:
    """Whether a pipeline's table carries true log hazards for every member."""
    return hazards.no_density is None or not any(
        len(data.time) and hazards.no_density[where].all()
        for where, data in outcomes.by_margin(shared=False)
    )
