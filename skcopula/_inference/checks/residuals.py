"""Each record's scores for departures from its margin, on any kind of data.

A departure c moves the record's `Hazards` z, so its score is (dl/dz)' dz/dc. Here l is
the margin's likelihood where that identifies it, and else the joint likelihood.

    a factor exp(c) on the hazard   dH(t) = H(t)           the martingale residual
    the same up to a time s         dH(t) = H(min(t, s))   that residual by then
    a power of H, H^(1 + c)         dH(t) = H(t) log H(t)
    x + c g(x) for a covariate x    g(x) dl/dx

A record whose covariates change is read as its episodes, each of them left-truncated.

Source: Lin, Wei and Ying (1993), on cumulative sums of martingale residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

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
from ..fit.full_likelihood import JointLikelihood
from ..fit.result import Result
from ..model.likelihood import evaluate
from .episodes import continuing, gradient_by_episode, serving_episodes
from .score_test import ScoreTest

_STEP = 1e-4  # in standard deviations of a covariate
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])
# A cluster rules a margin if it has this share of the records, and is so many times as
# large as the median one.
_RULING_SHARE, _RULING_SIZE = 0.05, 3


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
        """Times just past quantiles of the failures, and midway between tied ones."""
        failed = self.data.failed
        ends = self.outcomes.last_observed[self.where][failed]
        times, position = np.unique(ends, return_inverse=True)
        reached = np.bincount(position, self.data.frequencies[failed]).cumsum()
        index = np.unique(np.searchsorted(reached, _QUANTILES * reached[-1]))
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

    @cached_property
    def up_to_cuts(self) -> Array:
        """(k, m): the scores for a factor on a parametric hazard up to each cut."""
        data, ones = self.data, np.ones(len(self.data.time))
        ends = [self.margin.cumulative_hazard(data.at(s * ones)) for s in self._cuts]
        is_early = data.time <= self._cuts[:, None]
        return self._transformed(partial(np.minimum, np.array(ends)), is_early)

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
    hazards = model.hazards(outcomes)
    gradient = evaluate(model.dependence, outcomes, hazards)[2]
    through_copula = 0.0 if gradient.log_hazard is None else gradient.log_hazard
    gradient = gradient._replace(log_hazard=hazards.event + through_copula)
    scores = JointLikelihood(model, outcomes, result.free).scores()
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
    if any(is_alone):
        every += [one for one in _alone(result, outcomes) if is_alone[one.position]]
    if not all(is_alone) and result.has_full_likelihood:
        every += [r for r in _jointly(result, outcomes) if not is_alone[r.position]]
    kinds = ParametricMargin, CoxMargin
    usable = [r for r in every if isinstance(r.margin, kinds) and r.margin.converged]
    return sorted(usable, key=lambda residuals: residuals.position)
