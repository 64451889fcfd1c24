"""Read a long table, one record per member, into `Outcomes`.

A table takes one path, in a fit (`Schema.learn`) and afterwards (`Schema.read`):

1. `select` picks the columns that the `Roles` name.
2. `read_lifetimes` and the formula's `Encoding` read them, in the table's order.
3. `Schema._assemble` joins any episodes of a subject into one record, sorts the records
   by cluster and member, and makes `Outcomes`.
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
from ..processes import with_terminal_event
from ..weights import factor_weights
from . import reader, subjects
from .chained import warn_if_chained
from .episodes import Episodes
from .formula import Encoding, columns_of, has_offset
from .reader import Roles, as_list, select

_ONE_TERM = (
    "Use a column that describes the cluster, such as the mean of its records' values."
)
_ONE_WEIGHT = (
    "If whole clusters were sampled or counted, give each record its cluster's weight. "
    "Do not average weights that belong to records, such as inverse probabilities of "
    "treatment: that brings back the bias which they remove. Leave them out and put "
    "the covariates that they were made from in the formula, or fit the margins alone "
    "with IndependenceCopula(weight_type='sampling'), which takes a weight per record."
)


class Records(NamedTuple):
    """A long table as `Outcomes`, with what restores its order and labels.

    Where `episodes` were joined, the table meant is one with a row per subject.
    """

    outcomes: Outcomes
    order: Array  # the row of the table that each record of `outcomes` came from
    index: pd.Index  # the records' labels
    clusters: pd.Index  # the clusters' labels
    coding: Coding | None = None  # that of the fit, against which times are held
    episodes: Episodes | None = None  # the rows that were joined, if any
    obstacle: str | None = None  # why they were not, though subjects were named
    died: Array | None = None  # which records of `outcomes` end in the terminal event

    @property
    def processes(self) -> Outcomes:
        """The outcomes, with those of the terminal event if that was read."""
        if self.died is None:
            return self.outcomes
        return with_terminal_event(self.outcomes, self.died)

    def describe_clusters(self, mask: Array) -> str:
        """Name the first few flagged clusters, by their labels."""
        labels = self.clusters[mask]
        more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
        shown = ", ".join(map(repr, labels[:5].tolist()))
        return f"cluster {shown}" if len(labels) == 1 else f"clusters {shown}{more}"

    @property
    def rows(self) -> Array:
        """The row that each record of `outcomes` came from, or its last episode's."""
        return self.order if self.episodes is None else self.episodes.last[self.order]

    def by_row(self, values: Array) -> Array:
        """Give each row of the table, episode or not, the value of its record."""
        values = self.by_record(values)
        return values if self.episodes is None else values[self.episodes.subject]

    @property
    def cluster(self) -> Array:
        """The position in `clusters` of each row of the table, episode or not."""
        return self.by_row(self.outcomes.cluster)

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
    # Whether the copula is independence, under which records need not be lifetimes.
    independent: bool = False
    nested_labels: bool = False  # whether subjects' labels recur in several clusters

    @classmethod
    def learn(
        cls, roles: Roles, table: Any, regression: bool, independent: bool = False
    ) -> tuple[Schema, Records]:
        """Learn the levels and the encodings from the training records."""
        roles = roles.spelled_out(table)
        roles.check()
        names = roles.columns(observed=True, grouped=True, weighted=True)
        frame = select(table, names, roles.interval_ends)
        members = label_names(_labels_in(frame, roles.member, "member"))
        stratum_labels = _labels_in(frame, roles.strata, "strata")
        strata = label_names(stratum_labels)
        lifetimes = reader.read_lifetimes(frame, roles, training=True)
        episodes = unit = None
        if roles.subject is not None:
            episodes = subjects.observed_episodes(table, roles, lifetimes, False)
            unit = episodes.subject
        elif independent and roles.entry is not None and not roles.has_intervals:
            unit = _number_clusters(table, frame, roles.cluster_keys)[0]

        def runs(text: str) -> pd.DataFrame:
            if unit is None:
                return frame
            return subjects.first_of_runs(frame, text, unit, lifetimes)

        formula, covariates = Encoding.learn(
            roles.formula,
            runs(roles.formula),
            "formula",
            has_baseline=True,
            strata=as_list(roles.strata),
        )
        if covariates.shape[1] < len(frame):
            covariates = formula.encode(frame)
        dependence, _ = Encoding.learn(
            roles.dependence, runs(roles.dependence), "dependence", has_baseline=False
        )
        if not dependence.names:
            raise ValueError(
                f"dependence={roles.dependence!r} has no term. Pass '1' for one theta, "
                "or use IndependenceCopula."
            )
        regression = regression or bool(formula.names) or has_offset(roles.formula)
        schema = replace(
            cls(roles, formula, dependence, members, strata, regression),
            stratum_keys=label_keys(stratum_labels),
            coding=reader.learn_coding(frame, roles, lifetimes),
            independent=independent,
            nested_labels=episodes is not None
            and episodes.labels.nlevels > len(as_list(roles.subject)),
        )
        records = schema._assemble(table, frame, lifetimes, covariates, episodes)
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
        common: bool = False,
    ) -> Records:
        """Read new records. Only the columns that the request needs must be there.

        With `observed=False` the lifetimes are not read, and all are censored at 0.
        With `grouped=False` each record is a cluster by itself. The weights are read
        only if `weighted`. If `common`, a lone record needs the dependence's terms too.
        """
        roles = self.roles
        names = roles.columns(
            observed=observed, grouped=grouped, weighted=weighted, common=common
        )
        subject = as_list(roles.subject)
        has_subjects = bool(subject) and {*subject} <= {*reader.column_names(table)}
        if not has_subjects:
            names = {name: role for name, role in names.items() if role != "subject"}
        elif grouped:
            names = dict.fromkeys(subject, "subject") | names
        frame = select(table, names, roles.interval_ends)
        covariates = self.formula.encode(frame)
        episodes, nested = None, self.nested_labels
        if observed:
            lifetimes = reader.read_lifetimes(
                frame, roles, training=False, fitted=self.coding
            )
            if has_subjects:
                episodes = subjects.observed_episodes(table, roles, lifetimes, nested)
        else:
            zeros = np.zeros(len(frame))
            lifetimes = ObservedLifetimes(zeros, zeros.astype(bool))
            if has_subjects:
                episodes = subjects.planned_episodes(table, roles, nested, grouped)
        if subject and grouped and not has_subjects:
            subjects.require_unchained(table, roles)
        needs = observed, grouped, weighted, common
        return self._assemble(table, frame, lifetimes, covariates, episodes, *needs)

    def theta_design(self, table: Any) -> tuple[Array, pd.Index]:
        """The (q, n) covariates of theta, and the labels of the n clusters.

        Without the clusters' columns, each record stands for a cluster.
        """
        keys = self.roles.cluster_keys
        keys = keys if set(keys) <= set(reader.column_names(table)) else []
        terms = columns_of(self.roles.dependence, "dependence")
        names = dict.fromkeys(terms, "dependence") | dict.fromkeys(keys, "cluster")
        frame = select(table, names)
        cluster, clusters = _number_clusters(table, frame, keys)
        return self._theta_design(self.dependence.encode(frame), cluster), clusters

    def _theta_design(self, design: Array, cluster: Array) -> Array:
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
        episodes: Episodes | None,
        observed: bool = True,
        grouped: bool = True,
        weighted: bool = True,
        common: bool = False,
    ) -> Records:
        """Gather the fields of records and of clusters into `Outcomes`."""
        roles, index = self.roles, _record_labels(table)
        keys = roles.cluster_keys if grouped else []
        keys = keys if {*keys} <= {*frame.columns} else []
        cluster, clusters = _number_clusters(table, frame, keys)
        by_record = lifetimes._asdict() | self._read_fields(frame, covariates, grouped)
        weight = design = None
        if weighted and roles.weights is not None:
            weight = read_weights(column_values(frame[roles.weights]), roles.weights)
        if (grouped or common) and self.dependence.terms:
            design = self.dependence.encode(frame)
        takes_any, obstacle = self.independent and observed, None
        if episodes is not None:
            obstacle = self._obstacle(episodes, by_record, weight, design)
            if obstacle and not takes_any:
                raise ValueError(obstacle)
            episodes = None if obstacle else episodes
        elif keys and not (self.independent or self.members):
            warn_if_chained(cluster, lifetimes)

        # The fields of clusters, on which a cluster's records must agree.
        fields: dict[str, Any] = {}
        if weight is not None and takes_any and _varies(weight, cluster).any():
            entry = 0.0 if lifetimes.entry is None else lifetimes.entry
            factors = factor_weights(weight, cluster, lifetimes.time - entry)
            fields["weight"], by_record["record_weight"] = factors
        elif weight is not None:
            what = f"The weight in column {roles.weights!r}"
            fields["weight"] = _per_cluster(weight, cluster, what, _ONE_WEIGHT)
        if design is not None:
            fields["cluster_covariates"] = self._theta_design(design, cluster)
            fields["cluster_covariate_names"] = self.dependence.names

        rows = np.arange(len(frame))
        if episodes is not None:
            by_record, rows = episodes.join(by_record), episodes.last
            index, cluster = episodes.labels, cluster[rows]
            if not keys:
                cluster, clusters = np.arange(len(index)), index
                if design is not None:
                    fields["cluster_covariates"] = design[:, rows]
        order, repeated = self._sort_records(cluster, by_record["member"])
        if len(repeated):
            self._check_repeats(rows[repeated], cluster, by_record, takes_any)
        if (path := by_record.pop("path", None)) is not None:
            fields["path"] = path.take(order)
        fields |= {name: take(values, order) for name, values in by_record.items()}
        if self.regression:
            fields["covariate_names"] = (self.formula.names,) * (len(self.members) or 1)
        outcomes = Outcomes(
            offsets=np.append(0, np.bincount(cluster).cumsum()),
            names=self.members,
            stratum_names=self.strata,
            truncated_by_member=roles.truncation == "member",
            truncation_assumed=roles.truncation is None,
            repeats_members=bool(len(repeated)),
            **fields,
        )
        return Records(
            outcomes, order, index, clusters, self.coding, episodes, obstacle
        )

    def _read_fields(
        self, frame: pd.DataFrame, covariates: Array, grouped: bool
    ) -> dict[str, Any]:
        """The fields of records other than their lifetimes, in the table's order."""
        roles = self.roles
        fields = {"member": _positions(frame, roles.member, "member", self.members)}
        fields["stratum"] = _positions(
            frame, roles.strata, "strata", self.strata, self.stratum_keys
        )
        if grouped and (keys := as_list(roles.subcluster)):
            fields["subcluster"] = number_labels(frame, keys, "subcluster")[0]
        if self.regression:
            fields["covariates"] = covariates
        if has_offset(roles.formula):
            fields["offset"] = self.formula.offset(frame)
        return fields

    def _obstacle(
        self,
        episodes: Episodes,
        by_record: dict[str, Any],
        weight: Array | None,
        design: Array | None,
    ) -> str | None:
        """Why the episodes cannot be joined into lifetimes, if they cannot."""
        roles = self.roles
        constant = {
            f"member={roles.member!r}": by_record["member"],
            f"subcluster={roles.subcluster!r}": by_record.get("subcluster"),
            f"A term of dependence={roles.dependence!r}": design,
        }
        given = {what: field for what, field in constant.items() if field is not None}
        obstacle = episodes.obstacle(by_record["event"], given)
        if obstacle or weight is None:
            return obstacle
        what = f"The weight in column {roles.weights!r}"
        if changed := episodes.changing(weight):
            return f"{what} changes between episodes: {changed}. {_ONE_WEIGHT}"
        return None

    def _sort_records(
        self, cluster: Array, member: Array | None
    ) -> tuple[Array, Array]:
        """The order by cluster and then member, and the records that repeat one."""
        if member is None:
            return np.argsort(cluster, kind="stable"), np.empty(0, dtype=int)
        key = cluster * len(self.members) + member
        order = np.argsort(key, kind="stable")
        return order, order[1:][np.diff(key[order]) == 0]

    def _check_repeats(
        self, rows: Array, cluster: Array, by_record: dict[str, Any], takes_any: bool
    ) -> None:
        """A member has one record, or under independence several without overlap."""
        roles, entry = self.roles, by_record["entry"]
        if takes_any and entry is not None and not roles.has_intervals:
            key = cluster * len(self.members) + by_record["member"]
            unit, labels = pd.factorize(key)
            spells = Episodes.of(pd.Index(labels), unit, entry, by_record["time"])
            if not len(spells.overlapping):
                return
        remedy = ""
        if roles.entry is not None and roles.subject is None:
            remedy = (
                f" If they are episodes of one lifetime, pass subject={roles.member!r}."
            )
        raise ValueError(
            "A member occurs twice in its cluster: the pair "
            f"{(roles.cluster, roles.member)} is a duplicate in "
            f"{describe_positions(rows)}. Drop the extra records, or leave "
            f"member= out and put that column in the formula.{remedy}"
        )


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


def _common(values: Array, cluster: Array) -> Array:
    """The value of one record of each cluster."""
    common = np.empty(cluster.max() + 1)
    common[cluster] = values
    return common


def _varies(values: Array, cluster: Array) -> Array:
    """Which records have another value than one of their cluster's."""
    common = _common(values, cluster)[cluster]
    return ~np.isclose(values, common, 1e-12, 1e-12 * np.abs(values).max())


def _per_cluster(values: Array, cluster: Array, what: str, remedy: str) -> Array:
    """The value that all the records of each cluster must have."""
    if (differs := _varies(values, cluster)).any():
        rows = describe_rows(cluster == cluster[differs.argmax()])
        raise ValueError(
            f"{what} differs within a cluster, in {rows}, but it belongs to the "
            f"cluster as a whole. {remedy}"
        )
    return _common(values, cluster)
