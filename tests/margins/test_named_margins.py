"""Every named margin against a second likelihood, on every kind of data."""

import copy
from dataclasses import replace

import lifelines
import numpy as np
import pytest
from margin_support import (
    NAMED,
    assert_at_maximum,
    clayton_log_likelihood,
    log_likelihood,
    only_sample,
    study,
    weighted,
)
from scipy import stats

from skcopula import ClaytonSurvivalCopula, IndependenceCopula, make_pairs
from skcopula._data.hazards import HazardGradient
from skcopula._data.outcomes import MarginData
from skcopula._inference.uncertainty.jackknife import leave_one_out
from skcopula._inference.uncertainty.sandwich import analytic_uncertainty
from skcopula._margins.parametric.scipy_distribution import DistributionMargin
from skcopula._margins.registry import fit_margins
from skcopula.exceptions import BoundaryWarning, InferenceWarning, MisfitWarning


def fit(name, outcomes):
    return fit_margins(name, outcomes, shared=True)[0]


def reported(margin, sample):
    own = margin.parameters(() if sample.covariates is None else ("x", "z"))
    return own, own.jacobian @ margin.stand_alone_covariance(sample) @ own.jacobian.T


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("seen", ["times", "visits and entry"])
@pytest.mark.parametrize("name", NAMED)
def test_the_fit_is_the_maximum_of_the_likelihood(name, seen, covariates):
    outcomes = weighted(study(300, seen=seen, covariates=covariates))
    margin, sample = fit(name, outcomes), only_sample(outcomes)
    own, covariance = reported(margin, sample)

    def likelihood(linked):
        knots = getattr(margin, "knots", None)
        return log_likelihood(name, own.values_at(linked), sample, knots)

    assert margin.log_likelihood(sample) == pytest.approx(likelihood(own.linked))
    assert_at_maximum(likelihood, own.linked, covariance)
    np.testing.assert_allclose(
        margin.marginal_scores(sample) @ sample.weight, 0, atol=1e-4
    )


@pytest.mark.parametrize("name", NAMED)
def test_strata_have_their_own_baselines_and_common_coefficients(name):
    outcomes = study(300, seen="visits and entry", covariates=True, strata=True)
    margin, sample = fit(name, outcomes), only_sample(outcomes)
    own, covariance = reported(margin, sample)
    assert own.names[-2:] == ["x", "z"]

    def likelihood(linked):
        values, total = own.values_at(linked), 0.0
        for code, label in enumerate("ab"):
            mine = [n.endswith(f"[{label}]") or n in "xz" for n in own.names]
            knots = getattr(margin.parts[code], "knots", None)
            part = sample.take(sample.stratum == code)
            total += log_likelihood(name, values[mine], part, knots)
        return total

    assert margin.log_likelihood(sample) == pytest.approx(likelihood(own.linked))
    assert_at_maximum(likelihood, own.linked, covariance)
    np.testing.assert_allclose(margin.marginal_scores(sample).sum(axis=1), 0, atol=1e-4)


@pytest.mark.parametrize("name", ["spline", "piecewise", "gompertz", "weibull-cure"])
def test_lifelines_finds_the_same_maximum_for_the_fitter_in_margins(name):
    X = study(300).to_array()
    ours = IndependenceCopula(margins=name).fit(X).margins_[0]
    start = ours.params_.to_numpy() * 1.02
    stock = copy.deepcopy(ours).fit(X[:, 0], X[:, 1], initial_point=start)
    assert ours.log_likelihood_ == pytest.approx(stock.log_likelihood_, abs=0.01)
    errors = ours.summary["se(coef)"]
    assert ((stock.params_ - ours.params_).abs() < 0.1 * errors).all()
    np.testing.assert_allclose(stock.summary["se(coef)"], errors, rtol=0.03)


@pytest.mark.parametrize("seen", ["times", "visits and entry"])
@pytest.mark.parametrize("name", NAMED[4:])
def test_one_stage_is_the_maximum_of_claytons_likelihood(name, seen):
    outcomes = study(150, seen=seen, covariates=True)
    model = ClaytonSurvivalCopula(margins=name, shared_margins=True, method="mle")
    result = model._estimate(outcomes)
    own, knots = result.parameters(), result.model.margins[0].knots

    def likelihood(linked):
        return clayton_log_likelihood(name, own.values_at(linked), outcomes, knots)

    assert result.log_likelihood == pytest.approx(likelihood(own.linked))
    assert_at_maximum(likelihood, own.linked, analytic_uncertainty(result).covariance)


def test_strata_that_cannot_be_fitted_are_refused():
    outcomes = study(50, covariates=True, strata=True)
    with pytest.raises(ValueError, match="Stratum 'b' has no events"):
        fit(
            "weibull", replace(outcomes, event=outcomes.event & (outcomes.stratum == 0))
        )
    outcomes.covariates[1] = 0.1 + 0.7 * outcomes.stratum
    with pytest.raises(ValueError, match=r"'z' is constant .* within each stratum"):
        fit("weibull", outcomes)


@pytest.mark.parametrize("name", NAMED[4:])
def test_one_stage_gains_on_two_and_both_find_theta(name):
    outcomes = study(500, covariates=True, strata=True)
    two, one = (
        ClaytonSurvivalCopula(
            margins=name, shared_margins=True, method=method
        )._estimate(outcomes)
        for method in ("ifm", "mle")
    )
    assert one.converged
    assert one.log_likelihood > two.log_likelihood
    for result in (one, two):
        own, covariance = result.parameters(), analytic_uncertainty(result).covariance
        error = np.sqrt(covariance[0, 0]) * abs(own.link_derivatives[0])
        assert abs(own.values[0] - 1.5) < 3 * error < 1


@pytest.mark.parametrize("name", [*NAMED, lifelines.LogLogisticFitter()], ids=str)
def test_narrow_intervals_keep_their_digits(name):
    margin = fit(name, study(200))
    lower = np.repeat([0.01, 1.0, 7.0, 30.0], 3)
    upper = lower * (1 + np.tile([1e-7, 1e-10, 1e-14], 4))
    sample = MarginData(lower, np.zeros(12, dtype=bool), upper=upper)
    middle = MarginData.of_times((lower + upper) / 2)
    expected = np.exp(margin.likelihood_terms(middle)[1]) * (upper - lower)
    width = margin.hazards(sample).increment
    np.testing.assert_allclose(width, expected, rtol=1e-9)
    scores = margin.scores(sample, HazardGradient(np.zeros(12), increment=1 / width))
    np.testing.assert_allclose(scores, margin.pull_back(middle, 0.0, 1.0), atol=1e-7)


def test_narrow_intervals_of_a_frozen_law():
    lower = np.array([1e-8, 0.5, 40.0, 600.0])
    upper = lower * (1 + 1e-11)
    sample = MarginData(lower, np.zeros(4, dtype=bool), upper=upper)
    width = DistributionMargin(stats.weibull_min(2)).hazards(sample).increment
    np.testing.assert_allclose(width, (upper - lower) * (upper + lower), rtol=1e-9)


def test_narrow_intervals_are_fitted_as_the_times_they_hold():
    exact = study(200)
    upper = np.where(exact.event, exact.time * (1 + 1e-13), np.inf)
    narrow = replace(exact, upper=upper, event=np.zeros_like(exact.event))
    found, expected = (fit("weibull", own).parameters(()) for own in (narrow, exact))
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-8)


@pytest.mark.parametrize("name", NAMED)
def test_the_inverse_undoes_the_cumulative_hazard(name):
    outcomes = study(200, covariates=True, strata=True)
    margin, sample = fit(name, outcomes), only_sample(outcomes)
    asked = sample.at(np.geomspace(1e-6, 15, len(sample.time)))
    found = margin.inverse(margin.cumulative_hazard(asked), sample)
    np.testing.assert_allclose(found, asked.time, rtol=1e-6)


@pytest.mark.parametrize("name", ["weibull-cure", "gompertz"])
def test_some_never_fail_under_a_bounded_hazard(name):
    model = ClaytonSurvivalCopula(margins=name).fit(study(600, cured=0.5).to_array())
    never = model.predict_survival([[np.inf, 0], [1e200, 0], [0, 0]])
    assert never[0] == pytest.approx(0.5, abs=0.15)
    assert never[1:] == pytest.approx([never[0], 1])
    drawn = model.sample(4000, censoring=1e9, random_state=0)
    assert 1 - drawn[:, 1].mean() == pytest.approx(never[0], abs=0.03)


# The times are uniform, and so not Weibull.
@pytest.mark.filterwarnings("ignore:The data depart from the margin")
@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_a_cure_margin_without_cures_is_weibull(method):
    X = make_pairs(np.random.default_rng(0).uniform(1, 2, (200, 2)), np.ones((200, 2)))
    with pytest.warns(BoundaryWarning, match="cured_fraction_"):
        model = IndependenceCopula(margins="weibull-cure", method=method).fit(X)
    with pytest.warns(InferenceWarning, match="no maximum in"):
        table = model.summary().filter(regex="lambda|rho_", axis=0)
    expected = IndependenceCopula(method=method).fit(X).summary().loc[table.index]
    np.testing.assert_allclose(table, expected, rtol=1e-5)


def test_a_spline_that_would_fall_loses_degrees_of_freedom():
    rng = np.random.default_rng(0)
    times = rng.lognormal(0, 0.05, (200, 2)) * rng.choice([1, 1000], (200, 2))
    model = IndependenceCopula(margins="spline:6", shared_margins=True)
    with pytest.warns(MisfitWarning, match="would fall"):
        model.fit(make_pairs(times, np.ones((200, 2))))
    grid = np.geomspace(0.01, 1e4, 2000)
    assert (np.diff(model.predict_survival(np.c_[grid, 0 * grid])) <= 0).all()


@pytest.mark.parametrize(
    ("name", "same"), [("spline:1", "weibull"), ("piecewise:1", "exponential")]
)
def test_one_degree_of_freedom_is_the_plain_law(eyes, name, same):
    ours, plain = (ClaytonSurvivalCopula(margins=m).fit(eyes) for m in (name, same))
    assert ours.log_likelihood_ == pytest.approx(plain.log_likelihood_)
    assert ours.margins_[0].predict(30) == pytest.approx(plain.margins_[0].predict(30))


@pytest.mark.parametrize("name", ["spline:0", "spline:x", "spline:", "gompertz:2"])
def test_degrees_of_freedom_must_be_understood(eyes, name):
    with pytest.raises(ValueError, match="as in 'spline:5'"):
        ClaytonSurvivalCopula(margins=name).fit(eyes)


@pytest.mark.parametrize("name", NAMED[4:])
def test_units_of_time_and_repeated_rows_change_nothing(name):
    outcomes = weighted(study(150, seen="visits and entry"))
    rows = np.repeat(np.arange(outcomes.n_clusters), outcomes.weight.astype(int))
    repeated = replace(outcomes.take(rows), weight=None)
    times = MarginData.of_times(np.array([0.5, 3.0, 12.0]))
    expected = fit(name, outcomes).cumulative_hazard(times)
    for unit in (1e-9, 1e9):
        scaled = {k: getattr(repeated, k) * unit for k in ("time", "upper", "entry")}
        margin = fit(name, replace(repeated, **scaled))
        found = margin.cumulative_hazard(times.at(times.time * unit))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_jackknife_keeps_the_knots():
    model = ClaytonSurvivalCopula(margins="spline:2", shared_margins=True)
    result = model._estimate(study(25))
    for refit in leave_one_out(result).refits.models:
        assert (refit.margins[0].knots == result.model.margins[0].knots).all()


def test_gompertz_at_old_ages_with_entry():
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 80, 6000)
    life = 86 + 9 * np.log(np.exp((entry - 86) / 9) + rng.exponential(size=6000))
    outcomes = replace(
        study(3000),
        time=np.minimum(life, entry + 5),
        event=life < entry + 5,
        entry=entry,
    )
    own, covariance = reported(fit("gompertz", outcomes), only_sample(outcomes))
    miss = own.linked - [-86 / 9 - np.log(9), 1 / 9]
    assert miss @ np.linalg.solve(covariance, miss) < stats.chi2.ppf(0.999, 2)
