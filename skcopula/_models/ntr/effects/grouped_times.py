"""The coefficients' likelihood where times are coarse.

Where a large share of a risk set fails at once, Efron's rule draws the coefficients
towards 0, and a case mix is adjusted for only in part. Such a time j then takes the
term of grouped times (Prentice and Gloeckler 1978), with its jump s_j profiled out:

    l_j = max_s  sum_{i fails} log(1 - exp(-r_i s)) - s sum_{i survives} r_i

With u = r s, a failure has the slope phi = u / (exp(u) - 1) in log u, and minus the
curvature phi (phi + u - 1). A survivor has -u and u.
"""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from ...._data.outcomes import MarginData
from ...._margins.nonparametric.partial_likelihood import (
    PartialLikelihood,
    relative_hazard,
)
from ...._margins.nonparametric.risk_sets import RiskSets
from ...._utils import Array

# With fewer events a profiled jump would bring a bias of its own, and with a smaller
# share of the risk set Efron's rule has none.
_FEWEST_EVENTS, _SMALLEST_SHARE = 10, 0.02


def in_large_ties(sets: RiskSets) -> Array:
    """Which records fail at a time that takes the term of grouped times."""
    fewest = np.maximum(_SMALLEST_SHARE * sets.at_risk(sets.weight), _FEWEST_EVENTS)
    return sets.event & (sets.n_events >= fewest)[sets.time_index]


class GroupedLikelihood:
    """Those terms for the `tied` events, and Efron's for the others."""

    def __init__(self, data: MarginData, n_groups: int, x: Array, tied: Array) -> None:
        self._x, self._tied = x, tied
        self._sets = RiskSets(data._replace(event=tied), n_groups)
        others = data._replace(event=data.event & ~tied)
        self._others = None
        if others.event.any():
            self._others = PartialLikelihood(RiskSets(others, n_groups), x)
        counted = self._surviving(self._sets, self._sets.weight)
        # A time at which all fail says nothing of the coefficients.
        self._informs = (self._sets.n_events > 0) & (counted > 0)

    def _surviving(self, sets: RiskSets, values: Array) -> Array:
        return sets.at_risk(values) - sets.add_up(values * self._tied, sets.time_index)

    def __call__(self, params: Array) -> tuple[float, Array, Array | None]:
        """The log-likelihood, the score and the information."""
        x, informs, risk = (
            self._x,
            self._informs,
            relative_hazard(params, self._x, None),
        )
        weighted = risk * self._sets.weight
        sets = self._sets.precise_for(weighted)
        fails = np.flatnonzero(self._tied & informs[sets.time_index])
        index, count, r = sets.time_index[fails], sets.weight[fails], risk[fails]
        q = np.where(informs, np.maximum(self._surviving(sets, weighted), 1e-300), 1.0)
        # The equation of s is convex, and Newton's steps rise to its root from here.
        s = informs * sets.n_events / (q + sets.add_up(count * r, index) / 2)
        for _ in range(100):
            u = np.minimum(r * s[index], 700.0)
            slope = 1 / exprel(u)
            curvature = count * slope * (slope + u - 1)
            total = np.where(informs, sets.add_up(curvature, index) + q * s, 1.0)
            step = (sets.add_up(count * slope, index) - q * s) / total
            if np.abs(step).max() < 1e-10:
                break
            s *= 1 + step
        survived = weighted * (sets.over_follow_up(s) - self._tied * s[sets.time_index])
        failing = x[:, fails]
        sums = sets.add_up(failing * curvature, index)
        sums += s * self._surviving(sets, x * weighted)
        value = float(count @ np.log(-np.expm1(-u)) - q @ s)
        score = failing @ (count * slope) - x @ survived
        information = (x * survived) @ x.T + (failing * curvature) @ failing.T
        information -= (sums / total) @ sums.T
        if self._others is None:
            return value, score, information
        more, more_score, more_information = self._others(params)
        return value + more, score + more_score, information + more_information
