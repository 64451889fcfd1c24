"""Intervals and entry times against exact values and independent fits."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import BY_NAME, REFERENCE, reference, shared_table

from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    from_long,
    make_intervals,
    make_pairs,
)

ROWS = pd.read_csv(
    REFERENCE / "general_row_log_likelihood.csv", float_precision="round_trip"
)
EYES, COUPLES = (reference(name)["fits"] for name in ("intervals.json", "entry.json"))
RISKS = ["SevScaleBL", "ENROLLAGE", "rs2284665"]


@pytest.mark.parametrize("family", ROWS["family"].unique())
def test_row_log_likelihoods_match_high_precision_values(family):
    for row in ROWS[ROWS["family"] == family].itertuples():
        entry, lower, upper = (
            [np.array(text.split(), float)]
            for text in (row.entry, row.lower, row.upper)
        )
        margins = [stats.expon()] * len(lower[0])
        model = BY_NAME[family].from_params(margins=margins, **json.loads(row.params))
        (value,) = model.score_samples(make_intervals(lower, upper, entry))
        assert value == pytest.approx(row.log_likelihood, rel=0, abs=1e-8), row


# The reference has one hazard ratio for the baseline severity. That does not hold,
# and one stage moves it from the 1.78 of the margin alone.
@pytest.mark.filterwarnings("ignore:The fit in one stage has moved")
@pytest.mark.filterwarnings("ignore:The effect of 'SevScaleBL' departs")
@pytest.mark.parametrize("family", EYES)
def test_eyes_examined_at_visits(family):
    records, expected = shared_table("areds.csv"), EYES[family]
    roles = {"time": ("lower", "upper"), "cluster": "id"}
    study = from_long(records, **roles, member="member", covariates=RISKS)
    copula = BY_NAME[family](method="mle", shared_margins=True)
    for model in (
        ClusteredSurvivalModel(copula, " + ".join(RISKS), **roles).fit(records),
        CopulaRegressor(copula, features=RISKS).fit(study.covariates, study.data),
    ):
        table = model.summary().drop("kendall_tau")
        estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
        if family == "gumbel":  # the reference has the reciprocal of our theta
            estimate[0], se[0] = 1 / estimate[0], se[0] / estimate[0] ** 2
        assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-7)
        assert estimate == pytest.approx([*expected["estimate"].values()], rel=1e-5)
        assert se == pytest.approx([*expected["se"].values()], rel=1e-4)


def by_mode_and_spread(params):
    """A Gompertz law's (rate, shape) in the reference's terms, and their Jacobian."""
    rate, shape = params
    mode = np.log(shape / rate) / shape
    jacobian = [[-1 / (rate * shape), (1 / shape - mode) / shape], [0, -(shape**-2)]]
    return [mode, 1 / shape], np.array(jacobian)


# Among so many couples, the Weibull references are seen to misfit.
@pytest.mark.filterwarnings("ignore:The data depart from the margin")
@pytest.mark.parametrize("name", COUPLES)
def test_couples_who_entered_late(name):
    couples, expected = shared_table("canlifins.csv"), COUPLES[name]
    X = make_pairs(*(couples.filter(like=word) for word in ("exit", "dead", "entry")))
    family, margins = name.split("_")
    model = BY_NAME.get(family, IndependenceCopula)(margins=margins).fit(X)
    covariance = model.covariance_
    estimate = model.summary().loc[covariance.index, "estimate"].to_numpy()
    jacobian = np.eye(len(estimate))
    for own in (slice(-4, -2), slice(-2, None)) if margins == "gompertz" else ():
        estimate[own], jacobian[own, own] = by_mode_and_spread(estimate[own])
    se = np.sqrt(np.diag(jacobian @ covariance.to_numpy() @ jacobian.T))

    assert model.method_ == "mle"
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-7)
    assert estimate == pytest.approx([*expected["estimate"].values()], rel=1e-5)
    assert se == pytest.approx([*expected["se"].values()], rel=1e-4)
