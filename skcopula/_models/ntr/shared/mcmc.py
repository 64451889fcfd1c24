"""The paper's Metropolis-within-Gibbs sampler for (sigma, A), its Appendix A.5.

A step is accepted if log target(proposal) + E > log target(current), for a unit
exponential E. That is the Metropolis-Hastings rule, with E = -log(uniform).
"""

from __future__ import annotations

from math import exp
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import correlate
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning

from ...._storage.registry import stored
from ...._utils import Array, progress, warn
from .hyperparameters import Hyperparameters, Likelihood, Priors

_LOGIT_LIMIT, _LOGIT_STEP = 16.0, 0.25


@stored("Chain")
class Chain(NamedTuple):
    """Column 0 is sigma and the others are the A of each process."""

    draws: Array
    acceptance_rate: Array

    def hyperparameters(self) -> Hyperparameters:
        """The draws as a distribution with equal weights."""
        A = self.draws.T[1:, :, None].copy()
        weight = np.full(len(self.draws), 1 / len(self.draws))
        return Hyperparameters(self.draws[:, 0].copy(), weight, A, np.ones(A.shape))


class _Terms:
    """The likelihood's terms at any sigma, without another pass over the data.

    They are smooth in logit(sigma), and a quintic spline holds about seven digits.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        nodes = np.arange(-_LOGIT_LIMIT, _LOGIT_LIMIT + _LOGIT_STEP / 2, _LOGIT_STEP)
        terms = likelihood.terms(expit(nodes))
        terms[1:] = np.log(np.maximum(terms[1:], 1e-290))
        self._spline = make_interp_spline(nodes, terms, k=5, axis=1)

    def __call__(self, sigma: Array) -> Array:
        terms = self._spline(np.clip(logit(sigma), -_LOGIT_LIMIT, _LOGIT_LIMIT))
        terms[1:] = np.exp(terms[1:])
        return terms


def run_chain(
    likelihood: Likelihood,
    priors: Priors,
    start: Hyperparameters,
    n_iter: int,
    n_inner: int,
    rng: np.random.Generator,
    verbose: bool | int,
) -> Chain:
    """Start from a draw from the quadrature's posterior, so no burn-in is needed."""
    sigma, A = start.draw(1, rng)
    state = np.append(sigma, A)
    terms_at = _Terms(likelihood) if priors.sigma is None else likelihood.terms
    terms = terms_at(sigma)[:, 0]
    draws, accepted = np.empty((n_iter, len(state))), np.zeros(len(state))
    for iteration in progress(range(n_iter), n_iter, "MCMC", verbose):
        if priors.A is None:
            for column, n_jumps in enumerate(likelihood.n_jumps[:, 0].tolist(), 1):
                state[column], n_moves = _update_A(
                    state[column], n_jumps, float(terms[column]), priors, n_inner, rng
                )
                accepted[column] += n_moves
        if priors.sigma is None:
            proposals = np.append(state[0], rng.uniform(1e-15, 1 - 1e-15, n_inner))
            proposed = terms_at(proposals)
            a, b = priors.beta_shapes
            log_prior = (a - 1) * np.log(proposals) + (b - 1) * np.log1p(-proposals)
            log_target = proposed[0] - state[1:] @ proposed[1:] + log_prior
            chosen, n_moves = _choose(log_target, rng)
            state[0], terms = proposals[chosen], proposed[:, chosen]
            accepted[0] += n_moves
        draws[iteration] = state
    return Chain(draws, accepted / (n_iter * n_inner))


def _update_A(
    A: float,
    n_jumps: int,
    exposure: float,
    priors: Priors,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """A log-normal proposal is a symmetric walk in log A, whose prior is normal."""
    mean, variance = priors.log_A_mean, priors.log_A_variance

    def log_target(log_A: float) -> float:
        log_prior = -((log_A - mean) ** 2) / variance / 2
        return n_jumps * log_A - exposure * exp(log_A) + log_prior

    log_A, n_moves = float(np.log(A)), 0
    current = log_target(log_A)
    steps, slacks = rng.standard_normal(n_steps), rng.standard_exponential(n_steps)
    for step, slack in zip(steps.tolist(), slacks.tolist(), strict=True):
        proposed = log_target(log_A + step)
        if proposed + slack > current:
            log_A, current, n_moves = log_A + step, proposed, n_moves + 1
    return exp(log_A), n_moves


def _choose(log_targets: Array, rng: np.random.Generator) -> tuple[int, int]:
    """Run an independence sampler from state 0 through the other states in turn."""
    values, chosen, n_moves = log_targets.tolist(), 0, 0
    slacks = rng.standard_exponential(len(values) - 1).tolist()
    for proposal, slack in enumerate(slacks, start=1):
        if values[proposal] + slack > values[chosen]:
            chosen, n_moves = proposal, n_moves + 1
    return chosen, n_moves


def describe_chain(
    chain: Chain, priors: Priors, names: tuple[str, ...]
) -> dict[str, dict[str, Any]]:
    """The trace, and the acceptance rates and effective sizes of what was sampled."""
    shared = chain.draws.shape[1] == 2 or priors.A is not None
    columns = ["sigma", *(["A"] if shared else [f"A_{name}" for name in names])]
    trace = dict(zip(columns, chain.draws.T, strict=False))
    rates = {
        name: rate
        for name, rate in zip(columns, chain.acceptance_rate.tolist(), strict=False)
        if (priors.sigma if name == "sigma" else priors.A) is None
    }
    sizes = {name: effective_sample_size(trace[name]) for name in rates}
    n_draws, worst = len(chain.draws), min(sizes, key=sizes.__getitem__, default=None)
    if worst and sizes[worst] < min(30, n_draws / 30):
        warn(
            f"The chain hardly moved: {n_draws} draws of {worst} are worth "
            f"{sizes[worst]:.0f} independent ones. Use inference='quadrature', or "
            "raise n_iter and n_inner.",
            ConvergenceWarning,
        )
    return {"trace": trace, "rates": rates, "sizes": sizes}


def effective_sample_size(draws: Array) -> float:
    """The initial monotone sequence estimate (Geyer 1992), of at most n draws.

    It is n / (2 sum_k P_k - 1), where P_k = rho(2k) + rho(2k + 1) are sums of
    autocorrelations, made non-increasing and non-negative.
    """
    if draws.min() == draws.max():
        return 1.0
    centred = (draws - draws.mean()) / np.ptp(draws)
    covariance = correlate(centred, centred)[len(draws) - 1 :]
    pairs = (covariance[:-1:2] + covariance[1::2]) / covariance[0]
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum() - 1
    return len(draws) / max(float(time), 1.0)
