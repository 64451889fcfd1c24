"""Choose sigma and theta by how well each observation is predicted from the others.

The posterior leaves out one observation at a time. The baseline, which needs a refit,
leaves out a fifth at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...._utils import Array
from ..process.kernel import Coupling, kernels
from ..process.leave_one_out import HeldOut, HeldOutHazards, leave_one_out
from ..process.posterior import Baseline, baseline_levels
from ..process.quadrature import RANKING
from ..process.risk_table import RiskTable
from ..shared.baselines import baseline_or, is_linear, make_processes
from ..shared.bins import Bins, chance_to_be_followed, log_bin_probability
from ..shared.hyperparameters import Priors, ProcessLikelihood, integrate

# Ties go to the first, which matters only where the data say nothing.
SIGMAS = (0.6, 0.001, 0.01, 0.1, 0.9, 0.99, 0.999)
# How much the groups share depends on sigma * theta rather than on theta.
COUPLINGS = tuple(Coupling(shape, True) for shape in (1.0, 3.0, 0.3, 0.1, 0.0))
_N_FOLDS = 5


def best_candidate(totals: Array) -> tuple[int, int]:
    """Where (couplings, sigmas) scores are highest."""
    # Equal candidates must not be told apart by a rounding error.
    return divmod(int(np.argmax(totals >= totals.max() - 1e-6)), totals.shape[1])


class HeldOutScorer:
    """The held-out binned log score of each observation, for any candidate."""

    def __init__(
        self,
        table: RiskTable,
        spec: Any,
        pooled: Baseline,
        bins: Bins,
        priors: Priors,
        proper: bool = False,
    ) -> None:
        self._table, self._spec, self._pooled = table, spec, pooled
        self._bins, self._priors, self._proper = bins, priors, proper
        self._folds = table.count[None] if is_linear(spec) else _deal_into_folds(table)
        self._fold_baselines = [
            baseline_or(pooled, spec, table, table.count - fold) for fold in self._folds
        ]

    def scores(
        self, sigmas: Sequence[float] | None, couplings: Sequence[Coupling]
    ) -> Array:
        """Each record's log score, (couplings, sigmas, records).

        Without `sigmas`, sigma is its posterior mean under each coupling.
        """
        return np.array(
            [
                self._score(own, np.array(sigmas or [self._mean_sigma(own)]))
                for own in couplings
            ]
        )

    def _mean_sigma(self, coupling: Coupling) -> float:
        processes = make_processes(self._table, self._spec, self._pooled, coupling)
        posterior, _ = integrate(ProcessLikelihood(processes, RANKING), self._priors)
        return posterior.mean_sigma

    def _score(self, coupling: Coupling, sigma: Array) -> Array:
        if coupling.value > 0 or self._table.n_groups == 1:
            return self._together.score(coupling, sigma, self._priors)
        return np.hstack(
            [
                self._alone(group).score(coupling, sigma, self._priors)
                for group in range(self._table.n_groups)
            ]
        )

    @cached_property
    def _together(self) -> _Trial:
        return _Trial(
            self._table, self._bins, self._folds, self._fold_baselines, self._proper
        )

    def _alone(self, group: int) -> _Trial:
        table = self._table.alone(group)
        folds = self._folds[:, self._table.records_of(group)]
        baselines = [
            baseline_or(pooled, self._spec, table, table.count - fold)
            for pooled, fold in zip(self._fold_baselines, folds, strict=True)
        ]
        return _Trial(
            table, Bins((self._bins.edges[group],)), folds, baselines, self._proper
        )


def _deal_into_folds(table: RiskTable) -> Array:
    """How many of each record go to each fold, (folds, records).

    Dealing sorted data in turn would make every fold a copy of the rest, so the deal is
    shuffled. Its seed comes from the group's ranks, which no order of rows or columns,
    unit of time or use of weights can change.
    """
    folds = np.empty((_N_FOLDS, len(table.count)), dtype=np.int64)
    for group in range(table.n_groups):
        own = table.records_of(group)
        rng = np.random.default_rng(int(table.knot[own] @ table.count[own]))
        folds[:, own] = rng.multinomial(table.count[own], [1 / _N_FOLDS] * _N_FOLDS).T
    return folds


class _Trial:
    """One process's observations, each with its bin and its fold's baseline."""

    def __init__(
        self,
        table: RiskTable,
        bins: Bins,
        folds: Array,
        baselines: Sequence[Baseline],
        proper: bool,
    ) -> None:
        self._table = table = table.with_knots(np.concatenate(bins.edges))
        self._lengths = np.diff(
            [baseline_levels(own, table.knots) for own in baselines]
        )
        fold, record = np.nonzero(folds)
        self._add_up_records = sparse.csr_array(
            (folds[fold, record], (record, np.arange(len(record)))),
            shape=(len(table.count), len(record)),
        )
        group, own, event = table.group[record], table.knot[record], table.event[record]
        lower, upper = bins.bounds(group, table.knots[own], event)
        self._closed, self._share = upper < np.inf, np.ones((len(own), 1))
        if proper:
            # Only those who would have been followed through a bin count in it.
            lower = bins.last_edge(group, lower)
            self._share[:, 0] = chance_to_be_followed(table, group, own, upper)
        lower = np.searchsorted(table.knots, lower, side="right") - 1
        upper = np.where(self._closed, np.searchsorted(table.knots, upper), own)
        entry = np.full(len(own), -1) if table.entry is None else table.entry[record]
        lower = np.maximum(lower, entry)
        self._held = HeldOut(group, own, event, lower, upper, fold, entry)

    def score(self, coupling: Coupling, sigma: Array, priors: Priors) -> Array:
        table = self._table
        scores = np.zeros((len(sigma), len(table.count)))
        n_jumps = int(np.count_nonzero(table.n_events))
        for own, kernel in kernels(coupling, sigma, table.extent, RANKING):
            hazards = leave_one_out(table, kernel, self._lengths, self._held)
            before, within = _average_over_A(hazards, n_jumps, priors)
            within[~self._closed] = np.inf
            in_bin = self._share * log_bin_probability(np.zeros(1), within)
            scores[own] = (self._add_up_records @ (in_bin - before)).T
        return scores


def _average_over_A(
    hazards: HeldOutHazards, n_jumps: int, priors: Priors
) -> tuple[Array, Array]:
    """The predictive hazard before each bin and within it."""
    if priors.A is not None:
        before, within = priors.A * hazards.rate_before, priors.A * hazards.rate_within
    else:
        # The posterior of A is all but the gamma law of the same peak and curvature.
        mode, shape = priors.mode_of_log_A(
            n_jumps - hazards.jumps_lost, hazards.exposure
        )
        rate = shape * np.exp(-mode)
        before = shape * np.log1p(hazards.rate_before / rate)
        within = shape * np.log1p(hazards.rate_within / (rate + hazards.rate_before))
    return hazards.fixed_before + before, hazards.fixed_within + within
