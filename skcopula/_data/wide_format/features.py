"""Decide which of a wide table's covariates act on which member."""

from __future__ import annotations

import re
from collections.abc import Container
from numbers import Integral
from typing import Any

import numpy as np

from ..._utils import warn
from ...exceptions import DataWarning
from ..outcomes import numbered
from ..parse.containers import Table

Positions = tuple[tuple[int, ...], ...]
# Columns such as "x_1" and "x_2" are numbered for want of names.
_NAMELESS = re.compile(r"(.*__)?(.?|pca?|var|col|cov|feat|feature|covariate)", re.I)


def resolve_features(
    features: Any, table: Table, members: tuple[str, ...], strata: Container[int] = ()
) -> Positions:
    """The positions of each member's columns. By default, all but the `strata`."""
    if features is None:
        columns = range(len(table.columns))
        return (tuple(j for j in columns if j not in strata),) * len(members)
    listed = isinstance(features, list | tuple)
    if listed and not features:
        return ((),) * len(members)
    single = [isinstance(key, str | Integral) for key in features] if listed else []
    if single and all(single) and len(set(features)) == len(features):
        by_term = [column_per_member(key, table, members) for key in features]
        return tuple(zip(*by_term, strict=True))
    if (
        not listed
        or len(features) != len(members)
        or any(isinstance(keys, str) or not np.iterable(keys) for keys in features)
    ):
        raise ValueError(
            "features must be None, one list of distinct columns such as ['age', "
            f"'dose'], or {len(members)} lists of columns, one per member, such as "
            f"[['age', 'dose_1'], ['age', 'dose_2']]; got {features!r}."
        )
    return tuple(tuple(find_column(key, table) for key in keys) for keys in features)


def find_column(key: Any, table: Table, argument: str = "features") -> int:
    """The position of a column that an argument names."""
    if isinstance(key, Integral) and 0 <= int(key) < len(table.columns):
        return int(key)
    if isinstance(key, str) and table.names and key in table.names:
        return table.names.index(key)
    known = (
        f"Use a position, or one of {table.names}."
        if table.names
        else f"Use positions below {len(table.columns)}, or pass a DataFrame (in a "
        "Pipeline, call set_output(transform='pandas'))."
    )
    raise ValueError(f"{argument} names the column {key!r}, which X lacks. {known}")


def column_per_member(
    key: Any, table: Table, members: tuple[str, ...], argument: str = "features"
) -> list[int]:
    """Each member's column for a key: its own "<key>_<member>", or a shared one."""
    names = table.names or []
    labels = [f"{key}_{member}" for member in members]
    exists = [isinstance(key, str) and name in names for name in labels]
    if all(exists) and key in names:
        raise ValueError(
            f"In {argument}, {key!r} may be that column or each member's own, "
            f"{labels[:4]}. Drop one of them, or pass a list per member."
        )
    if any(exists) and key not in names:
        return [find_column(name, table, argument) for name in labels]
    position = find_column(key, table, argument)
    for columns in _member_columns(table, members).values():
        if position in columns:
            raise ValueError(
                f"One list in {argument} acts on every member, but {key!r} is one "
                "member's own column. Leave the member's name off it, or pass "
                f"{len(members)} lists of columns, one per member."
            )
    return [position] * len(members)


def _member_columns(table: Table, members: tuple[str, ...]) -> dict[str, list[int]]:
    """The covariates that have a column per member, by what their labels share."""
    names = [str(name).lower() for name in table.names or []]
    suffixes = [member.lower() for member in members]
    by_stem = {}
    for name in names:
        for before, after in _splits(name, suffixes[0]):
            labels = [before + suffix + after for suffix in suffixes]
            if not all(label in names for label in labels):
                continue
            stem = (before + after).strip("_. ")
            columns = [names.index(label) for label in labels]
            if members == numbered(len(members)):
                beyond = (f"{before}{n}{after}" for n in (0, len(members) + 1))
                is_counter = _NAMELESS.fullmatch(stem) or {*beyond} & {*names}
                if is_counter or _are_dummies(table, columns):
                    continue
            by_stem[stem] = columns
    return by_stem


def _splits(name: str, member: str) -> list[tuple[str, str]]:
    """What stands before and after a member's name in a label, as a word of its own."""
    start = r"(?<=[a-z_. ])" if member.isdigit() else r"(?<=[_. ])"
    pattern = rf"{start}{re.escape(member)}$|^{re.escape(member)}(?=[_. ])"
    return [(name[: m.start()], name[m.end() :]) for m in re.finditer(pattern, name)]


def _are_dummies(table: Table, columns: list[int]) -> bool:
    """Whether the columns could encode the levels of one category."""
    values = np.array([table.columns[column] for column in columns])
    if values.dtype.kind not in "biuf":
        return False
    return bool(np.isin(values, (0, 1)).all() and values.sum(axis=0).max() <= 1)


def warn_of_member_columns(table: Table, members: tuple[str, ...]) -> None:
    """Warn of a column per member, where all columns have one coefficient for all.

    Members with margins of their own can tell their column from their partner's.
    """
    for stem, columns in _member_columns(table, members).items():
        labels = ", ".join(table.label(column) for column in columns[:4])
        warn(
            f"The columns {labels} look like each member's own {stem!r}, but by "
            "default every column acts on every member. Pass features=, in which "
            "'dose' stands for each member's own 'dose_<member>'. To keep the default, "
            "list all the columns for each member.",
            DataWarning,
        )
        return


def warn_of_crossed_lists(
    table: Table, members: tuple[str, ...], positions: Positions
) -> None:
    """Warn where a member is given another's column in place of its own."""
    for columns in _member_columns(table, members).values():
        for member, expected, given in zip(members, columns, positions, strict=True):
            foreign = [column for column in columns if column in given]
            if foreign and expected not in foreign:
                warn(
                    f"features gives member {member!r} the column "
                    f"{table.label(foreign[0])}, and not its own "
                    f"{table.label(expected)}. The lists follow the members' order, "
                    f"{[*members[:10]]}.",
                    DataWarning,
                )
                return
