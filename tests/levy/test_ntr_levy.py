"""The prior: tail integrals, the Levy copula, the Laplace exponent and paths."""

import numpy as np
import pytest
from ntr_support import EXACT, assert_mean
from scipy import integrate, special, stats

from skcopula.levy import (
    clayton_levy_copula,
    laplace_exponent,
    prior_survival,
    sample_paths,
    stable_tail_integral,
)


@pytest.mark.parametrize("case", EXACT["laplace_exponent"])
def test_laplace_exponent_matches_the_reference(case):
    value = laplace_exponent(case["arguments"], case["sigma"], case["A"], case["theta"])
    tolerance = 1e-7 if case["theta"] == "1/sigma" else 1e-5
    assert value == pytest.approx(case["value"], rel=tolerance)


@pytest.mark.parametrize("sigma", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("theta", [0.1, 1, 4, 15])
def test_laplace_exponent_matches_proposition_1(sigma, theta):
    # The double integral of kappa, on a fine grid in the logs of both jumps.
    log_x = np.arange(-45, 5, 0.08)
    x = np.exp(log_x)
    tails = stable_tail_integral(x, sigma, A=2)
    joint = clayton_levy_copula(np.stack(np.meshgrid(tails, tails), axis=-1), theta)
    first, second = (0.08 * q * x * np.exp(-q * x) for q in (0.5, 7))
    expected = 2 * (0.5**sigma + 7**sigma) - first @ joint @ second
    value = laplace_exponent([0.5, 7], sigma, 2, theta)
    assert value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("theta", "expected"),
    [(0, 13), (1e-3, 13), (1e6, np.sqrt(109)), (np.inf, np.sqrt(109))],
)
def test_laplace_exponent_has_the_independent_and_identical_limits(theta, expected):
    value = laplace_exponent([9, 0, 100], 0.5, theta=theta)
    assert value == pytest.approx(expected, rel=1e-7)


def test_tail_integral_integrates_the_stable_intensity():
    def intensity(s):
        return 2 * 0.3 * s**-1.3 / special.gamma(0.7)

    expected = [integrate.quad(intensity, x, np.inf)[0] for x in (0.1, 5)]
    assert stable_tail_integral([0.1, 5], 0.3, 2) == pytest.approx(expected)
    assert stable_tail_integral([0, np.inf], 0.3).tolist() == [np.inf, 0]


@pytest.mark.parametrize(
    ("theta", "inside"), [(0, 0), (1, 1.5), (2000, 2), (np.inf, 2)]
)
def test_levy_copula_is_grounded_and_has_uniform_margins(theta, inside):
    u = [[0, 3], [3, np.inf], [np.inf, np.inf], [2, 6]]
    assert clayton_levy_copula(u, theta) == pytest.approx([0, 3, np.inf, inside])


def test_prior_survival_of_two_groups_is_marshall_olkin():
    T = np.array([[0.3, 1.2], [2, 0.5], [1, 1], [0, 0.7]])
    u, v = np.exp(-1.5 * T.T)
    expected = np.minimum(u * v**0.3, u**0.3 * v)
    assert prior_survival(T, 0.3, 1.5) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("sigma", "theta"), [(0.5, 0), (0.3, 0.3), (0.5, 3.5), (0.9, "1/sigma")]
)
def test_paths_have_the_prior_survival(sigma, theta):
    paths = sample_paths(
        [0.3, 0.8], sigma, 0.7, theta, n_paths=2000, n_jumps=100, random_state=0
    )
    assert (np.diff(paths) >= 0).all()
    T = [[0.8, 0], [0, 0.3], [0.8, 0.8], [0.3, 0.8]]
    first, second = np.exp(-paths).transpose(1, 2, 0)
    draws = [first[1], second[0], first[1] * second[1], first[0] * second[1]]
    assert_mean(np.transpose(draws), prior_survival(T, sigma, 0.7, theta))


def test_paths_at_sigma_one_half_follow_the_levy_distribution():
    paths = sample_paths([2], 0.5, theta=np.inf, n_paths=1000, random_state=0)
    assert stats.kstest(paths[:, 0, 0], stats.levy(scale=2).cdf).pvalue > 0.001
    assert paths[:, 0] == pytest.approx(paths[:, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stable_tail_integral([1], 1.0), "strictly between 0 and 1"),
        (lambda: stable_tail_integral([-1], 0.5), "non-negative"),
        (lambda: clayton_levy_copula([1, 2], -1), "from 0 to inf"),
        (lambda: laplace_exponent([1, np.nan], 0.5), "no NaN"),
        (lambda: laplace_exponent([1, 1e40], 0.5), "negligible ones to 0"),
        (lambda: laplace_exponent([1, 2], 0.5, theta="auto"), "'1/sigma'"),
        (lambda: prior_survival([1, 2], 0.5, A=0), "A must be positive"),
        (lambda: prior_survival(np.ones(2001), 0.5), "above the limit"),
        (lambda: sample_paths([1], 0.5, n_paths=10**9), "above the limit"),
        (lambda: sample_paths([1], 0.5, n_jumps=0), "whole number"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
