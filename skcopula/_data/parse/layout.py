"""Which columns each member has in a wide table, and how a frame labels them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from ..outcomes import numbered

Layout = tuple[str, ...]

PAIRS = ("time", "event")
INTERVALS = ("lower", "upper")
LAYOUTS = (PAIRS, INTERVALS, ("entry", *PAIRS), ("entry", *INTERVALS))
_OUT_OF_ORDER: Layout = ()
TIME_WORD = re.compile(r"^time[ _.]|[ _.]time$", re.IGNORECASE)
# A ColumnTransformer puts its step's name and two underscores in front.
_LABEL = re.compile(
    r"(?:.*?__)??(entry|lower|upper|time|event)[ _.](.+)", re.IGNORECASE
)


def layout_of(*, intervals: bool, entry: bool) -> Layout:
    fields = INTERVALS if intervals else PAIRS
    return ("entry", *fields) if entry else fields


def labels_for(layout: Layout, members: Sequence[str]) -> list[str]:
    """The columns of a labelled frame."""
    return [f"{field}_{member}" for member in members for field in layout]


def _parse(label: str) -> tuple[str, str]:
    """A label's field and member, or two empty strings."""
    match = _LABEL.fullmatch(label.strip("\ufeff \t\xa0"))
    # "lower_time" and "lower_event" belong to a member that is called "lower".
    if match is None or match[2].lower() in (*PAIRS, "status"):
        return "", ""
    return match[1].lower(), match[2]


def labelled_layout(names: Sequence[str] | None) -> Layout | None:
    """The layout that the labels state, if they are as `labels_for` writes them."""
    parsed = [_parse(str(name)) for name in (() if names is None else names)]
    members = list(dict.fromkeys(member for _, member in parsed))
    for layout in LAYOUTS if parsed else ():
        if parsed == [(field, member) for member in members for field in layout]:
            return layout
    for member in members:
        fields = {field for field, owner in parsed if owner == member}
        if fields >= {*INTERVALS} or fields >= {"entry", *PAIRS}:
            return _OUT_OF_ORDER
    return None


def check_layout(layout: Any) -> Layout | None:
    """Validate an estimator's `layout`; "auto" gives None."""
    if isinstance(layout, str) and layout == "auto":
        return None
    if isinstance(layout, list | tuple) and tuple(layout) in LAYOUTS:
        return tuple(layout)
    raise ValueError(
        f"layout={layout!r} is not known. Use 'auto', or one of {[*LAYOUTS]}."
    )


def find_layout(names: Sequence[str] | None, layout: Any = "auto") -> Layout:
    """How a table with these labels is to be read."""
    given, labelled = check_layout(layout), labelled_layout(names)
    if labelled == _OUT_OF_ORDER:
        raise ValueError(
            f"The columns {[*(names or ())][:9]} name intervals or entry times, but "
            "not in an order that can be read. Give every member the same columns, "
            "side by side: entry_<m> if any, then lower_<m>, upper_<m> or time_<m>, "
            "event_<m>. Drop all others, or use make_intervals, make_pairs or "
            "from_long. Before you drop an event column beside an interval, give each "
            "censored member its last time as lower_<m>, and no upper_<m>."
        )
    if given and labelled and given != labelled:
        raise ValueError(
            f"layout={layout!r} contradicts the columns {[*(names or ())][:6]}. Leave "
            "layout at 'auto', which reads those labels, or rename the columns."
        )
    return given or labelled or PAIRS


def member_names(
    names: Sequence[str] | None, layout: Layout, n_members: int
) -> tuple[str, ...]:
    """Name members after their time columns, or else number them from 1."""
    if names is None or [*names] == [str(position) for position in range(len(names))]:
        return numbered(n_members)
    time_labels = names[len(layout) - 2 :: len(layout)]
    members = []
    if layout != PAIRS and labelled_layout(names):
        members = [_parse(name)[1] for name in time_labels]
    elif "time" in layout:
        members = [TIME_WORD.sub("", name) for name in time_labels]
    return tuple(members) if len(set(members)) == n_members else numbered(n_members)
