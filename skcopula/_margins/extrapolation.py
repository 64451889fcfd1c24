"""Say when a margin is asked about times far past its follow-up."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .._data.outcomes import Outcomes
from .._utils import Array, warn
from ..exceptions import ExtrapolationWarning
from .collection import Margins

# A time is far if it is this many times the last one.
_FAR = 1.25
# A survival that ends below this cannot be wrong by more, however far it is carried.
_NEGLIGIBLE = 0.01
_expected: ContextVar[bool] = ContextVar("extrapolation_is_expected", default=False)


@contextmanager
def extrapolating() -> Iterator[None]:
    """Stay quiet about times that the package chose, as a score or a plot does."""
    token = _expected.set(True)
    try:
        yield
    finally:
        _expected.reset(token)


def warn_if_far(
    margins: Margins, outcomes: Outcomes, asked: Array, times: Array | None = None
) -> None:
    """Warn if the records in a mask are asked far out: at `times`, or at their own."""
    if _expected.get() or np.isinf(margins.horizon).all():
        return
    for margin, _, data in margins.serving(outcomes, asked):
        time, last = data.time, margin.horizons(data)
        if times is not None:
            time = np.full(len(last), times.max(where=times < np.inf, initial=0.0))
        far = np.flatnonzero((time > _FAR * last) & (time < np.inf))
        at_end = margin.cumulative_hazard_anywhere(data.at(last).take(far))
        if (far := far[at_end < -np.log(_NEGLIGIBLE)]).size:
            worst = far[time[far].argmax()]
            warn(
                f"The time {time[worst]:.6g} is far beyond the last one in the data, "
                f"{last[worst]:.6g}. A Kaplan-Meier, Turnbull or Cox margin stays flat "
                "after its follow-up ends, so the survival there is only an upper "
                "bound. Ask about earlier times, or use margins such as 'weibull' or "
                "'spline'.",
                ExtrapolationWarning,
            )
            return
