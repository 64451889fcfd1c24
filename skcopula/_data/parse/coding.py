"""What a lifetime's cells mean only beside other cells: letters, and units of time.

A cell is read by itself, but "F" is false beside "T" and may be a failure beside "S",
and 5 beside a timedelta may not be days. So the columns of a table are held against
each other, and those of new records against the `Coding` of the fit.
"""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._storage.registry import stored
from ..._utils import Array, warn
from ...exceptions import DataWarning
from .columns import CENSORED_WORDS, EVENT_WORDS, as_codes, distinct_codes, read_times
from .layout import Layout

_LETTERS = {"f": "false", "t": "true", "n": "no", "y": "yes"}
_TRUTH_VALUES = {*_LETTERS, *_LETTERS.values(), 0, 1}
# Times of the other kind are in doubt beyond these multiples of the fit's mean time.
_FAR_BELOW, _FAR_ABOVE = 0.01, 4.0


@stored("Coding")
class Coding(NamedTuple):
    """How the lifetimes of a fit were written."""

    event_codes: tuple[Any, ...] = ()
    timedeltas: bool = False
    mean_time: float = 0.0
    # Whether plain times may be the days that a builder made of timedeltas.
    may_be_days: bool = True

    @classmethod
    def learn(
        cls, columns: Any, layout: Layout, time: Array, event_value: Any = None
    ) -> Coding:
        """From unread columns that repeat a layout, and the times read from them."""
        times, events = _split(columns, layout)
        codes = set().union(*(_codes_in(column, event_value) for column in events))
        timedeltas = any(_timedelta_cells(column).any() for column in times)
        mean_time = float(time.sum() / max(np.count_nonzero(time), 1))
        return cls(tuple(sorted(codes, key=str)), timedeltas, mean_time)

    def check_unit(self, columns: Any) -> None:
        """Warn of new times that are of another kind than the fit's."""
        other = [c for c in columns if _timedelta_cells(c).any() != self.timedeltas]
        if not other:
            return
        times = np.concatenate([read_times(column, "") for column in other])
        times = times[(times > 0) & (times < np.inf)]
        if not len(times):
            return
        if self.timedeltas:
            # The model answers in plain days, so these are sound as a rule.
            if times.mean() < _FAR_BELOW * self.mean_time:
                warn(
                    "The model was fitted to timedeltas, so plain numbers are read as "
                    f"days. Their mean is only {times.mean():.4g}, and the fit's is "
                    f"{self.mean_time:.4g} days. Pass timedeltas, to state the unit.",
                    DataWarning,
                )
        elif not self.may_be_days or times.max() > _FAR_ABOVE * self.mean_time:
            warn(
                "These timedeltas are read as days, but the model was fitted to plain "
                f"numbers, with a mean of {self.mean_time:.4g}, whose unit it does not "
                "know. Pass plain numbers in the unit of the fit.",
                DataWarning,
            )


def _split(items: Any, layout: Layout) -> tuple[list[Any], list[Any]]:
    """Those of the columns or labels that belong to times, and to events."""
    times: list[Any] = []
    events: list[Any] = []
    for position, item in enumerate(items):
        (events if layout[position % len(layout)] == "event" else times).append(item)
    return times, events


def check_coding(
    columns: Any,
    labels: Sequence[str],
    layout: Layout,
    event_value: Any = None,
    fitted: Coding | None = None,
) -> None:
    """Warn or refuse where readable columns, which repeat a layout, are ambiguous."""
    times, events = _split(columns, layout)
    time_labels, event_labels = _split(labels, layout)
    check_event_codes(events, event_labels, event_value, fitted)
    if not _warn_of_mixed_units(times, time_labels) and fitted is not None:
        fitted.check_unit(times)


def _timedelta_cells(column: Array) -> Array:
    """Which cells are timedeltas; one flag for all if the column's type says so."""
    if column.dtype != object:
        return np.array(column.dtype.kind == "m")
    if not pd.api.types.infer_dtype(column).startswith(("mixed", "timedelta")):
        return np.array(False)
    kinds = datetime.timedelta, np.timedelta64
    return np.array([isinstance(cell, kinds) for cell in column])


def _warn_of_mixed_units(columns: list[Array], labels: list[str]) -> bool:
    flags = [_timedelta_cells(column) for column in columns]
    in_days = [label for label, flag in zip(labels, flags, strict=True) if flag.any()]
    for column, label, flag in zip(columns, labels, flags, strict=True):
        if not in_days or flag.all():
            continue
        times = read_times(column, label)
        if (~flag & (times > 0) & (times < np.inf)).any():  # 0 and inf have no unit
            warn(
                f"Column {in_days[0]} holds timedeltas, which are read as days, and "
                f"column {label} holds plain numbers, which are then taken for days "
                "too. Give all times in one form: turn years into timedeltas with "
                "pandas.to_timedelta(years * 365.25, 'D'), or days without the factor.",
                DataWarning,
            )
            return True
    return False


def _codes_in(column: Array, event_value: Any) -> set[Any]:
    """A column's codes. Plain 0 and 1 say nothing of a letter, and are not sought."""
    if column.dtype.kind not in "biuf":
        return distinct_codes([column], "")
    return set() if event_value is None else distinct_codes([np.unique(column)], "")


def check_event_codes(
    columns: Any, labels: Sequence[str], event_value: Any, fitted: Coding | None = None
) -> None:
    """Warn of codes whose meaning is a guess, and refuse a guess that is wrong."""
    by_column = [_codes_in(column, event_value) for column in columns]
    known = set(fitted.event_codes if fitted else ())
    everywhere = known.union(*by_column)
    for codes, label in zip(by_column, labels, strict=True):
        if event_value is not None:
            message = _unlisted_event(codes, set(as_codes(event_value)), known, label)
        elif _letters_are_clear(codes) or _letters_are_clear(everywhere):
            continue
        else:
            message = _unclear_letter(codes, everywhere, label)
        if message:
            warn(message, DataWarning)
            return


def _letters_are_clear(codes: set[Any]) -> bool:
    """Letters are truth values among other truth values. F needs one of its kind."""
    if "f" in codes and not codes & {"t", "true", "false"}:
        return False
    return codes <= _TRUTH_VALUES or not codes & {*_LETTERS}


def _unclear_letter(codes: set[Any], everywhere: set[Any], label: str) -> str:
    letter = next(letter for letter in _LETTERS if letter in codes)
    others = everywhere - {letter}
    beside = f"beside {sorted(others, key=str)[:6]}" if others else "alone"
    remedy = (
        "Write 1 for an event and 0 for censored, or list every code of an event with "
        "event_value= in make_pairs, from_long or a model of long tables."
    )
    if letter == "f" and others and not others & {"t", "true"}:
        spelt_out = others & {"fail", "failed", "failure"}
        if spelt_out or others <= {0, *CENSORED_WORDS}:
            raise ValueError(
                f"Column {label} has the event code 'F', which {beside} may stand for "
                f"'failed' as well as for 'false'. {remedy}"
            )
    meaning = "an event" if letter in EVENT_WORDS else "censored"
    return (
        f"Column {label} has the event code {letter.upper()!r}, which is read as "
        f"{_LETTERS[letter]!r}, and so as {meaning}, but {beside} it may stand for "
        f"another word{', such as failed' if letter == 'f' else ''}. {remedy}"
    )


def _unlisted_event(
    codes: set[Any], wanted: set[Any], known: set[Any], label: str
) -> str:
    """Name a code that `event_value` leaves out, though it seems to be an event."""
    # Under a flag of censoring, 1 and "yes" are not events.
    is_flag = bool(wanted & {0, *CENSORED_WORDS} - {"f"})
    for code in sorted(codes - wanted, key=str):
        same_word = any(
            len(short) == 1 and long in EVENT_WORDS and long.startswith(short)
            for other in wanted
            for short, long in [sorted([str(code), str(other)], key=len)]
        )
        is_new = bool(known) and code not in known and code in {1, *EVENT_WORDS}
        if same_word or (is_new and not is_flag):
            why = "may be the same word" if same_word else "did not occur in the fit"
            return (
                f"Column {label} has the code {code!r}, which is read as censored "
                f"since event_value is {sorted(wanted, key=str)}, but {why}. If it "
                "marks an event, add it to event_value. If not, write it as 'censored'."
            )
    return ""
