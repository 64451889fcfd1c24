"""The functions of a formula that learn from the fit's records, and remember it.

Each takes a `state`, which is empty in the fit and is filled there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from ...._utils import Array
from ...size_limits import check_design_columns
from .columns import categorical, level_positions
from .functions import Coded, as_text, factor, numbers

State = dict[str, Any]
# A curve is extrapolated without a warning for this share of its range.
REACH = 0.1
CURVES = ("bs", "ns", "cr", "cs", "cc", "poly")


def _check_width(x: pd.Series, df: Any, knots: Any = None, degree: int = 0) -> None:
    width = max(df or 0, degree + (0 if knots is None else np.size(knots)))
    remedy = "Use fewer degrees of freedom: 3 to 5 suit most curves."
    check_design_columns(width, len(x), "the curve", remedy)


def _bs(
    state: State, x: Any, df: Any = None, knots: Any = None, *more: Any, **options: Any
) -> Any:
    """Formulaic's `bs`, extrapolated: a test fold may hold the oldest patient."""
    _check_width(x, df, knots, more[0] if more else options.get("degree", 3))
    options.setdefault("extrapolation", "extend")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
    knots = None if knots is None else np.sort(np.ravel(knots)).tolist()
    return TRANSFORMS["bs"](numbers(x), df, knots, *more, _state=state, **options)


def _cubic(
    name: str, state: State, x: Any, df: Any = None, knots: Any = None, **options: Any
) -> Any:
    """Formulaic's cubic splines, whose columns sum to 1 unless they are constrained."""
    _check_width(x, df, knots)
    basis = TRANSFORMS[name](numbers(x), df, knots, _state=state, **options)
    spans = options.get("constraints") is None
    return FactorValues(basis, spans_intercept=spans, drop_field=1)


def _ns(
    state: State, x: Any, df: Any = None, knots: Any = None, Boundary_knots: Any = None
) -> Array | FactorValues[Any]:
    """R's `splines::ns`: the cubic B-splines' combinations with f'' = 0 at both ends.

    They are straight beyond the ends (Hastie 1992, Statistical Models in S, ch. 7).
    """
    _check_width(x, df, knots)
    x = numbers(x).to_numpy()
    if "knots" not in state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            shares = np.linspace(0, 1, (df or 1) + 1)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
        inner = np.sort(np.ravel(knots))
        if not ((low < inner) & (inner < high)).all() or low == high:
            raise ValueError(
                f"its knots {inner[:10].tolist()} must lie between {low:g} and "
                f"{high:g}. Use fewer degrees of freedom, or give knots="
            )
        state["knots"] = np.r_[[low] * 4, inner, [high] * 4].tolist()
    knots = state["knots"]
    ends, without_first = [knots[0], knots[-1]], np.eye(len(knots) - 4)[:, 1:]
    curvature = BSpline(knots, without_first, 3)(ends, nu=2)
    null_space = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    spline, inside = BSpline(knots, without_first @ null_space, 3), np.clip(x, *ends)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)
    return FactorValues(dict(enumerate(basis.T, start=1)), kind="numerical")


def _poly(state: State, x: Any, degree: Any = 1, raw: bool = False) -> Any:
    if np.ndim(degree):
        raise ValueError("poly takes one column. Write poly(a, 2) * poly(b, 2)")
    _check_width(x, degree)
    if "range" not in state and degree >= x.nunique():
        raise ValueError(f"its degree must be below its {x.nunique()} distinct values")
    return TRANSFORMS["poly"](numbers(x), degree, raw, _state=state)


def _scale(name: str, state: State, x: Any, *more: Any, **options: Any) -> Any:
    return TRANSFORMS[name](numbers(x), *more, _state=state, **options)


def _cut(
    state: State,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Any:
    """R's `cut`. A number of intervals divides the range of the fit's records."""
    x = numbers(x)
    if "breaks" not in state:
        if np.ndim(breaks) == 0:
            check_design_columns(breaks - 1, len(x), "cut", "Use fewer intervals.")
            breaks = np.linspace(x.min(), x.max(), breaks + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (x.max() - x.min()) / 1000
        state["breaks"] = np.sort(np.asarray(breaks, float)).tolist()
    ends = state["breaks"]
    codes = np.searchsorted(ends, x, side="left" if right else "right") - 1
    brackets = [[*("(]" if right else "[)")] for _ in ends[1:]]
    if include_lowest:
        codes[x == ends[0 if right else -1]] = 0 if right else len(ends) - 2
        brackets[0 if right else -1] = ["[", "]"]
    if (outside := (codes < 0) | (codes >= len(brackets))).any():
        raise ValueError(
            f"{x[outside].iloc[0]:g} lies in none of its intervals, which run from "
            f"{ends[0]:g} to {ends[-1]:g}. Let the breaks start at -Inf and end at Inf"
        )
    if labels is False:
        return codes + 1
    if labels is None:
        intervals = zip(brackets, ends, ends[1:], strict=False)
        labels = [f"{a}{low:.8g},{high:.8g}{b}" for (a, b), low, high in intervals]
    if len(labels) != len(brackets):
        raise ValueError(f"it needs one label for each of {len(brackets)} intervals")
    return categorical(codes, labels, x)


def _relevel(state: State, x: Any, ref: Any) -> pd.Series:
    """R's `relevel`. Only the fit's order counts, so new records may lack `ref`."""
    x = factor(x)
    if not state:
        levels = x.cat.categories.tolist()
        first = level_positions(pd.Series([ref]), levels)[0]
        if first < 0:
            raise ValueError(f"ref={ref!r} must be one of the levels {levels[:10]}")
        state["is_learnt"] = True
        return factor(x, [levels.pop(first), *levels])
    return x


def _hashed(
    state: State,
    x: Any,
    levels: int,
    contrasts: Any = None,
    spans_intercept: Any = False,
) -> Coded:
    check_design_columns(levels, len(x), "hashed", "Use fewer levels.")
    bins = np.asarray(TRANSFORMS["hashed"](as_text(x), levels))
    return Coded(pd.Series(bins, x.index), contrasts, spans_intercept)


STATEFUL: dict[str, Callable[..., Any]] = {
    "bs": _bs,
    "ns": _ns,
    "poly": _poly,
    "cut": _cut,
    "relevel": _relevel,
    "hashed": _hashed,
    **{name: partial(_cubic, name) for name in ("cr", "cs", "cc")},
    **{name: partial(_scale, name) for name in ("center", "scale", "standardize")},
}
