"""Put questions to the members of a wide table, and lay the answers out like it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.outcomes import Outcomes
from ..._data.parse.coding import Coding
from ..._data.parse.containers import read_pair_table
from ..._data.parse.layout import find_layout
from ..._data.terminal import check_terminal
from ..._data.wide_format.writer import index_of, like_input, to_table
from ..._inference.model.joint import JointModel
from ..._inference.simulate.study import draw_unseen
from ..._utils import Array, as_generator
from ..shared.input import coding_of, find_member
from ..shared.predictor import Answer, Predictor, map_answer
from .lifetime import LifetimeDistribution


class Asked(NamedTuple):
    """The lifetimes of each row that `predict_distribution` was asked for."""

    names: tuple[str, ...]  # of all the members
    members: list[int] | None  # positions, in the user's order; None for all
    failures: int | None
    is_one: bool  # whether a row of the table has one lifetime, and no list of them
    coding: Coding | None  # of the fit, against which later times are held


def of_members(outcomes: Outcomes, members: Sequence[int]) -> Array:
    """The mask of some members' records."""
    assert outcomes.member is not None
    return np.isin(outcomes.member, members)


def _described(outcomes: Outcomes) -> Array:
    """The mask of the records that have all their covariates."""
    if outcomes.covariates is None:
        return np.ones(len(outcomes.time), dtype=bool)
    return np.isnan(outcomes.covariates).sum(axis=0) == 0


def by_member(design: Outcomes, ask: Callable[[Outcomes], Answer]) -> Any:
    """Lay the records' answers out as (n, d, ...), with NaN for missing covariates."""
    described = _described(design)

    def lay_out(values: Array) -> Array:
        table = np.full((len(described), *values.shape[1:]), np.nan)
        table[described] = values
        return table.reshape(design.n_clusters, design.max_size, *values.shape[1:])

    return map_answer(lay_out, ask(design.keep(described)))


def is_given(given: Any) -> bool:
    """Whether a table of histories was passed."""
    if not isinstance(given, bool | np.bool_):
        return given is not None
    if given:
        raise ValueError(
            "given=True is for long tables, whose records hold their histories. Here, "
            "pass given= the clusters' times and events, in the form that fit takes."
        )
    return False


def members_asked(
    estimator: Any, member: Any, failures: int | None, names: tuple[str, ...]
) -> Asked:
    """Find no member, one or a list of them."""
    if member is None:
        return Asked(names, None, failures, failures is not None, coding_of(estimator))
    try:
        depth = np.ndim(member)
    except ValueError:  # a ragged list
        depth = 2
    if depth > 1:
        raise ValueError(
            "member must be a position, a name or a list of them, but it is a table. "
            "Pass what is known of some clusters as given=."
        )
    listed = list(member) if depth else [member]
    members = [find_member(estimator, each, names) for each in listed]
    if not members or len(set(members)) < len(members):
        raise ValueError(
            f"member={member!r} must name at least one member, and none twice. For all "
            "of them, leave it out."
        )
    if failures is not None and not depth:
        raise ValueError(
            f"member={member!r} asks for one member's lifetime, and "
            f"failures={failures!r} for a failure among several. Pass one of the two, "
            "or a list of the members among which to count."
        )
    is_one = failures is not None or not depth
    return Asked(names, members, failures, is_one, coding_of(estimator))


def row_labels(outcomes: Outcomes, *tables: Any) -> pd.Index:
    """The labels of the first pandas table, or else the rows' positions."""
    index = index_of(*tables)
    return pd.RangeIndex(outcomes.n_clusters) if index is None else index


def wide_distribution(
    predictor: Predictor,
    outcomes: Outcomes,
    asked: Asked,
    rows: pd.Index | None,
    *,
    given: bool,
) -> LifetimeDistribution:
    """Ask for lifetimes, and label them. `rows` is None if there is no table."""
    members, failures = asked.members, asked.failures
    mask = _described(outcomes) if members is None else of_members(outcomes, members)
    cluster, member = np.divmod(np.flatnonzero(mask), outcomes.max_size)
    # The members that are neither asked for nor seen tell nothing.
    kept = mask | outcomes.present
    outcomes = replace(outcomes, names=asked.names).keep(kept)
    fitted = predictor.distribution(
        outcomes, mask[kept], given=given, failures=failures
    )
    if asked.is_one:
        return LifetimeDistribution(fitted, rows, clusters=rows, coding=asked.coding)
    place = member if members is None else pd.Index(members).get_indexer(member)
    order = np.lexsort((place, cluster))
    labels = pd.Index(asked.names, name="member")[member[order]]
    if rows is not None:
        levels = map(rows[cluster[order]].get_level_values, range(rows.nlevels))
        labels = pd.MultiIndex.from_arrays([*levels, labels])
    return LifetimeDistribution(fitted, labels, order, rows, asked.coding)


def completed_table(
    model: JointModel, outcomes: Outcomes, table: Any, layout: Any, random_state: Any
) -> Array | pd.DataFrame:
    """A copy of the table that `outcomes` were read from, with the unseen drawn."""
    rng = as_generator(random_state)
    check_terminal(outcomes, model.terminal)
    layout = find_layout(read_pair_table(table, layout=layout).names, layout)
    return like_input(to_table(draw_unseen(model, outcomes, rng), layout), table)
