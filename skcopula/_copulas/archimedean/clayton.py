"""The Clayton copula, in any dimension: that of a gamma frailty.

    C = (1 + sum(u_j^-theta - 1))^(-1/theta)
    phi(H) = (exp(theta H) - 1) / theta,  L(s) = (1 + theta s)^(-1/theta)
    Kendall's tau = theta / (theta + 2)

Source: Clayton (1978); Oakes (1982).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import POSITIVE, Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import MAX_LINK_SCALE, TailDependence
from ..bivariate_fast_path import PairFormulas
from ..frailty.gamma import GammaFrailty, log_gamma_laplace_derivative
from ..likelihood_terms import Params, Shape, Terms, recompute, take_params
from ..numerics.log_scale import (
    SMALL,
    TINY,
    d_log_exprel,
    log1mexp,
    log_exprel,
    log_sum_exp,
    softplus,
)
from .base import Archimedean, Generator
from .clayton_pairs import LEAST_THETA, pair_terms
from .narrow_intervals import Derivative


def _log_bracket(scaled: Array) -> tuple[Array, Array]:
    """log(1 + sum(expm1(scaled))) and its derivative in each of `scaled`."""
    overflow = scaled.max() > 600
    grown = np.expm1(np.minimum(scaled, 600) if overflow else scaled)
    total = grown.sum(axis=0)
    value = np.log1p(total)
    grown += 1
    grown /= total + 1
    if overflow:  # where the constant terms are far below rounding
        large = scaled.max(axis=0) > 600
        value[large], grown[:, large] = log_sum_exp(scaled[:, large])
    return value, grown


@stored("Clayton")
class Clayton(Archimedean):
    """The family with a constant cross-ratio of 1 + theta. It ties long lives."""

    name = "Clayton"
    links = {"theta": Link(np.expm1, np.log1p, np.exp, 0.0, MAX_LINK_SCALE)}
    ranges = {"theta": "theta >= 0, where 0 is independence"}
    regression_link = POSITIVE
    frailty = GammaFrailty()
    max_members = math.inf
    most_closed_events = math.inf

    def admits(self, name: str, value: float) -> bool:
        return value >= 0

    def generator(self, params: Params, cumulative: Array) -> Generator:
        (theta,) = params
        scaled = theta * cumulative
        log_value = np.log(cumulative) + log_exprel(scaled)
        zeros = np.zeros_like(scaled)
        d_log_value, d_log_slope = cumulative * d_log_exprel(scaled), cumulative + zeros
        return Generator(log_value, scaled, theta + zeros, [d_log_value], [d_log_slope])

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        theta = np.maximum(params[0], 1e-30)
        return softplus(log_s + np.log(theta)) / theta

    def _value(self, params: Params, block: Hazards) -> Array:
        (theta,) = params
        if block.event.any() or np.any(self.is_independent(params, 1e-9)):
            return super()._value(params, block)
        return -_log_bracket(theta * block.cumulative)[0] / theta

    def _closed_terms(self, params: Params, block: Hazards) -> Terms:
        """With the bracket B = 1 + sum(exp(theta H_j) - 1), and i from 0 to k - 1:

        l         = sum(log(1 + i theta)) + theta sum(e_j H_j) - (k + 1/theta) log B
        dl/dtheta = sum(i / (1 + i theta)) + sum(r_j H_j) + log(B) / theta^2
        dl/dH_j   = theta r_j,  where r_j = e_j - (k + 1/theta) exp(theta H_j) / B
        """
        (theta,) = params
        H, event = block.cumulative, block.event.astype(float)
        log_bracket, share = _log_bracket(theta * H)
        value, d_log_bracket, d_theta = log_gamma_laplace_derivative(
            theta, event.sum(axis=0), log_bracket
        )
        share *= d_log_bracket
        residual = event + share
        value += theta * (event * H).sum(axis=0)
        d_theta += (residual * H).sum(axis=0)
        return Terms(value, [d_theta], HazardGradient(theta * residual))

    def _interval_terms(self, params: Params, block: Hazards) -> Terms:
        (theta,), general = params, super()._interval_terms
        if len(block.event) != 2 or np.min(theta) < LEAST_THETA:
            return general(params, block)
        lowest = self._closed_terms(params, block)
        share = _log_bracket(theta * block.cumulative)[1]
        terms, lost = pair_terms(params, block, lowest, share)
        return recompute(terms, lost, general, params, block)

    def _closed_derivative(
        self, params: Params, order: Array, log_s: Array
    ) -> Derivative:
        (theta,) = params
        log_base = softplus(log_s + np.log(theta))
        value, d_base, d_theta = log_gamma_laplace_derivative(theta, order, log_base)
        pull = d_base * -np.expm1(-log_base) / theta
        return value, theta * pull, [d_theta + pull]

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        H, event = block.cumulative, block.event
        larger = np.maximum(*H)
        gap = larger - np.minimum(*H)
        n_events, both = np.add(*event, dtype=np.int8), event[0] & event[1]
        observed = -gap * np.where(H[0] < H[1], *event)  # H less `larger`, over events

        def formula(theta: Any) -> tuple[Array, Array]:
            if np.ndim(theta) == 0 and theta == 0:  # the limit at independence
                smaller = larger - gap
                score = both + observed + smaller * (larger - n_events)
                return -larger - smaller, score
            # The bracket is exp(theta larger) (1 + near - far), which cannot overflow.
            if np.asarray(theta).min() > 5 * SMALL:
                near, far = np.exp(-theta * gap), np.exp(-theta * larger)
                rest = near - far + 1
                log_rest = np.log(rest)
            else:
                near, far = np.expm1(-theta * gap), np.expm1(-theta * larger)
                log_rest = np.log1p(near - far)
                near, far, rest = near + 1, far + 1, near - far + 1
            power = n_events + 1 / theta
            value = both * np.log1p(theta) + theta * observed - larger
            value = value - power * log_rest
            score = both * (1 / (1 + theta)) + observed + log_rest * theta**-2
            score += power * (near * gap - far * larger) / rest
            return value, score

        all_pairs = slice(None), formula
        return PairFormulas([all_pairs], lambda theta: not 0 < theta < 1e-3)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,) = params
        # Each member is drawn conditionally on those before it, all at once: a draw
        # raises the bracket's log by an amount that does not depend on the others.
        draws = rng.standard_exponential(shape)
        rises = draws / (1 / theta + np.arange(len(draws))[:, None])
        rises[0] = theta * draws[0]
        # cumsum is slow down short columns.
        totals = rises[:1] + rises[1:] if len(rises) == 2 else rises.cumsum(axis=0)[1:]
        growth = totals + np.log(np.maximum(-np.expm1(-rises[1:]), TINY))
        draws[1:] = softplus(growth) / theta
        return draws

    def conditional_log_survival(
        self, params: Params, block: Hazards, places: tuple[Array, Array], later: Array
    ) -> Array:
        """-(k + 1/theta) log(B with the member at `later` / B), for the bracket B."""
        if block.increment is not None:
            return super().conditional_log_survival(params, block, places, later)
        (theta,), cluster = self._apart(params, 1e-100), places[1]
        log_bracket = _log_bracket(theta * block.cumulative)[0][cluster]
        power = (1 / theta + block.event.sum(axis=0))[cluster]
        (theta,) = take_params((theta,), cluster)
        start = block.cumulative[places]
        growth = theta * later + log1mexp(theta * np.minimum(start - later, 0))
        return np.where(later > start, -power * softplus(growth - log_bracket), 0.0)

    def conditional_quantile(
        self, params: Params, block: Hazards, member: int, log_survival: Array
    ) -> Array:
        if block.increment is not None:
            return super().conditional_quantile(params, block, member, log_survival)
        start = block.cumulative[member]
        if np.all(self.is_independent(params)):
            return start - log_survival
        (theta,) = self._apart(params, 1e-100)
        log_bracket = _log_bracket(theta * block.cumulative)[0]
        rise = -log_survival / (1 / theta + block.event.sum(axis=0))
        growth = log_bracket + rise + log1mexp(-rise)
        return start + softplus(growth - theta * start) / theta

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        return theta / (theta + 2)

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(2 ** (-1 / theta) if theta else 0.0, 0.0)
