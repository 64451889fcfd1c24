"""Visits that a cluster's members share are no sign of dependent censoring."""

import numpy as np
import pytest

from skcopula import ClaytonSurvivalCopula, make_intervals
from skcopula.exceptions import MisfitWarning


def at_visits(n_visits, stop_at_first=False, n=600):
    rng = np.random.default_rng(n_visits)
    life = 500 * np.log1p(rng.exponential(size=(n, 2)) / rng.gamma(1, size=(n, 1)))
    visits = rng.uniform(0, 900 / n_visits, (n, 1, n_visits)).cumsum(axis=-1)
    before = visits < life[..., None]
    if stop_at_first:  # no visit follows the one that finds an event
        first = np.where(before.all(axis=1, keepdims=True), np.inf, visits).min(-1)
        visits = np.where(visits <= first[..., None], visits, np.nan)
    made = ~np.isnan(visits)
    lower = np.where(before & made, visits, 0).max(axis=-1)
    return make_intervals(lower, np.where(~before & made, visits, np.inf).min(axis=-1))


@pytest.mark.parametrize("n_visits", [1, 2, 3, 6])
def test_shared_visits_stay_quiet(n_visits):
    table = ClaytonSurvivalCopula().fit(at_visits(n_visits)).check_assumptions()
    assert table.loc["dependent censoring", "passed"]


def test_visits_that_stop_at_the_first_event_are_noticed():
    with pytest.warns(MisfitWarning, match="keeps ending at"):
        ClaytonSurvivalCopula().fit(at_visits(6, stop_at_first=True))
