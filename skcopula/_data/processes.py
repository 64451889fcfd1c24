"""Recurrences and a terminal event, as two processes on the same spells at risk."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils import Array
from .outcomes import Outcomes

PROCESSES = ("recurrence", "terminal")


def with_terminal_event(spells: Outcomes, died: Array | None = None) -> Outcomes:
    """Give each spell a record for recurrence and one for death, which `died` flags.

    A cluster has its recurrence records and then its terminal ones, both in the order
    of the spells. A subject enters alive, whatever its earlier recurrences, so only
    terminal records truncate.
    """
    size = len(spells.time)
    order = np.argsort(np.tile(spells.cluster, 2), kind="stable")
    terminal, source = order >= size, order % size
    doubled = spells.regroup(source, 2 * spells.offsets)
    death = False if died is None else died[source]
    return replace(
        doubled,
        event=np.where(terminal, death, doubled.event),
        member=terminal.astype(np.int16),
        names=PROCESSES,
        covariate_names=spells.covariate_names * 2,
        truncates=None if doubled.truncates is None else doubled.truncates & terminal,
        repeats_members=True,
    )
