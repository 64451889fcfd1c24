"""Predicted chances of failure against those that were observed."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.scoring.calibration import calibration
from .._models.scoring.landmark import Cohort, check_times
from .._models.scoring.observed import observe
from .._utils import check_count, check_level
from ._axes import get_axes


def plot_calibration(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    time: Any,
    landmark: Any = None,
    n_groups: int = 5,
    level: float | None = 0.95,
    ax: Any = None,
) -> Any:
    """Plot the observed against the predicted chance of failing by a time.

    The records are put in groups of predicted risk. Each point is a group's mean
    prediction and one less its Kaplan-Meier estimate, whose interval allows for the
    clusters. The points of a calibrated model lie on the diagonal. Use data that the
    fit did not see.

    Parameters
    ----------
    estimator : fitted estimator
        Any survival model, or a pipeline or search that ends in one.
    X, y : array-like
        As in `skcopula.metrics.brier_score`, which judges the same records.
    time : float
        The time by which failure is predicted, counted from the origin.
    landmark : float, optional
        Judge those still at risk then, given their clusters' histories up to then.
    n_groups : int, default=5
        The most groups, of about equal size. Equal predictions stay in one group.
    level : float or None, default=0.95
        The confidence level. None draws no intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, whose first line holds the points.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_calibration
    >>> X = load_retinopathy().data
    >>> model = ClaytonSurvivalCopula().fit(X[::2])
    >>> ax = plot_calibration(model, X[1::2], time=36, ax=Figure().subplots())
    >>> ax.lines[0].get_xydata().round(2).tolist()
    [[0.22, 0.27], [0.45, 0.43]]
    """
    request, n_groups = "plot_calibration", check_count(n_groups, "n_groups")
    confidence = 0.95 if level is None else check_level(level)
    if np.size(time) != 1:
        raise ValueError("time must be one time. Draw a panel for each.")
    observed = observe(estimator, X, y, request)
    (time,), landmark = check_times(time, landmark, observed.fitted.estimator)
    cohort = Cohort.of(observed, landmark, request)
    predicted, failing, lower, upper = calibration(cohort, time, n_groups, confidence)

    ax = get_axes(ax)
    (points,) = ax.plot(predicted, failing, "o", zorder=3, clip_on=False)
    label = "Observed (Kaplan-Meier)"
    if level is not None:
        ax.vlines(predicted, lower, upper, points.get_color())
        label += f", with {100 * level:g}% interval"
    ax.axline((0, 0), (1e-9, 1e-9), color="0.5", linewidth=0.8)
    top = min(1.05 * max(ax.dataLim.x1, ax.dataLim.y1, 1e-6), 1.0)
    since = "" if landmark is None else f", if at risk at {landmark:g}"
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal", ylabel=label)
    ax.set_xlabel(f"Predicted chance of failure by {time:g}{since}")
    return ax
