"""Choose sigma and theta by cross-validation of the binned log score.

An event in the bin (lower, upper] scores log(S(lower) - S(upper)), and a censored time
log S(lower), both given survival to the entry time. S is the leave-one-out posterior
mean. The baseline, which needs a refit, leaves out a fifth of the data at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ...._storage.registry import stored
from ...._utils import Array
from ..process.kernel import Coupling, kernels
from ..process.leave_one_out import HeldOut, HeldOutHazards, leave_one_out
from ..process.posterior import Baseline, evaluate_at_knots
from ..process.quadrature import RANKING
from ..process.risk_table import RiskTable
from ..shared.baselines import baseline_or, is_linear, make_processes
from ..shared.bins import Bins, censoring_survival, log_bin_probability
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


@stored("Choices")
@dataclass(frozen=True, eq=False)
class Choices:
    """The data, and the candidates for the baseline, sigma and theta."""

    table: RiskTable
    spec: Any  # the `baseline` argument
    pooled: Baseline
    bins: Bins
    sigmas: tuple[float, ...] | None  # None if sigma has its prior
    couplings: tuple[Coupling, ...]
    priors: Priors
    proper: bool = False  # whether the score is weighted for censoring

    @property
    def n_candidates(self) -> int:
        """The number of pairs of sigma and theta to choose from."""
        return len(self.couplings) * len(self.sigmas or [None])

    def scores(self) -> Array:
        """The scores to choose by. A lone candidate needs none, and gets zeros."""
        if self.n_candidates == 1:
            return np.zeros((1, 1, len(self.table.count)))
        return held_out_scores(self)

    def choose(self, totals: Array) -> tuple[Priors, Coupling]:
        """The winner, from (couplings, sigmas) scores. Its priors fix its sigma."""
        coupling, sigma = best_candidate(totals)
        fixed = self.sigmas[sigma] if self.sigmas else None
        return self.priors._replace(sigma=fixed), self.couplings[coupling]


def held_out_scores(choices: Choices) -> Array:
    """Each record's log score, (couplings, sigmas, records).

    Without candidates for sigma, it is its posterior mean under each coupling.
    """
    table, spec, pooled = choices.table, choices.spec, choices.pooled
    folds = table.count[None] if is_linear(spec) else _deal_into_folds(table)
    baselines = [baseline_or(pooled, spec, table, table.count - fold) for fold in folds]
    bins, proper = choices.bins, choices.proper
    joint = cache(lambda: _Scorer(table, bins, folds, baselines, proper))
    scores = []
    for coupling in choices.couplings:
        sigma = np.array(choices.sigmas or [_mean_sigma(choices, coupling)])
        is_joint = coupling.value > 0 or table.n_groups == 1
        scorers = [joint()] if is_joint else _group_scorers(choices, folds, baselines)
        parts = [scorer.score(coupling, sigma, choices.priors) for scorer in scorers]
        scores.append(np.hstack(parts))
    return np.array(scores)


def _mean_sigma(choices: Choices, coupling: Coupling) -> float:
    processes = make_processes(choices.table, choices.spec, choices.pooled, coupling)
    posterior, _ = integrate(ProcessLikelihood(processes, RANKING), choices.priors)
    return posterior.mean_sigma


def _group_scorers(
    choices: Choices, folds: Array, pooled: Sequence[Baseline]
) -> Iterator[_Scorer]:
    """At theta = 0, each group is scored alone. `pooled` has each fold's baseline."""
    for group, edges in enumerate(choices.bins.edges):
        table = choices.table.alone(group)
        group_folds = folds[:, choices.table.records_of(group)]
        baselines = [
            baseline_or(fallback, choices.spec, table, table.count - fold)
            for fallback, fold in zip(pooled, group_folds, strict=True)
        ]
        yield _Scorer(table, Bins((edges,)), group_folds, baselines, choices.proper)


def _deal_into_folds(table: RiskTable) -> Array:
    """How many of each record go to each fold, (folds, records).

    Dealing sorted data in turn would make every fold a copy of the rest, so the deal is
    shuffled. Its seed comes from the group's ranks, which no order of rows or columns,
    unit of time or use of weights can change.
    """
    folds = np.empty((_N_FOLDS, len(table.count)), dtype=np.int64)
    for group in range(table.n_groups):
        rows = table.records_of(group)
        rng = np.random.default_rng(int(table.knot[rows] @ table.count[rows]))
        folds[:, rows] = rng.multinomial(table.count[rows], [1 / _N_FOLDS] * _N_FOLDS).T
    return folds


class _Scorer:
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
        at_knots = [evaluate_at_knots(baseline, table.knots) for baseline in baselines]
        self._lengths = np.diff(at_knots)
        fold, record = np.nonzero(folds)
        self._add_up_records = sparse.csr_array(
            (folds[fold, record], (record, np.arange(len(record)))),
            shape=(len(table.count), len(record)),
        )
        group, knot = table.group[record], table.knot[record]
        event = table.event[record]
        lower, upper = bins.bounds(group, table.knots[knot], event)
        self._closed, self._share = upper < np.inf, np.ones((len(knot), 1))
        if proper:
            # Only those who would have been followed through a bin count in it.
            lower = bins.last_edge(group, lower)
            self._share[:, 0] = censoring_survival(table, group, knot, upper)
        lower = np.searchsorted(table.knots, lower, side="right") - 1
        upper = np.where(self._closed, np.searchsorted(table.knots, upper), knot)
        entry = np.full(len(knot), -1) if table.entry is None else table.entry[record]
        lower = np.maximum(lower, entry)
        self._left_out = HeldOut(group, knot, event, lower, upper, fold, entry)

    def score(self, coupling: Coupling, sigma: Array, priors: Priors) -> Array:
        """Each record's log score times its count, (sigmas, records)."""
        table = self._table
        scores = np.zeros((len(sigma), len(table.count)))
        n_jumps = int(np.count_nonzero(table.n_events))
        for columns, kernel in kernels(coupling, sigma, table.extent, RANKING):
            hazards = leave_one_out(table, kernel, self._lengths, self._left_out)
            before, within = _average_over_A(hazards, n_jumps, priors)
            within[~self._closed] = np.inf
            in_bin = self._share * log_bin_probability(np.zeros(1), within)
            scores[columns] = (self._add_up_records @ (in_bin - before)).T
        return scores


def _average_over_A(
    hazards: HeldOutHazards, n_jumps: int, priors: Priors
) -> tuple[Array, Array]:
    """The predictive cumulative hazards before each bin and within it.

    The posterior of A is taken as the Gamma(k, rate b) with the same mode and curvature
    in log A. Then -log E[exp(-A x)] = k log(1 + x / b).
    """
    if priors.A is not None:
        before, within = priors.A * hazards.rate_before, priors.A * hazards.rate_within
    else:
        n_left = n_jumps - hazards.jumps_lost
        mode, shape = priors.mode_of_log_A(n_left, hazards.exposure)
        rate = shape * np.exp(-mode)
        before = shape * np.log1p(hazards.rate_before / rate)
        within = shape * np.log1p(hazards.rate_within / (rate + hazards.rate_before))
    return hazards.fixed_before + before, hazards.fixed_within + within
