"""Carry the uncertainty of the baseline, sigma and theta into the posterior draws.

They are fitted to the data, and a posterior that takes them as known is too narrow. So
each batch of draws refits them under the weights of a Bayesian bootstrap (Rubin 1981).
The posterior given them reads the data unweighted: weights there would count the
sampling error twice, and repeated rows would pass for ties.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import isqrt
from typing import NamedTuple

import numpy as np

from ...._data.outcomes import Outcomes
from ...._margins.registry import fit_margins
from ...._utils import Array
from ..process.kernel import Coupling
from ..process.risk_table import RiskTable
from ..shared.baselines import baseline_or, make_processes
from ..shared.hyperparameters import Priors, ProcessLikelihood, integrate
from ..shared.margin_clocks import MarginClocks, on_clocks
from ..shared.records import sorted_by_group, tally
from .model import NTRModel
from .selection import Choices

# A model, its clocks, and its share of the draws.
Refit = tuple[NTRModel, MarginClocks | None, int]
# Each refit may hold a copy of the data, so those of more records are not kept.
_MOST_RECORDS_KEPT = 20_000


class LastRefits(NamedTuple):
    """A cache of the latest refits, so that several calls pay for them once."""

    kept: dict[tuple[int, int | None], list[Refit]]
    is_seeded: bool  # if not, refits from any seeds will do

    def recall(
        self, new: Iterator[Refit], seeds: Array, table: RiskTable
    ) -> Iterable[Refit]:
        """The refits for these seeds. `new` makes them, if it is run."""
        if len(table.count) > _MOST_RECORDS_KEPT:
            return new
        key = len(seeds), int(seeds[0]) if self.is_seeded else None
        if (models := self.kept.get(key)) is None:
            self.kept.clear()
            models = self.kept[key] = list(new)
        return models


def refits(
    choices: Choices,
    clocks: MarginClocks | None,
    outcomes: Outcomes,
    seeds: Array,
    rng: np.random.Generator,
) -> Iterator[Refit]:
    """Refitted models for as many draws as there are seeds."""
    spec = choices.spec
    for (priors, coupling), count, n_draws in _batches(choices, seeds):
        table = choices.table
        if clocks is not None:
            clocks, table = _refit_clocks(clocks, outcomes, rng)
            count = table.count
        pooled = baseline_or(choices.pooled, spec, table, count)
        processes = make_processes(table, spec, pooled, coupling, count)
        posterior, _ = integrate(ProcessLikelihood(processes), priors)
        yield NTRModel(processes, posterior, choices.bins), clocks, n_draws


def _batches(
    choices: Choices, seeds: Array
) -> Iterator[tuple[tuple[Priors, Coupling], Array, int]]:
    """Each batch's winner, weights under which it won, and number of draws.

    An interval can hinge on a candidate that wins one time in forty. Choosing is cheap,
    so every draw has its own winner, and only draws that agree share a refit.
    """
    scores, frequency = choices.scores(), choices.table.count

    def weights(seed: int) -> Array:
        return np.random.default_rng(seed).standard_gamma(frequency)

    seeds_of = defaultdict(list)
    for seed in seeds.tolist():
        seeds_of[choices.choose(scores @ (weights(seed) / frequency))].append(seed)
    # This size balances the noise between refits against their cost.
    size = max(isqrt(len(seeds)) // 3, 1)
    for winner, agreeing in seeds_of.items():
        for start in range(0, len(agreeing), size):
            yield winner, weights(agreeing[start]), min(size, len(agreeing) - start)


def _refit_clocks(
    clocks: MarginClocks, outcomes: Outcomes, rng: np.random.Generator
) -> tuple[MarginClocks, RiskTable]:
    weighted = replace(outcomes, weight=rng.standard_gamma(outcomes.weight_or_ones))
    margins = clocks.margins
    # Weights can leave a tiny group without an estimate. It keeps the last one.
    with suppress(ValueError):
        margins = fit_margins(margins.spec, weighted, shared=margins.shared)
    rescaled = on_clocks(outcomes, margins.hazards(outcomes))
    refitted = MarginClocks(margins, clocks.times, sorted_by_group(rescaled))
    return refitted, tally(rescaled)
