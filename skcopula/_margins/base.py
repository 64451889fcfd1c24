"""What the rest of the package asks of one margin.

A margin with the hazard h and the cumulative hazard H has the log-likelihood

    l = sum_i w_i l_i
    l_i = delta_i log h(t_i) - H(t_i) + log(1 - exp(-increment_i)) + H(entry_i)

t is the exact time or the lower end, and delta says whether it is exact. The increment
H(upper) - H(t) is infinite unless a record is interval-censored. The last term is that
of left truncation. Source: Klein and Moeschberger (2003), Survival Analysis, 3.5.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._combinations import MarginCan
from .._data.hazards import HazardGradient, Hazards
from .._data.outcomes import MarginData
from .._numerics.derivatives import difference_information
from .._numerics.optimize import Objective, invert_information
from .._parameters import Parameters
from .._utils import Array, chunks, weighted_sum

Names = tuple[str, ...]  # of covariates, or of strata
# The difference of two values of H keeps 12 digits while it is this share of them.
_NARROW = 1e-4
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)
_STEP = 1e-4


def positions_by_stratum(data: MarginData) -> list[tuple[int, Array]]:
    """Each stratum that occurs, with the positions of its records."""
    assert data.stratum is not None
    order = np.argsort(data.stratum, kind="stable")
    codes, starts = np.unique(data.stratum[order], return_index=True)
    return list(zip(codes.tolist(), np.split(order, starts)[1:], strict=True))


class Margin(ABC):
    """A fitted margin: from times and covariates to cumulative hazards.

    Its abstract methods read `data.time`, which is positive and finite, with the
    covariates, strata, offsets and paths beside it. The others build on them.
    """

    has_density = True  # whether it has a hazard function; a step function H has none
    has_influence = True  # if not, standard errors come from resampling
    converged = True
    takes = MarginCan.TAKE_INTERVALS | MarginCan.TAKE_LEFT_TRUNCATION  # kinds of data

    @property
    def abilities(self) -> MarginCan:
        """What the fitted margin declares to the table of what combines."""
        return self.takes if self.penalized else self.takes | MarginCan.SHARE_LIKELIHOOD

    @property
    def penalized(self) -> bool:
        """Whether the fit maximised something other than the likelihood."""
        return False

    @property
    def horizon(self) -> float:
        """The time past which the margin says nothing."""
        return np.inf

    @property
    def breakpoints(self) -> Array:
        """The times at which H is known to jump or to have a kink."""
        return np.empty(0)

    def horizons(self, data: MarginData) -> Array:
        """The `horizon` of each record's stratum."""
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

    def parameters(self, names: Names) -> Parameters:
        """The estimated parameters, given the covariates' names."""
        return Parameters.none()

    def infinite(self, names: Names) -> Array:
        """Which `parameters` are infinite on their link scales; one False if none."""
        return np.zeros(1, dtype=bool)

    def separating_terms(self, names: Names) -> list[str]:
        """The covariates that have an `infinite` coefficient."""
        if not (infinite := self.infinite(names)).any():
            return []
        lost = np.array(self.parameters(names).names)[infinite].tolist()
        return [
            name
            for name in names
            if any(label == name or label.endswith(f":{name}") for label in lost)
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
        """The influence function: how the fitted margin moves with each weight w_i.

        Returns db/dw_i for the working parameters b, (p, m), and the effect through
        the margin on k sums Q = sum_l w_l q_l, (k, m). q_l is a function of record l's
        `hazards` z_l, and `sensitivities` holds its gradient in them:

            dQ/dw_i = sum_l w_l (dq_l/dz_l)' dz_l/dw_i

        With the copula's score as Q, that is the first stage's term in the two-stage
        sandwich. A margin that was not estimated has no influence.
        """
        size = len(data.time)
        return np.empty((0, size)), np.zeros((len(sensitivities), size))

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        """(q, m): dH(t | x)/dw_i, the influence of each fitted record at q new times.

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

    def cumulative_hazard_table(self, data: MarginData, times: Array) -> Array:
        """The (m, k) H of m records, at any times of shape (k,) or (m, k)."""
        size = len(data.time)
        times = np.broadcast_to(times, (size, times.shape[-1])).T
        result = np.empty(times.shape)
        n_changes = 0 if data.path is None else len(data.path.until)
        for chunk in chunks(len(times), max(size + n_changes, 1)):
            some = times[chunk]
            grid = data.take(np.tile(np.arange(size), len(some))).at(some.ravel())
            result[chunk] = self.cumulative_hazard_anywhere(grid).reshape(some.shape)
        return result.T

    def inverse_anywhere(self, cumulative: Array, data: MarginData) -> Array:
        """`inverse` at values that may be 0 or inf; NaN where a covariate is."""
        inside = (cumulative > 0) & (cumulative < np.inf)
        given = [
            values for values in (data.covariates, data.offset) if values is not None
        ]
        if not given and inside.size and inside.all():
            return self.inverse(cumulative, data)
        times = np.where(cumulative == np.inf, np.inf, 0.0)
        for values in given:
            unknown = ~np.isfinite(np.atleast_2d(values)).all(axis=0)
            times[unknown] = np.nan
            inside &= ~unknown
        times[inside] = self.inverse(cumulative[inside], data.take(inside))
        return times

    def increments(self, data: MarginData, at_lower: Array) -> Array:
        """H(upper) - H(time) for intervals with a finite end, given H(time)."""
        assert data.upper is not None
        at_upper = self.cumulative_hazard(data.at(data.upper))
        increment = at_upper - np.where(np.isinf(at_lower), 0.0, at_lower)
        if self.has_density:
            narrow, _, shares = self.narrow_intervals(data, at_lower, increment)
            increment[narrow] = shares.sum(axis=0)
        return np.maximum(increment, 0.0)

    def narrow_intervals(
        self, data: MarginData, at_lower: Array, difference: Array
    ) -> tuple[Array, Array, Array]:
        """Integrate the hazard where the `difference` of H has lost its digits.

        Returns the positions of those k intervals, (3, k) times inside them, and the
        share of the increment that each stands for, by the Gauss-Legendre rule.
        """
        assert data.upper is not None
        length = data.upper - data.time
        cancels = (difference < _NARROW * at_lower) | (length < _NARROW * data.time)
        narrow = np.flatnonzero(cancels)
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
        """Put the observed lifetimes on the copula's scale."""
        increment = entry = None
        if data.upper is None:
            cumulative, log_hazard = self.likelihood_terms(data)
        else:
            cumulative, log_hazard = np.zeros((2, len(data.time)))
            started = data.time > 0
            terms = self.likelihood_terms(data.take(started))
            cumulative[started], log_hazard[started] = terms
            ended = data.upper < np.inf
            increment = np.full(len(cumulative), np.inf)
            increment[ended] = self.increments(data.take(ended), cumulative[ended])
        if data.entry is not None:
            entry = self.cumulative_hazard_anywhere(data.at(data.entry))
        return Hazards(cumulative, data.event, log_hazard, increment, entry)


class ParametricMargin(Margin):
    """A margin that is smooth in working parameters b, of about unit scale."""

    params: Array

    @property
    def proportional(self) -> bool:
        """Whether covariates multiply the hazard by a constant."""
        return False

    @property
    def abilities(self) -> MarginCan:
        paths = MarginCan.TAKE_PATHS if self.proportional else MarginCan.NOTHING
        return super().abilities | paths

    @abstractmethod
    def with_params(self, params: Array) -> ParametricMargin | None:
        """The margin at other working parameters; None if they are out of range."""

    @abstractmethod
    def pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        """(p, m): d_cumulative dH/db + d_log_hazard dlog(h)/db, at each time."""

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
            margin = self.with_params(params)
            # A trial step may leave the model's range. It is then refused.
            with np.errstate(all="ignore"):
                value = -np.inf if margin is None else margin.log_likelihood(data)
                if np.isfinite(value):
                    information = difference_information(gradient, params, _STEP)
                    if np.isfinite(information).all():
                        return value, gradient(params), information
            return -np.inf, params, np.eye(len(params))

        return objective

    def stand_alone_covariance(self, data: MarginData) -> Array:
        """I^-1, the inverse of the observed information of the margin alone."""
        value, _, information = self.objective(data)(self.params)
        if information is None or not (self.converged and np.isfinite(value)):
            return np.full((len(self.params),) * 2, np.nan)
        return invert_information(information)

    def scores(self, data: MarginData, gradient: HazardGradient) -> Array:
        """(p, m): the scores dq_i/db, given the gradient g of q_i in `hazards`.

        dq_i/db = g.cumulative dH(t)/db + g.log_hazard dlog(h(t))/db
                  + g.increment (dH(upper)/db - dH(t)/db) + g.entry dH(entry)/db
        """
        d_log_hazard = 0.0 if gradient.log_hazard is None else gradient.log_hazard
        if data.upper is None and data.entry is None:
            return self.pull_back(data, gradient.cumulative, d_log_hazard)
        total = np.zeros((len(self.params), len(data.time)))
        d_lower, d_upper = gradient.cumulative, None
        if data.upper is not None and gradient.increment is not None:
            d_upper = np.where(data.upper < np.inf, gradient.increment, 0.0)
            narrow, times, shares = self._narrow_among(data)
            if len(narrow):  # their difference of gradients would cancel
                for time, share in zip(times, shares * d_upper[narrow], strict=True):
                    nodes = data.take(narrow).at(time)
                    total[:, narrow] += self.pull_back(nodes, 0.0, share)
            d_upper[narrow] = 0.0
            d_lower = d_lower - d_upper
        for time, d_cumulative, d_log in (
            (data.time, d_lower, d_log_hazard),
            (data.upper, d_upper, 0.0),
            (data.entry, gradient.entry, 0.0),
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
        """`narrow_intervals`, for records of every kind."""
        assert data.upper is not None
        # Only a short interval has a smooth hazard whose integral cancels.
        short = np.flatnonzero(data.upper - data.time < 0.01 * data.time)
        if not len(short):
            return short, np.empty((0, 0)), np.empty((0, 0))
        part = data.take(short)
        at_lower = self.cumulative_hazard(part)
        difference = self.cumulative_hazard(part.at(data.upper[short])) - at_lower
        narrow, times, shares = self.narrow_intervals(part, at_lower, difference)
        return short[narrow], times, shares

    def marginal_scores(self, data: MarginData) -> Array:
        """(p, m): U_i = dl_i/db, each record's score in the margin's likelihood."""
        ones, d_increment = np.ones(len(data.time)), None
        increment = None if data.upper is None else self.hazards(data).increment
        if increment is not None:
            d_increment = np.exp(-increment) / -np.expm1(-increment)
        gradient = HazardGradient(-ones, data.event * ones, d_increment, ones)
        return self.scores(data, gradient)

    def log_likelihood(self, data: MarginData) -> float:
        """l, the log-likelihood of the margin alone."""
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
        """db/dw_i = I^-1 U_i, and dQ/dw_i = (sum_l w_l dq_l/db)' db/dw_i."""
        covariance = self.stand_alone_covariance(data)
        on_params = np.empty((len(self.params), len(data.time)))
        gradients = np.zeros((len(sensitivities), len(self.params)))
        for chunk in chunks(len(data.time)):
            part = data.take(chunk)
            on_params[:, chunk] = covariance @ self.marginal_scores(part)
            for gradient, sensitivity in zip(gradients, sensitivities, strict=True):
                scores = self.scores(part, sensitivity.take(chunk))
                gradient += weighted_sum(scores, part.weight)
        return on_params, gradients @ on_params

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        """(dH(t | x)/db)' db/dw_i, by the delta method."""
        gradients = self.pull_back(query, np.ones(len(query.time)), 0.0)
        return gradients.T @ self.influence(data, [])[0]
