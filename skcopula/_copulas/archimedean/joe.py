"""The Joe copula, in any dimension: that of a Sibuya frailty.

    C = 1 - y^(1/theta),  y = 1 - prod(r_j),  r = 1 - q,  q = (1 - u)^theta
    phi(H) = -log r,  L(s) = 1 - (1 - exp(-s))^(1/theta)
    Kendall's tau = 1 + 2 (digamma(2) - digamma(1 + 2/theta)) / (2 - theta)

Source: Joe (1993).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import Link, exp
from ..._storage.registry import stored
from ..._utils import Array
from ..base import MAX_LINK_SCALE, TailDependence
from ..bivariate_fast_path import Formula, PairFormulas, formulas_by_events
from ..frailty.base import Density, DiscreteFrailty
from ..likelihood_terms import Params, Shape, Terms, take_params
from ..numerics.log_scale import (
    TINY,
    exp_and_complement,
    log1mexp,
    log_gamma_variates,
    log_geometric_variates,
    log_given_complement,
    log_hazard_of,
    log_one_minus_exp_of_log,
    log_union,
)
from ..numerics.polynomials import coefficients
from .base import Archimedean, Generator
from .narrow_intervals import Derivative

# Past this cumulative hazard the likelihood falls as exp(-H), exactly in doubles.
_FAR_TAIL = 200.0


def _recurrence(theta: Any, k: Any, m: Array) -> tuple[Any, ...]:
    """P_k in (-d/ds)^k (-y^a) = y^a P_k((1 - y) / y), for y = 1 - exp(-s) and k > 0."""
    a = 1 / theta
    lift = np.where(k > 0, ((m - 1) * theta - 1) * a, a)
    return m * (k > 0), lift, 0.0, np.where(k > 0, a * a, -a * a)


def _pair_formula(H: Array, n_events: int) -> Formula:
    """In terms of each member's q = (1 - u) ** theta and r = 1 - q."""
    survival, cdf = exp_and_complement(-H)
    first, second = log_given_complement(cdf, survival)
    events_log_cdf = first + second if n_events == 2 else first
    events_H = H[0] + H[1] if n_events == 2 else H[0].copy()

    def formula(theta: Any) -> tuple[Array, Array]:
        q1, r1 = exp_and_complement(theta * first)
        q2, r2 = exp_and_complement(theta * second)
        y = q1 + q2 * r1
        d_log_y = (first * q1 * r2 + second * q2 * r1) / y
        if not n_events:
            log_root = log_given_complement(y, r1 * r2) / theta
            root, copula = exp_and_complement(log_root)
            return np.log(copula), root / copula * (log_root - d_log_y) / theta
        log_y, power = np.log(y), 1 / theta - n_events
        value = power * log_y + (theta - 1) * events_log_cdf - events_H
        score = power * d_log_y - log_y / theta**2 + events_log_cdf
        if n_events == 1:
            return value + np.log(r2), score - second * q2 / r2
        factor = y + (theta - 1)
        return value + np.log(factor), score + (1 + y * d_log_y) / factor

    return formula


class SibuyaFrailty(DiscreteFrailty):
    """P(z) = a Gamma(z - a) / (Gamma(1 - a) z!), with a = 1 / theta."""

    def density(self, params: Params, points: Array) -> Density:
        (theta,) = params
        a, gap = 1 / theta, (theta - 1) / theta
        earlier = np.expm1(np.minimum(points, 7))
        # Past a thousand, Stirling's series is better than a difference of large logs.
        large, step = points > 7, np.exp(-points)
        series = step * (1 / 2 + step * (1 + 2 * a + step * a * (1 + a)) / 12)
        d_series = step * ((1 + 2 * a) / 2 + step * (1 + 6 * a * (1 + a)) / 12)
        direct = gammaln(earlier + gap) - gammaln(earlier + 1)
        log_ratio = np.where(large, a * (1 + a) * series - a * points, direct)
        d_log_ratio = np.where(large, d_series - points, -digamma(earlier + gap))
        value = log_ratio - gammaln(gap) + np.log(a)
        d_theta = -a - a * a * (d_log_ratio + digamma(gap))
        return Density(points, value, [np.zeros_like(points)], [d_theta])


@stored("Joe")
class Joe(Archimedean):
    """A family that ties early failures, and long lives hardly at all."""

    name = "Joe"
    links = {"theta": Link(np.exp, np.log, np.exp, 0.0, MAX_LINK_SCALE)}
    ranges = {"theta": "theta >= 1, where 1 is independence"}
    regression_link = Link(
        lambda at: 1 + exp(at),
        lambda theta: np.log(theta - 1),
        exp,
        scale="log({} - 1)",
    )
    frailty = SibuyaFrailty()
    singular_at_origin = True

    def admits(self, name: str, value: float) -> bool:
        return value >= 1

    def generator(self, params: Params, cumulative: Array) -> Generator:
        (theta,) = params
        log_cdf, log_log_cdf = log1mexp(-cumulative), log_hazard_of(-cumulative)
        log_q, log_theta = theta * log_cdf, np.log(theta)
        log_r = log_one_minus_exp_of_log(log_theta + log_log_cdf)
        log_value = np.where(log_q < -1, log_hazard_of(log_q), np.log(TINY - log_r))
        log_odds = -cumulative - log_cdf
        log_pace = log_theta + log_odds - log_r  # of log(q / r) in H
        d_log_odds = -np.exp(log_log_cdf - log_r)
        log_slope, curvature = log_pace + log_q, np.exp(log_pace) - np.exp(log_odds) - 1
        d_log_value = d_log_odds * np.exp(log_q - log_value)
        d_log_slope = d_log_odds + 1 / theta
        return Generator(log_value, log_slope, curvature, [d_log_value], [d_log_slope])

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        (theta,) = params
        s = exp(log_s)
        near = -log1mexp(log_one_minus_exp_of_log(np.minimum(log_s, 4)) / theta)
        return np.where(s > 40, s + np.log(theta), near)

    def _closed_derivative(
        self, params: Params, order: Array, log_s: Array
    ) -> Derivative:
        """That of `_recurrence`, with x = (1 - y) / y."""
        (theta,), s = params, exp(log_s)
        log_y = log_one_minus_exp_of_log(np.minimum(log_s, 5))
        polynomial = coefficients(_recurrence, theta, order)
        log_poly, mean_power, d_theta = polynomial.evaluate(-s - log_y)
        d_log_y = np.exp(log_s - s - log_y)
        d_log_s = d_log_y / theta - mean_power * (s + d_log_y)
        return log_y / theta + log_poly, d_log_s, [d_theta - log_y / theta**2]

    def _closed_terms(self, params: Params, block: Hazards) -> Terms:
        """With x = (1 - y) / y and g_j = dl/dlog q_j, l is log C if k = 0, or

        l         = log(y^(1/theta) P_k(x)) + sum(e_j log phi'(H_j))
        phi'(H)   = theta (q / r) u / (1 - u)
        dl/dtheta = dlog(P_k)/dtheta + k/theta - log(y)/theta^2 + sum(g_j log(1 - u_j))
        dl/dH_j   = (theta g_j - e_j) u_j / (1 - u_j) - e_j
        """
        (theta,) = params
        H, event = np.minimum(block.cumulative, _FAR_TAIL), block.event.astype(float)
        n_events = event.sum(axis=0).astype(np.intp)
        log_cdf = log1mexp(-H)
        log_q = theta * log_cdf
        log_r = log1mexp(log_q)
        log_product = log_r.sum(axis=0)
        log_y = log_union(log_product, log_q)
        log_x = log_product - log_y
        polynomial = coefficients(_recurrence, theta, n_events)
        log_poly, mean_power, d_theta = polynomial.evaluate(log_x)
        log_root, log_odds = log_y / theta, log_q - log_r
        value, d_root = log_root + log_poly, -log_root
        # The derivative of log y in each log q is exp(log_odds + log_x).
        log_scale, factor = log_x.copy(), 1 / theta - mean_power
        # Without events: log(1 - y^a), which is log(a (1 - y)) once that is tiny.
        censored = np.flatnonzero(n_events == 0)
        product, root = log_product[censored], log_root[censored]
        (censored_theta,) = take_params(params, censored)
        far = product < -100
        log_c = np.where(far, product - np.log(censored_theta), log1mexp(root))
        d_near = np.exp(np.minimum(root - log_c, 200)) * root
        value[censored], d_root[censored] = log_c, np.where(far, -1.0, d_near)
        log_scale[censored] += root - log_c
        factor[censored] = -1 / censored_theta
        d_log_q = np.exp(log_odds + log_scale) * factor
        d_log_q += np.exp(log_odds) * (event - mean_power) + event
        value += (event * (log_odds - log_cdf - H)).sum(axis=0)
        value = value + n_events * np.log(theta) - (block.cumulative - H).sum(axis=0)
        score = d_theta + (d_root + n_events) / theta + (d_log_q * log_cdf).sum(axis=0)
        d_H = (theta * d_log_q - event) * np.exp(-H - log_cdf) - event
        return Terms(value, [score], HazardGradient(d_H))

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        # Past this theta, the y of the earliest pair underflows.
        earliest = np.clip(np.maximum(*block.cumulative).min(), TINY, 1.0)
        most = -600 / np.log(-np.expm1(-earliest))
        return formulas_by_events(block, _pair_formula, lambda theta: 1 < theta < most)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,), n_clusters = params, shape[1]
        # A Sibuya frailty is geometric with a Beta(a, 1 - a) chance of success.
        log_odds = log_gamma_variates(1 / theta, n_clusters, rng)
        log_odds -= log_gamma_variates(1 - 1 / theta, n_clusters, rng)
        log_s = np.log(rng.standard_exponential(shape))
        log_s -= log_geometric_variates(log_odds, rng)
        return -log1mexp(log_one_minus_exp_of_log(log_s) / theta)

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        gap = 2 / theta - 1
        if abs(gap) < 1e-5:  # the quotient below tends to a derivative
            return float(1 - 2 / theta * polygamma(1, 2 + gap / 2))
        tau = 1 - 2 / theta * (digamma(2 + gap) - digamma(2)) / gap
        return max(float(tau), 0.0) if theta > 1 else 0.0

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(0.0, 2 - 2 ** (1 / theta))
