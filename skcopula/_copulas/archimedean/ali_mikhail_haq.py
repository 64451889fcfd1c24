"""The Ali-Mikhail-Haq copula: two members, weakly tied.

    C = u v / D,  D = 1 - theta (1 - u) (1 - v)
    phi(H) = log(1 + (1 - theta) (exp(H) - 1)) / (1 - theta)
    Kendall's tau = 1 - 2 (theta + (1 - theta)^2 log(1 - theta)) / (3 theta^2)

Source: Ali, Mikhail and Haq (1978).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._combinations import CopulaCan
from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import REAL, Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Boundary, Copula, TailDependence
from ..bivariate_fast_path import Formula, PairFormulas, formulas_by_events
from ..likelihood_terms import Params, Shape, Terms
from ..numerics.log_scale import TINY

# Keeps the cube of u + v within doubles at theta = 1.
_LEAST_GAP = 1e-100


def _formula(cumulative: Array, n_events: int) -> Formula:
    """The likelihood is u v times a polynomial in theta, over D^(n_events + 1)."""
    u, v = np.exp(-cumulative)
    both_failed, log_uv = (1 - u) * (1 - v), -cumulative.sum(axis=0)
    linear = [0.0, v - 1, (1 + u) * (1 + v) - 3][n_events]
    square = both_failed if n_events == 2 else 0.0

    def formula(theta: Any) -> tuple[Array, Array]:
        numerator = 1 + theta * (linear + theta * square)
        inverse = 1 / (1 - theta * both_failed)
        ratio = numerator * math.prod([inverse] * (n_events + 1))
        score = (linear + 2 * theta * square) / numerator
        return log_uv + np.log(ratio), score + (n_events + 1) * both_failed * inverse

    return formula


@stored("AliMikhailHaq")
class AliMikhailHaq(Copula):
    """An Archimedean family that has a frailty only for a positive theta."""

    can = Copula.can | CopulaCan.GIVE_GENERATOR
    name = "Ali-Mikhail-Haq"
    links = {"theta": REAL.within(-1.0, 1.0)}
    ranges = {"theta": "-1 <= theta <= 1, where 0 is independence"}
    regression_link = Link(
        np.tanh, np.arctanh, lambda at: 1 - np.tanh(at) ** 2, scale="atanh({})"
    )
    max_members = 2
    skewed = ("theta",)

    def admits(self, name: str, value: float) -> bool:
        return -1 <= value <= 1

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        (theta,) = params
        if abs(theta) < 1:
            return None
        return Boundary(
            f"its strongest {'positive' if theta > 0 else 'negative'} dependence",
            f" (theta={theta:g}, a Kendall's tau of {self.kendall_tau(params):.3f}): "
            "these data may be too dependent for it. Try FrankCopula or "
            "PlackettCopula, which reach any tau.",
        )

    def _terms(self, params: Params, block: Hazards) -> Terms:
        """N is 1, 1 - theta (1 - v) for u's event, or (1 - theta) D + 2 theta u v.

        l         = log(u v N / D^(k + 1)),  with the N of k = 0, 1 or 2 events
        dl/dtheta = dlog(N)/dtheta + (k + 1) (1 - u) (1 - v) / D
        """
        (theta,) = params
        H, event = block.cumulative, block.event
        # Row j of `u` is member j, and row j of `v` is its partner.
        u, u_cdf = np.exp(-H), -np.expm1(-H)
        v, v_cdf = u[::-1], u_cdf[::-1]
        gap = np.maximum(1 - theta, _LEAST_GAP)
        uv, both_failed = u[0] * v[0], u_cdf[0] * v_cdf[0]
        either = u[0] + u_cdf[0] * v[0]
        denominator = gap + theta * either
        # The numerator of the k-th derivative over D^(k + 1), in terms of one sign.
        if_both = np.where(
            theta > 0,
            gap * denominator + 2 * theta * uv,
            1 + theta + theta * ((1 + theta) * both_failed - 2 * (u_cdf[0] + v_cdf[0])),
        )
        both, alone = event.all(axis=0), ~event & event[::-1]
        if_alone = gap + theta * u
        numerator = np.where(alone, if_alone, 1.0).prod(axis=0)
        numerator = np.maximum(np.where(both, if_both, numerator), TINY)
        d_both = 2 * uv - denominator - gap * both_failed
        d_theta = np.where(both, d_both, -(alone * u_cdf).sum(axis=0)) / numerator
        d_u = theta * np.where(both, gap * v_cdf + 2 * v, alone) / numerator
        power = (event.sum(axis=0) + 1) / denominator
        value = np.log(numerator) - (event.sum(axis=0) + 1) * np.log(denominator)
        d_theta += power * both_failed
        d_H = u * (power * theta * v_cdf - d_u) - 1
        return Terms(value - H.sum(axis=0), [d_theta], HazardGradient(d_H))

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        # Nearer to the ends of the range, the polynomial's terms may cancel.
        return formulas_by_events(block, _formula, lambda theta: abs(theta) < 0.99)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,), n_clusters = params, shape[1]
        first = rng.standard_exponential(n_clusters)
        p = 1 - rng.random(n_clusters)
        # dC/du = p is a quadratic in the odds (1 - v) / v, with one positive root.
        base = 1 - theta + theta * np.exp(-first)
        leading, linear = p * base**2, 2 * p * base - (1 - theta)
        root = np.sqrt(linear**2 + 4 * leading * (1 - p))
        total = root + np.abs(linear)
        odds = np.where(linear > 0, 2 * (1 - p) / total, total / (2 * leading))
        return np.array([first, np.maximum(np.log1p(odds), 1e-17)])

    def log_generator(self, params: Params, cumulative: Array) -> Array:
        gap = max(1 - params[0], _LEAST_GAP)
        with np.errstate(divide="ignore"):  # at H = 0
            log_odds = cumulative + np.log(-np.expm1(-cumulative))
            return np.log(np.logaddexp(0.0, np.log(gap) + log_odds) / gap)

    def log_generator_slope(self, params: Params, cumulative: Array) -> Array:
        gap = max(1 - params[0], _LEAST_GAP)
        return -np.log(gap + params[0] * np.exp(-cumulative))

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        gap = max(1 - params[0], _LEAST_GAP)
        scaled = gap * np.exp(log_s)
        return np.logaddexp(0.0, scaled + np.log(-np.expm1(-scaled) / gap))

    def cross_ratio(self, params: Params, cumulative: Array) -> Array:
        share = params[0] * np.exp(-cumulative)
        return 1 + share / (max(1 - params[0], _LEAST_GAP) + share)

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        if abs(theta) < 0.1:
            terms = (theta**m / (m * (m + 1) * (m + 2)) for m in range(1, 16))
            return 4 / 3 * sum(terms)
        bend = (1 - theta) ** 2 * math.log1p(-theta) if theta < 1 else 0.0
        return 1 - 2 * (theta + bend) / (3 * theta**2)

    def tail_dependence(self, params: Params) -> TailDependence:
        return TailDependence(0.5 if params[0] == 1 else 0.0, 0.0)
