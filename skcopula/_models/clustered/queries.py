"""Put times to records, and write drawn outcomes back into them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._copulas.base import Copula
from ..._copulas.rotation import Rotated
from ..._data.long_format.episodes import Episodes
from ..._data.long_format.reader import as_pandas, column_names, select
from ..._data.long_format.schema import Records, Roles
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_timeline, read_weights
from ..._data.parse.categories import number_labels
from ..._data.parse.columns import read_times
from ..._data.parse.containers import column_values
from ..._data.parse.layout import INTERVALS
from ..._data.size_limits import check_size
from ..._data.terminal import Terminal, check_terminal
from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..shared.predictor import Answer, Prediction, map_answer


def check_records_terminal(read: Records, terminal: Terminal) -> None:
    """Refuse times after a terminal event, under the table's own labels."""
    check_terminal(read.outcomes, terminal, read.describe_clusters)


def warn_if_order_matters(copula: Copula, outcomes: Outcomes) -> None:
    """Warn if a copula tells apart members that the table does not name."""
    asymmetric = isinstance(copula, Rotated) and copula.sign < 0
    if asymmetric and not outcomes.names and outcomes.max_size > 1:
        warn(
            f"The {copula.name} copula treats its two members differently, and without "
            "member= the first is whichever comes first in the table. So the result "
            "depends on the order of the records. Name the column of the two roles in "
            "member=, with shared_margins=True for one margin. If they have no roles, "
            "use FrankCopula or GaussianCopula, which also take negative dependence.",
            DataWarning,
        )


def require_competing_members(read: Records, members: list[int]) -> None:
    """Refuse clusters that lack a member on which an incidence depends."""
    outcomes = read.outcomes
    for member in members:
        if (lacking := outcomes.sum_by_cluster(outcomes.of_member(member)) == 0).any():
            raise ValueError(
                f"Member {outcomes.names[member]!r} has no record in "
                f"{read.describe_clusters(lacking)}, and the incidence depends on "
                "it. Add that record, with its covariates."
            )


def at_times(read: Records, table: Any, T: Any) -> Outcomes:
    """The records as members that have outlived T: a column, one time or one each."""
    if isinstance(T, str):
        T = column_values(select(table, {T: "T"})[T])
    both_pandas = isinstance(T, pd.Series) and isinstance(table, pd.DataFrame)
    if both_pandas and not T.index.equals(table.index):
        raise ValueError(
            "T and the records have different indexes, so their rows may not match. "
            "Align them, or pass an array to match them by position."
        )
    times = check_timeline(T, read.coding)
    n_rows = len(table)
    if len(times) not in (1, n_rows):
        raise ValueError(
            f"T has {len(times)} times for {n_rows} records. Pass one time "
            "for all, one for each record, or the name of a column."
        )
    return replace(read.outcomes, time=np.broadcast_to(times, n_rows)[read.rows])


def check_given(given: Any) -> bool:
    """Whether to condition on the records' own histories."""
    if given is not None and not isinstance(given, bool | np.bool_):
        raise ValueError(
            f"given must be True or False, not a {type(given).__name__}. A long table "
            "holds its own histories: pass it as the records, with given=True."
        )
    return bool(given)


def population(
    roles: Roles, table: Any, read: Records
) -> tuple[Array, pd.Index, Array | None]:
    """The clusters, their labels and the weights of records that were read alone.

    They serve averages only, so a cluster need not be one that the model could fit.
    """
    columns, keys = column_names(table), roles.cluster_keys
    cluster, labels, weight = read.outcomes.cluster, read.clusters, None
    if keys and {*keys} <= {*columns}:
        frame = select(table, dict.fromkeys(keys, "cluster"))
        codes, labels = number_labels(frame, keys, "cluster")
        cluster = codes[read.rows]
    if (name := roles.weights) in columns:
        column = select(table, {name: "weights"})[name]
        weight = read_weights(column_values(column), name)[read.rows]
    return cluster, labels, weight


def timeline_for(times: Any, read: Records) -> Array:
    """Validate the times at which every record's curve is asked for."""
    grid = check_timeline(times, read.coding)
    check_size(len(read.order) * len(grid), "The prediction")
    return grid


def as_curves(answer: Answer, read: Records, times: Array) -> pd.DataFrame | Prediction:
    """Label (records, times) curves, and put them in the table's order."""
    columns = pd.Index(times, name="time")
    return map_answer(
        lambda curves: pd.DataFrame(read.by_record(curves), read.index, columns), answer
    )


def as_cluster_curves(
    answer: Answer, read: Records, times: Array
) -> pd.DataFrame | Prediction:
    """Label (clusters, times) curves."""
    columns = pd.Index(times, name="time")
    label = partial(pd.DataFrame, index=read.clusters, columns=columns)
    return map_answer(label, answer)


def _event_codes(event: Array, event_value: Any) -> Array:
    """Codes that are read back as these events."""
    if event_value is None:
        return event.astype(int)
    codes = np.atleast_1d(np.array(event_value, dtype=object)).tolist()
    if isinstance(codes[0], str):
        return np.where(event, codes[0], "censored")
    unused = next(code for code in range(len(codes) + 1) if code not in codes)
    return np.where(event, codes[0], unused)


def entry_times(roles: Roles, table: Any, read: Records) -> Array | None:
    """The entry times of records whose outcomes were not read."""
    if roles.entry is None:
        return None
    if read.episodes is not None:
        return read.episodes.start[read.episodes.first[read.order]]
    if roles.subject is not None and roles.entry not in column_names(table):
        return None
    column = select(table, {roles.entry: "entry"})[roles.entry]
    return at_times(read, table, column_values(column)).time


def write_records(
    roles: Roles, table: Any, read: Records, outcomes: Outcomes
) -> pd.DataFrame:
    """A copy of the table, with other outcomes, and without unobserved rows."""
    frame = _write_outcomes(roles, table, read, outcomes)
    observed = np.ones(len(frame), dtype=bool)
    if (episodes := read.episodes) is not None:
        observed = episodes.start < read.by_row(outcomes.time)
        observed[episodes.first] = True
    if outcomes.truncated_by_member:  # one who fails before its entry is absent
        observed &= read.by_row(outcomes.present)
    return frame if observed.all() else frame[observed].copy()


def _write_outcomes(
    roles: Roles, table: Any, read: Records, outcomes: Outcomes
) -> pd.DataFrame:
    time, event = read.by_record(outcomes.time), read.by_record(outcomes.event)
    frame, (first, second) = as_pandas(table), roles.lifetime
    if roles.entry in frame and read.coding is not None and read.coding.timedeltas:
        # The new times are plain days, and a table must not mix the two kinds.
        frame[roles.entry] = read_times(column_values(frame[roles.entry]), "entry")
    if read.episodes is not None:
        return _write_episodes(roles, frame, read.episodes, time, event)
    if roles.subject is not None and roles.entry not in frame:
        frame[roles.entry] = 0.0
    if roles.has_intervals and roles.event in frame:  # it must not contradict them
        failed = read.by_record(outcomes.failed)
        frame[roles.event] = _event_codes(failed, roles.event_value)
    if outcomes.upper is None and not roles.has_intervals:
        frame[first], frame[second] = time, _event_codes(event, roles.event_value)
        return frame
    if not roles.has_intervals:
        frame = frame.drop(columns=[first, second], errors="ignore")
        first, second = INTERVALS
        if first in frame or second in frame:
            raise ValueError(
                "The inspections' intervals go into the columns 'lower' and 'upper', "
                "but the records already have one of them. Rename or drop it."
            )
    upper = np.inf if outcomes.upper is None else read.by_record(outcomes.upper)
    frame[first], frame[second] = time, np.where(event, time, upper)
    return frame


def _write_episodes(
    roles: Roles, frame: pd.DataFrame, episodes: Episodes, time: Array, event: Array
) -> pd.DataFrame:
    """Cut each subject's episodes at its time, or extend the last one up to it."""
    before, after = episodes.steps
    stop = np.full(len(frame), np.inf)
    stop[before] = episodes.start[after]
    time, event = time[episodes.subject], event[episodes.subject]
    frame[roles.time] = np.minimum(stop, time)
    frame[roles.event] = _event_codes(event & (time <= stop), roles.event_value)
    return frame
