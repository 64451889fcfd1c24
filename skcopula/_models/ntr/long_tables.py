"""Read a long table as the groups of an NTR model: no padding, and no covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.long_format.schema import Schema
from ..._data.outcomes import Outcomes


def as_groups(schema: Schema, outcomes: Outcomes) -> Outcomes:
    """The records, all in one group unless `member` names several."""
    roles = schema.roles
    for argument, is_used in [
        ("formula", bool(schema.formula.names)),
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
