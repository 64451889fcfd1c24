"""A block's parameters and log-likelihood terms, and how to split and join them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.hazards import HazardGradient, Hazards
from .._utils import Array, chunks

# The family's parameters, in the order of its links. Each is one number, or an (n,)
# array with a value for each cluster of the block.
Params = tuple[Any, ...]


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


def has_upper_end(rows: Hazards) -> Array:
    """Which members are left- or interval-censored."""
    if rows.increment is None:
        return np.zeros(rows.event.shape, dtype=bool)
    return (rows.increment < np.inf) & ~rows.event


def blank_terms(params: Params, rows: Hazards) -> Terms:
    """Terms that are all 0, to be filled in."""
    shape = rows.cumulative.shape
    slopes = HazardGradient(np.zeros(shape))
    if rows.increment is not None:
        slopes = slopes._replace(increment=np.zeros(shape))
    return Terms(np.zeros(shape[1]), [np.zeros(shape[1]) for _ in params], slopes)


def fill(terms: Terms, clusters: Any, part: Terms) -> None:
    """Overwrite the terms of some clusters."""
    terms.value[clusters] = part.value
    for whole, own in zip(terms.d_params, part.d_params, strict=True):
        whole[clusters] = own
    for slope, own_slope in zip(terms.gradient, part.gradient, strict=True):
        if slope is not None:
            slope[:, clusters] = 0.0 if own_slope is None else own_slope


def by_routes(
    params: Params, rows: Hazards, routes: Iterable[tuple[Array, Route]]
) -> Terms:
    """Send each cluster down the one route whose flag it has."""
    terms = None
    for chosen, route in routes:
        if chosen.all():
            return route(params, rows)
        if chosen.any():
            terms = terms or blank_terms(params, rows)
            clusters = np.flatnonzero(chosen)
            own = route(take_params(params, clusters), rows.take(clusters))
            fill(terms, clusters, own)
    assert terms is not None
    return terms


def in_chunks(route: Route, params: Params, rows: Hazards, cost: int) -> Terms:
    """Take a route that holds `cost` numbers for each cluster, a few at a time."""
    terms = blank_terms(params, rows)
    for part in chunks(len(terms.value), cost):
        fill(terms, part, route(take_params(params, part), rows.take(part)))
    return terms


def independent_terms(params: Params, rows: Hazards) -> Terms:
    """The terms of independent members, without derivatives in any parameter."""
    value = -rows.cumulative.sum(axis=0)
    slopes = HazardGradient(np.full(rows.event.shape, -1.0))
    if rows.increment is None:
        return Terms(value, [], slopes)
    width = np.where(has_upper_end(rows), np.maximum(rows.increment, 1e-300), np.inf)
    mass = -np.expm1(-width)
    value += np.log(mass).sum(axis=0)
    return Terms(value, [], slopes._replace(increment=np.exp(-width) / mass))
