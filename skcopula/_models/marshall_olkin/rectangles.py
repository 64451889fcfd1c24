"""The Marshall-Olkin likelihood of rows in which a member lies in an interval.

Given that both outlive their lower ends, either each member fails in its interval by a
shock that the other does not feel there, or one shock falls where the two intervals
overlap. Both chances are positive, so narrow intervals lose no digits.

The arithmetic also takes complex numbers, whose imaginary parts carry derivatives.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._copulas.likelihood_terms import Terms, has_upper_end
from ..._data.hazards import HazardGradient, Hazards
from ..._utils import Array
from .ties import classify

_STEP = 1e-60
_LEAST = 1e-40  # a probability that stands for 0 where a slope is needed


def _ramp(z: Array, blur: Any) -> Array:
    """max(z, 0), with its corner rounded off over a distance of `blur`."""
    if np.ndim(blur):
        return (z + np.sqrt(z * z + blur * blur)) / 2
    return z * (0.5 + 0.5 * np.sign(z.real))


def _share_below(end: Array, width: Array, blur: Any) -> Array:
    """The share of the range from 0 to `width` that lies below `end`."""
    ends = end, end - width
    if np.ndim(blur):
        sizes = [np.sqrt(z * z + blur * blur) for z in ends]
    else:
        sizes = [z * np.sign(z.real) for z in ends]
    return 0.5 + 0.5 * (ends[0] + ends[1]) / (sizes[0] + sizes[1] + _LEAST)


def _survival_and_chance(
    theta: Any, tilt: Array, rows: Hazards, rounding: float
) -> tuple[Array, Array]:
    """The log survival at the lower ends, and the chance of the rest given that."""
    assert rows.increment is not None
    bounded = has_upper_end(rows._replace(increment=rows.increment.real))
    H, width = rows.cumulative, np.where(bounded, rows.increment, 0.0)
    # On this scale the common shock reaches both members at one value.
    start, reach = tilt[:, None] * H, tilt[:, None] * width
    blur = rounding * (start + reach).mean(axis=0) + _LEAST if rounding else 0.0
    lead = start[::-1] - start
    log_survival = theta * (start[1] - _ramp(lead[0], blur)) - H.sum(axis=0)

    # No common shock falls in the part of an interval that the partner outlived.
    spared = _share_below(lead, reach, blur)
    hazard = width - theta * reach * spared
    alone = np.where(bounded, -np.expm1(-hazard), 1.0)
    overlap = reach[0] * (_share_below(lead[0] + reach[1], reach[0], blur) - spared[0])
    overlap = np.where(overlap.real > 0, overlap, 0.0)
    shock = theta * overlap
    together = np.exp(shock - hazard.sum(axis=0)) * -np.expm1(-shock)

    # An exact time before its partner's upper end is a shock of its own, or else a
    # common one that the partner's interval holds.
    share = theta * (tilt @ rows.event)
    not_later = classify(rows.failure_order, rows.event).own.any(axis=0)
    inside = not_later & (rows.failure_order[0] == rows.failure_order[1])
    chance = alone.prod(axis=0) * (1 - share * not_later) + together + share * inside
    return log_survival, chance


def box_value(theta: float, tilt: Array, rows: Hazards, rounding: float) -> Array:
    """The log-likelihood of rows that each have an interval."""
    log_survival, chance = _survival_and_chance(theta, tilt, rows, rounding)
    with np.errstate(divide="ignore"):  # at theta = 1 some rows are impossible
        return log_survival + np.log(np.maximum(chance, 0.0))


def box_terms(theta: float, tilt: Array, rows: Hazards, rounding: float) -> Terms:
    """`box_value` with its derivatives."""
    assert rows.increment is not None

    def slope(theta: Any, moved: Hazards) -> Array:
        log_survival, chance = _survival_and_chance(theta, tilt, moved, rounding)
        rise = log_survival.imag + chance.imag / np.maximum(chance.real, _LEAST)
        return rise / _STEP

    steps = 1j * _STEP * np.eye(2)[:, :, None]
    lower = [rows._replace(cumulative=rows.cumulative + step) for step in steps]
    wider = [rows._replace(increment=rows.increment + step) for step in steps]
    d_lower, d_width = (
        np.array([slope(theta, moved) for moved in both]) for both in (lower, wider)
    )
    return Terms(
        box_value(theta, tilt, rows, rounding),
        [slope(theta + 1j * _STEP, rows)],
        HazardGradient(d_lower, increment=d_width),
    )
