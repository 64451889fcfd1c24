"""The fast path of a search for theta, on exact and right-censored pairs.

A search asks for the same pairs at one theta after another, and needs no derivatives in
the hazards. So a family may work out once all that does not depend on theta, and return
formulas for the rest. Their time goes into `exp` and `log`, which take twenty times as
long as a product, and `expm1` and `log1p` twice that again. The helpers here call the
slow two only for the few numbers that need them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.hazards import Hazards
from .._utils import Array, Index

# From theta, which is a number or a (k, 1) array, to `Terms.value` and its derivative
# in theta, (n,) or (k, n).
Formula = Callable[[Any], tuple[Array, Array]]

# Above this, 1 - exp(-x) and log(1 - x) keep 14 digits as they are written.
SMALL = 0.02


class PairFormulas(NamedTuple):
    """A formula for each group of a block's pairs, and the thetas that they suit."""

    groups: list[tuple[Index, Formula]]
    holds: Callable[[float], bool]


def is_moderate(cumulative: Array) -> bool:
    """Whether neither a survival nor its complement comes near to underflow."""
    return bool(cumulative.min() > 1e-30 and cumulative.max() < 100)


def by_events(
    rows: Hazards, formula: Callable[[Array, int], Formula]
) -> list[tuple[Index, Formula]]:
    """Group pairs by their number of events. `formula` gets a lone event in row 0."""
    first, second = rows.event
    flat, size = rows.cumulative.ravel(), len(first)
    groups: list[tuple[Index, Formula]] = []
    for n_events, chosen in enumerate(
        [~(first | second), first ^ second, first & second]
    ):
        if len(pairs := np.flatnonzero(chosen)):
            if n_events == 1:
                swap = size * second.take(pairs)
                own = flat.take([pairs + swap, pairs + (size - swap)])
            else:
                own = rows.cumulative.take(pairs, axis=1)
            groups.append((pairs, formula(own, n_events)))
    return groups


def exp_and_complement(x: Array) -> tuple[Array, Array]:
    """exp(x) and 1 - exp(x)."""
    power = np.exp(x)
    complement = 1 - power
    (small,) = (np.abs(x) < SMALL).ravel().nonzero()
    complement.put(small, -np.expm1(x.take(small)))
    return power, complement


def log_given_complement(x: Array, complement: Array) -> Array:
    """log(x), given also 1 - x."""
    result = np.log(x)
    (small,) = (np.abs(complement) < SMALL).ravel().nonzero()
    result.put(small, np.log1p(-complement.take(small)))
    return result
