"""Count the data stratum by stratum."""

from __future__ import annotations

import numpy as np

from ..._data.outcomes import Outcomes
from ..._utils import Array


def count_by_stratum(outcomes: Outcomes) -> tuple[Array, Array, Array]:
    """Each stratum's records, clusters, and pairs of records from one cluster."""
    assert outcomes.stratum is not None
    size = max(len(outcomes.stratum_names), outcomes.stratum.max() + 1)
    keys, counts = np.unique(
        outcomes.cluster * size + outcomes.stratum, return_counts=True
    )
    cluster, stratum = np.divmod(keys, size)
    weight = np.ones(len(keys)) if outcomes.weight is None else outcomes.weight[cluster]
    records, clusters, pairs = (
        np.bincount(stratum, weight * number, size)
        for number in (counts, 1, counts * (counts - 1) / 2)
    )
    return records, clusters, pairs
