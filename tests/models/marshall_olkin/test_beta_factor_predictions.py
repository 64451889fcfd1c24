"""The beta-factor model's predictions, draws and checks, against brute force."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom
from shock_support import brute_force, systems

from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    MarshallOlkinCopula,
    bootstrap,
    diagnostics,
    split_records,
)
from skcopula.exceptions import (
    BoundaryWarning,
    InferenceWarning,
    MisfitWarning,
    NotAvailableError,
)

LOAD = [-0.8, 0.0, 0.3, 1.0]
SYSTEM = pd.DataFrame({"unit": 0, "site": "coast", "load": LOAD})
TIMES = np.array([150.0, 399.0, 420.0, 700.0, 1200.0])


def unfitted(margins="weibull", **roles):
    copula = MarshallOlkinCopula(symmetric=False, margins=margins)
    return ClusteredSurvivalModel(
        copula, "load", cluster="unit", dependence="site", **roles
    )


@pytest.fixture(scope="module")
def records():
    return systems(400, np.random.default_rng(1))


@pytest.fixture(scope="module")
def model(records):
    return unfitted().fit(records)


@pytest.fixture(scope="module")
def lives(model):
    return brute_force(model, LOAD, True, 1_000_000, np.random.default_rng(2))


def assert_shares(predicted, lifetimes, times=TIMES):
    """The survival of each column of lifetimes, to four standard errors."""
    shares = (lifetimes[:, :, None] > times).mean(axis=0)
    assert_allclose(predicted, shares, atol=2 / len(lifetimes) ** 0.5)


def by_rank(model, table, given):
    return np.vstack(
        [
            model.predict_distribution(table, failures=k, given=given).survival(TIMES)
            for k in range(1, len(table) + 1)
        ]
    )


def test_lifetimes_include_the_common_shock(model, lives):
    alone = SYSTEM.drop(columns="unit")
    assert_shares(model.predict_survival_function(alone, TIMES), lives)
    assert_allclose(model.predict(alone), np.median(lives, axis=0), rtol=0.006)
    distribution = model.predict_distribution(alone)
    assert_allclose(distribution.mean(), lives.mean(axis=0), rtol=0.005)
    assert_allclose(distribution.quantile(0.5), model.predict(alone))
    T = [300, 0, 500, 100]
    joint = (lives > T).all(axis=1).mean()
    assert_allclose(model.predict_survival(SYSTEM, T), joint, atol=0.002)
    assert_shares(by_rank(model, SYSTEM, False), np.sort(lives, axis=1))


def test_records_that_differ_only_in_their_site_are_told_apart(model):
    two = pd.DataFrame({"site": ["basin", "coast"], "load": 0.0})
    assert np.diff(model.predict_risk(two)) > 0
    assert np.diff(model.predict_distribution(two).mean()) < 0
    with pytest.raises(ValueError, match="dependence names the column 'site'"):
        model.predict(two[["load"]])


@pytest.mark.parametrize(
    ("time", "event"),
    [
        ([0, 100, 250, 400], [0, 0, 0, 1]),  # it may have been the common shock
        ([0, 450, 250, 400], [0, 0, 0, 1]),  # a member outlived it
        ([0, 400, 250, 400], [0, 0, 0, 1]),  # an event comes before a censoring
        ([0, 100, 400, 400], [0, 0, 1, 1]),  # it was the common shock
        ([0, 500, 250, 300], [0, 0, 0, 0]),
    ],
)
def test_predictions_given_a_history(model, lives, time, event):
    time, event = np.array(time, float), np.array(event, bool)
    history, drawn = SYSTEM.assign(time=time, event=event), lives
    if event.any():  # failures within a narrow window stand for the exact ones
        drawn = lives[(np.abs(lives[:, event] - 400) < 8).all(axis=1)]
        drawn = drawn[np.ptp(drawn[:, event], axis=1) == 0]
        drawn = np.where(drawn == drawn[:, [3]], 400.0, drawn)
    drawn = drawn[(drawn > time)[:, ~event].all(axis=1)]
    assert_shares(model.predict_conditional_survival(history, TIMES), drawn)
    assert_shares(by_rank(model, history, True), np.sort(drawn, axis=1))
    means = model.predict_distribution(history, given=True).mean()
    assert (
        abs(means - drawn.mean(0)) <= 4 * drawn.std(0) / len(drawn) ** 0.5 + 1e-3
    ).all()

    copies = pd.concat([history] * 3000).assign(unit=np.arange(3000).repeat(4))
    completed = model.sample_conditional(copies, random_state=0)["time"].to_numpy()
    completed = completed.reshape(-1, 4)
    assert_shares(model.predict_conditional_survival(history, TIMES), completed)
    assert_shares(by_rank(model, history, True), np.sort(completed, axis=1))


def test_samples_tie_exactly_and_outlive_their_entry(records, model, lives):
    entry, n = np.array([0.0, 300, 50, 100]), 5000
    late = unfitted(entry="entry").fit(records.assign(entry=0.0))
    copies = pd.concat([SYSTEM.assign(entry=entry)] * n)
    copies["unit"] = np.arange(n).repeat(4)
    for fitted, truth in ((model, lives), (late, lives[(lives > entry).all(axis=1)])):
        drawn = fitted.sample(copies, random_state=0)["time"].to_numpy().reshape(n, 4)
        assert_shares((truth[:, :, None] > TIMES).mean(axis=0), drawn)
        tied = [(times[:, 0] == times[:, 3]).mean() for times in (drawn, truth)]
        assert tied[0] == pytest.approx(tied[1], abs=2 / n**0.5)


def test_a_large_system_is_a_binomial_until_the_common_shock(model):
    row, time = model.summary()["estimate"], 600.0
    own = -np.expm1(-((time / row["lambda_"]) ** row["rho_"]))
    common = np.exp(row["theta:Intercept"]) * time ** row["rho_[common shock]"]
    large = pd.DataFrame({"unit": 0, "site": "basin", "load": np.zeros(500)})
    found = model.predict_distribution(large, failures=200).survival([time])
    assert_allclose(found, np.exp(-common) * binom.cdf(199, 500, own))


def test_a_piecewise_common_shock_leaves_means_exact(records):
    model = unfitted(["weibull", "piecewise"]).fit(records)
    grid = np.linspace(0, 1500, 6001)
    curves = model.predict_survival_function(SYSTEM, (grid[1:] + grid[:-1]) / 2)
    means = model.predict_distribution(SYSTEM).mean(horizon=1500)
    assert_allclose(means, curves.sum(axis=1) * grid[1], rtol=1e-6)


def test_episodes_keep_their_site(records, model):
    table = records.assign(pump=np.arange(len(records)), entry=0.0)
    split = split_records(table, [300], entry="entry")
    by_episode = unfitted(entry="entry", subject="pump").fit(split)
    found = by_episode.predict(split[split["pump"] < 30])
    assert_allclose(found, model.predict(records[:30]), rtol=1e-5)


@pytest.mark.slow
def test_intervals_match_the_bootstrap(records, model):
    history = SYSTEM.assign(time=[0, 100, 250, 400], event=[0, 0, 0, 1])

    def answers(model, **level):
        system = model.predict_distribution(SYSTEM, failures=-2)
        return [
            model.predict(SYSTEM[:1], **level),
            model.predict_survival(SYSTEM, 200, **level),
            model.predict_conditional_survival(history, [500], **level),
            system.survival([600], **level),
        ]

    def first(parts):
        return np.array([np.ravel(part)[0] for part in parts])

    resampled = bootstrap(
        unfitted(),
        records,
        statistic=lambda fit: first(answers(fit)),
        n_resamples=100,
        random_state=0,
    )
    _, lower, upper = map(first, zip(*answers(model, level=0.95), strict=True))
    assert_allclose((upper - lower) / 3.92, resampled.summary()["se"], rtol=0.25)


def test_the_wide_estimator_agrees():
    long = systems(200, np.random.default_rng(3), sizes=[3])
    X = pd.DataFrame(long["load"].to_numpy().reshape(-1, 3), columns=["a", "b", "c"])
    X["coast"] = (long["site"] == "coast").to_numpy()[::3]
    y = long[["time", "event"]].to_numpy(float).reshape(-1, 6)
    wide = CopulaRegressor(
        MarshallOlkinCopula(symmetric=False, shared_margins=True),
        features=[["a"], ["b"], ["c"]],
        dependence_features=["coast"],
    ).fit(X, y)
    model = unfitted().fit(long)
    medians = wide.predict(X, level=0.9), model.predict(long, level=0.9)
    assert_allclose(medians[0].lower.ravel(), medians[1].lower, rtol=1e-4)
    given = model.predict_conditional_survival(long, TIMES)[::3]
    assert_allclose(wide.predict_conditional_survival(X, y, 0, TIMES), given, atol=1e-5)
    X.loc[0, "b"] = np.nan
    assert_array_equal(np.isnan(wide.predict(X[:1], level=0.9).upper), [[0, 1, 0]])
    assert_array_equal(np.isnan(wide.sample(X[:1]))[0, ::2], [0, 1, 0])


def test_without_ties_the_interval_still_allows_for_a_common_shock(records):
    apart = records.assign(time=records["time"] + np.arange(len(records)) / 100)
    with pytest.warns(BoundaryWarning):
        model = unfitted().fit(apart)
    history = SYSTEM.assign(time=[0, 100, 250, 400], event=[0, 0, 0, 1])
    estimate, lower, _ = model.predict_conditional_survival(history, [400], level=0.95)
    own = model.predict_survival_function(SYSTEM[:1], [400], level=0.95)
    assert estimate.iloc[0, 0] == pytest.approx(own.estimate.iloc[0, 0])
    assert lower.iloc[0, 0] < own.lower.iloc[0, 0] < own.upper.iloc[0, 0]


def test_a_stored_model_without_data_answers_alike(model):
    slim = copy.deepcopy(model)
    slim.remove_data()
    slim = pickle.loads(pickle.dumps(slim))
    assert_allclose(slim.predict(SYSTEM, level=0.9), model.predict(SYSTEM, level=0.9))
    assert_allclose(slim.predict_risk(SYSTEM), model.predict_risk(SYSTEM))


def test_what_would_misread_the_own_shocks_is_refused(model, records):
    with pytest.raises(NotAvailableError, match="predict_beta_factor"):
        model.predict_kendall_tau(SYSTEM)
    with pytest.raises(ValueError, match="own shock"):
        diagnostics.proportional_hazards_test(model)
    with pytest.raises(ValueError, match="check_assumptions"):
        diagnostics.goodness_of_fit(unfitted(), records)


def test_a_sound_study_passes_every_check_that_is_made(model):
    table = model.check_assumptions()
    assert table["passed"].all()
    assert not table["finding"].str.contains("stopped").any()
    made = ["form of the margins", "form of load", "proportional hazards"]
    made += ["form of the common shock", "independent own shocks"]
    assert table.loc[made, "p"].notna().all()


@pytest.mark.parametrize(
    ("check", "margins", "options"),
    [
        ("independent own shocks", "weibull", {"frailty": 0.8}),
        ("form of the common shock", ["weibull", "exponential"], {"common_shape": 0.4}),
        ("form of the margins", ["exponential", "weibull"], {}),
    ],
)
def test_each_fault_fails_its_check(check, margins, options):
    model = unfitted(margins).fit(systems(600, np.random.default_rng(4), **options))
    with pytest.warns(MisfitWarning):
        model.summary()
    assert not model.check_assumptions().loc[check, "passed"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "errors", ["hessian", pytest.param("jackknife", marks=pytest.mark.slow)]
)
def test_a_site_without_ties_leaves_the_others_their_intervals(records, errors):
    table = records[:300]
    table = table.assign(time=table["time"] + (table["site"] == "basin") * table.index)
    ends = []
    for name in ("basin", "valley"):  # the reference level, and then not
        model = unfitted().fit(table.replace({"site": {"basin": name}}))
        ends.append(model.predict(SYSTEM, level=0.9, errors=errors))
    assert np.isfinite(ends).all()
    assert_allclose(*ends, rtol=0.01)


def test_the_bootstrap_keeps_resamples_without_a_common_shock(records):
    table = records[:200]
    tied = table["unit"][table.duplicated(["unit", "time"])].iloc[0]
    table = table.assign(time=table["time"] + (table["unit"] != tied) * table.index)
    model = unfitted().set_params(dependence="1")
    with pytest.warns(InferenceWarning, match="show no common shock"):
        found = bootstrap(model, table, n_resamples=12, random_state=0)
    assert found.n_failed == 0
    assert found.summary().loc["beta_factor", "lower"] == 0
    absent = found.samples["beta_factor"] == 0
    assert_array_equal(found.samples["rho_[common shock]"].isna(), absent)
