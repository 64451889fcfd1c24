"""The Gaussian copula's three structures, against integrals done by other means."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import assert_binomial

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    GaussianCopula,
    make_ifm_pipeline,
    make_intervals,
    make_pairs,
)
from skcopula._copulas.base import Copula
from skcopula._copulas.elliptical.gaussian import Gaussian
from skcopula._copulas.elliptical.gaussian_nested import NestedGaussian
from skcopula._data.hazards import Hazards
from skcopula.diagnostics import compare, likelihood_ratio_test
from skcopula.exceptions import BoundaryWarning, InferenceWarning

NORMAL, WEIBULL, CENSORING = stats.norm(), stats.weibull_min(1.5), stats.expon(scale=3)
MATRIX = np.array(
    [[1, 0.6, -0.3, 0.2], [0.6, 1, -0.2, 0.4], [-0.3, -0.2, 1, 0], [0.2, 0.4, 0, 1]]
)


def mixed_rows(shape, seed):
    """Exact, right-censored and interval-censored members in equal shares."""
    rng = np.random.default_rng(seed)
    kind, H = rng.integers(3, size=shape), rng.exponential(size=shape)
    increment = np.where(kind == 2, rng.exponential(size=shape), np.inf)
    return Hazards(H, kind == 0, increment=increment)


def given_mean(rows, mean, scale):
    """Each member's log-likelihood, if its normal score has this mean and scale."""
    H, event, increment = (
        array.ravel() for array in (rows.cumulative, rows.event, rows.increment)
    )
    lower, upper = NORMAL.isf(np.exp(-H)), NORMAL.isf(np.exp(-H - increment))
    distribution = stats.norm(mean[..., None], scale)
    density = distribution.logpdf(lower) - NORMAL.logpdf(lower) - H
    chance = np.maximum(
        distribution.sf(lower) - distribution.sf(upper),
        distribution.cdf(upper) - distribution.cdf(lower),
    )
    return np.where(event, density, np.log(np.maximum(chance, 1e-300)))


def log_mean_over_normal(logs, grid):
    """The trapezoid rule along the last axis."""
    return logsumexp(logs + NORMAL.logpdf(grid), axis=-1) + np.log(grid[1] - grid[0])


@pytest.mark.parametrize("theta", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("size", [3, 40])
def test_exchangeable_members_are_independent_given_one_factor(theta, size):
    rows, grid = mixed_rows((size, 1), size), np.linspace(-8, 8, 2001)
    logs = given_mean(rows, np.sqrt(theta) * grid, np.sqrt(1 - theta)).sum(axis=-1)
    expected = log_mean_over_normal(logs, grid)
    assert Gaussian().log_likelihood((theta,), rows) == pytest.approx(
        expected, abs=1e-9
    )


def test_a_cluster_of_a_million():
    levels, copies = np.array([[0.2], [0.9], [0.5], [1.4]]), 250_000
    kinds = Hazards(levels, levels > 0.6, increment=np.full((4, 1), np.inf))
    grid = np.linspace(-1, 3, 40_001)
    logs = copies * given_mean(kinds, np.sqrt(0.3) * grid, np.sqrt(0.7)).sum(axis=-1)
    rows = Hazards(levels.repeat(copies, axis=0), kinds.event.repeat(copies, axis=0))
    actual = Gaussian().log_likelihood((0.3,), rows)
    assert actual == pytest.approx(log_mean_over_normal(logs, grid), abs=1e-6)


@pytest.mark.parametrize(("theta", "partial"), [(0.2, 0.5), (0, 0.5), (0.6, 0)])
def test_subclusters_are_independent_given_two_factors(theta, partial):
    subcluster = np.array([0, 1, 0, 2, 1, 0, 3])
    rows, grid = mixed_rows((7, 1), 1), np.linspace(-8, 8, 121)
    mean = np.sqrt(theta) * grid[:, None] + np.sqrt((1 - theta) * partial) * grid
    logs = given_mean(rows, mean, np.sqrt((1 - theta) * (1 - partial)))
    inner = sum(
        log_mean_over_normal(logs[..., subcluster == mark].sum(axis=-1), grid)
        for mark in range(4)
    )
    marked = rows._replace(subcluster=subcluster[:, None])
    actual = NestedGaussian().log_likelihood((theta, partial), marked)
    assert actual == pytest.approx(log_mean_over_normal(inner, grid), abs=1e-9)


@pytest.mark.parametrize(
    ("copula", "params"), [(Gaussian(), (0.4,)), (NestedGaussian(), (0.3, 0.5))]
)
def test_derivatives_with_intervals_match_differences(copula, params):
    rows = mixed_rows((6, 5), 2)._replace(subcluster=np.indices((6, 5))[0] % 3)
    terms, step = copula.terms(params, rows), 1e-6

    def slope(change):
        up, down = (copula.log_likelihood(*change(s)) for s in (step, -step))
        return pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-6)

    for actual, unit in zip(terms.d_params, np.eye(len(params)), strict=True):
        assert actual == slope(lambda s, unit=unit: (tuple(params + s * unit), rows))
    first = np.eye(6)[:, :1]
    assert terms.gradient.cumulative[0] == slope(
        lambda s: (params, rows._replace(cumulative=rows.cumulative + s * first))
    )
    assert terms.gradient.increment[0] == slope(
        lambda s: (params, rows._replace(increment=rows.increment + s * first))
    )


@pytest.mark.parametrize(
    ("copula", "params"),
    [(Gaussian(), (0.4,)), (Gaussian(), (0.95,)), (NestedGaussian(), (0.3, 0.5))],
)
def test_large_clusters_share_a_posterior_for_their_conditionals(copula, params):
    rows = mixed_rows((12, 3), 3)._replace(subcluster=np.indices((12, 3))[0] % 5)
    rows.event[:, 0], rows.increment[:, 0], rows.cumulative[:2, 0] = False, np.inf, 0.0
    places = np.nonzero(~rows.event)
    reach = np.minimum(rows.increment[places], 3.0)
    later = rows.cumulative[places] + np.array([[0.0], [0.1], [0.9]]) * reach
    actual = copula.conditional_log_survival(params, rows, places, later)
    ratios = Copula.conditional_log_survival(copula, params, rows, places, later)
    assert np.exp(actual) == pytest.approx(np.exp(ratios), abs=1e-9)


def hospitals(n_hospitals, n_patients, between, within, seed=0):
    """Two eyes for each patient, drawn without the package."""
    rng = np.random.default_rng(seed)
    patient = np.arange(n_hospitals * n_patients).repeat(2)
    hospital = patient // n_patients
    z = np.sqrt(between) * rng.normal(size=n_hospitals)[hospital]
    z += np.sqrt(within - between) * rng.normal(size=patient[-1] + 1)[patient]
    z += np.sqrt(1 - within) * rng.normal(size=len(z))
    life, stop = WEIBULL.isf(NORMAL.sf(z)), rng.exponential(3, len(z))
    observed = {"time": np.minimum(life, stop), "event": life <= stop}
    return pd.DataFrame(
        {"cluster": hospital, "patient": patient % n_patients, **observed}
    )


def nested(**options):
    return ClusteredSurvivalModel(GaussianCopula(**options), subcluster="patient")


@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_both_levels_are_recovered_with_their_taus(method):
    records = hospitals(150, 5, 0.2, 0.6)
    model = nested(method=method).fit(records)
    table = model.summary()
    for prefix, truth in (("", 0.2), ("subcluster_", 0.6)):
        theta, tau = table.loc[f"{prefix}theta"], table.loc[f"{prefix}kendall_tau"]
        assert abs(theta["estimate"] - truth) < 4 * theta["se"] < 0.2
        assert theta["estimate"] == getattr(model, f"{prefix}theta_")
        assert tau["estimate"] == getattr(model, f"{prefix}kendall_tau_")
        assert np.sin(np.pi / 2 * tau["estimate"]) == pytest.approx(theta["estimate"])
        assert tau["lower"] < tau["estimate"] < tau["upper"]
    reopened = pickle.loads(pickle.dumps(model))
    shuffled = records.sample(frac=1, random_state=0)
    assert reopened.score(shuffled) == pytest.approx(model.score(records))
    redrawn = nested().fit(model.sample(records, random_state=1))
    assert redrawn.theta_ == pytest.approx(model.theta_, abs=0.15)
    assert redrawn.subcluster_theta_ == pytest.approx(model.subcluster_theta_, abs=0.1)


def test_subclusters_that_add_nothing_give_the_exchangeable_fit():
    records = hospitals(60, 3, 0.4, 0.4)
    rank = records.groupby("cluster")["time"].rank().astype(int) - 1
    records["patient"] = np.minimum(rank, 5 - rank)  # the first with the last
    with pytest.warns(BoundaryWarning, match="at the exchangeable model"):
        model = nested(method="mle").fit(records)
    plain = ClusteredSurvivalModel(GaussianCopula(method="mle")).fit(records)
    assert model.subcluster_theta_ == pytest.approx(plain.theta_, abs=1e-6)
    assert likelihood_ratio_test(plain, model).method == "boundary mixture"


@pytest.mark.parametrize(
    ("model", "patient", "message"),
    [
        (nested(), lambda table: table.index, "No subcluster has two records"),
        (nested(), 1, "No cluster has two subclusters"),
        (nested(structure="unstructured"), 1, "Use one of them"),
        (nested(structure="nested"), 1, "pass subcluster="),
        (nested().set_params(copula=ClaytonSurvivalCopula()), 1, "Use GaussianCopula"),
    ],
)
def test_subclusters_that_cannot_be_used(model, patient, message):
    with pytest.raises(ValueError, match=message):
        model.fit(hospitals(10, 3, 0.2, 0.6).assign(patient=patient))


def unstructured(**options):
    return GaussianCopula(structure="unstructured", **options)


def with_matrix(matrix, distribution=WEIBULL, **options):
    margins = [distribution] * len(matrix)
    return GaussianCopula.from_params(
        matrix, margins, structure="unstructured", **options
    )


@pytest.mark.parametrize(("size", "tolerance"), [(2, 1e-11), (4, 1e-5), (10, 5e-3)])
def test_a_matrix_of_equal_correlations_scores_as_the_exchangeable(size, tolerance):
    same = GaussianCopula.from_params(0.5, [WEIBULL] * size)
    X = same.sample(30, censoring=stats.expon(scale=0.7), random_state=0)
    actual = with_matrix(0.5 + 0.5 * np.eye(size)).score_samples(X)
    assert actual == pytest.approx(same.score_samples(X), abs=tolerance)


def test_a_matrix_with_negative_entries_against_scipy():
    model, times = with_matrix(MATRIX, stats.expon()), np.array([0.3, 1.1, 0.6, 0.2])
    z, distribution = (
        NORMAL.isf(np.exp(-times)),
        stats.multivariate_normal(cov=MATRIX, seed=0),
    )
    exact = distribution.logpdf(z) - NORMAL.logpdf(z).sum() - times.sum()
    assert model.score(make_pairs([times], [[1] * 4])) == pytest.approx(exact)
    assert model.predict_survival([times]) == pytest.approx(
        distribution.cdf(-z), abs=1e-4
    )
    drawn = model.sample(20_000, random_state=0)[:, ::2]
    assert_binomial(
        (drawn > times).all(axis=1).mean(), distribution.cdf(-z), len(drawn)
    )


@pytest.mark.parametrize("visits", [False, True])
def test_a_matrix_is_recovered_despite_absent_members(visits):
    X = with_matrix(MATRIX).sample(600, censoring=CENSORING, random_state=0)
    time, event = X[:, ::2], X[:, 1::2]
    time[:100, 0] = event[:100, 0] = time[100:200, 3] = event[100:200, 3] = np.nan
    if visits:
        lower = np.where(event == 1, np.floor(4 * time) / 4, time)
        X = make_intervals(lower, np.where(event == 0, np.inf, lower + 0.25))
    model = unstructured().fit(X)
    table, above = model.summary(), np.triu_indices(4, 1)
    thetas, taus = table.iloc[:6], table.iloc[6:12]
    assert (thetas.index[1], taus.index[1]) == ("theta[1, 3]", "kendall_tau[1, 3]")
    assert thetas["estimate"].tolist() == model.correlation_[above].tolist()
    assert taus["estimate"].to_numpy() == pytest.approx(model.kendall_tau_[above])
    assert (abs(thetas["estimate"] - MATRIX[above]) < 4 * thetas["se"]).all()
    assert table["se"].iloc[:12].between(0.02, 0.07).all()
    assert pickle.loads(pickle.dumps(model)).score(X) == model.score(X)


def test_a_pairs_entry_in_the_matrix_is_that_of_the_pair_alone():
    X = with_matrix(MATRIX).sample(200, censoring=CENSORING, random_state=0)
    whole, pair = unstructured().fit(X), GaussianCopula().fit(X[:, 2:6])
    expected = pair.summary().loc["theta"].tolist()
    assert whole.summary().loc["theta[2, 3]"].tolist() == pytest.approx(expected, 1e-5)
    staged = make_ifm_pipeline(unstructured()).fit(X)
    assert staged.correlation_ == pytest.approx(whole.correlation_)
    table = compare({"one": GaussianCopula(), "six": unstructured()}, X, cv=2)
    assert table["n_parameters"].to_dict() == {"six": 14, "one": 9}
    assert table.index[0] == "six"
    assert table["theta"].isna().tolist() == [True, False]


def seen_in_pairs(correlations):
    """Three members, of which each row shows two."""
    X = np.full((len(correlations), 100, 3, 2), np.nan)
    for rows, (pair, theta) in zip(X, correlations.items(), strict=True):
        truth = GaussianCopula.from_params(theta, [WEIBULL] * 2)
        rows[:, pair] = truth.sample(100, random_state=0).reshape(-1, 2, 2)
    return X.reshape(-1, 6)


def test_pairs_that_contradict_each_other_still_give_a_valid_matrix():
    X = seen_in_pairs({(0, 1): 0.9, (0, 2): 0.9, (1, 2): -0.9})
    with pytest.warns(InferenceWarning, match="make no valid matrix"):
        model = unstructured().fit(X)
    assert np.linalg.eigvalsh(model.correlation_)[0] > 0
    assert np.isfinite(model.score(X))


def test_members_that_never_meet_are_independent_given_the_rest():
    with pytest.warns(InferenceWarning, match=r"say nothing of theta\[2, 3\]"):
        model = unstructured().fit(seen_in_pairs({(0, 1): 0.6, (0, 2): -0.5}))
    matrix = model.correlation_
    assert matrix[1, 2] == pytest.approx(matrix[0, 1] * matrix[0, 2], abs=0.02)


def test_a_joint_fit_of_a_matrix_needs_two_members():
    X = with_matrix(MATRIX, terminal=1).sample(150, random_state=0)
    late = make_pairs(X[:, ::2], X[:, 1::2], X[:, ::2] / 9)
    for options, data, pair in [
        ({"method": "mle"}, X, X[:, :4]),
        ({"terminal": 1}, X, X[:, :4]),
        ({}, late, late.iloc[:, :6]),
    ]:
        with pytest.raises(ValueError, match="pair by pair.*structure='exchangeable'"):
            unstructured(**options).fit(data)
        actual = unstructured(**options).fit(pair).correlation_[0, 1]
        assert actual == pytest.approx(GaussianCopula(**options).fit(pair).theta_)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(11), "at most 10 members.*'exchangeable'"),
        (1.9 * np.eye(3) - 0.9, "positive definite"),
        (np.triu(MATRIX), "symmetric"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(ValueError, match=message):
        with_matrix(matrix)
