"""Draw the ends of the waits that censoring has cut short, given their clusters.

A frailty is drawn from each cluster's posterior. Given it, the waits are independent,
and a spell ends at the first of its recurrence and death.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._utils import Array
from ..simulate.study import horizons, require_failures, require_whole_lifetimes
from .model import FrailtyModel
from .spell_form import SpellForm, ends_of_waits


def _open_waits(spells: Outcomes, died: Array, form: SpellForm) -> Array:
    """Which spells end in censoring, and are continued by no other."""
    censored = ~spells.event & ~died
    if form.one_subject:
        ends = ends_of_waits(spells, spells.cluster)
        return censored & (ends == np.arange(len(ends)))
    require_whole_lifetimes(spells)
    return censored


def complete_waits(
    model: FrailtyModel,
    form: SpellForm,
    spells: Outcomes,
    processes: Outcomes,
    rng: np.random.Generator,
) -> tuple[Outcomes, Array]:
    """The spells with each open wait drawn to its end, and which end in death."""
    process = model.process_of(processes)

    def by_spell(values: Array) -> Array:
        return np.array([values[process == each] for each in range(model.n_processes)])

    shown = by_spell(processes.event)
    waiting = _open_waits(spells, shown[1:].sum(axis=0) > 0, form)
    times = by_spell(model.complete(processes, rng))
    limit = np.maximum(by_spell(horizons(model, processes)).min(axis=0), spells.time)
    time = np.where(waiting, np.minimum(times.min(axis=0), limit), spells.time)
    require_failures(time)
    events = np.where(waiting, times <= time, shown)
    return replace(spells, time=time, event=events[0]), events[1:].sum(axis=0) > 0
