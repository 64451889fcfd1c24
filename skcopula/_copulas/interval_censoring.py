"""The likelihood of members that are known to lie in intervals, for any family.

A box's probability is a signed sum over its corners, which is fastest, but loses
digits if the box is narrow or unlikely. Then one member's interval is integrated over
instead, as if its time were exact, and the same is asked of what remains.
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
    fill,
    has_upper_end,
    in_chunks,
    take_params,
)
from .numerics.log_scale import TINY, log_sum_exp

# Corners are tried for up to this many intervals, which bounds their 2^m cost.
_MOST_CORNERED = 4
# They are trusted if the box holds this share of the largest of them.
_LEAST_SHARE = 1e-4
_NODES, _WEIGHTS = legendre.leggauss(6)
# Turns the nodes' shares of an integral into its two highest Legendre coefficients.
_ROUGHNESS = legendre.legvander(_NODES, 5)[:, 4:].T * [[9], [11]]
_TANH_SINH_STEPS = (1 / 6, 1 / 12, 1 / 24, 1 / 48, 1 / 96)


@dataclass(frozen=True)
class Rectangles:
    """The terms of blocks with intervals, from those of blocks without.

    `stable` takes the clusters for which neither corners nor a few nodes will do.
    The default nests quadratures, so only a family of two members can go without.
    """

    point_terms: Route
    stable: Route | None = None

    def __call__(self, params: Params, rows: Hazards) -> Terms:
        counts = has_upper_end(rows).sum(axis=0)
        routes: list[tuple[Array, Route]] = [(counts == 0, self._points)]
        for count in range(1, min(len(rows.event), _MOST_CORNERED) + 1):
            routes.append((counts == count, partial(self._cornered, count)))
        routes.append((counts > _MOST_CORNERED, self._hard))
        return by_routes(params, rows, routes)

    def _points(self, params: Params, rows: Hazards) -> Terms:
        terms = self.point_terms(params, rows._replace(increment=None))
        slopes = terms.gradient._replace(increment=np.zeros(rows.event.shape))
        return terms._replace(gradient=slopes)

    def _cornered(self, count: int, params: Params, rows: Hazards) -> Terms:
        terms, trusted = _corner_terms(self.point_terms, count, params, rows)
        route = self._narrow if count <= 2 else self._hard
        return _mend(terms, ~trusted, route, params, rows)

    def _narrow(self, params: Params, rows: Hazards) -> Terms:
        """Six Gauss-Legendre nodes, where the integrand proves smooth."""
        place = _narrowest(rows)
        # Families may be singular at H = 0, so stay well clear of it.
        clear = _widths(rows)[place] < rows.cumulative[place] / 2

        def route(params: Params, rows: Hazards) -> Terms:
            fractions, weights = (_NODES[:, None] + 1) / 2, _WEIGHTS[:, None] / 2
            terms, shares = self._integrate(params, rows, fractions, np.log(weights))
            rough = np.abs(_ROUGHNESS @ shares).sum(axis=0) > 3e-5
            return _mend(terms, rough, self._hard, params, rows)

        return by_routes(params, rows, [(clear, route), (~clear, self._hard)])

    def _hard(self, params: Params, rows: Hazards) -> Terms:
        if self.stable is not None:
            return self.stable(params, rows)
        return in_chunks(partial(self._tanh_sinh, 0), params, rows, cost=64)

    def _tanh_sinh(self, level: int, params: Params, rows: Hazards) -> Terms:
        """Nodes that crowd both ends, once the integrand's trend is removed."""
        step = _TANH_SINH_STEPS[level]
        steps = np.linspace(-3, 3, round(6 / step) + 1)[:, None]
        logit = np.pi * np.sinh(steps)
        weights = step * np.pi * np.cosh(steps) * expit(logit) * expit(-logit)
        trend = self._trend(params, rows)
        rate = np.maximum(np.abs(trend) / 2, 1e-8)
        depth = -np.log1p(expit(logit) * np.expm1(-rate)) / rate
        fractions = np.clip(np.where(trend > 0, 1 - depth, depth), 1e-16, 1)
        log_weights = np.log(weights * exprel(-rate)) + rate * depth
        terms, shares = self._integrate(params, rows, fractions, log_weights)
        if step == _TANH_SINH_STEPS[-1]:
            return terms
        # Half of the nodes err by about the square root of what all of them do.
        error = np.abs(2 * shares[::2].sum(axis=0) - 1)
        rough = error > 1e-7 * np.maximum(np.abs(terms.value), 10)
        return _mend(terms, rough, partial(self._tanh_sinh, level + 1), params, rows)

    def _trend(self, params: Params, rows: Hazards) -> Array:
        """A rise of the log integrand over the interval that does not overstate it."""
        ends = self._at_nodes(params, rows, np.array([[1e-6], [1.0]]))
        member, cluster = _narrowest(rows)
        slopes = ends.gradient.cumulative.reshape(len(rows.event), 2, -1)
        first, last = slopes[member, :, cluster].T * _widths(rows)[member, cluster]
        chord = np.diff(ends.value.reshape(2, -1), axis=0)[0]
        return np.clip(chord, np.minimum(first, 0), np.maximum(last, 0))

    def _at_nodes(self, params: Params, rows: Hazards, fractions: Array) -> Terms:
        """The terms with the narrowest interval made exact at these fractions of it."""
        member, cluster = _narrowest(rows)
        offsets = fractions * _widths(rows)[member, cluster]
        copies = np.tile(cluster, len(fractions))
        nodes = rows.take(copies)
        place = member[copies], np.arange(len(copies))
        assert nodes.increment is not None
        nodes.cumulative[place] += offsets.ravel()
        nodes.event[place], nodes.increment[place] = True, np.inf
        return self(take_params(params, copies), nodes)

    def _integrate(
        self, params: Params, rows: Hazards, fractions: Array, log_weights: Array
    ) -> tuple[Terms, Array]:
        """Integrate over the narrowest interval. Also gives each node's share."""
        place, shape = _narrowest(rows), (len(fractions), rows.event.shape[1])
        width = _widths(rows)[place]
        nodes = self._at_nodes(params, rows, fractions)
        value, shares = log_sum_exp(nodes.value.reshape(shape) + log_weights)

        def mean(values: Array, weights: Array = shares) -> Array:
            return (values.reshape(*values.shape[:-1], *shape) * weights).sum(axis=-2)

        assert nodes.gradient.increment is not None
        d_width = mean(nodes.gradient.increment)
        stretch = mean(nodes.gradient.cumulative, shares * fractions)
        d_width[place] = 1 / width + stretch[place]
        slopes = HazardGradient(mean(nodes.gradient.cumulative), increment=d_width)
        d_params = [mean(derivative) for derivative in nodes.d_params]
        return Terms(value + np.log(width), d_params, slopes), shares


def _widths(rows: Hazards) -> Array:
    assert rows.increment is not None
    return np.where(rows.event, np.inf, np.maximum(rows.increment, TINY))


def _narrowest(rows: Hazards) -> tuple[Array, Array]:
    """The place in the block of each cluster's narrowest interval."""
    return _widths(rows).argmin(axis=0), np.arange(rows.event.shape[1])


def _mend(
    terms: Terms, failed: Array, route: Route, params: Params, rows: Hazards
) -> Terms:
    """Compute the failed clusters again by another route."""
    if failed.any():
        again = np.flatnonzero(failed)
        fill(terms, again, route(take_params(params, again), rows.take(again)))
    return terms


def _corner_terms(
    point_terms: Route, count: int, params: Params, rows: Hazards
) -> tuple[Terms, Array]:
    """Add up the corners of `count` intervals, and say where few digits cancelled."""
    bounded = has_upper_end(rows)
    width = np.where(bounded, _widths(rows), 0.0)
    bit = bounded * (1 << bounded.cumsum(axis=0, dtype=np.int8)) >> 1
    points = rows._replace(increment=None)
    lowest = point_terms(params, points)
    total, d_params = np.ones(len(lowest.value)), np.array(lowest.d_params)
    d_lower, d_width = lowest.gradient.cumulative.copy(), np.zeros(width.shape)
    for corner in range(1, 2**count):
        upper = (bit & corner) > 0
        moved = points._replace(cumulative=rows.cumulative + upper * width)
        terms = point_terms(params, moved)
        share = np.exp(np.minimum(terms.value - lowest.value, 0.0))
        share *= (-1) ** corner.bit_count()
        total += share
        d_params += share * np.array(terms.d_params)
        slope = share * terms.gradient.cumulative
        d_lower += slope
        d_width += slope * upper
    # A log far from 0 has fewer digits to lose.
    trusted = total > _LEAST_SHARE * np.clip(np.abs(lowest.value) / 10, 1, 1000)
    total = np.where(trusted, total, 1.0)
    slopes = HazardGradient(d_lower / total, increment=d_width / total)
    return Terms(lowest.value + np.log(total), list(d_params / total), slopes), trusted
