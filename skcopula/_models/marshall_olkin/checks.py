"""Check that the data show common shocks in the way that a fit reads them."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.independence import Independence
from ..._data.outcomes import Outcomes
from ..._inference.checks.base import (
    ESTIMATED_DEPENDENCE,
    NO_INTERVALS,
    Check,
    Finding,
    Requirement,
)
from ..._inference.fit.result import Result
from ..._inference.fit.specification import FirstStage, FitSpecification
from ..._inference.model.joint import JointModel
from ..._margins.collection import Margins
from ..._margins.registry import fit_margins
from ..._utils import warn, weighted_sum
from ...exceptions import InferenceWarning
from .ties import moment_estimate, pair_grid, paired_rows, shocks_of, shows_shocks

# Data with intervals need no ties unless so many rows have two exact times.
_EXACT_PAIRS = 10
_ENOUGH_CLUSTERS = 15_000
# Margins that lose this much log-likelihood in a joint fit, in all and for each
# cluster, have been forced together.
_FORCED = 12.0, 0.002
_ROUNDS = 3  # delayed entry times rest on the margins, so the two are found in turn
_MIXED_ROWS = 0.05  # a share that can move theta
_MISALIGNED = 0.05  # of an interval's increment in H

# What each fit began with. A pipeline's hazards could not be found again.
FIRST_STAGES: WeakKeyDictionary[Result, FirstStage] = WeakKeyDictionary()


def needs_ties(outcomes: Outcomes) -> bool:
    """Whether theta rests on exact times, which show a common shock only as a tie."""
    if outcomes.upper is None:
        return True
    both_exact = pair_grid(outcomes).gather(outcomes.event).all(axis=0)
    return int(both_exact.sum()) >= _EXACT_PAIRS


def shocks_are_visible(stage: FirstStage) -> bool:
    """Whether the likelihood can tell common shocks in these data."""
    return not needs_ties(stage.outcomes) or shows_shocks(stage.outcomes, stage.hazards)


def describe_few_ties(outcomes: Outcomes) -> str:
    """The start of a message about data that show no common shocks."""
    if not (n_tied := int(shocks_of(outcomes).common.sum())):
        return "No row has two events at the same time"
    return (
        f"Only {n_tied:,} of the {outcomes.n_clusters:,} rows "
        f"{'has' if n_tied == 1 else 'have'} two events at the same time, as chance or "
        "rounding may give"
    )


def explain_few_ties(outcomes: Outcomes, method: str, theta: float | None) -> None:
    """Warn of what data without visible shocks do to a method and a fixed theta."""
    cause = describe_few_ties(outcomes)
    remedy = "Use method='moments', or a family without ties."
    if outcomes.upper is not None:
        remedy = (
            "Give the exact times as the intervals that they were measured to, as "
            "from_rounded does, or use a family without ties."
        )
    if method == "mle" and not shocks_of(outcomes).common.any():
        raise ValueError(
            f"{cause}, so the likelihood cannot see common shocks and method='mle' "
            f"would be wrong. {remedy}"
        )
    if theta:
        advice = (
            "so score will favour a theta near 0 however strong the dependence. "
            "Compare values of theta by skcopula.metrics.binned_log_score."
        )
    elif theta is not None or method == "moments":
        return
    elif method == "auto" and outcomes.upper is None:
        advice = (
            "so theta comes from the moment estimator (method_ is 'moments'), which "
            "needs no ties. Pass method='moments' to confirm this, or use a family "
            "without simultaneous failures, such as GumbelHougaardCopula."
        )
    else:
        advice = (
            "so the likelihood gives a theta at or near 0 however strong the "
            f"dependence. {remedy}"
        )
    warn(f"{cause}, {advice}", InferenceWarning)


def first_stage_of(result: Result) -> FirstStage:
    """The margins as they were fitted alone, and their hazards."""
    if result in FIRST_STAGES:
        return FIRST_STAGES[result]
    if result.method == "mle":
        return result.specification.first_stage(result.outcomes)
    return result.specification.stage_of(result.model.known_margins, result.outcomes)


def without_selection(specification: FitSpecification, stage: FirstStage) -> FirstStage:
    """The first stage, refitted without the bias of any left truncation.

    A pair is in the data only if both members outlived their entry times, which biases
    each margin. But once a member's H has passed its partner's H at entry, that entry
    says no more about it. So each margin is refitted with its entry delayed until then.
    """
    outcomes = stage.outcomes
    if outcomes.entry is None or not stage.has_full_likelihood:
        return stage
    margins = stage.margins
    assert margins is not None
    grid, cumulative = pair_grid(outcomes), np.empty(len(outcomes.time))
    for _ in range(_ROUNDS):
        assert stage.hazards.entry is not None
        at_entry = grid.gather(stage.hazards.entry)
        grid.scatter(np.maximum(at_entry, at_entry[::-1]), cumulative)
        entry = np.maximum(margins.inverse(cumulative, outcomes), outcomes.entry)
        later = replace(outcomes, entry=entry).keep(outcomes.time > entry)
        margins = fit_margins(specification.margins, later, shared=specification.shared)
        stage = specification.stage_of(margins, outcomes)
    return stage


def _unbiased_stage(result: Result) -> FirstStage:
    """The first stage to compare a fit with."""
    stage = first_stage_of(result)
    if result.outcomes.upper is not None:
        return stage
    return without_selection(result.specification, stage)


def _against_moments(result: Result) -> Finding:
    """Whether the share of ties matches the dependence. Rounding adds false ties."""
    theta, stage = result.model.dependence.values[0], _unbiased_stage(result)
    outcomes, hazards = stage.outcomes, stage.hazards
    stride = outcomes.n_clusters // _ENOUGH_CLUSTERS | 1
    if stride > 1 and outcomes.weight is None:
        # Most often, a part of a large sample already shows that the two agree.
        few = slice(None, None, stride)
        part = hazards.take(outcomes.records_of(few))
        moments, se = moment_estimate(outcomes.take(few), part)
        if abs(moments - theta) + 4 * se < 0.1:
            return Finding(True, figures={"moment_estimate": moments})
    moments, se = moment_estimate(outcomes, hazards)
    return Finding.unless(
        abs(moments - theta) > max(4 * se, 0.1),
        f"The tied events give theta={theta:.3g}, but the dependence between the "
        f"members suggests {moments:.3g}. The ties may come from rounding, or the "
        "margins may be too unequal for this copula.",
        "Compare method='moments', symmetric=False and other families.",
        moment_estimate=moments,
    )


def _alignment(result: Result) -> Finding:
    """Whether separate margins keep the intervals together that two members share."""
    outcomes, grid = result.outcomes, pair_grid(result.outcomes)
    rows = paired_rows(outcomes, first_stage_of(result).hazards)
    assert outcomes.upper is not None
    assert rows.increment is not None
    ends = np.array([grid.gather(e, np.inf) for e in (outcomes.time, outcomes.upper)])
    meet = ends[0].max(axis=0) < ends[1].min(axis=0)
    meet &= (rows.increment < np.inf).all(axis=0)
    same = meet & np.isclose(ends[:, 0], ends[:, 1], 1e-9, 0.0).all(axis=0)
    if not same.any() or same.sum() < meet.sum() / 2:
        return Finding(None, "The members are not inspected together.")
    starts, increments = rows.cumulative[:, same], rows.increment[:, same]
    offset = np.ptp(starts, axis=0) + np.ptp(starts + increments, axis=0)
    return Finding.unless(
        np.minimum(offset / (increments.sum(axis=0) + 1e-300), 1).mean() > _MISALIGNED,
        "The members are inspected together, and margins that were fitted apart put a "
        "shared interval at different hazards. If common shocks strike at equal times, "
        "two stages then underestimate theta.",
        "Use one margin for both members, or method='mle' with margins such as "
        "'weibull'.",
    )


def _loss(other: Margins, stage: FirstStage) -> float:
    """How much worse other margins fit the members, as a multiple of what matters."""
    outcomes, independent = stage.outcomes, Dependence(Independence(), ())
    separate, others = (
        JointModel(independent, margins).log_likelihood(outcomes)
        for margins in (stage.margins, other)
    )
    lost = float(weighted_sum(separate - others, outcomes.weight))
    return lost / max(_FORCED[0], _FORCED[1] * outcomes.total_weight)


def _joint_margins(result: Result) -> Finding:
    """Whether a joint fit has pulled unlike margins together to line shocks up."""
    return Finding.unless(
        _loss(result.model.known_margins, _unbiased_stage(result)) > 1,
        "The joint fit has moved the margins far from what each member's own data "
        "show. This copula puts common shocks at equal times only if the margins are "
        "equal.",
        "For unlike members that fail together, use symmetric=False.",
    )


def _mixed_rows(result: Result) -> Finding:
    """Whether exact times stand beside intervals while the margins are unlike."""
    outcomes, grid = result.outcomes, pair_grid(result.outcomes)
    exact, failed = grid.gather(outcomes.event), grid.gather(outcomes.failed)
    if (failed.all(axis=0) & (exact[0] != exact[1])).mean() < _MIXED_ROWS:
        return Finding(True)
    stage = first_stage_of(result)
    assert stage.margins is not None
    swapped = replace(stage.margins, margins=stage.margins.margins[::-1])
    return Finding.unless(
        _loss(swapped, stage) > 4,  # it costs four times as much as meeting half way
        "Beside an interval, an exact time shows a common shock only if that strikes "
        "both members at once. These margins are too unequal for that, so theta may be "
        "far too low.",
        "For unlike members that fail together, use symmetric=False; otherwise use a "
        "family such as GumbelHougaardCopula.",
    )


_READS_SHOCKS = (
    ESTIMATED_DEPENDENCE,
    Requirement(
        lambda fit: fit.method != "moments" and shocks_are_visible(first_stage_of(fit)),
        "Theta does not rest on common shocks that the data show.",
    ),
)
_INTERVALS = Requirement(
    lambda fit: fit.outcomes.upper is not None, "No time is interval-censored."
)
_TWO_STAGES = Requirement(lambda fit: fit.method != "mle", "The fit has one stage.")
_PARAMETRIC = Requirement(
    lambda fit: fit.model.margins and fit.has_full_likelihood,
    "The fit has no parametric margins.",
)
_MAY_FORCE_MARGINS = Requirement(
    lambda fit: (
        fit.method == "mle"
        and not (fit.outcomes.is_right_censored or fit.model.known_margins.shared)
    ),
    "Separate margins are not fitted jointly to intervals or entry times.",
)
SHOCK_CHECKS = (
    Check("share of ties", _against_moments, (NO_INTERVALS, *_READS_SHOCKS)),
    Check("shared intervals", _alignment, (_INTERVALS, _TWO_STAGES, *_READS_SHOCKS)),
    Check("forced margins", _joint_margins, (_MAY_FORCE_MARGINS, *_READS_SHOCKS)),
    Check("mixed rows", _mixed_rows, (_INTERVALS, _PARAMETRIC, *_READS_SHOCKS)),
)
