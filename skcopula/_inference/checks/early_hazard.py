"""Check whether the dependence rests on early times when almost nobody is at risk.

The copula reads H from time 0. Under delayed entry a Cox margin takes the hazard
before the first entry as 0, and a failure among r at risk adds about 1 / r to H for
everybody. A spline is free to add a constant to H there. So the dependence is fitted
again with a Weibull margin W up to the time a at which the risk set has filled:

    H*(t) = W(min(t, a)) + H(t) - H(min(t, a))
"""

from __future__ import annotations

import numpy as np

from ..._data.hazards import Hazards
from ..._data.outcomes import MarginData
from ..._margins.base import Margin
from ..._margins.early_risk_sets import ThinStretch, thin_stretches
from ..._margins.extrapolation import describe_stretches
from ..._margins.parametric.separation import SeparatedMargin
from ..._margins.parametric.spline_piecewise import RoystonParmarMargin
from ..._margins.parametric.stratified import StratifiedMargin
from ..._margins.registry import fit_margins
from ..._utils import Array
from ..fit.result import Result
from ..uncertainty.sandwich import analytic_uncertainty
from .base import ESTIMATED_DEPENDENCE, Check, Finding, Requirement

# A risk set has filled once it holds more than this.
_FEW = 20
# A smaller change in the mean record's H is not worth another fit.
_NEGLIGIBLE_HAZARD = 0.01
# A shift matters if it exceeds a standard error and this share of the estimate. An
# estimate on a boundary has no standard error.
_SHARE_THAT_MATTERS, _FROM_BOUNDARY = 0.05, 0.2
_REMEDY = (
    "Use margins such as 'weibull', or 'gompertz' for adult ages, and compare two of "
    "them: the hazard of those early times then rests on their form."
)


def _is_flexible(margin: Margin) -> bool:
    """Whether it has steps or a spline, whose start the later times do not fix."""
    if isinstance(margin, SeparatedMargin):
        return _is_flexible(margin.inner)
    if isinstance(margin, StratifiedMargin):
        return any(map(_is_flexible, margin.parts.values()))
    return isinstance(margin, RoystonParmarMargin) or not margin.has_density


def _early_stretches(margin: Margin, data: MarginData) -> list[ThinStretch]:
    """A flexible margin's thin stretches, without the gaps, which may come late."""
    if not _is_flexible(margin):
        return []
    stretches = thin_stretches(margin, data, _FEW)
    return [one for one in stretches if one.at_risk or not one.start]


def _filled_at(stretches: list[ThinStretch], data: MarginData) -> Array:
    """For each record, the end of the last stretch in its stratum."""
    filled = np.zeros(len(data.time))
    for stretch in stretches:
        inside = True if data.stratum is None else data.stratum == stretch.stratum
        filled = np.maximum(filled, stretch.end * inside)
    return filled


def _with_smooth_start(result: Result, early: list[list[ThinStretch]]) -> Hazards:
    """The records' hazards, with H* in place of H."""
    outcomes, margins = result.outcomes, result.model.known_margins
    weibulls = fit_margins("weibull", outcomes, shared=margins.shared).margins
    hazards = margins.hazards(outcomes)
    assert hazards.entry is not None
    at_exit, at_entry = hazards.cumulative.copy(), hazards.entry.copy()
    for j, (margin, where, data) in enumerate(margins.serving(outcomes)):
        if not early[j] or data.entry is None:
            continue
        filled = _filled_at(early[j], data)
        for values, times in (at_exit, data.time), (at_entry, data.entry):
            until = data.at(np.minimum(times, filled))
            later = values[where] - margin.cumulative_hazard_anywhere(until)
            smooth = weibulls[j].cumulative_hazard_anywhere(until)
            values[where] = smooth + np.maximum(later, 0.0)
    return hazards._replace(cumulative=at_exit, entry=at_entry)


def _describe(result: Result, early: list[list[ThinStretch]], moved: Array) -> str:
    """The stretches of the margin and stratum whose H has `moved` most in all."""
    outcomes, margins = result.outcomes, result.model.known_margins
    totals = {}
    for j, (_, where, data) in enumerate(margins.serving(outcomes)):
        for code in {stretch.stratum for stretch in early[j]}:
            inside = True if data.stratum is None else data.stratum == code
            totals[j, code] = moved[where].sum(where=inside)
    j, code = max(totals, key=totals.__getitem__)
    whose = "" if margins.shared else f" for member {margins.names[j]!r}"
    if outcomes.stratum_names:
        whose += f" in stratum {outcomes.stratum_names[code]!r}"
    stretches = [stretch for stretch in early[j] if stretch.stratum == code]
    return f"{whose}: {describe_stretches(stretches)}"


def _early_hazard(result: Result) -> Finding:
    outcomes, model = result.outcomes, result.model
    served = model.known_margins.serving(outcomes)
    early = [_early_stretches(margin, data) for margin, _, data in served]
    if not any(early):
        return Finding(True)
    hazards = _with_smooth_start(result, early)
    moved = np.abs(hazards.cumulative - model.hazards(outcomes).cumulative)
    if moved.mean() < _NEGLIGIBLE_HAZARD:
        return Finding(True)
    specification = result.specification
    refitted = specification.search(specification.start, outcomes, hazards).dependence
    size = result.counts.max_size
    before, after = model.dependence.parameters(size), refitted.parameters(size)
    old, new = (one.values_at(one.linked) for one in (before, after))
    variance = analytic_uncertainty(result).covariance.diagonal()[: len(old)]
    se = np.sqrt(variance) * np.abs(before.link_derivatives)
    least = np.maximum(
        np.nan_to_num(se, nan=_FROM_BOUNDARY), _SHARE_THAT_MATTERS * np.abs(old)
    )
    shifts = np.nan_to_num(np.abs(new - old) / (least + 1e-300))
    most = int(shifts.argmax())
    return Finding.unless(
        shifts[most] > 1,
        "The dependence rests on the hazard from time 0, and the data say little or "
        f"nothing of early times{_describe(result, early, moved)}. A Weibull hazard "
        f"for those times would move {before.names[most]} from {old[most]:.3g} to "
        f"{new[most]:.3g}.",
        _REMEDY,
        shift=float(shifts[most]),
    )


EARLY_HAZARD = Check(
    "early risk sets",
    _early_hazard,
    (
        ESTIMATED_DEPENDENCE,
        Requirement(
            lambda result: result.is_pairwise and result.counts.delayed,
            "The members do not enter late one by one.",
        ),
        Requirement(
            lambda result: any(map(_is_flexible, result.model.known_margins.margins)),
            "The margins' form gives the hazard of early times.",
        ),
    ),
)
