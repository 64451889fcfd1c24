"""Rectangle probabilities of a few normal variates with any correlation matrix.

The exact variates are conditioned on in closed form. Up to two others are as exact as
rounding allows. More are taken one after another, each given those before it (Genz
1992), at points that never change.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp
from scipy.stats import qmc

from ..._utils import Array, chunks
from .normal import FAR, between, log_density
from .normal_factor import Groups
from .normal_rectangles import censored_rectangle

_LOG2_POINTS = 11
_NEWTON_STEPS = 30


@cache
def _rule(n_dimensions: int) -> tuple[Array, Array]:
    """Points of the unit cube, (n_dimensions, k), and the logs of their weights."""
    if n_dimensions <= 4:
        nodes, weights = hermegauss({2: 20, 3: 11, 4: 7}[n_dimensions])
        grid = np.indices([len(nodes)] * n_dimensions).reshape(n_dimensions, -1)
        return ndtr(nodes)[grid], np.log(weights / weights.sum())[grid].sum(axis=0)
    size = 2**_LOG2_POINTS
    points = qmc.Sobol(n_dimensions, scramble=False).random_base2(_LOG2_POINTS)
    return points.T + 0.5 / size, np.full(size, -np.log(size))


def _quantile(lower: Array, upper: Array, log_mass: Array, share: Array) -> Array:
    """Quantiles of a normal distribution truncated to a range of the given mass."""
    mirrored = lower + upper < 0
    beyond = log_ndtr(np.where(mirrored, lower, -upper))
    inside = log_mass + np.where(mirrored, np.log(share), np.log1p(-share))
    below = ndtri_exp(np.minimum(np.logaddexp(beyond, inside), -1e-17))
    return np.where(mirrored, below, -below)


def _tilt(lower: Array, upper: Array, loadings: Array) -> Array:
    """The (n, k) means at which to draw, so that all draws weigh alike (Botev 2017).

    Step j has the range from `lower[:, j]` to `upper[:, j]`, less `loadings[:, j]`
    times the earlier steps. Any means give the same integral, so rough ones will do.
    """
    n_rows, size = lower.shape
    mixing, identity = loadings + np.eye(size), np.eye(size)

    def mismatch(shift: Array) -> tuple[Array, Array, Array]:
        # The means follow from the shifts that the later steps' ranges cause.
        tilt = np.einsum("nji,nj->ni", loadings, shift)
        offset = np.einsum("nij,nj->ni", loadings, tilt + shift) + tilt
        rect = between(lower - offset, upper - offset)
        mean = -(rect.d_lower + rect.d_upper)
        at_ends = rect.d_lower * (lower - offset) + rect.d_upper * (upper - offset)
        return shift - mean, np.clip(mean * mean + at_ends, 0.0, 1.0), tilt

    coupling = mixing @ mixing.swapaxes(1, 2) - identity
    shift, length = np.zeros((n_rows, size)), np.ones((n_rows, 1))
    gap, d_mean, tilt = mismatch(shift)
    for _ in range(_NEWTON_STEPS):
        if (np.abs(gap) < 1e-6).all():
            break
        jacobian = identity * (1 + 1e-9) + d_mean[..., None] * coupling
        trial = shift - length * np.linalg.solve(jacobian, gap[..., None])[..., 0]
        proposed = (trial, *mismatch(trial))
        better = ((proposed[1] ** 2).sum(axis=1) <= (gap**2).sum(axis=1))[:, None]
        pairs = zip(proposed, (shift, gap, d_mean, tilt), strict=True)
        shift, gap, d_mean, tilt = (np.where(better, new, old) for new, old in pairs)
        length = np.where(better, 1.0, length / 4)
    return tilt


def _ranges(lower: Array, upper: Array, correlation: Array) -> Array:
    """The log chance of (n, k) ranges."""
    n_rows, size = lower.shape
    if size <= 2:
        groups = Groups(np.full(n_rows, size), lower.ravel(), upper.ravel())
        rho = np.full(n_rows, correlation[0, 1] if size == 2 else 0.0)
        return censored_rectangle(groups, rho).value
    # The tightest range goes first.
    order = np.argsort(between(lower, upper).value, axis=1, kind="stable")
    factor = np.linalg.cholesky(correlation[order[:, :, None], order[:, None, :]])
    scale = factor.diagonal(axis1=1, axis2=2)
    loadings = np.tril(factor / scale[..., None], -1)
    lower, upper = (np.take_along_axis(end, order, 1) / scale for end in (lower, upper))
    tilt = _tilt(lower, upper, loadings)
    points, log_weights = _rule(size - 1)
    result = np.empty(len(lower))
    for part in chunks(len(lower), len(log_weights)):
        total = np.tile(log_weights, (len(lower[part]), 1))
        draws = np.zeros((len(total), size, len(log_weights)))
        for step in range(size):
            mean = tilt[part, step, None]
            offset = mean + (loadings[part, step, None] @ draws)[:, 0]
            low, high = (end[part, step, None] - offset for end in (lower, upper))
            log_mass = between(low, high if (high < FAR / 1e10).any() else None).value
            total += log_mass
            if step < size - 1:
                draws[:, step] = mean + _quantile(low, high, log_mass, points[step])
                total += mean * (mean / 2 - draws[:, step])
        result[part] = logsumexp(total, axis=1)
    return result


def log_rectangle(
    lower: Array, upper: Array | None, exact: Array, matrix: Array
) -> Array:
    """The log rectangle probability of a (d, n) block, without derivatives."""
    upper = np.full(lower.shape, FAR) if upper is None else upper
    bounded = ~exact & ((lower > -FAR) | (upper < FAR))
    patterns = 3 ** np.arange(len(lower)) @ (exact + 2 * bounded)
    order = np.argsort(patterns, kind="stable")
    value = np.zeros(len(patterns))
    for alike in np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1):
        known, rest = (np.flatnonzero(mask[:, alike[0]]) for mask in (exact, bounded))
        both, count = np.append(known, rest), len(known)
        factor, mean = np.linalg.cholesky(matrix[np.ix_(both, both)]), 0.0
        if count:
            root = factor[:count, :count]
            residuals = solve_triangular(root, lower[np.ix_(known, alike)], lower=True)
            log_determinant = np.log(root.diagonal()).sum()
            value[alike] = log_density(residuals).sum(axis=0) - log_determinant
            mean = factor[count:, :count] @ residuals
        if len(rest):
            covariance = factor[count:, count:] @ factor[count:, count:].T
            scale = np.sqrt(covariance.diagonal())
            index = np.ix_(rest, alike)
            low, high = ((end[index] - mean).T / scale for end in (lower, upper))
            value[alike] += _ranges(low, high, covariance / np.outer(scale, scale))
    return value
