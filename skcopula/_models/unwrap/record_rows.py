"""Lay the records of a long table out as the rows of a wide one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.outcomes import Outcomes
from ..._data.size_limits import check_limit
from ..._utils import Array
from .fitted import FittedModel

_MOST_PAIRS = 5_000_000


def member_positions(outcomes: Outcomes) -> Array:
    """The (d, n) positions of each cluster's named members, or -1."""
    return outcomes.grid.gather(np.arange(len(outcomes.time)), -1)


def ordered_pairs(outcomes: Outcomes) -> Array:
    """The (2, p) positions of each two members of a cluster, or a lone one and -1.

    Both orders are there, so that the order of the records does not matter.
    """
    sizes = outcomes.sizes
    remedy = "Pass a sample of the records; to rank models, use cross_val_score."
    check_limit(float(sizes @ (sizes - 1)), _MOST_PAIRS, "pairs of records", remedy)
    size, start = sizes[outcomes.cluster], outcomes.offsets[outcomes.cluster]
    partners = np.maximum(size - 1, 1)
    first = np.repeat(np.arange(len(size)), partners)
    offset = partners.cumsum() - partners
    second = start[first] + np.arange(len(first)) - offset[first]
    second += second >= first
    return np.array([first, np.where(size[first] > 1, second, -1)])


def as_pairs(outcomes: Outcomes, positions: Array) -> Outcomes:
    """A wide table of those pairs, in which each record has its cluster's weight."""

    def paired(values: Array, absent: Any) -> Array:
        return np.where(positions.T < 0, absent, values[positions.T])

    cluster = outcomes.cluster[positions[0]]
    weight = 1.0 if outcomes.weight is None else outcomes.weight[cluster]
    upper, entry = outcomes.upper, outcomes.entry
    return Outcomes.from_rows(
        paired(outcomes.time, 0.0),
        paired(outcomes.event, False),
        ("one member", "another"),
        upper=None if upper is None else paired(upper, np.inf).ravel(),
        entry=None if entry is None else paired(entry, 0.0).ravel(),
        weight=weight / np.maximum(outcomes.sizes[cluster] - 1, 1),
    )


def row_survival(
    fitted: FittedModel, outcomes: Outcomes, positions: Array, rows: Array, T: Array
) -> Array:
    """The joint survival at (m, d) times of m `rows`, from (d, n) record positions."""
    positions = positions[:, rows].T
    row, column = np.nonzero((T > 0) & (positions >= 0))
    order = np.lexsort([positions[row, column], row])
    row, column = row[order], column[order]
    asked, starts = np.unique(row, return_index=True)
    survival = np.ones(len(T))
    if asked.size:
        query = outcomes.regroup(positions[row, column], np.append(starts, len(row)))
        query = replace(query, time=T[row, column], event=np.zeros(len(row), bool))
        survival[asked] = fitted.predictor.survival(query)
    return survival
