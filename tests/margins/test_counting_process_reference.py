"""Under independence, start-stop records give what coxph and survfit give in R."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, NelsonAalenFitter
from numpy.testing import assert_allclose
from support import reference, shared_table

from skcopula import ClusteredSurvivalModel, IndependenceCopula
from skcopula._data.covariate_path import CovariatePath
from skcopula._data.outcomes import MarginData
from skcopula.datasets import load_cgd, load_heart

R = reference("counting_process.json")
HEART = {"entry": "start", "time": "stop", "cluster": "id"}
CHANNING = {"entry": "entry", "time": "exit", "event": "death", "cluster": "id"}
CGD = {"entry": "tstart", "time": "tstop", "event": "status", "cluster": "id"}
COX_FITS = {
    "heart efron": HEART,
    "heart strata": HEART | {"strata": "surgery"},
    "channing cox": CHANNING,
    "cgd lwyy": CGD,
    "cgd lwyy_treat": CGD,
    "cgd strata_and_centre_clusters": CGD | {"strata": "hos_cat", "cluster": "center"},
    "cgd pwp_total": CGD | {"strata": "k"},
    "cgd pwp_gap": CGD | {"strata": "k", "entry": None, "time": "gap"},
}
# R's curves start at time 0 and stay flat after the last one, and here both warn.
as_in_r = pytest.mark.filterwarnings("ignore::skcopula.exceptions.ExtrapolationWarning")


def table_of(study):
    if study == "cgd":
        table = load_cgd().frame
        return table.assign(gap=table.tstop - table.tstart, k=table.enum.clip(upper=3))
    return load_heart().frame if study == "heart" else shared_table("channing.csv")


def fit(margins, terms, table, **columns):
    options = {"weight_type": "sampling"} if "weights" in columns else {}
    copula = IndependenceCopula(margins=margins, **options)
    return ClusteredSurvivalModel(copula, " + ".join(terms), **columns).fit(table)


def survival_at(model, table, points):
    """The predictions for R's points, each in its stratum, such as "k=2"."""
    curves = []
    for point in points:
        name, _, level = point.get("stratum", "all").partition("=")
        row = table.assign(**{name: int(level)}) if level else table
        curves.append(model.predict_survival_function(row, [point["time"]]).iloc[0, 0])
    return np.array(curves)


def column(points, name):
    return np.array([point[name] for point in points], dtype=float)


@as_in_r
@pytest.mark.filterwarnings("ignore:Fewer than 10 clusters inform")
@pytest.mark.parametrize("name", COX_FITS)
def test_coxph(name):
    study, call = name.split()
    expected = R[study][call]
    model = fit("cox", expected["coef"], table_of(study), **COX_FITS[name])
    summary = model.summary(errors="sandwich")  # few clusters would get a jackknife
    assert_allclose(summary["estimate"], [*expected["coef"].values()], atol=1e-8)
    assert_allclose(summary["se"], [*expected["se_robust"].values()], atol=1e-8)
    zeros = pd.DataFrame([dict.fromkeys(expected["coef"], 0.0)])
    points = expected["baseline_cumhaz_at_zero_covariates"]
    cumulative = -np.log(survival_at(model, zeros, points))
    assert_allclose(cumulative, column(points, "cumhaz"), atol=1e-8)
    if prediction := expected.get("prediction"):
        new, points = pd.DataFrame(prediction["newdata"]), prediction["curve"]
        assert_allclose(survival_at(model, new, points), column(points, "survival"))


def test_prediction_along_a_path_and_its_interval():
    expected, heart = R["heart"]["path_prediction"], load_heart().frame
    terms, path = R["heart"]["efron"]["coef"], pd.DataFrame(expected["path"])
    times = column(expected["curve"], "time")
    model = fit("cox", terms, heart, subject="id", **HEART)
    estimate, lower, upper = model.predict_survival_function(path, times, level=0.95)
    assert_allclose(estimate.iloc[0], column(expected["curve"], "survival"))

    # R's errors are model-based in the baseline. Ours are the infinitesimal jackknife.
    data = next(model._predictor.result.outcomes.by_margin(True))[1]
    margin = model._predictor.result.model.known_margins[0]
    change = np.array([[0.0], [3], [0], [0]])
    query = MarginData.of_times(times)._replace(
        covariates=np.tile([[0.0], [3], [0], [1]], 4),
        path=CovariatePath(np.arange(5), np.full(4, 50.0), np.tile(change, 4)),
    )
    se = np.linalg.norm(margin.hazard_influence(data, query), axis=1)
    reach = np.log(np.log(lower.iloc[0]) / np.log(upper.iloc[0])) / 2
    assert_allclose(reach * -np.log(estimate.iloc[0]), 1.959964 * se, rtol=1e-3)


@as_in_r
@pytest.mark.parametrize("call, age", [("km", 0), ("km_from_816", 816)])
def test_survfit_for_channing_house(call, age):
    table, points = table_of("channing"), R["channing"][call]["curve"]
    table = table[table["exit"] > age].assign(entry=table["entry"].clip(lower=age))
    model = fit("kaplan-meier", ["1"], table, strata="male", **CHANNING)
    survival = survival_at(model, table.iloc[:1], points)
    assert_allclose(survival, column(points, "survival"), atol=1e-12)


def test_survival_from_an_age_after_the_curve_has_fallen_to_zero():
    table, points = table_of("channing"), R["channing"]["km_from_816"]["curve"]
    model = fit("kaplan-meier", ["1"], table, strata="male", **CHANNING)
    alive = pd.DataFrame({"id": [0, 1], "male": [0, 1], "entry": 0, "exit": 816})
    times = np.unique(column(points, "time"))
    curves = model.predict_conditional_survival(alive.assign(death=0), times)
    assert_allclose(curves.to_numpy().ravel(), column(points, "survival"))


def test_mean_count_of_infections_and_its_robust_error():
    table, points = table_of("cgd"), R["cgd"]["mcf"]["curve"]
    margin = NelsonAalenFitter(nelson_aalen_smoothing=False)
    model = fit(margin, ["1"], table, strata="treat", **CGD)
    arms, times = pd.DataFrame({"treat": [0, 1]}), [100, 200, 300]
    curves = model.predict_survival_function(arms, times, level=0.95, errors="sandwich")
    mean, upper, lower = (-np.log(curve.to_numpy().ravel()) for curve in curves)
    assert_allclose(mean, column(points, "cumhaz"))
    se = mean * np.log(upper / lower) / (2 * 1.959964)
    assert_allclose(se, column(points, "se_cumhaz"), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_weights_by_record_give_the_robust_fit_of_lifelines():
    """Its robust errors allow for neither ties nor entry times, so there are none."""
    rng, terms = np.random.default_rng(0), ["x", "z"]
    table = pd.DataFrame(rng.normal(size=(400, 2)), columns=terms)
    table["time"] = rng.exponential(np.exp(-0.5 * table["x"]))
    table["event"], table["w"] = rng.random(400) < 0.7, rng.uniform(0.3, 3, 400)
    table["cluster"] = rng.integers(0, 200, 400)
    options = {"weights_col": "w", "cluster_col": "cluster", "robust": True}
    options["fit_options"] = {"precision": 1e-12, "r_precision": 1e-15}
    theirs = CoxPHFitter().fit(table, "time", "event", **options)
    # Episodes of the same lifetimes must give the same fit.
    early = table.assign(start=0.0, time=table["time"] / 2, event=False)
    episodes = pd.concat([early, table.assign(start=early["time"])], ignore_index=True)
    for records, entry in ((table, None), (episodes, "start")):
        model = fit("cox", terms, records, weights="w", entry=entry)
        summary = model.summary(errors="sandwich")
        assert_allclose(summary["estimate"], theirs.params_, atol=1e-6)
        assert_allclose(summary["se"], theirs.standard_errors_, atol=1e-6)


def test_a_period_has_no_effect_of_its_own():
    heart = load_heart().frame
    early = heart.assign(period=0, event=heart["event"] * (heart["stop"] <= 60))
    early = early.assign(stop=heart["stop"].clip(0, 60))[heart["start"] < 60]
    late = heart[heart["stop"] > 60].assign(period=1, start=heart["start"].clip(60))
    table = pd.concat([early, late], ignore_index=True)
    with pytest.raises(ValueError, match="is the same for all who are at risk"):
        fit("cox", ["age * period"], table, **HEART)
    summary = fit("cox", ["age", "age:period"], table, **HEART).summary()
    alone = fit("cox", ["age"], early, **HEART).summary()
    assert_allclose(summary.loc["age", "estimate"], alone.loc["age", "estimate"])
