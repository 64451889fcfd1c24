"""The columns of a wide table of covariates that set the strata and theta."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..._storage.registry import stored
from ..._utils import Array
from ..outcomes import INTERCEPT, Outcomes
from ..parse.categories import (
    is_missing,
    known_positions,
    label_keys,
    label_names,
    number_labels,
)
from ..parse.columns import describe_positions, describe_rows, read_covariate
from ..parse.containers import Table
from .covariates import name_features
from .features import Positions, column_per_member, find_column


def _as_keys(given: Any, argument: str) -> list[Any]:
    keys = [] if given is None else given
    keys = [keys] if isinstance(keys, str | Integral) else keys
    if not np.iterable(keys) or not all(isinstance(k, str | Integral) for k in keys):
        raise ValueError(
            f"{argument} must be None, or a list of columns by name or position, such "
            f"as ['sex']; got {given!r}."
        )
    return list(keys)


@stored("RowColumns")
@dataclass(frozen=True, eq=False)
class StrataColumns:
    """The columns and labels learnt in a fit, so that new rows are read alike."""

    strata: Positions = ()  # each member's columns
    labels: tuple[str, ...] = ()  # of the strata
    dependence: tuple[int, ...] = ()
    dependence_names: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()  # the strata's `label_keys`

    @classmethod
    def learn(
        cls, strata: Any, dependence: Any, table: Table, outcomes: Outcomes
    ) -> StrataColumns:
        """Find the columns that the arguments name, and the strata that occur."""
        by_key = [
            column_per_member(key, table, outcomes.names, "strata")
            for key in _as_keys(strata, "strata")
        ]
        of_theta = tuple(
            find_column(key, table, "dependence_features")
            for key in _as_keys(dependence, "dependence_features")
        )
        names = name_features(table, (of_theta,))[0]
        columns = cls(tuple(zip(*by_key, strict=True)), (), of_theta, names)
        if not columns.strata:
            return columns
        labels = columns._read_labels(table, outcomes.informative)[1]
        return replace(columns, labels=label_names(labels), keys=label_keys(labels))

    @property
    def stratum_columns(self) -> set[int]:
        return {column for columns in self.strata for column in columns}

    def _read_labels(self, table: Table, needed: Array) -> tuple[Array, pd.Index]:
        """Number the strata of the `needed` records, and give their labels."""
        records, by_name = np.flatnonzero(needed), {}
        for columns in zip(*self.strata, strict=True):
            name = name_features(table, (columns,))[0][0]
            cells = np.column_stack([table.columns[column] for column in columns])
            by_name[name] = pd.Series(cells.ravel()[records], name=name)
            if (missing := is_missing(by_name[name])).any():
                rows = describe_positions(records[missing] // len(self.strata))
                raise ValueError(
                    f"The stratum in column {name!r} is missing in {rows}. Fill it in, "
                    "or mark the member as absent."
                )
        return number_labels(pd.DataFrame(by_name), [*by_name], "strata")

    def theta_design(self, table: Table) -> Array:
        """The (q, n) covariates of theta, the intercept first."""
        design = np.ones((len(self.dependence) + 1, table.n_rows))
        for row, column in zip(design[1:], self.dependence, strict=True):
            row[:] = read_covariate(table.columns[column], table.label(column))
            if (wrong := ~np.isfinite(row)).any():
                raise ValueError(
                    f"Column {table.label(column)} of dependence_features is missing "
                    f"(NaN) or infinite in {describe_rows(wrong)}. Impute it, or leave "
                    "those rows out."
                )
        return design

    def add_to(self, outcomes: Outcomes, table: Table, needed: Array) -> Outcomes:
        """Add the strata of the `needed` records, and the covariates of theta."""
        if self.strata:
            codes, labels = self._read_labels(table, needed)
            rows = np.flatnonzero(needed) // len(self.strata)
            known = np.full(len(needed), -1)
            known[needed] = known_positions(
                codes, labels, self.labels, "strata", rows, self.keys
            )
            # Records that are not needed borrow a stratum that their member has.
            grid = known.reshape(-1, len(self.strata))
            stratum = np.where(grid < 0, grid.max(axis=0, initial=0), grid).ravel()
            outcomes = replace(outcomes, stratum=stratum, stratum_names=self.labels)
        if not self.dependence:
            return outcomes
        design, names = self.theta_design(table), (INTERCEPT, *self.dependence_names)
        return replace(
            outcomes, cluster_covariates=design, cluster_covariate_names=names
        )
