"""Quantiles and means of lifetimes, from a cumulative hazard that is any function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.integrate import trapezoid

from .._numerics.bisection import bisect
from .._utils import Array

# From (..., n) times to H at each, for n subjects.
CumulativeHazard = Callable[[Array], Array]

# lifelines keeps survivals above 1e-12, so an H that stops past this is its clipping.
LARGEST_BOUND = 25.0
_BISECTIONS = 56
_NODES = np.linspace(-1, 1, 1201)[:, None]
_REACH = 50.0  # of the mean's integral, in log time on either side of the median


def first_time(cumulative: CumulativeHazard, target: Array, typical: float) -> Array:
    """The time at which each subject's H reaches a target; inf if it never does."""

    def falls_short(log_time: Array) -> Array:
        # Far from the data a user's formula may overflow; that counts as beyond.
        with np.errstate(all="ignore"):
            return cumulative(np.exp(log_time)) < target

    # Widen a bracket around the data, since some models are not monotone far out.
    middle = np.log(typical)
    low, high = np.full((2, len(target)), middle)
    for reach in 2.0 ** np.arange(9):
        low = np.where(falls_short(low), low, middle - reach)
        high = np.where(falls_short(high), middle + reach, high)
    never = falls_short(high)
    _, high = bisect(falls_short, low, high, _BISECTIONS)
    return np.where(never, np.inf, np.exp(high))


def _since(cumulative: CumulativeHazard, start: Array) -> CumulativeHazard:
    """H(start + t) - H(start), the cumulative hazard of the remaining lifetime."""
    with np.errstate(all="ignore"):  # the log of a time of 0
        before = np.where(start > 0, cumulative(start), 0.0)
    return lambda times: cumulative(start + times) - before


def remaining_quantile(
    cumulative: CumulativeHazard, survival: Array, start: Array, typical: float
) -> Array:
    """The t at which S(start + t) / S(start) is `survival`; NaN where H is."""
    remaining = _since(cumulative, start)
    with np.errstate(all="ignore"):
        target = -np.log(survival)
        unknown = np.isnan(remaining(np.full(len(start), typical)) + target)
    times = first_time(remaining, target, typical)
    cases = [unknown | (target < 0), target == 0, target == np.inf]
    return np.select(cases, [np.nan, 0.0, np.inf], times)


def remaining_mean(cumulative: CumulativeHazard, start: Array, typical: float) -> Array:
    """E[T - start | T > start], which is inf if some never fail or the tail is heavy.

    It is the integral of t S(t) over u = log t, for the remaining lifetime. The nodes
    u = log(median) + spread sinh(v) are densest where S falls. Past the last one,
    t S(t) is taken to be a power of t.
    """
    early, median, late = (
        remaining_quantile(cumulative, np.full(len(start), survival), start, typical)
        for survival in (0.75, 0.5, 0.25)
    )
    with np.errstate(all="ignore"):
        spread = np.clip(np.log(late / early) / 2, 1e-6, 2.0)
        v = _NODES * np.arcsinh(_REACH / spread)
        times = median * np.exp(spread * np.sinh(v))
        hazard, half = _since(cumulative, start)(times), len(v) // 2
        # A formula may overflow far out, so H is made monotone from the median.
        hazard[half:] = np.fmax.accumulate(hazard[half:])
        hazard[half::-1] = np.fmin.accumulate(hazard[half::-1])
        clipped = (hazard >= hazard[-2]) & (hazard > LARGEST_BOUND)
        clipped &= hazard[-1] == hazard[-2]
        integrand = np.where(clipped, 0.0, times * np.exp(-hazard))
        body = trapezoid(integrand * spread * np.cosh(v), v, axis=0)
        decay = np.diff(hazard[-2:], axis=0) / np.diff(np.log(times[-2:]), axis=0) - 1
        tail = np.where(decay[0] > 0, integrand[-1] / decay[0], np.inf)
    mean = body + np.where(integrand[-1] > 0, tail, 0.0)
    return np.where(late == np.inf, np.inf, mean)
