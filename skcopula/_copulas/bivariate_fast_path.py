"""The fast path of a search for theta, on exact and right-censored pairs.

A search asks for the same pairs at one theta after another, and needs no derivatives in
the hazards. So a family may work out once all that does not depend on theta, and return
formulas for the rest.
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


class PairFormulas(NamedTuple):
    """A formula for each group of a block's pairs, and the thetas that they suit."""

    groups: list[tuple[Index, Formula]]
    holds: Callable[[float], bool]


def formulas_by_events(
    block: Hazards, formula: Callable[[Array, int], Formula], holds: Callable[..., bool]
) -> PairFormulas | None:
    """Group pairs by their number of events. `formula` gets a lone event in row 0.

    There is no fast path if a survival or its complement comes near to underflow.
    """
    if not (block.cumulative.min() > 1e-30 and block.cumulative.max() < 100):
        return None
    first, second = block.event
    flat, size = block.cumulative.ravel(), len(first)
    by_events = [~(first | second), first ^ second, first & second]
    groups: list[tuple[Index, Formula]] = []
    for n_events, chosen in enumerate(by_events):
        if len(pairs := np.flatnonzero(chosen)):
            if n_events == 1:
                swap = size * second.take(pairs)
                H = flat.take([pairs + swap, pairs + (size - swap)])
            else:
                H = block.cumulative.take(pairs, axis=1)
            groups.append((pairs, formula(H, n_events)))
    return PairFormulas(groups, holds)
