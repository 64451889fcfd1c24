"""The expected number of recurrent events, and the incidence of the first.

From a time s at which a subject is alive, with A_k(u) = H_k(u) - H_k(s) and the
expectation over the frailty's distribution given the history,

    count(t)     = integral over (s, t] of E[z exp(-z^alpha A_1(u-))] dA_0(u)
    incidence(t) = integral over (s, t] of E[exp(-z^alpha A_1(u-)) d(-exp(-z A_0(u)))]

Without a terminal event the count is E[z] A_0(t). With one, a stratum's baselines are
tabulated once, and each record sums over panels of that table. A panel's halves stand
at the mean of A_1 less and plus its standard deviation, both weighted by dA_0. So the
cost of a record does not grow with the number of Cox's jumps.
Source: Cook and Lawless (2007), section 6.6; Ghosh and Lin (2000) for the left limit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import positions_by_stratum
from ..._utils import Array, chunks
from .model import FrailtyModel

# A smooth baseline is tabulated at these shares of the last time.
_SHARES = np.append(np.geomspace(1e-12, 1, 3000), np.linspace(0, 1, 2000))
_PANELS = 40


class Outlook(NamedTuple):
    """Subjects at the times from which their events are counted."""

    design: Outcomes  # a record for each, censored at that time
    history: Outcomes | None = None  # a cluster for each, if anything is known


class _Table(NamedTuple):
    """One stratum's two baselines on a grid, and its subjects' relative hazards."""

    cumulative: Array  # (2, g)
    risk: Array  # (2, m)

    @classmethod
    def of(cls, model: FrailtyModel, data: MarginData, grid: Array) -> _Table:
        cumulative, risk = np.empty((2, len(grid))), np.empty((2, len(data.time)))
        for k, margin in enumerate(model.known_margins.margins):
            last = margin.cumulative_hazard_anywhere(data.at(grid[-1] + 0 * data.time))
            highest = data.take(np.full(len(grid), last.argmax()))
            cumulative[k] = margin.cumulative_hazard_anywhere(highest.at(grid))
            risk[k] = last / (last.max() or 1.0)
        return cls(cumulative, risk)

    def panel_ends(self, start: Array, some: slice, process: int) -> Array:
        """Places in the grid, between which a hazard from `start` grows by a factor."""
        curve, risk = self.cumulative[process], self.risk[process, some]
        whole = np.maximum(curve[-1] - curve[start], 1e-300)
        least = 3e-3 / np.maximum(whole * risk, 1.0)
        shares = least[:, None] ** np.linspace(1, 0, _PANELS)
        return curve.searchsorted(curve[start, None] + whole[:, None] * shares)

    def running_moments(self, has_steps: bool) -> Array:
        """(3, g): the integrals of 1, H_1(u-) and its square, against dH_0."""
        recurrence, death = self.cumulative
        level = death[:-1] if has_steps else (death[:-1] + death[1:]) / 2
        terms = np.diff(recurrence) * level ** np.arange(3)[:, None]
        return np.pad(terms.cumsum(axis=1), [(0, 0), (1, 0)])


def _grid(model: FrailtyModel, start: Array, times: Array) -> Array:
    margins, last = model.known_margins, times.max(initial=0.0)
    points = [last * _SHARES]
    if not margins.has_density:
        points = [getattr(margin, "knots", ()) for margin in margins.margins]
    grid = np.unique(np.concatenate([[0.0], start, times, *points]))
    return grid[grid <= last]


def _halves(moments: Array, ends: Array, at_start: Array) -> tuple[Array, Array]:
    """The (m, 2 p) rises of H_0 in the panels' halves, and their levels of A_1."""
    mass, first, second = np.diff(moments[:, ends], axis=-1)
    safe = np.where(mass > 0, mass, 1.0)
    mean = first / safe
    spread = np.sqrt(np.maximum(second / safe - mean**2, 0.0))
    level = np.stack([mean - spread, mean + spread], axis=-1).reshape(len(ends), -1)
    rise = np.maximum(mass, 0.0).repeat(2, axis=1) / 2
    return rise, np.maximum(level - at_start[:, None], 0.0)


def _gains(
    model: FrailtyModel, sums: Array, rise: Array, level: Array, only_first: bool
) -> Array:
    """What each half of a panel adds to the count, or to the incidence."""
    params, (events, hazard) = model.dependence.values, sums
    if not sums.any():  # all have the same distribution
        events, hazard = events[:, :1], hazard[:, :1]
    # E[z f(z)] is E[z] times the mean of f after one more event.
    more = np.array([[0.0 if only_first else 1.0], [0.0]])
    log_z, weights = model.frailty.posterior_nodes(params, events + more, hazard)
    on_events, on_death = (
        np.exp(np.minimum(power * log_z, 300.0))[:, None] for power in (1, params[1])
    )
    alive = np.exp(-on_death * level[..., None])
    if not only_first:
        mean = model.frailty.posterior_mean(params, events, hazard)
        return mean[:, None] * rise * (alive @ weights[..., None])[..., 0]
    before = (rise.cumsum(axis=1) - rise)[..., None]
    alive *= np.exp(-on_events * before) * -np.expm1(-on_events * rise[..., None])
    return (alive @ weights[..., None])[..., 0]


def _in_stratum(
    model: FrailtyModel,
    guide: FrailtyModel,
    data: MarginData,
    sums: Array,
    times: Array,
    only_first: bool,
) -> Array:
    grid = _grid(guide, data.time, times)
    table = _Table.of(model, data, grid)
    guiding = table if guide is model else _Table.of(guide, data, grid)
    moments = table.running_moments(not model.known_margins.has_density)
    last, result = len(grid) - 1, np.empty((len(data.time), len(times)))
    for some in chunks(len(data.time), 64 * (_PANELS + len(times))):
        start = np.minimum(grid.searchsorted(data.time[some]), last)
        asked = np.broadcast_to(grid.searchsorted(times), (len(start), len(times)))
        inner = [guiding.panel_ends(start, some, k) for k in range(1 - only_first, 2)]
        ends = np.hstack([asked, start[:, None], *inner]).clip(start[:, None], last)
        order = ends.argsort(axis=1)
        ends = np.take_along_axis(ends, order, 1)
        rise, level = _halves(moments, ends, table.cumulative[1, start])
        risk = table.risk[:, some, None]
        gains = _gains(
            model, sums[..., some], rise * risk[0], level * risk[1], only_first
        )
        totals = np.pad(gains.cumsum(axis=1)[:, 1::2], [(0, 0), (1, 0)])
        places = order.argsort(axis=1)[:, : len(times)]
        result[some] = np.take_along_axis(totals, places, 1)
    return result


def _sums(model: FrailtyModel, outlook: Outlook) -> Array:
    """(2, K, m): the events and the hazards of the histories."""
    if outlook.history is None:
        return np.zeros((2, model.n_processes, len(outlook.design.time)))
    return np.array(model.shown(outlook.history))


def before_death(
    model: FrailtyModel,
    guide: FrailtyModel,
    outlook: Outlook,
    times: Array,
    only_first: bool = False,
) -> Array:
    """The (m, k) counts, or the incidences of the first event, under a terminal one.

    The panels are those of the `guide`, so that nearby models give nearby answers.
    """
    design, sums = replace(outlook.design, entry=None), _sums(model, outlook)
    ((_, data),) = design.by_margin(True, np.ones(len(design.time), dtype=bool))
    result = np.empty((len(data.time), len(times)))
    strata = [(0, np.arange(len(result)))]
    for _, rows in strata if data.stratum is None else positions_by_stratum(data):
        subjects = data.take(rows), sums[..., rows]
        result[rows] = _in_stratum(model, guide, *subjects, times, only_first)
    return result


def mean_count(
    model: FrailtyModel, guide: FrailtyModel, outlook: Outlook, times: Array
) -> Array:
    """The (m, k) expected numbers of events after each subject's own time."""
    if model.n_processes > 1:
        return before_death(model, guide, outlook, times)
    design, everyone = outlook.design, np.ones(len(outlook.design.time), dtype=bool)
    gains = model.conditional_hazards(design, everyone, times)
    gains -= model.known_margins.cumulative_hazard(design)
    mean = model.frailty.posterior_mean(model.dependence.values, *_sums(model, outlook))
    return (np.maximum(gains, 0.0) * mean).T
