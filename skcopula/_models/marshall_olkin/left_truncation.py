"""Margins that can be fitted alone under left truncation.

A pair is in the data only if both members outlived their entry times, which biases each
margin. But once a member's H has passed its partner's H at entry, that partner's entry
says no more about it. So each margin is refitted with its entry delayed until then.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._inference.fit.specification import (
    FirstStage,
    FitSpecification,
)
from ..._margins.registry import fit_margins
from .ties import pair_grid

_ROUNDS = 3  # the new entry times rest on the margins, so the two are found in turn


def without_selection(specification: FitSpecification, stage: FirstStage) -> FirstStage:
    """The first stage, refitted without the bias of any left truncation."""
    outcomes = stage.outcomes
    if outcomes.entry is None or not stage.has_full_likelihood:
        return stage
    margins = stage.margins
    assert margins is not None
    grid, cumulative = pair_grid(outcomes), np.empty(len(outcomes.time))
    for _ in range(_ROUNDS):
        assert stage.hazards.entry is not None
        at_entry = grid.gather(stage.hazards.entry)
        grid.scatter(np.maximum(at_entry, at_entry[::-1]), cumulative)
        entry = np.maximum(margins.inverse(cumulative, outcomes), outcomes.entry)
        later = replace(outcomes, entry=entry).keep(outcomes.time > entry)
        margins = fit_margins(specification.margins, later, shared=specification.shared)
        stage = specification.stage_of(margins, outcomes)
    return stage
