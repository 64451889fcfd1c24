"""Adjust the hazards of nonparametric margins, whose curves are step functions.

Such a margin has no density, so the copula's likelihood is a pseudo-likelihood (Shih
and Louis 1995). An untied event enters it at the left limit H(t-). Events that share a
jump enter as interval-censored, between H(t-) and H(t).
"""

from __future__ import annotations

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._utils import Array, weighted_sum


def count_by_stratum(outcomes: Outcomes) -> tuple[Array, ...]:
    """Each stratum's records, clusters, and pairs of records from one cluster."""
    assert outcomes.stratum is not None
    size = max(len(outcomes.stratum_names), outcomes.stratum.max() + 1)
    codes = outcomes.cluster * size + outcomes.stratum
    keys, counts = np.unique(codes, return_counts=True)
    cluster, stratum = np.divmod(keys, size)
    weight = outcomes.weight_or_ones[cluster]
    numbers = counts, 1, counts * (counts - 1) / 2
    return tuple(np.bincount(stratum, weight * number, size) for number in numbers)


def event_lift(
    dependence: Dependence, outcomes: Outcomes, hazards: Hazards
) -> Array | float:
    """What `lift_events` adds: about half of the first jump, in each stratum."""
    if not dependence.copula.singular_at_origin:
        return 0.0
    if outcomes.stratum is not None:
        records, clusters, _ = count_by_stratum(outcomes)
        first, risen = np.full(len(records), np.inf), hazards.cumulative > 0
        np.minimum.at(first, outcomes.stratum[risen], hazards.cumulative[risen])
        records[records == 0] = clusters[clusters == 0] = 1.0
        return 0.5 * np.clip(first, 1 / records, 1 / clusters)
    n_observed = float(weighted_sum(outcomes.sizes, outcomes.weight))
    smallest = hazards.cumulative.min(where=hazards.cumulative > 0, initial=np.inf)
    return 0.5 * float(np.clip(smallest, 1 / n_observed, 1 / outcomes.total_weight))


def open_ties(hazards: Hazards) -> Hazards:
    """Make intervals of the events that share a jump of their margin's curve.

    A lone event's density is left out of the likelihood. So the jump's probability
    is taken out too, and a score does not depend on whether a time happens to tie.
    """
    if (tied := hazards.tied) is None:
        return hazards
    assert hazards.increment is not None
    assert hazards.log_hazard is not None
    log_jump = np.log(-np.expm1(-hazards.increment[tied])) - hazards.cumulative[tied]
    log_hazard = hazards.log_hazard.copy()
    log_hazard[tied] = -log_jump
    return hazards._replace(event=hazards.event & ~tied, log_hazard=log_hazard)


def close_ties(hazards: Hazards, outcomes: Outcomes) -> Hazards:
    """Keep such events as points, for a copula that has ties of its own to read."""
    if hazards.tied is None or hazards.increment is None:
        return hazards
    points = np.where(hazards.tied, np.inf, hazards.increment)
    increment = None if outcomes.upper is None else points
    return hazards._replace(increment=increment, tied=None)


def lift_events(hazards: Hazards, step: Array | float) -> Hazards:
    """Raise the events of nonparametric margins off their left limits.

    A family with a pole at the origin has no density at the first event's H of 0, and
    the next few would pull its theta towards independence.
    """
    if not np.any(step) or hazards.no_density is None:
        return hazards
    assert hazards.log_hazard is not None
    lift = step * (hazards.event & hazards.no_density)
    cumulative, log_hazard = hazards.cumulative + lift, hazards.log_hazard + lift
    return hazards._replace(cumulative=cumulative, log_hazard=log_hazard)
