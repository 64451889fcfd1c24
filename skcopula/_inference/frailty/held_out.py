"""The marginal log-likelihood of clusters that a frailty model was not fitted to.

Cox's baseline has no jump at a new event time, and so gives it no probability. Here it
is replaced by a curve through some of its steps that is straight in log H and log t:

    H(t) = H(b_j) (t / b_j)^p_j,   h(t) = p_j H(t) / t,   for b_(j-1) < t <= b_j.

That is a piecewise Weibull model with a density, so its log score is proper (Gneiting
and Raftery 2007). The breaks b_j depend on the fit's event times alone, and are the
same for every formula and frailty. A stable frailty raises the conditional H to a
power, which only multiplies the p_j. Lines in H and t would miss its bend near 0, and
so would favour the other distributions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._data.hazards import Hazards
from ..._data.long_format.episodes import meeting
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._utils import Array
from .model import FrailtyModel

_FEWEST_FOR_A_POWER = 5


class _PiecewiseWeibull(NamedTuple):
    """A baseline, by the ends of its pieces. The last piece goes on for ever."""

    breaks: Array
    cumulative: Array  # H at the breaks
    powers: Array

    @classmethod
    def through(cls, knots: Array, steps: Array, end: float) -> _PiecewiseWeibull:
        """From the event times, H just after each, and the end of follow-up."""
        # As in a histogram, the best number of pieces grows as the cube root.
        size = len(knots)
        n_pieces = min(size, int(np.ceil(2 * size ** (1 / 3))))
        chosen = np.arange(1, n_pieces + 1) * size // n_pieces - 1
        breaks, cumulative = np.append(knots[chosen[:-1]], end), steps[chosen]
        powers = np.diff(np.log(cumulative)) / np.diff(np.log(breaks))
        # The first piece starts at H = 0, so its power comes from the steps inside it.
        early = slice(max(chosen[0] + 1, _FEWEST_FOR_A_POWER))
        rise, run = (
            np.log(part[-1] / part).sum() for part in (steps[early], knots[early])
        )
        first = rise / run if run > 0 else 1.0
        # Past the end nothing is known, and the mean power stands in.
        span = np.log(breaks[-1] / breaks[0])
        last = np.log(cumulative[-1] / cumulative[0]) / span if span > 0 else first
        # Rounding can leave a piece flat, where H is far above its jumps.
        powers = np.maximum(np.r_[first, powers, last], np.finfo(float).eps)
        return cls(breaks, cumulative, powers)

    def at(self, time: Array) -> tuple[Array, Array]:
        """H, and the log hazard, which is 0 at time 0."""
        piece = np.searchsorted(self.breaks, time)
        end, power = np.minimum(piece, len(self.breaks) - 1), self.powers[piece]
        later = time > 0
        time = np.where(later, time, self.breaks[0])
        log_ratio = np.log(time / self.breaks[end])
        log_cumulative = np.log(self.cumulative[end]) + power * log_ratio
        log_hazard = log_cumulative + np.log(power / time)
        return np.exp(log_cumulative) * later, log_hazard * later


def _within_ticks(
    data: MarginData, cluster: Array, knots: Array
) -> tuple[Array, Array]:
    """The records' starts and stops, with events on a coarse clock moved back.

    An event at one of the fit's own times shows such a clock. It happened in the last
    tick, on average half way through, and a spell that follows it began there. At the
    tick's end, the score would reward a hazard that rises towards it.
    """
    half = np.diff(np.unique(knots), prepend=0.0).min() / 2
    rounded = data.event & np.isin(data.time, knots)
    time = data.time - rounded * half
    if data.entry is None:
        return np.zeros(len(time)), time
    follows = meeting(cluster, data.entry, np.where(rounded, data.time, -1.0))
    return np.minimum(data.entry - follows * half, time), time


def _smoothed(margin: NonparametricMargin, data: MarginData, cluster: Array) -> Array:
    """(3, k): H at each record's time, its log hazard there, and H at its entry."""
    entry, time = _within_ticks(data, cluster, margin.knots)
    terms, ends = np.empty((3, len(time))), margin.horizons(data)
    for _, where, knots, curve in margin.curves(data):
        if not len(ends[where]):
            continue
        end, steps = max(ends[where][0], margin.knots.min()), curve[1:]
        if not len(knots):  # a stratum without events gets half of the smallest step
            smallest = margin.cumulative[margin.cumulative > 0].min()
            knots, steps = np.array([end]), np.array([smallest / 2])
        baseline = _PiecewiseWeibull.through(knots, steps, end)
        terms[:2, where] = baseline.at(time[where])
        terms[2, where] = baseline.at(entry[where])[0]
    risk = margin._risk(data)
    return np.array([terms[0] * risk, terms[1] + np.log(risk), terms[2] * risk])


def held_out_log_likelihood(model: FrailtyModel, outcomes: Outcomes) -> Array:
    """Each cluster's marginal log-likelihood, with any Cox baseline smoothed."""
    margins = model.known_margins
    if margins.has_density:
        return model.log_likelihood(outcomes)
    terms = np.zeros((3, len(outcomes.time)))
    for margin, where, data in margins.serving(outcomes):
        assert isinstance(margin, NonparametricMargin)
        terms[:, where] = _smoothed(margin, data, outcomes.cluster[where])
    cumulative, log_hazard, entry = terms
    hazards = Hazards(cumulative, outcomes.event, log_hazard, entry=entry)
    return model.log_likelihood(outcomes, hazards)
