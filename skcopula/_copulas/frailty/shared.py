"""The shared frailty of a cluster, on the scale of its conditional hazards.

Given z, a cluster has K = 1 or 2 processes: events with the hazard z h_0 and, with a
terminal event, death with the hazard z^alpha h_1. All that it says about z is its (K,)
numbers of events N and summed cumulative hazards H. Its likelihood is the product of
the events' hazards and of exp(g), the *moment*

    g(N, H) = log E[z^(N_0 + alpha N_1) exp(-z H_0 - z^alpha H_1)]

Source: Duchateau and Janssen (2008), The Frailty Model; Liu, Wolfe and Huang (2004).
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import REAL, Link
from ..._utils import Array
from ..base import Copula
from ..likelihood_terms import Params, Shape, Terms


class MomentTerms(NamedTuple):
    """g of n clusters. Derivatives are in the K hazards, then the q parameters."""

    value: Array  # (n,)
    gradient: Array  # (K + q, n)
    hessian: Array  # (K + q, K + q, n)


class SharedFrailty(Copula):
    """A frailty's distribution. `events` and `hazard` below are (K, n) arrays."""

    theta_link: Link

    def __init__(self, terminal: bool = False) -> None:
        self.terminal = terminal

    @property
    def links(self) -> dict[str, Link]:  # type: ignore[override]
        return {"theta": self.theta_link} | ({"alpha": REAL} if self.terminal else {})

    @abstractmethod
    def _laplace_terms(self, theta: float, events: Array, hazard: Array) -> MomentTerms:
        """The terms of one process, from (n,) arrays, with derivatives in theta."""

    @abstractmethod
    def _inverse_laplace(self, theta: float, log_survival: Array) -> Array:
        """The H at which log E[exp(-z H)] is `log_survival`."""

    @abstractmethod
    def draw(self, params: Params, n: int, rng: np.random.Generator) -> Array:
        """Draw n frailties."""

    def is_independent(self, params: Params, within: float = 1e-100) -> Any:
        return abs(self.theta_link.linked(params[0])) < within

    def bounds(self, max_size: int) -> Array:
        return np.array([(link.low, link.high) for link in self.links.values()])

    def check_cluster_size(self, size: int) -> None:
        """Accept any size: the frailty also acts on a single record."""

    def log_moment(self, params: Params, events: Array, hazard: Array) -> Array:
        """g(N, H) of each cluster."""
        return self.moment_terms(params, events, hazard).value

    def moment_terms(self, params: Params, events: Array, hazard: Array) -> MomentTerms:
        """g with its derivatives in the hazards and the link-scale parameters."""
        (theta,) = params
        terms = self._laplace_terms(theta, events[0], hazard[0])
        slope = self.theta_link.slope(self.theta_link.linked(theta))
        terms.gradient[1] *= slope
        terms.hessian[1] *= slope
        terms.hessian[:, 1] *= slope
        terms.hessian[1, 1] += np.sign(slope) * terms.gradient[1]
        return terms

    def posterior_mean(self, params: Params, events: Array, hazard: Array) -> Array:
        """The mean of each cluster's z, given its events."""
        return -self.moment_terms(params, events, hazard).gradient[0]

    def posterior_quantile(
        self, params: Params, events: Array, hazard: Array, p: Any
    ) -> Array:
        """The quantile of each cluster's z at p, which is one number or (n,)."""
        raise NotImplementedError

    def posterior_nodes(
        self, params: Params, events: Array, hazard: Array
    ) -> tuple[Array, Array]:
        """(n, nodes) values of log z, and weights that sum to 1 in each row."""
        raise NotImplementedError

    def inverse_laplace(
        self, params: Params, log_survival: Array, process: int = 0
    ) -> Array:
        """The conditional H at which one process has this log marginal survival."""
        return self._inverse_laplace(params[0], log_survival)

    def point_terms(self, params: Params, block: Hazards) -> Terms:
        return self._terms(params, block)

    def _terms(self, params: Params, block: Hazards) -> Terms:
        """With a terminal event, the last row of the block is death."""
        process = self._processes(len(block.cumulative))
        rows = (process == np.arange(1 + self.terminal)[:, None]).astype(float)
        terms = self.moment_terms(params, rows @ block.event, rows @ block.cumulative)
        links = zip(self.links.values(), self.link_values(params), strict=True)
        factors = np.array([[link.slope(at)] for link, at in links])
        d_params = list(terms.gradient[len(rows) :] / factors)
        return Terms(terms.value, d_params, HazardGradient(terms.gradient[process]))

    def _processes(self, n_rows: int) -> Array:
        return (np.arange(n_rows) == n_rows - 1) * int(self.terminal)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        powers = np.array([1.0, *params[1:]])[self._processes(shape[0]), None]
        frailty = self.draw(params, shape[1], rng)
        with np.errstate(divide="ignore", over="ignore"):
            return rng.standard_exponential(shape) / frailty**powers
