"""Who is at risk at a landmark, what was known then, and what happened next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.covariate_path import VARYING, CovariatePath
from ..._data.long_format.chained import continuing
from ..._data.long_format.episodes import SAME_TIME, in_order, starts_of
from ..._data.outcomes import MarginData, Outcomes
from ..._data.parse.arguments import check_timeline
from ..._inference.frailty.spell_form import ends_of_waits, overlap
from ..._utils import Array, take
from ..shared.input import coding_of
from .observed import Observed


def check_times(times: Any, landmark: Any, estimator: Any = None) -> tuple[Array, Any]:
    """The times to score at, and the landmark as a float or None."""
    coding = coding_of(estimator)
    times = check_timeline(times, coding)
    if not len(times) or np.isinf(times).any():
        raise ValueError("times must hold at least one time, and only finite ones.")
    if landmark is None:
        return times, None
    if np.ndim(landmark):
        raise ValueError("landmark must be one time. Score each landmark in turn.")
    try:
        start = float(check_timeline(landmark, coding)[0])
    except ValueError as error:
        raise ValueError(
            f"landmark={landmark!r} is not a time. Pass one of 0 or more, in the unit "
            "of the data."
        ) from error
    if times.min() < start:
        raise ValueError(
            f"The time {times.min():g} is before the landmark, {start:g}. Times count "
            "from the origin, so add the landmark to each."
        )
    return times, start


def known_at(outcomes: Outcomes, landmark: float) -> Outcomes:
    """Records that have entered by a landmark, without anything that came later."""
    event = outcomes.event & (outcomes.time <= landmark)
    known = replace(outcomes, time=np.minimum(outcomes.time, landmark), event=event)
    if (path := outcomes.path) is None:
        return known
    # The values that hold just after the landmark become the record's last.
    past = path.until <= landmark
    n_past = np.bincount(path.record[past], minlength=len(outcomes.time))
    current = path.starts[:-1] + n_past
    changes = current < path.starts[1:]
    last = {}
    for name in VARYING:
        if (values := getattr(outcomes, name)) is not None:
            last[name] = values.copy()
            last[name][..., changes] = getattr(path, name)[..., current[changes]]
    earlier = (take(values, past) for values in path[1:])
    cut = CovariatePath(np.append(0, n_past.cumsum()), *earlier)
    return replace(known, path=cut if past.any() else None, **last)


def _are_spells(observed: Observed, request: str) -> bool:
    """Whether each cluster is one subject's spells. If not, records are lifetimes."""
    fitted, outcomes = observed.fitted, observed.outcomes
    if fitted.is_frailty and fitted.schema.gap_times:
        raise ValueError(
            f"{request} takes censoring to be independent, but a subject's last gap "
            "time is censored the sooner the longer its others were. Use the model's "
            "own score, or fit the spells in calendar time, with entry=."
        )
    if outcomes.entry is None or not fitted.has_records:
        return False
    if fitted.is_frailty:
        one_subject = fitted.predictor.form.one_subject
    else:
        is_recurrent = fitted.schema.independent and outcomes.member is None
        one_subject = is_recurrent and outcomes.max_size > 1
    if one_subject and not overlap(outcomes.keep(observed.scored)).any():
        return True
    is_split = bool(observed.obstacle) or outcomes.repeats_members
    if is_split or (one_subject and fitted.is_frailty) or continuing(outcomes).any():
        raise ValueError(
            f"{request} must follow each subject through time, but here a cluster has "
            "several subjects, whose records are not joined into lifetimes. Name them "
            "in subject= if the model takes it and each has one lifetime without gaps. "
            "Otherwise use concordance_index, or the model's own score."
        )
    return False


def _ends_of_follow_up(spells: Outcomes) -> Array:
    """For each spell, the next of its cluster that ends in an event or before a gap."""
    before, after = in_order(spells, spells.cluster).steps
    start, ends = starts_of(spells)[after], spells.event.copy()
    ends[before] |= start - spells.time[before] > SAME_TIME * start
    return ends_of_waits(replace(spells, event=ends), spells.cluster)


def _entered(observed: Observed, landmark: float, are_spells: bool) -> Array:
    """The records that were in the study at a landmark, whatever happened later.

    Where a whole cluster had to outlive its entry times, its presence shows the future
    until the last of them has passed.
    """
    fitted, outcomes = observed.fitted, observed.outcomes
    late = starts_of(outcomes) > landmark
    if fitted.is_frailty:
        selects = False if outcomes.truncates is None else outcomes.truncates
    else:
        selects = fitted.is_parametric and not are_spells
        selects = selects and not outcomes.truncated_by_member
    return ~late & (outcomes.sum_by_cluster(late & selects) == 0)[outcomes.cluster]


@dataclass(frozen=True, eq=False)
class Cohort:
    """The m records that are at risk at a landmark, or else from time 0."""

    observed: Observed
    landmark: float | None
    history: Outcomes  # all that was known then
    asked: Array  # which records of the history they are
    followed: MarginData  # (m,) when each then failed or was censored, and its weight
    recurs: bool  # whether they wait for their next event, and may have had others

    @classmethod
    def of(cls, observed: Observed, landmark: float | None, request: str) -> Cohort:
        outcomes, scored = observed.outcomes, observed.scored
        are_spells = _are_spells(observed, request)
        if landmark is None and not (outcomes.entry is None and outcomes.path is None):
            raise ValueError(
                f"With entry times or start-stop records, {request} needs landmark=, "
                "the time at which the predictions are made. It judges those at risk "
                "then, from their covariates then. landmark=0 takes those followed "
                "from the start."
            )
        start = landmark or 0.0
        end = np.arange(len(scored))
        if are_spells:
            end[scored] = end[scored][_ends_of_follow_up(outcomes.keep(scored))]
        entered = _entered(observed, start, are_spells)
        asked = scored & entered & (outcomes.time > start)
        if not asked.any():
            raise ValueError(
                f"No record is at risk at the landmark, {start:g}. Choose one after "
                "the entry times of a cluster's members, and before the follow-up ends."
            )
        time, event = outcomes.time[end[asked]], outcomes.event[end[asked]]
        weight = observed.weight[asked]
        followed = MarginData(time, event, weight, sampling=outcomes.sampling)
        history = known_at(outcomes.keep(entered), start)
        recurs = are_spells and bool(scored.all())
        return cls(observed, landmark, history, asked[entered], followed, recurs)

    @property
    def cluster(self) -> Array:
        return self.history.cluster[self.asked]

    @property
    def member(self) -> Array | None:
        return take(self.history.member, self.asked)

    def survival(self, times: Array, *, with_history: bool = True) -> Array:
        """The (m, k) predicted chances of outliving some times."""
        predictor = self.observed.fitted.predictor
        known, asked = self.history, self.asked
        if self.landmark is None:
            return predictor.marginal_survival(known.keep(asked), times, None)
        if not with_history:
            records = np.flatnonzero(asked)
            known = known.regroup(records, np.arange(len(records) + 1))
            # Of a recurrent event, not even the subject's own past is known.
            entry = known.time if self.recurs else None
            known, asked = replace(known, entry=entry, truncates=None), asked[records]
        # Nonparametric margins take a censored partner past its time only if asked.
        read = asked if self.observed.fitted.is_frailty else asked | ~known.event
        return predictor.conditional_survival(known, read, times, None)[asked[read]]
