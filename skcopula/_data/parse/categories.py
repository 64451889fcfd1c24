"""Number the labels in a column: of clusters, members, strata or a factor's levels."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array, warn
from ...exceptions import DataWarning
from .columns import describe_positions
from .sas_stata import is_missing_text


def is_missing(column: pd.Series) -> Array:
    """Which cells are missing or blank."""
    missing = column.isna().to_numpy()
    if column.dtype.kind in "OU":
        try:
            distinct = column.unique()
        except TypeError:
            raise ValueError(
                f"Column {column.name!r} holds lists or other containers. Give each "
                "cell one value."
            ) from None
        blank = [
            cell for cell in distinct if isinstance(cell, str) and not cell.strip()
        ]
        missing = missing | column.isin(blank).to_numpy()
    return missing


def encode_labels(
    column: pd.Series, role: str, *, sort: bool
) -> tuple[Array, pd.Index]:
    """Number a column's labels, refusing those that would misplace a record."""
    codes, labels = pd.factorize(column, sort=sort)
    labels = pd.Index(labels, name=column.name)
    missing = codes < 0
    if textual := not pd.api.types.is_numeric_dtype(labels):
        mixed = labels.inferred_type.startswith("mixed")
        bare = (labels.map(label_name) if mixed else labels).astype(str).str.strip()
        missing |= np.isin(codes, np.flatnonzero(bare == ""))
        if bare.has_duplicates and not missing.any():
            twins = list(labels[bare == bare[bare.duplicated()][0]])
            raise ValueError(
                f"Column {column.name!r} has the {role} labels {twins}, which differ "
                "only in spaces or type. Make them equal, or clearly different."
            )
    if missing.any():
        raise ValueError(
            f"Column {column.name!r} has a missing {role} label in "
            f"{describe_positions(column.index[missing])}. Fill it in, or drop "
            "those records."
        )
    if column.dtype == object:
        _warn_of_merged_flags(column, role)
    if textual:
        _warn_of_misspelling(labels, column.name, role)
    return codes, labels


def number_labels(
    frame: pd.DataFrame, columns: list[Any], role: str, *, sort: bool = True
) -> tuple[Array, pd.Index]:
    """Number the labels of one column, or the combinations of several."""
    parts = [encode_labels(frame[name], role, sort=sort) for name in columns]
    if len(parts) == 1:
        return parts[0]
    combined = np.zeros(len(frame), dtype=int)
    for codes, labels in parts:
        combined = pd.factorize(combined * len(labels) + codes, sort=sort)[0]
    first = np.unique(combined, return_index=True)[1]
    levels = [labels for _, labels in parts]
    level_codes = [codes[first] for codes, _ in parts]
    return combined, pd.MultiIndex(levels, level_codes, names=columns)


def label_name(label: Any) -> str:
    """A label as text. 1.0 is "1", as a gap turns a column of integers to floats."""
    whole = isinstance(label, float) and label.is_integer()
    return f"{label:.0f}" if whole else str(label)


def _joined(labels: pd.Index, name: Callable[[Any], str]) -> tuple[str, ...]:
    return tuple(
        ", ".join(map(name, label)) if isinstance(label, tuple) else label_name(label)
        for label in labels
    )


def _quoted_name(label: Any) -> str:
    name = label_name(label)
    return repr(name) if {*name} & {*",'\""} else name


def label_keys(labels: pd.Index) -> tuple[str, ...]:
    """Labels as text that tells ("x, y", "z") from ("x", "y, z"), by quotes."""
    return _joined(labels, _quoted_name)


def label_names(labels: pd.Index) -> tuple[str, ...]:
    """Labels as text. Several columns' are joined by commas, and quoted if need be."""
    names = _joined(labels, label_name)
    return names if len(set(names)) == len(names) else label_keys(labels)


def known_positions(
    codes: Array,
    labels: pd.Index,
    known: tuple[str, ...],
    what: str,
    rows: Any,
    keys: tuple[str, ...] = (),
) -> Array:
    """Renumber labels as the fit did, refusing new ones. `rows` locates each code.

    The fit's `label_keys` are matched if it kept them, and else its `known` names.
    """
    names, known = (label_keys(labels), keys) if keys else (label_names(labels), known)
    positions = pd.Index(known).get_indexer(list(names))
    if (positions < 0).any():
        new = int(positions.argmin())
        raise ValueError(
            f"{what} has the label {names[new]!r} in "
            f"{describe_positions(rows[codes == new])}, which the fit did not see. Use "
            f"one of {[*known[:10]]}, or fit again with such records."
        )
    return positions[codes]


def _warn_of_merged_flags(column: pd.Series, role: str) -> None:
    """Warn of True beside 1, or False beside 0, which Python holds to be equal."""
    if not pd.api.types.infer_dtype(column).startswith("mixed"):
        return
    is_flag = np.array([isinstance(cell, bool | np.bool_) for cell in column])
    if merged := set(column[is_flag]) & set(column[~is_flag]):
        flag = bool(merged.pop())
        warn(
            f"Column {column.name!r} has the {role} labels {flag} and {flag:d}, which "
            "are read as one. If they are one, write them alike. If not, convert the "
            "column with .astype(str).",
            DataWarning,
        )


def _warn_of_misspelling(labels: pd.Index, column: Any, role: str) -> None:
    """Warn of labels that differ only in case or spaces, or that spell "missing"."""
    texts = (unicodedata.normalize("NFKC", str(label)) for label in labels)
    plain = ["".join(text.casefold().split()) for text in texts]
    bare = pd.Index([text.rstrip(".") for text in plain])
    if bare.has_duplicates:
        twins = list(labels[bare == bare[bare.duplicated()][0]])
        warn(
            f"Column {column!r} has the {role} labels {twins}, which differ only in "
            "case, spaces or typography, and are kept apart. If they mean the same, "
            "make them equal, as with .str.strip().str.lower().",
            DataWarning,
        )
    if role == "cluster":
        for label in labels[bare.isin(["total", "totals", "grandtotal", "sum"])][:1]:
            warn(
                f"Column {column!r} has the cluster label {label!r}, which is fitted "
                "like any other. If that row adds up the others, drop it. If not, "
                "rename it.",
                DataWarning,
            )
    # "None" is as often a true level, as of a treatment.
    missing = [text != "none" and is_missing_text(text) for text in plain]
    for label in labels[missing][:1]:
        warn(
            f"Column {column!r} has the {role} label {label!r}, which is read as one "
            "label like any other. If it stands for a missing value, drop those "
            "records or fill it in. If not, rename it.",
            DataWarning,
        )
