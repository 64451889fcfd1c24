"""Simultaneous failures. Figures follow from Osmetti's data and corrected formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from sklearn.model_selection import GridSearchCV
from support import allowing_own_warnings, assert_binomial, simulate

from skcopula import (
    GumbelHougaardCopula,
    MarshallOlkinCopula,
    censor_type2,
    make_ifm_pipeline,
    make_pairs,
)
from skcopula.datasets import load_elevators, load_uefa
from skcopula.exceptions import BoundaryWarning, InferenceWarning

UNIT = [stats.expon()] * 2
UNEQUAL = [stats.weibull_min(1.5, scale=2), stats.expon()]


@pytest.fixture
def uefa():
    return load_uefa().data / [100, 1, 100, 1]


def shock_sample(rates, shape, n_rows, seed=0, censoring_mean=None):
    rng = np.random.default_rng(seed)
    waits = (rng.exponential(size=(n_rows, 3)) / rates) ** (1 / shape)
    life = np.minimum(waits[:, :2], waits[:, 2:])
    limit = rng.exponential(censoring_mean, life.shape) if censoring_mean else np.inf
    return make_pairs(np.minimum(life, limit), life <= limit)


def test_elevators():
    model = MarshallOlkinCopula(margins="exponential").fit(load_elevators().data)
    assert model.theta_ == pytest.approx(0.521741, abs=1e-5)
    rates = [1 / margin.lambda_ for margin in model.margins_]
    assert rates == pytest.approx([0.163934, 0.162602], abs=1e-5)


def test_uefa_two_stage(uefa):
    model = MarshallOlkinCopula(margins="exponential").fit(uefa)
    assert model.theta_ == pytest.approx(0.566709, abs=1e-5)
    rates = [1 / margin.lambda_ for margin in model.margins_]
    assert rates == pytest.approx([2.445473, 3.042763], abs=1e-5)
    assert model.shock_rates_[:2] + model.shock_rates_[2] == pytest.approx(rates)
    model = MarshallOlkinCopula().fit(uefa)
    assert (model.theta_, model.method_) == (pytest.approx(0.547257, abs=1e-5), "ifm")
    found = [value for m in model.margins_ for value in (m.rho_, m.lambda_)]
    assert found == pytest.approx([2.120739, 0.459394, 1.421442, 0.360585], abs=1e-5)
    assert not hasattr(model, "shock_rates_")


@pytest.mark.parametrize(
    ("margins", "rates", "shape", "log_likelihood"),
    [
        ("exponential", [0.722598, 1.635129, 1.767652], 1, -22.756955),
        ("weibull", [1.219187, 2.805189, 2.692710], 1.695411, -13.118048),
    ],
)
def test_uefa_common_shock(uefa, margins, rates, shape, log_likelihood):
    model = MarshallOlkinCopula(margins=margins, symmetric=False).fit(uefa)
    assert model.shock_rates_ == pytest.approx(rates, abs=1e-5)
    assert getattr(model.margins_[0], "rho_", 1) == pytest.approx(shape, abs=1e-5)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-5)
    assert model.score(uefa) * len(uefa) == pytest.approx(log_likelihood, abs=1e-5)
    assert model.aic_ == pytest.approx(6 + 2 * (shape != 1) - 2 * log_likelihood)


@pytest.mark.parametrize("keep_partial", [None, True, False])
def test_closed_form_is_the_maximum_of_score(keep_partial):
    X = shock_sample([1, 1, 1], 1.3, 300, censoring_mean=keep_partial is None and 2)
    if keep_partial is None:
        X[:4] = [[1, 1, 1, 0], [0.5, 0, 0.5, 1], [0.7, 0, 0.7, 0], [1, 1, 0, 0]]
    else:
        X = censor_type2(X, 240, keep_partial=keep_partial)
    found = optimize.minimize_scalar(
        lambda theta: -MarshallOlkinCopula(theta).fit(X).score(X),
        bounds=(0.01, 0.99),
        options={"xatol": 1e-9},
    )
    assert MarshallOlkinCopula().fit(X).theta_ == pytest.approx(found.x, abs=1e-6)


def test_an_event_comes_before_a_censoring_at_the_same_time():
    scores = MarshallOlkinCopula.from_params(0.4, UNIT).score_samples(
        [[1, 1, 1, 0], [1, 1, 1 + 1e-12, 0], [1, 1, 1 - 1e-12, 0]]
    )
    assert scores == pytest.approx([np.log(0.6) - 1.6, np.log(0.6) - 1.6, -1.6])


@pytest.mark.parametrize("symmetric", [True, False])
def test_density_and_diagonal_add_up_to_one(uefa, symmetric):
    model = MarshallOlkinCopula(symmetric=symmetric, shared_margins=symmetric)
    model.fit(uefa.to_numpy())
    nodes, weights = np.polynomial.legendre.leggauss(200)
    t, w = 1.5 * (nodes + 1), 1.5 * weights

    def density(first, second):
        times = np.column_stack([first.ravel(), second.ravel()])
        return np.exp(model.score_samples(make_pairs(times, np.ones(times.shape))))

    early, gap = np.meshgrid(t, t)
    area = np.outer(w, w).ravel()
    off = (density(early, early + gap) + density(early + gap, early)) @ area
    diagonal = integrate.quad(lambda at: density(*np.full((2, 1), at))[0], 1e-12, 3)[0]
    assert diagonal == pytest.approx(model.kendall_tau_, abs=1e-6)
    assert off + diagonal == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("theta", [0.1, 0.5, 0.9])
def test_default_fit_recovers_theta(theta):
    X = MarshallOlkinCopula.from_params(theta, UNIT).sample(20_000, random_state=0)
    assert_binomial((X[:, 0] == X[:, 2]).mean(), theta / (2 - theta), len(X))
    assert MarshallOlkinCopula().fit(X).theta_ == pytest.approx(theta, abs=0.012)
    X = MarshallOlkinCopula.from_params(theta, UNEQUAL).sample(20_000, random_state=0)
    with pytest.warns(InferenceWarning, match="moment estimator"):
        model = MarshallOlkinCopula().fit(X)
    assert (model.method_, model.theta_) == ("moments", pytest.approx(theta, abs=0.03))


def test_moment_errors_match_the_spread_of_the_estimates():
    truth = MarshallOlkinCopula.from_params(0.5, UNEQUAL)
    fits = [
        MarshallOlkinCopula(method="moments").fit(
            truth.sample(400, censoring=stats.expon(scale=5), random_state=seed)
        )
        for seed in range(150)
    ]
    table = fits[0].summary()
    assert table.columns.name.startswith("bootstrap")
    spread = np.std([fit.theta_ for fit in fits])
    assert table.loc["theta", "se"] == pytest.approx(spread, rel=0.3)


def test_data_without_ties_never_get_a_silent_zero():
    X = MarshallOlkinCopula.from_params(0.7, UNEQUAL).sample(500, random_state=0)
    with (
        allowing_own_warnings(),
        pytest.warns(InferenceWarning, match="method='moments'"),
    ):
        assert MarshallOlkinCopula(method="ifm").fit(X).theta_ == 0
    with (
        allowing_own_warnings(),
        pytest.warns(InferenceWarning, match="No row has two"),
    ):
        MarshallOlkinCopula(symmetric=False).fit(X)
    with pytest.warns(InferenceWarning, match="binned_log_score"):
        MarshallOlkinCopula(0.5).fit(X)
    with pytest.raises(ValueError, match="method='moments'"):
        MarshallOlkinCopula(method="mle").fit(X)


def test_a_few_ties_from_rounding_are_questioned():
    X = np.round(simulate(GumbelHougaardCopula, 2000, 0.6), 2)
    X[:, ::2] += 0.01
    with pytest.warns(InferenceWarning, match="rounding"):
        MarshallOlkinCopula().fit(X)


@pytest.mark.parametrize(
    "options", [{}, {"method": "moments"}, {"method": "mle"}, {"symmetric": False}]
)
def test_only_ties(options):
    X = MarshallOlkinCopula.from_params(1, UNIT).sample(50, random_state=0)
    assert (X[:, 0] == X[:, 2]).all()
    with pytest.warns(BoundaryWarning, match="perfect dependence"):
        model = MarshallOlkinCopula(**options).fit(X)
    assert model.theta_ == pytest.approx(1)
    assert np.isfinite(model.score(X))
    with allowing_own_warnings():
        assert np.isnan(model.summary().loc["theta", "se"])


@pytest.mark.parametrize("theta", [0, 1])
def test_the_ends_of_the_range_give_no_nan(uefa, theta):
    model = MarshallOlkinCopula(theta).fit(uefa)
    assert model.score(uefa) == model.log_likelihood_ == -np.inf
    assert np.isfinite(model.sample(50, random_state=0)).all()
    ready = MarshallOlkinCopula.from_params(theta, UNIT)
    X = [[1, 1, 0.5, 0], [1, 0, 0.5, 0]]
    curves = ready.predict_conditional_survival(X, 1, [0.7, 1, 2, np.inf])
    expected = np.exp(0.5 - np.array([[0.7, 1, 2, np.inf]] * 2))
    if theta:
        expected = [[1, 0, 0, 0], [1, 1, np.exp(-1), 0]]
    np.testing.assert_allclose(curves, expected)
    assert np.isfinite(ready.sample_conditional(X, random_state=0)).all()


def test_conditional_survival_drops_at_the_partners_failure(uefa):
    model = MarshallOlkinCopula.from_params(0.6, UNIT)
    times = np.array([0.5, 1 - 1e-12, 1, 2])
    (curve,) = model.predict_conditional_survival([[1, 1, 0, 0]], 1, times)
    assert curve == pytest.approx(np.exp([-0.2, -0.4, -0.4, -1.4]) * [1, 1, 0.4, 0.4])
    # Margins that were fitted apart keep the atom at the observed time.
    fitted = MarshallOlkinCopula().fit(uefa.to_numpy())
    (curve,) = fitted.predict_conditional_survival(
        [[0.3, 1, 0, 0]], 1, [0.3 - 1e-12, 0.3]
    )
    assert curve[1] / curve[0] == pytest.approx(1 - fitted.theta_)


@pytest.mark.parametrize("member", [0, 1])
@pytest.mark.parametrize("kind", ["unequal", "fitted", "common shock"])
def test_conditional_draws_follow_the_conditional_curve(uefa, kind, member):
    model = MarshallOlkinCopula.from_params(0.6, UNEQUAL)
    if kind != "unequal":
        model = MarshallOlkinCopula(symmetric=kind == "fitted").fit(uefa.to_numpy())
    times = np.array([0.2, 0.4 - 1e-9, 0.4, 0.6, 1.2])
    for event in (0, 1):
        row = np.roll([0.1, 0, 0.4, event], 2 * member)
        drawn = model.sample_conditional(np.tile(row, (20_000, 1)), random_state=0)
        if member == 1 and not event and kind == "fitted":
            continue  # drawn after its partner, at an atom that the copula lacks
        (curve,) = model.predict_conditional_survival([row], member, times)
        assert_binomial((drawn[:, [2 * member]] > times).mean(axis=0), curve, 20_000)


@pytest.mark.parametrize(("margins", "shape"), [("exponential", 1), ("weibull", 2.2)])
def test_common_shock_recovery_and_sampling(margins, shape):
    rates = np.array([0.5, 2, 1])
    X = shock_sample(rates, shape, 5000, censoring_mean=2)
    X[:200, :2] = np.nan
    model = MarshallOlkinCopula(margins=margins, symmetric=False).fit(X)
    table = model.summary().iloc[-3:]
    assert (abs(table["estimate"] - rates) < 4 * table["se"]).all()
    drawn = model.sample(50_000, random_state=0)
    first = np.sign(drawn[:, 0] - drawn[:, 2])
    shares = [(first == sign).mean() for sign in (-1, 1, 0)]
    assert_binomial(shares, model.shock_rates_ / model.shock_rates_.sum(), len(drawn))
    T = np.array([0.3, 0.8])
    expected = np.exp(
        -model.shock_rates_ @ np.append(T, 0.8) ** getattr(model.margins_[0], "rho_", 1)
    )
    assert model.predict_survival(T) == pytest.approx(expected)


@pytest.mark.slow
def test_common_shock_errors_match_the_spread_of_the_estimates():
    tables = pd.concat(
        MarshallOlkinCopula(symmetric=False)
        .fit(shock_sample([0.5, 2, 1], 1.5, 400, seed, censoring_mean=2) * [3, 1, 3, 1])
        .summary()
        for seed in range(200)
    ).groupby(level=0)
    np.testing.assert_allclose(tables["se"].mean(), tables["estimate"].std(), rtol=0.2)


def test_a_member_that_never_fails_first():
    X = shock_sample([1e-12, 1, 1], 1, 200)
    with pytest.warns(BoundaryWarning, match="never fails before"):
        model = MarshallOlkinCopula(symmetric=False).fit(X)
    assert model.shock_rates_[0] == 0
    assert model.score_samples([[1, 1, 2, 1]]) == -np.inf
    with pytest.warns(InferenceWarning, match="shock_rate_1"):
        assert (model.summary()["se"].drop("shock_rate_1") > 0).all()


def test_joint_fit_of_equal_margins_is_the_maximum(uefa):
    model = MarshallOlkinCopula(method="mle", shared_margins=True).fit(uefa)

    def loss(point):
        margins = [stats.weibull_min(point[1], scale=point[2])] * 2
        return -MarshallOlkinCopula.from_params(point[0], margins).score(uefa)

    found = optimize.minimize(loss, [0.5, 1.5, 0.4], method="Nelder-Mead", tol=1e-7)
    margin = model.margins_[0]
    assert [model.theta_, margin.rho_, margin.lambda_] == pytest.approx(
        found.x, abs=1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {"theta": 0.5},
        {"method": "ifm"},
        {"margins": "kaplan-meier"},
    ],
)
def test_settings_that_the_common_shock_model_lacks(uefa, options):
    with pytest.raises(ValueError, match="symmetric=False estimates"):
        MarshallOlkinCopula(symmetric=False, **options).fit(uefa)


def test_grid_search_over_theta():
    X = MarshallOlkinCopula.from_params(0.7, UNIT).sample(
        600, censoring=2, random_state=0
    )
    grid = {"copula__theta": [0.1, 0.5, 0.7, 0.9]}
    search = GridSearchCV(make_ifm_pipeline(MarshallOlkinCopula()), grid).fit(X)
    assert search.best_params_ == {"copula__theta": 0.7}


def test_type2_schemes():
    X = make_pairs([[1, 2], [3, 3], [2.5, 5], [4, 6]], np.ones((4, 2)))
    partial = [[1, 1, 2, 1], [3, 1, 3, 1], [2.5, 1, 3, 0], [3, 0, 3, 0]]
    np.testing.assert_array_equal(censor_type2(X, 2), partial)
    partial[2] = [3, 0, 3, 0]
    np.testing.assert_array_equal(censor_type2(X, 2, keep_partial=False), partial)
    with pytest.raises(ValueError, match="exceeds the 4 rows"):
        censor_type2(X, 5)
    with pytest.raises(ValueError, match="already censored"):
        censor_type2(partial, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("n_failures", "printed"), [(100, 0.0018), (80, 0.0019)])
def test_mean_squared_error_is_the_papers(n_failures, printed):
    truth = MarshallOlkinCopula.from_params(0.7, [stats.expon(scale=1 / 0.7)] * 2)
    samples = truth.sample(60_000, random_state=0).reshape(600, 100, 4)
    model = MarshallOlkinCopula(margins="exponential")
    estimates = np.array(
        [model.fit(censor_type2(X, n_failures)).theta_ for X in samples]
    )
    assert np.mean((estimates - 0.7) ** 2) == pytest.approx(printed, rel=0.25)
