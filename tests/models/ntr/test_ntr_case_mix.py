"""The NTR model's predictions with covariates, against its draws and a known truth."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from lifelines.utils import concordance_index
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from skcopula import ClusteredSurvivalModel, NTRLevyCopula, contrast, metrics
from skcopula._models.ntr.shared.queries import Queries
from skcopula.exceptions import DataWarning
from skcopula.plotting import plot_forest, plot_survival_bands, plot_survival_by

NEW = pd.DataFrame(
    {
        "centre": ["c", "a", "b", "a"],
        "age": [75.0, 45.0, 62.0, 80.0],
        "stage": ["late", "early", "early", "late"],
    },
    index=[7, 3, 5, 1],
)
TIMES = np.array([40.0, 150.0, 400.0])


def true_ratio(records):
    """Centre a has the sicker patients, and only c gives worse care."""
    log = 0.04 * (records["age"] - 60) + 0.7 * (records["stage"] == "late")
    return (np.exp(log) * np.where(records["centre"] == "c", 2, 1)).to_numpy()


def true_survival(records, times):
    return np.exp(-np.outer(true_ratio(records), (times / 600) ** 1.2))


def simulate(size):
    rng = np.random.default_rng(0)
    centre = rng.choice(list("abcd"), size, p=[0.35, 0.3, 0.25, 0.1])
    late = rng.random(size) < np.where(centre == "a", 0.7, 0.3)
    records = pd.DataFrame(
        {
            "centre": centre,
            "age": rng.normal(np.where(centre == "a", 68, 58), 9).round(),
            "stage": np.where(late, "late", "early"),
        }
    )
    day = np.ceil(600 * (rng.exponential(size=size) / true_ratio(records)) ** (1 / 1.2))
    limit = rng.integers(300, 1200, size)
    return records.assign(time=np.minimum(day, limit), event=day <= limit)


def fit(records, cluster=None, **parameters):
    copula = NTRLevyCopula(random_state=0, **parameters)
    model = ClusteredSurvivalModel(
        copula, "age + stage", cluster=cluster, member="centre"
    )
    return model.fit(records)


@pytest.fixture(scope="module")
def small():
    """A small sigma leaves the curves uncertain, so that E[S^r] is not E[S]^r."""
    return fit(simulate(60).assign(row=range(60)), "row", sigma=0.3)


@pytest.fixture(scope="module")
def large():
    return fit(simulate(3000))


def drawn_survival(model, times, refit):
    """(draws, records, times) curves of NEW, with the factor applied to each draw."""
    curves = model._predictor.curves()
    group = NEW["centre"].map("abcd".index).to_numpy()
    queries, rng = Queries.marginal(group[:, None], times), np.random.default_rng(1)
    hazards, coef = curves.draw_with_coefficients(queries, 20_000, refit, rng)
    columns = {"age": NEW["age"], "stage[T.late]": NEW["stage"] == "late"}
    x = pd.DataFrame(columns)[list(curves.regression.names)].to_numpy(float)
    ratio = np.exp(coef @ (x - curves.regression.center).T)
    return np.exp(-hazards.reshape(-1, len(NEW), len(times)) * ratio[..., None])


def test_a_curve_is_the_mean_of_its_draws(small):
    drawn = drawn_survival(small, TIMES, refit=False).mean(axis=0)
    assert_allclose(small.predict_survival_function(NEW, TIMES), drawn, atol=0.006)


def test_bands_are_the_quantiles_of_the_draws(small):
    drawn = drawn_survival(small, TIMES, refit=True)
    ends = np.quantile(drawn, [0.1, 0.9], axis=0)
    for answer in (
        small.predict_survival_function(NEW, TIMES, level=0.8),
        small.predict_distribution(NEW).survival(TIMES, level=0.8),
    ):
        assert_allclose(answer[1:], ends, atol=0.04)
    alone = small.predict_interval(NEW.assign(row=range(4)), TIMES[1], 0.8)
    assert_allclose(alone, ends[..., 1], atol=0.04)
    known = NEW.assign(row=range(4), time=TIMES[0], event=False)
    later = np.quantile(drawn / drawn[..., :1], [0.1, 0.9], axis=0)
    for answer in (
        small.predict_conditional_survival(known, TIMES, level=0.8),
        small.predict_distribution(known, given=True).survival(TIMES, level=0.8),
    ):
        assert_allclose(answer[1:], later, atol=0.04)


def test_rows_of_several_members_follow_the_draws(small):
    row, times = NEW[:3].assign(row=0), TIMES[:2]
    a, b, c = drawn_survival(small, times, refit=False)[:, :3].swapaxes(0, 1)
    joint = [small.predict_survival(row, time).item() for time in times]
    assert_allclose(joint, (a * b * c).mean(axis=0), atol=0.006)
    first = small.predict_distribution(row, failures=1).survival(times)
    assert_allclose(np.ravel(first), joint)
    last = small.predict_distribution(row, failures=-1).survival(times, level=0.8)
    any_left = 1 - (1 - a) * (1 - b) * (1 - c)
    assert_allclose(np.ravel(last.estimate), any_left.mean(axis=0), atol=0.006)
    every = drawn_survival(small, times, refit=True)[:, :3, 1].prod(axis=1)
    ends = np.ravel(small.predict_interval(row, times[1], 0.8))
    assert_allclose(ends, np.quantile(every, [0.1, 0.9]), atol=0.04)


def test_medians_and_their_intervals_invert_the_curves(small):
    median, lower, upper = small.predict(NEW, level=0.8)
    assert_allclose(median, small.predict_distribution(NEW).quantile(0.5), rtol=1e-8)
    for end, band in [(lower, "lower"), (upper, "upper")]:
        rows = np.isfinite(end)
        assert rows.any()
        curves = small.predict_distribution(NEW[rows])
        around = (
            np.diag(getattr(curves.survival(end[rows] * step, level=0.8), band))
            for step in (0.999, 1.001)
        )
        assert (next(around) > 0.499).all()
        assert (next(around) < 0.501).all()


def test_curves_fall_with_time_and_with_any_risk(small):
    ages = NEW.iloc[[0] * 83].assign(age=[-1e4, *np.linspace(-100, 220, 81), 1e4])
    times = np.r_[np.linspace(0, 2000, 200), 1e9, np.inf]
    curves = small.predict_survival_function(ages, times).to_numpy()
    assert (curves[:, 0] == 1).all()
    assert (np.diff(curves, axis=1) <= 1e-12).all()
    assert (np.diff(curves, axis=0) <= 1e-12).all()
    assert (np.diff(small.predict_risk(ages)) > 0).all()


def test_predictions_find_the_truth(large):
    truth = true_survival(NEW, TIMES)
    assert_allclose(large.predict_survival_function(NEW, TIMES), truth, atol=0.04)
    assert_allclose(large.predict_survival(NEW, TIMES[1]), truth[:, 1], atol=0.04)
    medians = 600 * (np.log(2) / true_ratio(NEW)) ** (1 / 1.2)
    assert_allclose(large.predict(NEW), medians, rtol=0.12)
    assert_array_equal(np.argsort(large.predict_risk(NEW)), np.argsort(-medians))


def test_samples_follow_each_record(small):
    many = NEW.loc[NEW.index.repeat(1500)].assign(row=range(6000))
    curves = small.predict_survival_function(NEW, TIMES).to_numpy()
    known = many.assign(time=TIMES[0], event=False)
    for drawn, expected in [
        (small.sample(many, random_state=0), curves),
        (small.sample_conditional(known, random_state=0), curves / curves[:, :1]),
    ]:
        outlived = drawn["time"].to_numpy().reshape(4, -1, 1) > TIMES
        assert_allclose(outlived.mean(axis=1), expected, atol=0.045)


def test_standardised_curves_remove_the_case_mix(large):
    mix = simulate(300)[["age", "stage"]]
    curves = {
        c: large.predict_distribution(mix.assign(centre=c)).average() for c in "abc"
    }
    truth = {c: true_survival(mix.assign(centre=c), TIMES).mean(axis=0) for c in "abc"}
    for centre in "ac":
        gap = contrast(curves[centre], curves["b"]).survival(TIMES, level=0.999)
        assert (gap.lower < truth[centre] - truth["b"]).all()
        assert (gap.upper > truth[centre] - truth["b"]).all()
        assert (gap.upper - gap.lower < 0.2).all()


def test_metrics_read_the_covariates(large):
    records, days = simulate(400), np.array([150.0, 250.0])  # before any censoring
    curves = large.predict_survival_function(records, days).to_numpy()
    outlived = records["time"].to_numpy()[:, None] > days
    squares = ((curves - outlived) ** 2).mean(axis=0)
    assert_allclose(metrics.brier_score(large, records, times=days), squares)
    left = outlived[:, 0]
    squares = ((curves[:, 1] / curves[:, 0] - outlived[:, 1])[left] ** 2).mean()
    later = metrics.brier_score(large, records, times=days[1:], landmark=days[0])
    assert_allclose(later, squares)
    truth = concordance_index(records["time"], -true_ratio(records), records["event"])
    assert metrics.concordance_index(large, records) == pytest.approx(truth, abs=0.01)
    shuffled = records.assign(age=records["age"].to_numpy()[::-1])
    for score in (metrics.binned_log_score, type(large).score):
        assert score(large, records) > score(large, shuffled) + 0.03


def test_a_stored_model_without_data_predicts_alike(small):
    stored = pickle.loads(pickle.dumps(small))
    with pytest.warns(DataWarning, match="still holds"):
        stored.remove_data()
    assert_allclose(stored.predict(NEW, level=0.9), small.predict(NEW, level=0.9))


def test_wide_methods_say_that_they_are_at_the_mean_covariates(small):
    wide, table = small.copula_, np.tile([50.0, 0.0], (1, 4))
    for ask in (
        lambda: wide.predict_survival(np.eye(4)),
        lambda: wide.predict_interval(np.eye(4)),
        lambda: wide.predict_conditional_survival(table, 0, TIMES),
        lambda: wide.sample_conditional(table),
        wide.predict_distribution,
        wide.sample,
    ):
        with pytest.warns(DataWarning, match="mean covariates"):
            ask()


def test_plots_show_the_coefficients_and_the_adjusted_curves(small):
    ax = plot_forest(small, ax=Figure().subplots())
    assert {label.get_text() for label in ax.get_yticklabels()} == {
        "age",
        "stage[T.late]",
    }
    patient = NEW[:1].assign(row=0)
    for options in [
        {"covariate": "centre", "values": ["c", "a"]},
        {"covariate": "age", "values": [75.0, 50.0], "member": "c"},
    ]:
        ax = plot_survival_by(
            small, patient, **options, level=None, ax=Figure().subplots()
        )
        times, curve = ax.lines[0].get_data()
        assert_allclose(curve, small.predict_survival_function(patient, times).iloc[0])
    ax = plot_survival_bands(small, TIMES, n_draws=200, ax=Figure().subplots())
    assert "mean covariates" in ax.get_ylabel()


@pytest.mark.slow
def test_bands_do_not_hold_every_draw_of_every_record(small):
    many = NEW.iloc[[0] * 1000].assign(age=np.linspace(40, 80, 1000))
    tracemalloc.start()
    small.predict_survival_function(many, np.linspace(10, 400, 30), level=0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 1000 * 30 * 8 / 2
