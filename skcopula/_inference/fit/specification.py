"""Fit a model to data, in two stages or in one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.terminal import Terminal
from ..._data.wide_format.pipeline_table import has_density
from ..._margins.collection import Margins
from ..._margins.nonparametric.fixed_curve import is_kaplan_meier
from ..._margins.registry import fit_margins
from ..._storage.registry import stored
from ..._threads import in_threads
from ..._utils import Array, chunks, weighted_sum
from ..model.joint import JointModel, half_step
from ..model.likelihood import event_log_hazards
from ..semicompeting.nonparametric_margins import fit_nonparametric_margins
from .copula_stage import CopulaOptimum, search
from .full_likelihood import maximize_jointly, maximize_locally
from .result import Counts, Result

LEFT_TRUNCATION_BIAS = (
    "With entry times, two stages are biased: a cluster is in the data only because "
    "all its members outlived theirs, so each member's selection depends on the others."
)
TERMINAL_BIAS = (
    "With terminal=, two stages are biased: the terminal event censors the other "
    "members, and is not independent of them."
)
_FURTHER_STARTS = np.array([-1.0, 0.7, 1.8])  # strengths


class FirstStage(NamedTuple):
    """The entries that carry information, and their hazards."""

    outcomes: Outcomes
    hazards: Hazards
    margins: Margins | None
    has_density: bool


def require_clusters(outcomes: Outcomes) -> None:
    """Refuse to estimate dependence from informative entries that are all alone."""
    if len(outcomes.time) <= outcomes.n_clusters:
        raise ValueError(
            "No row has two members, so theta cannot be estimated. Put the members "
            "of one unit in one row (from_long with cluster=), or fix theta."
        )


@stored("Recipe")
@dataclass(frozen=True, eq=False)
class FitSpecification:
    """The choices that make a fit. Resampling applies the same ones to other data."""

    start: Dependence  # holds the family, and the values that are fixed
    margins: Any  # as `fit_margins` takes them
    shared: bool = False
    method: str = "auto"
    errors: str = "auto"  # what `summary` gives unless told otherwise
    nearby: bool = False  # whether `start` is known to lie near the estimate
    terminal: Terminal = ()
    n_jobs: int | None = field(default=None, kw_only=True)  # for the errors, later

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        """Fit validated data, whose hazards an earlier step may have `staged`."""
        specification = self
        if self.terminal:
            return self._fit_terminal(self.first_stage(outcomes, staged))
        if outcomes.entry is not None and self.method not in ("auto", "mle"):
            _require_independence(self)
        if self.method == "auto":
            specification = replace(
                self, method="ifm" if outcomes.entry is None else "mle"
            )
        return specification.second_stage(specification.first_stage(outcomes, staged))

    def _fit_terminal(self, stage: FirstStage) -> Result:
        """The first stage is then only a start, unless the members are independent."""
        if stage.margins is None:
            raise ValueError(
                f"A SurvivalMargins step fits the margins first. {TERMINAL_BIAS} Use "
                "the copula without the pipeline."
            )
        independent = not self.start.copula.links
        if not stage.has_density and self.method != "mle":
            plain = all(map(is_kaplan_meier, stage.margins.margins))
            if independent and (not plain or self.shared):
                return replace(self, method="ifm").second_stage(stage)
            return fit_nonparametric_margins(self, stage)
        if self.method == "ifm" and not independent:
            raise ValueError(
                f"method='ifm' fits the margins first. {TERMINAL_BIAS} Leave method at "
                "'auto', which fits everything at once."
            )
        specification = replace(self, method="mle")
        result = specification.second_stage(stage)
        competing = len(self.terminal) == stage.outcomes.max_size
        doubtful = competing or result.boundaries or not result.converged
        if not doubtful or not self.start.estimated[:1].any():
            return result
        # Margins fitted alone favour independence, and can hold a climb there.
        low, high = self.start.bounds(stage.outcomes.max_size)[0]
        in_range = (low < _FURTHER_STARTS) & (high > _FURTHER_STARTS)
        for link_value in _FURTHER_STARTS[in_range]:
            start = self.start.with_params(np.append(link_value, self.start.params[1:]))
            held = np.zeros(len(start.names), dtype=bool)
            model = replace(self.join(stage), dependence=start)
            margins = self.maximize_locally(model, stage.outcomes, held)[
                0
            ].known_margins
            other = specification.second_stage(self.stage_of(margins, stage.outcomes))
            if other.converged and other.log_likelihood > result.log_likelihood + 1e-6:
                result = other
        return result

    def first_stage(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> FirstStage:
        """Fit the margins, unless an earlier step has."""
        keep = outcomes.informative
        outcomes = outcomes.keep(keep)
        if staged is not None:
            staged = staged if keep.all() else staged.take(keep)
            return FirstStage(outcomes, staged, None, has_density(outcomes, staged))
        margins = fit_margins(self.margins, outcomes, shared=self.shared)
        return self.stage_of(margins, outcomes)

    @staticmethod
    def stage_of(margins: Margins, outcomes: Outcomes) -> FirstStage:
        """The first stage that found these margins for informative outcomes."""
        return FirstStage(
            outcomes, margins.hazards(outcomes), margins, margins.has_density
        )

    def join(self, stage: FirstStage) -> JointModel:
        """The model from which the second stage starts."""
        lifted = self.start.copula.singular_at_origin and not stage.has_density
        lift = half_step(stage.hazards, stage.outcomes) if lifted else 0.0
        return JointModel(self.start, stage.margins, lift, terminal=self.terminal)

    def search(
        self, start: Dependence, outcomes: Outcomes, hazards: Hazards
    ) -> CopulaOptimum:
        """The best dependence, with the margins held fixed."""
        return search(start, outcomes, hazards, self.nearby)

    def maximize_locally(
        self, model: JointModel, outcomes: Outcomes, free: Array
    ) -> tuple[JointModel, int, bool]:
        """The nearest maximum in the margins and the `free` parameters together."""
        return maximize_locally(model, outcomes, free)

    def second_stage(self, stage: FirstStage) -> Result:
        """Estimate the dependence; then, for "mle", everything together."""
        outcomes, model = stage.outcomes, self.join(stage)
        margins = () if stage.margins is None else stage.margins.margins
        if self.method == "mle" or outcomes.entry is not None:
            _require_likelihood(stage)
        if self.start.estimated.any():
            require_clusters(outcomes)
        hazards = model.hazards(outcomes, stage.hazards)
        dependence, value, n_iter = self.search(self.start, outcomes, hazards)
        model = replace(model, dependence=dependence)
        converged = all(margin.converged for margin in margins)
        if self.method == "mle":
            model, n_iter, climbed = maximize_jointly(
                model, outcomes, self.search, self.maximize_locally
            )
            converged &= climbed
            total = weighted_sum(model.log_likelihood(outcomes), outcomes.weight)
        else:
            total = value + _sum_log_hazards(outcomes, hazards)
        boundaries = model.dependence.boundaries(outcomes.max_size).values()
        converged &= all(boundary.attained for boundary in boundaries)
        return Result(
            model,
            outcomes,
            self,
            Counts.of(outcomes),
            stage.has_density,
            float(total),
            n_iter,
            converged,
        )


def _require_independence(specification: FitSpecification) -> None:
    """Refuse two stages under entry, unless they are the joint fit."""
    if specification.start.copula.links:
        raise ValueError(
            f"method={specification.method!r} fits the margins first. {LEFT_TRUNCATION_BIAS} Leave "
            "method at 'auto', which fits everything at once. In place of Kaplan-Meier "
            "or Cox margins, use margins='spline'."
        )


def _require_likelihood(stage: FirstStage) -> None:
    """Refuse a joint fit of margins that have no likelihood to share in it."""
    if not stage.has_density and stage.outcomes.entry is not None:
        raise ValueError(
            f"Kaplan-Meier and Cox margins can only be fitted first. {LEFT_TRUNCATION_BIAS} Use "
            "margins='spline', which is flexible too and can be fitted jointly."
        )
    if not stage.has_density:
        raise ValueError(
            "method='mle' needs margins with a density, which Kaplan-Meier and Cox "
            "margins lack. Use method='ifm', or margins such as 'weibull'."
        )
    if stage.margins and any(margin.penalized for margin in stage.margins.margins):
        raise ValueError(
            "method='mle' would ignore the margin's penalizer. Use method='ifm', or "
            "penalizer=0."
        )


def _sum_log_hazards(outcomes: Outcomes, hazards: Hazards) -> float:
    if outcomes.weight is None:
        parts = (hazards.take(chunk) for chunk in chunks(len(outcomes.time)))
        return float(sum(in_threads(lambda own: event_log_hazards(own).sum(), parts)))
    terms = event_log_hazards(hazards)
    return float(outcomes.sum_by_cluster(terms) @ outcomes.weight)
