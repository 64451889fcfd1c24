"""The list of a frailty model's checks, and those of its estimates."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ....exceptions import BoundaryWarning, InferenceWarning, MisfitWarning
from ...fit.covariance import Uncertainty
from ...fit.result import Result
from ...frailty.few_clusters import between_clusters
from ..base import Check, Finding, Requirement
from ..estimates import on_boundary
from ..margins import of_form
from ..sample_size import effective_number
from .evidence import FrailtyEvidence, baseline_form
from .follow_up import (
    dependent_censoring,
    early_hazard,
    kind_of_truncation,
    last_spells,
    rounding,
)

# A bias of theta must be most of a standard error, and come from a share of the
# clusters' degrees of freedom that matters.
_LEAST_SCALED_BIAS, _LEAST_SHARE = 0.75, 0.04
_FEWEST_COPIES = 3  # fewer clusters with tied events may be chance


def _events_are_copies(result: Result) -> bool:
    """Whether a cluster's events all come at once, at the end of its follow-up.

    Efron's rule spreads such ties out, so the likelihood has a maximum all the same.
    """
    outcomes, dependence = result.outcomes, result.model.dependence
    if not dependence.estimated[0] or "alpha" in dependence.names:
        return False
    last = outcomes.reduce_by_cluster(np.maximum, outcomes.time)[outcomes.cluster]
    n_tied = np.count_nonzero(outcomes.sum_by_cluster(outcomes.event) > 1)
    outlasted = (outcomes.time < last)[outcomes.event].any()
    return bool(n_tied >= _FEWEST_COPIES and not outlasted)


def _boundary(result: Result) -> list[Finding]:
    ends, name = result.boundaries, result.model.copula.name
    if "theta" in ends:
        finding = on_boundary(f"The {name} frailty's theta", ends["theta"])
        if "alpha" in result.model.dependence.names and result.at_independence:
            unknown = " Without a frailty the data say nothing of its power alpha."
            return [finding._replace(finding=finding.finding + unknown)]
        return [finding]
    if _events_are_copies(result):
        return [
            Finding(
                False,
                "No record outlasts an event in its cluster, as under perfect "
                f"dependence. So theta={result.model.dependence.values[0]:g} comes "
                "from the handling of tied times, and is no finite estimate.",
                "Check that no cluster's records copy one another; with few events, "
                "fix theta or gather more data.",
            )
        ]
    if "alpha" in ends and not result.at_independence:
        return [on_boundary(f"The {name} frailty's power alpha", ends["alpha"])]
    return [Finding(True)]


def _separation(result: Result) -> Finding:
    margins = result.model.known_margins
    parameters = margins.parameters()
    infinite = np.compress(margins.infinite(), parameters.names).tolist()
    finding = Finding.unless(
        margins.separated,
        "A covariate separates the events from the censored times, so "
        f"{infinite[:8]} have no finite estimate.",
        "Drop it from the formula, or merge its levels.",
    )
    return finding._replace(warns=False)  # the fit of the baseline does


def _convergence(result: Result) -> Finding:
    if not result.converged:
        likelihood = result.specification.likelihood(result.model, result.outcomes)
        if likelihood.baseline_diverges():
            return Finding(
                False,
                "Under truncation='cluster' the likelihood keeps rising as the hazard "
                "before entry grows: these data do not tell how strongly entry "
                "selected the clusters, so there are no standard errors, and "
                "predictions from time 0 are wrong.",
                "Fix theta at a smaller value, or add clusters that were followed from "
                "near time 0.",
            )
    return Finding.unless(
        not result.converged,
        "The marginal likelihood was not maximised, and may have no maximum for so few "
        "events.",
        "Use fewer terms or a simpler baseline, or fix theta.",
    )


def _number_of_coefficients(result: Result) -> Finding:
    """Terms that use u of n clusters' degrees of freedom take u / n of their spread.

    A variance has the relative standard error sqrt(2 / n).
    """
    outcomes, margins = result.outcomes, result.model.known_margins
    n = outcomes.n_clusters if outcomes.sampling else result.counts.clusters
    n_terms = max(map(len, margins.covariate_names), default=0)
    n_strata = max(len(outcomes.stratum_names), 1)
    least = max(_LEAST_SCALED_BIAS * np.sqrt(2 * n), _LEAST_SHARE * n)
    if (used := n_terms + n_strata - 1.0) >= least:  # else it can only be fewer
        used = between_clusters(result).used - 1
    terms = [f"{n_terms} coefficients"] * (n_terms > 0)
    terms += [f"{n_strata} strata"] * (n_strata > 1)
    return Finding.unless(
        used >= least,
        f"The {' and the '.join(terms)} use up {used:.0f} of the {n:g} clusters' "
        "degrees of freedom. So they follow the clusters' own luck, and theta is "
        "biased towards independence.",
        "Use fewer terms, or merge levels and strata. If those are units such as "
        "hospitals, make them the clusters.",
        coefficients=float(margins.parameters().is_coefficient.sum()),
    )


_FINITE = Requirement(
    lambda result: (
        not result.model.known_margins.separated
        and all(end.attained for end in result.boundaries.values())
    ),
    "An estimate is not finite.",
)
_ESTIMATED_THETA = Requirement(
    lambda result: result.model.dependence.estimated[0], "Theta is not estimated."
)


def frailty_checks(uncertainty: Uncertainty | None) -> list[Check]:
    """Every check, in the order of the warnings. Any refit waits for a summary."""
    evidence_of = cache(lambda result: FrailtyEvidence(result, uncertainty))

    def at_summary(
        name: str, judge: Callable[[FrailtyEvidence], Finding], category: type[Warning]
    ) -> Check:
        return Check(
            name, lambda result: judge(evidence_of(result)), (), category, "summary"
        )

    return [
        Check("boundary", _boundary, (), BoundaryWarning),
        Check("separation", _separation),
        Check("convergence", _convergence, (_FINITE,), ConvergenceWarning),
        Check("last spells", last_spells, (), MisfitWarning),
        at_summary("rounding", rounding, MisfitWarning),
        at_summary("dependent censoring", dependent_censoring, MisfitWarning),
        at_summary("kind of truncation", kind_of_truncation, InferenceWarning),
        at_summary("early risk sets", early_hazard, InferenceWarning),
        *of_form(evidence_of, "form of the baseline", baseline_form),
        effective_number(uncertainty),
        Check("number of coefficients", _number_of_coefficients, (_ESTIMATED_THETA,)),
    ]
