"""The checks and the tests on covariate paths, entry times, offsets and weights."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from changing_studies import YEAR, model, study
from numpy.testing import assert_allclose
from support import reference, shared_table

from skcopula import ClusteredSurvivalModel, IndependenceCopula, split_records
from skcopula.datasets import load_cgd, load_heart
from skcopula.diagnostics import (
    goodness_of_fit,
    likelihood_ratio_test,
    proportional_hazards_test,
)
from skcopula.exceptions import InferenceWarning, MisfitWarning

R = reference("counting_process.json")
WEIGHTED = partial(IndependenceCopula, weight_type="sampling")
DESIGNS = [
    ("cox", None),
    ("cox", "member"),
    ("weibull", "member"),
    ("weibull", "cluster"),
]


def cox(formula, **columns):
    return ClusteredSurvivalModel(IndependenceCopula(margins="cox"), formula, **columns)


def assert_as_in_r(table, fit):
    expected = pd.DataFrame(fit["cox_zph_km"])
    assert table.index.tolist() == expected["term"].tolist()
    assert_allclose(table[["statistic", "p"]], expected[["chisq", "p"]], atol=1e-6)


@pytest.mark.parametrize("subject", [None, "id"])
@pytest.mark.parametrize(
    ("name", "formula", "strata"),
    [
        ("efron", "age + year + surgery + transplant", None),
        ("strata", "age + year + transplant", "surgery"),
    ],
)
def test_the_transplants_give_the_test_of_cox_zph(name, formula, strata, subject):
    columns = {"entry": "start", "time": "stop", "cluster": "id", "subject": subject}
    fit = cox(formula, strata=strata, **columns).fit(load_heart().frame)
    assert_as_in_r(proportional_hazards_test(fit), R["heart"][name])


def test_late_entries_give_the_test_of_cox_zph():
    residents = shared_table("channing.csv").query("exit > entry")
    fit = cox("male", entry="entry", time="exit", event="death", cluster="id")
    assert_as_in_r(proportional_hazards_test(fit.fit(residents)), R["channing"]["cox"])


def test_recurrent_events_are_tested_by_subject_unless_asked_as_in_r():
    fit = cox(
        "treat + age + autosomal + steroids",
        entry="tstart",
        time="tstop",
        event="status",
        cluster="id",
    ).fit(load_cgd().frame)
    assert proportional_hazards_test(fit).columns.name == "sandwich"
    with pytest.warns(InferenceWarning, match="recurrent events to be independent"):
        table = proportional_hazards_test(fit, errors="hessian")
    assert_as_in_r(table, R["cgd"]["lwyy"])
    checks = fit.check_assumptions()
    assert "continue one another" in checks.loc["dependent censoring", "finding"]


def test_members_at_risk_together_have_no_model_based_test():
    fit = model("cox").fit(study(0, 60))
    with pytest.raises(ValueError, match="errors='sandwich'"):
        proportional_hazards_test(fit, errors="hessian")


def test_an_early_risk_set_that_empties_leaves_a_test():
    men = study(0, 150, late_effect=-1).eval("start = start + 9\nstop = stop + 9")
    lone = men.iloc[:1].assign(cluster=-1, id=-1, start=0, stop=5, event=True)
    fits = [
        cox("treated", entry="start", time="stop").fit(table)
        for table in (men, pd.concat([men, lone]))
    ]
    without, with_lone = (proportional_hazards_test(fit)["statistic"] for fit in fits)
    assert_allclose(with_lone, without, rtol=1e-3)


@pytest.mark.parametrize(("margins", "lost"), DESIGNS)
def test_a_sound_study_passes_every_check(margins, lost):
    fit = model(margins, truncation=lost).fit(study(0, 200, lost=lost))
    fit.summary()
    checks = fit.check_assumptions()
    assert checks["passed"].all()
    assert not checks["finding"].str.contains("stopped with").any()
    assert checks.loc[["form of dose", "proportional hazards"], "p"].notna().all()


@pytest.mark.parametrize("margins", ["cox", "weibull"])
def test_a_path_is_checked_as_its_rows_are(margins):
    table = study(1, 200, late_effect=0.2, curve=0.1)
    joined, apart = (
        model(margins, family=IndependenceCopula, subject=subject).fit(table)
        for subject in ("id", None)
    )
    rows = ["form of dose", "proportional hazards"]
    p_values = [fit.check_assumptions().loc[rows, "p"] for fit in (joined, apart)]
    assert p_values[0].max() < 1
    assert_allclose(*p_values, rtol=1e-3)


def test_a_weight_of_two_counts_as_a_record_twice():
    table = study(1, 200, late_effect=0.2, curve=0.1)
    table["weight"] = 1 + (table["dose"] > 0)
    copied = table.loc[table.index.repeat(table["weight"])].assign(weight=1.0)
    fit = partial(model, "weibull", family=WEIGHTED, subject=None, weights="weight")
    fits = fit().fit(table), fit().fit(copied)
    rows = ["form of dose", "proportional hazards"]
    weighted, twice = (fit.check_assumptions().loc[rows, "p"] for fit in fits)
    assert weighted.max() < 1
    # Only the leverages differ, as a record with its copy is not two records.
    assert_allclose(weighted, twice, rtol=0.02)
    with pytest.raises(ValueError, match="sampling weights"):
        likelihood_ratio_test(fits[0], fit(formula="treated").fit(table))


def test_weights_by_record_tend_to_those_by_cluster():
    table = study(1, 100).eval("weight = 1 + cluster % 4")
    nearly = table.eval("weight = weight + 1e-5 * dose")
    fit = partial(model, "cox", family=WEIGHTED, subject=None, weights="weight")
    tests = [proportional_hazards_test(fit().fit(rows)) for rows in (table, nearly)]
    assert not tests[0].equals(tests[1])
    assert_allclose(*tests, atol=1e-3)


@pytest.mark.parametrize("margins", ["cox", "weibull"])
def test_an_offset_is_part_of_the_model_under_test(margins):
    table = study(0, 400, curve=0.4).eval("bend = 0.4 * dose**2")
    passed = [
        model(margins, formula)
        .fit(table)
        .check_assumptions()
        .loc["form of dose", "passed"]
        for formula in (
            "treated + exposed + dose",
            "treated + exposed + dose + offset(bend)",
        )
    ]
    assert passed == [False, True]


def test_the_fit_of_the_copula_is_judged_after_the_offset():
    table = study(0, 60).query("exposed == 'no'").copy()
    table["all"] = "one stratum"
    options = {"entry": None, "subject": None}
    statistics = [
        goodness_of_fit(
            model("weibull", "offset(dose)", strata=strata, **options),
            table,
            n_resamples=1,
            random_state=0,
        ).statistic
        for strata in (None, "all")
    ]
    assert_allclose(*statistics, rtol=1e-4)


def test_truncated_clusters_are_sent_to_the_check_that_allows_for_them():
    fit = model("weibull", truncation="cluster").fit(study(0, 80, lost="cluster"))
    with pytest.raises(ValueError, match="check_assumptions"):
        proportional_hazards_test(fit)


def test_a_pairwise_fit_has_no_likelihood_ratio():
    table = study(0, 80, lost="member")
    fits = [model("weibull", f, truncation="member").fit(table) for f in ("1", "dose")]
    with pytest.raises(ValueError, match="fitted to pairs"):
        likelihood_ratio_test(*fits)


@pytest.mark.slow
@pytest.mark.parametrize(("margins", "lost"), DESIGNS)
def test_a_drifting_effect_warns_and_periods_mend_it(margins, lost):
    table = study(0, 700, lost=lost, late_effect=-0.7)
    with pytest.warns(MisfitWarning) as caught:  # the drift bends a baseline too
        model(margins, truncation=lost).fit(table).summary()
    assert re.search("'treated.*proportional.*split_records", str(caught[-1].message))
    periods = split_records(table, [2 * YEAR], entry="start", time="stop")
    formula = "treated:C(period) + exposed + dose"
    fit = model(margins, formula, truncation=lost).fit(periods)
    effects = fit.summary().filter(like="treated", axis=0)
    assert (abs(effects["estimate"] - [0.7, -0.7]) < 3 * effects["se"]).all()
    assert fit.check_assumptions()["passed"].all()


@pytest.mark.slow
@pytest.mark.parametrize(("margins", "lost"), DESIGNS)
def test_a_curved_effect_on_a_path_warns_and_a_spline_mends_it(margins, lost):
    table = study(0, 500, lost=lost, curve=0.5)
    with pytest.warns(MisfitWarning, match=r"bs\(dose, df=5\)"):
        model(margins, truncation=lost).fit(table).summary()
    formula = "treated + exposed + bs(dose, df=5)"
    model(margins, formula, truncation=lost).fit(table).summary()


@pytest.mark.slow
@pytest.mark.parametrize("lost", [None, "member", "cluster"])
def test_a_wrong_baseline_under_a_path_warns(lost):
    table = study(0, 500, lost=lost, bump=1.5)
    with pytest.warns(MisfitWarning, match="depart from the margin"):
        model("weibull", truncation=lost).fit(table).summary()


def test_rounded_episodes_get_a_remedy_that_takes_episodes():
    table = study(0, lost="member")
    failed = table.groupby("id")["event"].transform("any")
    table[["start", "stop"]] = np.ceil(table[["start", "stop"]] / YEAR)
    table = table.assign(event=failed).query("start < stop").copy()
    table["event"] &= table["stop"] == table.groupby("id")["stop"].transform("max")
    with pytest.warns(MisfitWarning, match="rounded to steps.*Use margins='cox'"):
        model("weibull", truncation="member").fit(table)
    model("cox", truncation="member").fit(table).summary()


def test_a_drift_that_bends_the_baseline_is_named_in_its_warning():
    fit = model("weibull").fit(study(0, 500, late_effect=-0.3))
    cause = "depart from the margin.*'treated'.*hazards, which may be the cause"
    with pytest.warns(MisfitWarning, match=cause):
        fit.summary()
