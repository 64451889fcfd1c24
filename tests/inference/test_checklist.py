"""The list of checks: none is skipped in silence, and none can fail a fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    IndependenceCopula,
    MarshallOlkinCopula,
    from_rounded,
)
from skcopula._inference.checks import checklist, follow_up
from skcopula._inference.checks.base import Check, Finding, Requirement
from skcopula.datasets import load_elevators, load_retinopathy
from skcopula.exceptions import MisfitWarning

PAIRS = load_retinopathy().data


def findings_of(model):
    return {finding.check: finding for finding in checklist.run_checks(model._result)}


def broken(result):
    raise ZeroDivisionError("nothing to divide by")


@pytest.mark.parametrize(
    "check",
    [
        Check("broken", broken),
        Check("broken", lambda result: Finding(True), (Requirement(broken, ""),)),
    ],
)
def test_a_check_that_raises_cannot_fail_a_fit(monkeypatch, check):
    theta = ClaytonSurvivalCopula().fit(PAIRS).theta_
    monkeypatch.setattr(follow_up, "ROUNDING", check)
    model = ClaytonSurvivalCopula().fit(PAIRS)
    assert model.theta_ == theta
    finding = findings_of(model)["broken"]
    assert finding.passed is None
    assert "ZeroDivisionError: nothing to divide by" in finding.finding


@pytest.mark.parametrize(
    ("estimator", "check", "reason"),
    [
        (IndependenceCopula(), "number of coefficients", "No dependence"),
        (ClaytonSurvivalCopula(), "convergence", "two stages"),
        (ClaytonSurvivalCopula(1.0), "rounding", "not estimated"),
        (
            ClaytonSurvivalCopula(margins="kaplan-meier"),
            "form of the margins",
            "no parametric form",
        ),
    ],
)
def test_a_check_that_does_not_apply_says_why(estimator, check, reason):
    finding = findings_of(estimator.fit(PAIRS))[check]
    assert (finding.passed, finding.message) == (None, "")
    assert reason in finding.finding


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        ClaytonSurvivalCopula(),
        ClaytonSurvivalCopula(method="mle"),
        IndependenceCopula(),
        MarshallOlkinCopula(margins="exponential"),
        MarshallOlkinCopula(margins="exponential", symmetric=False),
    ],
)
def test_every_check_gives_a_finding_and_none_breaks(estimator, rounded):
    X = from_rounded(PAIRS, unit=1.0, rounding="nearest") if rounded else PAIRS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = estimator.fit(X)
    findings = findings_of(model)
    assert [*findings] == [check.name for check in checklist.checklist(model._result)]
    for finding in findings.values():
        assert finding.passed or finding.finding
        assert "stopped with" not in finding.finding


def test_a_result_adds_the_checks_of_its_model_even_after_storage():
    model = MarshallOlkinCopula(margins="exponential").fit(load_elevators().data)
    finding = findings_of(model)["share of ties"]
    assert finding.passed
    assert findings_of(pickle.loads(pickle.dumps(model)))["share of ties"] == finding
    assert "share of ties" not in findings_of(ClaytonSurvivalCopula().fit(PAIRS))


def test_rounding_is_checked_when_theta_has_covariates():
    rng = np.random.default_rng(0)
    frailty = np.repeat(rng.gamma(0.5, size=600), 2)
    time = np.log1p(rng.exponential(size=1200) / frailty)
    records = {
        "time": np.ceil(time),
        "event": np.ones(1200, dtype=bool),
        "cluster": np.repeat(np.arange(600), 2),
        "z": np.repeat(rng.normal(size=600), 2),
    }
    model = ClusteredSurvivalModel(copula=ClaytonSurvivalCopula(), dependence="z")
    with pytest.warns(MisfitWarning, match="rounded to steps of 1"):
        model.fit(pd.DataFrame(records))
