"""Sums over the points that lie beyond others in two coordinates, in O(n log n)."""

from __future__ import annotations

import numpy as np

from ..._utils import Array


def sums_above(x: Array, weight: Array, at: Array) -> Array:
    """The total weight of the points whose x exceeds each value."""
    order = np.argsort(x, kind="stable")
    onwards = np.append(weight[order][::-1].cumsum()[::-1], 0.0)
    return onwards[np.searchsorted(x[order], at, "right")]


def sums_tied(
    points: tuple[Array, Array], weight: Array, at: tuple[Array, Array]
) -> Array:
    """Like `sums_beyond`, for the points that tie with a query's first coordinate."""
    size = len(weight)
    first, second = (
        np.unique(np.append(coordinate, asked), return_inverse=True)[1]
        for coordinate, asked in zip(points, at, strict=True)
    )
    base = first * len(second)
    code = base + second
    ends = np.array([code[size:], base[size:] + len(second) - 1])
    from_query, from_next = sums_above(code[:size], weight, ends)
    return from_query - from_next


def sums_beyond(
    points: tuple[Array, Array], weight: Array, at: tuple[Array, Array]
) -> Array:
    """The total weight of the points that exceed each query in both coordinates.

    The points are split by one bit of their second rank after another, from the
    highest, and each query follows the range of those that agree with it so far.
    """
    order = np.argsort(points[0], kind="stable")
    values, rank = np.unique(points[1][order], return_inverse=True)
    least = np.searchsorted(values, at[1], "right")  # the lowest rank that counts
    start = np.searchsorted(points[0][order], at[0], "right")
    stop, weight = np.full(len(start), len(order)), weight[order]
    total = np.zeros(len(start))
    for bit in reversed(range(len(values).bit_length())):
        high, wants_high = (rank >> bit) & 1 == 1, (least >> bit) & 1 == 1
        sums = np.append(0.0, (weight * high).cumsum())
        total += np.where(wants_high, 0.0, sums[stop] - sums[start])
        lows = np.append(0, (~high).cumsum())
        start, stop = (
            np.where(wants_high, lows[-1] + end - lows[end], lows[end])
            for end in (start, stop)
        )
        rank, weight = (np.append(row[~high], row[high]) for row in (rank, weight))
    sums = np.append(0.0, weight.cumsum())
    return total + sums[stop] - sums[start]
