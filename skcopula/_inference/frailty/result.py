"""The record of a shared frailty fit, with its standard errors and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import chi2

from ..._copulas.base import Boundary
from ..._copulas.dependence import Dependence
from ..._data.outcomes import MarginData
from ..._storage.registry import stored
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from ..fit.covariance import HESSIAN_WITH_T, Uncertainty
from ..fit.estimating_equations import EstimatingEquations
from ..fit.result import Result
from ..model.joint import JointModel
from ..model.parameter_layout import with_values
from ..uncertainty.replicates import FIT_FAILURES, quietly
from .few_clusters import BetweenClusters, between_clusters
from .likelihood import FrailtyLikelihood, Maximum
from .local import LocalLikelihood
from .profile import Profile, boundary_pvalue

# After `remove_data`, intervals at any level between these are interpolated.
_KEPT_LEVELS = (0.5, 0.9999)
_TOLERANCE = 1e-3  # of a search on the profile, in standard errors


@stored("FrailtyResult")
@dataclass(frozen=True, eq=False)
class FrailtyResult(Result):
    """A frailty model at the maximum of its full marginal likelihood.

    Cox's jumps are parameters of it too, and are profiled out of the equations.
    """

    # The maximum without a frailty, if the fit has come across it.
    null_log_likelihood: float | None = field(default=None, kw_only=True)
    # What stands in for the data, once they are removed.
    kept_profiles: dict[str, Profile] = field(default_factory=dict, kw_only=True)
    kept_between: BetweenClusters | None = field(default=None, kw_only=True)

    has_spells = True
    section_names = ("Frailty", "Baseline")
    simpler_margins = "fewer terms, or an exponential baseline"
    boundary_remedies = (
        "for an estimate inside the range, gather more events",
        "theta's p there tests for a frailty",
    )

    @property
    def unidentified(self) -> list[str]:
        """Alpha is the power of a frailty, which is 1 if there is none."""
        dependence = self.model.dependence
        absent = dependence.copula.is_independent(dependence.values)
        return [n for n in dependence.names[1:] if absent and n not in dependence.fixed]

    @cached_property
    def boundaries(self) -> dict[str, Boundary]:
        ends = self.model.dependence.boundaries(self.counts.max_size)
        return {name: ends[name] for name in ends if name not in self.unidentified}

    @cached_property
    def free(self) -> Array:
        dependence = self.model.dependence
        interior = dependence.interior(self.counts.max_size)
        return interior & ~np.isin(dependence.names, self.unidentified)

    @property
    def likelihood_kind(self) -> str | None:
        kind = "density"
        if not self.model.known_margins.has_density:
            kind = f"cox frailty, {self.specification.ties}"
        return f"{kind}, with death" if self._has_death else kind

    @property
    def _has_death(self) -> bool:
        return "alpha" in self.model.dependence.names

    def facts(self) -> dict[str, Any]:
        counts = self.counts
        facts: dict[str, Any] = {"frailty": self._describe_family()}
        facts["baseline"] = self.specification.margins
        if not self.model.known_margins.has_density:
            facts["ties"] = self.specification.ties
        # With a terminal event, each record stands in the data once for each process.
        records = counts.records / (1 + self._has_death)
        facts |= {"clusters": counts.clusters, "records": records}
        facts["events"] = counts.events
        if self._has_death:
            facts["events"], facts["terminal events"] = counts.events_by_member
        if counts.sampling:
            facts["weights"] = "sampling"
        return facts | {"method": "maximum marginal likelihood"}

    def without_records(self) -> Result:
        if self.data is None:
            return self
        for name in self._profiles:
            for level in _KEPT_LEVELS:
                self._interval(name, level, self.design_effect, name == "theta")
        kept = {"kept_profiles": self._profiles, "kept_between": self._between}
        return replace(self, data=None, **kept)  # type: ignore[arg-type]

    # The covariance.

    @cached_property
    def _local(self) -> LocalLikelihood:
        return self._likelihood.local(self.free)

    @cached_property
    def _equations(self) -> EstimatingEquations:
        information, scores = self._local.information, self._local.scores
        solved = self.converged
        return EstimatingEquations(information, scores, is_hessian=True, solved=solved)

    def estimating_equations(self) -> EstimatingEquations:
        return self._equations

    def influence(self, queries: Sequence[MarginData]) -> Array:
        gradients, through_jumps, _ = self._local.curve_terms(queries)
        on_params = self._equations.influence()
        return np.vstack([on_params, through_jumps + gradients @ on_params])

    def model_covariance(self, queries: Sequence[MarginData]) -> Array:
        """With G = dH/dparams, and C the covariance of H at fixed parameters,

        Cov(params, H) = V G',   Var(H) = C + G V G'.
        """
        gradients, _, through_jumps = self._local.curve_terms(queries)
        bread = self._equations.bread
        rows = np.vstack([np.eye(len(bread)), gradients])
        covariance = rows @ bread @ rows.T
        covariance[len(bread) :, len(bread) :] += through_jumps
        return covariance

    @cached_property
    def _between(self) -> BetweenClusters:
        return self.kept_between or between_clusters(self)

    def own_variance_method(self) -> str | None:
        dependence, counts = self.model.dependence, self.counts
        is_fixed = "theta" in dependence.fixed
        if counts.sampling:
            return None
        if counts.whole and self._between.need_jackknife:
            return "jackknife"
        if is_fixed and dependence.copula.is_independent(dependence.values):
            return "sandwich"  # independence is only a working model
        return "hessian" if is_fixed else HESSIAN_WITH_T

    def student_df(self) -> tuple[float, Array]:
        return self._between.left, self._between.df

    # The profile likelihood.

    @cached_property
    def _likelihood(self) -> FrailtyLikelihood:
        """Its searches start from the estimate, or from where the last one ended."""
        return self.specification.likelihood(self.model, self.outcomes)

    def starting_from(self, likelihood: FrailtyLikelihood) -> FrailtyResult:
        """Take over the fit's likelihood, whose current point must be the estimate."""
        self.__dict__["_likelihood"] = likelihood
        return self

    def _holding(self, name: str, link_value: float) -> Dependence:
        dependence = self.model.dependence
        params = with_values(
            dependence.params, dependence.names.index(name), link_value
        )
        return replace(dependence.with_params(params), fixed=dependence.fixed | {name})

    def _maximum(self, start: Dependence) -> Maximum | None:
        """The nearest maximum in all that `start` leaves free; None if it has none."""
        self._local  # noqa: B018 (it is at the estimate, and gives the searches a tangent)
        for _ in range(2):
            likelihood = self._likelihood
            with quietly(), suppress(*FIT_FAILURES):
                if (best := likelihood.maximize(start, tolerance=_TOLERANCE)).converged:
                    return best
            # The last search may have ended far off, so begin again at the estimate.
            del self.__dict__["_likelihood"]
        return None

    def _model_at(self, start: Dependence) -> JointModel:
        best = self._maximum(start)
        return replace(self.model, dependence=start) if best is None else best.model

    def _ratio(self, name: str, link_value: float) -> tuple[float, float]:
        if (name, link_value) == ("theta", 0):
            return self.evidence_of_dependence(), np.nan
        if (best := self._maximum(self._holding(name, link_value))) is None:
            return np.inf, np.nan
        score = float(best.gradient[self.model.dependence.names.index(name)])
        return max(2 * (self.log_likelihood - best.log_likelihood), 0.0), -2 * score

    @cached_property
    def _profiles(self) -> dict[str, Profile]:
        """Of the estimates of theta and alpha, if the likelihood has a maximum."""
        if self.data is None or not (self.converged or self.boundaries):
            return self.kept_profiles
        dependence, se = self.model.dependence, np.full(len(self.free), np.nan)
        se[self.free] = np.sqrt(self._equations.bread.diagonal()[: self.free.sum()])
        bounds = dependence.bounds(self.counts.max_size).tolist()
        return {
            name: Profile(float(dependence.params[j]), float(se[j]), tuple(bounds[j]))
            for j, name in enumerate(dependence.names)
            if dependence.estimated[j] and name not in self.unidentified
        }

    def _ratio_at_zero(self, name: str) -> float:
        """Theta's link is 0 without a frailty, and alpha is if death has none."""
        return self._profiles[name].ratio_at(0.0, partial(self._ratio, name))

    def _interval(
        self, name: str, level: float, inflation: float, longer: bool = False
    ) -> Array:
        """The link-scale interval, whose upper end is `longer` for few clusters."""
        profile, ratio = self._profiles[name], partial(self._ratio, name)
        self._ratio_at_zero(name)  # a point that the test needs, and the search can use
        below = above = float(chi2.ppf(level, 1))
        if longer:
            above = max(above, self._between.upper_cutoff(level))
        # With alpha estimated, the test says if theta can be 0. Then any alpha will do.
        may_vanish = self.model.dependence.estimated.sum() > 1 and (
            boundary_pvalue(self._ratio_at_zero("theta") / inflation, 2) > 1 - level
        )
        if may_vanish and name == "alpha":
            return np.array([-np.inf, np.inf])
        exact = self.data is not None
        lower = 0.0 if may_vanish else profile.end(-1, inflation * below, ratio, exact)
        ends = np.array([lower, profile.end(1, inflation * above, ratio, exact)])
        if name in self.boundaries and not self.boundaries[name].attained:
            ends[np.abs(ends - profile.estimate).argmin()] = np.nan
        if name == "alpha":  # only the search has bounds
            return np.where(ends == profile.bounds, [-np.inf, np.inf], ends)
        return ends

    def _inflation(self, name: str, uncertainty: Uncertainty) -> float:
        """The factor by which a robust variance scales the ratio (Rao and Scott 1984).

        In small samples it errs on the low side, so it is at least Kish's.
        """
        # Where clusters are few the jackknife is the default, and doubts no model.
        is_default = uncertainty.method == self.own_variance_method() == "jackknife"
        if uncertainty.trusts_model or is_default:
            return 1.0
        position = self.model.dependence.names.index(name)
        ratio = (
            uncertainty.covariance[position, position] / self._profiles[name].se ** 2
        )
        return float(np.fmax(ratio, self.design_effect))

    @property
    def design_effect(self) -> float:
        return self._between.design_effect

    @property
    def inverts_likelihood(self) -> bool:
        return bool(self._profiles)

    def likelihood_intervals(
        self, uncertainty: Uncertainty, level: float
    ) -> dict[str, Array]:
        intervals = {}
        # Few clusters underestimate theta. The plain inverse Hessian ignores that.
        is_low = self._between.bias_theta and uncertainty.method != "inverse Hessian"
        for name in self._profiles:
            inflation = self._inflation(name, uncertainty)
            longer = is_low and name == "theta"
            intervals[name] = self._interval(name, level, inflation, longer)
            if np.isnan(intervals[name]).any() and name not in self.boundaries:
                warn(
                    f"The likelihood has no maximum on the way to an end of {name}'s "
                    "interval, so that end is NaN. Use a lower level, or fewer terms.",
                    InferenceWarning,
                )
        return intervals

    def likelihood_pvalues(self, uncertainty: Uncertainty) -> dict[str, float]:
        """Theta's against no frailty, and alpha's against none in death."""
        pvalues, dependence = {}, self.model.dependence
        for name in self._profiles:
            ratio = self._ratio_at_zero(name) / self._inflation(name, uncertainty)
            if ratio == np.inf:
                pvalues[name] = np.nan
            elif name == "theta":
                pvalues[name] = boundary_pvalue(ratio, dependence.estimated.sum())
            else:
                # Death has no frailty if there is none at all, too.
                pvalues[name] = max(float(chi2.sf(ratio, 1)), pvalues.get("theta", 0.0))
        return pvalues

    def boundary_interval_end(self, name: str, level: float) -> float:
        if not self.boundaries[name].attained:
            return np.nan
        # Only independence is attained, and it is the lower end.
        longer = self._between.bias_theta
        return float(self._interval(name, level, self.design_effect, longer)[1])

    def with_dependence(self, dependence: Dependence) -> JointModel:
        model = self._model_at(replace(dependence, fixed=frozenset(dependence.names)))
        return replace(model, dependence=dependence)

    def without_dependence(self) -> JointModel:
        return self._model_at(self._holding("theta", 0.0))

    def evidence_of_dependence(self) -> float:
        if self.at_independence:
            return 0.0
        if (null := self.null_log_likelihood) is None:
            null = self.specification.without_frailty(self.outcomes).log_likelihood
        return max(2 * (self.log_likelihood - null), 0.0)

    def profile(self, theta: float) -> float:
        link_value = float(self.model.copula.links["theta"].linked(theta))
        best = self._maximum(self._holding("theta", link_value))
        return -np.inf if best is None else best.log_likelihood
