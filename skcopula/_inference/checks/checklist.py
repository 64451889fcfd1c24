"""The one list of checks, and its runner."""

from __future__ import annotations

from collections.abc import Iterable
from math import nan

from ..._utils import warn
from ..fit.result import Result
from ..uncertainty.replicates import quietly
from . import estimates
from .base import Check, Finding, When
from .dependent_censoring import DEPENDENT_CENSORING
from .margin_fit import margin_form
from .rounding import ROUNDING


def checklist(result: Result, tau_se: float = nan) -> list[Check]:
    """Every check, in the order of the warnings.

    A result lists those that only its model needs as `further_checks`. `tau_se` is the
    standard error of Kendall's tau, against which a bias is measured.
    """
    return [
        *getattr(result, "further_checks", ()),
        estimates.BOUNDARY,
        estimates.FINITE_COEFFICIENTS,
        estimates.CONVERGENCE,
        ROUNDING,
        estimates.COMPETING_RISKS,
        estimates.SMALL_STRATA,
        DEPENDENT_CENSORING,
        margin_form(tau_se),
    ]


def run_checks(
    result: Result, when: When | None = None, tau_se: float = nan
) -> list[Finding]:
    """The findings of the checks that are due `when`; by default, of all."""
    due = [check for check in checklist(result, tau_se) if when in (None, check.when)]
    with quietly():
        return [finding for check in due for finding in check.run(result)]


def warn_of(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.message:
            warn(finding.message, finding.category)


def misfit_message(result: Result, tau_se: float) -> str:
    """The warning of `summary`, as text that a model can keep without its data."""
    findings = run_checks(result, "summary", tau_se)
    return " ".join(finding.message for finding in findings if finding.message)
