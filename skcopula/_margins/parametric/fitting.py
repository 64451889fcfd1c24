"""Maximise a parametric margin's own likelihood."""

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
    if (pilot := pilot_of(data)) is None:
        return margin
    objective = margin.objective(pilot)
    found = maximize(objective, margin.params, short_step=0.02, max_iter=15)
    sure = np.linalg.eigvalsh(found.information)[0] > 0.5 * pilot.frequencies.mean()
    return (
        margin.with_params(found.point) if found.converged and sure else None
    ) or margin


def maximize_locally(
    margin: ParametricMargin, data: MarginData
) -> ParametricMargin | None:
    """The margin at its maximum, held if that is at infinity; None if it has none."""
    short_step = 0.0
    if len(data.time) > _PILOT_ABOVE:
        short_step = 3e-4  # Newton's method leaves an error of about its square
        with threads(None):  # a pilot has too few rows to gain from them
            margin = _piloted(margin, data)
    unit = 1.0 if data.weight is None else float(data.weight.mean())
    objective = margin.objective(data)
    found = maximize(
        objective, margin.params, tolerance=1e-4 * unit**0.5, short_step=short_step
    )
    best = margin.with_params(found.point) if found.converged else None
    if best is None:
        return None
    directions = divergent_directions(objective, found, unit)
    if directions.shape[1] == len(best.params):
        return None
    return SeparatedMargin.around(best, directions)


def null_log_likelihood(start: ParametricMargin, data: MarginData) -> float:
    """The highest log-likelihood of a margin without covariates; NaN if it has none."""
    best = maximize_locally(start, data)
    return np.nan if best is None else best.log_likelihood(data)
