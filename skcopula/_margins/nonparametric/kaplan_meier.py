"""Margins whose cumulative hazard is a step function, and so has no density."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import MarginData
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Margin
from ..lifelines_adapter import nonparametric as step_fitters
from .risk_sets import RiskSets, search, step_keys

# An interval of new data that holds no step is given this width in H.
_NARROWEST = 1e-8
# So many events at one time show a coarse clock, where two may tie by chance. A member
# who is censored there has outlived the step. At smaller steps it stands before it, as
# in R's mets.
_COARSE = 3


def refuse_entry(data: MarginData) -> None:
    """Refuse entry times, under which margins cannot be fitted one by one."""
    if data.entry is not None and data.entry.any():
        raise ValueError(
            "With entry times the margins must be fitted together with the copula, "
            "and Kaplan-Meier, Turnbull and Cox margins have no likelihood for that. "
            "Use margins='spline', which is nearly as flexible."
        )


def has_intervals(data: MarginData) -> bool:
    """Whether some failure is known only to lie in an interval."""
    return data.upper is not None and bool((data.upper < np.inf).any())


def count_strata(data: MarginData, names: tuple[str, ...]) -> int:
    """The number of strata, which is 1 where there are none."""
    return 1 if data.stratum is None else max(len(names), data.stratum.max() + 1)


def stratum_fields(data: MarginData, names: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a `NonparametricMargin` that say how long each stratum was followed."""
    time = data.time
    if data.upper is not None:
        time = np.where(data.upper < np.inf, data.upper, time)
    fields: dict[str, Any] = {"last_time": float(time.max())}
    if data.stratum is not None:
        ends = np.zeros(count_strata(data, names))
        np.maximum.at(ends, data.stratum, time)
        fields |= {"stratum_ends": ends, "stratum_names": names}
    return fields


def step_fields(sets: RiskSets, jumps: Array) -> dict[str, Any]:
    """The fields of a `NonparametricMargin` that hold its steps."""
    return {
        "knots": sets.times,
        "levels": sets.up_to(jumps),
        "tied": sets.n_records > 1,
        "coarse": sets.n_records >= _COARSE,
        "knot_strata": sets.knot_strata,
    }


@stored("StepMargin")
@dataclass(frozen=True, eq=False)
class NonparametricMargin(Margin):
    """H jumps at each of `knots`; `levels` holds it before the first and after each.

    With strata, both hold one stratum after another. A position in `levels` is a slot.
    `fitter` is the user's, or None for a named margin, whose state then stays plain.
    """

    fitter: Any
    knots: Array
    levels: Array
    last_time: float
    _: KW_ONLY
    # By slot, whether the step up to it holds several events. Models that were stored
    # before such steps became intervals have None.
    tied: Array | None = None
    coarse: Array | None = None  # likewise, for `_COARSE`; None stands for `tied`
    knot_strata: Array | None = None
    stratum_ends: Array | None = None  # each stratum's last time
    stratum_names: tuple[str, ...] = ()
    has_density = False

    @classmethod
    def wrap(cls, fitter: Any) -> NonparametricMargin:
        """Take over a fitted nonparametric fitter."""
        times, levels, n_events = step_fitters.read_curve(fitter)
        jumps = levels > np.append(0.0, levels[:-1])
        levels, n_events = np.append(0.0, levels[jumps]), np.append(0, n_events[jumps])
        tied, coarse = n_events >= 2, n_events >= _COARSE
        return cls(fitter, times[jumps], levels, times[-1], tied=tied, coarse=coarse)

    @classmethod
    def fit(
        cls, template: Any, data: MarginData, strata: tuple[str, ...] = ()
    ) -> NonparametricMargin:
        """Fit the curve of a nonparametric fitter, or Kaplan-Meier's for None."""
        refuse_entry(data)
        sets = RiskSets(data, count_strata(data, strata))
        if step_fitters.is_stock(template):
            rule = step_fitters.rule_of(template)
            jumps = sets.jumps(np.ones(len(data.time)), rule).size
        else:
            jumps = step_fitters.custom_jumps(template, data, sets)
        fields = step_fields(sets, jumps) | stratum_fields(data, strata)
        return cls(copy.deepcopy(template), **fields)

    @property
    def horizon(self) -> float:
        return self.last_time

    def horizons(self, data: MarginData) -> Array:
        if self.stratum_ends is None:
            return super().horizons(data)
        return self.stratum_ends[self._strata(data)]

    @property
    def _n_strata(self) -> int:
        return 1 if self.stratum_ends is None else len(self.stratum_ends)

    def _strata(self, data: MarginData) -> Array:
        assert data.stratum is not None
        return data.stratum

    def _slots(self, data: MarginData) -> Array:
        """The slot that holds H at each time."""
        if self.knot_strata is None:
            return search(self.knots, data.time)
        knots, strata = step_keys(self.knots, self.knot_strata), self._strata(data)
        return search(knots, step_keys(data.time, strata)) + strata

    @cached_property
    def _slot_times(self) -> Array:
        """The time at which each slot begins. A stratum's first has none."""
        strata = 0 if self.knot_strata is None else self.knot_strata
        times = np.full(len(self.levels), np.nan)
        times[np.arange(len(self.knots)) + strata + 1] = self.knots
        return times

    def _curve(self, stratum: int) -> tuple[Array, Array]:
        """One stratum's knots and levels."""
        if self.knot_strata is None:
            return self.knots, self.levels
        start, end = np.searchsorted(self.knot_strata, [stratum, stratum + 1])
        return self.knots[start:end], self.levels[start + stratum : end + stratum + 1]

    def _by_stratum(self, data: MarginData) -> list[tuple[int, Any]]:
        """Each stratum that the sample has, and an index of its entries."""
        if self.knot_strata is None:
            return [(0, slice(None))]
        order = np.argsort(self._strata(data), kind="stable")
        strata, starts = np.unique(self._strata(data)[order], return_index=True)
        return list(zip(strata.tolist(), np.split(order, starts)[1:], strict=True))

    def _risk(self, data: MarginData) -> Array:
        return np.ones(len(data.time))

    def cumulative_hazard(self, data: MarginData) -> Array:
        return self.levels[self._slots(data)] * self._risk(data)

    def _ends(self, data: MarginData, reached: Array) -> tuple[Array, Array, Array]:
        """The slots between which each entry failed, and who is at a tied step.

        `reached` are their `_slots`. The second slot is -1 where the copula sees no
        upper end.
        """
        before = self._slot_times[reached] == data.time
        upper, tied = np.full(len(reached), -1), np.zeros(len(reached), dtype=bool)
        if self.tied is not None and self.tied.any():
            coarse = self.tied if self.coarse is None else self.coarse
            tied = before & self.tied[reached] & data.event
            before &= data.event | ~coarse[reached]
            upper[tied] = reached[tied]
        lower = reached - before
        if data.upper is not None:
            ended = data.upper < np.inf
            lower[ended] = reached[ended]
            upper[ended] = self._slots(data.at(data.upper).take(ended))
        # New rows past the point where a curve reaches 0 get its last finite value.
        lower -= np.isinf(self.levels[lower])
        return lower, upper, tied

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        cumulative = self.hazards(data).cumulative
        return cumulative, cumulative

    def hazards(self, data: MarginData) -> Hazards:
        """A lone event is at the left limit of H, and a tied one spans its step."""
        lower, upper, tied = self._ends(data, self._slots(data))
        risk = self._risk(data)
        cumulative, width, entry = self.levels[lower] * risk, None, None
        if data.upper is not None or tied.any():
            width = (self.levels[upper] - self.levels[lower]) * risk
            width = np.where(upper < 0, np.inf, np.where(width > 0, width, _NARROWEST))
        if data.entry is not None:
            entry = self.cumulative_hazard_anywhere(data.at(data.entry))
            entry = np.minimum(entry, cumulative)
        # The density is left out, that is taken as 1, so the log hazard is H.
        hazards = Hazards(cumulative, data.event, cumulative, width, entry)
        return hazards._replace(tied=tied) if tied.any() else hazards

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        baseline, times = cumulative / self._risk(data), np.empty(len(cumulative))
        for stratum, own in self._by_stratum(data):
            knots, levels = self._curve(stratum)
            steps = np.searchsorted(levels[1:], baseline[own])
            times[own] = np.append(knots, np.inf)[steps]
        return times

    def interpolated_inverse(self, cumulative: Array, data: MarginData) -> Array:
        """`inverse` with the jumps spread out, so that draws do not tie."""
        baseline, times = cumulative / self._risk(data), np.empty(len(cumulative))
        ends = self.horizons(data)
        for stratum, own in self._by_stratum(data):
            knots, levels = self._curve(stratum)
            if np.isinf(levels[-1]):
                levels = np.append(levels[:-1], levels[-2] + 1)
            within = np.interp(baseline[own], levels, np.append(0.0, knots))
            beyond = ends[own] * baseline[own] / max(levels[-1], 1e-100)
            times[own] = np.where(baseline[own] > levels[-1], beyond, within)
        return times

    def to_lifelines(
        self, data: MarginData | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        if data is None:
            return self.fitter
        if self.knot_strata is None:
            return self._stratum_fitter(0, data)
        labels = self.stratum_names or range(self._n_strata)
        return {
            labels[stratum]: self._stratum_fitter(stratum, data.take(own))
            for stratum, own in self._by_stratum(data)
        }

    def _stratum_fitter(self, stratum: int, data: MarginData) -> Any:
        return step_fitters.holding_curve(self.fitter, data, *self._curve(stratum))

    def _loads(
        self,
        sets: RiskSets,
        ends: Sequence[Array],
        scale: Array,
        slopes: Sequence[HazardGradient],
    ) -> Array:
        """(k, n_slots): the derivatives of weighted sums in each jump.

        `scale` is each entry's weight times its relative hazard.
        """
        lower, upper = ends[:2]
        ended = (upper >= 0) & np.isfinite(self.levels[upper])
        loads = np.empty((len(slopes), sets.n_slots))
        for row, own in enumerate(slopes):
            loads[row] = sets.onwards(sets.add_up(own.cumulative * scale, lower))
            if own.increment is not None:  # of one step, as the sample has no intervals
                loads[row] += sets.add_up((own.increment * scale)[ended], upper[ended])
        return loads

    def _through_jumps(self, sets: RiskSets, data: MarginData, loads: Array) -> Array:
        risk = self._risk(data)
        jumps = sets.jumps(risk, step_fitters.rule_of(self.fitter))
        return sets.influence(loads, jumps, risk)

    def _query_loads(self, sets: RiskSets, query: MarginData) -> Array:
        """(q, n_slots): the derivatives of H at new times in each jump."""
        loads = np.zeros((len(query.time), sets.n_slots))
        loads[np.arange(len(loads)), self._slots(query)] = self._risk(query)
        return sets.onwards(loads)

    def _risk_sets(self, data: MarginData) -> RiskSets:
        return RiskSets(data, self._n_strata)

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        sets = self._risk_sets(data)
        ends = self._ends(data, sets.slot)
        loads = self._loads(sets, ends, data.frequencies, sensitivities)
        on_sums = self._through_jumps(sets, data, loads)
        return on_sums[:0], on_sums

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        sets = self._risk_sets(data)
        return self._through_jumps(sets, data, self._query_loads(sets, query))
