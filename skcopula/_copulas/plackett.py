"""The Plackett copula: two members, either sign of dependence.

    C = (Q - sqrt(R)) / (2 (theta - 1))
    Q = 1 + (theta - 1) (u + v),  R = Q^2 - 4 theta (theta - 1) u v

It has no generator, and Kendall's tau has no closed form: it is 1 less 4 times the
integral of (dC/du) (dC/dv). Source: Plackett (1965).
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from .._data.hazards import HazardGradient, Hazards
from .._parameters import POSITIVE, Link
from .._storage.registry import stored
from .._utils import Array
from .base import Copula
from .bivariate_fast_path import Formula, PairFormulas, formulas_by_events
from .likelihood_terms import Params, Shape, Terms
from .numerics.log_scale import TINY, exp_and_complement, unit_square_rule

# Past this cumulative hazard the likelihood falls as exp(-H), exactly in doubles.
_FAR_TAIL = 150.0


def _root_minus(root: Array, term: Array, gap: Array) -> Array:
    """root - term without cancellation, given gap = root^2 - term^2."""
    total = root + np.abs(term)
    return np.where(term > 0, gap / total, total)


@cache
def _triangle() -> tuple[Array, Array, Array]:
    """(u, v), their complements and the weights, on one side of the diagonal."""
    nodes, weight = unit_square_rule()
    half = len(weight) // 2
    return np.exp(-nodes[:, :half]), -np.expm1(-nodes[:, :half]), weight[:half]


def _pair_formula(H: Array, n_events: int) -> Formula:
    """The same algebra as in `Plackett._terms`, for one kind of pair."""
    (u, v), (u_cdf, v_cdf) = exp_and_complement(-H)
    remainder = np.minimum(u_cdf, v_cdf) - np.minimum(u, v)  # 1 - u - v
    spread, u_minus_v = v * v_cdf, u - v
    if n_events == 2:
        discord, concord = u * v_cdf + u_cdf * v, u * v + u_cdf * v_cdf
        total = H[0] + H[1]

    def formula(theta: Any) -> tuple[Array, Array]:
        A, gap = remainder + theta * u_minus_v, 4 * theta * spread
        R = A * A + gap
        root = np.sqrt(R)
        if n_events == 2:
            numerator = concord + theta * discord
            d_log_root = (A * u_minus_v + 2 * spread) / R
            score = 1 / theta + discord / numerator - 3 * d_log_root
            return np.log(theta * numerator / (R * root)) - total, score
        if n_events == 1:
            below = _root_minus(root, A, gap)
            score = 2 * spread / (below * R) * (A - 2 * theta * u_minus_v)
            return np.log(u * below / (2 * root)), score
        product, Q = 2 * theta * u * v, remainder + theta * (u + v)
        copula = product / _root_minus(root, -Q, 2 * (1 - theta) * product)
        return np.log(copula), (remainder + copula) / (theta * root)

    return formula


@stored("Plackett")
class Plackett(Copula):
    """The copula whose odds ratio is theta wherever the unit square is cut in four."""

    name = "Plackett"
    links = {"theta": Link(np.exp, np.log, np.exp, -25.0, 25.0)}
    ranges = {"theta": "theta > 0, where 1 is independence"}
    regression_link = POSITIVE
    max_members = 2

    def admits(self, name: str, value: float) -> bool:
        return value > 0

    def _terms(self, params: Params, block: Hazards) -> Terms:
        """With A = 1 - u - v + theta (u - v) and N = 1 + (theta - 1) (u + v - 2uv):

        No event:   l = log C
                    dl/dtheta = (1 - u - v + C) / (theta sqrt(R))
        u's event:  l = log(u (1 - A / sqrt(R)) / 2)
                    dl/dtheta = 2v (1 - v) (A - 2 theta (u - v)) / (R (sqrt(R) - A))
        Two events: l = log(u v theta N / R^(3/2))
                    dl/dtheta = 1/theta + (u + v - 2uv) / N - 3 dlog(sqrt(R))/dtheta
        """
        (theta,) = params
        H = np.minimum(block.cumulative, _FAR_TAIL)
        # Row j of `u` is member j, and row j of `v` is its partner.
        u, u_cdf = np.exp(-H), -np.expm1(-H)
        v, v_cdf = u[::-1], u_cdf[::-1]
        excess = theta - 1
        uv, u_minus_v = u[0] * v[0], u - v
        discord = u[0] * v_cdf[0] + u_cdf[0] * v[0]
        # 1 - u - v, from the pair that holds it best.
        remainder = u_cdf.min(axis=0) - u.min(axis=0)
        Q = remainder + theta * (u[0] + v[0])
        R = np.where(
            excess > 0,
            1 + 2 * excess * discord + (excess * u_minus_v[0]) ** 2,
            Q * Q - 4 * theta * excess * uv,
        )
        root = np.sqrt(R)
        copula = 2 * theta * uv / _root_minus(root, -Q, -4 * theta * excess * uv)
        A, gap = remainder + theta * u_minus_v, 4 * theta * v * v_cdf
        partial = _root_minus(root, A, gap) / (2 * root)
        numerator = uv + u_cdf[0] * v_cdf[0] + theta * discord
        density = theta * numerator / (R * root)

        both, neither = block.event.all(axis=0), ~block.event.any(axis=0)
        first = block.event[0]

        def select(if_both: Array, if_one: Array, if_neither: Array) -> Array:
            """Pick by the events; `if_one[j]` is for member j's event alone."""
            one = np.where(first, if_one[0], if_one[1])
            return np.where(both, if_both, np.where(neither, if_neither, one))

        # The derivatives of `partial` all carry the factor v (1 - v).
        factor = _root_minus(root, -A, gap) / (2 * theta * R)
        d_log_root = (A[0] * u_minus_v[0] + 2 * v[0] * v_cdf[0]) / R
        d_event = -2 * theta * excess * factor
        d_partner = density / np.maximum(partial[::-1], TINY)
        d_both = excess * ((v_cdf - v) / numerator - 3 * A / R)
        d_one = np.where(block.event, d_event, d_partner)
        d_u = np.where(both, d_both, np.where(neither, partial / copula, d_one))
        likelihood = select(density * uv, partial * u, copula)
        d_theta = select(
            1 / theta + discord / numerator - 3 * d_log_root,
            factor * (A - 2 * theta * u_minus_v),
            (remainder + copula) / (theta * root),
        )
        value = np.log(likelihood) - (block.cumulative - H).sum(axis=0)
        return Terms(value, [d_theta], HazardGradient(-u * d_u - block.event))

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        return formulas_by_events(block, _pair_formula, lambda theta: True)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,), n_clusters = params, shape[1]
        first = rng.standard_exponential(n_clusters)
        u, u_cdf = np.exp(-first), -np.expm1(-first)
        p = 1 - rng.random(n_clusters)
        # dC/du = p is a quadratic in v, and p's side of 1/2 picks the root.
        spread, excess = p * (1 - p), theta - 1
        leading = theta + spread * excess**2
        middle = 2 * spread * (u * theta**2 + u_cdf) + theta * (1 - 2 * spread)
        root = np.sqrt(theta * (theta + 4 * spread * u * u_cdf * excess**2))
        larger = (middle + np.abs(1 - 2 * p) * root) / 2
        smaller = spread * (u_cdf + theta * u) ** 2 / larger
        v = np.where(p < 0.5, smaller, larger / leading)
        return np.array([first, np.maximum(-np.log(v), 1e-17)])

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        if theta <= 1:
            return -self.kendall_tau((1 / theta,)) if theta < 1 else 0.0
        u, u_cdf, weight = _triangle()
        v, v_cdf = u[::-1], u_cdf[::-1]
        A = u_cdf.min(axis=0) - u.min(axis=0) + theta * (u - v)
        gap = 4 * theta * v * v_cdf
        root = np.sqrt(A * A + gap)
        partial = _root_minus(root, A, gap) / (2 * root)
        return float(1 - 8 * np.sum(partial[0] * partial[1] * weight))
