"""Read a regressor's y, and match the rows of y or T with those of X."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._data.outcomes import Outcomes
from ..._data.parse.coding import Coding
from ..._data.parse.containers import Table, read_pair_table
from ..._data.weights import warn_if_reordered
from ..._data.wide_format.reader import learn_coding, outcomes_from_table


def has_labels(X: Any) -> bool:
    """Whether X has an index other than the positions that a transformer may leave."""
    return isinstance(X, pd.DataFrame) and not X.index.equals(pd.RangeIndex(len(X)))


def require_one_order(X: Any, y: Any, name: str) -> None:
    """Refuse two frames whose labels say that their rows do not match."""
    if (
        isinstance(X, pd.DataFrame)
        and isinstance(y, pd.DataFrame)
        and len(X) == len(y)
        and not X.index.equals(y.index)
        and X.index.isin(y.index).all()
    ):
        raise ValueError(
            f"X and {name} have the same index in different orders, and rows are "
            f"matched by position. Align them with {name}.loc[X.index]. If the "
            f"positions do match, pass X.set_axis({name}.index)."
        )


def read_y(
    X: Any,
    table: Table,
    y: Any,
    layout: Any,
    sample_weight: Any,
    *,
    training: bool,
    fitted: Coding | None = None,
) -> tuple[Outcomes, list[str] | None, Coding | None]:
    """The outcomes without X's covariates yet, y's column names, and the coding."""
    if y is None:
        raise ValueError(
            "CopulaRegressor requires y to be passed, but the target y is None. "
            "Pass the covariates as X and the (time, event) pairs as y."
        )
    pairs = read_pair_table(y, "y", layout=layout)
    outcomes = outcomes_from_table(
        pairs, sample_weight, layout, input_checks=training, fitted=fitted
    )
    if outcomes.n_clusters != table.n_rows:
        raise ValueError(
            f"X has {table.n_rows} rows and y has {outcomes.n_clusters}. Both "
            "need one row per cluster; from_long builds them together."
        )
    if has_labels(X):
        require_one_order(X, y, "y")
    warn_if_reordered(y, sample_weight)
    coding = learn_coding(pairs, layout, outcomes) if training else fitted
    return outcomes, pairs.names, coding


def broadcast_rows(n_covariates: int, n_times: int) -> int:
    """The number of predictions for so many rows of X and of T. One row serves all."""
    if n_covariates != n_times and 1 not in (n_covariates, n_times):
        raise ValueError(
            f"X has {n_covariates} rows and T has {n_times}. Pass equally many, or a "
            "single row of either."
        )
    return n_times if n_covariates == 1 else n_covariates
