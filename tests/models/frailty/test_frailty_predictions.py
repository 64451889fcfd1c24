"""The predictions of a frailty model, against quadrature over the frailty."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from frailty_prediction_support import (
    THETAS,
    lifetimes,
    prior,
    recurrent_fit,
    spells,
    weibull_hazard,
)
from numpy.testing import assert_allclose
from scipy.integrate import quad
from support import allowing_own_warnings, reference

from skcopula import SharedFrailtyModel
from skcopula._data.outcomes import MarginData
from skcopula.datasets import load_cgd
from skcopula.exceptions import (
    DataWarning,
    ExtrapolationWarning,
    InferenceWarning,
    NotAvailableError,
)

TIMES = [0.0, 1.5, 6.0, 9.0]
ARMS = pd.DataFrame({"x": [0.0, 1.0], "site": [1, 0]})
CGD = {"entry": "tstart", "time": "tstop", "event": "status", "cluster": "id"}
HISTORY = pd.DataFrame(
    {"start": [0, 1, 2.5], "time": [1, 2.5, 4], "event": [1, 1, 0], "x": [0, 0, 1.0]}
).assign(cluster="new", death=0, site=1)


def exposure(hazard, records):
    start = records.get("start", 0 * records["time"])
    return (hazard(records["time"], records["x"]) - hazard(start, records["x"])).sum()


def given(z, mass, log_likelihood):
    mass = mass * np.exp(log_likelihood)
    return mass / mass.sum()


@pytest.mark.parametrize(
    ("ties", "fit", "rtol"),
    [
        ("breslow", "coxph_gamma_breslow_tight", 1e-5),
        ("efron", "coxph_gamma_efron_default", 2e-3),
    ],
)
def test_frailties_are_those_of_r_under_any_labels(ties, fit, rtol):
    records = load_cgd().frame
    expected = reference("frailty.json")["cgd"][fit]
    model = SharedFrailtyModel("treat + age", ties=ties, **CGD).fit(records)
    pd.testing.assert_series_equal(model.predict_frailty(records), model.frailty_)
    shuffled = records.sample(frac=1, random_state=0).astype({"id": str})
    expected = pd.Series(expected["frailty"])
    assert_allclose(model.predict_frailty(shuffled)[expected.index], expected, rtol)


@pytest.mark.parametrize("distribution", THETAS)
def test_lifetimes_against_quadrature(distribution):
    records = lifetimes(distribution)
    model = SharedFrailtyModel("x", distribution=distribution, baseline="weibull")
    hazard = weibull_hazard(model.fit(records))
    z, mass = prior(distribution, model.theta_)
    new = pd.DataFrame({"time": [3, 5, 0], "event": [1, 0, 0], "x": [0.3, -1, 1]})
    new = new.assign(cluster="b").set_axis([7, 2, 5])
    curves = np.array([hazard(TIMES, x) for x in new["x"]])

    expected = np.exp(-curves[..., None] * z) @ mass
    assert_allclose(model.predict_survival_function(new, TIMES), expected, atol=1e-6)
    at_median = hazard(model.predict(new), new["x"].to_numpy())
    assert_allclose(np.exp(-np.outer(at_median, z)) @ mass, 0.5, atol=1e-6)
    joint = np.exp(-exposure(hazard, new) * z) @ mass
    assert_allclose(model.predict_survival(new, "time")["b"], joint, atol=1e-6)

    posterior = given(z, mass, np.log(z) - exposure(hazard, new) * z)
    assert_allclose(model.predict_frailty(new)["b"], z @ posterior, 1e-5)
    further = np.maximum(curves - hazard(new["time"], new["x"].to_numpy())[:, None], 0)
    expected = np.exp(-further[..., None] * z) @ posterior
    expected[0] = [1, 1, 0, 0]
    predicted = model.predict_conditional_survival(new, TIMES)
    assert_allclose(predicted.loc[[7, 2, 5]], expected, atol=1e-5)


@pytest.mark.parametrize("distribution", THETAS)
def test_recurrent_events_against_quadrature(distribution):
    model, _ = recurrent_fit(distribution)
    hazard, (z, mass) = weibull_hazard(model), prior(distribution, model.theta_)
    if distribution == "stable":
        with pytest.raises(ValueError, match="infinite mean"):
            model.predict_mean_count(ARMS, TIMES)
    else:
        expected = [z @ mass * hazard(TIMES, x) for x in ARMS["x"]]
        assert_allclose(model.predict_mean_count(ARMS, times=TIMES), expected, 1e-6)
    posterior = given(z, mass, 2 * np.log(z) - exposure(hazard, HISTORY) * z)
    further = np.maximum(hazard(TIMES, 1) - hazard(4, 1), 0)
    count = model.predict_mean_count(HISTORY, TIMES, given=True).loc["new"]
    assert_allclose(count, z @ posterior * further, 1e-5)
    waiting = model.predict_conditional_survival(HISTORY, TIMES).iloc[-1]
    assert_allclose(waiting, np.exp(-np.outer(further, z)) @ posterior, 1e-5)
    # The spells are one subject's covariate path.
    along = hazard(2.5, 0) + hazard(6, 1) - hazard(2.5, 1)
    assert_allclose(model.predict_survival(HISTORY, 6), np.exp(-along * z) @ mass, 1e-5)


@pytest.mark.parametrize(("distribution", "alpha"), [("gamma", 1.5), ("lognormal", -1)])
def test_terminal_event_against_quadrature(distribution, alpha):
    model, _ = recurrent_fit(distribution, alpha=alpha)
    events, death = (weibull_hazard(model, p) for p in ("[recurrence]", "[terminal]"))
    z, mass = prior(distribution, model.theta_)
    power, shape = z**model.alpha_, np.log(events(np.e, 0) / events(1, 0))

    def integrals(weights, since, first=False):
        def integrand(u):
            alive = -power * (death(u, 1) - death(since, 1)) - first * z * events(u, 1)
            return weights @ (z * np.exp(alive)) * shape * events(u, 1) / u

        return [quad(integrand, since, t)[0] if t > since else 0 for t in TIMES]

    count = model.predict_mean_count(ARMS, TIMES)
    assert_allclose(count.loc[1], integrals(mass, 0), 2e-5)
    first = model.predict_cumulative_incidence(ARMS, "recurrence", TIMES)
    assert_allclose(first.loc[1], integrals(mass, 0, True), atol=5e-5)
    alive = np.exp(-np.outer(death(TIMES, 1), power)) @ mass
    assert_allclose(model.predict_survival_function(ARMS, TIMES).loc[1], alive, 1e-6)
    dead = model.predict_cumulative_incidence(ARMS, "terminal", TIMES)
    assert_allclose(1 - dead.loc[1], alive, 1e-6)
    assert_allclose(np.exp(-death(model.predict(ARMS)[1], 1) * power) @ mass, 0.5, 1e-6)

    shown = exposure(events, HISTORY) * z + exposure(death, HISTORY) * power
    posterior = given(z, mass, 2 * np.log(z) - shown)
    assert_allclose(model.predict_frailty(HISTORY), z @ posterior, 1e-6)
    count = model.predict_mean_count(HISTORY, TIMES, given=True)
    assert_allclose(count.loc["new"], integrals(posterior, 4), 2e-5)
    further = np.maximum(death(TIMES, 1) - death(4, 1), 0)
    alive = np.exp(-np.outer(further, power)) @ posterior
    assert_allclose(
        model.predict_conditional_survival(HISTORY, TIMES), [alive] * 3, 1e-6
    )
    died = HISTORY.assign(death=[0, 0, 1])
    assert not model.predict_mean_count(died, TIMES, given=True).to_numpy().any()
    assert_allclose(model.predict_conditional_survival(died, TIMES), [[1, 1, 0, 0]] * 3)


def test_counts_under_cox_are_sums_over_every_jump():
    records = spells(alpha=1.5, n=150)
    records[["start", "time"]] = np.ceil(records[["start", "time"]] * 50) / 50  # ties
    records = records[records["start"] < records["time"]]
    roles = {"entry": "start", "strata": "site", "terminal_event": "death"}
    with allowing_own_warnings():
        model = SharedFrailtyModel("x", **roles).fit(records)
    z, mass = prior("gamma", model.theta_)
    grid = np.append(0, np.unique(records["time"]))
    for row, (x, site) in enumerate(ARMS.to_numpy()):
        data = MarginData.of_times(grid)._replace(
            covariates=np.full((1, len(grid)), x), stratum=np.full(len(grid), int(site))
        )
        events, death = (
            margin.cumulative_hazard_anywhere(data)[:, None]
            for margin in model._model.margins.margins
        )
        alive = np.exp(-death[:-1] * z**model.alpha_)
        reached = grid[1:] <= np.array(TIMES)[:, None]
        count = reached @ (alive * np.diff(events * z, axis=0)) @ mass
        assert_allclose(model.predict_mean_count(ARMS, TIMES).loc[row], count, 2e-5)
        first = reached @ (alive * -np.diff(np.exp(-events * z), axis=0)) @ mass
        predicted = model.predict_cumulative_incidence(ARMS, 0, TIMES).loc[row]
        assert_allclose(predicted, first, atol=1e-4)


def test_a_split_spell_and_an_empty_one_wait_for_the_same_event():
    model, _ = recurrent_fit(baseline="cox")
    whole = model.predict_conditional_survival(HISTORY, TIMES).to_numpy()
    split = HISTORY.iloc[[2, 0, 1, 2]].assign(start=[3, 0, 1, 2.5], time=[4, 1, 2.5, 3])
    assert_allclose(
        model.predict_conditional_survival(split, TIMES), whole[[2, 0, 1, 2]]
    )
    # The remedy for a history that ends in an event.
    fresh = HISTORY.assign(time=[1, 2.5, 2.5])
    curve = model.predict_conditional_survival(fresh, [2.5, 4, 9]).iloc[-1]
    assert curve[2.5] == 1
    assert_allclose(curve[9] / curve[4], whole[2, -1])


def test_a_late_entry_tells_on_the_frailty_only_under_truncation():
    records = lifetimes(n=150).assign(start=lambda d: 2.0 + d["cluster"] % 3)
    records = records[
        records.eval("time > start").groupby(records["cluster"]).transform("all")
    ]
    new = pd.DataFrame({"start": [2, 3], "time": [5, 3], "event": [1, 0], "x": [0, 1]})
    for truncation, known in (("cluster", new.assign(start=0)), (None, new)):
        options = {"baseline": "weibull", "entry": "start", "theta": 0.8}
        with allowing_own_warnings():
            model = SharedFrailtyModel("x", truncation=truncation, **options)
            hazard = weibull_hazard(model.fit(records))
        expected = 1.8 / (1 + 0.8 * exposure(hazard, known))
        assert_allclose(model.predict_frailty(new.assign(cluster=0)), expected)
        with pytest.raises(NotAvailableError, match="lifetimes or gap times"):
            model.predict_mean_count(new, TIMES)


def test_an_event_before_the_first_jump_leaves_a_stable_frailty_finite():
    model, records = recurrent_fit("stable", "cox")
    new = HISTORY.iloc[:1].assign(time=records["time"].min() / 2)
    assert 1 < model.predict_frailty(new).item() < 1e6
    assert model.predict_frailty(new.assign(event=0)).item() == np.inf
    with pytest.raises(ValueError, match="infinite mean"):
        model.predict_mean_count(new.assign(event=0), TIMES, given=True)


def test_the_interval_of_a_large_study_is_the_posterior():
    records = lifetimes("lognormal", n=2000)
    model = SharedFrailtyModel("x", distribution="lognormal", baseline="weibull")
    hazard, one = weibull_hazard(model.fit(records)), records[:3]
    z, mass = prior("lognormal", model.theta_, 20_000)
    posterior = given(
        z, mass, one["event"].sum() * np.log(z) - exposure(hazard, one) * z
    )
    _, *ends = model.predict_frailty(one, level=0.8)
    assert_allclose(np.ravel(ends), np.interp([0.1, 0.9], posterior.cumsum(), z), 0.01)


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_the_interval_keeps_a_width_at_independence(baseline):
    records = lifetimes(n=30, size=2, theta=1e-9)
    records["cluster"] = np.minimum(rank := records["time"].rank() - 1, 59 - rank)
    with allowing_own_warnings():
        model = SharedFrailtyModel("x", baseline=baseline).fit(records)
    estimate, lower, upper = model.predict_frailty(records, level=0.95)
    assert model.theta_ == 0
    assert (estimate == 1).all()
    assert (lower < 0.8).all()
    assert (upper > 1.2).all()


def test_counts_are_refused_where_events_are_no_poisson_process():
    records = spells()
    records["earlier"] = records.groupby("cluster").cumcount().clip(upper=1)
    gaps = records.assign(time=records["time"] - records["start"], start=0.0)
    for model, table, message in [
        (SharedFrailtyModel("x"), gaps, "gap times"),
        (SharedFrailtyModel("x", entry="start"), gaps, "gap times"),
        (SharedFrailtyModel("x", entry="start", strata="earlier"), records, "stratum"),
        (SharedFrailtyModel("earlier", entry="start"), records, "term 'earlier'"),
    ]:
        with allowing_own_warnings():
            model.fit(table)
        with pytest.raises(ValueError, match=message):
            model.predict_mean_count(table, TIMES)
    records["marker"] = np.random.default_rng(0).normal(size=len(records))
    model = SharedFrailtyModel("marker", entry="start").fit(records)
    with pytest.warns(InferenceWarning, match="'marker' changes at events"):
        model.predict_mean_count(records, TIMES)


def test_clusters_of_several_subjects_with_recurrent_events():
    records = spells().assign(cluster=lambda d: d["cluster"] // 2)
    model = SharedFrailtyModel("x", entry="start", baseline="weibull").fit(records)
    expected = weibull_hazard(model)(TIMES, 1)
    assert_allclose(model.predict_mean_count(ARMS, TIMES).loc[1], expected)
    with pytest.raises(ValueError, match="several subjects"):
        model.predict_mean_count(records, TIMES, given=True)
    middle = (records["start"] + records["time"]) / 2
    split = pd.concat(
        [records.assign(time=middle, event=False), records.assign(start=middle)]
    )
    with pytest.warns(DataWarning, match="continued by others"):
        model.predict_conditional_survival(split, TIMES)


def test_times_past_a_cox_baseline_warn():
    model, records = recurrent_fit(baseline="cox")
    last = records["time"].max()
    model.predict_mean_count(ARMS, [last])
    with pytest.warns(ExtrapolationWarning, match="no later event is counted"):
        model.predict_mean_count(ARMS, [1.05 * last])
    with pytest.warns(ExtrapolationWarning, match="upper bound"):  # though H is large
        model.predict_survival_function(ARMS.assign(x=5), [2 * last])
    with pytest.warns(ExtrapolationWarning, match="too frail"):
        model.predict_frailty(HISTORY.assign(time=[1, 2.5, 2 * last]))


def test_intervals_outlive_the_data_under_a_parametric_baseline():
    model, _ = recurrent_fit()
    bare = pickle.loads(pickle.dumps(deepcopy(model).remove_data()))
    for fit in ("predict_frailty", "predict_mean_count", "predict"):
        times = [TIMES] if fit == "predict_mean_count" else []
        before, after = (
            getattr(m, fit)(HISTORY, *times, level=0.9) for m in (model, bare)
        )
        assert_allclose(after, before)
    assert not hasattr(model, "predict_cumulative_incidence")


def test_the_counts_interval_is_that_of_the_hazard():
    model, _ = recurrent_fit(baseline="exponential")
    row = model.summary().loc["lambda_"]
    _, lower, upper = model.predict_mean_count(ARMS[:1], [6], level=0.95)
    ends = [lower.iloc[0, 0], upper.iloc[0, 0]]
    assert_allclose(ends, [6 / row["upper"], 6 / row["lower"]], 2e-3)


@pytest.mark.slow
def test_the_intervals_hold_the_true_frailties_of_30_clusters():
    covered = []
    for seed in range(40):
        records = lifetimes(n=30, seed=seed)
        with allowing_own_warnings():
            model = SharedFrailtyModel("x").fit(records)
        _, lower, upper = model.predict_frailty(records, level=0.95)
        covered.append(records.groupby("cluster")["z"].first().between(lower, upper))
    assert 0.92 < np.mean(covered) < 0.97
