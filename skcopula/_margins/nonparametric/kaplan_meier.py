"""Margins whose cumulative hazard is a step function, and so has no density."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._data.hazards import Hazards, Slopes
from ..._data.outcomes import Sample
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


def refuse_entry(sample: Sample) -> None:
    """Refuse entry times, under which margins cannot be fitted one by one."""
    if sample.entry is not None and sample.entry.any():
        raise ValueError(
            "With entry times the margins must be fitted together with the copula, "
            "and Kaplan-Meier, Turnbull and Cox margins have no likelihood for that. "
            "Use margins='spline', which is nearly as flexible."
        )


def has_intervals(sample: Sample) -> bool:
    """Whether some failure is known only to lie in an interval."""
    return sample.upper is not None and bool((sample.upper < np.inf).any())


def count_strata(sample: Sample, names: tuple[str, ...]) -> int:
    """The number of strata, which is 1 where there are none."""
    return 1 if sample.stratum is None else max(len(names), sample.stratum.max() + 1)


def stratum_fields(sample: Sample, names: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a `StepMargin` that say how long each stratum was followed."""
    time = sample.time
    if sample.upper is not None:
        time = np.where(sample.upper < np.inf, sample.upper, time)
    fields: dict[str, Any] = {"last_time": float(time.max())}
    if sample.stratum is not None:
        ends = np.zeros(count_strata(sample, names))
        np.maximum.at(ends, sample.stratum, time)
        fields |= {"stratum_ends": ends, "stratum_names": names}
    return fields


def step_fields(sets: RiskSets, jumps: Array) -> dict[str, Any]:
    """The fields of a `StepMargin` that hold its steps."""
    return {
        "knots": sets.times,
        "levels": sets.up_to(jumps),
        "tied": sets.n_records > 1,
        "coarse": sets.n_records >= _COARSE,
        "knot_strata": sets.knot_strata,
    }


@dataclass(frozen=True, eq=False)
class StepMargin(Margin):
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
    def wrap(cls, fitter: Any) -> StepMargin:
        """Take over a fitted nonparametric fitter."""
        times, levels, n_events = step_fitters.read_curve(fitter)
        jumps = levels > np.append(0.0, levels[:-1])
        levels, n_events = np.append(0.0, levels[jumps]), np.append(0, n_events[jumps])
        tied, coarse = n_events >= 2, n_events >= _COARSE
        return cls(fitter, times[jumps], levels, times[-1], tied=tied, coarse=coarse)

    @classmethod
    def fit(
        cls, template: Any, sample: Sample, strata: tuple[str, ...] = ()
    ) -> StepMargin:
        """Fit the curve of a nonparametric fitter, or Kaplan-Meier's for None."""
        refuse_entry(sample)
        sets = RiskSets(sample, count_strata(sample, strata))
        if step_fitters.is_stock(template):
            rule = step_fitters.rule_of(template)
            jumps = sets.jumps(np.ones(len(sample.time)), rule).size
        else:
            jumps = step_fitters.custom_jumps(template, sample, sets)
        fields = step_fields(sets, jumps) | stratum_fields(sample, strata)
        return cls(copy.deepcopy(template), **fields)

    @property
    def horizon(self) -> float:
        return self.last_time

    def horizons(self, sample: Sample) -> Array:
        if self.stratum_ends is None:
            return super().horizons(sample)
        return self.stratum_ends[self._strata(sample)]

    @property
    def _n_strata(self) -> int:
        return 1 if self.stratum_ends is None else len(self.stratum_ends)

    def _strata(self, sample: Sample) -> Array:
        assert sample.stratum is not None
        return sample.stratum

    def _slots(self, sample: Sample) -> Array:
        """The slot that holds H at each time."""
        if self.knot_strata is None:
            return search(self.knots, sample.time)
        knots, strata = step_keys(self.knots, self.knot_strata), self._strata(sample)
        return search(knots, step_keys(sample.time, strata)) + strata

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

    def _by_stratum(self, sample: Sample) -> list[tuple[int, Any]]:
        """Each stratum that the sample has, and an index of its entries."""
        if self.knot_strata is None:
            return [(0, slice(None))]
        order = np.argsort(self._strata(sample), kind="stable")
        strata, starts = np.unique(self._strata(sample)[order], return_index=True)
        return list(zip(strata.tolist(), np.split(order, starts)[1:], strict=True))

    def _risk(self, sample: Sample) -> Array:
        return np.ones(len(sample.time))

    def cumulative_hazard(self, sample: Sample) -> Array:
        return self.levels[self._slots(sample)] * self._risk(sample)

    def _ends(self, sample: Sample, reached: Array) -> tuple[Array, Array, Array]:
        """The slots between which each entry failed, and who is at a tied step.

        `reached` are their `_slots`. The second slot is -1 where the copula sees no
        upper end.
        """
        before = self._slot_times[reached] == sample.time
        upper, tied = np.full(len(reached), -1), np.zeros(len(reached), dtype=bool)
        if self.tied is not None and self.tied.any():
            coarse = self.tied if self.coarse is None else self.coarse
            tied = before & self.tied[reached] & sample.event
            before &= sample.event | ~coarse[reached]
            upper[tied] = reached[tied]
        lower = reached - before
        if sample.upper is not None:
            ended = sample.upper < np.inf
            lower[ended] = reached[ended]
            upper[ended] = self._slots(sample.at(sample.upper).take(ended))
        # New rows past the point where a curve reaches 0 get its last finite value.
        lower -= np.isinf(self.levels[lower])
        return lower, upper, tied

    def likelihood_terms(self, sample: Sample) -> tuple[Array, Array]:
        cumulative = self.hazards(sample).cumulative
        return cumulative, cumulative

    def hazards(self, sample: Sample) -> Hazards:
        """A lone event is at the left limit of H, and a tied one spans its step."""
        lower, upper, tied = self._ends(sample, self._slots(sample))
        risk = self._risk(sample)
        cumulative, width, entry = self.levels[lower] * risk, None, None
        if sample.upper is not None or tied.any():
            width = (self.levels[upper] - self.levels[lower]) * risk
            width = np.where(upper < 0, np.inf, np.where(width > 0, width, _NARROWEST))
        if sample.entry is not None:
            entry = self.cumulative_hazard_anywhere(sample.at(sample.entry))
            entry = np.minimum(entry, cumulative)
        # The density is left out, that is taken as 1, so the log hazard is H.
        hazards = Hazards(cumulative, sample.event, cumulative, width, entry)
        return hazards._replace(tied=tied) if tied.any() else hazards

    def inverse(self, cumulative: Array, sample: Sample) -> Array:
        baseline, times = cumulative / self._risk(sample), np.empty(len(cumulative))
        for stratum, own in self._by_stratum(sample):
            knots, levels = self._curve(stratum)
            steps = np.searchsorted(levels[1:], baseline[own])
            times[own] = np.append(knots, np.inf)[steps]
        return times

    def spread_inverse(self, cumulative: Array, sample: Sample) -> Array:
        """`inverse` with the jumps spread out, so that draws do not tie."""
        baseline, times = cumulative / self._risk(sample), np.empty(len(cumulative))
        ends = self.horizons(sample)
        for stratum, own in self._by_stratum(sample):
            knots, levels = self._curve(stratum)
            if np.isinf(levels[-1]):
                levels = np.append(levels[:-1], levels[-2] + 1)
            within = np.interp(baseline[own], levels, np.append(0.0, knots))
            beyond = ends[own] * baseline[own] / max(levels[-1], 1e-100)
            times[own] = np.where(baseline[own] > levels[-1], beyond, within)
        return times

    def to_lifelines(
        self, sample: Sample | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        if sample is None:
            return self.fitter
        if self.knot_strata is None:
            return self._stratum_fitter(0, sample)
        labels = self.stratum_names or range(self._n_strata)
        return {
            labels[stratum]: self._stratum_fitter(stratum, sample.take(own))
            for stratum, own in self._by_stratum(sample)
        }

    def _stratum_fitter(self, stratum: int, sample: Sample) -> Any:
        return step_fitters.holding_curve(self.fitter, sample, *self._curve(stratum))

    def _loads(
        self,
        sets: RiskSets,
        ends: Sequence[Array],
        scale: Array,
        slopes: Sequence[Slopes],
    ) -> Array:
        """(k, n_slots): the derivatives of weighted sums in each jump.

        `scale` is each entry's weight times its relative hazard.
        """
        lower, upper = ends[:2]
        ended = (upper >= 0) & np.isfinite(self.levels[upper])
        loads = np.empty((len(slopes), sets.n_slots))
        for row, own in enumerate(slopes):
            loads[row] = sets.onwards(sets.add_up(own.cumulative * scale, lower))
            if own.width is not None:  # of one step, as the sample has no intervals
                loads[row] += sets.add_up((own.width * scale)[ended], upper[ended])
        return loads

    def _through_jumps(self, sets: RiskSets, sample: Sample, loads: Array) -> Array:
        risk = self._risk(sample)
        jumps = sets.jumps(risk, step_fitters.rule_of(self.fitter))
        return sets.influence(loads, jumps, risk)

    def _query_loads(self, sets: RiskSets, query: Sample) -> Array:
        """(q, n_slots): the derivatives of H at new times in each jump."""
        loads = np.zeros((len(query.time), sets.n_slots))
        loads[np.arange(len(loads)), self._slots(query)] = self._risk(query)
        return sets.onwards(loads)

    def _risk_sets(self, sample: Sample) -> RiskSets:
        return RiskSets(sample, self._n_strata)

    def influence(
        self, sample: Sample, sensitivities: Sequence[Slopes]
    ) -> tuple[Array, Array]:
        sets = self._risk_sets(sample)
        ends = self._ends(sample, sets.slot)
        loads = self._loads(sets, ends, sample.frequencies, sensitivities)
        on_sums = self._through_jumps(sets, sample, loads)
        return on_sums[:0], on_sums

    def hazard_influence(self, sample: Sample, query: Sample) -> Array:
        sets = self._risk_sets(sample)
        return self._through_jumps(sets, sample, self._query_loads(sets, query))
