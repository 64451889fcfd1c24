"""Intervals that hold a cluster's true frailty.

The posterior at the estimates is too narrow, and is a point where theta is estimated
at independence. So it is averaged over the uncertainty of the estimates:

    P(z <= x) = sum_j w_j P(z <= x | N, H_j, theta_j)

The theta_j are quantiles of a normal distribution on the link scale, cut to theta's
range: its approximate posterior. The log hazards H_j follow theta by their regression
on it. What is left of their variance, and of alpha's, shifts log z as it shifts the log
posterior mean, and is added to the squared distance of each quantile from the median.
Source: Laird and Louis (1987); Kass and Steffey (1989), for the two parts of variance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import truncnorm

from ..._data.outcomes import Outcomes
from ..._numerics.bisection import bisect
from ..._utils import Array, chunks, warn
from ...exceptions import InferenceWarning
from ..fit.covariance import t_quantile
from ..model.joint import JointModel
from ..uncertainty.delta_method import Change, Question
from ..uncertainty.replicates import quietly
from ..uncertainty.variance import VarianceEstimate
from .model import FrailtyModel

# Gauss-Legendre's rule over theta's quantiles, which reaches well into their tails.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(9)
# The quantiles of the event times at which Cox's baseline is perturbed.
_READ = np.sin(np.linspace(0, np.pi / 2, 24)) ** 2


def summing_question(
    answer: Change, model: FrailtyModel, asked: Outcomes, times: Array
) -> Question:
    """A question that sums over many of Cox's jumps, and needs few perturbed."""
    last = max(times.max(initial=0.0), asked.time.max(initial=0.0))
    read = [times, np.quantile(asked.time, _READ, method="nearest")]
    for margin in model.known_margins.margins:
        knots = np.array(getattr(margin, "knots", ()))
        if (knots := knots[knots <= last]).size:
            read.append(np.quantile(knots, _READ, method="nearest"))
    design = replace(asked, time=np.zeros(len(asked.time)), entry=None)
    return Question(answer, design, np.unique(np.concatenate(read)))


def _covariance(variance: VarianceEstimate, outcomes: Outcomes, hazard: Array) -> Array:
    """(d, d, n): that of theta's link, each process's log hazard and any alpha."""
    fitted = cast("FrailtyModel", variance.result.model)
    unit = np.where(hazard > 0, hazard, np.inf)

    def pairwise_sums(model: JointModel) -> Array:
        shift = (model.dependence.params - fitted.dependence.params)[:, None]
        shift = shift.repeat(outcomes.n_clusters, axis=1)
        relative = (cast("FrailtyModel", model).shown(outcomes)[1] - hazard) / unit
        change = np.vstack([shift[:1], relative, shift[1:]])
        return change + change[:, None]

    question = summing_question(pairwise_sums, fitted, outcomes, np.empty(0))
    with quietly():
        of_sums = variance.spread(question, pairwise_sums).variance
    size = 2 * len(hazard)
    of_sums = np.broadcast_to(of_sums, (size, size, outcomes.n_clusters))
    diagonal = np.einsum("ddn->dn", of_sums) / 4
    return (of_sums - diagonal - diagonal[:, None]) / 2


def _shifts_of_theta(variance: VarianceEstimate, se: float) -> Array:
    """Errors of theta on its link scale, at the nodes; NaN if there is no telling."""
    result, dependence = variance.result, variance.result.model.dependence
    if "theta" in dependence.fixed:
        return np.zeros(1)
    at = dependence.params[0]
    if "theta" in result.boundaries:
        se = abs(result.boundary_interval_end("theta", 0.95) - at) / ndtri(0.975)
    if not se > 0:
        return np.full(1, np.nan)
    # The link is a logarithm, so a flat prior on the variance moves it up by se^2.
    centre = se * min(se, 0.5)
    low, high = (dependence.bounds(result.counts.max_size)[0] - at - centre) / se
    return truncnorm.ppf((_NODES + 1) / 2, low, high, centre, se)


def _log_quantiles(
    model: FrailtyModel, sums: Array, covariance: Array, shift: float, scores: Array
) -> Array:
    """(p, n) quantiles of log z at normal scores, with theta moved by `shift`."""
    frailty, (events, hazard), size = model.frailty, sums, model.n_processes
    slope = covariance[0, 1:] / np.where(covariance[0, 0] > 0, covariance[0, 0], np.inf)
    left = covariance[1:, 1:] - slope * covariance[0, 1:, None]
    hazard = hazard * np.exp(slope[:size] * shift)
    link_values = model.dependence.params
    link_values[0] += shift
    params = model.dependence.with_params(link_values).values
    quantiles = [
        frailty.posterior_quantile(params, events, hazard, p) for p in ndtr(scores)
    ]
    logs = np.log(np.clip(quantiles, 1e-300, 1e300))
    with np.errstate(all="ignore"):  # a stable frailty may have no mean
        terms = frailty.moment_terms(params, events, hazard)
        effects = np.delete(terms.hessian[0], size, axis=0) / terms.gradient[0]
        effects[:size] *= hazard
    effects[~np.isfinite(effects)] = 0.0
    if size > 1:  # near independence alpha has no bound, but its effect does
        reach = np.sqrt(np.maximum(left[-1, -1], 1e-300))
        effects[-1] *= np.minimum(1.0, (1 + abs(params[1])) / reach)
    added = np.maximum(np.einsum("an,abn,bn->n", effects, left, effects), 0.0)
    median, scores = logs[len(scores) // 2], scores[:, None]
    return median + np.sign(scores) * np.sqrt((logs - median) ** 2 + scores**2 * added)


def _mixed_quantiles(logs: Array, scores: Array, p: Array) -> Array:
    """Quantiles of the mixture of (j, p, n) distributions, linear in normal scores."""
    widths = np.maximum(np.diff(logs, axis=1), 1e-12)
    low, high = np.zeros((len(scores) - 1, 1)), np.ones((len(scores) - 1, 1))
    low[0], high[-1] = -np.inf, np.inf
    weights = _WEIGHTS / 2 if len(logs) > 1 else np.ones(1)

    def falls_short(x: Array) -> Array:
        passed = np.clip((x[:, None, None] - logs[:, :-1]) / widths, low, high)
        return weights @ ndtr(scores[0] + np.diff(scores) @ passed) < p[:, None]

    ends = logs.min(axis=(0, 1)), logs.max(axis=(0, 1))
    near, far = (np.tile(end, (len(p), 1)) for end in ends)
    return np.mean(bisect(falls_short, near, far, 32), axis=0)


def frailty_interval(
    variance: VarianceEstimate, outcomes: Outcomes, level: float
) -> Array:
    """The (2, n) ends of the intervals of these clusters' frailties."""
    model, tails = cast("FrailtyModel", variance.result.model), (1 - level) / 2
    sums, score = np.array(model.shown(outcomes)), -ndtri(tails)
    widening = t_quantile(level, variance.uncertainty.degrees_of_freedom) / score
    covariance = _covariance(variance, outcomes, sums[1]) * widening**2
    shifts = _shifts_of_theta(variance, np.sqrt(covariance[0, 0, 0]))
    ends = np.full((2, outcomes.n_clusters), np.nan)
    if np.isnan(shifts).any() or np.isnan(covariance).any():
        warn(
            "An estimate has no standard error, so the frailties' intervals are NaN. "
            "summary() names that estimate, and the remedy.",
            InferenceWarning,
        )
        return ends
    scores = np.array([1.0, score, max(score + 1, 3.0)])
    scores = np.unique(np.concatenate([-scores, [0.0], scores]))
    for some in chunks(outcomes.n_clusters, len(scores)):
        clusters = sums[..., some], covariance[..., some]
        logs = np.array([_log_quantiles(model, *clusters, at, scores) for at in shifts])
        ends[:, some] = _mixed_quantiles(logs, scores, np.array([tails, 1 - tails]))
    return np.exp(ends)
