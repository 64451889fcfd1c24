"""The number N of a cluster's members that fail by a time, from its likelihood alone.

The k-th failure comes later than t if N(t) < k. Of the u members that the cluster's
history leaves undecided, at least m = u - k + 1 must then survive:

    P(N < k) = sum over j >= m of (-1)^(j - m) C(j - 1, m - 1) S_j

where S_j adds up the joint survivals of all sets of j members. No term exceeds the
result, so a small chance keeps its digits. But the terms number up to 2^u, and magnify
any error in them. For more members, the event is cut into C(u, m) disjoint rectangles,
unless the family integrates over a frailty or a factor. Source: David and Nagaraja
(2003), Order Statistics, section 5.3.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._data.hazards import Hazards
from .._utils import Array, chunks
from .likelihood_terms import Params, increments, take_params
from .numerics.log_scale import TINY
from .numerics.poisson_binomial import chances, kinds, tail

LogLikelihood = Callable[[Params, Hazards], Array]
# What a rectangle asks of an undecided member.
_NOTHING, _SURVIVES, _FAILS = range(3)


class Count(NamedTuple):
    """c questions of whether `rank` of a cluster's undecided members fail."""

    block: Hazards  # (d, n) the clusters' histories, without entry times
    cluster: Array  # (c,) a column of the block
    undecided: Array  # (d, c) who may or may not have failed by the time in question
    later: Array  # (d, c) their H then, above the lower end and below any upper end
    rank: Array  # (c,) from 1 to the number undecided

    def take(self, questions: Array | slice) -> Count:
        return Count(self.block, *(field[..., questions] for field in self[1:]))

    @property
    def has_history(self) -> Array:
        """The (n,) clusters of which anything is known."""
        block = self.block
        known = block.event | (block.cumulative > 0) | (increments(block) < np.inf)
        return np.count_nonzero(known, axis=0) > 0

    def kinds(self) -> tuple[Array, Array, Array, Array]:
        """The undecided members that differ: (g, c) H, later H, increment, repeats."""
        histories = self.block.cumulative, increments(self.block)
        lower, increment = (field[:, self.cluster] for field in histories)
        keys = lower, self.later, increment
        rows, repeats = kinds(keys, self.undecided)
        lower, later, increment = (np.take_along_axis(x, rows, axis=0) for x in keys)
        return lower, later, increment, repeats


def independent_tail(count: Count, reached: bool) -> Array:
    """`Copula.count_tail` for independent members."""
    lower, later, increment, repeats = count.kinds()
    step = (later - lower)[..., None]
    both = chances(step, increment[..., None] - step)
    return tail(*both, repeats, count.rank, reached)[:, 0]


@cache
def _subsets(size: int, rank: int) -> tuple[Array, Array]:
    """The (size, r) rectangles of inclusion and exclusion, and their coefficients."""
    least = size - rank + 1
    sets = [s for j in range(least, size + 1) for s in combinations(range(size), j)]
    states = np.full((size, len(sets)), _NOTHING)
    for column, members in enumerate(sets):
        states[list(members), column] = _SURVIVES
    ways = [(-1) ** (len(s) - least) * math.comb(len(s) - 1, least - 1) for s in sets]
    return states, np.array(ways, dtype=float)


@cache
def _disjoint(size: int, rank: int, reached: bool) -> tuple[Array, Array]:
    """The same for disjoint ones: members are looked at in turn until it is settled."""
    wanted, other = (_FAILS, _SURVIVES) if reached else (_SURVIVES, _FAILS)
    sets = list(combinations(range(size), rank if reached else size - rank + 1))
    states = np.full((size, len(sets)), _NOTHING)
    for column, members in enumerate(sets):
        states[: members[-1], column] = other
        states[list(members), column] = wanted
    return states, np.ones(len(sets))


def _alike(count: Count) -> Iterator[tuple[int, int, Array]]:
    """Each number undecided and rank, with the questions that have them."""
    base = len(count.later) + 1
    codes = count.undecided.sum(axis=0) * base + count.rank
    for code in np.unique(codes).tolist():
        yield code // base, code % base, np.flatnonzero(codes == code)


def _rectangles(count: Count, states: Array) -> Hazards:
    """The histories, narrowed to each of r rectangles in turn, as (d, r c) columns."""
    place = np.maximum(count.undecided.cumsum(axis=0) - 1, 0)
    state = np.hstack([*np.moveaxis(states[place], 2, 0)])
    copies = states.shape[1]
    state *= np.tile(count.undecided, copies)
    block = count.block.take(np.tile(count.cluster, copies))
    later = np.tile(count.later, copies)
    cumulative = np.where(state == _SURVIVES, later, block.cumulative)
    if block.increment is None and not (states == _FAILS).any():
        return block._replace(cumulative=cumulative)
    left = np.maximum(increments(block) - (cumulative - block.cumulative), TINY)
    increment = np.where(state == _FAILS, later - block.cumulative, left)
    return block._replace(cumulative=cumulative, increment=increment)


def rectangle_tail(
    log_likelihood: LogLikelihood, params: Params, count: Count, reached: bool | None
) -> Array:
    """`Copula.count_tail` by disjoint rectangles; for None, P(N < k) by subsets."""
    now = np.zeros(count.block.event.shape[1])
    known = np.intersect1d(np.flatnonzero(count.has_history), count.cluster)
    if len(known):
        now[known] = log_likelihood(take_params(params, known), count.block.take(known))
    result = np.empty(len(count.rank))
    for size, rank, questions in _alike(count):
        states, ways = (
            _subsets(size, rank) if reached is None else _disjoint(size, rank, reached)
        )
        for part in chunks(len(questions), len(ways) * len(count.later)):
            some = count.take(questions[part])
            at = take_params(params, np.tile(some.cluster, len(ways)))
            logs = log_likelihood(at, _rectangles(some, states)).reshape(len(ways), -1)
            result[questions[part]] = ways @ np.exp(
                np.minimum(logs - now[some.cluster], 0.0)
            )
    return result
