"""A margin that one stage has moved, and a death that counts as two events."""

import numpy as np
import pandas as pd
import pytest
from support import allowing_own_warnings
from terminal_support import TRUTH, regression, row, trial

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    FrankCopula,
    IndependenceCopula,
)
from skcopula.datasets import load_colon, load_retinopathy
from skcopula.exceptions import MisfitWarning

MOVED, TIED = "margins moved by one stage", "simultaneous events"


def finding(model, records, name):
    with allowing_own_warnings():
        return model.fit(records).check_assumptions().loc[name]


def assert_true_effects(table, members=("relapse", "death")):
    for member in members:
        estimate, se = row(table, "treated", member)[["estimate", "se"]]
        assert abs(estimate - TRUTH[member][1]) < 3.5 * se


@pytest.mark.parametrize(
    ("family", "ratio"), [(ClaytonSurvivalCopula, "0.90"), (FrankCopula, "0.83")]
)
def test_one_stage_moves_the_colon_trials_benefit(family, ratio):
    records = load_colon().frame
    records["kind"] = records["etype"].map({1: "relapse", 2: "death"})
    records["chemo"] = (records["rx"] == "Lev+5FU").astype(int)
    roles = {"event": "status", "cluster": "id"}
    model = regression("chemo + node4", family, roles, margins="spline").fit(records)
    told = (
        rf"chemo\[death\] is {ratio}\d? here, and 0.695 .*method='ifm', the two-stage"
    )
    with allowing_own_warnings(), pytest.warns(MisfitWarning, match=told):
        model.summary()
    with allowing_own_warnings(), pytest.warns(MisfitWarning, match=told):
        model.remove_data().summary()


def test_a_wrong_copula_is_noticed_and_two_stages_mend_the_terminal_margin():
    records = trial(3000, 0, theta=4.0, late=True, days=True)
    assert not finding(regression(), records, MOVED)["passed"]
    with allowing_own_warnings():
        assert_true_effects(regression(method="ifm").fit(records).summary(), ["death"])


def litters(seed, late):
    """Clusters of 1 to 6, of which treatment halves the hazard."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(600), rng.integers(1, 7, 600))
    size = len(cluster)
    hazard = (
        np.log1p(rng.exponential(size=size) / rng.gamma(0.25, size=600)[cluster]) / 4
    )
    hazard = -np.log(-np.expm1(-hazard)) if late else hazard
    treated = rng.random(size) < 0.5
    life = 100 * hazard * 2.0**treated
    columns = {"time": np.minimum(life, 300), "event": life < 300}
    return pd.DataFrame(columns | {"cluster": cluster, "treated": treated})


@pytest.mark.parametrize("late", [False, True])
def test_any_fit_in_one_stage_is_checked(late):
    model = ClusteredSurvivalModel(ClaytonSurvivalCopula(method="mle"), "treated")
    assert finding(model, litters(0, late), MOVED)["passed"] == (not late)


def test_left_truncation_leaves_nothing_to_compare():
    records = trial(200, 0, late=True, days=True).assign(entry=0.5)
    answer = finding(regression(roles={"entry": "entry"}), records, MOVED)
    assert pd.isna(answer["passed"]) and "left truncation" in answer["finding"]


def progression_free(records):
    died = records.query("kind == 'death'").set_index("cluster")["event"]
    return records.assign(event=records["event"] | records["cluster"].map(died))


@pytest.mark.parametrize("terminal", ["death", None])
@pytest.mark.parametrize("unit", [None, 1.0, 30.4375])
@pytest.mark.parametrize("n", [60, 1000])
def test_progression_free_survival_is_noticed(n, unit, terminal):
    records = trial(n, 1)
    if unit:
        records["time"] = np.round(np.ceil(records["time"] / unit) * unit)
    model = regression(terminal=terminal)
    assert finding(model, records, TIED)["passed"]
    with allowing_own_warnings(), pytest.warns(MisfitWarning, match="progression-free"):
        model.fit(progression_free(records))


def test_the_advice_on_progression_free_survival_gives_the_truth():
    records = progression_free(trial(3000, 2, days=True))
    remedy = finding(regression(terminal=None), records, TIED)["remedy"]
    assert "set its event to 0 wherever it ends at the event of 'death'" in remedy
    assert "pass terminal='death'" in remedy

    alone = regression(family=IndependenceCopula, terminal=None)
    assert finding(alone, records, TIED)["passed"]
    with allowing_own_warnings():
        assert_true_effects(alone.summary(), ["death"])

    deaths = records.query("kind == 'death' and event == 1").set_index("cluster")[
        "time"
    ]
    at_death = records["time"] == records["cluster"].map(deaths)
    records.loc[at_death & (records["kind"] == "relapse"), "event"] = 0
    table = regression().fit(records).summary()
    assert_true_effects(table)
    assert abs(table.loc["theta", "estimate"] - 2) < 3.5 * table.loc["theta", "se"]


def test_a_composite_is_noticed_at_some_sites_and_without_names():
    records = trial(500, 3, days=True)
    composite = progression_free(records)
    mixed = composite.where(records["site"] == "north", records)
    assert not finding(regression(), mixed, TIED)["passed"]
    unnamed = regression(terminal=None, roles={"member": None})
    assert "member=" in finding(unnamed, composite, TIED)["remedy"]


@pytest.mark.parametrize(
    ("load", "terminal"), [(load_colon, "death"), (load_retinopathy, None)]
)
def test_the_few_ties_of_real_studies_pass(load, terminal):
    model = ClaytonSurvivalCopula(margins="kaplan-meier", terminal=terminal)
    assert finding(model, load().data, TIED)["passed"]


def test_the_advice_holds_where_progression_is_seen_at_visits():
    records = progression_free(trial(2000, 4))
    end = records.groupby("cluster")["time"].transform("max")
    found = (records["kind"] == "relapse") & (records["event"] == 1)
    visit = np.floor(records["time"] / 90) * 90
    upper = np.where(records["event"], records["time"], np.inf)
    records = records.drop(columns=["time", "event"]).assign(
        lower=records["time"].mask(found, visit),
        upper=np.where(found, np.minimum(visit + 90, end), upper),
    )
    model = regression(roles={"time": ("lower", "upper")})
    assert "last time that it was seen free" in finding(model, records, TIED)["remedy"]

    deaths = records.query("kind == 'death'").set_index("cluster")["upper"]
    at_death = found & (records["upper"] == records["cluster"].map(deaths))
    records.loc[at_death, "upper"] = np.inf
    assert_true_effects(model.fit(records).summary())
