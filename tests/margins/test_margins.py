"""The margins against stock lifelines, and the fitters that users bring."""

import copy

import autograd.numpy as anp
import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.fitters import ParametricUnivariateFitter
from matplotlib.figure import Figure
from scipy import stats
from sklearn.pipeline import make_pipeline
from support import assert_binomial, simulate

from skcopula import (
    ClaytonSurvivalCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    SurvivalMargins,
    make_pairs,
)
from skcopula._margins.lifelines_adapter import export
from skcopula.exceptions import InferenceWarning, PseudoLikelihoodWarning

STOCK = {
    "weibull": lifelines.WeibullFitter,
    "exponential": lifelines.ExponentialFitter,
    "lognormal": lifelines.LogNormalFitter,
    "loglogistic": lifelines.LogLogisticFitter,
}


class RayleighFitter(ParametricUnivariateFitter):
    _fitted_parameter_names = ("scale_",)

    def _cumulative_hazard(self, params, times):
        return anp.square(times / params[0])


@pytest.mark.parametrize("name", STOCK)
def test_named_margins_are_what_lifelines_finds(eyes, name):
    weight = 1 + np.arange(len(eyes)) % 3
    ours = SurvivalMargins(name).fit(eyes, sample_weight=weight).margins_[1]
    stock = STOCK[name]().fit(eyes.iloc[:, 2], eyes.iloc[:, 3], weights=weight)
    assert type(ours) is STOCK[name]
    assert ours.log_likelihood_ >= stock.log_likelihood_ - 1e-9
    assert ours.log_likelihood_ == pytest.approx(stock.log_likelihood_)
    columns = ["coef", "se(coef)"]
    pd.testing.assert_frame_equal(
        ours.summary[columns], stock.summary[columns], rtol=1e-3
    )
    np.testing.assert_allclose(
        ours.confidence_interval_survival_function_,
        stock.confidence_interval_survival_function_,
        atol=1e-4,
    )
    assert ours.plot_survival_function(ax=Figure().subplots()).lines


def test_without_the_private_hook_the_stock_fit_is_used(eyes, monkeypatch):
    expected = ClaytonSurvivalCopula().fit(eyes).margins_[0].rho_
    monkeypatch.setattr(export, "_HOOK", "_renamed")
    with pytest.warns(InferenceWarning, match="stand-alone fit"):
        margins = ClaytonSurvivalCopula().fit(eyes).margins_
    assert margins[0].rho_ == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_a_stock_fitter_gives_the_named_margins_results(eyes, method):
    fitter = lifelines.WeibullFitter()
    before = copy.copy(vars(fitter))
    passed = ClaytonSurvivalCopula(margins=fitter, method=method).fit(eyes)
    named = ClaytonSurvivalCopula(method=method).fit(eyes)
    assert vars(fitter) == before
    pd.testing.assert_frame_equal(passed.summary(), named.summary(), rtol=2e-3)
    assert passed.margins_[0].rho_ == pytest.approx(named.margins_[0].rho_, rel=1e-3)
    np.testing.assert_allclose(
        passed.sample(50, random_state=0), named.sample(50, random_state=0), rtol=5e-3
    )


def test_a_users_own_fitter_beside_a_named_one():
    truth = ClaytonSurvivalCopula.from_params(
        2, [stats.weibull_min(2, scale=3), stats.expon()]
    )
    X = truth.sample(1500, censoring=4, random_state=0)
    model = ClaytonSurvivalCopula(
        margins=[RayleighFitter(), "exponential"], method="mle"
    )
    table = model.fit(X).summary()
    assert isinstance(model.margins_[0], RayleighFitter)
    assert model.margins_[0].scale_ == pytest.approx(table.loc["scale_[1]", "estimate"])
    errors = table["estimate"] - [2, 0.5, 3, 1]
    assert (errors.abs() < 4 * table["se"]).all()


def test_shared_margins_pool_the_members(eyes):
    model = ClaytonSurvivalCopula(shared_margins=True).fit(eyes)
    time, event = eyes.to_numpy().reshape(-1, 2).T
    stock = lifelines.WeibullFitter().fit(time, event)
    assert [margin.rho_ for margin in model.margins_] == pytest.approx(
        [stock.rho_] * 2, rel=1e-4
    )
    assert model.aic_ == pytest.approx(6 - 2 * model.log_likelihood_)
    # Their errors allow for the pairing, unlike the stock fit's.
    errors = model.margins_[0].summary["se(coef)"]
    assert errors["lambda_"] == pytest.approx(model.summary().loc["lambda_", "se"])
    step = SurvivalMargins(shared=True).fit(eyes)
    pd.testing.assert_series_equal(step.margins_[0].summary["se(coef)"], errors)


def test_joint_fit_leaves_its_estimates_and_variances_in_the_margins(eyes):
    model = GumbelHougaardCopula(method="mle").fit(eyes)
    names = ["lambda_[treated]", "rho_[treated]"]
    margin = model.margins_[0]
    np.testing.assert_allclose(margin.params_, model.summary().loc[names, "estimate"])
    np.testing.assert_allclose(
        margin.variance_matrix_, model.covariance_.loc[names, names]
    )
    assert margin.predict(30.0) == pytest.approx(model.predict_survival([30, 0])[0])


def test_from_params_takes_fitted_fitters(eyes):
    fitted = ClaytonSurvivalCopula(margins="lognormal").fit(eyes)
    ready = ClaytonSurvivalCopula.from_params(fitted.theta_, fitted.margins_)
    assert ready.score_samples(eyes) == pytest.approx(fitted.score_samples(eyes))
    with pytest.raises(ValueError, match="from_params has none"):
        ready.summary()


def test_times_beyond_a_margins_support_are_impossible():
    model = ClaytonSurvivalCopula.from_params(1, [stats.uniform(), stats.uniform(1, 1)])
    X = [[2, 1, 1.5, 1], [0.5, 1, 0.5, 1], [0.5, 1, 0.5, 0]]
    assert model.score_samples(X).tolist() == [-np.inf, -np.inf, pytest.approx(0)]
    with pytest.raises(ValueError, match="no probability to row 0"):
        model.sample_conditional(X)


def test_kaplan_meier_margins_use_the_left_limit(eyes):
    eyes.iloc[:, ::2] += np.arange(len(eyes))[:, None] * 1e-6  # to part the ties
    model = ClaytonSurvivalCopula(margins="kaplan-meier").fit(eyes)
    survival = []
    for j, margin in enumerate(model.margins_):
        time, event = eyes.iloc[:, 2 * j], eyes.iloc[:, 2 * j + 1]
        stock = lifelines.KaplanMeierFitter().fit(time, event)
        pd.testing.assert_frame_equal(
            margin.survival_function_, stock.survival_function_
        )
        survival.append(stock.predict(time - 1e-9).to_numpy())
    (u, v), (e1, e2), theta = survival, eyes.to_numpy().T[1::2], model.theta_
    by_hand = (
        e1 * e2 * np.log1p(theta)
        - (1 + theta) * (e1 * np.log(u) + e2 * np.log(v))
        - (1 / theta + e1 + e2) * np.log(u**-theta + v**-theta - 1)
    )
    assert model.score_samples(eyes) == pytest.approx(by_hand)
    assert model.predict_survival([30, 0]) == pytest.approx(
        model.margins_[0].predict(30)
    )
    with pytest.warns(PseudoLikelihoodWarning):
        assert model.aic_ == pytest.approx(2 - 2 * by_hand.sum())
    with pytest.raises(ValueError, match="needs margins with a density"):
        ClaytonSurvivalCopula(margins="kaplan-meier", method="mle").fit(eyes)


@pytest.mark.parametrize("shared", [False, True])
def test_gumbel_hougaard_takes_events_half_a_step_past_the_left_limit(shared):
    X = simulate(GumbelHougaardCopula, 60)
    X[:, 1::2] = 1
    ranks = stats.rankdata(X[:, ::2], axis=None if shared else 0).reshape(-1, 2)
    step = -np.log(1 - 1 / 120) if shared else 1 / 60
    hazards = -np.log(1 - (ranks - 1) / ranks.max()) + step / 2
    model = GumbelHougaardCopula(margins="kaplan-meier", shared_margins=shared).fit(X)
    unit = GumbelHougaardCopula.from_params(model.theta_, [stats.expon()] * 2)
    density = unit.score_samples(make_pairs(hazards, X[:, 1::2])) + hazards.sum(axis=1)
    assert model.score_samples(X) == pytest.approx(density)
    staged = make_pipeline(
        SurvivalMargins("kaplan-meier", shared=shared), GumbelHougaardCopula()
    )
    assert staged.fit(X)[-1].theta_ == pytest.approx(model.theta_, rel=1e-9)


def test_kaplan_meier_samples_end_with_the_follow_up(eyes):
    model = ClaytonSurvivalCopula(margins="kaplan-meier").fit(eyes)
    X = model.sample(20_000, random_state=0)
    assert set(X[X[:, 1] == 0, 0]) == {eyes.iloc[:, 0].max()}
    both = ((X[:, 0] > 30) & (X[:, 2] > 40)).mean()
    assert_binomial(both, model.predict_survival([30, 40]), len(X))
    completed = model.sample_conditional(eyes, random_state=0)
    assert (completed.iloc[:, ::2] >= eyes.iloc[:, ::2]).all(axis=None)


def test_kaplan_meier_that_reaches_zero_scores_later_times():
    X = simulate(ClaytonSurvivalCopula, 40)
    X[:, 1::2] = 1
    model = GumbelHougaardCopula(margins="kaplan-meier").fit(X)
    assert np.isfinite(model.score_samples([[99, 1, 1e-9, 1], [99, 0, 99, 1]])).all()
    assert model.predict_survival([99, 1]) == 0


def test_nelson_aalen_margins(eyes):
    model = IndependenceCopula(margins=lifelines.NelsonAalenFitter()).fit(eyes)
    expected = np.exp(-model.margins_[1].predict(40))
    assert model.predict_survival([0, 40]) == pytest.approx(expected)
