"""The groups' survival curves on the user's scale of time, whichever model has them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import isqrt
from typing import NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.registry import fit_margins
from ..._numerics.bisection import bisect
from ..._utils import Array, progress
from ...exceptions import NotAvailableError
from .effects.model import EffectsModel
from .effects.regression import Regression
from .levy_copula.model import NTRModel
from .levy_copula.selection import Choices
from .process.kernel import Coupling
from .process.risk_table import RiskTable
from .shared.baselines import baseline_or, is_linear, make_processes
from .shared.bins import log_bin_probability
from .shared.hyperparameters import Priors, ProcessLikelihood, integrate
from .shared.margin_clocks import MarginClocks, on_clocks
from .shared.queries import Queries
from .shared.records import check_readable, groups_of, sorted_by_group, tally

# Pointwise intervals are read from this many drawn numbers at a time.
DRAWS_AT_ONCE = 2**24
LATEST_TIME = 1e100
_RECORDS_AT_ONCE = 2**18
# Each refit may hold a copy of the data, so those of more records are not kept.
_MOST_RECORDS_KEPT = 20_000
# A model, its clocks, and its share of the draws.
Refit = tuple[NTRModel, MarginClocks | None, int]


class Curves(NamedTuple):
    """A fitted model, with what it needs to be fitted again."""

    model: NTRModel | EffectsModel
    choices: Choices
    clocks: MarginClocks | None  # those of a margins step
    training: Outcomes
    last_refits: dict[tuple[int, int | None], list[Refit]]  # several calls share them
    is_seeded: bool  # if not, refits from any seeds will do

    @property
    def table(self) -> RiskTable:
        """The training data, on the user's scale of time."""
        return self.choices.table if self.clocks is None else tally(self.training)

    @property
    def regression(self) -> Regression | None:
        """The covariates' coefficients. With them, curves are those at their means."""
        return self.model.regression if isinstance(self.model, EffectsModel) else None

    def relative_hazards(self, outcomes: Outcomes) -> Array:
        """The factor on each record's hazard; 1 where it has no covariates."""
        if self.regression is None or outcomes.covariates is None:
            return np.ones(len(outcomes.time))
        return self.regression.relative_hazard(outcomes.covariates)

    def log_survival(self, queries: Queries, ratio: Array | None = None) -> Array:
        """The log of the posterior mean of each query's survival.

        `ratio` has the `relative_hazards` of the queries' records.
        """
        if ratio is not None and self.regression is not None:
            assert isinstance(self.model, EffectsModel)
            return self.model.log_survival(queries, ratio)
        return self.model.log_survival(on_their_clocks(self.clocks, queries))

    def log_survival_of(
        self, group: Array, time: Array, ratio: Array | None = None
    ) -> Array:
        """The same for each record alone. The arrays are broadcast together."""
        if ratio is not None and self.regression is not None:
            group, time, ratio = np.broadcast_arrays(group, time, ratio)
            result = np.empty(group.size)
            for start in range(0, group.size, _RECORDS_AT_ONCE):
                part = slice(start, start + _RECORDS_AT_ONCE)
                queries = Queries.marginal(group.flat[part], time.flat[part])
                result[part] = self.log_survival(queries, ratio.flat[part])
            return result.reshape(group.shape)
        queries, which = Queries.distinct(group, time)
        return self.log_survival(queries)[which]

    def time_at(
        self,
        group: Array,
        hazard: Array,
        end: float = LATEST_TIME,
        n_steps: int = 64,
        ratio: Array | None = None,
    ) -> Array:
        """When each mean curve first falls to exp(-hazard); inf if not by `end`."""
        group, hazard = np.broadcast_arrays(group, hazard)
        knots = self.table.knots

        def falls_short(time: Array) -> Array:
            is_reached = -self.log_survival_of(group, time, ratio) >= hazard
            return ~is_reached

        # The bisection is in log time.
        start = np.full(group.shape, np.log(1e-12 * min(knots[0], end)))
        bracket = bisect(lambda x: falls_short(np.exp(x)), start, np.log(end), n_steps)
        low, high = np.exp(bracket)
        # Curves jump at the training times, which must come out exactly. A margin's
        # clock reaches them a little early, as it aligns values within rounding.
        knot = knots[np.searchsorted(knots, low, side="right")]
        times = np.where(knot <= high * (1 + 1e-9), knot, np.minimum(high, end))
        return np.where(falls_short(np.array(end)), np.inf, times)

    def medians(self) -> Array:
        """Each group's median; inf if it lies past everyone's follow-up."""
        group = np.arange(self.model.n_groups)
        end = self.table.time.max(initial=1e-100)
        return self.time_at(group, np.log(2), end, ratio=np.ones(len(group)))

    def draw_with_coefficients(
        self, queries: Queries, n_draws: int, refit: bool, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """`draw_hazards`, and the (draws, p) coefficients that go with them."""
        model, regression = self.model, self.regression
        if regression is None or not isinstance(model, EffectsModel):
            hazards = self.draw_hazards(queries, n_draws, refit, rng)
            return hazards, np.empty((n_draws, 0))
        errors = refit * regression.draw_errors(n_draws, rng)
        hazards = model.draw_hazards(queries, n_draws, rng, refit, errors)
        return hazards, regression.coef + errors

    def draw_hazards(
        self, queries: Queries, n_draws: int, refit: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the queries' cumulative hazards jointly, (draws, queries)."""
        if self.regression is not None:
            return self.draw_with_coefficients(queries, n_draws, refit, rng)[0]
        if isinstance(self.model, EffectsModel):
            return self.model.draw_hazards(queries, n_draws, rng, refit)
        parts: Iterable[Refit] = [(self.model, self.clocks, n_draws)]
        is_fitted = self.choices.n_candidates > 1 or not is_linear(self.choices.spec)
        if refit and (self.clocks or is_fitted):
            seeds = rng.integers(2**63, size=n_draws)
            parts = refits(self.choices, self.clocks, self.training, seeds, rng)
            # Refits of clocks draw from `rng` as they go, so they cannot be kept.
            if not self.clocks and len(self.table.count) <= _MOST_RECORDS_KEPT:
                key = n_draws, int(seeds[0]) if self.is_seeded else None
                if (kept := self.last_refits.get(key)) is None:
                    self.last_refits.clear()
                    kept = self.last_refits[key] = list(parts)
                parts = kept
        hazards = [
            model.draw_hazards(on_their_clocks(clocks, queries), size, rng)
            for model, clocks, size in parts
        ]
        # Refits come sorted by model, and any part of the draws must be a fair sample.
        return rng.permutation(np.vstack(hazards))

    def log_scores(self, outcomes: Outcomes) -> Array:
        """The log probability of each record's bin, given survival to its entry."""
        check_readable(outcomes)
        if not len(self.model.bins.edges[0]):
            raise ValueError(
                "The score's time bins come from the training data, and there were "
                "none. Fit the model to some observations first."
            )
        if self.regression is not None and outcomes.covariates is None:
            raise NotAvailableError(
                "The score needs the members' covariates, which a wide table lacks. "
                "Pass their records to the score of the ClusteredSurvivalModel."
            )
        entry = outcomes.entry
        entry = np.zeros(len(outcomes.time)) if entry is None else entry
        kept = outcomes.time > entry
        group, time, entry = groups_of(outcomes)[kept], outcomes.time[kept], entry[kept]
        if self.clocks is not None:
            time = self.clocks.cumulative_hazard(group, time)
            entry = self.clocks.cumulative_hazard(group, entry)
        lower, upper = self.model.bins.bounds(group, time, outcomes.event[kept])
        ends = np.array([entry, np.maximum(lower, entry), upper])
        # The ends are on any margins' clocks already.
        at_entry, at_lower, at_upper = self._replace(clocks=None).log_survival_of(
            group, ends, self.relative_hazards(outcomes)[kept]
        )
        scores = np.zeros(len(kept))
        scores[kept] = log_bin_probability(at_lower - at_entry, at_lower - at_upper)
        return scores


def on_their_clocks(clocks: MarginClocks | None, queries: Queries) -> Queries:
    """The queries as the posterior reads them, after any margins step."""
    if clocks is None:
        return queries
    return queries._replace(time=clocks.cumulative_hazard(queries.group, queries.time))


def refits(
    choices: Choices,
    clocks: MarginClocks | None,
    outcomes: Outcomes,
    seeds: Array,
    rng: np.random.Generator,
) -> Iterator[Refit]:
    """Refitted models for as many draws as there are seeds.

    The baseline, sigma and theta are fitted to the data, and a posterior that takes
    them as known is too narrow. So each batch of draws refits them under the weights of
    a Bayesian bootstrap (Rubin 1981). The posterior given them reads the data
    unweighted: weights there would count the sampling error twice, and repeated rows
    would pass for ties.
    """
    spec = choices.spec
    bar = iter(progress(seeds, len(seeds), "Refits"))  # it counts the draws
    for (priors, coupling), count, n_draws in _batches(choices, seeds):
        table = choices.table
        if clocks is not None:
            clocks, table = _refit_clocks(clocks, outcomes, rng)
            count = table.count
        pooled = baseline_or(choices.pooled, spec, table, count)
        processes = make_processes(table, spec, pooled, coupling, count)
        posterior, _ = integrate(ProcessLikelihood(processes), priors)
        yield NTRModel(processes, posterior, choices.bins), clocks, n_draws
        for _ in range(n_draws):
            next(bar)
    next(bar, None)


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
