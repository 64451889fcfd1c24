"""Likelihoods of the common-shock model (Marshall and Olkin 1967).

Three independent shocks have the cumulative hazards rate_k t^shape. The first two end
one member each, and the third ends both:

    S(t1, t2) = exp(-rate_1 t1^shape - rate_2 t2^shape - rate_3 max(t1, t2)^shape)
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, xlogy

from ..._copulas.dependence import Dependence
from ..._data.outcomes import Outcomes
from ..._inference.model.parameter_layout import with_values
from ..._margins.collection import Margins
from ..._margins.parametric.weibull_aft import AFTMargin
from ..._numerics.derivatives import difference_information, partial_derivatives
from ..._utils import Array, weighted_sum
from .copula import MarshallOlkin
from .model import ShockModel
from .ties import classify

_LOG_RANGE = 30.0  # how far a search may move a log rate
_STEP = 1e-4


def theta_of(rates: Array) -> Array:
    """The theta for which Kendall's tau is still theta / (2 - theta)."""
    return 2 * rates[2] / (rates[0] + rates[1] + 2 * rates[2])


def _rates_with(theta: float, logit: float) -> Array:
    """Rates with this theta, whose individual shocks have the log ratio `logit`."""
    return np.append(2 * (1 - theta) * expit([logit, -logit]), theta)


def shock_model(
    distribution: str,
    rates: Array,
    shape: float,
    log_unit: float,
    names: tuple[str, ...],
) -> ShockModel:
    """The copula and the margins of shocks whose rates are per exp(log_unit)."""
    totals = rates[:2] + rates[2]
    margins = tuple(
        AFTMargin.from_rate(distribution, math.log(total) - shape * log_unit, shape)
        for total in totals
    )
    # A share of exactly 1 must survive being multiplied out of theta and its tilt.
    tilt = totals.mean() / totals * np.where(rates[:2] == 0, 1 + 1e-15, 1.0)
    copula = MarshallOlkin((float(tilt[0]), float(tilt[1])))
    dependence = Dependence(copula, (float(theta_of(rates)),))
    return ShockModel(dependence, Margins(margins, names), simultaneous=True)


class ExactLikelihood:
    """For exact and right-censored times, in units of the longest one.

    With n_c events of kind c, N in all, and t3 = max(t1, t2),

        l = sum_c n_c log(causes_c . rates) - sum_k rate_k E_k
            + N log(shape) + (shape - 1) sum_events log(t),    E_k = sum_rows t_k^shape
    """

    # The shocks that can have caused each kind of event: one member's while its partner
    # was seen alive, both at once, and one member's after its partner was last seen.
    causes = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]], float)

    def __init__(self, outcomes: Outcomes, distribution: str) -> None:
        self.distribution = distribution
        wide = outcomes.wide("symmetric=False")
        self.log_unit = math.log(wide.time.max())
        time = np.vstack([wide.time, wide.time.max(axis=0)])
        self.present, self.weight = time > 0, wide.weight
        self.log_time = np.log(np.where(self.present, time, 1.0)) - self.log_unit
        self.log_time[~self.present] = 0.0
        individual, common = classify(wide.time, wide.event)
        late = wide.event & ~individual & ~common
        kinds = np.vstack([individual, common, late], dtype=float)
        self.counts = weighted_sum(kinds, self.weight)
        event_times = kinds * self.log_time[[0, 1, 2, 0, 1]]
        self.sum_log_times = float(weighted_sum(event_times, self.weight).sum())

    def exposures(self, shape: float, order: int) -> Array:
        """The E_k, and their derivatives in the shape up to an order."""
        terms, sums = np.exp(shape * self.log_time) * self.present, []
        for _ in range(order + 1):
            sums.append(weighted_sum(terms, self.weight))
            terms = terms * self.log_time
        return np.array(sums)

    def best_rates(self, exposure: Array) -> Array:
        """The rates of greatest likelihood, which is concave in them."""
        individual, ties, late = self.counts[:2], self.counts[2], self.counts[3:]

        def individual_rates(common: float) -> Array:
            # The positive root of individual / rate + late / (rate + common) = E_j.
            slack = individual + late - exposure[:2] * common
            root = np.sqrt(slack**2 + 4 * exposure[:2] * individual * common)
            stable = 2 * individual * common / np.where(slack < 0, root - slack, 1.0)
            return np.where(slack < 0, stable, (slack + root) / (2 * exposure[:2]))

        def score(log_common: float) -> float:
            common = math.exp(log_common)
            shared = (late / (individual_rates(common) + common)).sum()
            return (ties / common + shared) / exposure[2] - 1

        highest = math.log(self.counts.sum() / exposure[2]) + 1
        if not ties and score(highest - 40) <= 1e-12:
            return np.append(individual_rates(0.0), 0.0)
        common = math.exp(brentq(score, highest - 60, highest, xtol=1e-14))
        return np.append(individual_rates(common), common)

    def shape_score(self, log_shape: float) -> float:
        """The derivative in the shape of the likelihood at its best rates.

        dl / dshape = N / shape + sum_events log(t) - sum_k rate_k E_k'
        """
        shape = math.exp(log_shape)
        exposure, d_exposure = self.exposures(shape, 1)
        spent = self.best_rates(exposure) @ d_exposure
        return self.counts.sum() / shape + self.sum_log_times - spent

    def information(self, rates: Array, shape: float, free: Array) -> Array:
        """Minus the Hessian in the `free` ones of the rates and the shape:

        rates, rates:  sum_c n_c causes_c causes_c' / (causes_c . rates)^2
        rates, shape:  E'
        shape, shape:  N / shape^2 + rates . E''
        """
        _, d_exposure, d2_exposure = self.exposures(shape, 2)
        causes = self.causes[self.counts > 0]
        curvature = self.counts[self.counts > 0] / (causes @ rates) ** 2
        corner = self.counts.sum() / shape**2 + rates @ d2_exposure
        of_rates = (causes.T * curvature) @ causes
        whole = np.block([[of_rates, d_exposure[:, None]], [d_exposure, corner]])
        return whole[np.ix_(free, free)]

    def maximize(self, separate: Margins) -> tuple[Array, float, int, bool]:
        """The rates, the shape, the iterations and the success."""
        shape, n_iter = 1.0, 1
        if self.distribution == "weibull":
            low = high = math.log(separate.parameters().values[1::2].min())
            while self.shape_score(low) <= 0:
                low -= 0.3
            while self.shape_score(high) > 0:
                high += 0.3
            score = self.shape_score
            root, optimum = brentq(score, low, high, xtol=1e-12, full_output=True)
            shape, n_iter = math.exp(root), optimum.iterations
        return self.best_rates(self.exposures(shape, 0)[0]), shape, n_iter, True

    def profile(self, theta: float, near_rates: Array, near_shape: float) -> float:
        """The log-likelihood at theta and the best rates and shape, less a constant."""
        total, has_shape = self.counts.sum(), self.distribution == "weibull"

        def loss(point: Array) -> float:
            rates = _rates_with(theta, point[0])
            shape = near_shape * math.exp(point[1]) if has_shape else 1.0
            # The rates' common factor has a closed form.
            exposure = rates @ self.exposures(shape, 0)[0]
            value = xlogy(self.counts, self.causes @ rates).sum()
            value += total * math.log(shape / exposure)
            return -(value + shape * self.sum_log_times)

        if not np.isfinite(loss(np.zeros(2))):
            return -np.inf
        return -minimize(loss, np.zeros(2), bounds=[(-30, 30), (-3, 3)], tol=1e-12).fun


class GeneralLikelihood:
    """For interval censoring and left truncation: the copula's likelihood, row by row.

    Time is in units of a typical one, about which the rates and the shape are nearly
    independent.
    """

    def __init__(self, outcomes: Outcomes, distribution: str) -> None:
        self.outcomes, self.distribution = outcomes, distribution
        self.log_unit = float(np.log(outcomes.last_observed).mean())

    def value(self, rates: Array, shape: float) -> float:
        outcomes, names = self.outcomes, self.outcomes.names
        model = shock_model(self.distribution, rates, shape, self.log_unit, names)
        with np.errstate(all="ignore"):  # a trial may overflow, and is then refused
            total = weighted_sum(model.log_likelihood(outcomes), outcomes.weight)
        return float(total) if np.isfinite(total) else -np.inf

    def _maximize(
        self, rates_at: Callable[[Array], Array], start: Array, shape: float
    ) -> tuple[Array, float, int, bool]:
        """Maximise in the shape, and in the coordinates that `rates_at` reads."""
        has_shape, size = self.distribution == "weibull", self.outcomes.total_weight

        def read(point: Array) -> tuple[Array, float]:
            moved = shape * math.exp(point[-1]) if has_shape else 1.0
            return rates_at(point[: len(start)]), moved

        optimum = minimize(
            # The cap keeps a line search's steps of a usable size.
            lambda point: np.arcsinh(min(-self.value(*read(point)) / size, 1e30)),
            np.append(start, [0.0] * has_shape),
            jac="3-point",
            method="L-BFGS-B",
            bounds=[(x - _LOG_RANGE, x + _LOG_RANGE) for x in start]
            + [(-3, 3)] * has_shape,
            options={"ftol": 1e-14, "gtol": 1e-9},
        )
        return *read(optimum.x), optimum.nit, bool(np.abs(optimum.jac).max() < 1e-5)

    def maximize(self, separate: Margins) -> tuple[Array, float, int, bool]:
        """The rates, the shape, the iterations and the success."""
        unit, shape = np.exp([self.log_unit]), 1.0
        totals = np.hstack([separate.member_cumulative_hazard(j, unit) for j in (0, 1)])
        if self.distribution == "weibull":
            shape = float(separate.parameters().values[1::2].mean())
        start = np.append(totals - totals.min() / 3, totals.min() / 3)
        rates, shape, n_iter, converged = self._maximize(np.exp, np.log(start), shape)
        # Logs never reach a rate of 0, so those ends are tried one by one.
        for shock in np.argsort(rates)[:2].tolist():
            without = np.where(np.arange(3) == shock, 0.0, rates)
            possible = (without[:2] + without[2]).all()
            if (
                possible
                and self.value(without, shape) >= self.value(rates, shape) - 1e-7
            ):
                rates = without
        return rates, shape, n_iter, converged

    def information(self, rates: Array, shape: float, free: Array) -> Array:
        """Minus the Hessian in the `free` ones of the rates and the shape."""
        point = np.append(rates, shape)
        steps = _STEP * np.append(np.minimum(100 * rates, rates.sum()), shape)[free]

        def value(working: Array) -> float:
            moved = with_values(point, free, working)
            return self.value(moved[:3], moved[3])

        gradient = partial(partial_derivatives, value, steps=steps)
        return difference_information(gradient, point[free], steps)

    def profile(self, theta: float, near_rates: Array, near_shape: float) -> float:
        """The log-likelihood at theta and the best rates and shape."""

        def rates_at(point: Array) -> Array:
            return np.exp(point[1]) * _rates_with(theta, point[0])

        start = np.array([0.0, np.log(near_rates[:2].mean() + near_rates[2])])
        return self.value(*self._maximize(rates_at, start, near_shape)[:2])
