"""Perturb a fitted margin, for the delta method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix, diags, hstack

from .._data.hazards import Hazards
from .._data.outcomes import MarginData, Outcomes
from .._utils import Array
from .base import Margin, ParametricMargin
from .collection import Margins
from .nonparametric.cox import CoxMargin
from .nonparametric.exposure import Exposure, whole_paths
from .nonparametric.kaplan_meier import NonparametricMargin
from .nonparametric.risk_sets import step_keys
from .parametric.separation import SeparatedMargin


def shifted(margin: Margin, shift: Array) -> Margin | None:
    """The margin with its working parameters moved; None if they leave their range.

    Cox's baseline stays where it is for covariates of 0.
    """
    if isinstance(margin, ParametricMargin) and len(shift):
        return margin.with_params(margin.params + shift)
    if isinstance(margin, CoxMargin):
        cumulative = margin.cumulative * np.exp(shift @ (margin.center / margin.scale))
        return replace(margin, params=margin.params + shift, cumulative=cumulative)
    return margin


def without_separation(margin: Margin) -> Margin:
    """The margin with its infinite coefficients set to 0; any other as it is."""
    if isinstance(margin, SeparatedMargin):
        separation, margin = margin.separation, margin.inner
    elif isinstance(margin, CoxMargin) and margin.separation is not None:
        separation = margin.separation
    else:
        return margin
    return shifted(margin, -separation @ (margin.params @ separation)) or margin


def further_separated(margin: Margin) -> Margin:
    """The margin twice as far out where it has no maximum; any other as it is."""
    if isinstance(margin, SeparatedMargin):
        inner, separation = margin.inner, margin.separation
        params = inner.params + separation @ (inner.params @ separation)
        return replace(margin, inner=inner.with_params(params) or inner)
    if isinstance(margin, CoxMargin) and margin.separation is not None:
        shift = margin.separation @ (margin.params @ margin.separation)
        return replace(margin, params=margin.params + shift)
    return margin


def _strata(margin: NonparametricMargin) -> Array:
    if margin.knot_strata is None:
        return np.zeros(len(margin.knots), dtype=int)
    return margin.knot_strata


def _last_knots(
    margin: NonparametricMargin, time: Array, stratum: Array, side: str
) -> Array:
    """The knots that give H at some times or, on the "left", just before them."""
    keys = step_keys(margin.knots, _strata(margin))
    last = np.searchsorted(keys, step_keys(time, stratum), side) - 1  # type: ignore[call-overload]
    reached = last >= 0
    reached[reached] = _strata(margin)[last[reached]] == stratum[reached]
    return np.unique(last[reached])


def _thin(knots: Array, most: int) -> Array:
    """At most so many, closer together at both ends, where H is least smooth."""
    if len(knots) <= most:
        return knots
    last = len(knots) - 1
    near_ends = np.geomspace(1, last, most // 4) - 1
    evenly = np.linspace(0, last, most // 2)
    places = np.concatenate([near_ends, last - near_ends, evenly])
    return knots[np.unique(places.round().astype(int))]


@dataclass(frozen=True, eq=False)
class EvaluationPoints:
    """The knots at which a nonparametric H is perturbed. Shifts are linear between."""

    margin: NonparametricMargin
    knots: Array  # positions in the margin's

    @classmethod
    def of(
        cls,
        margin: NonparametricMargin,
        asked: MarginData,
        times: Array,
        whole: bool,
        most: int,
    ) -> EvaluationPoints:
        """The knots that are read at the records' times and at further `times`.

        So are those where a path changes, and with `whole`, all earlier ones. Past
        `most`, they are thinned.
        """
        ends, changes = [asked.time, asked.upper, asked.entry], []
        if asked.path is not None:
            episodes, record = whole_paths(asked)
            start, stop = episodes.entry, episodes.time
            assert start is not None
            changes = [start, np.where(stop < np.inf, stop, start)]
            ends = [t if t is None else np.clip(t[record], start, stop) for t in ends]
            asked = episodes.at(np.clip(asked.time[record], start, stop))
        stratum = np.zeros(len(asked.time), dtype=int)
        if margin.knot_strata is not None and asked.stratum is not None:
            stratum = asked.stratum
        codes = np.unique(stratum)
        every_time, its_stratum = np.tile(times, len(codes)), codes.repeat(len(times))
        grid = _last_knots(margin, every_time, its_stratum, "right")
        read = [grid, _last_knots(margin, asked.time, stratum, "left")]
        for time in ends + changes:
            if time is not None:
                read.append(_last_knots(margin, time, stratum, "right"))
        if whole:
            early = margin.knots <= times.max(initial=0.0)
            read.append(np.flatnonzero(early & np.isin(_strata(margin), codes)))
        finite = np.flatnonzero(np.isfinite(margin.cumulative[margin.knot_indices]))
        knots = np.intersect1d(np.concatenate(read), finite)
        # No shift may be interpolated from one stratum into the next.
        borders = np.flatnonzero(np.diff(_strata(margin)[knots]))
        at_borders = knots[np.append(borders, borders + 1)]
        kept = [_thin(knots, most), _thin(grid, most), at_borders]
        return cls(margin, np.intersect1d(np.concatenate(kept), knots))

    def union(self, other: EvaluationPoints) -> EvaluationPoints:
        """The knots of two questions to one margin."""
        return replace(self, knots=np.union1d(self.knots, other.knots))

    @property
    def query(self) -> MarginData:
        """Records whose H is the baseline's at these knots."""
        margin = self.margin
        query = MarginData.of_times(margin.knots[self.knots])
        if isinstance(margin, CoxMargin):
            typical = margin.center[:, None].repeat(len(self.knots), axis=1)
            query = query._replace(covariates=typical)
        if margin.knot_strata is not None:
            query = query._replace(stratum=margin.knot_strata[self.knots])
        return query

    def moved(self, of_params: Array, of_baseline: Array) -> NonparametricMargin:
        """The margin with its coefficients and its baseline shifted."""
        margin = self.margin
        if isinstance(margin, CoxMargin):
            margin = replace(margin, params=margin.params + of_params)
        if not len(self.knots):
            return margin
        cumulative = margin.cumulative.copy()
        between = np.arange(self.knots[0], self.knots[-1] + 1)
        shift = np.interp(between, self.knots, of_baseline)
        cumulative[margin.knot_indices[between]] += shift
        return replace(margin, cumulative=cumulative)

    @cached_property
    def _interpolation(self) -> csr_matrix:
        """(event-time indices, points): the derivative of `moved` in its shifts."""
        between = np.arange(self.knots[0], self.knots[-1] + 1)
        place = np.interp(between, self.knots, np.arange(len(self.knots)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        shares = np.append(1 - (place - below), place - below)
        places = np.tile(self.margin.knot_indices[between], 2), np.append(below, above)
        shape = len(self.margin.cumulative), len(self.knots)
        return csr_matrix((shares, places), shape)

    def jacobian(self, exposure: Exposure, rows: Array, n_rows: int) -> csr_matrix:
        """(n_rows, points): the derivatives of some records' H, in the given rows."""
        rows, risk, index = rows[exposure.record], exposure.risk, exposure.stop
        if exposure.start is not None:
            rows, risk = np.tile(rows, 2), np.append(risk, -risk)
            index = np.append(index, exposure.start)
        shape = n_rows, len(self.margin.cumulative)
        return csr_matrix((risk, (rows, index)), shape) @ self._interpolation


class BaselineJacobian:
    """The derivatives of records' hazards in the shifts at all evaluation points."""

    def __init__(
        self,
        margins: Margins,
        points: list[EvaluationPoints | None],
        outcomes: Outcomes,
    ) -> None:
        self.points, self.outcomes = points, outcomes
        size = len(outcomes.time)
        # Each record's margin, and its position among that margin's records.
        self.margin, self.position = np.zeros((2, size), dtype=np.intp)
        self.samples = []
        serving = margins.serving(outcomes, np.ones(size, dtype=bool))
        for j, (_, where, data) in enumerate(serving):
            self.margin[where], self.position[where] = j, np.arange(len(data.time))
            self.samples.append(data)

    def at(self, records: Array, time: Array, observed: bool = False) -> csr_matrix:
        """Those of some records' H, each at a time. They are 0 at 0 and at inf.

        With `observed`, H is that of `Margin.hazards`, which may be a left limit.
        """
        inside, columns = (time > 0) & (time < np.inf), []
        for j, points in enumerate(self.points):
            if points is None:
                continue
            rows = np.flatnonzero(inside & (self.margin[records] == j))
            if not (len(rows) and len(points.knots)):
                columns.append(csr_matrix((len(records), len(points.knots))))
                continue
            data = self.samples[j].take(self.position[records[rows]])
            if observed:
                exposure = points.margin.lower_exposure(data)
            else:
                exposure = points.margin.exposure(data.at(time[rows]))
            columns.append(points.jacobian(exposure, rows, len(records)))
        return hstack(columns, "csr")

    def of_history(
        self, history: Hazards, waiting: Array
    ) -> tuple[csr_matrix, csr_matrix]:
        """Those of the lower ends and the increments that `JointModel.history` has."""
        outcomes = self.outcomes
        records, time = np.arange(len(outcomes.time)), outcomes.time
        lower = self.at(records, waiting * time)
        lower += self.at(records, ~waiting * time, observed=True)
        if history.increment is None:
            return lower, csr_matrix(lower.shape)
        end = time  # a tied event spans its step
        if outcomes.upper is not None:
            end = np.where(outcomes.event, time, outcomes.upper)
        bounded = diags(1.0 * np.isfinite(history.increment), format="csr")
        increment = bounded @ (self.at(records, end) - lower)
        increment.eliminate_zeros()
        return lower, increment
