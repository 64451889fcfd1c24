"""What a fit found. Summaries, predictions, tests and plots read only this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit
from scipy.stats import chi2

from ..._copulas.base import INDEPENDENCE, Boundary
from ..._copulas.dependence import Dependence
from ..._copulas.independence import Independence
from ..._data.outcomes import MarginData, Outcomes
from ..._data.weights import are_counts
from ..._margins.perturbation import shifted
from ..._parameters import Parameters
from ..._storage.registry import stored
from ..._utils import Array, weighted_sum
from ...exceptions import NotAvailableError
from ..model.joint import JointModel
from ..uncertainty.sandwich import (
    inverse_hessian,
    joint_sandwich,
    propagate,
    sandwich,
    two_stage_influence,
)
from .copula_likelihood import DependenceLikelihood
from .copula_stage import search

if TYPE_CHECKING:
    from .specification import FitSpecification


@stored("Counts", renamed={"width": "max_size"})
class Counts(NamedTuple):
    """The size of the data, counted with any frequencies."""

    clusters: float
    records: float
    events: float
    max_size: int  # as in `Outcomes`
    sampling: bool = False
    whole: bool = True  # false for frequencies that are not whole numbers
    delayed: bool = False  # whether there are entry times

    @classmethod
    def of(cls, outcomes: Outcomes) -> Counts:
        """Count informative outcomes."""
        records: float = len(outcomes.time)
        events: float = int(np.count_nonzero(outcomes.failed))
        if outcomes.weight is not None and not outcomes.sampling:
            records = float(outcomes.sizes @ outcomes.weight)
            events = float(outcomes.sum_by_cluster(outcomes.failed) @ outcomes.weight)
        whole = outcomes.sampling or are_counts(outcomes.weight)
        return cls(
            outcomes.total_weight,
            records,
            events,
            outcomes.max_size,
            outcomes.sampling,
            whole,
            outcomes.entry is not None,
        )


@stored("Uncertainty")
class Uncertainty(NamedTuple):
    """Covariances of a result's estimates. They have NaN where the data give none."""

    covariance: Array  # of `Result.parameters` on their linked scales; 0 if fixed
    method: str
    margin_covariances: list[Array]  # each distinct margin's, in its working parameters
    degrees_of_freedom: float = np.inf  # of Student's t, for limits and tests
    on_one_cluster: tuple[str, ...] = ()  # the parameters that lack an error for that
    # The jackknife's offset, centre and error of theta on a scale of its own.
    theta_scale: tuple[float, float, float] | None = None
    infinite: tuple[str, ...] = ()  # the parameters that have no finite estimate
    on_few_clusters: tuple[str, ...] = ()  # those whose errors are doubtful for that
    stretches: Array | None = None  # (2, p): they multiply the reach of Wald limits

    @property
    def finite_df(self) -> float:
        """The degrees of freedom, capped where Student's t is as good as normal."""
        return min(self.degrees_of_freedom, 1e10)

    def quantile(self, level: float) -> float:
        """How many standard errors an interval reaches on either side."""
        return float(stdtrit(self.finite_df, (1 + level) / 2))


@stored("Result", renamed={"recipe": "specification"})
@dataclass(frozen=True, eq=False)
class Result:
    """A model, the data that it was fitted to, and how."""

    model: JointModel
    data: Outcomes | None  # None once they are removed
    specification: FitSpecification
    counts: Counts
    has_density: bool
    log_likelihood: float
    n_iter: int
    converged: bool
    # Why there are no data, unless `remove_data` is the reason.
    without_data: str = field(default="", kw_only=True)

    has_influence = True  # if not, limits on step margins come from refits

    @property
    def outcomes(self) -> Outcomes:
        """The informative entries of the data."""
        if self.data is None:
            raise NotAvailableError(
                self.without_data
                or "This needs the records that the model was fitted to, and "
                "remove_data has dropped them. Ask before calling remove_data, or fit "
                "again."
            )
        return self.data

    @property
    def method(self) -> str:
        """How the model was fitted."""
        return self.specification.method

    @property
    def boundaries(self) -> dict[str, Boundary]:
        """The estimates that lie at an end of their range."""
        return self.model.dependence.boundaries(self.counts.max_size)

    @property
    def likelihood_kind(self) -> str | None:
        """Log-likelihoods of one kind can be compared. None compares with no other."""
        return "density" if self.has_density else None

    def parameters(self) -> Parameters:
        """The dependence's parameters, and then the margins'."""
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
        """Whether `evidence_of_dependence` tends to the law of a single parameter."""
        return self.model.copula.continuous and len(self.model.dependence.names) == 1

    @property
    def n_parameters(self) -> int:
        """The number of estimated parameters."""
        return int(self.parameters().estimated.sum())

    @property
    def analytic_variance_method(self) -> str:
        """The kind of errors that suits the fit, where clusters are many."""
        return (
            "hessian"
            if self.method == "mle" and not self.counts.sampling
            else "sandwich"
        )

    def uncertainty(self) -> Uncertainty:
        """Compute the covariance without refits, of the kind that the recipe names."""
        model, dependence = self.model, self.model.dependence
        free = dependence.interior(self.counts.max_size)
        if self.method != "mle":
            known, method = sandwich(model, self.outcomes, free), "two-stage sandwich"
        elif "sandwich" in (self.specification.errors, self.analytic_variance_method):
            known, method = joint_sandwich(model, self.outcomes, free), "sandwich"
        else:
            known = inverse_hessian(model, self.outcomes, free)
            method = "inverse Hessian"
        return self.uncertainty_from(known, free, method)

    def uncertainty_from(self, known: Array, free: Array, method: str) -> Uncertainty:
        """Report the covariance of the `free` and the margins' working parameters."""
        model, dependence = self.model, self.model.dependence
        parameters = self.parameters()
        if self.method == "mle" and not self.converged:
            known[:] = np.nan
        working = np.zeros((parameters.jacobian.shape[1],) * 2)
        moved = np.append(free, np.ones(len(working) - len(free), dtype=bool))
        working[np.ix_(moved, moved)] = known
        on_boundary = np.flatnonzero(dependence.estimated & ~free)
        working[on_boundary], working[:, on_boundary] = np.nan, np.nan
        sizes = [
            own.jacobian.shape[1] for own in model.known_margins.parameters_by_margin()
        ]
        ends = len(free) + np.cumsum([0, *sizes])
        by_margin = [working[start:end, start:end] for start, end in pairwise(ends)]
        return Uncertainty(propagate(parameters.jacobian, working), method, by_margin)

    def influence(self, queries: Sequence[MarginData]) -> Array:
        """How each cluster moves a two-stage fit, per unit of its weight.

        The rows are the free working parameters, and then H at each curve's query.
        """
        model, outcomes = self.model, self.outcomes
        free = model.dependence.interior(self.counts.max_size)
        rows = [two_stage_influence(model, outcomes, free)]
        serving = model.known_margins.serving(outcomes)
        for (margin, where, data), query in zip(serving, queries, strict=True):
            if len(query.time):
                by_record = margin.hazard_influence(data, query)
                rows.append(outcomes.sum_by_cluster(by_record, where))
        return np.vstack(rows)

    def moved(self, shift: Array) -> JointModel | None:
        """The model with the linked `parameters` moved a little; None out of range."""
        model, jacobian = self.model, self.parameters().jacobian
        if (infinite := model.known_margins.infinite()).any():
            # Such a parameter may follow from the others, and must then not bind them.
            rest = np.append(np.ones(len(shift) - len(infinite), bool), ~infinite)
            if np.count_nonzero(rest) >= jacobian.shape[1]:
                jacobian, shift = jacobian[rest], shift[rest]
        unit = np.abs(jacobian).max(axis=1, initial=1e-300)
        working = np.linalg.lstsq(jacobian / unit[:, None], shift / unit, rcond=None)[0]
        working[np.abs(working) < 1e-12 * np.abs(working).max()] = 0.0
        sizes = [
            own.jacobian.shape[1] for own in model.known_margins.parameters_by_margin()
        ]
        own, *parts = np.split(
            working, np.cumsum([len(model.dependence.names), *sizes])
        )
        curves = [*map(shifted, model.known_margins.margins, parts)]
        return model.moved(
            own, [*curves, *model.curves[len(curves) :]], self.counts.max_size
        )

    @property
    def _margins_follow(self) -> bool:
        """Whether the margins' estimates rest on the dependence, even near none."""
        selected = bool(self.model.terminal) or self.counts.delayed
        return selected and self.method == "mle"

    @property
    def has_profile(self) -> bool:
        """Whether there is a `profile`."""
        margins = self.model.known_margins.margins
        return not (self.has_density and any(own.penalized for own in margins))

    def with_dependence(self, dependence: Dependence) -> JointModel:
        """The model with another dependence, on the margins that then follow."""
        model = replace(self.model, dependence=dependence)
        if not self._margins_follow:
            return model
        held = np.zeros(len(dependence.names), dtype=bool)
        return self.specification.maximize_locally(model, self.outcomes, held)[0]

    @property
    def design_effect(self) -> float:
        """How much sampling weights inflate a likelihood ratio, by Kish's formula."""
        weight = self.outcomes.weight
        if weight is None or not self.counts.sampling:
            return 1.0
        return float(weight @ weight / weight.sum())

    def boundary_interval_end(self, name: str, level: float) -> float:
        """The far end of an interval for an estimate at an edge, as a strength.

        It inverts the likelihood ratio. The margins are held fixed unless they follow.
        """
        if not self.boundaries[name].attained:
            return np.nan
        dependence, outcomes = self.model.dependence, self.outcomes
        position, params = dependence.names.index(name), dependence.params
        ends = dependence.bounds(outcomes.max_size)[position]
        boundary = params[position]
        other_end = ends[np.abs(ends - boundary).argmax()]
        hazards = self.model.hazards(outcomes)
        likelihood = DependenceLikelihood(dependence, outcomes, hazards)
        cutoff = self.design_effect * chi2.ppf(level, 1) / 2
        floor = likelihood.value(params) - cutoff
        held = replace(dependence, fixed=dependence.fixed | {name})

        def excess(link_value: float) -> float:
            params[position] = link_value
            if self._margins_follow:
                model = replace(self.model, dependence=held.with_params(params))
                free = model.dependence.interior(outcomes.max_size)
                best = self.specification.maximize_locally(model, outcomes, free)[0]
                values = best.log_likelihood(outcomes)
                loss = self.log_likelihood - weighted_sum(values, outcomes.weight)
                return float(np.fmax(cutoff - loss, -1e6))
            if held.estimated.any():  # the other parameters make up for some of it
                value = search(held.with_params(params), outcomes, hazards, True).value
            else:
                value = likelihood.value(params)
            return max(value - floor, -1e6)

        # Walk outwards, as the likelihood of intervals is slow at extreme strengths.
        stops = boundary + (other_end - boundary) * np.append(
            0, 4.0 ** np.arange(-3, 1)
        )
        for inside, beyond in pairwise(np.clip(stops, *ends)):
            if excess(beyond) < 0:
                return brentq(excess, inside, beyond, rtol=1e-9)
        return other_end

    def without_dependence(self) -> JointModel:
        """The best model of independent members."""
        independent, margins = Dependence(Independence(), ()), self.model.known_margins
        lift, terminal = self.model.event_lift, self.model.terminal
        if (self.method == "mle" or terminal) and margins.spec is not None:
            margins = self.specification.first_stage(self.outcomes).margins or margins
        return JointModel(independent, margins, lift, terminal=terminal)

    def evidence_of_dependence(self) -> float:
        """The statistic that tests independence: twice the gain in log-likelihood."""
        boundaries = self.boundaries.values()
        if any(boundary.meaning == INDEPENDENCE for boundary in boundaries):
            return 0.0
        null = self.without_dependence().log_likelihood(self.outcomes)
        gain = self.log_likelihood - weighted_sum(null, self.outcomes.weight)
        return max(2 * float(gain), 0.0)

    def for_testing(self) -> Result:
        """A fit whose recipe also takes data without dependence."""
        return self

    def profile(self, theta: float) -> float:
        """The log-likelihood at theta, with the other parameters at their best.

        Margins without a density stay as they are.
        """
        model, outcomes = self.model, self.outcomes
        start = replace(
            model.dependence,
            values=(theta, *model.dependence.values[1:]),
            fixed=model.dependence.fixed | {model.dependence.names[0]},
        )
        method = "mle" if self.has_density else "ifm"
        specification = replace(self.specification, start=start, method=method)
        best = specification.second_stage(
            specification.stage_of(model.known_margins, outcomes)
        )
        return best.log_likelihood if best.converged else -np.inf
