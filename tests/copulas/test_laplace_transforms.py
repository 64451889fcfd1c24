"""The derivatives (-1)^N L^(N)(s) of the frailties, which need no copula."""

import numpy as np
import pytest
from scipy.special import gammaln, kve

from skcopula._copulas.frailty.base import Evidence
from skcopula._copulas.frailty.gamma import log_gamma_laplace_derivative
from skcopula._copulas.frailty.positive_stable import (
    StableFrailty,
    log_stable_laplace_derivative,
)

ORDER = np.array([0, 1, 2, 7, 60, 300])
S = np.array([0.3, 2.0, 0.01, 5.0, 40.0, 3000.0])


@pytest.mark.parametrize("theta", [0.1, 3.0])
def test_the_gamma_derivative_is_a_ratio_of_gamma_functions(theta):
    shape = 1 / theta
    expected = gammaln(shape + ORDER) - gammaln(shape) + shape * np.log(shape)
    expected -= (shape + ORDER) * np.log(shape + S)
    actual, _, _ = log_gamma_laplace_derivative(theta, ORDER, np.log1p(theta * S))
    assert actual == pytest.approx(expected, rel=1e-12)


def test_the_stable_derivative_of_index_one_half_is_a_bessel_function():
    x = np.sqrt(S)
    expected = np.log(kve(ORDER - 0.5, x) / np.sqrt(np.pi)) - x
    expected += (0.5 - ORDER) * np.log(2 * x)
    scaled, _, _ = log_stable_laplace_derivative(0.5, ORDER, np.log(x))
    assert scaled - ORDER * np.log(S) == pytest.approx(expected, rel=1e-11)
    evidence = Evidence(ORDER, np.log(S), *np.zeros((2, 0, len(S))))
    integrated = StableFrailty().posterior((0.5,), evidence).log_total
    assert integrated == pytest.approx(expected, rel=1e-9)
