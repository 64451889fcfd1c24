"""ClusteredSurvivalModel: how it reads records, and what it answers about them."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from record_support import eye_model, study, widen
from scipy import stats
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from support import allowing_own_warnings

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    FrankCopula,
    GumbelHougaardCopula,
    MarshallOlkinCopula,
    PlackettCopula,
)
from skcopula.datasets import load_retinopathy, load_uefa
from skcopula.exceptions import InferenceWarning


@pytest.fixture
def records():
    return load_retinopathy().frame


@pytest.fixture
def uneven():
    return study(60, np.arange(60) % 5 + 1)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"margins": "cox"}])
# Only 12 clusters have a fifth member, which is too few for its sandwich.
@pytest.mark.filterwarnings("ignore:Fewer than 10 clusters inform")
def test_uneven_clusters_in_any_order_give_the_wide_fit(uneven, options, named):
    X, y = widen(uneven)
    copula = ClaytonSurvivalCopula(shared_margins=not named, **options)
    wide = CopulaRegressor(copula, features=["dose"]).fit(X, y)
    shuffled = uneven.sample(frac=1, random_state=0)
    member = "member" if named else None
    long = ClusteredSurvivalModel(copula, "dose", member=member).fit(shuffled)
    assert_allclose(*(own.summary(errors="sandwich") for own in (long, wide)), 1e-5)
    assert_allclose(long.score_samples(shuffled), wide.score_samples(X, y), 1e-6, 1e-12)
    assert long.log_likelihood_ == pytest.approx(wide.log_likelihood_)

    first = shuffled.query("member == 0").sort_values("cluster").index
    given = long.predict_conditional_survival(shuffled, [1, 3]).loc[first]
    assert_allclose(given, wide.predict_conditional_survival(X, y, 0, [1, 3]), 1e-5)
    assert_allclose(long.predict(shuffled)[first], wide.predict(X)[:, 0], 1e-5)
    T = y.iloc[:, ::2].fillna(0).to_numpy() / 2
    joint = long.predict_survival(shuffled, shuffled["time"] / 2)
    assert_allclose(joint, wide.predict_survival(X, T), 1e-5)


def test_marshall_olkin_takes_records_without_covariates():
    X = load_uefa().data
    pairs = X.to_numpy().reshape(-1, 2)
    table = pd.DataFrame(pairs, columns=["time", "event"]).eval("cluster = index // 2")
    model = ClusteredSurvivalModel(MarshallOlkinCopula(), member="goal")
    model.fit(table.eval("goal = index % 2"))
    assert model.theta_ == pytest.approx(MarshallOlkinCopula().fit(X).theta_)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_tables(records, library):
    module = pytest.importorskip(library)
    make = module.DataFrame if library == "polars" else module.table
    table = make(records.to_dict("list"))
    model = eye_model(strata="laser", dependence="type")
    expected = model.fit(records).summary(), model.predict(records)
    assert_frame_equal(model.fit(table).summary(), expected[0])
    assert_series_equal(model.predict(table), expected[1])
    assert model.predict_theta(table).index.equals(pd.Index(records["id"].unique()))
    assert model.sample(table, random_state=0).shape == records.shape


def test_terms_are_the_columns_that_one_would_make(records):
    made = records.assign(
        young=records["type"].eq("juvenile") * 1,
        both=lambda table: table["young"] * table["trt"],
        log_age=np.log(records["age"]),
    )
    plain = eye_model("trt + young + log_age + both").fit(made)
    model = eye_model("trt * type + np.log(age)").fit(records)
    assert list(model.coef_.index) == [
        *("trt", "type[T.juvenile]", "np.log(age)", "trt:type[T.juvenile]")
    ]
    assert_allclose(model.summary(), plain.summary(), 1e-7)


def test_the_encoding_is_learnt_in_fit_and_survives_a_pickle(records):
    model = eye_model("bs(age, 3) + type + scale(risk)").fit(records)
    whole = model.predict_survival_function(records, [12, 24])
    one = records.iloc[[7]][["age", "type", "risk"]]
    alone = pickle.loads(pickle.dumps(model)).predict_survival_function(one, [12, 24])
    assert_frame_equal(alone, whole.iloc[[7]])
    cubic = eye_model("age + I(age**2) + I(age**3) + type + risk").fit(records)
    assert model.log_likelihood_ == pytest.approx(cubic.log_likelihood_)


def test_event_codes_and_clusters_of_several_columns(records):
    table = records.assign(
        status=records["status"].map({0: "sees", 1: "blind"}),
        ward=records["id"] // 100,
        bed=records["id"] % 100,
    )
    model = eye_model(event_value="blind", cluster=["ward", "bed"]).fit(table)
    assert_allclose(model.summary(), eye_model().fit(records).summary())
    assert model.score_samples(table).index.names == ["ward", "bed"]


def test_names_and_levels_are_never_run(records, capsys):
    code = "print('ran')"
    table = records.rename(columns={"age": code, "id": code + ";"})
    table["type"] = table["type"].map({"adult": code, "juvenile": "{" + code + "}"})
    options = {"cluster": code + ";", "strata": "type", "dependence": "type"}
    model = eye_model(f"`{code}` + trt:type", **options).fit(table)
    model.predict_conditional_survival(table, [70])
    plain = eye_model("age + trt:type", strata="type", dependence="type").fit(records)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"formula": "trt + agee"},
            "'agee', which the table lacks. Did you mean 'age'",
        ),
        ({"time": "time"}, "time names the column 'time'"),
        ({"formula": "trt + I(1 - trt)"}, r"\['trt', 'I\(1 - trt\)'\] are collinear"),
        ({"formula": "trt + futime"}, "the outcome itself"),
        ({"formula": "futime ~ trt"}, "right-hand side only"),
        ({"formula": "trt + strata(laser)"}, "argument strata="),
        ({"formula": "I(age - age.mean())"}, "depends on the other records"),
        ({"formula": "type", "strata": "type"}, "within each stratum"),
        ({"member": "type"}, "occurs twice in its cluster"),
        ({"cluster": None}, "no dependence to model"),
        ({"weights": "risk"}, "'risk' differs within a cluster"),
        ({"copula": ClaytonSurvivalCopula}, "Pass an instance"),
        ({"copula": PlackettCopula(), "cluster": "age"}, "exactly 2 members"),
        ({"copula": MarshallOlkinCopula()}, "cannot take covariates"),
    ],
)
def test_a_bad_model_names_its_cause(records, options, message):
    with pytest.raises(ValueError, match=message):
        eye_model(**options).fit(records)


def test_bad_records_name_their_cause(records):
    model = eye_model(strata="laser").fit(records.assign(unused=np.nan))
    gapped = records.assign(trt=records["trt"].mask(records.index < 3))
    for table, message in [
        (gapped, r"3 of the 394 records .*dropna\(subset=\['trt'\]\)"),
        (records.assign(type="infant"), "'type' has the level 'infant'"),
        (records.assign(laser="ruby"), "'laser' has the label 'ruby'"),
        (records.to_numpy(), "pandas, polars or pyarrow"),
        (records[:0], "no records"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(table)


def test_cross_validation_scores_whole_clusters(records):
    folds, groups = GroupKFold(3), records["id"]
    expected = [
        eye_model().fit(records.iloc[train]).score_samples(records.iloc[test]).mean()
        for train, test in folds.split(records, groups=groups)
    ]
    assert_allclose(
        cross_val_score(eye_model(), records, groups=groups, cv=folds), expected
    )
    grid = {"formula": ["1", "trt"], "copula__theta": [0.01, 1.0]}
    search = GridSearchCV(eye_model(), grid, cv=folds).fit(records, groups=groups)
    assert search.best_params_ == {"formula": "trt", "copula__theta": 1.0}
    with pytest.warns(InferenceWarning, match="GroupKFold"):
        cross_val_score(eye_model(), records, cv=KFold(2, shuffle=True, random_state=0))


def test_a_sample_comes_from_the_model():
    options = {"strata": "site", "dependence": "kind"}
    model = ClusteredSurvivalModel(FrankCopula(), "dose", **options).fit(study(200, 3))
    design = study(3000, 3, seed=1).drop(columns=["time", "event"])
    drawn = model.sample(design, censoring=stats.expon(scale=4), random_state=0)
    assert_frame_equal(drawn[design.columns], design)
    found = (
        ClusteredSurvivalModel(FrankCopula(), "dose", **options).fit(drawn).summary()
    )
    assert (
        abs(found["estimate"] - model.summary()["estimate"]) < 4 * found["se"]
    ).all()


def test_memory_follows_the_number_of_records():
    peaks = []
    for sizes in (np.full(4000, 3), np.append(np.full(2000, 3), 6000)):
        table = study(len(sizes), sizes, thetas=(0.5, 0.5))
        model = ClusteredSurvivalModel(ClaytonSurvivalCopula(), "dose", strata="site")
        tracemalloc.start()
        with allowing_own_warnings():  # one cluster holds half of the records
            model.fit(table).summary()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_a_cluster_past_the_limit_is_refused():
    table = pd.DataFrame(
        {"time": np.linspace(1, 2, 1_000_001), "event": 1, "cluster": 0}
    )
    with pytest.raises(ValueError, match=r"at most 1,000,000 .*ClaytonSurvivalCopula"):
        ClusteredSurvivalModel(GumbelHougaardCopula()).fit(table)
