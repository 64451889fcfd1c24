"""Margins that multiply a baseline's hazard by exp(coefficients @ covariates)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._data.outcomes import Sample
from ..._numerics.optimize import complex_step_jacobian
from ..._parameters import HAZARD_RATIO, Link, Parameters
from ..._utils import Array, weighted_sum
from ..lifelines_adapter import export
from ..lifelines_adapter.extra_fitters import ProportionalHazardsFitter
from .autodiff import Curve, Formula
from .fitting import null_log_likelihood
from .smooth import SmoothMargin, at_midpoints


@dataclass(frozen=True, eq=False)
class BaselineMargin(SmoothMargin):
    """`params` holds the baseline's parameters, then those of standardised covariates.

    A subclass writes the two formulas and their inverse, and names its parameters.
    """

    params: Array
    knots: Array  # times that fix the baseline's form or its scale
    center: Array  # of each covariate
    spread: Array

    regression_fitter: ClassVar[type] = ProportionalHazardsFitter

    @classmethod
    @abstractmethod
    def first_guess(cls, sample: Sample, df: int) -> tuple[Array, Array]:
        """The baseline's parameters and knots."""

    @abstractmethod
    def baseline_inverse(self, cumulative: Array, log_risk: Array | float) -> Array:
        """`inverse`, given the log hazard ratio to the mean covariates."""

    @abstractmethod
    def baseline_links(self) -> dict[str, Link]:
        """The baseline's parameters, as its lifelines fitter names them."""

    @abstractmethod
    def baseline_linked(self, params: Array, log_risk: Any) -> Array:
        """Their linked values at a log hazard ratio. Arguments may be complex."""

    @abstractmethod
    def baseline_fitter(self) -> Any:
        """A univariate lifelines fitter of the baseline's form."""

    @classmethod
    def start(cls, sample: Sample, df: int) -> BaselineMargin:
        """A first guess, without effects of the covariates."""
        columns = np.empty((0, 1)) if sample.covariates is None else sample.covariates
        center, spread = columns.mean(axis=1), columns.std(axis=1)
        spread[spread == 0] = 1.0
        baseline, knots = cls.first_guess(sample, df)
        return cls(np.append(baseline, np.zeros(len(center))), knots, center, spread)

    @property
    def n_baseline(self) -> int:
        """The number of the baseline's parameters."""
        return len(self.params) - len(self.center)

    @property
    def effects(self) -> Array:
        return np.arange(len(self.params)) >= self.n_baseline

    def with_params(self, params: Array) -> BaselineMargin | None:
        return replace(self, params=params)

    def design(self, sample: Sample, rows: Any, *, effects: bool = True) -> Array:
        """A (p, m) design from the baseline's rows, with or without the covariates."""
        design = np.zeros((len(self.params), len(sample.time)))
        for position, row in enumerate(rows):
            design[position] = row
        if effects and sample.covariates is not None:
            own = design[self.n_baseline :]
            np.subtract(sample.covariates, self.center[:, None], out=own)
            own *= 1 / self.spread[:, None]
        return design

    def linear(self, sample: Sample, rows: Any, *, effects: bool = True) -> Formula:
        """The parameters times that design."""
        design = self.design(sample, rows, effects=effects)
        return lambda params: Curve.linear(design, params)

    def log_risk(self, sample: Sample) -> Array:
        """Each entry's log hazard ratio to the mean covariates."""
        return self.params @ self.design(sample, ())

    def inverse(self, cumulative: Array, sample: Sample) -> Array:
        times = self.baseline_inverse(cumulative, self.log_risk(sample))
        return np.maximum(times, np.finfo(float).tiny)

    def _linked(self, params: Array) -> Array:
        coefficients = params[self.n_baseline :] / self.spread
        at_zero = -coefficients @ self.center
        baseline = self.baseline_linked(params[: self.n_baseline], at_zero)
        return np.concatenate([baseline, coefficients])

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        own = self.baseline_links()
        return Parameters(
            [*own, *names],
            [*own.values(), *[HAZARD_RATIO] * len(names)],
            self._linked(self.params),
            complex_step_jacobian(self._linked, self.params),
        )

    def to_lifelines(
        self, sample: Sample | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        assert sample is not None
        if covariance is None:
            covariance = self.stand_alone_covariance(sample)
        own = self.parameters(names)
        jacobian = own.jacobian * own.slopes[:, None]
        estimates = export.Estimates(
            own.values, jacobian @ covariance @ jacobian.T, self.log_likelihood(sample)
        )
        if not names:
            return export.univariate(self.baseline_fitter(), sample, estimates)
        plain = replace(
            self,
            params=self.params[: self.n_baseline],
            center=self.center[:0],
            spread=self.spread[:0],
        )
        null = null_log_likelihood(plain, sample._replace(covariates=None))
        keys = [(name, "Intercept") for name in self.baseline_links()]
        keys += [("beta_", name) for name in names]
        fitter = self.regression_fitter(self.baseline_fitter())
        estimates = estimates._replace(null_log_likelihood=null)
        return export.regression(fitter, keys, sample, names, estimates)


def log_event_rate(sample: Sample, unit: float) -> float:
    """The log of the events per `unit` of time at risk, about."""
    sample = at_midpoints(sample)
    at_risk = sample.time if sample.entry is None else sample.time - sample.entry
    exposure = max(weighted_sum(at_risk / unit, sample.weight), 1e-100)
    return float(np.log(weighted_sum(sample.event, sample.weight) / exposure))


def failure_quantiles(sample: Sample, shares: Any) -> Array:
    """Quantiles of the times by which failures were known. Each is such a time."""
    ends = sample.time
    if sample.upper is not None:
        ends = np.where(sample.event, sample.time, sample.upper)
    ends, weight = ends[sample.failed], sample.frequencies[sample.failed]
    if sample.weight is None:
        ends = np.sort(ends)
    else:
        order = np.argsort(ends)
        ends, weight = ends[order], weight[order]
    reached = weight.cumsum()
    # The allowance for rounding keeps the scale of the weights from moving a knot.
    return ends[
        np.searchsorted(reached, np.multiply(shares, reached[-1] * (1 - 1e-10)))
    ]
