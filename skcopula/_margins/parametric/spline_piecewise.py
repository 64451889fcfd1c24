"""Baselines with knots: the Royston-Parmar spline, and the piecewise exponential."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..._data.outcomes import MarginData
from ..._numerics.bisection import bisect
from ..._parameters import POSITIVE, REAL, Link
from ..._storage.registry import stored
from ..._utils import Array, weighted_sum
from .autodiff import Formula, Jet
from .proportional_hazards import ProportionalHazardsMargin
from .smooth import at_midpoints
from .weibull_aft import AFTMargin

_BISECTIONS = 56


def _failure_quantiles(data: MarginData, shares: Any) -> Array:
    """Quantiles of the times by which failures were known. Each is such a time."""
    ends = data.time
    if data.upper is not None:
        ends = np.where(data.event, data.time, data.upper)
    ends, weight = ends[data.failed], data.frequencies[data.failed]
    if data.weight is None:
        ends = np.sort(ends)
    else:
        order = np.argsort(ends)
        ends, weight = ends[order], weight[order]
    reached = weight.cumsum()
    # The allowance for rounding keeps the scale of the weights from moving a knot.
    targets = np.multiply(shares, reached[-1] * (1 - 1e-10))
    return ends[np.searchsorted(reached, targets)]


def _restricted_cubics(x: Array, knots: Array) -> tuple[Array, Array]:
    """Royston and Parmar's (k, m) basis and its derivative. Both ends are straight."""
    inside = np.minimum(x, knots[-1])
    past = np.maximum(inside - knots[:-1, None], 0.0)
    squares = past * past
    cubes = squares * past
    share = ((knots[-1] - knots[1:-1]) / (knots[-1] - knots[0]))[:, None]
    basis, d_basis = np.zeros((2, len(knots), len(x)))
    basis[0], basis[1], d_basis[1] = 1.0, x, 1.0
    d_basis[2:] = 3 * (squares[1:] - share * squares[0])
    basis[2:] = cubes[1:] - share * cubes[0] + d_basis[2:] * (x - inside)
    return basis, d_basis


@stored("SplineMargin")
class RoystonParmarMargin(ProportionalHazardsMargin):
    """log H = s(log t) + beta' x, so log h = log H + log s'(log t) - log t.

    s is a natural cubic spline, and the parameters are its values at the knots.
    Source: Royston and Parmar (2002).
    """

    @classmethod
    def first_guess(cls, data: MarginData, df: int) -> tuple[Array, Array]:
        knots = np.unique(_failure_quantiles(data, np.linspace(0, 1, df + 1)))
        if len(knots) == 1:
            knots = knots * [0.5, 1.0]
        plain = at_midpoints(data)._replace(covariates=None)
        weibull = AFTMargin.start("weibull", plain)
        return np.log(weibull.cumulative_hazard(MarginData.of_times(knots))), knots

    @property
    def _to_cubics(self) -> Array:
        """From values at the knots to the coefficients of `_restricted_cubics`."""
        log_knots = np.log(self.knots)
        return np.linalg.inv(_restricted_cubics(log_knots, log_knots)[0].T)

    def _bases(self, log_time: Array) -> tuple[Array, Array]:
        basis, d_basis = _restricted_cubics(log_time, np.log(self.knots))
        change = self._to_cubics.T
        return change @ basis, change @ d_basis

    def _spline(self, params: Array) -> Any:
        values = params[: self.n_baseline]
        return CubicSpline(np.log(self.knots), values, bc_type="natural")

    def with_params(self, params: Array) -> RoystonParmarMargin | None:
        if not np.isfinite(params).all():
            return None
        slope = self._spline(params).derivative()
        turns = slope.derivative().roots(extrapolate=False)
        lowest = np.nanmin(slope(np.append(slope.x, turns)))
        return replace(self, params=params) if lowest > 0 else None

    def cumulative_formula(self, data: MarginData) -> Formula:
        log_cumulative = self.linear(data, self._bases(np.log(data.time))[0])
        return lambda params: log_cumulative(params).exp()

    def log_hazard_formula(self, data: MarginData) -> Formula:
        log_time = np.log(data.time)
        basis, d_basis = self._bases(log_time)
        log_H = self.linear(data, basis)
        slope = self.linear(data, d_basis, effects=False)
        return lambda params: log_H(params).plus(slope(params).log()).shift(-log_time)

    def baseline_inverse(self, cumulative: Array, log_risk: Array | float) -> Array:
        spline, values = self._spline(self.params), self.params[: self.n_baseline]
        target = np.log(cumulative) - log_risk
        inside = np.clip(target, values[0], values[-1])
        first, last = spline.x[[0, -1]]
        _, high = bisect(lambda x: spline(x) < inside, first, last, _BISECTIONS)
        log_time = high + (target - inside) / spline(high, 1)
        return np.exp(np.clip(log_time, -700, 700))

    def baseline_links(self) -> dict[str, Link]:
        return {f"phi_{j}_": REAL for j in range(self.n_baseline)}

    def baseline_linked(self, params: Array, log_risk: Any) -> Array:
        coefficients = self._to_cubics @ params
        return np.append(coefficients[0] + log_risk, coefficients[1:])

    def refit_from(self) -> RoystonParmarMargin:
        return self


@stored("PiecewiseMargin")
class PiecewiseExponentialMargin(ProportionalHazardsMargin):
    """A constant hazard on each piece. The parameters are the logs of those hazards.

    The knots are the pieces' upper ends, and the last one is the unit of time: its
    piece goes on for ever.
    """

    @classmethod
    def first_guess(cls, data: MarginData, df: int) -> tuple[Array, Array]:
        knots = np.unique(_failure_quantiles(data, np.arange(1, df + 1) / df))
        # lifelines would split an event at a knot between two pieces.
        knots *= 1 + 1e-12
        data = at_midpoints(data)
        at_risk = data.time if data.entry is None else data.time - data.entry
        exposure = max(weighted_sum(at_risk / knots[-1], data.weight), 1e-100)
        log_rate = np.log(weighted_sum(data.event, data.weight) / exposure)
        return np.full(len(knots), log_rate), knots

    @property
    def breakpoints(self) -> Array:
        return self.knots[:-1]

    def _time_in_pieces(self, lower: Array | float, upper: Array) -> Array:
        """The (k, m) time that intervals spend in each piece."""
        starts = np.append(0.0, self.knots[:-1])[:, None]
        ends = np.append(self.knots[:-1], np.inf)[:, None]
        spent = np.minimum(upper, ends) - np.maximum(lower, starts)
        return np.maximum(spent, 0.0) / self.knots[-1]

    def cumulative_formula(self, data: MarginData) -> Formula:
        spent, size = self._time_in_pieces(0.0, data.time), self.n_baseline
        design = self.design(data, spent)
        covariates = design[size:]

        def formula(params: Array) -> Jet:
            rates = np.exp(np.minimum(params[:size], 150.0))
            risk = np.exp(np.minimum(params[size:] @ covariates, 150.0))
            value = rates @ spent * risk

            def gradients(weight: Any) -> Array:
                by_piece = rates[:, None] * spent * (risk * weight)
                return np.vstack([by_piece, covariates * (value * weight)])

            def hessian(weight: Any) -> Array:
                rows = gradients(weight)
                result = np.diag(rows.sum(axis=1))
                result[:, size:] = rows @ covariates.T
                result[size:, :size] = result[:size, size:].T
                return result

            return Jet(value, gradients, hessian)

        return formula

    def log_hazard_formula(self, data: MarginData) -> Formula:
        piece = np.searchsorted(self.knots[:-1], data.time)
        log_rate = self.linear(data, piece == np.arange(self.n_baseline)[:, None])
        return lambda params: log_rate(params).shift(-np.log(self.knots[-1]))

    def fixed_increments(self, data: MarginData, at_lower: Array) -> Array:
        assert data.upper is not None
        rates = np.exp(self.params[: self.n_baseline])
        spent = self._time_in_pieces(data.time, data.upper)
        return rates @ spent * np.exp(self.log_risk(data))

    def baseline_inverse(self, cumulative: Array, log_risk: Array | float) -> Array:
        target = cumulative * np.exp(-log_risk)
        rates = np.exp(self.params[: self.n_baseline])
        starts = np.append(0.0, self.knots[:-1])
        reached = rates @ self._time_in_pieces(0.0, starts)
        piece = np.searchsorted(reached[1:], target)
        return starts[piece] + (target - reached[piece]) / rates[piece] * self.knots[-1]

    def baseline_links(self) -> dict[str, Link]:
        if self.n_baseline == 1:
            return {"lambda_": POSITIVE}
        return {f"lambda_{j}_": POSITIVE for j in range(self.n_baseline)}

    def baseline_linked(self, params: Array, log_risk: Any) -> Array:
        return np.log(self.knots[-1]) - params - log_risk

    def refit_from(self) -> PiecewiseExponentialMargin:
        return self
