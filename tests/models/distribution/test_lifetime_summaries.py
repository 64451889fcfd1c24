"""Summaries of a lifetime against closed forms, sums and the other predictions."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    IndependenceCopula,
    MarshallOlkinCopula,
    SharedFrailtyModel,
    contrast,
    make_intervals,
    make_pairs,
)
from skcopula.exceptions import ExtrapolationWarning, InferenceWarning


def study(n=120, seed=0, effect=0.7):
    """Pairs with Weibull margins and Clayton's copula, of theta 1."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=n).repeat(2), rng.integers(0, 2, 2 * n)
    frailty = rng.gamma(1.0, size=n).repeat(2)
    hazard = np.log1p(rng.exponential(size=2 * n) / frailty)
    time = (hazard / np.exp(effect * x - 0.5 * arm)) ** (1 / 1.3)
    end = rng.uniform(0.5, 3, 2 * n)
    columns = {"time": np.minimum(time, end), "event": time < end, "x": x, "arm": arm}
    return pd.DataFrame(columns | {"id": np.arange(n).repeat(2)})


RECORDS = study()


def estimator(kind, **options):
    if kind.startswith("frailty"):
        _, baseline, family = kind.split()
        options |= {"baseline": baseline, "distribution": family}
        return SharedFrailtyModel(formula="arm + x", cluster="id", **options)
    copula = ClaytonSurvivalCopula(margins=kind)
    return ClusteredSurvivalModel(copula, "arm + x", cluster="id", **options)


@cache
def fitted(kind):
    return estimator(kind).fit(RECORDS)


def arms(model, records=RECORDS):
    return [model.predict_distribution(records.assign(arm=a)).average() for a in (1, 0)]


def member(distribution):
    model = ClaytonSurvivalCopula.from_params(2.0, [distribution, distribution])
    return model.predict_distribution(0)


@pytest.mark.parametrize(
    "known",
    [
        stats.expon(scale=1e-7),
        stats.weibull_min(0.15, scale=3e5),
        stats.weibull_min(60),
        stats.lognorm(3),
        stats.fisk(1.02),
        stats.pareto(1.3),
        stats.uniform(2, 3),
    ],
)
def test_means_and_quantiles_have_their_closed_forms(known):
    lifetime = member(known)
    assert lifetime.mean() == pytest.approx(known.mean(), rel=1e-6)
    assert_allclose(lifetime.quantile([0.1, 0.9]), known.ppf([0.1, 0.9]), rtol=1e-7)


@pytest.mark.parametrize("known", [stats.fisk(1), stats.fisk(0.7), stats.levy()])
def test_a_mean_that_does_not_exist_says_so(known):
    with pytest.warns(InferenceWarning, match="horizon"):
        assert member(known).mean() == np.inf
    area = integrate.quad(known.sf, 0, 5)[0]
    assert member(known).mean(horizon=5) == pytest.approx(area, rel=1e-7)


def test_a_mean_that_may_not_exist_has_no_upper_limit():
    def mean(shape):
        times = stats.fisk(shape).ppf(np.linspace(0.01, 0.99, 120)).reshape(2, -1).T
        model = IndependenceCopula(margins="loglogistic", shared_margins=True)
        model.fit(make_pairs(times, times > 0))
        return model.predict_distribution(0).mean(level=0.95)

    assert mean(1.0).estimate < mean(1.0).upper == np.inf
    assert mean(2.0).upper < 2.5


@pytest.mark.parametrize("n", [4, 10, 100])
def test_a_step_that_lands_on_the_share_is_the_quantile(n):
    times, p = np.arange(1.0, n + 1), np.arange(1, n) / n
    pairs = make_pairs(np.c_[times, times], np.ones((n, 2)))
    model = IndependenceCopula(margins="kaplan-meier").fit(pairs)
    for question in ({}, {"given": make_pairs([[0.5, 0.5]], [[0, 0]])}):
        quantiles = model.predict_distribution(0, **question).quantile(p)
        assert_array_equal(np.ravel(quantiles), times[:-1])


def test_a_mean_between_inspections_warns_of_turnbulls_curve():
    lower = np.floor(np.random.default_rng(0).weibull(1.5, (100, 2)) * 3)
    inspected = make_intervals(lower, lower + 1)
    model = IndependenceCopula(margins="kaplan-meier").fit(inspected)
    with pytest.warns(InferenceWarning, match="too large"):
        model.predict_distribution(0).mean(4)


def test_a_history_can_give_a_heavy_tail_a_mean():
    # Given a partner's failure at s, S(t) = (1 + t / (1 + s))^-(1 / theta + 1).
    model = ClaytonSurvivalCopula.from_params(2.0, [stats.lomax(0.5)] * 2)
    given = make_pairs([[0.0, 3.0]], [[0, 1]])
    lifetime = model.predict_distribution(0, given=given)
    assert_allclose(lifetime.mean(), 4 / 0.5, rtol=1e-8)
    assert_allclose(lifetime.quantile(0.5), 4 * (2 ** (1 / 1.5) - 1), rtol=1e-9)


def test_a_failure_in_an_interval_has_a_truncated_distribution():
    model = IndependenceCopula.from_params([stats.expon()] * 2)
    given = make_intervals([[1.0, 2.0]], [[3.0, np.inf]])
    known = stats.truncexpon(2, loc=1)
    lifetime = model.predict_distribution(0, given=given)
    assert_allclose(lifetime.mean(), known.mean(), rtol=1e-9)
    assert_allclose(lifetime.quantile(0.3), known.ppf(0.3), rtol=1e-9)
    assert_allclose(model.predict_distribution(1, given=given).mean(), 3, rtol=1e-9)


@pytest.mark.parametrize("kind", ["cox", "weibull", "frailty cox gamma"])
def test_it_agrees_with_the_other_predictions(kind):
    model, records, times = fitted(kind), RECORDS[:12][::-1], [0.3, 1.0]
    alone, given = (model.predict_distribution(records, given=g) for g in (False, True))
    for ours, theirs in [
        (alone.quantile(0.5, level=0.9), model.predict(records, level=0.9)),
        (
            alone.survival(times, level=0.9),
            model.predict_survival_function(records, times, level=0.9),
        ),
        (
            given.survival(times, level=0.9),
            model.predict_conditional_survival(records, times, level=0.9),
        ),
    ]:
        assert_allclose(ours, theirs, rtol=1e-5)
        assert ours.lower.index.equals(records.index)
    observed = records.query("event")["time"]
    for end in given.quantile(0.2, level=0.9):
        assert_array_equal(end[observed.index], observed)


@pytest.mark.parametrize("kind", ["cox", "frailty cox lognormal"])
@pytest.mark.parametrize("given", [False, True])
def test_a_sum_of_steps_is_exact(kind, given):
    times = np.union1d(0, RECORDS["time"][RECORDS["time"] < 1.5])
    means = fitted(kind).predict_distribution(RECORDS, given=given).mean(1.5)
    # So few curves are not read off a table of the frailty's moments.
    some = fitted(kind).predict_distribution(RECORDS[:6], given=given)
    areas = some.survival(times) @ np.diff(times, append=1.5)
    assert_allclose(means[:6], areas, rtol=1e-9)


def test_times_past_the_follow_up_point_to_the_horizon():
    lifetimes = fitted("cox").predict_distribution(RECORDS)
    with pytest.raises(ValueError, match="horizon="):
        lifetimes.average().mean()
    with pytest.warns(ExtrapolationWarning, match="horizon=3 lies past"):
        lifetimes.mean(3)


@pytest.mark.parametrize("kind", ["cox", "weibull"])
def test_an_average_is_the_mixture_of_its_rows(kind):
    rows = fitted(kind).predict_distribution(RECORDS)
    average, time = rows.average(), rows.average().quantile(0.3)
    assert (len(rows), len(average)) == (240, 1)
    assert average.mean(1.5) == pytest.approx(rows.mean(1.5).mean())
    before, after = rows.survival([time * (1 - 1e-9), time]).mean()
    assert before > 0.7 > after - 1e-12


def test_frequencies_count_as_copies():
    records = RECORDS.assign(n=RECORDS["id"] % 3)
    model = estimator("weibull", weights="n").fit(records)
    copies = [records.query("n > 0"), records.query("n > 1").eval("id = id + 1000")]
    repeated = pd.concat(copies).assign(n=1)
    a, b = (contrast(*arms(model, table)) for table in (records, repeated))
    assert_allclose(a.mean(1.5, level=0.9), b.mean(1.5, level=0.9), rtol=1e-7)


def test_the_sampled_covariates_count_by_cluster_and_cancel_in_a_contrast():
    model = fitted("weibull")
    treated, control = arms(model)
    # So many clusters with these covariates leave the error of the fit alone.
    many = pd.concat(RECORDS.assign(id=RECORDS["id"] + 200 * i) for i in range(100))
    rows = [model.predict_distribution(RECORDS.assign(arm=a)).mean(1.5) for a in (1, 0)]
    gains = (rows[0] - rows[1]).groupby(RECORDS["id"]).mean()

    def squared_reach(pair):
        gain = contrast(*pair).mean(1.5, level=0.95)
        return (gain.upper - gain.estimate) ** 2

    added = squared_reach([treated, control]) - squared_reach(arms(model, many))
    expected = stats.t.ppf(0.975, 119) ** 2 * gains.var() / 120
    assert added == pytest.approx(expected, rel=0.02)
    shuffled = arms(model, RECORDS.sample(frac=1, random_state=0))[1]
    assert squared_reach([treated, shuffled]) == pytest.approx(
        squared_reach([treated, control])
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cox", "weibull"])
def test_standard_errors_are_the_jackknifes(kind):
    def answers(records, level=None):
        model = estimator(kind).fit(records)
        treated, control = arms(model, records)
        history = model.predict_distribution(RECORDS[:8], given=True).average()
        values = [
            treated.mean(1.5, level=level),
            treated.survival(0.7, level=level),
            contrast(treated, control).mean(1.5, level=level),
            contrast(treated, control, "ratio").survival(0.7, level=level),
        ]
        values += [history.mean(1.5, level=level)]
        if kind == "weibull":
            values += [control.mean(level=level), control.quantile(0.3, level=level)]
            values += [contrast(treated, control).quantile(0.3, level=level)]
        return np.array(values)

    _, lower, upper = answers(RECORDS, level=0.6827).T
    refits = [answers(RECORDS[RECORDS["id"] != i]) for i in range(120)]
    assert_allclose((upper - lower) / 2, np.std(refits, axis=0) * 119**0.5, rtol=0.1)


def test_a_common_shock_is_an_atom_of_the_conditional_distribution():
    rng = np.random.default_rng(0)
    shocks = rng.exponential(size=(150, 3)) * [1, 2, 1.5]
    times = np.minimum(shocks[:, :2], shocks[:, 2:])
    model = MarshallOlkinCopula(symmetric=False).fit(make_pairs(times, times > 0))
    given = make_pairs([[0.1, 0.5]], [[0, 1]])
    lifetime = model.predict_distribution(0, given=given)
    before, after = np.ravel(lifetime.survival([0.5 - 1e-9, 0.5]))
    assert_array_equal(lifetime.quantile(1 - (before + after) / 2), 0.5)
    grid = np.arange(0.0005, 30, 0.001)
    area = model.predict_conditional_survival(given, 0, grid).sum() * 0.001
    assert_allclose(lifetime.mean(), np.sum(area), rtol=1e-6)


def test_a_net_lifetime_warns_and_an_observable_one_does_not():
    model = ClaytonSurvivalCopula.from_params(2.0, [stats.expon()] * 2, terminal=1)
    model.predict_distribution(1)
    model.predict_distribution(failures=1)
    for question in ({"member": 0}, {"failures": -1}):
        with pytest.warns(InferenceWarning, match="hypothetical"):
            model.predict_distribution(**question)


@pytest.mark.parametrize("kind", ["cox", "frailty weibull gamma"])
def test_it_outlives_a_refit_and_a_pickle(kind):
    model = estimator(kind).fit(RECORDS)
    pair = arms(model)
    before = contrast(*pair).mean(1.5, level=0.9)
    model.fit(RECORDS[:200])
    for a, b in pair, pickle.loads(pickle.dumps(pair)):
        assert_allclose(contrast(a, b).mean(1.5, level=0.9), before, rtol=1e-6)
    with pytest.raises(ValueError, match="different fits"):
        contrast(pair[0], arms(model)[0])


def test_one_row_is_set_against_many():
    rows = fitted("weibull").predict_distribution(RECORDS[4:9])
    ratio = contrast(rows.average(), rows, "ratio").quantile([0.1, 0.5], level=0.9)
    expected = rows.average().quantile([0.1, 0.5]) / rows.quantile([0.1, 0.5])
    pd.testing.assert_frame_equal(ratio.estimate, expected)
    assert (ratio.lower < ratio.upper).all(axis=None)
    assert not np.any(contrast(rows, rows).mean(1.0, level=0.9))
    with pytest.raises(ValueError, match="different orders"):
        contrast(rows, fitted("weibull").predict_distribution(RECORDS[4:9][::-1]))


@pytest.mark.parametrize("time", [-1, np.nan, [], [1, np.nan]])
def test_a_time_counts_from_the_origin(time):
    with pytest.raises(ValueError, match="horizon must be a time from the origin"):
        member(stats.expon()).mean(time)


@pytest.mark.parametrize("p", [0, 1, 10, np.nan, "half", [], [[0.5]], True, None])
def test_a_share_lies_between_0_and_1(p):
    with pytest.raises(ValueError, match="B10"):
        member(stats.expon()).quantile(p)


@pytest.mark.parametrize(
    ("kind", "style"), [("cox", "steps-post"), ("weibull", "default")]
)
def test_a_plot_shows_the_curve_and_its_band(kind, style):
    treated, control = arms(fitted(kind))
    for curve in treated, contrast(treated, control):
        ax = curve.plot(level=0.9, ax=Figure().subplots(), label="treated")
        times, values = ax.lines[0].get_data()
        assert_allclose(values, curve.survival(times))
        assert (ax.lines[0].get_drawstyle(), len(ax.collections)) == (style, 1)
