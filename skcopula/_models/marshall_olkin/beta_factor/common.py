"""The common shock, as a margin of the clusters: H_c(t | z) = exp(z' gamma) H_0(t).

H_0(1) is 1, so the intercept is the log of the rate in a Weibull's rate * t ** shape,
and the other coefficients are log hazard ratios.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._combinations import CopulaCan
from ...._copulas.base import INDEPENDENCE, Boundary, Params
from ...._copulas.dependence import Dependence
from ...._copulas.regression import PREFIX
from ...._data.outcomes import INTERCEPT, MarginData
from ...._margins.base import ParametricMargin
from ...._margins.parametric.separation import moved_by
from ...._parameters import HAZARD_RATIO, REAL, Parameters
from ...._storage.registry import stored
from ...._utils import Array
from ....exceptions import NotAvailableError
from ..copula import MarshallOlkin

NO_THETA = (
    "Each shock has a hazard of its own here, so no one theta or rank correlation "
    "describes the dependence. Use beta_factor_ or predict_beta_factor."
)
_NO_SHOCK = Boundary(
    INDEPENDENCE,
    ": no cluster ends in a tie of all its surviving members, so the common "
    "shock's rate is 0 however strong any other dependence. Use a family without "
    "simultaneous failures, such as GumbelHougaardCopula.",
)


@stored("IndependentShocks")
class IndependentShocks(MarshallOlkin):
    """What `symmetric=False` declares to the table of what combines."""

    max_members = most_counted = math.inf
    can = CopulaCan.TAKE_COVARIATES | CopulaCan.FIT_JOINTLY | CopulaCan.REGRESS_THETA

    @property
    def abilities(self) -> CopulaCan:
        return self.can


def shock_data(design: Array | None, constant: Array, time: Array) -> MarginData:
    """Clusters at (n,) times, as the shock's margin reads them: without a constant."""
    data = MarginData.of_times(time)
    if design is None or len(design) == 1:
        return data
    return data._replace(covariates=np.delete(design, constant.argmax(), axis=0))


@stored("CommonShock")
@dataclass(frozen=True, eq=False)
class CommonShock(Dependence):
    """The dependence of the beta-factor model. A `design` is `cluster_covariates`.

    The working parameters are those of `margin` along the orthonormal `axes`. The last
    `n_infinite` have no finite estimate. An `absent` shock has the rate 0.
    """

    margin: ParametricMargin = field(kw_only=True)
    terms: tuple[str, ...] = field(kw_only=True)
    constant: Array = field(kw_only=True)  # the coefficients of a predictor of 1
    center: Array = field(kw_only=True)  # (q, 1) a design among the data's
    axes: Array = field(kw_only=True)
    n_infinite: int = field(default=0, kw_only=True)
    absent: bool = field(default=False, kw_only=True)

    def data(self, design: Array | None, time: Array) -> MarginData:
        return shock_data(design, self.constant, time)

    def cumulative_hazard(self, design: Array | None, time: Array) -> Array:
        """H_c at (n,) times, which may be 0 or inf."""
        if self.absent:
            return np.zeros(len(time))
        return self.margin.cumulative_hazard_anywhere(self.data(design, time))

    def cumulative_hazard_table(self, design: Array | None, times: Array) -> Array:
        """H_c at (n, k) times."""
        if self.absent:
            return np.zeros(times.shape)
        data = self.data(design, np.ones(len(times)))
        return self.margin.cumulative_hazard_table(data, times)

    def log_hazard(self, design: Array | None, time: Array) -> Array:
        """log h_c at (n,) times that are positive and finite."""
        if self.absent:
            return np.full(len(time), -np.inf)
        return self.margin.likelihood_terms(self.data(design, time))[1]

    def inverse(self, design: Array | None, cumulative: Array) -> Array:
        """The times at which H_c reaches (n,) values; inf if it never does."""
        if self.absent:
            return np.where(cumulative > 0, np.inf, 0.0)
        return self.margin.inverse_anywhere(cumulative, self.data(design, cumulative))

    @property
    def pivot(self) -> int:
        """The term that the margin's own level stands for."""
        return int(self.constant.argmax())

    @cached_property
    def _reported(self) -> Parameters:
        """gamma, and then the margin's baseline less the parameter that it replaces."""
        others = self.terms[: self.pivot] + self.terms[self.pivot + 1 :]
        of_margin = self.margin.parameters(others)
        rows = np.column_stack(
            [of_margin.linked, of_margin.jacobian]
        )  # a value and its gradient
        effects = rows[of_margin.is_coefficient]
        # From the centre, as H at covariates of 0 may be out of a double's range.
        at_one = self.data(self.center, np.ones(1))
        cumulative = self.margin.cumulative_hazard(at_one)
        gradient = self.margin.pull_back(at_one, 1 / cumulative, 0.0)
        level = np.append(np.log(cumulative), gradient)
        level -= np.delete(self.center[:, 0], self.pivot) @ effects
        gamma = np.insert(effects, self.pivot, 0.0, axis=0)
        gamma += np.outer(self.constant, level)
        shape = np.flatnonzero(~of_margin.is_coefficient)[1:]
        rows = np.vstack([gamma, rows[shape]])
        names = [PREFIX + term for term in self.terms]
        names += [f"{of_margin.names[j]}[common shock]" for j in shape]
        links = [REAL if part else HAZARD_RATIO for part in self.constant]
        links += [of_margin.links[j] for j in shape]
        jacobian, n_finite = rows[:, 1:] @ self.axes, len(self.axes) - self.n_infinite
        # Round-off must not make a finite parameter move along the infinite axes.
        jacobian[~moved_by(rows[:, 1:], self.axes[:, n_finite:]), n_finite:] = 0.0
        return Parameters(names, links, rows[:, 0], jacobian)

    def parameters(self, max_size: int) -> Parameters:
        reported = self._reported
        if not self.absent:
            return reported
        linked = np.full(len(reported.names), np.nan)
        linked[np.flatnonzero(self.constant)] = -np.inf
        return reported._replace(linked=linked, jacobian=np.eye(len(linked)))

    @property
    def coefficients(self) -> Array:
        return self.parameters(2).linked[: len(self.terms)]

    @property
    def names(self) -> list[str]:
        return self._reported.names

    @property
    def reported(self) -> tuple[float, ...]:
        return tuple(self.parameters(2).values.tolist())

    @property
    def estimated(self) -> Array:
        return np.ones(len(self.axes), dtype=bool)

    @property
    def infinite(self) -> list[str]:
        if self.absent or not self.n_infinite:
            return []
        lost = self._reported.jacobian[:, -self.n_infinite :].any(axis=1)
        return np.array(self.names)[lost].tolist()

    @property
    def params(self) -> Array:
        if self.absent:
            return np.zeros(len(self.axes))
        return self.margin.params @ self.axes

    def moved_to(self, params: Array) -> CommonShock | None:
        """The shock at other working parameters; None if they are out of range."""
        if self.absent:
            return self
        shift = self.axes @ (params - self.params)
        margin = self.margin.with_params(self.margin.params + shift)
        return None if margin is None else replace(self, margin=margin)

    def with_params(self, params: Array) -> CommonShock:
        """An absent shock comes back when the `pivot` is given a log rate."""
        if self.absent and params[self.pivot]:
            return self.at_log_rate(params[self.pivot])
        return self.moved_to(params) or self

    def at_log_rate(self, log_rate: float) -> CommonShock:
        """An absent shock, brought back at one rate for all the clusters."""
        rise = log_rate - self._reported.linked[self.pivot]
        level = self.margin.level  # type: ignore[attr-defined]
        margin = self.margin.with_params(self.margin.params + rise * level)
        return replace(self, margin=margin or self.margin, absent=False)

    def bounds(self, max_size: int) -> Array:
        return np.tile([-np.inf, np.inf], (len(self.axes), 1))

    def at(self, covariates: Array | None) -> Params:
        raise NotAvailableError(NO_THETA)

    def attributes(self) -> dict[str, Any]:
        return {}

    def derived(self) -> dict[str, float]:
        return {}

    def boundaries(self, max_size: int) -> dict[str, Boundary]:
        return {self.names[self.pivot]: _NO_SHOCK} if self.absent else {}

    def interior(self, max_size: int) -> Array:
        n_finite = 0 if self.absent else len(self.axes) - self.n_infinite
        return np.arange(len(self.axes)) < n_finite


def constant_of(design: Array | None, terms: tuple[str, ...]) -> Array:
    """The coefficients that give every cluster a predictor of 1."""
    if design is None or INTERCEPT in terms:
        return np.array([term == INTERCEPT for term in terms], dtype=float)
    constant = np.linalg.lstsq(design.T, np.ones(design.shape[1]), rcond=None)[
        0
    ].round()
    if not np.allclose(constant @ design, 1.0):
        raise ValueError(
            "The formula in dependence= has no intercept, so it would fix the common "
            "shock's rate by the unit of time. Leave '0 +' or '- 1' out."
        )
    return constant
