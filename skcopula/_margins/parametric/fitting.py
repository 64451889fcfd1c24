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


def maximize_locally(
    margin: ParametricMargin, data: MarginData
) -> ParametricMargin | None:
    """The margin at its maximum, or under separation far towards it; else None."""
    # Newton's method leaves an error of about the square of its last step.
    short_step = 3e-4 if len(data.time) > _PILOT_ABOVE else 0.0
    if (pilot := pilot_of(data)) is not None:
        with threads(None):  # a pilot has too few rows to gain from them
            objective = margin.objective(pilot)
            guess = maximize(objective, margin.params, short_step=0.02, max_iter=15)
        least_information = np.linalg.eigvalsh(guess.information)[0]
        if guess.converged and least_information > 0.5 * pilot.frequencies.mean():
            margin = margin.with_params(guess.point) or margin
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
