"""The mean cumulative function, against R and against its definition."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import ROOT, shared_table

from skcopula.datasets import load_cgd, load_valveseat
from skcopula.diagnostics import mean_cumulative_function
from skcopula.exceptions import DataWarning, ExtrapolationWarning, InferenceWarning

R = json.loads((ROOT / "tests/reference/counting_process.json").read_text("utf-8"))
COLUMNS = {"entry": "start", "time": "stop", "event": "status", "cluster": "id"}
CGD = load_cgd().frame.rename(columns={"tstart": "start", "tstop": "stop"})


def mcf(records, **options):
    return mean_cumulative_function(records, **COLUMNS | options)


def table(*rows):
    columns = ["id", "start", "stop", "status", "died"]
    return pd.DataFrame(rows, columns=columns[: len(rows[0])])


def assert_as_in_r(result, curve, names=("cumhaz", "se_cumhaz")):
    expected = pd.DataFrame(curve)[[*names]]
    assert_allclose(result[["estimate", "se"]], expected, rtol=1e-10)


def by_definition(records, times):
    """Ghosh and Lin's estimate and standard error, one time after another."""
    ids = pd.factorize(records["id"])[0]
    start, stop, status, died = (
        records[["start", "stop", "status", "died"]].to_numpy().T
    )
    answers = []
    for time in times:
        alive, mean, of_mean = 1.0, 0.0, np.zeros(ids.max() + 1)
        of_hazard = of_mean.copy()
        for t in np.unique(stop[stop <= time]):
            exposed = np.bincount(ids, (start < t) & (t <= stop))
            events, deaths = (np.bincount(ids, f * (stop == t)) for f in (status, died))
            n = exposed.sum()
            rate, hazard = events.sum() / n, deaths.sum() / n
            mean += alive * rate
            of_mean += alive * ((events - exposed * rate) / n - rate * of_hazard)
            of_hazard += (deaths - exposed * hazard) / n
            alive *= 1 - hazard
        answers.append([mean, np.sqrt(of_mean @ of_mean)])
    return answers


def untidy_study(seed):
    """Whole days, with late entry, gaps, tied events and events on the day of death."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(60):
        time = rng.choice([0, 0, 3, 6])
        for _ in range(rng.integers(1, 8)):
            start, time = time, time + rng.integers(1, 6)
            rows.append([subject, start, time, rng.random() < 0.7, False])
            if rng.random() < 0.2:
                rows.append([subject, time, time, rng.random() < 0.7, False])
            time += 2 * (rng.random() < 0.2)
        rows[-1][-1] = rng.random() < 0.4
    records = table(*rows).astype(float)
    return records.sample(frac=1, random_state=seed)


def test_the_arms_of_cgd_are_as_in_r():
    result = mcf(CGD, by="treat", times=[100, 200, 300])
    assert_as_in_r(result, R["cgd"]["mcf"]["curve"])
    assert result.index.names == ["treat", "time"]
    assert list(result) == ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize("column", ["time", "raw_time"])
def test_the_valve_seats_are_as_in_r_with_or_without_their_ties(column):
    seats = load_valveseat().frame
    seats["start"] = seats.groupby("id")[column].shift(fill_value=0)
    result = mcf(seats, time=column, times=[100, 200, 400, 600, 700])
    assert_as_in_r(result, R["valveseat"]["mcf"]["curve"])


def test_admissions_with_death_are_as_in_mets():
    trial = shared_table("hfaction.csv")
    trial = trial.assign(died=trial["status"] == 2, status=trial["status"] == 1)
    result = mcf(trial, terminal_event="died", by="treatment", times=[1, 2, 3])
    curve = R["hfaction"]["marginal_mean"]["curve"]
    assert_as_in_r(result, curve, ("mean_by_hand", "se"))


@pytest.mark.parametrize("seed", range(3))
def test_untidy_records_follow_the_definition(seed):
    records, times = untidy_study(seed), [9.5, 0, 20, 3, 3, 14]
    result = mcf(records, terminal_event="died", times=times)
    assert_allclose(result[["estimate", "se"]], by_definition(records, times), 1e-9)
    expected = by_definition(records.assign(died=0.0), times)
    assert_allclose(mcf(records, times=times)[["estimate", "se"]], expected, 1e-9)


def test_without_censoring_it_is_the_mean_of_the_counts():
    records = table(
        *[("a", 0, 1, 1, 0), ("a", 1, 2, 1, 1), ("b", 0, 2, 1, 0), ("b", 2, 3, 1, 0)],
        *[("b", 3, 3, 1, 1), ("c", 0, 1, 0, 1)],
    )
    result = mcf(records, terminal_event="died", times=[1, 2, 3, 50])
    assert_allclose(result["estimate"], np.array([1, 3, 5, 5]) / 3)


def test_the_default_times_are_those_of_events_and_the_end():
    result = mcf(CGD, by=["treat", "female"])
    assert result.index.names == ["treat", "female", "time"]
    for key, part in CGD.groupby(["treat", "female"]):
        times = {*part["stop"][part["status"] == 1], part["stop"].max()}
        assert_frame_equal(result.loc[key], mcf(part, times=sorted(times)))


def test_a_group_without_events_keeps_its_row():
    result = mcf(CGD.assign(status=CGD["status"] * CGD["treat"]), by="treat")
    assert result.loc[0].to_numpy().tolist() == [[0, 0, 0, 0]]


def test_text_flags_and_round_off_change_nothing():
    typed = CGD.assign(
        id="p" + CGD["id"].astype(str),
        status=CGD["status"].map({0: "no", 1: "yes"}),
        start=CGD["start"] * (1 - 2e-16),
        stop=CGD["stop"].astype(str),
        died=False,
    )
    assert_frame_equal(mcf(typed, terminal_event="died"), mcf(CGD))
    arms = CGD.assign(arm=pd.Categorical.from_codes(CGD["treat"], ["z", "a", "none"]))
    assert mcf(arms, by="arm", times=100).index.tolist() == [("z", 100), ("a", 100)]


def test_centres_are_clusters_after_a_warning():
    with pytest.warns(DataWarning, match="Records overlap"):
        result = mcf(CGD, cluster="center", by="treat", times=[250])
    placebo = CGD[CGD["treat"] == 0].assign(id=CGD["center"], died=0)
    assert_allclose(result.loc[0].iloc[:, :2], by_definition(placebo, [250]))


def test_a_group_that_changes_is_refused_and_the_remedy_works():
    records = CGD.assign(later=CGD["enum"] > 1)
    with pytest.raises(ValueError, match=r"by= changes.*subject 1\b"):
        mcf(records, by="later")
    result = mcf(records, by="later", cluster=["id", "later"], times=[300])
    expected = by_definition(records[records["later"]].assign(died=0), [300])
    assert_allclose(result.iloc[1:, :2], expected)


def test_times_past_the_follow_up_are_unknown():
    with pytest.warns(ExtrapolationWarning, match="group '1': Follow-up ends at 414"):
        result = mcf(CGD, by="treat", times=[414, 420])
    assert result.isna().all(axis=1).tolist() == [False, False, False, True]


def test_time_with_nobody_at_risk_is_reported_if_it_is_asked_about():
    records = table((1, 0, 4, 1), (2, 0, 5, 1), (1, 8, 9, 1), (2, 8, 12, 0))
    assert mcf(records, times=[5])["estimate"].item() == 1.5
    with pytest.warns(ExtrapolationWarning, match="Nobody is at risk from 5 to 8"):
        mcf(records)
    with pytest.warns(ExtrapolationWarning, match="Nobody is at risk from 0 to 50"):
        mcf(CGD.assign(start=CGD["start"] + 50, stop=CGD["stop"] + 50))


def test_a_death_among_the_first_entrants_is_reported():
    later = [(subject, 2, 9, 1, 0) for subject in range(10)]
    records = table((20, 0, 1, 0, 1), (21, 0, 5, 0, 0), *later)
    with pytest.warns(ExtrapolationWarning, match="only 2 at the terminal event at 1"):
        mcf(records, terminal_event="died")


def test_a_log_of_events_alone_is_reported():
    with pytest.warns(DataWarning, match="follow-up of 44 subjects ends at an event"):
        mcf(CGD[CGD["status"] == 1])
    mcf(CGD[CGD["enum"] <= 2])  # following each to a second event is a sound design


def test_one_subject_has_no_standard_error():
    with pytest.warns(InferenceWarning, match="One subject"):
        result = mcf(CGD[CGD["id"] == 2], times=[200])
    assert_allclose(result, [[3, np.nan, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, 0, 2, 1, 1), (1, 2, 3, 0, 1)], {}, "follows the terminal event"),
        ([(1, 0, 2, 1, 1), (1, 2, 2, 1, 1)], {}, "follows the terminal event"),
        ([(1, 0, 2, 1, 0), (1, 3, 3, 1, 0)], {}, "moment of entry, in row 1"),
        ([(1, 0, 2, 1, 0), (2, 1, 1, 0, 1)], {}, "moment of entry, in row 1"),
        ([(1, 0, 2, 1, 0), (1, 2, 3, 2, 0)], {}, "event names.*one flag"),
        ([(1, 0, 2, 1, 0), (1, 2, 3, 0, None)], {}, "missing value in .'died'"),
        ([(1, 0, 2, 1, 0), (None, 2, 3, 0, 0)], {}, "missing value in .'id'"),
        ([(1, 3, 2, 1, 0)], {}, "entry after the time"),
        ([(1, 0, 2, 1, 0), (1, 2, 3, 0, 0)], {"entry": None}, "entry= must name"),
        ([(1, 0, 2, 1, 0)], {"cluster": None}, "cluster must name"),
        ([(1, 0, 2, 1, 0)], {"by": np.zeros(1)}, "by must be the name"),
        ([(1, 0, 2, 1, 0)], {"time": ("start", "stop")}, "time must be the name"),
        ([(1, 0, 2, 1, 0)], {"by": "arm"}, "by names the column 'arm'"),
        ([(1, 0, 2, 1, 0)], {"level": 95}, "level must"),
        ([(1, 0, 2, 1, 0)], {"times": [-1]}, "negative"),
    ],
)
def test_what_no_history_can_be_is_refused(rows, options, message):
    with pytest.raises(ValueError, match=message):
        mcf(table(*rows), terminal_event="died", **options)
