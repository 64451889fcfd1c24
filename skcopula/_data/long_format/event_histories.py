"""Read start-stop records of recurrent events, for estimates that need no model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..parse.categories import number_labels
from ..parse.columns import describe_positions, holds_events
from ..parse.containers import column_values
from .episodes import Episodes
from .reader import Roles, as_list, read_lifetimes, select


class EventHistories(NamedTuple):
    """Records (start, stop]. One of no length adds an event, and no time at risk."""

    start: Array
    stop: Array
    event: Array
    death: Array
    cluster: Array  # positions in `clusters`
    group: Array  # positions in `groups`
    clusters: pd.Index
    groups: pd.Index | None

    def by_group(self) -> Iterator[EventHistories]:
        order = np.argsort(self.group, kind="stable")
        for rows in np.split(order, np.bincount(self.group).cumsum()[:-1]):
            yield EventHistories._make([*(a[rows] for a in self[:-2]), *self[-2:]])


def read_event_histories(
    table: Any, time: Any, event: Any, entry: Any, cluster: Any, terminal: Any, by: Any
) -> EventHistories:
    """Read and check the columns that the arguments name."""
    flags = {"event": event} | (
        {} if terminal is None else {"terminal_event": terminal}
    )
    single = {"time": time, **flags} | ({} if entry is None else {"entry": entry})
    keys = {"cluster": as_list(cluster), "by": as_list(by)}
    _check_arguments(single, keys)
    names = {name: role for role, columns in keys.items() for name in columns}
    frame = select(table, names | {name: role for role, name in single.items()})
    for role, name in flags.items():
        _require_flag(frame[name], role)
    roles = Roles("1", time, event, cluster, None, None, entry, None, None, "1")
    lifetimes = read_lifetimes(frame, roles, training=True)
    death = np.zeros(len(frame), dtype=bool)
    if terminal is not None:
        deaths = read_lifetimes(frame, roles._replace(event=terminal), training=False)
        death = deaths.event
    codes, clusters = number_labels(frame, keys["cluster"], "cluster")
    if entry is None and len(clusters) < len(frame):
        raise ValueError(
            "A subject has several records, so entry= must name the column of their "
            "starts. If the times count from the subject's origin, sort by time and "
            "take records.groupby(cluster)[time].shift(fill_value=0) as the starts. If "
            "they are gap times, first add them up with .cumsum() in the same way."
        )
    group, groups = np.zeros(len(frame), dtype=int), None
    if keys["by"]:
        group, groups = number_labels(frame, keys["by"], "group")
    start = np.zeros(len(frame)) if lifetimes.entry is None else lifetimes.entry
    times = start, lifetimes.time
    return _checked(
        EventHistories(*times, lifetimes.event, death, codes, group, clusters, groups)
    )


def _check_arguments(single: dict[str, Any], keys: dict[str, list[Any]]) -> None:
    for role, names in ({role: [name] for role, name in single.items()} | keys).items():
        if any(name is None or np.ndim(name) for name in names):
            several = ", or a list of names" if role in keys else ""
            raise ValueError(
                f"{role} must be the name of one column{several}. Add the values to "
                "the table, and name that column."
            )
    if not keys["cluster"]:
        raise ValueError("cluster must name the column that tells the subjects apart.")


def _require_flag(column: pd.Series, role: str) -> None:
    if not holds_events(column_values(column)):
        raise ValueError(
            f"{role} names the column {column.name!r}, which holds "
            f"{column.unique()[:5].tolist()}. It must flag with 1 or True, and else "
            "hold 0 or False. From a column of codes, make one flag for the recurrent "
            "event and one for death, as in records.assign(died=records.status == 2)."
        )


def _checked(records: EventHistories) -> EventHistories:
    """Refuse what no subject's history can be, and close gaps of mere round-off."""
    start, stop, cluster = records.start, records.stop, records.cluster
    # Sorted by stop too, a record of no length follows the one that ends with it.
    episodes = Episodes.of(records.clusters, cluster, start, stop)
    episodes = episodes._replace(rows=np.lexsort((stop, start, cluster)))
    before, after = episodes.steps
    distance = episodes._distances()[1]
    start = start.copy()
    start[after[distance == 0]] = stop[before[distance == 0]]
    records = records._replace(start=np.minimum(start, stop))
    _require_at_risk(records, episodes.rows)
    if len(overlapping := before[distance < 0]):
        warn(
            f"Records overlap: {episodes.describe(overlapping)}. They are read as "
            "those of different subjects, which is right only if cluster= names a "
            "centre or a fleet. If it names the subject, drop any duplicates, and let "
            "each record start where the one before stops: gap times must be added up.",
            DataWarning,
        )
        return records
    deaths = np.bincount(cluster, records.death)[cluster]
    is_early = stop < stop[episodes.last][cluster]
    if len(wrong := np.flatnonzero(records.death & (is_early | (deaths > 1)))):
        raise ValueError(
            f"A record follows the terminal event: {episodes.describe(wrong)}. Flag "
            "it only in the subject's last record, or drop the later records."
        )
    if changed := episodes.changing(records.group):
        raise ValueError(
            f"The group of by= changes between records: {changed}. The mean count "
            "needs groups that are fixed at the start, so use each subject's first "
            "value. For the cumulative rate while in each group, which is no subject's "
            "mean count, list the columns of by= in cluster= too."
        )
    _warn_of_events_alone(records, episodes.last)
    return records


def _warn_of_events_alone(records: EventHistories, last: Array) -> None:
    """A log of events lacks the time after each subject's last, and those with none."""
    counts = np.bincount(records.cluster, records.event)
    living = (counts > 0) & (np.bincount(records.cluster, records.death) == 0)
    stopped = living & records.event[last]
    # A study may follow everybody up to the same number of events.
    n_early = np.count_nonzero(stopped & (counts < counts.max()))
    if n_early >= max(5, 0.1 * stopped.sum()) and stopped.sum() >= 0.9 * living.sum():
        warn(
            f"The follow-up of {stopped.sum():,} subjects ends at an event, though "
            "after different numbers of them. If they were followed for longer, the "
            "mean count is far too high. Add each subject's last, censored record, "
            "also for those who had no event.",
            DataWarning,
        )


def _require_at_risk(records: EventHistories, rows: Array) -> None:
    """An event in a record of no length needs another record that covers its time."""
    has_length = records.start < records.stop
    instant = ~has_length & (records.event | records.death)
    if not instant.any():
        return
    stops = pd.Series(np.where(has_length, records.stop, 0.0)[rows])
    reached = stops.groupby([records.cluster[rows], records.group[rows]]).cummax()
    if len(wrong := rows[instant[rows] & (reached.to_numpy() < records.stop[rows])]):
        raise ValueError(
            f"An event comes at the moment of entry, in {describe_positions(wrong)}, "
            "and no earlier record has its subject at risk then. Drop the event if "
            "follow-up began with it. If not, make the entry earlier."
        )
