"""A cluster's log-likelihood, and the passage of its records to a copula and back.

Write the joint survival function in the members' cumulative hazards, S(H_1, ..., H_d).
If the members in E have events, with hazards h_j, and the others are right-censored,

    log L = log[ (-1)^|E| d^|E| S / prod_{j in E} dH_j ] + sum_{j in E} log h_j

The first term is `copula_log_likelihood`, and the second `event_log_hazards`. For an
interval-censored member a difference replaces the derivative. Under left truncation at
the entry times e_j, `Copula.terms` gives  log L - log S(H_1(e_1), ..., H_d(e_d)).
Source: Shih and Louis (1995), for pairs.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.blocks import Block
from ..._data.hazards import HazardGradient, Hazards
from ..._data.outcomes import Outcomes
from ..._threads import in_threads
from ..._utils import Array, take


class Part(NamedTuple):
    """One block of clusters, as a copula needs it."""

    block: Block
    rows: Hazards
    weight: Array | None
    covariates: Array | None  # of the clusters


def gather(block: Block, hazards: Hazards) -> Hazards:
    """Lay flat hazards out as a block. Padding is an absent member."""
    fills = (np.inf if name == "increment" else 0 for name in Hazards._fields)
    return Hazards._make(
        None if flat is None else block.gather(flat, fill)
        for flat, fill in zip(hazards, fills, strict=True)
    )


def part_of(
    block: Block, dependence: Dependence, outcomes: Outcomes, hazards: Hazards
) -> Part:
    if dependence.copula.continuous:
        hazards = hazards._replace(log_hazard=None)
    weight = take(outcomes.weight, block.clusters)
    covariates = take(outcomes.cluster_covariates, block.clusters)
    return Part(block, gather(block, hazards), weight, covariates)


def parts(
    dependence: Dependence, outcomes: Outcomes, hazards: Hazards
) -> Iterator[Part]:
    return (part_of(block, dependence, outcomes, hazards) for block in outcomes.blocks)


def copula_log_likelihood(
    dependence: Dependence, outcomes: Outcomes, hazards: Hazards
) -> Array:
    """Each cluster's log-likelihood, less the log hazards of its events."""
    value = np.empty(outcomes.n_clusters)

    def fill(block: Block) -> None:
        _, rows, _, covariates = part_of(block, dependence, outcomes, hazards)
        params = dependence.at(covariates)
        value[block.clusters] = dependence.copula.log_likelihood(params, rows)

    in_threads(fill, outcomes.blocks)
    return value


def scatter_gradient(
    block: Block, gradient: HazardGradient, flat: dict[str, Array]
) -> None:
    """Write a block's gradient to flat arrays by field; "cumulative" must exist."""
    for name, dense in zip(HazardGradient._fields, gradient, strict=True):
        if dense is not None:
            if name not in flat:  # if two threads get here, one array stays
                flat.setdefault(name, np.zeros(len(flat["cumulative"])))
            block.scatter(dense, flat[name])


def evaluate(
    dependence: Dependence, outcomes: Outcomes, hazards: Hazards
) -> tuple[Array, Array, HazardGradient]:
    """`copula_log_likelihood`, with its (k, n) scores and its gradient in hazards."""
    value = np.empty(outcomes.n_clusters)
    scores = np.empty((len(dependence.names), outcomes.n_clusters))
    gradient = {"cumulative": np.zeros(len(outcomes.time))}

    def fill(block: Block) -> None:
        _, rows, _, covariates = part_of(block, dependence, outcomes, hazards)
        terms = dependence.copula.terms(dependence.at(covariates), rows)
        value[block.clusters] = terms.value
        in_params = dependence.pull_back(terms.d_params, covariates)
        for row, score in zip(scores, in_params, strict=True):
            row[block.clusters] = score
        scatter_gradient(block, terms.gradient, gradient)

    in_threads(fill, outcomes.blocks)
    return value, scores, HazardGradient(**gradient)


def event_log_hazards(hazards: Hazards) -> Array:
    """The rest of the log-likelihood, by record."""
    assert hazards.log_hazard is not None
    exact = hazards.event if hazards.tied is None else hazards.event | hazards.tied
    return np.where(exact, hazards.log_hazard, 0.0)


def weighted_independence_log_likelihood(outcomes: Outcomes, hazards: Hazards) -> Array:
    """Each cluster's sum of w_r l_r, for the l_r of `_margins/base.py`.

    Only independent records can have weights w_r of their own.
    """
    assert outcomes.record_weight is not None
    terms = event_log_hazards(hazards) - hazards.cumulative
    possible = terms > -np.inf
    if hazards.increment is not None:
        with np.errstate(divide="ignore"):  # an interval without probability
            terms += np.log(-np.expm1(-hazards.increment))
    if hazards.entry is not None:
        terms[possible] += hazards.entry[possible]
    terms[outcomes.record_weight == 0] = 0.0
    return outcomes.sum_by_cluster(outcomes.record_weight * terms)
