"""The likelihood and the mean survival, against exact values and identities."""

import mpmath
import numpy as np
import pytest
from lifelines import KaplanMeierFitter, WeibullFitter
from ntr_support import (
    EXACT,
    SMALL,
    TIMES,
    groups,
    linear,
    marginal_queries,
    paper_log_likelihood,
)
from scipy import special, stats

from skcopula import MarshallOlkinCopula, NTRLevyCopula, make_pairs
from skcopula.levy import laplace_exponent, prior_survival

THETAS = ["1/sigma", 0, 0.05, 0.7, 6.0, 40.0, np.inf]


@pytest.mark.parametrize("case", EXACT["posterior"])
def test_posterior_matches_the_reference(case):
    model = linear(case["sigma"], case["A"], case["theta"]).fit(SMALL)
    tolerance = 1e-7 if case["theta"] == "1/sigma" else 1e-5
    assert model.log_marginal_likelihood_ == pytest.approx(
        case["log_marginal_likelihood"], abs=tolerance
    )
    assert model.predict_survival(TIMES) == pytest.approx(
        case["survival"], rel=tolerance
    )


@pytest.mark.parametrize("case", EXACT["log_jump_integral"])
@pytest.mark.parametrize(("nudge", "tolerance"), [(0, 1e-7), (1e-11, 1e-5)])
def test_jump_integrals_match_the_reference(case, nudge, tolerance):
    # All leave at one instant, so early that the likelihood is that jump's alone.
    # The nudge takes theta off its closed form and onto the general quadrature.
    n_groups = len(case["events"])
    present = np.where(np.tile(np.eye(n_groups), (2, 1)), 1.0, np.nan)
    events = present * np.repeat([[1], [0]], n_groups, axis=0)
    theta = 1 / case["sigma"] + nudge if nudge else "1/sigma"
    model = linear(case["sigma"], case["A"], theta).fit(
        make_pairs(1e-30 * present, events),
        sample_weight=case["events"] + case["survivors"],
    )
    assert model.log_marginal_likelihood_ == pytest.approx(case["value"], abs=tolerance)


@pytest.mark.parametrize("sigma", [0.001, 0.3, 0.999])
@pytest.mark.parametrize("decimals", [1, 5])
def test_likelihood_matches_the_papers_formulas_in_high_precision(sigma, decimals):
    X = groups(30, scales=(1, 1.3))
    X[:, ::2] = np.ceil(X[:, ::2] * 10**decimals) / 10**decimals
    assert linear(sigma, 2).fit(X).log_marginal_likelihood_ == pytest.approx(
        paper_log_likelihood(X, sigma, 2), abs=1e-7
    )


@pytest.mark.parametrize(("survivors", "events"), [(0, 300), (4000, 300)])
def test_heavy_ties_match_the_alternating_sum(survivors, events):
    with mpmath.workdps(600):
        jump = mpmath.fsum(
            (-1) ** (k + 1) * mpmath.binomial(events, k) * mpmath.sqrt(survivors + k)
            for k in range(events + 1)
        )
        expected = float(mpmath.log(jump)) - np.sqrt(survivors + events)
    # A second group without members leaves the first group's prior as it is.
    X = np.array([[1, 1, np.nan, np.nan], [1, 0, np.nan, np.nan]])
    for theta in THETAS:
        model = linear(0.5, 1, theta).fit(X, sample_weight=[events, survivors])
        assert model.log_marginal_likelihood_ == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize(("sigma", "A"), [(0.4, 0.88), (0.95, None)])
def test_mean_survival_is_a_ratio_of_likelihoods(sigma, A, theta):
    model = linear(sigma, A, theta).fit(SMALL)
    for times, survival in zip(TIMES, model.predict_survival(TIMES), strict=True):
        more = np.vstack([SMALL, make_pairs([times], [[0, 0, 0]])])
        gain = linear(sigma, A, theta).fit(more).log_marginal_likelihood_
        gain -= model.log_marginal_likelihood_
        assert survival == pytest.approx(np.exp(gain), rel=1e-7)


def test_averaging_over_both_priors_is_a_ratio_of_likelihoods_too():
    more = np.vstack([SMALL, make_pairs(TIMES[2:3], [[0, 0, 0]])])
    before, after = (linear(None, None).fit(X) for X in (SMALL, more))
    gain = after.log_marginal_likelihood_ - before.log_marginal_likelihood_
    assert before.predict_survival(TIMES[2]) == pytest.approx(np.exp(gain), rel=1e-6)


@pytest.mark.parametrize("sigma", [0.02, 0.4, 0.98])
def test_without_data_two_groups_are_marshall_olkin(sigma):
    model = linear(sigma, 2).fit(np.full((1, 4), np.nan))
    peer = MarshallOlkinCopula.from_params(1 - sigma, [stats.expon(scale=0.5)] * 2)
    T = TIMES[:, :2]
    assert model.predict_survival(T) == pytest.approx(peer.predict_survival(T), 1e-7)


@pytest.mark.parametrize("theta", THETAS)
def test_without_data_the_posterior_is_the_prior(theta):
    model = linear(theta=theta).fit(np.zeros((1, 6)))
    expected = prior_survival(TIMES, 0.4, 0.88, theta)
    assert model.predict_survival(TIMES) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("theta", [0.3, 3.5])
def test_censored_data_have_the_laplace_exponent_as_their_likelihood(theta):
    X = [[2, 0, 2, 0]] * 3 + [[0, 0, 2, 0]] * 4
    value = linear(0.4, 1, theta).fit(X).log_marginal_likelihood_
    assert value == pytest.approx(-2 * laplace_exponent([3, 7], 0.4, 1, theta))


def test_theta_zero_fits_each_group_alone():
    X, times = groups(20, scales=(1, 3)), np.array([0.5, 1.0, 2.0])
    model = NTRLevyCopula(0.3, theta=0).fit(X)
    alone = [NTRLevyCopula(0.3).fit(pairs) for pairs in np.hsplit(X, 2)]
    product = alone[0].predict_survival(times) * alone[1].predict_survival(2 * times)
    assert model.predict_survival(np.outer(times, [1, 2])) == pytest.approx(product)
    assert [fit.A_ for fit in alone] == pytest.approx(model.A_)
    assert model.log_marginal_likelihood_ == pytest.approx(
        sum(fit.log_marginal_likelihood_ for fit in alone)
    )


def test_infinite_theta_pools_the_groups():
    X, times = groups(20, scales=(1, 3)), np.array([0.5, 1.0, 2.0])
    model = NTRLevyCopula(0.3, theta=np.inf).fit(X)
    pooled = NTRLevyCopula(0.3).fit(X.reshape(-1, 2)).predict_survival(times)
    curves = model.predict_survival(marginal_queries(times, 2))
    assert curves == pytest.approx(np.tile(pooled, 2), rel=1e-7)


def test_a_small_sigma_and_a_weak_prior_give_kaplan_meier():
    X = np.ceil(groups(2000, scales=(30,)))
    times = np.arange(1.0, 36)
    expected = KaplanMeierFitter().fit(*X.T).survival_function_at_times(times)
    curve = linear(1e-6, 1e-6).fit(X).predict_survival(times)
    # Each step differs by the order of 1 / (number at risk).
    assert curve == pytest.approx(expected.to_numpy(), abs=2e-3)


def test_a_baseline_is_a_change_of_time():
    X = groups(25)
    peer = WeibullFitter().fit(*X.reshape(-1, 2).T)
    on_clock = X.copy()
    on_clock[:, ::2] = (X[:, ::2] / peer.lambda_) ** peer.rho_
    expected = linear().fit(on_clock)
    slopes = peer.hazard_at_times(X[:, ::2][X[:, 1::2] == 1])
    for baseline in ("weibull", WeibullFitter()):
        model = NTRLevyCopula(0.4, 0.88, "1/sigma", baseline=baseline).fit(X)
        assert model.predict_survival(TIMES / 3) == pytest.approx(
            expected.predict_survival((TIMES / 3 / peer.lambda_) ** peer.rho_), rel=1e-4
        )
        assert model.log_marginal_likelihood_ == pytest.approx(
            expected.log_marginal_likelihood_ + np.log(slopes).sum(), abs=1e-3
        )


@pytest.mark.parametrize("theta", ["1/sigma", 2.0])
def test_quadrature_matches_a_plain_grid_over_sigma_and_A(theta):
    # Beta(2, 3) has the mean 0.4 and the variance 0.04.
    model = linear(None, None, theta, sigma_prior=(0.4, 0.04), A_prior=(0.3, 2))
    model.fit(SMALL)
    sigma, weight = special.roots_sh_legendre(24)
    at_1, at_2 = np.transpose(
        [
            [
                linear(value, A, theta).fit(SMALL).log_marginal_likelihood_
                for A in (1, 2)
            ]
            for value in sigma
        ]
    )
    # SMALL has six distinct event times, and the likelihood is A ** 6 * exp(-A * B).
    log_A, exposure = np.arange(-8, 5, 0.02)[:, None], at_1 - at_2 + 6 * np.log(2)
    mass = np.exp(at_1 + 6 * log_A - exposure * np.expm1(log_A))
    mass *= 0.02 * stats.norm.pdf(log_A, 0.3, np.sqrt(2))
    mass *= weight * stats.beta.pdf(sigma, 2, 3)
    assert model.log_marginal_likelihood_ == pytest.approx(np.log(mass.sum()), abs=1e-6)
    assert model.sigma_ == pytest.approx((mass * sigma).sum() / mass.sum(), rel=1e-6)
    assert (mass * np.exp(log_A)).sum() / mass.sum() == pytest.approx(model.A_, 1e-6)


@pytest.mark.parametrize("theta", ["1/sigma", 0])
def test_mcmc_agrees_with_quadrature(theta):
    exact = linear(None, None, theta).fit(SMALL)
    chain = linear(None, None, theta, inference="mcmc", n_inner=10, random_state=0)
    trace = chain.fit(SMALL).trace_
    assert len(trace) == 1000
    assert list(trace) == ["sigma", *(["A"] if theta else ["A_1", "A_2", "A_3"])]
    error = trace.std() / np.sqrt(chain.effective_sample_size_)
    gap = np.append(chain.sigma_, chain.A_) - np.append(exact.sigma_, exact.A_)
    assert (np.abs(gap) < 4 * error).all()
    assert chain.acceptance_rate_.between(0.1, 0.9).all()
    # The variance of a probability of mean p is at most p (1 - p).
    mean = exact.predict_survival(TIMES)
    bound = np.sqrt(mean * (1 - mean) / chain.effective_sample_size_.min())
    assert (np.abs(chain.predict_survival(TIMES) - mean) < 2 * bound).all()


@pytest.mark.parametrize("theta", ["auto", "1/sigma"])
@pytest.mark.parametrize("size", ["5,000 per group on 20 times", "50 groups of 20"])
def test_large_tied_data_and_many_groups_give_decreasing_curves(size, theta):
    if size == "50 groups of 20":
        X = groups(20, scales=np.ones(50))
    else:
        X = groups(5000, scales=np.ones(4))
        X[:, ::2] = np.minimum(np.ceil(X[:, ::2] * 13), 20) / 13
        assert len(np.unique(X[:, ::2])) == 20
    n_groups, times = X.shape[1] // 2, np.arange(1, 20) / 13
    model = NTRLevyCopula(theta=theta).fit(X)
    curves = model.predict_survival(marginal_queries(times, n_groups)).reshape(
        n_groups, -1
    )
    assert np.isfinite(model.log_marginal_likelihood_)
    assert (np.diff(curves) < 0).all()
    assert np.abs(curves.mean(axis=0) - np.exp(-(times**3))).max() < 0.05
    draws = model.sample_survival_functions(times[::6], 20, random_state=0)
    assert (np.diff(draws) <= 0).all()


@pytest.mark.parametrize("theta", ["auto", "1/sigma", 0])
def test_a_group_without_events_lies_above_the_others(theta):
    X = groups(20)
    X[:, 5] = 0
    model = NTRLevyCopula(theta=theta).fit(X)
    first, second, quiet = model.predict_survival(np.eye(3))
    assert max(first, second) < quiet < 1
    assert np.isfinite(model.score(X))
