"""Cox's partial likelihood, with Efron's (1977) rule for ties."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._utils import Array, chunks
from .risk_sets import RiskSets

# Squares of sums of relative hazards must stay within the range of doubles.
_LARGEST_EXPONENT = 300.0


def relative_hazard(params: Array, x: Array) -> Array:
    """Each entry's hazard over the baseline's."""
    return np.exp(np.clip(params @ x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


class _Terms(NamedTuple):
    """The risk set in each of Efron's terms."""

    risk: Array  # of the entries
    weighted: Array  # that, times their weights
    total: Array  # its sum over each term's set


class PartialLikelihood:
    """The likelihood of the coefficients of (p, m) covariates.

    It works through the covariates one by one, which keeps its arrays in the cache.
    """

    def __init__(self, sets: RiskSets, x: Array) -> None:
        self.sets, self.x = sets, x
        self._observed = x @ (sets.weight * sets.event)
        # The weight of the events that each term stands for.
        self._events = sets.n_events[sets.terms.slot] * sets.terms.share

    def _terms(self, risk: Array) -> _Terms:
        weighted = risk * self.sets.weight
        return _Terms(risk, weighted, self.sets.by_term(weighted))

    def _means(self, terms: _Terms, column: Array) -> Array:
        """A covariate's mean in each term's set, weighted by hazard."""
        return self.sets.by_term(column * terms.weighted) / terms.total

    def _expected(self, terms: _Terms, events: Array) -> Array:
        """Each entry's expected weight of events."""
        return terms.weighted * self.sets.while_at_risk(events / terms.total)

    def _information(self, terms: _Terms, events: Array, expected: Array) -> Array:
        means = np.empty((len(self.x), len(events)))
        for row, column in enumerate(self.x):
            means[row] = self._means(terms, column)
        return _products(self.x, expected) - _products(means, events)

    def __call__(
        self, params: Array, exact: bool = True
    ) -> tuple[float, Array, Array | None]:
        """The log-likelihood, its gradient and, if `exact`, the information."""
        log_risk = params @ self.x
        if np.abs(log_risk).max() > _LARGEST_EXPONENT:
            return -np.inf, params, np.eye(len(params))
        terms, events = self._terms(np.exp(log_risk)), self._events
        value = float(params @ self._observed - events @ np.log(terms.total))
        expected = self._expected(terms, events)
        information = self._information(terms, events, expected) if exact else None
        return value, self._observed - self.x @ expected, information

    def information(self, params: Array, factor: Array) -> Array:
        """The information, with each slot's part of it multiplied by a factor."""
        terms = self._terms(relative_hazard(params, self.x))
        events = self._events * factor[self.sets.terms.slot]
        return self._information(terms, events, self._expected(terms, events))

    def reweighted_scores(self, params: Array, factors: Array, weight: Array) -> Array:
        """(k, p): the score under other weights, with (k, n_slots) factors on it."""
        sets, (slot, _, share) = self.sets, self.sets.terms
        weighted = relative_hazard(params, self.x) * weight
        failing = weight * sets.event
        events = sets.add_up(failing, sets.slot)[slot] * share
        total = sets.by_term(weighted)
        hazard = events / np.where(events > 0, total, 1.0)
        excess = [
            failing * own[sets.slot] - weighted * sets.while_at_risk(hazard * own[slot])
            for own in factors
        ]
        return np.array(excess) @ self.x.T

    def _at_own_slot(self, means: Array) -> Array:
        """The average of the means over the terms of each entry's last slot."""
        sets, (slot, _, share) = self.sets, self.sets.terms
        return sets.add_up(means * share, slot).take(sets.slot)

    def schoenfeld_residuals(self, params: Array) -> Array:
        """(p, m): each event's covariates less their mean in its risk set."""
        terms = self._terms(relative_hazard(params, self.x))
        means = [self._at_own_slot(self._means(terms, column)) for column in self.x]
        return (self.x - means) * self.sets.event

    def score_residuals(self, params: Array, factor: Array | None = None) -> Array:
        """(p, m): the score's derivative in each entry's weight.

        Each slot's part of the score is multiplied by any `factor`.
        """
        sets, terms = self.sets, self._terms(relative_hazard(params, self.x))
        observed, hazard = sets.event.astype(float), self._events / terms.total
        if factor is not None:
            observed *= factor[sets.slot]
            hazard *= factor[sets.terms.slot]
        excess = observed - terms.risk * sets.while_at_risk(hazard)
        residuals = np.empty(self.x.shape)
        for own, column in zip(residuals, self.x, strict=True):
            means = self._means(terms, column)
            np.multiply(column, excess, out=own)
            own -= observed * self._at_own_slot(means)
            own += terms.risk * sets.while_at_risk(means * hazard)
        return residuals


def _products(rows: Array, weight: Array) -> Array:
    """The weighted sums of the products of every two rows."""
    total = np.zeros((len(rows), len(rows)))
    for part in chunks(len(weight), max(len(rows), 1)):
        total += (rows[:, part] * weight[part]) @ rows[:, part].T
    return total
