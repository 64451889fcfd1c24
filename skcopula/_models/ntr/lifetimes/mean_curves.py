"""The posterior predictive curves, of one member and of one member from each group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np

from ...._copulas.numerics.poisson_binomial import chances, tail
from ...._data.outcomes import Outcomes
from ...._inference.lifetimes.base import Breakpoints
from ...._utils import Array, chunks
from ..curves import Curves, on_their_clocks
from ..effects.model import EffectsModel
from ..process.risk_table import RiskTable
from ..shared.queries import Queries
from ..shared.records import groups_of

# Groups that share jumps have their k-th failure from at most this many joint curves.
MOST_SUBSETS = 255


@dataclass(frozen=True, eq=False)
class MeanCurves:
    """What a distribution's estimates are read from."""

    curves: Curves

    def __eq__(self, other: object) -> bool:
        # A pipeline joins its steps anew at each call, around the same posterior.
        return isinstance(other, MeanCurves) and other.curves.model is self.curves.model

    def __hash__(self) -> int:
        return id(self.curves.model)

    @cached_property
    def table(self) -> RiskTable:
        return self.curves.table

    @cached_property
    def end(self) -> float:
        """The end of everyone's follow-up. Past it the curves are the prior's."""
        return float(self.table.time.max(initial=0.0))

    def breakpoints(self, group: Array) -> Breakpoints:
        """Where the risk sets change that the groups' curves depend on."""
        if self.curves.model.shares_jumps and self.curves.clocks is None:
            return Breakpoints(self.table.knots[:-1])
        groups, back = np.unique(group, return_inverse=True)
        changes = [*map(self._changes, groups.tolist())]
        by_group = np.zeros((len(changes), max(map(len, changes), default=0)))
        for row, knots in zip(by_group, changes, strict=True):
            row[: len(knots)] = knots
        return Breakpoints(np.empty(0), by_group[back])

    def _changes(self, group: int) -> Array:
        """One group's breakpoints. After a margins step they lie on its clock."""
        table, clocks = self.curves.choices.table, self.curves.clocks
        knots = table.knots[:-1]
        if not self.curves.model.shares_jumps:
            records = table.records_of(group)
            knots = np.union1d(table.time[records], table.entry_time[records])
        return knots if clocks is None else clocks.around(group, knots)

    def hazards(
        self, records: Outcomes, times: Array, since: Array | None = None
    ) -> Array:
        """The records' (r, k) -log S(t), or -log S(t) / S(since) from (r,) times."""
        group, ratio = groups_of(records), self.curves.relative_hazards(records)
        hazards = -self.curves.log_survival_of(group[:, None], times, ratio[:, None])
        if since is None:
            return hazards
        return hazards + self.curves.log_survival_of(group, since, ratio)[:, None]

    def fewer_failures(self, records: Outcomes, times: Array, k: int) -> Array:
        """The chance that under k new members, each of its own group, fail by times."""
        group, ratio = groups_of(records), self.curves.relative_hazards(records)
        if k == 1 or self.curves.model.shares_jumps:
            return self._by_inclusion_exclusion(group, ratio, times, k)
        # The groups are independent given the hyperparameters.
        result, model = np.empty(len(times)), self.curves.model
        for part in chunks(len(times), len(group) * model.hyperparameters.A[0].size):
            queries = Queries.marginal(group[:, None], times[part])
            queries = on_their_clocks(self.curves.clocks, queries)
            if isinstance(model, EffectsModel) and model.regression is not None:
                each = ratio.repeat(len(times[part]))
                hazards, weight = model.independent_hazards(queries, each)
            else:
                hazards, weight = model.independent_hazards(queries)
            hazards = hazards.reshape(len(group), -1, len(weight))
            result[part] = fewer_failures(hazards, k) @ weight
        return np.minimum(result, 1.0)

    def _by_inclusion_exclusion(
        self, group: Array, ratio: Array, times: Array, k: int
    ) -> Array:
        """With S_j the sum of the joint survival of all subsets of j of the d members,

        P(at least r survive) = sum_{j >= r} (-1)^(j - r) C(j - 1, r - 1) S_j.
        """
        total, r = np.zeros(len(times)), len(group) - k + 1
        for size in range(r, len(group) + 1):
            subsets = np.array(list(combinations(range(len(group)), size)))
            factor = (-1) ** (size - r) * comb(size - 1, r - 1)
            for part in chunks(len(times), subsets.size):
                members, at = np.broadcast_arrays(subsets, times[part, None, None])
                members, owner = members.ravel(), np.arange(members.size) // size
                queries = Queries(group[members], at.ravel(), owner, owner[-1] + 1)
                joint = np.exp(self.curves.log_survival(queries, ratio[members]))
                total[part] += factor * joint.reshape(-1, len(subsets)).sum(axis=1)
        return np.clip(total, 0.0, 1.0)

    def check_failure(self, size: int, k: int) -> None:
        """Refuse a k-th failure among `size` members that would take too long."""
        n_subsets = sum(comb(size, failed) for failed in range(k))
        if self.curves.model.shares_jumps and n_subsets > MOST_SUBSETS:
            raise ValueError(
                f"With a theta above 0, failure {k} among {size} groups sums the joint "
                f"survival of {n_subsets:,} subsets of them, above the limit of "
                f"{MOST_SUBSETS}. Ask for an earlier failure, or fit with the default "
                "theta='auto' and group effects, which have no limit."
            )


def fewer_failures(hazards: Array, k: int) -> Array:
    """The chance of under k failures among independent members, on the first axis."""
    fail, survive = chances(np.maximum(hazards, 0.0).reshape(len(hazards), 1, -1), None)
    each_once = np.ones((len(hazards), 1), dtype=int)
    fewer = tail(fail, survive, each_once, np.array([k]), reached=False)
    return fewer.reshape(hazards.shape[1:])
