"""The Gumbel-Hougaard copula (Hougaard 1986), in any dimension."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import MAX_LINK_SCALE, TailDependence
from ..bivariate_fast_path import Formula, PairFormulas, by_events, is_moderate
from ..frailty.positive_stable import StableFrailty
from ..likelihood_terms import Params, Terms
from ..numerics.log_scale import TINY, log_sum_exp
from .base import Archimedean, Generator
from .polynomials import coefficients


def stable_recurrence(theta: Any, k: int, m: Array) -> tuple[Any, ...]:
    """P_k in (-d/ds)^k exp(-x) = exp(-x) P_k(x) / s^k, where x = s^theta."""
    return k - theta * m, theta, -m, 1.0


def stable_powers(theta: Any, size: int, rng: np.random.Generator) -> Array:
    """Positive stable variates by Kanter's representation, raised to their index."""
    angle = np.pi * (1 - rng.random(size))
    wait = rng.standard_exponential(size)
    return (
        np.sin(theta * angle) ** theta
        * (np.sin((1 - theta) * angle) / wait) ** (1 - theta)
        / np.sin(angle)
    )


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
        pull = ratio / total * log_ratio  # minus theta times d log_total
        d_log_x = log_total - pull
        if not n_events:
            return -x, -x * d_log_x
        value = (theta - n_events) * log_total + (1 / theta - 1) * observed - x
        slope = (1 - x) * d_log_x + n_events / theta * pull - observed / theta**2
        if n_events == 2:
            factor = x + (1 - theta) / theta
            value += np.log(factor / larger)
            slope += (x * d_log_x - 1 / theta**2) / factor
        return value, slope

    return formula


@stored("GumbelHougaard")
class GumbelHougaard(Archimedean):
    """C = exp(-(sum(H ** (1 / theta))) ** theta), with H = -log u."""

    name = "Gumbel-Hougaard"
    links = {
        "theta": Link(
            lambda link_value: np.exp(-link_value),
            lambda theta: -np.log(theta),
            lambda link_value: -np.exp(-link_value),
            0.0,
            MAX_LINK_SCALE,
        )
    }
    ranges = {"theta": "0 < theta <= 1, where 1 is independence"}
    regression_link = Link(expit, logit, lambda at: expit(at) * expit(-at))
    frailty = StableFrailty()
    singular_at_origin = True

    def admits(self, name: str, value: float) -> bool:
        return 0 < value <= 1

    def _remedy(self, value: float | None) -> str:
        if value is not None and value > 1:
            return f"For Gumbel's convention, pass 1/theta = {1 / value:.6g}."
        return super()._remedy(value)

    def generator(self, params: Params, cumulative: Array) -> Generator:
        """H ** (1 / theta)."""
        (theta,) = params
        log_H = np.log(cumulative)
        log_value = log_H / theta
        return Generator(
            log_value,
            log_value - log_H - np.log(theta),
            (1 / theta - 1) / cumulative,
            [-log_value / theta],
            [-(log_value + 1) / theta],
        )

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        return np.exp(params[0] * log_s)

    def _closed_terms(self, params: Params, rows: Hazards) -> Terms:
        (theta,) = params
        H, event = np.maximum(rows.cumulative, TINY), rows.event.astype(float)
        n_events = event.sum(axis=0)
        log_H = np.log(H)
        largest = log_H.max(axis=0)
        log_share = (log_H - largest) / theta
        log_total, share = log_sum_exp(log_share)
        log_share -= log_total
        entropy = -(share * log_share).sum(axis=0)
        log_x = largest + theta * log_total
        x = np.exp(log_x)
        polynomial = coefficients(stable_recurrence, theta, n_events)
        log_poly, d_log_x, d_theta = polynomial.evaluate(log_x)
        d_log_x -= x
        observed_share = (event * log_share).sum(axis=0)
        value = log_poly - x + observed_share - (event * log_H).sum(axis=0)
        return Terms(
            value - n_events * np.log(theta),
            [
                d_theta
                + d_log_x * entropy
                - (n_events * (1 + entropy) + observed_share) / theta
            ],
            HazardGradient(
                (share * (d_log_x - n_events / theta) + event * (1 / theta - 1)) / H
            ),
        )

    def pair_formulas(self, rows: Hazards) -> PairFormulas | None:
        if not is_moderate(rows.cumulative):
            return None
        return PairFormulas(by_events(rows, _pair_formula), lambda theta: theta < 1)

    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        (theta,), (n_members, n_rows) = params, shape
        frailty = stable_powers(theta, n_rows, rng)
        return rng.standard_exponential((n_members, n_rows)) ** theta / frailty

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        return 1 - theta

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(0.0, 2 - 2**theta)
