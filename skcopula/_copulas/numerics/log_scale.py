"""Log-scale arithmetic, draws and quadrature nodes that several families share."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from ..._utils import Array

# Stands in for 0 under a logarithm; its effect on any result is below rounding.
TINY = 1e-300
# Above this, 1 - exp(-x) and log(1 - x) keep 14 digits as they are written. `expm1` and
# `log1p` take twice as long as `exp` and `log`, so fast paths call them only below it.
SMALL = 0.02


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0, accurate at both ends."""
    rest = -np.expm1(x)
    # The second term restores what rounding took from a `rest` near 1.
    return np.log(np.maximum(rest, TINY)) + ((1 - rest) - np.exp(x))


def exp_and_complement(x: Array) -> tuple[Array, Array]:
    """exp(x) and 1 - exp(x)."""
    power = np.exp(x)
    complement = 1 - power
    (small,) = (np.abs(x) < SMALL).ravel().nonzero()
    complement.put(small, -np.expm1(x.take(small)))
    return power, complement


def log_given_complement(x: Array, complement: Array) -> Array:
    """log(x), given also 1 - x."""
    result = np.log(x)
    (small,) = (np.abs(complement) < SMALL).ravel().nonzero()
    result.put(small, np.log1p(-complement.take(small)))
    return result


def softplus(x: Array) -> Array:
    """log(1 + exp(x)); several times faster than np.logaddexp."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def log_sum_exp(terms: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over axis 0, and each term's share of it."""
    largest = terms.max(axis=0)
    shares = np.exp(terms - largest)
    total = shares.sum(axis=0)
    shares /= total
    return largest + np.log(total), shares


def log_union(log_none: Array, log_each: Array) -> Array:
    """log(1 - prod(1 - q)) from log prod(1 - q) and the (d, n) values of log q."""
    result = log1mexp(log_none)
    underflow = log_none > -1e-250
    if underflow.any():
        result[underflow] = log_sum_exp(log_each[:, underflow])[0]
    return result


def log_one_minus_exp_of_log(log_s: Array) -> Array:
    """log(1 - exp(-s)) from log s, also where s underflows."""
    return np.where(log_s < -40, log_s, log1mexp(-np.exp(log_s)))


def log_hazard_of(log_chance: Array) -> Array:
    """log(-log(1 - p)) from log p, also where p underflows."""
    direct = np.log(-log1mexp(np.maximum(log_chance, -40)))
    return np.where(log_chance < -40, log_chance, direct)


def log_exprel(x: Any) -> Array:
    """log(expm1(x) / x)."""
    size = np.maximum(np.abs(x), TINY)
    return np.log(-np.expm1(-size) / size) + np.maximum(x, 0)


def d_log_exprel(x: Any) -> Array:
    """The derivative of `log_exprel`."""
    size = np.maximum(np.abs(x), 0.01)
    direct = np.sign(x) * (-1 / np.expm1(-size) - 1 / size - 0.5)
    small = np.clip(x, -0.01, 0.01)
    return 0.5 + np.where(size > 0.01, direct, small / 12 - small * small**2 / 720)


def log_gamma_variates(shape: Any, size: int, rng: np.random.Generator) -> Array:
    """Logs of gamma variates, which underflow themselves when the shape is small."""
    boosted = np.log(rng.standard_gamma(shape + 1, size))
    return boosted - rng.standard_exponential(size) / shape


def log_geometric_variates(log_odds: Array, rng: np.random.Generator) -> Array:
    """Logs of the number of trials up to a success with the given odds."""
    direct = np.log(softplus(np.maximum(log_odds, -40)))
    log_rate = np.where(log_odds < -40, log_odds, direct)
    log_wait = np.log(rng.standard_exponential(len(log_odds))) - log_rate
    whole = np.log1p(np.floor(np.exp(np.minimum(log_wait, 40))))
    return np.where(log_wait < 40, whole, log_wait)


def tanh_sinh_rule(step: float) -> tuple[Array, Array]:
    """The logits of nodes in (0, 1), and their weights (Takahasi and Mori 1974)."""
    steps = np.linspace(-3, 3, round(6 / step) + 1)
    logit = np.pi * np.sinh(steps)
    return logit, step * np.pi * np.cosh(steps) * expit(logit) * expit(-logit)


def unit_square_rule(antidiagonal: bool = False) -> tuple[Array, Array]:
    """Nodes (as -log u, -log v) and weights for the unit square.

    A tanh-sinh rule on each of two triangles crowds the nodes at the sides and at the
    diagonal between them, where copulas bend sharply.
    """
    logit, weight = tanh_sinh_rule(0.05)
    outer, inner = np.meshgrid(softplus(-logit), softplus(-logit), indexing="ij")
    triangle = np.array([outer.ravel(), (outer + inner).ravel()])
    nodes = np.hstack([triangle, triangle[::-1]])
    if antidiagonal:
        nodes[1] = -log1mexp(-nodes[1])
    return nodes, np.tile(np.outer(weight * expit(logit), weight).ravel(), 2)
