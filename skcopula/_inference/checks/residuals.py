"""Each record's scores for departures from its margin, on any kind of data.

A departure c moves the record's `Hazards` z, so its score is (dl/dz)' dz/dc. Here l is
the margin's likelihood where that identifies it, and else the joint likelihood.

    a factor exp(c) on the hazard   dH(t) = H(t)           the martingale residual
    the same up to a time s         dH(t) = H(min(t, s))   that residual by then
    a power of H, H^(1 + c)         dH(t) = H(t) log H(t)
    x + c g(x) for a covariate x    g(x) dl/dx

A record whose covariates change is read as its episodes, each of them left-truncated.

Under a shared frailty l is the marginal likelihood, so dl/dH is minus the posterior
mean of the frailty, and a martingale residual is given the frailty.

Source: Lin, Wei and Ying (1993), on cumulative sums of martingale residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.special import xlogy

from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin, ParametricMargin
from ..._margins.nonparametric.cox import CoxMargin
from ..._margins.nonparametric.partial_likelihood import PartialLikelihood
from ..._margins.registry import fit_margins
from ..._numerics.derivatives import difference_quotient
from ..._utils import Array, Index
from ..fit.result import Result
from ..frailty.model import FrailtyModel
from .episodes import continuing, gradient_by_episode, serving_episodes
from .score_test import ScoreTest

_STEP = 1e-4  # in standard deviations of a covariate
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])
# A cluster rules a margin if it has this share of the records, and is so many times as
# large as the median one.
_RULING_SHARE, _RULING_SIZE = 0.05, 3
# Frailty models of fewer clusters, with so many events each, are tested within them.
_FEW_CLUSTERS, _LARGE_EVENTS = 30, 10


def mid_ranks(values: Array, weight: Array) -> Array:
    """The weighted ranks, from -1 to 1."""
    position = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(position, weight)
    return ((2 * mass.cumsum() - mass) / mass.sum() - 1)[position]


@dataclass(frozen=True, eq=False)
class Residuals:
    """One parametric or Cox margin, with its records."""

    margin: Margin
    position: int  # among the distinct margins
    outcomes: Outcomes
    where: Index  # a record's position comes once for each of its episodes
    data: MarginData
    share: Array  # (n,) as in `ScoreTest`
    # Under the joint likelihood: dl/dz of these records, and each cluster's scores.
    joint: tuple[HazardGradient, Array] | None = None

    @cached_property
    def _hazards(self) -> Hazards:
        return self.margin.hazards(self.data)

    @cached_property
    def _gradient(self) -> HazardGradient:
        if self.joint is not None:
            return self.joint[0]
        ones, increment = np.ones(len(self.data.time)), self._hazards.increment
        if increment is not None:
            increment = np.exp(-increment) / -np.expm1(-increment)
        return HazardGradient(-ones, self.data.event * ones, increment, ones)

    def _scores(self, change: HazardGradient) -> Array:
        """(dl/dz)' dz/dc, for a `change` dz/dc with any number of rows."""
        pairs = zip(self._gradient, change, strict=True)
        terms = [d * move for d, move in pairs if d is not None and move is not None]
        return sum(terms[1:], terms[0])

    @staticmethod
    def _finite(hazards: Hazards) -> HazardGradient:
        """The fields that a departure moves, with 0 for an interval without an end."""
        increment = hazards.increment
        if increment is not None:
            increment = np.where(increment < np.inf, increment, 0.0)
        cumulative, log_hazard = hazards.cumulative, hazards.log_hazard
        return HazardGradient(cumulative, log_hazard, increment, hazards.entry)

    def martingale(self) -> Array:
        """The events less the expected events, or their mean given what was seen."""
        if isinstance(self.margin, CoxMargin):
            data, expected = self.data, self.margin.cumulative_hazard(self.data)
            if data.entry is not None:
                expected -= self.margin.cumulative_hazard_anywhere(data.at(data.entry))
            return data.event - expected
        ones = np.ones(len(self.data.time))
        return self._scores(self._finite(self._hazards)._replace(log_hazard=ones))

    @cached_property
    def _cuts(self) -> Array:
        return self.cuts_at(_QUANTILES)

    def cuts_at(self, quantiles: Array) -> Array:
        """Times just past quantiles of the failures, and midway between tied ones."""
        failed = self.data.failed
        ends = self.outcomes.last_observed[self.where].compress(failed)
        if self.data.weight is None:  # counts need only a sort, which is much faster
            times, mass = np.unique(ends, return_counts=True)
        else:
            times, position = np.unique(ends, return_inverse=True)
            mass = np.bincount(position, self.data.weight[failed])
        reached = mass.cumsum()
        index = np.unique(np.searchsorted(reached, quantiles * reached[-1]))
        index = index[index < len(times) - 1]
        return (times[index] + times[index + 1]) / 2 if len(index) else times

    def _transformed(self, change: Callable[[Array], Array], slope: Array) -> Array:
        """The scores for H + c change(H), whose derivative at an event is `slope`."""
        hazards = self._finite(self._hazards)
        at_lower, increment, entry = change(hazards.cumulative), None, None
        if hazards.increment is not None:
            increment = change(hazards.cumulative + hazards.increment) - at_lower
        if hazards.entry is not None:
            entry = change(hazards.entry)
        return self._scores(HazardGradient(at_lower, slope, increment, entry))

    def _hazards_at(self, cuts: Array) -> Array:
        """(k, m): each record's H at each time; (k, 1) if all have the same."""
        data, ones = self.data, np.ones(len(self.data.time))
        terms = data.covariates, data.stratum, data.offset, data.path
        if all(term is None for term in terms):
            return self.margin.cumulative_hazard(MarginData.of_times(cuts))[:, None]
        return np.array(
            [self.margin.cumulative_hazard(data.at(s * ones)) for s in cuts]
        )

    def up_to(self, cuts: Array) -> Array:
        """(k, m): the scores for a factor on the hazard up to each of rising times."""
        is_early = np.ascontiguousarray(self.data.time) <= cuts[:, None]
        return self._transformed(partial(np.minimum, self._hazards_at(cuts)), is_early)

    @cached_property
    def up_to_cuts(self) -> Array:
        return self.up_to(self._cuts)

    def of_power(self) -> Array:
        """The scores for a power of H, which tilts a hazard that was constant."""
        log_cumulative = np.log(np.maximum(self._hazards.cumulative, 1e-300))
        return self._transformed(lambda H: xlogy(H, H), 1 + log_cumulative)

    @cached_property
    def _partial_likelihood(self) -> PartialLikelihood:
        assert isinstance(self.margin, CoxMargin)
        return self.margin.partial_likelihood(self.data)

    def of_drift(self) -> Array:
        """(p, m): the scores for log hazard ratios that take a step at each cut."""
        margin, covariates = self.margin, self.data.covariates
        if not isinstance(margin, CoxMargin):
            assert covariates is not None
            weight = self.data.frequencies
            centre = np.average(covariates, axis=1, weights=weight)
            return (covariates - centre[:, None]) * self.up_to_cuts.sum(axis=0)
        sets = self._partial_likelihood.sets
        factor = np.zeros(sets.n_indices)
        factor[sets.n_events > 0] = np.searchsorted(self._cuts, sets.times)
        return self._partial_likelihood.score_residuals(margin.params, factor)

    @cached_property
    def _of_predictor(self) -> Array:
        """dl/dx. The covariates act through one predictor, so all move at once."""
        covariates = self.data.covariates
        assert covariates is not None
        step = _STEP * covariates.std(axis=1)[:, None]
        above, below = (
            self._finite(self.margin.hazards(self.data._replace(covariates=moved)))
            for moved in (covariates + step, covariates - step)
        )
        change = HazardGradient._make(
            None if up is None else difference_quotient(up, down, 2 * _STEP)
            for up, down in zip(above, below, strict=True)
        )
        return self._scores(change)

    def of_columns(self, columns: Array) -> Array:
        """(k, m): the scores for the coefficients of further covariates."""
        if not isinstance(self.margin, CoxMargin):
            return columns * self._of_predictor
        further = self._partial_likelihood.of_further(self.margin.params, columns)
        return further.score_residuals(np.zeros(len(columns)))

    def _fitted_scores(self) -> Array:
        if self.joint is not None:
            return self.joint[1]
        if isinstance(self.margin, CoxMargin):
            return self._partial_likelihood.score_residuals(self.margin.params)
        assert isinstance(self.margin, ParametricMargin)
        return self.margin.scores(self.data, self._gradient)

    @cached_property
    def test(self) -> ScoreTest:
        fitted, joint = self._fitted_scores(), self.joint is not None
        return ScoreTest(self.outcomes, self.where, fitted, joint, self.share)


@dataclass(frozen=True, eq=False)
class FrailtyResiduals(Residuals):
    """One process of a shared frailty model, whose baseline may be Cox's.

    The posterior frailties move with Cox's jumps, so centring in the risk sets does not
    remove the jumps' part of a score. A few smooth changes of the baseline stand in for
    them among the fitted parameters. What they miss only makes a test conservative.

    A few large clusters are too few units for a test. But `within_clusters`, with each
    frailty as one more fitted parameter, the records' scores are uncorrelated.
    """

    spells: Hazards | None = None
    within_clusters: bool = False

    @cached_property
    def _hazards(self) -> Hazards:
        assert self.spells is not None
        return self.spells

    def _hazards_at(self, cuts: Array) -> Array:
        """Hazards are proportional, so a record of each stratum gives their course."""
        data, hazard = self.data, self.margin.cumulative_hazard_anywhere
        last = hazard(data.at(np.full(len(data.time), cuts[-1])))
        # It is the one with the most hazard, as a separated level may have none.
        first, which = np.array([last.argmax()]), np.zeros(1, dtype=int)
        if data.stratum is not None:
            _, which, sizes = np.unique(data.stratum, False, True, True)
            first = np.lexsort((last, which))[sizes.cumsum() - 1]
        examples = data.take(np.tile(first, len(cuts)))
        course = hazard(examples.at(np.repeat(cuts, len(first)))).reshape(len(cuts), -1)
        return (course / np.maximum(course[-1], 1e-300))[:, which] * last

    @cached_property
    def _of_predictor(self) -> Array:
        return self._transformed(np.positive, np.ones(len(self.data.time)))

    def martingale(self) -> Array:
        return self._of_predictor

    def centred(self, columns: Array) -> Array:
        """Less the means of their strata, which each baseline takes up."""
        stratum, weight = self.data.stratum, self.data.frequencies
        if stratum is None:
            return columns - (columns @ weight / weight.sum())[:, None]
        total = np.maximum(np.bincount(stratum, weight), 1e-300)
        means = [np.bincount(stratum, column * weight) / total for column in columns]
        return columns - np.array(means)[:, stratum]

    def of_columns(self, columns: Array) -> Array:
        return self.centred(columns) * self._of_predictor

    def of_drift(self) -> Array:
        assert self.data.covariates is not None
        return self.centred(self.data.covariates) * self.up_to_cuts.sum(axis=0)

    def _margin_scores(self) -> Array:
        """(k, m): the records' scores for this margin's parameters."""
        if isinstance(self.margin, ParametricMargin):
            rows = [self.margin.scores(self.data, self._gradient)]
        else:
            steps = self.up_to_cuts
            rows = [self._of_predictor, steps.sum(axis=0), steps[:2].sum(axis=0)]
            if self.data.covariates is not None and len(self.data.covariates):
                rows.append(self.of_columns(self.data.covariates))
        return np.vstack(rows)

    def _fitted_scores(self) -> Array:
        # Those of the other process are left out, which is conservative too.
        of_margin = self.outcomes.sum_by_cluster(self._margin_scores(), self.where)
        return np.vstack([super()._fitted_scores(), of_margin])

    @cached_property
    def test(self) -> ScoreTest:
        outcomes, where = self.outcomes, self.where
        if not self.within_clusters:
            return ScoreTest(outcomes, where, self._fitted_scores(), True, self.share)
        belongs = outcomes.cluster[where] == np.arange(outcomes.n_clusters)[:, None]
        fitted = np.vstack([self._margin_scores(), belongs * self._of_predictor])
        ends = np.arange(len(outcomes.time) + 1)
        alone = outcomes.regroup(ends[:-1], ends)
        return ScoreTest(alone, where, fitted, False, np.ones(alone.n_clusters))


def _has_few_large_clusters(outcomes: Outcomes) -> bool:
    """Selection and weights tie records together, even given their frailty."""
    n, plain = (
        outcomes.n_clusters,
        outcomes.truncates is None and outcomes.weight is None,
    )
    return plain and n < _FEW_CLUSTERS and outcomes.event.sum() >= _LARGE_EVENTS * n


def _given_frailty(result: Result, outcomes: Outcomes) -> list[Residuals]:
    model, share = cast(FrailtyModel, result.model), np.ones(outcomes.n_clusters)
    hazards, params = model.spell_hazards(outcomes), model.dependence.values
    sums, K = model.sums(outcomes, hazards), model.n_processes
    place = (outcomes.member if K > 1 else 0), outcomes.cluster
    gradient = model.frailty.moment_terms(params, sums.events, sums.survived).gradient
    at_time, scores = gradient[place], gradient[K:]
    at_entry = -at_time
    if outcomes.truncates is not None:
        entered = model.frailty.moment_terms(params, 0 * sums.events, sums.at_entry)
        at_entry = np.where(outcomes.truncates, -entered.gradient[place], at_entry)
        scores = scores - entered.gradient[K:]
    by_record = HazardGradient(at_time, outcomes.event * 1.0, entry=at_entry)
    return [
        FrailtyResiduals(
            margin,
            position,
            outcomes,
            where,
            data,
            share,
            (by_record.take(where), scores[result.free]),
            hazards.take(where),
            K == 1 and _has_few_large_clusters(outcomes),
        )
        for position, (margin, where, data) in enumerate(
            model.known_margins.serving(outcomes)
        )
    ]


def _shares(outcomes: Outcomes) -> Array:
    """Weights under which no cluster's own luck passes for the margin's form."""
    sizes = outcomes.sizes
    if sizes.max() < _RULING_SHARE * len(outcomes.time):
        return np.ones(len(sizes))
    # Weights must not follow the outcomes, as the length of a chain of records does.
    sizes = np.maximum(sizes - outcomes.sum_by_cluster(continuing(outcomes)), 1)
    return np.minimum(_RULING_SIZE * np.median(sizes) / sizes, 1.0)


def identified_alone(result: Result) -> list[bool]:
    """Whether each margin's likelihood holds without the copula."""
    model, margins = result.model, result.model.known_margins
    positions = range(len(margins.margins))
    selected = result.counts.delayed and not result.outcomes.truncated_by_member
    if model.has_common_hazard:
        return [False for _ in positions]
    if not model.copula.links or not (model.terminal or selected):
        return [True for _ in positions]
    if selected or margins.shared:
        return [False for _ in positions]
    return [model.terminal == (position,) for position in positions]


def _alone(result: Result, outcomes: Outcomes) -> list[Residuals]:
    """The residuals of margins at the maxima of their own likelihoods."""
    margins, share = result.model.known_margins, _shares(outcomes)
    weighted = outcomes
    if share.min() < 1:
        weighted = replace(outcomes, weight=outcomes.weight_or_ones * share)
    moved = weighted is not outcomes or result.method == "mle"
    if moved and margins.spec is not None:
        spec = margins.pinned(margins.spec)
        margins = fit_margins(spec, weighted, shared=margins.shared)
    serving = serving_episodes(margins, weighted)
    return [
        Residuals(margin, position, outcomes, where, data, share)
        for position, (margin, where, data) in enumerate(serving)
    ]


def _jointly(result: Result, outcomes: Outcomes) -> list[Residuals]:
    model, share = result.model, np.ones(outcomes.n_clusters)
    gradient, scores = result.joint_scores(outcomes)
    serving = serving_episodes(model.known_margins, outcomes)
    return [
        Residuals(
            margin,
            position,
            outcomes,
            where,
            data,
            share,
            (gradient_by_episode(gradient, outcomes, where), scores),
        )
        for position, (margin, where, data) in enumerate(serving)
    ]


def residuals_of(result: Result, outcomes: Outcomes) -> list[Residuals]:
    """Those of each margin that has any, in the fit's data or in part of them."""
    is_alone, every = identified_alone(result), list[Residuals]()
    if result.has_spells:
        every += _given_frailty(result, outcomes)
    elif any(is_alone):
        every += [one for one in _alone(result, outcomes) if is_alone[one.position]]
    if not (all(is_alone) or result.has_spells) and result.has_full_likelihood:
        every += [r for r in _jointly(result, outcomes) if not is_alone[r.position]]
    kinds = ParametricMargin, CoxMargin
    usable = [r for r in every if isinstance(r.margin, kinds) and r.margin.converged]
    return sorted(usable, key=lambda residuals: residuals.position)
