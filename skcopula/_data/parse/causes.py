"""Read the causes of a first failure, and tell them from censoring."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array, warn
from ...exceptions import DataWarning
from .columns import CENSORED_CAUSES, as_codes, describe_rows, factorize
from .sas_stata import as_text

_LIKE_CENSORING = re.compile(
    r"(?<![a-z])(cens|cnsr|alive|surviv|suspen|ltfu|ongoing|running|working|free\b"
    r"|eventfree|unfailed|intact|lost.to|loss.to|administrative|end.of.(study|follow)"
    r"|(no|not|non).?(event|fail))"
)


def _keys(cells: Any) -> list[Any]:
    """Cells as they are compared. Text such as "none" stays text, to be named."""
    cells = np.atleast_1d(np.array(cells, object))
    return [
        as_text(cell).strip().lower()
        if isinstance(cell, str | bytes) and pd.isna(code)
        else code
        for cell, code in zip(cells, as_codes(cells), strict=True)
    ]


def read_causes(
    column: Array, label: str, censored: Any = None
) -> tuple[Array, tuple[str, ...]]:
    """Number the sorted causes from 1, with 0 for `censored` codes, and name them."""
    codes, cells = factorize(column, label)
    censoring = [0, *CENSORED_CAUSES] if censored is None else _keys(censored)
    blank = 0.0 if pd.isna(np.array(censoring, object)).any() else np.nan
    keys = as_codes(cells)
    names: dict[Any, str] = {}
    values = np.full(len(cells) + 1, blank)  # code -1 is a missing cell
    for position, (cell, key) in enumerate(zip(cells, keys, strict=True)):
        if _keys([cell])[0] in censoring:
            values[position] = 0.0
        elif isinstance(key, str):
            names.setdefault(key, as_text(cell).strip())
        elif not isinstance(key, float) or key < 0 or key % 1 > 0:
            raise ValueError(
                f"Column {label} has {cell!r} in {describe_rows(codes == position)}. "
                "Use a name or a whole number for a cause, and 0 for censored, or name "
                "the code of censoring with censored=."
            )
        elif not np.isnan(key):
            names[key] = f"{key:.0f}"
    order = sorted(names, key=lambda key: (isinstance(key, str), key))
    numbers = {key: number for number, key in enumerate(order, start=1)}
    values[:-1] = [numbers.get(*pair) for pair in zip(keys, values, strict=False)]
    return values[codes], tuple(names[key] for key in order)


def warn_of_censoring_as_cause(
    causes: Array, names: tuple[str, ...], censored: Any
) -> None:
    """Warn where one of the causes that `read_causes` found may be censoring."""
    suspects = [name for name in names if name.lower() in {"0", *CENSORED_CAUSES}]
    if censored is None:
        suspects += [name for name in names if _LIKE_CENSORING.search(name.lower())]
    if suspects:
        otherwise = "censored= the other codes" if censored is None else "it renamed"
        warn(
            f"{suspects[0]!r} is read as a cause of failure, but looks like censoring. "
            "If it is, list every code of censoring in censored=, with "
            f"{suspects[0]!r} among them. If it is a cause, pass {otherwise}.",
            DataWarning,
        )
    elif not (causes == 0).any() and (censored is None or np.size(censored)):
        warn(
            f"No row is read as censored, so each of {[*names[:10]]} is a cause of "
            "failure. Name the code of censoring with censored=, or pass censored=[] "
            "if every unit failed.",
            DataWarning,
        )
