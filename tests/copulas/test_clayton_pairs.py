"""The rectangle probabilities of Clayton pairs, against corners in high precision."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest

from skcopula._copulas.archimedean.clayton import Clayton
from skcopula._data.hazards import Hazards

# The lower ends, the increments, and whether the second member has an event.
PAIRS = [
    ((0.3, 0.8), (0.2, 0.5), False),
    ((0.0, 0.0), (1e-9, 2.0), False),
    ((1e-4, 2e-4), (1e-12, 1e-11), False),
    ((0.1, 6.0), (0.01, 4.0), False),
    ((0.1, 12.0), (0.01, 9.0), False),  # beyond the range of doubles at a theta of 40
    ((2.0, 0.5), (1e-8, np.inf), False),
    ((0.7, 0.9), (0.4, np.inf), True),
    ((0.7, 0.9), (np.inf, np.inf), True),
]


def log_probability(event, theta, first, second, *increments):
    total = 0
    for corner in product(*([0] if mp.isinf(i) else [0, 1] for i in increments)):
        ends = zip((first, second), increments, corner, strict=True)
        bracket = sum(mp.exp(theta * (H + (i if up else 0))) for H, i, up in ends) - 1
        total += (-1) ** sum(corner) * bracket ** (-1 / theta - event)
    return mp.log(total) + event * theta * second


@pytest.mark.parametrize("theta", [0.0099, 0.0101, 2.0, 40.0])
def test_value_and_gradient(theta):
    lower, increment, event = (np.array(part).T for part in zip(*PAIRS, strict=True))
    block = Hazards(lower, np.array([event & False, event]), increment=increment)
    value, (d_theta,), gradient = Clayton().terms((theta,), block)
    found = np.vstack([value, d_theta, gradient.cumulative, gradient.increment])
    with mp.workdps(400):
        step = mp.mpf(10) ** -40
        for column, (lower, increment, event) in zip(found.T, PAIRS, strict=True):
            point = np.array([mp.mpf(x) for x in (theta, *lower, *increment)])
            exact = log_probability(event, *point)
            above = [log_probability(event, *(point + step * e)) for e in np.eye(5)]
            expected = [exact, *((each - exact) / step for each in above)]
            np.testing.assert_allclose(column, [*map(float, expected)], 1e-7, 1e-8)
