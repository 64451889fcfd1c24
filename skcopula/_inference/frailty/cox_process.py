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
    def pattern(self) -> tuple[Array, Array, Array, Array]:
        """The spell, sign, column and row starts of the cells of `_Risks.matrices`."""
        sets, size = self.sets, len(self.sets.event)
        rows, columns = [np.arange(size), sets.tied], [sets.time_index]
        columns.append(sets.n_indices + sets.time_index[sets.tied])
        if sets.entry_index is not None:
            rows.append(np.flatnonzero(sets.entry_index))
            columns.append(sets.entry_index[rows[-1]])
        row, column = np.concatenate(rows), np.concatenate(columns)
        group = self.spells.group[row]
        order = np.argsort(group, kind="stable")
        starts = np.append(0, np.bincount(group, None, self.spells.n_groups).cumsum())
        sign = np.where(order < size, 1.0, -1.0)
        return row[order], sign, column[order].astype(np.int32), starts.astype(np.int32)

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
        self.matrices: tuple[csr_array, csr_array] | None = None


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

    def event_values(self) -> Array:
        baseline = self.process.log_hazards(self.log_jumps)
        logs = self.risks.logs + baseline[self.sets.time_index]
        return self._by_cluster(logs[None, self.process.failed])[0]

    def event_scores(self) -> Array:
        return self._by_cluster(self.process.x.take(self.process.failed, axis=1))

    def event_scores_along(self, directions: Array) -> Array:
        index, _, share = self.sets.terms
        means = self.sets.add_up(directions * share, index)
        at_events = self.sets.time_index[self.process.failed]
        return self._by_cluster(means.take(at_events, axis=1))

    @property
    def _matrices(self) -> tuple[csr_array, csr_array]:
        """The sparse matrix that gives H, and its transpose.

        It acts on the baseline at each event time, and then on what tied events miss.
        """
        if self.risks.matrices is None:
            spell, sign, column, starts = self.process.pattern
            shape = len(self.hazard), self.sets.n_indices * (1 + self._has_ties)
            matrix = csr_array((self.risks.values[spell] * sign, column, starts), shape)
            self.risks.matrices = matrix, matrix.T
        return self.risks.matrices

    @property
    def _has_ties(self) -> bool:
        return bool(self.sets.tied.size)

    def push(self, directions: Array) -> Array:
        sets, parts = self.sets, directions * self.jumps
        index, gone, _ = sets.terms
        sums = sets.up_to(sets.add_up(parts, index))
        if self._has_ties:
            sums = np.hstack([sums, sets.add_up(parts * gone, index)])
        return (self._matrices[0] @ sums.T).T

    def pull(self, factors: Array) -> Array:
        sets, sums = self.sets, (self._matrices[1] @ factors.T).T
        index, gone, _ = sets.terms
        total = sets.onwards(sums[:, : sets.n_indices]).take(index, axis=1)
        if self._has_ties:
            total += gone * sums[:, sets.n_indices + index]
        total *= self.jumps
        return total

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
