"""The checks of whether there are enough clusters for what is estimated."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._utils import weighted_sum
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from ..model.pseudo_likelihood import count_by_stratum
from ..uncertainty.degrees_of_freedom import too_few_clusters
from ..uncertainty.effective_clusters import effective_clusters
from ..uncertainty.leverage import least_squares
from .base import ESTIMATED_DEPENDENCE, Check, Finding, Requirement

# A bias of tau must be most of a standard error, which is about 0.65 / sqrt(clusters),
# and large enough to matter.
_LEAST_SCALED_BIAS, _LEAST_BIAS = 0.6, 0.025
# Tau falls by about this much of the share that coefficients take up. A stratum has a
# whole curve, and costs its full share.
_BIAS_BY_COEFFICIENTS = 0.45
# That bias also shrinks the standard error, so it costs about twice the coverage.
_HARM_BY_COEFFICIENTS = 1.0


def _effective_number(uncertainty: Uncertainty | None, result: Result) -> Finding:
    parameters, number = result.parameters(), effective_clusters(result).number
    least = float(number[parameters.estimated].min(initial=result.counts.clusters))
    finding = remedy = ""
    if uncertainty is not None and uncertainty.on_one_cluster:
        finding = f"Only one cluster informs {[*uncertainty.on_one_cluster[:8]]}."
        remedy = "Merge that level with another, or drop the term."
    elif uncertainty is not None and uncertainty.on_few_clusters:
        finding, remedy = too_few_clusters(result, uncertainty)
    verdict = Finding.unless(finding, finding, remedy, effective_clusters=least)
    return verdict._replace(warns=False)  # all that uses the standard errors does


def _taken_by_strata(outcomes: Outcomes) -> float:
    """A baseline that is fitted to k clusters has the leverage 1 / k on their means."""
    records, clusters, pairs = count_by_stratum(outcomes)
    used = records > 0
    all_pairs = weighted_sum(outcomes.sizes * (outcomes.sizes - 1) / 2, outcomes.weight)
    # Strata that cut across the clusters do less harm: they only add noise.
    within = np.sum(pairs[used] / clusters[used]) / all_pairs
    return max(within, used.sum() / records.sum()) - 1 / outcomes.total_weight


def _taken_by_covariates(margins: Margins, outcomes: Outcomes) -> float:
    """The leverage w 1' X (X'WX)^-1 X' 1 / m on the mean of a cluster's m records.

    It is averaged over the clusters, which weigh as their m - 1 partners.
    """
    leverage = np.zeros(outcomes.n_clusters)
    for _, where, data in margins.serving(outcomes):
        if data.covariates is not None and len(data.covariates):
            design, inverse = least_squares(data)
            sums = outcomes.sum_by_cluster(design, where)
            leverage += np.sum(inverse @ sums * sums, axis=0)
    if outcomes.sampling:
        leverage *= outcomes.weight_or_ones
    partners = (outcomes.sizes - 1) * outcomes.weight_or_ones
    return float(np.average(leverage / outcomes.sizes, weights=partners))


def _number_of_coefficients(result: Result) -> Finding:
    """What the margins fit to a cluster's own luck is lost to the dependence.

    That share is their leverage on the cluster's mean. More clusters, with as many more
    coefficients or strata, shrink the standard error, but not this bias.
    """
    outcomes, margins = result.outcomes, result.model.margins
    bias, share, terms = 0.0, 0.0, []
    if outcomes.stratum is None and outcomes.covariates is None:
        return Finding(True, figures={"coefficients": 0.0, "tau_shift": 0.0})
    n_coefficients = 0
    paired = weighted_sum((outcomes.sizes > 1) * 1.0, outcomes.weight)
    n_clusters = np.count_nonzero(outcomes.sizes > 1) if outcomes.sampling else paired
    # Kish's number for the standard error. Of a ruling cluster, summary() warns.
    partners, weight = outcomes.sizes - 1.0, outcomes.weight_or_ones
    squares = partners**2 @ (weight**2 if outcomes.sampling else weight)
    in_effect = (partners @ weight) ** 2 / squares
    least = max(_LEAST_SCALED_BIAS / in_effect**0.5, _LEAST_BIAS)
    if outcomes.stratum is not None:
        bias, clusters = _taken_by_strata(outcomes), count_by_stratum(outcomes)[1]
        used = clusters[clusters > 0]
        terms += [f"{len(used)} strata hold only {used.mean():.3g} clusters on average"]
    if outcomes.covariates is not None and margins is not None:
        n_coefficients = int(margins.parameters().is_coefficient.sum())
        # This is exact for equal clusters that share all covariates, and spares a
        # large study the leverages.
        share = len(outcomes.covariates) / n_clusters
        if bias + share > least / 10:
            share = _taken_by_covariates(margins, outcomes)
        if _BIAS_BY_COEFFICIENTS * share > bias:
            terms = []
        if _BIAS_BY_COEFFICIENTS * share > bias / 4:
            terms += [
                f"{n_coefficients} coefficients are many for {n_clusters:g} clusters"
            ]
        bias += _BIAS_BY_COEFFICIENTS * share
    harm = bias + (_HARM_BY_COEFFICIENTS - _BIAS_BY_COEFFICIENTS) * share
    # Separate margins are fitted to no common luck, and their noise can raise theta.
    shared = margins is not None and margins.shared
    direction = "towards independence" if shared else "in either direction"
    return Finding.unless(
        harm >= least and bias >= _LEAST_BIAS and in_effect >= 2,
        f"The {', and the '.join(terms)}. So the margins follow the clusters' own "
        f"luck, and theta is biased {direction}, by roughly {bias:.2f} in Kendall's "
        "tau.",
        "Use fewer terms, or merge levels and strata. If those are units such as "
        "hospitals, make them the clusters.",
        coefficients=float(n_coefficients),
        tau_shift=float(bias),
    )


_MARGINS = Requirement(
    lambda result: result.model.margins is not None,
    "An earlier step fitted the margins.",
)


def effective_number(uncertainty: Uncertainty | None) -> Check:
    judge = partial(_effective_number, uncertainty)
    return Check("effective number of clusters", judge, (_MARGINS,), when="request")


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [
        effective_number(uncertainty),
        Check(
            "number of coefficients", _number_of_coefficients, (ESTIMATED_DEPENDENCE,)
        ),
    ]
