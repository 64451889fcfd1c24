"""Check that the ties in the data mean what the likelihood takes them to."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from ...._data.wide import Wide
from ...._inference.checks.base import Check, Finding
from ...._inference.fit.result import Result
from ...._inference.nonparametric.rounding_unit import find_lattice
from ...._utils import weighted_sum
from ..ties import ONE_EVENT
from .common import CommonShock
from .likelihood import causes_of

_MATTERS = 0.5  # standard deviations of the number of ties


def _chance_ties(result: Result) -> Finding:
    """In a unit u, own shocks end the k last members together with the chance
    prod_j (h_j u). The fit gives such a tie the chance h_c u, whatever its cause.
    """
    outcomes, shock = result.outcomes, cast("CommonShock", result.model.dependence)
    lattice = find_lattice(Wide(outcomes.time[None], outcomes.event[None], ()))
    if lattice is None or shock.absent:
        return Finding(True)
    causes, log_unit = causes_of(outcomes), np.log(lattice.step)
    individual = result.model.known_margins.hazards(outcomes).log_hazard + log_unit
    together = outcomes.sum_by_cluster(np.where(causes.common, individual, 0.0))
    common = shock.log_hazard(outcomes.cluster_covariates, causes.last) + log_unit
    share = np.exp(np.where(causes.tied, together - common, -np.inf))
    n_ties = float(weighted_sum(causes.tied, outcomes.weight))
    by_chance = min(float(weighted_sum(share, outcomes.weight)), n_ties)
    return Finding.unless(
        by_chance > _MATTERS * np.sqrt(n_ties * result.design_effect),
        f"The times are in steps of {lattice.step:.3g}, so about {by_chance:.3g} of "
        f"the {n_ties:,.0f} ties that count as common shocks are chance. The common "
        "shock's rate and the beta factor are too high by about that share.",
        "Record the times more finely, or move apart the tied failures that are known "
        "to have had separate causes.",
        chance_ties=by_chance,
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


CHANCE_TIES = Check("chance ties", _chance_ties)
ENTRY_AFTER_TIES = Check("entry after ties", _entry_after_ties)
