"""Draw spells at risk from a frailty model.

Given the frailty, events are a Poisson process. So a stretch over which the hazard
gains A holds a Poisson number of them with the mean z A, spread evenly over that gain.
Each stretch draws its own time of death, or of a first event, and the earliest counts.
Source: Cook and Lawless (2007), The Statistical Analysis of Recurrent Events, 2.1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.design.censoring import require_an_end
from ..._data.outcomes import MarginData, Outcomes
from ..._data.processes import with_terminal_event
from ..._data.size_limits import MAX_REPEATED_ROWS, check_limit
from ..._margins.base import Margin
from ..._utils import Array
from .model import FrailtyModel, continuous_hazard, continuous_inverse
from .spell_form import Stretches


class Spells(NamedTuple):
    """Drawn records, in the order of subject and time."""

    source: Array  # the record of the design whose covariates each has
    entry: Array
    time: Array
    event: Array
    died: Array


def _draw_rates(
    model: FrailtyModel, spells: Outcomes, truncates: Array, rng: np.random.Generator
) -> Array:
    """Each stretch's (K, m) factors, given that its cluster outlived its entries."""
    assert spells.entry is not None
    survived = np.where(truncates, spells.entry, 0.0)
    entered = replace(spells, time=survived, entry=survived, truncates=truncates)
    if model.n_processes > 1:
        entered = with_terminal_event(entered)
    return model.draw_rates(*model.shown(entered), rng)[:, spells.cluster]


def _first_events(
    margin: Margin, data: MarginData, rate: Array, rng: np.random.Generator
) -> Array:
    """The time of each stretch's first event; inf if it has none."""
    assert data.entry is not None
    reached = continuous_hazard(margin, data.at(data.entry))
    reached = reached + rng.standard_exponential(len(rate)) / rate
    time = continuous_inverse(margin, reached, data.at(data.time))
    time = np.maximum(time, np.nextafter(data.entry, np.inf))
    return np.where(time <= data.time, time, np.inf)


def _recurrences(
    margin: Margin, data: MarginData, rate: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The stretch and the time of every event."""
    assert data.entry is not None
    before = continuous_hazard(margin, data.at(data.entry))
    gain = np.maximum(continuous_hazard(margin, data.at(data.time)) - before, 0.0)
    remedy = (
        "Draw fewer subjects, or shorten censoring=. A stable frailty has no mean, so "
        "a few subjects can have that many: fit distribution='gamma' or 'lognormal'."
    )
    check_limit(rate @ gain, MAX_REPEATED_ROWS, "events to be drawn", remedy)
    stretch = np.repeat(np.arange(len(rate)), rng.poisson(rate * gain))
    reached = before[stretch] + gain[stretch] * rng.random(len(stretch))
    time = continuous_inverse(margin, reached, data.at(data.time).take(stretch))
    return stretch, np.minimum(time, np.nextafter(data.time[stretch], 0.0))


def draw_spells(
    model: FrailtyModel,
    design: Outcomes,
    stretches: Stretches,
    end: Array,
    rng: np.random.Generator,
    *,
    recurrent: bool,
    truncated: bool,
) -> Spells:
    """Follow each subject to its `end`, its death or, unless `recurrent`, its event."""
    spells, margins = stretches.of(design), model.known_margins.margins
    subject, start, first = stretches.subject, stretches.start, stretches.first
    rates = _draw_rates(model, spells, first & truncated, rng)
    everyone = np.ones(len(start), dtype=bool)
    ((_, data),) = spells.by_margin(True, everyone)

    def by_subject(times: Array) -> Array:
        return np.minimum.reduceat(times, np.flatnonzero(first))[subject]

    horizon = np.maximum(margins[0].horizons(data), start)
    horizon = by_subject(np.where(horizon < stretches.stop, horizon, np.inf))
    # The ends of follow-up: censoring, an event that does not recur, and death.
    ends = np.full((3, len(start)), np.inf)
    ends[0] = np.minimum(end[subject], horizon)
    for process in range(int(recurrent), len(margins)):
        times = _first_events(margins[process], data, rates[process], rng)
        ends[1 + process] = by_subject(times)
    last, cause = ends.min(axis=0), ends.argmin(axis=0)
    if recurrent and np.isinf(last).any():
        raise ValueError(
            "Recurrent events go on for as long as a subject is followed. Pass "
            "censoring=, the length of follow-up."
        )
    require_an_end(last)
    stop = np.maximum(np.minimum(stretches.stop, last), start)
    cause = np.where((start < last) & (last <= stretches.stop), cause, 0)

    stretch, time = np.arange(len(start)), stop
    if recurrent:
        of, at = _recurrences(margins[0], data._replace(time=stop), rates[0], rng)
        stretch, time = np.append(stretch, of), np.append(time, at)
        cause = np.append(cause, np.ones(len(at), dtype=int))
    order = np.lexsort((time, stretch))
    stretch, time, cause = stretch[order], time[order], cause[order]
    opens = np.diff(stretch, prepend=-1) > 0
    entry = np.where(opens, start[stretch], np.roll(time, 1))
    # A subject who is never at risk still has a record.
    kept = (entry < time) | (first & (stop == start))[stretch]
    drawn = stretches.record[stretch], entry, time, cause == 1, cause == 2
    return Spells._make(field[kept] for field in drawn)
