"""Tables as people have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skcopula import (
    ClaytonSurvivalCopula,
    SurvivalMargins,
    datasets,
    from_long,
    make_pairs,
)


@pytest.fixture
def clean():
    """Whole days, with two absent members."""
    X = datasets.load_kidney().data
    X.iloc[3, :2] = X.iloc[7, 2:] = np.nan
    return X


def events_as(yes, no):
    def convert(X):
        codes = {1.0: yes, 0.0: no}
        return X.assign(**{name: X[name].map(codes) for name in X.columns[1::2]})

    return convert


def times_as(convert):
    return lambda X: X.assign(**{name: convert(X[name]) for name in X.columns[::2]})


def read_only(X):
    array = X.to_numpy().copy()
    array.flags.writeable = False
    return array


def records(X):
    X = X.fillna(0)
    return [
        np.rec.fromarrays([X.iloc[:, j + 1] == 1, X.iloc[:, j]], names="status,days")
        for j in (0, 2)
    ]


FORMS = {
    "booleans": events_as(True, False),
    "nullable booleans": lambda X: X.astype(dict.fromkeys(X.columns[1::2], "boolean")),
    "Int64": lambda X: X.astype("Int64"),
    "Float64": lambda X: X.astype("Float64"),
    "objects": lambda X: X.astype(object),
    "text": lambda X: X.astype("string"),
    "categories": lambda X: X.astype("category"),
    "TRUE/false": events_as("TRUE", "false"),
    "yes/no": events_as(" Yes", "NO "),
    "dead/censored": events_as("Dead ", " censored"),
    "categorical words": lambda X: events_as("dead", "alive")(X).astype("category"),
    "timedeltas": times_as(lambda days: pd.to_timedelta(days * 24, unit="h")),
    "polars": lambda X: pl.DataFrame(X.to_dict("list")).fill_nan(None),
    "polars integers": lambda X: (
        pl.DataFrame(X.to_dict("list")).fill_nan(None).cast(pl.Int32)
    ),
    "polars words": lambda X: pl.read_csv(
        io.StringIO(events_as("yes", "no")(X).to_csv(index=False))
    ),
    "float32": lambda X: X.to_numpy(np.float32),
    "integers": lambda X: X.fillna(0).to_numpy(np.int16),
    "read-only": read_only,
    "Fortran": lambda X: np.asfortranarray(X),
    "three-dimensional": lambda X: X.to_numpy().reshape(-1, 2, 2),
    "lists": lambda X: X.astype(object).where(X.notna(), None).to_numpy().tolist(),
    "masked": lambda X: np.ma.array(X.fillna(-9).to_numpy(), mask=X.isna()),
    "shuffled index": lambda X: X.sample(frac=1, random_state=0),
    "repeated index": lambda X: X.set_axis([0] * len(X)),
    "empty rows": lambda X: X.reindex([-1, *X.index, -2]),
    "scikit-survival": records,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_fit_of_clean_floats(clean, form):
    expected, X = ClaytonSurvivalCopula().fit(clean), FORMS[form](clean)
    model = ClaytonSurvivalCopula().fit(X)
    assert model.theta_ == pytest.approx(expected.theta_, rel=1e-8)
    assert model.bic_ == pytest.approx(expected.bic_, rel=1e-12)
    assert model.score(X) == pytest.approx(expected.score(clean), rel=1e-12)
    staged = SurvivalMargins().fit_transform(X)
    assert ClaytonSurvivalCopula().fit(staged).theta_ == pytest.approx(expected.theta_)


@pytest.mark.parametrize(
    ("convert", "message"),
    [
        (times_as(lambda t: pd.to_datetime(t, unit="D")), "a date where a duration"),
        (times_as(lambda t: ["2020-01-31"] * len(t)), "a date where a duration"),
        (times_as(lambda t: t.astype(str).str.replace(".", ",")), "decimal comma"),
        (events_as("relapse", "no"), "'relapse'.*not a known event code"),
    ],
)
def test_ambiguous_cells_are_refused(clean, convert, message):
    with pytest.raises(ValueError, match=message):
        ClaytonSurvivalCopula().fit(convert(clean))


@pytest.mark.parametrize("cls", [ClaytonSurvivalCopula, SurvivalMargins])
def test_columns_must_match_those_of_the_fit(clean, cls):
    model = cls().fit(clean)
    use = getattr(model, "score", None) or model.transform
    with pytest.raises(ValueError, match="same order"):
        use(clean.iloc[:, [2, 3, 0, 1]])
    with pytest.raises(ValueError, match="unseen at fit time"):
        use(clean.rename(columns={"time_1": "days"}))


def test_named_query_times_must_be_in_the_members_order(eyes):
    model = ClaytonSurvivalCopula().fit(eyes)
    T = pd.DataFrame({"time_treated": [12.0], "time_untreated": [48.0]})
    assert model.predict_survival(T) == model.predict_survival([[12, 48]])
    for swapped in (
        T.iloc[:, ::-1],
        pd.DataFrame({"untreated": [48], "treated": [12]}),
    ):
        with pytest.raises(ValueError, match="Reorder"):
            model.predict_survival(swapped)


def test_timedelta_queries_are_days(clean):
    model = ClaytonSurvivalCopula().fit(clean)
    T = pd.DataFrame([[pd.Timedelta(36, "h"), pd.Timedelta(14, "D")]])
    assert model.predict_survival(T) == model.predict_survival([[1.5, 14]])


def test_make_pairs():
    X = make_pairs([[5, np.nan], [3, 2]], [["D", None], ["A", "D"]], event_value="d")
    np.testing.assert_array_equal(X, [[5, 1, np.nan, np.nan], [3, 0, 2, 1]])
    with pytest.raises(ValueError, match="occurs nowhere"):
        make_pairs([[1, 2]], [[0, 1]], event_value=2)
    with pytest.raises(ValueError, match="shape"):
        make_pairs([[1, 2]], [[0, 1, 1]])


@pytest.fixture
def long():
    return pd.DataFrame(
        {
            "id": ["b", "a", "b", "c", "a"],
            "eye": ["right", "left", "left", "right", "right"],
            "t": [1.0, 2, 3, 4, 5],
            "e": [2, 1, 2, 2, 1],
            "age": [40, 50, 40, 60, 50],
            "dose": [0.1, 0.2, 0.3, 0.4, 0.5],
        },
        index=[9, 9, 3, 1, 0],
    )


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.DataFrame])
def test_from_long_layouts(long, wrap):
    def reshape(**keys):
        frame = long if wrap is pd.DataFrame else wrap(long.to_dict("list"))
        return from_long(frame, time="t", event="e", event_value=2, **keys)

    nan = np.nan
    both = reshape(cluster="id", member="eye", covariates=["age", "dose"])
    assert list(both.data) == ["time_left", "event_left", "time_right", "event_right"]
    assert list(both.data.index) == list(both.covariates.index) == ["b", "a", "c"]
    np.testing.assert_array_equal(
        both.data, [[3, 1, 1, 1], [2, 0, 5, 0], [nan, nan, 4, 1]]
    )
    assert list(both.covariates) == ["age", "dose_left", "dose_right"]
    np.testing.assert_array_equal(
        both.covariates, [[40, 0.3, 0.1], [50, 0.2, 0.5], [60, nan, 0.4]]
    )
    np.testing.assert_array_equal(
        reshape(cluster="id").data, [[1, 1, 3, 1], [2, 0, 5, 0], [4, 1, nan, nan]]
    )
    np.testing.assert_array_equal(
        reshape(member="eye").data, [[2, 0, 1, 1], [3, 1, 4, 1], [nan, nan, 5, 0]]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eye": "left"}, "occurs twice"),
        ({"id": ["b", None, "b", "c", "a"]}, "missing cluster label in row 1"),
        ({"id": ["b", "a", "b ", "c", "a"]}, "differ only in spaces"),
        ({"t": [1, 2, -3, 4, 5]}, "'t' has a negative time in row 2"),
    ],
)
def test_from_long_refuses_ambiguous_records(long, change, message):
    with pytest.raises(ValueError, match=message):
        from_long(
            long.assign(**change),
            time="t",
            event="e",
            cluster="id",
            member="eye",
            event_value=2,
        )


@pytest.mark.parametrize(
    ("name", "shape", "n_events"),
    [
        ("retinopathy", (197, 4), 155),
        ("kidney", (38, 4), 58),
        ("rats", (100, 6), 42),
        ("colon", (929, 4), 920),
        ("lung", (36, 36), 164),
        ("elevators", (20, 4), 40),
        ("uefa", (37, 4), 74),
    ],
)
def test_data_sets(name, shape, n_events):
    bunch = getattr(datasets, f"load_{name}")()
    assert bunch.data.shape == shape
    assert bunch.data.iloc[:, 1::2].sum().sum() == n_events
    assert bunch.covariates.index.equals(bunch.data.index)
    assert "Source:" in bunch.DESCR
    assert len(bunch.frame) >= shape[0]


@pytest.mark.parametrize("blank", [None, ""])
def test_empty_records_are_ignored_and_keep_their_place_in_errors(blank):
    records = [[7, "a", 5, 1, 60], [7, "b", 8, 0, 60], [9, "b", 3, 1, 41]]
    keys = {"time": 2, "event": 3, "cluster": 0, "member": 1, "covariates": [4]}
    frame = pd.DataFrame([[blank] * 5, *records[:2], [blank] * 5, records[2]])
    study = from_long(frame, **keys)
    np.testing.assert_array_equal(study.data, [[5, 1, 8, 0], [np.nan, np.nan, 3, 1]])
    assert study.covariates[4].tolist() == [60, 41]
    frame.loc[4, 0] = 7
    with pytest.raises(ValueError, match="duplicate in row 4"):
        from_long(frame, **keys)
    frame.loc[4, 0] = blank
    with pytest.raises(ValueError, match="missing cluster label in row 4"):
        from_long(frame, **keys)


def test_an_empty_record_is_ignored_beside_timedeltas():
    days = pd.to_timedelta([5, None, 8], "D")
    frame = pd.DataFrame({"t": days, "e": [1, None, 0], "id": ["a", "", "a"]})
    study = from_long(frame, time="t", event="e", cluster="id")
    np.testing.assert_array_equal(study.data, [[5, 1, 8, 0]])


def test_a_file_that_was_not_split_is_recognised():
    frame = pd.DataFrame({"id;time;status": ["1;5;1"]})
    with pytest.raises(ValueError, match="sep=';'"):
        from_long(frame, time="time", event="status", cluster="id")
    with pytest.raises(ValueError, match="sep=';'"):
        ClaytonSurvivalCopula().fit(frame)


def test_swapped_time_and_event_columns_are_named():
    records = pd.DataFrame({"id": [1, 1, 2], "days": [5, 8, 3], "status": [1, 0, 1]})
    with pytest.raises(ValueError, match="time= and event= are not swapped"):
        from_long(records, time="status", event="days", cluster="id")
