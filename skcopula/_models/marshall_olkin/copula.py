"""The Marshall-Olkin copula (Marshall and Olkin 1967), with its singular part."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._combinations import CopulaCan
from ..._copulas.base import Boundary, Copula, Params, TailDependence, Terms
from ..._copulas.likelihood_terms import Shape, fill, has_upper_end
from ..._copulas.numerics.log_scale import TINY
from ..._data.hazards import HazardGradient, Hazards
from ..._inference.model.likelihood import Part
from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array, weighted_sum
from .rectangles import rectangle_log_likelihood, rectangle_terms
from .ties import classify

LINK = Link(
    lambda x: np.sin(x) ** 2, lambda y: np.arcsin(np.sqrt(y)), lambda x: np.sin(2 * x)
).within(0.0, np.pi / 2)


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


@stored("MarshallOlkin")
class MarshallOlkin(Copula):
    """C = exp(-H1 - H2 + min(a1 H1, a2 H2)), with a = theta * tilt.

    a_j is the share of member j's hazard that comes from the common shock. `tilt`
    is (1, 1) for the exchangeable copula. Otherwise its harmonic mean is 1, which
    keeps Kendall's tau at theta / (2 - theta).

    A row's log-likelihood, less the log hazards of its events, is

        log C + log(1 - a_j)               if j fails while its partner is seen alive
        log C + log(a1 a2 / (h1 h2)) / 2   if both fail at once
        log C                              otherwise

    for the margins' hazards h_j. Order and ties are read from `failure_order`, which
    holds the times, and never from H.
    """

    name = "Marshall-Olkin"
    links = {"theta": LINK}
    ranges = {"theta": "0 <= theta <= 1, where 0 is independence"}
    max_members: float = 2
    continuous = False
    can = CopulaCan.FIT_JOINTLY
    smoothing = 0.0  # the distance over which the kink at a1 H1 = a2 H2 is rounded off

    def __init__(self, tilt: tuple[float, float] = (1.0, 1.0)) -> None:
        self.tilt = tilt

    def admits(self, name: str, value: float) -> bool:
        return 0 <= value <= 1

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        if params[0] == 1:
            return Boundary(
                "perfect dependence",
                ". Every failure may have been a common shock. Check that no member's "
                "columns copy another's; with few events, fix theta or gather more "
                "data.",
            )
        return super().boundary(name, params, max_size) if params[0] == 0 else None

    def shares(self, theta: float) -> Array:
        """(a1, a2)."""
        return np.minimum(theta * np.array(self.tilt), 1.0)

    def _minimum(self, scaled: Array, rows: Hazards) -> tuple[Array, Array]:
        """The smaller of each row's two values, and its derivative in each."""
        return scaled.min(axis=0), 0.5 + 0.5 * np.sign(scaled[::-1] - scaled)

    def _value(self, params: Params, rows: Hazards) -> Array:
        (theta,) = params
        tilted = np.array(self.tilt)[:, None] * rows.cumulative
        value = theta * self._minimum(tilted, rows)[0] - rows.cumulative.sum(axis=0)
        if not rows.event.any():  # a survival probability, which needs no order
            return value
        shocks, shares = classify(rows.failure_order, rows.event), self.shares(theta)
        for failed_first, share in zip(shocks.individual, shares, strict=True):
            value += np.where(failed_first, _log(1 - share), 0.0)
        # A tie has one hazard, the common shock's: the geometric mean of a_j h_j.
        assert rows.log_hazard is not None
        tie = (_log(shares[0]) + _log(shares[1]) - rows.log_hazard.sum(axis=0)) / 2
        return value + np.where(shocks.common, tie, 0.0)

    def _terms(self, params: Params, block: Hazards) -> Terms:
        (theta,) = params
        tilt = np.array(self.tilt)
        minimum, d_minimum = self._minimum(tilt[:, None] * block.cumulative, block)
        shocks = classify(block.failure_order, block.event)
        individual_cost = tilt / np.maximum(1 - self.shares(theta), 1e-100)
        d_theta = minimum - individual_cost @ shocks.individual
        d_theta += shocks.common / max(theta, 1e-100)
        d_log_hazard = np.tile(-0.5 * shocks.common, (2, 1))
        gradient = HazardGradient(theta * tilt[:, None] * d_minimum - 1, d_log_hazard)
        return Terms(self._value(params, block), [d_theta], gradient)

    point_terms = _terms

    def _interval_terms(self, params: Params, rows: Hazards) -> Terms:
        terms, in_interval = self._terms(params, rows), has_upper_end(rows).any(axis=0)
        gradient = terms.gradient._replace(increment=np.zeros(rows.event.shape))
        terms, tilt = terms._replace(gradient=gradient), np.array(self.tilt)
        part = rectangle_terms(params[0], tilt, rows.take(in_interval), self.smoothing)
        fill(terms, in_interval, part)
        return terms

    def log_likelihood(self, params: Params, rows: Hazards) -> Array:
        value = self._value(params, rows)
        if (in_interval := has_upper_end(rows).any(axis=0)).any():
            value[in_interval] = rectangle_log_likelihood(
                params[0], np.array(self.tilt), rows.take(in_interval), self.smoothing
            )
        if rows.entry is not None:
            value -= self._value(params, rows.at_entry())
        return value

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        (theta,), n_rows = params, shape[1]
        waits = rng.standard_exponential((3, n_rows))
        shares = self.shares(theta)[:, None]
        return np.minimum(waits[:2] / np.maximum(1 - shares, TINY), waits[2] / shares)

    def closed_form(self, parts: Iterable[Part]) -> float:
        """The theta of greatest likelihood, for rows without intervals.

        With f first failures of one member, n3 ties, and S = sum of min(H1, H2), less
        the same at entry,

            l(theta) = f log(1 - theta) + n3 log(theta) + theta S + constant
            theta = (S - f - n3 + sqrt((S - f - n3)^2 + 4 S n3)) / (2 S).
        """
        individual = common = exposure = 0.0
        for _, rows, weight, _ in parts:
            shocks = classify(rows.failure_order, rows.event)
            lived = rows.cumulative.min(axis=0)
            if rows.entry is not None:
                lived = lived - rows.entry.min(axis=0)
            individual += float(weighted_sum(shocks.individual, weight).sum())
            common += float(weighted_sum(shocks.common, weight))
            exposure += float(weighted_sum(lived, weight))
        if individual == 0:
            return 1.0
        slack = exposure - individual - common
        root = math.sqrt(slack**2 + 4 * exposure * common)
        if slack > 0:
            return (slack + root) / (2 * exposure)
        return 2 * common / (root - slack) if common else 0.0  # without cancellation

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        return theta / (2 - theta)

    def spearman_rho(self, params: Params) -> float:
        (theta,) = params
        return 3 * theta / (4 - theta)

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(float(theta == 1), float(self.shares(theta).min()))


class Smoothed(MarshallOlkin):
    """Rounds off the kink at H1 = H2, which every tied row has at equal margins.

    For a smoothing s, min(x, y) becomes (x + y - sqrt((x - y)^2 + s^2 x y)) / 2.
    """

    def __init__(self, smoothing: float) -> None:
        super().__init__()
        self.smoothing = smoothing

    def _minimum(self, scaled: Array, rows: Hazards) -> tuple[Array, Array]:
        gap, slack = scaled[::-1] - scaled, self.smoothing**2 * scaled[::-1]
        distance = np.sqrt(gap[0] ** 2 + slack[0] * scaled[0] + TINY)
        minimum = (scaled.sum(axis=0) - distance) / 2
        return minimum, 0.5 + (gap - slack / 2) / (2 * distance)


class OrderedByTime(MarshallOlkin):
    """Takes the H of the earlier member: exact at equal margins, and with no kinks."""

    def _minimum(self, scaled: Array, rows: Hazards) -> tuple[Array, Array]:
        earlier = 0.5 + 0.5 * np.sign(rows.failure_order[::-1] - rows.failure_order)
        earlier[:, classify(rows.failure_order, rows.event).common] = 0.5
        return (earlier * scaled).sum(axis=0), earlier
