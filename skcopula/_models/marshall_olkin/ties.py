"""Read the order of two members' times, and tell common shocks from chance ties."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._data.blocks import Block, padded_block
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._inference.model.likelihood import gather
from ..._utils import Array, weighted_sum

# Two events this close, relative to their time, are one. That allows for a change of
# unit in single precision, and chance brings under one pair in a million as close.
ONE_EVENT = 5e-7
# A censoring and an event are at one time only within the round-off of doubles.
ONE_TIME = 1e-13
# Ties in a larger share of the first failures than this are always taken for shocks.
_FEW_TIES = 0.1
_FIRST_LOOK = 100


class Shocks(NamedTuple):
    """What the order of a row's times says about the shock that came first."""

    individual: Array  # (2, n): the member failed while its partner was seen alive
    common: Array  # both failed at once


def classify(time: Array, event: Array) -> Shocks:
    """Classify rows. An event comes before a censoring at the same time."""
    close = np.abs(time[0] - time[1]) <= ONE_EVENT * time[0]
    common = event[0] & event[1] & close
    return Shocks(event & (time * (1 - ONE_TIME) <= time[::-1]) & ~common, common)


def pair_grid(outcomes: Outcomes) -> Block:
    """All clusters as one block of two rows, even if none has two members."""
    if outcomes.max_size == 2:
        return outcomes.grid
    return padded_block(outcomes.offsets, np.arange(outcomes.n_clusters), 2)


def order_of(outcomes: Outcomes) -> Array:
    """What tells the order of events and their ties: the times, unless simulated.

    An interval takes its partner's exact time if it holds that, and else its own end.
    """
    if outcomes.failure_order is not None:
        return outcomes.failure_order
    if outcomes.upper is None:
        return outcomes.time
    grid, order = pair_grid(outcomes), outcomes.time.copy()
    time, upper = grid.gather(outcomes.time), grid.gather(outcomes.upper, np.inf)
    partner = time[::-1] * (1 - ONE_TIME)
    place = np.where((time < partner) & (partner <= upper), time[::-1], upper)
    grid.scatter(np.where(upper < np.inf, place, time), order)
    return order


def untied_order(outcomes: Outcomes) -> Array:
    """`order_of`, with the first of two tied events taken to come just sooner."""
    grid, order = pair_grid(outcomes), order_of(outcomes).copy()
    both = grid.gather(order).copy()
    both[0, shocks_of(outcomes).common] *= 1 - 4 * ONE_EVENT
    grid.scatter(both, order)
    return order


def paired_rows(outcomes: Outcomes, hazards: Hazards) -> Hazards:
    """The hazards as one block without log hazards, with their `failure_order`."""
    ordered = hazards._replace(failure_order=order_of(outcomes), log_hazard=None)
    return gather(pair_grid(outcomes), ordered)


# A fit asks several times of the same outcomes.
_CLASSIFIED: WeakKeyDictionary[Outcomes, Shocks] = WeakKeyDictionary()


def shocks_of(outcomes: Outcomes) -> Shocks:
    """Classify each cluster."""
    if (shocks := _CLASSIFIED.get(outcomes)) is None:
        grid = pair_grid(outcomes)
        shocks = classify(grid.gather(order_of(outcomes)), grid.gather(outcomes.event))
        _CLASSIFIED[outcomes] = shocks
    return shocks


def has_ties(outcomes: Outcomes) -> bool:
    """Whether some cluster has two events at the same time."""
    is_large = outcomes.n_clusters > 50 * _FIRST_LOOK
    if is_large and has_ties(outcomes.take(slice(_FIRST_LOOK))):
        return True
    return bool(shocks_of(outcomes).common.any())


def moment_estimate(
    outcomes: Outcomes, hazards: Hazards, clip: bool = True
) -> tuple[float, float]:
    """The moment estimate of theta, which needs no ties, and a rough standard error.

    min(H1, H2) is exponential with rate 2 - theta. If it is an event in d rows,

        theta = 2 - d / sum of min(H1, H2),    se = (2 - theta) / sqrt(d).
    """
    rows, weight = paired_rows(outcomes, hazards), outcomes.weight
    H, paired = rows.cumulative, (rows.failure_order > 0).all(axis=0)
    # The copula has no memory along its diagonal, so the count may start at any point.
    start = 0.0 if rows.entry is None else rows.entry.max(axis=0)
    lived = H.min(axis=0) - start
    first_is_event = np.logical_or(*(rows.event & (H[::-1] >= H))) & (lived >= 0)
    count = float(weighted_sum(first_is_event & paired, weight))
    exposure = max(float(weighted_sum(np.maximum(lived, 0.0), weight)), 1e-100)
    theta = min(max(2 - count / exposure, 0.0), 1.0)
    se = (2 - theta) / max(count, 1.0) ** 0.5
    return theta if clip else 2 - count / exposure, se


def shows_shocks(outcomes: Outcomes, hazards: Hazards) -> bool:
    """Whether common shocks are seen to strike at equal times.

    A lone tie does not show that. Nor do as few as rounding might give, if the margins
    differ or the members depend on each other more than those ties account for.
    """
    weight = None if outcomes.sampling else outcomes.weight
    individual, common = (weighted_sum(kind, weight) for kind in shocks_of(outcomes))
    if not common or common >= _FEW_TIES * (individual.sum() + common):
        return bool(common)
    if common < 2:
        return False
    if common > 3 + 3 * _ties_by_chance(outcomes, weight):
        return True
    if abs(individual[0] - individual[1]) > 3 * individual.sum() ** 0.5:
        return False
    if outcomes.upper is not None:
        return True
    moments, se = moment_estimate(outcomes, hazards)
    return bool(moments - 2 * common / (individual.sum() + 2 * common) < 2 * se)


def _ties_by_chance(outcomes: Outcomes, weight: Array | None) -> float:
    """The ties to expect if each member were paired with one of another cluster."""
    time, event = map(pair_grid(outcomes).gather, (outcomes.time, outcomes.event))
    # Single precision lets times meet that differ by round-off.
    unit_free = (time / time.max()).astype(np.float32)
    which = np.unique(unit_free, return_inverse=True)[1].reshape(time.shape)
    counts = event * (1.0 if weight is None else weight)
    first, second = (
        np.bincount(index, count, which.size)
        for index, count in zip(which, counts, strict=True)
    )
    within = (counts.prod(axis=0) * (which[0] == which[1])).sum()
    return float(first @ second - within) / outcomes.total_weight
