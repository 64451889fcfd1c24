"""How a hazard ratio changes with time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from .._inference.checks.schoenfeld import (
    SchoenfeldResiduals,
    cox_margins,
    transform_time,
)
from .._inference.uncertainty.sandwich import covariance_of
from .._models.unwrap.fitted import unwrap
from .._utils import Array, check_level
from ._axes import get_axes

_REQUEST = "plot_schoenfeld_residuals"
_DEGREE = 3
_CURVE_POINTS = 100
_MAX_POINTS = 5_000


def _position(term: Any, names: list[str]) -> int:
    if isinstance(term, str) and term in names:
        return names.index(term)
    if isinstance(term, int | np.integer) and 0 <= term < len(names):
        return int(term)
    raise ValueError(
        f"term={term!r} is not a coefficient. Pass its position, or one of "
        f"{names[:12]}."
    )


def _trend(
    residuals: SchoenfeldResiduals, along: Array, level: float
) -> tuple[Array, Array, Array]:
    """A grid, a polynomial through the residuals r, and the half-width of its band.

    The scaled residuals have the mean b(t) (Grambsch and Therneau 1994). With the basis
    B, the least-squares coefficients are c = (B W B')^-1 B W r. Their sandwich
    covariance sums the influences (B W B')^-1 B_i (r_i - c' B_i) within clusters.
    """
    events, low, high = residuals.events, along.min(), along.max()
    grid = np.linspace(low, high, _CURVE_POINTS)
    degree = min(_DEGREE, len(np.unique(along)) - 1)
    basis, on_grid = (
        legvander(2 * (values - low) / (high - low or 1.0) - 1, degree).T
        for values in (along, grid)
    )
    weight = 1.0 if events.weight is None else events.weight[events.cluster]
    projection = np.linalg.pinv(basis * weight @ basis.T) @ basis
    coefficients = projection @ (weight * residuals.values)
    errors = residuals.values - coefficients @ basis
    influence = events.sum_by_cluster(projection * errors)
    variance = np.sum(covariance_of(influence, events) @ on_grid * on_grid, axis=0)
    quantile = stats.t.ppf((1 + level) / 2, max(events.total_weight - 1, 1))
    return grid, coefficients @ on_grid, quantile * np.sqrt(np.maximum(variance, 0.0))


def plot_schoenfeld_residuals(
    estimator: Any,
    term: str | int = 0,
    *,
    transform: str = "km",
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw one coefficient's scaled Schoenfeld residuals against time.

    Their trend, a cubic, estimates the log hazard ratio at each time. Under
    proportional hazards it follows the dashed line, which is Cox's estimate. The band
    allows for the clusters.

    Parameters
    ----------
    estimator : estimator
        As in `skcopula.diagnostics.proportional_hazards_test`.
    term : str or int, default=0
        A coefficient's name in `summary`, or its position among the coefficients.
    transform : {"km", "identity", "log"}, default="km"
        The scale of the time axis, as in the test.
    level : float, default=0.95
        The coverage of the band at each time.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With up to 5,000 residuals, their trend and the constant estimate.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula, CopulaRegressor
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_schoenfeld_residuals
    >>> eyes = load_retinopathy()
    >>> model = CopulaRegressor(ClaytonSurvivalCopula(margins="cox"))
    >>> model = model.fit(eyes.covariates[["age"]], eyes.data)
    >>> ax = plot_schoenfeld_residuals(model, "age[treated]", ax=Figure().subplots())
    >>> ax.get_ylabel()
    'Log hazard ratio of age[treated]'
    """
    level, result = check_level(level), unwrap(estimator).require_result(_REQUEST)
    margins = cox_margins(result, _REQUEST)
    names = margins.parameters().names
    position = _position(term, names)
    residuals = SchoenfeldResiduals.of(margins, result.outcomes, position)
    times = residuals.events.time
    along = transform_time(transform, residuals.sample, times)
    grid, trend, half_width = _trend(residuals, along, level)

    ax, shown = get_axes(ax), slice(None, None, -(-len(times) // _MAX_POINTS))
    ax.scatter(along[shown], residuals.values[shown], s=8, color="0.6", linewidths=0)
    lower, upper = trend - half_width, trend + half_width
    ax.fill_between(grid, lower, upper, color="C0", alpha=0.25, lw=0)
    ax.plot(grid, trend, color="C0", lw=2)
    ax.axhline(residuals.estimate, color="k", linestyle="--", lw=1)
    if transform != "identity":
        ticks = np.linspace(grid[0], grid[-1], 6)
        at_ticks = np.interp(ticks, np.sort(along), np.sort(times))
        ax.set_xticks(ticks, [f"{float(f'{time:.3g}'):g}" for time in at_ticks])
    ax.set_xlabel("Time")
    ax.set_ylabel(f"Log hazard ratio of {names[position]}", parse_math=False)
    return ax
