"""A record with a covariate path unfolds into its episodes."""

import numpy as np

from skcopula._data.covariate_path import CovariatePath
from skcopula._data.outcomes import MarginData

# The first record has x = 10 up to time 2, 11 up to 5, and then 12. The second has 20.
DATA = MarginData(
    np.array([7.0, 4.0]),
    np.array([True, False]),
    covariates=np.array([[12.0, 20.0]]),
    entry=np.array([1.0, 3.0]),
    path=CovariatePath(np.array([0, 2, 2]), np.array([2.0, 5]), np.array([[10.0, 11]])),
)


def rows(data):
    episodes, record = data.episodes()
    fields = record, episodes.entry, episodes.time, episodes.event
    return np.vstack([*fields, episodes.covariates]).T.tolist()


def test_episodes_run_from_the_entry_to_the_event():
    first = [[0, 1, 2, 0, 10], [0, 2, 5, 0, 11], [0, 5, 7, 1, 12]]
    assert rows(DATA) == [*first, [1, 3, 4, 0, 20]]


def test_an_earlier_time_cuts_the_path_of_any_copy():
    asked = DATA.take([1, 0, 0]).at(np.array([1.0, 2.0, 3.0]))
    last = [[2, 0, 2, 0, 10], [2, 2, 3, 1, 11]]
    assert rows(asked) == [[0, 0, 1, 0, 20], [1, 0, 2, 1, 10], *last]
