"""Choose how standard errors are found, and find them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._threads import threads
from ..._utils import Array
from ..fit.dependence_regression import informative_design
from ..fit.result import Result, Uncertainty
from .bootstrap import bootstrap_uncertainty
from .jackknife import jackknife
from .leverage import clusters_behind, resting_on_one_cluster
from .skewness import stretches

_KINDS = ("auto", "sandwich", "hessian", "jackknife")
# "auto" takes the jackknife up to so many clusters, if they have more than so many
# members on average. Large clusters make the scores skewed, and the sandwich too small.
_FEW_CLUSTERS = ((29, 0), (50, 2), (100, 5))
# A coefficient of theta that rests on fewer clusters has a doubtful robust error.
_FEWEST_FOR_THETA = 10


def choose_variance_method(result: Result, errors: Any) -> str:
    """Validate the kind of errors that a user asks for, and resolve "auto"."""
    if not isinstance(errors, str) or errors not in _KINDS:
        raise ValueError(f"errors={errors!r} is not known. Use one of {[*_KINDS]}.")
    if errors == "auto":
        errors = result.specification.errors
    if errors == "hessian" and result.analytic_variance_method != "hessian":
        raise ValueError(
            "errors='hessian' is valid only at the maximum of the data's whole "
            "likelihood, which a two-stage fit and sampling weights lack. Use "
            "errors='sandwich', or fit with method='mle' and no sampling weights."
        )
    margins = result.model.known_margins.margins
    if errors != "jackknife" and not all(margin.has_influence for margin in margins):
        if errors != "auto":
            raise ValueError(
                f"errors={errors!r} is not valid for Turnbull's margins, whose curves "
                "settle too slowly for it. Use errors='auto', which is the bootstrap."
            )
        return "bootstrap"
    if errors != "auto":
        return errors
    clusters = result.counts.clusters
    size = result.counts.records / clusters
    # A second parameter makes the sandwich of pairs as rough as that of triples.
    if len(result.model.copula.links) > 1 and size <= 2:
        size += 1
    few = any(round(clusters) <= most and size > least for most, least in _FEW_CLUSTERS)
    if few and result.counts.whole:
        return "jackknife"
    # Entry times bring a joint fit, but independence is still only a working model.
    # That matters where a cluster gives one margin several records.
    pooled = size > 1 and result.model.known_margins.shared
    working = not result.model.copula.links and pooled and result.counts.delayed
    return "sandwich" if working else result.analytic_variance_method


def without_standard_errors(
    result: Result, robust: bool = True
) -> tuple[Array, Array, Array]:
    """Masks of the parameters that are infinite, rest on one cluster, or rest on few.

    The last two kinds trouble only a `robust` error.
    """
    margins, names = result.model.known_margins, np.array(result.parameters().names)
    infinite, alone, few = np.zeros((3, len(names)), dtype=bool)
    of_margins = margins.infinite()
    first = len(names) - len(of_margins)
    infinite[first:] = of_margins
    infinite[:first] = np.isin(names[:first], result.model.dependence.infinite)
    if robust and result.outcomes.cluster_covariates is not None:
        behind = clusters_behind(informative_design(result.outcomes))
        finite = ~infinite[: len(behind)]
        alone[: len(behind)] = finite & (behind == 1)
        few[: len(behind)] = finite & (behind > 1) & (behind < _FEWEST_FOR_THETA)
    explained = result.outcomes.covariates, result.outcomes.stratum
    if robust and any(own is not None for own in explained):
        alone[first:] = resting_on_one_cluster(margins, result.outcomes) & ~of_margins
    return infinite, alone, few


def find_uncertainty(result: Result, errors: str) -> Uncertainty:
    """Compute the errors of a kind that `choose_variance_method` has given."""
    if errors == "jackknife":
        found = jackknife(result)
    elif errors == "bootstrap":
        found = bootstrap_uncertainty(result)
    else:
        specification = replace(result.specification, errors=errors)
        with threads(specification.n_jobs, len(result.outcomes.time)):
            found = replace(result, specification=specification).uncertainty()
            found = found._replace(stretches=stretches(result, found.covariance))
    names = np.array(result.parameters().names)
    infinite, alone, few = without_standard_errors(result, robust=errors != "hessian")
    covariance = found.covariance.copy()
    covariance[alone | infinite], covariance[:, alone | infinite] = np.nan, np.nan
    return found._replace(
        covariance=covariance,
        on_one_cluster=tuple(names[alone].tolist()),
        infinite=tuple(names[infinite].tolist()),
        on_few_clusters=tuple(names[few].tolist()),
    )
