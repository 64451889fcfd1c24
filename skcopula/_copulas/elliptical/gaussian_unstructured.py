"""The unstructured Gaussian copula: a correlation for each pair of members.

C and each pair's Kendall's tau are as in `gaussian.py`. Fits maximise the pairwise
composite likelihood, the sum over i < j of l(theta_ij; H_i, H_j), whose score in
theta_ij is that pair's. Source: Varin, Reid and Firth (2011).
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

import numpy as np

from ..._combinations import CopulaCan
from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import MAX_PLACED_MEMBERS
from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Copula
from ..likelihood_terms import Params, Shape, Terms
from .gaussian import CORRELATION, Gaussian, normal_terms, tau_of
from .normal import Rectangle, cumulative_hazard
from .normal_matrix import log_rectangle

# A correlation matrix with a smaller eigenvalue counts as singular.
_SMALLEST_EIGENVALUE = 1e-10
_PAIR = Gaussian()


def is_valid(matrix: Array) -> bool:
    """Whether a symmetric matrix with a unit diagonal is one of correlations."""
    return bool(np.linalg.eigvalsh(matrix)[0] > _SMALLEST_EIGENVALUE)


@stored("UnstructuredGaussian")
class UnstructuredGaussian(Copula):
    """A correlation for each pair of some named members.

    For more than two, `terms` is the pairs' composite likelihood, which fits and
    standard errors use. `log_likelihood` and all predictions use the whole likelihood.
    """

    name = "unstructured Gaussian"
    max_members = MAX_PLACED_MEMBERS
    most_by_subsets = 3
    singular_at_origin = True

    def __init__(self, members: tuple[str, ...]) -> None:
        self.members = members

    @property
    def abilities(self) -> CopulaCan:
        if len(self.members) > 2:
            return super().abilities & ~CopulaCan.FIT_JOINTLY
        return super().abilities

    @property
    def pairs(self) -> list[list[int]]:
        """The positions of the two members of each parameter."""
        return [list(pair) for pair in combinations(range(len(self.members)), 2)]

    def _per_pair(self, name: str) -> list[str]:
        pairs = combinations(self.members, 2)
        return [f"{name}[{one}, {other}]" for one, other in pairs]

    @property
    def links(self) -> dict[str, Link]:  # type: ignore[override]
        return dict.fromkeys(self._per_pair("theta"), CORRELATION)

    def admits(self, name: str, value: float) -> bool:
        return -1 < value < 1

    def check_cluster_size(self, size: int) -> None:
        if size > self.max_members:
            raise ValueError(
                f"structure='unstructured' takes at most {self.max_members} members, "
                f"but got {size:,}. Select fewer members, or use "
                "structure='exchangeable', which takes any number."
            )
        super().check_cluster_size(size)

    def bounds(self, max_size: int) -> Array:
        return super().bounds(2)

    def matrix(self, params: Any) -> Array:
        above = np.zeros((len(self.members),) * 2)
        above[np.triu_indices(len(above), 1)] = params
        return above + above.T + np.eye(len(above))

    def terms(self, params: Params, block: Hazards) -> Terms:
        if len(params) == 1:
            return _PAIR.terms(params, block)
        value = np.zeros(block.cumulative.shape[1])
        d_params: list[Array] = []
        d_cumulative, d_increment = np.zeros((2, *block.cumulative.shape))
        for theta, pair in zip(params, self.pairs, strict=True):
            both = (None if field is None else field[pair] for field in block)
            terms = _PAIR.terms((theta,), Hazards._make(both))
            value += terms.value
            d_params += terms.d_params
            d_cumulative[pair] += terms.gradient.cumulative
            if terms.gradient.increment is not None:
                d_increment[pair] += terms.gradient.increment
        d_upper = None if block.increment is None else d_increment
        return Terms(value, d_params, HazardGradient(d_cumulative, increment=d_upper))

    def _terms(self, params: Params, block: Hazards) -> Terms:
        """The whole likelihood, without derivatives."""

        def rectangle_of(lower: Array, upper: Array | None, exact: Array) -> Rectangle:
            unknown = np.full(lower.shape, np.nan)
            value = log_rectangle(lower, upper, exact, self.matrix(params))
            return Rectangle(value, unknown, unknown, [])

        return normal_terms(block, np.abs(params).max(), rectangle_of)

    def log_likelihood(self, params: Params, block: Hazards) -> Array:
        value = self._terms(params, block).value
        if block.entry is None:
            return value
        return value - self._terms(params, Hazards.censored(block.entry)).value

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        factor = np.linalg.cholesky(self.matrix(params))
        return cumulative_hazard(factor @ rng.standard_normal(shape))

    def kendall_tau(self, params: Params) -> Any:
        return tau_of(self.matrix(params))

    def spearman_rho(self, params: Params) -> Any:
        return np.minimum(6 / math.pi * np.arcsin(self.matrix(params) / 2), 1.0)

    def derived(self, params: Params) -> dict[str, float]:
        taus = tau_of(np.array(params)).tolist()
        return dict(zip(self._per_pair("kendall_tau"), taus, strict=True))

    def attributes(self, params: Params) -> dict[str, Any]:
        return {"theta_": self.matrix(params), "correlation_": self.matrix(params)}
