"""Check how the spells of a frailty model began, how they ended, and were recorded.

The likelihood holds if a subject's follow-up rests only on what it has shown. Then its
martingale residual given the frailty, and that of the end of its follow-up,

    (1 if it was censored) - (Nelson-Aalen's hazard of censoring while it was followed)

are uncorrelated. Their product is nearly the score for alpha = 0 in the joint model
that takes the censoring for death. Source: Huang and Wolfe (2002), Biometrics 58.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...._data.long_format.chained import continuing
from ...._data.outcomes import Outcomes
from ...._margins.nonparametric.risk_sets import EFRON
from ...._utils import Array
from ...fit.result import Result
from ...frailty.model import FrailtyModel
from ..base import Finding, at_most
from ..censoring_patterns import FEWEST_CASES, are_successive_gaps, expected_censorings
from ..episodes import is_one_follow_up
from ..evidence import TOO_FEW, to_report
from ..rounding import FEWEST_EVENTS, HARMLESS_TIES, ties_of
from .evidence import FrailtyEvidence

_CLUSTERS_READ = 1_000
_LEVEL = 0.001
_STEPS = 10  # into which the length of a follow-up in gap times is cut
_CORRELATION_THAT_MATTERS = 0.1
# Below this sum of H at entry in the mean cluster, too few are lost for it to matter.
_FEWEST_LOST = 0.02
# A log-likelihood that is so much higher rules the other reading of the entries out.
_DECISIVE = 2.0
# In simulations, Efron's rule loses this share of tau and of each coefficient, times
# the square of the chance of a tie. Under a stable frailty it is times that chance.
_LOSS_BY_TIES = 0.6
# A shift in tau matters if it reaches the first, and the second over the root of the
# number of clusters, which is about half a standard error.
_LEAST_SHIFT, _LEAST_SCALED_SHIFT = 0.015, 0.4
# Cox's baseline is sure to lose early dependence. The samples that lose most show the
# smallest tau, so half the shift counts there.
_SHARE_IF_CERTAIN = 0.5
# Before this share has entered a baseline is unseen, which matters from this H on.
_FIRST_ENTRANTS, _UNSEEN_HAZARD, _SHARE_OF_SHIFT = 0.02, 0.1, 0.6
_NOT_ONE_SUBJECT = Finding(
    None, "A cluster's records are not the successive spells of one subject."
)


def _recurrences(outcomes: Outcomes) -> Outcomes:
    """The spells once each, without the copies that stand for death."""
    return outcomes if outcomes.member is None else outcomes.keep(outcomes.member == 0)


class _FollowUp(NamedTuple):
    """Each subject's whole time under observation."""

    start: Array
    end: Array
    ends_with_event: Array  # of either process

    @classmethod
    def of(cls, outcomes: Outcomes) -> _FollowUp | None:
        """None unless each cluster is one subject, in calendar time or in gap times."""
        spells = _recurrences(outcomes)
        if outcomes.member is not None or is_one_follow_up(spells):
            end = outcomes.reduce_by_cluster(np.maximum, outcomes.time)
            is_last = outcomes.event & (outcomes.time == end[outcomes.cluster])
            start = np.zeros(len(end))
            if outcomes.entry is not None:
                start = outcomes.reduce_by_cluster(np.minimum, outcomes.entry)
            return cls(start, end, outcomes.reduce_by_cluster(np.logical_or, is_last))
        if spells.entry is None and are_successive_gaps(spells):
            # The rounding of many gaps adds up, which must not pass for a longer stay.
            end = spells.sum_by_cluster(spells.time)
            end = np.round(_STEPS * end / np.quantile(end, 0.9)) + 1
            return cls(0 * end, end, spells.sum_by_cluster(~spells.event) == 0)
        return None

    def residuals(self, outcomes: Outcomes) -> Array:
        """The martingale residuals of censoring."""
        start, end = self.start, self.end
        subjects = Outcomes(
            end,
            self.ends_with_event,
            np.arange(len(end) + 1),
            entry=start,
            weight=outcomes.weight,
            sampling=outcomes.sampling,
        )
        everyone = np.ones(len(end), dtype=bool)
        expected = expected_censorings(subjects, everyone, 0 * end, end)
        return ~self.ends_with_event - expected


def last_spells(result: Result) -> Finding:
    """Look for a table of events alone, which lacks the time after the last of them."""
    outcomes = at_most(_CLUSTERS_READ, result.outcomes)
    if outcomes.entry is None:
        return Finding(None, "Without entry=, the order of the spells is not known.")
    follow_up = _FollowUp.of(outcomes)
    return _NOT_ONE_SUBJECT if follow_up is None else _last_spells(outcomes, follow_up)


def _last_spells(outcomes: Outcomes, follow_up: _FollowUp) -> Finding:
    spells = _recurrences(outcomes)
    counts = spells.sum_by_cluster(spells.event)
    last_event = spells.reduce_by_cluster(np.maximum, spells.time * spells.event)
    deaths = outcomes.sum_by_cluster(outcomes.event) - counts
    living = (counts > 0) & (deaths == 0)
    stopped = living & (last_event == follow_up.end)
    # A study may follow everybody up to the same number of events.
    n_early = np.count_nonzero(stopped & (counts < counts.max()))
    share = stopped.sum() / max(living.sum(), 1)
    return Finding.unless(
        share >= 0.9 and n_early >= max(FEWEST_CASES, 0.1 * stopped.sum()),
        f"For {share:.0%} of the subjects with events the follow-up ends at an event, "
        "though after different numbers of them. If they were followed for longer, "
        "the hazard is too high without that time, and theta is biased.",
        "Add each subject's last, censored spell. If the last event is a death, flag "
        "it in terminal_event= and not in event=. If the follow-up was planned to end "
        "at those events, the fit is right.",
    )


def dependent_censoring(evidence: FrailtyEvidence) -> Finding:
    outcomes = evidence.outcomes
    if (follow_up := _FollowUp.of(outcomes)) is None:
        return _NOT_ONE_SUBJECT
    if outcomes.entry is not None and _last_spells(outcomes, follow_up).message:
        return Finding(None, "The ends of the follow-up seem to be missing.")
    if not (tested := [r for r in evidence.residuals_of_effects if r.position == 0]):
        return Finding(None, TOO_FEW)
    if not tested[0].test.joint:
        return Finding(None, "There are too few subjects to compare.")
    (recurrences,), leaving = tested, follow_up.residuals(outcomes)
    if np.count_nonzero(np.abs(leaving) > 1e-9) < 2 * FEWEST_CASES:
        return Finding(True)  # all were followed for as long as they could be
    scores = recurrences.of_columns(leaving[None, outcomes.cluster[recurrences.where]])
    if np.isnan(p := float(recurrences.test.p_values(scores)[0])):
        return Finding(None, "The covariates tell how long each subject was followed.")
    correlation = -ndtri(max(p, 1e-300) / 2) / np.sqrt(recurrences.test.n_clusters)
    who = "more" if scores[0] @ recurrences.data.frequencies > 0 else "fewer"
    remedy = (
        "If death or a removal ends the follow-up, flag it in terminal_event=. If "
        "late entrants to the study differ, put the date of entry in the formula."
    )
    if outcomes.entry is None and outcomes.member is None:
        remedy = f"{remedy} The first needs calendar time, with entry=."
    finding = Finding.unless(
        p < _LEVEL,
        f"Subjects with {who} events than their covariates explain leave the study "
        "earlier. If the end of follow-up depends on the frailty, and not only on the "
        "events so far, that biases theta and the baseline.",
        remedy,
        p=p,
    )
    return finding._replace(warns=bool(correlation >= _CORRELATION_THAT_MATTERS))


def kind_of_truncation(evidence: FrailtyEvidence) -> Finding:
    """Without `truncation`, delayed entry says nothing of the frailty."""
    result, outcomes = evidence.result, evidence.outcomes
    if outcomes.truncates is not None:
        return Finding(
            None,
            "The fit takes a cluster to be in the data only if all its members "
            "outlived their entry times, which the data cannot show.",
        )
    if outcomes.entry is None:
        return Finding(True)
    follow_up = _FollowUp.of(outcomes)
    if follow_up is None:
        starts = ~continuing(outcomes)
    else:
        starts = outcomes.entry == follow_up.start[outcomes.cluster]
    if not (truncates := starts & (outcomes.entry > 0)).any():
        return Finding(True)
    if follow_up is not None and outcomes.member is None:
        return Finding(
            None,
            "Subjects enter late. The fit takes those who had events before then to "
            "be in the data too, which the data cannot show.",
        )
    if outcomes.member is not None:  # only death keeps a subject out
        truncates &= outcomes.member == 1
    selected = replace(evidence.sample, truncates=truncates)
    lost = cast(FrailtyModel, result.model).sums(selected).at_entry.sum(axis=0)
    if lost.mean() < _FEWEST_LOST:
        return Finding(True)
    refit = evidence.refit(selected)
    if refit is None:
        return Finding(None, "The fit with truncation='cluster' has no maximum.")
    gain = (
        refit.log_likelihood - evidence.fitted.log_likelihood
    ) / result.design_effect
    shift = to_report(*evidence.estimate_shifts(refit))
    if shift is None or gain < -_DECISIVE:
        return Finding(True)
    sides = "as it is fitted", "with that selection"
    return Finding.unless(
        shift.size >= 1,
        "Records enter late, and the fit takes that to say nothing of the frailty. If "
        "they had to outlive their entry, the frail are missing from the data, "
        f"{shift.describe(*sides)}",
        "Pass truncation='cluster' if an early failure keeps the whole cluster out of "
        "the data. If members are lost one by one, use ClusteredSurvivalModel with "
        "truncation='member'. If nobody was at risk before entry, the fit is right.",
    )


def _hazard_before_entry(fit: Result) -> float:
    """The mean H at the time by which a few of each stratum have entered."""
    outcomes, model = fit.outcomes, cast(FrailtyModel, fit.model)
    assert outcomes.entry is not None and outcomes.truncates is not None
    starts = np.where(
        outcomes.truncates | (outcomes.entry == 0), outcomes.entry, np.nan
    )
    stratum = np.zeros(len(starts)) if outcomes.stratum is None else outcomes.stratum
    first = pd.Series(starts).groupby(stratum).transform("quantile", _FIRST_ENTRANTS)
    early = replace(outcomes, entry=np.fmin(first.to_numpy(), outcomes.entry))
    return float(model.sums(early).at_entry.sum(axis=0).mean())


def early_hazard(evidence: FrailtyEvidence) -> Finding:
    """Selection rests on H from time 0, and Cox's has none before the first entry."""
    if evidence.outcomes.truncates is None:
        return Finding(None, "No entry time selects the clusters.")
    if evidence.margins.has_density:
        return Finding(None, "The baseline's form gives the hazard of early times.")
    if (refit := evidence.refit(evidence.sample, margins="weibull")) is None:
        return Finding(None, "The fit on a Weibull baseline has no maximum.")
    if _hazard_before_entry(refit) < _UNSEEN_HAZARD:
        return Finding(True)
    # The fault is certain, so a smaller shift counts than after a test.
    shifts = [shift for kind in evidence.estimate_shifts(refit) for shift in kind]
    shift = max(shifts, key=lambda shift: shift.size, default=None)
    if shift is None or shift.size < _SHARE_OF_SHIFT:
        return Finding(True)
    sides = "on this baseline", "on a Weibull one"
    return Finding(
        False,
        "Under truncation='cluster' the fit rests on the hazard from time 0, but Cox's "
        "baseline has none before the first records enter. That biases the fit "
        f"{shift.describe(*sides)}",
        "Use baseline='weibull', or 'gompertz' for adult ages, and compare the two: "
        "the hazard of those early times then rests on their form.",
    )


def rounding(evidence: FrailtyEvidence) -> Finding:
    """Efron's rule reads ties best, so the other readings are held against it."""
    result = evidence.result
    part = _recurrences(at_most(_CLUSTERS_READ, result.outcomes))
    if (ties := ties_of(part)).counts.sum() < FEWEST_EVENTS:
        return Finding(None, f"There are fewer than {FEWEST_EVENTS} exact times.")
    share = ties.share
    if share < HARMLESS_TIES:
        return Finding(True, figures={"tied_share": share})
    what = f"The times are so coarse that two events tie {share:.0%} of the time"
    has_form = evidence.margins.has_density
    # Early dependence lies within the first tie, where Efron's rule is no standard.
    model, params = result.model, result.model.dependence.values
    is_early = model.copula.tail_dependence(params).upper > 0
    has_better = not is_early if has_form else result.specification.ties != EFRON
    if has_better and evidence.on_cox:
        shift = to_report(*evidence.estimate_shifts(evidence.on_cox))
        if shift is not None and shift.size >= 1:
            sides = "as it is fitted", "under Efron's rule"
            remedy = "baseline='cox' with ties='efron'" if has_form else "ties='efron'"
            text = f"{what}. That biases the fit {shift.describe(*sides)}"
            return Finding(False, text, f"Use {remedy}.", {"tied_share": share})
    loss = _LOSS_BY_TIES * share ** (1 if is_early else 2)
    tau = model.copula.kendall_tau(params)
    harm = f"shrinks Kendall's tau and the coefficients, by roughly {loss:.0%}"
    if has_form:
        harm = "can bias the baseline and theta"
    least = max(_LEAST_SHIFT, _LEAST_SCALED_SHIFT / result.counts.clusters**0.5)
    if is_early and not has_form:
        least *= _SHARE_IF_CERTAIN
    return Finding.unless(
        model.dependence.estimated[0] and loss * tau >= least,
        f"{what}. That hides the order of the events, and {harm}.",
        "Use finer times. Lifetimes can also be fitted as intervals, by "
        "ClusteredSurvivalModel with time=('lower', 'upper').",
        tied_share=share,
    )
