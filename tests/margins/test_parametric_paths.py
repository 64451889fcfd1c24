"""Parametric margins along covariate paths, against likelihoods written out here."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from lifelines import LogNormalAFTFitter, WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import kstest
from support import ROOT

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel, IndependenceCopula
from skcopula._data.covariate_path import CovariatePath
from skcopula._data.outcomes import MarginData
from skcopula._inference.simulate.parametric_bootstrap import parametric_bootstrap
from skcopula._margins.parametric.named import fit_named
from skcopula._utils import silenced
from skcopula.datasets import load_heart

EPISODES = {"entry": "start", "time": "stop", "subject": "person"}
PROPORTIONAL = ["weibull", "exponential", "gompertz", "spline", "piecewise"]


def study(n_clusters=150, sizes=(1, 2, 3, 4), seed=0, terminal=False):
    """Clayton clusters in days. A dose, a ward and an exposure change up to twice."""
    rng, rows = np.random.default_rng(seed), []
    for cluster in range(n_clusters):
        twin, weight = bool(cluster % 2), int(rng.integers(1, 4))
        theta = 2.0 if twin else 0.8
        frailty, people = rng.gamma(1 / theta), []
        for _ in range(rng.choice(sizes)):
            left = np.log1p(rng.exponential() / frailty) / theta
            cuts = [0, *np.sort(rng.uniform(0, 500, rng.integers(3))), np.inf]
            pieces, life = [], np.inf
            for start, stop in pairwise(cuts):
                dose, log_size = rng.normal(size=2) * [1, 0.4] + [0, 9]
                pieces.append((start, stop, dose, rng.choice(["a", "b"]), log_size))
                risk = np.exp(0.5 * dose + log_size - 9)
                end = 400 * ((start / 400) ** 1.4 + max(left, 0) / risk) ** (1 / 1.4)
                if left > 0 and end <= stop:
                    life = end
                left -= risk * ((stop / 400) ** 1.4 - (start / 400) ** 1.4)
            people.append((life, pieces))
        limit = rng.uniform(300, 900)
        limit = min(limit, people[1][0]) if terminal else limit
        for person, (life, pieces) in enumerate(people):
            end = min(life, limit)
            who = cluster, person, twin, weight
            rows += [
                (*who, start, min(stop, end), *values, int(life <= min(stop, limit)))
                for start, stop, *values in pieces
                if start < end
            ]
    names = "cluster person twin weight start stop dose ward log_size event"
    return pd.DataFrame(rows, columns=names.split())


def fitted(copula, records, formula="dose + offset(log_size)", **options):
    return ClusteredSurvivalModel(copula, formula, **EPISODES | options).fit(records)


def log_likelihoods(records, values):
    """Each cluster's, under independence and under Clayton, at named parameters."""

    def by_row(name):
        column = np.full(len(records), values.get(name, np.nan))
        for labels in (records.ward, records.person.astype(str)):
            for label in labels.unique():
                if f"{name}[{label}]" in values:
                    column[(labels == label).to_numpy()] = values[f"{name}[{label}]"]
        return column

    start, stop, dose, event, cluster, twin, log_size = (
        records[name].to_numpy()
        for name in ["start", "stop", "dose", "event", "cluster", "twin", "log_size"]
    )
    scale, shape = np.exp(by_row("lambda_")), np.exp(by_row("rho_"))
    risk = np.exp(by_row("dose") * dose + log_size)
    gain = risk * ((stop / scale) ** shape - (start / scale) ** shape)
    log_hazard = event * np.log(risk * shape / scale * (stop / scale) ** (shape - 1))
    _, first, person = np.unique(
        cluster * 10 + records.person.to_numpy(), return_index=True, return_inverse=True
    )
    H, failed = np.bincount(person, gain), np.bincount(person, event)
    home = cluster[first]
    theta = np.exp(values["theta"] + values.get("twin", 0) * twin[first])
    n_failed, of_cluster = (
        np.bincount(home, failed),
        theta[np.diff(home, prepend=-1) > 0],
    )
    total = 1 + np.bincount(home, np.expm1(theta * H))
    joint = np.bincount(home, failed * theta * H)
    joint -= (1 / of_cluster + n_failed) * np.log(total)
    joint += sum((k < n_failed) * np.log1p(k * of_cluster) for k in range(4))
    direct = np.bincount(cluster, log_hazard)
    return direct - np.bincount(home, H), direct + joint


def derivative(function, point, step=1e-4):
    steps = step * np.eye(len(point))
    return (
        np.array([function(point + e) - function(point - e) for e in steps]) / step / 2
    )


def on_log_scales(model):
    """The summary's estimates and errors, with logs of the positive parameters."""
    with silenced():
        table = model.summary(errors="sandwich").drop("kendall_tau", errors="ignore")
    positive = table.index.str.match(r"lambda_|rho_|theta$")
    estimate, error = table.estimate.copy(), table.se.copy()
    error[positive] /= estimate[positive]
    estimate[positive] = np.log(estimate[positive])
    names = [
        "twin" if "twin" in name else "theta" if "Intercept" in name else name
        for name in table.index
    ]
    return names, estimate.to_numpy(), error.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (method, options)
        for method in ("ifm", "mle")
        for options in (
            {},
            {"strata": "ward", "dependence": "twin", "weights": "weight"},
        )
    ]
    + [("mle", {"member": "person"})],
)
def test_fits_solve_the_equations_of_a_likelihood_written_out(method, options):
    terminal = {"terminal": "1"} if "member" in options else {}
    records = study(sizes=(2,), terminal=True) if terminal else study()
    copula = ClaytonSurvivalCopula(method=method, weight_type="frequency", **terminal)
    with silenced():
        model = fitted(copula, records, **options)
    names, estimate, error = on_log_scales(model)
    weight = records.groupby("cluster").weight.first().to_numpy()
    weight = weight if "weights" in options else np.ones(len(weight))
    jointly = np.isin(names, ["theta", "twin"]) | (method == "mle")

    def both(point):
        return np.array(log_likelihoods(records, dict(zip(names, point, strict=True))))

    def scores(point):
        alone, joint = derivative(both, point, 1e-5).transpose(1, 0, 2)
        return np.where(jointly[:, None], joint, alone)

    assert_allclose(model.score_samples(records), both(estimate)[1], rtol=1e-9)
    slopes = derivative(lambda point: scores(point) @ weight, estimate).T
    influence = np.linalg.solve(slopes, scores(estimate))
    assert_allclose(influence @ weight, 0, atol=1e-5)  # the step to the solution
    assert_allclose(error, np.sqrt(influence**2 @ weight), rtol=1e-3)


@pytest.mark.parametrize("subject", [None, "id"])
def test_weibull_fit_to_the_heart_transplants_is_that_of_flexsurv(subject):
    path = ROOT / "tests" / "reference" / "counting_process.json"
    reference = json.loads(path.read_text())["heart"]["weibull"]["newton_polished"]
    terms = ["age", "year", "surgery", "transplant"]
    model = ClusteredSurvivalModel(
        IndependenceCopula(),
        " + ".join(terms),
        entry="start",
        time="stop",
        cluster="id",
        subject=subject,
    ).fit(load_heart().frame)
    names, *columns = on_log_scales(model)
    table = pd.DataFrame(np.transpose(columns), names)
    table = table.rename({"rho_": "log_shape"})
    for name in [*terms, "log_shape"]:
        expected = reference["estimate"][name], reference["se_robust"][name]
        assert_allclose(table.loc[name], expected, atol=1e-6)
    log_scale = -table.loc["lambda_", 0] * np.exp(table.loc["log_shape", 0])
    assert log_scale == pytest.approx(reference["estimate"]["log_scale"], abs=1e-6)
    assert model.log_likelihood_ == pytest.approx(reference["loglik"], abs=1e-6)


def margin_with_paths(name, stratified, separated=False):
    """A fitted margin, and records whose times lie before, at and after changes."""
    rng, size = np.random.default_rng(1), 240
    counts = rng.integers(3, size=size)
    until = np.concatenate([np.sort(rng.uniform(0, 9, k)) for k in counts])

    def values(k):
        rare = [rng.random(k) < 0.1] if separated else []
        stratum = rng.integers(2, size=k) if stratified else None
        covariates = np.array([rng.normal(size=k), *rare])
        return {"covariates": covariates, "stratum": stratum, "offset": rng.random(k)}

    path = CovariatePath(np.append(0, counts.cumsum()), until, **values(len(until)))
    time = 6 * rng.weibull(1.3, size)
    time[counts.argmax()] = until[path.starts[counts.argmax()]]
    data = MarginData(time, rng.random(size) < 0.7, path=path, **values(size))
    if separated:
        episodes = data.episodes()[0]
        exposed = episodes.covariates[1][np.isin(episodes.time, time)] > 0
        data = data._replace(event=data.event & ~exposed)
    return fit_named(name, data.episodes()[0], ("a", "b"), "all"), data


@pytest.mark.parametrize("name", PROPORTIONAL)
@pytest.mark.parametrize("form", [(False, False), (True, False), (True, True)])
def test_a_margin_agrees_with_itself_along_paths(name, form):
    margin, data = margin_with_paths(name, *form)
    assert margin.infinite(("x", "rare")[: 1 + form[1]]).any() == form[1]
    cumulative = margin.cumulative_hazard(data)
    # By hand: the episodes, without their offsets, at each of their ends.
    episodes, record = data.episodes()
    plain = episodes._replace(offset=None)
    ends = [
        margin.cumulative_hazard_anywhere(plain.at(t))
        for t in (plain.entry, plain.time)
    ]
    gain = (ends[1] - ends[0]) * np.exp(episodes.offset)
    assert_allclose(cumulative, np.bincount(record, gain), rtol=1e-12)
    assert margin.log_likelihood(data) == pytest.approx(margin.log_likelihood(episodes))
    reached = data.at(margin.inverse(cumulative, data))
    assert_allclose(margin.cumulative_hazard(reached), cumulative, rtol=1e-9)

    def log_likelihood(params):
        return margin.with_params(params).log_likelihood(data.take(slice(60)))

    scores = margin.marginal_scores(data)
    slope = derivative(log_likelihood, margin.params, 1e-6)
    assert_allclose(scores[:, :60].sum(axis=1), slope, atol=1e-5)
    assert_allclose(scores.sum(axis=1), 0, atol=1e-5)
    by_episode = margin.influence(episodes, [])[0]
    summed = [np.bincount(record, row) for row in by_episode]
    assert_allclose(margin.influence(data, [])[0], summed, atol=1e-9)


def test_a_bounded_hazard_has_its_total_along_a_path():
    margin, data = margin_with_paths("gompertz", False)
    margin = margin.with_params(np.array([0.0, -1.0, 0.3]))
    total = margin.total_hazard(data)
    assert_allclose(total, margin.cumulative_hazard(data.at(data.time + 1e4)))
    assert np.isinf(margin.inverse(1.001 * total, data)).all()
    assert np.isfinite(margin.inverse(0.999 * total, data)).all()


@pytest.mark.parametrize("name", PROPORTIONAL)
def test_an_offset_of_a_covariate_takes_that_much_off_its_coefficient(name):
    records = study().assign(known=lambda d: 0.7 * d.dose - 25)
    with silenced():
        free, shifted = (
            fitted(ClaytonSurvivalCopula(margins=name), records, formula).summary()
            for formula in ("dose", "dose + offset(known)")
        )
    shifted.loc["dose", "estimate"] += 0.7
    cells = ["theta", "dose"], ["estimate", "se"]
    assert_allclose(shifted.loc[cells], free.loc[cells], rtol=1e-6)


def test_a_covariate_may_be_constant_in_the_last_episodes():
    records = study()
    last = ~records.duplicated(["cluster", "person"], keep="last")
    records["dose"] = np.where(last, 0.0, records.dose)
    with silenced():
        model = fitted(IndependenceCopula(), records)
    assert 0 < model.summary().loc["dose", "se"] < 1


@pytest.mark.parametrize(
    "margins", ["lognormal", "loglogistic", "weibull-cure", WeibullAFTFitter()]
)
def test_other_margins_refuse_offsets_and_paths(margins):
    records = study(60)
    with silenced():
        for family in (ClaytonSurvivalCopula, IndependenceCopula):
            with pytest.raises(ValueError, match="proportional hazards"):
                fitted(family(margins=margins), records, "dose")
        with pytest.raises(ValueError, match="offset"):
            fitted(IndependenceCopula(margins=margins), records)
        constant = records.assign(dose=records.cluster % 3)
        model = fitted(ClaytonSurvivalCopula(margins=margins), constant, "dose")
    with pytest.raises(ValueError, match="proportional hazards"):
        model.predict_survival_function(records, [100])


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["lognormal", LogNormalAFTFitter()])
def test_records_without_a_subject_are_late_entries_as_in_lifelines(margins):
    records = study(60)
    with silenced():
        loose = fitted(
            IndependenceCopula(margins=margins), records, "dose", subject=None
        )
    alone = LogNormalAFTFitter().fit(
        records, "stop", "event", entry_col="start", formula="dose"
    )
    assert loose.log_likelihood_ == pytest.approx(alone.log_likelihood_, abs=1e-3)


PATH = pd.DataFrame(
    {
        "cluster": 0,
        "person": [0, 0, 0, 1, 1],
        "start": [0, 100, 250, 0, 180],
        "stop": [100, 250, 260, 180, 260],
        "dose": [-1.0, 2.0, 0.0, 1.0, -1.5],
        "log_size": [9.0, 8.5, 9.4, 9.0, 9.0],
        "event": 0,
    }
)


@pytest.fixture(scope="module")
def illness():
    """A model with a terminal event, theta, and H and h of each person of `PATH`."""
    records = study(sizes=(2,), terminal=True)
    with silenced():
        model = fitted(ClaytonSurvivalCopula(terminal="1"), records, member="person")
        values = model.summary().estimate

    def curves(person, time):
        rows = PATH[PATH.person == person]
        scale, shape, effect = (
            values[f"{n}[{person}]"] for n in ("lambda_", "rho_", "dose")
        )
        risk = np.exp(effect * rows.dose + rows.log_size).to_numpy()
        cuts = np.append(rows.start, np.inf)
        H = risk @ np.diff((np.minimum(cuts, time) / scale) ** shape)
        now = risk[np.searchsorted(cuts, time) - 1]
        return H, now * shape / scale * (time / scale) ** (shape - 1)

    return model, values["theta"], curves


def test_predictions_follow_the_path_and_carry_its_last_values_on(illness):
    model, theta, curves = illness
    times = [50, 100, 200, 600]

    def joint(first, second):
        terms = np.exp(theta * curves(0, first)[0]) + np.exp(
            theta * curves(1, second)[0]
        )
        return (terms - 1) ** (-1 / theta)

    def density(time):
        H, hazard = curves(0, time)
        return joint(time, time) ** (1 + theta) * np.exp(theta * H) * hazard

    survival = model.predict_survival_function(PATH, times).to_numpy()
    assert_allclose(survival[0], [np.exp(-curves(0, t)[0]) for t in times], rtol=1e-9)
    assert_allclose(model.predict_survival(PATH, 200), joint(200, 200), rtol=1e-9)
    assert curves(0, model.predict(PATH).iloc[0])[0] == pytest.approx(np.log(2))
    later = model.predict_conditional_survival(PATH, [600]).iloc[0, 0]
    assert later == pytest.approx(joint(600, 260) / joint(260, 260), rel=1e-9)
    incidence = model.predict_cumulative_incidence(PATH, "0", [600]).iloc[0, 0]
    exact = quad(density, 0, 600, points=[100, 180, 250])[0]
    assert incidence == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_draws_follow_the_path(illness):
    model, _, curves = illness
    design = pd.concat([PATH] * 400, ignore_index=True)
    design["cluster"] = np.arange(len(design)) // len(PATH)
    drawn = model.sample(design, random_state=0)
    deaths = drawn.stop[(drawn.person == 1) & (drawn.event == 1)]
    assert len(deaths) == 400
    assert kstest([curves(1, time)[0] for time in deaths], "expon").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_the_parametric_bootstrap_keeps_paths_and_offsets(margins):
    with silenced():
        result = fitted(
            ClaytonSurvivalCopula(margins=margins), study()
        )._predictor.result
        simulation = parametric_bootstrap(result.model, result.outcomes)
        rng = np.random.default_rng(0)
        refits = [result.specification.fit(simulation.draw(rng)) for _ in range(8)]
    effects = [fit.model.margins.parameters().linked[-1] for fit in (result, *refits)]
    # One refit's standard error is about 0.06.
    assert np.mean(effects[1:]) == pytest.approx(effects[0], abs=0.07)


def test_each_record_counts_with_its_own_weight_in_the_score():
    records = study(60).assign(weight=lambda d: 1 + np.arange(len(d)) % 3)
    options = {"entry": "start", "time": "stop"}
    copula = IndependenceCopula(weight_type="sampling")
    weighted = ClusteredSurvivalModel(copula, "dose", weights="weight", **options)
    copies = records.loc[records.index.repeat(records.weight)].reset_index()
    with silenced():
        weighted.fit(records)
        plain = ClusteredSurvivalModel(copula, "dose", **options).fit(copies)
    # Sampling weights are scaled: the clusters' means over their follow-up average 1.
    days = records.stop - records.start
    sums = pd.DataFrame({"days": days, "weighted": days * records.weight})
    sums = sums.groupby(records.cluster).sum()
    unit = (sums.weighted / sums.days).mean()
    assert unit * weighted.log_likelihood_ == pytest.approx(plain.log_likelihood_)
    assert unit * weighted.score(records) == pytest.approx(plain.score(copies))
