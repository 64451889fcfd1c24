"""Find out which rows of a long table belong to one subject."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._utils import Array
from ..parse.categories import number_labels
from ..parse.columns import read_times
from ..parse.containers import column_values
from ..parse.lifetimes import ObservedLifetimes, check_durations
from .episodes import Episodes, continues
from .formula import columns_of
from .missing import require_complete
from .reader import Roles, as_list, column_names, select


def subject_keys(roles: Roles) -> list[Any]:
    """The columns of `subject`. Where those name the cluster, the member is added."""
    keys = as_list(roles.subject)
    if set(keys) <= set(as_list(roles.cluster)):
        keys += as_list(roles.member)
    return list(dict.fromkeys(keys))


def number_subjects(
    table: Any, roles: Roles, with_cluster: bool
) -> tuple[Array, pd.Index]:
    """Each row's subject, and their labels, led by the cluster's if `with_cluster`.

    They are also where the subjects' own labels recur in several clusters.
    """
    inner, available = subject_keys(roles), column_names(table)
    outer = [key for key in as_list(roles.cluster) if key in available]
    keys = list(dict.fromkeys([*outer, *inner]))
    frame = select(table, dict.fromkeys(keys, "subject"))
    subject, labels = number_labels(frame, keys, "subject")
    if len(keys) > len(inner) and not with_cluster:
        short = labels.droplevel([i for i, key in enumerate(keys) if key not in inner])
        labels = short if short.is_unique else labels
    return subject, labels


def observed_episodes(
    table: Any, roles: Roles, lifetimes: ObservedLifetimes, with_cluster: bool
) -> Episodes:
    """The episodes of records whose outcomes were read."""
    subject, labels = number_subjects(table, roles, with_cluster)
    start = np.zeros(len(subject)) if lifetimes.entry is None else lifetimes.entry
    episodes = Episodes.of(labels, subject, start, lifetimes.time)
    episodes.require_disjoint()
    return episodes


def planned_episodes(
    table: Any, roles: Roles, with_cluster: bool, grouped: bool
) -> Episodes | None:
    """The episodes of a covariate path, or None if each row is a subject."""
    available = column_names(table)
    if not set(as_list(roles.subject)) <= set(available):
        return None
    if roles.entry not in available and not grouped:
        return None
    subject, labels = number_subjects(table, roles, with_cluster)
    if roles.entry not in available:
        if len(labels) < len(subject):
            raise ValueError(
                f"A subject has several records, but the table lacks the column "
                f"{roles.entry!r}, which says when each starts to hold. Add it, or "
                "keep one record per subject."
            )
        return None
    start = _read_column(table, roles.entry, "entry")
    require_complete({roles.entry: np.isnan(start)})
    check_durations(start, repr(roles.entry))
    episodes = Episodes.of(labels, subject, start, None)
    if roles.time in available:  # the last values hold for ever, whatever their stop
        stop = _read_column(table, roles.time, "time")
        stop[episodes.last] = np.inf
        require_complete({roles.time: np.isnan(stop)})
        episodes = episodes._replace(stop=stop)
    episodes.require_disjoint()
    return episodes


def require_unchained(table: Any, roles: Roles) -> None:
    """Refuse episodes that, without their subject, would be read as several members."""
    keys = as_list(roles.cluster)
    if not keys or not {*keys, roles.entry, roles.time} <= {*column_names(table)}:
        return
    cluster = number_labels(
        select(table, dict.fromkeys(keys, "cluster")), keys, "cluster"
    )[0]
    start = _read_column(table, roles.entry, "entry")
    stop = _read_column(table, roles.time, "time")
    if continues(cluster, start, stop, np.zeros(len(start), dtype=bool)).any():
        raise ValueError(
            "A record starts where another of its cluster stops, as episodes do, but "
            f"the table lacks the column of subject={roles.subject!r}. Add it. If each "
            "record is a member of its own, that column numbers the rows."
        )


def _read_column(table: Any, name: Any, role: str) -> Array:
    column = select(table, {name: role}, [name])[name]
    return np.array(read_times(column_values(column), repr(name)), dtype=float)


def first_of_runs(
    frame: pd.DataFrame, formula: str, unit: Array, lifetimes: ObservedLifetimes
) -> pd.DataFrame:
    """The records that do not merely continue another with the formula's values.

    Knots, means and the like that are learnt from these do not depend on any splits.
    """
    if lifetimes.entry is None or "(" not in formula:  # only functions learn
        return frame
    for name in columns_of(formula, "formula"):
        codes, distinct = pd.factorize(frame[name])
        unit = pd.factorize(unit.astype(np.int64) * len(distinct) + codes)[0]
    later = continues(unit, lifetimes.entry, lifetimes.time, lifetimes.event)
    return frame[~later] if later.any() else frame
