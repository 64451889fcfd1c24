"""Read a long table, one record per member, into ragged outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._storage.registry import stored
from ..._utils import Array, take
from ..outcomes import Outcomes
from ..parse.columns import describe_rows
from .formula import INTERCEPT, Encoding, columns_of
from .reader import (
    as_list,
    column_names,
    formula_frame,
    label_names,
    number_labels,
    read_lifetimes,
    read_weights,
    select,
    warn_of_unread_events,
)


@stored("Roles")
class Roles(NamedTuple):
    """What each column stands for. The fields are the estimator's arguments."""

    formula: str
    time: Any
    event: Any
    cluster: Any
    member: Any
    event_value: Any
    entry: Any
    strata: Any
    weights: Any
    dependence: str
    subcluster: Any = None

    @property
    def has_intervals(self) -> bool:
        """Whether `time` names the two ends of an interval."""
        return isinstance(self.time, list | tuple)

    @property
    def lifetime(self) -> list[Any]:
        """The two columns that say what was seen of a lifetime."""
        if not self.has_intervals:
            return [self.time, self.event]
        if len(self.time) != 2:
            raise ValueError(
                f"time={self.time!r} must be one column, or the two ends of an "
                "interval, such as ('left', 'right')."
            )
        return list(self.time)

    def columns(self, *, seen: bool, grouped: bool) -> dict[Any, str]:
        """The columns that a request reads, each with the argument that names it."""
        named = {
            "formula": [*columns_of(self.formula, "formula")],
            "member": as_list(self.member),
            "strata": as_list(self.strata),
        }
        if grouped:
            named["cluster"] = as_list(self.cluster)
            named["subcluster"] = as_list(self.subcluster)
            named["dependence"] = [*columns_of(self.dependence, "dependence")]
        if seen:
            named["time"] = as_list(self.time)
            named["event"] = [] if self.has_intervals else [self.event]
            named["entry"] = as_list(self.entry)
        return {name: role for role, names in named.items() for name in names}

    def check(self) -> None:
        """Refuse arguments that no table could make sense of."""
        for role in ("event", "member", "entry", "weights"):
            if isinstance(given := getattr(self, role), list | tuple) or np.ndim(given):
                raise ValueError(
                    f"{role} must be the name of one column. Add the values to the "
                    "table, and name that column."
                )
        for argument in ("formula", "dependence"):
            used = columns_of(getattr(self, argument), argument)
            if INTERCEPT in used:
                raise ValueError(
                    f"{argument} uses a column named {INTERCEPT!r}, which is the name "
                    "of its own constant term. Rename the column, or take it out."
                )
            if outcome := [name for name in self.lifetime if name in used]:
                raise ValueError(
                    f"{argument} uses the column {outcome[0]!r}, which is the outcome "
                    "itself. Take it out."
                )


class Records(NamedTuple):
    """A table as outcomes, and the way back to its own order and labels."""

    outcomes: Outcomes
    order: Array  # each entry's position in the table
    index: pd.Index  # the records' labels
    clusters: pd.Index  # the clusters' labels

    @property
    def cluster(self) -> Array:
        """Each record's position in `clusters`, in the table's order."""
        return self.by_record(self.outcomes.cluster)

    def by_record(self, values: Array) -> Array:
        """Put (m, ...) values of entries in the table's order."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


@stored("Schema")
@dataclass(frozen=True, eq=False)
class Schema:
    """What a fit has learnt of a table, so that other records are read alike."""

    roles: Roles
    formula: Encoding
    dependence: Encoding
    members: tuple[str, ...]
    strata: tuple[str, ...]
    regression: bool  # whether the margins take covariates, be it none

    @classmethod
    def learn(
        cls, roles: Roles, table: Any, regression: bool
    ) -> tuple[Schema, Records]:
        """Learn the levels and the encodings from the training records."""
        roles.check()
        frame = _select(roles, table, seen=True, grouped=True, weighted=True)
        members = _labels_in(frame, roles.member, "member")
        strata = _labels_in(frame, roles.strata, "strata")
        terms = formula_frame(frame, roles.formula, "formula")
        formula, covariates = Encoding.learn(
            roles.formula, terms, "formula", has_baseline=True
        )
        terms = formula_frame(frame, roles.dependence, "dependence")
        dependence, _ = Encoding.learn(
            roles.dependence, terms, "dependence", has_baseline=False
        )
        if not dependence.names:
            raise ValueError(
                f"dependence={roles.dependence!r} has no term. Pass '1' for one theta, "
                "or use IndependenceCopula."
            )
        regression = regression or bool(formula.names)
        schema = cls(roles, formula, dependence, members, strata, regression)
        lifetimes = read_lifetimes(frame, roles, training=True)
        warn_of_unread_events(table, roles, lifetimes)
        return schema, schema._arrange(table, frame, lifetimes, covariates, True)

    def read(
        self,
        table: Any,
        *,
        seen: bool = True,
        grouped: bool = True,
        weighted: bool = False,
    ) -> Records:
        """Read new records. Only the columns that the request needs must be there.

        Unless `seen`, nothing is known of the lifetimes. Unless `grouped`, each record
        stands alone.
        """
        roles = self.roles
        frame = _select(roles, table, seen=seen, grouped=grouped, weighted=weighted)
        covariates = self.formula.encode(formula_frame(frame, roles.formula, "formula"))
        if seen:
            lifetimes = read_lifetimes(frame, roles, training=False)
        else:
            lifetimes = Outcomes.of_times(np.zeros((len(frame), 1)), ())
        records = self._arrange(table, frame, lifetimes, covariates, grouped)
        if weighted:
            return records
        return records._replace(outcomes=replace(records.outcomes, weight=None))

    def theta_design(self, table: Any) -> tuple[Array, pd.Index]:
        """The (q, n) covariates of theta, and the labels of the n clusters.

        Without the clusters' columns, each record stands for a cluster.
        """
        keys = as_list(self.roles.cluster)
        keys = keys if set(keys) <= set(column_names(table)) else []
        names = dict.fromkeys(
            columns_of(self.roles.dependence, "dependence"), "dependence"
        )
        frame = select(table, names | dict.fromkeys(keys, "cluster"))
        cluster, clusters = _number_clusters(table, frame, keys)
        return self._theta_design(frame, cluster), clusters

    def _theta_design(self, frame: pd.DataFrame, cluster: Array) -> Array:
        terms = formula_frame(frame, self.roles.dependence, "dependence")
        pairs = zip(self.dependence.encode(terms), self.dependence.names, strict=True)
        return np.array(
            [
                _per_cluster(own, cluster, f"The term {name!r} of dependence")
                for own, name in pairs
            ]
        )

    def _arrange(
        self,
        table: Any,
        frame: pd.DataFrame,
        lifetimes: Outcomes,
        covariates: Array,
        grouped: bool,
    ) -> Records:
        """Sort the records by cluster and member."""
        roles, index = self.roles, record_labels(table)
        keys = as_list(roles.cluster) if grouped else []
        cluster, clusters = _number_clusters(table, frame, keys)
        member = _known_positions(frame, roles.member, "member", self.members)
        place = cluster if member is None else cluster * len(self.members) + member
        order = np.argsort(place, kind="stable")
        if member is not None:
            _require_distinct(place, order, roles)
        stratum = _known_positions(frame, roles.strata, "strata", self.strata)
        names = self.formula.names
        outcomes = Outcomes(
            lifetimes.time[order],
            lifetimes.event[order],
            np.append(0, np.bincount(cluster).cumsum()),
            take(member, order),
            self.members,
            take(lifetimes.upper, order),
            take(lifetimes.entry, order),
            covariates[:, order] if self.regression else None,
            (names,) * max(len(self.members), 1) if self.regression else (),
            take(stratum, order),
            self.strata,
        )
        if grouped and (columns := as_list(roles.subcluster)):
            subcluster = number_labels(frame, columns, "subcluster")[0]
            outcomes = replace(outcomes, subcluster=subcluster[order])
        if roles.weights is not None and roles.weights in frame:
            what = f"The weight in column {roles.weights!r}"
            weight = _per_cluster(read_weights(frame, roles.weights), cluster, what)
            outcomes = replace(outcomes, weight=weight)
        if grouped and self.dependence.terms:
            outcomes = replace(
                outcomes,
                cluster_covariates=self._theta_design(frame, cluster),
                cluster_covariate_names=self.dependence.names,
            )
        return Records(outcomes, order, index, clusters)


def record_labels(table: Any) -> pd.Index:
    """The index of a pandas frame, or else the records' positions."""
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))


def _number_clusters(
    table: Any, frame: pd.DataFrame, keys: list[Any]
) -> tuple[Array, pd.Index]:
    """Each record's cluster, and their labels. Without `keys` each stands alone."""
    if keys:
        return number_labels(frame, keys, "cluster")
    return np.arange(len(frame)), record_labels(table)


def _select(
    roles: Roles, table: Any, *, seen: bool, grouped: bool, weighted: bool
) -> pd.DataFrame:
    names = roles.columns(seen=seen, grouped=grouped)
    if weighted and roles.weights is not None:
        names[roles.weights] = "weights"
    # An interval's missing end is censoring.
    return select(table, names, may_miss=roles.lifetime if roles.has_intervals else [])


def _labels_in(frame: pd.DataFrame, columns: Any, role: str) -> tuple[str, ...]:
    """The sorted labels in the columns that an argument names; none if it is None."""
    keys = as_list(columns)
    return label_names(number_labels(frame, keys, role)[1]) if keys else ()


def _known_positions(
    frame: pd.DataFrame, columns: Any, role: str, known: tuple[str, ...]
) -> Array | None:
    """Each record's position among the labels that the fit saw."""
    if not known:
        return None
    codes, labels = number_labels(frame, as_list(columns), role)
    names = label_names(labels)
    positions = pd.Index(known).get_indexer(list(names))
    if (positions < 0).any():
        unseen = int(positions.argmin())
        raise ValueError(
            f"{role}={columns!r} has the label {names[unseen]!r} in "
            f"{describe_rows(codes == unseen)}, which the fit did not see. Use one of "
            f"{[*known[:10]]}, or fit again with such records."
        )
    return positions[codes]


def _require_distinct(place: Array, order: Array, roles: Roles) -> None:
    repeated = order[1:][np.diff(place[order]) == 0]
    if repeated.size:
        raise ValueError(
            f"A member occurs twice in its cluster: the pair ({roles.cluster!r}, "
            f"{roles.member!r}) is a duplicate in "
            f"{describe_rows(np.bincount(repeated))}. Drop the extra records, or leave "
            "member= out and put that column in the formula."
        )


def _per_cluster(values: Array, cluster: Array, what: str) -> Array:
    """The value that all the records of each cluster must have."""
    common = np.empty(cluster.max() + 1)
    common[cluster] = values
    differs = ~np.isclose(values, common[cluster], 1e-12, 1e-12 * np.abs(values).max())
    if differs.any():
        rows = describe_rows(cluster == cluster[differs.argmax()])
        raise ValueError(
            f"{what} differs within a cluster, in {rows}, but it belongs to the "
            "cluster as a whole. Give all its records one value, such as their mean."
        )
    return common
