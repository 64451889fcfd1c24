"""The mean cumulative function with intervals, and where the data cannot give it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._data.long_format.event_histories import EventHistories
from ..._data.parse.categories import label_names
from ..._utils import Array, warn
from ...exceptions import ExtrapolationWarning, InferenceWarning
from .mean_count import MeanCount, mean_count

# Nobody need be at risk for this share of the time, as just before the first entry.
_NEGLIGIBLE_SHARE = 0.02
# A risk set is tiny if it has at most so many, and a later one is so many times larger.
_TINY, _GROWTH = 4, 5
_ALONE = (
    "One subject gives no standard error, so that and the interval are NaN. Pool "
    "several subjects in each curve."
)


def mean_count_tables(
    histories: EventHistories, times: Array | None, level: float
) -> list[pd.DataFrame]:
    """Each group's table. A finding is reported once, for the first group with it."""
    tables, findings = [], {}
    names = [""] if histories.groups is None else label_names(histories.groups)
    for name, records in zip(names, histories.by_group(), strict=True):
        curve, followed = mean_count(records), records.start < records.stop
        end = records.stop.max(where=followed, initial=0.0)
        at = np.union1d(records.stop[records.event], end) if times is None else times
        n_clusters = len(pd.unique(records.cluster[followed]))
        table = _table(curve, at, n_clusters, level)
        # Once all have died, the count is known to stay as it is.
        is_unknown = (at > end) & (curve.survival[-1] > 0)
        table[is_unknown] = np.nan
        tables.append(table)
        asked = np.minimum(at[-1:] if times is None else at, end)
        candidates = {
            "late": _past_the_end(at[is_unknown], end),
            "unobserved": _unobserved(records, asked),
            "thin": _early_death(curve, asked.max(initial=0.0)),
            "alone": _ALONE if n_clusters == 1 else None,
        }
        for kind, text in candidates.items():
            if text and kind not in findings:
                findings[kind] = f"In group {name!r}: {text}" if name else text
    for kind, text in findings.items():
        warn(text, InferenceWarning if kind == "alone" else ExtrapolationWarning)
    return tables


def _table(curve: MeanCount, times: Array, n_clusters: int, level: float) -> Any:
    index = np.searchsorted(curve.knots, times, "right")
    estimate = curve.estimate[index]
    se = curve.se[index] if n_clusters > 1 else np.full(len(index), np.nan)
    quantile = stats.t.isf((1 - level) / 2, max(n_clusters - 1, 1))
    with np.errstate(over="ignore"):
        factor = np.exp(quantile * se / np.where(estimate > 0, estimate, np.inf))
    ends = {"lower": estimate / factor, "upper": estimate * factor}
    return pd.DataFrame(
        {"estimate": estimate, "se": se, **ends}, pd.Index(times, name="time")
    )


def _past_the_end(times: Array, end: float) -> str | None:
    if not len(times):
        return None
    return (
        f"Follow-up ends at {end:.6g}, so the mean count at {times.min():.6g} is "
        "unknown, and is NaN. Ask about earlier times, or extrapolate with a "
        "SharedFrailtyModel that has a parametric baseline."
    )


def _unobserved(records: EventHistories, times: Array) -> str | None:
    """Whether nobody is at risk for a notable part of the way to one of the times."""
    starts, stops = np.sort(records.start), np.append(0.0, np.sort(records.stop)[:-1])
    # Nobody is at risk where the first k have stopped and the next has not started.
    is_gap = stops < starts
    if not is_gap.any():
        return None
    since, until = stops[is_gap], starts[is_gap]
    corners = np.column_stack([since, until]).ravel()
    so_far = np.append(0.0, np.cumsum(until - since)).repeat(2)[1:-1]
    notable = times[np.interp(times, corners, so_far) > _NEGLIGIBLE_SHARE * times]
    if not len(notable):
        return None
    longest = np.argmax(np.minimum(until, notable.max()) - since)
    return (
        f"Nobody is at risk from {since[longest]:.6g} to {until[longest]:.6g}, so the "
        "mean count leaves out the events of that time. Read only its rise over times "
        "that were observed, or count time from a later origin."
    )


def _early_death(curve: MeanCount, until: float) -> str | None:
    """Whether a death among the first few entrants scales down all later steps."""
    at_risk = curve.at_risk[1:]
    most_later = np.maximum.accumulate(at_risk[::-1])[::-1]
    is_tiny = (at_risk <= _TINY) & (_GROWTH * at_risk <= most_later)
    is_tiny |= (curve.survival[1:] == 0) & (curve.knots < curve.knots.max(initial=0.0))
    early = is_tiny & (np.diff(curve.survival) < 0) & (curve.knots < until)
    if not early.any():
        return None
    first = early.argmax()
    return (
        f"The risk set holds only {at_risk[first]:.0f} at the terminal event at "
        f"{curve.knots[first]:.6g}, which scales down all later steps of the mean "
        "count. Count time from a later origin, among those who are alive then."
    )
