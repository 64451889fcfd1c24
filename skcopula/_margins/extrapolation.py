"""Say when a margin is asked about times before or far past its follow-up."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np

from .._data.outcomes import MarginData, Outcomes
from .._utils import Array, warn
from ..exceptions import ExtrapolationWarning
from .collection import Margins
from .early_risk_sets import ThinStretch

# A time is far if it is this many times the last one.
_FAR = 1.25
# A survival that ends below this cannot be wrong by more, however far it is carried.
_NEGLIGIBLE = 0.01
_expected: ContextVar[bool] = ContextVar("extrapolation_is_expected", default=False)


class Flatness(NamedTuple):
    """When a curve that stays flat after its follow-up misleads, and how."""

    far: float  # from this multiple of the last time on
    ended: float  # unless the cumulative hazard has reached this
    consequence: str


MARGINAL = Flatness(
    _FAR,
    -np.log(_NEGLIGIBLE),
    "A Kaplan-Meier, Turnbull or Cox margin stays flat after its follow-up ends, so "
    "the survival there is only an upper bound. Ask about earlier times, or use "
    "margins such as 'weibull' or 'spline'.",
)
_FLAT_BASELINE = (
    "Cox's baseline stays flat after its follow-up ends, so {}. Keep to earlier times, "
    "or use a baseline such as 'weibull' or 'spline'."
)
# However large a conditional hazard is, a cluster of small frailty outlasts it.
CONDITIONAL = Flatness(
    _FAR, np.inf, _FLAT_BASELINE.format("the survival there is only an upper bound")
)
HISTORY = Flatness(
    _FAR, np.inf, _FLAT_BASELINE.format("a cluster followed so long seems too frail")
)
COUNT = Flatness(1.0, np.inf, _FLAT_BASELINE.format("no later event is counted"))


@contextmanager
def extrapolating() -> Iterator[None]:
    """Stay quiet about times that the package chose, as a score or a plot does."""
    token = _expected.set(True)
    try:
        yield
    finally:
        _expected.reset(token)


def warn_if_far(
    margins: Margins,
    outcomes: Outcomes,
    asked: Array,
    times: Array | None = None,
    rule: Flatness = MARGINAL,
) -> None:
    """Warn if the records in a mask are asked far out: at `times`, or at their own."""
    if _expected.get() or np.isinf(margins.horizon).all():
        return
    for margin, _, data in margins.serving(outcomes, asked):
        time, last = data.time, margin.horizons(data)
        if times is not None:
            time = np.full(len(last), times.max(where=times < np.inf, initial=0.0))
        far = np.flatnonzero((time > rule.far * last) & (time < np.inf))
        at_end = margin.cumulative_hazard_anywhere(data.at(last).take(far))
        if (far := far[at_end < rule.ended]).size:
            worst = far[time[far].argmax()]
            warn(
                f"The time {time[worst]:.6g} is {'far ' * (rule.far > 1)}beyond the "
                f"last one in the data, {last[worst]:.6g}. {rule.consequence}",
                ExtrapolationWarning,
            )
            return


def warn_if_early(
    margins: Margins, outcomes: Outcomes, since: Array | float, until: Array | float
) -> None:
    """Warn if a record's survival over (since, until] crosses a `ThinStretch`."""
    if _expected.get() or not any(margins.thin_stretches):
        return
    since, until, _ = np.broadcast_arrays(since, until, outcomes.time)
    served = margins.serving(outcomes, since < until)
    for j, (_, where, data) in enumerate(served):
        spans = data.at(until[where])._replace(entry=since[where]).episodes()[0]
        if crossed := _crossed(margins.thin_stretches[j], spans):
            whose = "" if margins.shared else f" for member {margins.names[j]!r}"
            if outcomes.stratum_names:
                whose += f" in stratum {outcomes.stratum_names[crossed[0].stratum]!r}"
            warn(_too_early(crossed, whose), ExtrapolationWarning)
            return


def _crossed(
    stretches: tuple[ThinStretch, ...], spans: MarginData
) -> list[ThinStretch]:
    """The stretches that some span (entry, time] crosses, in the first such stratum."""
    assert spans.entry is not None
    crossed: list[ThinStretch] = []
    for stretch in stretches:
        if crossed and stretch.stratum != crossed[0].stratum:
            break
        crosses = spans.entry < stretch.end - stretch.negligible
        crosses &= spans.time > stretch.start
        if spans.stratum is not None:
            crosses &= spans.stratum == stretch.stratum
        if crosses.any():
            crossed.append(stretch)
    return crossed


def _describe(stretch: ThinStretch) -> str:
    start, end = f"{stretch.start:.6g}", f"{stretch.end:.6g}"
    if stretch.is_failure:
        return f"the risk set holds only {stretch.at_risk} at the failure at {end}"
    if stretch.at_risk:
        return f"the risk set holds at most {stretch.at_risk} from {start} to {end}"
    if stretch.start:
        return f"nobody is at risk from {start} to {end}"
    return f"nobody is at risk before the first entry, at {end}"


def describe_stretches(stretches: list[ThinStretch]) -> str:
    """The first two stretches in words, and the failure among the fewest."""
    failures = [stretch for stretch in stretches if stretch.is_failure]
    named = [stretch for stretch in stretches if not stretch.is_failure][:2]
    named += sorted(failures, key=lambda stretch: stretch.at_risk)[:1]
    return "; ".join(map(_describe, named))


def _too_early(crossed: list[ThinStretch], whose: str) -> str:
    what = describe_stretches(crossed)
    if sizes := [stretch.at_risk for stretch in crossed if stretch.is_failure]:
        what += f", where the curve falls {'to 0' if min(sizes) == 1 else 'steeply'}"
    # Rounded up, so that the age in the message is itself late enough.
    last = repr(max(stretch.end for stretch in crossed))
    age = float(Context(6, ROUND_CEILING).create_decimal(last))
    return (
        f"This prediction rests on times of which the data say little or nothing{whose}"
        f": {what}. Ask for survival from a given age, "
        f"{age:.6g} or later: call predict_conditional_survival with the record "
        "censored at that age."
    )
