"""The Clayton copula (Clayton 1978), in any dimension."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import POSITIVE, Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import MAX_LINK_SCALE, TailDependence
from ..bivariate_fast_path import SMALL, PairFormulas
from ..frailty.gamma import GammaFrailty
from ..likelihood_terms import Params, Terms, take_params
from ..numerics.log_scale import (
    TINY,
    d_log_exprel,
    log1mexp,
    log_exprel,
    log_sum_exp,
    softplus,
)
from .base import Archimedean, Generator


def _log_bracket(scaled: Array) -> tuple[Array, Array]:
    """log(1 + sum(expm1(scaled))) and its derivative in each of `scaled`."""
    overflow = scaled.max() > 600
    grown = np.expm1(np.minimum(scaled, 600) if overflow else scaled)
    total = grown.sum(axis=0)
    value = np.log1p(total)
    grown += 1
    grown /= total + 1
    if overflow:  # where the constant terms are far below rounding
        large = scaled.max(axis=0) > 600
        value[large], grown[:, large] = log_sum_exp(scaled[:, large])
    return value, grown


def _log_rising(theta: Any, n_events: Array) -> tuple[Array, Array]:
    """The sum of log(1 + i theta) over i below each count, and its derivative."""
    earlier = np.arange(n_events.max(initial=0))[:, None]
    logs, slopes = np.log1p(earlier * theta), earlier / (1 + earlier * theta)
    if np.ndim(theta):
        counted = earlier < n_events
        return (logs * counted).sum(axis=0), (slopes * counted).sum(axis=0)
    sums = np.append(0, logs.cumsum()), np.append(0, slopes.cumsum())
    return sums[0].take(n_events), sums[1].take(n_events)


@stored("Clayton")
class Clayton(Archimedean):
    """C = (1 + sum(u ** -theta - 1)) ** (-1 / theta)."""

    name = "Clayton"
    links = {"theta": Link(np.expm1, np.log1p, np.exp, 0.0, MAX_LINK_SCALE)}
    ranges = {"theta": "theta >= 0, where 0 is independence"}
    regression_link = POSITIVE
    frailty = GammaFrailty()
    max_members = math.inf
    most_closed_events = math.inf

    def admits(self, name: str, value: float) -> bool:
        return value >= 0

    def generator(self, params: Params, cumulative: Array) -> Generator:
        """expm1(theta H) / theta."""
        (theta,) = params
        scaled = theta * cumulative
        return Generator(
            np.log(cumulative) + log_exprel(scaled),
            scaled,
            theta + np.zeros_like(scaled),
            [cumulative * d_log_exprel(scaled)],
            [cumulative + np.zeros_like(scaled)],
        )

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        theta = np.maximum(params[0], 1e-30)
        return softplus(log_s + np.log(theta)) / theta

    def _value(self, params: Params, rows: Hazards) -> Array:
        (theta,) = params
        if rows.event.any() or np.any(self.is_independent(params, 1e-9)):
            return super()._value(params, rows)
        return -_log_bracket(theta * rows.cumulative)[0] / theta

    def _closed_terms(self, params: Params, rows: Hazards) -> Terms:
        (theta,) = params
        H, event = rows.cumulative, rows.event.astype(float)
        n_events = event.sum(axis=0)
        log_rising, d_log_rising = _log_rising(theta, n_events.astype(np.intp))
        log_bracket, pull = _log_bracket(theta * H)
        power = n_events + 1 / theta
        pull *= power
        excess = event - pull
        observed = (event * H).sum(axis=0)
        d_theta = d_log_rising + (excess * H).sum(axis=0)
        return Terms(
            log_rising + theta * observed - power * log_bracket,
            [d_theta + log_bracket / theta / theta],
            HazardGradient(theta * excess),
        )

    def pair_formulas(self, rows: Hazards) -> PairFormulas | None:
        H, event = rows.cumulative, rows.event
        larger = np.maximum(*H)
        gap = larger - np.minimum(*H)
        n_events, both = np.add(*event, dtype=np.int8), event[0] & event[1]
        observed = -gap * np.where(H[0] < H[1], *event)  # H less `larger`, over events

        def formula(theta: Any) -> tuple[Array, Array]:
            if np.ndim(theta) == 0 and theta == 0:  # the limit at independence
                smaller = larger - gap
                return -larger - smaller, both + observed + smaller * (
                    larger - n_events
                )
            # The bracket is exp(theta larger) (1 + near - far), which cannot overflow.
            if np.asarray(theta).min() > 5 * SMALL:
                near, far = np.exp(-theta * gap), np.exp(-theta * larger)
                rest = near - far + 1
                log_rest = np.log(rest)
            else:
                near, far = np.expm1(-theta * gap), np.expm1(-theta * larger)
                log_rest = np.log1p(near - far)
                near, far, rest = near + 1, far + 1, near - far + 1
            power = n_events + 1 / theta
            value = (
                both * np.log1p(theta) + theta * observed - larger - power * log_rest
            )
            slope = both * (1 / (1 + theta)) + observed + log_rest * theta**-2
            slope += power * (near * gap - far * larger) / rest
            return value, slope

        return PairFormulas(
            [(slice(None), formula)], lambda theta: not 0 < theta < 1e-3
        )

    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        (theta,) = params
        # Each member is drawn from its law given those before it, all at once: a draw
        # raises the bracket's log by an amount that does not depend on the others.
        draws = rng.standard_exponential(shape)
        rises = draws / (1 / theta + np.arange(len(draws))[:, None])
        rises[0] = theta * draws[0]
        # cumsum is slow down short columns.
        totals = rises[:1] + rises[1:] if len(rises) == 2 else rises.cumsum(axis=0)[1:]
        growth = totals + np.log(np.maximum(-np.expm1(-rises[1:]), TINY))
        draws[1:] = softplus(growth) / theta
        return draws

    def conditional_log_survival(
        self, params: Params, rows: Hazards, places: tuple[Array, Array], later: Array
    ) -> Array:
        if rows.increment is not None:
            return super().conditional_log_survival(params, rows, places, later)
        (theta,), cluster = self._apart(params, 1e-100), places[1]
        log_bracket = _log_bracket(theta * rows.cumulative)[0][cluster]
        power = (1 / theta + rows.event.sum(axis=0))[cluster]
        (theta,) = take_params((theta,), cluster)
        start = rows.cumulative[places]
        growth = theta * later + log1mexp(theta * np.minimum(start - later, 0))
        return np.where(later > start, -power * softplus(growth - log_bracket), 0.0)

    def conditional_quantile(
        self, params: Params, rows: Hazards, member: int, log_survival: Array
    ) -> Array:
        if rows.increment is not None:
            return super().conditional_quantile(params, rows, member, log_survival)
        start = rows.cumulative[member]
        if np.all(self.is_independent(params)):
            return start - log_survival
        (theta,) = self._apart(params, 1e-100)
        log_bracket = _log_bracket(theta * rows.cumulative)[0]
        rise = -log_survival / (1 / theta + rows.event.sum(axis=0))
        growth = log_bracket + rise + log1mexp(-rise)
        return start + softplus(growth - theta * start) / theta

    def kendall_tau(self, params: Params) -> float:
        (theta,) = params
        return theta / (theta + 2)

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(2 ** (-1 / theta) if theta else 0.0, 0.0)
