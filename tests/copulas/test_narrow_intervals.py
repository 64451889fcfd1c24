"""Clayton's series for narrow intervals, against corners added up in 120 digits."""

from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcopula._copulas.archimedean.base import Archimedean
from skcopula._copulas.archimedean.clayton import Clayton
from skcopula._data.hazards import Hazards

EVENT = [False, False, False, True, False]  # three intervals, an event, and a survivor


def log_rectangle(theta, *ends):
    lower, increment, total = ends[:5], ends[5:], 0
    for corner in product([0, 1], repeat=3):
        moved = [lower[j] + corner[j] * increment[j] for j in range(3)]
        bracket = 1 + sum((theta * H).exp() - 1 for H in [*moved, *lower[3:]])
        total += (-1) ** sum(corner) * bracket ** (-1 - 1 / theta)
    return total.ln() + theta * lower[3]


@pytest.mark.parametrize("theta", [1e-4, 0.7, 30.0])
@pytest.mark.parametrize("reach", [1e-7, 1.49])
def test_value_and_derivatives(theta, reach, monkeypatch):
    lower = np.array([1.3, 0.0, 0.9, 0.2, 0.5])
    increment = np.array([0.9, 0.099, 0.001]) * reach / (1 + 11 * theta)
    with localcontext() as context:
        context.prec = 120
        point, step = [*map(Decimal, [theta, *lower, *increment])], Decimal("1e-30")
        expected = [value := log_rectangle(*point)]
        for j in range(len(point)):
            moved = [x + step * (i == j) for i, x in enumerate(point)]
            expected.append((log_rectangle(*moved) - value) / step)

    fields = lower, EVENT, np.append(increment, [np.inf] * 2)
    cumulative, event, increments = (np.array(field)[:, None] for field in fields)
    block = Hazards(cumulative, event, increment=increments)
    monkeypatch.setattr(Archimedean, "_wide_terms", None)
    for params in [(theta,), (np.array([theta]),)]:
        terms = Clayton()._series_terms(params, block)
        gradient = terms.gradient.cumulative[:, 0], terms.gradient.increment[:3, 0]
        actual = np.concatenate([terms.value, *terms.d_params, *gradient])
        assert_allclose(actual, np.array(expected, float), rtol=1e-10, atol=1e-10)
