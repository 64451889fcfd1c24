"""How a hazard ratio changes with time, and along a covariate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from .._data.outcomes import Outcomes
from .._inference.checks.covariate_effects import continuous
from .._inference.checks.episodes import record_weights
from .._inference.checks.residuals import Residuals, mid_ranks, residuals_of
from .._inference.checks.schoenfeld import (
    SchoenfeldResiduals,
    cox_margins,
    transform_time,
)
from .._inference.fit.result import Result
from .._inference.uncertainty.sandwich import covariance_of
from .._models.unwrap.fitted import unwrap
from .._utils import Array, Index, check_level
from ._axes import get_axes

_REQUEST = "plot_schoenfeld_residuals"
_DEGREE = 3
_CURVE_POINTS = 100
_MAX_POINTS = 5_000


def _position(term: Any, names: list[str], kind: str = "coefficient") -> int:
    if isinstance(term, str) and term in names:
        return names.index(term)
    if isinstance(term, int | np.integer) and 0 <= term < len(names):
        return int(term)
    raise ValueError(
        f"term={term!r} is not a {kind}. Pass its position, or one of {names[:12]}."
    )


def _trend(
    outcomes: Outcomes, where: Index, residuals: Array, along: Array, level: float
) -> tuple[Array, Array, Array]:
    """A grid, a polynomial through the residuals r, and the half-width of its band.

    With the basis B, the least-squares coefficients are c = (B W B')^-1 B W r. Their
    sandwich sums the influences (B W B')^-1 B_i (r_i - c' B_i) within clusters.
    """
    low, high = along.min(), along.max()
    grid = np.linspace(low, high, _CURVE_POINTS)
    degree = min(_DEGREE, len(np.unique(along)) - 1)
    basis, on_grid = (
        legvander(2 * (values - low) / (high - low or 1.0) - 1, degree).T
        for values in (along, grid)
    )
    cluster, by_record = outcomes.cluster[where], record_weights(outcomes, where)
    weight = outcomes.weight_or_ones[cluster] * by_record
    projection = np.linalg.pinv(basis * weight @ basis.T) @ basis
    coefficients = projection @ (weight * residuals)
    errors = residuals - coefficients @ basis
    influence = outcomes.sum_by_cluster(projection * errors * by_record, where)
    variance = np.sum(covariance_of(influence, outcomes) @ on_grid * on_grid, axis=0)
    n_clusters = outcomes.weight_or_ones[np.unique(cluster)].sum()
    quantile = stats.t.ppf((1 + level) / 2, max(n_clusters - 1, 1))
    return grid, coefficients @ on_grid, quantile * np.sqrt(np.maximum(variance, 0.0))


def _draw(
    ax: Any, along: Array, residuals: Array, grid: Array, trend: Array, half: Array
) -> None:
    shown = slice(None, None, -(-len(along) // _MAX_POINTS))
    ax.scatter(along[shown], residuals[shown], s=8, color="0.6", linewidths=0)
    ax.fill_between(grid, trend - half, trend + half, color="C0", alpha=0.25, lw=0)
    ax.plot(grid, trend, color="C0", lw=2)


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
    times = result.outcomes.time[residuals.where]
    along = transform_time(transform, residuals.sample, times)
    # The scaled residuals have the mean b(t) (Grambsch and Therneau 1994).
    grid, trend, half_width = _trend(
        result.outcomes, residuals.where, residuals.values, along, level
    )

    ax = get_axes(ax)
    _draw(ax, along, residuals.values, grid, trend, half_width)
    ax.axhline(residuals.estimate, color="k", linestyle="--", lw=1)
    if transform != "identity":
        ticks = np.linspace(grid[0], grid[-1], 6)
        at_ticks = np.interp(ticks, np.sort(along), np.sort(times))
        ax.set_xticks(ticks, [f"{float(f'{time:.3g}'):g}" for time in at_ticks])
    ax.set_xlabel("Time")
    ax.set_ylabel(f"Log hazard ratio of {names[position]}", parse_math=False)
    return ax


def _by_covariate(result: Result) -> dict[str, tuple[Residuals, Array]]:
    """The residuals and the values of each continuous covariate, by summary's name."""
    margins, covariates = result.model.known_margins, {}
    for one in residuals_of(result, result.outcomes):
        if one.data.covariates is not None:
            names = margins.covariate_names[one.position]
            member = "" if margins.shared else f"[{margins.names[one.position]}]"
            columns = dict(zip(names, one.data.covariates, strict=True))
            for name, values in continuous(columns).items():
                covariates[name + member] = one, values
    return covariates


def plot_martingale_residuals(
    estimator: Any, term: str | int = 0, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Draw the martingale residuals against a continuous covariate.

    A residual is a record's events less those that the model expects. If the effect of
    the covariate is linear, their trend follows the dashed line at 0. Where it lies
    above, the model's hazard is too low. The trend is a cubic in the covariate's ranks,
    and its band allows for the clusters.

    For an interval the residual is its mean given the interval. Under a terminal event
    or the truncation of whole clusters, it allows for the other members through the
    copula. Where covariates change with time, each episode has a residual of its own.
    A frailty model expects the events of a cluster's posterior mean frailty.

    Parameters
    ----------
    estimator : estimator
        A fitted `CopulaRegressor`, `ClusteredSurvivalModel` or `SharedFrailtyModel`, or
        a pipeline or search that ends in one.
    term : str or int, default=0
        A coefficient's name in `summary`, or its position among those of the
        continuous covariates.
    level : float, default=0.95
        The coverage of the band at each value.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With up to 5,000 residuals, and their trend.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula, CopulaRegressor
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_martingale_residuals
    >>> eyes = load_retinopathy()
    >>> model = CopulaRegressor(ClaytonSurvivalCopula(margins="cox"))
    >>> model = model.fit(eyes.covariates[["age"]], eyes.data)
    >>> ax = plot_martingale_residuals(model, "age[treated]", ax=Figure().subplots())
    >>> ax.get_xlabel()
    'age[treated]'
    """
    level, request = check_level(level), "plot_martingale_residuals"
    covariates = _by_covariate(unwrap(estimator).require_result(request))
    if not (names := [*covariates]):
        raise ValueError(
            f"{request} needs a continuous covariate that is no spline or interaction, "
            "in a margin that has converged, and this model has none. Pass a fitted "
            "CopulaRegressor or ClusteredSurvivalModel that has one."
        )
    name = names[_position(term, names, "continuous covariate")]
    residuals, values = covariates[name]
    ranks = mid_ranks(values, residuals.data.frequencies)
    martingale = residuals.martingale()
    # A rare lowest or highest value would lie far from the others' tied ranks.
    along = np.clip(ranks, *np.quantile(ranks, [0.01, 0.99]))
    grid, trend, half_width = _trend(
        residuals.outcomes, residuals.where, martingale, along, level
    )

    ax, at_grid = get_axes(ax), np.interp(grid, np.sort(ranks), np.sort(values))
    _draw(ax, values, martingale, at_grid, trend, half_width)
    ax.axhline(0, color="k", linestyle="--", lw=1)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel("Martingale residual")
    return ax
