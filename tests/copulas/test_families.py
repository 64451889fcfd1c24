"""Sampling, fitting and prediction for every parametric family."""

import mpmath
import numpy as np
import pytest
from scipy import stats
from support import (
    CONTINUOUS,
    DEPENDENT,
    MULTIVARIATE,
    PARAMETRIC,
    allows_negative,
    assert_binomial,
    further,
    model_at,
    reachable,
    simulate,
    theta_at,
    true_model,
    weibulls,
)

from skcopula import (
    ClaytonSurvivalCopula,
    FrankCopula,
    GaussianCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    JoeCopula,
    PlackettCopula,
    StudentCopula,
    make_intervals,
    make_pairs,
)

CASES = [(cls, 2) for cls in DEPENDENT] + [(cls, 5) for cls in MULTIVARIATE]
ELLIPTICAL = [GaussianCopula, StudentCopula]
SIGNED = [cls for cls in DEPENDENT if allows_negative(cls)]


def assert_recovers(model, cls, tau, n_members):
    table = model.summary()
    truth = {"theta": theta_at(cls, tau), **further(cls, tau)}
    for j, margin in enumerate(weibulls(cls, n_members), start=1):
        truth[f"rho_[{j}]"], truth[f"lambda_[{j}]"] = (
            margin.args[0],
            margin.kwds["scale"],
        )
    for name, value in truth.items():
        assert abs(table.loc[name, "estimate"] - value) < 4 * table.loc[name, "se"], (
            name
        )
    assert table.loc["kendall_tau", "se"] < 0.02


@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize(("cls", "n_members"), CASES)
def test_fit_recovers_what_sample_drew(cls, n_members, method):
    X = simulate(cls, 3000, 0.5, n_members)
    assert 0.15 < 1 - X[:, 1::2].mean() < 0.45
    assert_recovers(cls(method=method).fit(X), cls, 0.5, n_members)


@pytest.mark.parametrize("cls", SIGNED)
def test_negative_dependence_is_recovered(cls):
    assert_recovers(cls().fit(simulate(cls, 3000, -0.5)), cls, -0.5, 2)


@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize("cls", MULTIVARIATE)
def test_clusters_of_unequal_size(cls, method):
    X = simulate(cls, 3000, 0.5, 5).reshape(-1, 5, 2)
    sizes = np.random.default_rng(1).integers(1, 6, len(X))
    X[np.arange(5) >= sizes[:, None]] = np.nan
    assert_recovers(cls(method=method).fit(X), cls, 0.5, 5)


@pytest.mark.parametrize("cls", MULTIVARIATE)
def test_an_absent_member_drops_out(cls):
    X = simulate(cls, 50, n_members=2)
    expected = true_model(cls).score_samples(X)
    for filler in (np.nan, 0.0):
        padded = np.hstack([X, np.full((50, 2), filler)])
        actual = true_model(cls, n_members=3).score_samples(padded)
        assert actual == pytest.approx(expected, rel=1e-12)


def generator_of(cls, theta):
    """The Archimedean generator and its inverse, as textbooks write them."""
    exp, log = mpmath.exp, mpmath.log
    return {
        ClaytonSurvivalCopula: (
            lambda s: (1 + s) ** (-1 / theta),
            lambda u: u**-theta - 1,
        ),
        GumbelHougaardCopula: (
            lambda s: exp(-(s**theta)),
            lambda u: (-log(u)) ** (1 / theta),
        ),
        FrankCopula: (
            lambda s: -log(1 - (1 - exp(-theta)) * exp(-s)) / theta,
            lambda u: -log((1 - exp(-theta * u)) / (1 - exp(-theta))),
        ),
        JoeCopula: (
            lambda s: 1 - (1 - exp(-s)) ** (1 / theta),
            lambda u: -log(1 - (1 - u) ** theta),
        ),
    }[cls]


@pytest.mark.parametrize(
    "cls", [ClaytonSurvivalCopula, GumbelHougaardCopula, FrankCopula, JoeCopula]
)
def test_a_cluster_of_200_matches_high_precision_differentiation(cls):
    theta = theta_at(cls, 0.3)
    model = cls.from_params(theta, [stats.expon()] * 200)
    X = model.sample(1, censoring=stats.expon(scale=4), random_state=0)
    times, events = X[0, ::2], X[0, 1::2] == 1
    assert events.sum() > 100
    with mpmath.workdps(100):
        psi, phi = generator_of(cls, mpmath.mpf(theta))
        total = sum(phi(mpmath.exp(-t)) for t in times)
        # The derivative of that order, by Cauchy's integral on a circle.
        order = int(events.sum())
        radius = min(0.7 * total, mpmath.mpf(order))
        circle = mpmath.unitroots(500)
        mean = sum(psi(total + radius * z) / z**order for z in circle) / len(circle)
        exact = mpmath.log(abs(mean) * mpmath.factorial(order) / radius**order)
        for t in times[events]:
            exact += mpmath.log(mpmath.diff(lambda at: phi(mpmath.exp(-at)), t))
    assert model.score(X) == pytest.approx(float(exact), rel=1e-9)


@pytest.mark.parametrize("cls", MULTIVARIATE)
def test_clusters_of_200_can_be_fitted(cls):
    truth = model_at(cls, 0.3, [stats.weibull_min(1.5)] * 200)
    X = truth.sample(60, censoring=stats.expon(scale=3), random_state=0)
    model = cls(shared_margins=True, method="mle").fit(X)
    theta = model.summary(errors="hessian").loc["theta"]
    assert model.converged_
    assert abs(theta["estimate"] - truth.theta_) < 4 * theta["se"] < truth.theta_


@pytest.mark.parametrize("cls", DEPENDENT)
def test_rank_correlations_and_survival_match_a_large_sample(cls):
    model = true_model(cls, 0.6)
    times = model.sample(100_000, random_state=0)[:, ::2]
    assert model.kendall_tau_ == pytest.approx(reachable(cls, 0.6))
    assert stats.kendalltau(*times.T).statistic == pytest.approx(
        reachable(cls, 0.6), abs=0.007
    )
    assert stats.spearmanr(*times.T).statistic == pytest.approx(
        model.spearman_rho_, abs=0.007
    )
    T = np.array([[0.3, 0.3], [1, 3], [3, 1], [4, 5], [0, 2]])
    observed = (times[:, None] > T).all(axis=2).mean(axis=0)
    assert_binomial(observed, model.predict_survival(T), len(times))


@pytest.mark.parametrize("cls", ELLIPTICAL)
def test_tail_dependence_that_is_slow_to_reach_its_limit(cls):
    model = model_at(cls, 0.5, [stats.expon()] * 2)
    late = model.score([[200, 0, 200, 0]]) + 200
    early = model.score(make_intervals([[0, 0]], [[1e-40, 1e-40]])) - np.log(1e-40)
    assert model.tail_dependence_ == pytest.approx(np.exp([late, early]), abs=1e-6)


@pytest.mark.parametrize("cls", [cls for cls in DEPENDENT if cls not in ELLIPTICAL])
def test_tail_dependence_is_the_limit_of_the_copula(cls):
    model = model_at(cls, 0.5, [stats.expon()] * 2)
    lower = model.predict_survival([[60, 60]])[0] / np.exp(-60)
    both_fail = 1 - 2 * np.exp(-1e-5) + model.predict_survival([[1e-5, 1e-5]])[0]
    assert model.tail_dependence_ == pytest.approx((lower, both_fail / 1e-5), abs=1e-3)


@pytest.mark.parametrize(("cls", "n_members"), CASES)
def test_conditional_survival_is_a_ratio_of_joint_survivals(cls, n_members):
    model, times = true_model(cls, 0.5, n_members), np.array([0.2, 0.9, 1.7, 4.0])
    known = np.linspace(0.6, 1.3, n_members)

    def joint(shift):
        T = np.tile(known, (len(times) + 1, 1))
        T[1:, 0] = np.maximum(times, known[0])
        T[:, 1] += shift
        return model.predict_survival(T)

    for event, surface in ((0, joint(0)), (1, joint(-1e-6) - joint(1e-6))):
        X = make_pairs([known], [[0, event] + [0] * (n_members - 2)])
        (actual,) = model.predict_conditional_survival(X, 0, times)
        assert actual == pytest.approx(surface[1:] / surface[0], abs=1e-7)


@pytest.mark.parametrize("cls", PARAMETRIC)
def test_a_member_that_has_failed_has_a_step(cls):
    curve = true_model(cls).predict_conditional_survival(
        [[2, 1, 1, 0]], 0, [0, 1.9, 2, np.inf]
    )
    assert curve.tolist() == [[1, 1, 0, 0]]


@pytest.mark.parametrize(
    ("cls", "n_members"), [(c, 2) for c in PARAMETRIC] + [(c, 3) for c in MULTIVARIATE]
)
def test_completing_censored_rows_restores_the_joint_law(cls, n_members):
    model = true_model(cls, 0.6, n_members)
    X = model.sample(4000, censoring=stats.expon(scale=2), random_state=0)
    X[:500, -2:] = np.nan
    before = X.copy()
    completed = model.sample_conditional(X, random_state=1)
    np.testing.assert_array_equal(X, before)
    time, observed = completed[:, ::2], X[:, 1::2] == 1
    assert (completed[:, 1::2] == 1).all()
    assert (time[observed] == X[:, ::2][observed]).all()
    assert (time[~observed] > np.nan_to_num(X[:, ::2][~observed])).all()
    T = np.array([[1, 1, 1], [2, 3, 0], [3, 0, 1], [0, 4, 4], [3, 3, 3]])[:, :n_members]
    frequency = (time[:, None] > T).all(axis=2).mean(axis=0)
    assert_binomial(frequency, model.predict_survival(T), len(X))


@pytest.mark.parametrize("cls", CONTINUOUS)
def test_every_family_reduces_to_independence(cls):
    X = simulate(cls, 100)
    expected = sum(
        np.where(
            X[:, 2 * j + 1],
            distribution.logpdf(X[:, 2 * j]),
            distribution.logsf(X[:, 2 * j]),
        )
        for j, distribution in enumerate(weibulls(cls))
    )
    assert true_model(cls, 0).score_samples(X) == pytest.approx(expected)
    independent = IndependenceCopula.from_params(None, weibulls(cls))
    assert independent.score_samples(X) == pytest.approx(expected)


def test_plackett_has_a_constant_odds_ratio():
    model = PlackettCopula.from_params(0.2, [stats.expon()] * 2)
    both, first, second = model.predict_survival([[0.4, 1.1], [0.4, 0], [0, 1.1]])
    odds = both * (1 - first - second + both) / ((first - both) * (second - both))
    assert odds == pytest.approx(0.2)


def test_censoring_schemes_of_sample():
    model = true_model(ClaytonSurvivalCopula)
    complete = model.sample(500, random_state=0)
    ended = model.sample(500, censoring=2.5, random_state=0)
    assert (complete[:, 1::2] == 1).all()
    np.testing.assert_array_equal(ended[:, ::2], np.minimum(complete[:, ::2], 2.5))
    np.testing.assert_array_equal(ended[:, 1::2], complete[:, ::2] <= 2.5)
    drawn = model.sample(500, censoring=stats.uniform(0, 0.1), random_state=0)
    assert abs(np.corrcoef(drawn[:, 0], drawn[:, 2])[0, 1]) < 0.2
