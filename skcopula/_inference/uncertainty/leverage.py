"""Find coefficients that rest on a single cluster.

That cluster's score is 0 at the estimate, so the spread between clusters, on which
robust errors rest, says nothing of such a coefficient.
"""

from __future__ import annotations

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._utils import Array

_ROUNDING = 1e-9
_GLANCE = 1_000  # entries, which mostly spare a large sample the whole search


def _within_strata(values: Array, stratum: Array) -> tuple[Array, Array]:
    """(p, m) values less their stratum's mean, and those (p, strata) means."""
    sizes = np.maximum(np.bincount(stratum), 1)
    means = np.array([np.bincount(stratum, row, len(sizes)) / sizes for row in values])
    return values - means[:, stratum], means


def _seen_twice(covariates: Array, cluster: Array, stratum: Array) -> bool:
    """Whether the first entries alone, and the last too, tell all covariates apart."""
    if len(cluster) < 4 * _GLANCE or cluster[_GLANCE] == cluster[-_GLANCE]:
        return False
    for end in (slice(_GLANCE), slice(-_GLANCE, None)):
        own = covariates[:, end]
        size = np.maximum(np.abs(own).max(axis=1, keepdims=True), 1e-300)
        design = _within_strata(own / size, stratum[end])[0]
        if np.linalg.eigvalsh(design @ design.T)[0] < 1e-6:
            return False
    return True


def lost_columns(
    covariates: Array, cluster: Array, stratum: Array
) -> tuple[Array, Array]:
    """Which of (p, m) covariates have no estimate once some cluster is left out.

    Also says in which strata the level at covariates of 0 is lost with them.
    """
    if _seen_twice(covariates, cluster, stratum):
        return np.zeros(len(covariates), bool), np.zeros(stratum.max() + 1, bool)
    scaled = covariates / np.maximum(covariates.std(axis=1, keepdims=True), 1e-300)
    design, means = _within_strata(scaled, stratum)
    inverse = np.linalg.pinv(design @ design.T, hermitian=True)
    sizes = np.bincount(stratum)[stratum]
    # A stratum that lies wholly in one cluster takes its level along, and no covariate.
    alone = _in_one_cluster(cluster, stratum)[stratum]
    leverage = np.sum(inverse @ design * design, axis=0) + ~alone / sizes
    lost, levels_lost = np.zeros(len(design), bool), np.zeros(means.shape[1], bool)
    # Leverages add up to the number of columns, so few clusters reach 1.
    for suspect in np.flatnonzero(np.bincount(cluster, leverage) > 1 - 1e-6):
        rest = cluster != suspect
        own, means = _within_strata(scaled[:, rest], stratum[rest])
        spreads, directions = np.linalg.eigh(own @ own.T)
        unseen = directions[:, spreads < _ROUNDING * len(cluster)]
        lost |= (np.abs(unseen) > 1e-6).any(axis=1)
        levels_lost[: means.shape[1]] |= (np.abs(means.T @ unseen) > 1e-6).any(axis=1)
    return lost, levels_lost


def _in_one_cluster(cluster: Array, stratum: Array) -> Array:
    """Which strata have no entries outside a single cluster."""
    some = np.zeros(stratum.max() + 1, dtype=cluster.dtype)
    some[stratum] = cluster
    return np.bincount(stratum, cluster != some[stratum]) == 0


def clusters_behind(design: Array) -> Array:
    """In effect, how many clusters each coefficient of a (q, n) design rests on.

    It is 1 for those that have no estimate once some cluster is left out.
    """
    axes, factor = np.linalg.qr(design.T / np.linalg.norm(design, axis=1))
    pulls = np.linalg.solve(factor, axes.T) ** 2
    alone = pulls[:, np.sum(axes**2, axis=1) > 1 - 1e-6]
    number = pulls.sum(axis=1) ** 2 / np.sum(pulls**2, axis=1)
    return np.where((alone > 1e-12).any(axis=1), 1.0, number)


def resting_on_one_cluster(margins: Margins, outcomes: Outcomes) -> Array:
    """The mask of such parameters among the margins'."""
    masks: list[Array] = []
    for own, (_, where, data) in zip(
        margins.parameters_by_margin(), margins.serving(outcomes), strict=True
    ):
        mask, cluster = np.zeros(len(own.names), dtype=bool), outcomes.cluster[where]
        stratum = np.zeros_like(cluster) if data.stratum is None else data.stratum
        lost, levels_lost = np.zeros(0, dtype=bool), np.zeros(stratum.max() + 1, bool)
        if data.covariates is not None and len(data.covariates):
            lost, levels_lost = lost_columns(data.covariates, cluster, stratum)
        if data.stratum is None:
            mask[:] = levels_lost[0]
        else:
            levels_lost |= _in_one_cluster(cluster, stratum)
            labels = [outcomes.stratum_names[j] for j in np.flatnonzero(levels_lost)]
            ends = tuple(f"[{label}]" for label in labels)
            mask[:] = [name.endswith(ends) for name in own.names]
        if own.is_coefficient.sum() == len(lost):
            mask[own.is_coefficient] = lost
        elif lost.any():  # a fitter that spreads a covariate over several parameters
            names = np.array(margins.covariate_names[len(masks)])[lost]
            mask |= [name.split(":", 1)[-1] in names for name in own.names]
        masks.append(mask)
    return np.concatenate(masks)
