"""Join start-stop records, the episodes (start, stop] of subjects, into lifetimes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils import Array, take
from ..covariate_path import VARYING, CovariatePath
from ..outcomes import Outcomes
from ..parse.columns import describe_positions

# Times that are closer than this, relative to their size, differ by round-off alone.
SAME_TIME = 1e-12
RECURRENT = (
    "For recurrent events, use IndependenceCopula without subject=, and name the "
    "subject in cluster=. With margins='cox' that is the Andersen-Gill model. For a "
    "model of how the subjects differ, use SharedFrailtyModel."
)


class Episodes(NamedTuple):
    """The k rows of a table as the episodes of m subjects."""

    labels: pd.Index  # (m,) of the subjects
    subject: Array  # (k,) each row's position in `labels`
    start: Array  # (k,)
    stop: Array | None  # (k,) a covariate path can do without
    rows: Array  # (k,) the rows in the order of subject and time
    offsets: Array  # (m + 1,) subject i has rows[offsets[i]:offsets[i + 1]]

    @classmethod
    def of(
        cls, labels: pd.Index, subject: Array, start: Array, stop: Array | None
    ) -> Episodes:
        rows = np.lexsort((start, subject))
        offsets = np.append(0, np.bincount(subject).cumsum())
        return cls(labels, subject, start, stop, rows, offsets)

    @property
    def first(self) -> Array:
        """The row of each subject's first episode."""
        return self.rows[self.offsets[:-1]]

    @property
    def last(self) -> Array:
        """The row of each subject's last episode."""
        return self.rows[self.offsets[1:] - 1]

    @property
    def steps(self) -> tuple[Array, Array]:
        """The rows of the episodes that have a successor, and of those successors."""
        before, after = self.rows[:-1], self.rows[1:]
        same = self.subject[before] == self.subject[after]
        return before[same], after[same]

    def describe(self, rows: Array) -> str:
        """Name the first subject that has one of these rows, and count the others."""
        subjects = np.unique(self.subject[rows])
        label = self.labels[subjects[:1]].tolist()[0]
        where = describe_positions(np.flatnonzero(self.subject == subjects[0]))
        others = f", and {len(subjects) - 1:,} more" if len(subjects) > 1 else ""
        return f"subject {label!r}, in {where}{others}"

    def _distances(self) -> tuple[Array, Array]:
        """The rows that have a successor, and the time from their stop to its start."""
        before, after = self.steps
        start = self.start[after]
        if self.stop is None:
            return before, np.where(self.start[before] == start, -1.0, 0.0)
        distance = start - self.stop[before]
        return before, np.where(np.abs(distance) <= SAME_TIME * start, 0.0, distance)

    @property
    def overlapping(self) -> Array:
        """The rows of the episodes that stop after their successor starts."""
        before, distance = self._distances()
        return before[distance < 0]

    def changing(self, values: Array) -> str | None:
        """Name a subject whose episodes differ in these values, if there is one."""
        before, after = self.steps
        changed = before[differs(values, before, after)]
        return self.describe(changed) if len(changed) else None

    def require_disjoint(self) -> None:
        """Refuse a subject that is at risk twice at one time."""
        if self.stop is not None:
            has_others = np.diff(self.offsets)[self.subject] > 1
            if len(empty := np.flatnonzero(has_others & ~(self.start < self.stop))):
                raise ValueError(
                    f"An episode does not stop after its start: "
                    f"{self.describe(empty)}. Correct its times, or drop it and move "
                    "any event to the episode that ends at that time."
                )
        if len(overlapping := self.overlapping):
            raise ValueError(
                f"Episodes overlap: {self.describe(overlapping)}. Each must start "
                "where the one before stops. Correct the times or drop the duplicates. "
                "If these are different lifetimes, list the columns that tell them "
                "apart in subject=."
            )

    def obstacle(self, event: Array, constant: Mapping[str, Array]) -> str | None:
        """Why some subject's episodes are not one lifetime, if they are not.

        `constant` holds what a subject must keep, under its description.
        """
        before = self.steps[0]
        if len(early := before[event[before]]):
            n_events = np.bincount(self.subject, event)
            if len(several := early[n_events[self.subject[early]] > 1]):
                return (
                    f"A subject has several events: {self.describe(several)}. A "
                    f"lifetime ends at its first: drop the later episodes. {RECURRENT}"
                )
            return (
                f"An event comes before the last episode: {self.describe(early)}. A "
                f"lifetime ends at its event: drop the later episodes. {RECURRENT}"
            )
        if len(gapped := before[self._distances()[1] > 0]):
            return (
                f"There is a gap between episodes: {self.describe(gapped)}. A copula "
                "and a prediction need the covariates at all times. If the subject was "
                "followed in the gap, add an episode for it. If not, drop the episodes "
                "after the gap, or fit IndependenceCopula, which takes gaps."
            )
        for what, values in constant.items():
            if changed := self.changing(values):
                return (
                    f"{what} changes between episodes: {changed}. It "
                    "belongs to the lifetime as a whole, so give all of a subject's "
                    "episodes one value."
                )
        return None

    def join(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Turn the rows' fields of `Outcomes` into the subjects', with their `path`."""
        last = self.last
        joined = {name: take(values, last) for name, values in fields.items()}
        if (entry := fields["entry"]) is not None:
            entry = entry[self.first]
            joined["entry"] = entry if entry.any() else None
        before, after = self.steps
        varying = [fields.get(name) for name in VARYING]
        changes = np.zeros(len(before), dtype=bool)
        for values in varying:
            if values is not None:
                changes |= differs(values, before, after)
        if changes.any():
            before, after = before[changes], after[changes]
            counts = np.bincount(self.subject[before], minlength=len(last))
            until = self.start[after] if self.stop is None else self.stop[before]
            earlier = (take(values, before) for values in varying)
            joined["path"] = CovariatePath(
                np.append(0, counts.cumsum()), until, *earlier
            )
        return joined


def starts_of(spells: Outcomes) -> Array:
    """Each record's entry time, which is 0 where the data have none."""
    return np.zeros(len(spells.time)) if spells.entry is None else spells.entry


def in_order(spells: Outcomes, unit: Array) -> Episodes:
    """The spells as the episodes of their units. An empty one precedes its ties."""
    start, sizes = starts_of(spells), np.bincount(unit)
    rows, offsets = np.lexsort((spells.time, start, unit)), np.append(0, sizes.cumsum())
    return Episodes(pd.RangeIndex(len(sizes)), unit, start, spells.time, rows, offsets)


def alike(spells: Outcomes, *values: Array | None) -> Array:
    """A code for the records of one cluster that share all of some (..., m) values."""
    given = [field for field in values if field is not None]
    columns = pd.DataFrame(np.vstack([spells.cluster, *given]).T)
    return columns.groupby([*columns], sort=False).ngroup().to_numpy()


def differs(values: Array, rows: Array, others: Array) -> Array:
    """Where (..., k) values differ between two sets of rows, beyond round-off."""
    result = np.zeros(len(rows), dtype=bool)
    for term in np.atleast_2d(values):
        one, other = term[rows], term[others]
        result |= np.abs(one - other) > 1e-14 * np.maximum(np.abs(one), np.abs(other))
    return result


def continues(unit: Array, start: Array, stop: Array, event: Array) -> Array:
    """Which records start where a censored record of the same unit stops.

    Each record is continued at most once. So a split adds just one such record.
    """
    return meeting(unit, start, np.where(~event & (start < stop), stop, -np.inf))


def meeting(unit: Array, start: Array, stop: Array) -> Array:
    """Which starts equal a stop of the same unit, each of which serves just one."""
    times, distinct = pd.factorize(np.append(start, stop))
    keys = np.tile(unit, 2).astype(np.int64) * len(distinct) + times
    keys = pd.factorize(keys)[0]
    starts, stops = keys[: len(start)], keys[len(start) :]
    rank = pd.Series(starts).groupby(starts).cumcount().to_numpy()
    return rank < np.bincount(stops, minlength=len(keys))[starts]
