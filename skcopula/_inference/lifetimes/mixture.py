"""The average of some lifetimes, and what the sampling of their clusters adds to it.

The mixture has the curve S(t) = sum_i w_i S_i(t) / W, with W = sum_i w_i. As an
estimate of a population's value, any such average of v_i has the further variance

    n / (n - 1) sum over clusters c of [ sum_{i in c} w_i (v_i - mean v) / W ]^2

It has no covariance with the fit, even where the rows are the training records: the
fit's scores have a mean of 0 at any covariates. Source: Chen and Tsiatis (2001).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from ..._data.outcomes import Outcomes
from ..._data.weights import are_counts
from ..._utils import Array
from .base import Breakpoints, Lifetimes


@dataclass(frozen=True, eq=False)
class Sampling:
    """The clusters that were sampled, and the weight of each distinct row in each."""

    weights: Any  # sparse, (clusters, distinct rows); they sum to 1
    copies: Array  # how many independent clusters each one stands for
    labels: pd.Index | None

    @property
    def df(self) -> float:
        return float(self.copies.sum() - 1)

    def deviations(self, values: Array, mean: Array) -> Array:
        """(clusters, k) terms, whose sum of squares is the mean's variance."""
        scale = np.sqrt((1 + 1 / self.df) / self.copies)
        return scale[:, None] * (self.weights @ (values - mean))

    def places_in(self, other: Sampling) -> Array:
        """Each cluster's position among another sample's; -1 if it is not there."""
        size = len(self.copies)
        if self.labels is not None and other.labels is not None:
            return other.labels.get_indexer(self.labels)
        return np.arange(size) if size == len(other.copies) else np.full(size, -1)


@dataclass(frozen=True, eq=False)
class Mixture(Lifetimes):
    """One row: the lifetime of a record that is drawn from the `parts`."""

    parts: Lifetimes
    shares: Array
    sampling: Sampling | None = None  # None where the rows count as fixed

    @classmethod
    def of(
        cls,
        rows: Lifetimes,
        weight: Array,
        cluster: Array | None,
        sampling: bool,
        labels: pd.Index | None,
    ) -> Mixture:
        """Mix rows of positive weight, which are a sample if they have a `cluster`."""
        parts, back = rows.distinct()
        shares = np.bincount(back, weight, len(parts)) / weight.sum()
        if cluster is None:
            return cls(parts, shares)
        codes, first, place = np.unique(cluster, return_index=True, return_inverse=True)
        copies = weight[first]
        if sampling or not are_counts(copies) or (copies[place] != weight).any():
            copies = np.ones(len(codes))
        if copies.sum() < 2:
            return cls(parts, shares)
        weights = coo_array((weight / weight.sum(), (place, back))).tocsr()
        labels = labels[codes] if labels is not None and labels.is_unique else None
        return cls(parts, shares, Sampling(weights, copies, labels))

    def __len__(self) -> int:
        return 1

    @property
    def asked(self) -> Outcomes:
        return self.parts.asked

    def take(self, rows: Array) -> Mixture:
        assert len(rows) == 1
        return self

    def survival(self, model: Any, times: Array) -> Array:
        total, times = np.zeros(times.size), times.ravel()
        for rows, some in self.parts.in_chunks(len(times)):
            total += self.shares[rows] @ some.survival(model, times)
        return np.where(total > 1 - 1e-14, 1.0, total)[None]

    def near(self, model: Any) -> Mixture:
        return Mixture(self.parts.near(model), self.shares, self.sampling)

    def breakpoints(self, model: Any) -> Breakpoints:
        shared, by_row, steps = self.parts.breakpoints(model)
        shared = shared if by_row is None else np.union1d(shared, by_row)
        return Breakpoints(shared[shared < np.inf], None, steps)

    def known_until(self, model: Any) -> Array:
        return self.parts.known_until(model).min(keepdims=True)

    @property
    def extrapolates(self) -> bool:
        return self.parts.extrapolates

    def warn_of_reach(self, model: Any, until: Array) -> None:
        self.parts.warn_of_reach(model, until.repeat(len(self.parts)))
