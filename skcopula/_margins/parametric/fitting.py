"""Maximise the likelihood of a parametric margin alone, by Newton-Raphson."""

from __future__ import annotations

import numpy as np

from ..._data.outcomes import MarginData
from ..._numerics.optimize import maximize
from ..._threads import threads
from ..base import ParametricMargin
from .separation import SeparatedMargin, divergent_directions

# Larger samples start from the fit to every 17th observation. A prime stride meets
# every member of a shared margin.
_PILOT_ABOVE, _PILOT_STRIDE = 20_000, 17


def pilot_of(data: MarginData) -> MarginData | None:
    """The part of a large sample that gives a first guess, if it says enough."""
    if len(data.time) <= _PILOT_ABOVE:
        return None
    pilot = data.take(slice(None, None, _PILOT_STRIDE))
    varied = pilot.time.max() > 1.001 * pilot.time.min()
    return pilot if varied and np.count_nonzero(pilot.failed) > 100 else None


def _piloted(margin: ParametricMargin, data: MarginData) -> ParametricMargin:
    """The margin fitted to a pilot sample, if that fit is well determined."""
    if (pilot := pilot_of(data)) is None:
        return margin
    objective = margin.objective(pilot)
    optimum = maximize(objective, margin.params, short_step=0.02, max_iter=15)
    sure = np.linalg.eigvalsh(optimum.information)[0] > 0.5 * pilot.frequencies.mean()
    if not (optimum.converged and sure):
        return margin
    return margin.with_params(optimum.point) or margin


def maximize_locally(
    margin: ParametricMargin, data: MarginData
) -> ParametricMargin | None:
    """The margin at its maximum, or under separation far towards it; else None."""
    short_step = 0.0
    if len(data.time) > _PILOT_ABOVE:
        short_step = 3e-4  # Newton's method leaves an error of about its square
        with threads(None):  # a pilot has too few rows to gain from them
            margin = _piloted(margin, data)
    unit = 1.0 if data.weight is None else float(data.weight.mean())
    objective = margin.objective(data)
    optimum = maximize(
        objective, margin.params, tolerance=1e-4 * unit**0.5, short_step=short_step
    )
    best = margin.with_params(optimum.point) if optimum.converged else None
    if best is None:
        return None
    directions = divergent_directions(objective, optimum, unit)
    if directions.shape[1] == len(best.params):
        return None
    return SeparatedMargin.around(best, directions)
