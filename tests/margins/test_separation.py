"""Estimates that do not exist, or that one cluster informs, under every margin."""

import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
from margin_support import NAMED, records_of_study

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    bootstrap,
    from_long,
)
from skcopula.diagnostics import proportional_hazards_test
from skcopula.exceptions import InferenceWarning

MARGINS = [*NAMED, "cox", lifelines.CoxPHFitter(), lifelines.LogNormalAFTFitter()]


def heard(task):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return task(), " ".join(str(own.message) for own in caught)


def with_barren_level(n=150):
    records = records_of_study(n)
    records["site"] = np.where(records["cluster"] < 12, "rare", records["site"])
    return records.assign(event=records["event"] & (records["site"] != "rare"))


def long_model(margins, formula, method="auto", **options):
    copula = ClaytonSurvivalCopula(margins=margins, method=method)
    return ClusteredSurvivalModel(copula, formula, **options)


@pytest.mark.parametrize("margins", MARGINS, ids=str)
def test_a_level_without_events_is_named_and_the_rest_is_the_fit_without_it(margins):
    records, model = with_barren_level(), long_model(margins, "dose + site")
    table, said = heard(lambda: model.fit(records).summary())
    assert "site[T.rare]" in said
    assert "dose" not in said
    assert "T.b" not in said
    assert table.index[table["se"].isna()].tolist() == ["site[T.rare]"]
    assert not model.converged_
    shown = model.margins_[0].standard_errors_
    for key, error in shown.items():
        assert (error < 100) != ("site[T.rare]" in key) or "Intercept" in key
    rest, _ = heard(lambda: model.fit(records.query("site != 'rare'")).summary())
    kept = ["theta", "dose", "site[T.b]"], ["estimate", "se"]
    np.testing.assert_allclose(table.loc[kept], rest.loc[kept], rtol=2e-3)


@pytest.mark.parametrize(
    ("margins", "method", "errors"),
    [("cox", "ifm", "auto"), ("cox", "ifm", "jackknife"), ("weibull", "mle", "auto")],
)
def test_in_a_wide_table_only_the_members_own_coefficient_is_lost(
    margins, method, errors
):
    records = records_of_study(40).assign(rare=lambda f: 1e3 * (f["cluster"] < 10))
    records["event"] &= (records["rare"] == 0) | (records["side"] == "left")
    wide = from_long(
        records, time="time", event="event", cluster="cluster", member="side",
        covariates=["rare", "dose"],
    )  # fmt: skip
    copula = ClaytonSurvivalCopula(margins=margins, method=method)
    model = CopulaRegressor(copula, features=["rare", "dose"])
    table, said = heard(
        lambda: model.fit(wide.covariates, wide.data).summary(errors=errors)
    )
    assert table.index[table["se"].isna()].tolist() == ["rare[right]"]
    assert "'left'" not in said


@pytest.mark.parametrize("margins", ["cox", "weibull", "spline"])
def test_a_level_without_events_is_found_within_strata(margins):
    model = long_model(margins, "dose + site", strata="side")
    table, _ = heard(lambda: model.fit(with_barren_level()).summary())
    assert table.index[table["se"].isna()].tolist() == ["site[T.rare]"]


@pytest.mark.parametrize("column", ["early", "rank"])
def test_cox_finds_a_covariate_that_orders_the_events(column):
    records = records_of_study(60)
    records["early"] = 1.0 * (records["time"] < records["time"].median())
    records["rank"] = records["time"].rank()
    model = long_model("cox", f"{column} + dose")
    table, said = heard(lambda: model.fit(records).summary())
    assert f"['{column}'" in said
    assert np.isnan(table.loc[column, "se"])
    with pytest.raises(ValueError, match="needs finite hazard ratios"):
        proportional_hazards_test(model)


@pytest.mark.parametrize("margins", ["cox", "weibull-cure", "lognormal"])
def test_predictions_have_no_limits_in_the_level_without_events(margins):
    records = with_barren_level()
    model, _ = heard(lambda: long_model(margins, "dose + site").fit(records))
    with pytest.warns(InferenceWarning, match="1 of the 2 predictions"):
        found = model.predict_survival_function(records.iloc[[0, -1]], [2], level=0.95)
    assert found.lower[2].isna().tolist() == [True, False]
    model.fit(records.query("site != 'rare'"))
    rest = model.predict_survival_function(records[-1:], [2], level=0.95)
    assert found.lower.iloc[1, 0] == pytest.approx(rest.lower.iloc[0, 0], rel=1e-4)


def test_a_penalty_gives_the_level_a_finite_estimate():
    model = long_model(lifelines.CoxPHFitter(penalizer=0.1), "dose + site")
    with pytest.warns(InferenceWarning, match="ignore the penalty's bias"):
        assert model.fit(with_barren_level()).summary()["se"].notna().all()


@pytest.mark.parametrize("margins", ["cox", "weibull"])
def test_the_bootstrap_gives_no_error_to_an_infinite_coefficient(margins):
    records = with_barren_level(60)
    wide = from_long(
        records.assign(rare=records["cluster"] < 12), time="time", event="event",
        cluster="cluster", member="side", covariates=["rare", "dose"],
    )  # fmt: skip
    copula = ClaytonSurvivalCopula(margins=margins, shared_margins=True)
    model = CopulaRegressor(copula, features=["rare", "dose"])
    found, said = heard(
        lambda: bootstrap(
            model, wide.covariates, wide.data, n_resamples=4, random_state=0
        )
    )
    table = found.summary()
    assert table.index[table["se"].isna()].tolist() == ["rare"]
    assert "dose" not in said


# The times are not log-normal.
@pytest.mark.filterwarnings("ignore:The data depart from the margin")
@pytest.mark.parametrize("strata", [None, "side"])
@pytest.mark.parametrize("margins", ["cox", "spline", "lognormal"])
def test_a_term_that_one_cluster_informs_is_named(margins, strata):
    records = records_of_study(120)
    first = records.groupby("cluster")["event"].all().idxmax()
    # Within the other clusters this column is a function of the stratum.
    records["lone"] = 1.0 * (records["cluster"] == first)
    records["lone"] += (records["side"] == "left") * (strata is not None)
    model = long_model(margins, "dose + lone", strata=strata).fit(records)
    with pytest.warns(InferenceWarning, match=r"Only one cluster informs \['lone'\]"):
        table = model.summary()
    assert np.isnan(table.loc["lone", "se"])
    assert table.loc[["theta", "dose"], "se"].notna().all()


# The times are not exponential.
@pytest.mark.filterwarnings("ignore:The data depart from the margin")
def test_a_stratum_inside_one_cluster_has_no_robust_error():
    records = records_of_study(120).assign(event=True)
    records["ward"] = np.where(records["cluster"] == 0, "own", "rest")
    copula = IndependenceCopula(margins="exponential")
    model = ClusteredSurvivalModel(copula, "dose", strata="ward").fit(records)
    with pytest.warns(InferenceWarning, match="Only one cluster informs"):
        errors = model.summary()["se"]
    pd.testing.assert_index_equal(
        errors.index[errors.isna()], errors.filter(like="own").index
    )
