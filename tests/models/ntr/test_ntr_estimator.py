"""NTRLevyCopula among scikit-learn's tools, and on bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullFitter
from ntr_support import SMALL, TIMES, assert_mean, groups, linear, marginal_queries
from scipy import signal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from support import assert_binomial

from skcopula import NTRLevyCopula, SurvivalMargins, make_ifm_pipeline
from skcopula._models.ntr.shared.mcmc import effective_sample_size
from skcopula.diagnostics import joint_kaplan_meier


@pytest.mark.parametrize(
    "model",
    [
        NTRLevyCopula(),
        NTRLevyCopula(0.3, theta=0, baseline=WeibullFitter()),
        linear(None, None, inference="mcmc", n_iter=20, random_state=0),
        make_ifm_pipeline(NTRLevyCopula()),
    ],
)
def test_clones_and_pickles_predict_the_same(model):
    X, T = groups(15), TIMES / 3
    expected = model.fit(X).predict_survival(T)
    for copy in (pickle.loads(pickle.dumps(model)), clone(model).fit(X)):
        assert np.array_equal(copy.predict_survival(T), expected)
        assert copy.score(X) == model.score(X)


def test_repr_shows_what_was_changed():
    assert repr(NTRLevyCopula()) == "NTRLevyCopula()"
    assert repr(NTRLevyCopula(0.3, theta=0)) == "NTRLevyCopula(sigma=0.3, theta=0)"


def test_fixed_parameters_are_reported_as_given():
    model = linear(0.25, 3).fit(SMALL)
    assert (model.sigma_, model.A_, model.theta_) == (0.25, 3, 4)


def test_only_mcmc_leaves_a_trace_and_only_verbose_draws_a_bar(capsys):
    model = linear(0.4, None, inference="mcmc", n_iter=30, random_state=0).fit(SMALL)
    assert (model.trace_["sigma"] == 0.4).all()
    assert list(model.acceptance_rate_.index) == ["A"]
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=True).fit(SMALL)
    assert "100% 30/30" in capsys.readouterr().err
    assert not hasattr(model.set_params(inference="quadrature").fit(SMALL), "trace_")


def test_a_stuck_chain_is_reported():
    # On untied data sigma piles up at 1, where uniform offers seldom land.
    model = linear(None, None, inference="mcmc", n_iter=300, n_inner=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="hardly moved"):
        model.fit(groups(300))


def test_effective_sample_size_of_an_autoregression():
    noise = np.random.default_rng(0).standard_normal(100_000)
    size = effective_sample_size(signal.lfilter([1], [1, -0.8], noise))
    assert size == pytest.approx(100_000 * 0.2 / 1.8, rel=0.15)


@pytest.mark.parametrize("theta", ["1/sigma", 0])
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_after_margins_each_groups_cumulative_hazard_is_its_clock(theta, output):
    X, T = groups(25, scales=(1, 2, 4)), TIMES / 2
    peers = [WeibullFitter().fit(*pairs.T) for pairs in np.hsplit(X, 3)]
    scale, shape = np.transpose([(peer.lambda_, peer.rho_) for peer in peers])
    on_clocks = X.copy()
    on_clocks[:, ::2] = (X[:, ::2] / scale) ** shape
    expected = linear(0.3, None, theta).fit(on_clocks)

    ours = make_ifm_pipeline(NTRLevyCopula(0.3, theta=theta))
    stock = make_pipeline(SurvivalMargins(), NTRLevyCopula(0.3, theta=theta))
    for pipeline in (ours, stock):
        score = pipeline.set_output(transform=output).fit(X).score(X)
        assert score == pytest.approx(expected.score(on_clocks), rel=1e-4)
    assert ours.predict_survival(T) == pytest.approx(
        expected.predict_survival((T / scale) ** shape), rel=1e-3
    )
    slopes = (shape * on_clocks[:, ::2] / X[:, ::2])[X[:, 1::2] == 1]
    assert stock[-1].log_marginal_likelihood_ == pytest.approx(
        expected.log_marginal_likelihood_ + np.log(slopes).sum(), abs=1e-2
    )


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("factor", [1 - 1e-15, 1 + 1e-15])
def test_a_clocks_last_digit_does_not_move_a_time_across_a_jump(shared, factor):
    X = np.ceil(groups(40) * [10, 1, 10, 1, 10, 1])
    pipeline = make_ifm_pipeline(NTRLevyCopula(0.1, theta="1/sigma"))
    pipeline.set_params(margins__shared=shared).fit(X)
    nudged = X * np.tile([factor, 1], 3)
    assert pipeline.score_samples(nudged) == pytest.approx(pipeline.score_samples(X))
    assert pipeline.predict_survival(nudged[:, ::2]) == pytest.approx(
        pipeline.predict_survival(X[:, ::2])
    )


def test_shared_margins_are_the_default_baseline():
    X = np.ceil(groups(25) * 10)
    X[:, 1::2] /= 10
    model = NTRLevyCopula(0.3, theta=2.0)
    pipeline = make_ifm_pipeline(clone(model), SurvivalMargins(shared=True)).fit(X)
    T = marginal_queries(np.arange(1.0, 15), 3)
    assert pipeline.predict_survival(T) == pytest.approx(
        model.fit(X).predict_survival(T)
    )
    assert pipeline[-1].log_marginal_likelihood_ == pytest.approx(
        model.log_marginal_likelihood_
    )


def test_the_ifm_pipeline_draws_on_the_original_scale():
    X = groups(25, scales=(10, 30))
    pipeline = make_ifm_pipeline(NTRLevyCopula(0.3, theta="1/sigma")).fit(X)
    # Training times are atoms, which must be on the same side in every method.
    times = np.concatenate([X[:2, 0], X[:2, 2]])
    T = marginal_queries(times, 2)
    expected = pipeline.predict_survival(T)
    lifetimes = pipeline.sample(5000, random_state=0)[:, ::2]
    assert_binomial((lifetimes[:, None] > T).all(axis=2).mean(axis=0), expected, 5000)
    seen = (expected > 0.01) & (expected < 0.99)
    draws = pipeline.sample_survival_functions(times, 2000, random_state=0)
    assert_mean(draws.reshape(2000, -1)[:, seen], expected[seen])
    lower, upper = pipeline.predict_interval(T[seen], random_state=0)
    assert ((lower < expected[seen]) & (expected[seen] < upper)).all()


def test_a_step_after_margins_says_what_it_cannot_do():
    X = groups(15)
    step = make_pipeline(SurvivalMargins(), NTRLevyCopula()).fit(X)[-1]
    with pytest.raises(ValueError, match="make_ifm_pipeline"):
        step.predict_survival(TIMES)
    with pytest.raises(ValueError, match="Call the pipeline"):
        step.score(X)
    with pytest.raises(ValueError, match="smooth margins"):
        make_ifm_pipeline(NTRLevyCopula(), "kaplan-meier").fit(X)
    with pytest.raises(ValueError, match="no effect"):
        make_ifm_pipeline(NTRLevyCopula(baseline="lognormal")).fit(X)


def test_reordered_columns_of_times_are_caught():
    X = pd.DataFrame(groups(15, (1, 2)), columns=["a_time", "a", "b_time", "b"])
    T = pd.DataFrame({"a": [0.5], "b": [1.5]})
    model, pipeline = NTRLevyCopula().fit(X), make_ifm_pipeline(NTRLevyCopula()).fit(X)
    assert model.predict_survival(T) == model.predict_survival([0.5, 1.5])
    for ask in (
        model.predict_survival,
        model.predict_interval,
        pipeline.predict_survival,
        lambda T: joint_kaplan_meier(X, T),
    ):
        with pytest.raises(ValueError, match="Reorder the columns"):
            ask(T[["b", "a"]])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        *(({"sigma": bad}, "strictly between") for bad in (0, 1, np.nan, "0.3", True)),
        ({"A": 0}, "A must be positive"),
        ({"A": "auto"}, "None to integrate"),
        ({"theta": -1}, "from 0"),
        ({"theta": None}, "'auto'"),
        ({"theta": 1e-4}, "events at the same time"),
        ({"sigma_prior": (0.4, 0.3)}, r"variance below .* = 0.24"),
        ({"sigma_prior": (0.4, 0)}, "impossible"),
        ({"sigma_prior": (2, 3)}, "not the two shapes"),
        ({"sigma_prior": 0.4}, "two numbers"),
        ({"A_prior": (0, -1)}, "variance"),
        ({"baseline": "kaplan-meier"}, "must be smooth"),
        ({"baseline": "weibul"}, "baseline='weibul'"),
        ({"inference": "gibbs"}, "'quadrature' or 'mcmc'"),
        ({"n_iter": 0}, "n_iter must be a whole number"),
        ({"n_iter": 10**6, "n_inner": 10**6}, "above the limit"),
        ({"random_state": "x"}, "cannot seed"),
    ],
)
def test_bad_parameters_are_explained(parameters, message):
    with pytest.raises(ValueError, match=message):
        NTRLevyCopula(**parameters).fit(SMALL)


@pytest.mark.parametrize(
    ("X", "weight", "message"),
    [
        ([[1, 0, 2, 0], [3, 0, 4, 0]], None, "baseline='linear'"),
        ([[1, 2], [3, 1]], None, "event_value=2"),
        ([[1, 1], [3, 1]], [0.5, 1], "whole numbers"),
        ([[1, 0], [3, 1]], [2e9, 1], "observations, above the limit"),
        ([[1, 1], [3, 1]], [2e7, 1], "one time, above the limit"),
        (np.ones((2, 4002)), None, "above the limit of 2,000"),
    ],
)
def test_bad_data_are_explained_and_leave_the_last_fit(X, weight, message):
    model = NTRLevyCopula().fit(SMALL)
    before = model.predict_survival(TIMES)
    with pytest.raises(ValueError, match=message):
        model.fit(X, sample_weight=weight)
    assert np.array_equal(model.predict_survival(TIMES), before)


@pytest.mark.parametrize(
    ("method", "arguments", "options", "message"),
    [
        ("predict_survival", [[1, 2]], {}, "one time per member"),
        ("predict_survival", [[1, -2, 0]], {}, "negative time"),
        ("predict_interval", [TIMES, 95], {}, "such as 0.95"),
        ("predict_interval", [TIMES], {"n_draws": 10}, "at least 40"),
        ("predict_interval", [TIMES], {"n_draws": 10**7}, "above the limit"),
        ("predict_interval", [TIMES], {"refit": "no"}, "True or False"),
        ("sample_survival_functions", [TIMES], {}, "flat list"),
        ("sample_survival_functions", [np.ones(999), 10**6], {}, "above the limit"),
        ("sample", [0], {}, "whole number"),
        ("sample", [10**9], {}, "above the limit"),
        ("score", [np.zeros((2, 6))], {}, "Every row is empty"),
        ("score", [np.ones((2, 4))], {}, "expecting 6 features"),
    ],
)
def test_bad_requests_are_explained(method, arguments, options, message):
    with pytest.raises(NotFittedError):
        getattr(linear(), method)(*arguments, **options)
    with pytest.raises(ValueError, match=message):
        getattr(linear().fit(SMALL), method)(*arguments, **options)
