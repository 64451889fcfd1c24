"""Archimedean copulas: C = L(s), with s = sum(phi(H_j)).

The generator phi is the inverse of a frailty's Laplace transform L, at u = exp(-H). So

    l = log((-1)^k L^(k)(s)) + sum(e_j log phi'(H_j))

Each family has that in closed form, and narrow intervals are a short series of such
terms (`narrow_intervals.py`). Wide intervals and very many events take one integral
over the frailty instead (`frailty/base.py`). Source: Oakes (1989); Prenen, Braekers and
Duchateau (2017).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._combinations import CopulaCan
from ..._data.hazards import HazardGradient, Hazards
from ..._utils import Array, chunks
from ..base import FEW_MEMBERS, Copula
from ..failure_count import Count
from ..frailty.base import Evidence, Frailty, d_log_failure, log_failure
from ..frailty.failure_count import Steps, frailty_tail
from ..interval_censoring import MAX_CORNER_INTERVALS, Rectangles
from ..likelihood_terms import (
    Params,
    Terms,
    by_routes,
    has_upper_end,
    in_chunks,
    increments,
    recompute,
    take_params,
)
from ..numerics.adaptive_quadrature import NODES_PER_PANEL, owned_log_sum
from ..numerics.log_scale import TINY, log1mexp, log_sum_exp
from .narrow_intervals import Derivative, FrailtyMean, mean_by_series

_NODES, _WEIGHTS = legendre.leggauss(3)
# A few intervals take their corners, unless they span less than this share of all H.
_NARROW = 0.05


class Generator(NamedTuple):
    """The generator phi as a function of H = -log u, which rises from phi(0) = 0."""

    log_value: Array
    log_slope: Array  # of its derivative in H
    curvature: Array  # the derivative of `log_slope` in H
    d_log_value: Sequence[Array]  # in each parameter
    d_log_slope: Sequence[Array]


class Rise(NamedTuple):
    """log(phi(H + increment) - phi(H)), and its derivatives."""

    log_value: Array
    d_lower: Array
    d_increment: Array
    d_params: Array


class Archimedean(Copula):
    """A family that supplies its generator, the inverse, and its frailty.

    Those give the likelihood of any cluster. `_closed_terms` is an optional fast path.
    `HasGenerator` describes the methods that follow from the generator.
    """

    can = Copula.can | CopulaCan.GIVE_GENERATOR
    frailty: Frailty
    max_members: float = 1_000_000
    most_by_subsets, most_counted = 6, np.inf
    # Closed forms that need a table of polynomials serve up to this many events.
    most_closed_events: float = 100

    @abstractmethod
    def generator(self, params: Params, cumulative: Array) -> Generator:
        """The generator at cumulative hazards that are positive and finite."""

    @abstractmethod
    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        """The cumulative hazard at which the generator's log is `log_s`."""

    @abstractmethod
    def _closed_derivative(
        self, params: Params, order: Array, log_s: Array
    ) -> Derivative:
        """`laplace_derivative`, for orders from 1 to `most_closed_events`."""

    def laplace_derivative(
        self, params: Params, order: Array, log_s: Array
    ) -> Derivative:
        """log((-1)^N L^(N)(s)), and its derivatives in log s and in the parameters."""
        few = order <= self.most_closed_events
        if few.all():
            return self._closed_derivative(params, order, log_s)
        fields = np.empty((2 + len(params), len(order)))
        if few.any():
            some = take_params(params, few), order[few], log_s[few]
            value, d_log_s, d_params = self._closed_derivative(*some)
            fields[:, few] = value, d_log_s, *d_params
        no_rises = np.empty((0, np.count_nonzero(~few)))
        evidence = Evidence(order[~few], log_s[~few], no_rises, no_rises)
        mean = self._mean_by_quadrature(take_params(params, ~few), evidence)
        fields[:, ~few] = mean.value, mean.d_log_s, *mean.d_params
        return fields[0], fields[1], list(fields[2:])

    def log_generator(self, params: Params, cumulative: Array) -> Array:
        inside = (cumulative > 0) & (cumulative < np.inf)
        value = self.generator(params, np.where(inside, cumulative, 1.0)).log_value
        return np.where(inside, value, np.where(cumulative > 0, np.inf, -np.inf))

    def log_generator_slope(self, params: Params, cumulative: Array) -> Array:
        return self.generator(params, cumulative).log_slope

    def cross_ratio(self, params: Params, cumulative: Array) -> Array:
        return 1 + self.generator(params, np.maximum(cumulative, TINY)).curvature

    def _closed_terms(self, params: Params, block: Hazards) -> Terms:
        """`_terms` in closed form, for up to `most_closed_events` events."""
        return self.frailty_terms(params, block)

    def _terms(self, params: Params, block: Hazards) -> Terms:
        if len(block.event) <= self.most_closed_events:
            return self._closed_terms(params, block)
        few = block.event.sum(axis=0) <= self.most_closed_events
        routes = [(few, self._closed_terms), (~few, self.frailty_terms)]
        return by_routes(params, block, routes)

    def _interval_terms(self, params: Params, block: Hazards) -> Terms:
        if len(block.event) <= 2:  # the few corners or nodes of a pair cost less
            return self._wide_terms(params, block)
        bounded = has_upper_end(block)
        spans = np.where(bounded, increments(block), 0.0).sum(axis=0)
        narrow = (spans > 0) & (spans < _NARROW * block.cumulative.sum(axis=0))
        tried = narrow | (bounded.sum(axis=0) > MAX_CORNER_INTERVALS)
        series = partial(self._at_any_link_value, self._series_terms)
        return by_routes(params, block, [(tried, series), (~tried, self._wide_terms)])

    def _wide_terms(self, params: Params, block: Hazards) -> Terms:
        """The terms of any clusters, by corners or else by quadrature."""
        stable = partial(self._at_any_link_value, self.frailty_terms)
        return Rectangles(self.point_terms, stable)(params, block)

    def _series_terms(self, params: Params, block: Hazards) -> Terms:
        """The terms of clusters with intervals, by the series wherever it converges."""
        phi = self.generator(params, np.maximum(block.cumulative, TINY))
        bounded = has_upper_end(block)
        rise = self._rises(params, block, bounded)
        log_rises = np.full(bounded.shape, -np.inf)
        log_rises[bounded] = rise.log_value
        shown = block.event.sum(axis=0), log_sum_exp(phi.log_value)[0], log_rises
        mean, converged = mean_by_series(self.laplace_derivative, params, *shown)
        terms = _chain_rule(block, phi, rise, mean, mean.d_log_rises[bounded])
        return recompute(terms, ~converged, self._wide_terms, params, block)

    def frailty_terms(self, params: Params, block: Hazards) -> Terms:
        """The terms of any clusters, off independence, by one integral for each."""
        cost = max(len(block.event), 64)
        return in_chunks(self._integrated, params, block, cost)

    def _integrated(self, params: Params, block: Hazards) -> Terms:
        phi = self.generator(params, np.maximum(block.cumulative, TINY))
        bounded = has_upper_end(block)
        rise = self._rises(params, block, bounded)
        evidence, row = _evidence(block, phi.log_value, bounded, rise.log_value)
        mean = self._mean_by_quadrature(params, evidence)
        weight = mean.d_log_rises[row, np.nonzero(bounded)[1]]
        return _chain_rule(block, phi, rise, mean, weight)

    def _mean_by_quadrature(self, params: Params, evidence: Evidence) -> FrailtyMean:
        posterior = self.frailty.posterior_for_means(params, evidence)
        owner, log_z = posterior.owner, posterior.density.log_z
        exposure = np.exp(np.minimum(log_z + evidence.log_s[owner, None], 300))
        d_log_z = evidence.n_events[owner, None] - exposure
        d_log_rises = np.zeros(evidence.repeats.shape)
        for part in chunks(len(d_log_rises), log_z.size):
            each = d_log_failure(evidence.log_rises[part, owner, None] + log_z)
            d_log_z += np.einsum("mp,mpk->pk", evidence.repeats[part, owner], each)
            sums = (each * posterior.shares).sum(axis=2)
            np.add.at(d_log_rises[part].T, owner, sums.T)
        derivatives = -posterior.mean(exposure), np.array(posterior.d_params(d_log_z))
        return FrailtyMean(
            posterior.log_total, evidence.log_s, *derivatives, d_log_rises
        )

    def _rises(self, params: Params, block: Hazards, bounded: Array) -> Rise:
        """The rises of the intervals, flat."""
        increment = np.empty(0) if block.increment is None else block.increment[bounded]
        at_intervals = take_params(params, np.nonzero(bounded)[1])
        return self._rise(at_intervals, block.cumulative[bounded], increment)

    def _rise(self, params: Params, lower: Array, increment: Array) -> Rise:
        at_origin = lower == 0
        lower, increment = np.maximum(lower, TINY), np.maximum(increment, TINY)
        start = self.generator(params, lower)
        end = self.generator(params, lower + increment)
        growth = np.where(at_origin, np.inf, end.log_value - start.log_value)
        narrow = growth < 1e-3
        growth[narrow] = 1.0
        value = end.log_value + log1mexp(-growth)
        d_increment = np.exp(end.log_slope - value)
        d_lower = -d_increment * np.expm1(start.log_slope - end.log_slope)
        d_growth = np.subtract(end.d_log_value, start.d_log_value)
        d_params = end.d_log_value + d_growth * np.exp(-growth) / -np.expm1(-growth)
        if narrow.any():  # the difference has cancelled, so integrate the slope
            points = lower[narrow] + increment[narrow] * (_NODES[:, None] + 1) / 2
            inside = self.generator(take_params(params, narrow), points)
            mean, shares = log_sum_exp(inside.log_slope + np.log(_WEIGHTS / 2)[:, None])
            value[narrow] = mean + np.log(increment[narrow])
            d_lower[narrow] = (shares * inside.curvature).sum(axis=0)
            d_increment[narrow] = np.exp(end.log_slope[narrow] - value[narrow])
            d_params[:, narrow] = (shares * inside.d_log_slope).sum(axis=1)
        return Rise(value, d_lower, d_increment, d_params)

    def _shown(self, params: Params, block: Hazards) -> Evidence:
        bounded = has_upper_end(block)
        log_phi = self.generator(params, np.maximum(block.cumulative, TINY)).log_value
        rises = self._rises(params, block, bounded).log_value
        return _evidence(block, log_phi, bounded, rises)[0]

    def count_tail(self, params: Params, count: Count, reached: bool) -> Array:
        params = self._apart(params, 1e-12)
        lower, later, increment, repeats = count.kinds()
        cluster = np.broadcast_to(count.cluster, lower.shape)

        def log_rise(start: Array, length: Array) -> Array:
            finite, result = length < np.inf, np.full(length.shape, np.inf)
            at = take_params(params, cluster[finite])
            result[finite] = self._rise(at, start[finite], length[finite]).log_value
            return result

        step = later - lower
        rises = log_rise(lower, step), log_rise(later, increment - step)
        steps, evidence = (
            Steps(*rises, repeats, count.rank),
            self._shown(params, count.block),
        )
        return frailty_tail(self.frailty, params, evidence, count, steps, reached)

    def conditional_log_survival(
        self, params: Params, block: Hazards, places: tuple[Array, Array], later: Array
    ) -> Array:
        if len(block.event) <= FEW_MEMBERS or not later.size:
            return super().conditional_log_survival(params, block, places, later)
        # The members of a cluster share its frailty's posterior.
        params = self._apart(params, 1e-14)
        bounded, evidence = has_upper_end(block), self._shown(params, block)
        member, cluster = (np.tile(place, len(later)) for place in places)
        at_places, reached = take_params(params, cluster), later.ravel()
        start, capped = block.cumulative[member, cluster], bounded[member, cluster]
        log_step = self._rise(at_places, start, reached - start).log_value
        # The rise over a member's whole interval, and over what is left of it.
        whole, left = np.full((2, len(start)), np.inf)
        if block.increment is not None:
            at_places = take_params(at_places, capped)
            increment = block.increment[member, cluster][capped]
            whole[capped] = self._rise(at_places, start[capped], increment).log_value
            rest = increment - (reached - start)[capped]
            left[capped] = self._rise(at_places, reached[capped], rest).log_value
        result = self._log_mean_given(params, evidence, cluster, log_step, whole, left)
        result = np.where(reached > start, np.minimum(result, 0), 0.0)
        return result.reshape(later.shape)

    def _log_mean_given(
        self,
        params: Params,
        evidence: Evidence,
        cluster: Array,
        log_step: Array,
        whole: Array,
        left: Array,
    ) -> Array:
        """The log posterior mean of exp(-z step) expm1(-z left) / expm1(-z whole)."""
        log_s = np.logaddexp(evidence.log_s[cluster], log_step)
        # A long step moves the posterior off its nodes. So steps are grouped by how
        # far they move it, in standard deviations, and each group has separate nodes.
        moved = np.sqrt(evidence.n_failures[cluster] + 1) * log_s
        joint = self.inverse_generator(take_params(params, cluster), log_s)
        moved += 2 * np.sqrt(joint)
        order = np.lexsort((log_step, cluster))
        keys = np.array([cluster, np.floor(moved)])[:, order]
        opens = np.concatenate([[True], np.diff(keys).any(axis=0)])
        first, boundaries = order[opens], np.append(np.flatnonzero(opens), len(order))
        group_of = np.cumsum(opens) - 1
        result = -self.frailty.posterior(params, evidence).log_total[cluster]
        for groups in chunks(len(first), max(len(evidence.repeats), 64)):
            leaders = first[groups]
            shifted = evidence.take(cluster[leaders])._replace(log_s=log_s[leaders])
            at_leaders = take_params(params, cluster[leaders])
            posterior = self.frailty.posterior(at_leaders, shifted)
            by_owner = np.argsort(posterior.owner, kind="stable")
            counts = np.bincount(posterior.owner)
            starts = np.cumsum(counts) - counts
            log_shares = np.log(np.maximum(posterior.shares, TINY))
            sorted_places = np.arange(boundaries[groups.start], boundaries[groups.stop])
            for part in chunks(len(sorted_places), NODES_PER_PANEL):
                asked = order[sorted_places[part]]
                group = group_of[sorted_places[part]] - groups.start
                # One row for each step and panel of its group.
                row = np.repeat(np.arange(len(asked)), counts[group])
                rank = np.arange(len(row)) - np.searchsorted(row, row)
                panel = by_owner[starts[group][row] + rank]
                log_z = posterior.density.log_z[panel]
                further = log1mexp(log_step[leaders[group]] - log_step[asked])
                further += log_step[asked]
                further[log_step[asked] == log_step[leaders[group]]] = -np.inf
                exposure = np.exp(np.minimum(log_z + further[row, None], 300))
                logs = log_shares[panel] - exposure
                if np.isfinite(whole[asked]).any():
                    logs += log_failure(log_z + left[asked][row, None])
                    logs -= log_failure(log_z + whole[asked][row, None])
                result[asked] += posterior.log_total[group]
                result[asked] += owned_log_sum(row, logs, len(asked))
        return result


def generator_terms(
    event: Array,
    phi: Generator,
    log_s: Array,
    log_derivative: Array,
    d_log_s: Array,
    d_params: Sequence[Array],
) -> Terms:
    """The chain rule, from G = log((-1)^k L^(k)(s)) and its derivatives to those of l.

    dl/dtheta = dG/dtheta + sum((dG/ds) dphi_j/dtheta + e_j dlog(phi'_j)/dtheta)
    dl/dH_j   = (dG/ds) phi'_j + e_j phi''_j / phi'_j
    """
    d_log_phi = d_log_s * np.exp(phi.log_value - log_s)
    parts = zip(d_params, phi.d_log_value, phi.d_log_slope, strict=True)
    scores = [
        direct + (d_log_phi * d_value + event * d_slope).sum(axis=0)
        for direct, d_value, d_slope in parts
    ]
    d_H = d_log_s * np.exp(phi.log_slope - log_s) + event * phi.curvature
    value = log_derivative + (event * phi.log_slope).sum(axis=0)
    return Terms(value, scores, HazardGradient(d_H))


def _chain_rule(
    block: Hazards, phi: Generator, rise: Rise, mean: FrailtyMean, weight: Array
) -> Terms:
    """`generator_terms` with intervals. `weight` is dl/dlog(rise) for each of them."""
    derivatives = mean.d_log_s, list(mean.d_params)
    terms = generator_terms(block.event, phi, mean.log_s, mean.value, *derivatives)
    if block.increment is None:
        return terms
    bounded = has_upper_end(block)
    cluster, d_increment = np.nonzero(bounded)[1], np.zeros(bounded.shape)
    terms.gradient.cumulative[bounded] += weight * rise.d_lower
    d_increment[bounded] = weight * rise.d_increment
    for total, d_rise in zip(terms.d_params, rise.d_params, strict=True):
        total += np.bincount(cluster, weight * d_rise, len(total))
    return terms._replace(gradient=terms.gradient._replace(increment=d_increment))


def _evidence(
    block: Hazards, log_phi: Array, bounded: Array, log_rises: Array
) -> tuple[Evidence, Array]:
    """Merge tied intervals. Also gives the row in `Evidence` of each flat rise."""
    cluster = np.nonzero(bounded)[1]
    distinct, which, repeats = np.unique(
        cluster + 1j * log_rises, return_inverse=True, return_counts=True
    )
    owner = distinct.real.astype(np.intp)
    row = np.arange(len(owner)) - np.searchsorted(owner, owner)
    table = np.zeros((2, row.max(initial=-1) + 1, bounded.shape[1]))
    table[:, row, owner] = distinct.imag, repeats
    log_s = log_sum_exp(log_phi)[0]
    return Evidence(block.event.sum(axis=0), log_s, *table), row[which]
