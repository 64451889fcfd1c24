"""Every family over the whole range of dependence, size and censoring."""

import itertools
import warnings
import zlib

import numpy as np
import pytest
from scipy import stats
from support import DEPENDENT, allowing_own_warnings, allows_negative, true_model

from skcopula._inference.fit.copula_likelihood import DependenceLikelihood

TAUS = [-0.9, -0.4, 0.0, 0.1, 0.5, 0.9, 0.98]
SIZES = [5, 12, 60, 5_000]
CENSORED = [0.0, 0.5, 0.95]


def censored_sample(cls, tau, n_rows, share, seed):
    model = true_model(cls, tau)
    X = model.sample(n_rows, random_state=seed)
    if share:
        # Proportional hazards of censoring give each member exactly this share.
        rng = np.random.default_rng(seed + 1)
        for j, margin in enumerate(model.margins_):
            level = rng.exponential((1 - share) / share, n_rows)
            limit = margin.isf(np.exp(-level))
            X[:, 2 * j + 1] = X[:, 2 * j] <= limit
            X[:, 2 * j] = np.minimum(X[:, 2 * j], limit)
    return X


def best_on_grid(model, X, n_points):
    """The greatest likelihood on a dense grid of theta, at the model's margins."""
    dependence, outcomes = model._model.dependence, model._result.outcomes
    hazards = model._model.hazards(outcomes)
    likelihood = DependenceLikelihood(dependence, outcomes, hazards)
    low, high = dependence.bounds(2)[0]
    grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), n_points))
    values = [likelihood.value(np.append(s, dependence.params[1:])) for s in grid]
    return max(values), likelihood.value(dependence.params)


def check_case(cls, method, tau, n_rows, share, seed, n_points=80):
    """Return whether the case could be fitted at all."""
    X = censored_sample(cls, tau, n_rows, share, seed)
    with allowing_own_warnings():
        try:
            model = cls(method=method).fit(X)
        except ValueError as error:
            refusals = ("no events", "no finite estimate", "No row has two events")
            assert any(text in str(error) for text in refusals), error
            assert n_rows <= 60 or "two events" in str(error)
            return False
        table = model.summary()
    results = [model.theta_, model.kendall_tau_, model.log_likelihood_, model.score(X)]
    assert np.isfinite(results).all()
    assert not (table["se"] == 0).any()
    assert not table["estimate"].isna().any()
    assert model.log_likelihood_ == pytest.approx(model.score(X) * n_rows, abs=1e-5)
    if model.converged_:
        on_grid, found = best_on_grid(model, X, n_points)
        assert found >= on_grid - 1e-5
    return True


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize("cls", DEPENDENT)
def test_every_fit_is_finite_quiet_and_at_the_optimum(cls, method):
    fitted = 0
    # A search in two parameters takes many times as long.
    sizes = SIZES if len(cls._family.links) == 1 else [5, 60, 400]
    for case in itertools.product(TAUS, sizes, CENSORED):
        tau, n_rows, share = case
        if (tau < 0 and not allows_negative(cls)) or (
            n_rows > 60 and (method == "mle" or share == 0.5) and abs(tau) < 0.9
        ):
            continue
        seed = zlib.crc32(repr((cls.__name__, case)).encode())
        n_points = 20 if n_rows > 60 else 80
        fitted += check_case(cls, method, tau, n_rows, share, seed, n_points)
    assert fitted >= 20


@pytest.mark.parametrize("cls", DEPENDENT)
def test_large_samples_reach_the_optimum_from_a_pilot(cls):
    for tau in (0.0, 0.5, 0.98):
        assert check_case(cls, "ifm", tau, 12_000, 0.5, seed=1, n_points=15)


@pytest.mark.slow
@pytest.mark.parametrize("cls", DEPENDENT)
@pytest.mark.parametrize("margins", ["lognormal", "loglogistic", "kaplan-meier"])
def test_other_margins_survive_small_rounded_samples(cls, margins):
    for tau, n_rows in itertools.product([0.0, 0.9], [8, 40]):
        X = true_model(cls, tau).sample(
            n_rows, censoring=stats.expon(scale=6), random_state=n_rows
        )
        X[:, ::2] = np.ceil(4 * X[:, ::2])
        with allowing_own_warnings():
            warnings.filterwarnings("ignore", "The event times are rounded")
            model = cls(margins=margins).fit(X)
            table = model.summary()
        assert np.isfinite([model.theta_, model.log_likelihood_]).all()
        assert not (table["se"] == 0).any()
