"""Marshall-Olkin rectangle probabilities, for rows with an interval-censored member.

Given that both outlive their lower ends, either each member fails in its interval by a
shock that the other does not feel there, or one shock falls where the two intervals
overlap. Both chances are positive, so narrow intervals lose no digits:

    P = S(lower ends) [(1 - e^-h1) (1 - e^-h2) + e^(c - h1 - h2) (1 - e^-c)]

Here h_j is the cumulative hazard that member j meets in its interval, given that its
partner outlived its lower end, and c is that of the common shock over the overlap.

The arithmetic also takes complex numbers, whose imaginary parts carry derivatives.
"""

from __future__ import annotations

import numpy as np

from ..._copulas.likelihood_terms import Terms, has_upper_end
from ..._data.hazards import HazardGradient, Hazards
from ..._numerics.derivatives import complex_step
from ..._utils import Array
from .ties import classify

_LEAST = 1e-40  # a probability that stands for 0 where a derivative is needed


def _ramp(z: Array, blur: Array | float) -> Array:
    """max(z, 0), with its corner rounded off over a distance of `blur`."""
    if np.ndim(blur):
        return (z + np.sqrt(z * z + blur * blur)) / 2
    return z * (0.5 + 0.5 * np.sign(z.real))


def _share_below(end: Array, length: Array, blur: Array | float) -> Array:
    """The share of the range from 0 to `length` that lies below `end`."""
    ends = end, end - length
    if np.ndim(blur):
        sizes = [np.sqrt(z * z + blur * blur) for z in ends]
    else:
        sizes = [z * np.sign(z.real) for z in ends]
    return 0.5 + 0.5 * (ends[0] + ends[1]) / (sizes[0] + sizes[1] + _LEAST)


def _survival_and_chance(
    theta: complex, tilt: Array, rows: Hazards, smoothing: float
) -> tuple[Array, Array]:
    """The log survival at the lower ends, and the chance of the rest given that."""
    assert rows.increment is not None
    bounded = has_upper_end(rows._replace(increment=rows.increment.real))
    H, increment = rows.cumulative, np.where(bounded, rows.increment, 0.0)
    # On this scale the common shock reaches both members at one value.
    start, length = tilt[:, None] * H, tilt[:, None] * increment
    blur = smoothing * (start + length).mean(axis=0) + _LEAST if smoothing else 0.0
    lead = start[::-1] - start
    log_survival = theta * (start[1] - _ramp(lead[0], blur)) - H.sum(axis=0)

    # No common shock falls in the part of an interval that the partner outlived.
    spared = _share_below(lead, length, blur)
    hazard = increment - theta * length * spared
    alone = np.where(bounded, -np.expm1(-hazard), 1.0)
    reached = _share_below(lead[0] + length[1], length[0], blur)
    overlap = length[0] * (reached - spared[0])
    overlap = np.where(overlap.real > 0, overlap, 0.0)
    shock = theta * overlap
    together = np.exp(shock - hazard.sum(axis=0)) * -np.expm1(-shock)

    # An exact time before its partner's upper end is an individual shock, or else a
    # common one that the partner's interval holds.
    share = theta * (tilt @ rows.event)
    not_later = classify(rows.failure_order, rows.event).individual.any(axis=0)
    inside = not_later & (rows.failure_order[0] == rows.failure_order[1])
    chance = alone.prod(axis=0) * (1 - share * not_later) + together + share * inside
    return log_survival, chance


def rectangle_log_likelihood(
    theta: float, tilt: Array, rows: Hazards, smoothing: float
) -> Array:
    """The log-likelihood of rows that each have an interval."""
    log_survival, chance = _survival_and_chance(theta, tilt, rows, smoothing)
    with np.errstate(divide="ignore"):  # at theta = 1 some rows are impossible
        return log_survival + np.log(np.maximum(chance, 0.0))


def rectangle_terms(
    theta: float, tilt: Array, rows: Hazards, smoothing: float
) -> Terms:
    """`rectangle_log_likelihood` with its derivatives."""

    def linearized(theta: complex, moved: Hazards) -> Array:
        """Has the derivatives of the log-likelihood, and is finite at a chance of 0."""
        log_survival, chance = _survival_and_chance(theta, tilt, moved, smoothing)
        return log_survival + chance / np.maximum(chance.real, _LEAST)

    def derivative(field: str, unit: Array) -> Array:
        at = getattr(rows, field)
        return complex_step(
            lambda step: linearized(theta, rows._replace(**{field: at + step * unit}))
        )

    d_cumulative, d_increment = (
        np.array([derivative(field, unit) for unit in np.eye(2)[:, :, None]])
        for field in ("cumulative", "increment")
    )
    value = rectangle_log_likelihood(theta, tilt, rows, smoothing)
    d_theta = complex_step(lambda step: linearized(theta + step, rows))
    return Terms(value, [d_theta], HazardGradient(d_cumulative, increment=d_increment))
