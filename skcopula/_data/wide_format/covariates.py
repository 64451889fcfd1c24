"""Read a covariate table and hand each member its columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._utils import Array
from ..outcomes import MarginData
from ..parse.columns import describe_rows, read_covariate, read_times
from ..parse.containers import Table
from ..size_limits import MAX_DESIGN_COLUMNS, check_limit
from .features import Positions

_KINDS = dict.fromkeys(("datetime64", "datetime", "date", "time", "period"), "date")
_KINDS |= dict.fromkeys(("timedelta64", "timedelta"), "duration")


def cell_kind(column: Array) -> str:
    """What pandas infers that a column holds, or else "date" or "duration"."""
    kind = pd.api.types.infer_dtype(column)
    return _KINDS.get(kind, kind)


def read_quantity(column: Array, label: str) -> Array:
    """Read a covariate as numbers. Timedeltas become days, and dates are refused."""
    kind = cell_kind(column)
    if kind == "date":
        raise ValueError(
            f"Covariate column {label} holds dates or times of day, which have no "
            "origin or unit. Convert it to numbers, such as the years since the study "
            "began: (pandas.to_datetime(dates) - start).dt.days / 365.25, with one "
            "start for all tables."
        )
    return (read_times if kind == "duration" else read_covariate)(column, label)


def name_features(table: Table, positions: Positions) -> tuple[tuple[str, ...], ...]:
    names = table.names or [f"x{column}" for column in range(len(table.columns))]
    return tuple(tuple(names[j] for j in columns) for columns in positions)


def read_covariates(
    table: Table, positions: Positions, needed: Array | None
) -> tuple[Array, ...]:
    """One (p, n) array per member, complete wherever `needed` (d, n) says so.

    Without `needed`, any member may be missing as long as one in the row is not.
    """
    arrays: dict[tuple[int, ...], Array] = {}
    complete = {}
    for columns in dict.fromkeys(positions):
        arrays[columns] = values = np.empty((len(columns), table.n_rows))
        for row, column in enumerate(columns):
            values[row] = read_quantity(table.columns[column], table.label(column))
        complete[columns] = ~np.isnan(values).any(axis=0)
    if needed is None:
        nobody = ~np.any(list(complete.values()), axis=0)
        needed = np.array([complete[columns] | nobody for columns in positions])
    for columns, rows in zip(positions, needed, strict=True):
        if (wrong := ~np.isfinite(arrays[columns]) & rows).any():
            row = wrong.any(axis=1).argmax()
            raise ValueError(
                f"Covariate column {table.label(columns[row])} is missing (NaN) or "
                f"infinite in {describe_rows(wrong[row])}. Impute it, for instance "
                "with SimpleImputer, or mark the member as absent."
            )
    return tuple(arrays[columns] for columns in positions)


def by_record(covariates: tuple[Array, ...]) -> Array:
    """Join each member's (p, n) array into `Outcomes.covariates`."""
    n_covariates, n_rows = max(map(len, covariates)), covariates[0].shape[1]
    joined = np.zeros((n_covariates, n_rows, len(covariates)))
    for member, values in enumerate(covariates):
        joined[: len(values), :, member] = values
    return joined.reshape(n_covariates, n_rows * len(covariates))


def shared_names(by_member: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    """Name shared coefficients. That of "dose_left" and "dose_right" is "dose"."""
    names = []
    for columns in zip(*by_member, strict=True):
        distinct = list(dict.fromkeys(columns))
        stems = {column.rpartition("_")[0] for column in distinct}
        common = len(distinct) > 1 and len(stems) == 1 and "" not in stems
        names.append(stems.pop() if common else "|".join(distinct[:3]))
    return tuple(names) if len(set(names)) == len(names) else by_member[0]


def check_identifiable(data: MarginData, names: tuple[str, ...], owner: str) -> None:
    """Refuse covariates whose coefficients the data cannot tell apart."""
    if data.covariates is None or not len(names):
        return
    remedy = "Drop columns, or merge rare levels before encoding them."
    check_limit(len(names), MAX_DESIGN_COLUMNS, "covariate columns", remedy)
    values = data.covariates
    low, high = values.min(axis=1), values.max(axis=1)
    for name, span, size in zip(names, high - low, np.abs(high), strict=True):
        if span <= 1e-14 * size:
            raise ValueError(
                f"Covariate column {name!r} is constant for {owner}, so its effect "
                "cannot be told from the baseline. Drop it; if it differs between "
                "a copula's members, use shared_margins=True."
            )
    # A null direction of the correlation matrix is a combination that is constant.
    centred = values - values.mean(axis=1, keepdims=True)
    centred /= (high - low)[:, None]
    gram = centred @ centred.T
    norms = np.sqrt(gram.diagonal())
    eigenvalues, directions = np.linalg.eigh(gram / np.outer(norms, norms))
    if eigenvalues[0] < 1e-10:
        involved = [names[j] for j in np.flatnonzero(np.abs(directions[:, 0]) > 1e-4)]
        raise ValueError(
            f"The covariate columns {involved} are collinear for {owner}: one is a "
            "combination of the others and a constant. Drop one, for instance with "
            "OneHotEncoder(drop='first')."
        )
