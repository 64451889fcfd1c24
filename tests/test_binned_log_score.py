import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from support import allowing_own_warnings, simulate, true_model

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    IndependenceCopula,
    MarshallOlkinCopula,
    NTRLevyCopula,
    PlackettCopula,
    SurvivalMargins,
    make_pairs,
)
from skcopula.datasets import load_lung, load_retinopathy, load_uefa
from skcopula.diagnostics import compare
from skcopula.exceptions import InferenceWarning
from skcopula.metrics import binned_log_score

RIVALS = [ClaytonSurvivalCopula, PlackettCopula, MarshallOlkinCopula]
UNIT = ClaytonSurvivalCopula.from_params(2.0, [stats.expon()] * 2)


def search(models, cv=3):
    grid = {"model": models}
    return GridSearchCV(
        Pipeline([("model", models[0])]),
        grid,
        scoring=binned_log_score,
        cv=cv,
        error_score="raise",
    )


def test_cells_by_hand():
    def S(s, t):
        return (np.exp(2 * s) + np.exp(2 * t) - 1) ** -0.5

    X = [
        [0.5, 1, 1.5, 1],
        [1.0, 1, 3.0, 0],
        [3.0, 0, 3.0, 0],
        [2.5, 1, 0.1, 1],
        [np.nan, np.nan, 1.5, 1],
        [np.nan] * 4,
    ]
    expected = [
        S(0, 1) - S(1, 1) - S(0, 2) + S(1, 2),
        S(0, 2) - S(1, 2),
        S(2, 2),
        S(2, 0) - S(2, 1),
        S(0, 1) - S(0, 2),
    ]
    assert binned_log_score(UNIT, X, bins=[1, 2]) == pytest.approx(
        np.log(expected).mean()
    )


@pytest.mark.parametrize("columns", [1, 2])
def test_censoring_inside_bins_leaves_the_score_proper(columns):
    rng, n, edges = np.random.default_rng(0), 40_000, [0.8, 2.0]
    time = UNIT.sample(n, random_state=rng)[:, ::2]
    limit = rng.exponential(1.5, (n, columns))
    X = make_pairs(np.minimum(time, limit), time <= limit)
    best = binned_log_score(UNIT, X, bins=edges)
    # The same rows, had every censoring time been known and moved back to an edge.
    known = np.array([0, *edges])[np.searchsorted(edges, limit)]
    moved = make_pairs(np.minimum(time, known), time <= known)
    share = (known > 0).any(axis=1).mean()
    assert best == pytest.approx(
        share * binned_log_score(UNIT, moved, bins=edges), abs=0.015
    )
    for theta, scale in [(1.6, 1), (2.5, 1), (2, 0.93), (2, 1.07)]:
        rival = ClaytonSurvivalCopula.from_params(theta, [stats.expon(scale=scale)] * 2)
        assert binned_log_score(rival, X, bins=edges) < best


@pytest.mark.parametrize("truth", RIVALS)
def test_the_generating_family_wins_in_any_unit(truth):
    X, scores = simulate(truth, 1500, tau=0.5), []
    for unit in (1e-6, 365.25):
        with allowing_own_warnings():
            fitted = search([cls() for cls in RIVALS]).fit(X * [unit, 1, unit, 1])
        assert type(fitted.best_params_["model"]) is truth
        scores.append(fitted.cv_results_["mean_test_score"])
    assert_allclose(*scores, rtol=1e-7)


def test_one_search_ranks_the_four_headline_estimators():
    X = simulate(MarshallOlkinCopula, 300, tau=0.6)
    models = [*(cls() for cls in RIVALS), NTRLevyCopula(sigma=0.5, theta=1.0)]
    fitted = search(models).fit(X)
    assert np.isfinite(fitted.cv_results_["mean_test_score"]).all()
    # The NTR model ignores the pairing, which these data reward.
    assert list(fitted.cv_results_["rank_test_score"][2:]) == [1, 4]
    assert binned_log_score(fitted, X) == binned_log_score(models[2].fit(X), X)


def test_more_members_average_their_pairs():
    model = ClaytonSurvivalCopula.from_params(2.0, [stats.expon()] * 3)
    X = model.sample(50, censoring=2.0, random_state=0)
    parts = [
        binned_log_score(UNIT, np.delete(X, [j, j + 1], axis=1), bins=[0.5, 1])
        for j in (0, 2, 4)
    ]
    assert binned_log_score(model, X, bins=[0.5, 1]) == pytest.approx(np.mean(parts))


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
def test_weights_order_units_and_pipelines(eyes, margins):
    X, weight = eyes.to_numpy(), np.arange(len(eyes)) % 3
    model = ClaytonSurvivalCopula(margins=margins)
    expected = binned_log_score(model.fit(X), X, sample_weight=weight)
    repeated = np.repeat(X, weight, axis=0)[::-1]
    assert binned_log_score(model, repeated) == pytest.approx(expected)
    unit = np.array([1 / 12, 1, 1 / 12, 1])
    pipeline = make_pipeline(SurvivalMargins(margins), ClaytonSurvivalCopula())
    assert binned_log_score(pipeline.fit(X * unit), repeated * unit) == pytest.approx(
        expected
    )


def test_a_regressor_scores_each_row_by_its_own_surface():
    rng, edges = np.random.default_rng(0), [0.5, 1.5]
    x = rng.integers(2, size=(60, 1))
    y = UNIT.sample(60, random_state=rng)
    y[:, ::2] *= 1 + x
    model = CopulaRegressor(ClaytonSurvivalCopula(margins="exponential")).fit(x, y)
    scores = []
    for group in (0, 1):
        margins = [
            stats.expon(scale=m / np.log(2)) for m in model.predict([[group]])[0]
        ]
        in_group = ClaytonSurvivalCopula.from_params(model.theta_, margins)
        scores.append(binned_log_score(in_group, y[x[:, 0] == group], bins=edges))
    expected = np.average(scores, weights=np.bincount(x[:, 0]))
    assert binned_log_score(model, x, y, bins=edges) == pytest.approx(expected)


def test_an_impossible_cell_costs_a_finite_amount():
    model = IndependenceCopula.from_params(None, [stats.uniform()] * 2)
    score = binned_log_score(model, [[3, 1, 3, 1]], bins=[2])
    assert score == pytest.approx(np.log(1e-12))


def test_a_grid_from_very_few_rows_gets_a_warning():
    with pytest.warns(InferenceWarning, match="only 1 row"):
        binned_log_score(UNIT, [[1, 1, 2, 1]])


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        (1, "at least 2"),
        ("auto", "whole number"),
        (10**6, "above the limit"),
        ([0], "no positive"),
        ([-1, 2], "negative"),
        ([[1], [2], [3]], "3 lists"),
    ],
)
def test_bad_bins(eyes, bins, message):
    with pytest.raises(ValueError, match=message):
        binned_log_score(UNIT, eyes, bins=bins)


def test_bad_models_and_data(eyes):
    with pytest.raises(NotFittedError):
        binned_log_score(ClaytonSurvivalCopula(), eyes)
    with pytest.raises(ValueError, match="same order"):
        binned_log_score(PlackettCopula().fit(eyes), eyes.iloc[:, [2, 3, 0, 1]])
    with pytest.raises(ValueError, match="Every row is empty"):
        binned_log_score(UNIT, [[np.nan] * 4])


def test_compare_equals_cross_validation():
    X = true_model(ClaytonSurvivalCopula, 0.5).sample(200, random_state=0)
    models, edges = {"c": ClaytonSurvivalCopula(), "i": IndependenceCopula()}, [1, 2, 3]

    def scorer(model, X):
        return binned_log_score(model, X, bins=edges)

    table = compare(models, X, cv=4, bins=edges)
    assert list(table.index) == ["c", "i"]
    for name, model in models.items():
        expected = cross_val_score(model, X, cv=4, scoring=scorer).mean()
        assert table.loc[name, "binned_log_score"] == pytest.approx(expected)
        assert table.loc[name, "aic"] == model.fit(X).aic_
    gaps = []
    for train, test in KFold(4).split(X):
        fits = [model.fit(X[train]) for model in models.values()]
        gaps += [scorer(fits[1], [row]) - scorer(fits[0], [row]) for row in X[test]]
    assert table.loc["i", "difference"] == pytest.approx(np.mean(gaps))
    assert table.loc["i", "difference_se"] == pytest.approx(stats.sem(gaps))


def test_compare_shows_aic_only_where_it_is_comparable():
    X = load_uefa().data
    shocks = [MarshallOlkinCopula(), MarshallOlkinCopula(symmetric=False)]
    others = [
        PlackettCopula(),
        PlackettCopula(margins="kaplan-meier"),
        NTRLevyCopula(sigma=0.5, theta=1.0),
    ]
    assert list(compare(shocks + others, X, cv=2)["aic"].dropna().index) == [
        "PlackettCopula"
    ]
    assert compare(shocks, X, cv=2)["aic"].notna().sum() == 2


def test_compare_takes_regressors_in_pipelines_beside_plain_models():
    study = load_retinopathy()
    columns = ColumnTransformer(
        [
            ("kind", OneHotEncoder(drop="first"), ["type"]),
            ("age", StandardScaler(), ["age"]),
        ]
    )
    models = {
        margins: make_pipeline(
            columns, CopulaRegressor(ClaytonSurvivalCopula(margins=margins))
        )
        for margins in ("weibull", "cox")
    }
    plain = {"none": ClaytonSurvivalCopula()}
    options = {"cv": 2, "bins": [6, 12, 24, 40]}
    table = compare(models | plain, study.covariates, study.data, **options)
    assert table["aic"].isna().to_dict() == {
        "weibull": False,
        "cox": True,
        "none": False,
    }
    assert np.ptp(table["binned_log_score"]) < 0.1
    pd.testing.assert_series_equal(
        table.loc["none", ["binned_log_score", "theta"]],
        compare(plain, study.data, **options).loc[
            "none", ["binned_log_score", "theta"]
        ],
    )


def test_compare_takes_unpaired_groups():
    X = load_lung().data.iloc[:, :8]
    models = [
        NTRLevyCopula(sigma=0.5, theta=1.0),
        IndependenceCopula(shared_margins=True),
    ]
    table = compare(models, X, cv=KFold(2, shuffle=True, random_state=0), bins=[250])
    # One edge near the median leaves about one bit per member.
    assert table["binned_log_score"].between(-2 * np.log(2.5), -np.log(2)).all()


def test_compare_refuses_what_it_cannot_rank(eyes):
    in_years = make_pipeline(
        FunctionTransformer(lambda X: X / [12, 1, 12, 1]), PlackettCopula()
    )
    with pytest.raises(ValueError, match="different data"):
        compare([PlackettCopula(), in_years], eyes, cv=2)
    with pytest.raises(ValueError, match="from_params"):
        compare([UNIT], eyes)
    with pytest.raises(ValueError, match="list of estimators"):
        compare(PlackettCopula(), eyes)
