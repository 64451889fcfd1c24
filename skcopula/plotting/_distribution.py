"""The plot of a lifetime distribution, or of a contrast of two."""

from __future__ import annotations

from typing import Any

from .._models.distribution.summarised import Curves, draw
from ._axes import MOST_NAMED, add_legend, draw_band, drawstyle, get_axes, name_curves


@draw.register
def _draw(curves: Curves, ax: Any, style: dict[str, Any]) -> Any:
    ax, labels, named = get_axes(ax), curves.labels, {}
    values, *band = [curves.values] if curves.level is None else curves.values
    if (title := style.pop("label", None)) is not None:
        labels = [f"{title}: {row}" for row in labels] if labels[1:] else [str(title)]
    style = {"drawstyle": drawstyle(curves.steps)} | style
    for row, label in enumerate(labels):
        (line,) = ax.plot(curves.times, values[row], **style)
        named[line] = label
        if band:
            draw_band(ax, line, band[0][row], band[1][row], len(labels))
    ax.set_xlabel("Time")
    name_curves(ax, curves.name, curves.level)
    if curves.reference is None:
        ax.set_ylim(0, 1.02)
    else:
        ax.axhline(curves.reference, color="0.5", linewidth=0.8)
    if len(named) <= MOST_NAMED and (labels[1:] or title is not None):
        add_legend(ax, named)
    return ax
