"""Lifetimes, with the fitted model that answers for them and its uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..._utils import Array
from ..uncertainty.variance import VarianceEstimate
from .base import Lifetimes


@dataclass(frozen=True, eq=False)
class FittedLifetimes:
    """What `Predictor.distribution` returns. It has `variance` or `draws`."""

    lifetimes: Lifetimes
    model: Any  # two sets of lifetimes share a fit if this is the same object
    description: str  # such as "each cluster's first failure"
    cluster: Array  # (rows,) the position of each row's cluster in its table
    weight: Array | None = None  # (rows,) in an average
    # For `errors`, the variance of the estimates,
    variance: Callable[[str], VarianceEstimate] | None = None
    # or else batches of posterior draws, which never vary. A batch is a model that
    # reads the times as `n_draws` equal runs, one for each of its draws.
    draws: Callable[[str], Iterable[Any]] | None = None
    given: bool = False  # if so, an average takes its rows as fixed, not as a sample
    sampling: bool = False  # whether weights are sampling weights, not frequencies
    one_subject: bool = False  # whether the rows of a cluster are one subject's spells
