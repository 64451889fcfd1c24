"""Families at the ends of their ranges, and the search for their parameters."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from sklearn.model_selection import GridSearchCV
from support import allowing_own_warnings, further, model_at, simulate, theta_at

from skcopula import (
    AliMikhailHaqCopula,
    BB1Copula,
    ClaytonSurvivalCopula,
    FrankCopula,
    GaussianCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    JoeCopula,
    StudentCopula,
    make_ifm_pipeline,
)
from skcopula._numerics.optimize import maximize
from skcopula.diagnostics import compare, likelihood_ratio_test
from skcopula.exceptions import BoundaryWarning


def beyond(cls):
    """Pairs whose tails are tied less than any Student or BB1 copula ties them."""
    if cls is GumbelHougaardCopula:
        return simulate(JoeCopula, 1000, 0.5)
    if cls is GaussianCopula:  # scores that are uniform in an ellipse
        rng = np.random.default_rng(0)
        point = np.sqrt(rng.random(1000)) * np.exp(2j * np.pi * rng.random(1000))
        ranks = stats.rankdata([point.real, point.real + point.imag], axis=1)
        first, second = -np.log(ranks / 1001)
        return np.column_stack([first, np.ones(1000), second, np.ones(1000)])
    turned = JoeCopula.from_params(3.0, [stats.expon()] * 2, rotation=180)
    return turned.sample(3000, random_state=0)


@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize(
    ("cls", "name", "end", "limit", "words"),
    [
        (StudentCopula, "df", np.inf, GaussianCopula, "the Gaussian copula"),
        (BB1Copula, "delta", 1, ClaytonSurvivalCopula, "the Clayton copula"),
        (BB1Copula, "theta", 0, GumbelHougaardCopula, "the Gumbel-Hougaard copula"),
    ],
)
def test_an_edge_gives_the_result_of_its_limit(cls, name, end, limit, words, method):
    X = beyond(limit)
    with pytest.warns(BoundaryWarning, match=f"{name} is on the boundary, at {words}"):
        model = cls(method=method).fit(X)
    simpler = limit(method=method).fit(X)
    assert getattr(model, f"{name}_") == end
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(simpler.log_likelihood_, abs=1e-7)
    assert model.aic_ == pytest.approx(simpler.aic_ + 2)
    with pytest.warns(BoundaryWarning, match="no standard error"):
        table = pickle.loads(pickle.dumps(model)).summary()
    expected = simpler.summary().loc["kendall_tau", ["estimate", "se"]].tolist()
    actual = table.loc["kendall_tau", ["estimate", "se"]].tolist()
    assert actual == pytest.approx(expected, rel=1e-4)
    assert end in table.loc[name, ["lower", "upper"]].tolist()
    assert table.loc[name, "lower"] < table.loc[name, "upper"]


def test_the_limit_at_an_edge_lets_the_other_parameter_move():
    X = beyond(GumbelHougaardCopula)
    with allowing_own_warnings():
        model = BB1Copula().fit(X)
        upper = model.summary().loc["theta", "upper"]
    fall = model.log_likelihood_ - BB1Copula(upper).fit(X).log_likelihood_
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1))


@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize(
    ("tau", "theta", "reached"), [(0.7, 1, 1 / 3), (-0.6, -1, -0.1817)]
)
def test_data_too_dependent_for_ali_mikhail_haq(tau, theta, reached, method):
    source = ClaytonSurvivalCopula if tau > 0 else FrankCopula
    with pytest.warns(BoundaryWarning, match="too dependent for it. Try FrankCopula"):
        model = AliMikhailHaqCopula(method=method).fit(simulate(source, 300, tau))
    assert (model.theta_, model.converged_) == (theta, True)
    assert model.kendall_tau_ == pytest.approx(reached, abs=1e-4)


@pytest.mark.parametrize(
    ("smaller", "larger", "shares"),
    [
        (GaussianCopula(), StudentCopula(), {1: 0.5}),
        (StudentCopula(df=9), StudentCopula(), {1: 1}),
        (ClaytonSurvivalCopula(), BB1Copula(), {1: 0.5}),
        (GumbelHougaardCopula(), BB1Copula(), {1: 0.5}),
        (IndependenceCopula(), GaussianCopula(), {1: 1}),
        (IndependenceCopula(), AliMikhailHaqCopula(), {1: 1}),
        (IndependenceCopula(), JoeCopula(rotation=180), {1: 0.5}),
        (IndependenceCopula(), StudentCopula(), {1: 0.5, 2: 0.5}),
    ],
    ids=str,
)
def test_the_null_law_is_a_mixture_only_on_a_boundary(smaller, larger, shares):
    X = simulate(BB1Copula if isinstance(larger, BB1Copula) else StudentCopula, 500)
    fits = [model.set_params(method="mle").fit(X) for model in (smaller, larger)]
    result = likelihood_ratio_test(*fits)
    assert result.statistic > 0
    tails = [
        share * stats.chi2.sf(result.statistic, df) for df, share in shares.items()
    ]
    assert result.pvalue == pytest.approx(sum(tails), rel=1e-9, abs=0)


@pytest.mark.parametrize("n_rows", [300, 6000])
@pytest.mark.parametrize("cls", [StudentCopula, BB1Copula])
def test_two_parameters_end_at_the_peak(cls, n_rows):
    X, (name,) = simulate(cls, n_rows, 0.5), further(cls)
    pipeline = make_ifm_pipeline(cls()).fit(X)
    actual = np.array([pipeline.theta_, getattr(pipeline, f"{name}_")])
    peak = cls(*actual).fit(X).log_likelihood_
    assert pipeline.log_likelihood_ == pytest.approx(peak, abs=1e-8)
    for shift in 1e-4 * np.diag(actual):
        for point in (actual + shift, actual - shift):
            assert cls(*point).fit(X).log_likelihood_ < peak


def test_limits_reach_as_far_as_a_skewed_likelihood():
    widened = 0
    for seed in range(8):
        X = simulate(AliMikhailHaqCopula, 200, 0.7, seed=seed)
        with allowing_own_warnings():
            model = AliMikhailHaqCopula().fit(X)
            theta = model.remove_data().summary().loc["theta"]
        at_limit = AliMikhailHaqCopula(theta["lower"]).fit(X)
        assert 2 * (model.log_likelihood_ - at_limit.log_likelihood_) > 3.4
        widened += theta["estimate"] - theta["lower"] > 2.1 * theta["se"]
    assert widened


@pytest.mark.parametrize("seed", range(20))
def test_a_bounded_maximum_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(6, 4)), 2 * rng.normal(size=4)
    bounds = np.tile([0.0, 1.0], (4, 1))

    def loss(at):
        return np.sum((root @ (at - centre)) ** 2), 2 * root.T @ root @ (at - centre)

    actual = maximize(
        lambda at: (-loss(at)[0], -loss(at)[1], None),
        np.zeros(4),
        np.eye(4),
        bounds=bounds,
    )
    expected = minimize(loss, np.zeros(4), jac=True, bounds=bounds, tol=1e-14).x
    assert actual.converged
    assert actual.point == pytest.approx(expected, abs=1e-5)


def test_bb1_has_one_likelihood_on_both_sides_of_its_table(monkeypatch):
    model = model_at(BB1Copula, 0.3, [stats.expon()] * 150)
    X = model.sample(2, censoring=stats.expon(scale=4), random_state=0)
    tabled = model.score_samples(X)
    monkeypatch.setattr(type(BB1Copula._family), "most_closed_events", 10)
    assert model.score_samples(X) == pytest.approx(tabled, abs=1e-8)


@pytest.mark.parametrize(
    ("cls", "name", "values"),
    [
        (StudentCopula, "df", [0.5, 4.0, np.inf]),
        (BB1Copula, "delta", [1.0, 1.25, 3.0]),
        (BB1Copula, "theta", [0.0, theta_at(BB1Copula, 0.5), 6.0]),
        (ClaytonSurvivalCopula, "rotation", [90, 0, 180]),
    ],
)
def test_a_grid_search_finds_the_true_value(cls, name, values):
    with allowing_own_warnings():
        search = GridSearchCV(cls(), {name: values}, cv=2).fit(simulate(cls, 2000, 0.5))
    assert search.best_params_ == {name: values[1]}


def test_compare_counts_the_free_parameters():
    models = {
        "Student": StudentCopula(),
        "4 df": StudentCopula(df=4),
        "BB1": BB1Copula(),
        "turned": ClaytonSurvivalCopula(rotation=180),
        "none": IndependenceCopula(),
    }
    X = simulate(StudentCopula, 500, 0.5)
    table = compare(models, X, cv=2).loc[[*models]]
    assert table["n_parameters"].tolist() == [6, 5, 6, 5, 4]
    fits = np.array([model.fit(X).log_likelihood_ for model in models.values()])
    assert table["aic"].tolist() == pytest.approx(2 * (table["n_parameters"] - fits))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (StudentCopula(df=0), "df >= 0.1"),
        (StudentCopula(df=np.nan), "df >= 0.1"),
        (StudentCopula(theta=1), "-1 < theta < 1"),
        (GaussianCopula(theta=-1), "-1 < theta < 1"),
        (BB1Copula(delta=0.5), "delta >= 1"),
        (BB1Copula(theta=-1), "theta >= 0"),
        (AliMikhailHaqCopula(1.1), "-1 <= theta <= 1"),
        (JoeCopula(rotation=45), "0, 90, 180 or 270"),
    ],
    ids=str,
)
def test_parameters_out_of_range(eyes, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(eyes)
