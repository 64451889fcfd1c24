"""Newton's steps give Turnbull's curve as the slower EM steps do, in fewer rounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcopula._data.outcomes import MarginData
from skcopula._margins.nonparametric import turnbull


def intervals(kind, size):
    rng = np.random.default_rng(size)
    time, event = rng.weibull(1.3, size), np.zeros(size, dtype=bool)
    lower, upper = time * rng.uniform(0.6, 1, size), time * rng.uniform(1, 1.5, size)
    if kind == "current status":
        visit = rng.exponential(1, size)
        lower = np.where(time < visit, 0.0, visit)
        upper = np.where(time < visit, visit, np.inf)
    if kind == "some exact":
        event = rng.random(size) < 0.3
        lower = np.where(event, time, lower)
    return MarginData(lower, event, rng.integers(1, 4, size) * 1.0, upper=upper)


def survival(data):
    knots, cumulative, converged = turnbull._curve(data)
    assert converged
    return np.exp(-cumulative[np.searchsorted(knots, np.sort(data.upper), "right")])


@pytest.mark.parametrize("size", [3, 40, 300])
@pytest.mark.parametrize("kind", ["visits", "current status", "some exact"])
def test_a_few_rounds_reach_the_curve_of_em_steps(kind, size, monkeypatch):
    data = intervals(kind, size)
    with monkeypatch.context() as patch:
        patch.setattr(turnbull, "_MOST_MASSES", 0)
        expected = survival(data)
    monkeypatch.setattr(turnbull, "_MAX_ITER", 15)
    assert_allclose(survival(data), expected, atol=1e-7)
