"""The Gumbel-Hougaard copula, in any dimension: that of a positive stable frailty.

    C = exp(-sum(H_j^(1/theta))^theta)
    phi(H) = H^(1/theta),  L(s) = exp(-s^theta)
    Kendall's tau = 1 - theta

This theta is the reciprocal of Gumbel's. Source: Gumbel (1960); Hougaard (1986).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._storage.registry import stored
from ..._utils import Array
from ..base import INDEX_LINK, PROBABILITY, TailDependence
from ..bivariate_fast_path import Formula, PairFormulas, formulas_by_events
from ..frailty.positive_stable import (
    StableFrailty,
    log_stable_laplace_derivative,
    stable_powers,
)
from ..likelihood_terms import Params, Shape, Terms
from ..numerics.log_scale import TINY, log_sum_exp
from .base import Archimedean, Generator
from .narrow_intervals import Derivative


def _pair_formula(H: Array, n_events: int) -> Formula:
    """In terms of x = -log C, which is the larger H times (1 + ratio) ** theta."""
    larger = np.maximum(*H)
    gap = np.log(np.minimum(*H) / larger)
    # The sum of log(H / larger) over the events.
    observed: Any = 0.0
    if n_events:
        observed = gap if n_events == 2 else gap * (H[0] < larger)

    def formula(theta: Any) -> tuple[Array, Array]:
        log_ratio = gap / theta
        ratio = np.exp(log_ratio)
        total = 1 + ratio
        log_total = np.log(total)
        x = larger * np.exp(theta * log_total)
        shrink = ratio / total * log_ratio  # minus theta times d log_total
        d_log_x = log_total - shrink
        if not n_events:
            return -x, -x * d_log_x
        value = (theta - n_events) * log_total + (1 / theta - 1) * observed - x
        score = (1 - x) * d_log_x + n_events / theta * shrink - observed / theta**2
        if n_events == 2:
            factor = x + (1 - theta) / theta
            value += np.log(factor / larger)
            score += (x * d_log_x - 1 / theta**2) / factor
        return value, score

    return formula


@stored("GumbelHougaard")
class GumbelHougaard(Archimedean):
    """The family whose cross-ratio falls with time. It ties early failures."""

    name = "Gumbel-Hougaard"
    links = {"theta": INDEX_LINK}
    ranges = {"theta": "0 < theta <= 1, where 1 is independence"}
    regression_link = PROBABILITY
    frailty = StableFrailty()
    singular_at_origin = True

    def admits(self, name: str, value: float) -> bool:
        return 0 < value <= 1

    def _remedy(self, value: float | None) -> str:
        if value is not None and value > 1:
            return f"For Gumbel's convention, pass 1/theta = {1 / value:.6g}."
        return super()._remedy(value)

    def generator(self, params: Params, cumulative: Array) -> Generator:
        (theta,) = params
        log_H = np.log(cumulative)
        log_value = log_H / theta
        log_slope = log_value - log_H - np.log(theta)
        curvature = (1 / theta - 1) / cumulative
        d_log_value, d_log_slope = -log_value / theta, -(log_value + 1) / theta
        return Generator(log_value, log_slope, curvature, [d_log_value], [d_log_slope])

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        return np.exp(params[0] * log_s)

    def _closed_derivative(
        self, params: Params, order: Array, log_s: Array
    ) -> Derivative:
        (theta,) = params
        value, d_log_x, d_theta = log_stable_laplace_derivative(
            theta, order, theta * log_s
        )
        value -= order * log_s
        return value, theta * d_log_x - order, [d_theta + d_log_x * log_s]

    def _closed_terms(self, params: Params, block: Hazards) -> Terms:
        """With x = s^theta, shares w_j = phi(H_j) / s and entropy E = -sum(w log w):

        l         = G + sum(e_j log(w_j / H_j)) - k log theta,  G = log P_k(x) - x
        dl/dtheta = dG/dtheta + E dG/dlog x - (k (1 + E) + sum(e_j log w_j)) / theta
        dl/dH_j   = (w_j (dG/dlog x - k / theta) + e_j (1/theta - 1)) / H_j
        """
        (theta,) = params
        H, event = np.maximum(block.cumulative, TINY), block.event.astype(float)
        n_events = event.sum(axis=0)
        log_H = np.log(H)
        largest = log_H.max(axis=0)
        log_share = (log_H - largest) / theta
        log_total, share = log_sum_exp(log_share)
        log_share -= log_total
        entropy = -(share * log_share).sum(axis=0)
        log_x = largest + theta * log_total
        value, d_log_x, d_theta = log_stable_laplace_derivative(theta, n_events, log_x)
        observed = (event * log_share).sum(axis=0)
        value = value + observed - (event * log_H).sum(axis=0)
        d_theta += d_log_x * entropy
        d_theta -= (n_events * (1 + entropy) + observed) / theta
        d_H = (share * (d_log_x - n_events / theta) + event * (1 / theta - 1)) / H
        return Terms(value - n_events * np.log(theta), [d_theta], HazardGradient(d_H))

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        return formulas_by_events(block, _pair_formula, lambda theta: theta < 1)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,) = params
        frailty = stable_powers(theta, shape[1], rng)
        return rng.standard_exponential(shape) ** theta / frailty

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        return 1 - theta

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(0.0, 2 - 2**theta)
