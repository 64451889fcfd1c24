"""What a fit's records were: lifetimes, or a subject's spells between its events.

The likelihood is the same for both, but what can be predicted and drawn is not.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.covariate_path import VARYING
from ..._data.long_format.chained import continuing
from ..._data.long_format.episodes import alike, continues, differs, in_order, starts_of
from ..._data.outcomes import Outcomes
from ..._storage.registry import stored
from ..._utils import Array, warn
from ...exceptions import InferenceWarning, NotAvailableError


def overlap(spells: Outcomes) -> Array:
    """Which clusters are at risk twice at one time."""
    cluster = spells.cluster
    twice = cluster[in_order(spells, cluster).overlapping]
    return np.bincount(twice, minlength=spells.n_clusters) > 0


def last_spells(spells: Outcomes) -> Array:
    """The position of each cluster's last spell."""
    return in_order(spells, spells.cluster).last


def ends_of_waits(spells: Outcomes, unit: Array) -> Array:
    """For each spell, the next of its unit that has an event, or else the last.

    A record at time 0 stands alone, as do those of a unit whose spells overlap.
    """
    episodes = in_order(spells, unit)
    rows, ends = episodes.rows, spells.event | (spells.time == 0)
    ends |= np.isin(unit, unit[episodes.overlapping])
    ends[episodes.last] = True
    places = np.flatnonzero(ends[rows])
    result = np.empty_like(rows)
    result[rows] = rows[places[np.searchsorted(places, np.arange(len(rows)))]]
    return result


def _varying(spells: Outcomes) -> Array:
    """The (q, m) values on which a hazard depends."""
    fields = [getattr(spells, name) for name in VARYING]
    return np.vstack(
        [np.zeros(len(spells.time)), *(f for f in fields if f is not None)]
    )


def _changes_at_events(spells: Outcomes, later: Array, values: Array) -> bool:
    """Whether a value changes where an event ends a spell, more than elsewhere."""
    start, stop, same = starts_of(spells), spells.time, alike(spells, values)
    at_events, elsewhere = (
        np.count_nonzero(later & continues(spells.cluster, start, stop, closed))
        - np.count_nonzero(later & continues(same, start, stop, closed))
        for closed in (~spells.event, spells.event)
    )
    return int(at_events) > max(int(elsewhere), 0)


class Stretches(NamedTuple):
    """Subjects' covariate paths: the times over which each of some records holds."""

    record: Array  # in the order of subject and time
    subject: Array
    start: Array
    stop: Array  # inf for each subject's last

    @property
    def first(self) -> Array:
        return np.diff(self.subject, prepend=-1) > 0

    def of(self, design: Outcomes) -> Outcomes:
        """The design's records, as spells without events."""
        sizes = np.bincount(design.cluster[self.record], minlength=design.n_clusters)
        spells = design.regroup(self.record, np.append(0, sizes.cumsum()))
        none = np.zeros(len(self.record), dtype=bool)
        spells = replace(spells, entry=self.start, time=self.stop)
        return replace(spells, event=none, truncates=None)


@stored("SpellForm")
class SpellForm(NamedTuple):
    """The form of the training records."""

    one_subject: bool  # whether a cluster's records were the spells of one subject
    recurrent: bool  # whether follow-up went on after events, on the same clock
    counting: tuple[str, ...] = ()  # the strata or terms that count earlier events
    updated: tuple[str, ...] = ()  # other terms that change at events

    @classmethod
    def of(cls, outcomes: Outcomes) -> SpellForm:
        """Study the records of a fit."""
        terminal = outcomes.member is not None
        spells = outcomes.keep(outcomes.of_member(0)) if terminal else outcomes
        one_subject = terminal or bool(
            spells.max_size > 1 and not overlap(spells).any()
        )
        if spells.entry is None:
            return cls(one_subject, False)
        if one_subject:  # a gap does not hide which spell comes next
            before, after = in_order(spells, spells.cluster).steps
            entry, later = spells.entry.copy(), np.zeros(len(spells.time), dtype=bool)
            entry[after], later[after] = spells.time[before], True
            spells = replace(spells, entry=entry)
        else:
            later = continuing(spells)
        ends = starts_of(spells), spells.time
        resumed = np.sum(later & continues(spells.cluster, *ends, ~spells.event))
        if resumed <= (0 if one_subject else spells.event.sum() / 2):
            return cls(one_subject, False)
        if not _changes_at_events(spells, later, _varying(spells)):
            return cls(one_subject, True)
        names = (spells.covariate_names or ((),))[0]
        terms = () if spells.covariates is None else spells.covariates
        named = {f"the term {n!r}": term for n, term in zip(names, terms, strict=True)}
        named |= {"the offset": spells.offset, "the stratum": spells.stratum}
        counting, updated = list[str](), list[str]()
        for name, values in named.items():
            if values is not None and _changes_at_events(spells, later, values):
                counts = values is spells.stratum or np.ptp(values[~later]) == 0
                (counting if counts else updated).append(name)
        return cls(one_subject, True, tuple(counting), tuple(updated))

    def require_external(self, request: str) -> None:
        """Refuse to look past a recurrence, if that would change the hazard."""
        if self.counting:
            raise ValueError(
                f"{request} holds a subject's covariates as they are, but "
                f"{self.counting[0]} changes at its events, as a count of them does. "
                "Fit again without it: the frailty itself raises the rate of those who "
                "have had events."
            )

    def require_recurrent(self, request: str) -> None:
        """Refuse to count the events of lifetimes or gap times."""
        if not self.recurrent:
            raise NotAvailableError(
                f"{request} needs a model of recurrent events in calendar time, in "
                "which a subject's next spell starts where its event ended the last. "
                "This fit's records are lifetimes or gap times, so use "
                "predict_survival_function. For counts, fit start-stop records, with "
                "the start in entry= and the subject in cluster=."
            )

    def require_poisson(self, request: str) -> None:
        """Refuse unless the events are a Poisson process, given the frailty."""
        self.require_recurrent(request)
        self.require_external(request)
        if self.updated:
            warn(
                f"In the training records {self.updated[0]} changes at events, so it "
                f"may depend on them. {request} holds it at each record's value, and "
                "so describes subjects for whom events do not change it. For all "
                "subjects, fit its value at the start of follow-up.",
                InferenceWarning,
            )

    def stretches(self, design: Outcomes, request: str) -> Stretches:
        """The subjects of a design, whose `entry` and `time` are its spells' ends."""
        start, values = starts_of(design), _varying(design)
        if not self.one_subject:
            record = np.flatnonzero(~_continuations(design, request))
            subject, endless = np.arange(len(record)), np.full(len(record), np.inf)
            return Stretches(record, subject, start[record], endless)
        episodes = in_order(design, design.cluster)
        before, after = episodes.steps
        if (start[before] == start[after]).any():
            raise ValueError(
                f"{request} takes a cluster as one subject, as the fit did, but two "
                "records of a cluster start together. Pass one record for each "
                "subject, or its spells with their starts in the column of entry=."
            )
        kept = np.ones(len(start), dtype=bool)
        kept[after] = differs(values, before, after)
        record = episodes.rows[kept[episodes.rows]]
        subject, start = design.cluster[record], start[record]
        is_last = np.diff(subject, append=-1) != 0
        stop = np.where(is_last, np.inf, np.roll(start, -1))
        return Stretches(record, subject, start, stop)


def _continuations(design: Outcomes, request: str) -> Array:
    """Which records merely continue another, in clusters of several subjects."""
    if design.entry is None:
        return np.zeros(len(design.time), dtype=bool)
    later = continuing(design)
    same = alike(design, _varying(design))
    unchanged = continues(same, design.entry, design.time, design.event)
    if (later & ~unchanged).any():
        raise ValueError(
            "Some records continue others with new covariates, and a cluster has "
            f"several subjects, so {request} cannot tell whose they are. Pass one "
            "record for each subject."
        )
    return later
