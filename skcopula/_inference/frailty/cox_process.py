"""A process with Cox's baseline, whose jumps are parameters of the full likelihood.

In the notation of `risk_sets.py`, each term (j, k) of Efron's rule has a jump exp(u_jk)
and the weight of events e_jk = W_j / d_j. Breslow's rule has one term for each event
time. The events' log hazards, and the cumulative hazard of a group g, are

    sum_i w_i delta_i log r_i + sum_jk e_jk (u_jk - log e_jk + 1)
    H_g = sum_{i in g} r_i sum_jk c_ijk exp(u_jk)

The constants put the likelihood on the scale of the partial one, which is its maximum
in u where there is no frailty. Source: Johansen (1983); Nielsen et al. (1992).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array

from ..._data.outcomes import MarginData
from ..._margins.nonparametric.cox import CoxMargin, covariates_of
from ..._margins.nonparametric.partial_likelihood import (
    LARGEST_EXPONENT,
    weighted_products,
)
from ..._margins.nonparametric.risk_sets import RiskSets
from ..._utils import Array
from .processes import Derivatives, Process, ProcessState, Spells


class _Matrix(NamedTuple):
    forward: Any
    transposed: Any


class _Pattern(NamedTuple):
    """A sparse matrix whose cells are fixed factors times values that change."""

    source: Array  # the position of each cell's value
    factor: Array
    column: Array
    starts: Array  # of the rows
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, row: Array, column: Array, source: Array, factor: Array, shape: Any
    ) -> _Pattern:
        order = np.argsort(row, kind="stable")
        starts = np.append(0, np.bincount(row, minlength=shape[0]).cumsum())
        places = column[order].astype(np.int32), starts.astype(np.int32)
        return cls(source[order], factor[order], *places, shape)

    def times(self, values: Array) -> _Matrix:
        cells = values[self.source] * self.factor
        matrix = csr_array((cells, self.column, self.starts), self.shape)
        return _Matrix(matrix, matrix.T)


class CoxProcess(Process):
    """b moves the coefficients across any directions of separation."""

    def __init__(self, margin: CoxMargin, spells: Spells, ties: str) -> None:
        self.start, self.spells, data = margin, spells, spells.data
        self.sets = sets = RiskSets(data, margin.n_strata).under(ties)
        assert sets.n_indices == len(margin.cumulative), "fitted to other data"
        self.embedding = np.eye(len(margin.params))
        self.x, self.offset = margin.standardise(data), data.offset
        self.params = margin.params
        if margin.separation is not None:
            self.embedding = null_space(margin.separation.T)
            self.params = margin.params @ self.embedding
            fixed = (margin.params - self.embedding @ self.params) @ self.x
            self.offset = fixed if data.offset is None else fixed + data.offset
            self.x = self.embedding.T @ self.x
        self.events = spells.by_group(sets.event)
        self.failed, self.failing = np.flatnonzero(sets.event), sets.weight * sets.event
        self.observed = sets.n_events[sets.terms.time_index] * sets.terms.share
        self.constant = float(self.observed @ (1 - np.log(self.observed)))
        self._risks: _Risks | None = None
        self.log_jumps = self._split_jumps()

    def _split_jumps(self) -> Array:
        """The margin's jumps, shared among tied events as if there were no frailty."""
        sets, index = self.sets, self.sets.terms.time_index
        jumps = np.diff(self.start.cumulative)[index - 1]
        weighted = self.risks(self.params).values * sets.weight
        weighted[self.spells.group >= self.spells.n_clusters] = 0.0
        parts = self.observed / sets.precise_by_term(weighted)[1]
        # A difference of H loses a jump that is tiny beside the earlier ones.
        scaled = parts * (jumps / sets.add_up(parts, index)[index])
        return np.log(np.where(jumps > 0, scaled, parts))

    @cached_property
    def spell_pattern(self) -> _Pattern:
        """From the baseline at each event time, and what tied events miss, to H."""
        sets = self.sets
        spells, columns = [np.arange(len(sets.event)), sets.tied], [sets.time_index]
        columns.append(sets.n_indices + sets.time_index[sets.tied])
        if sets.entry_index is not None:
            spells.append(np.flatnonzero(sets.entry_index))
            columns.append(sets.entry_index[spells[-1]])
        spell = np.concatenate(spells)
        sign = np.where(np.arange(len(spell)) < len(sets.event), 1.0, -1.0)
        shape = self.spells.n_groups, self._n_sums
        cells = self.spells.group[spell], np.concatenate(columns)
        return _Pattern.of(*cells, spell, sign, shape)

    @cached_property
    def term_pattern(self) -> _Pattern:
        """From the terms' jumps to each event time's, and to what its events miss."""
        index, gone, _ = self.sets.terms
        tied = np.flatnonzero(gone > 0)
        term = np.append(np.arange(len(index)), tied)
        row = np.append(index, self.sets.n_indices + index[tied])
        share = np.append(np.ones(len(index)), gone[tied])
        return _Pattern.of(row, term, term, share, (self._n_sums, len(index)))

    @property
    def _n_sums(self) -> int:
        return self.sets.n_indices * (2 if self.sets.tied.size else 1)

    def risks(self, params: Array) -> _Risks:
        """The relative hazards, which stay while only the jumps move."""
        if self._risks is None or not np.array_equal(self._risks.params, params):
            self._risks = _Risks(self, params)
        return self._risks

    def at(self, params: Array, log_jumps: Array) -> ProcessState:
        return _CoxState(self, self.risks(params), log_jumps)

    def margin(self, params: Array, log_jumps: Array, variance: Array) -> CoxMargin:
        sets, embedding = self.sets, self.embedding
        jumps = sets.add_up(np.exp(log_jumps), sets.terms.time_index)
        return replace(
            self.start,
            params=self.start.params + embedding @ (params - self.params),
            cumulative=sets.up_to(jumps),
            inverse_information=embedding @ variance @ embedding.T,
        )

    def log_hazards(self, log_jumps: Array) -> Array:
        """By event-time index, the baseline's part of an event's log hazard."""
        index, _, share = self.sets.terms
        return self.sets.add_up(share * (log_jumps - np.log(self.observed) + 1), index)

    def tie_terms(self, log_jumps: Array) -> tuple[Array, Array]:
        """The `spared` and the `log_parts` of a `FrailtyModel`."""
        sets, parts = self.sets, np.exp(log_jumps)
        index, gone, _ = sets.terms
        jumps = np.where(sets.n_events > 0, sets.add_up(parts, index), 1.0)
        spared = sets.add_up(parts * gone, index) / jumps
        return spared, self.log_hazards(log_jumps) - np.log(jumps)


class _Risks:
    """The relative hazards r_i at some coefficients."""

    def __init__(self, process: CoxProcess, params: Array) -> None:
        self.params, self.logs = params.copy(), params @ process.x
        if process.offset is not None:
            self.logs += process.offset
        self.in_range = np.abs(self.logs).max() <= LARGEST_EXPONENT
        self.values = np.exp(np.clip(self.logs, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        self.total = float(self.logs @ process.failing)
        self.matrix: _Matrix | None = None


class _CoxState(ProcessState):
    def __init__(self, process: CoxProcess, risks: _Risks, log_jumps: Array) -> None:
        self.process, self.risks, self.log_jumps = process, risks, log_jumps
        self.jumps = np.exp(log_jumps)
        self.value = risks.total + process.observed @ log_jumps + process.constant
        if not risks.in_range:
            self.value = -np.inf
        self.sets = process.sets.precise_for(risks.values)
        self.by_spell = risks.values * self.sets.while_at_risk(self.jumps)
        self.hazard = process.spells.by_group(self.by_spell)

    def _by_cluster(self, values: Array) -> Array:
        """Sum (r, events) values of the events over each cluster."""
        spells = self.process.spells
        cluster = spells.group[self.process.failed]
        total = [np.bincount(cluster, row, spells.n_clusters) for row in values]
        return np.reshape(total, (-1, spells.n_clusters))

    def gradient(self, frailty: Array) -> Array:
        process = self.process
        return process.x @ (
            process.failing - self.by_spell * frailty[process.spells.group]
        )

    def expected(self, frailty: Array) -> Array:
        weighted = self.risks.values * frailty[self.process.spells.group]
        return self.jumps * self.sets.by_term(weighted)

    def derivatives(self, frailty: Array) -> Derivatives:
        x, group = self.process.x, self.process.spells.group
        weight = frailty[group]
        expected, weighted = self.by_spell * weight, self.risks.values * weight
        jacobian = np.empty((len(x), len(self.hazard)))
        cross = np.empty((len(x), len(self.jumps)))
        for row, column in enumerate(x):
            jacobian[row] = self.process.spells.by_group(column * self.by_spell)
            cross[row] = self.jumps * self.sets.by_term(column * weighted)
        return Derivatives(jacobian, weighted_products(x, expected), cross)

    def event_scores(self) -> Array:
        return self._by_cluster(self.process.x.take(self.process.failed, axis=1))

    def event_scores_along(self, directions: Array) -> Array:
        index, _, share = self.sets.terms
        means = self.sets.add_up(directions * share, index)
        at_events = self.sets.time_index[self.process.failed]
        return self._by_cluster(means.take(at_events, axis=1))

    @cached_property
    def _matrices(self) -> tuple[_Matrix, _Matrix]:
        """dH/du is the product of these two, with a cumulative sum between them."""
        if self.risks.matrix is None:
            self.risks.matrix = self.process.spell_pattern.times(self.risks.values)
        return self.risks.matrix, self.process.term_pattern.times(self.jumps)

    def push(self, directions: Array) -> Array:
        (of_spells, of_terms), size = self._matrices, self.sets.n_indices
        sums = of_terms.forward @ directions.T
        sums[:size] = self.sets.up_to(sums[:size].T).T
        return (of_spells.forward @ sums).T

    def pull(self, factors: Array) -> Array:
        (of_spells, of_terms), size = self._matrices, self.sets.n_indices
        sums = of_spells.transposed @ factors.T
        sums[:size] = self.sets.onwards(sums[:size].T).T
        return np.ascontiguousarray((of_terms.transposed @ sums).T)

    def curve_gradients(self, query: MarginData) -> tuple[Array, Array]:
        process, sets = self.process, self.sets
        size = len(process.params)
        margin = process.margin(self.risks.params, self.log_jumps, np.eye(size))
        query = query._replace(covariates=covariates_of(query))
        exposure = margin.exposure(query)
        terms = exposure.by_episode(margin.cumulative)
        direct = exposure.by_record(margin.standardise(exposure.episodes) * terms).T
        of_jumps = exposure.jacobian(sets).take(sets.terms.time_index, axis=1)
        return direct @ process.embedding, of_jumps * self.jumps
