"""Harrell's concordance, in n log n time.

    C = sum w_i w_j (1[r_i > r_j] + 1[r_i = r_j] / 2) / sum w_i w_j

The sums are over the pairs in which i fails while j is at risk and does not fail then.
A record is at risk on (entry, time], with the risk r of its covariates at that moment.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._inference.nonparametric.dominance import sums_above, sums_beyond, sums_tied
from ..._utils import Array
from .observed import Observed


def harrell(
    time: Array, event: Array, entry: Array | None, weight: Array, risk: Array
) -> float:
    """C, for records whose risks are constant."""
    size = len(time)
    ends = time if entry is None else np.append(time, entry)
    # An event comes before any censoring or entry at the same time.
    order = 2 * np.unique(ends, return_inverse=True)[1] + 1
    order[:size] -= event
    rank = np.unique(risk, return_inverse=True)[1]
    # Queries in order read memory in order.
    failed = np.flatnonzero(event)
    failed = failed[np.lexsort([order[failed], rank[failed]])]
    when, level, of_failed = order[failed], rank[failed], weight[failed]
    if entry is not None:  # whoever has not yet entered is taken off again
        order[size:] = np.minimum(order[size:], order[:size])
        rank, weight = np.tile(rank, 2), np.append(weight, -weight)
    if not sums_above(order, np.sign(weight), when).any():
        raise ValueError(
            "No record fails while another is at risk, so there is no pair to "
            "compare. Score more records, as with fewer folds."
        )
    pairs = sums_above(order, weight, when)
    discordant = sums_beyond((order, rank), weight, (when, level))
    tied = sums_tied((rank, order), weight, (level, when))
    return float(1 - of_failed @ (discordant + tied / 2) / (of_failed @ pairs))


def _episodes(outcomes: Outcomes) -> tuple[Outcomes, Array]:
    """The stretches on which covariates are constant, and the record of each."""
    if outcomes.path is None:
        return outcomes, np.arange(len(outcomes.time))
    ((_, data),) = outcomes.by_margin(shared=True)
    episodes, record = data.episodes()
    names = "time", "event", "entry", "covariates", "stratum", "offset"
    alone = replace(outcomes, path=None).regroup(record, np.arange(len(record) + 1))
    return replace(alone, **{name: getattr(episodes, name) for name in names}), record


def concordance(observed: Observed) -> float:
    """C of a model's risk scores."""
    episodes, record = _episodes(observed.outcomes.keep(observed.scored))
    risk = observed.fitted.predictor.risk(episodes)
    weight = observed.weight[observed.scored][record]
    return harrell(episodes.time, episodes.event, episodes.entry, weight, risk)
