"""The shared numerical tools, against closed forms."""

import numpy as np
import pytest

from skcopula._numerics import derivatives
from skcopula._numerics.bisection import bisect
from skcopula._numerics.optimize import invert_information, line_search, maximize

POINT = np.array([0.5, 2.0])


def curve(x):
    return np.array([x[0] * x[1], np.sin(x[0]), x[1] ** 3])


JACOBIAN = np.array([[2.0, 0.5], [np.cos(0.5), 0.0], [0.0, 12.0]])


def cube(shift):
    return (2 + shift) ** 3


def test_differences_have_the_errors_of_their_orders():
    assert derivatives.central_difference(cube, 0.1) == pytest.approx(12 + 0.1**2)
    for step in (0.1, -0.1):
        actual = derivatives.forward_difference(cube, step, cube(0))
        assert actual == pytest.approx(12 + 6 * step + step**2)


def test_a_difference_stays_within_its_range():
    points = np.array([0.0, 0.5, 1.0])
    actual = derivatives.difference_within(np.square, points, 0.1, 0.0, 1.0)
    assert actual == pytest.approx([0.1, 1.0, 1.9])


def test_partial_derivatives_have_a_row_for_each_coordinate():
    actual = derivatives.partial_derivatives(curve, POINT, [1e-5, 1e-4])
    assert actual == pytest.approx(JACOBIAN.T, abs=1e-7)


def test_the_information_is_minus_the_hessian():
    def gradient(x):  # of -x0^2 x1
        return -np.array([2 * x[0] * x[1], x[0] ** 2])

    actual = derivatives.difference_information(gradient, POINT, 1e-4)
    assert actual == pytest.approx(np.array([[4.0, 1.0], [1.0, 0.0]]), abs=1e-9)


def test_complex_steps_are_exact_to_rounding():
    assert derivatives.complex_step(cube) == pytest.approx(12, rel=1e-15)
    actual = derivatives.complex_step_jacobian(curve, POINT)
    np.testing.assert_allclose(actual, JACOBIAN, rtol=1e-15)


@pytest.mark.parametrize("sign", [1, -1])
def test_bisection_brackets_each_root_from_either_side(sign):
    squares = np.array([2.0, 3.0, 10.0])
    near, far = bisect(lambda x: x * x < squares, np.zeros(3), sign * 4.0, 20)
    assert (near**2 < squares).all() and (far**2 >= squares).all()
    assert (far - near == sign * 4 / 2**20).all()


@pytest.mark.parametrize("has_hessian", [True, False])
def test_maximize_finds_the_log_rates_of_poisson_counts(has_hessian):
    counts = np.array([3.0, 40.0, 500.0])

    def objective(log_rate):
        rate = np.exp(log_rate)
        information = np.diag(rate) if has_hessian else None
        return counts @ log_rate - rate.sum(), counts - rate, information

    optimum = maximize(objective, np.zeros(3), np.eye(3))
    assert optimum.converged
    assert optimum.point == pytest.approx(np.log(counts), abs=1e-6)


def test_the_line_search_halves_a_step_that_overshoots():
    def objective(x):
        return -x @ x, -2 * x, None

    start = np.ones(1)
    step, (value, _, _) = line_search(
        objective, start, -1, -2 * start, -4 * start, None
    )
    assert (step.item(), value) == (-1, 0)


def test_only_a_positive_definite_information_has_an_inverse():
    actual = invert_information(np.diag([1e-8, 1e8]))
    assert actual.diagonal() == pytest.approx([1e8, 1e-8])
    assert np.isnan(invert_information(np.ones((2, 2)))).all()
