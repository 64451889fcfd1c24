"""The full marginal likelihood of a frailty model at one point, and its jumps' part.

With the groups of `processes.py` and their weights w, the log-likelihood is

    l = sum of the events' log hazards + sum_g w_g g(N_g, H_g)

Its information is the one that known frailties z = -w dg/dH would give, less what not
knowing them costs, (dH)' (w d2g/dH2) (dH) (Louis 1982). In the log jumps u of Cox's
baseline, that is a diagonal less a product of cumulative sums. So this block I_uu is
applied in O(records), and never formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.frailty.shared import MomentTerms, SharedFrailty
from ..._numerics.conjugate_gradients import Solution, conjugate_gradients
from ..._utils import Array, chunks
from .processes import Process


def slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Processes:
    """The K processes of a study. Their parameters are stacked, and so are jumps."""

    def __init__(self, parts: Sequence[Process], weight: Array) -> None:
        self.parts, self.n_clusters = parts, len(weight)
        self.events = np.array([part.events for part in parts])
        truncated = self.events.shape[1] > len(weight)
        self.weight = np.append(weight, -weight) if truncated else weight
        self.unit = float(weight.mean())
        self.of_params = slices([len(part.params) for part in parts])
        self.of_jumps = slices([len(part.log_jumps) for part in parts])
        self.observed = np.concatenate([part.observed for part in parts])
        # A cluster of N events leaves its jumps about 1 / N of their information.
        self.conditioning = float(self.events.sum(axis=0).max()) + 1.0

    def by_cluster(self, values: Array) -> Array:
        """Turn (..., G) values of the groups into those of the clusters."""
        size = self.n_clusters
        truncated = values.shape[-1] > size
        return values[..., :size] - values[..., size:] if truncated else values


def _moment_terms(dependence: Dependence, events: Array, hazard: Array) -> MomentTerms:
    """g and its derivatives. An H of 0 never moves, and may have infinite ones."""
    family, values = dependence.copula, dependence.values
    assert isinstance(family, SharedFrailty)
    if hazard.all():
        return family.moment_terms(values, events, hazard)
    exposed = np.flatnonzero(hazard.any(axis=0) | events.any(axis=0))
    parts = family.moment_terms(values, events[:, exposed], hazard[:, exposed])
    terms = MomentTerms(*(np.zeros((*a.shape[:-1], hazard.shape[1])) for a in parts))
    for whole, part in zip(terms, parts, strict=True):
        whole[..., exposed] = part
    for k, empty in enumerate(hazard == 0):
        terms.gradient[k, empty] = 0.0
        terms.hessian[k, :, empty] = terms.hessian[:, k, empty] = 0.0
    return terms


class Point:
    """The likelihood at given parameters, with its derivatives in the jumps."""

    def __init__(
        self, study: Processes, dependence: Dependence, params: Array, log_jumps: Array
    ) -> None:
        self.study, self.dependence = study, dependence
        self.params, self.log_jumps = params, log_jumps
        places = zip(study.parts, study.of_params, study.of_jumps, strict=True)
        self.states = [part.at(params[b], log_jumps[u]) for part, b, u in places]
        self.hazard = np.array([state.hazard for state in self.states])
        self.value = float(sum(state.value for state in self.states))
        if np.isfinite(self.value) and np.isfinite(self.hazard).all():
            self.terms = _moment_terms(dependence, study.events, self.hazard)
            self.value += float(self.terms.value @ study.weight)
        if not (np.isfinite(self.value) and np.isfinite(self.hazard).all()):
            self.value = -np.inf

    def with_jumps(self, log_jumps: Array) -> Point:
        return Point(self.study, self.dependence, self.params, log_jumps)

    @cached_property
    def frailty(self) -> Array:
        """(K, G): z, the weighted posterior means of the processes' frailties."""
        return -self.study.weight * self.terms.gradient[: len(self.states)]

    @cached_property
    def curvature(self) -> Array:
        """(K + q, K, G): the weighted derivatives of dg/dH."""
        return self.study.weight * self.terms.hessian[:, : len(self.states)]

    @cached_property
    def expected(self) -> Array:
        """(T,): the jumps' expected events. The score is the observed less these."""
        pairs = zip(self.states, self.frailty, strict=True)
        return np.concatenate([state.expected(frailty) for state, frailty in pairs])

    @property
    def dependence_gradient(self) -> Array:
        return self.terms.gradient[len(self.states) :] @ self.study.weight

    @cached_property
    def _params_gradient(self) -> Array:
        pairs = zip(self.states, self.frailty, strict=True)
        return np.concatenate([state.gradient(frailty) for state, frailty in pairs])

    def profile_gradient(self, free: Array, following: Array) -> Array:
        """U_f - S' U_u, which holds to first order where the jumps are not best."""
        direct = np.append(self.dependence_gradient[free], self._params_gradient)
        return direct - following @ (self.study.observed - self.expected)

    def push(self, directions: Array) -> list[Array]:
        """Each process's (r, G) derivatives of H along (r, T) directions."""
        pairs = zip(self.states, self.study.of_jumps, strict=True)
        return [state.push(directions[:, place]) for state, place in pairs]

    def pull(self, factors: Sequence[Array]) -> Array:
        """The transpose of `push`."""
        parts = [state.pull(f) for state, f in zip(self.states, factors, strict=True)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def solve_jumps(
        self,
        right: Array,
        tolerance: float,
        start: Array | None = None,
        damped: bool = False,
    ) -> Solution:
        """Solve I_uu x = b for (r, T) rows. Damping is for points far from the best."""
        observed, size = self.study.observed, len(self.states)
        if not right.size:
            return Solution(right, right, True)
        diagonal = np.maximum(self.expected, observed) if damped else self.expected

        def product(rows: Array) -> Array:
            first, *others = self.push(rows)
            factors = [first * curvature for curvature in self.curvature[0]]
            for k, change in enumerate(others, 1):
                for j in range(size):
                    factors[j] += change * self.curvature[k, j]
            return diagonal * rows - self.pull(factors)

        tolerance = max(tolerance / self.study.conditioning, 1e-13)
        # Rows are solved together only while they stay in the processor's cache.
        parts = [
            conjugate_gradients(
                product,
                right[rows],
                np.maximum(diagonal, observed),
                tolerance,
                None if start is None else start[rows],
            )
            for rows in chunks(*right.shape)
        ]
        if len(parts) == 1:
            return parts[0]
        values, residuals, solved = zip(*parts, strict=True)
        return Solution(np.vstack(values), np.vstack(residuals), all(solved))
