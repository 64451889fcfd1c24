"""The Kaplan-Meier and Nelson-Aalen margins, and what all step functions H share.

The jumps of H, and their influence function, are written out in `risk_sets.py`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeVar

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
from .risk_sets import BRESLOW, EFRON, PRODUCT_LIMIT, RiskSets, search, step_keys

_Self = TypeVar("_Self", bound="NonparametricMargin")
_STOCK = (KaplanMeierFitter, NelsonAalenFitter, BreslowFlemingHarringtonFitter)
# An interval of new data that holds no step is given this increment of H.
_SMALLEST_INCREMENT = 1e-8
# So many events at one time show a coarse clock, where two may tie by chance. A member
# who is censored there has outlived the step. At smaller steps it stands before it, as
# in R's mets.
COARSE_FROM = 3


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


def count_strata(data: MarginData, names: Names) -> int:
    """The number of strata, which is 1 where there are none."""
    return 1 if data.stratum is None else max(len(names), data.stratum.max() + 1)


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
    takes = MarginCan.TAKE_INTERVALS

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
        sets = RiskSets(data, count_strata(data, strata))
        jumps = sets.jumps(np.ones(len(data.time)), jump_rule(fitter)).size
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
        fields |= {"tied": sets.n_records > 1, "coarse": sets.n_records >= COARSE_FROM}
        fields |= {"knot_strata": sets.knot_strata, **follow_up_fields(data, strata)}
        return cls(copy.deepcopy(fitter), sets.times, sets.up_to(jumps), **fields)

    @property
    def horizon(self) -> float:
        return self.last_time

    def horizons(self, data: MarginData) -> Array:
        if self.stratum_ends is None:
            return super().horizons(data)
        assert data.stratum is not None
        return self.stratum_ends[data.stratum]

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

    def _time_index(self, data: MarginData) -> Array:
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
        return np.ones(len(data.time))

    def cumulative_hazard(self, data: MarginData) -> Array:
        return self.cumulative[self._time_index(data)] * self._risk(data)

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
            upper[ended] = self._time_index(data.at(data.upper).take(ended))
        # New records past the point where a curve reaches 0 get its last finite H.
        lower -= np.isinf(self.cumulative[lower])
        return lower, upper, tied

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        cumulative = self.hazards(data).cumulative
        return cumulative, cumulative

    def hazards(self, data: MarginData) -> Hazards:
        """An untied event is at the left limit H(t-), and a tied one spans its step.

        There is no density, as `no_density` says. A pseudo-likelihood leaves out the
        factor f = h exp(-H), so `log_hazard` holds what makes that 1, which is H.
        """
        lower, upper, tied = self._ends(data, self._time_index(data))
        risk = self._risk(data)
        cumulative, increment, entry = self.cumulative[lower] * risk, None, None
        if data.upper is not None or tied.any():
            increment = (self.cumulative[upper] - self.cumulative[lower]) * risk
            increment = np.where(increment > 0, increment, _SMALLEST_INCREMENT)
            increment[upper < 0] = np.inf
        if data.entry is not None:
            entry = self.cumulative_hazard_anywhere(data.at(data.entry))
            entry = np.minimum(entry, cumulative)
        hazards = Hazards(cumulative, data.event, cumulative, increment, entry)
        return hazards._replace(
            tied=tied if tied.any() else None, no_density=np.ones(len(risk), dtype=bool)
        )

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        baseline, times = cumulative / self._risk(data), np.empty(len(cumulative))
        for _, where, knots, curve in self.curves(data):
            steps = np.searchsorted(curve[1:], baseline[where])
            times[where] = np.append(knots, np.inf)[steps]
        return times

    def interpolated_inverse(self, cumulative: Array, data: MarginData) -> Array:
        """`inverse` with H linear between the knots, so that draws do not tie."""
        baseline, times = cumulative / self._risk(data), np.empty(len(cumulative))
        ends = self.horizons(data)
        for _, where, knots, curve in self.curves(data):
            if np.isinf(curve[-1]):
                curve = np.append(curve[:-1], curve[-2] + 1)
            within = np.interp(baseline[where], curve, np.append(0.0, knots))
            beyond = ends[where] * baseline[where] / max(curve[-1], 1e-100)
            times[where] = np.where(baseline[where] > curve[-1], beyond, within)
        return times

    def _adjoint(
        self,
        sets: RiskSets,
        lower: Array,
        upper: Array,
        weighted: Array,
        sensitivities: Sequence[HazardGradient],
    ) -> Array:
        """(k, n_indices): dQ/d(dH_j), for the sums Q of `influence`.

        A record's H holds every jump up to `lower`, and its increment the one jump at
        `upper`, as the fitted data have no intervals. `weighted` is w_i r_i.
        """
        ended = (upper >= 0) & np.isfinite(self.cumulative[upper])
        adjoint = np.empty((len(sensitivities), sets.n_indices))
        for row, gradient in zip(adjoint, sensitivities, strict=True):
            row[:] = sets.onwards(sets.add_up(gradient.cumulative * weighted, lower))
            if gradient.increment is not None:
                row += sets.add_up((gradient.increment * weighted)[ended], upper[ended])
        return adjoint

    def _query_adjoint(self, sets: RiskSets, query: MarginData) -> Array:
        """(q, n_indices): dH(t | x)/d(dH_j), which is r(x) if t_j <= t, else 0."""
        adjoint = np.zeros((len(query.time), sets.n_indices))
        adjoint[np.arange(len(adjoint)), self._time_index(query)] = self._risk(query)
        return sets.onwards(adjoint)

    def _through_jumps(self, sets: RiskSets, adjoint: Array) -> Array:
        risk = np.ones(len(sets.weight))
        return sets.influence(adjoint, sets.jumps(risk, jump_rule(self.fitter)), risk)

    def influence(
        self, data: MarginData, sensitivities: Sequence[HazardGradient]
    ) -> tuple[Array, Array]:
        sets = RiskSets(data, self.n_strata)
        lower, upper, _ = self._ends(data, sets.time_index)
        adjoint = self._adjoint(sets, lower, upper, data.frequencies, sensitivities)
        on_sums = self._through_jumps(sets, adjoint)
        return on_sums[:0], on_sums

    def hazard_influence(self, data: MarginData, query: MarginData) -> Array:
        sets = RiskSets(data, self.n_strata)
        return self._through_jumps(sets, self._query_adjoint(sets, query))
