"""Parametric proportional hazards margins: h(t | x) = h0(t) exp(beta' x)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.outcomes import MarginData
from ..._numerics.derivatives import complex_step_jacobian
from ..._parameters import HAZARD_RATIO, Link, Parameters
from ..._storage.registry import stored
from ..._utils import Array
from .autodiff import Formula, Jet
from .smooth import SmoothMargin


@stored("BaselineMargin", renamed={"spread": "scale"})
@dataclass(frozen=True, eq=False)
class ProportionalHazardsMargin(SmoothMargin):
    """`params` holds the baseline's parameters, then those of standardised covariates.

    A subclass writes the two formulas and their inverse, and names its parameters.
    """

    params: Array
    knots: Array  # times that fix the baseline's form or its scale
    center: Array  # each covariate's mean
    scale: Array  # and its standard deviation

    @classmethod
    @abstractmethod
    def first_guess(cls, data: MarginData, df: int) -> tuple[Array, Array]:
        """The baseline's parameters and knots."""

    @abstractmethod
    def baseline_inverse(self, cumulative: Array, log_risk: Array | float) -> Array:
        """`inverse`, given the log hazard ratio to the mean covariates."""

    @abstractmethod
    def baseline_links(self) -> dict[str, Link]:
        """The baseline's parameters, as its lifelines fitter names them."""

    @abstractmethod
    def baseline_linked(self, params: Array, log_risk: Any) -> Array:
        """Their link-scale values at a log hazard ratio. Arguments may be complex."""

    @classmethod
    def start(cls, data: MarginData, df: int) -> ProportionalHazardsMargin:
        """A first guess, without effects of the covariates."""
        columns = np.empty((0, 1)) if data.covariates is None else data.covariates
        center, scale = columns.mean(axis=1), columns.std(axis=1)
        scale[scale == 0] = 1.0
        baseline, knots = cls.first_guess(data, df)
        return cls(np.append(baseline, np.zeros(len(center))), knots, center, scale)

    @property
    def n_baseline(self) -> int:
        return len(self.params) - len(self.center)

    @property
    def effects(self) -> Array:
        return np.arange(len(self.params)) >= self.n_baseline

    @property
    def level(self) -> Array:
        return ~self.effects

    def with_params(self, params: Array) -> ProportionalHazardsMargin | None:
        return replace(self, params=params)

    def design(self, data: MarginData, rows: Any, *, effects: bool = True) -> Array:
        """A (p, m) design from the baseline's rows, with or without the covariates."""
        design = np.zeros((len(self.params), len(data.time)))
        for position, row in enumerate(rows):
            design[position] = row
        if effects and data.covariates is not None:
            standardised = design[self.n_baseline :]
            np.subtract(data.covariates, self.center[:, None], out=standardised)
            standardised *= 1 / self.scale[:, None]
        return design

    def linear(self, data: MarginData, rows: Any, *, effects: bool = True) -> Formula:
        design = self.design(data, rows, effects=effects)
        return lambda params: Jet.linear(design, params)

    def log_risk(self, data: MarginData) -> Array:
        """Each record's log hazard ratio to the mean covariates."""
        return self.params @ self.design(data, ())

    def fixed_inverse(self, cumulative: Array, data: MarginData) -> Array:
        times = self.baseline_inverse(cumulative, self.log_risk(data))
        return np.maximum(times, np.finfo(float).tiny)

    def _linked(self, params: Array) -> Array:
        coefficients = params[self.n_baseline :] / self.scale
        at_zero = -coefficients @ self.center
        baseline = self.baseline_linked(params[: self.n_baseline], at_zero)
        return np.concatenate([baseline, coefficients])

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        baseline = self.baseline_links()
        links = [*baseline.values(), *[HAZARD_RATIO] * len(names)]
        jacobian = complex_step_jacobian(self._linked, self.params)
        labels = [*baseline, *names]
        return Parameters(labels, links, self._linked(self.params), jacobian)
