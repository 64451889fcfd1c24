"""The number of failures among independent members, of whom some may be alike.

Its distribution is the convolution of one binomial for each kind of member. Counts from
a cap upwards are pooled, and a member's two chances come apart. So either tail is a sum
of positive terms, at a cost of at most the members times the cap. Source: Barlow and
Heidtmann (1984), for systems of k out of n parts.

Below, g kinds of members have (g, p, k) chances at the k nodes of p panels, and (g, p)
`repeats`. A distribution has the counts 0, 1, ... along its first axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from scipy.special import betainc, gammaln, rel_entr

from ..._utils import Array
from .log_scale import TINY


def kinds(keys: Sequence[Array], among: Array) -> tuple[Array, Array]:
    """Merge the members in a (d, n) mask whose keys are all equal.

    Returns the (g, n) row of one member of each kind and their numbers, the commonest
    first. A column with fewer kinds repeats its first, with a number of 0.
    """
    order = np.lexsort((*keys, ~among), axis=0)
    opens = np.zeros(among.shape, dtype=bool)
    opens[0] = True
    for key in keys:
        ranked = np.take_along_axis(key, order, axis=0)
        opens[1:] |= ranked[1:] != ranked[:-1]
    kind = opens.cumsum(axis=0) - 1
    place, column = np.nonzero(np.take_along_axis(among, order, axis=0))
    cell = kind[place, column], column
    rows, repeats = np.zeros((2, cell[0].max(initial=0) + 1, among.shape[1]), np.intp)
    rows[:] = order[0]
    rows[cell] = order[place, column]
    np.add.at(repeats, cell, 1)
    commonest = np.argsort(-repeats, axis=0, kind="stable")
    rows, repeats = (np.take_along_axis(x, commonest, axis=0) for x in (rows, repeats))
    return rows, repeats


def _pooled(masses: Array, cap: int) -> Array:
    if len(masses) > cap + 1:
        masses[cap] = masses[cap:].sum(axis=0)
    return masses[: cap + 1]


def convolve(first: Array, second: Array, cap: int) -> Array:
    """The distribution of the sum of two independent counts."""
    short, long = sorted((first, second), key=len)
    total = np.zeros((len(short) + len(long) - 1, *long.shape[1:]))
    for count, mass in enumerate(short):
        total[count : count + len(long)] += mass * long
    return _pooled(total, cap)


def _binomial(fail: Array, survive: Array, repeats: Array) -> Array:
    size = repeats[:, None]
    count = np.arange(size.max() + 1)[:, None, None]
    rest = np.maximum(size - count, 0)
    log_ways = gammaln(size + 1) - gammaln(count + 1) - gammaln(rest + 1)
    logs = count * np.log(fail + TINY) + rest * np.log(survive + TINY) + log_ways
    return np.exp(np.maximum(logs, -700)) * (count <= size)


def _halves(fail: Array, survive: Array, repeats: Array, cap: int) -> list[Array]:
    """The distributions in two parts of about as many members each."""
    sizes = repeats.max(axis=1).cumsum()
    half = np.clip(np.searchsorted(sizes, sizes[-1] / 2) + 1, 1, len(fail) - 1)
    parts = slice(half), slice(half, None)
    return [distribution(fail[at], survive[at], repeats[at], cap) for at in parts]


def distribution(fail: Array, survive: Array, repeats: Array, cap: int) -> Array:
    """The distribution of the number that fail."""
    if repeats.max() > 1:
        if len(fail) == 1:
            return _pooled(_binomial(fail[0], survive[0], repeats[0]), cap)
        first, second = _halves(fail, survive, repeats, cap)
        return convolve(first, second, cap)
    # Single members are merged two by two, with all pairs in one array.
    there = repeats[..., None]
    masses, odd = np.array([np.where(there, survive, 1.0), fail * there]), []
    while (size := masses.shape[1]) > 1:
        odd += [masses[:, -1]] * (size % 2)
        masses = convolve(masses[:, : size // 2], masses[:, size // 2 : size & ~1], cap)
    return reduce(partial(convolve, cap=cap), [*odd, masses[:, 0]])


def tail_of(masses: Array, rank: Array, reached: Array | bool) -> Array:
    """The (p, k) mass below each (p,) rank, or from it upwards where `reached`."""
    counted = (np.arange(len(masses))[:, None] >= rank) == reached
    return np.einsum("cp,cpk->pk", counted.astype(float), masses)


def tail(
    fail: Array, survive: Array, repeats: Array, rank: Array, reached: bool
) -> Array:
    """The (p, k) chance that fewer than `rank` fail or, if `reached`, at least so many.

    Each rank lies from 1 to the number of members.
    """
    size, used = repeats.sum(axis=0), np.count_nonzero(repeats.any(axis=1))
    rest = size + 1 - rank  # fewer than `rank` fail if so many survive
    if used == 1:
        if reached:
            return betainc(rank[:, None], rest[:, None], fail[0])
        return betainc(rest[:, None], rank[:, None], survive[0])
    fail, survive, repeats = fail[:used], survive[:used], repeats[:used]
    # Many panels lie so far from the step that the chance rounds to 1.
    expected = np.einsum("gp,gpk->pk", repeats, fail if reached else survive)
    needed = (rank if reached else rest)[:, None]
    result = np.ones(expected.shape)
    if (at := ~_is_certain(expected, needed, size[:, None]).all(axis=1)).any():
        # Count the survivors where that needs the lower cap.
        swap, pair = (rest < rank)[at], (fail[:, at], survive[:, at])
        if swap.any():
            pair = tuple(np.where(swap[:, None], pair[::-1], pair))
        rank = np.minimum(rank, rest)[at]
        first, second = _halves(*pair, repeats[:, at], rank.max())
        result[at] = _tail_of_sum(first, second, rank, swap != reached)
    return result


def _is_certain(expected: Array, needed: Array, size: Array) -> Array:
    """Whether a count falls short with a chance below rounding (Hoeffding 1963)."""
    short, rest = needed - 1, np.maximum(size - expected, 1e-15 * size)
    exponent = rel_entr(short, expected) + rel_entr(size - short, rest)
    return (expected > short) & (exponent > 38)


def _tail_of_sum(first: Array, second: Array, rank: Array, reached: Array) -> Array:
    """`tail_of` the sum of two counts, without their convolution."""
    zero = np.zeros((1, *second.shape[1:]))
    below = np.concatenate([zero, second.cumsum(axis=0)])
    beyond = np.concatenate([second[::-1].cumsum(axis=0)[::-1], zero])
    lacking = np.clip(rank - np.arange(len(first))[:, None], 0, len(second))
    tails = np.where(reached[:, None], beyond, below)[lacking, np.arange(len(rank))]
    return np.einsum("cpk,cpk->pk", first, tails)


def chances(step: Array, left: Array | None) -> tuple[Array, Array]:
    """Those of failing within a further cumulative hazard, and of outliving it.

    A member that is known to fail within `left` after that is conditioned on it.
    """
    fail, survive = -np.expm1(-step), np.exp(-step)
    if left is None:
        return fail, survive
    survive = survive * -np.expm1(-left) + TINY
    return fail / (fail + survive), survive / (fail + survive)
