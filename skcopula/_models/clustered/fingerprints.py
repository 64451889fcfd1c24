"""Tell whether a fold has split the clusters that a model was fitted to."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array, hash_pandas_object

from ..._data.long_format.schema import Records
from ..._storage.registry import stored
from ..._utils import Array, warn
from ...exceptions import InferenceWarning


@stored("Fingerprints")
class Fingerprints(NamedTuple):
    """Enough of each cluster to tell later whether other records belong to it."""

    labels: Array  # hashed
    contents: Array  # a hash of the records, whatever their order
    sizes: Array

    @classmethod
    def of(cls, read: Records) -> Fingerprints:
        """Take those of a table's clusters."""
        outcomes = read.outcomes
        fields = [outcomes.time, outcomes.event, outcomes.member, outcomes.covariates]
        rows = np.vstack([field for field in fields if field is not None])
        # Single precision hides the round-off of encoding the same records again.
        with np.errstate(over="ignore"):
            records = pd.DataFrame(rows.T.astype(np.float32))
        hashes = hash_array(hash_pandas_object(records, index=False).to_numpy())
        return cls(
            hash_pandas_object(read.clusters, index=False).to_numpy(),
            outcomes.reduce_by_cluster(np.add, hashes),
            outcomes.sizes,
        )

    def warn_if_split(self, read: Records, cluster: Any) -> None:
        """Warn if these clusters had other records among those to be scored."""
        new = Fingerprints.of(read)
        _, before, now = np.intersect1d(self.labels, new.labels, return_indices=True)
        split = self.contents[before] != new.contents[now]
        # Another study of the same design, or a sample, repeats labels and sizes.
        sizes = new.sizes[now]
        same_design = (self.sizes[before] == sizes).all() and np.sum(sizes > 1) > 2
        if split.any() and not same_design:
            warn(
                f"{split.sum():,} of the {len(new.sizes):,} clusters being scored had "
                "other records in the training data, so the score is not that of new "
                "clusters. Keep clusters whole, with cv=GroupKFold() and "
                f"groups=records[{cluster!r}]; if these are other clusters, give them "
                "labels of their own.",
                InferenceWarning,
            )
