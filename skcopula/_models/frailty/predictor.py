"""The prediction core of a shared frailty model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..._data.design.censoring import draw_follow_up
from ..._data.hazards import Hazards
from ..._data.long_format.chained import continuing
from ..._data.long_format.episodes import continues, starts_of
from ..._data.outcomes import Outcomes
from ..._data.processes import with_terminal_event
from ..._inference.frailty.conditional_gradient import frailty_gradient
from ..._inference.frailty.counts import Outlook, before_death, mean_count
from ..._inference.frailty.draws import Spells, draw_spells
from ..._inference.frailty.held_out import held_out_log_likelihood
from ..._inference.frailty.model import FrailtyModel
from ..._inference.frailty.posterior import frailty_interval, summing_question
from ..._inference.frailty.spell_form import (
    SpellForm,
    ends_of_waits,
    last_spells,
    overlap,
)
from ..._inference.lifetimes.fitted import FittedLifetimes
from ..._inference.model.joint import JointModel
from ..._inference.uncertainty.baseline_gradients import Gradient
from ..._inference.uncertainty.delta_method import Question
from ..._margins.extrapolation import (
    COUNT,
    HISTORY,
    extrapolating,
    warn_if_early,
    warn_if_far,
)
from ..._utils import Array, as_generator, check_level, warn
from ...exceptions import DataWarning, NotAvailableError
from ..shared.copula_predictor import CopulaPredictor
from ..shared.predictor import Answer, Part, Prediction, complement, map_answer

SPELL_FORM = "spell form"  # its name in the cache
_DEATH = "The prediction of death"


def _of_frailty(
    answer: Callable[[FrailtyModel], Array],
) -> Callable[[JointModel], Array]:
    """A question is asked of the fitted model's kind only."""
    return cast("Callable[[JointModel], Array]", answer)


def _alone(spells: Outcomes, records: Array) -> Outcomes:
    """Some records, each as a cluster."""
    return spells.regroup(records, np.arange(len(records) + 1))


@dataclass(frozen=True, eq=False)
class FrailtyPredictor(CopulaPredictor):
    """A `design` has a record per spell. Under a terminal event, it asks about death.

    Observed `outcomes` have both processes then, as the fit's do.
    """

    model: FrailtyModel

    @property
    def form(self) -> SpellForm:
        """What the training records were."""
        return self.cache.get_or_compute(
            SPELL_FORM, lambda: SpellForm.of(self.result.outcomes)
        )

    @property
    def has_death(self) -> bool:
        return self.model.n_processes > 1

    def require(self, part: Part, request: str) -> None:
        if part != "terminal event":
            super().require(part, request)
        elif not self.has_death:
            raise NotAvailableError(
                f"{request} needs an event that ends the follow-up. Name its column in "
                "terminal_event=. If there is none, the incidence is one less "
                "predict_survival_function."
            )

    def check_clusters(self, outcomes: Outcomes) -> None:
        """A frailty extends to clusters of any size."""

    def scores(self, outcomes: Outcomes, staged: Hazards | None = None) -> Array:
        return held_out_log_likelihood(self.model, outcomes)

    def warn_if_pseudo(self, quantity: str) -> None:
        """Under every baseline, the likelihood is a full one."""

    def lifetimes(self, design: Outcomes) -> Outcomes:
        """A design's records as those of the process whose survival is predicted."""
        if not self.has_death:
            return design
        self.form.require_external(_DEATH)
        if design.member is not None:
            return design
        both = with_terminal_event(design)
        return both.keep(both.of_member(1))

    def _positive(self, question: Question, level: float | None, errors: str) -> Answer:
        """Answer a question of any positive size, with an interval on the log scale."""
        estimate = question.answer(self.model)
        if level is None:
            return estimate
        inside = (estimate > 0) & (estimate < np.inf)
        unit = np.where(inside, estimate, 1.0)

        # A probability's interval is found on the scale log(-log p).
        def as_probability(model: JointModel) -> Array:
            return np.exp(-question.answer(model) / unit)

        with extrapolating():
            asked = question._replace(answer=as_probability)
            _, lower, upper = self.probability(asked, level, errors)
        with np.errstate(divide="ignore"):
            ends = (
                np.where(inside, -np.log(p) * unit, estimate) for p in (upper, lower)
            )
            return Prediction(estimate, *ends)

    def _gradient(self, prediction: str, *arguments: Any) -> Gradient | None:
        if prediction != "conditional_survival":
            return None
        return partial(frailty_gradient, cast("FrailtyModel", self.model), *arguments)

    def survival(
        self, query: Outcomes, level: float | None = None, errors: str = "auto"
    ) -> Answer:
        return super().survival(self.lifetimes(query), level, errors)

    def event_free(
        self, design: Outcomes, until: Array, level: float | None, errors: str
    ) -> Answer:
        """`survival` of the subjects in a table of spells, each to its last's time."""
        stretches = self.form.stretches(design, "predict_survival")
        first = stretches.first
        if not first.all():
            self.form.require_external("predict_survival along a subject's spells")
        ends = last_spells(design) if self.form.one_subject else stretches.record
        if not self.form.one_subject and len(ends) < len(until) and np.ptp(until):
            raise ValueError(
                "Some records continue others, and a cluster has several subjects, so "
                "nothing says whose each time in T is. Pass one record for each "
                "subject, or one time for all."
            )
        time = np.minimum(stretches.stop, until[ends][stretches.subject])
        entry = np.minimum(np.where(first, 0.0, stretches.start), time)
        query = self.lifetimes(replace(stretches.of(design), entry=entry, time=time))
        warn_if_early(self.model.known_margins, query, entry, time)
        answer = _of_frailty(lambda model: model.event_free(query))
        return self.probability(Question(answer, query), level, errors)

    def marginal_survival(
        self, design: Outcomes, times: Array, level: float | None, errors: str = "auto"
    ) -> Answer:
        return super().marginal_survival(self.lifetimes(design), times, level, errors)

    def median(self, design: Outcomes, level: float | None, errors: str) -> Answer:
        model, design = self.model, self.lifetimes(design)
        margins, half = model.known_margins, np.full(len(design.time), np.log(2))
        median = model.marginal_inverse(half, design)
        warn_if_early(margins, design, 0.0, median)
        if level is None:
            return median
        # The times at which a band as wide as at the median crosses one half.
        time = median.copy()
        for margin, where, data in margins.serving(design, half > 0):
            time[where] = np.minimum(time[where], margin.horizons(data))
        time[np.isnan(time)] = 0.0
        asked = _alone(replace(design, time=time), np.arange(len(time)))
        question = Question(lambda fit: -np.log(fit.survival(asked)), asked)
        hazard, *band = self._positive(question, level, errors)
        with np.errstate(invalid="ignore", divide="ignore"):
            factors = np.where(hazard > 0, hazard / np.array(band[::-1]), 1.0)
        ends = (
            model.marginal_inverse(half * np.nan_to_num(f), design) for f in factors
        )
        return Prediction(median, *np.where(np.isnan(factors), np.nan, [*ends]))

    def risk(self, design: Outcomes) -> Array:
        return super().risk(self.lifetimes(design))

    def _warn_of_history(self, outcomes: Outcomes) -> None:
        margins = self.model.known_margins
        warn_if_far(margins, outcomes, outcomes.present, rule=HISTORY)

    def predicted(self, outcomes: Outcomes) -> Array:
        """Which records are those of the process whose survival is predicted."""
        return self.model.process_of(outcomes) == self.has_death

    def _ends_of_waits(self, outcomes: Outcomes) -> Array:
        """For each record, the one in which its wait for an event ends, or is cut."""
        if not self.form.one_subject:
            return np.arange(len(outcomes.time))
        unit = outcomes.cluster * self.model.n_processes
        return ends_of_waits(outcomes, unit + self.model.process_of(outcomes))

    def still_waiting(self, outcomes: Outcomes) -> Array:
        """Which `predicted` records are censored, and continued by no other."""
        is_end = self._ends_of_waits(outcomes) == np.arange(len(outcomes.time))
        return is_end & ~outcomes.event & self.predicted(outcomes)

    def _warn_if_continued(self, outcomes: Outcomes) -> None:
        if outcomes.entry is not None and not self.form.one_subject:
            spells = outcomes.cluster, outcomes.entry, outcomes.time, outcomes.event
            if (split := continuing(outcomes) & continues(*spells)).any():
                warn(
                    f"{split.sum():,} censored records are continued by others, and a "
                    "cluster has several subjects, so nothing says which. Their curves "
                    "are those of further members who were censored then. Read each "
                    "subject's curve in the row of its last record.",
                    DataWarning,
                )

    def _check_history(self, outcomes: Outcomes) -> None:
        """Refuse, or warn of, records on which a lifetime is to be conditioned."""
        if self.has_death:
            self.form.require_external(_DEATH)
        self._warn_of_history(outcomes)
        self._warn_if_continued(outcomes)

    def conditional_survival(
        self,
        outcomes: Outcomes,
        asked: Array,
        times: Array,
        level: float | None,
        errors: str = "auto",
    ) -> Answer:
        self._check_history(outcomes)
        ends, back = np.unique(
            self._ends_of_waits(outcomes)[asked], return_inverse=True
        )
        last = np.isin(np.arange(len(asked)), ends)
        answer = super().conditional_survival(outcomes, last, times, level, errors)
        return map_answer(lambda curves: curves[back], answer)

    def _require_members(self, outcomes: Outcomes) -> None:
        """Refuse to rank the failures of records that are pieces of one follow-up."""
        is_split = outcomes.entry is not None and continuing(outcomes).any()
        if self.form.one_subject or self.form.recurrent or is_split:
            raise ValueError(
                "failures= ranks the failures of a cluster's members, but these "
                "records are spells of a subject's follow-up. Leave it out. For the "
                "chance of no event, use predict_survival, and for the number of "
                "events, predict_mean_count."
            )

    def distribution(
        self, outcomes: Outcomes, asked: Array, *, given: bool, failures: int | None
    ) -> FittedLifetimes:
        records = np.flatnonzero(asked)
        if failures is not None:
            self._require_members(outcomes)
        if given:
            self._check_history(outcomes)
            records = self._ends_of_waits(outcomes)[records]
        else:
            outcomes = self.lifetimes(outcomes)
        fitted = self._fitted(outcomes, records, given, failures)
        if self.has_death:
            what = "the time to the terminal event" + " given the history" * given
            fitted = replace(fitted, description=what)
        return replace(fitted, one_subject=self.form.one_subject)

    def frailty(self, outcomes: Outcomes, level: float | None, errors: str) -> Answer:
        """The (n,) posterior means, with intervals for the true frailties."""
        self._warn_of_history(outcomes)
        estimate = self.model.posterior_mean(outcomes)
        if level is None:
            return estimate
        level = check_level(level)
        ends = frailty_interval(self.variance(errors), outcomes, level)
        return Prediction(estimate, *ends)

    def _summed(
        self,
        answer: Callable[[FrailtyModel], Array],
        outlook: Outlook,
        times: Array,
        request: str,
    ) -> Question:
        """A question about events over time, with the checks that they share."""
        design, history = outlook
        both = with_terminal_event(design) if self.has_death else design
        margins, last = self.model.known_margins, times.max(initial=0.0)
        warn_if_far(margins, both, both.time < last, times, COUNT)
        warn_if_early(margins, both, both.time, last)
        asked = both if history is None else history
        if not self.has_death:
            return Question(_of_frailty(answer), asked, times)
        if last == np.inf:
            raise ValueError(
                f"With terminal_event=, {request} needs finite times. Pass one by "
                "which nearly all have died."
            )
        return summing_question(_of_frailty(answer), self.model, asked, times)

    def _count(
        self, outlook: Outlook, times: Array, level: float | None, errors: str
    ) -> Answer:
        def answer(model: FrailtyModel) -> Array:
            return mean_count(model, self.model, outlook, times)

        question = self._summed(answer, outlook, times, "predict_mean_count")
        return self._positive(question, level, errors)

    def mean_count(
        self, design: Outcomes, times: Array, level: float | None, errors: str
    ) -> Answer:
        """The (m, k) expected numbers of events since time 0."""
        self.form.require_poisson("predict_mean_count")
        if not self.model.has_mean:
            raise ValueError(
                "A stable frailty has an infinite mean, and so has the number of "
                "events. Fit distribution='gamma' or 'lognormal', or pass given=True: "
                "a subject's history makes its mean finite."
            )
        distinct, back = _distinct(design)
        answer = self._count(Outlook(distinct), times, level, errors)
        return map_answer(lambda counts: counts[back], answer)

    def further_count(
        self, outcomes: Outcomes, times: Array, level: float | None, errors: str
    ) -> Answer:
        """The (n, k) expected numbers of events after each cluster's last record."""
        self.form.require_poisson("predict_mean_count")
        spells, dead = outcomes, np.zeros(outcomes.n_clusters, dtype=bool)
        if self.has_death:
            of_death = outcomes.of_member(1)
            dead = outcomes.sum_by_cluster(outcomes.event & of_death) > 0
            spells = outcomes.keep(~of_death)
            spells = replace(spells, names=(), member=None, repeats_members=False)
        if not self.form.one_subject or overlap(spells).any():
            raise ValueError(
                "given=True follows a cluster's one subject on from its last record, "
                "but here a cluster has several subjects at risk at one time. "
                "predict_conditional_survival gives each one's next event, and "
                "predict_frailty the factor on their rates."
            )
        self._warn_of_history(outcomes)
        if not np.isfinite(self.model.posterior_mean(outcomes)).all():
            raise ValueError(
                "A stable frailty has an infinite mean until its cluster has been "
                "exposed to some hazard, and some here have not. Leave out those with "
                "next to no follow-up, or fit distribution='gamma' or 'lognormal'."
            )
        outlook = Outlook(_alone(spells, last_spells(spells)), outcomes)
        answer = self._count(outlook, times, level, errors)
        return map_answer(lambda counts: np.where(dead[:, None], 0.0, counts), answer)

    def cumulative_incidence(
        self,
        design: Outcomes,
        member: int,
        times: Array,
        level: float | None,
        errors: str,
    ) -> Answer:
        """The (m, k) chances of a first recurrence or, for member 1, of death."""
        if member == 1:  # no recurrence prevents it
            unseen = self.marginal_survival(design, times, level, errors)
        else:
            distinct, back = _distinct(design)
            outlook = Outlook(distinct)

            def answer(model: FrailtyModel) -> Array:
                first = before_death(model, self.model, outlook, times, only_first=True)
                return 1 - np.minimum(first, 1.0)

            request = "predict_cumulative_incidence"
            question = self._summed(answer, outlook, times, request)
            unseen = self.probability(question, level, errors)
            unseen = map_answer(lambda chances: chances[back], unseen)
        return complement(unseen)

    def draw_spells(
        self, design: Outcomes, censoring: Any, truncated: bool, random_state: Any
    ) -> Spells:
        """Draw the records of a design's subjects, of whom `time` is the last known."""
        form, rng = self.form, as_generator(random_state)
        form.require_external("sample")
        stretches = form.stretches(design, "sample")
        start = stretches.start[stretches.first]
        end = start + draw_follow_up(censoring, len(start), rng)
        if censoring is None and form.recurrent and form.one_subject:
            known = design.reduce_by_cluster(np.maximum, design.time)
            end = np.where(known > start, known, end)
        kinds = {"recurrent": form.recurrent, "truncated": truncated}
        return draw_spells(self.model, design, stretches, end, rng, **kinds)

    def draw(
        self,
        design: Outcomes,
        entry: Array | None,
        censoring: Any,
        inspections: Any,
        random_state: Any,
    ) -> Outcomes:
        """`draw_spells` as outcomes to fit, for a design that says what `truncates`."""
        if inspections is not None:
            raise ValueError(
                "Inspections give intervals, which a frailty model cannot read. Leave "
                "inspections= out, and use censoring=."
            )
        design, truncated = replace(design, entry=entry), design.truncates is not None
        drawn = self.draw_spells(design, censoring, truncated, random_state)
        sizes = np.bincount(design.cluster[drawn.source], minlength=design.n_clusters)
        spells = design.regroup(drawn.source, np.append(0, sizes.cumsum()))
        spells = replace(spells, time=drawn.time, event=drawn.event)
        if entry is not None or self.form.recurrent:
            spells = replace(spells, entry=drawn.entry)
        if spells.truncates is not None:
            opens = drawn.entry == starts_of(design)[drawn.source]
            spells = replace(spells, truncates=spells.truncates & opens)
        return with_terminal_event(spells, drawn.died) if self.has_death else spells


def _distinct(design: Outcomes) -> tuple[Outcomes, Array]:
    """The records with distinct covariates, and the position of each among them."""
    fields = design.time, design.covariates, design.stratum, design.offset
    keys = np.vstack([field for field in fields if field is not None])
    _, records, back = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return _alone(design, records), back.ravel()
