"""`bootstrap(statistic=)` hands each refit to the user's function."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    SharedFrailtyModel,
    bootstrap,
    make_ifm_pipeline,
)
from skcopula.datasets import load_retinopathy
from skcopula.exceptions import InferenceWarning

EYES = load_retinopathy()
PAIRS, RECORDS = EYES.data, EYES.frame
AGE = RECORDS.groupby("id", sort=False)[["age"]].first().to_numpy()
ROLES = {"time": "futime", "event": "status", "cluster": "id"}
CLAYTON = ClaytonSurvivalCopula()
LONG = ClusteredSurvivalModel(CLAYTON, "trt", **ROLES)
FRAILTY = SharedFrailtyModel("trt", baseline="weibull", **ROLES)
FEW = {"n_resamples": 3, "random_state": 0}


def after_a_step(model):
    return Pipeline([("copy", FunctionTransformer()), ("model", model)])


def of_pairs(model):
    return model.predict_survival([[24, 24]])


def of_records(model):
    return model.predict_survival(RECORDS[:4], 24)


def of_covariates(model):
    return model.predict(AGE[:2])


def of_last_step(model):
    return of_records(model["model"])


@pytest.mark.parametrize(
    ("estimator", "data", "predict"),
    [
        (CLAYTON, (PAIRS,), of_pairs),
        (make_ifm_pipeline(CLAYTON), (PAIRS,), of_pairs),
        (CopulaRegressor(CLAYTON), (AGE, PAIRS), of_covariates),
        (
            make_pipeline(StandardScaler(), CopulaRegressor(CLAYTON)),
            (AGE, PAIRS),
            of_covariates,
        ),
        (LONG, (RECORDS,), of_records),
        (FRAILTY, (RECORDS,), of_records),
        (after_a_step(LONG), (RECORDS,), of_last_step),
        (after_a_step(FRAILTY), (RECORDS,), of_last_step),
    ],
)
def test_the_function_gets_the_fit_to_each_resample(estimator, data, predict):
    def statistic(model):
        assert type(model) is type(estimator)
        assert repr(model) == repr(estimator)
        last = model[-1] if isinstance(model, Pipeline) else model
        parts = {"theta": last.theta_, "prediction": predict(model)}
        return parts | {"coef": getattr(last, "coef_", 0.0)}

    result = bootstrap(estimator, *data, statistic=statistic, **FEW)
    plain = bootstrap(estimator, *data, **FEW).samples["theta"]
    np.testing.assert_allclose(result.samples["theta"].squeeze(), plain, rtol=1e-5)
    # The last resample, drawn and fitted by hand.
    entropy = np.random.default_rng(0).integers(2**32, size=4).tolist()
    rows = np.random.default_rng([*entropy, 2]).integers(len(PAIRS), size=len(PAIRS))
    if data[0] is RECORDS:
        both = np.column_stack([2 * rows, 2 * rows + 1]).ravel()
        drawn = [RECORDS.iloc[both].assign(id=np.arange(len(both)) // 2)]
    else:
        drawn = [t.iloc[rows] if t is PAIRS else t[rows] for t in data]
    expected = statistic(clone(estimator).fit(*drawn)).values()
    expected = np.concatenate([np.ravel(part) for part in expected])
    np.testing.assert_allclose(result.samples.iloc[-1], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("wrap", "labels"),
    [
        (lambda x: x, ["statistic"]),
        (lambda x: [x, x], [0, 1]),
        (lambda x: np.array([[x, x]]), [(0, 0), (0, 1)]),
        (lambda x: pd.Series(x, ["a", "a"]), ["a", "a"]),
        (lambda x: pd.DataFrame(x, ["r"], ["a", "b"]), [("r", "a"), ("r", "b")]),
        (lambda x: {"b": x, "a": [x]}, [("b", ""), ("a", 0)]),
    ],
)
def test_labels_are_kept(wrap, labels):
    result = bootstrap(CLAYTON, PAIRS, statistic=lambda m: wrap(m.theta_), **FEW)
    table, plain = result.summary(), bootstrap(CLAYTON, PAIRS, **FEW).summary()
    assert table.index.tolist() == labels
    np.testing.assert_allclose(table, [plain.loc["theta"]] * len(labels))


def test_numbers_follow_their_labels_in_any_order():
    def statistic(model):
        return pd.Series({"theta": model.theta_, "fixed": 0.9}).sort_values()

    result = bootstrap(
        CLAYTON, PAIRS, statistic=statistic, n_resamples=8, random_state=0
    )
    assert (result.samples["fixed"] == 0.9).all()
    assert result.samples["theta"].min() < 0.9 < result.samples["theta"].max()


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (lambda: {}["lost"], "raised KeyError"),
        (lambda: np.nan, "was NaN"),
        (lambda: [1.0, 2.0], "other labels"),
        (lambda: np.inf, "infinite in"),
        (lambda: -np.inf, "infinite in"),
    ],
)
def test_bad_values_are_counted(bad, cause):
    options = {"n_resamples": 8, "random_state": 0}
    n_bad = (bootstrap(CLAYTON, PAIRS, **options).samples["theta"] > 0.95).sum()

    def statistic(model):
        return bad() if model.theta_ > 0.95 else model.theta_

    with pytest.warns(InferenceWarning, match=cause) as caught:
        result = bootstrap(CLAYTON, PAIRS, statistic=statistic, **options)
    assert f"{n_bad} of" in str(caught[0].message)
    if cause == "infinite in":
        assert bad() in result.summary().iloc[0][["lower", "upper"]].tolist()
    else:
        assert (result.n_failed, len(result.samples)) == (n_bad, 8 - n_bad)


def test_a_search_stands_for_its_winner():
    search = GridSearchCV(make_ifm_pipeline(CLAYTON), {"copula__theta": [0.1, 1]}, cv=2)

    def statistic(model):
        assert model["copula"].theta == 1
        return of_pairs(model)

    assert bootstrap(search, PAIRS, statistic=statistic, **FEW).n_failed == 0


def test_a_model_without_parameters_has_statistics():
    model = IndependenceCopula(margins="kaplan-meier")
    assert bootstrap(model, PAIRS, statistic=of_pairs, **FEW).summary()["se"][0] > 0


def test_a_function_that_ignores_its_model_is_reported():
    with pytest.warns(InferenceWarning, match="same statistic"):
        bootstrap(CLAYTON, PAIRS, statistic=lambda model: 1.0, **FEW)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ("theta", "not a function"),
        (lambda model: None, "real numbers"),
        (lambda model: "1", "real numbers"),
        (lambda model: model, "real numbers"),
        (lambda model: {}, "empty or NaN"),
    ],
)
def test_what_is_no_statistic_is_refused(statistic, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(CLAYTON, PAIRS, statistic=statistic, **FEW)


@pytest.mark.slow
def test_workers_take_a_lambda():
    options = {"statistic": lambda model: model.coef_, **FEW}
    pd.testing.assert_frame_equal(
        bootstrap(LONG, RECORDS, n_jobs=2, **options).samples,
        bootstrap(LONG, RECORDS, **options).samples,
    )
