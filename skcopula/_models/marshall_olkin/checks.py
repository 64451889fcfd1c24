"""Say when the data do not show common shocks in the way that a fit reads them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.independence import Independence
from ..._data.outcomes import Outcomes
from ..._inference.fit.specification import FirstStage
from ..._inference.model.joint import JointModel
from ..._margins.collection import Margins
from ..._utils import warn, weighted_sum
from ...exceptions import InferenceWarning
from .ties import moment_estimate, pair_grid, paired_rows, shocks_of

# Data with intervals need no ties unless so many rows have two exact times.
_EXACT_PAIRS = 10
_ENOUGH_CLUSTERS = 15_000
# Margins that lose this much log-likelihood in a joint fit, in all and for each
# cluster, have been forced together.
_FORCED = 12.0, 0.002
_MIXED_ROWS = 0.05  # a share that can move theta
_MISALIGNED = 0.05  # of an interval's width


def needs_ties(outcomes: Outcomes) -> bool:
    """Whether theta rests on exact times, which show a common shock only as a tie."""
    if outcomes.upper is None:
        return True
    return (
        int(pair_grid(outcomes).gather(outcomes.event).all(axis=0).sum())
        >= _EXACT_PAIRS
    )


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


def check_against_moments(theta: float, stage: FirstStage) -> None:
    """Warn if the share of ties does not match the dependence, as after rounding."""
    outcomes, hazards = stage.outcomes, stage.hazards
    if (stride := outcomes.n_clusters // _ENOUGH_CLUSTERS | 1) > 1:
        # Most often, a part of a large sample already shows that the two agree.
        few = slice(None, None, stride)
        some = outcomes.take(few)
        rows = paired_rows(some, hazards.take(outcomes.records_of(few)))
        moments, se = moment_estimate(rows, some.weight)
        if outcomes.weight is None and abs(moments - theta) + 4 * se < 0.1:
            return
    moments, se = moment_estimate(paired_rows(outcomes, hazards), outcomes.weight)
    if abs(moments - theta) > max(4 * se, 0.1):
        warn(
            f"The tied events give theta={theta:.3g}, but the dependence between the "
            f"members suggests {moments:.3g}. The ties may come from rounding, or the "
            "margins may be too unequal for this copula. Compare method='moments', "
            "symmetric=False and other families.",
            InferenceWarning,
        )


def check_alignment(stage: FirstStage) -> None:
    """Warn if separate margins part the intervals that two members have in common."""
    outcomes, rows = stage.outcomes, paired_rows(stage.outcomes, stage.hazards)
    assert outcomes.upper is not None
    assert rows.increment is not None
    lower, upper = (
        pair_grid(outcomes).gather(ends, np.inf)
        for ends in (outcomes.time, outcomes.upper)
    )
    meet = (lower.max(axis=0) < upper.min(axis=0)) & (rows.increment < np.inf).all(
        axis=0
    )
    ends = np.array([lower, upper])
    same = meet & np.isclose(ends[:, 0], ends[:, 1], 1e-9, 0.0).all(axis=0)
    if not same.any() or same.sum() < meet.sum() / 2:
        return
    starts, widths = rows.cumulative[:, same], rows.increment[:, same]
    offset = np.ptp(starts, axis=0) + np.ptp(starts + widths, axis=0)
    if np.minimum(offset / (widths.sum(axis=0) + 1e-300), 1.0).mean() > _MISALIGNED:
        warn(
            "The members are inspected together, and margins that were fitted apart "
            "put a shared interval at different hazards. If common shocks strike at "
            "equal times, two stages then underestimate theta. Use one margin for "
            "both members, or method='mle' with margins such as 'weibull'.",
            InferenceWarning,
        )


def _loss(other: Margins, stage: FirstStage) -> float:
    """How much worse other margins fit the members, as a multiple of what matters."""
    outcomes, independent = stage.outcomes, Dependence(Independence(), ())
    own, others = (
        JointModel(independent, margins).log_likelihood(outcomes)
        for margins in (stage.margins, other)
    )
    lost = float(weighted_sum(own - others, outcomes.weight))
    return lost / max(_FORCED[0], _FORCED[1] * outcomes.total_weight)


def check_joint_margins(joint: Margins, stage: FirstStage) -> None:
    """Warn if a joint fit has pulled unlike margins together to line shocks up."""
    if _loss(joint, stage) > 1:
        warn(
            "The joint fit has moved the margins far from what each member's own data "
            "show. This copula puts common shocks at equal times only if the margins "
            "are equal. For unlike members that fail together, use symmetric=False.",
            InferenceWarning,
        )


def check_mixed_rows(margins: Margins, stage: FirstStage) -> None:
    """Warn if exact times stand beside intervals, and the margins are unlike."""
    outcomes, grid = stage.outcomes, pair_grid(stage.outcomes)
    exact, failed = grid.gather(outcomes.event), grid.gather(outcomes.failed)
    if (failed.all(axis=0) & (exact[0] != exact[1])).mean() < _MIXED_ROWS:
        return
    # Swapping the margins costs four times as much as meeting half way.
    if _loss(replace(margins, margins=margins.margins[::-1]), stage) > 4:
        warn(
            "Beside an interval, an exact time shows a common shock only if that "
            "strikes both members at once. These margins are too unequal for that, so "
            "theta may be far too low. For unlike members that fail together, use "
            "symmetric=False; otherwise use a family such as GumbelHougaardCopula.",
            InferenceWarning,
        )
