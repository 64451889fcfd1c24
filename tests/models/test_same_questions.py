"""Every estimator answers the same questions, and scikit-learn can inspect them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone
from sklearn.inspection import PartialDependenceDisplay, partial_dependence
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import PARAMETRIC

import skcopula
from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import ClusteredSurvivalModel, CopulaRegressor, SharedFrailtyModel

EVERY = {"predict_survival", "predict_interval", "predict_distribution", "sample"}
HISTORY = {"predict_conditional_survival", "predict_cross_ratio", "sample_conditional"}
INCIDENCE = {"predict_cumulative_incidence"}
COVARIATES = {"predict", "predict_risk", "predict_survival_function"}
THETA = {"predict_theta", "predict_kendall_tau"}
SHOCKS = {"predict_beta_factor"}
CURVES = {"sample_survival_functions"}
REGRESSION = EVERY | HISTORY | INCIDENCE | COVARIATES | THETA
METHODS = {
    **{cls.__name__: EVERY | HISTORY | INCIDENCE for cls in PARAMETRIC},
    "CopulaRegressor": REGRESSION | SHOCKS,
    "ClusteredSurvivalModel": REGRESSION | SHOCKS,
    "SharedFrailtyModel": REGRESSION | {"predict_frailty", "predict_mean_count"},
    "IFMPipeline": EVERY | HISTORY | CURVES,  # two steps cannot fit a terminal event
    "NTRLevyCopula": EVERY | HISTORY - {"predict_cross_ratio"} | CURVES,
    "SurvivalMargins": set(),
}


def test_the_prediction_methods_of_every_estimator():
    found = {
        name: {
            method
            for cls in item.__mro__
            if cls.__module__.startswith("skcopula")
            for method in vars(cls)
            if method.startswith(("predict", "sample"))
        }
        for name, item in vars(skcopula).items()
        if isinstance(item, type) and issubclass(item, BaseEstimator)
    }
    assert found == METHODS


def study(n=120):
    """Pairs with a gamma frailty, an age and a dose each, and short follow-up."""
    rng = np.random.default_rng(0)
    age, dose = rng.normal(size=n), rng.normal(size=(n, 2))
    rate = rng.gamma(1.0, size=(n, 1)) * np.exp(0.5 * age[:, None] - 0.7 * dose)
    time = rng.exponential(size=(n, 2)) / rate
    time, event = np.minimum(time, 2.0), time < 2.0
    X = pd.DataFrame({"age": age, "dose_1": dose[:, 0], "dose_2": dose[:, 1]})
    columns = {"time": time, "event": event, "dose": dose, "age": age.repeat(2)}
    records = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    y = np.stack([time, event], axis=2).reshape(n, 4)
    return X, y, records.assign(cluster=records.index // 2)


X, Y, RECORDS = study()


@cache
def fitted(form, margins="weibull"):
    copula = Clayton(margins=margins, shared_margins=True)
    if form == "wide":
        return CopulaRegressor(copula, features=["age", "dose"]).fit(X, Y)
    if form == "long":
        return ClusteredSurvivalModel(copula, "age + dose").fit(RECORDS)
    return SharedFrailtyModel("age + dose", baseline=margins).fit(RECORDS)


@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_a_regressors_curves_are_those_of_the_long_table(margins):
    model, times = fitted("wide", margins), [0.0, 0.4, 1.5]
    curves = model.predict_survival_function(X[:5], times, level=0.9)
    long = fitted("long", margins).predict_survival_function(
        RECORDS[:10], times, level=0.9
    )
    assert_allclose(curves, np.reshape(long, (3, 5, 2, 3)), atol=1e-5)
    assert len(curves.to_frame()) == 30
    second = model.predict_survival_function(X[:5], times, member=1)
    assert_allclose(second, curves.estimate[:, 1])
    assert_allclose(second[:, 2], model.predict_survival(X[:5], [[0, 1.5]]))


def test_a_member_without_covariates_has_no_curve_and_no_risk():
    model, rows = fitted("wide"), X[:2].assign(dose_1=[np.nan, 0.0])
    missing = [[True, False], [False, False]]
    assert np.isnan(model.predict_risk(rows)).tolist() == missing
    curves = model.predict_survival_function(rows, [1.0], level=0.9)
    assert np.isnan(curves)[..., 0].tolist() == [missing] * 3
    with pytest.raises(ValueError, match="'dose_1' is missing"):
        model.predict_survival_function(rows, [1.0], member=0)


@pytest.mark.parametrize("form", ["wide", "long", "frailty"])
def test_risk_is_finite_under_cox_and_ranks_as_the_hazard_does(form):
    model, table = fitted(form, "cox"), X if form == "wide" else RECORDS
    assert np.isinf(np.asarray(model.predict(table))).any()
    risk = np.ravel(model.predict_risk(table))
    assert np.isfinite(risk).all()
    linear = RECORDS[["age", "dose"]].to_numpy() @ np.asarray(model.coef_)
    assert (risk.argsort() == linear.argsort()).all()


def test_risk_keeps_the_order_and_labels_of_the_records():
    model, shuffled = fitted("long"), RECORDS.sample(frac=1, random_state=0)
    risk = model.predict_risk(shuffled[["age", "dose"]])
    pd.testing.assert_series_equal(risk.sort_index(), model.predict_risk(RECORDS))


@pytest.mark.parametrize("form", ["wide", "long", "frailty"])
def test_partial_dependence_is_the_mean_median(form, ax):
    model, table = fitted(form), X[:20] if form == "wide" else RECORDS[:20]
    result = partial_dependence(model, table, ["age"], grid_resolution=3, kind="both")
    ages = result["grid_values"][0]
    medians = np.array([model.predict(table.assign(age=age)) for age in ages])
    assert_allclose(result["average"], np.atleast_2d(medians.mean(axis=1).T))
    assert result["individual"].shape[1:] == (20, 3)
    display = PartialDependenceDisplay.from_estimator(
        model, table, ["age"], grid_resolution=3, target=1, ax=ax
    )
    assert_allclose(display.lines_[0, 0].get_ydata(), result["average"][-1])


def test_partial_dependence_of_a_pipeline_on_an_array():
    model = make_pipeline(StandardScaler(), CopulaRegressor(Clayton()))
    table = X.to_numpy()
    result = partial_dependence(model.fit(table, Y), table, [0], grid_resolution=3)
    assert (np.diff(result["average"]) < 0).all()


@pytest.mark.parametrize("form", ["wide", "long"])
def test_a_regressors_tag_changes_neither_the_folds_nor_the_score(form):
    model, data = fitted(form), (X, Y) if form == "wide" else (RECORDS,)
    first = np.arange(len(data[0])) < len(data[0]) / 2
    halves = [[table[rows] for table in data] for rows in (first, ~first)]
    expected = [clone(model).fit(*halves[1 - k]).score(*halves[k]) for k in (0, 1)]
    assert_allclose(cross_val_score(model, *data, cv=2), expected)
