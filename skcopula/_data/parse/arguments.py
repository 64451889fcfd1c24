"""Validate the arguments that come beside a table: weights, times and a member."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import numbered
from .coding import Coding
from .columns import describe_rows, read_covariate, read_times
from .containers import Table, as_array, is_frame, read_table
from .layout import TIME_WORD
from .lifetimes import check_durations


def read_weights(column: Array, name: Any) -> Array:
    """Read a column of weights, which errors call by its `name`."""
    weight = np.array(read_covariate(column, repr(name)), dtype=float)
    if (wrong := ~np.isfinite(weight) | (weight < 0)).any():
        raise ValueError(
            f"Column {name!r} has a negative, missing or infinite weight in "
            f"{describe_rows(wrong)}. Correct it; a weight of 0 drops a cluster."
        )
    if not weight.any():
        raise ValueError(f"All weights in {name!r} are zero. Give some a weight.")
    return weight


def check_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Validate `sample_weight`: one weight for each row, or one for all."""
    if sample_weight is None:
        return None
    weight = as_array(sample_weight, "sample_weight")
    if weight.ndim == 0:
        weight = np.full(n_rows, weight)
    if weight.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has the shape {weight.shape}. Pass one weight for each of "
            f"the {n_rows} rows."
        )
    return read_weights(weight, "sample_weight")


def _read_query(table: Table, what: str, fitted: Coding | None) -> Array:
    times = np.empty((len(table.columns), table.n_rows))
    for position, column in enumerate(table.columns):
        label = f"{table.label(position)} of {what}"
        times[position] = read_times(column, label)
        check_durations(times[position], label, allow_inf=True)
        if (missing := np.isnan(times[position])).any():
            raise ValueError(
                f"Column {label} has no time in {describe_rows(missing)}. Use a time "
                "of 0 to leave a member out."
            )
    if fitted is not None:
        fitted.check_unit(table.columns)
    return times


def check_times(
    T: Any, n_members: int, names: tuple[str, ...] = (), fitted: Coding | None = None
) -> Array:
    """Validate (m, d) query times, or one row of d, and return them as (d, m).

    Columns that carry the members' `names` must be in their order.
    """
    if not is_frame(T):
        T = as_array(T, "T")
        if T.ndim < 2:
            T = T.reshape((-1, 1) if n_members == 1 else (1, -1))
    table = read_table(T, "T")
    if len(table.columns) != n_members:
        raise ValueError(
            f"T has {len(table.columns)} column(s), but the model has {n_members} "
            "members. Pass one time per member and no event columns; a time of 0 "
            "leaves a member out."
        )
    given = [TIME_WORD.sub("", name) for name in table.names or []]
    unnamed = table.names == [str(position) for position in range(n_members)]
    if not unnamed and given != [*names] and sorted(given) == sorted(names):
        raise ValueError(
            f"T has the columns {table.names}, but the members are in the order "
            f"{[*names]}. Reorder the columns."
        )
    return _read_query(table, "T", fitted)


def check_timeline(
    times: Any, fitted: Coding | None = None, name: str = "times"
) -> Array:
    """Validate a one-dimensional grid of query times."""
    times = np.atleast_1d(as_array(times, name))
    if times.ndim != 1:
        raise ValueError(
            f"{name} has the shape {times.shape}. Pass a flat list of times."
        )
    return _read_query(Table([times], None), name, fitted)[0]


def _warn_if_ambiguous(member: Any, names: tuple[str, ...], labelled: bool) -> None:
    """Warn where a number is one member's position and another's name.

    The expected spelling gets no warning: the name if the table's labels gave the
    members their names, and otherwise the position.
    """
    name = str(member)
    if name not in names or not name.isdecimal() or int(name) >= len(names):
        return
    named = labelled or names != numbered(len(names))
    if isinstance(member, str) == named or (position := names.index(name)) == int(name):
        return
    quiet = "the name, as a string" if named else "the position, as a number"
    warn(
        f"member={name!r} and member={name} are different members: a string is a name, "
        f"here of the member at position {position}, and a number is a position from "
        f"0, here of the member named {names[int(name)]!r}. Pass {quiet}.",
        DataWarning,
    )


def check_member(member: Any, names: tuple[str, ...], labelled: bool = False) -> int:
    """Find a member by position or name. `labelled`: the names are the table's."""
    _warn_if_ambiguous(member, names, labelled)
    if isinstance(member, str) and member in names:
        return names.index(member)
    if isinstance(member, Integral) and 0 <= int(member) < len(names):
        return int(member)
    raise ValueError(
        f"member={member!r} is not in the model. Pass a position from 0 to "
        f"{len(names) - 1}, or one of the names {list(names[:10])}."
    )
