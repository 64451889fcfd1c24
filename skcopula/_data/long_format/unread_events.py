"""Input check of an event column beside intervals, which alone say who has failed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import Outcomes
from ..parse.columns import describe_rows, factorize, holds_events, read_events
from ..parse.lifetimes import ObservedLifetimes


def _contradicted(column: Array, event_value: Any, records: Outcomes) -> Array:
    """The records of which the column says something else than their intervals."""
    failed, present = records.failed, records.present
    if event_value is not None or holds_events(column):
        flagged = read_events(column, "", event_value)
        wrong = present & (flagged == ~failed)
        # To lifelines, the event column of intervals flags the exact times.
        flags_exact = records.event.any() and (flagged == records.event)[present].all()
        return wrong & ~flags_exact
    # Unknown codes agree with the intervals if none occurs with both kinds of them.
    codes = factorize(column, "of events")[0]
    coded = present & (codes >= 0)
    if failed[present].all():
        return coded & (len(pd.unique(codes[coded])) > 1)
    return coded & failed & np.isin(codes, codes[coded & ~failed])


def warn_of_unread_events(
    column: Array,
    name: Any,
    ends: Sequence[Any],
    event_value: Any,
    lifetimes: ObservedLifetimes,
) -> None:
    """Warn where the event column `name` contradicts the intervals in `ends`."""
    records = Outcomes(offsets=np.arange(len(column) + 1), **lifetimes._asdict())
    if not (wrong := _contradicted(column, event_value, records)).any():
        return
    lower, upper = ends
    message = (
        f"Column {name!r} is not read beside the interval from {lower!r} to {upper!r}, "
        f"and seems to contradict it in {describe_rows(wrong)}: a record has failed if "
        "it has an upper end, and is censored if not. Give a censored record its last "
        f"time as {lower!r} and leave {upper!r} missing, and give an exact time as "
        "both ends. "
    )
    if records.upper is not None and records.failed[records.present].all():
        message += (
            f"If the two are the start and end of follow-up, pass entry={lower!r} and "
            f"time={upper!r}. If a lifetime has several records, also name the column "
            "that identifies it in subject=. "
        )
    warn(f"{message}If the intervals are right, pass event=None.", DataWarning)
