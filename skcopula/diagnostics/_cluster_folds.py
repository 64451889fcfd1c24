"""Folds of a long table that keep its clusters whole."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from .._models.unwrap.fitted import FittedModel
from .._utils import Array

Folds = list[tuple[Array, Array]]


def common_clusters(models: list[FittedModel], X: Any) -> Array:
    """Each record's cluster, on which the fitted models must agree."""
    if (
        len({repr((fit.estimator.cluster, fit.estimator.weights)) for fit in models})
        > 1
    ):
        raise ValueError(
            "The models differ in cluster= or weights=, so they would be scored on "
            "different data. Give all the same; for no dependence, use "
            "IndependenceCopula."
        )
    return models[0].records(models[0].prepare(X)).cluster


def split_clusters(cv: Any, cluster: Array) -> tuple[Folds, Folds]:
    """Each fold's training and test clusters, and their records in the table's order.

    A splitter is given the clusters. A ready list of folds counts records.
    """
    numbers, splitter = np.arange(cluster.max() + 1), check_cv(cv)
    if np.iterable(cv):
        folds = [
            (np.unique(cluster[train]), np.unique(cluster[test]))
            for train, test in splitter.split(cluster)
        ]
        if any(np.intersect1d(*fold).size for fold in folds):
            raise ValueError(
                "A fold in cv has records of one cluster on both sides. Make the folds "
                "with GroupKFold, or pass a number of folds."
            )
    else:
        try:
            folds = list(splitter.split(numbers))
        except ValueError:  # this splitter needs groups
            folds = list(splitter.split(numbers, groups=numbers))

    def records_of(clusters: Array) -> Array:
        return np.flatnonzero(np.isin(cluster, clusters))

    return folds, [(records_of(train), records_of(test)) for train, test in folds]
