"""Clayton's likelihood of narrow intervals, such as the steps of times in days.

Given the gamma frailty z, a member fails in its interval with the probability
exp(-z s) 2 sinh(z r / 2), where s is the middle and r the length of the interval on the
generator's scale. So the likelihood is that of exact times at those middles, times the
intervals' widths, times a mean of a product of sinh(z r / 2) / (z r / 2). With
u = theta * increment, and K members that failed at exact times or in intervals,

    l   = l_exact(H*) + sum_j log w_j + log T
    H*  = H + log((1 + exp(u)) / 2) / theta      the middle
    w   = 2 tanh(u / 2) / theta                  the width
    T   = sum_n e_n prod_{i < 2n} (1 + (K + i) theta)

The e_n are the coefficients of t^2n in prod_j sinh(t v_j / 2) / (t v_j / 2), where
v_j = w_j exp(theta H*_j) / B for Clayton's bracket B. The products in T are the moments
of the frailty's gamma posterior. No term is negative, so nothing cancels.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import bernoulli, expit, factorial

from ..._data.hazards import HazardGradient, Hazards
from ..._utils import Array
from ..likelihood_terms import Params, Route, Terms, has_upper_end, increments
from ..numerics.log_scale import d_log_exprel, log_exprel

_N_TERMS = 6
_POWERS = 2 * np.arange(1, _N_TERMS + 1)
# log(sinh(x / 2) / (x / 2)) is the sum of these times x^2k.
_LOG_SINH = bernoulli(2 * _N_TERMS)[_POWERS] / (_POWERS * factorial(_POWERS))
# Up to this reach, the terms that are left out of T add up to less than 1e-12.
_LARGEST_REACH = 1.5


def are_narrow(params: Params, block: Hazards) -> Array:
    """The clusters whose intervals, if they have any, the series can take."""
    bounded = has_upper_end(block)
    length = np.where(bounded, increments(block), 0.0).sum(axis=0)
    n_failed = (block.event | bounded).sum(axis=0)
    return length * (1 + params[0] * (n_failed + _N_TERMS + 1)) < _LARGEST_REACH


def _log_series(theta: Array, n_failed: Array, v: Array) -> tuple[Array, Array, Array]:
    """log T, and its derivatives in theta and in each log v_j."""
    square = v * v
    powers = [square]
    while len(powers) < _N_TERMS:
        powers.append(powers[-1] * square)
    of_log = [c * power.sum(axis=0) for c, power in zip(_LOG_SINH, powers, strict=True)]
    # The coefficients of exp(f) follow from those of f, as (exp f)' = f' exp f.
    e, moments = np.ones((2, _N_TERMS + 1, len(n_failed)))
    d_log_moments = np.zeros(e.shape)
    for n in range(1, _N_TERMS + 1):
        e[n] = sum(k / n * of_log[k - 1] * e[n - k] for k in range(1, n + 1))
        counts = n_failed + np.array([[2.0 * n - 2], [2.0 * n - 1]])
        factors = 1 + counts * theta
        moments[n] = moments[n - 1] * factors[0] * factors[1]
        d_log_moments[n] = d_log_moments[n - 1] + (counts / factors).sum(axis=0)
    total = (e * moments).sum(axis=0)
    moments /= total
    d_log_v = np.zeros(v.shape)
    for k, (c, power) in enumerate(zip(_LOG_SINH, powers, strict=True), start=1):
        d_log_v += power * (2 * k * c * (e[:-k] * moments[k:]).sum(axis=0))
    return np.log(total), (e * moments * d_log_moments).sum(axis=0), d_log_v


def narrow_terms(
    exact_terms: Route,
    log_bracket: Callable[[Array], tuple[Array, Array]],
    params: Params,
    block: Hazards,
) -> Terms:
    """The terms of clusters that `are_narrow`, off independence."""
    bounded = has_upper_end(block)
    place = np.flatnonzero(bounded)

    def spread(values: Array) -> Array:
        dense = np.zeros(bounded.size)
        dense[place] = values
        return dense.reshape(bounded.shape)

    (theta,), increment = params, increments(block).take(place)
    rate = theta[place % bounded.shape[1]] if np.ndim(theta) else theta
    u = rate * increment
    rise, d_rise = np.log1p(np.expm1(u) / 2), expit(u)  # theta (H* - H)
    log_width = np.log(increment) + log_exprel(u) - rise
    middle, failed = block.cumulative + spread(rise / rate), block.event | bounded

    exact = exact_terms(params, Hazards(middle, failed))
    share = log_bracket(theta * middle)[1]
    v = spread(np.exp(log_width)) * share
    log_series, d_theta, d_log_v = _log_series(theta, failed.sum(axis=0), v)
    d_scaled = d_log_v - share * d_log_v.sum(axis=0)  # in theta H*
    d_middle = exact.gradient.cumulative + theta * d_scaled

    on_width, on_middle = 1 + d_log_v.take(place), d_middle.take(place)
    d_increment = on_width * rate / np.sinh(u) + on_middle * d_rise
    through_ends = on_width * increment * (d_log_exprel(u) - d_rise)
    through_ends += on_middle * (u * d_rise - rise) / rate**2
    d_theta += (d_scaled * middle + spread(through_ends)).sum(axis=0)
    value = exact.value + spread(log_width).sum(axis=0) + log_series
    gradient = HazardGradient(d_middle, increment=spread(d_increment))
    return Terms(value, [exact.d_params[0] + d_theta], gradient)
