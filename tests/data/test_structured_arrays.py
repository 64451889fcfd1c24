"""scikit-survival's arrays, and members' names, reach every estimator and splitter."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score, train_test_split

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    bootstrap,
    make_ifm_pipeline,
    make_intervals,
    make_pairs,
)
from skcopula.datasets import load_retinopathy
from skcopula.exceptions import DataWarning

PAIRS = load_retinopathy().data.to_numpy(dtype=float)
TIMES, EVENTS = PAIRS[:, ::2], PAIRS[:, 1::2] > 0
AGE = load_retinopathy().frame[["age"]].to_numpy()[::2]
NAMES = ["left", "right"]
LABELS = ["time_left", "event_left", "time_right", "event_right"]
CLAYTON = ClaytonSurvivalCopula()


def surv(member, fields=("event", "time")):
    columns = [EVENTS[:, member], TIMES[:, member]]
    return np.asarray(np.rec.fromarrays(columns, names=fields))


LEFT, RIGHT, RENAMED = surv(0), surv(1), surv(1, ("status", "days"))
SPLITTABLE = {
    "columns": np.column_stack([LEFT, RIGHT]),
    "zipped": list(zip(LEFT, RIGHT, strict=True)),
    "nested": np.rec.fromarrays([LEFT, RENAMED], names=NAMES),
    "flat": np.rec.fromarrays(
        [EVENTS[:, 0], TIMES[:, 0], EVENTS[:, 1], TIMES[:, 1]],
        names=["event_left", "time_left", "event_right", "time_right"],
    ),
}
ESTIMATORS = [
    (CLAYTON, ()),
    (make_ifm_pipeline(CLAYTON), ()),
    (CopulaRegressor(CLAYTON), (AGE,)),
]


@pytest.mark.parametrize(("estimator", "covariates"), ESTIMATORS)
def test_what_can_be_split_scores_as_the_plain_table(estimator, covariates):
    def scores(table):
        return cross_val_score(estimator, *covariates, table, cv=2, error_score="raise")

    expected = scores(PAIRS)
    for table in SPLITTABLE.values():
        np.testing.assert_allclose(scores(table), expected)


@pytest.mark.parametrize("form", SPLITTABLE)
def test_the_rows_are_split_and_resampled(form):
    table, options = SPLITTABLE[form], {"n_resamples": 2, "random_state": 0}
    train, expected = train_test_split(table, PAIRS, random_state=0)[::2]
    np.testing.assert_array_equal(make_pairs(train), expected)
    pipeline = make_ifm_pipeline(CLAYTON)
    drawn = [
        bootstrap(pipeline, X, statistic=lambda model: model.theta_, **options).samples
        for X in (table, PAIRS)
    ]
    np.testing.assert_allclose(*drawn)


@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_named_arrays_get_advice_that_works(container):
    cells = list if container is pd.DataFrame else np.asarray
    table = container({"left": cells(LEFT), "right": cells(RENAMED)})
    with pytest.raises(ValueError, match=r"Pass make_pairs\(X\)"):
        clone(CLAYTON).fit(table)
    pd.testing.assert_frame_equal(make_pairs(table), pd.DataFrame(PAIRS, None, LABELS))


@pytest.mark.parametrize(("estimator", "covariates"), ESTIMATORS)
def test_a_single_array_is_recognised(estimator, covariates):
    with pytest.raises(ValueError, match="one scikit-survival array"):
        clone(estimator).fit(*covariates, RENAMED)


def test_both_remedies_for_a_single_array_work():
    np.testing.assert_array_equal(make_pairs([LEFT, RENAMED]), PAIRS)
    labels = np.tile(np.arange(len(PAIRS)), 2)
    table = pd.DataFrame(np.concatenate([LEFT, RIGHT])).assign(cluster=labels)
    long = ClusteredSurvivalModel(CLAYTON, time="time", event="event").fit(table)
    wide = ClaytonSurvivalCopula(shared_margins=True).fit(PAIRS)
    assert long.theta_ == pytest.approx(wide.theta_, rel=1e-5)


def test_misplaced_arrays_get_advice():
    with pytest.raises(ValueError, match=r"make_pairs\(\[first, second\]\)"):
        make_pairs(LEFT, RIGHT)
    with pytest.warns(DataWarning, match="transpose it"):
        make_pairs(np.array([LEFT, RIGHT]))


def test_arrays_take_labelled_entry_times():
    entry = pd.Series(0.1, np.arange(len(PAIRS)) + 7)
    pd.testing.assert_frame_equal(
        make_pairs([LEFT, RIGHT], entry=entry), make_pairs(TIMES, EVENTS, entry)
    )


def test_names_are_kept_only_on_request():
    index = np.arange(len(PAIRS)) + 7
    times, events = (pd.DataFrame(part, index, NAMES) for part in (TIMES, EVENTS))
    assert isinstance(make_pairs(times, events), np.ndarray)
    expected = pd.DataFrame(PAIRS, index, LABELS)
    pd.testing.assert_frame_equal(make_pairs(times, events, as_frame=True), expected)
    assert list(make_pairs(TIMES, EVENTS, members=NAMES)) == LABELS
    assert list(make_intervals(TIMES, TIMES, members=NAMES))[2] == "lower_right"


@pytest.mark.parametrize(("estimator", "covariates"), ESTIMATORS)
@pytest.mark.parametrize("form", ["frame", "nested"])
def test_names_reach_summaries_and_predictions(estimator, covariates, form):
    table = SPLITTABLE.get(form, make_pairs(TIMES, EVENTS, members=NAMES))
    train = train_test_split(*covariates, table, random_state=0)[::2]
    model = clone(estimator).fit(*train)
    assert model.summary().index.str.contains("right").any()
    np.testing.assert_array_equal(
        model.predict_conditional_survival(*train, "right", [30]),
        model.predict_conditional_survival(*train, 1, [30]),
    )


@pytest.mark.parametrize("members", ["ab", ["a"], ["a", "a"], {"a", "b"}, 2, ["a", ""]])
def test_names_must_be_one_each(members):
    with pytest.raises(ValueError, match="does not name the 2 members"):
        make_pairs(TIMES, EVENTS, members=members)


def test_members_may_rename_the_columns_but_not_swap_their_names():
    times = pd.DataFrame({"left": [1.0], "right": [3.0]})
    with pytest.raises(ValueError, match="reorder the columns"):
        make_pairs(times, [[1, 1]], members=["right", "left"])
    table = make_pairs(times[["right", "left"]], [[1, 1]], members=["right", "left"])
    assert table.filter(like="right").iloc[0].tolist() == [3, 1]
