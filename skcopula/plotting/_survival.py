"""The data: as pairs of times, and under the fitted survival curves and surfaces."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.size_limits import check_limit
from .._data.wide_format.reader import check_outcomes
from .._inference.nonparametric.product_limit import (
    both_present,
    choose_two,
    dabrowska,
    kaplan_meier,
    product_limit_factors,
)
from .._margins.extrapolation import extrapolating
from .._models.unwrap.fitted import unwrap
from .._utils import Array, check_level
from ._axes import (
    MAX_CURVES,
    MOST_NAMED,
    add_counts,
    add_legend,
    add_legend_above,
    as_list,
    at_risk,
    check_counts,
    draw_band,
    drawstyle,
    get_axes,
    member_label,
    name_axes,
    name_curves,
)
from ._views import MemberView, member_views, pair_view, time_grid


def _check_levels(levels: Any) -> Any:
    values = np.unique(np.asarray(levels))
    is_numeric = values.dtype.kind == "f" and values.size
    if not is_numeric or not (abs(values - 0.5) < 0.5).all():
        raise ValueError(
            f"levels={levels!r} must be survival probabilities strictly between 0 and "
            "1, such as [0.25, 0.5, 0.75]."
        )
    return values


def plot_joint_survival(
    estimator: Any, X: Any, *, members: Any = None, levels: Any = None, ax: Any = None
) -> Any:
    """Plot contours of the fitted joint survival over Dabrowska's estimate.

    Parameters
    ----------
    estimator : fitted estimator
        A model without covariates, a `ClusteredSurvivalModel` or a `SharedFrailtyModel`
        of lifetimes, or a pipeline or search that ends in one.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs, or records. The fit is averaged over their covariates.
    members : pair of int or str, optional
        The two members, if there are more.
    levels : array-like, optional
        The survival probabilities to draw. By default 0.1, 0.2, ..., 0.9.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_joint_survival
    >>> X = load_retinopathy().data
    >>> model = ClaytonSurvivalCopula().fit(X)
    >>> plot_joint_survival(model, X, ax=Figure().subplots()).get_ylabel()
    'Time (untreated)'
    """
    levels = _check_levels(np.arange(1, 10) / 10 if levels is None else levels)
    view = pair_view(estimator, X, members, "plot_joint_survival")
    time, event = view.time, view.event
    surface = dabrowska(time, event)
    # A long tail past the lowest contour would squeeze the rest into a corner.
    ends = []
    margins = surface.survival[1:, 0], surface.survival[0, 1:]
    for times, knots, curve in zip(time, surface.knots, margins, strict=True):
        ends.append(np.append(knots[curve < levels[0] / 2], times.max())[0])
    grid = np.array(np.meshgrid(*np.linspace(0, ends, view.n_points).T))
    points = grid.reshape(2, -1)
    with extrapolating():
        fitted = view.survival(points).reshape(grid.shape[1:])
    observed = surface.survival[surface.cells(points, "right")].reshape(fitted.shape)

    ax, colors = get_axes(ax), [f"C{k % 10}" for k in range(len(levels))]
    ax.contour(*grid, observed, levels, colors=colors, linewidths=0.8, alpha=0.7)
    contours = ax.contour(*grid, fitted, levels, colors=colors, linewidths=2)
    ax.clabel(contours, fmt="%g", fontsize="small")
    (thick,) = ax.plot([], [], color="0.3", linewidth=2)
    (thin,) = ax.plot([], [], color="0.3", linewidth=0.8, alpha=0.7)
    name_axes(ax, view.names)
    add_legend_above(ax, {thick: "fitted", thin: "Dabrowska"})
    return ax


def _observed_curve(view: MemberView, start: float) -> tuple[Array, Array]:
    """The knots and values of the Kaplan-Meier curve of those alive at `start`."""
    if view.entry is None and not start:
        return kaplan_meier(view.time, view.event, view.weight)
    weight = np.ones(len(view.time)) if view.weight is None else view.weight
    knots, factors = product_limit_factors(view.time, view.event, weight, view.entry)
    return knots[knots > start], np.append(1.0, factors[knots > start].cumprod())


def plot_margins(
    estimator: Any,
    X: Any,
    *,
    members: Any = None,
    level: float | None = None,
    at_risk_counts: bool = False,
    ax: Any = None,
) -> Any:
    """Plot each member's fitted survival over its Kaplan-Meier curve.

    With entry times, both are for those alive at the first time at which ten of each
    member are at risk, which the axis names. For start-stop records, the fitted curve
    follows the mean hazard of those at risk at each time, as Kaplan-Meier's does.

    Parameters
    ----------
    estimator : fitted estimator
        A model without covariates, a `ClusteredSurvivalModel` or a `SharedFrailtyModel`
        of lifetimes, or a pipeline or search that ends in one.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs, or records. The fit is averaged over their covariates.
    members : list of int or str, optional
        The members to draw. By default all. Exchangeable members have one curve.
    level : float, optional
        The coverage of a pointwise band around each fitted curve. By default none.
    at_risk_counts : bool, default=False
        Whether to write under the axis how many are at risk just before each tick.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_margins
    >>> X = load_retinopathy().data
    >>> ax = plot_margins(ClaytonSurvivalCopula().fit(X), X, ax=Figure().subplots())
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['treated', 'untreated', 'Kaplan-Meier']
    """
    level = None if level is None else check_level(level)
    views = member_views(estimator, X, "plot_margins")
    if members is not None:
        fitted, names = unwrap(estimator), tuple(view.name for view in views)
        views = [views[fitted.find_member(one, names)] for one in as_list(members)]
    if not views:
        raise ValueError("members is empty. Name a member, or pass None for all.")
    check_limit(len(views), MAX_CURVES, "curves", "Choose some with members=.")
    at_risk_counts = check_counts(at_risk_counts, len(views))
    ax, named = get_axes(ax), {}
    last = max(view.time.max(initial=0) for view in views)
    start = max(view.start for view in views)
    for number, view in enumerate(views):
        end, color = view.time.max(initial=0) or last, f"C{number % 10}"
        end = max(end, start)
        times = time_grid(end, level, start, view.jumps)
        with extrapolating():
            curve, *band = view.survival(times, level)
        style = drawstyle(view.jumps is not None)
        (line,) = ax.plot(times, curve, c=color, lw=2, drawstyle=style)
        named[line] = member_label(view.name)
        if level is not None:
            draw_band(ax, line, band[0], band[1], len(views))
        if view.time.size:
            knots, km = _observed_curve(view, start)
            steps = np.concatenate([[start], knots, [end]]), np.append(km, km[-1])
            ax.step(*steps, where="post", color=color, linewidth=0.9, alpha=0.8)
    (key,) = ax.plot([], [], color="0.3", linewidth=0.9)
    name = f"Survival from time {start:.6g}" if start else "Survival"
    ax.set(xlabel="Time", ylim=(0, 1.02))
    name_curves(ax, name, level)
    add_legend(ax, (named if len(views) <= MOST_NAMED else {}) | {key: "Kaplan-Meier"})
    if at_risk_counts:
        counters = [at_risk(view.time, view.frequency, view.entry) for view in views]
        add_counts(ax, named, counters)
    return ax


def plot_pairs(X: Any, *, members: Any = None, ax: Any = None) -> Any:
    """Plot two members' times. A triangle points to where a censored time lies.

    Parameters
    ----------
    X : array-like of shape (n, 2d)
        (time, event) pairs. Rows that lack one of the two members are left out.
    members : pair of int or str, optional
        The two members, if there are more.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_pairs
    >>> plot_pairs(load_retinopathy().data, ax=Figure().subplots()).get_xlabel()
    'Time (treated)'
    """
    wide = check_outcomes(X).wide("plot_pairs")
    members = choose_two(members, wide.names)
    time, event = both_present(wide, members)
    first, second = (member_label(wide.names[j]) for j in members)
    ax, labels = get_axes(ax), {}
    style = {"s": 22 if time.shape[1] < 1_000 else 5, "alpha": 0.75}
    for rows, label, marker, color in (
        (event[0] & event[1], "both events", "o", "C0"),
        (~event[0] & event[1], f"{first} censored", ">", "C1"),
        (event[0] & ~event[1], f"{second} censored", "^", "C2"),
        (~event[0] & ~event[1], "both censored", "x", "0.4"),
    ):
        if rows.any():
            points = ax.scatter(*time[:, rows], color=color, marker=marker, **style)
            labels[points] = f"{label} ({rows.sum():,})"
    name_axes(ax, [wide.names[j] for j in members])
    add_legend_above(ax, labels)
    return ax
