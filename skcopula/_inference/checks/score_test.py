"""A cluster-robust score test of further parameters c of a margin, at c = 0.

Take each unit's scores u_c and, for the fitted parameters, u_b. A unit is one term of
the likelihood: a record where a margin is fitted alone, and else a cluster. Products of
scores estimate the information, so what is left of u_c after regression on u_b is the
efficient score, which an error in b does not move (Neyman's C(alpha) test). With its
sums R_i over each of n clusters, and their leverages h_i,

    T = (sum_i R_i)^2 / sum_i (R_i / (1 - h_i))^2

and T / n is Beta(1 / 2, (n - 1) / 2), as under Student's test. Each c is tested alone.
A joint test would seek out their combination that a few events rule, and the spread of
the scores says little of its variance.
Sources: Neyman (1959); Boos (1992); Mancl and DeRouen (2001) for the leverages.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc

from ..._data.outcomes import Outcomes
from ..._utils import Array, Index, weighted_sum
from .episodes import record_weights

_DEPENDENT = 1e-10  # a row with less of its sum of squares left repeats the others
_LEAST_SHARE, _LEAST_EVENTS = 0.005, 1.5
_SMALL_LEVERAGE, _LARGEST_LEVERAGE = 0.02, 0.9


def _orthonormal(rows: Array, weight: Array) -> Array:
    products = (rows * weight) @ rows.T
    squares = products.diagonal()
    scale = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))
    values, vectors = np.linalg.eigh(products * np.outer(scale, scale))
    kept = values > _DEPENDENT
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale @ rows


class ScoreTest:
    """Tests for the records of the `outcomes` at `where`.

    `fitted` holds u_b: by record, or if the likelihood is `joint`, by cluster. Each
    cluster counts with its `share`, beside its weight.
    """

    def __init__(
        self, outcomes: Outcomes, where: Index, fitted: Array, joint: bool, share: Array
    ) -> None:
        self.outcomes, self.where, self.joint = outcomes, where, joint
        self.share = share
        cluster = outcomes.cluster[where]
        weight = outcomes.weight_or_ones * share
        self.record_weight = record_weights(outcomes, where)
        self.weight = weight if joint else weight[cluster] * self.record_weight
        self.basis = _orthonormal(fitted, self.weight)
        # A frequency stands for copies of a cluster, each with a leverage of its own.
        self.left_out = weight if outcomes.sampling else share
        self.total_leverage = self.left_out * self._sum((self.basis**2).sum(axis=0))
        counts = outcomes.weight_or_ones[np.bincount(cluster, None, len(share)) > 0]
        are_copies = not outcomes.sampling and counts.min() >= 1
        self.unit_weight = 1.0 if are_copies else counts.mean()
        self.unit_weight *= np.mean(self.record_weight)
        self.n_clusters = counts.sum() if are_copies else len(counts)

    def _sum(self, values: Array) -> Array:
        """From units to clusters."""
        if self.joint:
            return values
        if self.outcomes.record_weight is not None:
            values = values * self.record_weight
        return self.outcomes.sum_by_cluster(values, self.where)

    def _leverage(self, efficient: Array) -> Array:
        """The share of a cluster's efficient scores that the fit has taken up.

        It is at most the sum of its units' leverages, which serves where that is small.
        """
        if self.joint or self.total_leverage.max() < _SMALL_LEVERAGE:
            return self.total_leverage
        taken = [(self._sum(self.basis * row) ** 2).sum(axis=0) for row in efficient]
        return self.left_out * taken / np.maximum(self._sum(efficient**2), 1e-300)

    def _efficient(self, scores: Array) -> Array:
        return scores - (scores * self.weight) @ self.basis.T @ self.basis

    def _by_cluster(self, efficient: Array) -> tuple[Array, Array]:
        sums = self._sum(efficient) * self.share
        total = weighted_sum(sums, self.outcomes.weight)
        sums /= 1 - np.minimum(self._leverage(efficient), _LARGEST_LEVERAGE)
        return total, sums

    def shares_of(self, scores: Array) -> tuple[Array, Array]:
        """The total of the R_i, and each R_i / (1 - h_i), from the units' scores."""
        return self._by_cluster(self._efficient(scores))

    def p_values(self, scores: Array, counts: bool = False) -> Array:
        """Test each row of (k, records) scores; NaN if the model has that parameter.

        Scores that are `counts` of events must leave enough of them to show a spread.
        """
        outcomes, weight, n_clusters = self.outcomes, self.weight, self.n_clusters
        if self.joint:
            scores = outcomes.sum_by_cluster(scores, self.where)
        efficient = self._efficient(scores)
        left, whole = efficient**2 @ weight, scores**2 @ weight
        least = _DEPENDENT * whole
        if counts:
            one = self.unit_weight
            least = np.maximum(_LEAST_SHARE * whole, _LEAST_EVENTS * one)
        total, sums = self._by_cluster(efficient)
        # A frequency stands for independent copies, and a sampling weight scales one.
        variance = sums**2 @ outcomes.weight_or_ones ** (2 if outcomes.sampling else 1)
        statistic = total**2 / np.where(left > least, variance, np.nan)
        rest = np.maximum(1 - statistic / n_clusters, 0.0)
        return betainc((n_clusters - 1) / 2, 0.5, rest)
