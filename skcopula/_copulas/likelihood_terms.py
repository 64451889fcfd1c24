"""A block's parameters and log-likelihood terms, and how to split and join them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.hazards import HazardGradient, Hazards
from .._utils import Array, chunks
from .numerics.log_scale import TINY

# The family's parameters, in the order of its links. Each is one number, or an (n,)
# array with a value for each cluster of the block.
Params = tuple[Any, ...]
# The numbers of members and of clusters in a block.
Shape = tuple[int, int]


class Terms(NamedTuple):
    """Each cluster's log-likelihood less its events' log hazards, with derivatives."""

    value: Array
    d_params: Sequence[Array]  # an (n,) array for each parameter
    gradient: HazardGradient  # (d, n)


# One way to compute the terms of a block.
Route = Callable[[Params, Hazards], Terms]


def take_params(params: Params, clusters: Any) -> Params:
    """The parameters of some of a block's clusters."""
    return tuple(value[clusters] if np.ndim(value) else value for value in params)


def has_upper_end(block: Hazards) -> Array:
    """Which members are left- or interval-censored."""
    if block.increment is None:
        return np.zeros(block.event.shape, dtype=bool)
    return (block.increment < np.inf) & ~block.event


def increments(block: Hazards) -> Array:
    """Each interval's increment H(upper) - H(lower) > 0; inf with no upper end."""
    given = np.inf if block.increment is None else np.maximum(block.increment, TINY)
    return np.where(has_upper_end(block), given, np.inf)


def blank_terms(params: Params, block: Hazards) -> Terms:
    """Terms that are all 0, to be filled in."""
    shape = block.cumulative.shape
    d_increment = None if block.increment is None else np.zeros(shape)
    gradient = HazardGradient(np.zeros(shape), increment=d_increment)
    return Terms(np.zeros(shape[1]), [np.zeros(shape[1]) for _ in params], gradient)


def fill(terms: Terms, clusters: Any, part: Terms) -> None:
    """Overwrite the terms of some clusters."""
    terms.value[clusters] = part.value
    for whole, derivative in zip(terms.d_params, part.d_params, strict=True):
        whole[clusters] = derivative
    for field, new in zip(terms.gradient, part.gradient, strict=True):
        if field is not None:
            field[:, clusters] = 0.0 if new is None else new


def recompute(
    terms: Terms, chosen: Array, route: Route, params: Params, block: Hazards
) -> Terms:
    """Overwrite the terms of the clusters in a mask with those from a route."""
    if chosen.any():
        clusters = np.flatnonzero(chosen)
        part = route(take_params(params, clusters), block.take(clusters))
        fill(terms, clusters, part)
    return terms


def by_routes(
    params: Params, block: Hazards, routes: Iterable[tuple[Array, Route]]
) -> Terms:
    """Compute each cluster's terms by the route whose mask selects it."""
    terms = None
    for chosen, route in routes:
        if chosen.all():
            return route(params, block)
        if chosen.any():
            if terms is None:
                terms = blank_terms(params, block)
            recompute(terms, chosen, route, params, block)
    assert terms is not None
    return terms


def in_chunks(route: Route, params: Params, block: Hazards, cost: int) -> Terms:
    """Apply `route` in chunks, to bound memory. It needs `cost` numbers a cluster."""
    terms = blank_terms(params, block)
    for part in chunks(len(terms.value), cost):
        fill(terms, part, route(take_params(params, part), block.take(part)))
    return terms


def independent_terms(params: Params, block: Hazards) -> Terms:
    """The terms of independent members, without derivatives in any parameter.

    l = -sum(H), plus log(1 - exp(-increment)) for each interval-censored member.
    """
    value = -block.cumulative.sum(axis=0)
    gradient = HazardGradient(np.full(block.event.shape, -1.0))
    if block.increment is None:
        return Terms(value, [], gradient)
    increment = increments(block)
    mass = -np.expm1(-increment)
    value += np.log(mass).sum(axis=0)
    return Terms(value, [], gradient._replace(increment=np.exp(-increment) / mass))
