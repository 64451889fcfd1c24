"""The one list of checks, and its runner."""

from __future__ import annotations

from collections.abc import Iterable

from ..._utils import warn
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from ..uncertainty.replicates import quietly
from . import estimates, follow_up, margins, one_stage, sample_size
from .base import Check, Finding, When
from .frailty.checklist import frailty_checks


def checklist(
    result: Result | None, uncertainty: Uncertainty | None = None
) -> list[Check]:
    """Every check, in the order of the warnings.

    A result lists those that only its model needs as `further_checks`, or gives
    the whole list as `own_checks`. A bias is measured against the `uncertainty`, which
    is None during a fit, and where the fit has no standard errors.
    """
    if result is not None and result.has_spells:
        return frailty_checks(uncertainty)
    if own_checks := getattr(result, "own_checks", None):
        return own_checks(uncertainty)
    areas = estimates, follow_up, margins, one_stage, sample_size
    listed = [check for area in areas for check in area.checks(uncertainty)]
    return [*getattr(result, "further_checks", ()), *listed]


def run_checks(
    result: Result, when: When | None = None, uncertainty: Uncertainty | None = None
) -> list[Finding]:
    """The findings of the checks that are due `when`; by default, of all."""
    due = [c for c in checklist(result, uncertainty) if when in (None, c.when)]
    with quietly():
        return [finding for check in due for finding in check.run(result)]


def not_made(
    reason: str, result: Result | None = None, when: When | None = None
) -> list[Finding]:
    """The same `reason` in place of the finding of each check that is due `when`."""
    due = [check for check in checklist(result) if when in (None, check.when)]
    return [Finding(None, reason, check=check.name) for check in due]


def warn_of(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.message:
            warn(finding.message, finding.category)
