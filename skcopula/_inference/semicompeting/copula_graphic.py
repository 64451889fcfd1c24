"""The copula-graphic curve of a member that competes with others to come first.

Write the generator phi in H = -log u. Then phi(H_j) rises at each event of member j by
as much as phi(A), for the Kaplan-Meier cumulative hazard A of the first event of any
kind. With phi(H) = H that is Kaplan-Meier's curve, and with phi(H) = 1 - exp(-H) it is
the cumulative incidence of Aalen and Johansen.

    phi(H_j(t)) = sum over j's event times s <= t of phi(A(s)) - phi(A(s-))

Sources: Zheng and Klein (1995); Rivest and Wells (2001) for this closed form.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.generator import HasGenerator
from ..._copulas.numerics.log_scale import log1mexp
from ..._data.outcomes import MarginData
from ..._margins.nonparametric.risk_sets import PRODUCT_LIMIT, RiskSets
from ..._utils import Array, chunks

_NEAREST = 1e-9  # to independence, where generators divide by 0


@dataclass(frozen=True)
class GeneratorScale:
    """The generator of an Archimedean copula, or the identity at independence."""

    dependence: Dependence

    @property
    def _copula(self) -> HasGenerator | None:
        copula = self.dependence.copula
        is_identity = copula.is_independent(self.dependence.values, _NEAREST)
        return None if is_identity else cast("HasGenerator", copula)

    def log_value(self, hazard: Array) -> Array:
        if self._copula is not None:
            return self._copula.log_generator(self.dependence.values, hazard)
        with np.errstate(divide="ignore"):
            return np.log(hazard)

    def log_slope(self, hazard: Array) -> Array:
        if self._copula is None:
            return np.zeros(hazard.shape)
        return self._copula.log_generator_slope(self.dependence.values, hazard)

    def inverse(self, log_value: Array) -> Array:
        if self._copula is None:
            return np.exp(log_value)
        return self._copula.inverse_generator(self.dependence.values, log_value)


class IncidenceScale:
    """phi(H) = 1 - exp(-H)."""

    def log_value(self, hazard: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(-np.expm1(-hazard))

    def log_slope(self, hazard: Array) -> Array:
        return -hazard

    def inverse(self, log_value: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(-np.expm1(log_value), 0.0))


# A rising function phi of the cumulative hazard, from phi(0) = 0. It gives log phi for
# hazards from 0 to inf, log phi' for those in between, and the inverse of log phi.
Scale = GeneratorScale | IncidenceScale


class FirstEvents:
    """Kaplan-Meier for the first event among (g, n) members; row 0 is of interest.

    At a tied time that member's events come first, then the others', then censoring.
    """

    def __init__(self, time: Array, event: Array, weight: Array | None) -> None:
        first = time.min(axis=0)
        struck = event & (time <= first * (1 + 1e-9))
        times, rank = np.unique(first, return_inverse=True)
        # 3 * rank + code: 0 for the member's event, 1 for another's, 2 for censoring.
        order = 3.0 * rank + np.where(struck[0], 0, np.where(struck.any(axis=0), 1, 2))
        self.sets = RiskSets(MarginData(order, struck.any(axis=0), weight))
        self.jumps = self.sets.jumps(np.ones(len(first)), PRODUCT_LIMIT)
        self.hazard = self.sets.up_to(self.jumps.size)  # by event-time index
        self.indices = np.flatnonzero(self.sets.times % 3 == 0) + 1  # of its events
        self.knots = times[self.sets.times[self.indices - 1].astype(int) // 3]
        self.tied = self.sets.n_records[self.indices] > 1
        self.last_time = float(times[-1])

    def cumulative_hazards(self, scale: Scale) -> Array:
        """The member's cumulative hazard after each knot."""
        log_phi = scale.log_value(self.hazard)
        after, before = log_phi[self.indices], log_phi[self.indices - 1]
        total = np.logaddexp.accumulate(after + log1mexp(before - after))
        hazards, finite = np.full(len(total), np.inf), total < np.inf
        hazards[finite] = scale.inverse(total[finite])
        return np.maximum.accumulate(hazards)

    def influence(self, scale: Scale, knots: Array) -> Array:
        """(q, n): each row's influence on the cumulative hazard at some knots."""
        inside = (self.hazard > 0) & (self.hazard < np.inf)
        log_slope = np.full(len(inside), -np.inf)
        log_slope[inside] = scale.log_slope(self.hazard[inside])
        at_knots = scale.log_slope(self.cumulative_hazards(scale)[knots])
        ones, indices = np.ones(len(self.sets.time_index)), self.indices
        result = np.empty((len(knots), len(ones)))
        for part in chunks(len(knots), len(ones)):
            counted = np.arange(len(indices)) <= knots[part, None]
            adjoint = np.zeros((len(counted), self.sets.n_indices))
            for where, sign in ((indices, 1.0), (indices - 1, -1.0)):
                logs = log_slope[where] - at_knots[part, None]
                adjoint[:, where] += sign * np.exp(np.where(counted, logs, -np.inf))
            on_jumps = self.sets.onwards(adjoint)
            result[part] = self.sets.influence(on_jumps, self.jumps, ones)
        return result
