"""The number N of a cluster's members that fail by a time, by one integral.

Given the frailty z they fail independently, each within a further cumulative hazard of
z times the rise of its generator. For the likelihood L(z) of the cluster's history,

    P(N < k | history) = E[L(z) P(N < k | z)] / E[L(z)]

The nodes adapt to the whole integrand, so they follow the step of P(N < k | z), which
is sharp in a large cluster, and move into the frailty's tail where the chance is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._utils import Array, chunks
from ..failure_count import Count
from ..likelihood_terms import Params, take_params
from ..numerics.adaptive_quadrature import NODES_PER_PANEL, owned_log_sum
from ..numerics.log_scale import TINY, log_sum_exp
from ..numerics.poisson_binomial import chances, tail
from .base import Evidence, Frailty


class Steps(NamedTuple):
    """The g kinds of undecided members in c questions, for a frailty of 1."""

    log_step: Array  # (g, c) the further cumulative hazard up to the time in question
    log_left: Array  # (g, c) that from there to an upper end, or inf
    repeats: Array  # (g, c)
    rank: Array  # (c,)

    def log_tail(self, owner: Array, log_z: Array, reached: bool) -> Array:
        """The log chance at (p, k) frailties, with each row's question in `owner`."""
        result, bounded = np.empty(log_z.shape), (self.log_left < np.inf).any()

        def hazard(log_rise: Array, part: slice) -> Array:
            return np.exp(
                np.clip(log_rise[:, owner[part], None] + log_z[part], -700, 7)
            )

        for part in chunks(len(owner), len(self.repeats) * NODES_PER_PANEL):
            left = hazard(self.log_left, part) if bounded else None
            if left is not None:
                left[self.log_left[:, owner[part]] == np.inf] = np.inf
            both = chances(hazard(self.log_step, part), left)
            asked = self.repeats[:, owner[part]], self.rank[owner[part]]
            result[part] = tail(*both, *asked, reached)
        return np.log(result + TINY)

    def extremes(self, evidence: Evidence, reached: bool) -> list[Evidence]:
        """Histories whose posteriors lie below and above the integrand."""
        above = evidence._replace(n_events=evidence.n_events + self.rank)
        if reached:
            return [evidence, above]
        everyone = self.log_step + np.log(self.repeats + TINY)
        everyone = log_sum_exp(np.vstack([evidence.log_s, everyone]))[0]
        # At least one survives, and has outlived at least the least step.
        one = np.logaddexp(evidence.log_s, self.log_step.min(axis=0))
        return [evidence._replace(log_s=everyone), above._replace(log_s=one)]


def _log_mean(
    frailty: Frailty, params: Params, evidence: Evidence, steps: Steps, reached: bool
) -> Array:
    def log_likelihood(owner: Array, log_z: Array) -> Array:
        return evidence.log_likelihood(owner, log_z) + steps.log_tail(
            owner, log_z, reached
        )

    span = frailty.common_span(params, *steps.extremes(evidence, reached))
    nodes = frailty.nodes(params, log_likelihood, *span, growth=0.0)
    return owned_log_sum(nodes.owner, nodes.log_mass, len(steps.rank))


def frailty_tail(
    frailty: Frailty,
    params: Params,
    evidence: Evidence,
    count: Count,
    steps: Steps,
    reached: bool,
) -> Array:
    """`Copula.count_tail`, from the `evidence` of the block's clusters."""
    now = np.zeros(len(evidence.log_s))
    known = np.intersect1d(np.flatnonzero(count.has_history), count.cluster)
    if len(known):
        at = take_params(params, known)
        now[known] = frailty.posterior(at, evidence.take(known)).log_total
    result = np.empty(len(count.rank))
    for part in chunks(len(result), 32):
        cluster = count.cluster[part]
        some = Steps._make(field[..., part] for field in steps)
        at = take_params(params, cluster)
        result[part] = _log_mean(frailty, at, evidence.take(cluster), some, reached)
    return without_floor(result - now[count.cluster])


def without_floor(log_chance: Array) -> Array:
    """The chances, with 0 for those that may be no more than the integrand's floor."""
    return np.where(log_chance > np.log(1e10 * TINY), np.exp(log_chance), 0.0)
