"""Group effects, the summary, entry times and long tables."""

import pickle
import runpy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from ntr_support import marginal_queries
from scipy.special import softmax
from sklearn.model_selection import GridSearchCV
from support import ROOT, assert_binomial

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    NTRLevyCopula,
    bootstrap,
    from_long,
    make_intervals,
    make_pairs,
)
from skcopula._models.ntr import curves
from skcopula.exceptions import DataWarning
from skcopula.metrics import binned_log_score
from skcopula.plotting import plot_groups, plot_survival_bands

benchmark = SimpleNamespace(
    **runpy.run_path(str(ROOT / "examples" / "benchmarks" / "ntr_groups.py"))
)


def sites(sizes, hazards=1.0, seed=0):
    """Records with the cumulative hazard t ** 1.5 times their site's."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    hazard = np.broadcast_to(hazards, len(sizes))[site]
    life = (rng.exponential(size=len(site)) / hazard) ** (1 / 1.5)
    limit = rng.exponential(3, len(site))
    columns = {"site": site, "time": np.minimum(life, limit), "event": life <= limit}
    return pd.DataFrame(columns).sample(frac=1, random_state=seed)


def by_site(copula=None, **options):
    options = {"cluster": None, "member": "site"} | options
    return ClusteredSurvivalModel(copula or NTRLevyCopula(), **options)


def wide(records, **options):
    return from_long(records, time="time", event="event", member="site", **options).data


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["one long-lived", "one short-lived"])
def test_the_odd_group_is_covered_and_all_still_borrow(pattern):
    measured = benchmark.measure("Weibull", pattern, 12, 10, n_runs=40)
    assert measured["odd coverage"] >= 0.8  # 0.92, less three standard errors
    assert measured["odd error"] < 1.5
    assert measured["error"] < 0.4
    assert 0.92 <= measured["coverage"] <= 0.985


@pytest.mark.slow
def test_intervals_cover_in_a_long_tail_that_few_members_reach():
    measured = benchmark.measure("log-normal", "alike", 2, 5, n_runs=60)
    assert measured["worst time"] >= 0.85


def test_effects_are_on_only_where_theta_is_left_to_the_model():
    X = wide(sites([20, 20, 20]))
    for parameters, expected in [
        ({}, True),
        ({"theta": 0}, False),
        ({"theta": 0, "group_effects": True}, True),
        ({"group_effects": False}, False),
    ]:
        assert NTRLevyCopula(**parameters).fit(X).group_effects_ == expected
    with pytest.raises(ValueError, match="theta='auto'"):
        NTRLevyCopula(theta=2.0, group_effects=True).fit(X)
    with pytest.raises(ValueError, match="only one group"):
        NTRLevyCopula(group_effects=True).fit(X.iloc[:, :2])


def test_large_groups_have_coxs_ratios_and_kaplan_meiers_medians():
    records = sites([400] * 5, [0.25, 1, 1, 1, 3])
    table = by_site().fit(records).summary()
    odd = records.assign(low=records["site"] == 0, high=records["site"] == 4)
    cox = CoxPHFitter().fit(odd.drop(columns="site"), "time", "event").summary
    ratios = table.filter(like="hazard_ratio").iloc[[0, 4]]
    np.testing.assert_allclose(ratios, cox.filter(like="exp(coef)"), rtol=0.1)
    for (_, site), (_, row) in zip(
        records.groupby("site"), table.iterrows(), strict=True
    ):
        assert (row["size"], row["events"]) == (len(site), site["event"].sum())
        median = (
            KaplanMeierFitter().fit(site["time"], site["event"]).median_survival_time_
        )
        assert row["median_lower"] < median < row["median_upper"] < 1.15 * row["median"]


def test_the_printed_summary_and_the_forest_show_the_table(capsys, ax):
    model = by_site().fit(sites([30, 20, 25], [1, 3, 1]))
    table = model.summary(0.9)
    model.print_summary(0.9)
    lines = capsys.readouterr().out.splitlines()
    (row,) = (line.split()[1:] for line in lines if line.startswith("1 "))
    np.testing.assert_allclose(np.array(row, float), table.loc["1"], atol=0.005)
    assert any("lower 90%" in line for line in lines)
    plot_groups(model, level=0.9, ax=ax)
    ranked = table.sort_values("hazard_ratio")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), ranked["hazard_ratio"])
    bars = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_array_equal(bars, ranked.iloc[:, -2:])
    assert ax.get_yticklabels()[-1].get_text().startswith("group 1 (")


def test_the_table_under_the_curves_counts_those_at_risk(ax):
    records = sites([30, 20])
    plot_survival_bands(by_site().fit(records), at_risk_counts=True, n_draws=40, ax=ax)
    cells = [text for text in ax.texts if text.get_text().isdigit()]
    assert len(cells) >= 6
    for site, row in enumerate(np.reshape(cells, (2, -1))):
        times = records.loc[records["site"] == site, "time"]
        for cell in row:
            assert int(cell.get_text()) == (times >= cell.xy[0]).sum()


@pytest.mark.parametrize("parameters", [{}, {"theta": "1/sigma", "sigma": 0.3}])
def test_records_give_the_wide_models_numbers(parameters):
    records, times = sites([25, 4, 12], [1, 1, 2]), np.array([0.3, 1.0])
    model = by_site(NTRLevyCopula(**parameters)).fit(records)
    padded = NTRLevyCopula(**parameters).fit(wide(records))
    expected = padded.predict_survival(marginal_queries(times, 3)).reshape(3, 2)
    predicted = model.predict_survival_function(records, times)
    assert predicted.index.equals(records.index)
    np.testing.assert_allclose(predicted, expected[records["site"]], rtol=1e-9)
    np.testing.assert_allclose(model.predict_survival(records, 1.0), predicted[1.0])
    total = padded.score_samples(wide(records)).sum()
    assert model.score(records) * len(records) == pytest.approx(total)
    at_median = model.predict_survival(records, model.predict(records))
    assert (at_median <= 0.5 + 1e-9).all()
    assert (model.predict_survival(records, 0.999 * model.predict(records)) > 0.5).all()


def test_records_have_intervals_conditional_curves_and_samples():
    model, times = by_site().fit(sites([60, 30], [1, 2])), np.array([0.2, 0.8, 1.2])
    new = pd.DataFrame({"site": [1, 1, 0], "time": [0.5, 0.5, 0], "event": [0, 1, 0]})
    estimate, *interval = model.predict_survival_function(new, times, level=0.9)
    wanted = model.copula_.predict_interval(
        marginal_queries(times, 2)[3:], 0.9, random_state=1
    )
    np.testing.assert_allclose([end.iloc[0] for end in interval], wanted, atol=0.015)
    given, lower, upper = model.predict_conditional_survival(new, times, level=0.9)
    so_far = model.predict_survival(new, 0.5)[0]
    expected = [np.minimum(estimate.iloc[0] / so_far, 1), [1, 0, 0], estimate.iloc[2]]
    np.testing.assert_allclose(given, expected)
    assert (lower.iloc[0, 1:] < given.iloc[0, 1:] - 0.02).all()
    assert (upper.iloc[0, 1:] > given.iloc[0, 1:] + 0.02).all()
    drawn = model.sample(new.iloc[[0] * 3000], censoring=1.5, random_state=0)
    assert_binomial(
        (drawn[["time"]].to_numpy() > times).mean(0), estimate.iloc[0], 3000
    )
    assert (drawn["event"] == (drawn["time"] < 1.5)).all()


def test_thousands_of_sites_of_unequal_size():
    rng = np.random.default_rng(0)
    sizes, hazards = (
        np.append(2000, rng.geometric(1 / 5, 2499)),
        rng.lognormal(0, 0.5, 2500),
    )
    records = sites(sizes, hazards)
    survival = (
        by_site().fit(records).predict_survival(pd.DataFrame({"site": range(2500)}), 1)
    )
    # The best estimate knows the shape, and the distribution of the sites' hazards.
    grid = np.exp(np.linspace(-3, 3, 61))
    events, exposure = (
        np.bincount(records["site"], column)
        for column in (records["event"], records["time"] ** 1.5)
    )
    logs = np.outer(events, np.log(grid)) - np.outer(exposure, grid)
    best = softmax(logs - 2 * np.log(grid) ** 2, axis=1) @ np.exp(-grid)
    ours, least = (
        np.mean((guess - np.exp(-hazards)) ** 2) for guess in (survival, best)
    )
    assert ours < 1.15 * least
    assert survival[0] == pytest.approx(np.exp(-hazards[0]), abs=0.04)


def test_searches_and_scorers_take_records():
    records = sites([60, 60], [1, 4])
    grid = {"copula__theta": [0, np.inf]}
    for scoring in (None, binned_log_score):
        search = GridSearchCV(by_site(NTRLevyCopula(0.5)), grid, scoring=scoring, cv=2)
        assert search.fit(records).best_params_ == {"copula__theta": 0}


def test_what_records_of_groups_cannot_do_is_explained():
    records = sites([10, 10]).assign(age=np.arange(20), id=np.arange(20) // 2)
    for options, message in [
        ({"strata": "id"}, "no use for strata"),
        ({"cluster": "site", "member": None}, "cluster=None, member='site'"),
    ]:
        with pytest.raises(ValueError, match=message):
            by_site(**options).fit(records)
    model = by_site().fit(records)
    for ask in (
        lambda: model.aic_,
        lambda: model.theta_,
        lambda: bootstrap(model, records),
    ):
        with pytest.raises(ValueError, match="parametric copula, not NTRLevyCopula"):
            ask()
    model.set_params(copula=ClaytonSurvivalCopula(1.0), cluster="id", member=None)
    assert "theta" in model.fit(records).summary().index


@pytest.mark.parametrize("parameters", [{}, {"theta": 0, "sigma": 0.01}])
def test_entry_times_change_the_risk_sets(parameters):
    records = sites([1500, 1500], [1, 2])
    records["entry"] = np.random.default_rng(1).uniform(-0.3, 1, 3000).clip(0)
    records, times = records.query("time > entry"), np.array([0.4, 0.8, 1.2])
    model = by_site(NTRLevyCopula(**parameters), entry="entry").fit(records)
    predicted = model.predict_survival_function(pd.DataFrame({"site": [0, 1]}), times)
    for (_, site), curve in zip(
        records.groupby("site"), predicted.to_numpy(), strict=True
    ):
        peer = KaplanMeierFitter().fit(site["time"], site["event"], entry=site["entry"])
        np.testing.assert_allclose(curve, peer.predict(times), atol=0.03)
    padded = NTRLevyCopula(**parameters).fit(wide(records, entry="entry"))
    np.testing.assert_allclose(
        padded.predict_survival(marginal_queries(times, 2)), predicted.stack()
    )


def test_intervals_and_events_at_time_zero_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="Fit a parametric copula"):
        NTRLevyCopula().fit(make_intervals([[1, 2], [0, 1]], [[2, 3], [1, 4]]))
    records = sites([5, 5]).assign(upper=9.0, event=True)
    with pytest.raises(ValueError, match="Fit a parametric copula"):
        by_site(time=("time", "upper")).fit(records)
    records.loc[0, "time"] = 0
    with pytest.raises(ValueError, match="small positive time"):
        by_site().fit(records)
    with pytest.raises(ValueError, match="small positive time"):
        NTRLevyCopula().fit([[0, 1, 2, 1], [1, 1, 3, 1]])


@pytest.mark.parametrize("parameters", [{}, {"theta": 0, "sigma": 0.9}])
def test_a_stored_model_without_its_rows_answers_as_before(parameters):
    records = sites([15, 10], [1, 2])
    model, new = by_site(NTRLevyCopula(**parameters)).fit(records), records.head(3)

    def answers(model):
        interval = model.copula_.predict_interval([[1, 0]], n_draws=40, random_state=0)
        return [*model.predict(new), model.score(new), *np.ravel(interval)]

    before = answers(model)
    with pytest.warns(DataWarning, match="still holds each group's times"):
        model.remove_data()
    opened = pickle.loads(pickle.dumps(model))
    assert answers(opened) == before
    assert (np.diff(opened.copula_._training.time[:15]) > 0).all()
    assert b"skcopula._" not in pickle.dumps(model)


def test_several_calls_pay_for_the_refits_once(monkeypatch):
    made, refits = [], curves.refits

    def counted(*args):
        for refit in refits(*args):
            made.append(refit)
            yield refit

    monkeypatch.setattr(curves, "refits", counted)
    time = np.random.default_rng(0).exponential(size=(10, 2))
    model = NTRLevyCopula(0.5, theta=0).fit(make_pairs(time, time < 2))
    counts = []
    for T in ([[1, 0]], [[0, 1]]):
        model.predict_interval(T, n_draws=40)
        counts.append(len(made))
    assert counts[0] == counts[1] > 0
