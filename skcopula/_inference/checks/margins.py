"""The checks of the margins: their form, and how the covariates act on them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from ...exceptions import MisfitWarning
from ..fit.covariance import Uncertainty
from .base import Check, Finding, Requirement
from .covariate_effects import covariate_forms, proportional_hazards
from .evidence import Evidence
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


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    evidence_of = cache(lambda result: Evidence(result, uncertainty))

    def check(name: str, judge: Callable[[Evidence], Finding | list[Finding]]) -> Check:
        return Check(
            name,
            lambda result: judge(evidence_of(result)),
            _REQUIREMENTS,
            MisfitWarning,
            "summary",
        )

    return [
        check("form of the margins", margin_form),
        check("form of the covariates", covariate_forms),
        check("proportional hazards", proportional_hazards),
    ]
