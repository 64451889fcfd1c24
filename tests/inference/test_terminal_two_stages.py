"""Under terminal=, method="ifm" fits the terminal margin alone, and then the rest."""

import pickle
import warnings

import numpy as np
import pytest
from lifelines import CoxPHFitter, WeibullFitter
from scipy.optimize import root
from support import allowing_own_warnings
from terminal_support import SHAPE, TRUTH, regression, row, trial

from skcopula import ClaytonSurvivalCopula, CopulaRegressor
from skcopula._inference.fit import full_likelihood
from skcopula._inference.semicompeting.two_stage import TerminalFirstResult
from skcopula.datasets import load_colon
from skcopula.exceptions import BoundaryWarning, MisfitWarning


def wide(records):
    """Relapse and then death, as (time, event) pairs."""
    return records[["time", "event"]].to_numpy().reshape(-1, 4)


def textbook_scores(point, X, treated):
    """Stacked scores of theta, and each margin's log scale, log shape and effect."""

    def log_likelihoods(at):
        theta, (log_scale, log_shape, effect) = at[0], at[1:].reshape(2, 3).T[..., None]
        time, event, shape = X[:, ::2].T, X[:, 1::2].T, np.exp(log_shape)
        log_h = shape * (np.log(time) - log_scale) + effect * treated
        cumulative, log_hazard = np.exp(log_h), log_h + log_shape - np.log(time)
        joint = event.prod(axis=0) * np.log(1 + theta)
        joint += (event * (log_hazard + theta * cumulative)).sum(axis=0)
        total = np.exp(theta * cumulative).sum(axis=0) - 1
        joint -= (1 / theta + event.sum(axis=0)) * np.log(total)
        return joint, event[1] * log_hazard[1] - cumulative[1]

    steps = enumerate(1e-20j * np.eye(7))
    return np.array([log_likelihoods(point + h)[j > 3].imag * 1e20 for j, h in steps])


@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_the_textbooks_two_step_estimate(weighted):
    records = trial(250, 0, days=True)
    X, treated = wide(records), records["treated"].to_numpy(float)[::2]
    weight = 1.0 + weighted * (np.arange(250) % 3)

    def total(point):
        return textbook_scores(point, X, treated) @ weight

    point = root(total, [2, 6.5, 0.3, -0.6, 7, 0.3, 0], tol=1e-12).x
    slopes = [(total(point + h) - total(point - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
    influence = np.linalg.solve(
        np.transpose(slopes), textbook_scores(point, X, treated)
    )
    se = np.sqrt(influence**2 @ weight)
    logged = np.isin(np.arange(7), [1, 2, 4, 5])
    point = np.where(logged, np.exp(point), point)

    model = CopulaRegressor(ClaytonSurvivalCopula(terminal=1, method="ifm"))
    model.fit(treated[:, None], X, sample_weight=weight if weighted else None)
    table = model.summary(errors="sandwich").drop("kendall_tau")
    np.testing.assert_allclose(table["estimate"], point, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(table["se"], np.where(logged, point, 1) * se, rtol=1e-4)


def test_the_terminal_margin_is_that_of_lifelines_and_the_other_allows_for_it():
    X = wide(trial(300, 1, late=True))
    model = ClaytonSurvivalCopula(terminal=1, method="ifm").fit(X)
    alone = WeibullFitter().fit(X[:, 2], X[:, 3])
    assert model.method_ == "ifm"
    np.testing.assert_allclose(model.margins_[1].params_, alone.params_, rtol=1e-4)
    with allowing_own_warnings():
        se = model.summary()["se"].iloc[2:4]
    np.testing.assert_allclose(model.margins_[0].summary["se(coef)"], se, rtol=1e-6)


def test_the_colon_trial_keeps_its_benefit():
    records = load_colon().frame
    records["kind"] = records["etype"].map({1: "relapse", 2: "death"})
    records["chemo"] = (records["rx"] == "Lev+5FU").astype(int)
    deaths = records.query("kind == 'death'")[["time", "status", "chemo", "node4"]]
    cox = CoxPHFitter().fit(deaths, "time", "status").summary.loc["chemo"]
    roles = {"event": "status", "cluster": "id"}
    model = regression("chemo + node4", roles=roles, margins="spline", method="ifm")
    with allowing_own_warnings():
        table = model.fit(records).summary()
    np.testing.assert_allclose(
        table.loc["chemo[death]"].filter(like="hazard_ratio"),
        cox.filter(like="exp(coef)"),
        atol=0.005,
    )


def seen_at_visits(records):
    relapsed = (records["kind"] == "relapse") & (records["event"] == 1)
    end = records.groupby("cluster")["time"].transform("max")
    visit = np.floor(records["time"] / 90) * 90
    upper = np.where(records["event"], records["time"], np.inf)
    return records.assign(
        lower=records["time"].mask(relapsed, visit),
        upper=np.where(relapsed, np.minimum(visit + 90, end), upper),
    )


@pytest.mark.parametrize(
    "roles",
    [{}, {"strata": "site"}, {"dependence": "z"}, {"time": ("lower", "upper")}],
    ids=str,
)
def test_three_members_give_the_truth(roles):
    records = seen_at_visits(trial(800, 2, members=[*TRUTH], days=True))
    if "time" in roles:
        records = records.drop(columns=["time", "event"])
    table = regression(roles=roles, method="ifm").fit(records).summary()
    for member, (_, effect) in TRUTH.items():
        estimate, se = row(table, "treated", member)[["estimate", "se"]]
        assert abs(estimate - effect) < 3.5 * se < 0.4
    theta = np.log(2) if "dependence" in roles else 2.0
    assert abs(table["estimate"].iloc[0] - theta) < 3.5 * table["se"].iloc[0]


def test_the_jackknife_agrees_and_the_model_outlives_its_data():
    model = ClaytonSurvivalCopula(terminal=1, method="ifm").fit(wide(trial(80, 3)))
    sandwich = model.summary(errors="sandwich")
    jackknife = model.summary(errors="jackknife")
    np.testing.assert_allclose(jackknife["se"], sandwich["se"], rtol=0.12)
    seen = model.predict_cumulative_incidence(0, [500], level=0.95)
    stored = pickle.loads(pickle.dumps(model))
    assert isinstance(stored._result, TerminalFirstResult)
    stored = pickle.loads(pickle.dumps(stored.remove_data()))
    assert stored.summary(errors="sandwich").equals(sandwich)
    again = stored.predict_cumulative_incidence(0, [500], level=0.95)
    np.testing.assert_allclose(again, seen)


def test_at_independence_the_interval_is_near_that_of_one_stage():
    relapse, death = np.random.default_rng(0).weibull(1.3, (2, 400))
    order = np.argsort(death[:80])  # some negative dependence
    relapse[order] = np.sort(relapse[:80])[::-1]
    X = np.c_[np.minimum(relapse, death), relapse < death, death, np.ones(400)]
    ends = []
    for method in ("ifm", "mle"):
        with allowing_own_warnings(), pytest.warns(BoundaryWarning):
            model = ClaytonSurvivalCopula(terminal=1, method=method).fit(X)
            ends.append(model.summary().loc["theta", "upper"])
    assert ends[0] == pytest.approx(ends[1], rel=0.05) and ends[0] > 0


def test_what_has_no_margin_to_fit_alone_is_refused():
    X = wide(trial(100, 4))
    first = np.c_[X[:, :2], X[:, 0], 1 - X[:, 1]]
    with pytest.raises(ValueError, match="censor each other.*Leave method at 'auto'"):
        ClaytonSurvivalCopula(terminal="all", method="ifm").fit(first)
    late = regression(roles={"entry": "entry"}, method="ifm")
    with pytest.raises(ValueError, match="With entry times, two stages are biased"):
        late.fit(trial(100, 4, days=True).assign(entry=0.5))


def test_patients_who_are_lost_at_relapse_need_one_stage():
    X = wide(trial(600, 5))
    lost = (X[:, 1] == 1) & (np.arange(600) % 2 == 0)
    X[lost, 2], X[lost, 3] = X[lost, 0], 0
    with pytest.warns(MisfitWarning, match="keeps ending.*method='mle'"):
        ClaytonSurvivalCopula(terminal=1, method="ifm").fit(X)
    with allowing_own_warnings():
        model = ClaytonSurvivalCopula(terminal=1, method="mle").fit(X)
        estimate, se = model.summary().iloc[4, :2]
        moved = model.check_assumptions().loc["margins moved by one stage"]
    assert abs(estimate - TRUTH["death"][0]) < 3.5 * se
    assert "biases a margin that is fitted alone" in moved["finding"]


def test_small_studies_that_have_no_maximum_stop_soon(monkeypatch):
    calls, evaluate = [], full_likelihood._evaluate
    monkeypatch.setattr(
        full_likelihood, "_evaluate", lambda *a: calls.append(1) or evaluate(*a)
    )
    model, converged = regression(roles={"dependence": "z"}), []
    for seed in range(8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            converged.append(model.fit(trial(20, seed, theta=1.0)).converged_)
    assert not all(converged)
    assert len(calls) < 4_000  # one search that stalls can take 10,000


@pytest.mark.slow
def test_intervals_cover():
    truth = {"theta": 2.0, "rho_[relapse]": SHAPE, "lambda_[relapse]": 700.0}
    truth |= {"treated[relapse]": -0.6, "treated[death]": 0.0}
    covered = []
    for seed in range(250):
        with allowing_own_warnings():
            table = regression(method="ifm").fit(trial(300, seed, days=True)).summary()
        lower, upper = table.loc[[*truth], ["lower", "upper"]].to_numpy().T
        covered.append((lower < [*truth.values()]) & (upper > [*truth.values()]))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.042)  # 3 se
