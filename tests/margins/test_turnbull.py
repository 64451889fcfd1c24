"""Turnbull's margin beside plain EM, and copulas on it."""

import lifelines
import numpy as np
import pytest
from sklearn.isotonic import IsotonicRegression
from support import true_model

from skcopula import ClaytonSurvivalCopula, FrankCopula, make_intervals
from skcopula._data.outcomes import MarginData
from skcopula._margins.nonparametric.turnbull import TurnbullMargin


def inspected(life, rng):
    """The interval between two of each member's own six visits."""
    visits = rng.uniform(0.2, 1.2, (*life.shape, 6)).cumsum(axis=-1).round(1)
    before = visits < life[..., None]
    lower = np.where(before, visits, 0).max(axis=-1)
    return lower, np.where(before, np.inf, visits).min(axis=-1)


def survival(margin, times, **fields):
    return np.exp(
        -margin.cumulative_hazard(MarginData.of_times(times)._replace(**fields))
    )


def test_it_reaches_the_maximum_that_plain_em_approaches():
    rng = np.random.default_rng(0)
    life, weight = 3 * rng.weibull(1.5, 60), rng.uniform(0.5, 2, 60)
    (lower, upper), exact = inspected(life, rng), np.arange(60) < 8
    lower[exact], upper[exact] = life[exact], np.inf
    margin = TurnbullMargin.fit(None, MarginData(lower, exact, weight, upper=upper))
    points = np.unique(np.append(upper, life[exact]))[:, None]
    holds = np.where(exact, points == lower, (lower < points) & (points <= upper))
    mass = np.full(len(points), 1 / len(points))
    for _ in range(20_000):
        mass *= holds @ (weight / (mass @ holds)) / weight.sum()
    assert margin.converged
    found = survival(margin, points[:-1, 0])
    np.testing.assert_allclose(found, 1 - mass.cumsum()[:-1], atol=1e-6)


def test_current_status_data_give_the_isotonic_regression_of_each_stratum():
    rng = np.random.default_rng(1)
    stratum, visit = np.arange(2000) % 2, rng.uniform(0, 3, 2000)
    failed = rng.exponential(1 + stratum) < visit
    lower, upper = np.where(failed, 0, visit), np.where(failed, visit, np.inf)
    sample = MarginData(lower, np.zeros(2000, dtype=bool), stratum=stratum, upper=upper)
    margin = TurnbullMargin.fit(None, sample, ("a", "b"))
    found = 1 - survival(margin, visit, stratum=stratum)
    for own in (stratum == 0, stratum == 1):
        expected = IsotonicRegression().fit_transform(visit[own], failed[own])
        np.testing.assert_allclose(found[own], expected, atol=1e-7)


def pairs(n, seed=0):
    life = true_model(FrankCopula, 0.5).sample(n, random_state=seed)[:, ::2]
    return make_intervals(*inspected(life, np.random.default_rng(seed)))


def test_a_copula_on_it_finds_tau_and_scores_new_intervals():
    X = pairs(4000)
    model = FrankCopula(margins="turnbull").fit(X)
    assert model.kendall_tau_ == pytest.approx(0.5, abs=0.03)
    assert FrankCopula(margins="kaplan-meier").fit(X).theta_ == model.theta_
    fitter = model.margins_[1]
    assert fitter.predict(2.05) == pytest.approx(
        model.predict_survival([0, 2.05]).item()
    )
    assert fitter.median_survival_time_ == pytest.approx(
        3 * np.log(2) ** (1 / 1.3), 0.1
    )
    new = make_intervals([[1.01, 0], [50, 2]], [[1.02, 1], [60, np.inf]])
    assert np.isfinite(model.score_samples(new)).all()


def test_its_errors_come_from_the_bootstrap():
    X = pairs(80)
    model = ClaytonSurvivalCopula(margins="turnbull", shared_margins=True).fit(X)
    table = model.summary()
    assert table.columns.name == "bootstrap, 200 resamples"
    smooth = ClaytonSurvivalCopula().fit(X).summary()
    assert table.loc["kendall_tau", "se"] == pytest.approx(
        smooth.loc["kendall_tau", "se"], rel=0.35
    )
    with pytest.raises(ValueError, match="not valid for Turnbull"):
        model.summary(errors="sandwich")


def test_a_fitter_without_a_form_for_intervals_is_refused_by_name():
    with pytest.raises(ValueError, match="NelsonAalenFitter cannot be a margin for"):
        FrankCopula(margins=lifelines.NelsonAalenFitter()).fit(pairs(30))
