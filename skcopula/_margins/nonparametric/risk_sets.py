"""Risk sets, and the Kaplan-Meier, Nelson-Aalen and Breslow estimators made of them.

Record i has the weight w_i, the event indicator delta_i and the relative hazard r_i,
which is 1 without covariates. At the event time t_j of a stratum, d_j records fail, and

    W_j  = sum of w_i      over those who fail at t_j
    R_j  = sum of w_i r_i  over the risk set, where entry_i < t_j <= time_i
    D_j  = sum of w_i r_i  over those who fail at t_j
    S_jk = R_j - (k / d_j) D_j,  for k = 0, ..., d_j - 1

Breslow's (1974) rule for ties lets each of the d_j events see the whole risk set R_j.
Efron's (1977) takes them in turn: the k-th sees S_jk, from which a share k / d_j of
every tied record has gone. The cumulative hazard H jumps at t_j by

    PRODUCT_LIMIT  -log(1 - W_j / R_j)         Kaplan and Meier's (1958) estimator
    BRESLOW        W_j / R_j                   Breslow's; Nelson-Aalen if r = 1
    EFRON          (W_j / d_j) sum_k 1 / S_jk  the same under Efron's rule

The influence function of record i on Q = sum_j a_j dH_j is, by the chain rule,

    dQ/dw_i = delta_i a_j(i) d(dH_j(i))/dW + r_i b_i
    b_i     = sum_{e(i) < j <= j(i)} a_j d(dH_j)/dR + delta_i a_j(i) d(dH_j(i))/dD

where j(i) is the last event time that it reached, e(i) is the last up to its entry, and
a is called the adjoint of the jumps. All these sums are cumulative, or differences of
two that are, so only the sort costs more than O(n). A record with a covariate path
counts as one left-truncated record per episode (Andersen and Gill 1982).

Arrays run over the *event-time index* j. Each stratum has one index for the time before
its first event, and then one for each of its distinct event times.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._data.outcomes import MarginData
from ..._utils import Array

PRODUCT_LIMIT, BRESLOW, EFRON = "product", "breslow", "efron"
# Efron's rule has a term for each event. Past this many at one time, runs of terms are
# summed by a three-point Gauss rule, so that large frequencies cost nothing.
_EXACT_TERMS = 64
_RUN_GROWTH = 1.1
_SORT_FIRST_FROM = 1_000
# A difference of sums keeps about ten digits while it is this share of them.
_CANCELS_BELOW = 1e-6


def step_keys(time: Array, stratum: Array | None) -> Array:
    """Numbers that sort by stratum and then by time, as complex ones do in NumPy."""
    if stratum is None:
        return time
    keys = stratum.astype(complex)
    keys.imag = time
    return keys


def search(knots: Array, keys: Array) -> Array:
    """How many of the sorted knots are at most each key."""
    if min(len(knots), len(keys)) < _SORT_FIRST_FROM:
        return np.searchsorted(knots, keys, "right")
    # Keys in order are found so much faster that sorting them pays.
    order, counts = np.argsort(keys), np.empty(len(keys), dtype=np.intp)
    counts[order] = np.searchsorted(knots, keys[order], "right")
    return counts


def count_records(data: MarginData) -> Array:
    """How many records each one stands for: its frequency, if weights are counts."""
    if data.weight is not None and not data.sampling:
        counts = np.round(data.weight)
        if np.abs(data.weight - counts).max() < 1e-3:
            return np.maximum(counts, 1.0)
    return np.ones(len(data.time))


def without_rounding(add: Callable[[Array], Array], values: Array) -> Array:
    """Apply a function that only adds and subtracts values, with exact partial sums.

    The values are cut into parts, each on a grid so coarse that its sums are exact.
    Source: Rump, Ogita and Oishi (2008), Accurate floating-point summation, part I.
    """
    total = add(np.zeros(values.shape))
    while values.any() and np.isfinite(values).all():
        bound = np.abs(values).sum(axis=-1, keepdims=True)
        shift = np.ldexp(4.0, np.frexp(bound)[1])
        part = (values + shift) - shift
        total += add(part)
        values = values - part
    return total + add(values)


class EfronTerms(NamedTuple):
    """The terms (j, k) of Efron's rule, for all event times together."""

    time_index: Array  # j
    gone: Array  # k / d_j
    share: Array  # 1 / d_j, times the number of terms that a Gauss node stands for

    @classmethod
    def of(cls, counts: Array) -> EfronTerms:
        """The terms, given d_j."""
        listed = np.minimum(counts, _EXACT_TERMS).astype(int)
        index = np.repeat(np.arange(len(counts)), listed)
        # d_j - k runs up from 1, so the terms that differ most are the exact ones.
        remaining = np.arange(len(index)) - (listed.cumsum() - listed)[index] + 1.0
        parts, done = [(index, remaining, np.ones(len(index)))], _EXACT_TERMS
        while (index := np.flatnonzero(counts > done)).size:
            end = int(done * _RUN_GROWTH)
            length = np.minimum(counts[index], end) - done
            middle = done + (length + 1) / 2
            square = np.maximum(3 * length**2 - 7, 1.0) / 20  # of the nodes' distance
            outer = length * (length**2 - 1) / (24 * square)  # each outer one's weight
            parts.append((index, middle, length - 2 * outer))
            parts += [(index, middle + side * square**0.5, outer) for side in (-1, 1)]
            done = end
        index, remaining, size = map(np.concatenate, zip(*parts, strict=True))
        return cls(index, 1 - remaining / counts[index], size / counts[index])


class HazardJumps(NamedTuple):
    """The jumps dH_j of the baseline cumulative hazard, and their derivatives."""

    size: Array
    d_events: Array  # in W_j
    d_at_risk: Array  # in R_j
    d_failing: Array  # in D_j


class RiskSets:
    """Who is at risk, and who fails, at each distinct event time of each stratum.

    Its arrays run over `episodes`, which are the records unless those have paths.
    """

    exact = False  # whether differences of sums are taken `without_rounding`

    def __init__(self, data: MarginData, n_strata: int = 1) -> None:
        self.record: Array | None = None  # to which each episode belongs
        if data.path is not None:
            data, self.record = data.episodes()
        self.episodes, self.event, self.weight = data, data.event, data.frequencies
        if data.entry is not None:  # nobody fails without having been at risk
            self.event = data.event & (data.entry < data.time)
        keys = step_keys(data.time, data.stratum)
        order = np.argsort(keys)
        keys = keys[order]
        is_new = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
        rank = is_new.cumsum() - 1  # among the distinct times, censored or not
        is_knot = np.bincount(rank, self.event[order]) > 0
        knots = keys[is_new][is_knot]
        self.time_index = np.empty(len(keys), dtype=np.intp)  # j(i)
        self.time_index[order] = is_knot.cumsum()[rank]
        if data.stratum is None:
            self.times, self.knot_strata = knots, None
            self.starts = np.array([0, len(knots) + 1])
        else:
            self.time_index += data.stratum
            self.times, self.knot_strata = knots.imag.copy(), knots.real.astype(np.intp)
            sizes = np.bincount(self.knot_strata, minlength=n_strata) + 1
            self.starts = np.append(0, sizes.cumsum())
        self.n_indices = int(self.starts[-1])
        self.n_events = self.add_up(self.event * self.weight, self.time_index)  # W_j
        self.n_records = self.add_up(self.event * count_records(data), self.time_index)
        self.entry_index: Array | None = None  # e(i)
        if data.entry is not None and data.entry.any():
            self.entry_index = self._index_at_entry(knots, data.entry)

    def _index_at_entry(self, knots: Array, entry: Array) -> Array:
        """e(i). An episode that continues the one before it needs no search."""
        stratum = self.episodes.stratum
        keys = step_keys(entry, stratum)
        stops = step_keys(self.episodes.time, stratum)
        fresh = np.flatnonzero(keys != np.roll(stops, 1))
        index = np.roll(self.time_index, 1)
        index[fresh] = search(knots, keys[fresh])
        if stratum is not None:
            index[fresh] += stratum[fresh]
        return index

    @cached_property
    def terms(self) -> EfronTerms:
        return EfronTerms.of(self.n_records)

    @cached_property
    def tied(self) -> Array:
        """The positions of the events that share their time with another."""
        return np.flatnonzero(self.event & (self.n_records > 1)[self.time_index])

    def under(self, ties: str) -> RiskSets:
        """These risk sets with the `terms` of a rule for ties, none of them empty."""
        sets = copy.copy(self)
        if ties == BRESLOW:
            index = np.flatnonzero(self.n_records)
            sets.terms = EfronTerms(index, np.zeros(len(index)), np.ones(len(index)))
            sets.tied = sets._tied_index = index[:0]
        elif not (kept := self.terms.share > 1e-15).all():
            sets.terms = EfronTerms(*(part[kept] for part in self.terms))
        return sets

    @property
    def followed_later(self) -> Array:
        """By event-time index, whether someone enters its stratum then or later."""
        if self.entry_index is None:
            return np.zeros(self.n_indices, dtype=bool)
        return self.onwards(self.add_up(self.weight, self.entry_index)) > 0

    @cached_property
    def _tied_index(self) -> Array:
        return self.time_index[self.tied]

    @cached_property
    def _first_episodes(self) -> Array:
        assert self.record is not None
        return np.flatnonzero(np.diff(self.record, prepend=-1))

    def add_up(self, values: Array, time_index: Array) -> Array:
        """Sum (..., k) values by their event-time indices, to (..., n_indices)."""
        if values.ndim == 1 and len(values):
            return np.bincount(time_index, values, self.n_indices)
        sums = np.empty((*values.shape[:-1], self.n_indices))
        for row in np.ndindex(values.shape[:-1]):
            sums[row] = np.bincount(time_index, values[row], self.n_indices)
        return sums

    def up_to(self, values: Array) -> Array:
        """Sums over each event time and the earlier ones of its stratum."""
        sums = np.empty(values.shape)
        for start, end in pairwise(self.starts):
            np.cumsum(values[..., start:end], axis=-1, out=sums[..., start:end])
        return sums

    def onwards(self, values: Array) -> Array:
        """Sums over each event time and the later ones of its stratum."""
        sums = np.empty(values.shape)
        for start, end in pairwise(self.starts):
            backwards = values[..., start:end][..., ::-1]
            np.cumsum(backwards, axis=-1, out=sums[..., start:end][..., ::-1])
        return sums

    def by_record(self, values: Array) -> Array:
        """Sum (..., episodes) values to (..., records)."""
        if self.record is None:
            return values
        return np.add.reduceat(values, self._first_episodes, axis=-1)

    def precise_for(self, weighted: Array) -> RiskSets:
        """These risk sets, made `exact` if later entrants dwarf some R_j of w_i r_i."""
        if self.entry_index is None or self.exact:
            return self
        staying = self.onwards(self.add_up(weighted, self.time_index))
        waiting = self.onwards(self.add_up(weighted, self.entry_index))
        cancels = waiting > (1 - _CANCELS_BELOW) * staying
        if not (cancels & (self.n_records > 0)).any():
            return self
        sets = copy.copy(self)
        sets.exact = True
        return sets

    def precise_by_term(self, weighted: Array) -> tuple[RiskSets, Array]:
        """The risk sets that are `precise_for` w_i r_i, and their S_jk."""
        total = self.by_term(weighted)
        if total.min(initial=np.inf) > _CANCELS_BELOW * weighted.sum():
            return self, total
        sets = self.precise_for(weighted)
        return sets, total if sets is self else sets.by_term(weighted)

    def at_risk(self, values: Array) -> Array:
        """Sum the records' values over the risk set of each event time."""
        if (entry_index := self.entry_index) is None:
            return self.onwards(self.add_up(values, self.time_index))

        def add(part: Array) -> Array:
            leaving = self.add_up(part, self.time_index)
            return self.onwards(leaving - self.add_up(part, entry_index))

        return without_rounding(add, values) if self.exact else add(values)

    def over_follow_up(self, values: Array) -> Array:
        """Sum (..., n_indices) values over the times when each record is at risk."""
        if (entry_index := self.entry_index) is None:
            return self.up_to(values).take(self.time_index, axis=-1)

        def add(part: Array) -> Array:
            sums = self.up_to(part)
            return sums.take(self.time_index, axis=-1) - sums.take(entry_index, axis=-1)

        return without_rounding(add, values) if self.exact else add(values)

    def by_term(self, values: Array) -> Array:
        """sum_i c_ijk values_i, for each term. For w_i r_i, that is S_jk.

        c_ijk is the share of record i that is in the term's risk set: 1 - k / d_j if
        it fails at t_j, 1 if it is at risk otherwise, and 0 if it is not.
        """
        index, gone, _ = self.terms
        sums = self.at_risk(values).take(index)
        if self.tied.size:
            failing = self.add_up(values.take(self.tied), self._tied_index)
            sums -= gone * failing.take(index)
        return sums

    def while_at_risk(self, values: Array) -> Array:
        """sum_jk c_ijk values_jk, for each record: the transpose of `by_term`."""
        index, gone, _ = self.terms
        sums = self.over_follow_up(self.add_up(values, index))
        if self.tied.size:
            missed = self.add_up(values * gone, index)
            sums[self.tied] -= missed.take(self._tied_index)
        return sums

    def jumps(self, risk: Array, rule: str) -> HazardJumps:
        """dH_j under one of the three rules, given the relative hazards r_i."""
        events, weighted = self.n_events, risk * self.weight
        sets = self.precise_for(weighted)
        if rule == EFRON:
            (index, gone, share), total = self.terms, sets.by_term(weighted)
            parts = share / total, share / total**2, share * gone / total**2
            first, second, failing = (self.add_up(part, index) for part in parts)
            derivatives = first, -events * second, events * failing
            return HazardJumps(events * first, *derivatives)
        at_risk = sets.at_risk(weighted)
        if self.entry_index is not None:  # where all fail, rounding must spare nobody
            counted = 1.0 * (self.weight > 0)
            n_failing = self.add_up(counted * self.event, self.time_index)
            failing = self.add_up(weighted * self.event, self.time_index)
            at_risk = np.where(self.at_risk(counted) == n_failing, failing, at_risk)
        at_risk = np.where(events > 0, at_risk, 1.0)
        hazard, zeros = np.minimum(events / at_risk, 1.0), np.zeros(self.n_indices)
        if rule == BRESLOW:
            return HazardJumps(hazard, 1 / at_risk, -hazard / at_risk, zeros)
        with np.errstate(divide="ignore"):  # the curve may reach 0, and stays there
            size = -np.log1p(-hazard)
            d_events = np.where(hazard < 1, 1 / (at_risk * (1 - hazard)), 0.0)
        return HazardJumps(size, d_events, -hazard * d_events, zeros)

    def through_risk(self, adjoint: Array, jumps: HazardJumps) -> Array:
        """(k, m): b_i, the derivative in w_i r_i, given (k, n_indices) adjoints."""
        total = self.over_follow_up(adjoint * jumps.d_at_risk)
        index = self._tied_index
        total[..., self.tied] += adjoint[..., index] * jumps.d_failing[index]
        return total

    def through_events(self, adjoint: Array, jumps: HazardJumps) -> Array:
        """(k, m): the first term of dQ/dw_i, which comes through W_j."""
        return (adjoint * jumps.d_events).take(self.time_index, axis=-1) * self.event

    def influence(self, adjoint: Array, jumps: HazardJumps, risk: Array) -> Array:
        """(k, m): dQ/dw_i, with the relative hazards fixed."""
        by_event = self.through_events(adjoint, jumps)
        sets = self.precise_for(risk * self.weight)
        return by_event + risk * sets.through_risk(adjoint, jumps)
