"""The likelihood of narrow intervals, such as the steps of times in days, by a series.

Given the frailty z, a member fails in its interval with the probability
exp(-z m) 2 sinh(z r / 2), where m is the middle and r the length of the interval on the
generator's scale. So the likelihood is that of exact times at those middles, times the
lengths, times a mean of a product of sinh(z r / 2) / (z r / 2). With K members that
failed at exact times or in intervals, and the sum s of the generator at the middles,

    E[z^k exp(-z s_lower) prod_j (1 - exp(-z r_j))] = prod_j r_j sum_n e_n L^(K + 2n)(s)

up to the sign (-1)^K. The e_n are the coefficients of t^2n in the product of
sinh(t r_j / 2) / (t r_j / 2). No term is negative, so nothing cancels, and the last
term shows whether the sum has converged. An interval need only be narrow beside s, so
one that starts at H = 0 is no exception.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import factorial, gammaln

from ..._utils import Array, chunks
from ..likelihood_terms import Params, take_params
from ..numerics.log_scale import TINY, log_sum_exp

# A sum has converged if its last term is this small a share of it. The quadrature errs
# as much, so the likelihood does not jump where one takes over from the other.
_TOLERANCE = 1e-11
# The numbers of terms after the first, which are tried in turn.
_LENGTHS = (4, 12)

# log((-1)^N L^(N)(s)) and its derivatives in log s and in each parameter.
Derivative = tuple[Array, Array, Sequence[Array]]
# From the parameters, and the order N > 0 and log s of each cluster.
LaplaceDerivative = Callable[[Params, Array, Array], Derivative]


class FrailtyMean(NamedTuple):
    """The log of each cluster's mean over the frailty, and its derivatives."""

    value: Array
    log_s: Array  # a sum that holds the generator at every lower end
    d_log_s: Array
    d_params: Array
    d_log_rises: Array  # (d, n), with the lower ends held still


def mean_by_series(
    laplace: LaplaceDerivative,
    params: Params,
    n_events: Array,
    log_lower: Array,
    log_rises: Array,
) -> tuple[FrailtyMean, Array]:
    """The mean, and the mask of the clusters whose series has converged.

    `log_lower` is the log of s_lower, and `log_rises` is -inf without an interval.
    """
    bounded = log_rises > -np.inf
    order = n_events + bounded.sum(axis=0)
    log_s, shares = log_sum_exp(np.vstack([log_lower, log_rises - np.log(2)]))
    halves = shares[1:] * bounded  # each r_j / 2, as a share of s
    value, d_log_s = np.zeros((2, len(order)))
    d_params, d_log_rises = np.zeros((len(params), len(order))), np.zeros(halves.shape)
    done = np.zeros(len(order), dtype=bool)
    for length in _LENGTHS:
        hopeful = np.flatnonzero(~done & _may_converge(halves, order, length))
        for part in chunks(len(hopeful), (len(halves) + length) * length // 8):
            at = hopeful[part]
            cluster = take_params(params, at), order[at], log_s[at], halves[:, at]
            sums, d_log_rises[:, at], done[at] = _sum(laplace, *cluster, length)
            value[at], d_log_s[at], d_params[:, at] = sums
        if done.all():
            break
    value += np.where(bounded, log_rises, 0.0).sum(axis=0)
    d_log_rises += 1 + d_log_s * halves
    return FrailtyMean(value, log_s, d_log_s, d_params, d_log_rises), done


def _may_converge(halves: Array, order: Array, length: int) -> Array:
    """A guess, from bounds on e_n and the moments that z s has if it is Gamma(K)."""
    squares, total = (halves**2).sum(axis=0) / 6 + TINY, halves.sum(axis=0) + TINY
    log_coefficient = np.minimum(
        length * np.log(squares) - gammaln(length + 1),
        2 * length * np.log(total) - gammaln(2 * length + 2),
    )
    log_moment = gammaln(order + 2 * length) - gammaln(order)
    return log_coefficient + log_moment < np.log(1e3 * _TOLERANCE)


def _sum(
    laplace: LaplaceDerivative,
    params: Params,
    order: Array,
    log_s: Array,
    halves: Array,
    length: int,
) -> tuple[Derivative, Array, Array]:
    """The log sum, its derivatives in each log r_j at a fixed s, and if it is whole."""
    powers = 2 * np.arange(length + 1)[:, None]
    copies = np.tile(np.arange(len(order)), length + 1)
    logs, d_log_s, d_params = laplace(
        take_params(params, copies), (order + powers).ravel(), log_s[copies]
    )
    fields = np.reshape([logs, d_log_s, *d_params], (-1, length + 1, len(order)))
    logs, gradients = fields[0], fields[1:]
    # In this unit of z, the moments and the coefficients both stay within doubles.
    unit = order + length
    log_moments = logs - logs[0] + powers * (log_s - np.log(unit))
    moments = np.exp(np.minimum(log_moments, 300))
    factors = np.ones((length + 1, *halves.shape))
    square = (halves * unit) ** 2
    for n in range(length):
        factors[n + 1] = factors[n] * square
    factors /= factorial(powers + 1)[:, None]

    coefficients, d_factors = _product(factors, moments)
    terms = coefficients * moments
    total = terms.sum(axis=0)
    shares = terms / total
    d_log_rises = (powers[:, None] * factors * d_factors).sum(axis=0) / total
    means = (shares * gradients).sum(axis=1)
    # Near independence, terms of no weight can carry the derivative in theta.
    weight = np.abs(gradients[1:, -1] - means[1:]) / (1 + np.abs(means[1:]))
    whole = shares[-1] * (1 + weight.sum(axis=0)) < _TOLERANCE
    whole &= log_moments.max(axis=0) < 300
    return (logs[0] + np.log(total), means[0], means[1:]), d_log_rises, whole


def _product(factors: Array, weights: Array) -> tuple[Array, Array]:
    """Multiply (terms, d, n) power series over the d members, half by half.

    Also gives the derivative of sum(weights * product) in each of their coefficients.
    """
    size, half = len(factors), factors.shape[1] // 2
    if not half:
        return factors[:, 0], weights[:, None]
    first, second = factors[:, :half], factors[:, -half:]
    merged = factors[:, :-half].copy()  # any odd one out stays as it is
    for n in range(1, size):  # every series starts with 1
        merged[n:, :half] += second[n] * first[:-n]
    product, d_merged = _product(merged, weights)
    d_paired = d_merged[:, :half]
    d_factors = np.concatenate([d_merged, d_paired], axis=1)
    for n in range(1, size):
        d_factors[:-n, :half] += second[n] * d_paired[n:]
        d_factors[:-n, -half:] += first[n] * d_paired[n:]
    return product, d_factors
