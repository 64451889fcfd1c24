"""Counting-process sums for the stepwise margins, all in O(n log n).

Sums are kept by *slot*. Each stratum has one slot for the time before its first event,
and then one for each of its distinct event times.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._data.outcomes import MarginData
from ..._utils import Array

# How H jumps where D of Y fail: by -log(1 - D / Y); by D / Y; or event by event.
PRODUCT, BRESLOW, EFRON = "product", "breslow", "efron"
# Efron's rule has a term for each event. Past this many in one step, runs of terms are
# summed by a Gauss rule, so that large frequencies cost nothing.
_EXACT_TERMS = 64
_RUN_GROWTH = 1.1
_SORT_FIRST_FROM = 1_000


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
    order, found = np.argsort(keys), np.empty(len(keys), dtype=np.intp)
    found[order] = np.searchsorted(knots, keys[order], "right")
    return found


def count_records(data: MarginData) -> Array:
    """How many records each entry stands for: its frequency, if weights are counts."""
    if data.weight is not None and not data.sampling:
        counts = np.round(data.weight)
        if np.abs(data.weight - counts).max() < 1e-3:
            return np.maximum(counts, 1.0)
    return np.ones(len(data.time))


class EfronTerms(NamedTuple):
    """Tied events taken in turn, each with more of them all gone from the risk set."""

    slot: Array
    gone: Array  # the share of the step's events that has left
    share: Array  # the share of the step that the term stands for

    @classmethod
    def of(cls, counts: Array) -> EfronTerms:
        """The terms of slots that hold so many events."""
        listed = np.minimum(counts, _EXACT_TERMS).astype(int)
        slot = np.repeat(np.arange(len(counts)), listed)
        still_there = np.arange(len(slot)) - (listed.cumsum() - listed)[slot] + 1.0
        parts, done = [(slot, still_there, np.ones(len(slot)))], _EXACT_TERMS
        while (slot := np.flatnonzero(counts > done)).size:
            end = int(done * _RUN_GROWTH)
            length = np.minimum(counts[slot], end) - done
            middle = done + (length + 1) / 2
            square = np.maximum(3 * length**2 - 7, 1.0) / 20
            outer = length * (length**2 - 1) / (24 * square)
            parts.append((slot, middle, length - 2 * outer))
            parts += [(slot, middle + side * square**0.5, outer) for side in (-1, 1)]
            done = end
        slot, still_there, size = map(np.concatenate, zip(*parts, strict=True))
        return cls(slot, 1 - still_there / counts[slot], size / counts[slot])


class Jumps(NamedTuple):
    """The jump of H in each slot, and its derivatives in the sums that make it."""

    size: Array
    d_events: Array  # in the weight of the slot's events
    d_at_risk: Array  # in the relative hazard of all who are at risk
    d_failing: Array  # in the relative hazard of those who fail


class RiskSets:
    """The sample at each distinct event time of each stratum."""

    def __init__(self, data: MarginData, n_strata: int = 1) -> None:
        self.event, self.weight = data.event, data.frequencies
        keys = step_keys(data.time, data.stratum)
        order = np.argsort(keys)
        keys = keys[order]
        opens = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
        time_of = opens.cumsum() - 1  # each entry's place among the distinct times
        is_knot = np.bincount(time_of, data.event[order]) > 0
        knots = keys[opens][is_knot]
        self.slot = np.empty(len(keys), dtype=np.intp)  # the last that each one reached
        self.slot[order] = is_knot.cumsum()[time_of]
        if data.stratum is None:
            self.times, self.knot_strata = knots, None
            self.starts = np.array([0, len(knots) + 1])
        else:
            self.slot += data.stratum
            self.times, self.knot_strata = knots.imag.copy(), knots.real.astype(np.intp)
            sizes = np.bincount(self.knot_strata, minlength=n_strata) + 1
            self.starts = np.append(0, sizes.cumsum())
        self.n_slots = int(self.starts[-1])
        self.n_events = self.sum_by_slot(data.event)
        self.n_records = np.bincount(
            self.slot, count_records(data) * data.event, self.n_slots
        )

    @cached_property
    def terms(self) -> EfronTerms:
        """The terms of Efron's rule."""
        return EfronTerms.of(self.n_records)

    def add_up(self, values: Array, slot: Array) -> Array:
        """Add (..., k) values up to (..., n_slots)."""
        if values.ndim == 1 and len(values):
            return np.bincount(slot, values, self.n_slots)
        sums = np.empty((*values.shape[:-1], self.n_slots))
        for row in np.ndindex(values.shape[:-1]):
            sums[row] = np.bincount(slot, values[row], self.n_slots)
        return sums

    def sum_by_slot(self, values: Array) -> Array:
        """Weighted sums over the entries whose last slot each is."""
        return self.add_up(values * self.weight, self.slot)

    def up_to(self, values: Array) -> Array:
        """Sums over each slot and the earlier ones of its stratum."""
        sums = np.empty(values.shape)
        for start, end in pairwise(self.starts):
            np.cumsum(values[..., start:end], axis=-1, out=sums[..., start:end])
        return sums

    def onwards(self, values: Array) -> Array:
        """Sums over each slot and the later ones of its stratum."""
        sums = np.empty(values.shape)
        for start, end in pairwise(self.starts):
            own = values[..., start:end][..., ::-1]
            np.cumsum(own, axis=-1, out=sums[..., start:end][..., ::-1])
        return sums

    @cached_property
    def tied(self) -> Array:
        """The positions of the events that share their slot with another."""
        return np.flatnonzero(self.event & (self.n_records > 1)[self.slot])

    def by_term(self, weighted: Array) -> Array:
        """Sums over what is left of the risk set in each of Efron's terms."""
        slot, gone, _ = self.terms
        sums = self.onwards(self.add_up(weighted, self.slot)).take(slot)
        if self.tied.size:
            failing = self.add_up(weighted[self.tied], self.slot[self.tied])
            sums -= gone * failing.take(slot)
        return sums

    def while_at_risk(self, values: Array) -> Array:
        """Each entry's sum of values over Efron's terms, as far as it was in them."""
        slot, gone, _ = self.terms
        sums = self.up_to(self.add_up(values, slot)).take(self.slot)
        if self.tied.size:
            sums[self.tied] -= self.add_up(values * gone, slot)[self.slot[self.tied]]
        return sums

    def jumps(self, risk: Array, rule: str) -> Jumps:
        """The baseline's jumps, where entries have these relative hazards."""
        events, nothing = self.n_events, np.zeros(self.n_slots)
        if rule == EFRON:
            (slot, gone, share), left = self.terms, self.by_term(risk * self.weight)
            parts = share / left, share / left**2, share * gone / left**2
            first, second, moved = (self.add_up(part, slot) for part in parts)
            return Jumps(events * first, first, -events * second, events * moved)
        at_risk = np.where(events > 0, self.onwards(self.sum_by_slot(risk)), 1.0)
        hazard = np.minimum(events / at_risk, 1.0)
        if rule == BRESLOW:
            return Jumps(hazard, 1 / at_risk, -hazard / at_risk, nothing)
        with np.errstate(divide="ignore"):  # the curve may reach 0, and stays there
            size = -np.log1p(-hazard)
            slope = np.where(hazard < 1, 1 / (at_risk * (1 - hazard)), 0.0)
        return Jumps(size, slope, -hazard * slope, nothing)

    def through_risk(self, loads: Array, jumps: Jumps) -> Array:
        """(k, m): how each relative hazard moves (k, n_slots) combinations of jumps."""
        pulls = self.up_to(loads * jumps.d_at_risk).take(self.slot, axis=-1)
        slot = self.slot[self.tied]
        pulls[..., self.tied] += loads[..., slot] * jumps.d_failing[slot]
        return pulls

    def through_events(self, loads: Array, jumps: Jumps) -> Array:
        """(k, m): how each event moves them."""
        return (loads * jumps.d_events).take(self.slot, axis=-1) * self.event

    def influence(self, loads: Array, jumps: Jumps, risk: Array) -> Array:
        """(k, m): how each entry moves them, per unit of its weight."""
        by_event = self.through_events(loads, jumps)
        return by_event + risk * self.through_risk(loads, jumps)
