"""The gradient of a frailty model's conditional survival in Cox's baselines.

With a cluster's events N and hazards H, and a record's further hazard F,

    log S = g(N, H + F) - g(N, H),    dg/dH_k = -exp(g(N + e_k, H) - g(N, H))

where g is the frailty's `log_moment`, and e_k is one more event of process k.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix, diags

from ..._data.outcomes import Outcomes
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._margins.perturbation import BaselineJacobian
from ..._utils import Array, chunks
from ..uncertainty.baseline_gradients import Points, Rows
from .model import FrailtyModel

_ROW_COST = 16  # for `chunks`, as a row reads all the knots that its cluster does


def _mean_rates(model: FrailtyModel, events: Array, hazard: Array) -> Array:
    """(K, m): -dg/dH_k, the posterior means of the factors on the hazards."""
    params, more = model.dependence.values, np.eye(len(events))[:, :, None]
    above = [model.frailty.log_moment(params, events + one, hazard) for one in more]
    return np.exp(above - model.frailty.log_moment(params, events, hazard))


def _of_sums(
    model: FrailtyModel, outcomes: Outcomes, jacobian: BaselineJacobian
) -> list[csr_matrix]:
    """For each process, the (n, points) derivatives of the clusters' H."""
    records, time = np.arange(len(outcomes.time)), outcomes.time
    spared = np.zeros(len(time))
    serving = model.known_margins.serving(outcomes)
    for shares, (margin, where, data) in zip(model.spared, serving, strict=False):
        if isinstance(margin, NonparametricMargin) and len(data.time):
            spared[where] = data.event * shares[margin.time_index(data)]
    by_record = diags(1 - spared) @ jacobian.at(records, time)
    by_record += diags(spared) @ jacobian.at(records, np.nextafter(time, 0.0))
    if (entry := outcomes.entry) is not None:  # a truncating entry's hazard counts
        truncates = False if outcomes.truncates is None else outcomes.truncates
        by_record -= jacobian.at(records, np.where(truncates, 0.0, entry))
    process, places = model.process_of(outcomes), (outcomes.cluster, records)
    shape = outcomes.n_clusters, len(records)
    return [
        csr_matrix((1.0 * (process == k), places), shape) @ by_record
        for k in range(model.n_processes)
    ]


def frailty_gradient(
    model: FrailtyModel, outcomes: Outcomes, asked: Array, times: Array, points: Points
) -> Rows | None:
    """That of `FrailtyModel.conditional_survival`, at (k,) times."""
    events, hazard = model.shown(outcomes)
    if (hazard != model.sums(outcomes).survived).any():  # read between the jumps
        return None
    waiting, margins = asked & ~outcomes.event, model.known_margins
    further = model.conditional_hazards(outcomes, waiting, times)
    further -= margins.cumulative_hazard(outcomes)[waiting]
    steps, live = np.nonzero((further > 0) & (further < np.inf))
    further, records = further[steps, live], np.flatnonzero(waiting)[live]
    answers = (asked.cumsum() - 1)[records] * len(times) + steps
    jacobian = BaselineJacobian(margins, points, outcomes)
    of_sums, before = _of_sums(model, outcomes, jacobian), np.zeros(hazard.shape)
    # Without any hazard a stable frailty has no mean, but then H reads no knot either.
    exposed = hazard.any(axis=0)
    before[:, exposed] = _mean_rates(model, events[:, exposed], hazard[:, exposed])
    in_process = model.process_of(outcomes) == np.arange(len(hazard))[:, None]

    def rows(part: slice) -> tuple[Array, csr_matrix]:
        record = records[part]
        cluster, chosen = outcomes.cluster[record], in_process[:, record]
        reached = hazard[:, cluster] + chosen * further[part]
        after = _mean_rates(model, events[:, cluster], reached)
        of_further = jacobian.at(record, times[steps[part]])
        of_further -= jacobian.at(record, outcomes.time[record])
        total = diags(-(after * chosen).sum(axis=0)) @ of_further
        for fall, of_sum in zip(before[:, cluster] - after, of_sums, strict=True):
            total += diags(fall) @ of_sum[cluster]
        return answers[part], total

    return map(rows, chunks(len(records), _ROW_COST))
