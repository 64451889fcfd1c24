"""The clusters of a frailty model, ranked from the most robust to the frailest."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.unwrap.fitted import unwrap
from .._utils import check_level
from ._axes import get_axes

_MOST_LABELS = 50
_MOST_DRAWN = 2_000
# The axis leaves out what lies further than this factor from the estimates.
_REACH = 50.0


def plot_frailties(
    estimator: Any,
    records: Any,
    *,
    level: float | None = 0.95,
    errors: str = "auto",
    ax: Any = None,
) -> Any:
    """Plot the clusters' frailties in their order, with their intervals.

    Clusters whose interval leaves out 1 have a colour of their own. The ranks are far
    less certain than they look wherever the intervals overlap.

    Parameters
    ----------
    estimator : fitted estimator
        A `SharedFrailtyModel`, or a pipeline or search that ends in one.
    records : table
        As in its `predict_frailty`. Up to 50 clusters are named. Of more than 2,000,
        so many are drawn, at evenly spaced ranks.
    level : float or None, default=0.95
        The chance that an interval holds its cluster's frailty. None draws none.
    errors : str, default="auto"
        How the uncertainty of the estimates is found, as in `summary`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with the frailest cluster at the top. An infinite estimate, as a
        stable frailty has without any exposure, is drawn as its interval alone.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import SharedFrailtyModel
    >>> from skcopula.datasets import load_kidney
    >>> from skcopula.plotting import plot_frailties
    >>> records = load_kidney().frame
    >>> model = SharedFrailtyModel("age + sex", event="status", cluster="id")
    >>> ax = plot_frailties(model.fit(records), records, ax=Figure().subplots())
    >>> ax.get_yticklabels()[0].get_text()
    '21'
    """
    fitted = unwrap(estimator)
    if not fitted.is_frailty:
        raise ValueError(
            f"plot_frailties needs a SharedFrailtyModel, not "
            f"{type(fitted.estimator).__name__}. Fit one to these records."
        )
    level = None if level is None else check_level(level)
    predicted = fitted.estimator.predict_frailty(
        fitted.prepare(records), level=level, errors=errors
    )
    columns = [predicted] if level is None else [*predicted]
    size, labels = len(columns[0]), columns[0].index
    ranks = np.linspace(0, size - 1, min(size, _MOST_DRAWN)).round().astype(int)
    order = np.argsort(columns[0].to_numpy(), kind="stable")[ranks]
    estimate, *ends = np.array(columns)[:, order]

    is_named, rows = size <= _MOST_LABELS, ranks + 1
    ax = get_axes(ax, height=max(1.2 + 0.17 * size, 2.4) if is_named else None)
    ax.plot(estimate, rows, "o", color="k", markersize=3.5 if is_named else 1.5)
    name = "Frailty"
    if level is not None:
        colors = np.where((ends[0] > 1) | (ends[1] < 1), "C3", "C0")
        width = float(np.clip(150 / len(rows), 0.3, 1.5))
        ax.hlines(rows, *ends, colors.tolist(), linewidth=width, zorder=1)
        name += f", with {100 * level:g}% interval"
    ax.axvline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set_xscale("log")
    finite = np.append(estimate[(estimate > 0) & (estimate < np.inf)], 1.0)
    shown = np.concatenate([finite, *ends])
    shown = np.clip(shown, finite.min() / _REACH, finite.max() * _REACH)
    low, high = np.nanmin(shown) / 1.15, np.nanmax(shown) * 1.15
    ax.xaxis.set_major_formatter("{x:g}")
    if high / low < 30:  # too few powers of ten to read it by
        ticks = [float(f"{tick:.2g}") for tick in np.geomspace(low, high, 8)[1:-1]]
        ax.set_xticks(np.unique(ticks))
        ax.minorticks_off()
    margin = max(0.7, 0.01 * size)
    ax.set(xlim=(low, high), ylim=(1 - margin, size + margin), xlabel=name)
    ax.set_ylabel("Cluster" if is_named else f"Rank among {size:,} clusters")
    if is_named:
        names = [*map(str, labels[order])]
        ax.set_yticks(rows, names, parse_math=False, fontsize="small")
    return ax
