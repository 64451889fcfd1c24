"""`fit` takes a frailty model's samples back, and finds their parameters again."""

import numpy as np
import pandas as pd
import pytest
from frailty_prediction_support import THETAS, lifetimes, recurrent_fit, spells
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from support import allowing_own_warnings, assert_binomial

from skcopula import SharedFrailtyModel


def subjects(n, size=1):
    rng = np.random.default_rng(1)
    x, cluster = rng.integers(0, 2, n * size), np.arange(n).repeat(size)
    return pd.DataFrame({"x": x, "cluster": cluster, "site": cluster % 2})


def assert_recovered(model, drawn):
    with allowing_own_warnings():
        again, true = clone(model).fit(drawn).summary(), model.summary()
    assert (abs(again["estimate"] - true["estimate"]) < 3.5 * again["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("distribution", THETAS)
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_lifetimes_are_recovered(distribution, baseline):
    model = SharedFrailtyModel("x", distribution=distribution, baseline=baseline)
    design = subjects(1000, 3).sample(frac=1, random_state=0)
    model.fit(lifetimes(distribution))
    drawn = model.sample(design, censoring=stats.uniform(0, 40), random_state=0)
    pd.testing.assert_frame_equal(drawn[design.columns], design)
    assert_recovered(model, drawn)


@pytest.mark.slow
@pytest.mark.parametrize("truncation", [None, "cluster"])
def test_late_entries_are_recovered(truncation):
    records = lifetimes(n=200).assign(
        start=lambda d: d["time"].min() / 2 * (d["x"] > 0)
    )
    options = {"baseline": "weibull", "entry": "start", "truncation": truncation}
    model = SharedFrailtyModel("x", **options).fit(records)
    design = subjects(2000, 3).assign(
        start=np.random.default_rng(2).uniform(0, 9, 6000)
    )
    drawn = model.sample(design, censoring=30, random_state=0)
    assert drawn.eval("start < time <= start + 30").all()
    assert_recovered(model, drawn)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
@pytest.mark.parametrize("alpha", [None, 1.5])
def test_recurrent_events_are_recovered(baseline, alpha):
    model, _ = recurrent_fit("gamma", baseline, alpha, "site")
    drawn = model.sample(subjects(500), censoring=stats.uniform(3, 6), random_state=0)
    assert_recovered(model, drawn)


@pytest.mark.parametrize("alpha", [None, -1])
def test_drawn_counts_and_deaths_are_those_predicted(alpha):
    model, _ = recurrent_fit("lognormal", alpha=alpha)
    design = subjects(20_000).assign(x=1)
    drawn = model.sample(design, censoring=6, random_state=0)
    totals = drawn.groupby("cluster").sum()
    error = totals["event"].mean() - model.predict_mean_count(design[:1], 6).iloc[0, 0]
    assert abs(error) < 4 * totals["event"].sem()
    share = (totals["event" if alpha is None else "death"] == 0).mean()
    assert_binomial(share, model.predict_survival(design[:1], 6).item(), len(design))


def test_a_covariate_path_and_the_tables_follow_up_are_kept():
    model, _ = recurrent_fit()
    design = subjects(5000, 3).assign(
        start=[1, 2, 3] * 5000, time=[2, 3, 7] * 5000, x=[0, 0, 2] * 5000
    )
    drawn = model.sample(design.sample(frac=1, random_state=0), random_state=0)
    assert (drawn["x"] == 2 * (drawn["start"] >= 3)).all()
    assert set(drawn.query("event == 0")["time"]) == {3, 7}
    assert_allclose(drawn.eval("time - start").groupby(drawn["cluster"]).sum(), 6)
    counts = drawn.groupby(["x", "cluster"])["event"].sum().groupby("x")
    curves = model.predict_mean_count(design[1:3], [1, 3, 7]).to_numpy()
    assert (abs(counts.mean() - np.diff(curves).diagonal()) < 4 * counts.sem()).all()


def test_truncation_at_a_late_start_selects_the_less_frail():
    model, records = recurrent_fit(alpha=1.5)
    model = clone(model).set_params(truncation="cluster").fit(records)
    late = model.sample(
        subjects(20_000).assign(x=0, start=5), censoring=3, random_state=0
    )
    alive = model.predict_survival_function(subjects(1).assign(x=0), [5, 8]).iloc[0]
    assert_binomial(late["death"].sum() / 20_000, 1 - alive[8] / alive[5], 20_000)


def test_the_subjects_of_a_cluster_are_drawn_each():
    records = spells().assign(cluster=lambda d: d["cluster"] // 2)
    model = SharedFrailtyModel("x", entry="start", baseline="weibull").fit(records)
    drawn = model.sample(records, censoring=5, random_state=0)
    assert_allclose(drawn.eval("time - start").groupby(drawn["cluster"]).sum(), 10)


@pytest.mark.parametrize("alpha", [None, 1.5])
def test_the_predictors_draws_are_outcomes_to_fit(alpha):
    model, records = recurrent_fit(alpha=alpha)
    design = model._records(records).outcomes
    outcomes = model._predictor.draw(design, design.entry, 8, None, 0)
    again = model._result.specification.fit(outcomes)
    with allowing_own_warnings():
        same = clone(model).fit(model.sample(records, censoring=8, random_state=0))
    assert_allclose(again.log_likelihood, same.log_likelihood_)


def test_what_cannot_be_drawn_is_refused():
    model, records = recurrent_fit()
    with pytest.raises(ValueError, match="Pass censoring="):
        model.sample(subjects(5))
    with pytest.raises(ValueError, match="start together"):
        model.sample(subjects(5, 2), censoring=3)
    with pytest.raises(ValueError, match="events to be drawn"):
        model.sample(subjects(5), censoring=1e12, random_state=0)
    records = records.assign(earlier=records["start"] > 0)
    with allowing_own_warnings():
        model = clone(model).set_params(strata="earlier").fit(records)
    with pytest.raises(ValueError, match="changes at its events"):
        model.sample(records)
