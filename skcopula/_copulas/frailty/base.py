"""Integrals over a frailty z, given which the members of a cluster are independent.

Given z, a member survives with probability exp(-z phi(H)). With s = sum(phi(H_j)) at
the exact times and lower ends, and a *rise* phi(upper) - phi(lower) for each interval,

    exp(l) = prod over events of phi'(H_j) * E[z^k exp(-z s) prod(1 - exp(-z rise))]

Without intervals the mean is (-1)^k L^(k)(s), for the Laplace transform L. Every factor
is positive, so nothing cancels, and the cost is linear in the members. A score is the
posterior mean of the score given z. Source: Marshall and Olkin (1988); Oakes (1989).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._utils import Array, chunks
from ..likelihood_terms import Params, take_params
from ..numerics.adaptive_quadrature import (
    NODES_PER_PANEL,
    LogFunction,
    Panels,
    integrate,
    owned_log_sum,
)

# A sum over whole frailties fades into an integral over this many of them.
_FADE = 1.7


def log_failure(log_hazard: Array) -> Array:
    """log(1 - exp(-x)) from log x, with a small absolute error."""
    bounded = np.exp(np.clip(log_hazard, -40, 4))
    return np.log(-np.expm1(-bounded)) + np.minimum(log_hazard + 40, 0)


def d_log_failure(log_hazard: Array) -> Array:
    """The derivative of `log_failure`."""
    bounded = np.exp(np.clip(log_hazard, -40, 5))
    return bounded / np.expm1(bounded)


class Evidence(NamedTuple):
    """All that n clusters say about their frailties."""

    n_events: Array
    log_s: Array  # of the sum of the generator at exact times and lower ends
    log_rises: Array  # (m, n): the distinct rises in each cluster
    repeats: Array  # (m, n): how many members have each, or 0

    @property
    def n_failures(self) -> Array:
        """The members that have failed, at an exact time or not."""
        return self.n_events + self.repeats.sum(axis=0)

    def take(self, clusters: Array) -> Evidence:
        return Evidence._make(array[..., clusters] for array in self)

    def log_likelihood(self, owner: Array, log_z: Array) -> Array:
        """At (p, k) frailties, with the cluster of each row in `owner`."""
        exposure = np.exp(np.minimum(log_z + self.log_s[owner, None], 300))
        result = self.n_events[owner, None] * log_z - exposure
        for part in chunks(len(self.repeats), max(log_z.size, 1)):
            each = log_failure(self.log_rises[part, owner, None] + log_z)
            result += np.einsum("mp,mpk->pk", self.repeats[part, owner], each)
        return result


class Density(NamedTuple):
    """A frailty's density at (p, k) values of the variable that it is integrated in.

    Derivatives in the parameters hold that variable still. It is chosen to move with
    the distribution, whose derivatives would otherwise cancel near independence.
    """

    log_z: Array
    log_density: Array
    d_log_z: Sequence[Array]
    d_log_density: Sequence[Array]


DensityFunction = Callable[[Params, Array], Density]


class Posterior(NamedTuple):
    """The posterior of each cluster's frailty, on rows of nodes."""

    log_total: Array  # (n,): the log of the likelihood's mean over the frailty
    owner: Array
    shares: Array
    density: Density

    @classmethod
    def of(cls, nodes: Panels, density: Density, n_clusters: int) -> Posterior:
        """Normalise the masses of the nodes."""
        total = owned_log_sum(nodes.owner, nodes.log_mass, n_clusters)
        shares = np.exp(nodes.log_mass - total[nodes.owner, None])
        # The rounding of a large total would otherwise scale every mean.
        shares /= np.bincount(nodes.owner, shares.sum(axis=1))[nodes.owner, None]
        return cls(total, nodes.owner, shares, density)

    def mean(self, values: Array) -> Array:
        """Each cluster's mean of (p, k) values at the nodes."""
        sums = (values * self.shares).sum(axis=1)
        return np.bincount(self.owner, sums, len(self.log_total))

    def d_params(self, d_log_z: Array) -> list[Array]:
        """The derivatives of `log_total`, given the log-likelihood's in log z."""
        pairs = zip(self.density.d_log_density, self.density.d_log_z, strict=True)
        return [self.mean(direct + d_log_z * moved) for direct, moved in pairs]


def at_panels(params: Params, owner: Array) -> Params:
    """The parameters, shaped to go with (p, k) nodes."""
    return take_params(params, (owner, None))


@lru_cache(maxsize=4)
def _known_panels(density: DensityFunction, params: Params) -> dict[complex, Array]:
    return {}


def once_per_panel(density: DensityFunction, params: Params, points: Array) -> Density:
    """Evaluate a costly density once for each panel, whichever clusters share it."""
    if any(np.ndim(value) for value in params):
        return density(params, points)
    known = _known_panels(density, tuple(map(float, params)))
    ends = points[:, 0] + 1j * points[:, -1]
    ends, first, copies = np.unique(ends, return_index=True, return_inverse=True)
    new = np.array([key not in known for key in ends.tolist()], dtype=bool)
    if new.any():
        fresh = density(params, points[first[new]])
        fields = [fresh.log_z, fresh.log_density, *fresh.d_log_z, *fresh.d_log_density]
        known.update(zip(ends[new].tolist(), np.stack(fields, axis=1), strict=True))
    table = np.stack([known[key] for key in ends.tolist()], axis=1)
    log_z, log_density, *d_params = table.take(copies, axis=1)
    return Density(log_z, log_density, d_params[: len(params)], d_params[len(params) :])


class Frailty(ABC):
    """A distribution whose Laplace transform is the inverse of a family's generator."""

    # Derivatives in the parameters grow as exp(growth * point).
    growth = 0.0

    @abstractmethod
    def density(self, params: Params, points: Array) -> Density:
        """The density at (p, k) points, with parameters as from `at_panels`."""

    @abstractmethod
    def span(self, params: Params, evidence: Evidence) -> tuple[Array, Array]:
        """A range of points that holds all of each posterior."""

    def common_span(
        self, params: Params, below: Evidence, above: Evidence
    ) -> tuple[Array, Array]:
        """A range that holds two posteriors, of which `above` has more failures."""
        lows, highs = zip(
            self.span(params, below), self.span(params, above), strict=True
        )
        return np.minimum(*lows), np.maximum(*highs)

    def nodes(
        self,
        params: Params,
        log_likelihood: LogFunction,
        low: Array,
        high: Array,
        growth: float,
    ) -> Panels:
        """Integrate functions of log z over the frailty, each on its span."""

        def log_integrand(owner: Array, points: Array) -> Array:
            prior = self.density(at_panels(params, owner), points)
            return prior.log_density + log_likelihood(owner, prior.log_z)

        return integrate(log_integrand, low, high, growth=growth)

    def posterior(self, params: Params, evidence: Evidence) -> Posterior:
        """Integrate each cluster's likelihood over its frailty."""
        span = self.span(params, evidence)
        nodes = self.nodes(params, evidence.log_likelihood, *span, self.growth)
        density = self.density(at_panels(params, nodes.owner), nodes.points)
        return Posterior.of(nodes, density, len(evidence.log_s))

    def posterior_for_means(self, params: Params, evidence: Evidence) -> Posterior:
        """A `posterior` that need only give the means of functions as smooth as it."""
        return self.posterior(params, evidence)


class DiscreteFrailty(Frailty):
    """A frailty on 1, 2, 3, ..., whose `density` at log z is z times P(z).

    Small frailties are summed. From where the likelihood is smooth across whole
    numbers, the sum equals an integral, and the one is faded into the other.
    """

    def span(self, params: Params, evidence: Evidence) -> tuple[Array, Array]:
        first = np.ceil(_FADE * np.sqrt(evidence.n_failures)) + 2
        high = np.log(2 * evidence.n_failures + 60) - evidence.log_s
        return np.log(first), np.maximum(high, np.log(first + 15 * _FADE))

    def common_span(
        self, params: Params, below: Evidence, above: Evidence
    ) -> tuple[Array, Array]:
        return self.span(params, above)  # as the sum takes all that lies below

    def nodes(
        self,
        params: Params,
        log_likelihood: LogFunction,
        low: Array,
        high: Array,
        growth: float,
    ) -> Panels:
        middle, n_clusters = np.exp(low) + 7.5 * _FADE, len(low)

        def log_integrand(owner: Array, log_z: Array, side: int = 1) -> Array:
            beyond = (np.exp(np.minimum(log_z, 30)) - middle[owner, None]) / _FADE
            prior = self.density(at_panels(params, owner), log_z)
            fade = log_ndtr(np.minimum(side * beyond, 9))
            return prior.log_density + log_likelihood(owner, log_z) + fade

        n_rows = int((middle.max() + 7.5 * _FADE) // NODES_PER_PANEL) + 1
        whole = np.arange(1.0, n_rows * NODES_PER_PANEL + 1).reshape(n_rows, -1)
        owner = np.repeat(np.arange(n_clusters), n_rows)
        log_z = np.tile(np.log(whole), (n_clusters, 1))
        summed = Panels(owner, log_z, log_integrand(owner, log_z, side=-1) - log_z)
        floor = owned_log_sum(owner, summed.log_mass, n_clusters)
        rest = integrate(log_integrand, low, high, floor)
        return Panels._make(map(np.concatenate, zip(summed, rest, strict=True)))
