"""What an Archimedean family offers, whether or not it has a frailty.

C = psi(sum(phi(H_j))), for a generator phi with the inverse psi.
"""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from .._utils import Array
from .likelihood_terms import Params


@runtime_checkable
class HasGenerator(Protocol):
    """The generator phi is a function of H = -log u, which rises from phi(0) = 0."""

    def log_generator(self, params: Params, cumulative: Array) -> Array:
        """log phi(H), which is -inf at 0 and inf at inf."""

    def log_generator_slope(self, params: Params, cumulative: Array) -> Array:
        """The log of its derivative, at values that are positive and finite."""

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        """The cumulative hazard at which the generator's log is `log_s`."""

    def cross_ratio(self, params: Params, cumulative: Array) -> Array:
        """Oakes's (1989) cross-ratio 1 + phi'' / phi', at a joint H = -log C."""
