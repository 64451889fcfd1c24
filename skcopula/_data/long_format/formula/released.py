"""The formulas in models that release 0.2.0 saved. No fit makes one.

Their coefficients belong to the columns that formulaic's own evaluation gave.
"""

from __future__ import annotations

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
from ...parse.categories import encode_labels
from ...parse.columns import describe_positions
from ...parse.containers import column_values
from .columns import holds_numbers, level_positions, read_numbers
from .design import require_finite
from .stateful import REACH
from .terms import columns_of


@stateful_transform
def _extrapolating_bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Formulaic's `bs`, extrapolated: a test fold may hold the oldest patient."""
    options.setdefault("extrapolation", "extend")
    return basis_spline(x, *args, _state=_state, **options)


# A formula sees the table's columns, formulaic's transforms, and nothing of its caller.
_CONTEXT = {"bs": _extrapolating_bs}


def _read_term(column: pd.Series, declared: bool) -> Any:
    """A column as numbers, or as a pandas Categorical of the levels that occur."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        values = column_values(column)
        if values.dtype.kind in "biuf":
            return values.astype(np.int64) if values.dtype.kind in "iu" else values
        if values.dtype.kind in "mM" or (not declared and holds_numbers(column)):
            return read_numbers(column)
    codes, levels = encode_labels(column, "level", sort=True)
    return pd.Categorical.from_codes(codes, levels.tolist())


@stored("Encoding")
@dataclass(frozen=True, eq=False)
class ReleasedEncoding:
    """A formula with what it has learnt from the training records, as plain data."""

    text: str
    argument: str  # the estimator's argument that holds it, for errors
    has_baseline: bool  # whether a margin's baseline stands for the intercept
    names: tuple[str, ...]  # of the coefficients
    terms: dict[str, tuple[str, ...]]  # the coefficients of each term
    transforms: dict[str, Any]  # knots, means and the like
    levels: dict[str, list[Any]]  # of each categorical factor

    def encode(self, frame: pd.DataFrame) -> Array:
        """The (p, m) covariates of records."""
        columns = columns_of(self.text, self.argument).items()
        read = {name: self._read(frame[name], declared) for name, declared in columns}
        frame = pd.DataFrame(read, frame.index)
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
        values = np.asarray(matrix, dtype=float).T[self.has_baseline :]
        return require_finite(values, self.names, frame.index)

    def _read(self, column: pd.Series, declared: bool) -> Any:
        """A column as 0.2.0 read it, but in the type of its levels in the fit."""
        name = re.escape(str(column.name))
        for factor, known in self.levels.items():
            in_call = declared and re.match(rf"C\(`?{name}`?[,)]", factor)
            if factor == column.name or in_call:
                codes = level_positions(column, known)
                if (codes >= 0).all():
                    return pd.Categorical.from_codes(codes, pd.Index(known))
        return _read_term(column, declared)

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        terms: Any = formulaic.Formula(self.text)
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

    def _warn_beyond_splines(self, frame: pd.DataFrame) -> None:
        for code, state in self.transforms.items():
            name = code.removeprefix("bs(").partition(",")[0]
            if name not in frame:
                continue
            low, high = state["lower_bound"], state["upper_bound"]
            reach = REACH * (high - low)
            if (far := ~frame[name].between(low - reach, high + reach)).any():
                warn(
                    f"Column {name!r} lies far outside {low:g} to {high:g}, where the "
                    f"spline {code} was fitted, in "
                    f"{describe_positions(frame.index[far])}. Do not rely on the "
                    "results for those records.",
                    ExtrapolationWarning,
                )
