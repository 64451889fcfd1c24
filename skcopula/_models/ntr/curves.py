"""The groups' survival curves on the user's scale of time, whichever model has them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._numerics.bisection import bisect
from ..._utils import Array
from .effects.model import EffectsModel
from .levy_copula.model import NTRModel
from .levy_copula.refits import LastRefits, Refit, refits
from .levy_copula.selection import Choices
from .process.risk_table import RiskTable
from .shared.bins import log_bin_probability
from .shared.margin_clocks import MarginClocks
from .shared.queries import Queries
from .shared.records import check_readable, groups_of, tally

# Pointwise intervals are read from this many drawn numbers at a time.
DRAWS_AT_ONCE = 2**24
LATEST_TIME = 1e100


class Curves(NamedTuple):
    """A fitted model, with what it needs to be fitted again."""

    model: NTRModel | EffectsModel
    choices: Choices
    clocks: MarginClocks | None  # those of a margins step
    training: Outcomes
    last_refits: LastRefits

    @property
    def table(self) -> RiskTable:
        """The training data, on the user's scale of time."""
        return self.choices.table if self.clocks is None else tally(self.training)

    def log_survival(self, queries: Queries) -> Array:
        """The log of the posterior mean of each query's survival."""
        return self.model.log_survival(_on(self.clocks, queries))

    def log_survival_of(self, group: Array, time: Array) -> Array:
        """The same for each group alone. The arrays are broadcast together."""
        queries, which = Queries.distinct(group, time)
        return self.log_survival(queries)[which]

    def time_at(
        self, group: Array, hazard: Array, end: float = LATEST_TIME, n_steps: int = 64
    ) -> Array:
        """When each mean curve first falls to exp(-hazard); inf if not by `end`."""
        group, hazard = np.broadcast_arrays(group, hazard)
        knots = self.table.knots

        def falls_short(time: Array) -> Array:
            is_reached = -self.log_survival_of(group, time) >= hazard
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
        return self.time_at(group, np.log(2), self.table.time.max(initial=1e-100))

    def draw_hazards(
        self, queries: Queries, n_draws: int, refit: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the queries' cumulative hazards jointly, (draws, queries)."""
        if isinstance(self.model, EffectsModel):
            return self.model.draw_hazards(queries, n_draws, rng, refit)
        parts: Iterable[Refit] = [(self.model, self.clocks, n_draws)]
        if refit and (self.clocks or self.choices.depend_on_data):
            seeds = rng.integers(2**63, size=n_draws)
            parts = refits(self.choices, self.clocks, self.training, seeds, rng)
            if self.clocks is None:  # else they draw from `rng` as they go
                parts = self.last_refits.recall(parts, seeds, self.choices.table)
        hazards = [
            model.draw_hazards(_on(clocks, queries), size, rng)
            for model, clocks, size in parts
        ]
        # Refits come sorted by model, and any part of the draws must be a fair sample.
        return rng.permutation(np.vstack(hazards))

    def credible_interval(
        self,
        queries: Queries,
        level: float,
        n_draws: int,
        refit: bool,
        rng: np.random.Generator,
        since: Queries | None = None,
    ) -> Array:
        """The equal-tailed credible interval of each query's survival, (2, queries).

        With `since`, the survival is conditional on having outlived those times.
        """
        tails, size = [(1 - level) / 2, (1 + level) / 2], DRAWS_AT_ONCE // n_draws
        bounds = np.empty((2, queries.n_queries))
        for start in range(0, queries.n_queries, size):
            part = slice(start, start + size)
            asked = queries.take(part)
            if since is not None:
                asked = asked.followed_by(since.take(part))
            hazards = self.draw_hazards(asked, n_draws, refit, rng)
            if since is not None:
                hazards = np.maximum(np.subtract(*np.hsplit(hazards, 2)), 0.0)
            bounds[:, part] = np.quantile(np.exp(-hazards), tails, axis=0)
        return bounds

    def log_scores(self, outcomes: Outcomes) -> Array:
        """The log probability of each record's bin, given survival to its entry."""
        check_readable(outcomes)
        if not len(self.model.bins.edges[0]):
            raise ValueError(
                "The score's time bins come from the training data, and there were "
                "none. Fit the model to some observations first."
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
        queries, which = Queries.distinct(group, ends)
        at_entry, at_lower, at_upper = self.model.log_survival(queries)[which]
        scores = np.zeros(len(kept))
        scores[kept] = log_bin_probability(at_lower - at_entry, at_lower - at_upper)
        return scores


def _on(clocks: MarginClocks | None, queries: Queries) -> Queries:
    if clocks is None:
        return queries
    return queries._replace(time=clocks.cumulative_hazard(queries.group, queries.time))
