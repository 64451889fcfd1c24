"""Standard errors and intervals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DEPENDENT, allowing_own_warnings, simulate, theta_at

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    FrankCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    PlackettCopula,
)
from skcopula._inference.fit.result import Result
from skcopula.exceptions import InferenceWarning, MisfitWarning


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize("cls", DEPENDENT)
def test_intervals_cover(cls, method):
    n_runs, truth = 40, theta_at(cls, 0.4)
    with warnings.catch_warnings(record=True) as misfits:
        warnings.simplefilter("always", MisfitWarning)
        # 200 pairs may leave a second parameter at its end.
        warnings.filterwarnings("ignore", ".*(df|delta).* is on the boundary")
        rows = pd.DataFrame(
            cls(method=method).fit(X).summary(level=0.8).loc["theta"]
            for X in simulate(cls, 200 * n_runs).reshape(n_runs, 200, 4)
        )
    assert len(misfits) <= 1  # the check of the margins fails 0.3% of sound studies
    covered = ((rows["lower"] < truth) & (truth < rows["upper"])).sum()
    assert stats.binomtest(covered, n_runs, 0.8).pvalue > 0.001
    assert rows["se"].mean() == pytest.approx(rows["estimate"].std(), rel=0.4)


def jackknife_errors(fit, n_rows):
    """The infinitesimal jackknife: how the estimates move with each row's weight."""
    step = 1e-4
    base = fit(np.ones(n_rows))
    slopes = [(fit(1 + step * own) - base) / step for own in np.eye(n_rows)]
    return np.sqrt(np.square(slopes).sum(axis=0))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("cls", "margins"),
    [
        (ClaytonSurvivalCopula, "lognormal"),
        (GumbelHougaardCopula, "exponential"),
        (FrankCopula, "kaplan-meier"),
    ],
)
@pytest.mark.filterwarnings("ignore:The sample weights are not whole")
@pytest.mark.filterwarnings("ignore:The event times are rounded")
def test_the_sandwich_is_the_infinitesimal_jackknife(cls, margins, shared):
    X = simulate(cls, 40, n_members=3)
    X[:, ::2] = np.ceil(X[:, ::2] * 8)
    X[::4, 4:] = np.nan
    model = cls(margins=margins, shared_margins=shared)
    expected = jackknife_errors(lambda w: model.fit(X, sample_weight=w).theta_, len(X))
    assert model.fit(X).summary(errors="sandwich").loc["theta", "se"] == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize("margins", ["weibull", "cox"])
@pytest.mark.filterwarnings("ignore:The sample weights are not whole")
def test_regression_errors_are_the_infinitesimal_jackknife(margins):
    y = simulate(ClaytonSurvivalCopula, 30, tau=0.5)
    X = np.random.default_rng(0).normal(size=(30, 2))
    copula = ClaytonSurvivalCopula(margins=margins, shared_margins=True)
    model = CopulaRegressor(copula, features=[[0], [1]])

    def estimates(weight):
        model.fit(X, y, sample_weight=weight)
        return np.append(model.theta_, model.coef_)

    expected = jackknife_errors(estimates, len(X))
    found = model.fit(X, y).summary()["se"].iloc[[0, -1]]
    assert found.to_numpy() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("cls", DEPENDENT)
@pytest.mark.parametrize("tau", [0.08, 0.9])
def test_intervals_stay_in_range(cls, tau):
    with allowing_own_warnings():
        table = cls().fit(simulate(cls, 25, tau)).summary(level=0.9999)
    assert cls._family.admits("theta", table.loc["theta", "lower"])
    assert cls._family.admits("theta", table.loc["theta", "upper"])
    assert table.loc["kendall_tau", ["lower", "upper"]].abs().max() <= 1
    assert (table.loc["kendall_tau":, "lower"].iloc[1:] > 0).all()
    assert (table["lower"] <= table["estimate"]).all()
    assert (table["estimate"] <= table["upper"]).all()


def test_the_error_of_tau_follows_by_the_delta_method(eyes):
    table = ClaytonSurvivalCopula().fit(eyes).summary()
    theta, se, lower, upper = table.loc["theta"]
    expected = [
        theta / (theta + 2),
        2 * se / (theta + 2) ** 2,
        *(x / (x + 2) for x in (lower, upper)),
    ]
    assert table.loc["kendall_tau"].tolist() == pytest.approx(expected)


def test_the_interval_at_the_boundary_inverts_the_likelihood_ratio():
    X = simulate(FrankCopula, 200, -0.1)
    with allowing_own_warnings():
        model = ClaytonSurvivalCopula().fit(X)
        upper = model.summary().loc["theta", "upper"]
    drop = model.log_likelihood_ - ClaytonSurvivalCopula(upper).fit(X).log_likelihood_
    assert (model.theta_, 2 * drop) == (0, pytest.approx(3.841459))


@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_a_fixed_theta_has_no_error(eyes, method):
    model = PlackettCopula(2.0, method=method).fit(eyes)
    table = model.summary()
    assert table.loc["theta", "estimate"] == model.theta_ == 2
    assert table.loc["theta"].isna().sum() == 3
    assert "theta" not in model.covariance_
    assert model.aic_ == pytest.approx(8 - 2 * model.log_likelihood_)


def test_independence_has_a_summary_without_theta(eyes):
    model = IndependenceCopula(method="mle").fit(eyes)
    stock = IndependenceCopula().fit(eyes).margins_[0].summary["se(coef)"]
    assert model.summary()["se"].iloc[:2].tolist() == pytest.approx(
        stock.tolist(), rel=1e-5
    )
    assert not hasattr(model, "theta_")


def test_a_plain_fit_computes_no_variance(eyes, monkeypatch):
    monkeypatch.delattr(Result, "estimating_equations")
    model = ClaytonSurvivalCopula(method="mle").fit(eyes)
    assert "ClaytonSurvivalCopula" in model._repr_html_()
    with pytest.raises(AttributeError, match="estimating_equations"):
        model.summary()


def test_rows_without_spread_give_a_warning_and_no_zero():
    model = IndependenceCopula(margins="exponential").fit([[1, 1, 2, 1]] * 5)
    with pytest.warns(InferenceWarning, match="too few distinct rows"):
        assert model.summary()["se"].isna().all()


def test_a_singular_hessian_gives_a_warning_and_no_zero():
    y = simulate(ClaytonSurvivalCopula, 100)
    model = CopulaRegressor(FrankCopula(method="mle"))
    with pytest.warns(UserWarning, match="separates the events|not maximised"):
        model.fit(y[:, [1]], y)
    with pytest.warns(InferenceWarning, match="Hessian is singular"):
        assert np.isnan(model.summary().loc["x0[1]", "se"])
