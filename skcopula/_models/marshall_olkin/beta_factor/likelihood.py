"""The likelihood of the beta-factor model, for exact and right-censored times.

Member j fails at min(E_j, E_c), for independent shocks with the hazards h_j and h_c.
With T for a cluster's last time (Marshall and Olkin 1967),

    log L = - sum_j H_j(t_j) - H_c(T) + sum over the own failures of log h_j(t_j)
            + log(h_j(T) + h_c(T))    if j fails last, and alone
            + log h_c(T)              if all those left, two or more, fail together

A failure is the member's *own* if any other member is seen to outlive it. So a tie
among only some of those at risk is chance. An event comes before a censoring at the
same time. Under left truncation of whole clusters, add
sum_j H_j(e_j) + H_c(max e_j).

The score is that of separate margins, in which a lone last failure counts for each of
the two shocks by its share of h_j + h_c.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._combinations import Choice, require_sound
from ...._data.hazards import HazardGradient
from ...._data.outcomes import Outcomes
from ...._margins.collection import Margins
from ...._numerics.derivatives import difference_information
from ...._numerics.optimize import Evaluation
from ...._utils import Array, chunks, weighted_sum
from ..ties import ONE_EVENT, ONE_TIME
from .common import CommonShock

_STEP = 1e-5


class Causes(NamedTuple):
    """What the order of a cluster's times says of the shocks behind its failures."""

    individual: Array  # (m,) failures that another member outlived
    either: Array  # (m,) lone last failures
    common: Array  # (m,) failures in a tie of all who were left
    tied: Array  # (n,) the clusters that end in such a tie
    last: Array  # (n,) T
    entry: Array | None  # (n,) the latest entry


def causes_of(outcomes: Outcomes) -> Causes:
    if outcomes.upper is not None:  # new data may differ from the fit's
        require_sound(Choice.BETA_FACTOR | Choice.INTERVALS)
    time, event, cluster = outcomes.time, outcomes.event, outcomes.cluster
    last = outcomes.reduce_by_cluster(np.maximum, time)
    censored = outcomes.reduce_by_cluster(np.maximum, np.where(event, 0.0, time))
    final = event & (time >= last[cluster] * (1 - ONE_EVENT))
    final &= (censored < last * (1 - ONE_TIME))[cluster]
    tied = outcomes.sum_by_cluster(final) > 1
    common, entry = final & tied[cluster], outcomes.entry
    if entry is not None:
        entry = outcomes.reduce_by_cluster(np.maximum, entry)
    return Causes(event & ~final, final & ~common, common, tied, last, entry)


class Terms(NamedTuple):
    """Each cluster's log-likelihood, and the failures that each shock accounts for."""

    value: Array  # (n,)
    individual: Array  # (m,)
    common: Array  # (n,)


def terms_of(
    shock: CommonShock, margins: Margins, outcomes: Outcomes, causes: Causes
) -> Terms:
    hazards, design = margins.hazards(outcomes), outcomes.cluster_covariates
    assert hazards.log_hazard is not None
    log_common = shock.log_hazard(design, np.where(causes.last > 0, causes.last, 1.0))
    value = np.where(causes.tied, log_common, 0.0)
    value -= shock.cumulative_hazard(design, causes.last)
    by_record = (
        np.where(causes.individual, hazards.log_hazard, 0.0) - hazards.cumulative
    )
    if causes.entry is not None:
        value += shock.cumulative_hazard(design, causes.entry)
        by_record += hazards.entry
    lone, log_own = outcomes.cluster[causes.either], hazards.log_hazard[causes.either]
    log_either = np.logaddexp(log_own, log_common[lone])
    value[lone] += log_either
    individual, common = causes.individual.astype(float), causes.tied.astype(float)
    with np.errstate(invalid="ignore"):  # where neither shock has a hazard
        individual[causes.either] = np.exp(log_own - log_either)
        common[lone] = np.exp(log_common[lone] - log_either)
    return Terms(value + outcomes.sum_by_cluster(by_record), individual, common)


class ShockLikelihood:
    """The log-likelihood in the common shock's free parameters, then the margins'."""

    def __init__(self, shock: CommonShock, margins: Margins, outcomes: Outcomes):
        self.shock, self.margins = shock, margins
        self.n_free = int(shock.interior(2).sum())
        self.start = np.append(shock.params[: self.n_free], margins.params)
        size = -(-len(outcomes.time) // outcomes.n_clusters)
        parts = map(outcomes.take, chunks(outcomes.n_clusters, size))
        self.parts = [(part, causes_of(part)) for part in parts]

    def at(self, point: Array) -> tuple[CommonShock, Margins] | None:
        """The shocks at a vector of parameters; None if that is out of range."""
        free, of_margins = np.split(point, [self.n_free])
        shock = self.shock.moved_to(np.append(free, self.shock.params[self.n_free :]))
        margins = self.margins.with_params(of_margins)
        return None if shock is None or margins is None else (shock, margins)

    def _evaluate(
        self, shock: CommonShock, margins: Margins, part: Outcomes, causes: Causes
    ) -> Array:
        """(1 + p, n): each cluster's log-likelihood, and then its scores."""
        terms = terms_of(shock, margins, part, causes)
        rows = [terms.value]
        if self.n_free:
            data = shock.data(part.cluster_covariates, causes.last)
            data = data._replace(entry=causes.entry)
            scores = shock.margin.scores(data, _gradient(terms.common))
            rows.append(shock.axes[:, : self.n_free].T @ scores)
        samples = part.by_margin(margins.shared)
        for margin, (where, data) in zip(margins.parametric(), samples, strict=True):
            scores = margin.scores(data, _gradient(terms.individual[where]))
            rows.append(part.sum_by_cluster(scores, where))
        return np.vstack(rows)

    def scores(self) -> Array:
        """(p, n): each cluster's gradient at the start."""
        shocks = self.shock, self.margins
        return np.hstack([self._evaluate(*shocks, *part)[1:] for part in self.parts])

    def __call__(self, point: Array) -> Evaluation:
        if (shocks := self.at(point)) is not None:
            # A trial step may overflow. It is then refused, as one out of range is.
            with np.errstate(all="ignore"):
                sums = [
                    weighted_sum(self._evaluate(*shocks, part, causes), part.weight)
                    for part, causes in self.parts
                ]
                total = np.sum(sums, axis=0)
            if np.isfinite(total).all():
                return total[0], total[1:], None
        return -np.inf, np.full(len(point), np.nan), None

    def information(self) -> Array:
        """Minus the Hessian at the start."""
        return difference_information(lambda at: self(at)[1], self.start, _STEP)


def _gradient(failures: Array) -> HazardGradient:
    ones = np.ones(len(failures))
    return HazardGradient(-ones, failures, None, ones)
