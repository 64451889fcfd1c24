"""Read a long table, one record per member, into `Outcomes`.

A table takes one path, in a fit (`Schema.learn`) and afterwards (`Schema.read`):

1. `select` picks the columns that the `Roles` name.
2. `read_lifetimes` and the formula's `Encoding` read them, in the table's order.
3. `Schema._assemble` sorts the records by cluster and member, and makes `Outcomes`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._storage.registry import stored
from ..._utils import Array, take
from ..outcomes import Outcomes
from ..parse.arguments import read_weights
from ..parse.categories import known_positions, label_keys, label_names, number_labels
from ..parse.coding import Coding
from ..parse.columns import describe_positions, describe_rows
from ..parse.containers import column_values
from ..parse.lifetimes import ObservedLifetimes
from . import reader
from .formula import Encoding, columns_of
from .reader import Roles, as_list, select

_ONE_TERM = (
    "Use a column that describes the cluster, such as the mean of its records' values."
)
_ONE_WEIGHT = (
    "If whole clusters were sampled or counted, give each record its cluster's weight. "
    "Do not average weights that belong to records, such as inverse probabilities of "
    "treatment: that brings back the bias which they remove. Leave them out and put "
    "the covariates that they were made from in the formula, or fit the margin alone "
    "with lifelines' CoxPHFitter, whose fit takes weights_col= and cluster_col=."
)


class Records(NamedTuple):
    """A long table as `Outcomes`, with what restores its order and labels."""

    outcomes: Outcomes
    order: Array  # the row of the table that each record of `outcomes` came from
    index: pd.Index  # the records' labels
    clusters: pd.Index  # the clusters' labels
    coding: Coding | None = None  # that of the fit, against which times are held

    @property
    def cluster(self) -> Array:
        """Each record's position in `clusters`, in the table's order."""
        return self.by_record(self.outcomes.cluster)

    def by_record(self, values: Array) -> Array:
        """Put (m, ...) values from the order of `outcomes` in the table's order."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


@stored("Schema")
@dataclass(frozen=True, eq=False)
class Schema:
    """The encodings and labels learnt in a fit, so that new records are read alike."""

    roles: Roles
    formula: Encoding  # or a ReleasedEncoding, which answers alike
    dependence: Encoding
    members: tuple[str, ...]
    strata: tuple[str, ...]
    regression: bool  # whether the margins are regressions, even without covariates
    stratum_keys: tuple[str, ...] = ()  # their `label_keys`
    coding: Coding | None = None

    @classmethod
    def learn(
        cls, roles: Roles, table: Any, regression: bool
    ) -> tuple[Schema, Records]:
        """Learn the levels and the encodings from the training records."""
        roles = roles.spelled_out(table)
        roles.check()
        names = roles.columns(observed=True, grouped=True, weighted=True)
        frame = select(table, names, roles.interval_ends)
        members = label_names(_labels_in(frame, roles.member, "member"))
        stratum_labels = _labels_in(frame, roles.strata, "strata")
        strata = label_names(stratum_labels)
        formula, covariates = Encoding.learn(
            roles.formula,
            frame,
            "formula",
            has_baseline=True,
            strata=as_list(roles.strata),
        )
        dependence, _ = Encoding.learn(
            roles.dependence, frame, "dependence", has_baseline=False
        )
        if not dependence.names:
            raise ValueError(
                f"dependence={roles.dependence!r} has no term. Pass '1' for one theta, "
                "or use IndependenceCopula."
            )
        regression = regression or bool(formula.names)
        schema = cls(roles, formula, dependence, members, strata, regression)
        lifetimes = reader.read_lifetimes(frame, roles, training=True)
        coding = reader.learn_coding(frame, roles, lifetimes)
        schema = replace(schema, stratum_keys=label_keys(stratum_labels), coding=coding)
        records = schema._assemble(table, frame, lifetimes, covariates)
        reader.check_unread_events(
            table, roles.event, roles.interval_ends, roles.event_value, lifetimes
        )
        return schema, records

    def read(
        self,
        table: Any,
        *,
        observed: bool = True,
        grouped: bool = True,
        weighted: bool = False,
    ) -> Records:
        """Read new records. Only the columns that the request needs must be there.

        With `observed=False` the lifetimes are not read, and all are censored at 0.
        With `grouped=False` each record is a cluster by itself. The weights are read
        only if `weighted`.
        """
        roles = self.roles
        names = roles.columns(observed=observed, grouped=grouped, weighted=weighted)
        frame = select(table, names, roles.interval_ends)
        covariates = self.formula.encode(frame)
        if observed:
            lifetimes = reader.read_lifetimes(
                frame, roles, training=False, fitted=self.coding
            )
        else:
            zeros = np.zeros(len(frame))
            lifetimes = ObservedLifetimes(zeros, zeros.astype(bool))
        return self._assemble(table, frame, lifetimes, covariates, grouped, weighted)

    def theta_design(self, table: Any) -> tuple[Array, pd.Index]:
        """The (q, n) covariates of theta, and the labels of the n clusters.

        Without the clusters' columns, each record stands for a cluster.
        """
        keys = as_list(self.roles.cluster)
        keys = keys if set(keys) <= set(reader.column_names(table)) else []
        terms = columns_of(self.roles.dependence, "dependence")
        names = dict.fromkeys(terms, "dependence") | dict.fromkeys(keys, "cluster")
        frame = select(table, names)
        cluster, clusters = _number_clusters(table, frame, keys)
        return self._theta_design(frame, cluster), clusters

    def _theta_design(self, frame: pd.DataFrame, cluster: Array) -> Array:
        design = self.dependence.encode(frame)
        labels = (f"The term {name!r} of dependence" for name in self.dependence.names)
        pairs = zip(design, labels, strict=True)
        return np.array(
            [_per_cluster(term, cluster, label, _ONE_TERM) for term, label in pairs]
        )

    def _assemble(
        self,
        table: Any,
        frame: pd.DataFrame,
        lifetimes: ObservedLifetimes,
        covariates: Array,
        grouped: bool = True,
        weighted: bool = True,
    ) -> Records:
        """Gather the fields of records and of clusters into `Outcomes`."""
        roles = self.roles
        keys = as_list(roles.cluster) if grouped else []
        cluster, clusters = _number_clusters(table, frame, keys)
        member = _positions(frame, roles.member, "member", self.members)
        order = self._sort_records(cluster, member)

        # The fields of records, in the table's order.
        by_record: dict[str, Any] = {**lifetimes._asdict(), "member": member}
        by_record["stratum"] = _positions(
            frame, roles.strata, "strata", self.strata, self.stratum_keys
        )
        if grouped and (keys := as_list(roles.subcluster)):
            by_record["subcluster"] = number_labels(frame, keys, "subcluster")[0]
        fields = {name: take(values, order) for name, values in by_record.items()}
        if self.regression:
            fields["covariates"] = covariates[:, order]
            fields["covariate_names"] = (self.formula.names,) * (len(self.members) or 1)

        # The fields of clusters, on which a cluster's records must agree.
        if weighted and roles.weights is not None:
            weight = read_weights(column_values(frame[roles.weights]), roles.weights)
            what = f"The weight in column {roles.weights!r}"
            fields["weight"] = _per_cluster(weight, cluster, what, _ONE_WEIGHT)
        if grouped and self.dependence.terms:
            fields["cluster_covariates"] = self._theta_design(frame, cluster)
            fields["cluster_covariate_names"] = self.dependence.names

        offsets = np.append(0, np.bincount(cluster).cumsum())
        outcomes = Outcomes(
            offsets=offsets, names=self.members, stratum_names=self.strata, **fields
        )
        return Records(outcomes, order, _record_labels(table), clusters, self.coding)

    def _sort_records(self, cluster: Array, member: Array | None) -> Array:
        """The order by cluster and then member. A member has at most one record."""
        if member is None:
            return np.argsort(cluster, kind="stable")
        key = cluster * len(self.members) + member
        order = np.argsort(key, kind="stable")
        if len(repeated := order[1:][np.diff(key[order]) == 0]):
            raise ValueError(
                "A member occurs twice in its cluster: the pair "
                f"{(self.roles.cluster, self.roles.member)} is a duplicate in "
                f"{describe_positions(repeated)}. Drop the extra records, or leave "
                "member= out and put that column in the formula."
            )
        return order


def _record_labels(table: Any) -> pd.Index:
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))


def _number_clusters(
    table: Any, frame: pd.DataFrame, keys: list[Any]
) -> tuple[Array, pd.Index]:
    """Each record's cluster, and their labels. Without `keys` each stands alone."""
    if keys:
        return number_labels(frame, keys, "cluster")
    return np.arange(len(frame)), _record_labels(table)


def _labels_in(frame: pd.DataFrame, columns: Any, role: str) -> pd.Index:
    """The sorted labels in the columns that an argument names; none if it is None."""
    keys = as_list(columns)
    return number_labels(frame, keys, role)[1] if keys else pd.Index([])


def _positions(
    frame: pd.DataFrame,
    columns: Any,
    role: str,
    known: tuple[str, ...],
    keys: tuple[str, ...] = (),
) -> Array | None:
    """Each record's position among the labels that were `known` in the fit."""
    if not known:
        return None
    codes, labels = number_labels(frame, as_list(columns), role)
    what = f"{role}={columns!r}"
    return known_positions(codes, labels, known, what, frame.index, keys)


def _per_cluster(values: Array, cluster: Array, what: str, remedy: str) -> Array:
    """The value that all the records of each cluster must have."""
    common = np.empty(cluster.max() + 1)
    common[cluster] = values
    differs = ~np.isclose(values, common[cluster], 1e-12, 1e-12 * np.abs(values).max())
    if differs.any():
        rows = describe_rows(cluster == cluster[differs.argmax()])
        raise ValueError(
            f"{what} differs within a cluster, in {rows}, but it belongs to the "
            f"cluster as a whole. {remedy}"
        )
    return common
