"""The operators and functions of a formula that read one record at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...parse.categories import label_name
from .columns import as_number, categorical, level_positions, unseen_level


class Coded(NamedTuple):
    """A categorical factor, with the arguments of formulaic's `C`."""

    values: pd.Series
    contrasts: Any = None
    spans_intercept: bool = True


def has_levels(x: Any) -> bool:
    return isinstance(x, pd.Series) and x.dtype.kind not in "biuf"


def numbers(x: Any) -> Any:
    """Doubles, in which sums of flags count and powers do not wrap around."""
    if has_levels(x):
        codes, levels = pd.factorize(x)
        values = [as_number(level) for level in levels]
        if None in values:
            raise ValueError(
                f"it computes with the levels {levels[:5].tolist()}, which are not "
                "numbers. Compare them, as in I(arm == 'new'), or score them, as in "
                "I(stage.map({'I': 1, 'II': 2}))"
            )
        return pd.Series(np.array([*values, np.nan], float)[codes], x.index)
    if isinstance(x, str) and as_number(x) is not None:
        return float(as_number(x))
    return x.astype(float) if isinstance(x, pd.Series) else np.asarray(x, float)[()]


def apply_ufunc(ufunc: np.ufunc, *operands: Any) -> Any:
    if len(operands) != ufunc.nin:  # NumPy would write its result into a further one
        raise ValueError(f"{ufunc.__name__} takes {ufunc.nin} argument(s)")
    if ufunc in COMPARISONS:
        return compare(ufunc, *operands)
    values = [numbers(x) for x in operands]
    if not any(signature.startswith("d") for signature in ufunc.types):
        if ufunc is np.invert:
            return values[0] == 0
        values = [x.astype(np.int64) for x in values]
    return ufunc(*values)


def truth(x: Any) -> Any:
    """Flags as booleans. Other numbers are bits in Python, but true in R."""
    if not np.isin(values := numbers(x), (0, 1)).all():
        raise ValueError(
            "&, | and ~ need conditions, or flags of 0 and 1. Compare first, as in "
            "I((dose > 0) & (age > 60))"
        )
    return values == 1


COMPARISONS = (np.equal, np.not_equal)
COMPARISONS += (np.less, np.less_equal, np.greater, np.greater_equal)  # type: ignore[assignment]


def compare(ufunc: np.ufunc, left: Any, right: Any) -> Any:
    """Compare levels as levels, in their order if they have one, and else numbers."""
    sides = left, right
    if ufunc in (np.equal, np.not_equal) and any(map(has_levels, sides)):
        column, other = sides if has_levels(left) else sides[::-1]
        if not isinstance(other, pd.Series):
            return ufunc(is_in(column, [other]), True)
        codes, levels = pd.factorize(column)
        same = codes == level_positions(other, levels.tolist())
        return pd.Series(ufunc(same, True), column.index)
    for side in filter(has_levels, sides):
        if getattr(side.dtype, "ordered", False):
            order = side.cat.categories.tolist()
            ranks = [level_positions(pd.Series(x), order) for x in sides]
            if all((rank >= 0).all() for rank in ranks):
                return pd.Series(ufunc(*ranks), side.index)
    try:
        return ufunc(numbers(left), numbers(right))
    except ValueError:
        raise ValueError(
            "it compares text that has no order, or with a value that is not one of "
            "the levels. Make the column an ordered pandas Categorical, or list the "
            "levels, as in I(stage in ['II', 'III'])"
        ) from None


def is_in(x: pd.Series, values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        raise ValueError("it looks among the other records. List the values")
    listed = [values] if np.isscalar(values) else list(dict.fromkeys(values))
    if not has_levels(x):
        return numbers(x).isin([float(numbers(value)) for value in listed])
    among = [level_positions(x, [value]) >= 0 for value in listed]
    return pd.Series(np.any(among, axis=0), x.index)


def recode(x: pd.Series, values: dict[Any, Any]) -> pd.Series:
    """pandas' `map`, whose result is numbers whenever the values are."""
    positions = level_positions(x, [*values])
    if (new := positions < 0).any():
        raise ValueError(f"map() is given no value for {x[new].tolist()[0]!r}")
    return pd.Series(pd.Series([*values.values()]).to_numpy()[positions], x.index)


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: Any = False) -> Any:
    """R's `factor`: the levels are sorted unless they are given."""
    x = x.values if isinstance(x, Coded) else x
    ordered = ordered or getattr(x.dtype, "ordered", False)
    if levels is None and labels is not None:
        raise ValueError("labels= needs levels=, which says what each label stands for")
    if levels is None and isinstance(x.dtype, pd.CategoricalDtype):
        return x.cat.as_ordered() if ordered else x
    if levels is None:
        codes, distinct = pd.factorize(x, sort=True)
        return categorical(codes, distinct.tolist(), x, ordered)
    levels = pd.Index(levels).tolist()
    if (new := (codes := level_positions(x, levels)) < 0).any():
        raise ValueError(unseen_level("column", x, new, levels).rstrip("."))
    merged, names = pd.factorize(pd.Index(levels if labels is None else labels))
    return categorical(merged[codes], names.tolist(), x, ordered)


def _contrasts(
    x: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Coded:
    return Coded(factor(x, levels), contrasts, spans_intercept)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(numbers(x)) / (1 if base is None else np.log(numbers(base)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(numbers(test) != 0, yes, no)


def _parallel(ufunc: np.ufunc, *operands: Any) -> Any:
    return reduce(ufunc, map(numbers, operands))


def _as_numeric(x: Any) -> Any:
    return numbers(x.values if isinstance(x, Coded) else x)


def as_text(x: pd.Series) -> pd.Series:
    return x.astype(object).map(label_name)


# `as.factor` is read as `as_factor`. NumPy's ufuncs, as np.log, are trusted too.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "C": _contrasts,
    "factor": factor,
    "as_factor": factor,
    "ordered": partial(factor, ordered=True),
    "as_numeric": _as_numeric,
    "as_double": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "as_logical": lambda x: numbers(x) != 0,
    "as_character": as_text,
    "ifelse": _ifelse,
    "np.where": _ifelse,
    "np.isin": is_in,
    "log": _log,
    "exp10": lambda x: 10 ** numbers(x),
    "round": lambda x, digits=0: np.round(numbers(x), digits),
    "pmin": partial(_parallel, np.minimum),
    "pmax": partial(_parallel, np.maximum),
    "ceiling": partial(apply_ufunc, np.ceil),
}
_UFUNCS = "abs cos exp exp2 expm1 floor log10 log1p log2 sign sin sqrt tan tanh trunc"
ELEMENTWISE |= {
    name: partial(apply_ufunc, getattr(np, name)) for name in _UFUNCS.split()
}
