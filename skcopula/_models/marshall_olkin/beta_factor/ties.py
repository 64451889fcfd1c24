"""Check that the ties in the data mean what the likelihood takes them to."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
from scipy.special import expit

from ...._data.outcomes import Outcomes
from ...._data.wide import Wide
from ...._inference.checks.base import Check, Finding
from ...._inference.fit.result import Result
from ...._inference.nonparametric.rounding_unit import find_lattice
from ...._utils import weighted_sum
from ..ties import ONE_EVENT
from .common import CommonShock
from .likelihood import causes_of

_MATTERS = 0.5  # standard deviations of the number of ties
_FEW_PARTIAL_TIES = 0.01  # of the failures


def _unit_of_time(outcomes: Outcomes) -> float:
    """The step in which failures were recorded; 0 if there is none."""
    lattice = find_lattice(Wide(outcomes.time[None], outcomes.event[None], ()))
    return 0.0 if lattice is None else float(lattice.step)


def _chance_ties(result: Result) -> Finding:
    """In a unit u, own shocks end the k last members together with the chance
    prod_j (h_j u). The fit gives such a tie the chance h_c u, whatever its cause.

    A censoring in the same unit hides a shock, which follows it half of the time.
    """
    outcomes, shock = result.outcomes, cast("CommonShock", result.model.dependence)
    if shock.absent or not (unit := _unit_of_time(outcomes)):
        return Finding(True)
    causes, weight = causes_of(outcomes), outcomes.weight
    last = outcomes.event & (outcomes.time > causes.last[outcomes.cluster] - unit / 2)
    individual = result.model.known_margins.hazards(outcomes).log_hazard + np.log(unit)
    log_odds = outcomes.sum_by_cluster(np.where(last, individual, 0.0)) - np.log(unit)
    log_odds -= shock.log_hazard(outcomes.cluster_covariates, causes.last)
    n_ties = float(weighted_sum(causes.tied, weight))
    share = np.exp(np.where(causes.tied, log_odds, -np.inf))
    by_chance = min(float(weighted_sum(share, weight)), n_ties)
    beside_censoring = (outcomes.sum_by_cluster(last) > 1) & ~causes.tied
    hidden = float(
        weighted_sum(beside_censoring * expit(-log_odds - np.log(2)), weight)
    )
    return Finding.unless(
        max(by_chance, hidden) > _MATTERS * np.sqrt(n_ties * result.design_effect),
        f"The times are in steps of {unit:.3g}, so about {by_chance:.0f} of the "
        f"{n_ties:,.0f} ties that count as common shocks are chance, and about "
        f"{hidden:.0f} shocks are missed as a member is censored in the same step. "
        "That biases the common shock's rate and the beta factor.",
        "Record the times more finely, or move apart the tied times whose order or "
        "separate causes are known.",
        chance_ties=by_chance,
    )


def _partial_ties(result: Result) -> Finding:
    """Whether chance explains the ties that another member outlives.

    A failure ties with about h u of those who are left, for its own hazard h.
    """
    outcomes = result.outcomes
    cluster, unit = outcomes.cluster, _unit_of_time(outcomes)
    order = np.lexsort((~outcomes.event, outcomes.time, cluster))
    time, last = outcomes.time[order], causes_of(outcomes).last[cluster]
    early = outcomes.event[order] & (time < last * (1 - ONE_EVENT))
    tied = early[:-1] & early[1:] & (time[:-1] >= time[1:] * (1 - ONE_EVENT))
    n_left = outcomes.offsets[1:][cluster] - np.arange(len(time)) - 1
    log_hazard = result.model.known_margins.hazards(outcomes).log_hazard
    assert log_hazard is not None
    hazard = np.exp(np.where(outcomes.event, log_hazard, -np.inf))[order]
    chances = np.minimum(n_left * hazard * np.maximum(unit, ONE_EVENT * time), 1.0)
    count, expected = int(tied.sum()), float(chances[early].sum())
    excess = count - 2 * expected - 3 * np.sqrt(expected)
    return Finding.unless(
        excess > max(3, _FEW_PARTIAL_TIES * outcomes.event.sum()),
        f"{count:,} failures tie with another while some member lives on. The fit "
        f"takes such ties for chance, which explains about {expected:.0f}. So a shock "
        "may end only part of a cluster, and the model understates joint failures.",
        "Make each group of members that fail together a cluster of its own.",
    )


def _entry_after_ties(result: Result) -> Finding:
    """Whether a member comes into view after a tie of all who were then at risk."""
    outcomes = result.outcomes
    if outcomes.entry is None:
        return Finding(True)
    cluster = outcomes.cluster
    order = np.lexsort((~outcomes.event, outcomes.time, cluster))
    time, outlived = outcomes.time[order], causes_of(outcomes).individual[order]
    backwards = pd.Series(outcomes.entry[order][::-1]).groupby(cluster[::-1])
    earliest = backwards.cummin().to_numpy()[::-1]  # among this record and later ones
    tied = outlived[:-2] & outlived[1:-1] & (cluster[:-2] == cluster[2:])
    tied &= time[:-2] >= time[1:-1] * (1 - ONE_EVENT)
    count = len(np.unique(cluster[2:][tied & (earliest[2:] >= time[1:-1])]))
    return Finding.unless(
        count,
        f"In {count:,} of the clusters, a member enters after a tie of all who were at "
        "risk. The common shock comes once and ends every member, in view or not. So "
        "those ties count as chance, and if they were shocks the beta factor is "
        "too low.",
        "If the late members are replacements, give them clusters of their own.",
    )


TIE_CHECKS = (
    Check("chance ties", _chance_ties),
    Check("partial ties", _partial_ties),
    Check("entry after ties", _entry_after_ties),
)
