"""The profile likelihood of theta around its estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from ..._numerics.bisection import bisect
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from ..fit.result import Result

_POINTS = 41


def _window(
    profile: Callable[[float], float], start: float, ends: Array, drop: float
) -> list[float]:
    """The link-scale values on each side at which the likelihood has fallen so far."""
    floor, window = profile(start) - drop, []
    for end in ends:
        near, far, step = start, start, math.copysign(1e-3, end - start)
        while far != end and profile(far) > floor:
            near, far, step = far, float(np.clip(start + step, *ends)), 3 * step
        if profile(far) < floor:
            far = float(bisect(lambda at: profile(float(at)) >= floor, near, far, 4)[1])
        window.append(far)
    return window


def profile_curve(
    result: Result, thetas: list[float] | None, drop: float
) -> tuple[list[float], Array]:
    """Thetas and their log-likelihoods less the maximum; NaN where there is none.

    By default they reach as far as the likelihood falls by `drop`.
    """
    dependence = result.model.dependence
    link, theta = dependence.copula.links["theta"], dependence.values[0]
    profile = cache(lambda link_value: result.profile(float(link.value(link_value))))
    start, ends = dependence.params[0], dependence.bounds(result.counts.max_size)[0]
    if not np.isfinite(profile(start)):
        raise ValueError(
            f"The likelihood has no finite maximum at theta={theta:g}, so "
            "there is no profile around it. Fit with another theta, or more data."
        )
    window = _window(profile, start, ends, drop)
    floor = profile(start) - 1e6
    peak = minimize_scalar(
        lambda at: -max(profile(at), floor), bounds=window, method="bounded"
    ).x
    peak = max(peak, start, key=profile)
    if thetas is None:
        if profile(peak) > profile(start) + 0.1:
            low, high = _window(profile, peak, ends, drop)
            window = [min(low, start), max(high, start)]
        thetas = sorted(link.value(np.linspace(window[0], window[1], _POINTS)).tolist())
    values = np.array([result.profile(value) for value in thetas])
    inside = ~np.isin(link.linked(np.array(thetas)), ends)
    if (missing := np.isinf(values) & inside).any():
        warn(
            f"The margins had no finite maximum at {missing.sum()} value(s) of theta, "
            "which the curve leaves out. Pass thetas nearer the estimate.",
            InferenceWarning,
        )
    return thetas, np.where(np.isinf(values), np.nan, values - profile(peak))
