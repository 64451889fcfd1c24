"""The checks of the margins: their form, and how the covariates act on them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from ...exceptions import MisfitWarning
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from .base import Check, Finding, Requirement
from .covariate_effects import covariate_forms, proportional_hazards
from .evidence import HARMLESS, Evidence
from .margin_fit import margin_form

_REQUIREMENTS = (
    Requirement(
        lambda result: result.model.margins,
        "A pipeline holds the margins. Ask the pipeline.",
    ),
    Requirement(
        lambda result: (
            len(result.model.terminal) < result.counts.max_size
            or not result.model.copula.links
        ),
        "Competing risks do not identify the margins.",
    ),
)


def _with_drift(form: Finding, drift: Finding) -> Finding:
    """Name a drifting effect in the warning of a margin's form, if it has none itself.

    It bends the baseline too, and is tested on a free one, so it may be the cause.
    """
    if drift.passed is not False or drift.warns:
        return form
    what = drift.finding.removesuffix(".").removesuffix(HARMLESS)
    return form._replace(
        finding=f"{form.finding} {what}, which may be the cause.",
        remedy=f"Mend that effect first. {drift.remedy} If the misfit stays, "
        f"{form.remedy[0].lower()}{form.remedy[1:]}",
    )


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    evidence_of = cache(lambda result: Evidence(result, uncertainty))
    return of_form(evidence_of, "form of the margins", margin_form, _REQUIREMENTS)


def of_form(
    evidence_of: Callable[[Result], Evidence],
    form_name: str,
    judge_form: Callable[[Evidence], Finding],
    requirements: tuple[Requirement, ...] = (),
) -> list[Check]:
    """The check of the baselines' form, and those of the covariates' effects."""
    drift_of = cache(proportional_hazards)

    def form_of(evidence: Evidence) -> Finding:
        form = judge_form(evidence)
        return _with_drift(form, drift_of(evidence)) if form.message else form

    def check(name: str, judge: Callable[[Evidence], Finding | list[Finding]]) -> Check:
        return Check(
            name,
            lambda result: judge(evidence_of(result)),
            requirements,
            MisfitWarning,
            "summary",
        )

    return [
        check(form_name, form_of),
        check("form of the covariates", covariate_forms),
        check("proportional hazards", drift_of),
    ]
