"""The record of a fit. Summaries, predictions, tests and plots read only this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from ..._combinations import FitCan
from ..._copulas.base import INDEPENDENCE, Boundary
from ..._copulas.dependence import Dependence
from ..._copulas.independence import Independence
from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData, Outcomes
from ..._data.weights import are_counts
from ..._parameters import Parameters
from ..._storage.registry import stored
from ..._utils import Array, weighted_sum
from ...exceptions import NotAvailableError
from ..model.joint import JointModel
from ..model.likelihood import evaluate
from ..model.parameter_layout import ParameterLayout
from .covariance import Uncertainty
from .estimating_equations import (
    EstimatingEquations,
    Jacobians,
    influence_of_clusters,
    two_stage_equations,
)
from .full_likelihood import JointLikelihood
from .likelihood_ratio import (
    invert_ratio,
    ratio_at_fixed_margins,
    ratio_with_refitted_margins,
)

_METHODS = {"ifm": "two stages", "mle": "joint maximum likelihood"}


@stored("Counts", renamed={"width": "max_size"})
class Counts(NamedTuple):
    """The size of the data, counted with any frequencies."""

    clusters: float
    records: float
    events: float
    max_size: int  # as in `Outcomes`
    sampling: bool = False
    whole: bool = True  # false for frequencies that are not whole numbers
    delayed: bool = False  # whether there is left truncation
    events_by_member: tuple[float, ...] = ()  # only if members have several records

    @classmethod
    def of(cls, outcomes: Outcomes) -> Counts:
        records: float = len(outcomes.time)
        events: float = int(np.count_nonzero(outcomes.failed))
        if outcomes.weight is not None and not outcomes.sampling:
            records = float(outcomes.sizes @ outcomes.weight)
            events = float(outcomes.sum_by_cluster(outcomes.failed) @ outcomes.weight)
        whole = outcomes.sampling or are_counts(outcomes.weight)
        clusters, max_size = outcomes.total_weight, outcomes.max_size
        sampling, delayed = outcomes.sampling, outcomes.entry is not None
        counts = cls(clusters, records, events, max_size, sampling, whole, delayed)
        if outcomes.member is None or not outcomes.repeats_members:
            return counts
        copies = 1.0 if sampling else outcomes.weight_or_ones[outcomes.cluster]
        sums = np.bincount(outcomes.member, outcomes.failed * copies)
        return counts._replace(events_by_member=tuple(sums.tolist()))


def design_effect(outcomes: Outcomes) -> float:
    """Kish's sum w^2 / sum w, by which sampling weights inflate a likelihood ratio."""
    weight = outcomes.weight
    if weight is None or not outcomes.sampling:
        return 1.0
    return float(weight @ weight / weight.sum())


def _describe_margins(spec: object) -> str:
    if isinstance(spec, list | tuple):
        return ", ".join(dict.fromkeys(map(_describe_margins, spec)))
    return spec if isinstance(spec, str) else type(spec).__name__


@stored(
    "Result", renamed={"recipe": "specification", "has_density": "has_full_likelihood"}
)
@dataclass(frozen=True, eq=False)
class Result:
    """A model, the data that it was fitted to, and how.

    Its methods answer for a likelihood fit in one or two stages. Another kind of fit is
    a subclass, which supplies at least its `estimating_equations`.
    """

    model: JointModel
    data: Outcomes | None  # None once they are removed
    specification: Any  # the `FitSpecification` that made it, one layer above
    counts: Counts
    has_full_likelihood: bool  # not under nonparametric margins, nor if `is_pairwise`
    log_likelihood: float
    n_iter: int
    converged: bool
    # Why there are no data, unless `remove_data` is the reason.
    without_data: str = field(default="", kw_only=True)

    has_influence = True  # if not, nonparametric margins' intervals come from refits
    is_pairwise = False  # whether `log_likelihood` is a sum over pairs of members
    has_spells = False  # whether dependent records may be pieces of one follow-up
    section_names = ("Dependence", "Margins")  # in a report
    # For warnings. The remedies are those at any other end, and at independence.
    simpler_margins = "shared or exponential margins"
    boundary_remedies = (
        "to test that end, use skcopula.diagnostics.likelihood_ratio_test",
        "to test for dependence, use skcopula.diagnostics.independence_test",
    )

    @property
    def outcomes(self) -> Outcomes:
        """The informative records of the data."""
        if self.data is None:
            raise NotAvailableError(
                self.without_data
                or "This needs the records that the model was fitted to, and "
                "remove_data has dropped them. Ask before calling remove_data, or fit "
                "again."
            )
        return self.data

    def without_records(self) -> Result:
        """The result that `remove_data` leaves."""
        return replace(self, data=None)

    def _describe_family(self) -> str:
        fixed, name = sorted(self.model.dependence.fixed), self.model.copula.name
        return f"{name}, with {', '.join(fixed[:6])} fixed" if fixed else name

    def facts(self) -> dict[str, Any]:
        """The words and the counts at the head of a report."""
        model, counts = self.model, self.counts
        margins = model.known_margins
        facts: dict[str, Any] = {"copula": self._describe_family()}
        if margins.spec is not None:
            sharing = "shared" if margins.shared else "one per member"
            facts["margins"] = f"{_describe_margins(margins.spec)}, {sharing}"
        if model.terminal:
            facts["terminal"] = ", ".join(margins.names[j] for j in model.terminal)
        for name in ("clusters", "records", "events"):
            facts[name] = getattr(counts, name)
        if self.is_pairwise:
            facts["truncation"] = "by member"
        if counts.sampling:
            facts["weights"] = "sampling"
        return facts | {"method": _METHODS.get(self.method, self.method)}

    @property
    def method(self) -> str:
        return self.specification.method

    @property
    def fits_margins_jointly(self) -> bool:
        """Whether any margin was fitted together with the dependence."""
        return self.specification.fits_margins_jointly

    @cached_property
    def boundaries(self) -> dict[str, Boundary]:
        """The estimates that lie at an end of their range."""
        return self.model.dependence.boundaries(self.counts.max_size)

    @property
    def at_independence(self) -> bool:
        """Whether an estimate lies at the end of its range that is independence."""
        return any(end.meaning == INDEPENDENCE for end in self.boundaries.values())

    @property
    def unidentified(self) -> list[str]:
        """The parameters that have no effect on the model, at the others' estimates."""
        return []

    @cached_property
    def free(self) -> Array:
        """The mask of the dependence's parameters that are estimated and interior."""
        return self.model.dependence.interior(self.counts.max_size)

    @property
    def likelihood_kind(self) -> str | None:
        """Log-likelihoods of one kind can be compared. None compares with no other."""
        return "density" if self.has_full_likelihood else None

    @property
    def has_likelihood(self) -> bool:
        """Whether `log_likelihood` is a true one, perhaps with a curve profiled out."""
        return self.has_full_likelihood or self.likelihood_kind is not None

    def parameters(self) -> Parameters:
        """The dependence's parameters, and then the margins'."""
        return self._parameters

    @cached_property
    def _parameters(self) -> Parameters:
        dependence = self.model.dependence.parameters(self.counts.max_size)
        margins = self.model.known_margins.parameters()
        # Results are looked up by name, so a column may not take that of a parameter.
        named = [*zip(margins.names, margins.is_coefficient, strict=True)]
        taken = {*dependence.names, "kendall_tau"}
        taken.update(name for name, effect in named if not effect)
        names = [
            f"{name} (covariate)" if effect and name in taken else name
            for name, effect in named
        ]
        return Parameters.stack([dependence, margins._replace(names=names)])

    @property
    def has_chi_square_evidence(self) -> bool:
        """Whether `evidence_of_dependence` tends to the chi-square of one parameter."""
        return self.model.copula.continuous and len(self.model.dependence.names) == 1

    @property
    def n_parameters(self) -> int:
        return int(self.parameters().estimated.sum())

    @property
    def abilities(self) -> FitCan:
        """What the fit declares to the table of what combines."""
        if self.method == "mle" and not self.counts.sampling:
            return FitCan.GIVE_HESSIAN | FitCan.GIVE_INFLUENCE
        if all(margin.has_influence for margin in self.model.known_margins.margins):
            return FitCan.GIVE_INFLUENCE
        return FitCan.NOTHING

    @property
    def analytic_variance_method(self) -> str:
        """The variance method that suits the fit, where clusters are many."""
        return "hessian" if FitCan.GIVE_HESSIAN in self.abilities else "sandwich"

    def own_variance_method(self) -> str | None:
        """The default variance method, if this kind of fit has a rule of its own."""
        return None

    def student_df(self) -> tuple[float, Array]:
        """The inverse Hessian's degrees of freedom: of answers, and by parameter."""
        return np.inf, np.full(len(self.parameters().names), np.inf)

    def estimating_equations(self) -> EstimatingEquations:
        """The scores and information of the `free` and the margins' parameters."""
        if self.method != "mle":
            return two_stage_equations(self.model, self.outcomes, self.free)
        # U_i is the gradient of a cluster's log-likelihood, and A is minus the Hessian.
        joint = JointLikelihood(self.model, self.outcomes, self.free)
        return EstimatingEquations(
            joint.information(), joint.scores, is_hessian=True, solved=self.converged
        )

    def joint_scores(self, outcomes: Outcomes) -> tuple[HazardGradient, Array]:
        """The full likelihood's gradient in the hazards, and the clusters' scores."""
        hazards = self.model.hazards(outcomes)
        gradient = evaluate(self.model.dependence, outcomes, hazards)[2]
        through_copula = 0.0 if gradient.log_hazard is None else gradient.log_hazard
        gradient = gradient._replace(log_hazard=hazards.event + through_copula)
        return gradient, JointLikelihood(self.model, outcomes, self.free).scores()

    def jacobians(self) -> Jacobians:
        """How the parameters of those equations give the ones that users read."""
        free, jacobian = self.free, self.parameters().jacobian
        layout = ParameterLayout.working(len(free), self.model.known_margins)
        moved = np.ones(jacobian.shape[1], dtype=bool)
        moved[: len(free)] = free
        at_boundary = np.flatnonzero(self.model.dependence.estimated & ~free)
        return Jacobians(
            jacobian[:, moved],
            layout.split(np.eye(len(moved))[:, moved])[1],
            np.count_nonzero(jacobian[:, at_boundary], axis=1) > 0,
        )

    def influence(self, queries: Sequence[MarginData]) -> Array:
        """Each cluster's influence on the parameters, then on H at each curve's query.

        The parameters are those of `estimating_equations`.
        """
        outcomes, rows = self.outcomes, [self.estimating_equations().influence()]
        serving = self.model.known_margins.serving(outcomes)
        for (margin, where, data), query in zip(serving, queries, strict=True):
            if len(query.time):
                by_record = margin.hazard_influence(data, query)
                rows.append(influence_of_clusters(outcomes, by_record, where))
        return np.vstack(rows)

    def model_covariance(self, queries: Sequence[MarginData]) -> Array | None:
        """The inverse Hessian in the rows of `influence`, if there is one."""
        return None

    def moved(self, shift: Array) -> JointModel | None:
        """The model with `parameters` shifted on their link scales, if in range."""
        jacobian = self.parameters().jacobian
        return self.model.moved_reported(jacobian, shift, self.counts.max_size)

    @property
    def _margins_follow(self) -> bool:
        """Whether the margins' estimates rest on the dependence, even near none."""
        selected = bool(self.model.terminal) or self.counts.delayed
        return selected and self.fits_margins_jointly

    @property
    def has_profile(self) -> bool:
        margins = self.model.known_margins.margins
        return not (self.has_full_likelihood and any(m.penalized for m in margins))

    def with_dependence(self, dependence: Dependence) -> JointModel:
        """The model with another dependence, on the margins that then follow."""
        model = replace(self.model, dependence=dependence)
        if not self._margins_follow:
            return model
        return self.specification.refit_margins(model, self.outcomes)

    @property
    def design_effect(self) -> float:
        return design_effect(self.outcomes)

    @property
    def inverts_likelihood(self) -> bool:
        """Whether an interval of the summary comes from the likelihood ratio."""
        return bool(self.boundaries)

    def likelihood_intervals(
        self, uncertainty: Uncertainty, level: float
    ) -> dict[str, Array]:
        """The link-scale intervals that a summary takes in place of Wald's."""
        return {}

    def likelihood_pvalues(self, uncertainty: Uncertainty) -> dict[str, float]:
        """The likelihood-ratio tests that a summary shows."""
        return {}

    @cached_property
    def _boundary_ends(self) -> dict[tuple[str, float], float]:
        """Each takes several fits, and every prediction's interval asks for them."""
        return {}

    def boundary_interval_end(self, name: str, level: float) -> float:
        """The far end of the likelihood-ratio interval of an estimate on a boundary.

        It is on the link scale. The margins stay fixed, unless they follow.
        """
        if not self.boundaries[name].attained:
            return np.nan
        if (name, level) in self._boundary_ends:
            return self._boundary_ends[name, level]
        model, outcomes, max_size = self.model, self.outcomes, self.outcomes.max_size
        if self._margins_follow:
            maximum, maximize = self.log_likelihood, self.specification.maximize_locally
            log_ratio = ratio_with_refitted_margins(model, outcomes, maximum, maximize)
        else:
            log_ratio = ratio_at_fixed_margins(model, outcomes)
        cutoff = self.design_effect * chi2.ppf(level, 1) / 2
        end = invert_ratio(log_ratio, model.dependence, name, cutoff, max_size)
        return self._boundary_ends.setdefault((name, level), end)

    def without_dependence(self) -> JointModel:
        """The best model of independent members."""
        independent, margins = Dependence(Independence(), ()), self.model.known_margins
        lift, terminal = self.model.event_lift, self.model.terminal
        if (self.method == "mle" or terminal) and margins.spec is not None:
            margins = self.specification.first_stage(self.outcomes).margins or margins
        return JointModel(independent, margins, lift, terminal=terminal)

    def evidence_of_dependence(self) -> float:
        """The statistic that tests independence: twice the gain in log-likelihood."""
        if self.at_independence:
            return 0.0
        null = self.without_dependence().log_likelihood(self.outcomes)
        gain = self.log_likelihood - weighted_sum(null, self.outcomes.weight)
        return max(2 * float(gain), 0.0)

    def for_testing(self) -> Result:
        """A fit whose specification also takes data without dependence."""
        return self

    def profile(self, theta: float) -> float:
        """The log-likelihood at theta, with the other parameters at their best.

        Margins without a density stay as they are.
        """
        dependence, margins = self.model.dependence, self.model.known_margins
        fixed = dependence.fixed | {dependence.names[0]}
        start = replace(dependence, values=(theta, *dependence.values[1:]), fixed=fixed)
        method = "mle" if self.has_full_likelihood else "ifm"
        specification = replace(self.specification, start=start, method=method)
        stage = specification.stage_of(margins, self.outcomes)
        best = specification.second_stage(stage)
        return best.log_likelihood if best.converged else -np.inf
