"""Move a step margin's curve a little, where a prediction reads it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._data.outcomes import MarginData
from .._utils import Array
from .base import Margin, ParametricMargin
from .nonparametric.cox import CoxMargin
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
        levels = margin.levels * np.exp(shift @ (margin.center / margin.spread))
        return replace(margin, params=margin.params + shift, levels=levels)
    return margin


def released(margin: Margin) -> Margin:
    """The margin brought back from far out, where infinite coefficients are held."""
    if isinstance(margin, SeparatedMargin):
        held, margin = margin.held, margin.inner
    elif isinstance(margin, CoxMargin) and margin.held is not None:
        held = margin.held
    else:
        return margin
    return shifted(margin, -held @ (margin.params @ held)) or margin


def _strata(margin: NonparametricMargin) -> Array:
    if margin.knot_strata is None:
        return np.zeros(len(margin.knots), dtype=int)
    return margin.knot_strata


def _slots(margin: NonparametricMargin) -> Array:
    """Where in `levels` each knot's step ends."""
    return np.arange(len(margin.knots)) + _strata(margin) + 1


def _last_knots(
    margin: NonparametricMargin, time: Array, stratum: Array, side: str
) -> Array:
    """The knots that give H at some times or, on the "left", just before them."""
    keys = step_keys(margin.knots, _strata(margin))
    found = np.searchsorted(keys, step_keys(time, stratum), side) - 1  # type: ignore[call-overload]
    reached = found >= 0
    reached[reached] = _strata(margin)[found[reached]] == stratum[reached]
    return np.unique(found[reached])


def _thin(knots: Array, most: int) -> Array:
    """At most so many, closer together at both ends, where H is least smooth."""
    if len(knots) <= most:
        return knots
    last = len(knots) - 1
    near_ends = np.geomspace(1, last, most // 4) - 1
    places = np.concatenate(
        [near_ends, last - near_ends, np.linspace(0, last, most // 2)]
    )
    return knots[np.unique(places.round().astype(int))]


@dataclass(frozen=True, eq=False)
class EvaluationPoints:
    """Some knots of a step margin. Between them, a shift of H is interpolated."""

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
        """The knots that are read at the entries' own times and at further `times`.

        With `whole`, so are all earlier ones. Past `most`, not all become anchors.
        """
        stratum = np.zeros(len(asked.time), dtype=int)
        if margin.knot_strata is not None and asked.stratum is not None:
            stratum = asked.stratum
        codes = np.unique(stratum)
        grid = _last_knots(
            margin, np.tile(times, len(codes)), codes.repeat(len(times)), "right"
        )
        read = [grid, _last_knots(margin, asked.time, stratum, "left")]
        for time in (asked.time, asked.upper):
            if time is not None:
                read.append(_last_knots(margin, time, stratum, "right"))
        if whole:
            early = margin.knots <= times.max(initial=0.0)
            read.append(np.flatnonzero(early & np.isin(_strata(margin), codes)))
        finite = np.flatnonzero(np.isfinite(margin.levels[_slots(margin)]))
        knots = np.intersect1d(np.concatenate(read), finite)
        # No shift may be interpolated from one stratum into the next.
        borders = np.flatnonzero(np.diff(_strata(margin)[knots]))
        kept = [
            _thin(knots, most),
            _thin(grid, most),
            knots[borders],
            knots[borders + 1],
        ]
        return cls(margin, np.intersect1d(np.concatenate(kept), knots))

    @property
    def query(self) -> MarginData:
        """Members whose H is the baseline's at the anchors."""
        margin = self.margin
        query = MarginData.of_times(margin.knots[self.knots])
        if isinstance(margin, CoxMargin):
            typical = margin.center[:, None].repeat(len(self.knots), axis=1)
            query = query._replace(covariates=typical)
        if margin.knot_strata is not None:
            query = query._replace(stratum=margin.knot_strata[self.knots])
        return query

    def moved(self, of_params: Array, of_levels: Array) -> NonparametricMargin:
        """The margin with its coefficients and its baseline shifted."""
        margin = self.margin
        if isinstance(margin, CoxMargin):
            margin = replace(margin, params=margin.params + of_params)
        if not len(self.knots):
            return margin
        levels = margin.levels.copy()
        between = np.arange(self.knots[0], self.knots[-1] + 1)
        levels[_slots(margin)[between]] += np.interp(between, self.knots, of_levels)
        return replace(margin, levels=levels)
