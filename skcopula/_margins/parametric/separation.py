"""Separation, or monotone likelihood: the likelihood rises for ever along a line.

That happens when a level of a covariate has no events (Albert and Anderson 1984). The
estimate is then fixed far out on the line, where the other parameters have converged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh, null_space, orth
from scipy.optimize import linprog

from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData
from ..._numerics.optimize import Objective, Optimum
from ..._parameters import Parameters
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Margin, ParametricMargin

_FURTHER_STEPS = 4


def divergent_directions(objective: Objective, optimum: Optimum, unit: float) -> Array:
    """The (p, k) directions in which a Newton fit only seemed to stop.

    Further steps leave the information at a maximum as it is. On a line without one,
    each takes most of it away. `unit` is the weight of one observation.
    """
    sizes, axes = np.linalg.eigh(optimum.information)
    if sizes[0] > 0.01 * unit:
        return axes[:, :0]
    floor = 1e-14 * max(sizes[-1], unit)
    before = (axes * np.maximum(np.abs(sizes), floor)) @ axes.T
    point, after = optimum.point, before
    for _ in range(_FURTHER_STEPS):
        value, gradient, information = objective(point)
        if not np.isfinite(value) or information is None:
            break
        after = information
        step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
        point = point + np.clip(step, -5, 5)
    shares, directions = eigh(after, before)
    return orth(directions[:, shares < 0.5]) if shares[0] < 0.5 else axes[:, :0]


def separating_directions(data: MarginData) -> Array:
    """The same from the data alone: (1 + p, k), in an intercept and the coefficients.

    Along them no failure changes its risk, and some that are censored lose theirs.
    """
    assert data.covariates is not None
    center, scale = data.covariates.mean(axis=1), data.covariates.std(axis=1)
    columns = (data.covariates.T - center) / scale
    design = np.column_stack([np.ones(len(columns)), columns])
    pinned = data.failed & (data.time > 0)
    free = _null_space_of(design[pinned])
    if free.size:
        side = np.where(data.failed, -1.0, 1.0)[~pinned, None]
        rows = np.unique(np.round(side * design[~pinned] @ free, 10), axis=0)
        free = free @ _null_space_of(rows[~_can_be_negative(rows)])
    coefficients = free[1:] / scale[:, None]
    return np.vstack([free[0] - center @ coefficients, coefficients])


def _null_space_of(rows: Array) -> Array:
    """As SciPy's `null_space`, from the small matrix of products."""
    sizes, directions = np.linalg.eigh(rows.T @ rows)
    return directions[:, sizes <= 1e-12 * max(len(rows), 1)]


def _can_be_negative(rows: Array) -> Array:
    """Which rows some vector makes negative while it makes none positive."""
    can = np.zeros(len(rows), dtype=bool)
    while not can.all():
        rest = rows[~can]
        best = linprog(rest.sum(axis=0), rest, np.zeros(len(rest)), bounds=(-1, 1))
        if not best.success or not (negative := rest @ best.x < -1e-6).any():
            break
        can[~can] = negative
    return can


def moved_by(jacobian: Array, directions: Array) -> Array:
    """Which of the parameters with this Jacobian change along some directions."""
    change = np.linalg.norm(jacobian @ directions, axis=1)
    return change > 1e-4 * np.linalg.norm(jacobian, axis=1)


@stored("HeldMargin", renamed={"held": "separation"})
@dataclass(frozen=True, eq=False)
class SeparatedMargin(ParametricMargin):
    """A margin that may move only across the directions in which it has no maximum."""

    inner: ParametricMargin
    separation: Array  # (p, k), orthonormal in the working parameters of `inner`
    basis: Array  # (p, p - k): the rest
    params: Array

    @classmethod
    def around(cls, margin: ParametricMargin, directions: Array) -> ParametricMargin:
        """Fix a margin in any such directions."""
        if not directions.size:
            return margin
        basis = null_space(directions.T)
        return cls(margin, orth(directions), basis, margin.params @ basis)

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return self.inner.converged

    @property
    def proportional(self) -> bool:
        return self.inner.proportional

    def _inner_params(self, params: Array) -> Array:
        return self.inner.params + self.basis @ (params - self.params)

    def with_params(self, params: Array) -> SeparatedMargin | None:
        inner = self.inner.with_params(self._inner_params(params))
        return None if inner is None else replace(self, inner=inner, params=params)

    def cumulative_hazard(self, data: MarginData) -> Array:
        return self.inner.cumulative_hazard(data)

    def total_hazard(self, data: MarginData) -> Array:
        return self.inner.total_hazard(data)

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        return self.inner.likelihood_terms(data)

    def increments(self, data: MarginData, at_lower: Array) -> Array:
        return self.inner.increments(data, at_lower)

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        return self.inner.inverse(cumulative, data)

    def pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        return self.basis.T @ self.inner.pull_back(data, d_cumulative, d_log_hazard)

    def scores(self, data: MarginData, gradient: HazardGradient) -> Array:
        return self.basis.T @ self.inner.scores(data, gradient)

    def objective(self, data: MarginData) -> Objective:
        whole = self.inner.objective(data)

        def objective(params: Array) -> tuple[float, Array, Array | None]:
            value, gradient, information = whole(self._inner_params(params))
            return value, gradient @ self.basis, self.basis.T @ information @ self.basis

        return objective

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        whole = self.inner.parameters(names)
        return whole._replace(jacobian=whole.jacobian @ self.basis)

    def infinite(self, names: tuple[str, ...]) -> Array:
        return moved_by(self.inner.parameters(names).jacobian, self.separation)

    def refit_from(self) -> Margin | None:
        return self.inner.refit_from()
