"""Standard errors, profile intervals, tests and reports of shared frailty models."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import reference, shared_table

from skcopula import SharedFrailtyModel, datasets
from skcopula.exceptions import BoundaryWarning, NotAvailableError

REFERENCE = reference("frailty.json")
SPELLS = {"entry": "tstart", "time": "tstop", "event": "status", "cluster": "id"}
ENDS = ["lower", "upper"]


@cache
def study(name):
    """A reference study, and the options that fit it."""
    frame = getattr(datasets, f"load_{name}")().frame
    options = {"ties": "breslow", "event": "status", "cluster": "id"}
    if name == "kidney":
        return frame.assign(female=frame["sex"] - 1), "age + female", options
    if name == "rats":
        frame = frame.assign(male=1 * (frame["sex"] == "m"))
        return frame, "rx + male", options | {"cluster": "litter"}
    return frame, "treat + age", options | SPELLS


def fit(name, records=None, **changes):
    frame, formula, options = study(name)
    model = SharedFrailtyModel(formula, **options | changes)
    return model.fit(frame if records is None else records)


def clusters(n, size, seed, theta=0.5):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n), size)
    frailty = rng.gamma(1 / theta, theta, n)[cluster] if theta else 1.0
    columns = {"treated": cluster % 2, "own": rng.normal(size=n * size)}
    life = 300 * rng.exponential(size=n * size) / frailty / np.exp(columns["own"] / 3)
    columns |= {"time": np.minimum(life, 600), "event": life < 600}
    return pd.DataFrame({"cluster": cluster} | columns)


def until_death(n, seed, theta=0.6):
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        z, x = rng.gamma(1 / theta, theta) if theta else 1.0, subject % 2
        end = min(900 * rng.exponential() / z, 700)
        times = np.sort(rng.uniform(0, end, rng.poisson(z * end / (150 + 100 * x))))
        for entry, time in zip([0, *times], [*times, end], strict=True):
            rows.append((subject, x, entry, time, time < end, time == end < 700))
    names = ["cluster", "x", "entry", "time", "event", "death"]
    return pd.DataFrame(rows, columns=names)


def joint(records, **options):
    model = SharedFrailtyModel("x", entry="entry", terminal_event="death", **options)
    return model.fit(records)


@pytest.mark.parametrize("errors", ["auto", "hessian"])
@pytest.mark.parametrize("name", ["kidney", "rats", "cgd"])
def test_errors_and_the_interval_match_the_exact_fit(name, errors):
    exact, table = REFERENCE[name]["exact_gamma"], fit(name).summary(errors=errors)
    assert [*table.index] == ["theta", "kendall_tau", *exact["terms"]]
    assert_allclose(table["se"].iloc[2:], exact["se_adjusted"], atol=1e-6)
    assert_allclose(table.loc["theta", "se"], exact["se_theta"], atol=1e-6)
    ends = np.array(exact["theta_interval"])
    assert_allclose(table.loc["theta", ENDS], ends, atol=2e-6)
    assert_allclose(table.loc["kendall_tau", ENDS], ends / (ends + 2), atol=2e-6)
    gain = exact["loglik"] - REFERENCE[name]["emfrail_gamma"]["loglik_no_frailty"]
    assert_allclose(table.loc["theta", "p"], stats.chi2.sf(2 * gain, 1) / 2, rtol=1e-5)


def test_a_fixed_theta_has_no_error_and_adds_none():
    exact = REFERENCE["kidney"]["exact_gamma"]
    table = fit("kidney", theta=exact["theta"]).summary()
    assert_allclose(table["se"].iloc[2:], exact["se_fixed_theta"], atol=1e-6)
    assert table.loc["theta", ["se", *ENDS, "p"]].isna().all()


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
@pytest.mark.parametrize("distribution", ["gamma", "stable", "lognormal"])
def test_the_likelihood_has_fallen_by_the_cutoff_at_both_ends(distribution, baseline):
    records = clusters(40, 5, seed=1)
    model = SharedFrailtyModel("own", distribution=distribution, baseline=baseline)
    best = model.fit(records).log_likelihood_
    for end in model.summary(0.9, "hessian").loc["theta", ENDS]:
        fall = best - model.set_params(theta=end).fit(records).log_likelihood_
        assert_allclose(2 * fall, stats.chi2.ppf(0.9, 1), atol=2e-5)


def test_a_covariate_of_the_cluster_has_the_clusters_degrees_of_freedom():
    table = SharedFrailtyModel("treated + own").fit(clusters(30, 40, seed=2)).summary()
    quantile = (table["upper"] - table["estimate"]) / table["se"]
    assert_allclose(quantile["treated"], stats.t.ppf(0.975, 28), atol=2e-3)
    assert_allclose(quantile["own"], stats.norm.ppf(0.975), atol=2e-3)


def test_few_clusters_take_the_jackknife_and_a_longer_interval_of_theta():
    records = clusters(10, 8, seed=3)
    model = SharedFrailtyModel("treated + own")
    refits = [
        model.fit(records[records["cluster"] != left]).coef_ for left in range(10)
    ]
    table, plain = model.fit(records).summary(), model.summary(errors="hessian")
    assert_allclose(table["se"].iloc[2:], 3 * np.std(refits, axis=0), rtol=1e-4)
    assert table.loc["theta", "upper"] > 1.2 * plain.loc["theta", "upper"]


@pytest.mark.slow
def test_the_sandwich_and_the_jackknife_agree_in_many_clusters():
    model = SharedFrailtyModel("treated + own").fit(clusters(120, 3, seed=4))
    sandwich, jackknife = (model.summary(errors=e) for e in ("sandwich", "jackknife"))
    assert_allclose(sandwich["se"], jackknife["se"], rtol=0.08)


@pytest.mark.parametrize("errors", ["auto", "sandwich"])
def test_frequencies_are_copies(errors):
    frame = study("cgd")[0].assign(w=lambda rows: 1 + rows["id"] % 2)
    copies = frame[frame["w"] == 2].assign(id=lambda rows: -rows["id"])
    weighted = fit("cgd", frame, weights="w").summary(errors=errors)
    repeated = fit("cgd", pd.concat([frame, copies])).summary(errors=errors)
    pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-4)


@pytest.mark.slow
def test_sampling_weights_take_robust_errors_on_any_scale():
    frame = study("cgd")[0].assign(w=lambda rows: 0.7 + rows["id"] % 3)
    model = fit("cgd", frame, weights="w")
    scaled = fit("cgd", frame.assign(w=frame["w"] * 13.1), weights="w")
    assert model.summary().columns.name in ("sandwich", "partial jackknife")
    pd.testing.assert_frame_equal(model.summary(), scaled.summary(), rtol=1e-5)
    with pytest.raises(ValueError, match="sampling"):
        model.summary(errors="hessian")


@pytest.mark.parametrize("errors", ["auto", "sandwich"])
def test_splitting_records_changes_nothing(errors):
    frame = study("cgd")[0]
    middle = (frame["tstart"] + frame["tstop"]) / 2
    halves = [frame.assign(tstop=middle, status=0), frame.assign(tstart=middle)]
    split = fit("cgd", pd.concat(halves)).summary(errors=errors)
    pd.testing.assert_frame_equal(split, fit("cgd").summary(errors=errors), rtol=1e-5)


def test_a_curve_s_interval_is_that_of_the_dense_information():
    frame, at = study("kidney")[0], 100.0
    model, exact = fit("kidney"), REFERENCE["kidney"]["exact_gamma"]
    x, failed = frame[["age", "female"]].to_numpy(), frame["status"].to_numpy()
    knots, tied = np.unique(frame["time"][failed == 1], return_counts=True)
    exposed = frame["time"].to_numpy()[:, None] >= knots
    member = pd.get_dummies(frame["id"]).to_numpy(float)
    events, new = failed @ member, np.array([40.0, 1.0])

    def score(point):
        theta, risk, jumps = point[0], np.exp(x @ point[1:3]), np.exp(point[3:])
        hazard = risk * (exposed @ jumps)
        total = hazard @ member
        z = (1 + theta * events) / (1 + theta * total)
        of_theta = np.log1p(theta * total) / theta**2 - z * total / theta
        of_theta += (events > 1) / (1 + theta)
        of_jumps = tied - jumps * (member @ z * risk @ exposed)
        return np.r_[of_theta.sum(), (failed - member @ z * hazard) @ x, of_jumps]

    def log_hazard(point):
        total = np.exp(new @ point[1:3]) * np.exp(point[3:]) @ (knots <= at)
        return np.log(np.log1p(point[0] * total) / point[0])

    def derivative(function):
        steps = 1e-20j * np.eye(len(point))
        return np.array([function(point + step).imag * 1e20 for step in steps])

    point = np.r_[exact["theta"], exact["coef"], np.zeros(len(knots))]
    for _ in range(300):  # Breslow's jumps at the posterior means
        point[3:] += np.log(tied / (tied - score(point)[3:]))
    gradient = derivative(log_hazard)
    se = np.sqrt(gradient @ np.linalg.solve(-derivative(score), gradient))
    expected = np.exp(-np.exp(log_hazard(point) + np.array([1, -1]) * 1.959964 * se))
    row = pd.DataFrame({"age": [40], "female": [1]})
    found = model.predict_survival_function(row, [at], level=0.95, errors="hessian")
    assert_allclose(np.ravel([found.lower, found.upper]), expected, rtol=2e-4)


def test_without_a_frailty_the_interval_starts_at_zero():
    records = clusters(40, 4, seed=0, theta=0)
    with pytest.warns(BoundaryWarning):
        model = SharedFrailtyModel("own").fit(records)
    with pytest.warns(BoundaryWarning):
        row = model.summary(errors="hessian").loc["theta"]
    assert (row["lower"], row["p"]) == (0, 1)
    at_end = SharedFrailtyModel("own", theta=row["upper"]).fit(records)
    fall = model.log_likelihood_ - at_end.log_likelihood_
    assert_allclose(2 * fall, stats.chi2.ppf(0.95, 1), atol=2e-5)


@pytest.mark.slow
def test_the_joint_model_s_errors_match_the_exact_fit():
    exact = REFERENCE["joint"]["colorectal:weibull"]["se"]
    columns = {"entry": "start", "time": "stop", "cluster": "id"}
    model = SharedFrailtyModel(
        "combination + resection", baseline="weibull", terminal_event="death", **columns
    )
    se = model.fit(shared_table("colorectal.csv")).summary()["se"]
    rows = {"theta": "theta", "alpha": "alpha"}
    rows["death:resection"] = "resection[terminal]"
    rows["recurrence:resection"] = "resection[recurrence]"
    assert_allclose(se[[*rows.values()]], [exact[name] for name in rows], atol=1e-4)


@pytest.mark.slow
def test_the_joint_model_s_test_and_report(capsys):
    records = until_death(80, seed=5)
    model = joint(records)
    ratio = 2 * (model.log_likelihood_ - joint(records, theta=0).log_likelihood_)
    table = model.summary()
    assert_allclose(table.loc["theta", "p"], stats.chi2.sf(ratio, 2), 1e-5)
    assert 0 < table.loc["alpha", "lower"] < model.alpha_ < table.loc["alpha", "upper"]
    model.print_summary()
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert f"records {len(records)}" in lines
    assert f"events {records['event'].sum()}" in lines
    assert f"terminal events {records['death'].sum()}" in lines


@pytest.mark.slow
def test_alpha_is_unknown_where_the_frailty_may_be_absent():
    table = joint(until_death(60, seed=2, theta=0), baseline="weibull").summary()
    assert table.loc["theta", "estimate"] > table.loc["theta", "lower"] == 0
    assert table.loc["alpha", ENDS].tolist() == [-np.inf, np.inf]
    assert table.loc["alpha", "p"] >= table.loc["theta", "p"] > 0.05


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_summaries_outlive_the_data(baseline):
    whole = fit("cgd", baseline=baseline)
    small = pickle.loads(pickle.dumps(fit("cgd", baseline=baseline).remove_data()))
    for level in (0.3, 0.85, 0.95, 0.999):
        for errors in ("auto", "hessian", "sandwich"):
            tables = [model.summary(level, errors) for model in (whole, small)]
            pd.testing.assert_frame_equal(*tables, rtol=1e-3)
    pd.testing.assert_frame_equal(whole.covariance_, small.covariance_)
    if baseline != "cox":
        assert_allclose(small.aic_, 2 * 5 - 2 * whole.log_likelihood_)
        assert_allclose(small.bic_ - small.aic_, 5 * (np.log(128) - 2))
    assert small._repr_html_() == whole._repr_html_()
    with pytest.raises(NotAvailableError, match="remove_data"):
        small.summary(1 - 1e-9)
