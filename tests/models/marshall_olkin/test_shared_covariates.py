"""The exchangeable copula with covariates and strata that belong to the cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from shock_support import alike_pairs

from skcopula import ClusteredSurvivalModel, CopulaRegressor, MarshallOlkinCopula

PAIR = pd.DataFrame({"unit": -1, "age": [62.0, 62.0], "make": "b"})
TIMES = np.array([200.0, 399.0, 420.0, 900.0])


def unfitted(formula="age + make", strata=None, **options):
    copula = MarshallOlkinCopula(shared_margins=True, **options)
    return ClusteredSurvivalModel(copula, formula, cluster="unit", strata=strata)


@pytest.fixture(scope="module")
def records():
    return alike_pairs(300, np.random.default_rng(1))


@pytest.fixture(scope="module")
def model(records):
    return unfitted(method="mle").fit(records)


def log_likelihood(records, theta, scale, shape, age, make):
    """Of three shocks with the shares 1 - theta, 1 - theta and theta of one hazard."""
    table = records.sort_values(["unit", "time"])
    time, event = table["time"].to_numpy(), table["event"].to_numpy()
    H = (time / scale) ** shape * np.exp(
        age * table["age"] + make * (table["make"] == "b")
    )
    H, last = H.to_numpy(), ~table["unit"].duplicated(keep="last").to_numpy()
    tied = table.duplicated(["unit", "time"], keep=False).to_numpy() & event
    share = np.where(tied, theta, np.where(last, 1.0, 1 - theta))
    events = np.log(share * shape * H / time)[event & (last | ~tied)].sum()
    return events - (1 - theta) * H.sum() - theta * H[last].sum()


def test_the_likelihood_and_its_maximum(records, model):
    found = model.summary()["estimate"].drop("kendall_tau").to_numpy()
    assert model.log_likelihood_ == pytest.approx(log_likelihood(records, *found))
    best = minimize(
        lambda factor: -log_likelihood(records, *(found * np.exp(factor))),
        np.full(5, 0.05),
    )
    assert -best.fun == pytest.approx(model.log_likelihood_, abs=1e-4)


def test_predictions_and_draws_against_brute_force(model):
    theta, _, scale, shape, age, make = model.summary()["estimate"]
    waits = np.random.default_rng(2).exponential(size=(1_000_000, 3))
    first = np.minimum(waits[:, :2] / (1 - theta), waits[:, 2:] / theta)
    lives = scale * (first / np.exp(62 * age + make)) ** (1 / shape)

    def check(predicted, times):
        shares = (times[:, None] > TIMES).mean(axis=0)
        assert_allclose(np.ravel(predicted), shares, atol=2 / len(times) ** 0.5)

    last = model.predict_distribution(PAIR, failures=-1).survival(TIMES)
    check(last, lives.max(axis=1))
    history = PAIR.assign(time=[100, 400], event=[False, True])
    given = model.predict_conditional_survival(history, TIMES).iloc[0]
    near = lives[(np.abs(lives[:, 1] - 400) < 8) & (lives[:, 0] > 100)]
    check(given, np.where(near[:, 0] == near[:, 1], 400, near[:, 0]))
    copies = pd.concat([history] * 4000).assign(unit=np.arange(4000).repeat(2))
    check(given, model.sample_conditional(copies, 0)["time"].to_numpy()[::2])
    drawn = model.sample(copies, random_state=0)["time"].to_numpy().reshape(-1, 2)
    check(last, drawn.max(axis=1))
    assert (drawn[:, 0] == drawn[:, 1]).mean() == pytest.approx(
        theta / (2 - theta), abs=0.03
    )


def test_a_stratum_is_predicted_from_its_own_margin(records):
    model = unfitted("1", strata="make").fit(records)
    alone = unfitted("1", theta=model.theta_).fit(records[records["make"] == "b"])
    history = PAIR.assign(time=[100, 400], event=[False, True])
    assert_allclose(
        model.predict_conditional_survival(history, TIMES),
        alone.predict_conditional_survival(history, TIMES),
        atol=1e-5,
    )


def test_the_wide_estimator_agrees():
    long = alike_pairs(200, np.random.default_rng(3), lone=0)
    X = pd.DataFrame({"a": long["age"].to_numpy()[::2]}).assign(b=lambda X: X["a"])
    y = long[["time", "event"]].to_numpy(float).reshape(-1, 4)
    copula = MarshallOlkinCopula(shared_margins=True)
    wide = CopulaRegressor(copula, features=[["a"], ["b"]]).fit(X, y)
    model = unfitted("age").fit(long)
    assert_allclose(wide.summary()["se"], model.summary()["se"], rtol=1e-5)
    # The partner of a member without covariates is drawn as a lone one.
    lone = pd.DataFrame({"a": np.nan, "b": np.full(4000, 62.0)})
    drawn = wide.sample(lone, entry=1e-6, random_state=0).iloc[:, 2:]
    times = drawn.filter(like="time").iloc[:, -1]
    assert (times > model.predict(PAIR)[0]).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("terms", [("z", None), ("1", "side"), ("offset(z)", None)])
def test_terms_that_differ_are_refused_with_a_remedy_that_works(records, terms):
    rng = np.random.default_rng(4)
    records = records.assign(z=rng.random(len(records)), side=records.index % 2)
    with pytest.raises(ValueError, match="symmetric=False"):
        unfitted(*terms).fit(records)
    assert 0.3 < unfitted(*terms, symmetric=False).fit(records).beta_factor_ < 0.5


def test_new_clusters_must_be_alike_too(model):
    unlike = PAIR.assign(age=[40, 60], time=100.0, event=False)
    assert np.diff(model.predict(unlike)) < 0
    for ask in (
        model.sample,
        model.sample_conditional,
        model.score,
        lambda table: model.predict_survival(table, 100),
        lambda table: model.predict_conditional_survival(table, TIMES),
        lambda table: model.predict_distribution(table, failures=1).mean(),
    ):
        with pytest.raises(ValueError, match="symmetric=False"):
            ask(unlike)
