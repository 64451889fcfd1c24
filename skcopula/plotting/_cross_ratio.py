"""How much one member's failure raises the other's hazard, over time."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.size_limits import check_limit
from .._inference.uncertainty.replicates import quietly
from .._models.unwrap.fitted import FittedModel, unwrap
from .._utils import Array
from ._axes import MAX_CURVES, draw_curves, get_axes
from ._views import Curves, follow_up_grid, jump_times, predict_curves, time_grid


def _predictor(fitted: FittedModel, X: Any, members: Any) -> Curves:
    predict = partial(fitted.estimator.predict_cross_ratio, members=members)
    if not (fitted.has_covariates or fitted.has_records):
        if X is not None:
            raise ValueError(
                "A model without covariates has one cross-ratio for all rows. Leave X "
                "out, and pass any times as times=."
            )
        return predict
    if X is None:
        raise ValueError(
            "Pass X: the covariates or the records of the pairs whose curves you want."
        )
    return partial(predict, fitted.prepare(X))


def _default_times(fitted: FittedModel, predict: Curves, level: Any) -> Array:
    """The follow-up that the members share, less its ends if they have no ratio."""
    members = range(len(fitted.joint_model.known_margins.names)) or [None]
    grids = [follow_up_grid(fitted, member, level) for member in members]
    times = min(grids, key=lambda grid: grid[-1])
    times = time_grid(times[-1], level, jumps=jump_times(fitted, None))
    with quietly():
        known = ~np.isnan(np.atleast_2d(predict(times))).all(axis=0)
    return times[known] if known.any() else times


def plot_cross_ratio(
    estimator: Any,
    X: Any = None,
    *,
    members: Any = None,
    times: Any = None,
    partner_time: float | None = None,
    level: float | None = None,
    ax: Any = None,
) -> Any:
    """Plot the factor by which one member's failure raises the other's hazard.

    The curve's shape is that of the fitted family, and is no check of it.

    Parameters
    ----------
    estimator : fitted estimator
        A parametric copula or frailty model, or a pipeline or search that ends in one.
    X : array-like or table, optional
        A regressor's covariates, or the records of some pairs. Each gets a curve.
    members : pair of int or str, optional
        The two members' positions or names. It is needed if there are more.
    times : array-like of shape (k,), optional
        Where to evaluate. By default over the follow-up that all members share.
    partner_time : float, optional
        The time at which the second member fails, while the first one's runs along the
        axis. By default both have the same time.
    level : float, optional
        The coverage of a pointwise band around each curve. By default none.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Their scale is logarithmic, with a line at independence.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import FrankCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_cross_ratio
    >>> model = FrankCopula().fit(load_retinopathy().data)
    >>> plot_cross_ratio(model, level=0.95, ax=Figure().subplots()).get_ylabel()
    'Cross-ratio, with 95% band'
    """
    fitted = unwrap(estimator)
    if not fitted.is_parametric:
        raise ValueError(
            "The NTR model relates groups, and no member's failure changes another's "
            "hazard. Use a parametric copula, or plot_groups."
        )
    if np.iterable(partner_time):
        raise ValueError("partner_time is one time. Call once for each, with one ax.")
    of_pairs = _predictor(fitted, X, members)

    def predict(grid: Array, level: float | None = None) -> Any:
        if partner_time is not None:
            grid = np.column_stack([grid, np.full(len(grid), partner_time)])
        return of_pairs(grid, level=level)

    with quietly():
        first = predict(np.ones(1))
    check_limit(len(first), MAX_CURVES, "curves", "Pass a few pairs.")
    if times is None:
        times = _default_times(fitted, predict, level)
    times, predicted = predict_curves(fitted, predict, None, times, level)
    if isinstance(first, pd.DataFrame):
        labels = [f"cluster {cluster}" for cluster in first.index]
    elif X is None:
        labels = [fitted.joint_model.copula.name]
    else:
        labels = [f"row {row}" for row in getattr(X, "axes", [range(len(first))])[0]]
    if partner_time is not None:
        labels = [f"{label}, partner fails at {partner_time:g}" for label in labels]
    shape = (len(labels), -1) if level is None else (3, len(labels), -1)
    ax, curves = get_axes(ax), np.reshape(np.array(predicted), shape)
    ax.set_yscale("linear")  # an earlier call may have drawn here
    steps = jump_times(fitted, None) is not None
    draw_curves(ax, times, curves, labels, "Cross-ratio", level, steps)
    ax.axhline(1, color="0.5", linewidth=0.8)
    _use_ratio_scale(ax)
    return ax


def _use_ratio_scale(ax: Any) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_ylim(0.5, 2, auto=True)  # a probability's limits start at 0
    ax.set_yscale("log")
    ax.autoscale(axis="y")
    low, high = ax.get_ylim()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 20 * low else (1, 2, 5)
    ax.yaxis.set_major_locator(LogLocator(subs=steps if high < 1e3 * low else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
