"""The Kaplan-Meier and Nelson-Aalen margins, and what all step functions H share.

The jumps of H, and their influence function, are written out in `risk_sets.py`, and H
along a covariate path in `exposure.py`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from lifelines import (
    BreslowFlemingHarringtonFitter,
    KaplanMeierFitter,
    NelsonAalenFitter,
)

from ..._combinations import Choice, MarginCan, chosen, require_sound
from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import MarginData
from ..._storage.registry import stored
from ..._utils import Array, Index
from ..base import Margin, Names, positions_by_stratum
from ..paths import inverse_along_path
from .exposure import Exposure, episodes_until, last_episodes, whole_paths
from .risk_sets import BRESLOW, EFRON, PRODUCT_LIMIT, RiskSets, search, step_keys

_Self = TypeVar("_Self", bound="NonparametricMargin")
_STOCK = (KaplanMeierFitter, NelsonAalenFitter, BreslowFlemingHarringtonFitter)
# An interval of new data that holds no step is given this increment of H.
_SMALLEST_INCREMENT = 1e-8
# So many events at one time show a coarse clock, where two may tie by chance. A member
# who is censored there has outlived the step. At smaller steps it stands before it, as
# in R's mets.
COARSE_FROM = 3
TAKE_EPISODES = MarginCan.TAKE_LEFT_TRUNCATION | MarginCan.TAKE_PATHS
# Where all at risk fail before others enter, H takes this jump in place of an infinite
# one. Survival is then 0 up to rounding, and survival from a later age is still known.
_JUMP_TO_ZERO = 50.0


def is_stock(fitter: Any) -> bool:
    """Whether `RiskSets.jumps` gives the curve of a user's fitter, or of None."""
    return fitter is None or type(fitter) in _STOCK


def jump_rule(fitter: Any) -> str:
    """The rule for a fitter's jumps. One of unknown kind is close to any."""
    if isinstance(fitter, KaplanMeierFitter | None):
        return PRODUCT_LIMIT
    return EFRON if getattr(fitter, "nelson_aalen_smoothing", True) else BRESLOW


def has_intervals(data: MarginData) -> bool:
    """Whether some failure is interval-censored or left-censored."""
    return data.upper is not None and bool((data.upper < np.inf).any())


def refuse_offset(data: MarginData) -> None:
    """Refuse an offset for a curve that is not one of proportional hazards."""
    if data.offset is not None:
        raise ValueError(
            "Kaplan-Meier, Nelson-Aalen and Turnbull margins take no offset. Use "
            "margins='cox', or margins='spline' for interval-censored times."
        )


def count_strata(data: MarginData, names: Names) -> int:
    """The number of strata, which is 1 where there are none."""
    if data.stratum is None:
        return 1
    earlier = None if data.path is None else data.path.stratum
    highest = 0 if earlier is None else earlier.max(initial=0)
    return max(len(names), data.stratum.max() + 1, highest + 1)


def follow_up_fields(data: MarginData, names: Names) -> dict[str, Any]:
    """The fields of a margin that say how long each stratum was followed."""
    time = data.time
    if data.upper is not None:
        time = np.where(data.upper < np.inf, data.upper, time)
    fields: dict[str, Any] = {"last_time": float(time.max())}
    if data.stratum is not None:
        ends = np.zeros(count_strata(data, names))
        np.maximum.at(ends, data.stratum, time)
        fields |= {"stratum_ends": ends, "stratum_names": names}
    return fields


class Reading(NamedTuple):
    """Where `hazards` reads a baseline for some records."""

    lower: Exposure  # for H at the time, or just before it
    upper: Array  # the event-time index of the upper end; -1 if the copula sees none
    tied: Array
    entry: Exposure | None

    @property
    def step(self) -> Exposure:
        """What lies between the two ends, in each record's last episode."""
        lower, last = self.lower, self.lower.last
        start = lower.stop[last]
        stop = np.where(self.upper < 0, start, self.upper)
        return Exposure(lower.episodes.take(last), lower.risk[last], stop, start)

    def sources(
        self, sensitivities: Sequence[HazardGradient], baseline: Array
    ) -> Iterator[tuple[Exposure, list[Array | None]]]:
        """Each field of the hazards, with every sum's derivative in it."""
        yield self.lower, [gradient.cumulative for gradient in sensitivities]
        if self.entry is not None:
            yield self.entry, [gradient.entry for gradient in sensitivities]
        if (self.upper >= 0).any():
            ended = (self.upper >= 0) & np.isfinite(baseline[self.upper])
            steps = [gradient.increment for gradient in sensitivities]
            yield self.step, [g if g is None else np.where(ended, g, 0) for g in steps]


@stored("StepMargin", renamed={"levels": "cumulative"})
@dataclass(frozen=True, eq=False)
class NonparametricMargin(Margin):
    """H jumps at the `knots`. `cumulative` holds it before the first and after each.

    With strata, both hold one stratum after another. A position in `cumulative` is an
    event-time index, as in `RiskSets`.
    """

    fitter: Any  # the user's, or None for a named margin
    knots: Array
    cumulative: Array
    last_time: float
    _: KW_ONLY
    # By event-time index, whether several events are tied there. None, as in models of
    # release 0.1.0, takes every event as untied.
    tied: Array | None = None
    coarse: Array | None = None  # likewise, for `COARSE_FROM`; None stands for `tied`
    knot_strata: Array | None = None
    stratum_ends: Array | None = None  # each stratum's last time
    stratum_names: Names = ()
    has_density = False
    takes = MarginCan.TAKE_INTERVALS | TAKE_EPISODES

    @classmethod
    def require_suitable(cls, data: MarginData) -> None:
        """Refuse kinds of data that this margin does not take."""
        truncated = data.entry is not None and data.entry.any()
        intervals = has_intervals(data)
        kinds = {Choice.INTERVALS: intervals, Choice.LEFT_TRUNCATION: truncated}
        require_sound(chosen(kinds), cls.takes)

    @property
    def abilities(self) -> MarginCan:
        is_plain = type(self) is NonparametricMargin and is_stock(self.fitter)
        if is_plain and jump_rule(self.fitter) == PRODUCT_LIMIT:  # Kaplan-Meier's curve
            return self.takes | MarginCan.BE_COPULA_GRAPHIC
        return self.takes

    @classmethod
    def fit(
        cls, fitter: Any, data: MarginData, strata: Names = ()
    ) -> NonparametricMargin:
        """Fit the curve of a fitter that `is_stock`; Kaplan-Meier's for None."""
        refuse_offset(data)
        sets = RiskSets(data, count_strata(data, strata))
        jumps = sets.jumps(np.ones(len(sets.weight)), jump_rule(fitter)).size
        return cls.from_jumps(fitter, data, strata, sets, jumps)

    @classmethod
    def from_jumps(
        cls: type[_Self],
        fitter: Any,
        data: MarginData,
        strata: Names,
        sets: RiskSets,
        jumps: Array,
        **fields: Any,
    ) -> _Self:
        """The margin with these jumps at the data's event times."""
        jumps = np.where(np.isinf(jumps) & sets.followed_later, _JUMP_TO_ZERO, jumps)
        fields |= {"tied": sets.n_records > 1, "coarse": sets.n_records >= COARSE_FROM}
        fields |= {"knot_strata": sets.knot_strata}
        fields |= follow_up_fields(sets.episodes, strata)
        return cls(copy.deepcopy(fitter), sets.times, sets.up_to(jumps), **fields)

    @property
    def horizon(self) -> float:
        return self.last_time

    @property
    def breakpoints(self) -> Array:
        return self.knots

    @property
    def falls_to_zero_early(self) -> bool:
        """Whether Kaplan-Meier's curve reaches 0 before some of its records enter."""
        finite = self.cumulative[np.isfinite(self.cumulative)]
        is_capped = np.abs(np.diff(finite) - _JUMP_TO_ZERO) < 1e-9
        return bool(is_capped.any())

    def horizons(self, data: MarginData) -> Array:
        if self.stratum_ends is None:
            return super().horizons(data)
        assert data.stratum is not None
        if data.path is None:
            return self.stratum_ends[data.stratum]
        # A path is known until it first outlasts the stratum that it is in.
        episodes, record = whole_paths(data)
        assert episodes.entry is not None
        ends = np.maximum(self.stratum_ends[episodes.stratum], episodes.entry)
        horizons, outlasts = np.full(len(data.time), np.inf), ends < episodes.time
        np.minimum.at(horizons, record[outlasts], ends[outlasts])
        return horizons

    @property
    def n_strata(self) -> int:
        """The number of strata, which is 1 where there are none."""
        return 1 if self.stratum_ends is None else len(self.stratum_ends)

    @property
    def knot_indices(self) -> Array:
        """The event-time index of each knot."""
        strata = 0 if self.knot_strata is None else self.knot_strata
        return np.arange(len(self.knots)) + strata + 1

    @cached_property
    def _event_times(self) -> Array:
        """The time of each event-time index; NaN for a stratum's first."""
        times = np.full(len(self.cumulative), np.nan)
        times[self.knot_indices] = self.knots
        return times

    def time_index(self, data: MarginData) -> Array:
        """The index of the last event time that each record reached."""
        if self.knot_strata is None:
            return search(self.knots, data.time)
        assert data.stratum is not None
        knots = step_keys(self.knots, self.knot_strata)
        return search(knots, step_keys(data.time, data.stratum)) + data.stratum

    def curves(self, data: MarginData) -> Iterator[tuple[int, Index, Array, Array]]:
        """Each stratum in the data, with its records, its knots and its baseline H."""
        if self.knot_strata is None:
            yield 0, slice(None), self.knots, self.cumulative
            return
        for stratum, where in positions_by_stratum(data):
            start, end = np.searchsorted(self.knot_strata, [stratum, stratum + 1])
            curve = self.cumulative[start + stratum : end + stratum + 1]
            yield stratum, where, self.knots[start:end], curve

    def _risk(self, data: MarginData) -> Array:
        """The relative hazards of records without paths."""
        return np.ones(len(data.time)) if data.offset is None else np.exp(data.offset)

    def exposure(self, data: MarginData, sets: RiskSets | None = None) -> Exposure:
        """The jumps that H holds at each time. The data's `sets` spare a search."""
        if data.path is None:
            reached = self.time_index(data) if sets is None else sets.time_index
            return Exposure(data, self._risk(data), reached)
        if sets is not None and sets.record is not None and data.entry is None:
            episodes, record, stop = sets.episodes, sets.record, sets.time_index
        else:
            episodes, record = episodes_until(data, data.time)
            stop = self.time_index(episodes)
        assert episodes.entry is not None
        last = last_episodes(record)
        if episodes.stratum is None:  # each starts where the one before it stopped
            start = np.where(episodes.entry > 0, np.roll(stop, 1), 0)
        else:
            start = self.time_index(episodes.at(episodes.entry))
        return Exposure(episodes, self._risk(episodes), stop, start, record, last)

    def cumulative_hazard(self, data: MarginData) -> Array:
        return self.exposure(data).cumulative(self.cumulative)

    def cumulative_hazard_table(self, data: MarginData, times: Array) -> Array:
        if data.path is not None or not len(data.time):
            return super().cumulative_hazard_table(data, times)
        result, risk = np.empty((len(data.time), times.shape[-1])), self._risk(data)
        for _, where, knots, curve in self.curves(data):
            some = times if times.ndim == 1 else times[where]
            baseline = curve[np.searchsorted(knots, some, "right")]
            baseline = np.select([some == 0, some == np.inf], [0.0, np.inf], baseline)
            result[where] = risk[where, None] * baseline
        return result

    @cached_property
    def _last_finite(self) -> Array | None:
        """The last index up to each one at which H is finite; None if all are."""
        finite = np.isfinite(self.cumulative)
        indices = np.where(finite, np.arange(len(finite)), 0)
        return None if finite.all() else np.maximum.accumulate(indices)

    def _ends(self, data: MarginData, reached: Array) -> tuple[Array, Array, Array]:
        """The event-time indices between which each record failed, and which are tied.

        `reached` is their `_time_index`. The upper index is -1 where the copula sees no
        upper end.
        """
        before = self._event_times[reached] == data.time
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
            upper[ended] = self.time_index(data.at(data.upper).take(ended))
        return lower, upper, tied

    def _reading(self, data: MarginData, sets: RiskSets | None = None) -> Reading:
        exposure, entry = self.exposure(data, sets), None
        index, upper, tied = self._ends(data, exposure.stop[exposure.last])
        lower = exposure.ending_at(index)
        if data.entry is not None:
            entry = self.exposure(data.at(data.entry))
            at_once = data.entry >= data.time
            entry = entry.ending_at(np.where(at_once, index, entry.stop[entry.last]))
        # Records past the point where a curve reaches 0 get its last finite H.
        if (finite := self._last_finite) is not None:
            lower = lower.moved_to(finite)
            entry = None if entry is None else entry.moved_to(finite)
        return Reading(lower, upper, tied, entry)

    def lower_exposure(self, data: MarginData) -> Exposure:
        """The jumps that the cumulative hazard of `hazards` holds."""
        return self._reading(data).lower

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        cumulative = self.hazards(data).cumulative
        return cumulative, cumulative

    def hazards(self, data: MarginData) -> Hazards:
        """An untied event is at the left limit H(t-), and a tied one spans its step.

        There is no density, as `no_density` says. A pseudo-likelihood leaves out the
        factor f = h exp(-H), so `log_hazard` holds what makes that 1, which is H.
        """
        reading, increment, entry = self._reading(data), None, None
        cumulative, tied = reading.lower.cumulative(self.cumulative), reading.tied
        if data.upper is not None or tied.any():
            increment = reading.step.by_episode(self.cumulative)
            if data.upper is not None and data.path is not None:
                ended = data.upper < np.inf  # an interval may hold a change
                increment[ended] = self.increments(data.take(ended), cumulative[ended])
            increment = np.where(increment > 0, increment, _SMALLEST_INCREMENT)
            increment[reading.upper < 0] = np.inf
        if reading.entry is not None:
            entry = np.minimum(reading.entry.cumulative(self.cumulative), cumulative)
        hazards = Hazards(cumulative, data.event, cumulative, increment, entry)
        return hazards._replace(
            tied=tied if tied.any() else None, no_density=np.ones(len(tied), dtype=bool)
        )

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        if data.path is not None:
            steps = self.cumulative_hazard
            return inverse_along_path(steps, self.inverse, cumulative, data)
        baseline, times = cumulative / self._risk(data), np.empty(len(cumulative))
        for _, where, knots, curve in self.curves(data):
            # A step that lands on the very value must not miss it by rounding.
            passed = np.searchsorted(curve[1:], baseline[where] * (1 - 1e-12))
            times[where] = np.append(knots, np.inf)[passed]
        return times

    def _corners(self, data: MarginData) -> Iterator[tuple[Index, Array, Array]]:
        """Each stratum's records, and the times and finite values that lines join."""
        for _, where, knots, curve in self.curves(data):
            if np.isinf(curve[-1]):
                curve = np.append(curve[:-1], curve[-2] + 1)
            yield where, np.append(0.0, knots), curve

    def _lines(self, data: MarginData) -> Array:
        """The H that `interpolated_inverse` inverts, for records without paths."""
        values, ends = np.empty(len(data.time)), self.horizons(data)
        for where, knots, curve in self._corners(data):
            time, end = data.time[where], np.maximum(ends[where], 1e-100)
            beyond = max(curve[-1], 1e-100) * time / end
            values[where] = np.where(time > end, beyond, np.interp(time, knots, curve))
        return values * self._risk(data)

    def interpolated_inverse(self, cumulative: Array, data: MarginData) -> Array:
        """`inverse` with H linear between the knots, so that draws do not tie."""
        if data.path is not None:
            inverse = self.interpolated_inverse
            return inverse_along_path(self._lines, inverse, cumulative, data)
        baseline, times = cumulative / self._risk(data), np.empty(len(cumulative))
        ends = self.horizons(data)
        for where, knots, curve in self._corners(data):
            within = np.interp(baseline[where], curve, knots)
            beyond = ends[where] * baseline[where] / max(curve[-1], 1e-100)
            times[where] = np.where(baseline[where] > curve[-1], beyond, within)
        return times

    def _parts(
        self, sets: RiskSets, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> Iterator[tuple[int, Exposure, Array]]:
        """The parts sum_i factor_i H_i of the sums Q of `influence`, with Q's row."""
        if not sensitivities:
            return
        reading = self._reading(data, sets)
        for exposure, gradients in reading.sources(sensitivities, self.cumulative):
            for row, gradient in enumerate(gradients):
                if gradient is not None:
                    yield row, exposure, gradient * data.frequencies

    def _through_jumps(self, sets: RiskSets, adjoint: Array) -> Array:
        risk = np.ones(len(sets.weight))
        jumps = sets.jumps(risk, jump_rule(self.fitter))
        return sets.by_record(sets.influence(adjoint, jumps, risk))

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        sets = RiskSets(data, self.n_strata)
        adjoint = np.zeros((len(sensitivities), sets.n_indices))
        for row, exposure, factor in self._parts(sets, data, sensitivities):
            adjoint[row] += exposure.adjoint(sets, factor)
        on_sums = self._through_jumps(sets, adjoint)
        return on_sums[:0], on_sums

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        sets = RiskSets(data, self.n_strata)
        return self._through_jumps(sets, self.exposure(query).jacobian(sets))
