"""Read a wide table, one row per cluster, into `Outcomes`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..outcomes import Outcomes
from ..parse.arguments import check_weights
from ..parse.coding import Coding
from ..parse.containers import Table, read_pair_table
from ..parse.layout import find_layout
from ..parse.lifetimes import read_members
from ..weights import warn_if_reordered
from .input_checks import check_meaning


def check_outcomes(
    X: Any, sample_weight: Any = None, *, paired: bool = True, layout: Any = "auto"
) -> Outcomes:
    """Validate anything that users may pass as X. The result shares no memory."""
    warn_if_reordered(X, sample_weight)
    table = read_pair_table(X, paired=paired, layout=layout)
    return outcomes_from_table(table, sample_weight, layout)


def outcomes_from_table(
    table: Table,
    sample_weight: Any = None,
    layout: Any = "auto",
    *,
    input_checks: bool = True,
    fitted: Coding | None = None,
) -> Outcomes:
    """Validate a wide table, read as its labels or an estimator's `layout` say.

    The `input_checks` can be skipped for columns that have passed a fit. Their codes
    and times are held against those that were `fitted`.
    """
    fields = find_layout(table.names, layout)
    outcomes = read_members(table, fields, fitted=fitted)
    if sample_weight is not None:
        outcomes = replace(outcomes, weight=check_weights(sample_weight, table.n_rows))
    if input_checks:
        check_meaning(table, fields, outcomes)
    return outcomes


def learn_coding(table: Table, layout: Any, outcomes: Outcomes) -> Coding:
    """How the lifetimes are written in a table that was read as `outcomes`."""
    return Coding.learn(table.columns, find_layout(table.names, layout), outcomes.time)
