"""The full marginal likelihood of a frailty model, and its derivatives, at one point.

With the groups of `processes.py` and their weights w, the log-likelihood is

    l = sum of the events' log hazards + sum_g w_g g(N_g, H_g)

Its parameters are the finite ones f, of the frailty and the margins, and under Cox's
baseline the log jumps u. The information is the one that known frailties z = -w dg/dH
would give, less (dH)' (w d2g/dH2) (dH), which is what not knowing them costs (Louis
1982). Its block I_uu is a diagonal less a product of cumulative sums, so it is applied
and never formed. With S = I_uu^-1 I_uf, by conjugate gradients, the jumps follow f as
du = -S df, and profiling them out leaves the information and the scores

    I_ff - I_fu S,    U_f - S' U_u

Source: Murphy and van der Vaart (2000), On profile likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._copulas.dependence import Dependence
from ..._copulas.frailty.shared import MomentTerms, SharedFrailty
from ..._data.outcomes import MarginData
from ..._numerics.conjugate_gradients import Solution, conjugate_gradients
from ..._numerics.optimize import invert_information
from ..._utils import Array, chunks
from .processes import Derivatives, Process


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Processes:
    """The K processes of a study. Their parameters are stacked, and so are jumps."""

    def __init__(self, parts: Sequence[Process], weight: Array) -> None:
        self.parts, self.n_clusters = parts, len(weight)
        self.events = np.array([part.events for part in parts])
        truncated = self.events.shape[1] > len(weight)
        self.weight = np.append(weight, -weight) if truncated else weight
        self.unit = float(weight.mean())
        self.of_params = _slices([len(part.params) for part in parts])
        self.of_jumps = _slices([len(part.log_jumps) for part in parts])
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


class CurveTerms(NamedTuple):
    """How the conditional H(t | x) of Q records moves with k parameters and n clusters.

    The last two are what comes through the jumps while the parameters stay.
    """

    gradients: Array  # (Q, k), with the jumps following
    influence: Array  # (Q, n)
    covariance: Array  # (Q, Q), from the inverse information


class LocalLikelihood:
    """The likelihood of the finite parameters, at a point whose jumps are their best.

    They are the `free` ones of the frailty, on their link scales, and then the margins'
    working parameters. `reduced` quantities are in the processes' own b instead, which
    leave out directions of separation.
    """

    def __init__(
        self,
        point: Point,
        free: Array,
        tolerance: float = 1e-6,
        start: Array | None = None,
    ) -> None:
        self.point, self.study, self.value = point, point.study, point.value
        self.free, self.tolerance, self._start = free, tolerance, start
        # The free parameters' rows in the derivatives of g.
        self.rows = len(point.states) + np.flatnonzero(free)

    @property
    def events(self) -> Array:
        """(K, n): N."""
        return self.study.events[:, : self.study.n_clusters]

    @property
    def hazard(self) -> Array:
        """(K, n): H + H_entry."""
        return self.point.hazard[:, : self.study.n_clusters]

    @cached_property
    def _derivatives(self) -> list[Derivatives]:
        pairs = zip(self.point.states, self.point.frailty, strict=True)
        return [state.derivatives(frailty) for state, frailty in pairs]

    @cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """I_ff and I_fu."""
        point, study, rows, parts = self.point, self.study, self.rows, self._derivatives
        n_free, curvature = len(rows), point.curvature
        size = n_free + len(point.params)
        information, factors = np.zeros((size, size)), []
        of_frailty = point.terms.hessian[np.ix_(rows, rows)] @ study.weight
        information[:n_free, :n_free] = -of_frailty
        for k, (part, place) in enumerate(zip(parts, study.of_params, strict=True)):
            # How each parameter moves w dg/dH of this process.
            through = (each.jacobian * curvature[j, k] for j, each in enumerate(parts))
            factors.append(np.vstack([curvature[rows, k], *through]))
            information[n_free:, n_free:][place, place] = part.information
            information[n_free:][place] -= part.jacobian @ factors[k].T
        information[:n_free, n_free:] = information[n_free:, :n_free].T
        cross = -point.pull(factors)
        for part, b, u in zip(parts, study.of_params, study.of_jumps, strict=True):
            cross[n_free:][b, u] += part.cross
        return information, cross

    @cached_property
    def following(self) -> Solution:
        """(k, T): the rows of S."""
        return self.point.solve_jumps(self._blocks[1], self.tolerance, self._start)

    @cached_property
    def reduced_information(self) -> Array:
        (information, cross), (following, residuals, _) = self._blocks, self.following
        # With the residuals, the error is of the order of their square.
        lost = following @ (cross + residuals).T
        return information - (lost + lost.T) / 2

    @cached_property
    def _embedding(self) -> Array | None:
        """From reduced parameters to working ones; None where they are the same."""
        parts = [part.embedding for part in self.study.parts]
        if all(part.shape[0] == part.shape[1] for part in parts):
            return None
        return block_diag(np.eye(len(self.rows)), *parts)

    def _embed(self, rows: Array) -> Array:
        return rows if self._embedding is None else self._embedding @ rows

    @property
    def information(self) -> Array:
        """(k, k). Directions of separation stand apart, as if they were known well."""
        reduced, embedding = self.reduced_information, self._embedding
        if not self.following.solved:
            reduced = np.full(reduced.shape, np.nan)
        if embedding is None:
            return reduced
        apart = np.eye(len(embedding)) - embedding @ embedding.T
        large = 1e4 * self.study.observed.sum()
        return embedding @ reduced @ embedding.T + large * apart

    def by_cluster(self) -> Array:
        """(n,): each cluster's log-likelihood."""
        events = sum(state.event_values() for state in self.point.states)
        return events + self.study.by_cluster(self.point.terms.value)

    def scores_along(self, directions: Array) -> Array:
        """(r, n): each cluster's score along (r, T) directions in the log jumps."""
        point, study = self.point, self.study
        total = np.zeros((len(directions), study.n_clusters))
        for rows in chunks(*directions.shape) if directions.size else ():
            for k, change in enumerate(point.push(directions[rows])):
                own = directions[rows, study.of_jumps[k]]
                total[rows] += point.states[k].event_scores_along(own)
                total[rows] += study.by_cluster(change * point.terms.gradient[k])
        return total

    def scores(self) -> Array:
        """(k, n): each cluster's efficient score, per unit of its weight."""
        gradient, by_cluster = self.point.terms.gradient, self.study.by_cluster
        rows = [by_cluster(gradient[self.rows])]
        for k, state in enumerate(self.point.states):
            through = by_cluster(self._derivatives[k].jacobian * gradient[k])
            rows.append(state.event_scores() + through)
        return self._embed(np.vstack(rows) - self.scores_along(self.following.values))

    def curve_terms(self, queries: Sequence[MarginData]) -> CurveTerms:
        """The terms of H at the records of one query for each margin."""
        study, sizes = self.study, [len(query.time) for query in queries]
        direct = np.zeros((sum(sizes), len(self.rows) + len(self.point.params)))
        of_jumps = np.zeros((sum(sizes), len(study.observed)))
        for k, (query, rows) in enumerate(zip(queries, _slices(sizes), strict=True)):
            if sizes[k]:
                in_params, in_jumps = self.point.states[k].curve_gradients(query)
                direct[rows, len(self.rows) :][:, study.of_params[k]] = in_params
                of_jumps[rows, study.of_jumps[k]] = in_jumps
        solved = self.point.solve_jumps(of_jumps, self.tolerance).values
        gradients = self._embed(direct.T - self.following.values @ of_jumps.T).T
        covariance = solved @ of_jumps.T
        covariance = (covariance + covariance.T) / 2
        return CurveTerms(gradients, self.scores_along(solved), covariance)

    def solve(self, vectors: Array) -> Array:
        """Solve the full information for (r, k + T) rows: parameters, then jumps."""
        following, size = self._embed(self.following.values), len(self.information)
        finite, jumps = vectors[:, :size], vectors[:, size:]
        finite = (finite - jumps @ following.T) @ invert_information(self.information)
        jumps = self.point.solve_jumps(jumps, self.tolerance).values
        return np.hstack([finite, jumps - finite @ following])
