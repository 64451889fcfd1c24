"""A fit's variance by one method, for its parameters and for its predictions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..._margins.perturbation import without_separation
from ..._threads import threads
from ..._utils import Array
from ..fit.covariance import HESSIAN_WITH_T, Uncertainty, t_quantile
from ..fit.likelihood_ratio import ratio_at_fixed_margins
from ..fit.result import Result
from ..model.joint import JointModel
from ..model.parameter_layout import with_values
from .bootstrap import bootstrap_refits, bootstrap_uncertainty
from .degrees_of_freedom import with_degrees_of_freedom
from .delta_method import (
    Change,
    Question,
    delta_spread,
    directional_derivatives,
    nonparametric_spread,
)
from .effective_clusters import EffectiveClusters, effective_clusters
from .jackknife import LeaveOneOut, jackknife_uncertainty, leave_one_out
from .leverage import without_standard_errors
from .partial_jackknife import METHOD as PARTIAL
from .partial_jackknife import (
    PartialJackknife,
    leave_weightiest_out,
    partial_uncertainty,
)
from .refits import Refits, Spread
from .sandwich import analytic_uncertainty, blank
from .working_scale import moved_working

_REACH = 2.0  # in standard errors
_MOST_CLUSTERS = 5_000  # beyond these the likelihood is as good as quadratic
_WIDEST = 2.0
_HESSIANS = ("hessian", HESSIAN_WITH_T)


def stretches(result: Result, covariance: Array) -> Array | None:
    """The (2, p) factors that widen Wald intervals where the likelihood is skewed.

    A few extreme clusters carry most of the information on some parameters. A sample
    that lacks them has too small a standard error, but its likelihood is still flat on
    that side. Two standard errors out, a quadratic has fallen by 2. If the profile has
    fallen by only D, that half of the interval is stretched by 2 / sqrt(2 D).
    """
    dependence, outcomes = result.model.dependence, result.outcomes
    skewed = np.isin(dependence.names, dependence.copula.skewed) & result.free
    is_small = outcomes.n_clusters <= _MOST_CLUSTERS
    if not (skewed.any() and result.has_profile and is_small):
        return None
    log_ratio, peak = ratio_at_fixed_margins(result.model, outcomes), dependence.params
    factors = np.ones((2, len(covariance)))
    skewed &= covariance.diagonal()[: len(peak)] > 0
    for position in np.flatnonzero(skewed).tolist():
        se, name = np.sqrt(covariance[position, position]), dependence.names[position]
        constrained = replace(dependence, fixed=dependence.fixed | {name})
        low, high = dependence.bounds(outcomes.max_size)[position]
        for side, sign in enumerate((-1, 1)):
            if low < (end := peak[position] + sign * _REACH * se) < high:
                fall = -log_ratio(constrained, with_values(peak, position, end))
                root = np.sqrt(max(2 * fall / result.design_effect, 1e-12))
                factors[side, position] = np.clip(_REACH / root, 1.0, _WIDEST)
    return factors


class VarianceEstimate:
    """The covariance of a fit, and the refits behind it, which are made only once.

    `method` is as `choose_variance_method` gives it. An `uncertainty` that is known
    already is not computed again. This object holds the records, so it is never stored.
    """

    def __init__(
        self, result: Result, method: str, uncertainty: Uncertainty | None = None
    ) -> None:
        self.result, self.method = result, method
        self.uncertainty = uncertainty or self._with_df(
            self._without_unknowable(self._compute())
        )

    @cached_property
    def _jackknife(self) -> LeaveOneOut:
        return leave_one_out(self.result)

    @cached_property
    def _effective(self) -> EffectiveClusters:
        return effective_clusters(self.result)

    @cached_property
    def _partial(self) -> PartialJackknife:
        return leave_weightiest_out(self.result, self._effective.share)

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
            return jackknife_uncertainty(result, jackknife, self._effective)
        with threads(result.specification.n_jobs, len(result.outcomes.time)):
            if self.method == PARTIAL:
                plain = partial_uncertainty(result, self._partial, self._effective)
            elif self.method == HESSIAN_WITH_T:
                plain = analytic_uncertainty(result, "hessian")
            else:
                plain = analytic_uncertainty(result, self.method)
            return plain._replace(stretches=stretches(result, plain.covariance))

    def _with_df(self, uncertainty: Uncertainty) -> Uncertainty:
        """The inverse Hessian trusts the model, and so needs no spread of clusters."""
        if self.method == HESSIAN_WITH_T:
            common, df = self.result.student_df()
            return uncertainty._replace(
                method=self.method, degrees_of_freedom=common, baseline_df=df
            )
        if self.method == "hessian" or not self._effective.any_scarce:
            return uncertainty
        return with_degrees_of_freedom(self.result, uncertainty, self._effective)

    def _without_unknowable(self, uncertainty: Uncertainty) -> Uncertainty:
        """Blank the variances that the data cannot give, and record why."""
        names = np.array(self.result.parameters().names)
        robust = self.method not in _HESSIANS
        infinite, alone, few = without_standard_errors(self.result, robust)
        unknown = alone | infinite | np.isin(names, self.result.unidentified)
        return uncertainty._replace(
            covariance=blank(uncertainty.covariance, unknown),
            on_one_cluster=tuple(names[alone].tolist()),
            infinite=tuple(names[infinite].tolist()),
            on_few_clusters=tuple(names[few].tolist()),
        )

    def _spread_under_parametric_margins(self, change: Change) -> Spread:
        result, uncertainty = self.result, self.uncertainty
        scarce = uncertainty.scarce
        if (working := uncertainty.working_covariance) is None:
            covariance = np.nan_to_num(uncertainty.covariance)
            rows = np.eye(len(covariance))[scarce]
            return delta_spread(change, result.moved, covariance, rows)
        perturb, rows = partial(moved_working, result), result.parameters().jacobian
        return delta_spread(change, perturb, np.nan_to_num(working), rows[scarce])

    def spread(self, question: Question, change: Change) -> Spread:
        """An answer's variance, and its covariances with the scarce estimates."""
        result, scarce = self.result, self.uncertainty.scarce
        if result.model.known_margins.has_density:
            return self._spread_under_parametric_margins(change)
        if self.method in ("jackknife", "bootstrap") or not result.has_influence:
            return self._refits.spread(change, result, scarce)
        if self.method != PARTIAL:
            robust = self.method not in _HESSIANS
            return nonparametric_spread(result, question, change, scarce, robust=robust)
        left_out, others = self._partial
        linear = nonparametric_spread(result, question, change, scarce, others)
        return linear.plus(left_out.refits.squares(change, result, scarce))

    def relative_reach(
        self, question: Question, estimate: Array, level: float
    ) -> Array:
        """Half an answer's Wald interval, as a share of it; NaN if there is none."""
        result, uncertainty = self.result, self.uncertainty
        parameters, unit = result.parameters(), np.where(estimate > 0, estimate, 1.0)
        covariance = uncertainty.covariance

        def change(model: JointModel) -> Array:
            return (question.answer(model) - estimate) / unit

        variance, covariances = self.spread(question, change)
        df = uncertainty.df_of(
            variance, zip(uncertainty.scarce, covariances, strict=True)
        )
        se = np.sqrt(variance + np.zeros(estimate.shape))
        # An estimate on the boundary counts as fixed here. If any other lacks a
        # standard error, so does every answer that moves with it.
        lacking = np.isnan(covariance.diagonal())
        lacking &= ~np.isin(parameters.names, [*result.boundaries])
        if result.model.has_common_hazard:  # so does a common shock's rate of 0
            lacking &= ~np.isin(parameters.names, result.model.dependence.infinite)
        axes = np.diag(np.abs(parameters.jacobian).max(axis=1, initial=0.0))[lacking]
        for derivative in directional_derivatives(change, result.moved, axes):
            unmoved = np.abs(derivative) <= 1e-5 * np.abs(np.log(unit))
            se = np.where(unmoved, se, np.nan)
        # Under separation a coefficient is so far out that a small step moves nothing.
        if result.model.known_margins.separated:
            curves = [*map(without_separation, result.model.curves)]
            model = result.model.with_curves(curves)
            se = np.where(np.abs(change(model)) < 1e-6, se, np.nan)
        return t_quantile(level, df) * se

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
