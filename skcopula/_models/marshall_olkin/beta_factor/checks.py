"""Check the shocks' forms, and that the members' own shocks are independent.

Each shock is judged by the scores of the whole likelihood, in which a lone last failure
counts for either shock by its share.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, cast

import numpy as np

from ...._data.hazards import HazardGradient
from ...._data.outcomes import Outcomes
from ...._inference.checks import sample_size
from ...._inference.checks.base import Check, Finding
from ...._inference.checks.evidence import (
    LEVEL,
    Evidence,
    Shift,
    smallest,
    suffices,
    survival_shift,
    to_report,
    verdict,
)
from ...._inference.checks.margin_fit import margin_form
from ...._inference.checks.margins import of_form
from ...._inference.checks.residuals import Residuals
from ...._inference.checks.score_test import ScoreTest
from ...._inference.checks.truncation import TRUNCATION
from ...._inference.fit.covariance import Uncertainty
from ...._inference.fit.result import Result
from ...._inference.fit.specification import FitSpecification
from ...._utils import Array, weighted_sum
from ....exceptions import MisfitWarning
from .likelihood import ShockLikelihood, causes_of, terms_of
from .model import BetaFactorModel

_FEWEST_PAIRS = 30  # clusters in which two or more were at risk, and one failed alone
_EXCESS_THAT_MATTERS = 0.15
_NOT_MADE = {
    "competing risks": "No event is terminal.",
    "rounding": "See the check of chance ties.",
    "dependent censoring": "The shocks are fitted together, so a failure may end the "
    "others' follow-up.",
    "early risk sets": "The shocks are parametric.",
    "simultaneous events": "The common shock describes them.",
    "margins moved by one stage": "The own shocks cannot be fitted alone.",
    "number of coefficients": "The common shock rests on ties, which the members' "
    "coefficients cannot take up.",
}


def shock_scores(
    result: Result, outcomes: Outcomes
) -> tuple[HazardGradient, Array, Array]:
    """dl/dz of the own shocks, the clusters' scores, and their common failures."""
    model = cast("BetaFactorModel", result.model)
    shocks = model.dependence, model.known_margins
    terms = terms_of(*shocks, outcomes, causes_of(outcomes))
    ones = np.ones(len(outcomes.time))
    gradient = HazardGradient(-ones, terms.individual, None, ones)
    return gradient, ShockLikelihood(*shocks, outcomes).scores(), terms.common


@dataclass(frozen=True, eq=False)
class ShockEvidence(Evidence):
    """Refits keep both formulas, and are compared by the members' survival."""

    @property
    def takes_any_margin(self) -> bool:
        return False

    @property
    def specification(self) -> FitSpecification:
        return self.result.specification

    @property
    def fitted(self) -> Result:
        return self.result if self.outcomes is self.result.outcomes else super().fitted

    def _checked(self, changed: FitSpecification, data: Outcomes) -> FitSpecification:
        return changed  # its fit refuses the margins that it cannot take

    def shift_to(self, refit: Result, freed: Collection[str] = ()) -> Shift | None:
        fits = self.fitted, refit
        survival = (np.exp(-fit.model.marginal_hazard(fit.outcomes)) for fit in fits)
        margins = self.fitted.model.known_margins, refit.model.known_margins
        shifts = self.coefficient_shifts(*margins, freed)
        return to_report(shifts, [survival_shift(*survival)])


def _common_residuals(result: Result, outcomes: Outcomes) -> Residuals:
    """The common shock as the one member of each cluster."""
    shock = cast("BetaFactorModel", result.model).dependence
    causes = causes_of(outcomes)
    _, scores, failures = shock_scores(result, outcomes)
    fields: dict[str, Any] = {"entry": causes.entry, "weight": outcomes.weight}
    data = shock.data(outcomes.cluster_covariates, causes.last)
    data = data._replace(event=causes.tied, sampling=outcomes.sampling, **fields)
    offsets, ones = np.arange(len(failures) + 1), np.ones(len(failures))
    clusters = replace(
        Outcomes(causes.last, causes.tied, offsets, sampling=outcomes.sampling),
        **fields,
    )
    joint = HazardGradient(-ones, failures, None, ones), scores
    return Residuals(shock.margin, 0, clusters, slice(None), data, ones, joint)


def _common_form(evidence: Evidence) -> Finding:
    """Test the common shock's baseline, and its hazard ratios for a drift."""
    residuals = _common_residuals(evidence.result, evidence.outcomes)
    if not suffices(residuals):
        return Finding(None, "The test needs 40 common shocks.")
    p_values = residuals.test.p_values(residuals.up_to_cuts, counts=True)
    n_of_form = len(p_values)
    if residuals.data.covariates is not None:
        p_values = np.append(p_values, residuals.test.p_values(residuals.of_drift()))
    if np.isnan(p := smallest(p_values)):
        return Finding(None, "The shock has a parameter for every time in the data.")
    if p >= LEVEL:
        return Finding(True, figures={"p": p})
    if np.nanargmin(p_values) >= n_of_form:
        return Finding(
            False,
            "The effect of a covariate on the common shock departs from proportional "
            "hazards.",
            "Read its hazard ratio as an average over time, or fit each level apart.",
            {"p": p},
        )
    shift = None
    if refit := evidence.refit(evidence.sample, common="spline"):
        spared = []
        for fit in (evidence.fitted, refit):
            shock, data = cast("BetaFactorModel", fit.model).dependence, fit.outcomes
            last = data.reduce_by_cluster(np.maximum, data.time)
            spared += [np.exp(-shock.cumulative_hazard(data.cluster_covariates, last))]
        shift = survival_shift(*spared)._replace(name="the chance of no common shock")
    return verdict(
        "The ties depart from the common shock's distribution",
        "Pass margins='spline', or end a list of margins with 'spline'.",
        shift,
        ("as fitted", "on a spline"),
        p,
    )


def _independence(result: Result) -> Finding:
    """The score test of a frailty on the own shocks (Commenges and Andersen 1995).

    With their martingale residuals M_j, a cluster's score is sum_{j != k} M_j M_k.
    """
    outcomes = result.outcomes
    gradient, scores, _ = shock_scores(result, outcomes)
    outlived = outcomes.sum_by_cluster(causes_of(outcomes).individual) > 0
    copies = None if outcomes.sampling else outcomes.weight
    if weighted_sum(outlived, copies) < _FEWEST_PAIRS:
        return Finding(
            None,
            f"The test needs {_FEWEST_PAIRS} clusters in which a member outlives a "
            "failure.",
        )
    hazards = result.model.known_margins.hazards(outcomes)
    expected = hazards.cumulative - (0.0 if hazards.entry is None else hazards.entry)
    assert gradient.log_hazard is not None
    residuals = gradient.log_hazard - expected

    def with_partners(values: Array) -> Array:
        return values * (outcomes.sum_by_cluster(values)[outcomes.cluster] - values)

    products, ones = with_partners(residuals), np.ones(outcomes.n_clusters)
    p = ScoreTest(outcomes, slice(None), scores, True, ones).p_values(products[None])[0]
    # For a small frailty, this is its variance.
    weight = outcomes.weight_or_ones[outcomes.cluster]
    excess = float(products @ weight / (with_partners(expected) @ weight))
    # The products are skewed to the right, so chance often makes their mean too low.
    p = float(p / 2 if excess > 0 else 1 - p / 2)
    return Finding.unless(
        p < LEVEL,
        "Members that do not fail together still fail close together in time, which "
        "independent shocks cannot give. So the model makes redundancy seem safer "
        "than it is, and its standard errors may be too small.",
        "Add the covariates that the members share to the formula, and take "
        "errors='sandwich'. If the ties are few, use a family such as "
        "GumbelHougaardCopula.",
        p=p,
    )._replace(warns=excess > _EXCESS_THAT_MATTERS)


def _not_made(reason: str, result: Result) -> Finding:
    return Finding(None, reason)


def shock_checks(uncertainty: Uncertainty | None) -> list[Check]:
    """All the checks but those of the estimates and of chance ties."""
    evidence_of = cache(lambda result: ShockEvidence(result, uncertainty))
    return [
        *of_form(evidence_of, "form of the margins", margin_form),
        Check(
            "form of the common shock",
            lambda result: _common_form(evidence_of(result)),
            (),
            MisfitWarning,
            "summary",
        ),
        Check("independent own shocks", _independence, (), MisfitWarning, "summary"),
        TRUNCATION,
        sample_size.effective_number(uncertainty),
        *(Check(name, partial(_not_made, why)) for name, why in _NOT_MADE.items()),
    ]
