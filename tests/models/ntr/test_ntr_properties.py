"""Laws that NTRLevyCopula obeys, on seeded random cases."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from ntr_support import groups

from skcopula import NTRLevyCopula

MODELS = st.builds(
    NTRLevyCopula,
    sigma=st.just("auto") | st.floats(0.001, 0.999),
    A=st.none() | st.floats(0.01, 100),
    theta=st.sampled_from(["auto", "1/sigma", 0, np.inf]) | st.floats(0.01, 8),
)


@st.composite
def tables(draw):
    """One to three groups, of unequal size, and with or without ties."""
    scales = draw(st.lists(st.sampled_from([1, 1.5, 5]), min_size=1, max_size=3))
    X = groups(draw(st.integers(12, 25)), scales, seed=draw(st.integers(0, 10_000)))
    if draw(st.booleans()):
        X[:, ::2] = np.ceil(X[:, ::2] * 8) / 8
    if len(scales) > 1:
        X[: draw(st.integers(0, len(X))), -2:] = np.nan
    return X


def queries(X):
    return np.random.default_rng(0).uniform(0, 1.5, (4, X.shape[1] // 2))


def assert_same_fit(first, second, T, other_T=None):
    assert first.sigma_ == pytest.approx(second.sigma_)
    assert first.theta_ == pytest.approx(second.theta_)
    assert first.predict_survival(T) == pytest.approx(
        second.predict_survival(T if other_T is None else other_T), rel=1e-6
    )


@given(model=MODELS, X=tables(), data=st.data())
def test_survival_is_a_falling_probability_without_negative_mass(model, X, data):
    n_groups = X.shape[1] // 2
    steps = arrays(float, n_groups, elements=st.floats(0, 2) | st.just(0.5))
    low, width = data.draw(steps), data.draw(steps)
    corners = np.array(list(itertools.product([0, 1], repeat=n_groups)))
    survival = model.fit(X).predict_survival(low + corners * width)
    assert 0 <= survival.min() <= survival.max() <= 1
    later = (corners[:, None] >= corners).all(axis=2)
    assert (survival[:, None] <= survival * (1 + 1e-12))[later].all()
    assert survival @ (-1) ** corners.sum(axis=1) >= -1e-12
    assert model.predict_survival(np.zeros(n_groups)) == 1
    assert model.predict_survival(np.full(n_groups, np.inf)) == 0


@given(model=MODELS, X=tables())
def test_rows_pairing_and_the_order_of_groups_do_not_matter(model, X):
    rng, T = np.random.default_rng(0), queries(X)
    shuffled = np.hstack(
        [rng.permutation(pair) for pair in np.hsplit(X, len(T.T))][::-1]
    )
    other = NTRLevyCopula(**model.get_params()).fit(shuffled)
    assert_same_fit(model.fit(X), other, T, T[:, ::-1])


@given(model=MODELS, X=tables(), unit=st.sampled_from([1e-9, 1 / 365.25, 86_400, 1e12]))
def test_the_unit_of_time_does_not_matter(model, X, unit):
    scaled = X * np.tile([unit, 1], X.shape[1] // 2)
    other = NTRLevyCopula(**model.get_params()).fit(scaled)
    assert_same_fit(model.fit(X), other, queries(X), unit * queries(X))
    assert model.score(X) == pytest.approx(other.score(scaled))


@given(model=MODELS, X=tables(), seed=st.integers(0, 100))
def test_weights_equal_repeated_rows(model, X, seed):
    weight = np.random.default_rng(seed).integers(0, 4, len(X))
    other = NTRLevyCopula(**model.get_params()).fit(X.repeat(weight, axis=0))
    assert_same_fit(model.fit(X, sample_weight=weight), other, queries(X))
    assert model.log_marginal_likelihood_ == pytest.approx(
        other.log_marginal_likelihood_
    )
