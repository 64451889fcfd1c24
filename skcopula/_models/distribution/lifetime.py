"""The distribution of a lifetime."""

from __future__ import annotations

import pandas as pd

from ..._inference.lifetimes.fitted import FittedLifetimes
from ..._utils import Array


class LifetimeDistribution:
    """The distributions of some lifetimes, as `predict_distribution` returns them."""

    def __init__(
        self,
        fitted: FittedLifetimes,
        index: pd.Index | None = None,
        rows: Array | None = None,
    ) -> None:
        self._fitted, self._index, self._rows = fitted, index, rows
