"""Interval censoring in any family: the likelihood is a rectangle probability.

With m members in intervals, inclusion-exclusion over the 2^m corners c gives

    exp(l) = sum over c of (-1)^(upper ends in c) exp(l_c)

where l_c has those members right-censored at c. The score is the mean of the corners'
scores, under the same signed weights. That is fastest, but cancels if the rectangle is
narrow or unlikely. Then the narrowest interval is integrated over instead,

    exp(l) = the integral over the interval of exp(l with that member exact at H) dH

and the integrand is again a rectangle probability, with one interval fewer. Two nodes
do for a pair whose times are both in days, which skips the corners.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expit, exprel

from .._data.hazards import HazardGradient, Hazards
from .._utils import Array
from .likelihood_terms import (
    Params,
    Route,
    Terms,
    by_routes,
    has_upper_end,
    in_chunks,
    increments,
    recompute,
    take_params,
)
from .numerics.log_scale import log_sum_exp, tanh_sinh_rule

# Corners are tried for up to this many intervals, which bounds their 2^m cost.
MAX_CORNER_INTERVALS = 4
# They are trusted if the rectangle holds this share of the largest of them.
_LEAST_SHARE = 1e-4
_NODES, _WEIGHTS = legendre.leggauss(6)
# Turns the nodes' shares of an integral into its two highest Legendre coefficients.
_ROUGHNESS = legendre.legvander(_NODES, 5)[:, 4:].T * [[9], [11]]
_TWO_FRACTIONS = (legendre.leggauss(2)[0][:, None] + 1) / 2
# Two nodes err by about the square of the integrand's bend over 1,000: here by 1e-10.
_MOST_BEND = 3e-4
_TANH_SINH_STEPS = (1 / 6, 1 / 12, 1 / 24, 1 / 48, 1 / 96)


@dataclass(frozen=True)
class Rectangles:
    """The terms of blocks with intervals, from those of blocks without.

    `stable` takes the clusters for which neither corners nor a few nodes will do.
    The default nests quadratures, so only a family of two members can go without.
    """

    point_terms: Route
    stable: Route | None = None

    def __call__(self, params: Params, block: Hazards) -> Terms:
        counts = has_upper_end(block).sum(axis=0)
        routes: list[tuple[Array, Route]] = [(counts == 0, self._without_intervals)]
        if len(block.event) == 2 and (narrow := _is_narrow_pair(block)).any():
            routes.append((narrow, self._two_nodes))
            counts[narrow] = -1
        for count in range(1, min(len(block.event), MAX_CORNER_INTERVALS) + 1):
            routes.append((counts == count, partial(self._by_corners, count)))
        routes.append((counts > MAX_CORNER_INTERVALS, self._stable_terms))
        return by_routes(params, block, routes)

    def _without_intervals(self, params: Params, block: Hazards) -> Terms:
        terms = self.point_terms(params, block._replace(increment=None))
        gradient = terms.gradient._replace(increment=np.zeros(block.event.shape))
        return terms._replace(gradient=gradient)

    def _by_corners(self, count: int, params: Params, block: Hazards) -> Terms:
        terms, trusted = _corner_terms(self.point_terms, count, params, block)
        route = self._gauss_legendre if count <= 2 else self._stable_terms
        return recompute(terms, ~trusted, route, params, block)

    def _two_nodes(self, params: Params, block: Hazards) -> Terms:
        """Two Gauss-Legendre nodes, where the integrand proves all but straight."""
        place = member, cluster = _narrowest(block)
        nodes = self._at_nodes(params, block, _TWO_FRACTIONS)
        terms, _ = _mean_of(nodes, block, _TWO_FRACTIONS, np.log([[0.5], [0.5]]))
        length = increments(block)[place]
        gradient = nodes.gradient.cumulative.reshape(2, 2, -1)
        first, last = gradient[member, :, cluster].T * length
        bend = np.hypot(first, last) + np.sqrt(2 * np.abs(last - first))
        # Were the partner's interval likely, the nodes could miss a cliff beside them.
        partner = terms.value + block.cumulative[place] - np.log(length)
        smooth = (bend < np.sqrt(_MOST_BEND)) & (partner < np.log(0.1))
        return recompute(terms, ~smooth, partial(self._by_corners, 2), params, block)

    def _gauss_legendre(self, params: Params, block: Hazards) -> Terms:
        """Six Gauss-Legendre nodes, where the integrand proves smooth."""
        place = _narrowest(block)
        # Families may be singular at H = 0, so stay well clear of it.
        clear = increments(block)[place] < block.cumulative[place] / 2

        def route(params: Params, block: Hazards) -> Terms:
            fractions, weights = (_NODES[:, None] + 1) / 2, _WEIGHTS[:, None] / 2
            terms, shares = self._integrate(params, block, fractions, np.log(weights))
            rough = np.abs(_ROUGHNESS @ shares).sum(axis=0) > 3e-5
            return recompute(terms, rough, self._stable_terms, params, block)

        return by_routes(params, block, [(clear, route), (~clear, self._stable_terms)])

    def _stable_terms(self, params: Params, block: Hazards) -> Terms:
        if self.stable is not None:
            return self.stable(params, block)
        return in_chunks(partial(self._tanh_sinh, 0), params, block, cost=64)

    def _tanh_sinh(self, halvings: int, params: Params, block: Hazards) -> Terms:
        """Nodes that crowd both ends, once the integrand's trend is removed."""
        step = _TANH_SINH_STEPS[halvings]
        logit, weights = (part[:, None] for part in tanh_sinh_rule(step))
        trend = self._trend(params, block)
        rate = np.maximum(np.abs(trend) / 2, 1e-8)
        depth = -np.log1p(expit(logit) * np.expm1(-rate)) / rate
        fractions = np.clip(np.where(trend > 0, 1 - depth, depth), 1e-16, 1)
        log_weights = np.log(weights * exprel(-rate)) + rate * depth
        terms, shares = self._integrate(params, block, fractions, log_weights)
        if step == _TANH_SINH_STEPS[-1]:
            return terms
        # Half of the nodes err by about the square root of what all of them do.
        error = np.abs(2 * shares[::2].sum(axis=0) - 1)
        rough = error > 1e-7 * np.maximum(np.abs(terms.value), 10)
        finer = partial(self._tanh_sinh, halvings + 1)
        return recompute(terms, rough, finer, params, block)

    def _trend(self, params: Params, block: Hazards) -> Array:
        """A rise of the log integrand over the interval that does not overstate it."""
        ends = self._at_nodes(params, block, np.array([[1e-6], [1.0]]))
        member, cluster = _narrowest(block)
        gradient = ends.gradient.cumulative.reshape(len(block.event), 2, -1)
        length = increments(block)[member, cluster]
        first, last = gradient[member, :, cluster].T * length
        chord = np.diff(ends.value.reshape(2, -1), axis=0)[0]
        return np.clip(chord, np.minimum(first, 0), np.maximum(last, 0))

    def _at_nodes(self, params: Params, block: Hazards, fractions: Array) -> Terms:
        """The terms with the narrowest interval made exact at these fractions of it."""
        member, cluster = _narrowest(block)
        offsets = fractions * increments(block)[member, cluster]
        copies = np.tile(cluster, len(fractions))
        nodes = block.take(copies)
        place = member[copies], np.arange(len(copies))
        assert nodes.increment is not None
        nodes.cumulative[place] += offsets.ravel()
        nodes.event[place], nodes.increment[place] = True, np.inf
        return self(take_params(params, copies), nodes)

    def _integrate(
        self, params: Params, block: Hazards, fractions: Array, log_weights: Array
    ) -> tuple[Terms, Array]:
        """Integrate over the narrowest interval. Also gives each node's share."""
        nodes = self._at_nodes(params, block, fractions)
        return _mean_of(nodes, block, fractions, log_weights)


def _mean_of(
    nodes: Terms, block: Hazards, fractions: Array, log_weights: Array
) -> tuple[Terms, Array]:
    """`Rectangles._integrate`, from the terms at its nodes."""
    place, shape = _narrowest(block), (len(fractions), block.event.shape[1])
    increment = increments(block)[place]
    value, shares = log_sum_exp(nodes.value.reshape(shape) + log_weights)

    def mean(values: Array, weights: Array = shares) -> Array:
        return (values.reshape(*values.shape[:-1], *shape) * weights).sum(axis=-2)

    assert nodes.gradient.increment is not None
    d_increment = mean(nodes.gradient.increment)
    stretch = mean(nodes.gradient.cumulative, shares * fractions)
    d_increment[place] = 1 / increment + stretch[place]
    d_lower = mean(nodes.gradient.cumulative)
    gradient = HazardGradient(d_lower, increment=d_increment)
    d_params = [mean(derivative) for derivative in nodes.d_params]
    return Terms(value + np.log(increment), d_params, gradient), shares


def _narrowest(block: Hazards) -> tuple[Array, Array]:
    """The place in the block of each cluster's narrowest interval."""
    return increments(block).argmin(axis=0), np.arange(block.event.shape[1])


def _is_narrow_pair(block: Hazards) -> Array:
    """Two intervals whose corners would cancel, well clear of any pole at H = 0."""
    first, second = lengths = np.minimum(increments(block), 1e3)
    lower = np.where(first <= second, block.cumulative[0], block.cumulative[1])
    small = (first * second < 10 * _LEAST_SHARE) & (lengths < 1e3).all(axis=0)
    return small & (lengths.min(axis=0) < lower / 50)


def _corner_terms(
    point_terms: Route, count: int, params: Params, block: Hazards
) -> tuple[Terms, Array]:
    """Add up the corners of `count` intervals, and say where few digits cancelled."""
    bounded = has_upper_end(block)
    increment = np.where(bounded, increments(block), 0.0)
    bit = bounded * (1 << bounded.cumsum(axis=0, dtype=np.int8)) >> 1
    points = block._replace(increment=None)
    lowest = point_terms(params, points)
    total, d_params = np.ones(len(lowest.value)), np.array(lowest.d_params)
    d_lower, d_increment = lowest.gradient.cumulative.copy(), np.zeros(increment.shape)
    for corner in range(1, 2**count):
        upper = (bit & corner) > 0
        moved = points._replace(cumulative=block.cumulative + upper * increment)
        terms = point_terms(params, moved)
        share = np.exp(np.minimum(terms.value - lowest.value, 0.0))
        share *= (-1) ** corner.bit_count()
        total += share
        d_params += share * np.array(terms.d_params)
        d_corner = share * terms.gradient.cumulative
        d_lower += d_corner
        d_increment += d_corner * upper
    # A log far from 0 has fewer digits to lose.
    trusted = total > _LEAST_SHARE * np.clip(np.abs(lowest.value) / 10, 1, 1000)
    total = np.where(trusted, total, 1.0)
    gradient = HazardGradient(d_lower / total, increment=d_increment / total)
    value = lowest.value + np.log(total)
    return Terms(value, list(d_params / total), gradient), trusted
