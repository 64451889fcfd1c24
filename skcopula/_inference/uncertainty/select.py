"""Choose the variance method: sandwich, inverse Hessian, jackknife or bootstrap."""

from __future__ import annotations

from typing import Any

from ..._combinations import Choice, FitCan, require_sound
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from .variance import VarianceEstimate

_CHOICES = {
    "auto": Choice.NONE,
    "sandwich": Choice.SANDWICH,
    "hessian": Choice.HESSIAN,
    "jackknife": Choice.NONE,
}
# "auto" takes the jackknife up to so many clusters, if they have more than so many
# members on average. Large clusters make the scores skewed, and the sandwich too small.
_FEW_CLUSTERS = ((29, 0), (50, 2), (100, 5))


def choose_variance_method(result: Result, errors: Any) -> str:
    """Validate the variance method that a user asks for, and resolve "auto"."""
    if not isinstance(errors, str) or errors not in _CHOICES:
        raise ValueError(f"errors={errors!r} is not known. Use one of {[*_CHOICES]}.")
    if errors == "auto":
        errors = result.specification.errors
    if errors != "auto":
        require_sound(_CHOICES[errors], result.abilities)
        return errors
    if FitCan.GIVE_INFLUENCE not in result.abilities:
        return "bootstrap"
    clusters = result.counts.clusters
    size = result.counts.records / clusters
    # A second parameter makes the sandwich of pairs as rough as that of triples.
    if len(result.model.copula.links) > 1 and size <= 2:
        size += 1
    few = any(round(clusters) <= most and size > least for most, least in _FEW_CLUSTERS)
    if few and result.counts.whole:
        return "jackknife"
    # Left truncation brings a joint fit, but independence is only a working model.
    # That matters where a cluster gives one margin several records.
    pooled = size > 1 and result.model.known_margins.shared
    working = not result.model.copula.links and pooled and result.counts.delayed
    return "sandwich" if working else result.analytic_variance_method


def find_uncertainty(result: Result, method: str) -> Uncertainty:
    """The covariance alone, by a method that `choose_variance_method` has given."""
    return VarianceEstimate(result, method).uncertainty
