"""Read a long table as the spells at risk (entry, time] of clusters with a frailty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._combinations import Choice, chosen, require_sound
from ..._storage.registry import stored
from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import Outcomes
from ..parse.coding import check_event_codes
from ..parse.columns import describe_positions, holds_events, read_events, read_times
from ..parse.containers import column_values
from ..parse.labels import flags_censoring
from .chained import continuing
from .episodes import continues, differs, in_order, meeting, starts_of
from .reader import Roles, column_names, column_series, select
from .schema import Records, Schema

# So many spells that follow another show a pattern, which so many records suffice for.
_FEWEST_SPELLS, _RECORDS_SEARCHED = 10, 2000


@stored("SpellSchema")
@dataclass(frozen=True, eq=False)
class SpellSchema(Schema):
    """Each row is one record. It may have gaps to the others, or overlap them."""

    # Whether the fit's clusters had spells, and were never at risk twice at one time.
    one_subject: bool = False
    # Whether they looked like gap times: events, and then one spell that is cut short.
    gap_times: bool = False

    @classmethod
    def of_spells(
        cls, roles: Roles, table: Any, regression: bool
    ) -> tuple[SpellSchema, Records]:
        """Learn the levels and the encodings from the training records."""
        _check_roles(roles)
        # Given the frailty the records are independent, so they need not be lifetimes.
        learnt, read = cls.learn(roles, table, regression, independent=True)
        spells = read.outcomes
        has_spells = spells.entry is not None and spells.sizes.max() > 1
        overlaps = _overlaps(read) if has_spells else np.ones(len(read.order), bool)
        schema = replace(
            cast("SpellSchema", learnt),
            one_subject=not overlaps.any() or roles.terminal_event is not None,
            gap_times=_are_gap_times(spells),
        )
        read = schema._as_spells(table, read)
        _require_events(read, roles)
        if roles.entry is None:
            _warn_of_unread_starts(table, read, schema.roles)
        elif has_spells:
            _warn_of_stray_overlaps(read, overlaps)
        return schema, read

    def read(
        self,
        table: Any,
        *,
        observed: bool = True,
        grouped: bool = True,
        weighted: bool = False,
        common: bool = False,
    ) -> Records:
        read = super().read(
            table, observed=observed, grouped=grouped, weighted=weighted, common=common
        )
        return self._as_spells(table, read) if observed else read

    def truncating(self, spells: Outcomes) -> Array | None:
        """Which records selected their cluster by outliving their entry.

        A spell that continues another does not, nor does a subject's after a gap.
        """
        if self.roles.truncation != "cluster" or spells.entry is None:
            return None
        starts = ~continuing(spells)
        if self.one_subject:
            episodes = in_order(spells, spells.cluster)
            several = spells.cluster[episodes.overlapping]
            starts &= np.isin(spells.cluster, several)
            starts[episodes.first] = True
        truncates = starts & (spells.entry > 0)
        return truncates if truncates.any() else None

    def _as_spells(self, table: Any, read: Records) -> Records:
        """Add the deaths and the truncation, and refuse what no spells can show."""
        spells, name = read.outcomes, self.roles.terminal_event
        is_gapped = self.roles.entry is None
        kinds = {
            Choice.RECORD_WEIGHTS: spells.record_weight is not None,
            Choice.GAP_TIMES: is_gapped and spells.sizes.max() > 1,
            Choice.TERMINAL_EVENT: name is not None,
        }
        require_sound(Choice.FRAILTY | chosen(kinds))
        if name is not None:
            read = read._replace(died=_read_deaths(table, name)[read.order])
        _require_time_at_risk(read)
        if name is not None:
            _require_one_life(read, name)
        truncates = self.truncating(spells)
        return read._replace(outcomes=replace(spells, truncates=truncates))


def _check_roles(roles: Roles) -> None:
    truncation = roles.truncation if isinstance(roles.truncation, str | None) else ""
    kinds = {
        Choice.INTERVALS: roles.has_intervals,
        Choice.MEMBER_TRUNCATION: truncation == "member",
    }
    require_sound(Choice.FRAILTY | chosen(kinds))
    if truncation not in (None, "cluster"):
        raise ValueError(
            f"truncation={roles.truncation!r} is not known. Use 'cluster' if a cluster "
            "is in the data only when all its members outlived their entry, or None "
            "if entry= just says when each spell at risk starts."
        )
    roles._replace(formula="1").check()
    if truncation and roles.entry is None:
        raise ValueError(
            "truncation='cluster' conditions on the entry times, so it needs entry=, "
            "their column. If all were followed from 0, leave truncation out."
        )
    if isinstance(name := roles.terminal_event, bool):
        raise ValueError(
            f"terminal_event={name} names no column. Name the one that flags death, "
            "or leave terminal_event out."
        )
    if name is not None and name == roles.event:
        raise ValueError(
            f"event and terminal_event both name the column {name!r}. Give death a "
            f"column of its own, as in records.assign(death=records[{name!r}] == 2), "
            "and name the code of a recurrence in event_value=."
        )


def _are_gap_times(spells: Outcomes) -> bool:
    """Whether clusters grow with their events, each up to one censored record."""
    censored = spells.sum_by_cluster(~spells.event)
    if spells.entry is not None or censored.max() > 1 or spells.sizes.max() < 3:
        return False
    return bool(np.ptp(spells.sizes) > 0 and censored.mean() > 0.5)


def _overlaps(read: Records) -> Array:
    """Which records stop after the next of their cluster has started."""
    overlaps = np.zeros(len(read.order), dtype=bool)
    overlaps[in_order(read.outcomes, read.outcomes.cluster).overlapping] = True
    return overlaps


def _describe(read: Records, records: Array) -> str:
    """Name flagged records by their clusters' labels and their rows."""
    clusters = read.describe_clusters(read.outcomes.sum_by_cluster(records) > 0)
    return f"{clusters}, in {describe_positions(read.order[records])}"


def _read_deaths(table: Any, name: Any) -> Array:
    """The flags of the terminal event, in the table's order."""
    column = column_values(select(table, {name: "terminal_event"})[name])
    remedy = f"as in records.assign(death=records[{name!r}] == code)"
    if not holds_events(column):
        codes = list(dict.fromkeys(column.tolist()))[:6]
        raise ValueError(
            f"terminal_event={name!r} must flag death by 1 and 0, True and False, or "
            f"words such as 'dead' and 'alive', but that column holds {codes}. Make "
            f"a column of flags from the code for death, {remedy}."
        )
    flags = read_events(column, repr(name)).astype(float)
    if (missing := np.isnan(flags)).any():
        raise ValueError(
            f"Column {name!r} has a missing value in "
            f"{describe_positions(np.flatnonzero(missing))}. Write 0 where a record "
            "does not end in death."
        )
    check_event_codes([column], [repr(name)], None)
    if column.dtype.kind in "biuf" and flags_censoring(str(name), ""):
        warn(
            f"Column {name!r} is named like a flag of censoring, but terminal_event "
            "reads 1 as death. If it marks those who are alive, make a column of the "
            f"opposite, {remedy}. If not, rename it.",
            DataWarning,
        )
    return flags == 1


def _require_time_at_risk(read: Records) -> None:
    spells = read.outcomes
    ends = spells.event if read.died is None else spells.event | read.died
    if (empty := ends & (spells.time <= starts_of(spells))).any():
        raise ValueError(
            f"An event ends a spell of no length: {_describe(read, empty)}. Nobody "
            "fails without having been at risk. Flag a death on the record that stops "
            "at that time, which may have an event too. Move the second of two events "
            "at one time a little later, such as by half the unit of measurement."
        )


def _require_one_life(read: Records, name: Any) -> None:
    """Under a terminal event, a cluster is one subject, whose death ends its spells."""
    spells, died = read.outcomes, cast("Array", read.died)
    if (overlaps := _overlaps(read)).any():
        raise ValueError(
            f"Spells overlap: {_describe(read, overlaps)}. With terminal_event=, a "
            "cluster is one subject, who is at risk once at a time. Name the subject "
            "in cluster=, and correct the times or drop the duplicates."
        )
    end = spells.reduce_by_cluster(np.maximum, spells.time)[spells.cluster]
    if (early := died & (spells.time < end)).any():
        raise ValueError(
            f"Column {name!r} flags a death before a subject's last record: "
            f"{_describe(read, early)}. Nothing is observed after death. If the column "
            "says whether the subject ever died, keep the flag on its last record "
            "only. If not, drop the later records."
        )


def _require_events(read: Records, roles: Roles) -> None:
    """Refuse training records in which a process has no event."""
    counted = read.outcomes.informative
    if not (read.outcomes.event & counted).any():
        raise ValueError(
            f"Column {roles.event!r} has no events, so no hazard can be fitted. Check "
            "the coding: 1 is an event and 0 is censored, unless event_value= names "
            "another code."
        )
    if read.died is not None and not (read.died & counted).any():
        raise ValueError(
            f"Column {roles.terminal_event!r} flags no death, so its hazard cannot be "
            "fitted. Check that 1 means death, or leave terminal_event out."
        )


def _warn_of_unread_starts(table: Any, read: Records, roles: Roles) -> None:
    """Warn of a column that holds the stops of the records before, as starts do."""
    spells = read.outcomes
    some = slice(_RECORDS_SEARCHED)
    cluster, stop, rows = spells.cluster[some], spells.time[some], read.order[some]
    if (n_later := len(stop) - cluster[-1] - 1) < _FEWEST_SPELLS:
        return
    names, used = column_names(table), roles.columns(observed=True, grouped=True)
    for name in (n for n in names if n not in used and names.count(n) == 1):
        column = column_values(column_series(table, name))[rows]
        if column.dtype.kind not in "iufm":
            continue
        start = read_times(column, repr(name))
        if (start < stop).all() and meeting(cluster, start, stop).sum() > 0.9 * n_later:
            warn(
                f"In column {name!r}, records start where another of their cluster "
                f"stops, but without entry= each is at risk from 0 to {roles.time!r}. "
                f"If they are start-stop records, pass entry={name!r}. For gap times, "
                "name the difference of the two columns in time=.",
                DataWarning,
            )
            return


def _warn_of_stray_overlaps(read: Records, overlaps: Array) -> None:
    """Warn of duplicates and of a few overlaps, where clusters are single subjects."""
    spells = read.outcomes
    if not overlaps.any():
        return
    before, after = in_order(spells, spells.cluster).steps
    distinct = np.ones(len(overlaps), dtype=bool)
    distinct[before] = differs(
        np.array([starts_of(spells), spells.time]), before, after
    )
    overlapping = spells.sum_by_cluster(overlaps & distinct) > 0
    n_disjoint = np.count_nonzero((spells.sum_by_cluster(distinct) > 1) & ~overlapping)
    if _FEWEST_SPELLS * max(overlapping.sum(), 1) <= n_disjoint:
        warn(
            "Nearly every cluster's spells follow one another, as one subject's do, "
            f"but some overlap in {_describe(read, overlaps)}. They are read as "
            "several subjects. If they are one, drop the duplicates or correct the "
            "times.",
            DataWarning,
        )


def shares_frailty(spells: Outcomes) -> bool:
    """Whether some cluster has more than one lifetime, however those are split."""
    spells = spells.keep(spells.informative)
    if spells.entry is None or spells.sum_by_cluster(spells.event).max() > 1:
        return bool(spells.sizes.max() > 1)
    split = continues(spells.cluster, starts_of(spells), spells.time, spells.event)
    return bool(spells.sum_by_cluster(~split).max() > 1)
