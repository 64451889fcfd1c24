"""The partial jackknife, for estimates that rest on a few of many clusters.

Only the clusters that hold much of such an estimate's variance are left out in turn.
Without any other cluster, the estimate would move by its influence, to first order. So

    V = sum_(left out) (psi_(i) - psi) (psi_(i) - psi)' + sum_(others) IF_i IF_i'

Sources: Jaeckel (1972) for the influence as an infinitesimal jackknife; MacKinnon,
Nielsen and Webb (2023) for the jackknife of unequal clusters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._utils import Array
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from .effective_clusters import EffectiveClusters
from .jackknife import LeaveOneOut, leave_one_out, theta_scale
from .refits import Refits, margin_covariances
from .sandwich import blank, covariance_of, propagate, weighted_products
from .working_scale import has_far_origin, on_all_working, with_working, working_shifts

METHOD = "partial jackknife"
_LEAST_SHARE = 0.01  # below this, the influence is within 2% of the refit's change
# The refits are limited by the records that they read in all.
_FEWEST_REFITS, _MOST_REFITS, _MOST_RECORDS = 8, 40, 400_000


class PartialJackknife(NamedTuple):
    """The fits that each lack one of the weightiest clusters."""

    left_out: LeaveOneOut
    others: Array  # (n,) the mask of the clusters that enter by their influence


def leave_weightiest_out(result: Result, share: Array) -> PartialJackknife:
    most = _MOST_RECORDS // len(result.outcomes.time)
    most = int(np.clip(most, _FEWEST_REFITS, _MOST_REFITS))
    # Clusters of equal share go together, so that their order has no say.
    next_largest = np.sort(share)[-most - 1] if len(share) > most else 0.0
    chosen = np.flatnonzero(share > max(next_largest * (1 + 1e-6), _LEAST_SHARE))
    left_out = leave_one_out(result, chosen)
    others = np.ones(len(share), dtype=bool)
    others[left_out.clusters] = False
    return PartialJackknife(left_out, others)


def partial_uncertainty(
    result: Result, jackknife: PartialJackknife, effective: EffectiveClusters
) -> Uncertainty:
    (left_out, others), outcomes = jackknife, result.outcomes
    parameters, jacobians = result.parameters(), result.jacobians()
    influence, counts = (
        result.estimating_equations().influence(),
        left_out.refits.counts,
    )
    unknown = np.isnan(covariance_of(influence, outcomes).diagonal())
    of_others = blank(weighted_products(influence * others, outcomes), unknown)
    changes = left_out.estimates - parameters.linked
    covariance = propagate(jacobians.reported, of_others) + changes.T * counts @ changes
    covariance = blank(covariance, jacobians.on_boundary)
    scale = None
    if effective.scarce[:1].any() and result.free[:1].any():
        weight = outcomes.weight_or_ones
        unit = weight if outcomes.sampling else 1.0
        linear = unit * (jacobians.reported[0] @ np.nan_to_num(influence))
        thetas = np.maximum(parameters.linked[0] - linear, 0.0)
        thetas[left_out.clusters] = left_out.estimates[:, 0]
        copies = np.round(weight / unit)
        everyone = Refits([], copies, float(copies.sum()) - 1)
        scale = theta_scale(result, everyone, thetas, effective.size)
    by_margin = margin_covariances(result.model, covariance)
    uncertainty = Uncertainty(covariance, METHOD, by_margin, theta_scale=scale)
    if not has_far_origin(result):
        return uncertainty
    shifts = working_shifts(result, left_out.estimates)
    working = on_all_working(result, of_others) + shifts.T * counts @ shifts
    return with_working(result, uncertainty, working)
