"""Refuse records with a missing value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._utils import Array
from ..parse.columns import describe_rows


def require_complete(missing: Mapping[Any, Array]) -> None:
    """`missing` flags the rows in which each column has no value."""
    if gapped := [name for name, rows in missing.items() if rows.any()]:
        rows = np.any([missing[name] for name in gapped], axis=0)
        raise ValueError(
            f"{rows.sum():,} of the {len(rows):,} records have a missing value in "
            f"{gapped}: {describe_rows(rows)}. Fill them in, or leave those records "
            f"out with records.dropna(subset={gapped}), once any blank text is NaN."
        )
