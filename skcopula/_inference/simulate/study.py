"""Draw what a planned study would see of a model's clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.design.censoring import draw_follow_up, require_an_end
from ..._data.design.entry_and_visits import (
    censor_by_inspections,
    last_inspection,
)
from ..._data.long_format.chained import continuing
from ..._data.long_format.episodes import continues
from ..._data.outcomes import Outcomes
from ..._data.terminal import (
    Terminal,
    follow_until_terminal,
    terminal_times,
    with_implied_survival,
)
from ..._utils import Array
from ..model.joint import JointModel


def draw_lifetimes(
    model: JointModel, design: Outcomes, entry: Array | None, rng: np.random.Generator
) -> Array:
    """Each record's lifetime, given that all outlive any entry times."""
    if entry is None:
        return model.simulate(design, rng)
    unseen = np.zeros(len(entry), dtype=bool)
    entered = replace(design, time=entry, event=unseen, upper=None, entry=None)
    return model.complete(entered, rng)


def selects_by_member(model: JointModel, design: Outcomes) -> bool:
    """Whether members are lost one by one, and that tells on the others."""
    return design.truncated_by_member and bool(model.copula.links)


def horizons(model: JointModel, design: Outcomes) -> Array:
    """The time past which each record's margin says nothing."""
    ends, everyone = np.empty(len(design.time)), np.ones(len(design.time), dtype=bool)
    for margin, where, data in model.known_margins.serving(design, everyone):
        ends[where] = margin.horizons(data)
    return ends


def censor_in_grid(
    design: Outcomes,
    lifetimes: Array,
    limit: Array,
    terminal: Terminal,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Cut (d, n) lifetimes at their censoring times, and at any terminal event."""
    time, event = np.empty(len(design.time)), np.empty(len(design.time), dtype=bool)
    observed, grid = follow_until_terminal(lifetimes, limit, terminal, rng), design.grid
    grid.scatter(observed[0], time)
    grid.scatter(observed[1], event)
    return time, event


def _follow(
    model: JointModel,
    design: Outcomes,
    lifetimes: Array,
    limit: Array,
    rng: np.random.Generator,
) -> Outcomes:
    """Follow members to their censoring times. A NaN lifetime is an absent member."""
    time, event = np.minimum(lifetimes, limit), lifetimes <= limit
    if model.terminal:
        grid = design.grid
        lifetimes, limit = grid.gather(lifetimes, np.nan), grid.gather(limit, np.inf)
        time, event = censor_in_grid(design, lifetimes, limit, model.terminal, rng)
    require_an_end(time)
    time[np.isnan(time)] = 0.0
    return replace(design, time=time, event=event, upper=None, entry=None)


def draw_study(
    model: JointModel,
    design: Outcomes,
    entry: Array | None,
    censoring: Any,
    inspections: Any,
    rng: np.random.Generator,
) -> Outcomes:
    """Enrol a design's members, follow them from their `entry`, and record them.

    Members that can end each other's follow-up share all of it, and a terminal event
    is seen when it happens. If dependent members are selected one by one, the design is
    the population before selection, and those who fail before entry come back absent.
    """
    start = np.zeros(len(design.time)) if entry is None else entry
    first = np.repeat(design.offsets[:-1], design.sizes) if model.terminal else None
    if first is not None and (start != start[first]).any():
        raise ValueError(
            "With terminal=, a cluster's members are followed together. Give them one "
            "entry time."
        )
    if entry is not None and design.covariates is not None:
        entry = np.where(np.isnan(design.covariates).any(axis=0), 0.0, entry)  # absent
    if entry is not None and selects_by_member(model, design):
        lifetimes = model.simulate(design, rng)
        lost = lifetimes <= entry
        lifetimes[lost], entry = np.nan, np.where(lost, 0.0, entry)
    else:
        lifetimes = draw_lifetimes(model, design, entry, rng)
    length = draw_follow_up(censoring, len(lifetimes), rng)
    length = length if first is None else length[first]
    length = np.minimum(length, last_inspection(inspections, design))
    limit = start + length
    if np.isfinite(model.known_margins.horizon).any():
        limit = np.minimum(limit, np.maximum(horizons(model, design), start))
    followed = replace(_follow(model, design, lifetimes, limit, rng), entry=entry)
    if inspections is None:
        return followed
    watched = np.isnan(lifetimes)  # and so they stay absent
    if model.terminal:
        assert design.member is not None
        watched |= np.isin(design.member, model.terminal)
        limit = np.minimum(limit, terminal_times(followed, model.terminal))
    limit = np.where(followed.event, limit, followed.time)
    return censor_by_inspections(followed, limit, inspections, watched, rng)


def require_failures(time: Array) -> None:
    """Refuse to complete members that never fail, which no table can hold."""
    if np.isinf(time).any():
        raise ValueError(
            "Some drawn members never fail, because a margin's survival does not reach "
            "0, so the table cannot be completed. For their chances of failing by a "
            "time, use predict_conditional_survival."
        )


def require_whole_lifetimes(spells: Outcomes) -> None:
    """Refuse to complete censored records of which some are known to go on."""
    if spells.entry is None:
        return
    chain = spells.cluster, spells.entry, spells.time, spells.event
    if (continuing(spells) & continues(*chain)).any():
        raise ValueError(
            "Some censored records are continued by others, and nothing says which, so "
            "sample_conditional cannot tell who is still waiting. Pass one record for "
            "each lifetime."
        )


def draw_unseen(
    model: JointModel, outcomes: Outcomes, rng: np.random.Generator
) -> Outcomes:
    """Give every member an exact time that agrees with what its cluster has shown."""
    everyone = np.ones(len(outcomes.time), dtype=bool)
    outcomes = with_implied_survival(outcomes, model.terminal, everyone)
    limit = np.maximum(horizons(model, outcomes), outcomes.time)
    limit[outcomes.failed & ~outcomes.event] = np.inf
    lifetimes = model.complete(outcomes, rng)
    if not model.terminal:  # whose event may end the wait
        require_failures(np.minimum(lifetimes, limit))
    followed = _follow(model, outcomes, lifetimes, limit, rng)
    return replace(followed, entry=outcomes.entry)
