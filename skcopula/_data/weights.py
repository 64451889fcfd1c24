"""Frequency weights and sampling weights of clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils import Array, warn
from ..exceptions import DataWarning
from .outcomes import Outcomes

# Counts below this may come from resampling, and are not doubted.
_LARGE_COUNT = 10
_FEWEST_TIMES = 30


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
    if weight_type == "frequency" and outcomes.record_weight is not None:
        raise ValueError(
            "The weights differ within a cluster, so they cannot be counts of "
            "identical clusters. For survey or inverse-probability weights, pass "
            "IndependenceCopula(weight_type='sampling'). If they count identical "
            "records, repeat each record that often."
        )
    if weight_type == "frequency" or outcomes.weight is None:
        return outcomes
    counted = outcomes.sum_by_cluster(outcomes.informative) > 0
    weight = outcomes.weight / outcomes.weight.max(initial=0)  # removed data have none
    scale = weight[counted].mean() if counted.any() else 1.0
    return replace(outcomes, weight=weight / scale, sampling=True)


def with_evident_weight_type(outcomes: Outcomes) -> Outcomes:
    """Where no argument says: whole numbers are counts, and others sampling weights."""
    if not are_counts(outcomes.weight):
        return with_weight_type(outcomes, "sampling")
    if outcomes.weight is not None and _too_fine_for_copies(outcomes):
        warn(
            "The weights are large, on times so fine that few clusters can be alike, "
            "but whole numbers are read as counts of identical clusters, "
            f"{outcomes.total_weight:.6g} in all. For survey or inverse-probability "
            "weights that gives wrong standard errors: divide them by their sum, which "
            "makes them sampling weights.",
            DataWarning,
        )
    return outcomes


def factor_weights(
    weight: Array, cluster: Array, at_risk: Array
) -> tuple[Array, Array]:
    """Write records' weights as their clusters' times a factor for each record.

    A cluster's weight is the mean over its time at risk, which no split changes.
    """
    at_risk = at_risk * (weight > 0)
    at_risk = np.where(np.bincount(cluster, at_risk)[cluster] > 0, at_risk, 1.0)
    common = np.bincount(cluster, weight * at_risk) / np.bincount(cluster, at_risk)
    return common, weight / np.where(common > 0, common, 1.0)[cluster]


def warn_unless_counts(outcomes: Outcomes) -> None:
    """Warn of frequencies that cannot be counts of identical clusters."""
    if outcomes.sampling or outcomes.weight is None:
        return
    if not are_counts(outcomes.weight):
        cause = "are not whole numbers"
    elif _too_fine_for_copies(outcomes):
        cause = "are large, on times so fine that few clusters can be alike"
    else:
        return
    warn(
        f"The sample weights {cause}, but are read as counts of identical clusters, "
        f"{outcomes.total_weight:.6g} in all. For survey or inverse-probability "
        "weights that gives wrong standard errors: pass weight_type='sampling'.",
        DataWarning,
    )


def _too_fine_for_copies(outcomes: Outcomes) -> bool:
    """Whether large counts stand in a table most of whose cells are empty.

    Where clusters are so many that most rows have ten copies, they also fill the cells
    between those rows, and some rows occur just once.
    """
    weight = outcomes.weight_or_ones
    if weight.max() < _LARGE_COUNT:
        return False
    failed = outcomes.failed & outcomes.informative
    n_failed = outcomes.sum_by_cluster(failed)
    counts = weight[n_failed > 0]
    if not len(counts) or np.median(counts) < _LARGE_COUNT:
        return False
    times = np.unique(outcomes.last_observed[failed])
    if len(times) < _FEWEST_TIMES or np.mean(counts == 1) > 0.1:
        return False
    # Two failures have a cell for each pair of times.
    if (n_rows := np.count_nonzero(n_failed > 1)) >= _FEWEST_TIMES / 2:
        return bool(n_rows < 0.05 * len(times) ** 2)
    # One has a cell for each step of the times' grid, which a life table fills.
    n_steps = np.ptp(times) / np.diff(times).min()
    return bool(len(times) > 0.9 * failed.sum() and len(times) < 0.05 * n_steps)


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
