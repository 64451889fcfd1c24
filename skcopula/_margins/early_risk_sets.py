"""Remember where delayed entry leaves nobody, or almost nobody, at risk.

Left-truncated data identify S(t) / S(a) only for an a after which somebody is always at
risk, and a failure among very few takes most of a product-limit curve with it. Source:
Klein and Moeschberger (2003), Survival Analysis, 4.6.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.outcomes import MarginData
from .._storage.registry import stored
from .._utils import Array
from .base import Margin, positions_by_stratum

# A risk set is tiny if it has at most so many, and at most this share of the largest.
_TINY, _TINY_SHARE = 4, 0.2
# A stretch is negligible up to this share of the time that the first quarter of the
# failures after it take: one share if nobody is at risk, and one if a few are.
_NEGLIGIBLE_EMPTY, _NEGLIGIBLE_THIN = 0.1, 0.5


@stored("ThinStretch")
class ThinStretch(NamedTuple):
    """Times (start, end] of which a margin's data say little or nothing."""

    stratum: int  # 0 without strata
    start: float
    end: float
    at_risk: int  # the most who are at risk there
    negligible: float  # so much of its end may be crossed unremarked
    is_failure: bool = False  # whether it is just the instant of one, at `end`


def thin_stretches(
    margin: Margin, data: MarginData, few: int = _TINY
) -> tuple[ThinStretch, ...]:
    """Those of a fitted margin's records, stratum by stratum. `few` are tiny."""
    if data.entry is None and (data.path is None or data.stratum is None):
        return ()
    data = data._replace(covariates=None, offset=None).episodes()[0]
    parts = [(0, data)]
    if data.stratum is not None:
        parts = [(code, data.take(at)) for code, at in positions_by_stratum(data)]
    return tuple(
        stretch
        for code, part in parts
        for stretch in _in_stratum(code, part, not margin.has_density, few)
        if stretch.end - stretch.start > stretch.negligible
    )


def _count_until(values: Array, count: Array | None, times: Array) -> Array:
    """How many values, each counted so often, are at most each of the times."""
    if count is None:
        return np.sort(values).searchsorted(times, "right")
    order = values.argsort()
    return np.append(0, count[order].cumsum())[
        values[order].searchsorted(times, "right")
    ]


def _in_stratum(
    code: int, data: MarginData, has_steps: bool, few: int
) -> Iterator[ThinStretch]:
    if data.entry is None or not data.entry.any():
        return
    leaving = data.time
    if data.upper is not None:
        leaving = np.where(data.upper < np.inf, data.upper, leaving)
    count = None
    if data.weight is not None and not data.sampling:
        count = np.maximum(data.weight.round(), 1.0)
    # The times at which the risk set changes, and its size just after each.
    times = np.unique(np.append(data.entry, leaving))
    sizes = _count_until(data.entry, count, times) - _count_until(leaving, count, times)
    failures, peak = np.sort(leaving[data.failed]), int(sizes.argmax())

    def quarter_after(time: float) -> float:
        later = failures[failures.searchsorted(time, "right") :]
        return float((later[len(later) // 4] if len(later) else times[-1]) - time)

    first = float(times[(sizes > 0).argmax()])
    negligible = _NEGLIGIBLE_EMPTY * quarter_after(first)
    yield ThinStretch(code, 0.0, first, 0, negligible)
    tiny = sizes <= min(few, _TINY_SHARE * sizes[peak])
    filled = int((~tiny).argmax())
    if (end := float(times[filled])) > first:
        allowed = _NEGLIGIBLE_THIN * quarter_after(end)
        yield ThinStretch(code, first, end, int(sizes[:filled].max()), allowed)
    if not has_steps:  # a formula bridges gaps, and no single failure rules it
        return
    for j in np.flatnonzero((sizes[:-1] == 0) & (np.diff(times) > negligible)):
        yield ThinStretch(code, float(times[j]), float(times[j + 1]), 0, negligible)
    early = np.flatnonzero(tiny[:peak] & (sizes[:peak] > 0))
    ends = times[early + 1]
    for j in early[failures.searchsorted(ends) < failures.searchsorted(ends, "right")]:
        end = float(times[j + 1])
        before = float(np.nextafter(end, 0.0))
        yield ThinStretch(code, before, end, int(sizes[j]), 0.0, is_failure=True)
