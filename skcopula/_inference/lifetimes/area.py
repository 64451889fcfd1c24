"""The area under survival curves: E[min(T, horizon)] = integral of S over (0, horizon).

A curve is 1 up to its `start` and 0 from its `end`. Between them, a step function is
summed exactly. A smooth one is integrated between its breakpoints, in the variable x of

    t = start + scale exp(sinh x),    scale = median - start

Far out, a tail S(t) = c t^-a adds t S(t) / (a - 1), or is infinite if a <= 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._copulas.numerics.adaptive_quadrature import integrate
from ..._margins.lifetime_summaries import LARGEST_BOUND
from ..._utils import Array
from .base import Lifetimes

_ROUND_OFF = 1e-12
_NEAREST = np.exp(-28.0)  # the share of the scale within which S counts as 1
# The logs of the multiples of the scale at which a tail is examined.
_LADDER = np.append(np.arange(0.0, 32, 2), np.arange(32.0, 257, 8))
# A survival below this may be rounding, or the clipping of another library.
_FAINT = 1.5 * np.exp(-LARGEST_BOUND)
_STABLE = 1e-5  # the change in the exponent a within which a tail is a power
_FLOOR = 1e-6  # is added to the integrand, which then needs no panels where it is faint
_HALVINGS = 10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
# Where a sum over steps is cut into groups, as shares of their number and of the time.
_BY_RANK = np.append(np.linspace(0, 1, 20), np.geomspace(1e-3, 0.03, 5))
_BY_TIME = np.linspace(0, 1, 10)


class Span(NamedTuple):
    """The (rows,) times up to which curves are 1, and from which they are 0."""

    start: Array
    end: Array

    @classmethod
    def of(cls, lifetimes: Lifetimes, model: Any) -> Span:
        """Only a row's own breakpoints are tried, such as the time it has survived."""
        times = _by_row(lifetimes, model)
        before, after = _around(lifetimes, model, times)
        start = times.max(axis=1, where=before >= 1 - _ROUND_OFF, initial=0.0)
        return cls(start, times.min(axis=1, where=after == 0, initial=np.inf))

    def until(self, horizon: Array | float) -> Span:
        return Span(np.minimum(self.start, horizon), np.minimum(self.end, horizon))

    def take(self, rows: Array) -> Span:
        return Span(self.start[rows], self.end[rows])


class Rule(NamedTuple):
    """A coarse quadrature, which is enough to tell how the area moves with a model."""

    times: Array  # (k,) or (rows, k)
    weights: Array  # likewise
    tail: Array | None = None  # (rows, 2) times on a power tail; 0 where there is none
    jumps: Array | None = None  # (rows, j) the falls at the rows' own breakpoints

    def area(self, lifetimes: Lifetimes, model: Any) -> Array:
        """The (rows,) areas, less some constant."""
        total = (lifetimes.survival(model, self.times) * self.weights).sum(axis=1)
        if self.tail is not None:
            total += _power_tail(lifetimes, model, self.tail)
        if self.jumps is not None:  # a common shock's time moves with the margins
            total += (self.jumps * _by_row(lifetimes, model)).sum(axis=1)
        return total

    def tail_index(self, lifetimes: Lifetimes, model: Any) -> Array:
        """The (rows,) 1 / a of power tails, and 0 for lighter ones."""
        if self.tail is None:
            return np.zeros(len(lifetimes))
        exponent = _exponents(lifetimes.survival(model, self.tail), self.tail)[:, 0]
        return 1 / np.where(exponent > 0, exponent, np.inf)


def _by_row(lifetimes: Lifetimes, model: Any) -> Array:
    times = lifetimes.breakpoints(model).by_row
    if times is None:
        return np.empty((len(lifetimes), 0))
    return np.where(times < np.inf, times, 0.0)


def _around(lifetimes: Lifetimes, model: Any, times: Array) -> list[Array]:
    """S just before and at (rows, j) times."""
    if not times.size:
        return [times, times]
    both = np.hstack([np.nextafter(times, 0.0), times])
    return np.hsplit(lifetimes.survival(model, both), 2)


def _edges(lifetimes: Lifetimes, model: Any, span: Span) -> Array:
    """The (rows, j) rising ends of the pieces on which the curves are smooth."""
    shared = lifetimes.breakpoints(model).shared
    shared = shared[shared < span.end.max()]
    everyone = np.broadcast_to(shared, (len(lifetimes), len(shared)))
    edges = np.column_stack([*span, everyone, _by_row(lifetimes, model)])
    return np.sort(np.clip(edges, span.start[:, None], span.end[:, None]), axis=1)


def sum_of_steps(lifetimes: Lifetimes, model: Any, span: Span) -> Array:
    """The exact (rows,) areas under step functions, up to finite ends."""
    shared, by_row, _ = lifetimes.breakpoints(model)
    shared = np.union1d(0.0, shared[shared < span.end.max()])
    areas = np.empty(len(lifetimes))
    for rows, some in lifetimes.in_chunks(len(shared)):
        part = span.take(rows)
        before: Array | float
        if by_row is None:
            times, before = shared, 0.0
            widths = np.diff(np.minimum(np.append(shared, np.inf), part.end[:, None]))
        else:
            edges, before = _edges(some, model, part), part.start
            times, widths = edges[:, :-1], np.diff(edges)
        areas[rows] = before + np.einsum(
            "rk,rk->r", some.survival(model, times), widths
        )
    return areas


def rule_of_steps(lifetimes: Lifetimes, model: Any, span: Span) -> Rule:
    """The midpoint rule on groups of steps, which are single ones if they are few."""
    knots = np.union1d([0.0, np.inf], lifetimes.breakpoints(model).shared)
    is_shared = not (np.ptp(span.start) or np.ptp(span.end))
    start, end = (ends[:1, None] if is_shared else ends[:, None] for ends in span)
    first, last = np.searchsorted(knots, start), np.searchsorted(knots, end)
    by_rank = knots[(first + (last - first) * _BY_RANK).round().astype(int)]
    edges = np.hstack([by_rank, start + (end - start) * _BY_TIME])
    edges = np.sort(np.clip(edges, start, end), axis=1)
    times, widths = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges)
    return Rule(times[0], widths[0]) if is_shared else Rule(times, widths)


def _exponents(survival: Array, times: Array) -> Array:
    """The a of S(t) = c t^-a, between each time and the next."""
    with np.errstate(all="ignore"):
        return -np.diff(np.log(survival)) / np.diff(np.log(times))


def _power_tail(lifetimes: Lifetimes, model: Any, times: Array) -> Array:
    """The areas past the later of (rows, 2) times, where those are not 0."""
    survival = lifetimes.survival(model, times)
    exponent = _exponents(survival, times)[:, 0]
    with np.errstate(all="ignore"):
        area = times[:, 1] * survival[:, 1] / (exponent - 1)
    area[exponent <= 1 + _STABLE] = np.inf
    return np.where(times[:, 1] * survival[:, 1] > 0, area, 0.0)


def _examine_tail(
    lifetimes: Lifetimes, model: Any, start: Array, scale: Array
) -> tuple[Array, Array]:
    """Where endless curves stop being integrated, and the times of any power tail."""
    times = start[:, None] + scale[:, None] * np.exp(_LADDER)
    survival, rungs = lifetimes.survival(model, times), np.arange(len(_LADDER))
    # A faint value is trusted while the next one shows that the curve still falls.
    following = np.column_stack([survival[:, 1:], survival[:, -1] / 4])
    falls = (following > 1e-300) & (following < survival / 2)
    trusted = np.logical_and.accumulate((survival > _FAINT) | falls, axis=1)
    n_trusted = trusted.sum(axis=1, keepdims=True)
    drift = np.full(trusted.shape, np.inf)
    with np.errstate(all="ignore"):
        drift[:, 2:] = np.abs(np.diff(_exponents(survival, times)))
    drift[:, -1] = np.fmin(drift[:, -1], _STABLE)  # nothing further out is known
    is_far = trusted & ((rungs == n_trusted - 1) | (following < 1e-9))
    is_power = is_far & (drift <= _STABLE)
    has_tail = is_power.any(axis=1, keepdims=True)
    # Of the far rungs, the steadiest has the least of both rounding and curvature.
    steadiest = np.where(is_power, drift, np.inf).argmin(axis=1)[:, None]
    last = np.where(has_tail, steadiest, n_trusted)
    tail = np.take_along_axis(times, last + np.array([-1, 0]), axis=1)
    return tail[:, 1], tail * has_tail


def _packed(row: Array, values: Array, n_rows: int) -> tuple[Array, Array]:
    """Each row's share of (p, k) values, padded with 0, and the place of each there."""
    order, counts = np.argsort(row, kind="stable"), np.bincount(row, minlength=n_rows)
    place = np.empty(len(row), dtype=int)
    place[order] = np.arange(len(row)) - (counts.cumsum() - counts)[row[order]]
    table = np.zeros((n_rows, max(counts.max(), 1), values.shape[1]))
    table[row, place] = values
    return table.reshape(n_rows, -1), place


def _survival_of(lifetimes: Lifetimes, model: Any, row: Array, times: Array) -> Array:
    """S at (p, k) times, each line of which belongs to some row."""
    rows, row = np.unique(row, return_inverse=True)
    table, place = _packed(row, times, len(rows))
    some = lifetimes if len(rows) == len(lifetimes) else lifetimes.take(rows)
    survival = some.survival(model, table)
    return survival.reshape(len(rows), -1, times.shape[1])[row, place]


def integral(lifetimes: Lifetimes, model: Any, span: Span) -> tuple[Array, Rule]:
    """The (rows,) areas under curves that are smooth between their breakpoints."""
    size, (start, end) = len(lifetimes), span
    median = lifetimes.inverse(model, np.full((size, 1), np.log(2)))[:, 0]
    unknown, scale = np.isnan(median), np.minimum(median, end) - start
    infinite = scale == np.inf
    scale = np.where((scale > 0) & ~infinite, scale, 1.0)
    tail = None
    if (endless := (end == np.inf) & ~infinite & ~unknown).any():
        edges = _edges(lifetimes, model, span)
        last = edges.max(axis=1, where=edges < np.inf, initial=0.0)
        far, tail = _examine_tail(lifetimes, model, last, np.maximum(scale, last))
        end, tail = np.where(endless, far, end), tail * endless[:, None]
    beyond = np.zeros(size) if tail is None else _power_tail(lifetimes, model, tail)
    beyond[infinite], beyond[unknown] = np.inf, np.nan
    end = np.where(np.isfinite(beyond), end, start)
    near = np.minimum(start + _NEAREST * scale, end)
    edges = _edges(lifetimes, model, Span(near, end))
    row, piece = np.nonzero(np.diff(edges) > 1e-14 * edges[:, 1:])
    if not len(row):
        return near + beyond, Rule(np.zeros(1), np.zeros(1))
    ends = np.array([edges[row, piece], np.nextafter(edges[row, piece + 1], 0.0)])

    def nodes(owner: Array, x: Array) -> tuple[Array, Array]:
        """The times at points of some pieces, and dt/dx."""
        lived = scale[row[owner], None] * np.exp(np.sinh(x))
        times = np.clip(start[row[owner], None] + lived, *ends[:, owner, None])
        return times, lived * np.cosh(x)

    def log_integrand(owner: Array, x: Array) -> Array:
        times, slope = nodes(owner, x)
        survival = np.fmax(_survival_of(lifetimes, model, row[owner], times), 0.0)
        return np.log(survival * slope / scale[row[owner], None] + _FLOOR)

    lived = np.maximum((ends - start[row]) / scale[row], _NEAREST)
    low, high = np.arcsinh(np.log(lived))
    high = np.maximum(high, low + 1e-14)
    # A piece need be precise only beside the whole area, which is about the scale.
    owner, points, log_mass = integrate(
        log_integrand, low, high, floor=-1.0, most_halvings=_HALVINGS
    )
    left, length = points[:, :1], points[:, -1:] - points[:, :1]
    mass = np.exp(log_mass).sum(axis=1) - _FLOOR * length[:, 0]
    areas = near + scale * np.bincount(row[owner], mass, size) + beyond
    kept = mass > 1e-9
    times, slope = nodes(owner[kept], (left + length * (_NODES + 1) / 2)[kept])
    tables = times, slope * length[kept] * _WEIGHTS / 2
    times, weights = (_packed(row[owner[kept]], table, size)[0] for table in tables)
    by_row = _by_row(lifetimes, model)
    jumps = np.subtract(*_around(lifetimes, model, by_row)) * (by_row < end[:, None])
    return areas, Rule(times, weights, tail, jumps if (jumps > 1e-9).any() else None)
