"""Check that the estimate is an interior maximum, and that the data identify it."""

from __future__ import annotations

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._utils import weighted_sum
from ...exceptions import BoundaryWarning
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from ..model.pseudo_likelihood import count_by_stratum
from .base import ESTIMATED_DEPENDENCE, Check, Finding, Requirement

# The bias from small strata must be most of a standard error, which is about
# 0.65 / sqrt(clusters), and large enough to matter.
_LEAST_SCALED_BIAS, _LEAST_BIAS = 0.6, 0.025


def _boundary(result: Result) -> list[Finding]:
    findings = []
    for name, boundary in result.boundaries.items():
        subject = f"The {result.model.copula.name} copula's {name}"
        text = f"{subject} is on the boundary, at {boundary.meaning}{boundary.advice}"
        finding, stop, remedy = text.partition(". ")
        findings.append(Finding(False, finding + stop.strip(), remedy))
    return findings or [Finding(True)]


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


def _small_strata(result: Result) -> Finding:
    """A baseline fitted to k clusters lowers their Kendall's tau by up to 1/k.

    More strata of that size shrink the standard error, but not this bias.
    """
    outcomes = result.outcomes
    records, clusters, pairs = count_by_stratum(outcomes)
    used, n_clusters = records > 0, outcomes.total_weight
    all_pairs = weighted_sum(outcomes.sizes * (outcomes.sizes - 1) / 2, outcomes.weight)
    # Strata that cut across the clusters do less harm: they only add noise.
    within = np.sum(pairs[used] / clusters[used]) / all_pairs
    bias = max(within, used.sum() / records.sum()) - 1 / n_clusters
    return Finding.unless(
        bias >= max(_LEAST_SCALED_BIAS / n_clusters**0.5, _LEAST_BIAS),
        f"The {used.sum()} strata hold only {clusters[used].mean():.3g} clusters on "
        "average, so their baselines take up part of the dependence, and theta is "
        "biased, mostly towards independence.",
        "Merge strata, or, if they are units such as hospitals, make them the "
        "clusters.",
        tau_bias=bias,
    )


_STRATIFIED = Requirement(
    lambda result: result.outcomes.stratum is not None, "There are no strata."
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
SMALL_STRATA = Check("small strata", _small_strata, (ESTIMATED_DEPENDENCE, _STRATIFIED))


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [BOUNDARY, FINITE_COEFFICIENTS, CONVERGENCE, COMPETING_RISKS]
