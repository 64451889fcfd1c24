"""Follow a margin's hazard along covariates that change with time.

The hazard at t is that of the covariates x_k of the episode (s_k, s_k+1] that holds t,
so with H(t | x) for covariates that never change,

    H(t | path) = sum over s_k < t of  H(min(t, s_k+1) | x_k) - H(s_k | x_k),   s_0 = 0

Source: Kalbfleisch and Prentice (2002), section 6.3, for external covariates.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._data.covariate_path import VARYING
from .._data.outcomes import MarginData
from .._utils import Array

# H for records without a path, at times that may be 0 or inf, and its inverse.
CumulativeHazard = Callable[[MarginData], Array]
Inverse = Callable[[Array, MarginData], Array]


def current_values(data: MarginData) -> MarginData:
    """The records without their path, with the values that hold at their times."""
    if (path := data.path) is None:
        return data
    record = path.record
    passed = record[path.until < data.time[record]]
    change = path.starts[:-1] + np.bincount(passed, minlength=len(data.time))
    earlier = change < path.starts[1:]
    varying = {}
    for name in VARYING:
        if (values := getattr(data, name)) is not None:
            varying[name] = values = values.copy()
            values[..., earlier] = getattr(path, name)[..., change[earlier]]
    return data._replace(path=None, **varying)


def episodes_from_zero(data: MarginData) -> tuple[MarginData, Array, Array]:
    """Each episode up to the records' times, at its end; its start; and its record."""
    episodes, record = data.at(data.time).episodes()
    assert episodes.entry is not None
    return episodes.at(episodes.time), episodes.entry, record


def _gains(
    cumulative_hazard: CumulativeHazard, episodes: MarginData, start: Array
) -> tuple[Array, Array]:
    """H(s_k | x_k), and what each episode adds to it."""
    before = cumulative_hazard(episodes.at(start))
    finite = np.where(np.isinf(before), 0.0, before)
    return finite, np.maximum(cumulative_hazard(episodes) - finite, 0.0)


def summed_over_episodes(
    cumulative_hazard: CumulativeHazard, data: MarginData
) -> Array:
    """H(t | path) at each record's time, which may be 0 or inf."""
    episodes, start, record = episodes_from_zero(data)
    gain = _gains(cumulative_hazard, episodes, start)[1]
    return np.bincount(record, gain, len(data.time)).astype(float, copy=False)


def inverse_along_path(
    cumulative_hazard: CumulativeHazard,
    inverse: Inverse,
    cumulative: Array,
    data: MarginData,
) -> Array:
    """The first time at which H(t | path) reaches each positive value."""
    size = len(cumulative)
    episodes, start, record = episodes_from_zero(data.at(np.full(size, np.inf)))
    before, gain = _gains(cumulative_hazard, episodes, start)
    gain[episodes.time == np.inf] = np.inf  # the last episode takes whatever is left
    holding, left = np.searchsorted(record, np.arange(size)), cumulative.copy()
    going = np.arange(size)
    while (going := going[left[going] > gain[holding[going]]]).size:
        left[going] -= gain[holding[going]]
        holding[going] += 1
    times = inverse(before[holding] + left, episodes.take(holding))
    # Rounding must not move a time out of its episode.
    return np.clip(times, np.nextafter(start[holding], np.inf), episodes.time[holding])
