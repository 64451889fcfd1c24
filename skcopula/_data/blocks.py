"""Cut ragged clusters into dense blocks, on which NumPy is fast."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils import Array, Index, chunks

# Clusters share a block if their sizes are within this factor, which bounds padding.
_SIZE_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class Block:
    """Some clusters, as the columns of a (max_size, n) array."""

    clusters: Index
    # A slice of the flat arrays if every column is full. Otherwise the record in each
    # cell, (max_size, n), with -1 for padding.
    records: Index
    max_size: int

    def gather(self, flat: Array, fill: Any = 0) -> Array:
        """Lay (..., m) values of records out as (..., max_size, n)."""
        if isinstance(self.records, slice):
            values = flat[..., self.records]
            values = values.reshape(*values.shape[:-1], -1, self.max_size)
            return np.ascontiguousarray(values.swapaxes(-1, -2))
        dense = flat.take(self.records, axis=-1)
        dense[..., self.records < 0] = fill
        return dense

    def scatter(self, dense: Array, flat: Array) -> None:
        """Write (max_size, n) values to their records of `flat`."""
        if isinstance(self.records, slice):
            flat[self.records].reshape(-1, self.max_size)[:] = dense.T
        else:
            real = self.records >= 0
            flat[self.records[real]] = dense[real]

    @property
    def index(self) -> Array:
        """The record in each cell, (max_size, n), with -1 for padding."""
        if not isinstance(self.records, slice):
            return self.records
        records = np.arange(self.records.start, self.records.stop)
        return records.reshape(-1, self.max_size).T


def padded_block(offsets: Array, clusters: Array, max_size: int) -> Block:
    """One block of some clusters, whose records fill the rows from the top."""
    records = offsets[clusters] + np.arange(max_size)[:, None]
    records[records >= offsets[clusters + 1]] = -1
    return Block(clusters, records, max_size)


def blocks_by_size(offsets: Array) -> list[Block]:
    """Blocks of clusters of about one size, with at least two rows."""
    sizes = np.maximum(np.diff(offsets), 2)
    bucket = np.ceil(np.log(sizes) / np.log(_SIZE_RATIO)).astype(np.int16)
    order = np.argsort(bucket, kind="stable")
    blocks = []
    for clusters in np.split(order, np.flatnonzero(np.diff(bucket[order])) + 1):
        max_size = int(sizes[clusters].max(initial=2))
        for part in chunks(len(clusters), max_size):
            blocks.append(padded_block(offsets, clusters[part], max_size))
    return blocks
