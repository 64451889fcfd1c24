"""Count the columns that a formula's terms give, and then build them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any, cast

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from ...._utils import Array
from ...parse.columns import describe_positions
from ...size_limits import check_design_columns
from .functions import Coded
from .syntax import Expression, column_name, columns_in
from .terms import Term

Values = Mapping[Expression, Any]
INTERCEPT: Term = ("1",)


def term_label(term: Term) -> str:
    def label(part: Expression | str) -> str:
        if isinstance(part, str):
            return part
        is_quoted = ":" in part.label and column_name(part.tree) == part.label
        return f"`{part.label}`" if is_quoted else part.label

    return ":".join(map(label, term))


def with_baseline(
    terms: Sequence[Term], strata: Collection[Any]
) -> tuple[list[Term], int]:
    """The terms, led by those that the baselines stand for, and the number of those.

    Those are the intercept, and the strata's own part in each interaction with them.
    """

    def is_of_strata(part: Expression | str) -> bool:
        return not isinstance(part, str) and all(
            name in strata for name, _ in columns_in(part.tree)
        )

    parts = [(term, tuple(filter(is_of_strata, term))) for term in terms]
    crossed = [part for term, part in parts if 0 < len(part) < len(term)]
    absorbed = [INTERCEPT, *{frozenset(part): part for part in crossed}.values()]
    free = [term for term in terms if not any({*term} <= {*a} for a in absorbed)]
    return absorbed + free, len(absorbed)


def _width(value: Any) -> tuple[int, bool]:
    """A factor's columns beside an intercept, and whether it has one more without."""
    if isinstance(value, Coded):
        spans = value.spans_intercept
        return len(value.values.cat.categories) - spans, spans
    if isinstance(value, dict):
        spans = value.__formulaic_metadata__.spans_intercept  # type: ignore[attr-defined]
        return len(value) - spans, spans
    return (np.shape(value)[1] if np.ndim(value) > 1 else 1), False


def check_width(
    terms: Sequence[Term],
    n_absorbed: int,
    values: Values,
    n_records: int,
    argument: str,
) -> None:
    """Refuse a design with too many columns, before any is built.

    A term spans the products of its factors, with and without each that spans the
    intercept. A product that an earlier term has spanned gives no further column.
    """
    widths = {factor: _width(value) for factor, value in values.items()}
    spanned: set[frozenset[Expression]] = set()
    counts = []
    for term in terms:
        factors = [part for part in term if isinstance(part, Expression)]
        if sum(widths[factor][1] for factor in factors) > 12:  # too many to list
            counts.append(prod(sum(widths[factor]) for factor in factors))
            continue
        choices = [[(f,), ()] if widths[f][1] else [(f,)] for f in factors]
        new = {frozenset(sum(choice, ())) for choice in product(*choices)} - spanned
        counts.append(sum(prod(widths[f][0] for f in subset) for subset in new))
        spanned |= new
    if not (counts := counts[n_absorbed:]):
        return
    widest = terms[n_absorbed + counts.index(max(counts))]
    remedy = f"The term {term_label(widest)!r} gives {max(counts):,} of them. "
    if len(widest) > 1 or 2 * max(counts) < sum(counts):
        remedy += "Drop terms or interactions, or merge rare levels."
    elif argument == "dependence":
        remedy += "Drop it, or merge its levels into a few groups."
    else:
        remedy += (
            "If it identifies patients or centres, take it out and name it with "
            "cluster=, or with strata= for a baseline each. If it is a quantity, "
            "convert it to numbers. Otherwise merge rare levels."
        )
    check_design_columns(sum(counts), n_records, argument, remedy)


def _is_column(term: Term, values: Values) -> bool:
    """Whether a term is just a column of numbers, under its name."""
    if len(term) > 1 or isinstance(part := term[0], str):
        return False
    value = values[part]
    is_numbers = isinstance(value, pd.Series) and value.dtype == np.float64
    return is_numbers and part.label.isidentifier()


def build(
    terms: Sequence[Term], n_absorbed: int, values: Values, index: pd.Index
) -> tuple[Array, dict[str, tuple[str, ...]]]:
    """The (p, m) design without the absorbed terms, and each term's column names."""
    free = terms[n_absorbed:]
    if all(_is_column(term, values) for term in free):  # formulaic would slow a fit
        columns = [values[cast("Expression", part)] for (part,) in free]
        labels = map(term_label, free)
        return np.array(columns, dtype=float), {label: (label,) for label in labels}
    context = {
        factor.label: value
        if not isinstance(value, Coded)
        else C(value.values, value.contrasts, spans_intercept=value.spans_intercept)
        for factor, value in values.items()
    }
    formula = [
        FormulaicTerm(
            Factor(part, eval_method="literal")
            if isinstance(part, str)
            else Factor(part.label, eval_method="lookup")
            for part in term
        )
        for term in terms
    ]
    spec = formulaic.ModelSpec(
        formula=formulaic.Formula(formula, _ordering="none"),
        na_action="ignore",
        output="numpy",
    )
    with np.errstate(all="ignore"):
        matrix = spec.get_model_matrix(pd.DataFrame(index=index), context=context)
    names = [tuple(row.columns) for row in matrix.model_spec.structure]
    design = np.asarray(matrix, dtype=float).T[sum(map(len, names[:n_absorbed])) :]
    by_term = zip(map(term_label, free), names[n_absorbed:], strict=True)
    return design, dict(by_term)


def require_finite(design: Array, names: Sequence[str], index: pd.Index) -> Array:
    for name, term in zip(names, design, strict=True):
        if (wrong := ~np.isfinite(term)).any():
            raise ValueError(
                f"The term {name!r} is infinite or undefined in "
                f"{describe_positions(index[wrong])}. Correct those values, or use "
                "another transform."
            )
    return np.ascontiguousarray(design)
