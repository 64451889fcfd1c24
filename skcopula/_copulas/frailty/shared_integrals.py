"""A cluster's moment g as an integral over y = log z, and the derivatives of g.

Given y the log-likelihood is l = (N_0 + alpha N_1) y - H_0 e^y - H_1 e^(alpha y). The
gradient of g is the posterior mean of the scores given y. Its Hessian is the mean of
their derivatives plus their covariance. Source: Louis (1982).
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ..._utils import Array
from ..numerics.log_scale import TINY
from .base import Posterior

# Powers of z are cut off here, so that the product of two is finite.
_LARGEST_LOG = 300.0


def bounded_exp(x: Array) -> Array:
    """exp(x), short of overflow and of the underflow at which it is slow."""
    return np.exp(np.clip(x, -700.0, _LARGEST_LOG))


class MomentTerms(NamedTuple):
    """g of n clusters. Derivatives are in the K hazards, then the q parameters."""

    value: Array  # (n,)
    gradient: Array  # (K + q, n)
    hessian: Array  # (K + q, K + q, n)

    @classmethod
    def join(cls, parts: Iterable[tuple[Any, MomentTerms]], n: int) -> MomentTerms:
        """Put together the terms of some clusters at a time."""
        whole = None
        for clusters, part in parts:
            whole = whole or cls._make(np.empty((*x.shape[:-1], n)) for x in part)
            for field, values in zip(whole, part, strict=True):
                field[..., clusters] = values
        assert whole is not None
        return whole


class Histories(NamedTuple):
    """All that n clusters say about their frailties, in K processes."""

    powers: tuple[float, ...]  # of z in each process: 1, and alpha
    events: Array  # (K, n)
    log_hazard: Array  # (K, n)

    @classmethod
    def of(cls, alpha: tuple[float, ...], events: Array, hazard: Array) -> Histories:
        # An event without exposure may have an infinite moment, so it gets a little.
        with np.errstate(divide="ignore"):
            log_hazard = np.log(np.clip(hazard, TINY * (events > 0), 1 / TINY))
        return cls((1.0, *alpha), np.asarray(events, dtype=float), log_hazard)

    @property
    def order(self) -> Array:
        """The power of z that the events bring, N_0 + alpha N_1."""
        return self.total(self.events, 1)

    def take(self, index: Any) -> Histories:
        """Select clusters."""
        return Histories(self.powers, self.events[:, index], self.log_hazard[:, index])

    def columns(self, owner: Any = slice(None)) -> Histories:
        """The clusters of some rows of nodes, shaped to go with them."""
        powers, events, log_hazard = self.take(owner)
        return Histories(powers, events[..., None], log_hazard[..., None])

    def exposures(self, log_z: Array) -> list[Array]:
        """Each process's cumulative hazard, given z."""
        pairs = zip(self.powers, self.log_hazard, strict=True)
        return [bounded_exp(power * log_z + log_H) for power, log_H in pairs]

    def log_likelihood(self, log_z: Array) -> Array:
        """l at some frailties."""
        return self.order * log_z - sum(self.exposures(log_z))

    def total(self, values: Any, degree: int) -> Any:
        """The sum over the processes, each times its power of z to a degree."""
        if len(self.powers) == 1:
            return values[0]
        return values[0] + self.powers[1] ** degree * values[1]


def posterior_terms(
    posterior: Posterior,
    histories: Histories,
    second: tuple[Array, Array] | None = None,
) -> MomentTerms:
    """The terms in H, theta and alpha, from the posterior on its nodes.

    `second` has the second derivatives in theta of log z and of the log density.
    Without it, the caller must supply the second derivative of g in theta.
    """
    y, _, (dy,), (d_density,) = posterior.density
    columns, K = histories.columns(posterior.owner), len(histories.powers)
    exposures = columns.exposures(y)
    d_l = columns.order - columns.total(exposures, 1)
    scores = [-bounded_exp(power * y) for power in columns.powers]
    scores.append(d_density + d_l * dy)
    direct = {(k, K): columns.powers[k] * scores[k] * dy for k in range(K)}
    if second is not None:
        direct[K, K] = (
            second[1] + d_l * second[0] - columns.total(exposures, 2) * dy * dy
        )
    if K == 2:
        excess, weighted = columns.events[1] - exposures[1], y * exposures[1]
        scores.append(y * excess)
        direct[1, 3], direct[3, 3] = y * scores[1], -y * weighted
        direct[2, 3] = dy * (excess - columns.powers[1] * weighted)
    gradient = np.array([posterior.mean(score) for score in scores])
    for score, mean in zip(scores, gradient, strict=True):
        score -= mean[posterior.owner, None]
    hessian = np.empty((2 * K, *gradient.shape))
    for i, j in combinations_with_replacement(range(2 * K), 2):
        product: Array = scores[i] * scores[j]
        if (i, j) in direct:
            product += direct[i, j]
        hessian[i, j] = hessian[j, i] = posterior.mean(product)
    return MomentTerms(posterior.log_total, gradient, hessian)
