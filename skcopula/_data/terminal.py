"""Terminal events, which end the follow-up of a cluster's other members.

Under semi-competing risks one member is terminal, as death is to relapse. Under
competing risks all are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils import Array
from .outcomes import Outcomes
from .parse.arguments import check_member
from .parse.columns import describe_rows

# The positions of the members whose events are terminal.
Terminal = tuple[int, ...]
_ROUND_OFF = 1e-9


def resolve_terminal(terminal: Any, names: tuple[str, ...]) -> Terminal:
    """Find the members that a user names."""
    if terminal is None:
        return ()
    if len(names) < 2:
        raise ValueError(
            f"terminal={terminal!r} needs two members or more that have names. In a "
            "long table, pass member= the column that tells the kinds of event apart."
        )
    if isinstance(terminal, str) and terminal == "all":
        return tuple(range(len(names)))
    asked = terminal if isinstance(terminal, list | tuple) else [terminal]
    try:
        if not asked or any(isinstance(member, bool) for member in asked):
            raise ValueError
        return tuple(sorted({check_member(member, names) for member in asked}))
    except ValueError:
        raise ValueError(
            f"terminal={terminal!r} is not in the model. Pass the member whose event "
            f"ends the others' follow-up, as one of the names {[*names[:10]]} or a "
            "position from 0; or 'all' for competing risks."
        ) from None


def terminal_times(outcomes: Outcomes, terminal: Terminal) -> Array:
    """For each record, the time of its cluster's terminal event; inf without one."""
    assert outcomes.member is not None
    cluster = outcomes.cluster
    ending = outcomes.event & np.isin(outcomes.member, terminal)
    first = np.full(outcomes.n_clusters, np.inf)
    np.minimum.at(first, cluster[ending], outcomes.time[ending])
    return first[cluster]


def check_terminal(
    outcomes: Outcomes,
    terminal: Terminal,
    describe: Callable[[Array], str] = describe_rows,
) -> None:
    """Refuse records that cannot occur. `describe` names the clusters of a mask."""
    if not terminal:
        return
    members = outcomes.member
    assert members is not None
    cluster, is_terminal = outcomes.cluster, np.isin(members, terminal)

    def where(records: Array) -> str:
        member = members[records.argmax()]
        rows = outcomes.sum_by_cluster(records & (members == member)) > 0
        return f"Member {outcomes.names[member]!r} in {describe(rows)}"

    if (inexact := is_terminal & outcomes.failed & ~outcomes.event).any():
        raise ValueError(
            f"{where(inexact)} has its terminal event in an interval, which hides how "
            "long the other members were followed. Pass exact times for the terminal "
            "events, such as the intervals' midpoints where those are short."
        )
    last = outcomes.last_observed
    ends = terminal_times(outcomes, terminal)
    if (late := last > ends * (1 + _ROUND_OFF)).any():
        raise ValueError(
            f"{where(late)} has a time after the terminal event: {last[late][0]:g}, "
            f"against {ends[late][0]:g}. Censor it at that event, or check that "
            "terminal= names the member whose event ends the follow-up."
        )
    endings = outcomes.sum_by_cluster(is_terminal & outcomes.event)
    if (twice := is_terminal & outcomes.event & (endings[cluster] > 1)).any():
        raise ValueError(
            f"{where(twice)} shares its row with a second terminal event, but only one "
            "can strike. Keep the cause that came first, or make a member of the two "
            "together."
        )


def with_implied_survival(
    outcomes: Outcomes, terminal: Terminal, among: Array
) -> Outcomes:
    """Censor the terminal members in `among` at their cluster's latest time.

    A terminal event cannot have happened while another member was still followed.
    """
    if not terminal or not len(outcomes.time):
        return outcomes
    assert outcomes.member is not None
    latest = outcomes.reduce_by_cluster(np.maximum, outcomes.time)[outcomes.cluster]
    implied = among & np.isin(outcomes.member, terminal) & ~outcomes.failed
    return replace(outcomes, time=np.where(implied, latest, outcomes.time))


def follow_until_terminal(
    lifetimes: Array, limit: Any, terminal: Terminal, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The (d, n) times and events of lifetimes that are followed up to a `limit`."""
    if not terminal:
        return np.minimum(lifetimes, limit), lifetimes <= limit
    rows = list(terminal)
    limit = np.broadcast_to(limit, lifetimes.shape)
    # An absent member has a lifetime of NaN, which fmin passes over.
    limit = np.minimum(limit, np.fmin(lifetimes, limit)[rows].min(axis=0))
    event = lifetimes <= limit
    if (event[rows].sum(axis=0) > 1).any():
        # Nonparametric margins can tie two terminal events: draw the one that counts.
        draws = event[rows] * (1 + rng.random(event[rows].shape))
        event[rows] &= draws == draws.max(axis=0)
    return np.minimum(lifetimes, limit), event
