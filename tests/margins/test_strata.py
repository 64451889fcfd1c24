"""Strata under every margin, as users ask for them."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from margin_support import NAMED, records_of_study
from support import simulate

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    GumbelHougaardCopula,
    IndependenceCopula,
)
from skcopula.exceptions import InferenceWarning

RECORDS = records_of_study(150).assign(weight=lambda table: 1 + table["cluster"] % 3)


def fit(margins, records, formula="1", **options):
    copula = IndependenceCopula(margins=margins)
    return ClusteredSurvivalModel(copula, formula, **options).fit(records)


@pytest.mark.parametrize(
    "margins", [*NAMED, "kaplan-meier", "cox", lifelines.LogNormalFitter()], ids=str
)
def test_without_covariates_each_stratum_is_a_fit_of_its_own(margins):
    model = fit(margins, RECORDS, strata="site", weights="weight")
    for site, own in RECORDS.groupby("site"):
        expected = fit(margins, own, weights="weight")
        expected = expected.predict_survival_function(own[:1], [2, 6], level=0.9)
        found = model.predict_survival_function(own[:1], [2, 6], level=0.9)
        np.testing.assert_allclose(found, expected, rtol=1e-3)
        if margins != "cox":
            held = model.margins_[0][site].predict(6.0)
            assert held == pytest.approx(found.estimate.iloc[0, 1])


@pytest.mark.parametrize(
    "margins", ["cox", "spline", lifelines.WeibullAFTFitter()], ids=str
)
def test_a_covariate_that_only_tells_strata_apart_is_refused(margins):
    with pytest.raises(ValueError, match=r"site\[T.b\]' is constant .* each stratum"):
        fit(margins, RECORDS, "dose + site", strata="site")


def pairs(cls, n):
    X = simulate(cls, n)
    columns = {"time": X[:, ::2].ravel(), "event": X[:, 1::2].ravel()}
    return pd.DataFrame(
        columns | {"cluster": np.arange(2 * n) // 2, "side": [0, 1] * n}
    )


def test_identical_strata_give_the_theta_of_one():
    records = pairs(GumbelHougaardCopula, 80)
    copies = pd.concat(records.assign(copy=number) for number in range(3))
    copula = GumbelHougaardCopula(margins="kaplan-meier")
    one = ClusteredSurvivalModel(copula, member="side").fit(records)
    three = ClusteredSurvivalModel(
        copula, cluster=["copy", "cluster"], member="side", strata="copy"
    ).fit(copies)
    assert three.theta_ == pytest.approx(one.theta_)


@pytest.mark.parametrize("margins", ["kaplan-meier", "exponential"])
def test_strata_of_few_clusters_warn_that_they_lower_theta(margins):
    records, copula = (
        pairs(ClaytonSurvivalCopula, 400),
        ClaytonSurvivalCopula(margins=margins),
    )
    model = ClusteredSurvivalModel(copula, strata="ward")
    few = model.fit(records.assign(ward=records["cluster"] % 4)).theta_
    with pytest.warns(InferenceWarning, match="40 strata hold only 10 clusters"):
        many = model.fit(records.assign(ward=records["cluster"] % 40)).theta_
    if margins == "kaplan-meier":  # the noise of its ranks hides a bias that small
        with pytest.warns(InferenceWarning, match="200 strata hold only 2 clusters"):
            many = model.fit(records.assign(ward=records["cluster"] % 200)).theta_
    assert many < few
    # Strata that cut across the clusters, and a theta that is given, are no matter.
    model.fit(records.assign(ward=np.random.default_rng(0).integers(15, size=800)))
    model.set_params(copula__theta=1).fit(records.assign(ward=records["cluster"] % 40))
