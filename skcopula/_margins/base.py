"""What the rest of the package asks of one margin."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.hazards import HazardGradient, Hazards
from .._data.outcomes import MarginData
from .._numerics.derivatives import difference_information
from .._numerics.optimize import Objective, invert_information
from .._parameters import Parameters
from .._utils import Array, chunks, weighted_sum

# The difference of two values of H keeps 12 digits while it is this share of them.
_NARROW = 1e-4
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)
_STEP = 1e-4


class Margin(ABC):
    """A fitted margin: from times and covariates to cumulative hazards.

    Its abstract methods read `data.time`, which is positive and finite, with the
    covariates and strata beside it. The others build on them.
    """

    has_density = True
    has_influence = True  # if not, errors come from resampling
    converged = True

    @property
    def penalized(self) -> bool:
        """Whether the fit maximised something other than the likelihood."""
        return False

    @property
    def horizon(self) -> float:
        """The time past which the margin says nothing."""
        return np.inf

    def horizons(self, data: MarginData) -> Array:
        """The `horizon` of each entry's own stratum."""
        return np.full(len(data.time), self.horizon)

    @abstractmethod
    def cumulative_hazard(self, data: MarginData) -> Array:
        """H at each time."""

    @abstractmethod
    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        """The cumulative hazard and the log hazard that enter the likelihood."""

    @abstractmethod
    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        """The first time at which H reaches each value; inf if it never does."""

    @abstractmethod
    def to_lifelines(
        self, data: MarginData | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        """The object for `margins_`; `covariance` replaces its stand-alone one."""

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        """The estimated parameters, given the covariates' names."""
        return Parameters.none()

    def infinite(self, names: tuple[str, ...]) -> Array:
        """Which of `parameters` have no finite estimate on their linked scales.

        A single False stands for all.
        """
        return np.zeros(1, dtype=bool)

    def separating_terms(self, names: tuple[str, ...]) -> list[str]:
        """The covariates that have an `infinite` coefficient."""
        if not (infinite := self.infinite(names)).any():
            return []
        lost = np.array(self.parameters(names).names)[infinite].tolist()
        return [
            name
            for name in names
            if any(own == name or own.endswith(f":{name}") for own in lost)
        ]

    def refit_from(self) -> Margin | None:
        """Where a refit must start if its parameters are to mean the same as these.

        None, unless the data chose the margin's form, as they do a spline's knots.
        """
        return None

    def total_hazard(self, data: MarginData) -> Array:
        """H at infinity, which is finite where some never fail. Times are not read."""
        return np.full(len(data.time), np.inf)

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        """How each entry moves the fit, per unit of its weight.

        Returns its effect on the working parameters, (p, m), and on k weighted sums
        over the sample, (k, m), whose derivatives in `hazards` are `sensitivities`.
        """
        size = len(data.time)
        return np.empty((0, size)), np.zeros((len(sensitivities), size))

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        """(q, m): how each fitted entry moves H at q new times, per unit of weight.

        The query's times are positive and finite, with covariates and strata beside
        them. This holds for the margin's own fit, the first of two stages.
        """
        return np.zeros((len(query.time), len(data.time)))

    def cumulative_hazard_anywhere(self, data: MarginData) -> Array:
        """H at times that may also be 0 or inf."""
        inside = (data.time > 0) & (data.time < np.inf)
        if inside.size and inside.all():
            return self.cumulative_hazard(data)
        result = np.zeros(len(data.time))
        if (endless := data.time == np.inf).any():
            result[endless] = self.total_hazard(data.take(endless))
        result[inside] = self.cumulative_hazard(data.take(inside))
        return result

    def inverse_anywhere(self, cumulative: Array, data: MarginData) -> Array:
        """`inverse` at values that may be 0 or inf; NaN where a covariate is."""
        inside = (cumulative > 0) & (cumulative < np.inf)
        if data.covariates is None and inside.size and inside.all():
            return self.inverse(cumulative, data)
        times = np.where(cumulative == np.inf, np.inf, 0.0)
        if data.covariates is not None:
            unknown = ~np.isfinite(data.covariates).all(axis=0)
            times[unknown] = np.nan
            inside &= ~unknown
        times[inside] = self.inverse(cumulative[inside], data.take(inside))
        return times

    def increments(self, data: MarginData, at_lower: Array) -> Array:
        """H(upper) - H(time) for intervals with a finite end, given H(time)."""
        assert data.upper is not None
        at_upper = self.cumulative_hazard(data.at(data.upper))
        width = at_upper - np.where(np.isinf(at_lower), 0.0, at_lower)
        if self.has_density:
            narrow, _, shares = self.narrow_intervals(data, at_lower, width)
            width[narrow] = shares.sum(axis=0)
        return np.maximum(width, 0.0)

    def narrow_intervals(
        self, data: MarginData, at_lower: Array, difference: Array
    ) -> tuple[Array, Array, Array]:
        """Integrate the hazard where the `difference` of H has lost its digits.

        Returns the positions of those k intervals, (3, k) times inside them, and the
        share of the width that each time stands for.
        """
        assert data.upper is not None
        length = data.upper - data.time
        narrow = np.flatnonzero(
            (difference < _NARROW * at_lower) | (length < _NARROW * data.time)
        )
        times = data.time[narrow] + np.outer((1 + _NODES) / 2, length[narrow])
        if not len(narrow):
            return narrow, times, times
        nodes = data.take(np.tile(narrow, len(_NODES))).at(times.ravel())
        hazard = np.exp(self.likelihood_terms(nodes)[1]).reshape(times.shape)
        shares = hazard * np.outer(_NODE_WEIGHTS / 2, length[narrow])
        # Where the hazard jumps inside an interval, the difference is the better one.
        error = np.abs(shares.sum(axis=0) - np.nan_to_num(difference[narrow]))
        smooth = error <= 1e-12 * (1 + at_lower[narrow])
        return narrow[smooth], times[:, smooth], shares[:, smooth]

    def hazards(self, data: MarginData) -> Hazards:
        """Put what was seen on the copula's scale."""
        width = entry = None
        if data.upper is None:
            cumulative, log_hazard = self.likelihood_terms(data)
        else:
            cumulative, log_hazard = np.zeros((2, len(data.time)))
            started = data.time > 0
            cumulative[started], log_hazard[started] = self.likelihood_terms(
                data.take(started)
            )
            ended = data.upper < np.inf
            width = np.full(len(cumulative), np.inf)
            width[ended] = self.increments(data.take(ended), cumulative[ended])
        if data.entry is not None:
            entry = self.cumulative_hazard_anywhere(data.at(data.entry))
        return Hazards(cumulative, data.event, log_hazard, width, entry)


class ParametricMargin(Margin):
    """A margin that is smooth in working parameters of about unit scale."""

    params: Array

    @abstractmethod
    def with_params(self, params: Array) -> ParametricMargin | None:
        """The margin at other working parameters; None if they are out of range."""

    @abstractmethod
    def pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        """Turn derivatives in H and log hazard into (p, m) ones in the parameters."""

    @property
    def effects(self) -> Array:
        """Which working parameters are effects of covariates, which strata share."""
        return np.zeros(len(self.params), dtype=bool)

    @property
    def effect_factor(self) -> int | None:
        """The working parameter by which `effects` are multiplied, if there is one."""
        return None

    def objective(self, data: MarginData) -> Objective:
        """The log-likelihood less a constant, its gradient and its information."""

        def gradient(params: Array) -> Array:
            margin = self.with_params(params)
            if margin is None:
                return np.full(len(params), np.nan)
            return weighted_sum(margin.marginal_scores(data), data.weight)

        def objective(params: Array) -> tuple[float, Array, Array | None]:
            margin, steps = self.with_params(params), np.full(len(params), _STEP)
            # A trial step may leave the model's range. It is then refused.
            with np.errstate(all="ignore"):
                value = -np.inf if margin is None else margin.log_likelihood(data)
                if np.isfinite(value):
                    information = difference_information(gradient, params, steps)
                    if np.isfinite(information).all():
                        return value, gradient(params), information
            return -np.inf, params, np.eye(len(params))

        return objective

    def stand_alone_covariance(self, data: MarginData) -> Array:
        """The inverse information of the margin's own likelihood."""
        value, _, information = self.objective(data)(self.params)
        if information is None or not (self.converged and np.isfinite(value)):
            return np.full((len(self.params),) * 2, np.nan)
        return invert_information(information)

    def scores(self, data: MarginData, slopes: HazardGradient) -> Array:
        """Turn derivatives in `hazards` into (p, m) ones in the parameters."""
        d_log_hazard = 0.0 if slopes.log_hazard is None else slopes.log_hazard
        if data.upper is None and data.entry is None:
            return self.pull_back(data, slopes.cumulative, d_log_hazard)
        total = np.zeros((len(self.params), len(data.time)))
        d_lower, d_upper = slopes.cumulative, None
        if data.upper is not None and slopes.increment is not None:
            d_upper = np.where(data.upper < np.inf, slopes.increment, 0.0)
            narrow, times, shares = self._narrow_among(data)
            if len(narrow):
                for time, share in zip(times, shares * d_upper[narrow], strict=True):
                    nodes = data.take(narrow).at(time)
                    total[:, narrow] += self.pull_back(nodes, 0.0, share)
            d_upper[narrow] = 0.0
            d_lower = d_lower - d_upper
        for time, d_cumulative, d_log in (
            (data.time, d_lower, d_log_hazard),
            (data.upper, d_upper, 0.0),
            (data.entry, slopes.entry, 0.0),
        ):
            if time is not None and d_cumulative is not None:
                # Asking at a harmless time is faster than picking out the others.
                inside = (time > 0) & (time < np.inf)
                if inside.any():
                    asked = data.at(np.where(inside, time, time[inside.argmax()]))
                    d_inside = np.where(inside, d_cumulative, 0.0)
                    total += self.pull_back(asked, d_inside, d_log * inside)
        return total

    def _narrow_among(self, data: MarginData) -> tuple[Array, Array, Array]:
        """`narrow_intervals`, for a sample of any kind of entries."""
        assert data.upper is not None
        # Only a short interval has a smooth hazard whose integral cancels.
        short = np.flatnonzero(data.upper - data.time < 0.01 * data.time)
        if not len(short):
            return short, np.empty((0, 0)), np.empty((0, 0))
        own = data.take(short)
        at_lower = self.cumulative_hazard(own)
        difference = self.cumulative_hazard(own.at(data.upper[short])) - at_lower
        narrow, times, shares = self.narrow_intervals(own, at_lower, difference)
        return short[narrow], times, shares

    def marginal_scores(self, data: MarginData) -> Array:
        """Each entry's (p, m) score in the margin's own likelihood."""
        ones, d_width = np.ones(len(data.time)), None
        if (
            data.upper is not None
            and (width := self.hazards(data).increment) is not None
        ):
            d_width = np.exp(-width) / -np.expm1(-width)
        return self.scores(
            data, HazardGradient(-ones, data.event * ones, d_width, ones)
        )

    def log_likelihood(self, data: MarginData) -> float:
        """The margin's own log-likelihood."""
        hazards = self.hazards(data)
        assert hazards.log_hazard is not None
        terms = np.where(data.event, hazards.log_hazard, 0.0) - hazards.cumulative
        if hazards.increment is not None:
            terms += np.log(-np.expm1(-hazards.increment))
        if hazards.entry is not None:
            terms += hazards.entry
        return float(weighted_sum(terms, data.weight))

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        covariance = self.stand_alone_covariance(data)
        on_params = np.empty((len(self.params), len(data.time)))
        gradients = np.zeros((len(sensitivities), len(self.params)))
        for chunk in chunks(len(data.time)):
            part = data.take(chunk)
            on_params[:, chunk] = covariance @ self.marginal_scores(part)
            for gradient, slopes in zip(gradients, sensitivities, strict=True):
                scores = self.scores(part, slopes.take(chunk))
                gradient += weighted_sum(scores, part.weight)
        return on_params, gradients @ on_params

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        gradients = self.pull_back(query, np.ones(len(query.time)), 0.0)
        return gradients.T @ self.influence(data, [])[0]
