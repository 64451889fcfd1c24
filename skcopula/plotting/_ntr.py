"""Plots of a fitted NTRLevyCopula."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._data.parse.arguments import check_member, check_timeline
from .._data.size_limits import check_size
from .._models.ntr.estimator import NTRLevyCopula
from .._models.ntr.process.risk_table import RiskTable
from .._models.ntr.shared.queries import Queries
from .._models.unwrap.fitted import FittedModel, unwrap
from .._utils import Array
from ._axes import add_counts, as_list, check_counts, draw_curves, draw_forest, get_axes

_GRID_SIZE = 200
_MOST_ROWS_NAMED = 60


def _unwrap_ntr(estimator: Any, request: str) -> FittedModel:
    """The NTR model inside a fitted estimator, or an error that names the request."""
    model = unwrap(estimator).estimator
    model = getattr(model, "copula_", model)
    if not isinstance(model, NTRLevyCopula):
        raise ValueError(
            f"{request} needs an NTRLevyCopula, not {type(model).__name__}. For a "
            "parametric model, use plot_margins."
        )
    return FittedModel([], model)


def _read_groups(names: tuple[str, ...], members: Any) -> tuple[list[int], list[str]]:
    """The positions of the groups to show, and their labels."""
    if members is None:
        groups = list(range(len(names)))
    else:
        groups = [check_member(member, names) for member in as_list(members)]
    if not groups:
        raise ValueError("members is empty. Name a group, or pass None for all.")
    shown = (names[group] for group in groups)
    return groups, [f"group {name}" if name.isdigit() else name for name in shown]


def _default_times(table: RiskTable) -> Array:
    """An even grid, and both sides of each step if the steps are few enough to see."""
    if not len(table.count):
        raise ValueError("The model was fitted without data, so pass times.")
    grid = np.linspace(0, table.time.max(), _GRID_SIZE)
    steps = np.unique(table.time[table.event])
    if len(steps) > _GRID_SIZE:
        return grid
    return np.unique(np.concatenate([grid, steps, steps * (1 - 1e-6)]))


def plot_survival_bands(
    estimator: Any,
    times: Any = None,
    *,
    level: float = 0.95,
    members: Any = None,
    at_risk_counts: bool = False,
    n_draws: int = 2000,
    random_state: Any = None,
    ax: Any = None,
) -> Any:
    """Plot each group's mean survival curve with its pointwise credible band.

    With covariates, the curves are those at their means in the training data. For other
    patients, or a whole case mix, use ``model.predict_distribution(records).plot()``.

    Parameters
    ----------
    estimator : NTRLevyCopula
        A fitted model, or a pipeline, search or `ClusteredSurvivalModel` of one.
    times : array-like of shape (k,), optional
        Where to evaluate the curves. By default, over the range of the training data.
    level : float, default=0.95
        The posterior probability of the band at each time.
    members : int, str or list of them, optional
        The groups to show, by position or name. By default all. Up to ten are named
        in a legend.
    at_risk_counts : bool, default=False
        Whether to write under the axis how many of each group are at risk just before
        each tick. It takes up to ten groups.
    n_draws : int, default=2000
        The number of posterior draws behind the bands.
    random_state : int, Generator or RandomState, optional
        The seed. The default is the estimator's.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import NTRLevyCopula
    >>> from skcopula.plotting import plot_survival_bands
    >>> X = [[5, 1, 7, 1], [8, 0, 3, 1], [12, 1, 9, 0], [2, 1, None, None]]
    >>> model = NTRLevyCopula(sigma=0.3, theta="1/sigma").fit(X)
    >>> len(plot_survival_bands(model, n_draws=200, ax=Figure().subplots()).lines)
    2
    """
    posterior = _unwrap_ntr(estimator, "plot_survival_bands")
    groups, labels = _read_groups(posterior.member_names, members)
    at_risk_counts = check_counts(at_risk_counts, len(groups))
    predictor = posterior.predictor
    table = predictor.curves().table
    grid = _default_times(table) if times is None else np.sort(check_timeline(times))
    check_size(len(groups) * len(grid), "The table of times")
    queries = Queries.marginal(np.array(groups)[:, None], grid)
    band = predictor.credible_interval(queries, level, n_draws, True, random_state)
    mean = np.exp(predictor.curves().log_survival(queries, np.ones(queries.n_queries)))
    values = np.reshape([mean, *band], (3, len(groups), len(grid)))

    ax = get_axes(ax)
    name = "Survival" + " at the mean covariates" * (predictor.regression is not None)
    named = draw_curves(ax, grid, values, labels, name, level)
    if at_risk_counts:
        add_counts(ax, named, [partial(table.at_risk, group) for group in groups])
    return ax


def plot_groups(
    estimator: Any, *, level: float = 0.95, members: Any = None, ax: Any = None
) -> Any:
    """Draw a forest plot of the groups' hazard ratios to the typical group.

    It shows the numbers of the model's `summary`, with the highest hazard at the top.
    They are adjusted for any covariates.

    Parameters
    ----------
    estimator : NTRLevyCopula
        A fitted model, or a pipeline, search or `ClusteredSurvivalModel` of one.
    level : float, default=0.95
        The coverage of each interval, taken alone.
    members : int, str or list of them, optional
        The groups to show, by position or name. By default all. Up to 60 are named,
        with their events and sizes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import NTRLevyCopula
    >>> from skcopula.datasets import load_lung
    >>> from skcopula.plotting import plot_groups
    >>> model = NTRLevyCopula().fit(load_lung().data)
    >>> len(plot_groups(model, ax=Figure().subplots()).get_yticklabels())
    18
    """
    posterior = _unwrap_ntr(estimator, "plot_groups")
    groups, labels = _read_groups(posterior.member_names, members)
    table = posterior.estimator.summary(level).iloc[groups].set_axis(labels)
    table = table.sort_values("hazard_ratio", kind="stable")
    ratio, lower, upper = ratios = table.filter(like="hazard_ratio").to_numpy().T
    is_named = len(table) <= _MOST_ROWS_NAMED

    ax = get_axes(ax, height=max(1.2 + 0.22 * len(table), 2.5) if is_named else None)
    draw_forest(ax, ratios, 1 if is_named else 0.2, markersize=5 if is_named else 1)
    ax.xaxis.set_major_formatter("{x:g}")
    # A group without events has an interval to nearly 0, which must not set the scale.
    low = max(min(lower.min(), 1), min(ratio.min(), 1) / 30)
    high = min(max(upper.max(), 1), max(ratio.max(), 1) * 30)
    kind = "Hazard" if posterior.predictor.regression is None else "Adjusted hazard"
    ax.set(
        xlim=(low / 1.15, high * 1.15),
        xlabel=f"{kind} ratio to the typical group, with {100 * level:g}% interval",
        ylabel="Group (events / size)" if is_named else "Groups, by rank",
    )
    if is_named:
        counts = zip(table.index, table["events"], table["size"], strict=True)
        names = [f"{label} ({events:,} / {size:,})" for label, events, size in counts]
        ax.set_yticks(np.arange(len(table)), names, parse_math=False)
    return ax


def plot_trace(estimator: Any, parameter: str = "sigma", *, ax: Any = None) -> Any:
    """Plot one parameter's MCMC draws in order.

    Parameters
    ----------
    estimator : NTRLevyCopula
        A model fitted with ``inference="mcmc"``, or a pipeline or search that ends in
        one.
    parameter : str, default="sigma"
        A column of its `trace_`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import NTRLevyCopula
    >>> from skcopula.plotting import plot_trace
    >>> model = NTRLevyCopula(sigma=0.3, inference="mcmc", n_iter=50, random_state=0)
    >>> model = model.fit([[5, 1], [8, 0], [12, 1], [2, 1]])
    >>> plot_trace(model, "A", ax=Figure().subplots()).get_ylabel()
    'A'
    """
    model = _unwrap_ntr(estimator, "plot_trace").estimator
    if not hasattr(model, "trace_"):
        raise ValueError("Quadrature leaves no trace. Fit with inference='mcmc'.")
    columns = list(model.trace_.columns)
    if parameter not in columns:
        raise ValueError(
            f"parameter={parameter!r} is not known. Use one of {columns[:10]}."
        )
    ax, draws = get_axes(ax), model.trace_[parameter].to_numpy()
    ax.plot(np.arange(1, len(draws) + 1), draws, linewidth=0.7)
    title = "held fixed"
    if parameter in model.acceptance_rate_:
        title = (
            f"acceptance {model.acceptance_rate_[parameter]:.1%}, effective sample "
            f"size {model.effective_sample_size_[parameter]:.0f}"
        )
    ax.set_xlabel("Iteration")
    ax.set_ylabel(parameter, parse_math=False)
    ax.set_title(title, fontsize="medium")
    return ax
