"""The Gompertz margin and the Weibull mixture cure margin. Some may never fail."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from ..._data.outcomes import MarginData
from ..._parameters import POSITIVE, REAL, Link
from ..._storage.registry import stored
from ..._utils import Array, weighted_sum
from .autodiff import Formula, Jet
from .fitting import pilot_of
from .proportional_hazards import ProportionalHazardsMargin
from .smooth import at_midpoints


def _d_expit(linked: Any) -> Any:
    return expit(linked) * expit(-linked)


SHARE = Link(expit, logit, _d_expit)


def _log_mean_growth(u: Array) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
    """log((exp(u) - 1) / u), which is smooth through 0, and its two derivatives."""
    u = np.clip(u, -1e100, 1e100)
    size = np.abs(u)
    near = np.flatnonzero(size < 0.01)
    small, size[near] = u[near], 1.0
    rise, square = -np.expm1(-size), small * small
    value = np.maximum(u, 0.0) + np.log(rise / size)
    value[near] = small / 2 + square * (1 / 24 - square / 2880)

    def derivatives() -> tuple[Array, Array]:
        over_rise, over_size = 1 / rise, 1 / size
        first = 0.5 + np.copysign(over_rise - over_size - 0.5, u)
        second = over_size * over_size - over_rise * (over_rise - 1)
        first[near] = 0.5 + small * (1 / 12 - square / 720)
        second[near] = 1 / 12 - square / 240
        return first, second

    return value, derivatives


def _mean_and_std(values: Array) -> tuple[float, float]:
    return float(values.mean()), float(values.std()) or float(abs(values.mean())) or 1.0


@stored("GompertzMargin")
class GompertzMargin(ProportionalHazardsMargin):
    """h(t) = exp(a + b (t - m) / s) / s, and H is its integral from 0.

    a and b are the parameters. The `knots` m and s are the mean and the standard
    deviation of the times. With b < 0, H is bounded.
    """

    @property
    def level(self) -> Array:
        return np.arange(len(self.params)) == 0

    @classmethod
    def first_guess(cls, data: MarginData, df: int) -> tuple[Array, Array]:
        data = at_midpoints(data)._replace(covariates=None)
        data = pilot_of(data) or data
        longest = data.time.max()
        knots = longest * np.array(_mean_and_std(data.time / longest))
        # Times that lie far from 0, such as ages, mean a hazard that grows.
        params = np.array([0.0, float(knots[0] > 3 * knots[1] > longest - knots[0])])
        guess = cls(params, knots, np.empty(0), np.empty(0))
        exposure = guess.cumulative_hazard(data)
        if data.entry is not None:
            exposure = exposure - guess.cumulative_hazard_anywhere(data.at(data.entry))
        expected = max(weighted_sum(exposure, data.weight), 1e-100)
        log_rate = np.log(weighted_sum(data.event, data.weight) / expected)
        return np.array([log_rate, params[1]]), knots

    def cumulative_formula(self, data: MarginData) -> Formula:
        middle, unit = self.knots
        log_time = np.minimum(np.log(data.time) - np.log(unit), np.log(1e100))
        time = np.minimum(data.time, 1e100 * unit) / unit
        design = self.design(data, (1.0,))

        def formula(params: Array) -> Jet:
            log_mean, growth_derivatives = _log_mean_growth(params[1] * time)
            offset = log_mean + log_time - params[1] * middle / unit
            value = np.exp(np.minimum(params @ design + offset, 300.0))

            def derivatives() -> tuple[Array, ...]:
                first, second = growth_derivatives()
                first = first * time - middle / unit
                rise = value * first
                return rise, value, rise * first + value * second * time**2, rise, value

            return Jet.of_two(1, design, value, derivatives)

        return formula

    def log_hazard_formula(self, data: MarginData) -> Formula:
        middle, unit = self.knots
        log_hazard = self.linear(data, (1.0, (data.time - middle) / unit))
        return lambda params: log_hazard(params).shift(-np.log(unit))

    def _log_first_hazard(self, log_risk: Any) -> Any:
        """The log hazard at time 0, per standard deviation of the times."""
        middle, unit = self.knots
        return self.params[0] - self.params[1] * middle / unit + log_risk

    def fixed_total_hazard(self, data: MarginData) -> Array:
        if self.params[1] >= 0:
            return super().fixed_total_hazard(data)
        return np.exp(self._log_first_hazard(self.log_risk(data))) / -self.params[1]

    def fixed_increments(self, data: MarginData, at_lower: Array) -> Array:
        assert data.upper is not None
        length = data.upper - data.time
        log_mean = _log_mean_growth(self.params[1] * length / self.knots[1])[0]
        at_start = self.log_hazard_formula(data)(self.params)
        return at_start.shift(log_mean + np.log(length)).exp().value

    def baseline_inverse(self, cumulative: Array, log_risk: Array | float) -> Array:
        growth, unit = self.params[1], self.knots[1]
        log_time = np.log(cumulative) - self._log_first_hazard(log_risk)  # if no growth
        if growth > 0:
            return np.logaddexp(0.0, log_time + np.log(growth)) / growth * unit
        if growth == 0:
            return np.exp(log_time) * unit
        share = np.exp(np.minimum(log_time + np.log(-growth), 0.0))
        with np.errstate(divide="ignore"):  # inf for those who never fail
            return np.log1p(-share) / growth * unit

    def baseline_links(self) -> dict[str, Link]:
        return {"rate_": POSITIVE, "shape_": REAL}

    def baseline_linked(self, params: Array, log_risk: Any) -> Array:
        middle, unit = self.knots
        shape = params[1] / unit
        return np.array([params[0] - shape * middle - np.log(unit) + log_risk, shape])


class _CureMixture(NamedTuple):
    """Those who are still alive at some times, of whom a share is cured."""

    log_cumulative: Array  # the log H of those who can fail
    hazard: Array  # that H
    odds: Array  # the log odds of being cured
    excess: Array  # log(1 + exp(-|odds|))

    @classmethod
    def of(cls, params: Array, design: Array) -> _CureMixture:
        log_cumulative = params @ design
        hazard = np.exp(np.minimum(log_cumulative, 300.0))
        odds = params[0] + hazard
        return cls(log_cumulative, hazard, odds, np.log1p(np.exp(-np.abs(odds))))

    def cumulative(self, logit_cured: float) -> Array:
        """H of the cured and the others together."""
        failed = -expit(-logit_cured) * np.expm1(-np.minimum(self.hazard, 1.0))
        # This form would cancel at early times.
        late = -log_expit(logit_cured) - np.maximum(-self.odds, 0.0) - self.excess
        return np.where(self.hazard < 1, -np.log1p(-failed), late)

    @property
    def log_hazard(self) -> Array:
        """Their log hazard, less that of the shape over the time."""
        return self.log_cumulative - np.maximum(self.odds, 0.0) - self.excess

    def shares(self) -> tuple[Array, Array]:
        """The shares who are cured, and who are not."""
        cured = np.exp(np.minimum(self.odds, 0.0) - self.excess)
        return cured, np.exp(np.minimum(-self.odds, 0.0) - self.excess)


@stored("CureMargin")
class WeibullCureMargin(ProportionalHazardsMargin):
    """The mixture cure model S = p + (1 - p) exp(-G) (Berkson and Gage 1952).

    The share p never fails. G is the others' Weibull cumulative hazard, on which the
    covariates act. The parameters are logit(p), and the intercept and slope of log G in
    standardised log time. The `knots` are that log's mean and standard deviation.
    """

    @property
    def level(self) -> Array:
        return np.zeros(len(self.params), dtype=bool)

    @classmethod
    def first_guess(cls, data: MarginData, df: int) -> tuple[Array, Array]:
        data = at_midpoints(data)
        knots = np.array(_mean_and_std(np.log(data.time[data.event])))
        failed = np.average(data.event, weights=data.weight)
        cured = np.clip((1 - failed) / 2, 0.01, 0.5)
        return np.array([logit(cured), -0.7, 1.0]), knots

    def with_params(self, params: Array) -> WeibullCureMargin | None:
        return replace(self, params=params) if params[2] > 0 else None

    def _uncured(self, data: MarginData) -> Array:
        """The design of the log H of those who can fail."""
        log_time = (np.log(data.time) - self.knots[0]) / self.knots[1]
        return self.design(data, (0.0, 1.0, log_time))

    def cumulative_formula(self, data: MarginData) -> Formula:
        design = self._uncured(data)

        def formula(params: Array) -> Jet:
            mix, at_risk = _CureMixture.of(params, design), expit(-params[0])

            def derivatives() -> tuple[Array, ...]:
                hazard, (cured, uncured) = mix.hazard, mix.shares()
                variance, rise = cured * uncured, uncured * hazard
                second = at_risk * (1 - at_risk) - variance
                cross = -variance * hazard
                return uncured - at_risk, rise, second, cross, rise + cross * hazard

            return Jet.of_two(0, design, mix.cumulative(params[0]), derivatives)

        return formula

    def log_hazard_formula(self, data: MarginData) -> Formula:
        design, log_time = self._uncured(data), np.log(data.time)

        def formula(params: Array) -> Jet:
            mix = _CureMixture.of(params, design)
            value = mix.log_hazard - log_time

            def derivatives() -> tuple[Array, ...]:
                hazard, (cured, uncured) = mix.hazard, mix.shares()
                variance, fall = cured * uncured, cured * hazard
                cross = -variance * hazard
                return -cured, 1 - fall, -variance, cross, cross * hazard - fall

            jet = Jet.of_two(0, design, value, derivatives)
            return jet.plus_log_of(params, 2).shift(-np.log(self.knots[1]))

        return formula

    def fixed_likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        mix = _CureMixture.of(self.params, self._uncured(data))
        log_shape = np.log(self.params[2] / self.knots[1]) - np.log(data.time)
        return mix.cumulative(self.params[0]), mix.log_hazard + log_shape

    def fixed_total_hazard(self, data: MarginData) -> Array:
        return np.full(len(data.time), -log_expit(self.params[0]))

    def fixed_increments(self, data: MarginData, at_lower: Array) -> Array:
        assert data.upper is not None
        design = self._uncured(data.at(data.upper))
        at_upper = _CureMixture.of(self.params, design).hazard
        with np.errstate(divide="ignore"):  # -inf for a lower end of 0
            log_ratio = np.log1p((data.time - data.upper) / data.upper)
        log_share = self.params[2] / self.knots[1] * log_ratio
        gained = -at_upper * np.expm1(log_share)
        log_failing = np.log(-np.expm1(-gained)) - at_upper * np.exp(log_share)
        return np.logaddexp(0.0, log_failing - np.logaddexp(self.params[0], -at_upper))

    def baseline_inverse(self, cumulative: Array, log_risk: Array | float) -> Array:
        odds, intercept, slope = self.params[:3]
        failed = np.minimum(-np.expm1(-cumulative) / expit(-odds), 1.0)
        with np.errstate(divide="ignore"):  # inf for those who never fail
            log_cumulative = np.log(-np.log1p(-failed)) - intercept - log_risk
        log_time = log_cumulative / slope * self.knots[1] + self.knots[0]
        return np.where(failed < 1, np.exp(np.clip(log_time, -700, 700)), np.inf)

    def baseline_links(self) -> dict[str, Link]:
        return {"cured_fraction_": SHARE, "lambda_": POSITIVE, "rho_": POSITIVE}

    def baseline_linked(self, params: Array, log_risk: Any) -> Array:
        shape = params[2] / self.knots[1]
        log_scale = self.knots[0] - (params[1] + log_risk) / shape
        return np.array([params[0], log_scale, np.log(shape)])
