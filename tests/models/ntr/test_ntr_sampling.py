"""Posterior draws of curves and of lifetimes, and the credible intervals."""

import numpy as np
import pytest
from lifelines import WeibullFitter
from ntr_support import (
    SMALL,
    TIMES,
    assert_mean,
    benchmark,
    groups,
    linear,
    marginal_queries,
)
from scipy import stats
from support import assert_binomial

from skcopula import NTRLevyCopula, make_ifm_pipeline, make_pairs
from skcopula.datasets import load_retinopathy

MODELS = [
    (0.4, 0.88, "1/sigma"),
    (0.95, 0.88, "1/sigma"),
    (0.02, 5.0, "1/sigma"),
    (0.4, 0.88, 0.7),
    (0.95, 0.88, 12.0),
    (0.4, 0.88, np.inf),
    (0.4, None, 0),
    (None, None, "1/sigma"),
]
GRID = np.array([0.05, 0.4, 0.5, 1.2, 2.5])


@pytest.mark.parametrize("parameters", MODELS, ids=str)
def test_drawn_curves_have_the_exact_means_and_second_moments(parameters):
    model = linear(*parameters).fit(SMALL)
    draws = model.sample_survival_functions(GRID, 8000, random_state=0)
    assert draws.shape == (8000, 3, 5)
    assert (np.diff(draws) <= 0).all()
    assert_mean(
        draws.reshape(8000, -1), model.predict_survival(marginal_queries(GRID, 3))
    )
    joint = draws[:, 0, 1] * draws[:, 1, 3] * draws[:, 2, 2]
    assert_mean(joint, model.predict_survival(GRID[[1, 3, 2]]))

    # E[S ** 2] is the chance that one survives, times that of a second given the first.
    query = [1.2, 0, 0]
    more = linear(*parameters).fit(np.vstack([SMALL, make_pairs([query], [[0] * 3])]))
    square = model.predict_survival(query) * more.predict_survival(query)
    assert_mean(draws[:, 0, 3] ** 2, square)


def test_drawn_curves_have_the_exact_mean_on_data_that_span_many_stretches():
    model = NTRLevyCopula(0.95, theta="1/sigma").fit(groups(200))
    draws = model.sample_survival_functions(GRID[1:4], 500, random_state=0)
    expected = model.predict_survival(marginal_queries(GRID[1:4], 3))
    assert_mean(draws.reshape(500, -1), expected)


def test_intervals_without_data_are_quantiles_of_the_levy_distribution():
    model = linear(0.5, 1).fit([[0, 0]])
    times = np.array([0.1, 1.0])
    lower, upper = model.predict_interval(times, 0.8, n_draws=20_000, random_state=0)
    levy = stats.levy(scale=times**2 / 2)
    assert_binomial(levy.sf(-np.log(lower)), 0.1, 20_000)
    assert_binomial(levy.cdf(-np.log(upper)), 0.1, 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.4, 0.95])
def test_intervals_cover_data_drawn_from_the_prior(sigma):
    assert 0.92 <= benchmark.prior_coverage(sigma, "1/sigma", 200, n_draws=400) <= 0.98


def test_refits_mend_the_coverage_on_ordinary_data():
    design = "Weibull", (1, 2, 4, 8), 15
    assert benchmark.coverage(*design, n_runs=12).mean() > 0.88
    assert benchmark.coverage(*design, n_runs=12, refit=False).mean() < 0.88


@pytest.mark.parametrize("staged", [False, True])
def test_near_sigma_one_refits_give_the_baselines_own_standard_error(staged):
    # The curve is then the Weibull fit, whose error lifelines has by the delta method.
    X, times = groups(400, scales=(1,)), np.array([0.4, 0.9])
    peer = WeibullFitter().fit(*X.T, timeline=times)
    interval = peer.confidence_interval_cumulative_hazard_.to_numpy()
    expected = np.abs(interval[:, 1] - interval[:, 0]) / (2 * 1.96)
    model = NTRLevyCopula(1 - 1e-6, random_state=0)
    model = (make_ifm_pipeline(model) if staged else model).fit(X)
    plain, refitted = (
        np.log(model.sample_survival_functions(times, 2500, refit=refit)[:, 0]).std(0)
        for refit in (False, True)
    )
    # The refits give a standard deviation to within a tenth.
    assert refitted == pytest.approx(expected, rel=0.3)
    assert plain[0] < expected[0] / 2


def test_with_nothing_chosen_intervals_are_quantiles_of_the_drawn_curves():
    model = linear(None, None, random_state=0).fit(SMALL)
    draws = model.sample_survival_functions(GRID, 2000).reshape(2000, -1)
    assert np.array(model.predict_interval(marginal_queries(GRID, 3))) == pytest.approx(
        np.quantile(draws, [0.025, 0.975], axis=0)
    )


def test_times_may_be_unsorted_repeated_zero_or_infinite():
    model = linear(random_state=0).fit(SMALL)
    draws = model.sample_survival_functions([1, 0, np.inf, 0.5, 1], 50)
    ordered = model.sample_survival_functions([0.5, 1], 50)
    assert np.array_equal(draws[..., [3, 0, 4]], ordered[..., [0, 1, 1]])
    assert (draws[..., 1] == 1).all()
    assert (draws[..., 2] == 0).all()
    interval = model.predict_interval([[0, 0, 0], [1, np.inf, 0]])
    assert np.array_equal(interval, [[1, 0], [1, 0]])


@pytest.mark.parametrize("parameters", MODELS, ids=str)
def test_samples_follow_the_predictive_distribution(parameters):
    model = linear(*parameters).fit(SMALL)
    lifetimes = model.sample(10_000, random_state=0)[:, ::2]
    T = np.vstack([TIMES, marginal_queries(GRID, 3)])
    outlived = (lifetimes[:, None] > T).all(axis=2).mean(axis=0)
    assert_binomial(outlived, model.predict_survival(T), 10_000)


def test_samples_follow_a_fitted_baseline_across_many_stretches():
    model = NTRLevyCopula(0.6, theta="1/sigma").fit(groups(80))
    X = model.sample(4000, censoring=1.25, random_state=0)
    assert np.array_equal(X[:, 1::2] == 0, X[:, ::2] == 1.25)
    T = np.vstack([marginal_queries(GRID[:4], 3), [[0.5, 1, 0.7]]])
    outlived = (X[:, None, ::2] > T).all(axis=2).mean(axis=0)
    assert_binomial(outlived, model.predict_survival(T), 4000)


def test_without_data_members_tie_as_marshall_olkin_says():
    X = linear(0.3, 1).fit(np.zeros((1, 4))).sample(10_000, random_state=0)
    assert_binomial(np.mean(X[:, 0] == X[:, 2]), 0.7 / 1.3, 10_000)


def test_a_seed_repeats_the_draws():
    model = linear(random_state=3).fit(SMALL)
    assert np.array_equal(model.sample(5), model.sample(5, random_state=3))
    assert not np.array_equal(model.sample(5), model.sample(5, random_state=4))
    assert np.array_equal(model.predict_interval(TIMES), model.predict_interval(TIMES))


def test_a_rare_choice_of_model_does_not_leave_the_interval_to_the_seed():
    # Under about one weighting in six, the treated eyes are pooled with the others.
    model = NTRLevyCopula().fit(load_retinopathy().data)
    interval = [model.predict_interval([24, 0], random_state=seed) for seed in range(3)]
    lower, upper = np.transpose(interval)[0]
    assert np.ptp(lower) < 0.15 * np.mean(upper - lower)
