"""Goodness of fit, the margins' check and the test of independence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from support import (
    PARAMETRIC,
    allowing_own_warnings,
    assert_binomial,
    simulate,
    true_model,
)

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    FrankCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    MarshallOlkinCopula,
    NTRLevyCopula,
    SurvivalMargins,
    make_ifm_pipeline,
)
from skcopula.datasets import load_rats, load_uefa
from skcopula.diagnostics import goodness_of_fit, independence_test, kolmogorov_smirnov

FEW = {"n_resamples": 4, "random_state": 0}


def assert_uniform(pvalues, n_resamples):
    """The mean of bootstrap p-values is that of a uniform rank."""
    uniform = stats.randint(1, n_resamples + 2)
    ranks = np.ravel(pvalues) * (n_resamples + 1)
    assert abs(ranks.mean() - uniform.mean()) < 3.5 * uniform.std() / np.sqrt(
        len(ranks)
    )


def test_complete_data_give_the_cramer_von_mises_distance():
    X = true_model(ClaytonSurvivalCopula).sample(60, random_state=0)
    theta = ClaytonSurvivalCopula().fit(X).theta_
    U = stats.rankdata(-X[:, ::2], axis=0) / 61
    empirical = (U[None] <= U[:, None]).all(axis=2).mean(axis=1)
    fitted = ((U**-theta).sum(axis=1) - 1) ** (-1 / theta)
    result = goodness_of_fit(ClaytonSurvivalCopula(), X, **FEW)
    assert result.statistic == pytest.approx(((empirical - fitted) ** 2).sum())
    assert (
        result.pvalue == (1 + (result.null_distribution >= result.statistic).sum()) / 5
    )
    assert (result.censoring, result.resolution) == ("none", None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (BB1|Student) copula.*on the boundary")
def test_true_families_give_uniform_pvalues():
    pvalues = [
        goodness_of_fit(
            cls(),
            simulate(cls, 120, seed=[k, j]),
            n_resamples=4,
            random_state=[j, k, 1],
        ).pvalue
        for j, cls in enumerate(PARAMETRIC)
        for k in range(12)
    ]
    assert_uniform(pvalues, 4)
    assert_binomial(np.mean(np.array(pvalues) == 0.2), 0.2, len(pvalues))


def test_clayton_is_rejected_on_gumbel_data():
    pvalues = [
        goodness_of_fit(
            ClaytonSurvivalCopula(),
            simulate(GumbelHougaardCopula, 300, tau=0.5, seed=k),
            n_resamples=19,
            random_state=100 + k,
        ).pvalue
        for k in range(10)
    ]
    assert np.mean(np.array(pvalues) <= 0.05) >= 0.9


def test_fitted_margins_expose_a_wrong_distribution():
    X = IndependenceCopula.from_params(None, [stats.weibull_min(3)] * 2).sample(
        100, random_state=0
    )
    model = IndependenceCopula(margins="exponential")
    whole = goodness_of_fit(model, X, margins="fitted", **FEW)
    assert whole.statistic > 5 * whole.null_distribution.max()
    assert whole.statistic > 10 * goodness_of_fit(model, X, **FEW).statistic


def test_a_given_model_is_tested_as_it_is():
    X = simulate(ClaytonSurvivalCopula, 200, tau=0.6)
    wrong = goodness_of_fit(true_model(ClaytonSurvivalCopula, 0.1), X, **FEW)
    assert wrong.statistic > 3 * wrong.null_distribution.max()
    table = kolmogorov_smirnov(
        IndependenceCopula.from_params(None, [stats.expon(scale=20)] * 2), X, **FEW
    )
    assert (table["statistic"] > 0.5).all()


@pytest.mark.parametrize("margins", ["exponential", "kaplan-meier"])
def test_pipelines_and_searches_equal_the_estimator(eyes, margins):
    plain = ClaytonSurvivalCopula(margins=margins, shared_margins=True)
    expected = goodness_of_fit(plain, eyes, **FEW).null_distribution
    stage = SurvivalMargins(margins, shared=True)
    for wrapped in (
        make_pipeline(stage, ClaytonSurvivalCopula()),
        make_ifm_pipeline(ClaytonSurvivalCopula(), stage).fit(eyes),
        GridSearchCV(plain, {"theta": [None]}, cv=2, scoring=lambda *_: 0).fit(eyes),
    ):
        assert_allclose(
            goodness_of_fit(wrapped, eyes, **FEW).null_distribution, expected
        )


@pytest.mark.parametrize(
    "model",
    [
        ClaytonSurvivalCopula(method="mle"),
        MarshallOlkinCopula(),
        MarshallOlkinCopula(symmetric=False),
    ],
)
def test_the_unit_of_time_does_not_matter(model):
    X = load_uefa().data.to_numpy()
    censored = X[:, ::2] > 60
    X[:, ::2], X[:, 1::2] = np.minimum(X[:, ::2], 60), ~censored
    first, second = (
        goodness_of_fit(model, X * [unit, 1, unit, 1], **FEW) for unit in (1, 1e-7 / 3)
    )
    assert first.statistic == pytest.approx(second.statistic, 1e-5)
    assert_allclose(first.null_distribution, second.null_distribution, 1e-5)


def test_three_members_sum_their_pairs():
    X = load_rats().data.to_numpy()
    X[:10, 4:] = np.nan
    model = ClaytonSurvivalCopula(1.0)
    parts = [
        goodness_of_fit(model, np.delete(X, [j, j + 1], axis=1), **FEW).statistic
        for j in (0, 2, 4)
    ]
    assert goodness_of_fit(model, X, **FEW).statistic == pytest.approx(sum(parts))


def test_a_regressor_is_checked_given_its_covariates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1))
    y = true_model(IndependenceCopula).sample(300, random_state=rng)
    y[:, ::2] *= np.exp(x)
    options = {"n_resamples": 19, "random_state": 0}
    adjusted = goodness_of_fit(CopulaRegressor(IndependenceCopula()), x, y, **FEW)
    assert (
        adjusted.statistic
        < 0.2
        < goodness_of_fit(IndependenceCopula(), y, **FEW).statistic
    )
    assert independence_test(FrankCopula(), y).pvalue < 1e-10
    assert independence_test(CopulaRegressor(FrankCopula()), x, y).pvalue > 0.001
    wrong = CopulaRegressor(IndependenceCopula(margins="exponential"))
    assert (kolmogorov_smirnov(wrong, x, y, **options)["pvalue"] == 0.05).all()


@pytest.mark.parametrize(
    ("margins", "expected", "digits"),
    [("exponential", [0.0072, 0.4465], 4), ("weibull", [0.942, 0.766], 3)],
)
def test_osmettis_kolmogorov_smirnov_pvalues(margins, expected, digits):
    X = load_uefa().data / [100, 1, 100, 1]
    table = kolmogorov_smirnov(MarshallOlkinCopula(margins=margins), X, **FEW)
    assert_array_equal(table["classical_pvalue"].round(digits), expected)


def test_the_censored_distance_equals_a_dense_search(eyes):
    model = ClaytonSurvivalCopula().fit(eyes)
    table = kolmogorov_smirnov(model, eyes, **FEW)
    time, event = eyes.iloc[:, 2].to_numpy(), eyes.iloc[:, 3].to_numpy()
    curve = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    grid = np.concatenate([time, time - 1e-9, np.linspace(0, time.max(), 999)])
    gaps = curve.evaluate(grid) - model.predict_survival(np.c_[0 * grid, grid])
    assert table.loc["untreated", "statistic"] == pytest.approx(np.abs(gaps).max())
    assert table["classical_pvalue"].isna().all()


def test_bootstrap_pvalues_of_margins_allow_for_estimation():
    truth, tables = true_model(IndependenceCopula), []
    for k in range(40):
        X = truth.sample(60, random_state=k)
        tables.append(
            kolmogorov_smirnov(
                IndependenceCopula(), X, n_resamples=4, random_state=99 + k
            )
        )
    assert_uniform([table["pvalue"] for table in tables], 4)
    assert np.mean([table["classical_pvalue"] for table in tables]) > 0.7


@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize(
    ("cls", "share"), [(ClaytonSurvivalCopula, 0.5), (FrankCopula, 1)]
)
def test_the_likelihood_ratio_and_its_distribution(eyes, cls, share, method):
    null = IndependenceCopula().fit(eyes).log_likelihood_
    ratio = 2 * (cls(method=method).fit(eyes).log_likelihood_ - null)
    result = independence_test(cls(method=method), eyes)
    assert result.statistic == pytest.approx(ratio)
    assert result.pvalue == pytest.approx(share * stats.chi2.sf(ratio, 1))


def test_the_boundary_mixture_has_its_level():
    pvalues = np.array(
        [
            independence_test(
                ClaytonSurvivalCopula(), simulate(IndependenceCopula, 200, seed=k)
            ).pvalue
            for k in range(200)
        ]
    )
    # Without the mixture, a fifth would be at most 0.4.
    assert_binomial(np.mean(pvalues <= 0.4), 0.4, 200)
    assert_binomial(np.mean(pvalues == 1), 0.5, 200)


@pytest.mark.parametrize(
    "model",
    [
        GumbelHougaardCopula(),
        MarshallOlkinCopula(method="mle"),
        MarshallOlkinCopula(symmetric=False),
        ClaytonSurvivalCopula(margins="kaplan-meier"),
    ],
)
def test_irregular_models_are_simulated(model):
    X = simulate(MarshallOlkinCopula, 150, tau=0.5)
    result = independence_test(model, X, n_resamples=9, random_state=0)
    assert (result.method, result.pvalue, result.n_failed) == ("bootstrap", 0.1, 0)


def test_ties_from_rounding_are_not_taken_for_shocks():
    truth, pvalues = (
        IndependenceCopula.from_params(None, [stats.expon(scale=8)] * 2),
        [],
    )
    for k in range(30):
        X = truth.sample(100, random_state=k)
        X[:, ::2] = np.maximum(X[:, ::2].round(), 1)
        with allowing_own_warnings():
            result = independence_test(
                MarshallOlkinCopula(), X, n_resamples=4, random_state=99 + k
            )
        pvalues.append(result.pvalue)
    assert_uniform(pvalues, 4)


CLAYTON = ClaytonSurvivalCopula()


@pytest.mark.parametrize(
    ("test", "model", "options", "message"),
    [
        (goodness_of_fit, CLAYTON, {"n_resamples": 0}, "whole number"),
        (goodness_of_fit, CLAYTON, {"n_resamples": 10**7}, "above the limit"),
        (goodness_of_fit, CLAYTON, {"margins": "weibull"}, "'empirical' or 'fitted'"),
        (goodness_of_fit, ClaytonSurvivalCopula, {}, "Pass an instance"),
        (goodness_of_fit, SurvivalMargins(), {}, "not a survival model"),
        (goodness_of_fit, NTRLevyCopula(), {}, "needs a parametric copula"),
        (
            kolmogorov_smirnov,
            FrankCopula(margins="kaplan-meier"),
            {},
            "no distribut",
        ),
        (independence_test, IndependenceCopula(), {}, "needs a theta"),
        (independence_test, ClaytonSurvivalCopula(2.0), {}, "needs a theta"),
        (independence_test, CLAYTON, {"method": "exact"}, "not known"),
        (independence_test, MarshallOlkinCopula(), {"method": "asymptotic"}, "no chi"),
    ],
)
def test_bad_input(test, model, options, message):
    with pytest.raises(ValueError, match=message):
        test(model, load_uefa().data, **options)


def test_too_many_members_are_refused():
    with pytest.raises(ValueError, match="51 members are above the limit"):
        goodness_of_fit(CLAYTON, simulate(ClaytonSurvivalCopula, 20, n_members=51))
