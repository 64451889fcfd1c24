"""Rotated families, against the formulas that define them."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_binomial, simulate, theta_at

from skcopula import (
    ClaytonSurvivalCopula,
    GumbelHougaardCopula,
    JoeCopula,
    make_intervals,
)
from skcopula._data.hazards import Hazards
from skcopula.exceptions import BoundaryWarning

FAMILIES = [ClaytonSurvivalCopula, GumbelHougaardCopula, JoeCopula]
every_rotation = pytest.mark.parametrize(
    ("cls", "rotation"), [*itertools.product(FAMILIES, [90, 180, 270])]
)


def turned(cls, rotation, tau=0.5):
    return cls.from_params(theta_at(cls, tau), [stats.expon()] * 2, rotation=rotation)


def defined(cls, rotation, tau, times):
    """The joint survival, from the family as it stands."""
    u, v = np.exp(-np.transpose(times))

    def C(first, second):
        return turned(cls, 0, tau).predict_survival(-np.log([first, second]).T)

    if rotation == 180:
        return u + v - 1 + C(1 - u, 1 - v)
    return v - C(1 - u, v) if rotation == 90 else u - C(u, 1 - v)


@every_rotation
@settings(max_examples=8)
@given(tau=st.floats(0.01, 0.9), seed=st.integers(0, 10_000))
def test_survival_and_boxes_follow_the_definition(cls, rotation, tau, seed):
    model, rng = turned(cls, rotation, tau), np.random.default_rng(seed)
    lower, increment = rng.exponential(size=(2, 6, 2))
    expected = defined(cls, rotation, tau, lower)
    assert model.predict_survival(lower) == pytest.approx(expected, abs=1e-13)
    mass = sum(
        (-1) ** sum(corner) * defined(cls, rotation, tau, lower + increment * corner)
        for corner in itertools.product([0, 1], repeat=2)
    )
    actual = model.score_samples(make_intervals(lower, lower + increment))
    assert np.exp(actual) == pytest.approx(mass, abs=1e-12)


@every_rotation
@settings(max_examples=5)
@given(tau=st.floats(0.02, 0.8), seed=st.integers(0, 10_000))
def test_derivatives_match_differences(cls, rotation, tau, seed):
    dependence = turned(cls, rotation, tau)._model.dependence
    copula, (theta,) = dependence.copula, dependence.values
    rng = np.random.default_rng(seed)
    kind, H = rng.integers(3, size=(2, 12)), rng.exponential(size=(2, 12)) + 0.02
    rows = Hazards(H, kind == 0, increment=np.where(kind == 2, 0.4, np.inf))
    terms = copula.terms((theta,), rows)
    gradient = [
        terms.d_params[0],
        *terms.gradient.cumulative,
        *terms.gradient.increment,
    ]
    for actual, shift in zip(gradient, 1e-6 * np.eye(5), strict=True):
        up, down = (
            copula.log_likelihood(
                (theta + s[0],),
                Hazards(
                    H + s[1:3, None], rows.event, increment=rows.increment + s[3:, None]
                ),
            )
            for s in (shift, -shift)
        )
        assert actual == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-4)


@every_rotation
def test_draws_have_the_models_law_and_are_recovered(cls, rotation):
    truth = turned(cls, rotation)
    times = truth.sample(20_000, random_state=0)[:, ::2]
    T = np.array([[0.1, 0.1], [0.2, 1.5], [1.5, 0.2], [2, 2]])
    observed = (times[:, None] > T).all(axis=2).mean(axis=0)
    assert_binomial(observed, defined(cls, rotation, 0.5, T), len(times))
    assert truth.kendall_tau_ == pytest.approx(0.5 if rotation == 180 else -0.5)
    rho = stats.spearmanr(times).statistic
    assert truth.spearman_rho_ == pytest.approx(rho, abs=0.02)

    X = truth.sample(1000, censoring=stats.expon(scale=3), random_state=0)
    for options in ({"method": "mle"}, {"margins": "kaplan-meier"}):
        model = pickle.loads(pickle.dumps(cls(rotation=rotation, **options).fit(X)))
        tau = model.summary().loc["kendall_tau"]
        assert abs(tau["estimate"] - truth.kendall_tau_) < 4 * tau["se"] < 0.1


def test_far_tails_keep_their_digits():
    # Turned Clayton has u + v - 1 + C(1 - u, 1 - v), which nears (1 + theta) u v.
    model = ClaytonSurvivalCopula.from_params(2.0, [stats.expon()] * 2, rotation=180)
    for events in itertools.product([0, 1], repeat=2):
        X = [[60, events[0], 300, events[1]]]
        assert model.score(X) == pytest.approx(np.log(3) - 360, abs=1e-8)


@pytest.mark.parametrize("cls", FAMILIES)
def test_half_a_turn_swaps_the_tails(cls):
    assert turned(cls, 180).tail_dependence_ == turned(cls, 0).tail_dependence_[::-1]
    assert turned(cls, 90).tail_dependence_ == (0, 0)


def test_a_quarter_turn_finds_no_positive_dependence():
    with pytest.warns(BoundaryWarning, match="no negative dependence.*rotation=0"):
        model = JoeCopula(rotation=90).fit(simulate(JoeCopula, 200))
    assert model.kendall_tau_ == 0


def test_a_rotation_needs_two_members():
    with pytest.raises(ValueError, match="exactly 2 members.*rotation=0"):
        JoeCopula(rotation=180).fit(simulate(JoeCopula, 50, n_members=3))
