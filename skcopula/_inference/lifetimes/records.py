"""What the margins say of chosen records, for every kind of lifetime."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin
from ..._margins.collection import Margins
from ..._margins.extrapolation import warn_if_early, warn_if_far
from ..._utils import Array, take
from ..model.joint import JointModel
from .base import Breakpoints


def mask_of(outcomes: Outcomes, records: Array) -> Array:
    """The (m,) mask of some records."""
    mask = np.zeros(len(outcomes.time), dtype=bool)
    mask[records] = True
    return mask


def _serving(
    margins: Margins, outcomes: Outcomes, records: Array
) -> Iterator[tuple[Margin, Array, MarginData]]:
    """Each margin in use, with its positions in `records` and their data."""
    for margin, where, data in margins.serving(outcomes, mask_of(outcomes, records)):
        position = np.full(len(outcomes.time), -1)
        position[where] = np.arange(len(data.time))
        if (rows := np.flatnonzero(position[records] >= 0)).size:
            yield margin, rows, data.take(position[records[rows]])


def margin_hazards(
    margins: Margins, outcomes: Outcomes, records: Array, times: Array
) -> Array:
    """The (r, k) H of r records, at times of shape (k,) or (r, k)."""
    result = np.empty((len(records), times.shape[-1]))
    for margin, rows, data in _serving(margins, outcomes, records):
        some = times if times.ndim == 1 else times[rows]
        with np.errstate(all="ignore"):  # a formula may overflow far out
            result[rows] = margin.cumulative_hazard_table(data, some)
    return result


def record_breakpoints(
    model: JointModel, outcomes: Outcomes, records: Array
) -> Breakpoints:
    """Those of the records' margins, and the changes in their covariates."""
    used = [margin for margin, _, _ in _serving(model.known_margins, outcomes, records)]
    of_margins = (margin.breakpoints for margin in used)
    shared = np.unique(np.concatenate([model.common_breakpoints, *of_margins]))
    steps = not any(margin.has_density for margin in used)
    if outcomes.path is None:
        return Breakpoints(shared, None, steps)
    path = outcomes.path.take(records)
    changes = np.zeros((len(records), np.diff(path.starts).max(initial=0)))
    record = path.record
    changes[record, np.arange(len(record)) - path.starts[record]] = path.until
    return Breakpoints(shared, changes, steps)


def record_horizons(margins: Margins, outcomes: Outcomes, records: Array) -> Array:
    """The (r,) ends of the follow-up of nonparametric margins; inf for the others."""
    horizons = np.empty(len(records))
    for margin, rows, data in _serving(margins, outcomes, records):
        horizons[rows] = margin.horizons(data)
    return horizons


def warn_of_records(
    model: JointModel, outcomes: Outcomes, records: Array, until: Array, given: bool
) -> None:
    """Warn if curves up to (r,) times cross an unobserved stretch, or go far out."""
    margins, last = model.known_margins, np.zeros(len(outcomes.time))
    np.maximum.at(last, records, until)
    if given:
        last[outcomes.event] = 0.0
        last = last if outcomes.upper is None else np.minimum(last, outcomes.upper)
    warn_if_early(margins, outcomes, outcomes.time if given else 0.0, last)
    reached = replace(outcomes, time=last)
    warn_if_far(margins, reached, last > 0, rule=model.flatness)


def _codes(rows: list[Array | None]) -> Array:
    """Codes that are equal where the columns of some stacked arrays are."""
    table = np.vstack([row for row in rows if row is not None])
    return np.unique(table, axis=1, return_inverse=True)[1].ravel()


def record_keys(outcomes: Outcomes, given: bool) -> Array:
    """(m,) codes, equal for records of one design and, if `given`, one history."""
    size = len(outcomes.time)
    fields = [np.zeros(size), outcomes.member, outcomes.covariates]
    fields += [outcomes.stratum, outcomes.offset]
    fields.append(take(outcomes.cluster_covariates, outcomes.cluster))
    if outcomes.path is not None:  # paths are not compared
        fields.append(np.where(np.diff(outcomes.path.starts), np.arange(size), -1))
    if given:
        fields += [outcomes.time, outcomes.event, outcomes.upper, outcomes.entry]
        fields += [outcomes.truncates, outcomes.failure_order]
    return _codes(fields)


def cluster_keys(outcomes: Outcomes, codes: Array) -> Array:
    """(n,) codes, equal for clusters of one dependence and one run of (m,) codes."""
    codes, sizes = _codes([codes, outcomes.subcluster]), outcomes.sizes
    keys = np.zeros(outcomes.n_clusters, dtype=int)
    for size in np.unique(sizes[sizes > 0]).tolist():
        clusters = np.flatnonzero(sizes == size)
        records = outcomes.offsets[clusters] + np.arange(size)[:, None]
        keys[clusters] = _codes([codes[records]])
    return _codes([keys, sizes, outcomes.cluster_covariates])
