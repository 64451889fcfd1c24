"""The quadrature rule over the Levy intensity of a jump's common scale z.

Stable processes (the paper's (4)) under a Clayton Levy copula (its (7)) are a compound
random measure. Group i jumps by z w_i, where the w_i are independent Weibull variables
of shape sigma theta and scale 1, and z has the Levy intensity

    nu(z) = A sigma z^(-1 - sigma) / (Gamma(1 - sigma) Gamma(1 + 1 / theta)).

Every quantity of the model is the integral of a positive function against nu.
"""

from __future__ import annotations

from functools import lru_cache
from math import ceil, log, log1p, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, loggamma, logsumexp, polygamma

from ...._utils import Array


class Extent(NamedTuple):
    """The size of a data set, which sets the range and the step of a rule."""

    n_groups: int
    n_at_risk: float  # the most at any time, in all groups together
    n_tied: int  # the most events at one time
    lightest: float = 1.0  # the smallest factor on a jump, where members have weights


class Accuracy(NamedTuple):
    """How fine a rule has to be."""

    digits: int
    # Samplers draw z from the nodes, so these must be dense where w hardly varies.
    dense: bool = False

    @property
    def nats(self) -> float:
        """Minus the log of the relative error."""
        return self.digits * log(10)


EXACT, RANKING, SAMPLING = Accuracy(9), Accuracy(3), Accuracy(5, dense=True)


@lru_cache(maxsize=1024)
def _step(order: int, nats: float) -> float:
    # The rule's relative error is about |Gamma(order + 2 pi i / step)| / Gamma(order).
    def excess(frequency: float) -> float:
        return loggamma(order + 1j * frequency).real - gammaln(order) + nats

    return 2 * np.pi / brentq(excess, 0, 4 * (nats + sqrt(order * nats)))


def trapezoid_step(order: float, nats: float) -> float:
    """The step that integrates exp(order * x - exp(x)) to a relative exp(-nats)."""
    return _step(ceil(order), nats)


class ScaleRule:
    """Nodes in log z, and for each sigma their weights under nu at A = 1.

    It is the trapezoid rule, with nodes that spread exponentially outside the range of
    the data. Integrands are proportional to z below the first node and constant above
    the last, so those two nodes carry the whole tails.
    """

    def __init__(
        self, shape: float, sigma: Array, extent: Extent, accuracy: Accuracy
    ) -> None:
        nats, highest = accuracy.nats, float(sigma.max())
        unit = min(shape, 1.0)  # integrands vary on a scale of 1 / unit in log z
        log_size = log(extent.n_at_risk + extent.n_groups)
        # Either bound holds alone: one conditions on the jumps, the other on the w_i.
        step = 0.9 * max(
            trapezoid_step(extent.n_groups + 1 + highest / shape, nats) / shape,
            trapezoid_step(extent.n_tied + 2, nats),
        )
        margin = 0.5 + nats / 10
        if accuracy.dense:
            step, margin = min(step, max(0.5 / shape, 0.05)), margin + 3 * unit
        left = -unit * log_size + log(unit) - margin
        right = unit * log(log1p(extent.n_tied) + 3) + log(extent.n_groups) + margin
        right -= unit * log(extent.lightest)
        lowest = _lowest_scale(shape, highest, log_size, nats)
        top = right + nats - log(sigma.min())

        # Far enough for z ** -sigma and z ** (1 - sigma) to die out.
        start = left - log(2 * nats / (1 - highest))
        stop = right + log(max(2 * nats * unit / sigma.min(), top))
        grid = np.arange(start, stop + step * unit, step * unit)
        below, above = np.exp(left - grid), np.exp(grid - right)
        log_z = (grid - below + above) / unit
        first = max(int(np.searchsorted(log_z, lowest)) - 1, 0)
        last = int(np.searchsorted(log_z, top / unit))

        spacing = 1 + below + above
        log_weight = np.log(step * spacing)[:, None] - np.outer(log_z, sigma)
        log_weight += np.log(sigma) - gammaln(1 - sigma) - gammaln(1 + sigma / shape)
        # Written with 1 - sigma, since log z is huge where sigma is near 1.
        lower_tail = np.outer(log_z[: first + 1] - log_z[first], 1 - sigma)
        lower_tail += np.log(spacing[: first + 1, None] / spacing[first])
        log_weight[first] += logsumexp(lower_tail, axis=0)
        log_weight[last] = logsumexp(log_weight[last:], axis=0)
        self.log_z = log_z[first : last + 1]
        self.weights = np.exp(log_weight[first : last + 1])
        center, spread = _size_biased_range(shape, nats)
        self.smallest_log_jump = max(
            min(log_z[first] + center, -log_size) - spread - nats,
            _negligible_jump(highest, log_size, nats),
        )


def _size_biased_range(shape: float, nats: float) -> tuple[float, float]:
    """The centre and half-range of log w, under the size-biased distribution of w."""
    spread = sqrt(2 * nats * polygamma(1, 1 + 1 / shape)) / shape
    return log1p(1 / shape) / shape, spread


def _negligible_jump(sigma: float, log_size: float, nats: float) -> float:
    """The log of a size below which all jumps together add nothing."""
    return -log_size - 2 - nats / (1 - sigma)


def _lowest_scale(shape: float, sigma: float, log_size: float, nats: float) -> float:
    """A log z below which integrands are either proportional to z or negligible."""
    center, spread = _size_biased_range(shape, nats)
    linear = -log_size - nats + log1p(-sigma) - spread - center
    # Given its jump s, (s / z) ** shape is Gamma(1 + 1 / theta).
    order = 1 + sigma / shape
    reach = log(order + sqrt(2 * nats * order) + nats) / shape
    return max(linear, _negligible_jump(sigma, log_size, nats) - reach)
