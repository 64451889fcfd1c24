"""Weibull, exponential, log-normal and log-logistic accelerated failure time margins.

All have H = G(z), for a G in `distributions.py`. z = c' v is linear in the design
v = (1, log t, x), whose last two parts are standardised by their means m and standard
deviations s. So c_0 is the intercept, and c_1 the coefficient of log t. The Weibull
margin, with G = exp, is the textbook's

    H(t | x) = (t / lambda_)^rho_ exp(beta' x),    rho_ = c_1 / s_t,
    beta_j = c_(1+j) / s_j,    log lambda_ = m_t + (beta' m_x - c_0) / rho_

With g = G' and e_1 the unit vector at c_1, and for exact and right-censored times, the
log-likelihood, the score and the information are

    l = sum_i w_i [delta_i (log g(z_i) + log c_1) - G(z_i)] + constant
    U = sum_i w_i [delta_i (log g)'(z_i) - g(z_i)] v_i + (D / c_1) e_1
    I = sum_i w_i [g'(z_i) - delta_i (log g)''(z_i)] v_i v_i' + (D / c_1^2) e_1 e_1'

where D = sum_i w_i delta_i. Without left truncation l is concave in c, so Newton's
method always finds the maximum. Source: Kalbfleisch and Prentice (2002), chapter 3.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from .autodiff import Formula, Jet
from .distributions import DISTRIBUTIONS, StandardDistribution
from .fitting import pilot_of
from .smooth import SmoothMargin

# lifelines' names for the location and the shape, with their links.
_PARAMETERS = {
    "weibull": {"lambda_": POSITIVE, "rho_": POSITIVE},
    "exponential": {"lambda_": POSITIVE},
    "lognormal": {"mu_": REAL, "sigma_": POSITIVE},
    "loglogistic": {"alpha_": POSITIVE, "beta_": POSITIVE},
}


def _is_plain(data: MarginData) -> bool:
    """Whether the records are right-censored from 0, without paths or offsets."""
    parts = data.upper, data.entry, data.offset, data.path
    return all(part is None for part in parts)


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

    def sums(self, G: StandardDistribution, coefficients: Array) -> tuple[Any, ...]:
        """l, U and I, without the terms in D."""
        z, event = self.z(coefficients), self.event.astype(float)
        cumulative, log_g = G.value(z)
        g, d_g, d_log_g, d2_log_g = G.derivatives(z, cumulative)
        return (
            self.weighted[0] @ (event * log_g - cumulative),
            self.weighted @ (event * d_log_g - g),
            (self.weighted * (d_g - event * d2_log_g)) @ self.design.T,
        )


@stored("LogLinearMargin", renamed={"law": "distribution", "spread": "scale"})
@dataclass(frozen=True, eq=False)
class AFTMargin(SmoothMargin):
    """The working parameters are the coefficients c of z.

    The exponential's coefficient of log time is fixed, and not among `params`.
    """

    distribution: str
    params: Array
    center: Array  # the mean of log time and of each covariate
    scale: Array  # and their standard deviations
    converged: bool = True

    @property
    def _G(self) -> StandardDistribution:
        return DISTRIBUTIONS[self.distribution]

    @property
    def _has_shape(self) -> bool:
        return self.distribution != "exponential"

    def _coefficients(self, params: Array) -> Array:
        if self._has_shape:
            return params
        return np.concatenate([params[:1], self.scale[:1], params[1:]])

    def _free(self, rows: Array) -> Array:
        return rows if self._has_shape else np.delete(rows, 1, axis=0)

    def _design(self, data: MarginData) -> Array:
        design = np.empty((len(self.center) + 1, len(data.time)))
        design[0], design[1] = 1.0, np.log(data.time)
        if data.covariates is not None:
            design[2:] = data.covariates
        design[1:] -= self.center[:, None]
        design[1:] *= 1 / self.scale[:, None]
        return design

    def _linear_terms(self, covariates: Array | None) -> tuple[Any, float]:
        """The intercept and slope of z in centred log time."""
        coefficients = self._coefficients(self.params)
        unscaled, intercept = coefficients[1:] / self.scale, coefficients[0]
        if covariates is not None:
            intercept = intercept + unscaled[1:] @ (covariates - self.center[1:, None])
        return intercept, unscaled[0]

    def fixed_cumulative_hazard(self, data: MarginData) -> Array:
        return self.fixed_likelihood_terms(data)[0]

    def fixed_likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        log_time = np.log(data.time)
        intercept, shape = self._linear_terms(data.covariates)
        z = shape * (log_time - self.center[0]) + intercept
        cumulative, log_g = self._G.value(z)
        return cumulative, log_g - log_time + np.log(shape)

    def fixed_inverse(self, cumulative: Array, data: MarginData) -> Array:
        intercept, shape = self._linear_terms(data.covariates)
        z = self._G.inverse(cumulative)
        return np.exp(np.clip((z - intercept) / shape + self.center[0], -700, 700))

    def with_params(self, params: Array) -> AFTMargin | None:
        valid = self._coefficients(params)[1] > 0
        return replace(self, params=params) if valid else None

    def fixed_pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        G, coefficients = self._G, self._coefficients(self.params)
        design = self._design(data)
        z = coefficients @ design
        g, _, d_log_g, _ = G.derivatives(z, G.value(z)[0])
        design *= d_cumulative * g + d_log_hazard * d_log_g
        design[1] += d_log_hazard / coefficients[1]
        return self._free(design)

    @property
    def effects(self) -> Array:
        return np.arange(len(self.params)) >= 1 + self._has_shape

    @property
    def level(self) -> Array:
        return (np.arange(len(self.params)) == 0) & self.proportional

    @property
    def effect_factor(self) -> int | None:
        return None if self.proportional else 1

    def _z_formula(self, data: MarginData) -> Formula:
        design = self._design(data)
        offset = 0.0 if self._has_shape else self.scale[0] * design[1]
        design = self._free(design)
        return lambda params: Jet.linear(design, params).shift(offset)

    def cumulative_formula(self, data: MarginData) -> Formula:
        G, z_at = self._G, self._z_formula(data)

        def formula(params: Array) -> Jet:
            z = z_at(params)
            cumulative = G.value(z.value)[0]
            return z.through(cumulative, *G.derivatives(z.value, cumulative)[:2])

        return formula

    def log_hazard_formula(self, data: MarginData) -> Formula:
        G, z_at = self._G, self._z_formula(data)
        log_time = np.log(data.time)

        def formula(params: Array) -> Jet:
            jet = z_at(params)
            if not self.proportional:  # else log g is z itself
                cumulative, log_g = G.value(jet.value)
                jet = jet.through(log_g, *G.derivatives(jet.value, cumulative)[2:])
            if self._has_shape:
                jet = jet.plus_log_of(params, 1).shift(-np.log(self.scale[0]))
            return jet.shift(-log_time)

        return formula

    def objective(self, data: MarginData) -> Objective:
        if not _is_plain(data):
            return super().objective(data)
        # The commonest data take a path that is written out, and twice as fast.
        parts = in_threads(partial(self._prepare, data), chunks(len(data.time)))
        event_sums: Any = sum(part.event_sums for part in parts)
        n_events = event_sums[0]

        def objective(params: Array) -> tuple[float, Array, Array | None]:
            coefficients = self._coefficients(params)
            shape = float(coefficients[1])
            if shape <= 0:
                return -np.inf, params, None
            if self.proportional:
                # H is its own derivative, so one product holds everything.
                moments = in_threads(lambda rows: rows.moments(coefficients), parts)
                information: Any = sum(moments)
                value = coefficients @ event_sums - information[0, 0]
                gradient = event_sums - information[0]
            else:
                sums = in_threads(lambda rows: rows.sums(self._G, coefficients), parts)
                value, gradient, information = map(sum, zip(*sums, strict=True))
            gradient[1] += n_events / shape
            information[1, 1] += n_events / shape**2
            value += n_events * np.log(shape)
            return value, self._free(gradient), self._free(self._free(information).T)

        return objective

    def _prepare(self, data: MarginData, chunk: slice) -> _Rows:
        data = data.take(chunk)
        design = self._design(data)
        weighted = design if data.weight is None else design * data.weight
        event_sums = np.einsum("pm,m->p", weighted, data.event.astype(float))
        return _Rows(design, weighted, data.event, event_sums)

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        if not (_is_plain(data) and self.proportional and self.converged):
            return super().influence(data, sensitivities)
        # As in `ParametricMargin`, for G = exp: one H serves I, the U_i and dQ/db.
        coefficients = self._coefficients(self.params)
        scores = np.empty((len(coefficients), len(data.time)))

        def sums(chunk: slice) -> Array:
            rows = self._prepare(data, chunk)
            cumulative = self._G.value(rows.z(coefficients))[0]
            np.multiply(rows.design, rows.event - cumulative, out=scores[:, chunk])
            scores[1, chunk] += rows.event / coefficients[1]
            expected = rows.weighted * cumulative
            totals = [*(rows.design @ expected.T)]
            totals[1][1] += rows.event_sums[0] / coefficients[1] ** 2
            for gradient in sensitivities:
                totals.append(expected @ gradient.cumulative[chunk])
                if gradient.log_hazard is not None:
                    direct = rows.weighted @ gradient.log_hazard[chunk]
                    direct[1] += direct[0] / coefficients[1]
                    totals[-1] += direct
            return np.array(totals).T

        totals: Any = sum(in_threads(sums, chunks(len(data.time))))
        totals = self._free(totals).T
        information, gradients = totals[: len(scores)], totals[len(scores) :]
        on_params = invert_information(self._free(information)) @ self._free(scores)
        return on_params, gradients @ on_params

    def as_accelerated(self, params: Array) -> Array:
        """The location, the log of lifelines' shape, and the log time ratios."""
        coefficients = self._coefficients(params)
        unscaled = coefficients[1:] / self.scale
        shape = unscaled[0]
        location = (unscaled @ self.center - coefficients[0]) / shape
        log_shape = np.log(shape) * (-1 if self.distribution == "lognormal" else 1)
        return np.concatenate([[location, log_shape], -unscaled[1:] / shape])

    @property
    def proportional(self) -> bool:
        return self.distribution in ("weibull", "exponential")

    def _reported(self, params: Array) -> Array:
        values = self.as_accelerated(params)
        if self.proportional:
            values[2:] = self._coefficients(params)[2:] / self.scale[1:]
        return self._free(values)

    @cached_property
    def _reported_with_jacobian(self) -> tuple[Array, Array]:
        jacobian = complex_step_jacobian(self._reported, self.params)
        return self._reported(self.params), jacobian

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        links = _PARAMETERS[self.distribution]
        effect = HAZARD_RATIO if self.proportional else TIME_RATIO
        values, jacobian = self._reported_with_jacobian
        all_links = [*links.values(), *[effect] * len(names)]
        return Parameters([*links, *names], all_links, values.copy(), jacobian.copy())

    def for_stratum(self, data: MarginData) -> AFTMargin:
        """A first guess at one stratum, which scales the covariates as this does."""
        guess = self.start(self.distribution, data)
        if self._has_shape:
            guess.params[1] *= self.scale[0] / guess.scale[0]
        center = np.append(guess.center[0], self.center[1:])
        return replace(guess, center=center, scale=self.scale)

    @classmethod
    def from_rate(cls, distribution: str, log_rate: float, shape: float) -> AFTMargin:
        """The Weibull or exponential margin with H = rate * t ** shape."""
        params = [log_rate, shape] if distribution == "weibull" else [log_rate]
        return cls(distribution, np.array(params), np.zeros(1), np.ones(1))

    @classmethod
    def start(cls, distribution: str, data: MarginData) -> AFTMargin:
        """A first guess, from right-censored data."""
        # A pilot will do for the times, but it could miss a covariate's rare level.
        covariates: Any = [] if data.covariates is None else data.covariates
        data = pilot_of(data) or data
        log_time = np.log(data.time)
        columns = [log_time, *covariates]
        center = np.array([column.sum() / len(column) for column in columns])
        gaps = (column - mean for column, mean in zip(columns, center, strict=True))
        variances = (np.einsum("m,m", gap, gap) / len(gap) for gap in gaps)
        scale = np.array([variance**0.5 or 1.0 for variance in variances])
        slope = 1.0 if distribution == "exponential" else 1 / scale[0]
        # The best intercept at that slope under the extreme value distribution.
        longest = log_time.max()
        log_time -= longest
        log_time *= slope
        exposure = weighted_sum(np.exp(log_time, out=log_time), data.weight)
        n_events = weighted_sum(data.event, data.weight)
        params = np.zeros(len(columns) + 1)
        params[:2] = np.log(n_events / exposure) - slope * (longest - center[0]), 1.0
        margin = cls(distribution, params, center, scale)
        return replace(margin, params=margin._free(params))
