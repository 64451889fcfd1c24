"""Fit the parametric margins that users ask for by name."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._data.outcomes import MarginData
from ..._utils import warn
from ...exceptions import MisfitWarning
from ..base import Names, ParametricMargin
from .distributions import DISTRIBUTIONS
from .fitting import maximize_locally
from .gompertz_cure import GompertzMargin, WeibullCureMargin
from .proportional_hazards import ProportionalHazardsMargin
from .separation import SeparatedMargin
from .smooth import SmoothMargin, at_midpoints
from .spline_piecewise import PiecewiseExponentialMargin, RoystonParmarMargin
from .stratified import StratifiedMargin, by_stratum
from .weibull_aft import AFTMargin

_BASELINES: dict[str, type[ProportionalHazardsMargin]] = {
    "spline": RoystonParmarMargin,
    "piecewise": PiecewiseExponentialMargin,
    "gompertz": GompertzMargin,
    "weibull-cure": WeibullCureMargin,
}
NAMES = (*DISTRIBUTIONS, *_BASELINES)
_PROPORTIONAL = ("weibull", "exponential", "gompertz", "spline", "piecewise")
_DEFAULT_DF = {"spline": 3, "piecewise": 5}
_MOST_DF = 50
_FIRST_LOOK = 64


def is_named(spec: Any) -> bool:
    """Whether `spec` names a parametric margin, with or without degrees of freedom."""
    return isinstance(spec, str) and spec.partition(":")[0] in NAMES


def is_proportional(spec: Any) -> bool:
    """Whether a parametric margin, by name or fitted, has proportional hazards."""
    if isinstance(spec, str):
        return spec.partition(":")[0] in _PROPORTIONAL
    return isinstance(spec, ParametricMargin) and spec.proportional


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


def _allowing_for_offset(guess: SmoothMargin, data: MarginData) -> ParametricMargin:
    """Take the mean factor of an offset, which may be far from 1, out of a guess."""
    if data.offset is None:
        return guess
    shares = data.frequencies / data.frequencies.sum()
    log_factor = logsumexp(data.offset, b=shares)
    return guess.with_params(guess.params - log_factor * guess.level) or guess


def _start(name: str, df: int, data: MarginData, labels: Names) -> Any:
    """A first guess. All strata standardise the covariates alike."""
    pooled: AFTMargin | ProportionalHazardsMargin
    given, data = data, data._replace(offset=None)
    if name in DISTRIBUTIONS:
        pooled = AFTMargin.start(name, at_midpoints(data))
    else:
        pooled = _BASELINES[name].start(data, df)
    if data.stratum is None:
        return _allowing_for_offset(pooled, given)
    parts: dict[int, ParametricMargin] = {}
    for code, where, part in by_stratum(data):
        guess: AFTMargin | ProportionalHazardsMargin
        if isinstance(pooled, AFTMargin):
            guess = pooled.for_stratum(at_midpoints(part))
        else:
            guess = pooled.start(part, df)
            guess = replace(guess, center=pooled.center, scale=pooled.scale)
        parts[code] = _allowing_for_offset(guess, given.take(where))
    return StratifiedMargin.join(parts, labels)


def _on_line(start: Any, line: Any, labels: Names) -> Any:
    """The spline with the knots of `start` that equals a `line` in log H and log t."""
    if isinstance(start, StratifiedMargin):
        parts = start.parts.items()
        on_lines = {k: _on_line(part, line.parts[k], labels) for k, part in parts}
        return StratifiedMargin.join(on_lines, labels)
    values = np.interp(np.log(start.knots), np.log(line.knots), line.params[:2])
    return replace(start, params=np.append(values, line.params[2:]))


def _from_weibull(
    start: Any, data: MarginData, labels: Names
) -> ParametricMargin | None:
    """The spline's maximum nearest to the Weibull fit, which has 1 degree of freedom.

    Left-truncated data see only differences of H. So the likelihood often has a second
    maximum, about as high, at which a constant is added to H just after time 0.
    """
    line = maximize_locally(_start("spline", 1, data, labels), data)
    if type(line) is not type(start):  # it has no finite estimate
        return None
    return maximize_locally(_on_line(start, line, labels), data)


def _simpler(owner: str) -> str:
    """The remedies for too few events. Only named members have margins to share."""
    if owner.startswith("member "):
        return "exponential margins, or shared margins"
    return "'exponential' in its place"


def _require_two_times(name: str, data: MarginData, owner: str) -> None:
    """Refuse data under which the distribution would shrink to one point."""
    first = data.time[:_FIRST_LOOK]
    if (first[data.event[:_FIRST_LOOK]] < first.max()).any():
        return
    ends = np.where(data.event, data.time, np.inf)
    if data.upper is not None:
        ends = np.minimum(ends, data.upper)
    if name not in ("exponential", "piecewise") and ends.min() >= data.time.max():
        when = "falls at its largest time" if data.upper is None else "may share a time"
        raise ValueError(
            f"Every event of {owner} {when}, so a {name} margin has no finite "
            f"estimate. Use {_simpler(owner)}."
        )


def fit_named(
    spec: str, data: MarginData, labels: Names, owner: str
) -> ParametricMargin:
    """Maximise the likelihood. `labels` name the strata, and `owner` the member."""
    name, asked = _parse(spec)
    if data.stratum is None:
        _require_two_times(name, data, owner)
    else:
        for code, _, part in by_stratum(data):
            _require_two_times(name, part, f"{owner} in stratum {labels[code]!r}")
    first = asked or _DEFAULT_DF.get(name, 1)
    for df in range(first, 0, -1) if name == "spline" else [first]:
        start = _start(name, df, data, labels)
        margin = None
        if name == "spline" and df > 1 and data.entry is not None:
            margin = _from_weibull(start, data, labels)
        if (margin := margin or maximize_locally(start, data)) is not None:
            break
    else:
        raise ValueError(
            f"The {name} margin of {owner} has no finite estimate: there are too "
            f"few events for its parameters. Use fewer covariates, or "
            f"{_simpler(owner)}."
        )
    if df < first:
        warn(
            f"With {first} degrees of freedom, the spline's cumulative hazard would "
            f"fall somewhere for {owner}, so it has {df}. Ask for 'spline:{df}', or "
            "for 'piecewise', which suits times with gaps between them.",
            MisfitWarning,
        )
    elif asked and (given := degrees_of_freedom(start)) < asked:
        warn(
            f"The events of {owner} have too few distinct times for {spec!r}, so its "
            f"margin has {given} degrees of freedom. Ask for '{name}:{given}'.",
            MisfitWarning,
        )
    return margin


def degrees_of_freedom(margin: Any) -> int:
    """Those of a margin with knots; with strata, the fewest."""
    if isinstance(margin, SeparatedMargin):
        return degrees_of_freedom(margin.inner)
    if isinstance(margin, StratifiedMargin):
        return min(map(degrees_of_freedom, margin.parts.values()))
    return margin.n_baseline - isinstance(margin, RoystonParmarMargin)


def refit(start: ParametricMargin, data: MarginData, owner: str) -> ParametricMargin:
    """Fit a margin of the same form, knots and all, to other data."""
    if (margin := maximize_locally(start, data)) is None:
        raise ValueError(f"The margin of {owner} has no finite estimate on these data.")
    return margin
