"""Check that the estimate is an interior maximum, and that the data identify it."""

from __future__ import annotations

from sklearn.exceptions import ConvergenceWarning

from ..._copulas.base import Boundary
from ...exceptions import BoundaryWarning
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from .base import ESTIMATED_DEPENDENCE, Check, Finding, Requirement


def on_boundary(subject: str, boundary: Boundary) -> Finding:
    text = f"{subject} is on the boundary, at {boundary.meaning}{boundary.advice}"
    finding, stop, remedy = text.partition(". ")
    return Finding(False, finding + stop.strip(), remedy)


def _boundary(result: Result) -> list[Finding]:
    return [
        on_boundary(f"The {result.model.copula.name} copula's {name}", boundary)
        for name, boundary in result.boundaries.items()
    ] or [Finding(True)]


def _finite_coefficients(result: Result) -> Finding:
    return Finding.unless(
        infinite := result.model.dependence.infinite,
        f"For some covariates the {result.model.copula.name} copula's theta is on the "
        f"boundary of its range, so {infinite[:8]} have no finite estimate, and the "
        "confidence intervals of joint predictions take that theta as known.",
        "predict_theta shows where. Merge that level with another, or for pairs use "
        "FrankCopula, whose theta passes through independence.",
    )


def _convergence(result: Result) -> Finding:
    only_joint = result.model.terminal or result.counts.delayed
    two_stages = "" if only_joint else "method='ifm', or "
    return Finding.unless(
        not result.converged,
        "The joint likelihood was not maximised, and may have no maximum for so few "
        "events.",
        f"Use {two_stages}fewer parameters.",
    )


def _competing_risks(result: Result) -> Finding:
    """The first event alone does not identify the dependence (Tsiatis 1975)."""
    return Finding.unless(
        len(result.model.terminal) == result.counts.max_size,
        "Under competing risks only the first event is seen, so this theta rests "
        "wholly on the form of the margins, which the data cannot check.",
        "Fix theta, and see what a range of values implies with "
        "skcopula.diagnostics.sensitivity_table.",
    )


_JOINT_INTERIOR = (
    Requirement(lambda result: result.fits_margins_jointly, "The fit has two stages."),
    Requirement(lambda result: not result.boundaries, "An estimate is on a boundary."),
)
BOUNDARY = Check("boundary", _boundary, (), BoundaryWarning)
FINITE_COEFFICIENTS = Check(
    "finite coefficients of theta", _finite_coefficients, (), BoundaryWarning
)
CONVERGENCE = Check("convergence", _convergence, _JOINT_INTERIOR, ConvergenceWarning)
COMPETING_RISKS = Check("competing risks", _competing_risks, (ESTIMATED_DEPENDENCE,))


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [BOUNDARY, FINITE_COEFFICIENTS, CONVERGENCE, COMPETING_RISKS]
