"""Input checks of column labels that contradict how the columns are read."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..._utils import warn
from ...exceptions import DataWarning

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_TIME = {
    *("t", "time", "times", "futime", "stime", "tte", "duration", "dur", "aval"),
    *("hours", "days", "weeks", "months", "years", "lower", "upper", "followup"),
}
_CENSORING = {
    *("cnsr", "cens", "censor", "censored", "censoring", "alive", "survived"),
    *("suspended", "suspension"),
}
_EVENT = _CENSORING | {
    *("e", "d", "event", "events", "status", "stat", "delta", "observed", "dead"),
    *("death", "died", "fail", "failed", "failure"),
}
# As in "oscensor" and "PFSCNSR".
_ENDS_IN_CENSORING = re.compile(r"\w*(?<!un)(?<!non)(?<!not)(cnsr|censor|censored)")
_NEGATION = {"not", "no", "non", "un"}
_IDENTIFIER = {
    *("id", "pid", "patid", "ptid", "subjid", "usubjid", "mrn", "index", "unnamed"),
    *("patient", "subject", "cluster", "family", "litter", "site", "centre", "center"),
}
_COVARIATE = {
    *("age", "sex", "male", "female", "gender", "bmi", "weight", "height", "dose"),
    *("trt", "treat", "treated", "treatment", "rx", "arm", "group", "smoker"),
    *("smoking", "diabetes", "race", "stage", "year"),
}


def words(label: str) -> set[str]:
    """The words and numbers of a label, in any style of joining them."""
    return {word.lower() for word in _WORD.findall(label.rpartition("__")[2])}


def _distinctive_words(labels: Sequence[str]) -> list[frozenset[str]]:
    """Each label's words, without those that all the labels share."""
    parts = [words(label) for label in labels]
    common = set.intersection(*parts)
    return [frozenset(part - common) for part in parts]


def check_pairing(first: Sequence[str], second: Sequence[str]) -> None:
    """Refuse or warn where labels pair other columns than adjacent ones."""
    left, right = _distinctive_words(first), _distinctive_words(second)
    permuted = len(set(left)) == len(left) and set(left) == set(right)
    if not permuted:  # numbers may count the columns, and not the members
        left, right = (
            [frozenset(filter(str.isalpha, label - _TIME - _EVENT)) for label in side]
            for side in (left, right)
        )
    for member, label in enumerate(left):
        if label == right[member] or (label & right[member] and not permuted):
            continue
        for other, theirs in enumerate(right):
            if not (label == theirs if permuted else label & theirs):
                continue
            message = (
                f"Columns are paired by position, which joins {first[member]!r} with "
                f"{second[member]!r}, but its label matches {second[other]!r}. Reorder "
                "the columns so that each member's go together, or rename them."
            )
            if permuted:
                raise ValueError(message)
            warn(message, DataWarning)
            return


def warn_of_unrelated_columns(times: Sequence[str], events: Sequence[str]) -> bool:
    """Warn of columns whose labels are those of identifiers or covariates."""
    pairs = [(words(t), words(e)) for t, e in zip(times, events, strict=True)]
    n_plain = sum(bool(time & _TIME and event & _EVENT) for time, event in pairs)
    for member, (time, event) in enumerate(pairs):
        if time & event:  # the two are named after one member
            continue
        no_time, no_event = not time & _TIME, not event & _EVENT
        if (
            (no_time and time & _IDENTIFIER)
            or (no_event and event and event <= _COVARIATE | {"is"})
            or (no_time and no_event and (n_plain > 1 or time & _COVARIATE - {"age"}))
        ):
            warn(
                f"The columns {times[member]!r} and {events[member]!r} are read as a "
                "member's time and event, but look like an identifier or covariates. "
                "Drop them; covariates belong in CopulaRegressor's X. If they are a "
                "member, rename them time_<member> and event_<member>.",
                DataWarning,
            )
            return True
    return False


def flags_censoring(event_label: str, time_label: str = "") -> bool:
    """Whether a label says that 1 is for a censored time."""
    label = words(event_label) - words(time_label)
    flagged = label & _CENSORING or any(map(_ENDS_IN_CENSORING.fullmatch, label))
    return bool(flagged) and not label & (_NEGATION | {"event", "dead"})
