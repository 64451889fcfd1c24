"""The second stage of many leave-one-out fits, from a few passes over the data.

The fit that lacks cluster i has the weights w_ij and its own margins, which move the
hazards of cluster j by D_ij. Its dependence a solves sum_j w_ij U_j(a, H_j + D_ij) = 0.
About the estimate c, with d = a - c and G_j = dU_j / dH, that sum is to second order

    L_i(c) + R_i + L_i'(c) d - d' A'(c) d / 2

    L_i(a) = sum_j w_ij (U_j(a) + G_j(a) D_ij)
    R_i    = sum_j w_ij (U_j(c, H_j + D_ij) - U_j(c) - G_j(c) D_ij)

where A is the information. The remainders R are small, but the jackknife's bias adds
them up. Only they need the copula for each pair (i, j). So the pairs whose hazards move
most are evaluated, and stand for the others with the weights of Horvitz and Thompson
(1952). More are taken until the sum is precise. The sample is systematic (Madow 1949),
in an order that the records decide, so it needs no seed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.likelihood_terms import increments
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._numerics.derivatives import difference_quotient
from ..._numerics.optimize import invert_information, newton_step, projected_step
from ..._utils import Array
from ..fit.estimating_equations import SecondStageTerms, second_stage_terms
from ..model.likelihood import evaluate
from ..model.parameter_layout import with_values

_STEP = 1e-3  # on the link scales
_SHARES = (0.15, 0.35, 1.0)  # of the pairs, which are tried in turn
# In standard errors: the sampling error of all remainders together, and for one fit its
# third-order term and its whole step.
_SAMPLING_ERROR, _THIRD_ORDER, _LONGEST_STEP = 4e-3, 3e-3, 0.4
# A cluster that holds more of the information than this is no small change.
MOST_LEVERAGE = 0.4
_MOVING = ("cumulative", "increment", "entry")


class Reduced(NamedTuple):
    """The data of a fit that lacks a cluster, or one copy of it."""

    weight: Array  # (n,) which is 0 for a cluster that has gone
    hazards: Hazards  # of the records that are left, under its own margins
    copies: float  # how many identical fits it stands for


def _coordinates(hazards: Hazards) -> dict[str, Array]:
    """The fields in which scores are smooth. An exact time is an interval of 0."""
    fields = {name: getattr(hazards, name) for name in _MOVING}
    if hazards.increment is not None:
        fields["increment"] = np.where(hazards.event, 0.0, increments(hazards))
    return {name: values for name, values in fields.items() if values is not None}


def _chances(sizes: Array, share: float) -> Array:
    """Chances in proportion to size, as far as 1, whose mean is about a share."""
    if share >= 1:
        return np.ones(sizes.shape)
    sizes = sizes + 0.3 * np.median(sizes) + 1e-100  # a size is only a guess
    chance = sizes / np.median(sizes)
    for _ in range(6):
        chance *= share / np.minimum(chance, 1.0).mean()
    return np.minimum(chance, 1.0)


def _systematic_sample(chance: Array) -> Array:
    """The positions at which the running total of chances passes a half."""
    passed = np.floor(chance.cumsum() + 0.5)
    return np.flatnonzero((np.diff(passed, prepend=0.0) > 0) | (chance >= 1))


class ScoreExpansion:
    """The scores of the estimated dependence, near the fit's own hazards."""

    def __init__(
        self, dependence: Dependence, outcomes: Outcomes, hazards: Hazards
    ) -> None:
        self.estimate, self.outcomes, self.hazards = dependence, outcomes, hazards
        self.free = free = dependence.estimated
        self.bounds = dependence.bounds(outcomes.max_size)[free]
        inner = self.bounds + np.array([1.5, -1.5]) * _STEP
        self.centre = np.clip(dependence.params[free], *inner.T)

        def terms_at(point: Array) -> SecondStageTerms:
            return second_stage_terms(self.at(point), outcomes, hazards, free)

        self.terms, shifts = terms_at(self.centre), _STEP * np.eye(len(self.centre))
        self.around = [[terms_at(self.centre + s * d) for s in (1, -1)] for d in shifts]
        self.inverse = invert_information(self.terms.information)
        self.bend = np.array(
            [
                difference_quotient(above.information, below.information, 2 * _STEP)
                for above, below in self.around
            ]
        )

    def at(self, point: Array) -> Dependence:
        params = with_values(self.estimate.params, self.free, point)
        return self.estimate.with_params(params)

    def _stack(self, fits: Sequence[Reduced]) -> Hazards:
        """(fits, m) hazards. Records that have gone keep those of the whole fit."""
        whole, fields = self.hazards._replace(log_hazard=None), {}
        kept = np.repeat([fit.weight > 0 for fit in fits], self.outcomes.sizes, axis=1)
        for name, values in whole._asdict().items():
            if values is not None:
                fields[name] = table = np.tile(values, (len(fits), 1))
                for row, records, fit in zip(table, kept, fits, strict=True):
                    refitted = getattr(fit.hazards, name)
                    absent = np.inf if name == "increment" else 0
                    row[records] = absent if refitted is None else refitted
        return Hazards(**fields)

    def _linear(self, terms: SecondStageTerms, moves: dict[str, Array]) -> Array:
        """(k, fits, n): U_j + G_j D_ij."""
        changes = np.zeros((len(self.centre), *moves["cumulative"].shape))
        for change, gradient in zip(changes, terms.sensitivities, strict=True):
            for name, move in moves.items():
                if (derivative := getattr(gradient, name)) is not None:
                    change += derivative * move
        return terms.scores[:, None] + self.outcomes.reduce_by_cluster(np.add, changes)

    def _sizes(self, moves: dict[str, Array]) -> Array:
        """(fits, n): a guess at the remainders, of which only the ratios count."""
        at, scale = _coordinates(self.hazards), np.sqrt(self.inverse.diagonal())
        total = np.zeros(moves["cumulative"].shape)
        for name, move in moves.items():
            gradients = [getattr(each, name) for each in self.terms.sensitivities]
            if gradients[0] is not None:
                derivative = scale @ np.abs(gradients)
                level = at["entry" if name == "entry" else "cumulative"]
                level = level + np.where(at[name] < np.inf, at[name], 0.0)
                # A score bends on the scale of H itself.
                total += (
                    (derivative + np.median(derivative))
                    / np.maximum(level, 1e-8)
                    * move**2
                )
        return self.outcomes.reduce_by_cluster(np.add, total)

    def _remainders(
        self, stacked: Hazards, linear: Array, weight: Array, chance: Array
    ) -> tuple[Array, Array]:
        """(k, fits): the R_i from a sample of pairs, and their steps' variances."""
        outcomes, order = self.outcomes, canonical_order(self.outcomes, self.hazards)
        # Cluster by cluster, so that each has its due share of the sample.
        chosen = _systematic_sample(chance[:, order].T.ravel())
        rank, fit = np.divmod(chosen, len(chance))
        totals = np.zeros((2, *linear.shape[:2]))
        if len(chosen):
            cluster = order[rank]
            some = outcomes.take(cluster)
            cells = fit.repeat(some.sizes), outcomes.records_of(cluster)
            hazards = Hazards._make(f if f is None else f[cells] for f in stacked)
            exact = evaluate(self.at(self.centre), some, hazards)[1][self.free]
            taken = chance[fit, cluster]
            terms = (exact - linear[:, fit, cluster]) * weight[fit, cluster] / taken
            # Such a sample's variance shows in the differences between neighbours.
            squares, drawn = np.zeros(terms.shape), taken < 1
            steps = self.inverse @ terms[:, drawn] * np.sqrt(1 - taken[drawn])
            squares[:, drawn] = np.diff(steps, prepend=0.0) ** 2 / 2
            np.add.at(totals.T, fit, np.array([terms, squares]).T)
        return totals[0], totals[1]

    def solve(self, fits: Sequence[Reduced], share: float) -> list[Dependence | None]:
        """Each fit's dependence; None where its step is too long for the expansion.

        These fits are a `share` of all, and get as much of the error that is allowed.
        """
        if np.isnan(self.inverse).any() or not fits:
            return [None] * len(fits)
        outcomes, stacked = self.outcomes, self._stack(fits)
        weight = np.array([fit.weight for fit in fits])
        counts = np.array([fit.copies for fit in fits])

        # 1. The linear terms. A pair with an end that turns infinite has none.
        moves, abrupt = {}, np.zeros(stacked.event.shape, dtype=bool)
        before = _coordinates(self.hazards)
        for name, now in _coordinates(stacked).items():
            differs = now != before[name]
            move = np.subtract(now, before[name], np.zeros(now.shape), where=differs)
            abrupt |= (lost := ~np.isfinite(move))
            moves[name] = np.where(lost, 0.0, move)
        linear = self._linear(self.terms, moves)
        scores = (linear * weight).sum(axis=2)
        ends = [[self._linear(at, moves) for at in pair] for pair in self.around]
        gradients = [difference_quotient(up, down, 2 * _STEP) for up, down in ends]
        information = -np.einsum("bafn,fn->fab", gradients, weight)

        # 2. The remainders, as precisely as the standard errors call for.
        steps = self.inverse @ scores
        steps -= (self.inverse @ self.terms.scores @ outcomes.weight_or_ones)[:, None]
        unit = outcomes.weight_or_ones.mean() if outcomes.sampling else 1.0
        se = np.sqrt(np.maximum(unit * self.inverse.diagonal(), steps**2 @ counts))
        sizes = self._sizes(moves) * weight * counts[:, None]
        certain = outcomes.reduce_by_cluster(np.logical_or, abrupt)
        for sampled in _SHARES:
            chance = np.maximum(_chances(sizes, sampled), certain) * (weight > 0)
            remainders, variances = self._remainders(stacked, linear, weight, chance)
            if (variances @ counts**2 < share * (_SAMPLING_ERROR * se) ** 2).all():
                break

        # 3. Each fit's own root.
        each = zip(scores.T, remainders.T, information, strict=True)
        return [self._root(*terms, se) for terms in each]

    def _root(
        self, score: Array, remainder: Array, information: Array, se: Array
    ) -> Dependence | None:
        whole, centre, bounds = self.terms.information, self.centre, self.bounds
        leverage = np.trace(self.inverse @ (whole - information))
        if not (abs(leverage) < MOST_LEVERAGE and np.isfinite(remainder).all()):
            return None

        def solution(score: Array, information: Array) -> Array:
            """The root of a linear score, or the best point on the bounds."""
            point = centre + newton_step(information, score)
            if ((bounds[:, 0] < point) & (point < bounds[:, 1])).all():
                return point
            point = centre
            for _ in range(len(centre) + 1):
                left = score - information @ (point - centre)
                target = point + projected_step(information, left, point, bounds)
                if ((point := np.clip(target, *bounds.T)) == target).all():
                    break
            return point

        first = point = solution(score, whole)
        for _ in range(2):
            step = point - centre
            point = solution(
                score + remainder - step @ self.bend @ step / 2, information
            )
        # Terms fall by about one ratio from each order to the next.
        length, second = (np.abs(d / se).max() for d in (point - centre, point - first))
        third = second * min(second / max(length, 1e-300), 1.0)
        if not (length < _LONGEST_STEP and third < _THIRD_ORDER):
            return None
        # Independence and simpler families end any range. Other ends need a search.
        on_end = (point[:, None] == bounds).any(axis=1) & (point != 0)
        stays = point == self.estimate.params[self.free]
        stays &= np.flatnonzero(self.free) > 0  # theta's lowest value follows the sizes
        return None if (on_end & ~stays).any() else self.at(point)


def canonical_order(outcomes: Outcomes, hazards: Hazards) -> Array:
    """The clusters in an order that neither their labels nor the unit of time move."""
    keys = np.sqrt(hazards.cumulative) * (1 + np.pi * outcomes.failed)
    sums = outcomes.reduce_by_cluster(np.add, keys)
    return np.lexsort((outcomes.weight_or_ones, sums.round(7)))
