"""The columns of a wide table of covariates that set the strata and theta."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..._storage.registry import stored
from ..._utils import Array
from ..long_format.formula import INTERCEPT
from ..long_format.reader import is_missing, label_names, number_labels
from ..outcomes import Outcomes
from ..parse.columns import describe_rows, read_covariate
from ..parse.containers import Table
from .covariates import name_features
from .features import Positions, find_column, own_positions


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
    """What a fit has learnt of those columns, so that other rows are read alike."""

    strata: Positions = ()  # each member's columns
    labels: tuple[str, ...] = ()  # of the strata
    dependence: tuple[int, ...] = ()
    dependence_names: tuple[str, ...] = ()

    @classmethod
    def learn(
        cls, strata: Any, dependence: Any, table: Table, outcomes: Outcomes
    ) -> StrataColumns:
        """Find the columns that the arguments name, and the strata that occur."""
        by_key = [
            own_positions(key, table, outcomes.names, "strata")
            for key in _as_keys(strata, "strata")
        ]
        of_theta = tuple(
            find_column(key, table, "dependence_features")
            for key in _as_keys(dependence, "dependence_features")
        )
        names = name_features(table, (of_theta,))[0]
        found = cls(tuple(zip(*by_key, strict=True)), (), of_theta, names)
        if not found.strata:
            return found
        return replace(found, labels=found._read_labels(table, outcomes.informative)[1])

    @property
    def stratum_columns(self) -> set[int]:
        """The positions of all columns that hold strata."""
        return {column for own in self.strata for column in own}

    def _rows(self, entries: Array) -> str:
        return describe_rows(np.bincount(entries // len(self.strata)))

    def _read_labels(
        self, table: Table, needed: Array
    ) -> tuple[Array, tuple[str, ...]]:
        """Number the strata of the `needed` entries, and name the numbers."""
        entries, by_name = np.flatnonzero(needed), {}
        for columns in zip(*self.strata, strict=True):
            name = name_features(table, (columns,))[0][0]
            cells = np.column_stack([table.columns[column] for column in columns])
            by_name[name] = pd.Series(cells.ravel()[entries], name=name)
            if (missing := is_missing(by_name[name])).any():
                raise ValueError(
                    f"The stratum in column {name!r} is missing in "
                    f"{self._rows(entries[missing])}. Fill it in, or mark the member "
                    "as absent."
                )
        codes, labels = number_labels(pd.DataFrame(by_name), [*by_name], "strata")
        return codes, label_names(labels)

    def _strata(self, table: Table, needed: Array) -> Array:
        codes, labels = self._read_labels(table, needed)
        known = pd.Index(self.labels).get_indexer(list(labels))[codes]
        if (unseen := known < 0).any():
            raise ValueError(
                f"strata has the label {labels[codes[unseen][0]]!r} in "
                f"{self._rows(np.flatnonzero(needed)[unseen])}, which the fit did not "
                f"see. Use one of {[*self.labels[:10]]}, or fit again with such rows."
            )
        stratum = np.full(len(needed), -1)
        stratum[needed] = known
        # The entries that nobody asks about borrow a stratum that their member has.
        by_row = stratum.reshape(-1, len(self.strata))
        return np.where(by_row < 0, by_row.max(axis=0, initial=0), by_row).ravel()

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
        """Give full rows their strata, where `needed`, and theta's covariates."""
        if self.strata:
            stratum = self._strata(table, needed)
            outcomes = replace(outcomes, stratum=stratum, stratum_names=self.labels)
        if not self.dependence:
            return outcomes
        return replace(
            outcomes,
            cluster_covariates=self.theta_design(table),
            cluster_covariate_names=(INTERCEPT, *self.dependence_names),
        )
