"""Fit an unstructured correlation matrix by the composite likelihood of its pairs.

With the margins fixed, the pairwise log-likelihood sum_{j<k} l_jk(rho_jk) has one term
for each correlation, so each is maximised alone. Source: Varin, Reid and Firth (2011).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._combinations import Choice
from ..._copulas.dependence import Dependence
from ..._copulas.elliptical.gaussian import Gaussian
from ..._copulas.elliptical.gaussian_unstructured import UnstructuredGaussian, is_valid
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._inference.fit.copula_likelihood import DependenceLikelihood
from ..._inference.fit.copula_stage import CopulaOptimum, search
from ..._inference.fit.specification import FitSpecification
from ..._numerics.derivatives import forward_difference
from ..._numerics.optimize import maximize
from ..._storage.registry import stored
from ..._utils import Array, take, warn
from ...exceptions import InferenceWarning


def _pair_of(
    outcomes: Outcomes, hazards: Hazards, places: Array
) -> tuple[Outcomes, Hazards] | None:
    """The clusters that have both members, whose records are the (2, n) `places`."""
    clusters = np.flatnonzero((places >= 0).all(axis=0))
    if not clusters.size:
        return None
    records = places[:, clusters].T
    pair = Outcomes.from_rows(
        outcomes.time[records],
        outcomes.event[records],
        ("first", "second"),
        upper=take(outcomes.upper, records.ravel()),
        weight=take(outcomes.weight, clusters),
        sampling=outcomes.sampling,
    )
    return pair, hazards.take(records.ravel())


def _score(likelihood: DependenceLikelihood, theta: float, shift: float) -> float:
    """A pair's score on Fisher's z scale, at a shift from theta."""
    return likelihood(np.arctanh([theta]) + shift)[1][0]


def _drawn_in(
    copula: UnstructuredGaussian, likelihoods: dict[int, DependenceLikelihood]
) -> Array:
    """The correlations that maximise the pairs' likelihoods times the determinant.

    The determinant is 0 on the boundary of valid matrices, so the maximum is inside.
    It counts for about as much as a few clusters. For P = R^-1, log det R has the
    gradient 2 P_jk, and the information 2 (P_jl P_km + P_jm P_kl).
    """
    first, second = np.transpose(copula.pairs)

    def objective(values: Array) -> tuple[float, Array, Array | None]:
        matrix = copula.matrix(values)
        if not is_valid(matrix):
            return -np.inf, values, None
        inverse = np.linalg.inv(matrix)
        value, gradient = np.linalg.slogdet(matrix)[1], 2 * inverse[first, second]
        information = 2 * (
            inverse[np.ix_(first, first)] * inverse[np.ix_(second, second)]
            + inverse[np.ix_(first, second)] * inverse[np.ix_(second, first)]
        )
        for position, likelihood in likelihoods.items():
            theta = values[position]
            of_pair, (derivative,), _ = likelihood(np.arctanh([theta]))
            bend = -forward_difference(
                partial(_score, likelihood, theta), 1e-5, derivative
            )
            stretch = 1 / (1 - theta**2)
            value += of_pair
            gradient[position] += derivative * stretch
            curvature = (bend - 2 * theta * derivative) * stretch**2
            information[position, position] += abs(curvature)
        return value, gradient, information

    return maximize(objective, np.zeros(len(first))).point


@stored("PairwiseRecipe")
@dataclass(frozen=True, eq=False)
class PairwiseSpecification(FitSpecification):
    """With the margins fixed, each pair's correlation has a likelihood of its own."""

    def choices(self, outcomes: Outcomes) -> Choice:
        needed = Choice.ONE_STAGE if self.terminal else Choice.NONE
        return super().choices(outcomes) | needed

    def search(
        self, start: Dependence, outcomes: Outcomes, hazards: Hazards
    ) -> CopulaOptimum:
        n_iter = 0
        if start.estimated.any():
            start, n_iter = self._by_pairs(start, outcomes, hazards)
        value = DependenceLikelihood(start, outcomes, hazards).value(start.params)
        return CopulaOptimum(start, value, n_iter)

    def _by_pairs(
        self, start: Dependence, outcomes: Outcomes, hazards: Hazards
    ) -> tuple[Dependence, int]:
        copula, places = start.copula, outcomes.grid.index
        assert isinstance(copula, UnstructuredGaussian)
        values, likelihoods, n_iter = np.full(len(start.values), np.nan), {}, 0
        for position, pair in enumerate(copula.pairs):
            if (data := _pair_of(outcomes, hazards, places[pair])) is not None:
                bivariate = Dependence(Gaussian(), (start.values[position],))
                optimum = search(bivariate, *data, self.nearby)
                values[position] = optimum.dependence.values[0]
                n_iter += optimum.n_iter
                likelihoods[position] = DependenceLikelihood(bivariate, *data)
        unobserved = np.isnan(values)
        names = [start.names[position] for position in np.flatnonzero(unobserved)]
        if names:
            values[unobserved] = _drawn_in(copula, likelihoods)[unobserved]
            warn(
                f"The data say nothing of {', '.join(names)}, as no cluster has both "
                "members. The matrix is filled in so that they are independent given "
                "the others, with no standard error. Drop one member of each such "
                "pair, or use structure='exchangeable'.",
                InferenceWarning,
            )
        if not is_valid(copula.matrix(values)):
            inside = _drawn_in(copula, likelihoods)
            warn(
                "The pairs' own correlations make no valid matrix, so they were drawn "
                f"towards 0, by up to {np.abs(inside - values).max():.2g}, and their "
                "standard errors are rough. Use fewer members, more clusters, or "
                "structure='exchangeable'.",
                InferenceWarning,
            )
            values = inside
        fitted = replace(start, values=tuple(values.tolist()), fixed=frozenset(names))
        return fitted, n_iter
