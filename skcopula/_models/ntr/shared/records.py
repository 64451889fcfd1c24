"""Read `Outcomes` as groups of unrelated members, and count them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._combinations import Choice, chosen, require_sound
from ...._data.long_format.schema import Schema
from ...._data.outcomes import Outcomes
from ...._utils import Array
from ..process.risk_table import Members, RiskTable

MAX_OBSERVATIONS = 1_000_000_000
MAX_TIED_EVENTS = 10_000_000


def groups_of(outcomes: Outcomes) -> Array:
    """Each record's group."""
    if outcomes.member is None:
        return np.zeros(len(outcomes.time), dtype=np.int64)
    return outcomes.member.astype(np.int64)


def counts_of(outcomes: Outcomes) -> Array:
    """Each record's frequency weight."""
    if outcomes.weight is None:
        return np.ones(len(outcomes.time))
    return np.repeat(outcomes.weight, outcomes.sizes)


def sorted_by_group(outcomes: Outcomes) -> Array:
    """The (groups, rows) times of a wide table, rising within each group."""
    order = np.lexsort([outcomes.time, groups_of(outcomes)])
    return outcomes.time[order].reshape(outcomes.max_size, -1)


def one_by_one(outcomes: Outcomes) -> Outcomes:
    """Each record as a cluster of its own, with its weight."""
    weight = None if outcomes.weight is None else counts_of(outcomes)
    return replace(outcomes, offsets=np.arange(len(outcomes.time) + 1), weight=weight)


def without_rows(outcomes: Outcomes) -> Outcomes:
    """The members one by one, without covariates, in an order unlike the table's."""
    alone = replace(one_by_one(outcomes), covariates=None)
    return alone.take(np.lexsort([alone.event, alone.time, groups_of(alone)]))


def check_readable(outcomes: Outcomes) -> None:
    """Refuse what the process has no likelihood for."""
    intervals = outcomes.upper is not None and (outcomes.upper < np.inf).any()
    kinds = {
        Choice.INTERVALS: intervals,
        Choice.COVARIATE_PATH: outcomes.path is not None,
        Choice.OFFSET: outcomes.offset is not None,
        Choice.RECORD_WEIGHTS: outcomes.record_weight is not None,
    }
    require_sound(Choice.NTR | chosen(kinds))
    if outcomes.entry is not None:
        unseen = np.count_nonzero(outcomes.event & (outcomes.entry >= outcomes.time))
        if unseen:
            raise ValueError(
                f"{unseen:,} member(s) fail at their entry time, before they are at "
                "risk. Move those entry times earlier, by half the unit of "
                "measurement, or leave the members out."
            )


def tally(outcomes: Outcomes) -> RiskTable:
    """Count the members of each group."""
    return tally_members(outcomes)[0]


def tally_members(outcomes: Outcomes) -> tuple[RiskTable, Members]:
    """The same, and the observations behind each record."""
    count = counts_of(outcomes)
    if outcomes.sampling or (count % 1).any():
        raise ValueError(
            "NTRLevyCopula needs whole numbers in sample_weight: it reads a weight as "
            "that many tied observations, and a fraction of an event has no "
            "likelihood. For survey or inverse-probability weights, fit a parametric "
            "copula with weight_type='sampling', or resample the rows."
        )
    entry = np.zeros(len(count)) if outcomes.entry is None else outcomes.entry
    kept = (outcomes.time > entry) & (count > 0)
    if (total := count[kept].sum()) > MAX_OBSERVATIONS:
        raise ValueError(
            f"The weights add up to {total:,.0f} observations, above the limit of "
            f"{MAX_OBSERVATIONS:,}. They are frequencies: check their scale."
        )
    fields = groups_of(outcomes), outcomes.time, outcomes.event, count, entry
    n_groups = max(len(outcomes.names), 1)
    table, record = RiskTable.merge(n_groups, *(x[kept] for x in fields))
    if (n_tied := table.extent.n_tied) > MAX_TIED_EVENTS:
        raise ValueError(
            f"{n_tied:,} events fall at one time, above the limit of "
            f"{MAX_TIED_EVENTS:,}. Weights are frequencies: check their scale."
        )
    x = outcomes.covariates
    x = np.empty((0, len(record))) if x is None else x.compress(kept, axis=1)
    return table, Members(record, count[kept], x)


def as_groups(schema: Schema, outcomes: Outcomes) -> Outcomes:
    """A long table's records, all in one group unless `member` names several."""
    roles = schema.roles
    for argument, is_used in [
        ("strata", roles.strata is not None),
        ("dependence", bool(schema.dependence.terms)),
        ("subcluster", roles.subcluster is not None),
    ]:
        if is_used:
            raise ValueError(
                "NTRLevyCopula gives each group one curve, and has no use for "
                f"{argument}={getattr(roles, argument)!r}. Leave that out, and name "
                "the groups with member=; or use a parametric copula."
            )
    if roles.member is None and roles.cluster is not None:
        raise ValueError(
            "NTRLevyCopula reads its groups from member=, and learns nothing from "
            f"clusters. Pass cluster=None, member={roles.cluster!r}."
        )
    if outcomes.names:
        return outcomes
    member = np.zeros(len(outcomes.time), dtype=np.int16)
    return replace(outcomes, member=member, names=("all",))
