"""Input check of records that look like episodes, but are read as separate members."""

from __future__ import annotations

import numpy as np

from ..._utils import Array, warn
from ...exceptions import DataWarning
from ..parse.columns import describe_positions
from ..parse.lifetimes import ObservedLifetimes
from .episodes import RECURRENT, continues


def warn_if_chained(cluster: Array, lifetimes: ObservedLifetimes) -> None:
    """Warn if more records start where another of their cluster stops than by chance.

    Rounded times coincide by chance. How often is seen by moving every stop to the next
    and to the previous time that occurs in the table.
    """
    if lifetimes.entry is None or lifetimes.upper is not None:
        return
    rows = np.flatnonzero(lifetimes.entry < lifetimes.time)
    times = np.append(lifetimes.entry[rows], lifetimes.time[rows])
    start, stop = np.split(np.unique(times, return_inverse=True)[1], 2)
    delayed, cluster = lifetimes.entry[rows] > 0, cluster[rows]
    no_event = np.zeros(len(rows), dtype=bool)

    def chained(shift: int) -> Array:
        return delayed & continues(cluster, start, stop + shift, no_event)

    if not len(rows) or (count := (later := chained(0)).sum()) < 3:
        return
    chance = (chained(-1).sum() + chained(1).sum()) / 2
    # Where times are so coarse that most coincide, episodes leave hardly any start out.
    is_large = count > 2 * chance or count > max(0.95 * delayed.sum(), 1.05 * chance)
    if is_large and count > chance + 4 * np.sqrt(chance) + 2:
        warn(
            f"{count:,} records start just where another of their cluster stops, as "
            f"the episodes of one lifetime do: {describe_positions(rows[later])}. Each "
            "is read as a member of its own, which makes the results wrong if they are "
            "episodes. Name the column that identifies the lifetime in subject=; if "
            f"they are separate members, that column numbers the rows. {RECURRENT}",
            DataWarning,
        )
