"""Laws that every parametric estimator obeys, on seeded random cases."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import (
    CONTINUOUS,
    PARAMETRIC,
    allowing_own_warnings,
    allows_negative,
    further,
    simulate,
    true_model,
    weibulls,
)

from skcopula import CopulaRegressor, MarshallOlkinCopula, SurvivalMargins
from skcopula import make_ifm_pipeline as pipeline_of
from skcopula._data.hazards import Hazards
from skcopula._inference.fit.full_likelihood import JointLikelihood
from skcopula.exceptions import ExtrapolationWarning

SEEDS = st.integers(0, 10_000)


def draw_model(data, cls):
    family = cls._family
    n_members = 2 if family.max_members == 2 else data.draw(st.integers(2, 4))
    lowest = -0.95 if allows_negative(cls) and n_members == 2 else 0.0
    tau = round(data.draw(st.floats(lowest, 0.98)), 6)
    return true_model(cls, tau, n_members), n_members


def draw_times(data, n_members):
    return data.draw(arrays(float, n_members, elements=st.floats(0, 60)))


@pytest.mark.parametrize("cls", PARAMETRIC)
@given(data=st.data())
def test_survival_is_a_falling_probability_with_the_right_margins(cls, data):
    model, n_members = draw_model(data, cls)
    times, delay = draw_times(data, n_members), draw_times(data, n_members)
    (now,) = model.predict_survival(times)
    later = model.predict_survival(times + np.diag(delay))
    assert 0 <= later.min() <= later.max() <= now * (1 + 1e-11) + 1e-300
    assert now <= 1
    margins = [
        law.sf(t) for law, t in zip(weibulls(cls, n_members), times, strict=True)
    ]
    assert model.predict_survival(np.diag(times)) == pytest.approx(margins, rel=1e-9)
    assert model.predict_survival([np.inf] + [0] * (n_members - 1)) == 0


@pytest.mark.parametrize("cls", PARAMETRIC)
@given(data=st.data())
def test_no_box_has_negative_mass(cls, data):
    model, n_members = draw_model(data, cls)
    low, width = draw_times(data, n_members) / 10, draw_times(data, n_members) / 20
    corners = np.array(list(itertools.product([0, 1], repeat=n_members)))
    mass = model.predict_survival(low + corners * width) @ (-1) ** corners.sum(axis=1)
    assert mass >= -1e-13


@pytest.mark.parametrize("cls", [*CONTINUOUS, MarshallOlkinCopula])
@given(tau=st.floats(0.02, 0.9), seed=SEEDS)
def test_family_derivatives_match_differences(cls, tau, seed):
    family, rng = cls._family, np.random.default_rng(seed)
    n_members = 2 if family.max_members == 2 else rng.integers(2, 6)
    sign = rng.choice([-1, 1]) if allows_negative(cls) and n_members == 2 else 1
    params = true_model(cls, sign * tau)._model.dependence.values
    H = rng.exponential(size=(n_members, 12)) + 0.02
    rows = Hazards(H, rng.random(H.shape) < 0.6, np.zeros(H.shape), failure_order=H)
    terms = family.terms(params, rows)
    for found, shift in zip(terms.d_params, 1e-6 * np.diag(params), strict=True):
        up, down = (
            family.log_likelihood(tuple(params + s), rows) for s in (shift, -shift)
        )
        assert found == pytest.approx(
            (up - down) / (2 * shift.sum()), rel=1e-4, abs=1e-5
        )
    for member, shift in enumerate(1e-7 * np.eye(n_members)[:, :, None]):
        up, down = (
            family.log_likelihood(params, rows._replace(cumulative=H + s))
            for s in (shift, -shift)
        )
        slope = (up - down) / 2e-7
        assert terms.gradient.cumulative[member] == pytest.approx(
            slope, rel=1e-4, abs=1e-5
        )


@pytest.mark.parametrize("cls", [*CONTINUOUS, MarshallOlkinCopula])
@settings(max_examples=8)
@given(
    margins=st.sampled_from(["weibull", "exponential", "lognormal", "loglogistic"]),
    shared=st.booleans(),
    seed=SEEDS,
)
def test_joint_gradient_matches_differences(cls, margins, shared, seed):
    X = simulate(cls, 60, seed=seed)
    X[:5, 2:] = np.nan
    weight = np.random.default_rng(seed).integers(1, 4, 60)
    theta = true_model(cls).theta_
    estimator = cls(theta, **further(cls), margins=margins, shared_margins=shared)
    fit = estimator.fit(X, None, weight)._result
    model = replace(
        fit.model, dependence=replace(fit.model.dependence, fixed=frozenset())
    )
    likelihood = JointLikelihood(model, fit.outcomes, model.dependence.estimated)
    value, gradient, _ = likelihood(likelihood.start)
    assert value == pytest.approx(fit.log_likelihood)
    differences = [
        (likelihood(likelihood.start + s)[0] - likelihood(likelihood.start - s)[0])
        / 2e-7
        for s in 1e-7 * np.eye(len(gradient))
    ]
    assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)


def variants(cls):
    """Each way of fitting a family, as a function of pairs, covariates and weights."""
    estimators = [
        cls(),
        cls(method="mle"),
        cls(margins="lognormal", shared_margins=True),
        cls(margins="kaplan-meier"),
        pipeline_of(cls(), SurvivalMargins("loglogistic")),
    ]
    if cls is MarshallOlkinCopula:
        return [*estimators, cls(symmetric=False)]
    regressions = [cls(), cls(method="mle", shared_margins=True), cls(margins="cox")]
    return estimators + [CopulaRegressor(copula) for copula in regressions]


def results(estimator, pairs, covariates, weight=None):
    """The estimates and errors that have no unit of time."""
    data = (covariates, pairs) if isinstance(estimator, CopulaRegressor) else (pairs,)
    with allowing_own_warnings():
        table = estimator.fit(*data, sample_weight=weight).summary()
    timeless = ~table.index.str.match("lambda_|mu_|alpha_|shock")
    return table.loc[timeless, ["estimate", "se"]].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("cls", PARAMETRIC)
@settings(max_examples=2)
@given(seed=SEEDS)
def test_order_unit_and_repetition_of_rows_change_nothing(cls, seed):
    rng = np.random.default_rng(seed)
    X, Z = simulate(cls, 50, seed=seed), rng.normal(size=(50, 1))
    weight = rng.integers(0, 4, 50)
    repeated = rng.permutation(np.repeat(np.arange(50), weight))
    for estimator in variants(cls):
        expected = results(estimator, X, Z, weight)
        for unit in (1e-9, 1e9):
            scaled = X[repeated] * [unit, 1, unit, 1]
            found = results(estimator, scaled, Z[repeated])
            np.testing.assert_allclose(found[:, 0], expected[:, 0], 1e-6, 1e-6)
            np.testing.assert_allclose(found[:, 1], expected[:, 1], 1e-4)


@pytest.mark.parametrize("cls", PARAMETRIC)
@pytest.mark.parametrize("margins", ["weibull", "exponential"])
def test_the_unit_of_time_does_not_move_a_large_fit(cls, margins):
    X = simulate(cls, 25_000)
    with allowing_own_warnings():
        fits = [cls(margins=margins).fit(X * [u, 1, u, 1]) for u in (1, 1e-9, 1e9)]
    shifts = np.log([1, 1e-9, 1e9]) * X[:, 1::2].sum()
    if cls is MarshallOlkinCopula:  # a tie is one event
        ties = (X[:, 0] == X[:, 2]) & (X[:, 1] == 1) & (X[:, 3] == 1)
        shifts -= np.log([1, 1e-9, 1e9]) * ties.sum()
    assert np.ptp([getattr(fit, "theta_", 0) for fit in fits]) < 1e-6
    assert np.ptp([fit.log_likelihood_ for fit in fits] + shifts) < 1e-4


@pytest.mark.parametrize("cls", [cls for cls in PARAMETRIC if cls._family.continuous])
@settings(max_examples=5)
@given(margins=st.sampled_from(["weibull", "lognormal", "cox"]), seed=SEEDS)
def test_regression_surfaces_are_distributions(cls, margins, seed):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(60, 2))
    with allowing_own_warnings():
        model = CopulaRegressor(cls(margins=margins)).fit(
            Z, simulate(cls, 60, seed=seed)
        )
    grid = np.append(0, np.sort(rng.exponential(3, 7)))
    T = np.array(list(itertools.product(grid, grid)))
    with warnings.catch_warnings():  # the grid may pass the last step of a Cox margin
        warnings.simplefilter("ignore", ExtrapolationWarning)
        surface = model.predict_survival(Z[:1], T).reshape(8, 8)
    assert surface[0, 0] == pytest.approx(1)
    assert surface.min() >= 0
    assert max(np.diff(surface, axis=0).max(), np.diff(surface, axis=1).max()) <= 1e-13
    assert np.diff(np.diff(surface, axis=0), axis=1).min() >= -1e-13
