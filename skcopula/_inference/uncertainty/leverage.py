"""Find the parameters that can have no standard error, as one cluster informs them.

That cluster's score is 0 at the estimate, so the spread between clusters, on which
robust standard errors rest, says nothing of such a coefficient. Its cluster is known by
a leverage of 1: the sum of its records' diagonal elements of X (X'X)^-1 X'.
"""

from __future__ import annotations

import numpy as np

from ..._data.outcomes import MarginData, Outcomes
from ..._margins.collection import Margins
from ..._utils import Array
from ..fit.dependence_regression import informative_design
from ..fit.result import Result

_ROUNDING = 1e-9
_GLANCE = 1_000  # records, which mostly spare a large sample the whole search
# With fewer clusters, the robust standard error of theta's coefficient is unreliable.
_FEWEST_FOR_THETA = 10


def without_standard_errors(
    result: Result, robust: bool = True
) -> tuple[Array, Array, Array]:
    """Masks of the parameters that are infinite, rest on one cluster, or rest on few.

    The last two kinds trouble only a `robust` standard error.
    """
    margins, names = result.model.known_margins, np.array(result.parameters().names)
    infinite, alone, few = np.zeros((3, len(names)), dtype=bool)
    of_margins = margins.infinite()
    first = len(result.model.dependence.names)
    rows = slice(first, first + len(of_margins))  # further parameters may follow
    infinite[rows] = of_margins
    infinite[:first] = np.isin(names[:first], result.model.dependence.infinite)
    if robust and result.outcomes.cluster_covariates is not None:
        behind = _clusters_behind(informative_design(result.outcomes))
        finite = ~infinite[: len(behind)]
        alone[: len(behind)] = finite & (behind == 1)
        few[: len(behind)] = finite & (behind > 1) & (behind < _FEWEST_FOR_THETA)
    explained = result.outcomes.covariates, result.outcomes.stratum
    if robust and any(values is not None for values in explained):
        alone[rows] = _resting_on_one_cluster(margins, result.outcomes) & ~of_margins
    return infinite, alone, few


def _within_strata(values: Array, stratum: Array) -> tuple[Array, Array]:
    """(p, m) values less their stratum's mean, and those (p, strata) means."""
    sizes = np.maximum(np.bincount(stratum), 1)
    means = np.array([np.bincount(stratum, row, len(sizes)) / sizes for row in values])
    return values - means[:, stratum], means


def least_squares(data: MarginData) -> tuple[Array, Array]:
    """The covariates X, centred in their strata and scaled, and (X W X')^-1."""
    assert data.covariates is not None
    covariates, weight = data.covariates, data.frequencies
    if data.stratum is None:
        design = covariates - (covariates @ weight / weight.sum())[:, None]
    else:
        totals = np.maximum(np.bincount(data.stratum, weight), 1e-300)
        means = [np.bincount(data.stratum, row * weight) / totals for row in covariates]
        design = covariates - np.array(means)[:, data.stratum]
    products = (design if data.weight is None else design * weight) @ design.T
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    design /= norms[:, None]
    return design, np.linalg.pinv(products / np.outer(norms, norms), hermitian=True)


def _full_rank_at_both_ends(covariates: Array, cluster: Array, stratum: Array) -> bool:
    """Whether the first records alone, and the last too, tell all covariates apart."""
    if len(cluster) < 4 * _GLANCE or cluster[_GLANCE] == cluster[-_GLANCE]:
        return False
    for end in (slice(_GLANCE), slice(-_GLANCE, None)):
        some = covariates[:, end]
        size = np.maximum(np.abs(some).max(axis=1, keepdims=True), 1e-300)
        design = _within_strata(some / size, stratum[end])[0]
        if np.linalg.eigvalsh(design @ design.T)[0] < 1e-6:
            return False
    return True


def _lost_columns(
    covariates: Array, cluster: Array, stratum: Array
) -> tuple[Array, Array]:
    """Which of (p, m) covariates have no estimate once some cluster is left out.

    Also says in which strata the baseline, at covariates of 0, is lost with them.
    """
    lost = np.zeros(len(covariates), bool)
    baselines_lost = np.zeros(stratum.max() + 1, bool)
    if not len(covariates) or _full_rank_at_both_ends(covariates, cluster, stratum):
        return lost, baselines_lost
    scaled = covariates / np.maximum(covariates.std(axis=1, keepdims=True), 1e-300)
    design = _within_strata(scaled, stratum)[0]
    inverse = np.linalg.pinv(design @ design.T, hermitian=True)
    sizes = np.bincount(stratum)[stratum]
    # A stratum that lies wholly in one cluster loses its baseline, and no covariate.
    alone = _in_one_cluster(cluster, stratum)[stratum]
    leverage = np.sum(inverse @ design * design, axis=0) + ~alone / sizes
    # Leverages add up to the number of columns, so few clusters reach 1.
    for suspect in np.flatnonzero(np.bincount(cluster, leverage) > 1 - 1e-6):
        rest = cluster != suspect
        centred, means = _within_strata(scaled[:, rest], stratum[rest])
        spreads, directions = np.linalg.eigh(centred @ centred.T)
        null_space = directions[:, spreads < _ROUNDING * len(cluster)]
        lost |= (np.abs(null_space) > 1e-6).any(axis=1)
        moves_baseline = np.abs(means.T @ null_space) > 1e-6
        baselines_lost[: means.shape[1]] |= moves_baseline.any(axis=1)
    return lost, baselines_lost


def _in_one_cluster(cluster: Array, stratum: Array) -> Array:
    """Which strata have no records outside a single cluster."""
    some = np.zeros(stratum.max() + 1, dtype=cluster.dtype)
    some[stratum] = cluster
    return np.bincount(stratum, cluster != some[stratum]) == 0


def _clusters_behind(design: Array) -> Array:
    """In effect, how many clusters each coefficient of a (q, n) design rests on.

    That is Kish's (sum p)^2 / sum p^2, for each cluster's share p of its variance.
    It is 1 for those that have no estimate once some cluster is left out.
    """
    axes, factor = np.linalg.qr(design.T / np.linalg.norm(design, axis=1))
    pulls = np.linalg.solve(factor, axes.T) ** 2
    alone = pulls[:, np.sum(axes**2, axis=1) > 1 - 1e-6]
    number = pulls.sum(axis=1) ** 2 / np.sum(pulls**2, axis=1)
    return np.where((alone > 1e-12).any(axis=1), 1.0, number)


def _resting_on_one_cluster(margins: Margins, outcomes: Outcomes) -> Array:
    """The mask of such parameters among the margins'."""
    masks, by_margin = [], margins.parameters_by_margin()
    for position, (_, where, data) in enumerate(margins.serving(outcomes)):
        parameters, cluster = by_margin[position], outcomes.cluster[where]
        stratum = np.zeros_like(cluster) if data.stratum is None else data.stratum
        covariates = np.empty((0, 0)) if data.covariates is None else data.covariates
        lost, baselines_lost = _lost_columns(covariates, cluster, stratum)
        mask = np.zeros(len(parameters.names), dtype=bool)
        if data.stratum is None:
            mask[:] = baselines_lost[0]
        else:
            baselines_lost |= _in_one_cluster(cluster, stratum)
            labels = [outcomes.stratum_names[j] for j in np.flatnonzero(baselines_lost)]
            ends = tuple(f"[{label}]" for label in labels)
            mask[:] = [name.endswith(ends) for name in parameters.names]
        if parameters.is_coefficient.sum() == len(lost):
            mask[parameters.is_coefficient] = lost
        elif lost.any():  # a fitter that spreads a covariate over several parameters
            names = np.array(margins.covariate_names[position])[lost]
            mask |= [name.split(":", 1)[-1] in names for name in parameters.names]
        masks.append(mask)
    return np.concatenate(masks)
