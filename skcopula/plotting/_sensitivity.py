"""How an answer moves with the dependence that is assumed."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.sensitivity import TAUS, fits_across, follow_up_times, typical_member
from .._models.shared.copula_predictor import survival_curves
from ..diagnostics import sensitivity_table
from ._axes import as_text, drawstyle, get_axes, name_curves

_QUANTITIES = ("survival", "median", "effect")
_LINES = ("-", "--", ":", "-.")
_AXES = {"difference": "Difference in survival"}
_NO_EFFECT = {"difference": 0.0, "hazard_ratio": 1.0, "time_ratio": 1.0}


def _draw_curves(ax: Any, fits: list[Any]) -> None:
    from matplotlib import colormaps  # it would slow the package's import

    _, first, member = fits[0]
    times = np.append(0.0, follow_up_times(first, member, np.linspace(0, 1, 1001)))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(fits)))
    for (tau, result, _), colour in zip(fits, colours, strict=True):
        design, groups = typical_member(result.outcomes, member)
        curves = survival_curves(result.model, design, times)
        for number, (group, curve) in enumerate(zip(groups, curves, strict=True)):
            named = f", {as_text(group)}" if len(curves) > 1 else ""
            ax.plot(
                times,
                curve,
                color=colour,
                linestyle=_LINES[number % len(_LINES)],
                drawstyle=drawstyle(not result.model.known_margins[member].has_density),
                label=f"tau = {tau:g}{named}",
            )
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02))


def _draw_against_tau(ax: Any, table: Any, level: float) -> None:
    table = table.sort_values("tau").replace(np.inf, np.nan)
    lines = table.groupby(["quantity", "group", "time"], dropna=False)
    for (quantity, group, time), rows in lines:
        label = as_text(group) + ("" if np.isnan(time) else f" at {time:g}")
        (line,) = ax.plot(rows["tau"], rows["estimate"], "o-", label=label)
        ends = rows["lower"], rows["upper"]
        ax.fill_between(rows["tau"], *ends, color=line.get_color(), alpha=0.15, lw=0)
        name = _AXES.get(quantity, quantity.replace("_", " ").capitalize())
        name_curves(ax, name, level)
    if (quantity := table["quantity"].iloc[0]) in _NO_EFFECT:
        ax.axhline(_NO_EFFECT[quantity], color="grey", linewidth=0.8)
    ax.set_xlabel("Kendall's tau, as assumed")


def plot_sensitivity(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    quantity: str = "survival",
    member: int | str = 0,
    taus: Any = TAUS,
    times: Any = None,
    groups: Any = None,
    level: float = 0.95,
    sample_weight: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a member's curve, median or treatment effect across a range of tau.

    Parameters
    ----------
    estimator, X, y
        As in `skcopula.diagnostics.sensitivity_table`.
    quantity : {"survival", "median", "effect"}, default="survival"
        "survival" draws one curve for each tau. The others are drawn against tau, with
        confidence intervals. "effect" is a regression's ratios, or else the difference
        between the groups' survival at `times`.
    member, taus, times, groups, level, sample_weight
        As in `skcopula.diagnostics.sensitivity_table`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula, make_competing
    >>> from skcopula.plotting import plot_sensitivity
    >>> X = make_competing([2, 3, 5, 6, 8, 9, 11, 14], [2, 1, 2, 1, 2, 1, 1, 0])
    >>> model = ClaytonSurvivalCopula(margins="kaplan-meier", terminal="all")
    >>> len(plot_sensitivity(model, X, taus=[0, 0.5], ax=Figure().subplots()).lines)
    2
    """
    if not isinstance(quantity, str) or quantity not in _QUANTITIES:
        raise ValueError(
            f"quantity={quantity!r} is not known. Use one of {[*_QUANTITIES]}."
        )
    if quantity == "survival":
        fits = list(fits_across(estimator, X, y, member, taus, groups, sample_weight))
        _draw_curves(ax := get_axes(ax), fits)
    else:
        choices = {"member": member, "taus": taus, "times": times, "groups": groups}
        table = sensitivity_table(
            estimator, X, y, level=level, sample_weight=sample_weight, **choices
        )
        shown = table["quantity"] == "median"
        if quantity == "effect":
            ratios = table["quantity"].str.endswith("_ratio")
            shown = ratios if ratios.any() else table["quantity"] == "difference"
        if not shown.any():
            raise ValueError(
                "quantity='effect' needs arms. Pass groups=, or a regression."
            )
        _draw_against_tau(ax := get_axes(ax), table[shown], level)
    ax.legend()
    return ax
