"""The beta factor: the share of the failures at a time that the common shock causes.

Among some members that are all working at t, with the weights w,

    beta(t) = sum_j w_j h_c(t) / sum_j w_j (h_c(t) + h_j(t))

For like members with constant rates, that is always lambda_c / (lambda_c + lambda).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from ...._data.outcomes import Outcomes
from ...._utils import Array
from .model import BetaFactorModel

NAME = "beta_factor"


def typical_failure_time(outcomes: Outcomes) -> float:
    """The geometric mean, near which a hazard is known best."""
    weight = outcomes.weight_or_ones[outcomes.cluster][outcomes.event]
    log_times = np.log(outcomes.time[outcomes.event])
    return float(np.exp(np.average(log_times, weights=weight)))


def _at(design: Outcomes, time: float) -> Outcomes:
    times = np.full(len(design.time), time)
    return replace(design, time=times, upper=None, entry=None)


def _log_hazards(model: BetaFactorModel, design: Outcomes, time: float) -> Array:
    """(2, m): log h_c and log h_j of each record."""
    times = np.full(design.n_clusters, time)
    common = model.dependence.log_hazard(design.cluster_covariates, times)
    individual = model.known_margins.hazards(_at(design, time)).log_hazard
    return np.array([common[design.cluster], individual])


def odds_by_cluster(model: BetaFactorModel, design: Outcomes, time: float) -> Array:
    """beta / (1 - beta) among the members of each cluster."""
    common, individual = _log_hazards(model, design, time)
    with np.errstate(over="ignore", divide="ignore"):
        return design.sizes / design.sum_by_cluster(np.exp(individual - common))


def pooled_logit(
    model: BetaFactorModel, outcomes: Outcomes, time: float
) -> tuple[float, Array]:
    """logit(beta) among all the records, and its gradient in the working parameters."""
    shock, margins = model.dependence, model.known_margins
    if shock.absent:
        return -np.inf, np.zeros(len(shock.params) + len(margins.params))
    log_weight = np.log(outcomes.weight_or_ones)[outcomes.cluster]
    common, individual = _log_hazards(model, outcomes, time) + log_weight
    times = np.full(outcomes.n_clusters, time)
    clusters = shock.data(outcomes.cluster_covariates, times)
    shares = outcomes.sum_by_cluster(softmax(common))
    gradient = [shock.margin.pull_back(clusters, 0.0, shares).sum(axis=1) @ shock.axes]
    gradient[0] *= shock.interior(outcomes.max_size)  # a rate of 0 counts as known
    shares, samples = softmax(individual), _at(outcomes, time).by_margin(margins.shared)
    for margin, (where, data) in zip(margins.parametric(), samples, strict=True):
        gradient.append(-margin.pull_back(data, 0.0, shares[where]).sum(axis=1))
    return float(logsumexp(common) - logsumexp(individual)), np.concatenate(gradient)
