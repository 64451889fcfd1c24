"""Cox's (1972) partial likelihood, with Efron's (1977) rule for ties.

The notation is that of `risk_sets.py`, with r_i = exp(beta' x_i + offset_i). For each
term (j, k) of Efron's rule, and for each record i, let

    e_jk    = W_j / d_j                           the weight of events in the term
    xbar_jk = sum_i c_ijk w_i r_i x_i / S_jk      the mean covariates of its risk set
    E_i     = w_i r_i sum_jk c_ijk e_jk / S_jk    the record's expected events

The log partial likelihood, the score and the information are then

    l = sum_i w_i delta_i log r_i - sum_jk e_jk log S_jk
    U = sum_i w_i delta_i x_i - sum_jk e_jk xbar_jk = sum_i (w_i delta_i - E_i) x_i
    I = sum_i E_i x_i x_i' - sum_jk e_jk xbar_jk xbar_jk'

Breslow's rule would put k = 0 in every term, so the two agree where there are no ties.
Source: Therneau and Grambsch (2000), Modeling Survival Data, chapters 3 and 4.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._utils import Array, Index, chunks
from .risk_sets import RiskSets

# Squares of sums of relative hazards must stay within the range of doubles.
LARGEST_EXPONENT = 300.0


def _log_risk(params: Array, x: Array, offset: Array | None) -> Array:
    return params @ x if offset is None else params @ x + offset


def relative_hazard(params: Array, x: Array, offset: Array | None = None) -> Array:
    """r_i: each record's hazard over the baseline's."""
    log_risk = _log_risk(params, x, offset)
    return np.exp(np.clip(log_risk, -LARGEST_EXPONENT, LARGEST_EXPONENT))


class _RiskSums(NamedTuple):
    risk: Array  # r_i
    weighted: Array  # w_i r_i
    total: Array  # S_jk
    sets: RiskSets  # precise enough for these


class PartialLikelihood:
    """The partial likelihood of the coefficients of (p, m) covariates.

    The covariates are those of `sets.episodes`, and residuals are summed by record.
    It works through the covariates one by one, which keeps its arrays in the cache.
    """

    def __init__(self, sets: RiskSets, x: Array, offset: Array | None = None) -> None:
        self.sets, self.x = sets, x
        self.offset = sets.episodes.offset if offset is None else offset
        failing = sets.weight * sets.event
        self._observed = x @ failing
        self._constant = 0.0 if self.offset is None else float(self.offset @ failing)
        self._events = sets.n_events[sets.terms.time_index] * sets.terms.share  # e_jk

    def risk(self, params: Array) -> Array:
        """r_i, by episode."""
        return relative_hazard(params, self.x, self.offset)

    def of_further(self, params: Array, columns: Array) -> PartialLikelihood:
        """The likelihood of further covariates, with these coefficients held fixed."""
        offset = _log_risk(params, self.x, self.offset)
        return PartialLikelihood(self.sets, columns, offset)

    def _sums(self, risk: Array) -> _RiskSums:
        weighted = risk * self.sets.weight
        sets, total = self.sets.precise_by_term(weighted)
        return _RiskSums(risk, weighted, total, sets)

    def _means(self, sums: _RiskSums, column: Array) -> Array:
        """xbar_jk, of one covariate."""
        return sums.sets.by_term(column * sums.weighted) / sums.total

    def _expected(self, sums: _RiskSums, events: Array) -> Array:
        """E_i."""
        return sums.weighted * sums.sets.while_at_risk(events / sums.total)

    def _information(self, sums: _RiskSums, events: Array, expected: Array) -> Array:
        means = np.empty((len(self.x), len(events)))
        for row, column in enumerate(self.x):
            means[row] = self._means(sums, column)
        return weighted_products(self.x, expected) - weighted_products(means, events)

    def __call__(
        self, params: Array, exact: bool = True
    ) -> tuple[float, Array, Array | None]:
        """l, U and, if `exact`, I."""
        log_risk = _log_risk(params, self.x, self.offset)
        if np.abs(log_risk).max() > LARGEST_EXPONENT:
            return -np.inf, params, np.eye(len(params))
        sums, events = self._sums(np.exp(log_risk)), self._events
        value = float(params @ self._observed - events @ np.log(sums.total))
        value += self._constant
        expected = self._expected(sums, events)
        information = self._information(sums, events, expected) if exact else None
        return value, self._observed - self.x @ expected, information

    def information(self, params: Array, factor: Array) -> Array:
        """I, with each event time's part of it multiplied by a factor g_j."""
        sums = self._sums(self.risk(params))
        events = self._events * factor[self.sets.terms.time_index]
        return self._information(sums, events, self._expected(sums, events))

    def reweighted_scores(self, params: Array, factors: Array, weight: Array) -> Array:
        """(k, p): U under other weights w_i, for each of k rows of factors g_j."""
        if self.sets.record is not None:
            weight = weight[self.sets.record]
        weighted = self.risk(params) * weight
        sets, (index, _, share) = self.sets.precise_for(weighted), self.sets.terms
        failing = weight * sets.event
        events = sets.add_up(failing, sets.time_index)[index] * share
        hazard = events / np.where(events > 0, sets.by_term(weighted), 1.0)
        observed = failing * factors[:, sets.time_index]
        expected = [weighted * sets.while_at_risk(hazard * g[index]) for g in factors]
        return (observed - expected) @ self.x.T

    def _at_event_time(self, means: Array, records: Index = slice(None)) -> Array:
        """xbar_j(i): the average of xbar_jk over k, at each record's last j."""
        index, _, share = self.sets.terms
        averages = self.sets.add_up(means * share, index)
        return averages.take(self.sets.time_index[records])

    def schoenfeld_residuals(self, params: Array) -> Array:
        """(p, m): delta_i (x_i - xbar_j(i)). Source: Schoenfeld (1982)."""
        sums = self._sums(self.risk(params))
        means = [self._at_event_time(self._means(sums, column)) for column in self.x]
        return self.sets.by_record((self.x - means) * self.sets.event)

    def score_residuals(self, params: Array, factor: Array | None = None) -> Array:
        """(p, m): U_i = dU/dw_i, with each event time's part times any factor g_j.

        U_i = delta_i (x_i - xbar_j(i)) - r_i sum_jk c_ijk (x_i - xbar_jk) e_jk / S_jk
        """
        sums = self._sums(self.risk(params))
        sets = sums.sets
        observed, hazard = sets.event.astype(float), self._events / sums.total
        if factor is not None:
            observed *= factor[sets.time_index]
            hazard *= factor[sets.terms.time_index]
        martingale = observed - sums.risk * sets.while_at_risk(hazard)
        residuals, failed = np.empty(self.x.shape), np.flatnonzero(sets.event)
        for residual, column in zip(residuals, self.x, strict=True):
            means = self._means(sums, column)
            np.multiply(column, martingale, out=residual)
            residual[failed] -= observed[failed] * self._at_event_time(means, failed)
            residual += sums.risk * sets.while_at_risk(means * hazard)
        return sets.by_record(residuals)


def weighted_products(rows: Array, weight: Array) -> Array:
    """The weighted sums of the products of every two rows."""
    total = np.zeros((len(rows), len(rows)))
    for part in chunks(len(weight), max(len(rows), 1)):
        total += (rows[:, part] * weight[part]) @ rows[:, part].T
    return total
