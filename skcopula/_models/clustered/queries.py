"""Put times to records, and write drawn outcomes back into them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._copulas.dependence import Dependence
from ..._data.long_format.reader import as_pandas, select
from ..._data.long_format.schema import Records, Roles
from ..._data.outcomes import Outcomes
from ..._data.parse.containers import column_values
from ..._data.parse.layout import INTERVALS
from ..._data.size_limits import check_size
from ..._data.terminal import Terminal, check_terminal
from ..._data.wide_format.reader import check_timeline
from ..._inference.model.joint import JointModel
from ..._inference.simulate.study import draw_study
from ..._utils import Array


def require_joinable(dependence: Dependence, outcomes: Outcomes) -> None:
    """Refuse new clusters that are larger than a fitted copula can be."""
    copula, width = dependence.copula, outcomes.max_size
    if outcomes.member is not None or width <= 2 or not copula.links:
        return
    copula.check_cluster_size(width)
    strength = copula.link_values(dependence.at(outcomes.cluster_covariates))[0]
    if np.any((strength < copula.bounds(width)[0, 0]) & (outcomes.sizes > 2)):
        raise ValueError(
            f"The fitted {copula.name} copula has negative dependence, which does not "
            f"extend to these clusters of up to {width} members. Pass clusters no "
            "larger than those in the fit."
        )


def _describe_clusters(read: Records, mask: Array) -> str:
    labels = read.clusters[mask]
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    shown = ", ".join(map(repr, labels[:5].tolist()))
    return f"cluster {shown}" if len(labels) == 1 else f"clusters {shown}{more}"


def check_records_terminal(read: Records, terminal: Terminal) -> None:
    """Refuse times after a terminal event, under the table's own labels."""
    check_terminal(read.outcomes, terminal, partial(_describe_clusters, read))


def require_rivals(read: Records, members: list[int]) -> None:
    """Refuse clusters that lack a member on which an incidence depends."""
    outcomes = read.outcomes
    for member in members:
        if (lacking := outcomes.sum_by_cluster(outcomes.of_member(member)) == 0).any():
            raise ValueError(
                f"Member {outcomes.names[member]!r} has no record in "
                f"{_describe_clusters(read, lacking)}, and the incidence depends on "
                "it. Add that record, with its covariates."
            )


def at_times(read: Records, table: Any, T: Any) -> Outcomes:
    """The records as members that have outlived T: a column, one time or one each."""
    if isinstance(T, str):
        T = column_values(select(table, {T: "T"})[T])
    both_pandas = isinstance(T, pd.Series) and isinstance(table, pd.DataFrame)
    if both_pandas and not T.index.equals(table.index):
        raise ValueError(
            "T and the records have different indexes, so their rows may not match. "
            "Align them, or pass an array to match them by position."
        )
    times = check_timeline(T)
    if len(times) not in (1, len(read.order)):
        raise ValueError(
            f"T has {len(times)} times for {len(read.order)} records. Pass one time "
            "for all, one for each record, or the name of a column."
        )
    return replace(
        read.outcomes, time=np.broadcast_to(times, read.order.shape)[read.order]
    )


def timeline_for(times: Any, read: Records) -> Array:
    """Validate the times at which every record's curve is asked for."""
    grid = check_timeline(times)
    check_size(len(read.order) * len(grid), "The prediction")
    return grid


def as_curves(values: Array, read: Records, times: Array) -> pd.DataFrame:
    """(entries, times) values, in the table's order and under its labels."""
    return pd.DataFrame(
        read.by_record(values), read.index, pd.Index(times, name="time")
    )


def _event_codes(event: Array, event_value: Any) -> Array:
    """Codes that are read back as these events."""
    if event_value is None:
        return event.astype(int)
    codes = np.atleast_1d(np.array(event_value, dtype=object)).tolist()
    if isinstance(codes[0], str):
        return np.where(event, codes[0], "censored")
    unused = next(code for code in range(len(codes) + 1) if code not in codes)
    return np.where(event, codes[0], unused)


def draw_records(
    model: JointModel,
    roles: Roles,
    table: Any,
    read: Records,
    censoring: Any,
    inspections: Any,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A copy of the table, with outcomes drawn from the model."""
    entry = entry_times(roles, table, read)
    seen = draw_study(model, read.outcomes, entry, censoring, inspections, rng)
    return write_records(roles, table, read, seen)


def entry_times(roles: Roles, table: Any, read: Records) -> Array | None:
    """The entry times of records whose outcomes were not read."""
    if roles.entry is None:
        return None
    column = select(table, {roles.entry: "entry"})[roles.entry]
    return at_times(read, table, column_values(column)).time


def write_records(
    roles: Roles, table: Any, read: Records, seen: Outcomes
) -> pd.DataFrame:
    """A copy of the table, with other outcomes."""
    time, event = read.by_record(seen.time), read.by_record(seen.event)
    drawn, (first, second) = as_pandas(table), roles.lifetime
    if seen.upper is None and not roles.has_intervals:
        drawn[first], drawn[second] = time, _event_codes(event, roles.event_value)
        return drawn
    if not roles.has_intervals:
        drawn = drawn.drop(columns=[first, second], errors="ignore")
        first, second = INTERVALS
        if first in drawn or second in drawn:
            raise ValueError(
                "The inspections' intervals go into the columns 'lower' and 'upper', "
                "but the records already have one of them. Rename or drop it."
            )
    upper = np.inf if seen.upper is None else read.by_record(seen.upper)
    drawn[first], drawn[second] = time, np.where(event, time, upper)
    return drawn
