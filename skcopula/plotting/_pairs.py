"""A scatter plot of paired times, which shows their censoring."""

from __future__ import annotations

from typing import Any

from .._data.wide_format.reader import check_outcomes
from .._inference.nonparametric.product_limit import both_present, choose_two
from ._axes import add_legend, get_axes, member_label, name_axes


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
    for rows, label, marker, color in (
        (event[0] & event[1], "both events", "o", "C0"),
        (~event[0] & event[1], f"{first} censored", ">", "C1"),
        (event[0] & ~event[1], f"{second} censored", "^", "C2"),
        (~event[0] & ~event[1], "both censored", "x", "0.4"),
    ):
        if rows.any():
            points = ax.scatter(
                *time[:, rows],
                s=22 if time.shape[1] < 1_000 else 5,
                marker=marker,
                color=color,
                alpha=0.75,
            )
            labels[points] = f"{label} ({rows.sum():,})"
    name_axes(ax, [wide.names[j] for j in members])
    # Data can fill every corner, so the legend gets room of its own above them.
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.16 * (high - low))
    add_legend(ax, labels, loc="upper center", ncols=2, fontsize="small")
    return ax
