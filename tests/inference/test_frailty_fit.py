"""The maximum of a frailty model's likelihood, against references and quadrature."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy.stats import gamma, norm
from sklearn.exceptions import ConvergenceWarning
from support import reference, shared_table

from skcopula import ClusteredSurvivalModel, GumbelHougaardCopula, SharedFrailtyModel
from skcopula._numerics.conjugate_gradients import conjugate_gradients
from skcopula.datasets import load_cgd, load_kidney, load_rats
from skcopula.exceptions import BoundaryWarning, MisfitWarning

# The checks of a model's form are tested elsewhere, and these studies fail some.
pytestmark = pytest.mark.filterwarnings("ignore::skcopula.exceptions.MisfitWarning")
close = partial(np.testing.assert_allclose, rtol=0)

EXACT = reference("frailty.json")
KIDNEY = load_kidney().frame.assign(female=lambda table: 1 * (table["sex"] == 2))
RATS = load_rats().frame.assign(male=lambda table: 1 * (table["sex"] == "m"))
CGD = load_cgd().frame
STUDIES = {
    "kidney": (KIDNEY, "age + female", {"cluster": "id"}),
    "rats": (RATS, "rx + male", {"cluster": "litter"}),
    "cgd": (CGD, "treat + age", {"cluster": "id", "entry": "tstart", "time": "tstop"}),
}


def fit_study(name, **options):
    table, formula, columns = STUDIES[name]
    return SharedFrailtyModel(formula, event="status", **columns, **options).fit(table)


def estimates(model):
    return np.append(model.theta_, model.coef_)


@pytest.mark.parametrize("name", STUDIES)
def test_the_exact_gamma_fit(name):
    model, exact = fit_study(name, ties="breslow"), EXACT[name]["exact_gamma"]
    close(estimates(model), [exact["theta"], *exact["coef"]], atol=1e-6)
    close(model.log_likelihood_, exact["loglik"], atol=1e-9)
    close(model.frailty_[:8], exact["frailty"], atol=1e-6)
    margin = model._result.model.margins[0]
    at_zero = np.exp(-model.coef_.to_numpy() @ margin.center)
    curve = margin.cumulative[np.searchsorted(margin.knots, exact["times"], "right")]
    close(curve * at_zero, exact["baseline_cumhaz"], atol=1e-5)


@pytest.mark.parametrize("name", STUDIES)
def test_efrons_rule_is_coxphs(name):
    model, coxph = fit_study(name), EXACT[name]["coxph_gamma_efron_default"]
    # By default coxph stops early: under Breslow's rule it is this far from the truth.
    close(model.theta_, coxph["theta"], atol=3e-4)
    close(model.coef_, [*coxph["coef"].values()], atol=5e-3)
    assert 0 <= model.log_likelihood_ - coxph["loglik"] < 2e-4


@pytest.mark.parametrize("name", ["rats", "cgd"])
def test_the_stable_fit_is_frailtyems(name):
    model = fit_study(name, distribution="stable", ties="breslow")
    peer = EXACT[name]["emfrail_stable"]
    close(estimates(model), [peer["alpha"], *peer["coef"].values()], atol=1e-3)
    close(model.log_likelihood_, peer["loglik"], atol=1e-5)


def test_the_weibull_fit_is_parfms():
    model, peer = fit_study("kidney", baseline="weibull"), EXACT["kidney"]
    peer = peer["parfm_weibull_gamma"]
    ours = model.summary()["estimate"]
    rate = ours["lambda_"] ** -ours["rho_"]
    values = [ours["theta"], ours["rho_"], rate, ours["age"], ours["female"]]
    close(values, [*peer["estimate"].values()], atol=1e-5)
    close(model.log_likelihood_, peer["loglik"], atol=1e-8)


@pytest.mark.parametrize("name", ["readmission", "colorectal"])
def test_the_exact_joint_fit(name):
    exact = EXACT["joint"][f"{name}:weibull"]
    terms = [key[6:] for key in exact["estimate"] if key.startswith("death:")]
    model = SharedFrailtyModel(
        " + ".join(terms),
        baseline="weibull",
        entry="start",
        time="stop",
        cluster="id",
        terminal_event="death",
    ).fit(shared_table(f"{name}.csv"))
    ours = [model.theta_, model.alpha_, *model.coef_, *model.terminal_coef_]
    close(ours, [*exact["estimate"].values()][4:], atol=1e-5)
    close(model.log_likelihood_, exact["loglik"], atol=1e-7)
    close(model.frailty_[:8], exact["frailty_posterior_mean"], atol=1e-5)


def test_the_exact_joint_fit_under_coxs_baseline():
    exact = EXACT["joint"]["readmission:cox_alpha_1"]
    options = {"entry": "start", "time": "stop", "cluster": "id", "ties": "breslow"}
    model = SharedFrailtyModel(
        "chemo + female + dukesC + dukesD", terminal_event="death", **options
    )
    result = model.fit(shared_table("readmission.csv"))._result
    start = replace(result.model.dependence, values=(1.0, 1.0), fixed={"alpha"})
    best = result.specification.likelihood(result.model, result.outcomes).maximize(
        start
    )
    close(best.dependence.values[0], exact["theta"], atol=1e-6)
    close(best.margins.parameters().values, exact["coef"], atol=1e-6)
    close(best.log_likelihood, exact["loglik"], atol=1e-7)


def test_a_stable_frailty_on_weibull_is_the_one_stage_gumbel_hougaard_fit():
    ours = fit_study("rats", distribution="stable", baseline="weibull")
    copula = GumbelHougaardCopula(margins="weibull", method="mle")
    other = ClusteredSurvivalModel(
        copula, "rx + male", event="status", cluster="litter"
    )
    table = other.fit(RATS).summary()["estimate"]
    close(ours.theta_, table["theta"], atol=1e-6)
    close(ours.coef_ * ours.theta_, table[["rx", "male"]], atol=1e-5)
    close(ours.log_likelihood_, other.log_likelihood_, atol=1e-8)


# A likelihood that shares no code with the package.

LOG_Z = np.linspace(-40, 12, 2601)


def frailty_weights(distribution, theta):
    if distribution == "gamma":
        density = gamma.pdf(np.exp(LOG_Z), 1 / theta, scale=theta) * np.exp(LOG_Z)
    else:
        density = norm.pdf(LOG_Z, scale=theta**0.5)
    return density * (LOG_Z[1] - LOG_Z[0])


def by_quadrature(table, weights, cumulative, log_hazard, truncated):
    """The log-likelihood, from the conditional H at a column, and log h."""
    total = partial(np.bincount, table["cluster"].factorize()[0])
    events, at_entry = total(table["event"]), total(cumulative("entry"))
    hazard = total(cumulative("time")) - (0 if truncated else at_entry)
    kernel = np.exp(np.outer(events, LOG_Z) - np.outer(hazard, np.exp(LOG_Z)))
    value = log_hazard[table["event"]].sum() + np.log(kernel @ weights).sum()
    if truncated:
        value -= np.log(np.exp(-np.outer(at_entry, np.exp(LOG_Z))) @ weights).sum()
    return value


def late_study(n_clusters=60, seed=0):
    """Clusters of three that outlived their entry, with strata and an offset."""
    rng, size = np.random.default_rng(seed), 3 * n_clusters
    x, offset = rng.normal(size=size), rng.uniform(-0.5, 0.5, size)
    cluster, stratum = np.arange(size) // 3, rng.integers(2, size=size)
    rate = rng.gamma(1.25, 0.8, n_clusters)[cluster] * np.exp(x / 2 + offset + stratum)
    life = np.ceil(20 * (rng.exponential(size=size) / rate) ** 0.7)
    entry = rng.integers(0, 6, size) * rng.integers(2, size=n_clusters)[cluster]
    table = pd.DataFrame({"x": x, "o": offset, "stratum": stratum, "entry": entry})
    table = table.assign(cluster=cluster, time=np.minimum(life, 25), event=life <= 25)
    return table[(life > entry).reshape(-1, 3).all(axis=1)[cluster]]


LATE = late_study()
late_model = partial(
    SharedFrailtyModel, "x + offset(o)", entry="entry", strata="stratum"
)


def assert_is_maximum(function, point, value):
    close(function(point), value, atol=1e-7)
    for direction in 1e-4 * np.random.default_rng(0).normal(size=(3, len(point))):
        up, down = function(point + direction), function(point - direction)
        assert abs(up - down) < 1e-2 * (2 * function(point) - up - down)


@pytest.mark.parametrize("truncation", [None, "cluster"])
@pytest.mark.parametrize("distribution", ["gamma", "lognormal"])
def test_a_weibull_fit_maximises_the_integral(distribution, truncation):
    options = {"distribution": distribution, "truncation": truncation}
    model = late_model(baseline="weibull", **options).fit(LATE)
    names = ["theta", "lambda_[0]", "lambda_[1]", "rho_[0]", "rho_[1]"]
    fitted = model._result.parameters()
    values = pd.Series(fitted.values, fitted.names)

    def log_likelihood(point):
        theta, *baseline = np.exp(point[:-1])
        scale, shape = np.reshape(baseline, (2, 2))[:, LATE["stratum"]]
        risk = np.exp(point[-1] * LATE["x"] + LATE["o"])

        def cumulative(column):
            return (LATE[column] / scale) ** shape * risk

        log_hazard = np.log(cumulative("time") * shape / LATE["time"])
        weights = frailty_weights(distribution, theta)
        return by_quadrature(LATE, weights, cumulative, log_hazard, truncation)

    point = np.append(np.log(values[names]), values["x"])
    assert_is_maximum(log_likelihood, point, model.log_likelihood_)


@pytest.mark.parametrize("truncation", [None, "cluster"])
@pytest.mark.parametrize("distribution", ["gamma", "lognormal"])
def test_a_cox_fit_maximises_the_integral(distribution, truncation):
    options = {"distribution": distribution, "truncation": truncation}
    model = late_model(ties="breslow", **options).fit(LATE)
    margin = model._result.model.margins[0]
    own = LATE["stratum"].to_numpy()[:, None] == margin.knot_strata
    at_event = own & (LATE["time"].to_numpy()[:, None] == margin.knots)
    counts = at_event[LATE["event"]].sum(axis=0)

    def log_likelihood(point):
        log_risk = point[1] * (LATE["x"] - margin.center[0]) + LATE["o"]

        def cumulative(column):
            reached = own & (LATE[column].to_numpy()[:, None] >= margin.knots)
            return reached @ np.exp(point[2:]) * np.exp(log_risk)

        weights = frailty_weights(distribution, np.exp(point[0]))
        log_hazard = at_event @ point[2:] + log_risk
        full = by_quadrature(LATE, weights, cumulative, log_hazard, truncation)
        return full + counts @ (1 - np.log(counts))

    jumps = np.diff(margin.cumulative)[margin.knot_indices - 1]
    point = np.concatenate([[np.log(model.theta_)], model.coef_, np.log(jumps)])
    assert_is_maximum(log_likelihood, point, model.log_likelihood_)


@pytest.mark.parametrize("baseline", ["cox", "gompertz"])
def test_the_influence_is_the_derivative_in_a_clusters_weight(baseline):
    result = late_model(baseline=baseline, truncation="cluster").fit(LATE)._result
    outcomes, specification = result.outcomes, result.specification
    direction = np.random.default_rng(0).normal(size=outcomes.n_clusters)

    def working(step):
        weighted = replace(outcomes, weight=1 + step * direction, sampling=True)
        model = specification.fit(weighted).model
        return np.append(model.dependence.params, model.margins[0].params)

    derivative = (working(1e-3) - working(-1e-3)) / 2e-3
    close(result.estimating_equations().influence() @ direction, derivative, atol=1e-3)


@pytest.mark.parametrize("baseline", ["cox", "exponential", "spline", "piecewise"])
def test_neither_splitting_nor_the_unit_of_time_matters(baseline):
    cut = (LATE["entry"] + LATE["time"]) / 2
    halves = pd.concat([LATE.assign(time=cut, event=False), LATE.assign(entry=cut)])
    halves[["entry", "time"]] *= 86_400
    model = partial(late_model, baseline=baseline, truncation="cluster")
    close(estimates(model().fit(halves)), estimates(model().fit(LATE)), atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_whole_weights_are_repeated_clusters(ties):
    # So many copies that Efron's terms are summed by Gauss's rule.
    table = LATE.assign(copies=1 + 20 * (LATE["cluster"] % 3))
    repeated = table.loc[table.index.repeat(table["copies"])]
    repeated["cluster"] += 1000 * repeated.groupby(level=0).cumcount()
    weighted = late_model(weights="copies", ties=ties).fit(table)
    plain = late_model(ties=ties).fit(repeated.reset_index())
    close(estimates(weighted), estimates(plain), atol=1e-7)
    close(weighted.log_likelihood_, plain.log_likelihood_, atol=1e-6)


def test_at_independence_the_fit_is_coxs():
    with pytest.warns(BoundaryWarning, match="independence"):
        model = fit_study("kidney", distribution="stable")
    with pytest.warns(BoundaryWarning, match="no standard error"):
        model.summary()
    precise = {"precision": 1e-12, "r_precision": 1e-14}
    cox = CoxPHFitter().fit(
        KIDNEY, "time", "status", formula="age + female", fit_options=precise
    )
    assert model.theta_ == 1
    close(model.coef_, cox.params_, atol=1e-5)
    close(model.log_likelihood_, cox.log_likelihood_, atol=1e-8)
    breslow = fit_study("kidney", theta=0, ties="breslow")
    null = EXACT["kidney"]["emfrail_gamma"]["loglik_no_frailty"]
    close(breslow.log_likelihood_, null, atol=1e-8)


def test_a_fixed_theta_stays_as_it_was_given():
    assert fit_study("kidney", theta=0.3).theta_ == 0.3


def strongly_dependent(rng, n_clusters, size, index):
    """A positive stable frailty, by Kanter's representation."""
    u, e = rng.uniform(0, np.pi, n_clusters), rng.exponential(size=n_clusters)
    frailty = np.sin(index * u) / np.sin(u) ** (1 / index)
    frailty *= (np.sin((1 - index) * u) / e) ** (1 / index - 1)
    cluster, x = np.arange(n_clusters).repeat(size), rng.normal(size=n_clusters * size)
    time = (rng.exponential(size=len(x)) / frailty[cluster] / np.exp(x)) ** index
    return pd.DataFrame({"time": time, "event": True, "cluster": cluster, "x": x})


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_a_separated_level_leaves_the_fit_of_the_others(baseline):
    # At this index, a hazard of 1e-9 would still count for 0.01.
    table = strongly_dependent(np.random.default_rng(0), 60, 3, 0.2)
    table["immune"] = table["cluster"] < 10
    table["event"] = ~table["immune"]
    model = partial(SharedFrailtyModel, distribution="stable", baseline=baseline)
    with pytest.warns(ConvergenceWarning, match="separates"):
        whole = model("x + immune").fit(table)
    rest = model("x").fit(table[table["event"]])
    close([whole.theta_, whole.coef_["x"]], estimates(rest), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n_clusters", "size"), [(8, 2), (5, 300)])
@pytest.mark.parametrize("distribution", ["gamma", "stable", "lognormal"])
def test_strong_dependence_converges(distribution, n_clusters, size):
    table = strongly_dependent(np.random.default_rng(0), n_clusters, size, 0.25)
    model = partial(SharedFrailtyModel, "x", distribution=distribution)
    best = model().fit(table)
    assert best.converged_
    for factor in (0.9, 1.1):
        other = model(theta=best.theta_ * factor).fit(table)
        assert other.converged_ and other.log_likelihood_ < best.log_likelihood_


def test_a_baseline_that_grows_for_ever_is_reported():
    # Lifetimes in proportion to their entry are the limit of an infinite baseline.
    rng = np.random.default_rng(0)
    entry = rng.uniform(1, 100, 200)
    time = entry * (1 + rng.exponential(size=200) / rng.gamma(1, 1, 100).repeat(2) / 9)
    table = pd.DataFrame({"entry": entry, "time": time, "event": True})
    table["cluster"] = table.index // 2
    options = {"baseline": "exponential", "entry": "entry", "truncation": "cluster"}
    with pytest.warns(ConvergenceWarning, match="keeps rising"):
        assert not SharedFrailtyModel(theta=3.0, **options).fit(table).converged_
    assert SharedFrailtyModel(theta=0.01, **options).fit(table).converged_


def test_a_spline_that_would_fall_loses_a_knot():
    rng = np.random.default_rng(3)
    frailty = rng.gamma(0.5, 2, 10).repeat(3)
    time = rng.exponential(size=30) / frailty
    time[time > np.median(time)] *= 10
    table = pd.DataFrame({"time": time, "event": True, "cluster": np.arange(30) // 3})
    with pytest.warns(MisfitWarning, match="under this frailty, so it has 4"):
        reduced = SharedFrailtyModel(baseline="spline:5").fit(table)
    assert reduced.converged_
    assert reduced.theta_ == SharedFrailtyModel(baseline="spline:4").fit(table).theta_


def test_a_power_without_a_finite_estimate_has_not_converged():
    # Recurrences that hardly vary, and deaths that their count foretells.
    count = np.tile([1, 2, 3], 15)
    cluster = np.arange(len(count)).repeat(count + 1)
    table = pd.DataFrame({"cluster": cluster})
    step = table.groupby("cluster").cumcount()
    length = (1 + cluster / 1000) / (count[cluster] + 1)
    event = step < count[cluster]
    table = table.assign(start=step * length, time=(step + 1) * length, event=event)
    table["death"] = ~event & (count[cluster] == 3)
    model = SharedFrailtyModel(
        baseline="weibull", theta=0.5, entry="start", terminal_event="death"
    )
    with pytest.warns(BoundaryWarning, match="no finite estimate"):
        assert not model.fit(table).converged_


def test_clusters_with_baselines_of_their_own_are_refused():
    model = partial(SharedFrailtyModel, "rx", event="status", cluster="litter")
    with pytest.raises(ValueError, match="absorbs its frailty"):
        model(strata="own").fit(RATS.assign(own=RATS["litter"]))
    with pytest.raises(ValueError, match="only one cluster"):
        model().fit(RATS.assign(litter=1))


def test_conjugate_gradients_solve_each_row_and_notice_a_saddle():
    rng = np.random.default_rng(0)
    factor, right = rng.normal(size=(12, 30)), rng.normal(size=(3, 12))
    matrix, right[1] = factor @ factor.T, 0.0
    found = conjugate_gradients(lambda x: x @ matrix, right, matrix.diagonal(), 1e-12)
    assert found.solved
    close(found.values, np.linalg.solve(matrix, right.T).T, atol=1e-10)
    found = conjugate_gradients(np.negative, right, np.ones(12), 1e-12)
    assert not found.solved and found.values[0] @ right[0] > 0
