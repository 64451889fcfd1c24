"""Choose the variance method: sandwich, inverse Hessian, jackknife or bootstrap."""

from __future__ import annotations

from collections.abc import MutableMapping
from typing import Any

from ..._combinations import Choice, FitCan, require_sound
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from . import partial_jackknife
from .effective_clusters import are_few, effective_clusters, unsplit_records
from .variance import VarianceEstimate

_CHOICES = {
    "auto": Choice.NONE,
    "sandwich": Choice.SANDWICH,
    "hessian": Choice.HESSIAN,
    "jackknife": Choice.NONE,
}
_KEY = "default errors"


def choose_variance_method(
    result: Result, errors: Any, cache: MutableMapping[str, Any] | None = None
) -> str:
    """Validate the variance method that a user asks for, and resolve "auto".

    That reads the records, so the answer is kept in the estimator's `cache`.
    """
    if not isinstance(errors, str) or errors not in _CHOICES:
        raise ValueError(f"errors={errors!r} is not known. Use one of {[*_CHOICES]}.")
    if errors == "auto":
        errors = result.specification.errors
    if errors != "auto":
        require_sound(_CHOICES[errors], result.abilities)
        return errors
    cache = {} if cache is None else cache
    if _KEY not in cache:
        cache[_KEY] = result.own_variance_method() or _default_method(result)
    return cache[_KEY]


def ignores_clusters(result: Result) -> bool:
    """Whether the likelihood takes the members of a cluster to be independent."""
    counts, model = result.counts, result.model
    dependence = model.dependence
    independent = not (dependence.estimated.any() or dependence.params.any())
    # Of competing risks only the first is seen, so that likelihood is a true one.
    competing = len(model.terminal) == counts.max_size
    return independent and counts.records > counts.clusters and not competing


def _default_method(result: Result) -> str:
    if FitCan.GIVE_INFLUENCE not in result.abilities:
        return "bootstrap"
    counts, margins = result.counts, result.model.known_margins
    size = counts.records / counts.clusters
    if result.data is not None:
        size *= len(unsplit_records(result).time) / len(result.data.time)
    # A second parameter makes the sandwich of pairs as rough as that of triples.
    if len(result.model.copula.links) > 1 and size <= 2:
        size += 1
    if are_few(counts.clusters, size) and counts.whole:
        return "jackknife"
    # Independence is only a working model. That matters where a cluster gives one
    # margin several records, and where a term is tested in several margins at once.
    pooled = margins.shared or result.parameters().is_coefficient.any()
    repeated = result.data is not None and result.data.repeats_members
    working = ignores_clusters(result) and (pooled or repeated)
    method = "sandwich" if working else result.analytic_variance_method
    if result.data is None or not (counts.whole and result.has_influence):
        return method
    effective = effective_clusters(result)
    scarce = effective.any_scarce
    if method == "hessian":  # it needs no spread between clusters, but theta is skewed
        is_constant = result.outcomes.cluster_covariates is None
        scarce = bool(is_constant and result.free.size and effective.scarce[0])
        scarce = scarce and are_few(effective.number[0], size=1)
    return partial_jackknife.METHOD if scarce else method


def find_uncertainty(result: Result, method: str) -> Uncertainty:
    """The covariance alone, by a method that `choose_variance_method` has given."""
    return VarianceEstimate(result, method).uncertainty
