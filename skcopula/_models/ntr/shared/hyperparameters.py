"""The posterior of (sigma, A) by quadrature.

By the paper's Corollary 2, a process with J distinct event times has

    log L(sigma, A) = C(sigma) + J log A - A B(sigma),

where B is called its exposure. So the data are read once for each sigma, and the
integral over A is cheap. The prior of sigma is Beta, and that of log A is normal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import betaln, expit, log_expit, logsumexp, wrightomega

from ...._storage.registry import stored
from ...._utils import Array, chunks
from ..process.posterior import Posterior
from ..process.quadrature import EXACT, Accuracy

# Beyond this logit of sigma, the likelihood is either constant or nil.
_LOGIT_LIMIT = 24.0
_NEGLIGIBLE_NATS = 26.0


@stored("Priors")
class Priors(NamedTuple):
    """A number for sigma or A holds it fixed; None gives it its prior."""

    sigma: float | None
    A: float | None
    beta_shapes: tuple[float, float]
    log_A_mean: float
    log_A_variance: float

    def log_density_of_logit(self, logit: Array) -> Array:
        """The Beta prior of sigma, on the logit scale."""
        a, b = self.beta_shapes
        return a * log_expit(logit) + b * log_expit(-logit) - betaln(a, b)

    def mode_of_log_A(self, n_jumps: Array, exposure: Array) -> tuple[Array, Array]:
        """The posterior mode of log A given sigma, and minus the second derivative.

        Under the prior Normal(m, v), the mode a solves J - B exp(a) - (a - m) / v = 0.
        So a = m + v J - w, for Lambert's w = W(v B exp(m + v J)), and the curvature
        is (1 + w) / v.
        """
        variance = self.log_A_variance
        log_scale = np.log(variance * np.maximum(exposure, 1e-290))
        unexposed = self.log_A_mean + variance * n_jumps
        omega = wrightomega(log_scale + unexposed)
        large = np.log(np.maximum(omega, 1.0)) - log_scale
        return np.where(omega > 1, large, unexposed - omega), (1 + omega) / variance


@stored("Hyperparameters")
@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """A discrete distribution of sigma, and given sigma, of the A of each process."""

    sigma: Array  # (sigmas,)
    weight: Array
    A: Array  # (processes, sigmas, nodes)
    A_weight: Array

    @property
    def mean_sigma(self) -> float:
        return float(self.sigma @ self.weight)

    def log_laplace(self, process: int, rate: Array) -> Array:
        """The log Laplace transform log E[exp(-A rate) | sigma], (queries, sigmas)."""
        A, weight = self.A[process], self.A_weight[process]
        # The smallest A is factored out, so that the other terms cannot all underflow.
        result = -A[:, 0] * rate
        if A.shape[1] > 1:
            for rows in chunks(len(rate), A.size):
                terms = np.exp(rate[rows, :, None] * (A[:, :1] - A))
                result[rows] += np.log(np.einsum("qsn,sn->qs", terms, weight))
        return result

    def draw(self, n_draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Independent draws of sigma, (n,), and of A, (processes, n)."""
        which = rng.choice(len(self.sigma), n_draws, p=self.weight)
        A = np.empty((len(self.A), n_draws))
        for position in np.unique(which):
            draws = np.flatnonzero(which == position)
            given_sigma = self.A[:, position], self.A_weight[:, position]
            for row, nodes, weight in zip(A, *given_sigma, strict=True):
                row[draws] = rng.choice(nodes, len(draws), p=weight)
        return self.sigma[which], A


class Likelihood(Protocol):
    """The marginal likelihood of independent processes that share sigma."""

    @property
    def n_jumps(self) -> Array:
        """The number of distinct event times of each process, (processes, 1)."""

    def terms(self, sigma: Array) -> Array:
        """Row 0 is the sum of the processes' C(sigma); then comes each one's B."""


class ProcessLikelihood:
    """The `Likelihood` of processes that each have their own A."""

    def __init__(
        self, processes: Sequence[Posterior], accuracy: Accuracy = EXACT
    ) -> None:
        self.processes, self.accuracy = processes, accuracy
        self.n_jumps = np.array([[len(process.jump_times)] for process in processes])

    def terms(self, sigma: Array) -> Array:
        terms = [each.likelihood_terms(sigma, self.accuracy) for each in self.processes]
        constants, exposures = zip(*terms, strict=True)
        return np.array([sum(constants), *exposures])


def integrate(likelihood: Likelihood, priors: Priors) -> tuple[Hyperparameters, float]:
    """The posterior, and the log marginal likelihood: log of the prior mean of L."""
    if priors.sigma is None:
        sigma, terms, log_prior = _sigma_nodes(likelihood, priors)
    else:
        sigma, log_prior = np.array([priors.sigma]), np.zeros(1)
        terms = likelihood.terms(sigma)
    A, A_weight, log_mass = _integrate_A(priors, likelihood.n_jumps, terms)
    log_mass += log_prior
    log_evidence = float(logsumexp(log_mass))
    weight = np.exp(log_mass - log_evidence)
    return Hyperparameters(sigma, weight / weight.sum(), A, A_weight), log_evidence


def mean_A_given_sigma(likelihood: Likelihood, priors: Priors, sigma: Array) -> Array:
    """The posterior mean of each process's A, (processes, sigmas)."""
    A, weight, _ = _integrate_A(priors, likelihood.n_jumps, likelihood.terms(sigma))
    return (A * weight).sum(axis=2)


def _integrate_A(
    priors: Priors, n_jumps: Array, terms: Array
) -> tuple[Array, Array, Array]:
    """The nodes and weights of A, and the log-likelihood of each sigma.

    That is C + sum over processes of log E[A^J exp(-A B)], under the prior of A, by the
    trapezoid rule in log A.
    """
    exposure = terms[1:]
    if priors.A is not None:
        log_mass = n_jumps * np.log(priors.A) - priors.A * exposure
        ones = np.ones((*exposure.shape, 1))
        return priors.A * ones, ones, terms[0] + log_mass.sum(axis=0)
    variance, drop = priors.log_A_variance, 40.0
    mode, curvature = priors.mode_of_log_A(n_jumps, exposure)
    # Upper bounds on the distances at which the log density is down by `drop`.
    expected = np.maximum(np.exp(mode) * exposure, 1e-9)
    left = np.minimum(
        np.sqrt(2 * drop * variance), drop / expected + np.sqrt(2 * drop / expected)
    )
    span = left + np.sqrt(2 * drop / curvature)
    n_steps = int((span / np.minimum(0.3, 0.6 / np.sqrt(curvature))).max()) + 1
    log_A = (mode - left)[..., None] + span[..., None] * np.linspace(0, 1, n_steps + 1)
    A = np.exp(np.minimum(log_A, 300.0))
    log_density = n_jumps[..., None] * log_A - A * exposure[..., None]
    log_density -= (log_A - priors.log_A_mean) ** 2 / (2 * variance)
    log_total = logsumexp(log_density, axis=2)
    weight = np.exp(log_density - log_density.max(axis=2, keepdims=True))
    weight = np.maximum(weight / weight.sum(axis=2, keepdims=True), 1e-300)
    log_mass = log_total + np.log(span / n_steps / np.sqrt(2 * np.pi * variance))
    return A, weight, terms[0] + log_mass.sum(axis=0)


def _sigma_nodes(likelihood: Likelihood, priors: Priors) -> tuple[Array, Array, Array]:
    """The trapezoid rule in logit(sigma), halved where the mass is until it settles.

    Returns the nodes, their likelihood terms and their log prior weights.
    """
    step, previous = 2.0, np.inf
    logit = np.arange(-_LOGIT_LIMIT, _LOGIT_LIMIT + 1, step)
    terms = likelihood.terms(expit(logit))
    while True:
        log_prior = priors.log_density_of_logit(logit) + np.log(step)
        # The end nodes stand for the prior's geometric tails too.
        for sign, shape in zip((-1, 1), priors.beta_shapes, strict=True):
            log_prior[logit == sign * _LOGIT_LIMIT] -= np.log(-np.expm1(-shape * step))
        log_mass = log_prior + _integrate_A(priors, likelihood.n_jumps, terms)[2]
        total = logsumexp(log_mass)
        heavy = np.flatnonzero(log_mass > log_mass.max() - _NEGLIGIBLE_NATS)
        # Halving the step squares the error, so it is far below this last change.
        settled = step <= 0.5 and len(heavy) > 8 and abs(total - previous) < 1e-3
        if settled or step < 1e-10:
            return expit(logit[heavy]), terms[:, heavy], log_prior[heavy]
        kept = slice(max(heavy[0] - 1, 0), heavy[-1] + 2)
        logit, terms, previous = logit[kept], terms[:, kept], total
        step /= 2
        middle, places = logit[:-1] + step, np.arange(1, len(logit))
        terms = np.insert(terms, places, likelihood.terms(expit(middle)), axis=1)
        logit = np.insert(logit, places, middle)
