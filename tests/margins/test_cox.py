"""Cox margins beside R's coxph, lifelines and refits."""

import pickle
from dataclasses import replace

import lifelines
import numpy as np
import pandas as pd
import pytest
from support import reference

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    IndependenceCopula,
    datasets,
)
from skcopula._data.outcomes import MarginData, Outcomes
from skcopula._margins.lifelines_adapter.dispatch import to_lifelines
from skcopula._margins.nonparametric.risk_sets import EfronTerms
from skcopula._margins.registry import fit_margins

COXPH = reference("cox.json")["colon_death"]["fits"]
EFRON = [name for name, fit in COXPH.items() if fit["ties"] == "efron"]
NAMES = ("lev", "lev5fu", "age", "node4")


def colon_deaths(fit):
    """One cluster per patient."""
    frame = datasets.load_colon().frame.query("etype == 2")
    frame = frame.assign(lev=frame["rx"] == "Lev", lev5fu=frame["rx"] == "Lev+5FU")
    outcomes = Outcomes(
        frame["time"].to_numpy(float),
        frame["status"].to_numpy(bool),
        np.arange(len(frame) + 1),
        covariates=frame[[*NAMES]].to_numpy(float).T,
        covariate_names=(NAMES,),
    )
    if fit["strata"] == "sex":
        strata = {"stratum": frame["sex"].to_numpy(int)}
        outcomes = replace(outcomes, stratum_names=("sex=0", "sex=1"), **strata)
    if fit["weights"] == "w":
        weight = 0.5 + frame["id"].to_numpy() % 7 / 4
        outcomes = replace(outcomes, weight=weight, sampling=True)
    return outcomes


@pytest.mark.parametrize("name", EFRON)
def test_estimates_errors_and_curves_are_those_of_coxph(name):
    expected = COXPH[name]
    outcomes = colon_deaths(expected)
    ((margin, _, sample),) = fit_margins("cox", outcomes).serving(outcomes)
    fitter = to_lifelines(margin, sample, NAMES, None)
    assert fitter.params_.to_dict() == pytest.approx(expected["coef"], rel=1e-7)
    assert fitter.standard_errors_.to_dict() == pytest.approx(expected["se_model"])
    assert fitter.log_likelihood_ == pytest.approx(expected["loglik"])
    gain = fitter.log_likelihood_ratio_test().test_statistic / 2
    assert gain == pytest.approx(expected["loglik"] - expected["loglik_null"])
    pulls = margin.influence(sample, [])[0] * sample.frequencies
    robust = np.linalg.norm(pulls, axis=1) / margin.scale
    assert robust == pytest.approx([*expected["se_robust"].values()])

    times, curves = expected["baseline_survival"].values()
    curves = curves if isinstance(curves, dict) else {None: curves}
    for position, (stratum, curve) in enumerate(curves.items()):
        query = MarginData.of_times(np.array(times, dtype=float))._replace(
            covariates=np.zeros((4, 3)), stratum=np.full(3, position)
        )
        assert np.exp(-margin.cumulative_hazard(query)) == pytest.approx(curve)
        row = pd.DataFrame([dict.fromkeys(NAMES, 0.0) | {"stratum": stratum}])
        own = fitter.predict_survival_function(row, times=times).iloc[:, 0]
        assert own.tolist() == pytest.approx(curve)


def yearly(n=150, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["age", "dose"])
    life = np.log1p(rng.exponential(size=(n, 2)) / rng.gamma(0.5, size=(n, 1))) / 2
    life = np.ceil(4 * life * np.exp(-X[["age"]].to_numpy() / 2))
    end = rng.integers(2, 9, size=(n, 2))
    return X, np.stack([np.minimum(life, end), life <= end], axis=2).reshape(n, 4)


@pytest.mark.parametrize("shared", [False, True])
def test_the_fitter_in_margins_has_our_curves_and_errors(shared):
    X, y = yearly()
    copula = ClaytonSurvivalCopula(margins="cox", shared_margins=shared)
    model = CopulaRegressor(copula).fit(X, y)
    fitter = pickle.loads(pickle.dumps(model.margins_[1]))
    assert type(fitter) is lifelines.CoxPHFitter
    assert fitter.summary["se(coef)"].tolist() == pytest.approx(
        model.summary()["se"].iloc[-2:].tolist()
    )
    times = [0.5, 1.0, 2.5, 3.0]
    ours = model.predict_survival(X[:1], np.column_stack([np.zeros(4), times]))
    own = fitter.predict_survival_function(X[:1], times=times)
    assert own.iloc[:, 0].tolist() == pytest.approx(ours)
    later = fitter.predict_survival_function(X.iloc[0], [1.5], conditional_after=[1.0])
    assert later.iloc[0, 0] == pytest.approx(ours[2] / ours[1])
    assert fitter.concordance_index_ > 0.55


def test_the_curve_follows_the_tie_rule_of_the_coefficients():
    X, y = yearly(6000)
    model = CopulaRegressor(IndependenceCopula(margins="cox")).fit(X, y)
    row = pd.DataFrame({"age": [1.0], "dose": [0.0]})
    truth = np.exp(-np.exp(0.5) / 2)
    assert model.predict_survival(row, [[2, 0]]) == pytest.approx(truth, abs=0.025)


@pytest.mark.parametrize("rare", [0, 40])
def test_a_large_sample_climbs_from_a_pilot_to_the_same_fit(rare, monkeypatch):
    X, y = yearly(21_000)
    if rare:  # a level that the pilot never meets
        X["rare"] = 1.0 * (X.index % 17 == 1) * (X.index < 17 * rare)
    model = CopulaRegressor(IndependenceCopula(margins="cox"))
    piloted = model.fit(X, y).summary()
    monkeypatch.setattr("skcopula._margins.parametric.fitting._PILOT_ABOVE", np.inf)
    pd.testing.assert_frame_equal(piloted, model.fit(X, y).summary(), rtol=1e-6)


def test_a_users_fitter_keeps_its_penalty_or_is_refused_by_name():
    X, y = yearly()
    given = lifelines.CoxPHFitter(penalizer=0.2, alpha=0.1)
    model = CopulaRegressor(IndependenceCopula(margins=given)).fit(X, y)
    stock = lifelines.CoxPHFitter(penalizer=0.2)
    stock.fit(X.assign(t=y[:, 0], e=y[:, 1]), "t", "e")
    assert model.coef_[0] == pytest.approx(stock.params_.to_numpy(), abs=1e-4)
    assert "coef lower 90%" in model.margins_[0].summary
    for options, cause in (
        ({"strata": "age"}, "own strata"),
        ({"baseline_estimation_method": "spline"}, "margins='spline'"),
    ):
        copula = IndependenceCopula(margins=lifelines.CoxPHFitter(**options))
        with pytest.raises(ValueError, match=cause):
            CopulaRegressor(copula).fit(X, y)


def test_without_covariates_it_is_nelson_aalens_curve():
    outcomes = colon_deaths(COXPH["plain"])
    outcomes = replace(
        outcomes, covariates=outcomes.covariates[:0], covariate_names=((),)
    )
    ((margin, _, sample),) = fit_margins("cox", outcomes).serving(outcomes)
    stock = lifelines.NelsonAalenFitter().fit(sample.time, sample.event)
    expected = stock.predict(sample.time).to_numpy()
    assert margin.cumulative_hazard(sample) == pytest.approx(expected)
    baseline = to_lifelines(margin, sample, (), None).baseline_cumulative_hazard_
    assert baseline.loc[sample.time].iloc[:, 0].tolist() == pytest.approx(expected)


def test_intervals_are_pointed_to_splines():
    outcomes = colon_deaths(COXPH["plain"])
    with pytest.raises(ValueError, match="margins='spline'"):
        fit_margins("cox", replace(outcomes, upper=outcomes.time + 1))


@pytest.mark.parametrize("count", [1, 64, 65, 66, 70, 1000, 300_000])
def test_runs_of_efrons_terms_add_up_to_the_terms(count):
    _, gone, share = EfronTerms.of(np.array([0.0, count]))
    exact = np.arange(count) / count
    for power in (0, 1, 2):  # the hardest case: all who are at risk fail
        expected = np.mean((1 - exact) ** -power)
        assert share @ (1 - gone) ** -power == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("margins", "stratified"),
    [
        ("cox", True),
        ("cox", False),
        ("kaplan-meier", True),
        (lifelines.NelsonAalenFitter(), False),
        (lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False), True),
        ("weibull", False),
    ],
)
def test_the_influence_on_new_hazards_is_that_of_refits(margins, stratified):
    X, y = yearly(40)
    rng = np.random.default_rng(1)
    weight = rng.uniform(0.5, 2, 40)
    outcomes = Outcomes(
        y[:, 0], y[:, 1] > 0, np.arange(41), weight=weight, sampling=True
    )
    query = MarginData.of_times(np.array([0.5, 2.0, 3.5]))
    if margins in ("cox", "weibull"):
        outcomes = replace(
            outcomes, covariates=X.to_numpy().T, covariate_names=((*X,),)
        )
        query = query._replace(covariates=rng.normal(size=(2, 3)))
    if stratified:
        outcomes = replace(
            outcomes, stratum=np.arange(40) % 2, stratum_names=("a", "b")
        )
        query = query._replace(stratum=np.array([1, 0, 1]))

    def refitted(shift):
        refit = fit_margins(margins, replace(outcomes, weight=weight + shift))
        return refit[0].cumulative_hazard(query)

    expected = [(refitted(step) - refitted(-step)) / 2e-3 for step in 1e-3 * np.eye(40)]
    ((margin, _, sample),) = fit_margins(margins, outcomes).serving(outcomes)
    found = margin.hazard_influence(sample, query)
    np.testing.assert_allclose(found.T, expected, atol=1e-6)
