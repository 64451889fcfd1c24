"""The effective number of clusters behind each parameter, from the design alone.

To first order an estimate is a sum of a_ik e_ik, over the records k of the clusters i,
with the coefficients a of least squares on the covariates and strata. If the errors e
have the correlation r within a cluster, that cluster adds

    v_i = (1 - r) sum_k a_ik^2 + r (sum_k a_ik)^2

to the variance. A robust variance then has about as many degrees of freedom as

    K = (sum_i v_i)^2 / sum_i v_i^2

equal clusters would give it. The residuals have no say: a number that is read from
them is noisy, and is highest in just those samples whose standard error is too small.

Sources: Satterthwaite (1946); Carter, Schnepel and Steigerwald (2017).
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.long_format.episodes import continues
from ..._data.outcomes import MarginData, Outcomes
from ..._utils import Array, take
from ..fit.result import Result
from .leverage import least_squares, without_standard_errors

_CORRELATION = 0.25
# The sandwich is too small with up to so many clusters, if they have more than so many
# members on average. Large clusters make the scores skewed.
_FEW_CLUSTERS = ((29, 0), (50, 2), (100, 5))
_FEW_FOR_COEFFICIENT = 15
# An uneven design leaves a mean under half of its clusters, and a coefficient under a
# quarter. A normal covariate leaves a third.
_UNEVEN, _UNEVEN_FOR_COEFFICIENT = 1 / 2, 1 / 4
_BASIS_NUMBER = re.compile(r"(?<=\))\[\d+\]")  # as in bs(age, 3)[2]


def are_few(clusters: float, size: float) -> bool:
    """Whether so many clusters of a mean size are too few for the sandwich."""
    return any(round(clusters) <= most and size > low for most, low in _FEW_CLUSTERS)


class EffectiveClusters(NamedTuple):
    """An estimate is *scarce* if an uneven design rests it on few of the clusters."""

    number: Array  # (p,) K, for each of `Result.parameters`
    scarce: Array  # (p,)
    of_curves: float  # K for the margins' curves if they are scarce, and else inf
    share: Array  # (n,) each cluster's largest share of a scarce estimate's variance
    size: float  # of the clusters behind theta, weighted by their shares

    @property
    def any_scarce(self) -> bool:
        return bool(self.scarce.any()) or self.of_curves < np.inf


class _Count:
    """Turns shares of a variance into K, and notes who holds those that are scarce."""

    def __init__(self, outcomes: Outcomes) -> None:
        self.outcomes, self.share = outcomes, np.zeros(outcomes.n_clusters)
        ones = np.ones(outcomes.n_clusters)
        # A frequency stands for independent copies, and a sampling weight scales one.
        self.copies = ones if outcomes.sampling else outcomes.weight_or_ones
        self.scale = outcomes.weight_or_ones**2 if outcomes.sampling else ones

    def shares(self, variances: Array) -> Array:
        variances = variances * self.scale
        return variances / max(variances @ self.copies, 1e-300)

    def number(self, shares: Array) -> float:
        squares = shares**2 @ self.copies
        return float(1 / squares) if squares > 0 else np.inf

    def size(self, shares: Array) -> float:
        return float(shares * self.outcomes.sizes @ self.copies)

    def is_scarce_mean(self, shares: Array) -> bool:
        number = self.number(shares)
        # Unequal weights skew the scores, as a third member does.
        size = round(self.size(shares), 6) + self.outcomes.sampling
        return number < _UNEVEN * self.copies.sum() and are_few(number, size)

    def is_scarce_coefficient(self, shares: Array) -> bool:
        uneven = _UNEVEN_FOR_COEFFICIENT * self.copies.sum()
        return self.number(shares) < min(_FEW_FOR_COEFFICIENT, uneven)

    def note(self, shares: Array) -> None:
        np.maximum(self.share, shares, out=self.share)


def _of_mean(sizes: Array, is_joint: bool) -> Array:
    """v for a mean of clusters' records. A joint fit gives large ones less weight."""
    design_effect = 1 + _CORRELATION * np.maximum(sizes - 1, 0)
    return sizes / design_effect if is_joint else sizes * design_effect


def _of_weighted_mean(
    cluster: Array, factor: Array | None, n_clusters: int, is_joint: bool
) -> Array:
    """The same from each record's cluster, and any weight of its own."""
    sums = np.bincount(cluster, factor, n_clusters)
    if factor is None:
        return _of_mean(sums, is_joint)
    squares = np.bincount(cluster, factor**2, n_clusters)
    return (1 - _CORRELATION) * squares + _CORRELATION * sums**2


def _of_dependence(outcomes: Outcomes, is_joint: bool) -> tuple[Array, list[Array]]:
    """v for a constant theta, and for each of its coefficients.

    A cluster of m members weighs as its m - 1 partners of the first one. Where theta
    is fitted pair by pair, each of them counts m / 2 times.
    """
    partners = outcomes.sizes - 1.0
    constant = _of_mean(partners, is_joint)
    if outcomes.truncated_by_member and outcomes.entry is not None:
        constant = constant * (outcomes.sizes / 2) ** 2
        partners = partners * outcomes.sizes / 2
    if (design := outcomes.cluster_covariates) is None:
        return constant, []
    root = np.sqrt(partners * outcomes.weight_or_ones)
    design = design / np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
    pulls = np.linalg.pinv((design * root).T) / np.where(root > 0, root, np.inf)
    return constant, [*(pulls**2 * constant)]


def _read_together(covariates: tuple[str, ...]) -> list[list[int]]:
    """Each column alone, but those of a basis, which mean nothing apart, as one."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(covariates):
        groups.setdefault(_BASIS_NUMBER.sub("", name), []).append(column)
    return [*groups.values()]


def _of_margin(
    data: MarginData,
    cluster: Array,
    names: list[str],
    coefficients: Array,
    covariates: tuple[str, ...],
    outcomes: Outcomes,
    is_joint: bool,
    factor: Array | None,
) -> Iterator[tuple[Array, Array]]:
    """Masks of the parameters of a stratum's baseline or of a covariate, and v.

    `factor` holds the records' own weights, if they have any.
    """
    n_clusters = outcomes.n_clusters
    if data.stratum is not None and not coefficients.all():
        for code in np.unique(data.stratum).tolist():
            end = f"[{outcomes.stratum_names[code]}]"
            mask = np.array([name.endswith(end) for name in names]) & ~coefficients
            within = data.stratum == code
            sums = cluster[within], take(factor, within), n_clusters
            yield mask, _of_weighted_mean(*sums, is_joint)
    if data.covariates is None or not coefficients.any():
        return
    design, inverse = least_squares(data)
    if factor is not None:
        design = design * factor
    correlation = 0.0 if is_joint else _CORRELATION
    column_of = np.cumsum(coefficients) - 1
    for columns in _read_together(covariates):
        if coefficients.sum() == len(inverse):
            mask = coefficients & np.isin(column_of, columns)
        else:  # a fitter that spreads a covariate over several parameters
            wanted = [covariates[column] for column in columns]
            mask = np.array([name.split(":", 1)[-1] in wanted for name in names])
        # Uncorrelated combinations, so that a spline's choice of basis has no say.
        spreads, axes = np.linalg.eigh(inverse[np.ix_(columns, columns)])
        whitened = (axes / np.sqrt(np.maximum(spreads, 1e-300))).T @ inverse[columns]
        variances = np.zeros(n_clusters)
        for pulls in whitened @ design:
            variances += (1 - correlation) * np.bincount(cluster, pulls**2, n_clusters)
            variances += correlation * np.bincount(cluster, pulls, n_clusters) ** 2
        yield mask, variances


def unsplit_records(result: Result) -> Outcomes:
    """The data, less the start-stop records that only continue an equal one.

    Splitting follow-up adds no information, so it must not change any count.
    """
    outcomes = result.outcomes
    may_split = result.has_spells or not result.model.copula.links
    if outcomes.entry is None or not may_split or outcomes.max_size < 2:
        return outcomes
    fields = outcomes.cluster, outcomes.member, outcomes.stratum, outcomes.offset
    values = [*fields, outcomes.record_weight, outcomes.covariates]
    table = pd.DataFrame(np.vstack([part for part in values if part is not None]).T)
    alike = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
    return outcomes.keep(
        ~continues(alike, outcomes.entry, outcomes.time, outcomes.failed)
    )


def _is_even(outcomes: Outcomes) -> bool:
    """Whether the design is the same in all clusters."""
    weights = outcomes.weight, outcomes.record_weight
    terms = outcomes.covariates, outcomes.stratum, outcomes.cluster_covariates
    is_plain = all(field is None for field in (*weights, *terms))
    is_full = outcomes.is_full and outcomes.max_size > 1
    return is_plain and is_full and bool(outcomes.present.all())


def effective_clusters(result: Result) -> EffectiveClusters:
    outcomes = unsplit_records(result)
    if _is_even(outcomes):  # every cluster has the same share of every estimate
        n, p = outcomes.n_clusters, len(result.parameters().names)
        number, scarce = np.full(p, float(n)), np.zeros(p, bool)
        return EffectiveClusters(number, scarce, np.inf, np.zeros(n), outcomes.max_size)
    model, count = result.model, _Count(outcomes)
    margins, first = model.known_margins, len(model.dependence.names)
    is_joint = result.method == "mle" and bool(model.copula.links)
    number = np.full(len(result.parameters().names), np.inf)
    scarce, eligible = np.zeros(len(number), bool), result.parameters().estimated
    positions = np.arange(len(number))

    def record(at: Array, shares: Array, is_scarce: bool) -> None:
        number[at], scarce[at] = count.number(shares), is_scarce & eligible[at]
        if scarce[at].any():
            count.note(shares)

    constant, by_term = _of_dependence(outcomes, is_joint)
    of_theta = count.shares(constant)
    record(positions[:first], of_theta, few := count.is_scarce_mean(of_theta))
    for term, shares in enumerate(map(count.shares, by_term)):
        record(positions[[term]], shares, few or count.is_scarce_coefficient(shares))
    of_curves, clusters = np.inf, outcomes.cluster
    for j, (_, where, data) in enumerate(margins.serving(outcomes)):
        parameters, cluster = margins.parameters_by_margin()[j], clusters[where]
        at, first = (
            first + np.arange(len(parameters.names)),
            first + len(parameters.names),
        )
        factor = take(outcomes.record_weight, where)
        mean = count.shares(_of_weighted_mean(cluster, factor, len(constant), is_joint))
        record(at, mean, few := count.is_scarce_mean(mean))
        if few:
            of_curves = min(of_curves, count.number(mean))
            count.note(mean)
        covariates = margins.covariate_names[j] if margins.covariate_names else ()
        labels = parameters.names, parameters.is_coefficient, covariates
        by_mask = _of_margin(data, cluster, *labels, outcomes, is_joint, factor)
        for mask, variances in by_mask:
            shares = count.shares(variances)
            record(at[mask], shares, few or count.is_scarce_coefficient(shares))
    if scarce.any():  # no method gives these a standard error
        infinite, alone, _ = without_standard_errors(result)
        scarce &= ~(infinite | alone)
    return EffectiveClusters(
        number, scarce, of_curves, count.share, count.size(of_theta)
    )
