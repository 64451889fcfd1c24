"""Leave-one-out fits that take a few Newton steps from the estimate.

One cluster of many moves an estimate little, so nothing is searched for again. In two
stages the margins are refitted, and the dependence follows from `score_expansion.py`.
In one stage the steps start from the information of the other clusters. Each function
gives None for a cluster whose step is not short, and that one gets a whole fit.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._margins.nonparametric.cox import CoxMargin
from ..._numerics.derivatives import difference_quotient
from ..._numerics.optimize import invert_information, maximize, newton_step
from ..._utils import Array
from ..fit.full_likelihood import JointLikelihood
from ..fit.result import Result
from ..fit.specification import FirstStage, FitSpecification, require_survivors
from ..model.joint import JointModel
from .replicates import FIT_FAILURES
from .score_expansion import MOST_LEVERAGE, Reduced, ScoreExpansion, canonical_order

# Whole fits are cheap while they read no more records than this in all.
_FEWEST_RECORDS = 40_000
_FEWEST_CLUSTERS = 30  # among fewer, hardly any step is short
_RECORDS_AT_ONCE = 1_000_000
_STEP = 1e-5
_TOLERANCE = 1e-3  # in standard errors. The step that is this short is still taken.

# A position among the clusters that are left out, and the fit without that one.
ShortRefits = Iterator[tuple[int, "JointModel | None"]]


def weight_without(outcomes: Outcomes, cluster: int, kept: float = 0.0) -> Array:
    """The weights less one cluster, or one copy of it, but for a `kept` share."""
    weight = outcomes.weight_or_ones.copy()
    unit = weight[cluster] if outcomes.sampling else 1.0
    weight[cluster] -= unit * (1 - kept)
    return np.where(weight < 1e-8 * unit, 0.0, weight)


def reweighted(outcomes: Outcomes, weight: Array) -> Outcomes:
    """The clusters that have some weight. Unweighted data stay so if they can."""
    if outcomes.weight is not None or ((weight != 0) & (weight != 1)).any():
        outcomes = replace(outcomes, weight=weight)
    return outcomes if weight.all() else outcomes.take(np.flatnonzero(weight))


def short_refits(
    result: Result, specification: FitSpecification, clusters: Array
) -> ShortRefits:
    """The fit without each of some clusters, in any order."""
    outcomes, margins = result.outcomes, result.model.known_margins
    is_costly = len(clusters) * len(outcomes.time) > _FEWEST_RECORDS
    is_plain = (
        type(specification) is FitSpecification and result.model.copula.continuous
    )
    is_regular = result.converged and not margins.infinite().any()
    if (
        is_costly
        and is_plain
        and is_regular
        and outcomes.n_clusters >= _FEWEST_CLUSTERS
    ):
        if not result.fits_margins_jointly:
            return _in_two_stages(result, specification, clusters)
        if not result.boundaries:
            return _in_one_stage(result, clusters)
    return ((position, None) for position in range(len(clusters)))


def _first_stage(
    specification: FitSpecification, margins: Margins, rest: Outcomes
) -> FirstStage | None:
    """The first stage on the `rest` of the data, if it is as regular as the whole's."""
    if all(
        isinstance(one, CoxMargin) and one.fitter is None for one in margins.margins
    ):
        serving = margins.serving(rest)
        near = [one.refit(data, MOST_LEVERAGE) for one, _, data in serving]  # type: ignore[attr-defined]
        if None in near:
            return None
        return specification.stage_of(replace(margins, margins=tuple(near)), rest)
    with suppress(*FIT_FAILURES):
        stage = specification.first_stage(rest)
        assert stage.margins is not None
        require_survivors(stage.margins.margins)
        is_same = stage.margins.parameters().names == margins.parameters().names
        if is_same and not stage.margins.infinite().any():
            return stage
    return None


def _in_two_stages(
    result: Result, specification: FitSpecification, clusters: Array
) -> ShortRefits:
    model, outcomes = result.model, result.outcomes
    hazards, expansion = model.hazards(outcomes), None
    if model.dependence.estimated.any():
        expansion = ScoreExpansion(model.dependence, outcomes, hazards)
    ranks = np.argsort(canonical_order(outcomes, hazards))[clusters]
    n_batches = -(-len(clusters) * len(outcomes.time) // _RECORDS_AT_ONCE)
    for batch in np.array_split(np.argsort(ranks), min(n_batches, len(clusters))):
        waiting, fits = [], []
        for position, cluster in zip(batch.tolist(), clusters[batch], strict=True):
            weight = weight_without(outcomes, cluster)
            rest = reweighted(outcomes, weight)
            stage = _first_stage(specification, model.known_margins, rest)
            if stage is None:
                yield position, None
            elif expansion is None:
                yield position, specification.join(stage)
            else:
                waiting.append((position, start := specification.join(stage)))
                count = 1.0 if outcomes.sampling else weight[cluster] + 1
                fits.append(Reduced(weight, start.hazards(rest, stage.hazards), count))
        solved = expansion.solve(fits, len(batch) / len(clusters)) if expansion else []
        for (position, start), dependence in zip(waiting, solved, strict=True):
            if dependence is None:
                yield position, None
            else:
                yield position, replace(start, dependence=dependence)


def _in_one_stage(result: Result, clusters: Array) -> ShortRefits:
    model, outcomes, free = result.model, result.outcomes, result.free
    joint = JointLikelihood(model, outcomes, free)
    start, whole = joint.start, outcomes.weight_or_ones
    unit = whole.mean() if outcomes.sampling else 1.0

    # 1. Each cluster's own information, from differences of its scores.
    def scores_at(point: Array) -> Array:
        if (moved := joint.model_at(point)) is None:
            return np.full((len(start), len(whole)), np.nan)
        return JointLikelihood(moved, outcomes, free).scores()

    total, left_out = (
        np.empty((len(start),) * 2),
        np.empty((len(clusters), *[len(start)] * 2)),
    )
    for row, shift in enumerate(_STEP * np.eye(len(start))):
        ends = scores_at(start - shift), scores_at(start + shift)
        by_cluster = difference_quotient(*ends, 2 * _STEP)
        total[row], left_out[:, row] = by_cluster @ whole, by_cluster[:, clusters].T
    inverse, scores = invert_information((total + total.T) / 2), joint.scores()

    # 2. The first step needs no pass over the data.
    for position, cluster in enumerate(clusters.tolist()):
        weight = weight_without(outcomes, cluster)
        lost = (whole - weight)[cluster] * left_out[position]
        refit, information = None, (total - lost + (total - lost).T) / 2
        if abs(np.trace(inverse @ lost)) < MOST_LEVERAGE:
            rest = JointLikelihood(model, reweighted(outcomes, weight), free)
            first = start + newton_step(information, scores @ weight)
            best = maximize(
                rest, first, information, tolerance=_TOLERANCE * unit**0.5, max_iter=6
            )
            refit = rest.model_at(best.point) if best.converged else None
        yield position, refit
