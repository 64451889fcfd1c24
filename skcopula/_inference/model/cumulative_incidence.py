"""The cumulative incidence of an event that terminal events can prevent.

For a member j with the distribution function F_j, and its terminal rivals k,

    I_j(t) = integral from 0 to t of P(T_k > s for all k | T_j = s) dF_j(s)

Time is cut into panels. Each adds its exact increment of F_j, times the mean of that
conditional probability by Gauss-Legendre quadrature in log time.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._utils import Array, chunks
from .likelihood import copula_log_likelihood

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# Panels end where any rival's cumulative hazard has one of these values, so each curve
# moves little within one, whatever its shape and the unit of time.
_PANEL_HAZARDS = np.r_[
    np.geomspace(1e-13, 0.005, 28),
    -np.log1p(-np.arange(1, 80) / 80),
    np.geomspace(5, 36, 10),
]


class CompetingRisks(NamedTuple):
    """The member whose incidence is asked for, and then its terminal rivals."""

    dependence: Dependence
    margins: Margins
    members: list[int]


def _at(design: Outcomes, times: Array, members: list[int]) -> Outcomes:
    """Each cluster once for each of its (n, k) times, with only `members` present."""
    repeated = design.take(np.repeat(np.arange(design.n_clusters), times.shape[1]))
    assert repeated.member is not None
    present = np.isin(repeated.member, members)
    time = np.where(present, times.ravel()[repeated.cluster], 0.0)
    return replace(repeated, time=time)


def _changes(design: Outcomes) -> Array:
    """The (n, c) times at which a hazard jumps with its covariates, padded with 0."""
    if (path := design.path) is None:
        return np.empty((design.n_clusters, 0))
    starts, cluster = path.starts[design.offsets], design.cluster[path.record]
    times = np.zeros((design.n_clusters, np.diff(starts).max(initial=0)))
    times[cluster, np.arange(len(cluster)) - starts[cluster]] = path.until
    return times


def _panel_ends(risks: CompetingRisks, design: Outcomes, times: Array) -> Array:
    """The (n, k) ends of each cluster's panels, not yet sorted; `times` come first."""
    size, margins = design.n_clusters, risks.margins
    ends = [np.broadcast_to(times, (size, len(times))), _changes(design)]
    for member in risks.members:
        if isinstance(margin := margins[member], NonparametricMargin):
            ends.append(np.broadcast_to(margin.knots, (size, len(margin.knots))))
            continue
        samples = list(design.by_margin(margins.shared, design.of_member(member)))
        _, data = samples[0 if margins.shared else member]
        repeated = data.take(np.repeat(np.arange(size), len(_PANEL_HAZARDS)))
        reached = margin.inverse_anywhere(np.tile(_PANEL_HAZARDS, size), repeated)
        ends.append(reached.reshape(size, -1))
    joined = np.minimum(np.hstack(ends), times.max())
    finite = np.isfinite(joined)
    last = joined.max(axis=1, where=finite, initial=0.0, keepdims=True)
    return np.where(finite, joined, last)


def _escapes_smoothly(risks: CompetingRisks, design: Outcomes, ends: Array) -> Array:
    """The probability that no rival came first, given a failure in each panel."""
    dependence, margins, members = risks
    log_ends = np.log(np.maximum(ends, 1e-300))
    starts = np.hstack([log_ends[:, :1], log_ends[:, :-1]])
    logs = starts[..., None] + (log_ends - starts)[..., None] * (_NODES + 1) / 2
    nodes = _at(design, np.exp(logs).reshape(len(ends), -1), members)
    failing = nodes.of_member(members[0])
    hazards = margins.hazards(replace(nodes, event=failing))
    assert hazards.log_hazard is not None
    # Bounds keep the copula's formulas finite where no probability is left to gain.
    cumulative = np.minimum(hazards.cumulative, 700.0)
    cumulative[failing] = np.maximum(cumulative[failing], 1e-300)
    at_nodes = Hazards(cumulative, failing, subcluster=nodes.subcluster)
    of_failing = cumulative[failing]
    log_escape = copula_log_likelihood(dependence, nodes, at_nodes) + of_failing
    log_density = np.nan_to_num(hazards.log_hazard[failing] - of_failing, neginf=-1e300)
    log_density = log_density.reshape(logs.shape) + logs
    # As a weighted mean it stays right where a hazard jumps inside the panel.
    weight = _WEIGHTS * np.exp(log_density - log_density.max(axis=2, keepdims=True))
    escape = np.exp(np.minimum(log_escape, 0.0)).reshape(logs.shape)
    return (weight * escape).sum(axis=2) / weight.sum(axis=2)


def incidence(risks: CompetingRisks, design: Outcomes, times: Array) -> Array:
    """The (n, k) incidences in clusters that have the member and all its rivals."""
    _, margins, members = risks
    result = np.zeros((design.n_clusters, len(times)))
    if not times.any():
        return result
    steps = sum(len(getattr(margins[member], "knots", ())) for member in members)
    cost = len(_NODES) * len(_PANEL_HAZARDS) * len(members) + len(times) + steps
    if design.path is not None:  # each change adds a panel, and is read at every node
        most = int(np.diff(design.path.starts[design.offsets]).max(initial=0))
        cost = (cost + len(_NODES) * most) * (1 + most)
    for part in chunks(design.n_clusters, 16 * cost):
        clusters = design.take(part)
        ends = _panel_ends(risks, clusters, times)
        order = np.argsort(ends, axis=1, kind="stable")
        ends = np.take_along_axis(ends, order, 1)
        at_ends = _at(clusters, ends, members)
        cumulative = margins.cumulative_hazard(at_ends)
        is_member = at_ends.of_member(members[0])
        failed = -np.expm1(-cumulative[is_member]).reshape(ends.shape)
        if margins.has_density:
            escape = _escapes_smoothly(risks, clusters, ends)
        else:  # only independent members have step curves here; a tie goes either way
            rivals = at_ends.sum_by_cluster(np.where(is_member, 0.0, cumulative))
            after = np.exp(-rivals).reshape(ends.shape)
            escape = (after + np.hstack([np.ones((len(after), 1)), after[:, :-1]])) / 2
        totals = (np.diff(failed, prepend=0.0) * escape).cumsum(axis=1)
        asked = order.argsort(axis=1)[:, : len(times)]
        result[part] = np.take_along_axis(totals, asked, 1)
    return np.clip(result, 0.0, 1.0)
