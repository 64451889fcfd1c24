"""The chance that a member's event is seen by some time, before any terminal one."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._utils import Array, chunks
from .likelihood import copula_log_likelihood

if TYPE_CHECKING:
    from .joint import JointModel

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# Panels end where any rival's cumulative hazard has one of these values, so each curve
# moves little within one, whatever its shape and the unit of time.
_LEVELS = np.concatenate(
    [
        np.geomspace(1e-13, 0.005, 28),
        -np.log1p(-np.arange(1, 80) / 80),
        np.geomspace(5, 36, 10),
    ]
)


def _at(design: Outcomes, times: Array, members: list[int]) -> Outcomes:
    """Each cluster once for each of its (n, k) times, with only `members` present."""
    repeated = design.take(np.repeat(np.arange(design.n_clusters), times.shape[1]))
    assert repeated.member is not None
    present = np.isin(repeated.member, members)
    return replace(
        repeated, time=np.where(present, times.ravel()[repeated.cluster], 0.0)
    )


def _edges(
    model: JointModel, design: Outcomes, members: list[int], times: Array
) -> Array:
    """The (n, k) ends of each cluster's panels, not yet sorted; `times` come first."""
    size, margins = design.n_clusters, model.known_margins
    edges = [np.broadcast_to(times, (size, len(times)))]
    for member in members:
        if isinstance(margin := margins[member], NonparametricMargin):
            edges.append(np.broadcast_to(margin.knots, (size, len(margin.knots))))
            continue
        samples = list(design.by_margin(margins.shared, design.of_member(member)))
        _, data = samples[0 if margins.shared else member]
        repeated = data.take(np.repeat(np.arange(size), len(_LEVELS)))
        found = margin.inverse_anywhere(np.tile(_LEVELS, size), repeated)
        edges.append(found.reshape(size, -1))
    joined = np.minimum(np.hstack(edges), times.max())
    finite = np.isfinite(joined)
    last = joined.max(axis=1, where=finite, initial=0.0, keepdims=True)
    return np.where(finite, joined, last)


def _escapes_smoothly(
    model: JointModel, design: Outcomes, members: list[int], edges: Array
) -> Array:
    """In each panel, the chance that no rival came first, given a failure there."""
    ends = np.log(np.maximum(edges, 1e-300))
    starts = np.hstack([ends[:, :1], ends[:, :-1]])
    logs = starts[..., None] + (ends - starts)[..., None] * (_NODES + 1) / 2
    nodes = _at(design, np.exp(logs).reshape(len(edges), -1), members)
    own = nodes.of_member(members[0])
    hazards = model.known_margins.hazards(replace(nodes, event=own))
    assert hazards.log_hazard is not None
    # Bounds keep the copula's formulas finite where no probability is left to gain.
    cumulative = np.minimum(hazards.cumulative, 700.0)
    cumulative[own] = np.maximum(cumulative[own], 1e-300)
    failing = Hazards(cumulative, own, subcluster=nodes.subcluster)
    log_escape = (
        copula_log_likelihood(model.dependence, nodes, failing) + cumulative[own]
    )
    log_density = np.nan_to_num(
        hazards.log_hazard[own] - cumulative[own], neginf=-1e300
    )
    log_density = log_density.reshape(logs.shape) + logs
    # As a weighted mean it stays right where a hazard jumps inside the panel.
    weight = _WEIGHTS * np.exp(log_density - log_density.max(axis=2, keepdims=True))
    escape = np.exp(np.minimum(log_escape, 0.0)).reshape(logs.shape)
    return (weight * escape).sum(axis=2) / weight.sum(axis=2)


def incidence(model: JointModel, design: Outcomes, member: int, times: Array) -> Array:
    """The (n, k) incidences in clusters that have the member and all its rivals."""
    members = [member, *(other for other in model.terminal if other != member)]
    margins, result = model.known_margins, np.zeros((design.n_clusters, len(times)))
    if not times.any():
        return result
    steps = sum(len(getattr(margins[own], "knots", ())) for own in members)
    cost = len(_NODES) * len(_LEVELS) * len(members) + len(times) + steps
    for part in chunks(design.n_clusters, 16 * cost):
        own = design.take(part)
        edges = _edges(model, own, members, times)
        order = np.argsort(edges, axis=1, kind="stable")
        edges = np.take_along_axis(edges, order, 1)
        at_edges = _at(own, edges, members)
        cumulative = margins.cumulative_hazard(at_edges)
        is_own = at_edges.of_member(member)
        failed = -np.expm1(-cumulative[is_own]).reshape(edges.shape)
        if margins.has_density:
            escape = _escapes_smoothly(model, own, members, edges)
        else:  # only independent members have steps here; a tie goes either way
            rivals = at_edges.sum_by_cluster(np.where(is_own, 0.0, cumulative))
            after = np.exp(-rivals).reshape(edges.shape)
            escape = (after + np.hstack([np.ones((len(after), 1)), after[:, :-1]])) / 2
        totals = (np.diff(failed, prepend=0.0) * escape).cumsum(axis=1)
        result[part] = np.take_along_axis(
            totals, order.argsort(axis=1)[:, : len(times)], 1
        )
    return np.clip(result, 0.0, 1.0)
