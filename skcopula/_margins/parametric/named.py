"""Fit the parametric margins that users ask for by name."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.outcomes import Sample
from ..._utils import warn
from ...exceptions import MisfitWarning
from ..base import ParametricMargin
from .distributions import LAWS
from .fitting import climb
from .gompertz_cure import CureMargin, GompertzMargin
from .proportional_hazards import BaselineMargin
from .smooth import at_midpoints
from .spline_piecewise import PiecewiseMargin, SplineMargin
from .stratified import StratifiedMargin, by_stratum
from .weibull_aft import LogLinearMargin

_BASELINES: dict[str, type[BaselineMargin]] = {
    "spline": SplineMargin,
    "piecewise": PiecewiseMargin,
    "gompertz": GompertzMargin,
    "weibull-cure": CureMargin,
}
NAMES = (*LAWS, *_BASELINES)
_DEFAULT_DF = {"spline": 3, "piecewise": 5}
_MOST_DF = 50
_FIRST_LOOK = 64


def is_named(spec: Any) -> bool:
    """Whether `spec` names a parametric margin, with or without degrees of freedom."""
    return isinstance(spec, str) and spec.partition(":")[0] in NAMES


def _parse(spec: str) -> tuple[str, int | None]:
    name, colon, number = spec.partition(":")
    if not colon:
        return name, None
    if name in _DEFAULT_DF and number.isdecimal() and 1 <= int(number) <= _MOST_DF:
        return name, int(number)
    raise ValueError(
        f"The margin {spec!r} is not understood. Only {[*_DEFAULT_DF]} take a number, "
        f"which is their degrees of freedom, from 1 to {_MOST_DF}, as in 'spline:5'."
    )


def _start(name: str, df: int, sample: Sample, labels: tuple[str, ...]) -> Any:
    """A first guess. All strata standardise the covariates alike."""
    pooled: LogLinearMargin | BaselineMargin
    if name in LAWS:
        pooled = LogLinearMargin.start(name, at_midpoints(sample))
    else:
        pooled = _BASELINES[name].start(sample, df)
    if sample.stratum is None:
        return pooled

    def for_stratum(own: Sample) -> ParametricMargin:
        if isinstance(pooled, LogLinearMargin):
            return pooled.for_stratum(at_midpoints(own))
        guess = pooled.start(own, df)
        return replace(guess, center=pooled.center, spread=pooled.spread)

    parts = {code: for_stratum(own) for code, _, own in by_stratum(sample)}
    return StratifiedMargin.join(parts, labels)


def _require_two_times(name: str, sample: Sample, owner: str) -> None:
    """Refuse data under which the law would shrink to one point."""
    first = sample.time[:_FIRST_LOOK]
    if (first[sample.event[:_FIRST_LOOK]] < first.max()).any():
        return
    ends = np.where(sample.event, sample.time, np.inf)
    if sample.upper is not None:
        ends = np.minimum(ends, sample.upper)
    if name not in ("exponential", "piecewise") and ends.min() >= sample.time.max():
        seen = (
            "falls at its largest time" if sample.upper is None else "may share a time"
        )
        raise ValueError(
            f"Every event of {owner} {seen}, so a {name} margin has no finite "
            "estimate. Use exponential margins, or shared margins."
        )


def fit_named(
    spec: str, sample: Sample, labels: tuple[str, ...], owner: str
) -> ParametricMargin:
    """Maximise the likelihood. `labels` name the strata, and `owner` the member."""
    name, asked = _parse(spec)
    if sample.stratum is None:
        _require_two_times(name, sample, owner)
    else:
        for code, _, own in by_stratum(sample):
            _require_two_times(name, own, f"{owner} in stratum {labels[code]!r}")
    first = asked or _DEFAULT_DF.get(name, 1)
    for df in range(first, 0, -1) if name == "spline" else [first]:
        start = _start(name, df, sample, labels)
        if (margin := climb(start, sample)) is not None:
            break
    else:
        raise ValueError(
            f"The {name} margin of {owner} has no finite estimate: there are too "
            "few events for its parameters. Use fewer covariates, exponential "
            "margins, or shared margins."
        )
    if df < first:
        warn(
            f"With {first} degrees of freedom, the spline's cumulative hazard would "
            f"fall somewhere for {owner}, so it has {df}. Ask for 'spline:{df}', or "
            "for 'piecewise', which suits times with gaps between them.",
            MisfitWarning,
        )
    elif asked and (given := _degrees_of_freedom(start)) < asked:
        warn(
            f"The events of {owner} have too few distinct times for {spec!r}, so its "
            f"margin has {given} degrees of freedom. Ask for '{name}:{given}'.",
            MisfitWarning,
        )
    return margin


def _degrees_of_freedom(margin: Any) -> int:
    if isinstance(margin, StratifiedMargin):
        return min(map(_degrees_of_freedom, margin.parts.values()))
    return margin.n_baseline - isinstance(margin, SplineMargin)


def refit(start: ParametricMargin, sample: Sample, owner: str) -> ParametricMargin:
    """Fit a margin of the same form, knots and all, to other data."""
    if (margin := climb(start, sample)) is None:
        raise ValueError(f"The margin of {owner} has no finite estimate on these data.")
    return margin
