"""Turn a formula and the columns of records into a design matrix."""

from __future__ import annotations

import ast
import copy
import re
import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import basis_spline, stateful_transform

from ...._filters import local_filters
from ...._storage.registry import stored
from ...._utils import Array, warn
from ....exceptions import ExtrapolationWarning
from ...parse.columns import describe_positions
from .columns import formula_frame

_QUOTED = re.compile(r"`([^`]*)`")
_NAMESPACES = ("np", "contr")
_ARGUMENT_CALL = re.compile(r"\b(strata|cluster)\(")
# A spline is extrapolated without a warning for this share of its range.
_SPLINE_REACH = 0.1


@stateful_transform
def _extrapolating_bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Formulaic's `bs`, extrapolated: a test fold may hold the oldest patient."""
    options.setdefault("extrapolation", "extend")
    return basis_spline(x, *args, _state=_state, **options)


# A formula sees the table's columns, formulaic's transforms, and nothing of its caller.
_CONTEXT = {"bs": _extrapolating_bs}


def _parse(text: Any, argument: str) -> Any:
    example = "such as 'trt * type + age', or '1' for no covariates"
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"{argument} must be text, {example}; got {text!r}.")
    if called := _ARGUMENT_CALL.search(text):
        raise ValueError(
            f"{argument}={text!r} calls {called[1]}(). Take that term out, and name "
            f"the column with the argument {called[1]}=."
        )
    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as cause:
        raise ValueError(
            f"{argument}={text!r} cannot be read: {str(cause).splitlines()[0]} Write "
            f"terms {example}, with backticks around a name that holds spaces."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"{argument}={text!r} has more than one part. Write the right-hand side "
            "only, and name the other columns with time=, event= and cluster=."
        )
    return parsed


def _columns_in_code(code: str) -> dict[str, bool]:
    """The columns that a Python expression reads, and whether inside `C` alone."""
    quoted = _QUOTED.findall(code)
    names = {f"_quoted_{number}": name for number, name in enumerate(quoted)}
    tree = ast.parse(_QUOTED.sub(lambda at: f"_quoted_{quoted.index(at[1])}", code))
    columns: dict[str, bool] = {}
    for parent in ast.walk(tree):
        function = getattr(parent, "func", None)
        called = getattr(function, "id", None)
        for node in ast.iter_child_nodes(parent):
            if called == "Q" and isinstance(node, ast.Constant):
                columns[str(node.value)] = False
            elif isinstance(node, ast.Name) and node is not function:
                if isinstance(parent, ast.Attribute) and node.id in _NAMESPACES:
                    continue
                name = names.get(node.id, node.id)
                columns[name] = columns.get(name, True) and called == "C"
    return columns


def columns_of(text: Any, argument: str) -> dict[str, bool]:
    """The columns that a formula reads, and whether it declares each categorical."""
    columns: dict[str, bool] = {}
    for term in _parse(text, argument):
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                columns[factor.expr] = False
            elif factor.eval_method is Factor.EvalMethod.PYTHON:
                for name, declared in _columns_in_code(factor.expr).items():
                    columns[name] = columns.get(name, True) and declared
    return columns


@stored("Encoding")
@dataclass(frozen=True, eq=False)
class Encoding:
    """A formula with what it has learnt from the training records, as plain data."""

    text: str
    argument: str  # the estimator's argument that holds it, for errors
    has_baseline: bool  # whether a margin's baseline stands for the intercept
    names: tuple[str, ...]  # of the coefficients
    terms: dict[str, tuple[str, ...]]  # the coefficients of each term
    transforms: dict[str, Any]  # knots, means and the like
    levels: dict[str, list[Any]]  # of each categorical factor

    @classmethod
    def learn(
        cls, text: str, frame: pd.DataFrame, argument: str, *, has_baseline: bool
    ) -> tuple[Encoding, Array]:
        """Learn the encoding of some records, and give their (p, m) covariates."""
        frame = formula_frame(frame, columns_of(text, argument))
        blank = cls(text, argument, has_baseline, (), {}, {}, {})
        matrix = blank._evaluate(frame)
        spec = matrix.model_spec
        terms = {
            str(term): tuple(spec.column_names[position] for position in positions)
            for term, positions in spec.term_indices.items()
            if str(term) != "1"
        }
        levels = {
            factor: pd.Index(state["categories"]).tolist()
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        for factor, categories in levels.items():
            if len(categories) < 2:
                raise ValueError(
                    f"The term {factor!r} of {argument} has the one level "
                    f"{categories}, so it can have no effect. Drop it."
                )
        names = tuple(spec.column_names[has_baseline:])
        transforms = dict(spec.transform_state)
        encoding = cls(text, argument, has_baseline, names, terms, transforms, levels)
        values = encoding._finite(matrix, frame)
        encoding._check_repeatable(frame, values)
        return encoding, values

    def encode(self, frame: pd.DataFrame) -> Array:
        """The (p, m) covariates of records."""
        frame = formula_frame(frame, columns_of(self.text, self.argument))
        for factor, known in self.levels.items():
            if factor in frame and (unseen := ~frame[factor].isin(known)).any():
                rows = describe_positions(frame.index[unseen])
                raise ValueError(
                    f"Column {factor!r} has the level {frame[factor][unseen].iloc[0]!r}"
                    f" in {rows}, which the fit did not see. Use one "
                    f"of {known[:10]}, or merge rare levels and fit again."
                )
        matrix = self._evaluate(frame)
        if tuple(matrix.model_spec.column_names[self.has_baseline :]) != self.names:
            changed = set(self.levels) ^ {
                factor
                for factor, (kind, _) in matrix.model_spec.encoder_state.items()
                if kind is Factor.Kind.CATEGORICAL
            }
            raise ValueError(
                f"The terms {sorted(changed)} held numbers in the fit, and now hold "
                "text. Convert their columns to numbers."
            )
        self._warn_beyond_splines(frame)
        return self._finite(matrix, frame)

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        terms = _parse(self.text, self.argument)
        if self.has_baseline and "1" not in map(str, terms):
            terms = formulaic.Formula([*formulaic.Formula("1"), *terms])
        spec = formulaic.ModelSpec(
            formula=terms,
            na_action="ignore",
            output="numpy",
            transform_state=copy.deepcopy(self.transforms),
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": categories})
                for factor, categories in self.levels.items()
            },
        )
        try:
            with local_filters(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=_CONTEXT)
        except DataMismatchWarning as cause:
            unseen = re.search(r"\{.*\}", str(cause))
            raise ValueError(
                f"A term of {self.argument}={self.text!r} has the levels "
                f"{unseen[0] if unseen else cause}, which the fit did not see. Use "
                f"those of {self.levels}, or merge rare levels and fit again."
            ) from None
        except (FormulaicError, TypeError, ValueError) as cause:
            raise ValueError(
                f"{self.argument}={self.text!r} cannot be applied to these records. "
                f"Mend the term or its column: {cause}"
            ) from cause

    def _finite(self, matrix: Any, frame: pd.DataFrame) -> Array:
        values = np.asarray(matrix, dtype=float).T[self.has_baseline :]
        for name, term in zip(self.names, values, strict=True):
            if (wrong := ~np.isfinite(term)).any():
                raise ValueError(
                    f"The term {name!r} is infinite or undefined in "
                    f"{describe_positions(frame.index[wrong])}. Correct those values, "
                    "or use another transform."
                )
        return np.ascontiguousarray(values)

    def _check_repeatable(self, frame: pd.DataFrame, values: Array) -> None:
        """Refuse a term whose value for one record depends on the others."""
        if "(" not in self.text:
            return
        few = slice(min(len(frame) // 2 + 1, 25))
        matrix = self._evaluate(frame.iloc[few])
        again = np.asarray(matrix, dtype=float).T[self.has_baseline :]
        for name, first, second in zip(self.names, values, again, strict=True):
            if not np.allclose(first[few], second, 1e-9, 1e-9 * np.abs(first).max()):
                raise ValueError(
                    f"The term {name!r} depends on the other records in the table, so "
                    "it would mean something else in a prediction. Use center() or "
                    "scale(), which remember the fit's values, or add it as a column."
                )

    def _warn_beyond_splines(self, frame: pd.DataFrame) -> None:
        for code, state in self.transforms.items():
            name = code.removeprefix("bs(").partition(",")[0]
            if name not in frame:
                continue
            low, high = state["lower_bound"], state["upper_bound"]
            reach = _SPLINE_REACH * (high - low)
            if (far := ~frame[name].between(low - reach, high + reach)).any():
                warn(
                    f"Column {name!r} lies far outside {low:g} to {high:g}, where the "
                    f"spline {code} was fitted, in "
                    f"{describe_positions(frame.index[far])}. Do not rely on the "
                    "results for those records.",
                    ExtrapolationWarning,
                )
