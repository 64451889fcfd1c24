"""Carry the doubt about the baseline, sigma and theta into the posterior draws.

They are fitted to the data, and a posterior that takes them as known is too narrow. So
each batch of draws has its own, fitted under the weights of a Bayesian bootstrap.
The posterior given them reads the data unweighted: weights there would count the
sampling error twice, and repeated rows would pass for ties.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.registry import fit_margins
from ..._storage.registry import stored
from ..._utils import Array
from .clocks import MarginClocks, on_clocks
from .levy_copula.selection import HeldOutScorer, best_candidate
from .model import NTRModel
from .process.kernel import Coupling
from .process.posterior import Baseline
from .process.risk_table import RiskTable
from .records import sorted_by_group, tally
from .shared.baselines import baseline_or, is_linear, make_processes
from .shared.bins import Bins
from .shared.hyperparameters import Priors, ProcessLikelihood, integrate

# A model, its clocks, and its share of the draws.
Refit = tuple[NTRModel, MarginClocks | None, int]
# Each refit may hold a copy of the data, so those of more records are not kept.
_MOST_RECORDS_KEPT = 20_000


@stored("Choices")
@dataclass(frozen=True, eq=False)
class Choices:
    """What the fit had to choose from."""

    table: RiskTable
    spec: Any
    pooled: Baseline
    bins: Bins
    sigmas: tuple[float, ...] | None
    couplings: tuple[Coupling, ...]
    priors: Priors
    proper: bool = False  # a given theta keeps the score that the release had

    @property
    def has_rivals(self) -> bool:
        """Whether there is more than one candidate for sigma or theta."""
        return len(self.couplings) > 1 or len(self.sigmas or ()) > 1

    @property
    def are_open(self) -> bool:
        """Whether other data could have led to another model."""
        return self.has_rivals or not is_linear(self.spec)

    def scores(self) -> Array:
        """The held-out scores, (couplings, sigmas, records)."""
        if not self.has_rivals:
            return np.zeros((1, 1, len(self.table.count)))
        scorer = HeldOutScorer(
            self.table, self.spec, self.pooled, self.bins, self.priors, self.proper
        )
        return scorer.scores(self.sigmas, self.couplings)

    def choose(self, totals: Array) -> tuple[Priors, Coupling]:
        """The winner, from (couplings, sigmas) scores. Its priors fix its sigma."""
        coupling, sigma = best_candidate(totals)
        fixed = self.sigmas[sigma] if self.sigmas else None
        return self.priors._replace(sigma=fixed), self.couplings[coupling]


class LastRefits(NamedTuple):
    """Lets several calls pay for the refits once."""

    kept: dict[tuple[int, int | None], list[Refit]]
    is_seeded: bool  # if not, refits from any seeds will do

    def recall(
        self, new: Iterator[Refit], seeds: Array, table: RiskTable
    ) -> Iterable[Refit]:
        """The refits for these seeds. `new` makes them, if it is run."""
        if len(table.count) > _MOST_RECORDS_KEPT:
            return new
        key = len(seeds), int(seeds[0]) if self.is_seeded else None
        if (found := self.kept.get(key)) is None:
            self.kept.clear()
            found = self.kept[key] = list(new)
        return found


def refits(
    choices: Choices,
    clocks: MarginClocks | None,
    outcomes: Outcomes,
    seeds: Array,
    rng: np.random.Generator,
) -> Iterator[Refit]:
    """Refitted models for as many draws as there are seeds."""
    spec = choices.spec
    for (priors, coupling), count, n_own in _batches(choices, seeds):
        table = choices.table
        if clocks is not None:
            clocks, table = _refit_clocks(clocks, outcomes, rng)
            count = table.count
        pooled = baseline_or(choices.pooled, spec, table, count)
        processes = make_processes(table, spec, pooled, coupling, count)
        posterior, _ = integrate(ProcessLikelihood(processes), priors)
        yield NTRModel(processes, posterior, choices.bins), clocks, n_own


def _batches(
    choices: Choices, seeds: Array
) -> Iterator[tuple[tuple[Priors, Coupling], Array, int]]:
    """Each batch's winner, weights under which it won, and number of draws.

    A limit can hinge on a candidate that wins one time in forty. Choosing is cheap,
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
    for winner, own in seeds_of.items():
        for start in range(0, len(own), size):
            yield winner, weights(own[start]), len(own[start : start + size])


def _refit_clocks(
    clocks: MarginClocks, outcomes: Outcomes, rng: np.random.Generator
) -> tuple[MarginClocks, RiskTable]:
    weighted = replace(outcomes, weight=rng.standard_gamma(outcomes.weight_or_ones))
    margins = clocks.margins
    # Weights can leave a tiny group without an estimate. It keeps the last one.
    with suppress(ValueError):
        margins = fit_margins(margins.spec, weighted, shared=margins.shared)
    readings = on_clocks(outcomes, margins.hazards(outcomes))
    own = sorted_by_group(readings)
    return MarginClocks(margins, clocks.times, own), tally(readings)
