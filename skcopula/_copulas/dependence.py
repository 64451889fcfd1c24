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
    """The same parameters for every cluster. The working ones are their strengths.

    `covariates` below are `Outcomes.cluster_covariates` of a block's clusters.
    """

    copula: Copula
    values: tuple[float, ...]
    fixed: frozenset[str] = frozenset()

    @classmethod
    def given(cls, copula: Copula, values: Mapping[str, Any], width: int) -> Dependence:
        """Validate a user's values and fix them. Those that are None stay free."""
        copula.check_cluster_size(width)
        start = copula.params_at(np.zeros(len(copula.links)))
        fixed = frozenset(name for name in copula.links if values.get(name) is not None)
        checked = tuple(
            copula.check(name, values[name], width) if name in fixed else simplest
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
        moved = np.where(
            params == self.params, self.values, self.copula.params_at(params)
        )
        return replace(self, values=tuple(moved.tolist()))

    def bounds(self, width: int) -> Array:
        """The (k, 2) ranges of the working parameters."""
        return self.copula.bounds(width)

    def at(self, covariates: Array | None) -> Params:
        """The copula's parameters for a block of clusters."""
        return self.values

    def pull_back(
        self, d_params: Sequence[Array], covariates: Array | None
    ) -> list[Array]:
        """Turn (n,) derivatives in `at` into ones in the working parameters."""
        links = self.copula.links.values()
        return [
            derivative * link.slope(link_value)
            for derivative, link, link_value in zip(
                d_params, links, self.params, strict=True
            )
        ]

    def parameters(self, width: int) -> Parameters:
        """The parameters as users read them."""
        links = [
            link.within(*ends)
            for link, ends in zip(
                self.copula.links.values(), self.bounds(width), strict=True
            )
        ]
        return Parameters(
            self.names, links, self.params, np.eye(len(links)), self.fixed
        )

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

    def boundaries(self, width: int) -> dict[str, Boundary]:
        """The estimated parameters that lie at an end of their range."""
        found = {
            name: self.copula.boundary(name, self.values, width)
            for name in self.names
            if name not in self.fixed
        }
        return {
            name: boundary for name, boundary in found.items() if boundary is not None
        }

    def is_perfect(self, width: int) -> bool:
        """Whether an estimate has run on to perfect dependence, where climbs end."""
        boundaries = self.boundaries(width).values()
        return any(
            boundary.meaning == PERFECT and not boundary.attained
            for boundary in boundaries
        )

    def interior(self, width: int) -> Array:
        """Which working parameters are estimated and lie inside their range."""
        boundaries = self.boundaries(width)
        inside = np.array([name not in boundaries for name in self.names], dtype=bool)
        return self.estimated & inside
