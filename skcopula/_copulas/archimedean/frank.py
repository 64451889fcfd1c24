"""The Frank copula, in any dimension; theta < 0 for two members.

    C = -log(1 - x) / theta,  x = (1 - exp(-theta)) prod(r_j)
    r = (1 - exp(-theta u)) / (1 - exp(-theta)),  q = 1 - r
    phi(H) = -log r,  L(s) = -log(1 - (1 - exp(-theta)) exp(-s)) / theta
    Kendall's tau = 1 - 4 (1 - D(theta)) / theta,  for the first Debye function D

Source: Frank (1979); Genest (1987).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import spence

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import REAL, Link, exp
from ..._storage.registry import stored
from ..._utils import Array
from ..base import MAX_LINK_SCALE
from ..bivariate_fast_path import Formula, PairFormulas, formulas_by_events
from ..frailty.base import Density, DiscreteFrailty
from ..interval_censoring import Rectangles
from ..likelihood_terms import Params, Shape, Terms, by_routes, take_params
from ..numerics.log_scale import (
    TINY,
    d_log_exprel,
    exp_and_complement,
    log1mexp,
    log_exprel,
    log_geometric_variates,
    log_given_complement,
    log_hazard_of,
    log_one_minus_exp_of_log,
    log_union,
    softplus,
)
from ..numerics.polynomials import coefficients
from .base import Archimedean, Generator
from .narrow_intervals import Derivative

# The link is linear in theta below about this value and logarithmic above it.
_KNEE = 6.0
_ARCSINH = Link(
    lambda x: _KNEE * np.sinh(x),
    lambda theta: np.arcsinh(theta / _KNEE),
    lambda x: _KNEE * np.cosh(x),
)


def _log_g(z: Any) -> Array:
    """log((1 - exp(-z)) / z)."""
    return log_exprel(-z)


def _d_log_g(z: Array, log_ratio: Array) -> Array:
    """The derivative of `_log_g`, given log(z / expm1(z))."""
    small = np.abs(z) < 1e-4
    return np.where(small, z / 12 - 0.5, np.expm1(log_ratio) / np.where(small, 1, z))


def _eulerian(_: Any, k: Any, m: Array) -> tuple[Any, ...]:
    """A_k in (x d/dx)^k (-log(1 - x)) = x A_k(x) / (1 - x)^k, for k > 0."""
    return m + 1, k - m, 0.0, 0.0


def _log_r_and_q(theta: Any, H: Array, log_g: Array) -> tuple[Array, Array]:
    """Each member's log r and log q, given `_log_g` of theta u."""
    cdf, log_g_full = np.maximum(-np.expm1(-H), TINY), _log_g(theta)
    log_r = log_g - log_g_full - H
    log_q = np.log(cdf) + _log_g(theta * cdf) - log_g_full - theta * np.exp(-H)
    near_one = np.flatnonzero(log_q < -7)  # where r has lost the digits of q
    log_r.flat[near_one] = np.log1p(-np.exp(log_q.take(near_one)))
    return log_r, log_q


def _log_one_minus_x(theta: Any, log_y: Array, log_product: Array) -> Array:
    """log(1 - x) as a sum of two positive terms, with x = (1 - exp(-theta)) product."""
    return log_y + softplus(log_product - theta - log_y)


def _log_copula(theta: Any, log_x_by_theta: Array, log_rest: Array) -> Array:
    """log(-log(1 - x) / theta), given log(x / theta) and log(1 - x)."""
    log_size = log_x_by_theta + np.log(np.abs(theta))
    small = log_size < -1
    x = np.sign(theta) * np.exp(np.clip(log_size, -100, -1))
    ratio = np.where(small, -np.log1p(-x) / x, -log_rest / theta)
    return np.log(ratio) + np.where(small, log_x_by_theta, 0.0)


def _pair_formula(H: Array, n_events: int) -> Formula:
    """In terms of p = exp(-theta u), q = exp(-theta v) and g = exp(-theta)."""
    u, v = np.exp(-H)
    events_u = u + v if n_events == 2 else u
    events_H = H[0] + H[1] if n_events == 2 else H[0].copy()

    def formula(theta: Any) -> tuple[Array, Array]:
        g, not_g = np.exp(-theta), -np.expm1(-theta)
        p, not_p = exp_and_complement(-theta * u)
        q, not_q = exp_and_complement(-theta * v)
        # (1 - g) (1 - x), as two terms of one sign, and its derivative over itself.
        first = p * not_q
        rest = first + (q - g)
        d_log_rest = (g - u * first - v * q * not_p) / rest
        if n_events == 2:
            value = np.log(theta * not_g / rest / rest) - theta * events_u - events_H
            return value, (1 / theta + g / not_g) - 2 * d_log_rest - events_u
        if n_events == 1:
            value = np.log(not_q / rest) - theta * events_u - events_H
            return value, v * q / not_q - d_log_rest - events_u
        x = not_p * not_q / not_g
        log_rest = log_given_complement(rest / not_g, x)
        d_log_x = u * p / not_p + v * q / not_q - g / not_g
        score = -x * not_g / rest * d_log_x / log_rest - 1 / theta
        return np.log(log_rest / -theta), score

    return formula


class LogarithmicFrailty(DiscreteFrailty):
    """P(z) = (1 - exp(-theta)) ** z / (z theta)."""

    def density(self, params: Params, points: Array) -> Density:
        (theta,) = params
        decay = np.exp(np.minimum(points + log_hazard_of(-theta), 300))
        d_decay = np.exp(np.minimum(points - theta - log1mexp(-theta), 300))
        value = -decay - np.log(theta)
        return Density(points, value, [np.zeros_like(points)], [d_decay - 1 / theta])


@stored("Frank")
class Frank(Archimedean):
    """The family of a logarithmic frailty. It ties neither tail."""

    name = "Frank"
    links = {"theta": _ARCSINH.within(-MAX_LINK_SCALE, MAX_LINK_SCALE)}
    ranges = {"theta": "a finite theta, where 0 is independence"}
    regression_link = REAL
    frailty = LogarithmicFrailty()

    def admits(self, name: str, value: float) -> bool:
        return True

    def generator(self, params: Params, cumulative: Array) -> Generator:
        (theta,) = params
        u, cdf = np.exp(-cumulative), -np.expm1(-cumulative)
        log_r, log_q = _log_r_and_q(theta, cumulative, _log_g(theta * u))
        small = log_q < -1
        log_q = np.minimum(log_q, -1)
        log_value = np.where(small, log_hazard_of(log_q), np.log(np.abs(log_r) + TINY))
        full, bend = d_log_exprel(-theta), u * d_log_exprel(theta * u)
        d_log_q = full - u - cdf * d_log_exprel(-theta * cdf)
        by_q = d_log_q * np.exp(log_q - log_r * small - log_value)
        by_r = (full - u + bend) / np.minimum(log_r, -0.1)
        log_slope, d_log_value = -log_exprel(theta * u), np.where(small, by_q, by_r)
        return Generator(log_value, log_slope, theta * bend, [d_log_value], [-bend])

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        (theta,) = self._apart(params, 1e-30)
        log_r, log_y = -exp(log_s), log_one_minus_exp_of_log(np.minimum(log_s, 5))
        log_y = np.maximum(log_y, -1e300)
        log_rest = np.logaddexp(log_y, log_r - theta)
        far = -_log_copula(theta, _log_g(theta) + log_r, log_rest)
        # Near H = 0, work with 1 - u = log(1 + y expm1(theta)) / theta instead.
        log_x_by_theta = log_exprel(theta) + log_y
        log_cdf = _log_copula(-theta, log_x_by_theta, log_rest + theta)
        return np.where(log_cdf < -1, -log1mexp(np.minimum(log_cdf, -1)), far)

    def _interval_terms(self, params: Params, block: Hazards) -> Terms:
        # Negative dependence has no frailty.
        negative = np.broadcast_to(params[0] < 0, block.event.shape[1])
        corners, frailty = Rectangles(self.point_terms), super()._interval_terms
        return by_routes(params, block, [(negative, corners), (~negative, frailty)])

    def _closed_derivative(
        self, params: Params, order: Array, log_s: Array
    ) -> Derivative:
        """x A_N(x) / (theta (1 - x)^N), with x = (1 - exp(-theta)) exp(-s)."""
        (theta,), s = params, exp(log_s)
        log_y = log_one_minus_exp_of_log(np.minimum(log_s, 5))
        log_rest, log_full = np.logaddexp(log_y, -s - theta), log1mexp(-theta)
        polynomial = coefficients(_eulerian, 0.0, order)
        log_poly, mean_power, _ = polynomial.evaluate(log_full - s)
        value = _log_g(theta) - s + log_poly - order * log_rest
        d_log_s = (1 + mean_power) * s + order * np.exp(log_s + log_full - s - log_rest)
        d_theta = mean_power * np.exp(-theta - log_full) - d_log_exprel(-theta)
        return value, -d_log_s, [d_theta + order * np.exp(-s - theta - log_rest)]

    def _closed_terms(self, params: Params, block: Hazards) -> Terms:
        """With b_j = phi'(H_j) = theta u_j / expm1(theta u_j), l is log C if k = 0, or

        l         = log(x A_k(x) / (theta (1 - x)^k)) + sum(e_j log b_j)
        dl/dtheta = g dlog(x)/dtheta - 1/theta + sum(e_j dlog(b_j)/dtheta)
        dl/dH_j   = -g b_j + e_j dlog(b_j)/dH_j

        A_k is an Eulerian polynomial, and g = dl/dlog x is 1 + dlog(A_k)/dlog x +
        k x / (1 - x), or x / ((1 - x) theta C) if k = 0.
        """
        (theta,) = params
        H, event = block.cumulative, block.event.astype(float)
        n_members, n_events = len(H), event.sum(axis=0)
        u = np.exp(-H)
        z, full = theta * u, np.array(theta)
        log_g, log_g_full = _log_g(z), _log_g(full)
        log_r, log_q = _log_r_and_q(theta, H, log_g)
        log_product = log_r.sum(axis=0)
        log_rest = _log_one_minus_x(theta, log_union(log_product, log_q), log_product)
        log_x_by_theta = log_g_full + log_product
        censored = n_events == 0
        log_c, few = np.zeros(len(censored)), np.flatnonzero(censored)
        (few_theta,) = take_params(params, few)
        log_c[few] = _log_copula(few_theta, log_x_by_theta[few], log_rest[few])
        log_poly: Array | float = 0.0
        mean_power: Array | float = 0.0
        if n_members > 2:  # the polynomials are 1 up to two events
            log_x = log_x_by_theta + np.log(np.abs(theta))
            polynomial = coefficients(_eulerian, 0.0, n_events)
            log_poly, mean_power, _ = polynomial.evaluate(log_x)
        # Minus the derivative of log r in H, per member and for an absent one.
        log_slope, log_slope_full = -z - log_g, -theta - log_g_full
        slope = np.exp(log_slope)
        d_log_g = _d_log_g(z, log_slope)
        d_log_g_full = _d_log_g(full, log_slope_full)
        d_log_x = (u * d_log_g).sum(axis=0) - (n_members - 1) * d_log_g_full
        # The derivatives of log(1 - x), or of log C in a cluster without events.
        log_scale = log_x_by_theta - log_rest - log_c
        d_rest = np.exp(log_slope + log_scale)
        d_rest_full = np.exp(log_slope_full + log_scale)
        net_d_rest = d_rest.sum(axis=0) - (n_members - 1) * d_rest_full
        d_log_slope = event * (1 + d_log_g)
        weight_of_x = np.where(censored, 0.0, 1 + mean_power)
        observed = log_x_by_theta + log_poly - n_events * log_rest
        value = np.where(censored, log_c, observed + (event * log_slope).sum(axis=0))
        d_observed = weight_of_x * d_log_x + mean_power / theta + n_events * net_d_rest
        d_theta = np.where(censored, (net_d_rest - 1) / theta, d_observed)
        d_theta -= (d_log_slope * u).sum(axis=0)
        d_H = d_log_slope * z - weight_of_x * slope
        d_H -= d_rest * np.where(censored, 1.0, theta * n_events)
        return Terms(value, [d_theta], HazardGradient(d_H))

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        return formulas_by_events(
            block, _pair_formula, lambda theta: abs(theta) > 0.01 and -150 < theta < 300
        )

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,) = params
        size = abs(theta)
        # A logarithmic frailty is geometric with success chance exp(-theta U).
        exponent = size * (1 - rng.random(shape[1]))
        log_s = np.log(rng.standard_exponential(shape))
        log_s -= log_geometric_variates(-exponent - log1mexp(-exponent), rng)
        log_r = -np.exp(log_s)
        log_rest = _log_one_minus_x(size, log_one_minus_exp_of_log(log_s), log_r)
        log_u = _log_copula(size, _log_g(np.array(size)) + log_r, log_rest)
        log_u = np.minimum(log_u, -1e-17)
        if np.any(theta < 0):
            log_u[1] = np.where(theta < 0, log1mexp(log_u[1]), log_u[1])
        return -log_u

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        size = abs(theta)
        if size < 0.05:
            return theta / 9 - theta**3 / 900 + theta**5 / 52920
        mass = -math.expm1(-size)
        debye = math.pi**2 / 6 + size * math.log(mass) - spence(mass)
        return math.copysign(1 - 4 / size + 4 * debye / size**2, theta)
