"""The jackknife, which leaves out one cluster at a time, for studies with few clusters.

With the estimates psi_(i) that each lack one of n clusters,

    V = (n - 1) / n * sum_i (psi_(i) - mean) (psi_(i) - mean)'
    bias = (n - 1) (mean - estimate)

and intervals take Student's t on n - 1 degrees of freedom. Source: Efron and Tibshirani
(1993), chapter 11.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2

from ..._data.size_limits import check_limit
from ..._data.weights import are_counts
from ..._parameters import exp
from ..._utils import Array, progress, warn
from ...exceptions import InferenceWarning
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from ..fit.specification import FitSpecification
from ..model.joint import JointModel
from .effective_clusters import EffectiveClusters
from .refits import Refits, margin_covariances, warm_start
from .replicates import FIT_FAILURES, quietly
from .sandwich import blank
from .short_refits import reweighted, short_refits, weight_without
from .working_scale import has_far_origin, with_working, working_shifts

_MAX_REFITS = 20_000
# The share of its weight that a cluster keeps where the model cannot do without it.
_TRACE = 1e-4


class LeaveOneOut(NamedTuple):
    """The fits that each lack one cluster."""

    refits: Refits
    estimates: Array  # (n, p): their `Result.parameters`, on the link scales
    clusters: Array  # (n,): the one that each lacks


def _fit_without(
    result: Result, specification: FitSpecification, cluster: int
) -> JointModel | None:
    """The whole fit that lacks a cluster, or one copy of it; None if there is none."""
    outcomes, names = result.outcomes, result.parameters().names
    for kept in (0.0, _TRACE):
        rest = reweighted(outcomes, weight_without(outcomes, cluster, kept))
        try:
            refit = specification.fit(rest)
        except FIT_FAILURES:
            continue
        if refit.parameters().names == names:
            return refit.model
    return None


def leave_one_out(result: Result, clusters: Array | None = None) -> LeaveOneOut:
    """Refit without each of some `clusters`; by default, of all."""
    outcomes = result.outcomes
    if not outcomes.sampling and not are_counts(outcomes.weight):
        raise ValueError(
            "The jackknife leaves out one cluster at a time, but these frequencies are "
            "not whole numbers. Use weight_type='sampling', or errors='sandwich'."
        )
    clusters = np.arange(outcomes.n_clusters) if clusters is None else clusters
    remedy = "With so many, use errors='sandwich'."
    check_limit(len(clusters), _MAX_REFITS, "clusters to leave out", remedy)
    if result.method == "mle" and not result.converged and not result.boundaries:
        # A fit without a maximum has no standard errors, and each refit would run away.
        none = np.empty((0, len(result.parameters().names)))
        refits_of_none = Refits([], np.empty(0), outcomes.total_weight - 1)
        return LeaveOneOut(refits_of_none, none, clusters[:0])
    weight = outcomes.weight_or_ones
    counts = np.ones(len(weight)) if outcomes.sampling else np.round(weight)
    margins = result.model.known_margins.pinned(result.specification.margins)
    specification = replace(warm_start(result), margins=margins)
    refits: list[JointModel | None] = [None] * len(clusters)
    with quietly():
        short = short_refits(result, specification, clusters)
        for i, model in progress(short, len(clusters), "Jackknife"):
            refits[i] = model or _fit_without(result, specification, clusters[i])
    fitted = [refit for refit in refits if refit is not None]
    succeeded = np.array([refit is not None for refit in refits], dtype=bool)
    if len(fitted) > 1 and not succeeded.all():
        warn(
            f"Without {np.sum(~succeeded)} of the {len(refits)} clusters the model has "
            "no estimate, so the jackknife's standard errors may be too small. Use "
            f"fewer parameters ({result.simpler_margins}), or more data.",
            InferenceWarning,
        )
    clusters = clusters[succeeded]
    counts = counts[clusters]
    estimates = np.array([replace(result, model=m).parameters().linked for m in fitted])
    estimates = estimates.reshape(len(fitted), len(result.parameters().names))
    estimates[np.isinf(estimates)] = np.nan  # as the log of a rate of 0
    return LeaveOneOut(Refits(fitted, counts, counts.sum() - 1.0), estimates, clusters)


def jackknife_uncertainty(
    result: Result, jackknife: LeaveOneOut, effective: EffectiveClusters
) -> Uncertainty:
    (refits, estimates, _), parameters = jackknife, result.parameters()
    covariance, scale = np.full((len(parameters.names),) * 2, np.nan), None
    if len(estimates) > 1:
        deviations = refits.deviations(estimates)
        unknown = np.ptp(estimates, axis=0) <= 1e-9 * np.abs(parameters.linked)
        unknown |= np.isin(parameters.names, [*result.boundaries])
        covariance = blank(deviations.T @ deviations, unknown & parameters.estimated)
        if result.free.size:
            size = effective.size if effective.scarce[0] else None
            scale = theta_scale(result, refits, estimates[:, 0], size)
    by_margin = margin_covariances(result.model, covariance)
    df = max(float(refits.inflation), 1)
    uncertainty = Uncertainty(covariance, "jackknife", by_margin, df, theta_scale=scale)
    if len(estimates) <= 1 or not has_far_origin(result):
        return uncertainty
    deviations = refits.deviations(working_shifts(result, estimates))
    return with_working(result, uncertainty, deviations.T @ deviations)


def theta_scale(
    result: Result, refits: Refits, thetas: Array, size: float | None
) -> tuple[float, float, float] | None:
    """Theta, less its bias, on the scale log(expm1(link-scale theta) + offset).

    Few clusters underestimate theta, and its standard error then shrinks with it, down
    to a floor that the events in a cluster set. This scale evens that out. `size` is
    that of the clusters behind theta, if it is not the mean size.
    """
    dependence, counts = result.model.dependence, result.counts
    if dependence.names[:1] != ["theta"] or not result.free[0]:
        return None
    starts_at_independence = dependence.bounds(counts.max_size)[0, 0] == 0
    if not (starts_at_independence and dependence.copula.continuous):
        return None
    clusters = counts.clusters if size is None else counts.records / size
    offset = min(0.5 * clusters / counts.events, 1.0)
    estimate = np.log(np.expm1(dependence.params[0]) + offset)
    values = np.log(np.expm1(thetas) + offset)
    se = float(np.linalg.norm(refits.deviations(values)))
    mean = np.average(values, weights=refits.counts)
    bias = refits.inflation * (mean - estimate)
    return offset, float(estimate - np.clip(bias, -se, se)), se


def theta_interval(result: Result, uncertainty: Uncertainty, quantile: float) -> Array:
    """Theta's link-scale interval from `theta_scale`. It holds the estimate."""
    assert uncertainty.theta_scale is not None
    offset, centre, se = uncertainty.theta_scale
    scaled = exp(centre + np.array([-quantile, quantile]) * se)
    lower, upper = np.log1p(np.maximum(scaled - offset, 0.0))
    link_value = result.model.dependence.params[0]
    return np.array([min(lower, link_value), max(upper, link_value)])


def variance_component_cutoff(level: float, size: float, used: float) -> float:
    """The likelihood ratio at the upper end of a normal variance component.

    It has `size` clusters, of whose degrees of freedom the mean has `used` some.
    """
    share = chi2.ppf((1 - level) / 2, max(size - used, 1)) / size
    return float(size * (share - 1 - np.log(share)))


def _cutoff(result: Result, level: float, size: float) -> float:
    """The margins' mean uses one, and so does each covariate of the cluster."""
    outcomes, used = result.outcomes, 1
    if (covariates := outcomes.covariates) is not None:
        firsts = covariates[:, outcomes.offsets[outcomes.cluster]]
        used += int((covariates == firsts).all(axis=1).sum())
    return variance_component_cutoff(level, size, used)


def profile_interval_end(
    result: Result, nearest: float, level: float, n_clusters: float
) -> float:
    """Widen the interval of a theta at independence, which kept the margins fixed.

    With few clusters the margins can take up much of the dependence, so they are
    fitted again at each theta, and the cutoff allows for them.
    """
    copula = result.model.copula
    cutoff = _cutoff(result, level, n_clusters)
    floor = result.log_likelihood - result.design_effect * cutoff / 2
    high = result.model.dependence.bounds(result.counts.max_size)[0, 1]

    @cache
    def excess(link_value: float) -> float:
        theta = float(copula.links["theta"].value(link_value))
        return max(result.profile(theta) - floor, -1e3)

    near = far = nearest
    with quietly():
        while excess(far) > 0 and far < high:
            near, far = far, min(2 * far + 0.01, high)
        if near == far or excess(far) > 0:
            return far
        return brentq(excess, near, far, rtol=1e-5)
