"""Lay a fit out for reading, as text and as HTML."""

from __future__ import annotations

import sys
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._copulas.regression import DependenceRegression
from ..._parameters import exp
from ..fit.result import Result
from .summary import estimates

_GAP = " " * 3
_RATIOS = ("hazard_ratio", "time_ratio")
# These stop a notebook from typesetting a label that holds a dollar sign.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def check_style(style: str | None) -> str | None:
    if style not in (None, "ascii", "html"):
        raise ValueError(f"style={style!r} is not known. Use 'ascii' or 'html'.")
    return style


def _spaced(table: pd.DataFrame) -> str:
    """A table of text whose columns stand further apart than a heading's words."""
    rows = [["", *table.columns], *table.itertuples(name=None)]
    cells = [[str(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        _GAP.join([name.ljust(first), *map(str.rjust, row, widths)])
        for name, *row in cells
    )


class Report(NamedTuple):
    """A fit's facts, tables and measures of fit, with every cell as text."""

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    fit: dict[str, str]

    def to_text(self) -> str:
        padding = max(map(len, self.facts | self.fit))
        head, foot = (
            "\n".join(f"{name:<{padding}}  {value}" for name, value in lines.items())
            for lines in (self.facts, self.fit)
        )
        tables = [f"{name}\n{_spaced(table)}" for name, table in self.tables.items()]
        text = "\n\n".join([f"{self.title}\n{head}", *tables, foot])
        return "\n".join(line.rstrip() for line in text.splitlines())

    def to_html(self) -> str:
        """The report for a notebook. Labels stay text, whatever they hold."""
        head, foot = (
            pd.Series(lines).to_frame().to_html(header=False, border=0)
            for lines in (self.facts, self.fit)
        )
        tables = [
            f"<p><b>{escape(name)}</b></p>{table.to_html(border=0)}"
            for name, table in self.tables.items()
        ]
        body = "\n".join([f"<p><b>{escape(self.title)}</b></p>", head, *tables, foot])
        return f'<div class="{_NO_MATH}">{body}</div>'

    def show(self, style: str | None) -> None:
        """Print the report; by default as HTML in a notebook, and as text elsewhere."""
        ipython = sys.modules.get("IPython")
        if style != "ascii" and ipython and hasattr(ipython.get_ipython(), "kernel"):
            bundle = {"text/html": self.to_html(), "text/plain": self.to_text()}
            ipython.display.display(bundle, raw=True)
        else:
            print(self.to_html() if style == "html" else self.to_text())


def point_estimates(result: Result) -> pd.DataFrame:
    """The part of a summary that needs no standard errors."""
    table, parameters = estimates(result).to_frame(), result.parameters()
    # The rank correlations stand between the dependence's parameters and the margins'.
    kinds = [link.ratio for link in parameters.links]
    kinds = [None] * (len(table) - len(kinds)) + kinds
    for ratio in set(_RATIOS) & set(kinds):
        is_ratio = np.array([kind == ratio for kind in kinds])
        table[ratio] = np.where(is_ratio, exp(table["estimate"]), np.nan)
    return table


def as_text(table: pd.DataFrame, decimals: int, level: float) -> pd.DataFrame:
    """A table of numbers with the digits and the headings that are shown."""
    smallest = 10.0**-decimals

    def number(value: float) -> str:
        plain = value == 0 or smallest / 2 <= abs(value) < 1e7
        text = f"{value:.{decimals}f}" if plain else f"{value:.1e}"
        return text.replace("nan", "NaN")

    def pvalue(value: float) -> str:
        if np.isnan(value):
            return ""
        return f"<{smallest:.{decimals}f}" if value < smallest else number(value)

    columns = {}
    for name, values in table.items():
        label = name.replace("_", " ")
        if name.endswith(("lower", "upper")):
            label = f"{name[-5:]} {100 * level:g}%"
        columns[label] = [*map(pvalue if name == "p" else number, values)]
    return pd.DataFrame(columns, table.index).rename_axis(index=None)


def _sections(result: Result, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A summary's rows by what they describe, each part with the columns it needs."""
    model, plain = result.model, ["estimate", "se", "lower", "upper"]
    links = model.known_margins.parameters().links
    first = len(model.dependence.names) + len(model.dependence.derived())
    kinds = np.array([link.ratio or "" for link in links], dtype=str)
    rows = np.arange(first, first + len(links))
    # Parameters that follow the margins' describe the dependence too.
    of_margins, others = (
        table.iloc[rows],
        table.iloc[np.delete(range(len(table)), rows)],
    )
    parts = {}
    for ratio in _RATIOS:
        wanted = ["estimate", "se", ratio, f"{ratio}_lower", f"{ratio}_upper", "p"]
        name = f"Covariates ({ratio.replace('_', ' ')}s)"
        parts[name] = of_margins[kinds == ratio].filter(wanted)
    tested = "p" in table and others["p"].notna().any()
    dependence, margins = result.section_names
    if isinstance(model.dependence, DependenceRegression):
        scale = model.copula.regression_link.scale.format("theta")
        dependence += f" (coefficients of {scale})"
    parts[dependence] = others.filter([*plain, "p"] if tested else plain)
    parts[margins] = of_margins[kinds == ""].filter(plain)
    return {name: part for name, part in parts.items() if len(part)}


def _as_word(fact: str | float) -> str:
    return fact if isinstance(fact, str) else f"{round(fact, 1):,.10g}"


def make_report(
    title: str, result: Result, table: pd.DataFrame, level: float, decimals: int
) -> Report:
    """Lay out a summary, or `point_estimates`."""
    facts = {name: _as_word(fact) for name, fact in result.facts().items()}
    value = result.log_likelihood
    method = table.columns.name or "not computed; call print_summary()"
    facts["standard errors"] = method
    if result.has_likelihood:
        scale = "" if result.has_full_likelihood else "partial "  # as Cox's own is
        fit = {f"{scale}log-likelihood": f"{value:.2f}"}
        fit[f"{scale}AIC"] = f"{2 * result.n_parameters - 2 * value:.2f}"
    elif result.is_pairwise:
        fit = {"pairwise log-likelihood": f"{value:.2f}"}
    else:
        fit = {"log pseudo-likelihood": f"{value:.2f}"}
    if not result.converged:
        fit["converged"] = "no"
    sections = _sections(result, table).items()
    tables = {name: as_text(part, decimals, level) for name, part in sections}
    return Report(title, facts, tables, fit)
