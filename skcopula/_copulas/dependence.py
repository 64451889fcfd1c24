"""A copula with values for its parameters: the counterpart of a margin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._parameters import Parameters
from .._storage.registry import stored
from .._utils import Array
from .base import PERFECT, Boundary, Copula, Params


@stored("Dependence")
@dataclass(frozen=True, eq=False)
class Dependence:
    """The same parameters for every cluster. Optimisers move them on the link scale.

    `covariates` below are `Outcomes.cluster_covariates` of a block's clusters.
    """

    copula: Copula
    values: tuple[float, ...]
    fixed: frozenset[str] = frozenset()

    @classmethod
    def given(cls, copula: Copula, values: Mapping[str, Any], size: int) -> Dependence:
        """Validate a user's values and fix them. Those that are None stay free."""
        copula.check_cluster_size(size)
        start = copula.params_at(np.zeros(len(copula.links)))
        fixed = frozenset(name for name in copula.links if values.get(name) is not None)
        checked = tuple(
            copula.check(name, values[name], size) if name in fixed else simplest
            for name, simplest in zip(copula.links, start, strict=True)
        )
        return cls(copula, checked, fixed)

    @property
    def names(self) -> list[str]:
        """The names of the working parameters."""
        return list(self.copula.links)

    @property
    def estimated(self) -> Array:
        """Which working parameters a fit may move."""
        return np.array([name not in self.fixed for name in self.names], dtype=bool)

    @property
    def infinite(self) -> list[str]:
        """The names of the coefficients that have no finite estimate."""
        return []

    @property
    def params(self) -> Array:
        """The working parameters."""
        return np.array(self.copula.link_values(self.values), dtype=float)

    def with_params(self, params: Array) -> Dependence:
        """The dependence at other working parameters. Unmoved values stay exact."""
        unmoved = params == self.params
        moved = np.where(unmoved, self.values, self.copula.params_at(params))
        return replace(self, values=tuple(moved.tolist()))

    def bounds(self, max_size: int) -> Array:
        """The (k, 2) ranges of the working parameters."""
        return self.copula.bounds(max_size)

    def at(self, covariates: Array | None) -> Params:
        """The copula's parameters for a block of clusters."""
        return self.values

    def pull_back(
        self, d_params: Sequence[Array], covariates: Array | None
    ) -> list[Array]:
        """Turn (n,) scores in the values of `at` into ones in working parameters."""
        parts = zip(d_params, self.copula.links.values(), self.params, strict=True)
        return [score * link.slope(link_value) for score, link, link_value in parts]

    def parameters(self, max_size: int) -> Parameters:
        """The parameters as users read them."""
        pairs = zip(self.copula.links.values(), self.bounds(max_size), strict=True)
        links = [link.within(*ends) for link, ends in pairs]
        jacobian = np.eye(len(links))
        return Parameters(self.names, links, self.params, jacobian, self.fixed)

    @property
    def reported(self) -> tuple[float, ...]:
        """The values of `parameters`, with no rounding by their links."""
        return self.values

    def attributes(self) -> dict[str, Any]:
        """The fitted attributes of an estimator."""
        return self.copula.attributes(self.values)

    def derived(self) -> dict[str, float]:
        """The rank correlations that a summary lists after the parameters."""
        return self.copula.derived(self.values)

    def boundaries(self, max_size: int) -> dict[str, Boundary]:
        """The estimated parameters that lie at an end of their range."""
        free = [name for name in self.names if name not in self.fixed]
        ends = [self.copula.boundary(name, self.values, max_size) for name in free]
        return {name: end for name, end in zip(free, ends, strict=True) if end}

    def is_perfect(self, max_size: int) -> bool:
        """Whether an estimate diverges to perfect dependence, where optimisers stop."""
        ends = self.boundaries(max_size).values()
        return any(end.meaning == PERFECT and not end.attained for end in ends)

    def interior(self, max_size: int) -> Array:
        """Which working parameters are estimated and lie inside their range."""
        boundaries = self.boundaries(max_size)
        inside = np.array([name not in boundaries for name in self.names], dtype=bool)
        return self.estimated & inside
