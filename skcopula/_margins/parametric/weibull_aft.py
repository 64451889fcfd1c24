"""Weibull, exponential, log-normal and log-logistic margins, with any covariates.

All have H = G(z) with z linear in log time and in the covariates. Without entry times
their likelihoods are concave in the coefficients of z, so Newton's method always finds
the maximum; standardising the columns makes it blind to their units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData
from ..._numerics.derivatives import complex_step_jacobian
from ..._numerics.optimize import Objective, invert_information
from ..._parameters import HAZARD_RATIO, POSITIVE, REAL, TIME_RATIO, Parameters
from ..._storage.registry import stored
from ..._threads import in_threads
from ..._utils import Array, chunks, weighted_sum
from ..lifelines_adapter import export
from .autodiff import Curve, Formula
from .distributions import DISTRIBUTIONS
from .fitting import null_log_likelihood, pilot_of
from .smooth import SmoothMargin, at_midpoints

# lifelines' names for the location and the shape, with their links.
_PARAMETERS = {
    "weibull": {"lambda_": POSITIVE, "rho_": POSITIVE},
    "exponential": {"lambda_": POSITIVE},
    "lognormal": {"mu_": REAL, "sigma_": POSITIVE},
    "loglogistic": {"alpha_": POSITIVE, "beta_": POSITIVE},
}


class _Rows(NamedTuple):
    """Some exact and right-censored times, ready for Newton's method."""

    design: Array
    weighted: Array  # the design times the weights
    event: Array
    event_sums: Array  # of `weighted` over the events; the first is their number

    def z(self, coefficients: Array) -> Array:
        if len(coefficients) == 2:  # a matrix product would wake the threads of BLAS
            return self.design[1] * coefficients[1] + coefficients[0]
        return coefficients @ self.design

    def moments(self, coefficients: Array) -> Array:
        """The sums of H times any two rows of the design, where H is exp(z)."""
        cumulative = DISTRIBUTIONS["weibull"].value(self.z(coefficients))[0]
        if len(coefficients) > 2 or self.weighted is not self.design:
            return (self.weighted * cumulative) @ self.design.T
        product = cumulative * self.design[1]
        first, second = product.sum(), np.einsum("m,m", product, self.design[1])
        return np.array([[cumulative.sum(), first], [first, second]])

    def sums(self, name: str, coefficients: Array) -> tuple[float, Array, Array]:
        """The log-likelihood less the shape's term, its gradient and information."""
        law, z, event = (
            DISTRIBUTIONS[name],
            self.z(coefficients),
            self.event.astype(float),
        )
        cumulative, log_slope = law.value(z)
        slope, bend, d_log_slope, d2_log_slope = law.slopes(z, cumulative)
        return (
            self.weighted[0] @ (event * log_slope - cumulative),
            self.weighted @ (event * d_log_slope - slope),
            (self.weighted * (bend - event * d2_log_slope)) @ self.design.T,
        )


@stored("LogLinearMargin")
@dataclass(frozen=True, eq=False)
class AFTMargin(SmoothMargin):
    """z = params @ (1, standardised log time, standardised covariates).

    The exponential's coefficient of log time is fixed, and not among `params`.
    """

    law: str
    params: Array
    center: Array  # of log time and each covariate
    spread: Array
    converged: bool = True

    @property
    def _has_shape(self) -> bool:
        return self.law != "exponential"

    def _coefficients(self, params: Array) -> Array:
        if self._has_shape:
            return params
        return np.concatenate([params[:1], self.spread[:1], params[1:]])

    def _free(self, rows: Array) -> Array:
        return rows if self._has_shape else np.delete(rows, 1, axis=0)

    def _design(self, log_time: Array, covariates: Array | None) -> Array:
        design = np.empty((len(self.center) + 1, len(log_time)))
        design[0], design[1] = 1.0, log_time
        if covariates is not None:
            design[2:] = covariates
        design[1:] -= self.center[:, None]
        design[1:] *= 1 / self.spread[:, None]
        return design

    def _linear_terms(self, covariates: Array | None) -> tuple[Any, float]:
        """The intercept and slope of z in centred log time."""
        coefficients = self._coefficients(self.params)
        slopes, intercept = coefficients[1:] / self.spread, coefficients[0]
        if covariates is not None:
            intercept = intercept + slopes[1:] @ (covariates - self.center[1:, None])
        return intercept, slopes[0]

    def _evaluate(self, time: Array, covariates: Array | None) -> tuple[Array, Array]:
        log_time = np.log(time)
        intercept, shape = self._linear_terms(covariates)
        z = shape * (log_time - self.center[0]) + intercept
        cumulative, log_slope = DISTRIBUTIONS[self.law].value(z)
        return cumulative, log_slope - log_time + np.log(shape)

    def cumulative_hazard(self, data: MarginData) -> Array:
        return self._evaluate(data.time, data.covariates)[0]

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        return self._evaluate(data.time, data.covariates)

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        intercept, shape = self._linear_terms(data.covariates)
        z = DISTRIBUTIONS[self.law].inverse(cumulative)
        return np.exp(np.clip((z - intercept) / shape + self.center[0], -700, 700))

    def with_params(self, params: Array) -> AFTMargin | None:
        valid = self._coefficients(params)[1] > 0
        return replace(self, params=params) if valid else None

    def pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        law, coefficients = DISTRIBUTIONS[self.law], self._coefficients(self.params)
        design = self._design(np.log(data.time), data.covariates)
        z = coefficients @ design
        slope, _, d_log_slope, _ = law.slopes(z, law.value(z)[0])
        design *= d_cumulative * slope + d_log_hazard * d_log_slope
        design[1] += d_log_hazard / coefficients[1]
        return self._free(design)

    @property
    def effects(self) -> Array:
        return np.arange(len(self.params)) >= 1 + self._has_shape

    @property
    def effect_factor(self) -> int | None:
        return None if self._proportional else 1

    def _z_formula(self, data: MarginData) -> Formula:
        design = self._design(np.log(data.time), data.covariates)
        offset = 0.0 if self._has_shape else self.spread[0] * design[1]
        design = self._free(design)
        return lambda params: Curve.linear(design, params).shift(offset)

    def cumulative_formula(self, data: MarginData) -> Formula:
        law, z_at = DISTRIBUTIONS[self.law], self._z_formula(data)

        def formula(params: Array) -> Curve:
            z = z_at(params)
            cumulative = law.value(z.value)[0]
            return z.through(cumulative, *law.slopes(z.value, cumulative)[:2])

        return formula

    def log_hazard_formula(self, data: MarginData) -> Formula:
        law, z_at = DISTRIBUTIONS[self.law], self._z_formula(data)
        log_time, slope = np.log(data.time), np.zeros((len(self.params), 1))
        if self._has_shape:
            slope[1] = 1 / self.spread[0]
        slope = np.broadcast_to(slope, (len(slope), len(log_time)))

        def formula(params: Array) -> Curve:
            z = z_at(params)
            cumulative, log_slope = law.value(z.value)
            curve = z.through(log_slope, *law.slopes(z.value, cumulative)[2:])
            if self._has_shape:
                curve = curve.plus(Curve.linear(slope, params).log())
            return curve.shift(-log_time)

        return formula

    def objective(self, data: MarginData) -> Objective:
        if data.upper is not None or data.entry is not None:
            return super().objective(data)
        # The commonest data take a path that is written out, and twice as fast.
        parts = in_threads(
            lambda chunk: self._prepare(data.take(chunk)), chunks(len(data.time))
        )
        event_sums: Any = sum(part.event_sums for part in parts)
        n_events = event_sums[0]

        def objective(params: Array) -> tuple[float, Array, Array | None]:
            coefficients = self._coefficients(params)
            shape = float(coefficients[1])
            if shape <= 0:
                return -np.inf, params, None
            if self._proportional:
                # H is its own derivative, so one product holds everything.
                information: Any = sum(
                    in_threads(lambda own: own.moments(coefficients), parts)
                )
                value = coefficients @ event_sums - information[0, 0]
                gradient = event_sums - information[0]
            else:
                sums = in_threads(lambda own: own.sums(self.law, coefficients), parts)
                value, gradient, information = map(sum, zip(*sums, strict=True))
            gradient[1] += n_events / shape
            information[1, 1] += n_events / shape**2
            value += n_events * np.log(shape)
            return value, self._free(gradient), self._free(self._free(information).T)

        return objective

    def _prepare(self, data: MarginData) -> _Rows:
        design = self._design(np.log(data.time), data.covariates)
        weighted = design if data.weight is None else design * data.weight
        event_sums = np.einsum("pm,m->p", weighted, data.event.astype(float))
        return _Rows(design, weighted, data.event, event_sums)

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        plain = data.upper is None and data.entry is None
        if not (plain and self._proportional and self.converged):
            return super().influence(data, sensitivities)
        # One H serves the information, the scores and the sensitivities.
        coefficients = self._coefficients(self.params)
        scores = np.empty((len(coefficients), len(data.time)))

        def sums(chunk: slice) -> Array:
            rows = self._prepare(data.take(chunk))
            cumulative = DISTRIBUTIONS[self.law].value(rows.z(coefficients))[0]
            np.multiply(rows.design, rows.event - cumulative, out=scores[:, chunk])
            scores[1, chunk] += rows.event / coefficients[1]
            pulled = rows.weighted * cumulative
            totals = [*(rows.design @ pulled.T)]
            totals[1][1] += rows.event_sums[0] / coefficients[1] ** 2
            for slopes in sensitivities:
                totals.append(pulled @ slopes.cumulative[chunk])
                if slopes.log_hazard is not None:
                    direct = rows.weighted @ slopes.log_hazard[chunk]
                    direct[1] += direct[0] / coefficients[1]
                    totals[-1] += direct
            return np.array(totals).T

        totals: Any = sum(in_threads(sums, chunks(len(data.time))))
        totals = self._free(totals).T
        information, gradients = totals[: len(scores)], totals[len(scores) :]
        on_params = invert_information(self._free(information)) @ self._free(scores)
        return on_params, gradients @ on_params

    def _as_accelerated(self, params: Array) -> Array:
        """The location, the log of lifelines' shape, and the log time ratios."""
        coefficients = self._coefficients(params)
        slopes = coefficients[1:] / self.spread
        shape = slopes[0]
        location = (slopes @ self.center - coefficients[0]) / shape
        log_shape = np.log(shape) * (-1 if self.law == "lognormal" else 1)
        return np.concatenate([[location, log_shape], -slopes[1:] / shape])

    @property
    def _proportional(self) -> bool:
        return self.law in ("weibull", "exponential")

    def _reported(self, params: Array) -> Array:
        values = self._as_accelerated(params)
        if self._proportional:
            values[2:] = self._coefficients(params)[2:] / self.spread[1:]
        return self._free(values)

    @cached_property
    def _reported_with_jacobian(self) -> tuple[Array, Array]:
        jacobian = complex_step_jacobian(self._reported, self.params)
        return self._reported(self.params), jacobian

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        own = _PARAMETERS[self.law]
        effect = HAZARD_RATIO if self._proportional else TIME_RATIO
        values, jacobian = self._reported_with_jacobian
        return Parameters(
            [*own, *names],
            [*own.values(), *[effect] * len(names)],
            values.copy(),
            jacobian.copy(),
        )

    def to_lifelines(
        self, data: MarginData | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        assert data is not None
        if covariance is None:
            covariance = self.stand_alone_covariance(data)
        if names:
            values = self._as_accelerated(self.params)
            jacobian = complex_step_jacobian(self._as_accelerated, self.params)
        else:
            _, links, values, jacobian, _ = self.parameters(names)
            positive = np.array([link is POSITIVE for link in links])
            values = np.where(positive, np.exp(np.minimum(values, 700)), values)
            jacobian = jacobian * np.where(positive, values, 1.0)[:, None]
        estimates = export.Estimates(
            values, jacobian @ covariance @ jacobian.T, self.log_likelihood(data)
        )
        if names:
            plain = data._replace(covariates=None)
            null = null_log_likelihood(self.start(self.law, at_midpoints(plain)), plain)
            estimates = estimates._replace(null_log_likelihood=null)
            return export.named_regression(self.law, data, names, estimates)
        fitter = export.UNIVARIATE[self.law]()
        return export.univariate(fitter, data, estimates)

    def for_stratum(self, data: MarginData) -> AFTMargin:
        """A first guess at one stratum, which scales the covariates as this does."""
        own = self.start(self.law, data)
        if self._has_shape:
            own.params[1] *= self.spread[0] / own.spread[0]
        center = np.append(own.center[0], self.center[1:])
        return replace(own, center=center, spread=self.spread)

    @classmethod
    def from_rate(cls, law: str, log_rate: float, shape: float) -> AFTMargin:
        """The Weibull or exponential margin with H = rate * t ** shape."""
        params = [log_rate, shape] if law == "weibull" else [log_rate]
        return cls(law, np.array(params), np.zeros(1), np.ones(1))

    @classmethod
    def start(cls, law: str, data: MarginData) -> AFTMargin:
        """A first guess, from right-censored data."""
        # A pilot will do for the times, but it could miss a covariate's rare level.
        covariates: Any = [] if data.covariates is None else data.covariates
        data = pilot_of(data) or data
        log_time = np.log(data.time)
        columns = [log_time, *covariates]
        center = np.array([column.sum() / len(column) for column in columns])
        gaps = (column - mean for column, mean in zip(columns, center, strict=True))
        spread = np.array(
            [(np.einsum("m,m", gap, gap) / len(gap)) ** 0.5 or 1.0 for gap in gaps]
        )
        slope = 1.0 if law == "exponential" else 1 / spread[0]
        # The best intercept at that slope under the extreme value law.
        longest = log_time.max()
        log_time -= longest
        log_time *= slope
        exposure = weighted_sum(np.exp(log_time, out=log_time), data.weight)
        n_events = weighted_sum(data.event, data.weight)
        params = np.zeros(len(columns) + 1)
        params[:2] = np.log(n_events / exposure) - slope * (longest - center[0]), 1.0
        margin = cls(law, params, center, spread)
        return replace(margin, params=margin._free(params))
