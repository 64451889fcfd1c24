"""Frequency weights and sampling weights of clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils import Array, warn
from ..exceptions import DataWarning
from .outcomes import Outcomes


def are_counts(weight: Array | None) -> bool:
    """Whether weights are whole numbers, up to round-off."""
    return weight is None or np.allclose(weight, np.round(weight), rtol=1e-9, atol=0)


def with_weight_type(outcomes: Outcomes, weight_type: Any) -> Outcomes:
    """Mark sampling weights as such, and scale them to a mean of 1."""
    if not isinstance(weight_type, str) or weight_type not in ("frequency", "sampling"):
        raise ValueError(
            f"weight_type={weight_type!r} is not known. Use 'frequency' for counts of "
            "identical clusters, or 'sampling' for survey and inverse-probability "
            "weights."
        )
    if weight_type == "frequency" or outcomes.weight is None:
        return outcomes
    counted = outcomes.sum_by_cluster(outcomes.informative) > 0
    weight = outcomes.weight / outcomes.weight.max()
    scale = weight[counted].mean() if counted.any() else 1.0
    return replace(outcomes, weight=weight / scale, sampling=True)


def warn_unless_counts(outcomes: Outcomes) -> None:
    """Warn of frequencies that are not whole numbers."""
    if not outcomes.sampling and not are_counts(outcomes.weight):
        warn(
            "The sample weights are not whole numbers, but are read as counts of "
            f"identical clusters, {outcomes.total_weight:.6g} in all. For survey or "
            "inverse-probability weights that gives wrong standard errors: pass "
            "weight_type='sampling'.",
            DataWarning,
        )


def warn_if_reordered(X: Any, sample_weight: Any) -> None:
    """Warn of weights that label a frame's rows in another order."""
    if not (isinstance(X, pd.DataFrame) and isinstance(sample_weight, pd.Series)):
        return
    rows, labels = X.index, sample_weight.index
    if not rows.equals(labels) and set(rows) == set(labels):
        warn(
            "sample_weight has the table's index in another order, but is matched to "
            "the rows by position. Align it with sample_weight.loc[X.index], or pass "
            "an array if the positions are right.",
            DataWarning,
        )
