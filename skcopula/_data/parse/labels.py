"""Notice when a table's labels say that it is not what it is read as."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..._utils import warn
from ...exceptions import DataWarning
from .sas_stata import is_missing_text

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


def _telling_words(labels: Sequence[str]) -> list[frozenset[str]]:
    """What tells each label from the others of its kind."""
    parts = [words(label) for label in labels]
    common = set.intersection(*parts)
    return [frozenset(own - common) for own in parts]


def check_pairing(first: Sequence[str], second: Sequence[str]) -> None:
    """Object where labels join other columns than those that stand side by side."""
    left, right = _telling_words(first), _telling_words(second)
    permuted = len(set(left)) == len(left) and set(left) == set(right)
    if not permuted:  # numbers may count the columns, and not the members
        left, right = (
            [frozenset(w for w in own - _TIME - _EVENT if w.isalpha()) for own in side]
            for side in (left, right)
        )
    for member, own in enumerate(left):
        if own == right[member] or (own & right[member] and not permuted):
            continue
        for other, theirs in enumerate(right):
            if not (own == theirs if permuted else own & theirs):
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
    own = words(event_label) - words(time_label)
    flagged = own & _CENSORING or any(map(_ENDS_IN_CENSORING.fullmatch, own))
    return bool(flagged) and not own & (_NEGATION | {"event", "dead"})


def _plain(label: Any) -> str:
    return "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())


def check_labels(labels: pd.Index, column: Any, role: str) -> None:
    """Warn of labels that differ only in case or spaces, or that spell "missing"."""
    if pd.api.types.is_numeric_dtype(labels):
        return
    plain = [_plain(label) for label in labels]
    bare = pd.Index([own.rstrip(".") for own in plain])
    if bare.has_duplicates:
        twins = list(labels[bare == bare[bare.duplicated()][0]])
        warn(
            f"Column {column!r} has the {role} labels {twins}, which differ only in "
            "case, spaces or typography, and are kept apart. If they mean the same, "
            "make them equal, as with .str.strip().str.lower().",
            DataWarning,
        )
    # "None" is as often a true level, as of a treatment.
    for label in labels[[own != "none" and is_missing_text(own) for own in plain]][:1]:
        warn(
            f"Column {column!r} has the {role} label {label!r}, which is read as one "
            "label like any other. If it stands for a missing value, drop those "
            "records or fill it in. If not, rename it.",
            DataWarning,
        )
