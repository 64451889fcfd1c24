"""Find out whether one fitted model lies inside another, where either has a frailty."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.outcomes import Outcomes
from .._inference.fit.result import Result
from .._margins.nonparametric.cox import covariates_of
from .._utils import Array
from ._nesting import Nesting, margins_within

_ROUND_OFF = 1e-8


def _sorted(outcomes: Outcomes) -> Outcomes:
    """The records in an order that fits to the same data share."""
    columns = outcomes.entry, outcomes.event, outcomes.time, outcomes.member
    keys = [key for key in (*columns, outcomes.cluster) if key is not None]
    return outcomes.regroup(np.lexsort(keys), outcomes.offsets)


def baseline_within(smaller: Result, larger: Result) -> Nesting | None:
    """Whether the larger model's conditional hazards can be the smaller one's.

    Under Cox's baseline the strata must be the same, as more of them add jumps without
    number. Within strata, the larger design must then span the smaller.
    """
    if larger.model.known_margins.has_density:
        return margins_within(smaller, larger)
    designs, offsets, strata = [], [], []
    for result in smaller, larger:
        _, data = next(_sorted(result.outcomes).by_margin(shared=True))
        none = np.zeros(len(data.time))
        designs.append(covariates_of(data))
        offsets.append(none if data.offset is None else data.offset)
        strata.append(pd.factorize(none if data.stratum is None else data.stratum)[0])
    if not np.array_equal(*strata):
        return None
    columns = pd.DataFrame(np.vstack([designs[1], designs[0], np.subtract(*offsets)]).T)
    centred = (columns - columns.groupby(strata[0]).transform("mean")).to_numpy()
    sizes = np.abs(centred).max(axis=0)
    is_constant = sizes <= _ROUND_OFF**1.5 * np.abs(columns.to_numpy()).max(axis=0)
    scaled = centred / np.where(is_constant, np.inf, sizes)
    basis, targets = np.split(scaled, [len(designs[1])], axis=1)
    spanned = np.linalg.qr(basis)[0] if basis.size else basis
    left = targets - spanned @ (spanned.T @ targets)
    return Nesting(0, 0) if np.abs(left).max() < _ROUND_OFF else None


def is_independent(result: Result) -> bool:
    """Whether a model has no dependence by choice, and not by its estimate."""
    dependence = result.model.dependence
    is_fixed = not dependence.estimated.any()
    return is_fixed and not dependence.params[:1].any()


def _truncating(result: Result) -> Array:
    truncates = _sorted(result.outcomes).truncates
    return np.flatnonzero([] if truncates is None else truncates)


def frailty_within(smaller: Result, larger: Result) -> Nesting | None:
    """Whether the larger model's frailty can be the smaller one's."""
    inner, outer = smaller.model.dependence, larger.model.dependence
    is_free = "theta" not in outer.fixed
    if not larger.has_spells:  # a copula
        return None
    if is_independent(smaller):
        return Nesting(1, 0) if is_free else None
    if type(inner.copula) is not type(outer.copula):
        return None
    if not np.array_equal(_truncating(smaller), _truncating(larger)):
        return None
    is_same = "theta" in inner.fixed and inner.values[0] == outer.values[0]
    return Nesting(0, 0) if is_free or is_same else None
