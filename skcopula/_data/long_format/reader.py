"""Select the columns of a long table, and read each according to its role."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._storage.registry import stored
from ..outcomes import INTERCEPT
from ..parse.categories import is_missing
from ..parse.coding import Coding, check_coding
from ..parse.columns import (
    describe_rows,
    holds_events,
    read_events,
    read_times,
    recode_events,
    warn_of_censoring_flag,
)
from ..parse.containers import check_split, column_values, is_arrow, is_frame
from ..parse.layout import PAIRS, Layout, layout_of
from ..parse.lifetimes import ObservedLifetimes, read_observed, warn_of_missing_code
from ..parse.sas_stata import decode_column
from .formula import columns_of, expand_dot
from .missing import require_complete
from .unread_events import warn_of_unread_events


@stored("Roles")
class Roles(NamedTuple):
    """Which columns play which role. The fields are the estimator's arguments."""

    formula: str
    time: Any
    event: Any
    cluster: Any
    member: Any
    event_value: Any
    entry: Any
    strata: Any
    weights: Any
    dependence: str
    subcluster: Any = None
    subject: Any = None
    truncation: str | None = None
    terminal_event: Any = None

    @classmethod
    def of(cls, estimator: Any) -> Roles:
        """Those of an estimator. A role for which it has no argument stays empty."""
        empty = {"member": None, "dependence": "1"} | cls._field_defaults
        names = cls._fields
        return cls._make(getattr(estimator, name, empty.get(name)) for name in names)

    @property
    def cluster_keys(self) -> list[Any]:
        """The columns that tell clusters apart. Without any, each record is one."""
        return as_list(self.cluster) or as_list(self.subject)

    @property
    def has_intervals(self) -> bool:
        """Whether `time` names the two ends of an interval."""
        return isinstance(self.time, list | tuple)

    @property
    def lifetime(self) -> list[Any]:
        """The two columns of a lifetime: time and event, or lower and upper end."""
        if not self.has_intervals:
            return [self.time, self.event]
        if len(self.time) != 2:
            raise ValueError(
                f"time={self.time!r} must be one column, or the two ends of an "
                "interval, such as ('left', 'right')."
            )
        return list(self.time)

    @property
    def interval_ends(self) -> list[Any]:
        """The columns in which a missing value means censoring."""
        return self.lifetime if self.has_intervals else []

    def columns(
        self,
        *,
        observed: bool,
        grouped: bool,
        weighted: bool = False,
        common: bool = False,
    ) -> dict[Any, str]:
        """The columns that `Schema.read` needs, each with the argument naming it."""
        named = {
            "formula": [*columns_of(self.formula, "formula")],
            "member": as_list(self.member),
            "strata": as_list(self.strata),
        }
        if grouped:
            if observed:
                named["subject"] = as_list(self.subject)
            named["cluster"] = as_list(self.cluster)
            named["subcluster"] = as_list(self.subcluster)
        if grouped or common:
            named["dependence"] = [*columns_of(self.dependence, "dependence")]
        if observed:
            named["time"] = as_list(self.time)
            named["event"] = [] if self.has_intervals else [self.event]
            named["entry"] = as_list(self.entry)
            named["terminal_event"] = as_list(self.terminal_event)
        if weighted:
            named["weights"] = as_list(self.weights)
        return {name: role for role, names in named.items() for name in names}

    def spelled_out(self, table: Any) -> Roles:
        """These roles, with a formula's `.` as the table's columns that have none."""
        plain = self._replace(formula="1", dependence="1")
        plain.check()
        taken = [self.event, *plain.columns(observed=True, grouped=True, weighted=True)]
        others = [name for name in column_names(table) if name not in taken]
        return self._replace(
            formula=expand_dot(self.formula, others),
            dependence=expand_dot(self.dependence, others),
        )

    def check(self) -> None:
        """Refuse arguments that no table could make sense of."""
        single = "event", "member", "entry", "weights", "terminal_event"
        for role in (*single, "time", "cluster", "strata", "subcluster"):
            is_list = isinstance(given := getattr(self, role), list | tuple)
            if role in single if is_list else np.ndim(given):
                several = "" if role in single else ", or a list of names"
                raise ValueError(
                    f"{role} must be the name of one column{several}. Add the values "
                    "to the table, and name that column."
                )
        if not isinstance(self.truncation, str | None) or (
            self.truncation not in (None, "cluster", "member")
        ):
            raise ValueError(
                f"truncation={self.truncation!r} is not known. Use 'cluster' if a "
                "cluster is in the data only when all its members outlived their "
                "entry, or 'member' if each member had to outlive its own only."
            )
        if self.subject is not None:
            self._check_subject()
        for argument in ("formula", "dependence"):
            used = columns_of(getattr(self, argument), argument)
            if INTERCEPT in used:
                raise ValueError(
                    f"{argument} uses a column named {INTERCEPT!r}, which is the name "
                    "of its own constant term. Rename the column, or take it out."
                )
            outcomes = [*self.lifetime, *as_list(self.terminal_event)]
            if outcome := [name for name in outcomes if name in used]:
                raise ValueError(
                    f"{argument} uses the column {outcome[0]!r}, which is the outcome "
                    "itself. Take it out."
                )

    def _check_subject(self) -> None:
        if not as_list(self.subject) or not (
            isinstance(self.subject, list | tuple) or np.ndim(self.subject) == 0
        ):
            raise ValueError(
                "subject must be the name of a column, or a list of names. Add the "
                "values to the table, and name that column."
            )
        if self.has_intervals:
            first, second = self.lifetime
            raise ValueError(
                f"subject= joins episodes with exact or right-censored times, but "
                f"time={self.time!r} is an interval that holds the event. If the two "
                f"are an episode's start and stop, pass entry={first!r} and "
                f"time={second!r}. If not, keep one record per member and no subject=."
            )
        if self.entry is None:
            raise ValueError(
                "subject= joins the episodes (entry, time] of a lifetime, so it needs "
                "entry=, the column of their starts. If each record is a whole "
                "lifetime, leave subject= out."
            )


def as_list(columns: Any) -> list[Any]:
    """An argument that names no column, one or several."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def column_names(table: Any) -> list[Any]:
    """The names in a pandas, polars or pyarrow table."""
    if not is_frame(table):
        raise ValueError(
            "The records must be a pandas, polars or pyarrow table, not "
            f"{type(table).__name__}. Wrap them in pandas.DataFrame; in a Pipeline, "
            "call set_output(transform='pandas'); on a LazyFrame, call collect()."
        )
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    return list(getattr(table, "column_names", table.columns))


def column_series(table: Any, name: Any) -> pd.Series:
    """One column, indexed by position, with the order of any levels kept."""
    column = table[name]
    if isinstance(column, pd.Series):
        return column.reset_index(drop=True)
    if is_arrow(table):
        return column.to_pandas()
    if type(column.dtype).__name__ == "Enum":  # polars
        levels = [*column.dtype.categories]
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    return pd.Series(column_values(column))


def as_pandas(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return pd.DataFrame(
        {name: column_series(table, name) for name in column_names(table)}
    )


def require_columns(table: Any, names: Mapping[Any, str]) -> None:
    """Refuse an empty table, or one that does not have each column exactly once.

    `names` maps each column to the argument that names it.
    """
    available = column_names(table)
    check_split(available)
    for name, argument in names.items():
        if available.count(name) > 1:
            raise ValueError(
                f"The table has {available.count(name)} columns named {name!r}. Rename "
                "or drop all but one."
            )
        if name not in available:
            lowered = {str(label).lower(): label for label in available}
            close = difflib.get_close_matches(str(name).lower(), lowered, 1)
            hint = f"Did you mean {lowered[close[0]]!r}? " if close else ""
            raise ValueError(
                f"{argument} names the column {name!r}, which the table lacks. {hint}"
                f"Its columns are {available[:30]}."
            )
    if not len(table):
        raise ValueError("The table has no records (0 samples). Pass at least one.")


def select(
    table: Any, names: Mapping[Any, str], may_miss: Sequence[Any] = ()
) -> pd.DataFrame:
    """The named columns, indexed by position. Only `may_miss` can have gaps."""
    require_columns(table, names)
    columns = {name: decode_column(column_series(table, name)) for name in names}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(table)))
    required = [name for name in names if name not in may_miss]
    require_complete({name: is_missing(frame[name]) for name in required})
    return frame


def read_record_lifetimes(
    frame: pd.DataFrame,
    names: list[Any],
    layout: Layout,
    event_value: Any,
    *,
    training: bool = True,
    fitted: Coding | None = None,
) -> ObservedLifetimes:
    """Read the columns `names`, which hold the fields of `layout`. Gaps are allowed."""
    unread = [column_values(frame[name]) for name in names]
    columns = [*unread]
    labels = [repr(str(name)) for name in names]
    if "event" in layout and training:
        if event_value is None:
            warn_of_censoring_flag(columns[-1], str(names[-1]), str(names[-2]))
        columns[-1:] = recode_events(columns[-1:], labels[-1:], event_value)
    elif "event" in layout:  # new records may all be censored
        columns[-1] = read_events(columns[-1], labels[-1], event_value)
    try:
        lifetimes = read_observed(columns, labels, layout)
    except ValueError:
        if layout == PAIRS and [*map(holds_events, columns)] == [True, False]:
            raise ValueError(
                f"Column {labels[1]} should hold events, but {labels[0]} seems to. "
                "Check that time= and event= are not swapped."
            ) from None
        raise
    check_coding(unread, labels, layout, event_value, fitted)
    return lifetimes


def _lifetime_columns(roles: Roles) -> tuple[list[Any], Layout]:
    layout = layout_of(intervals=roles.has_intervals, entry=roles.entry is not None)
    return [*as_list(roles.entry), *roles.lifetime], layout


def read_lifetimes(
    frame: pd.DataFrame, roles: Roles, *, training: bool, fitted: Coding | None = None
) -> ObservedLifetimes:
    """The lifetime of every record, in the table's order. None may be missing."""
    ends = roles.interval_ends
    if ends and (neither := frame[ends].isna().all(axis=1).to_numpy()).any():
        raise ValueError(
            f"{neither.sum():,} records have neither end of their interval: "
            f"{describe_rows(neither)}. Leave them out with "
            f"records.dropna(subset={ends}, how='all')."
        )
    names, layout = _lifetime_columns(roles)
    lifetimes = read_record_lifetimes(
        frame, names, layout, roles.event_value, training=training, fitted=fitted
    )
    # Text such as "n/a" has been read as an absent member, whose time is 0.
    if not roles.has_intervals and not lifetimes.time.all():
        times = read_times(column_values(frame[roles.time]), repr(roles.time))
        require_complete({roles.time: np.isnan(times)})
    if training:
        warn_of_missing_code(lifetimes.time, repr(roles.lifetime[0]))
    return lifetimes


def learn_coding(
    frame: pd.DataFrame, roles: Roles, lifetimes: ObservedLifetimes
) -> Coding:
    """How the records' lifetimes are written. They have passed no builder."""
    names, layout = _lifetime_columns(roles)
    columns = [column_values(frame[name]) for name in names]
    coding = Coding.learn(columns, layout, lifetimes.time, roles.event_value)
    return coding._replace(may_be_days=False)


def check_unread_events(
    table: Any, event: Any, ends: list[Any], event_value: Any, read: ObservedLifetimes
) -> None:
    """Hold the intervals in `ends`, if any, against the table's event column."""
    if ends and event is not None and column_names(table).count(event) == 1:
        column = column_values(column_series(table, event))
        warn_of_unread_events(column, event, ends, event_value, read)
