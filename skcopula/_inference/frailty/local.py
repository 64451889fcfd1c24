"""The derivatives of a frailty model's likelihood, with Cox's jumps profiled out.

The likelihood of `point.py` has finite parameters f, of the frailty and the margins,
and log jumps u. With S = I_uu^-1 I_uf, by conjugate gradients, the best jumps follow f
as du = -S df. Profiling them out leaves the information and the scores

    I_ff - I_fu S,    U_f - S' U_u

Source: Murphy and van der Vaart (2000), On profile likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_matrix, vstack

from ..._data.outcomes import MarginData
from ..._numerics.conjugate_gradients import Solution
from ..._utils import Array, chunks
from .point import Point, slices
from .processes import Derivatives

_EXACT = 1e-7  # the relative error of a solve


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
        tolerance: float = 1e-4,
        start: Array | None = None,
    ) -> None:
        self.point, self.study = point, point.study
        self.free, self.tolerance, self._start = free, tolerance, start
        # The free parameters' rows in the derivatives of g.
        self.rows = len(point.states) + np.flatnonzero(free)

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
    def _exact_following(self) -> Array:
        """S for scores, which unlike the information feel its error to first order."""
        return self.point.solve_jumps(self._blocks[1], _EXACT, self.following.values)[0]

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

    def scores_along(self, directions: Array) -> Array:
        """(r, n): each cluster's score along (r, T) directions in the log jumps."""
        point, study = self.point, self.study
        total = np.zeros((len(directions), study.n_clusters))
        for rows in chunks(*directions.shape) if directions.size else ():
            for k, change in enumerate(point.push(directions[rows])):
                of_process = directions[rows, study.of_jumps[k]]
                total[rows] += point.states[k].event_scores_along(of_process)
                total[rows] += study.by_cluster(change * point.terms.gradient[k])
        return total

    def scores(self) -> Array:
        """(k, n): each cluster's efficient score, per unit of its weight."""
        gradient, by_cluster = self.point.terms.gradient, self.study.by_cluster
        rows = [by_cluster(gradient[self.rows])]
        for k, state in enumerate(self.point.states):
            through = by_cluster(self._derivatives[k].jacobian * gradient[k])
            rows.append(state.event_scores() + through)
        return self._embed(np.vstack(rows) - self.scores_along(self._exact_following))

    def _curve_gradients(self, k: int, query: MarginData) -> tuple[Array, Array]:
        """Those of process k's H in all the reduced parameters, and in all jumps."""
        study, size = self.study, len(query.time)
        direct = np.zeros((size, len(self.rows) + len(self.point.params)))
        of_jumps = np.zeros((size, len(study.observed)))
        in_params, in_jumps = self.point.states[k].curve_gradients(query)
        direct[:, len(self.rows) :][:, study.of_params[k]] = in_params
        of_jumps[:, study.of_jumps[k]] = in_jumps
        return direct, of_jumps

    def curve_terms(self, queries: Sequence[MarginData]) -> CurveTerms:
        """The terms of H at the records of one query for each margin.

        A few records are taken at a time, so that no array has them all by all jumps.
        """
        study, size = self.study, sum(len(query.time) for query in queries)
        n_jumps = len(study.observed)
        pieces = [
            (k, query.take(part))
            for k, query in enumerate(queries)
            for part in chunks(len(query.time), max(n_jumps, 1))
        ]
        # Along one curve, a record's gradient differs from the last in a few jumps.
        last, changes = np.zeros((1, n_jumps)), [csr_matrix((0, n_jumps))]
        for piece in pieces:
            of_jumps = self._curve_gradients(*piece)[1]
            changes.append(csr_matrix(np.diff(of_jumps, axis=0, prepend=last)))
            last = of_jumps[-1:]
        steps = vstack(changes, "csr")
        gradients = np.empty((len(self.rows) + len(self.point.params), size))
        influence = np.empty((size, study.n_clusters))
        covariance = np.empty((size, size))
        places = slices([len(query.time) for _, query in pieces])
        for piece, rows in zip(pieces, places, strict=True):
            direct, of_jumps = self._curve_gradients(*piece)
            solved = self.point.solve_jumps(of_jumps, _EXACT).values
            gradients[:, rows] = direct.T - self._exact_following @ of_jumps.T
            influence[rows] = self.scores_along(solved)
            covariance[:, rows] = (steps @ solved.T).cumsum(axis=0)
        covariance = (covariance + covariance.T) / 2
        return CurveTerms(self._embed(gradients).T, influence, covariance)
