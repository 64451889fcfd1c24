"""One model gives the same distributions in every form of table, and as it predicts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from frailty_prediction_support import lifetimes, recurrent_fit
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    GaussianCopula,
    SharedFrailtyModel,
    contrast,
    make_ifm_pipeline,
)

NAMES, TIMES = ["a", "b", "c"], [3.0, 9.0]
RECORDS = lifetimes(n=70).assign(role=NAMES * 70)
X = pd.DataFrame(RECORDS["x"].to_numpy().reshape(-1, 3), columns=NAMES).add_prefix("x_")
Y = pd.DataFrame(
    RECORDS[["time", "event"]].to_numpy(float).reshape(-1, 6),
    columns=[f"{field}_{name}" for name in NAMES for field in ("time", "event")],
)
COPULAS = {
    "weibull": Clayton(),
    "steps": Clayton(margins="kaplan-meier"),
    "gaussian": GaussianCopula(margins="lognormal"),
}
KINDS = [(failures, given) for failures in (None, 1, 2, -1) for given in (False, True)]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@cache
def fitted(form, name="weibull"):
    copula = clone(COPULAS[name])
    if form == "wide":
        return copula.fit(Y)
    if form == "pipeline":
        margins = "weibull" if name == "weibull" else copula.margins
        return make_ifm_pipeline(copula.set_params(margins="auto"), margins).fit(Y)
    if form == "long":
        return ClusteredSurvivalModel(copula, member="role").fit(RECORDS)
    if name == "steps":
        copula.set_params(margins="cox")
    if form == "regressor":
        return CopulaRegressor(copula, features=["x"]).fit(X, Y)
    if form == "formula":
        return ClusteredSurvivalModel(copula, "x", member="role").fit(RECORDS)
    return SharedFrailtyModel("x", baseline=form).fit(RECORDS)


def ask(form, name, failures, given):
    """The lifetimes of the first two clusters; of one, if nothing tells them apart."""
    model, history = fitted(form, name), Y[:2] if given else None
    if form in ("wide", "pipeline"):
        return model.predict_distribution(failures=failures, given=history)
    if form == "regressor":
        return model.predict_distribution(X[:2], failures=failures, given=history)
    records = RECORDS[: 3 if form == "long" and not given else 6]
    return model.predict_distribution(records, failures=failures, given=given)


def summaries(distribution, level):
    answers = (
        distribution.survival(TIMES, level=level),
        distribution.quantile(0.2, level=level),
        distribution.mean(horizon=12, level=level),
        distribution.average().survival(TIMES),
    )
    return np.concatenate([np.ravel(answer) for answer in answers])


@pytest.mark.parametrize(
    ("name", "level", "failures", "given"),
    [
        ("steps", None, 2, True),
        *(slow("steps", None, *kind) for kind in KINDS[:4]),
        *(slow("weibull", None, *kind) for kind in KINDS[4:]),
        slow("weibull", 0.9, None, False),
        slow("gaussian", None, None, True),
    ],
)
def test_the_forms_of_one_model_agree(name, level, failures, given):
    for first, *others in (["wide", "pipeline", "long"], ["regressor", "formula"]):
        expected = summaries(ask(first, name, failures, given), level)
        for form in others:
            found = summaries(ask(form, name, failures, given), level)
            assert_allclose(found, expected, rtol=1e-4, atol=1e-6, err_msg=form)


@pytest.mark.parametrize(
    "key",
    [("formula", "weibull"), slow(("formula", "steps")), ("weibull",), slow(("cox",))],
)
def test_distributions_agree_with_the_older_predictions(key):
    model, records = fitted(*key), RECORDS[:9].sample(frac=1, random_state=0)
    alone = model.predict_distribution(records[["x", "role"]])
    given = model.predict_distribution(records, given=True)
    first = model.predict_distribution(records, failures=1)
    pairs = [
        (
            alone.survival(TIMES, level=0.9),
            model.predict_survival_function(records, TIMES, level=0.9),
        ),
        (
            given.survival(TIMES, level=0.9),
            model.predict_conditional_survival(records, TIMES, level=0.9),
        ),
        (
            first.survival(3.0, level=0.9),
            model.predict_survival(records, 3.0, level=0.9),
        ),
        ([alone.quantile(0.5)], [model.predict(records)]),
    ]
    for found, expected in pairs:
        assert found[0].index.equals(expected[0].index)
        assert_allclose(found[0], expected[0], rtol=1e-6)
        assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("alpha", [None, 1.0])
def test_spells_have_the_curves_of_the_older_predictions(alpha):
    model, records = recurrent_fit(alpha=alpha)
    records = records[records["cluster"] < 6].sample(frac=1, random_state=0)
    assert_allclose(
        model.predict_distribution(records, given=True).survival(TIMES),
        model.predict_conditional_survival(records, TIMES),
    )
    assert_allclose(
        model.predict_distribution(records).survival(TIMES),
        model.predict_survival_function(records, TIMES),
    )


def test_a_pipelines_distributions_share_its_fit_until_the_next():
    def gain(model):
        pair = (model.predict_distribution(member) for member in "ab")
        return contrast(*pair).survival(5.0, level=0.9)

    pipeline = make_ifm_pipeline(Clayton()).fit(Y[:40])
    earlier = pipeline.predict_distribution("a")
    assert_allclose(gain(pipeline.fit(Y)), gain(fitted("wide")), atol=1e-5)
    with pytest.raises(ValueError, match="different fits"):
        contrast(earlier, pipeline.predict_distribution("b"))
    assert_allclose(gain(pipeline.remove_data()), gain(fitted("wide")), atol=1e-3)
    assert pipeline[-1]._cache["joined"][1]._result.data is None


def test_the_rows_of_a_wide_estimator():
    model, rows = fitted("wide"), Y[:2].set_axis(["p", "q"])
    members = model.predict_distribution().survival(3.0)
    assert members.index.tolist() == NAMES
    assert_allclose(members, model.predict_survival(3 * np.eye(3)))
    assert model.predict_distribution("b").survival(3.0) == pytest.approx(members["b"])
    chosen = model.predict_distribution(["c", 0], given=rows).survival(TIMES)
    assert chosen.index.tolist() == [("p", "c"), ("p", "a"), ("q", "c"), ("q", "a")]
    one = model.predict_distribution("c", given=rows).survival(TIMES)
    assert one.index.tolist() == ["p", "q"]
    assert_allclose(one, model.predict_conditional_survival(rows, "c", TIMES))
    assert_allclose(one, chosen.xs("c", level="member"))
    series = model.predict_distribution(["a", "c"], failures=1).survival(3.0)
    assert series == pytest.approx(model.predict_survival([[3, 0, 3]])[0])


def test_a_model_without_data_counts_absent_members_as_yet_to_fail():
    model = Clayton.from_params(2.0, [stats.expon(), stats.expon(scale=3)])
    assert_allclose(model.predict_distribution().mean(), [1, 3], rtol=1e-6)
    gain = contrast(model.predict_distribution(1), model.predict_distribution(0))
    assert gain.mean() == pytest.approx(2, rel=1e-6)
    row = [[0.5, 1, np.nan, np.nan]]
    last = model.predict_distribution(failures=-1, given=row).survival(TIMES)
    assert_allclose(last, model.predict_conditional_survival(row, 1, TIMES))


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("failures", [None, -1])
def test_a_member_without_covariates_is_no_part_of_its_cluster(failures, given):
    covariates, rows = X[:2].copy(), Y[:2].copy()
    covariates.loc[0, "x_b"] = rows.loc[0, ["time_b", "event_b"]] = np.nan
    wide = fitted("regressor").predict_distribution(
        covariates, failures=failures, given=rows if given else None
    )
    long = fitted("formula").predict_distribution(
        RECORDS[:6].drop(1), failures=failures, given=given
    )
    assert_allclose(wide.survival(TIMES), long.survival(TIMES), atol=1e-6)
    with pytest.raises(ValueError, match="'x_b' is missing"):
        fitted("regressor").predict_distribution(covariates, "b")


@pytest.mark.parametrize(("failures", "given"), KINDS[:4])
def test_an_average_weighs_records_as_their_copies_would(failures, given):
    records = RECORDS.assign(copies=1 + RECORDS["cluster"] % 2)
    model = ClusteredSurvivalModel(Clayton(), "x", weights="copies").fit(records)
    some = records[:12].sample(frac=1, random_state=0)
    again = some[some["copies"] == 2].assign(cluster=lambda table: -table["cluster"])
    copied = pd.concat([some, again]).drop(columns="copies")
    found, expected = (
        model.predict_distribution(table, failures=failures, given=given).average()
        for table in (some, copied)
    )
    assert_allclose(found.survival(TIMES), expected.survival(TIMES))


def test_a_population_may_give_all_its_records_one_role():
    model = fitted("formula")
    records = RECORDS.assign(role="a")
    assert_allclose(
        model.predict_distribution(records).average().survival(TIMES),
        model.predict_survival_function(records, TIMES).mean(),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"member": "d"}, "is not in the model"),
        ({"member": []}, "at least one member"),
        ({"member": ["a", 0]}, "none twice"),
        ({"member": Y}, "as given="),
        ({"member": 0, "failures": 1}, "one of the two"),
        ({"given": True}, "is for long tables"),
        *(({"failures": value}, "failures") for value in (0, 4, -4, 1.5, True, "1")),
    ],
)
@pytest.mark.parametrize("form", ["wide", "pipeline", "regressor"])
def test_bad_arguments_of_wide_estimators(form, arguments, message):
    covariates = [X] if form == "regressor" else []
    with pytest.raises(ValueError, match=message):
        fitted(form).predict_distribution(*covariates, **arguments)


def test_histories_in_another_order_than_their_covariates_are_refused():
    model, backwards = fitted("regressor"), Y[2::-1]
    with pytest.raises(ValueError, match=r"given.loc\[X.index\]"):
        model.predict_distribution(X[:3], 0, given=backwards)
    with pytest.raises(ValueError, match="different orders"):
        model.sample_conditional(X[:3], backwards)
    renumbered = X[5:7].reset_index(drop=True)
    curves = model.predict_distribution(renumbered, 0, given=Y[5:7]).survival(3.0)
    assert curves.index.tolist() == [5, 6]


def test_a_long_table_holds_its_own_histories():
    with pytest.raises(ValueError, match="with given=True"):
        fitted("long").predict_distribution(RECORDS, given=RECORDS)
