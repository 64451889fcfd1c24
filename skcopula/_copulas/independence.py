"""The independence copula."""

from __future__ import annotations

import numpy as np

from .._data.hazards import Hazards
from .._storage.registry import stored
from .._utils import Array
from .base import Copula
from .likelihood_terms import Params, Terms, independent_terms


@stored("Independence")
class Independence(Copula):
    """C = u1 u2 ... ud, which has no parameters."""

    name = "independence"
    links = {}
    ranges = {}

    def admits(self, name: str, value: float) -> bool:
        return False

    def check_cluster_size(self, width: int) -> None:
        """Take any number of members, even one."""

    def point_terms(self, params: Params, rows: Hazards) -> Terms:
        return self._terms(params, rows)

    def _terms(self, params: Params, rows: Hazards) -> Terms:
        return independent_terms(params, rows)

    def _interval_terms(self, params: Params, rows: Hazards) -> Terms:
        return independent_terms(params, rows)

    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        return rng.standard_exponential(shape)

    def kendall_tau(self, params: Params) -> float:
        return 0.0

    def derived(self, params: Params) -> dict[str, float]:
        return {}

    def conditional_quantile(
        self, params: Params, rows: Hazards, member: int, log_survival: Array
    ) -> Array:
        if rows.increment is not None:
            return super().conditional_quantile(params, rows, member, log_survival)
        return rows.cumulative[member] - log_survival
