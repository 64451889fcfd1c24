"""The rectangle probability of a pair under Clayton's copula, without cancellation.

An interval raises the bracket B of the lower ends by x B for one member, and y B for
the other. With a = k + 1/theta for k events, u = (1 + x)^-a and v = (1 + y)^-a, the
corners add up to the lowest one times

    R = 1 - u - v + c = (1 - u)(1 - v) + c (1 - exp(-a W))

where c = (1 + x + y)^-a and W = log(1 + x y / (1 + x + y)). A member without an upper
end has v = 0. No term is negative, however narrow the intervals, and nor are those of

    x dR/dx = a u x / (1 + x) (1 - ((1 + x) / (1 + x + y))^(a + 1))
    dR/da   = (u - c) log(1 + x) + (v - c) log(1 + y) + c W
"""

from __future__ import annotations

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._utils import Array
from ..likelihood_terms import Params, Terms, has_upper_end, increments

# Nearer to independence, the parts of the derivative in theta cancel.
LEAST_THETA = 1e-2
_LARGEST_RISE = 300.0  # of theta H; x y then stays in the range of doubles
_SMALLEST_SHARE = 1e-150


def pair_terms(
    params: Params, block: Hazards, lowest: Terms, share: Array
) -> tuple[Terms, Array]:
    """The terms of pairs, and the mask of those that left the range of doubles.

    `lowest` has the terms of the lower ends, and `share` is exp(theta H) / B.
    """
    (theta,), bounded = params, has_upper_end(block)
    increment = increments(block)
    if not (all_bounded := bounded.all()):
        increment = np.where(bounded, increment, 0.0)
    a = block.event.sum(axis=0) + 1 / theta
    rise = theta * increment
    grown = np.expm1(np.minimum(rise, _LARGEST_RISE))
    x = share * grown
    # Each array has a row for either member, and `[::-1]` gives the partner's.
    alone, both = 1 + x, 1 + x[0] + x[1]
    log_alone = np.log1p(x)
    failed = -np.expm1(-a * log_alone)  # 1 - u
    gap = -np.expm1(-a * np.log1p(x[::-1] / alone))  # 1 - c / u
    if not all_bounded:
        failed, gap = np.where(bounded, failed, 1.0), np.where(bounded[::-1], gap, 1.0)
    u, W = 1 - failed, np.log1p(x[0] * x[1] / both)
    c = u[0] * (1 - gap[0])
    R = failed[0] * failed[1] - c * np.expm1(-a * W)
    lost = (R < _SMALLEST_SHARE) | (np.maximum(*rise) > _LARGEST_RISE)
    R[lost] = 1.0

    # The derivatives of log R, first in the rise of theta H at the upper ends.
    d_rise = (gap + (1 - gap) * x[::-1] / both) * u * share / alone * (a / R)
    d_log_x = d_rise * grown
    d_rise += d_log_x
    d_lower = d_log_x - share * (d_log_x[0] + d_log_x[1])
    d_theta = (block.cumulative * d_lower + increment * d_rise).sum(axis=0)
    d_theta -= ((u * gap * log_alone).sum(axis=0) + c * W) / R / theta**2
    d_lower = lowest.gradient.cumulative + theta * d_lower
    gradient = HazardGradient(d_lower, increment=theta * d_rise)
    value = lowest.value + np.log(R)
    return Terms(value, [lowest.d_params[0] + d_theta], gradient), lost
