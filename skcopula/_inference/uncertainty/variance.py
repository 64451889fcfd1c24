"""A fit's variance by one method, for its parameters and for its predictions."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._margins.perturbation import without_separation
from ..._threads import threads
from ..._utils import Array
from ..fit.result import Result, Uncertainty
from ..model.joint import JointModel
from .bootstrap import bootstrap_refits, bootstrap_uncertainty
from .delta_method import (
    Question,
    directional_derivatives,
    nonparametric_variance,
    parametric_variance,
)
from .jackknife import LeaveOneOut, jackknife_uncertainty, leave_one_out
from .leverage import without_standard_errors
from .refits import Refits
from .sandwich import analytic_uncertainty, blank
from .skewness import stretches


class VarianceEstimate:
    """The covariance of a fit, and the refits behind it, which are made only once.

    `method` is as `choose_variance_method` gives it. An `uncertainty` that is known
    already is not computed again. This object holds the records, so it is never stored.
    """

    def __init__(
        self, result: Result, method: str, uncertainty: Uncertainty | None = None
    ) -> None:
        self.result, self.method = result, method
        self.uncertainty = uncertainty or self._without_unknowable(self._compute())

    @cached_property
    def _jackknife(self) -> LeaveOneOut:
        return leave_one_out(self.result)

    @cached_property
    def _refits(self) -> Refits:
        if self.method == "jackknife":
            return self._jackknife.refits
        return bootstrap_refits(self.result)

    def _compute(self) -> Uncertainty:
        result = self.result
        if self.method == "bootstrap":
            return bootstrap_uncertainty(result)
        if self.method == "jackknife":
            # Under parametric margins no prediction reads the refits: none are kept.
            parametric = result.model.known_margins.has_density
            jackknife = leave_one_out(result) if parametric else self._jackknife
            return jackknife_uncertainty(result, jackknife)
        with threads(result.specification.n_jobs, len(result.outcomes.time)):
            analytic = analytic_uncertainty(result, self.method)
            return analytic._replace(stretches=stretches(result, analytic.covariance))

    def _without_unknowable(self, uncertainty: Uncertainty) -> Uncertainty:
        """Blank the variances that the data cannot give, and record why."""
        names, robust = (
            np.array(self.result.parameters().names),
            self.method != "hessian",
        )
        infinite, alone, few = without_standard_errors(self.result, robust)
        return uncertainty._replace(
            covariance=blank(uncertainty.covariance, alone | infinite),
            on_one_cluster=tuple(names[alone].tolist()),
            infinite=tuple(names[infinite].tolist()),
            on_few_clusters=tuple(names[few].tolist()),
        )

    def relative_error(self, question: Question, estimate: Array) -> Array:
        """The standard error of an answer as a share of it; NaN if there is none."""
        result, covariance = self.result, self.uncertainty.covariance
        parameters, unit = result.parameters(), np.where(estimate > 0, estimate, 1.0)

        def change(model: JointModel) -> Array:
            return (question.answer(model) - estimate) / unit

        if result.model.known_margins.has_density:
            variance = parametric_variance(result, covariance, change)
        elif self.method in ("jackknife", "bootstrap") or not result.has_influence:
            variance = self._refits.variance(change)
        else:
            variance = nonparametric_variance(result, question, change)
        error = np.sqrt(variance + np.zeros(estimate.shape))
        # An estimate on the boundary counts as fixed here. If any other lacks a
        # standard error, so does every answer that moves with it.
        lacking = np.isnan(covariance.diagonal())
        lacking &= ~np.isin(parameters.names, [*result.boundaries])
        axes = np.diag(np.abs(parameters.jacobian).max(axis=1, initial=0.0))[lacking]
        for derivative in directional_derivatives(change, result.moved, axes):
            unmoved = np.abs(derivative) <= 1e-5 * np.abs(np.log(unit))
            error = np.where(unmoved, error, np.nan)
        # Under separation a coefficient is so far out that a small step moves nothing.
        if result.model.known_margins.separated:
            model = result.model.with_curves(
                [*map(without_separation, result.model.curves)]
            )
            error = np.where(np.abs(change(model)) < 1e-6, error, np.nan)
        return error

    def far_from_boundaries(self, level: float) -> list[JointModel]:
        """For each estimate on a boundary, the model at the far end of its interval."""
        result, dependence = self.result, self.result.model.dependence
        models = []
        for name in result.boundaries:
            params, position = dependence.params, dependence.names.index(name)
            params[position] = result.boundary_interval_end(name, level)
            if np.isfinite(params).all():
                models.append(result.with_dependence(dependence.with_params(params)))
        return models
