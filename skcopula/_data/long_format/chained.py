"""Tell records that continue one another from those that meet by chance."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.special import pdtrc

from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..outcomes import Outcomes
from ..parse.columns import describe_positions
from ..parse.lifetimes import ObservedLifetimes
from .episodes import RECURRENT, SAME_TIME, alike, meeting

# A cluster's members are often of an age, so their times meet this much more often.
_ALIKE = 3.0
_UNLIKELY = 1e-3


def _outnumbers_shifts(unit: Array, start: Array, stop: Array, delayed: Array) -> bool:
    """Whether more of the `delayed` starts meet a stop of their unit than by chance.

    Rounded times coincide by chance. How often is seen by moving every stop to the next
    and to the previous time that occurs in the table. The times are ranks.
    """

    def chained(shift: int) -> int:
        moved = stop + shift  # a record does not meet itself
        ends = np.where(start == moved, -2, moved)
        return int((delayed & meeting(unit, start, ends)).sum())

    if (count := chained(0)) < 3:
        return False
    chance = (chained(-1) + chained(1)) / 2
    # Where times are so coarse that most coincide, episodes leave hardly any start out.
    is_large = count > 2 * chance or count > max(0.95 * delayed.sum(), 1.05 * chance)
    return bool(is_large and count > chance + 4 * np.sqrt(chance) + 2)


def _outnumbers_others(
    unit: Array, start: Array, stop: Array, delayed: Array, open_end: Array, count: int
) -> bool:
    """Whether `count` meetings are too many for how often starts meet others' stops.

    On a continuous scale they never do, and so a single meeting is no chance.
    """
    n_times, asked = int(stop.max()) + 1, np.flatnonzero(delayed)
    anywhere = np.bincount(stop[open_end], minlength=n_times)[start[asked]]
    keys = np.sort(unit[open_end] * n_times + stop[open_end])
    wanted = unit[asked] * n_times + start[asked]
    inside = keys.searchsorted(wanted, "right") - keys.searchsorted(wanted)
    n_ends = np.bincount(unit, open_end)[unit[asked]]
    share = (anywhere - inside) / np.maximum(open_end.sum() - n_ends, 1)
    chance = _ALIKE * (share @ (n_ends - open_end[asked]))
    return bool(pdtrc(count - 1, chance) < _UNLIKELY)


def _ranks(start: Array, stop: Array) -> list[Array]:
    """Number the distinct times, taking those that differ by round-off for one."""
    times, position = np.unique(np.append(start, stop), return_inverse=True)
    is_new = np.diff(times, prepend=times[:1]) > SAME_TIME * times
    return np.split(is_new.cumsum()[position], [len(start)])


def continuing(spells: Outcomes) -> Array:
    """Which spells continue another of their cluster, and do not meet it by chance.

    Each kind of meeting is judged on the table as a whole, among the starts and stops
    that are left: with the same covariates or others, after censoring or an event.
    """
    assert spells.entry is not None
    start, stop = _ranks(spells.entry, spells.time)
    cluster = spells.cluster
    unchanged = alike(spells, spells.covariates, spells.stratum, spells.offset)
    later, ended = np.zeros((2, len(start)), dtype=bool)
    for unit, event in product((unchanged, cluster), (False, True)):
        delayed = ~later & (spells.entry > 0)
        open_end = ~ended & (spells.event == event) & (start < stop)
        # The times that are out of play become negative, and meet nothing when shifted.
        starts, stops = np.full(len(start), -4), np.full(len(start), -2)
        starts[delayed], stops[open_end] = _ranks(start[delayed], stop[open_end])
        meets = meeting(unit, starts, stops)
        if meets.any() and (
            _outnumbers_others(unit, start, stop, delayed, open_end, meets.sum())
            or _outnumbers_shifts(unit, starts, stops, delayed)
        ):
            later |= meets
            ended |= meeting(unit, stops, np.where(meets, starts, -4))
    return later


def warn_if_chained(cluster: Array, lifetimes: ObservedLifetimes) -> None:
    """Warn if too many records start where another of their cluster stops."""
    if lifetimes.entry is None or lifetimes.upper is not None:
        return
    rows = np.flatnonzero(lifetimes.entry < lifetimes.time)
    start, stop = _ranks(lifetimes.entry[rows], lifetimes.time[rows])
    delayed, cluster = lifetimes.entry[rows] > 0, cluster[rows]
    if len(rows) and _outnumbers_shifts(cluster, start, stop, delayed):
        later = delayed & meeting(cluster, start, stop)
        count = later.sum()
        warn(
            f"{count:,} records start just where another of their cluster stops, as "
            f"the episodes of one lifetime do: {describe_positions(rows[later])}. Each "
            "is read as a member of its own, which makes the results wrong if they are "
            "episodes. Name the column that identifies the lifetime in subject=; if "
            f"they are separate members, that column numbers the rows. {RECURRENT}",
            DataWarning,
        )
