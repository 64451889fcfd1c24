"""The independence copula: C = u_1 u_2 ... u_d, with phi(H) = H and a tau of 0.

l = -sum(H_j), and dl/dH_j = -1.
"""

from __future__ import annotations

import numpy as np

from .._data.hazards import Hazards
from .._storage.registry import stored
from .._utils import Array
from .base import Copula
from .likelihood_terms import Params, Shape, Terms, independent_terms


@stored("Independence")
class Independence(Copula):
    """The family without parameters."""

    name = "independence"
    links = {}
    ranges = {}
    most_counted = np.inf

    def admits(self, name: str, value: float) -> bool:
        return False

    def check_cluster_size(self, size: int) -> None:
        """Take any number of members, even one."""

    def _terms(self, params: Params, block: Hazards) -> Terms:
        return independent_terms(params, block)

    point_terms = _interval_terms = _terms

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        return rng.standard_exponential(shape)

    def kendall_tau(self, params: Params) -> float:
        return 0.0

    def derived(self, params: Params) -> dict[str, float]:
        return {}

    def conditional_quantile(
        self, params: Params, block: Hazards, member: int, log_survival: Array
    ) -> Array:
        if block.increment is not None:
            return super().conditional_quantile(params, block, member, log_survival)
        return block.cumulative[member] - log_survival
