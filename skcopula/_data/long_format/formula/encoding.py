"""What a formula learns in the fit, and the design that it then gives any records."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from ...._storage.registry import stored
from ...._utils import Array, warn
from ....exceptions import DataWarning
from . import design
from .columns import ColumnType, categorical, level_positions, unseen_level
from .evaluation import Evaluation
from .functions import Coded, factor, has_levels, numbers
from .stateful import State
from .syntax import Expression, column_name, columns_in
from .terms import columns_of, factors_of, read_formula


@stored("TypedEncoding")
@dataclass(frozen=True, eq=False)
class Encoding:
    """A formula with what it has learnt from the training records, as plain data."""

    text: str
    argument: str  # the estimator's argument that holds it, for errors
    has_baseline: bool  # whether a margin's baseline stands for the intercept
    strata: tuple[Any, ...]  # the columns whose levels each have a baseline
    columns: dict[str, ColumnType]
    states: dict[str, State] = field(default_factory=dict)  # knots, means and the like
    levels: dict[str, list[Any]] = field(default_factory=dict)  # of each factor
    names: tuple[str, ...] = ()  # of the coefficients
    terms: dict[str, tuple[str, ...]] = field(default_factory=dict)  # and of each term

    @classmethod
    def learn(
        cls,
        text: str,
        frame: pd.DataFrame,
        argument: str,
        *,
        has_baseline: bool,
        strata: Sequence[Any] = (),
    ) -> tuple[Encoding, Array]:
        """Learn the encoding of some records, and give their (p, m) covariates."""
        formula = read_formula(text, argument)
        if (base := formula.lost_power) is not None:
            raise ValueError(
                f"{argument}={text!r} multiplies {base} by itself outside I(), where "
                f"that is an interaction and gives {base} again. For its square, write "
                f"I({base}**2)."
            )
        if (absent := formula.lost_difference) is not None:
            warn(
                f"{argument}={text!r} subtracts {absent} outside I(), where a minus "
                "only removes a term, so it has no effect. For a difference, write it "
                f"inside I(), as in I(x - {absent}).",
                DataWarning,
            )
        columns = {
            name: ColumnType.learn(frame[name], declared)
            for name, declared in columns_of(text, argument).items()
        }
        encoding = cls(text, argument, has_baseline, tuple(strata), columns)
        values, terms = encoding._design(frame, is_fit=True)
        encoding.offset(frame, is_fit=True)
        names = sum(terms.values(), ())
        terms = {term: names for term, names in terms.items() if term != "1"}
        values = design.require_finite(values, names, frame.index)
        return replace(encoding, names=names, terms=terms), values

    def encode(self, frame: pd.DataFrame) -> Array:
        """The (p, m) covariates of records."""
        values = self._design(frame, is_fit=False)[0]
        return design.require_finite(values, self.names, frame.index)

    def offset(self, frame: pd.DataFrame, is_fit: bool = False) -> Array | None:
        """The (m,) sum of the formula's offsets, if it has any."""
        if not (parts := read_formula(self.text, self.argument).offsets):
            return None
        used = {name for part in parts for name, _ in columns_in(part.tree)}
        typed = {name: self.columns[name].read(frame[name]) for name in used}
        evaluation = Evaluation(pd.DataFrame(typed, frame.index), self.states, is_fit)
        total = np.zeros(len(frame))
        for part in parts:
            value = evaluation.factor(part, self.argument)
            if isinstance(value, Coded) or has_levels(value) or np.ndim(value) != 1:
                raise ValueError(
                    f"The term {part.label!r} must give one number per record. Convert "
                    "its column to numbers."
                )
            values = np.asarray(value, dtype=float)[None]
            total += design.require_finite(values, [part.label], frame.index)[0]
        return total

    def _design(
        self, frame: pd.DataFrame, is_fit: bool
    ) -> tuple[Array, dict[str, tuple[str, ...]]]:
        terms, n_absorbed = [*read_formula(self.text, self.argument).terms], 0
        if self.has_baseline:
            terms, n_absorbed = design.with_baseline(terms, self.strata)
        if len(terms) == n_absorbed:
            return np.empty((0, len(frame))), {}
        typed = {name: kind.read(frame[name]) for name, kind in self.columns.items()}
        evaluation = Evaluation(pd.DataFrame(typed, frame.index), self.states, is_fit)
        values = {
            part: self._typed(part, evaluation.factor(part, self.argument), is_fit)
            for part in factors_of(terms)
        }
        self._warn_of_new_levels(typed)
        if is_fit:
            design.check_width(terms, n_absorbed, values, len(frame), self.argument)
        try:
            return design.build(terms, n_absorbed, values, frame.index)
        except (FormulaicError, TypeError, ValueError) as cause:
            raise ValueError(
                f"{self.argument}={self.text!r} cannot be applied to these records. "
                f"Mend the term or its column: {cause}"
            ) from cause

    def _typed(self, part: Expression, value: Any, is_fit: bool) -> Any:
        """A factor's values as doubles, or among the levels that it had in the fit."""
        if not isinstance(value, Coded):
            if not (has_levels(value) if is_fit else part.label in self.levels):
                return numbers(value) if isinstance(value, pd.Series) else value
            value = Coded(value)
        column = value.values.rename(part.label)
        gaps = np.where(column.isna(), np.nan, 0)
        design.require_finite(gaps[None], [part.label], column.index)
        if is_fit:
            self.levels[part.label] = self._learn_levels(part, factor(column))
        known = self.levels[part.label]
        if (new := (codes := level_positions(column, known)) < 0).any():
            what = "The term" if column_name(part.tree) is None else "Column"
            raise ValueError(unseen_level(what, column, new, known))
        return value._replace(values=categorical(codes, known, column))

    def _learn_levels(self, part: Expression, column: pd.Series) -> list[Any]:
        levels = column.cat.categories[np.unique(column.cat.codes)].tolist()
        if len(levels) < 2:
            raise ValueError(
                f"The term {part.label!r} of {self.argument} has the one level "
                f"{levels}, so it can have no effect. Drop it."
            )
        # Integers are computed as doubles, but their levels are named 2 and not 2.0.
        kinds = {self.columns[name].kind for name, _ in columns_in(part.tree)}
        has_fractions = any(
            isinstance(node, ast.Div) or isinstance(getattr(node, "value", 0), float)
            for node in ast.walk(part.tree)
        )
        is_whole = all(isinstance(x, float) and x.is_integer() for x in levels)
        if kinds <= {"integer", "flag"} and is_whole and not has_fractions:
            return [int(level) for level in levels]
        return levels

    def _warn_of_new_levels(self, typed: dict[str, pd.Series]) -> None:
        """A term such as I(arm == 'new') has a value for any level, even a misspelt."""
        for name, column in typed.items():
            known = self.columns[name].levels
            if known and (new := column.cat.codes.to_numpy() >= len(known)).any():
                warn(unseen_level("Column", column, new, known), DataWarning)
