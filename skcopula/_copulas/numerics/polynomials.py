"""The polynomials in the derivatives of a frailty's Laplace transform.

P_k(x) = sum over m of c[m, k] x^m. The coefficients are kept as logs, and come from
recurrences that do not cancel. Source: Hofert, Maechler and McNeil (2012).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._utils import Array
from .log_scale import log_sum_exp

# From theta, degrees k and powers m: keep, lift and their two derivatives in theta, in
# the recurrence c[m, k + 1] = keep * c[m, k] + lift * c[m - 1, k], with c[0, 0] = 1.
# The factors are never negative, so nothing cancels.
Recurrence = Callable[[Any, Any, Array], tuple[Any, ...]]


class Coefficients(NamedTuple):
    """One polynomial for each cluster, with a row for each power."""

    logs: Array
    d_theta: Array  # of the logs

    def shares(self, log_x: Array) -> tuple[Array, Array]:
        """Each log polynomial, and each power's share of it."""
        terms = self.logs + np.arange(len(self.logs))[:, None] * log_x
        # Terms that far down change nothing, and exp is slow where it underflows.
        return log_sum_exp(np.maximum(terms, terms.max(axis=0) - 600))

    def evaluate(self, log_x: Array) -> tuple[Array, Array, Array]:
        """Each log polynomial, and its derivatives in log x and in theta."""
        value, shares = self.shares(log_x)
        powers = np.arange(len(shares), dtype=float)
        return value, powers @ shares, (shares * self.d_theta).sum(axis=0)


def coefficients(recurrence: Recurrence, theta: Any, degree: Array) -> Coefficients:
    """The polynomials of the given degrees, for one theta or one for each."""
    degree = degree.astype(np.intp)
    highest = int(degree.max(initial=0))
    if np.ndim(theta):
        return _by_recurrence(recurrence, theta, degree, highest)
    # Blocks of about the same degree share a table.
    size = min(1 << highest.bit_length(), (highest | 63) + 1)
    table = _table(recurrence, float(theta), size)
    parts = (part[: highest + 1].take(degree, axis=1) for part in table)
    return Coefficients._make(parts)


@lru_cache(maxsize=16)
def _table(recurrence: Recurrence, theta: float, size: int) -> Coefficients:
    """All degrees below `size`. A search needs one at each step, so loops do little."""
    degrees = np.arange(size)
    factor, d_factor = np.zeros((2, 2, size, size))
    steps = recurrence(theta, degrees[:, None], degrees)
    factor[0], factor[1], d_factor[0], d_factor[1] = steps
    keep, lift = _logs(factor)
    # A row for each degree. The first column stands for the power -1.
    logs, d_theta = np.full((size, size + 1), -np.inf), np.zeros((size, size + 1))
    logs[0, 1] = 0.0
    for k in range(size - 1):
        keep[k] += logs[k, 1:]
        lift[k] += logs[k, :-1]
        np.logaddexp(keep[k], lift[k], out=logs[k + 1, 1:])
    totals = np.where(np.isfinite(logs[1:, 1:]), logs[1:, 1:], 0.0)
    kept, lifted = shares = np.exp(np.array([keep, lift])[:, :-1] - totals)
    d_logs = d_factor / np.where(factor > 0, factor, 1.0)
    d_theta[1:, 1:] = (shares * d_logs[:, :-1]).sum(axis=0)
    for k in range(size - 1):
        d_theta[k + 1, 1:] += kept[k] * d_theta[k, 1:] + lifted[k] * d_theta[k, :-1]
    return Coefficients(logs[:, 1:].T.copy(), d_theta[:, 1:].T.copy())


def _logs(factor: Array) -> Array:
    return np.log(factor, out=np.full(factor.shape, -np.inf), where=factor > 0)


def _by_recurrence(
    recurrence: Recurrence, theta: Any, degree: Array, highest: int
) -> Coefficients:
    """The polynomials of clusters that each have a theta of their own."""
    shape = highest + 1, len(degree)
    result = Coefficients(np.full(shape, -np.inf), np.zeros(shape))
    result.logs[0, degree == 0] = 0.0
    logs, d_theta = np.zeros((2, 1, np.size(theta)))
    for k in range(highest):
        factor, d_factor, d_parent = np.zeros((3, 2, k + 2, np.size(theta)))
        powers = np.arange(k + 2.0)[:, None]
        factor[0], factor[1], d_factor[0], d_factor[1] = recurrence(theta, k, powers)
        parent = np.full_like(factor, -np.inf)
        parent[0, :-1] = parent[1, 1:] = logs
        d_parent[0, :-1] = d_parent[1, 1:] = d_theta
        terms, safe = parent + _logs(factor), np.where(factor > 0, factor, 1.0)
        logs = np.logaddexp(*terms)
        shares = np.exp(terms - np.where(np.isfinite(logs), logs, 0.0))
        d_theta = (shares * (d_parent + d_factor / safe)).sum(axis=0)
        done = np.flatnonzero(degree == k + 1)
        result.logs[: k + 2, done] = logs[:, done]
        result.d_theta[: k + 2, done] = d_theta[:, done]
    return result
