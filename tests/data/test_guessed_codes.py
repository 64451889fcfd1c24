"""Codes, units, weights and labels whose meaning must not be guessed in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, WeibullFitter

from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    SurvivalMargins,
    from_long,
    from_rounded,
    make_competing,
    make_ifm_pipeline,
    make_intervals,
    make_pairs,
)
from skcopula.exceptions import DataWarning


def simulate(n):
    """Pairs with a gamma frailty and exponential margins, in years."""
    rng = np.random.default_rng(0)
    frailty = rng.exponential(size=(n, 1))
    life = 5 * np.log1p(rng.exponential(size=(n, 2)) / frailty).ravel()
    end = rng.uniform(4, 16, n).repeat(2)
    columns = {"time": np.minimum(life, end), "event": (life <= end).astype(int)}
    return pd.DataFrame({"cluster": np.arange(n).repeat(2), **columns})


RECORDS = simulate(150)
NAMES = {"time": "time", "event": "event", "cluster": "cluster"}
WIDE = from_long(RECORDS, **NAMES).data


def model(**options):
    return ClusteredSurvivalModel(IndependenceCopula(), **options)


def coded(events, censored):
    """The records, with each kind's codes used in turn."""
    yes, no = (np.resize(np.array(c, object), len(RECORDS)) for c in (events, censored))
    return RECORDS.assign(event=np.where(RECORDS["event"], yes, no))


def pairs(records, name):
    return records[name].to_numpy().reshape(-1, 2)


def wide(records):
    return pd.DataFrame(records[["time", "event"]].to_numpy().reshape(-1, 4))


def days(years):
    return pd.to_timedelta(years * 365.25, "D")


READERS = {
    "long": lambda records: model().fit(records).log_likelihood_,
    "wide": lambda records: SurvivalMargins().fit_transform(wide(records)),
    "from_long": lambda records: from_long(records, **NAMES).data,
    "make_pairs": lambda d: make_pairs(pairs(d, "time"), pairs(d, "event")),
    "from_rounded": lambda records: from_rounded(wide(records), 0.01),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_letter_is_read_by_the_codes_beside_it(read):
    expected = read(RECORDS)
    for codes in [(["T"], ["F"]), (["Y", "yes", 1], ["n"]), (["True"], ["F", 0])]:
        np.testing.assert_array_equal(read(coded(*codes)), expected)
    for codes in [(["F", "Failed", "F"], ["Suspended"]), (["F"], ["censored"])]:
        with pytest.raises(ValueError, match="'F'.*'failed'.*event_value"):
            read(coded(*codes))
    for codes in [(["F"], ["S"]), (["D"], ["A"]), (["F"], ["C"])]:
        with pytest.raises(ValueError, match="not a known event code"):
            read(coded(*codes))
    for codes in [(["dead"], ["F"]), (["dead", "T", "T"], ["alive"]), ([1], ["F"])]:
        with pytest.warns(DataWarning, match="may stand for another word"):
            np.testing.assert_array_equal(read(coded(*codes)), expected)


def test_each_member_may_have_codes_of_its_own():
    events = [["Y", "dead"], ["N", "alive"]]
    assert make_pairs([[1, 2], [3, 4]], events)[:, 1::2].tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize("is_long", [True, False])
def test_f_alone_in_new_records_is_read_by_the_codes_of_the_fit(is_long):
    def score(training, new):
        shape = (lambda records: records) if is_long else wide
        fitted = (model() if is_long else IndependenceCopula()).fit(shape(training))
        return pickle.loads(pickle.dumps(fitted)).score(shape(new))

    only_f, censored = RECORDS.assign(event="F"), RECORDS.assign(event=0)
    assert score(coded(["T"], ["F"]), only_f) == score(RECORDS, censored)
    with pytest.raises(ValueError, match="'F'"):
        score(coded(["Failed"], ["Suspended"]), only_f)
    with pytest.warns(DataWarning, match="'F'.*alone"):
        score(RECORDS, only_f)


def test_event_value_settles_a_letter_and_misses_no_event_in_silence():
    records, expected = coded(["F", "Failed"], ["S"]), model().fit(RECORDS)
    fitted = model(event_value=["F", "Failed"]).fit(records)
    assert fitted.log_likelihood_ == expected.log_likelihood_
    failed = RECORDS.assign(event=1)
    assert fitted.score(RECORDS.assign(event="F")) == expected.score(failed)
    with pytest.warns(DataWarning, match="did not occur in the fit"):
        fitted.score(RECORDS)
    for code in ("F", "Failed"):
        with pytest.warns(DataWarning, match="may be the same word"):
            model(event_value=code).fit(records)


@pytest.mark.parametrize("code", ["cens", "none", "C", 9, -1, np.nan])
def test_the_code_of_censoring_can_be_named(code):
    table = make_competing([5, 3, 8, None], ["a", code, "b", None], censored=code)
    expected = [[5, 1, 5, 0], [3, 0, 3, 0], [8, 0, 8, 1], [np.nan] * 4]
    np.testing.assert_array_equal(table, expected)


def test_censoring_is_not_silently_a_cause():
    time = [5, 3, 8]
    for code in ("Cens.", "event-free", "lost to follow-up", "still alive"):
        with pytest.warns(DataWarning, match="looks like censoring"):
            make_competing(time, ["relapse", code, 0])
        assert make_competing(time, ["relapse", code, 0], censored=0).shape == (3, 4)
    with pytest.warns(DataWarning, match="'0' is read as a cause"):
        make_competing(time, [1, "lost", 0], censored="lost")
    for censored in (None, "misspelt"):
        with pytest.warns(DataWarning, match="No row is read as censored"):
            make_competing(time, [1, 2, 3], censored=censored)
    assert make_competing(time, [1, 2, 3], censored=[]).shape == (3, 6)
    assert make_competing(time, ["license", "freeze", 0]).shape == (3, 4)


@pytest.mark.parametrize(
    ("yes", "no", "value"),
    [(1, 0, None), ("failed", "censored", None), ("D", "A", "D"), (2, 1, None)],
)
def test_an_event_column_is_held_against_the_intervals(yes, no, value):
    records, failed = coded([yes], [no]), RECORDS["event"] == 1
    records["left"] = np.floor(records["time"])
    last_visit = records["left"] + failed
    right = last_visit.where(failed)
    options = {**NAMES, "time": ("left", "right"), "event_value": value}
    for read in (model(**options).fit, lambda table: from_long(table, **options)):
        read(records.assign(right=right))
        for wrong in (last_visit, right.fillna(last_visit[:99]), right[:250]):
            table = records.assign(right=wrong)
            table["right"] = table["right"].mask(table["left"] == 0, 1.0)
            with pytest.warns(DataWarning, match="'event' is not read"):
                read(table)


def test_lifelines_flag_of_exact_times_is_no_contradiction():
    records = pd.DataFrame({"a": [1, 2, 3], "b": [1, 4, np.inf], "event": [1, 0, 0]})
    table = from_long(records.assign(cluster=0), **{**NAMES, "time": ("a", "b")}).data
    assert table.to_numpy().tolist() == [[1, 1, 2, 4, 3, np.inf]]


def test_the_advice_on_episodes_gives_the_fit_of_whole_lifetimes():
    records = RECORDS.assign(member=RECORDS.index % 2)
    half = records["time"] / 2
    first, second = records.assign(start=0.0, time=half, event=0), records
    episodes = pd.concat([first, second.assign(start=half)])
    with pytest.warns(DataWarning, match="entry='start' and time='time'.*subject="):
        model(time=("start", "time")).fit(episodes)
    peer = WeibullFitter().fit(RECORDS["time"], RECORDS["event"])
    fitted = model(entry="start", subject="member").fit(episodes)
    assert fitted.log_likelihood_ == pytest.approx(peer.log_likelihood_)


def test_a_wide_frame_with_events_beside_intervals_is_refused():
    X = make_intervals([[1, 2]], [[2, 2]]).assign(event_1=1, event_2=0)
    with pytest.raises(ValueError, match="each censored member its last time"):
        Clayton().fit(X)


def test_timedeltas_beside_plain_numbers_are_warned_of():
    years, events = RECORDS["time"], pairs(RECORDS, "event")
    records = RECORDS.assign(time=days(years), start=years / 9)
    times = pairs(records, "time")
    for read in (
        lambda: model(entry="start").fit(records),
        lambda: from_long(records, cluster="cluster", time=("start", "time")),
        lambda: make_pairs(times, events, entry=1e-4),
        lambda: make_intervals(pairs(records, "start"), times),
        lambda: SurvivalMargins().fit(WIDE.assign(time_2=days(WIDE["time_2"]))),
        lambda: make_competing([pd.Timedelta(5, "D"), 2], [1, 0]),
    ):
        with pytest.warns(DataWarning, match="holds timedeltas.*plain numbers"):
            read()
    make_pairs(times, events, entry=0)
    make_intervals(times, np.full(times.shape, np.inf))
    fitted = model(entry="start").fit(records.assign(start=days(years / 9)))
    peer = WeibullFitter().fit(years, RECORDS["event"], entry=years / 9)
    assert fitted.summary().loc["rho_", "estimate"] == pytest.approx(peer.rho_, 1e-4)


def test_new_lifetimes_are_held_against_the_unit_of_the_fit():
    in_days = RECORDS.assign(time=days(RECORDS["time"]))
    with pytest.warns(DataWarning, match="fitted to plain numbers"):
        model().fit(RECORDS).score(in_days)
    with pytest.warns(DataWarning, match="fitted to plain numbers"):
        Clayton().fit(WIDE).score(WIDE.assign(**WIDE.iloc[:, ::2].apply(days)))
    with pytest.warns(DataWarning, match="fitted to plain numbers"):
        from_rounded(np.ceil(WIDE), pd.Timedelta(365, "D"))
    fitted = model().fit(in_days)
    with pytest.warns(DataWarning, match="fitted to timedeltas"):
        fitted.score(RECORDS)
    plain_days = RECORDS.assign(time=RECORDS["time"] * 365.25)
    assert fitted.score(plain_days) == pytest.approx(fitted.score(in_days))


@pytest.mark.parametrize("per_year", [1e9, 365, 52])
def test_large_whole_weights_on_fine_times_are_not_silently_copies(per_year):
    X = WIDE.assign(**np.ceil(WIDE.iloc[:, ::2] * per_year))
    weight = np.random.default_rng(1).integers(20, 400, len(X))
    with pytest.warns(DataWarning, match="are large.*weight_type='sampling'"):
        IndependenceCopula().fit(X, sample_weight=weight)
    IndependenceCopula(weight_type="sampling").fit(X, sample_weight=weight)
    IndependenceCopula().fit(X, sample_weight=weight % 5)  # as resampling gives


def test_weights_of_single_records_are_doubted_too():
    with pytest.warns(DataWarning, match="are large"):
        model(cluster=None, weights="w").fit(RECORDS.assign(w=RECORDS.index + 20))


@pytest.mark.parametrize("n_members", [1, 2])
@pytest.mark.parametrize("per_year", [1, 4, 12])
def test_true_frequency_tables_are_quiet(n_members, per_year):
    records = simulate(100_000)
    records["time"] = np.ceil(records["time"] * per_year)
    rows = records[["time", "event"]].to_numpy().reshape(-1, 2 * n_members)
    counts = pd.DataFrame(rows).value_counts()
    X = counts.index.to_frame().to_numpy()
    if n_members == 1:  # a life table, with a member in each row
        X = np.kron(np.eye(2), X)
        counts = pd.concat([counts, counts])
    copula = IndependenceCopula(margins="kaplan-meier")
    copula.fit(X, sample_weight=counts.to_numpy())


def test_the_advice_on_weights_by_record_removes_confounding():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 2000)
    chance = 0.25 + 0.5 * x
    trt = (rng.random(2000) < chance).astype(int)  # which has no effect
    records = pd.DataFrame({"time": rng.exponential(np.exp(-x)), "event": 1})
    records = records.assign(trt=trt, w=1 / np.where(trt, chance, 1 - chance))
    records["cluster"] = records.index // 2
    weighted = model(formula="trt", weights="w")
    with pytest.raises(ValueError, match="Do not average.*formula.*'sampling'"):
        weighted.set_params(copula=Clayton()).fit(records)
    copula = IndependenceCopula(margins="cox", weight_type="sampling")
    weighted.set_params(copula=copula).fit(records)
    adjusted = model(formula="trt + x").fit(records.assign(x=x))
    peer = CoxPHFitter().fit(
        records, "time", "event", weights_col="w", cluster_col="cluster", robust=True
    )
    # Three standard errors. Unadjusted, the log hazard ratio is about 0.4.
    assert abs(adjusted.coef_["trt"]) < 0.16
    assert abs(weighted.coef_["trt"]) < 0.16
    assert weighted.coef_["trt"] == pytest.approx(peer.params_["trt"], abs=1e-5)


def test_strata_that_collide_as_text_stay_apart():
    odd = RECORDS["cluster"] % 2 == 1
    records = RECORDS.assign(a=np.where(odd, "x, y", "x"), b=np.where(odd, "z", "y, z"))
    both, one = (model(strata=keys).fit(records) for keys in (["a", "b"], "a"))
    np.testing.assert_allclose(both.predict(records[odd]), one.predict(records[odd]))
    with pytest.raises(ValueError, match="which the fit did not see"):
        model(strata=["a", "b"]).fit(records[odd]).predict(records[~odd])
    X = records.loc[::2, ["a", "b"]].reset_index(drop=True)
    both = CopulaRegressor(Clayton(), strata=["a", "b"]).fit(X, WIDE)
    one = CopulaRegressor(Clayton(), strata=["a"]).fit(X[["a"]], WIDE)
    assert both.score(X[1::2], WIDE[1::2]) == pytest.approx(
        one.score(X[["a"]][1::2], WIDE[1::2])
    )


@pytest.mark.parametrize("role", ["strata", "member", "cluster"])
def test_labels_that_differ_only_in_type(role):
    def fit(*labels):
        column = np.resize(np.array(labels, object), len(RECORDS))
        model(**{role: "g"}).fit(RECORDS.assign(g=column))

    for labels in [(1, "1"), (1.0, "1"), (True, "True")]:
        with pytest.raises(ValueError, match="differ only in spaces or type"):
            fit(*labels)
    with pytest.raises(DataWarning, match="True and 1, which are read as one"):
        fit(1, True, 2)


def test_a_row_of_totals_is_not_silently_a_cluster():
    total = RECORDS.sum().to_frame().T.assign(cluster="Total")
    with pytest.warns(DataWarning, match="adds up the others"):
        from_long(pd.concat([RECORDS, total]), **NAMES, event_value=1)


def test_polars_lazy_frames_and_enums():
    pl = pytest.importorskip("polars")
    with pytest.raises(ValueError, match=r"collect\(\)"):
        Clayton().fit(pl.DataFrame(WIDE.to_dict("list")).lazy())
    kind = pl.Series(["death", "relapse"] * 150, dtype=pl.Enum(["relapse", "death"]))
    records = pl.DataFrame(RECORDS.to_dict("list")).with_columns(kind=kind)
    table = from_long(records, **NAMES, member="kind").data
    assert [*table.columns[::2]] == ["time_relapse", "time_death"]
    np.testing.assert_array_equal(table["time_relapse"], WIDE["time_2"])


@pytest.mark.parametrize("fitter", ["weibull", "kaplan-meier"])
def test_a_changed_pipeline_table_is_read_or_refused_for_that(fitter):
    step = SurvivalMargins(fitter)
    stacked = np.vstack([step.fit_transform(fold) for fold in (WIDE[:70], WIDE[70:])])
    table = step.fit_transform(WIDE)
    changed = [stacked, table.astype(object)]
    if fitter == "weibull":
        theta = Clayton().fit(table.astype(np.float32)).theta_
        assert theta == pytest.approx(Clayton().fit(WIDE).theta_, rel=1e-5)
    else:
        changed.append(table.astype(np.float32))
    for X in changed:
        with pytest.raises(ValueError, match="SurvivalMargins.*float32.*stacked"):
            Clayton().fit(X)


def test_a_pipeline_table_of_intervals_needs_its_labels():
    table = SurvivalMargins().fit_transform(from_rounded(np.ceil(WIDE), 1))
    with pytest.raises(ValueError, match="SurvivalMargins.*without its column labels"):
        Clayton().fit(np.vstack([table[:70], table[70:]]))


def test_a_pipeline_with_sampling_weights_outlives_its_data():
    pipeline = make_ifm_pipeline(Clayton(weight_type="sampling"))
    pipeline.fit(WIDE, sample_weight=np.linspace(1, 3, len(WIDE)))
    margin, summary = pipeline.margins_[0].summary, pipeline.summary()
    pipeline.remove_data()
    pd.testing.assert_frame_equal(pipeline.margins_[0].summary, margin)
    pd.testing.assert_frame_equal(pipeline.summary(), summary)
    with pytest.raises(ValueError, match="remove_data"):
        pipeline.summary(errors="jackknife")
