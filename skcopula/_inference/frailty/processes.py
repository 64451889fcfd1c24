"""One process of a frailty model, as its likelihood sees it, and the parametric kind.

The likelihood reads a process through the sum of its events' log hazards, and through
the cumulative hazards H of G *groups*. Group i is cluster i, with H + H_entry. Under
cluster truncation, group n + i has its H_entry alone, no events, and minus its weight.

A process has p finite parameters b. Cox's also has T log jumps u, in `cox_process.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data.outcomes import MarginData
from ..._margins.base import Margin, ParametricMargin, positions_by_stratum
from ..._margins.parametric.autodiff import Formula, Jet
from ..._margins.parametric.separation import SeparatedMargin
from ..._margins.parametric.smooth import SmoothMargin
from ..._margins.parametric.stratified import StratifiedMargin
from ..._utils import Array, chunks

_LARGEST_HAZARD = 1e64


class Spells(NamedTuple):
    """The stretches of time (entry, time] whose hazards add up to each group's H."""

    data: MarginData
    group: Array  # in rising order
    n_clusters: int
    n_groups: int

    @classmethod
    def of(
        cls, data: MarginData, cluster: Array, truncates: Array | None, n_clusters: int
    ) -> Spells:
        """A record that truncates counts from 0, and up to its entry once more."""
        if truncates is None or data.entry is None:
            return cls(data, cluster, n_clusters, n_clusters)
        size, again = len(cluster), np.flatnonzero(truncates & (data.entry > 0))
        both = data.take(np.append(np.arange(size), again))._replace(
            time=np.append(data.time, data.entry[again]),
            event=np.append(data.event, np.zeros(len(again), dtype=bool)),
            entry=np.append(np.where(truncates, 0.0, data.entry), np.zeros(len(again))),
        )
        group = np.append(cluster, n_clusters + cluster[again])
        return cls(both, group, n_clusters, 2 * n_clusters)

    def by_group(self, values: Array) -> Array:
        return np.bincount(self.group, values, self.n_groups)


class Derivatives(NamedTuple):
    """Of the events' log hazards less z'H, for given weights z of the groups."""

    jacobian: Array  # (p, G) dH/db
    information: Array  # (p, p)
    cross: Array  # (p, T) the information between b and u


class ProcessState(ABC):
    """A process at given parameters. The methods on jumps hold where it has none."""

    value: float  # the weighted sum of the events' log hazards
    hazard: Array  # (G,) H

    @abstractmethod
    def gradient(self, frailty: Array) -> Array:
        """(p,): the score in b that a known `frailty` z of each group would give."""

    @abstractmethod
    def derivatives(self, frailty: Array) -> Derivatives:
        """The other derivatives in b, likewise."""

    @abstractmethod
    def event_scores(self) -> Array:
        """(p, n): its gradient in b."""

    def event_scores_along(self, directions: Array) -> Array | float:
        """(r, n): its derivatives along (r, T) directions in u."""
        return 0.0

    def push(self, directions: Array) -> Array:
        """(r, G): the derivatives of H along (r, T) directions in u."""
        return np.zeros((len(directions), len(self.hazard)))

    def pull(self, factors: Array) -> Array:
        """(r, T): the gradients in u of the sums of H times (r, G) factors."""
        return np.empty((len(factors), 0))

    def expected(self, frailty: Array) -> Array:
        """(T,): the events that each jump is expected to have."""
        return np.empty(0)

    @abstractmethod
    def curve_gradients(self, query: MarginData) -> tuple[Array, Array]:
        """The (q, p) and (q, T) gradients of H(t | x), at q positive times."""


class Process(ABC):
    """The data of one process, prepared for a margin's form."""

    params: Array  # b of the margin that it was made from
    log_jumps: Array = np.empty(0)  # and u
    observed: Array = np.empty(0)  # (T,) the events of each jump
    events: Array  # (G,) N
    # The margin's working parameters move by this matrix times the change in b.
    embedding: Array

    @abstractmethod
    def at(self, params: Array, log_jumps: Array) -> ProcessState:
        """Its state, whose values are not finite outside the parameters' range."""

    @abstractmethod
    def margin(self, params: Array, log_jumps: Array, variance: Array) -> Margin | None:
        """The margin there, given the covariance of b; None if it is out of range."""


class _Term(NamedTuple):
    """A formula at some records of one stratum."""

    formula: Formula
    place: Array  # of the stratum's parameters among the margin's
    groups: Array  # those that have any of these records
    position: Array  # of each record's group among them
    factor: Array  # the weight of a log hazard, or the sign and offset's factor of H

    @classmethod
    def of(cls, formula: Formula, place: Array, group: Array, factor: Array) -> _Term:
        is_first = np.diff(group, prepend=-1) > 0
        return cls(formula, place, group[is_first], is_first.cumsum() - 1, factor)

    def add(self, values: Array, total: Array) -> None:
        """Add values of the records to the (G,) total of their groups."""
        sums, first = np.bincount(self.position, values), self.groups[0]
        is_run = self.groups[-1] - first < len(sums)
        total[slice(first, first + len(sums)) if is_run else self.groups] += sums

    def weight(self, frailty: Array) -> Array:
        return self.factor * frailty[self.groups][self.position]


def _strata(
    margin: ParametricMargin, data: MarginData
) -> Iterator[tuple[SmoothMargin, Array, Array]]:
    """Each stratum's margin, the places of its parameters, and its records."""
    if not isinstance(margin, StratifiedMargin):
        assert isinstance(margin, SmoothMargin)
        yield margin, np.arange(len(margin.params)), np.arange(len(data.time))
        return
    for code, where in positions_by_stratum(data):
        part = margin.parts[code]
        assert isinstance(part, SmoothMargin) and part.effect_factor is None
        yield part, margin.places[code], where


class ParametricProcess(Process):
    """A parametric margin with proportional hazards, whose formulas do the work."""

    def __init__(self, margin: ParametricMargin, spells: Spells) -> None:
        self.start, self.spells, self.params = margin, spells, margin.params
        self.embedding = self.basis = np.eye(len(margin.params))
        self.whole = margin
        if isinstance(margin, SeparatedMargin):
            self.whole, self.basis = margin.inner, margin.basis
        data = spells.data
        self.events = spells.by_group(data.event)
        self.log_hazards: list[_Term] = []
        self.cumulatives: list[_Term] = []
        for part, place, where in _strata(self.whole, data):
            for chunk in chunks(len(where)):
                self._prepare(part, place, where[chunk])

    def _prepare(self, part: SmoothMargin, place: Array, where: Array) -> None:
        data, group = self.spells.data.take(where), self.spells.group[where]
        factor = np.ones(len(where)) if data.offset is None else np.exp(data.offset)
        self.cumulatives += [
            _Term.of(part.cumulative_formula(data), place, group, factor)
        ]
        if data.entry is not None and (late := data.entry > 0).any():
            formula = part.cumulative_formula(data.at(data.entry).take(late))
            self.cumulatives += [_Term.of(formula, place, group[late], -factor[late])]
        if data.event.any():
            failed = data.take(data.event)
            formula = part.log_hazard_formula(failed)
            term = _Term.of(formula, place, group[data.event], failed.frequencies)
            self.log_hazards.append(term)

    def at(self, params: Array, log_jumps: Array) -> ProcessState:
        return _ParametricState(self, params)

    def margin(
        self, params: Array, log_jumps: Array, variance: Array
    ) -> ParametricMargin | None:
        unmoved = np.array_equal(params, self.params)
        return self.start if unmoved else self.start.with_params(params)


class _ParametricState(ProcessState):
    def __init__(self, process: ParametricProcess, params: Array) -> None:
        self.process, self.params, data = process, params, process.spells.data
        whole = process.whole.params + process.basis @ (params - process.params)
        self._log_hazards = [
            (t, t.formula(whole[t.place])) for t in process.log_hazards
        ]
        self._cumulatives = [
            (t, t.formula(whole[t.place])) for t in process.cumulatives
        ]
        self.value = sum(float(j.value @ term.factor) for term, j in self._log_hazards)
        if data.offset is not None:
            self.value += (data.offset * data.event) @ data.frequencies
        self.hazard = np.zeros(process.spells.n_groups)
        for term, jet in self._cumulatives:
            term.add(jet.value * term.factor, self.hazard)
        # A spline may fall. And a formula's H stops growing where its log h does not.
        if self.hazard.min() < -1e-12 or self.hazard.max() > _LARGEST_HAZARD:
            self.value = -np.inf
        self.hazard = np.maximum(self.hazard, 0.0)

    def _gradients(self, terms: list[tuple[_Term, Jet]], weighted: bool) -> Array:
        """(p, G): the gradients of some terms' sums by group."""
        basis = self.process.basis
        total = np.zeros((len(basis), len(self.hazard)))
        for term, jet in terms:
            rows = jet.gradients(term.factor if weighted else 1.0)
            for place, row in zip(term.place, rows, strict=True):
                term.add(row, total[place])
        return total if len(basis) == len(self.params) else basis.T @ total

    def _weighted(self, frailty: Array) -> Iterator[tuple[Array, Jet, Array]]:
        """The places, values and weights whose products add up to the likelihood."""
        for term, jet in self._log_hazards:
            yield term.place, jet, term.factor
        for term, jet in self._cumulatives:
            yield term.place, jet, term.weight(-frailty)

    def gradient(self, frailty: Array) -> Array:
        total = np.zeros(len(self.process.basis))
        for place, jet, weight in self._weighted(frailty):
            total[place] += jet.gradients(1.0) @ weight
        return total @ self.process.basis

    def derivatives(self, frailty: Array) -> Derivatives:
        basis = self.process.basis
        information = np.zeros((len(basis),) * 2)
        for place, jet, weight in self._weighted(frailty):
            information[np.ix_(place, place)] -= jet.hessian(weight)
        jacobian = self._gradients(self._cumulatives, True)
        cross = np.empty((len(jacobian), 0))
        return Derivatives(jacobian, basis.T @ information @ basis, cross)

    def event_scores(self) -> Array:
        n_clusters = self.process.spells.n_clusters
        return self._gradients(self._log_hazards, False)[:, :n_clusters]

    def curve_gradients(self, query: MarginData) -> tuple[Array, Array]:
        margin = self.process.start.with_params(self.params)
        assert margin is not None
        ones = np.ones(len(query.time))
        return margin.pull_back(query, ones, 0.0).T, np.empty((len(ones), 0))
