"""The Gaussian copula's fast path for a search among right-censored pairs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..._utils import Array
from ..bivariate_fast_path import Formula
from .normal import log_density, normal_scores, tail
from .normal_rectangles import censored_pairs

# Up to each correlation, so many nodes integrate the density over it (Genz 2004).
_RULES = [(0.3, leggauss(8)), (0.75, leggauss(14)), (0.925, leggauss(22))]
# Those rules have a small absolute error, so a lesser chance takes the general route.
_LEAST_CHANCE = 1e-5


def pair_formula(cumulative: Array, n_events: int) -> Formula:
    """The formula for (2, n) pairs, of which any lone event is the first.

    With the residual r = (z_2 - rho z_1) / sqrt(1 - rho^2), l is log P(Z > r) - H_1 for
    one event. For two, the density of z_2 given z_1, times dz_2/dH_2, replaces P.
    """
    z, log_slope = normal_scores(cumulative)
    if not n_events:
        return _both_censored(z, np.exp(-cumulative[0] - cumulative[1]))
    first, second = z
    constant = log_slope[1] * (n_events == 2) - cumulative[0]

    def formula(rho: Any) -> tuple[Array, Array]:
        variance = (1 - rho) * (1 + rho)
        scale = np.sqrt(variance)
        residual = (second - rho * first) / scale
        shrink = first / scale - residual * (rho / variance)  # of it, as rho grows
        if n_events == 1:
            value, hazard = tail(residual)
            return constant + value, hazard * shrink
        value = constant + log_density(residual) - np.log(scale)
        return value, residual * shrink + rho / variance

    return formula


def _both_censored(z: Array, if_independent: Array) -> Formula:
    """The chance's derivative in the correlation is the density (Plackett 1954)."""
    product, squares = z[0] * z[1], (z * z).sum(axis=0) / 2

    def density(sine: Any) -> Array:
        """That density, times 2 pi and the cosine."""
        return np.exp((sine * product - squares) / ((1 - sine) * (1 + sine)))

    def formula(rho: Any) -> tuple[Array, Array]:
        size = np.abs(rho)
        enough = [rule for reach, rule in _RULES if np.max(size) <= reach]
        nodes, weights = enough[0] if enough else _RULES[-1][1]
        half = np.arcsin(rho) / 2
        total = sum(
            weight * density(np.sin(half * (1 + node)))
            for node, weight in zip(nodes, weights, strict=True)
        )
        chance = if_independent + total * (half / (2 * math.pi))
        inaccurate = (chance < _LEAST_CHANCE) | (size > _RULES[-1][0])
        chance[inaccurate] = 1.0
        cosine = np.sqrt((1 - rho) * (1 + rho))
        value, score = np.log(chance), density(rho) / (2 * math.pi * cosine * chance)
        if inaccurate.any():
            lower = z[:, np.nonzero(inaccurate)[-1]]
            rect = censored_pairs(lower, np.broadcast_to(rho, value.shape)[inaccurate])
            value[inaccurate], score[inaccurate] = (rect.value, rect.d_params[0])
        return value, score

    return formula
