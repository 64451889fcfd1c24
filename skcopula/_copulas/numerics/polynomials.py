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

# From theta, k and the powers m: keep, lift and their two derivatives in theta, in the
# recurrence c[m, k + 1] = keep * c[m, k] + lift * c[m - 1, k], with c[0, 0] = 1. The
# factors are never negative, so nothing cancels.
Recurrence = Callable[[Any, int, Array], tuple[Any, ...]]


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
    table = _table(recurrence, float(theta), 1 << highest.bit_length())
    parts = (part[: highest + 1].take(degree, axis=1) for part in table)
    return Coefficients._make(parts)


@lru_cache(maxsize=16)
def _table(recurrence: Recurrence, theta: float, size: int) -> Coefficients:
    return _by_recurrence(recurrence, theta, np.arange(size), size - 1)


def _by_recurrence(
    recurrence: Recurrence, theta: Any, degree: Array, highest: int
) -> Coefficients:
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
        positive = factor > 0
        safe = np.where(positive, factor, 1.0)
        terms = np.where(positive, parent + np.log(safe), -np.inf)
        logs = np.logaddexp(*terms)
        shares = np.exp(terms - np.where(np.isfinite(logs), logs, 0.0))
        d_theta = (shares * (d_parent + d_factor / safe)).sum(axis=0)
        done = np.flatnonzero(degree == k + 1)
        columns = done if np.ndim(theta) else [0]
        result.logs[: k + 2, done] = logs[:, columns]
        result.d_theta[: k + 2, done] = d_theta[:, columns]
    return result
