"""Select and repeat the rows of a user's table, in whatever container it came."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..._data.parse.arguments import check_weights
from ..._data.parse.containers import as_array, from_arrow, is_frame
from ..._data.size_limits import MAX_REPEATED_ROWS, check_limit
from ..._data.weights import warn_if_reordered
from ..._data.wide_format.reader import check_outcomes
from ..._utils import Array


def as_rows(X: Any, paired: bool = True) -> Any:
    """X in a container whose first axis is its rows."""
    if sparse.issparse(X):
        return X.tocsr()
    X = from_arrow(X)
    if X is None or is_frame(X) or isinstance(X, np.ma.MaskedArray):
        return X
    first = X[0] if isinstance(X, list | tuple) and X else None
    if isinstance(first, np.ndarray) and first.dtype.names:  # one array per member
        return check_outcomes(X, paired=paired).to_array()
    return np.atleast_1d(as_array(X, "X"))


def take_rows(X: Any, rows: Array) -> Any:
    """Select rows by position."""
    X = as_rows(X)
    if X is None:
        return None
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def check_frequencies(weight: Array, what: str) -> None:
    """Refuse frequency weights that cannot be turned into repeated rows."""
    if (weight % 1).any():
        raise ValueError(
            f"{what} has fractions, but resampling needs the number of times that each "
            "row was seen. Pass whole numbers. The bootstrap also takes survey "
            "weights, with weight_type='sampling'."
        )
    check_limit(weight.sum(), MAX_REPEATED_ROWS, "repeated rows", "Use a subsample.")


def repeat_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
    """Repeat each row as often as its frequency weight says."""
    if sample_weight is None:
        return X, y
    warn_if_reordered(X if y is None else y, sample_weight)
    X, y = as_rows(X), as_rows(y)
    weight = check_weights(sample_weight, X.shape[0])
    assert weight is not None
    check_frequencies(weight, "sample_weight")
    if y is not None and y.shape[0] != len(weight):
        raise ValueError(
            f"X has {len(weight)} rows and y has {y.shape[0]}. Pass equally many."
        )
    rows = np.repeat(np.arange(len(weight)), weight.astype(int))
    return take_rows(X, rows), take_rows(y, rows)
