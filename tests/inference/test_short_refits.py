"""The jackknife's short refits, against a whole fit for every cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skcopula
from skcopula._inference.lifetimes import order_statistics_tangent
from skcopula._inference.uncertainty import jackknife, short_refits

pytestmark = pytest.mark.filterwarnings("ignore::skcopula.exceptions.MisfitWarning")

CLAYTON, GUMBEL = skcopula.ClaytonSurvivalCopula, skcopula.GumbelHougaardCopula


@pytest.fixture(autouse=True)
def _short_in_small_studies_too(monkeypatch):
    monkeypatch.setattr(short_refits, "_FEWEST_RECORDS", 0)


def study(family=CLAYTON, theta=1.0, n=60, size=8, unit=1.0, follow_up=1800, seed=0):
    """Centres whose times are rounded up to a `unit` of days."""
    rng = np.random.default_rng(seed)
    truth = family.from_params(theta=theta, margins=[stats.expon()] * size)
    hazard = np.asarray(truth.sample(n, random_state=rng))[:, ::2].ravel()
    records = pd.DataFrame({"cluster": np.repeat(np.arange(n), size)})
    records["x"], records["arm"] = rng.normal(size=n * size), rng.random(n * size) < 0.5
    lifetime = 800 * hazard / np.exp(0.4 * records.x - 0.5 * records.arm)
    end = rng.uniform(follow_up / 5, follow_up, n * size)
    time = np.ceil(np.minimum(lifetime, end) / unit) * unit
    return records.assign(time=time, event=lifetime <= end)


def unequal():
    records = study(n=60, size=20)
    sizes = np.random.default_rng(0).geometric(0.15, 60)
    return records[records.groupby("cluster").cumcount() < sizes[records.cluster]]


def delayed():
    records = study(n=75, size=10, unit=0.01)
    records["entry"] = records.cluster % 7 * 3.0
    seen = (records.time > records.entry).groupby(records.cluster).transform("all")
    return records[seen]


def with_columns():
    return study().assign(
        urban=lambda table: table.cluster % 2,
        copies=lambda table: 1 + table.cluster % 3,
        rare=lambda table: (table.cluster == 3) & (table.index % 2 == 0),
    )


def case(records, copula=None, formula="x + arm", **columns):
    copula = CLAYTON(margins="cox") if copula is None else copula
    model = skcopula.ClusteredSurvivalModel(copula, formula, **columns)
    return lambda: model.fit(records())


def both_ways(fit, ask, monkeypatch):
    """An answer from short refits and from whole ones, and the share that is whole."""
    calls, whole_fit = [], jackknife._fit_without

    def counted(*args):
        calls.append(args[-1])
        return whole_fit(*args)

    monkeypatch.setattr(jackknife, "_fit_without", counted)
    short, n_whole = ask(fit()), len(calls)
    monkeypatch.setattr(short_refits, "_FEWEST_RECORDS", np.inf)
    whole = ask(fit())
    return short, whole, n_whole / (len(calls) - n_whole)


def summary(model):
    return model.summary(errors="jackknife")


HARD = {
    "strong dependence": case(lambda: study(theta=8.0)),
    "weak dependence": case(lambda: study(theta=0.02)),
    "coarse ties": case(lambda: study(unit=365.0)),
    "few events": case(lambda: study(follow_up=150)),
    "unequal clusters": case(unequal),
    "Gumbel-Hougaard": case(lambda: study(GUMBEL, 0.5), GUMBEL(margins="cox")),
    "Kaplan-Meier": case(study, skcopula.FrankCopula(margins="kaplan-meier"), "1"),
    "a curve that ends at 0": case(
        lambda: study(unit=300.0, follow_up=1e9), CLAYTON(margins="kaplan-meier"), "1"
    ),
    "Weibull": case(study, CLAYTON(margins="weibull")),
    "one stage": case(delayed, CLAYTON(), entry="entry", truncation="cluster"),
    "frequencies and strata": case(with_columns, weights="copies", strata="urban"),
    "theta's regression": case(with_columns, dependence="urban"),
    "independence": case(study, skcopula.IndependenceCopula(margins="cox")),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skcopula.exceptions.BoundaryWarning")
@pytest.mark.parametrize("name", HARD)
def test_summaries_are_those_of_whole_fits(name, monkeypatch):
    short, whole, share_whole = both_ways(HARD[name], summary, monkeypatch)
    assert share_whole < 0.5
    assert short.estimate.equals(whole.estimate)
    np.testing.assert_allclose(short.se, whole.se, rtol=0.005)
    moved = (short - whole)[["lower", "upper"]].abs().max(axis=1) / whole.se
    assert moved.max() < 0.02


def test_predictions_read_the_same_refits(monkeypatch):
    def ask(model):
        last = model.predict_distribution(study(n=3, size=3, seed=1), failures=-1)
        return last.survival([100.0, 900.0], level=0.95)

    short, whole, share_whole = both_ways(case(study), ask, monkeypatch)
    assert share_whole < 0.5
    for end in ("lower", "upper"):
        reaches = (getattr(one, end) - one.estimate for one in (short, whole))
        np.testing.assert_allclose(*reaches, rtol=0.005)


@pytest.mark.filterwarnings("ignore::skcopula.exceptions.InferenceWarning")
@pytest.mark.parametrize("copula", [CLAYTON(margins="cox"), CLAYTON(method="mle")])
def test_a_cluster_that_alone_gives_a_coefficient_gets_a_whole_fit(copula):
    result = case(with_columns, copula, "x + rare")()._predictor.result
    refits = short_refits.short_refits(result, result.specification, np.arange(60))
    whole = [cluster for cluster, model in refits if model is None]
    assert 3 in whole
    assert len(whole) < 30


def test_neither_the_order_of_records_nor_the_unit_of_time_has_a_say():
    records = study()
    other = records.sample(frac=1, random_state=0)
    other = other.assign(time=other.time / 7, cluster=other.cluster * 37 % 61)
    tables = [summary(case(table.copy)()) for table in (records, other)]
    np.testing.assert_allclose(*tables, rtol=1e-6)


def test_the_tangent_of_the_kth_failure_serves_the_refits(monkeypatch):
    model, asked = case(study)(), study(n=2, size=5, seed=1)

    def widths():
        third = model.predict_distribution(asked, failures=3)
        answers = third.mean(1000, level=0.95), third.survival([60, 900], level=0.95)
        return np.concatenate([np.ravel(one.upper - one.lower) for one in answers])

    by_tangent = widths()
    monkeypatch.setattr(order_statistics_tangent, "_NEARBY", -1.0)
    exact = widths()
    assert (by_tangent != exact).all()
    np.testing.assert_allclose(by_tangent, exact, rtol=0.02)
