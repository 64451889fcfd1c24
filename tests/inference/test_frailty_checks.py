"""The checks of a frailty model, on studies whose faults are known."""

import importlib
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

from skcopula import SharedFrailtyModel, split_records
from skcopula._inference.checks.frailty.time_trend import frailty_time_trend
from skcopula._inference.checks.residuals import residuals_of
from skcopula._inference.frailty.specification import FrailtySpecification
from skcopula.exceptions import BoundaryWarning, MisfitWarning

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "examples" / "benchmarks")
    studies = importlib.import_module("frailty_checks")


def study(design, n=300, fault="", **options):
    return studies.study(np.random.default_rng(0), design, n, fault, **options)


def quiet_table(model, records):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(records).check_assumptions()


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
@pytest.mark.parametrize("design", studies.DESIGNS[:4])
def test_a_sound_study_passes_without_a_refit(design, baseline, monkeypatch):
    model, records = study(design, 120, baseline=baseline)
    model.fit(records).summary()
    table = model.check_assumptions()
    assert table.passed.all()
    assert table.passed[["proportional hazards", "form of x", "rounding"]].notna().all()
    assert table.finding[table.passed.isna()].str.len().gt(20).all()
    assert not table.finding.str.contains("stopped|copula|margins").any()
    model.fit(records)
    monkeypatch.setattr(FrailtySpecification, "fit", None)
    assert model.check_assumptions().equals(table)


@pytest.mark.slow
@pytest.mark.parametrize(("design", "fault", "options", "row"), studies.BROKEN)
def test_each_fault_fails_its_row_with_a_frailtys_remedy(design, fault, options, row):
    n = 1000 if fault in ("dropout", "truncation", "late spells") else 300
    table = quiet_table(*study(design, n, fault, **options))
    assert table.passed[row] == (fault == "late spells")
    remedy = table.remedy[row].split("ClusteredSurvivalModel")[0]
    named = {*re.findall(r"(\w+)=", remedy)} - {"df"}
    assert named <= SharedFrailtyModel().get_params().keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "fault", "options", "remedy"),
    [
        ("calendar", "drift", {}, {"strata": "trt", "formula": "x"}),
        ("lifetimes", "curve", {}, {"formula": "trt + bs(x, df=5)"}),
        ("calendar", "baseline", {"baseline": "weibull"}, {"baseline": "cox"}),
        ("calendar", "dropout", {}, {"terminal_event": "death"}),
        ("lifetimes", "truncation", {"baseline": "weibull"}, {"truncation": "cluster"}),
    ],
)
def test_the_remedies_end_the_warnings(design, fault, options, remedy):
    n = 1000 if fault in ("dropout", "truncation") else 300
    model, records = study(design, n, fault, **options)
    assert studies.outcome(model, records)[1]
    assert not studies.outcome(model.set_params(**remedy), records)[1]


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_a_few_large_centres_are_tested_within_them(baseline):
    table = quiet_table(*study("centres", baseline=baseline))
    assert table.passed[["proportional hazards", "form of x"]].tolist() == [True, True]


@pytest.mark.slow
def test_cox_baseline_warns_if_it_misses_the_hazard_that_selected_the_clusters():
    model, records = study("lifetimes", 2000, "truncation", truncation="cluster")
    assert studies.outcome(model, records)[1] == ["early risk sets"]
    assert not studies.outcome(model.set_params(baseline="weibull"), records)[1]


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
@pytest.mark.slow
def test_coarse_times_under_a_stable_frailty_are_not_sent_to_efrons_rule(baseline):
    model, records = study("lifetimes", 600, "coarse", distribution="stable")
    row = quiet_table(model.set_params(baseline=baseline), records).loc["rounding"]
    assert not row.passed
    assert row.remedy.startswith("Use finer times")


@pytest.mark.slow
def test_every_small_study_is_warned_that_coarse_times_hide_early_dependence():
    for rng in map(np.random.default_rng, range(8)):
        drawn = studies.study(rng, "lifetimes", 150, "coarse", distribution="stable")
        assert not quiet_table(*drawn).passed["rounding"]


def test_a_table_without_its_last_spells_warns_at_the_fit():
    model, records = study("calendar", 100, "last spells")
    with pytest.warns(MisfitWarning, match="last, censored spell"):
        model.fit(records)


def test_a_follow_up_to_the_third_event_is_sound():
    model, records = study("calendar", 300)
    assert quiet_table(model, records.groupby("cluster").head(3)).passed.all()


@pytest.mark.parametrize("strata", [None, "trt"])
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_the_score_of_a_step_is_the_likelihoods_derivative(baseline, strata):
    """The spells are cut there, and the early ones get an offset on the hazard."""
    model, records = study("lifetimes", 100, "truncation", baseline=baseline)
    result = model.set_params(truncation="cluster", strata=strata, formula="x")
    result = result.fit(records)._result
    (residuals,) = residuals_of(result, result.outcomes)
    cut, theta = 400.5, model.theta_
    found = result.outcomes.sum_by_cluster(residuals.up_to(np.array([cut, 900.5]))[0])
    spells, margin = residuals.data, residuals.margin
    total = result.outcomes.sum_by_cluster

    def log_likelihood(c):
        def hazard(time):
            H = margin.cumulative_hazard_anywhere
            return total(H(spells.at(time)) + c * H(spells.at(np.minimum(time, cut))))

        events, early = total(spells.event), total(spells.event & (spells.time <= cut))
        at_exit, at_entry = (
            np.log1p(theta * hazard(time)) for time in (spells.time, spells.entry)
        )
        return early * np.log1p(c) - (events + 1 / theta) * at_exit + at_entry / theta

    assert_allclose(
        found, (log_likelihood(1e-6) - log_likelihood(-1e-6)) / 2e-6, 0, 1e-7
    )


@pytest.mark.slow
def test_splitting_the_records_and_counting_clusters_change_no_test():
    model, records = study("calendar", 80, baseline="weibull")
    rows = ["form of the baseline", "proportional hazards", "dependent censoring"]
    expected = quiet_table(model, records).p[rows]
    split = split_records(records, [100, 300], entry="entry")
    assert_allclose(quiet_table(model, split).p[rows], expected, 1e-4)
    twice = records.loc[[*records.index] * 2].reset_index(drop=True)
    twice.loc[len(records) :, "cluster"] += 1000
    expected = quiet_table(model, twice).p[rows]
    weighted = quiet_table(model.set_params(weights="w"), records.assign(w=2))
    assert_allclose(weighted.p[rows], expected, 1e-4)


def test_no_frailty_is_one_warning_that_names_alpha_too():
    model, records = study("death", 40, baseline="weibull")
    regular = records.loc[np.repeat(records.drop_duplicates("cluster").index, 3)]
    order = regular.groupby("cluster").cumcount()
    length = 100 + regular.cluster
    regular = regular.assign(
        entry=order * length,
        time=(order + 1) * length,
        event=order < 2,
        death=(order == 2) & (regular.cluster % 2 == 0),
    )
    with pytest.warns(BoundaryWarning, match="gamma frailty's theta.*alpha") as caught:
        model.fit(regular)
    assert len(caught) == 1


def test_a_separating_covariate_fails_its_row():
    model, records = study("lifetimes", 60)
    rare = ~records.event & (records.cluster % 3 == 0)
    model.set_params(formula="x + rare")
    table = quiet_table(model, records.assign(rare=rare * 1))
    assert not table.passed["separation"]
    assert "rare" in table.finding["separation"]
    assert not table.finding.str.contains("stopped").any()


@pytest.mark.parametrize("transform", ["km", "identity", "log"])
@pytest.mark.slow
def test_the_time_trend_finds_the_drifting_coefficient_only(transform):
    model, records = study("calendar", 200, "drift", baseline="weibull")
    scores = frailty_time_trend(model.fit(records)._result, transform, "The test")
    assert scores.test([0], True)[1] < 1e-4
    assert scores.test([1], True)[1] > 0.01
