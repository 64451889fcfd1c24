"""The Gaussian copula with a correlation of its own for each pair of members."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import MAX_PLACED_MEMBERS
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Copula, Params, Terms
from .gaussian import CORRELATION, Gaussian, normal_terms, tau_of
from .normal import Rectangle, cumulative_hazard
from .normal_matrix import log_box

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
    errors use. `log_likelihood`, and all predictions, use the whole likelihood.
    """

    name = "unstructured Gaussian"
    max_members = MAX_PLACED_MEMBERS
    singular_at_origin = True

    def __init__(self, members: tuple[str, ...]) -> None:
        self.members = members

    @property
    def pairs(self) -> list[list[int]]:
        """The positions of the two members of each parameter."""
        return [list(pair) for pair in combinations(range(len(self.members)), 2)]

    def _per_pair(self, name: str) -> list[str]:
        return [
            f"{name}[{one}, {other}]" for one, other in combinations(self.members, 2)
        ]

    @property
    def links(self) -> dict[str, Any]:  # type: ignore[override]
        """One for each pair."""
        return dict.fromkeys(self._per_pair("theta"), CORRELATION)

    def admits(self, name: str, value: float) -> bool:
        return -1 < value < 1

    def check_cluster_size(self, width: int) -> None:
        if width > self.max_members:
            raise ValueError(
                f"structure='unstructured' takes at most {self.max_members} members, "
                f"but got {width:,}. Select fewer members, or use "
                "structure='exchangeable', which takes any number."
            )
        super().check_cluster_size(width)

    def bounds(self, width: int) -> Array:
        return super().bounds(2)

    def matrix(self, params: Any) -> Array:
        """The correlation matrix."""
        above = np.zeros((len(self.members),) * 2)
        above[np.triu_indices(len(above), 1)] = params
        return above + above.T + np.eye(len(above))

    def terms(self, params: Params, rows: Hazards) -> Terms:
        if len(params) == 1:
            return _PAIR.terms(params, rows)
        value = np.zeros(rows.cumulative.shape[1])
        d_params: list[Array] = []
        d_cumulative, d_width = np.zeros((2, *rows.cumulative.shape))
        for theta, pair in zip(params, self.pairs, strict=True):
            both = Hazards._make(None if own is None else own[pair] for own in rows)
            terms = _PAIR.terms((theta,), both)
            value += terms.value
            d_params += terms.d_params
            d_cumulative[pair] += terms.gradient.cumulative
            if terms.gradient.increment is not None:
                d_width[pair] += terms.gradient.increment
        width = None if rows.increment is None else d_width
        return Terms(value, d_params, HazardGradient(d_cumulative, increment=width))

    def _terms(self, params: Params, rows: Hazards) -> Terms:
        """The whole likelihood, without derivatives."""

        def box_of(lower: Array, upper: Array | None, exact: Array) -> Rectangle:
            unknown = np.full(lower.shape, np.nan)
            value = log_box(lower, upper, exact, self.matrix(params))
            return Rectangle(value, unknown, unknown, [])

        return normal_terms(rows, np.abs(params).max(), box_of)

    def log_likelihood(self, params: Params, rows: Hazards) -> Array:
        value = self._terms(params, rows).value
        if rows.entry is None:
            return value
        return value - self._terms(params, Hazards.censored(rows.entry)).value

    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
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
