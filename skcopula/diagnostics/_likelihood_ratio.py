"""The likelihood-ratio test of two nested fits.

    LR = 2 [l(larger) - l(smaller)],   p = P(chi2(df) >= LR)   (Wilks 1938)

If the smaller model puts one parameter on its boundary (Self and Liang 1987),

    p = [P(chi2(df) >= LR) + P(chi2(df - 1) >= LR)] / 2,   with chi2(0) = 0.

If it puts several there, that is an upper bound (Kodde and Palm 1986). A likelihood
that takes the members of a cluster to be independent needs `_rao_scott`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import chi2

from .._inference.fit.result import Result
from .._inference.uncertainty.select import ignores_clusters
from .._models.unwrap.fitted import unwrap
from .._utils import warn
from ..exceptions import InferenceWarning
from ._frailty_nesting import baseline_within, frailty_within, is_independent
from ._nesting import dependence_within, margins_within, same_data
from ._rao_scott import RaoScott, rao_scott

_REQUEST = "likelihood_ratio_test"
_ROUND_OFF = 1e-6


@dataclass(frozen=True, eq=False)
class LikelihoodRatioResult:
    """What `likelihood_ratio_test` returns.

    Attributes
    ----------
    statistic, pvalue : float
        Twice the gain in log-likelihood, and how often chance gives as much.
    df : int
        The number of parameters that the larger model adds.
    method : {"chi-square", "boundary mixture", "boundary bound", "Rao-Scott"}
        The null distribution that gave the p-value.
    design_effect : float
        By how much the clusters inflate the statistic, if the models ignore them.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, IndependenceCopula, diagnostics
    >>> from skcopula.datasets import load_retinopathy
    >>> X = load_retinopathy().data
    >>> fits = IndependenceCopula().fit(X), ClaytonSurvivalCopula(method="mle").fit(X)
    >>> diagnostics.likelihood_ratio_test(*fits).method
    'boundary mixture'
    """

    statistic: float
    pvalue: float
    df: int
    method: str
    design_effect: float = 1.0


def _maximum_likelihood(estimator: Any) -> Result:
    """A fit whose log-likelihood is the maximum of a true one."""
    fitted = unwrap(estimator)
    result = fitted.require_result(_REQUEST)
    copula, margins = result.model.copula, result.model.known_margins
    instead = "Use skcopula.diagnostics.wald_test"
    if copula.links and result.counts.delayed and result.outcomes.truncated_by_member:
        raise ValueError(
            f"{_REQUEST} needs ordinary likelihoods, and under truncation='member' the "
            f"{copula.name} copula is fitted to pairs. {instead} or independence_test."
        )
    if result.likelihood_kind != "density" and not fitted.is_frailty:
        raise ValueError(
            f"{_REQUEST} needs ordinary likelihoods, and this fit of the {copula.name} "
            "copula has none: Kaplan-Meier and Cox margins, common shocks and "
            f"pairwise fits do not give one. {instead} or independence_test, or a "
            "smooth family with margins='spline' and method='mle'."
        )
    weighted = result.counts.sampling or result.outcomes.record_weight is not None
    if weighted or any(m.penalized for m in margins.margins):
        raise ValueError(
            "With sampling weights or a penalizer the likelihood ratio has no "
            f"chi-square distribution. {instead}."
        )
    if result.method != "mle" and copula.links:
        raise ValueError(
            f"{_REQUEST} needs fits in one stage, and the {copula.name} model was "
            f"fitted in two. Fit it with method='mle'. Or {instead.lower()}, which "
            "suits two stages."
        )
    if not result.converged:
        raise ValueError(
            f"The fit of the {copula.name} model did not reach a maximum, so its "
            "likelihood cannot be compared. Use fewer parameters."
        )
    return result


def _require_like_frailties(smaller: Result, larger: Result) -> None:
    """Refuse two fits, one with a frailty, whose ratio is no chi-square."""
    if smaller.likelihood_kind != larger.likelihood_kind:
        raise ValueError(
            "The two likelihoods do not compare. Give both models Cox's baseline with "
            "the same ties=, or both a parametric one, and the same terminal_event=. "
            "To rank baselines, use skcopula.diagnostics.compare."
        )
    if larger.has_spells and is_independent(larger):
        raise ValueError(
            "Without a frailty the likelihood ignores the clusters, so its ratio has "
            "no chi-square distribution. Leave theta at None, or use "
            "skcopula.diagnostics.wald_test, which allows for them."
        )


def _allowing_for_clusters(smaller: Result, larger: Result, estimator: Any) -> RaoScott:
    """The design effects; 1, with a warning, if the clusters cannot give them."""
    predictor = unwrap(estimator).predictor
    uncertainty = predictor.variance().uncertainty
    if uncertainty.trusts_model:
        uncertainty = predictor.variance("sandwich").uncertainty
    null = rao_scott(smaller, larger, uncertainty)
    if null.design_effects.sum() > 0:
        return null
    warn(
        "These models take the members of a cluster to be independent, and the larger "
        "one lacks a standard error by which to correct for that. So the p-value may "
        "be far too small. Its summary() names the estimate and the remedy.",
        InferenceWarning,
    )
    return RaoScott(np.ones(len(null.design_effects)), np.inf)


def likelihood_ratio_test(first: Any, second: Any) -> LikelihoodRatioResult:
    """Test a model against a larger one that contains it.

    The larger model may add covariates, strata, flexibility in the margins, or
    parameters of the copula. That it contains the smaller one is checked.

    The smaller model may lie on the boundary of a parameter's range, as independence
    does in Clayton's copula and Clayton's does in BB1. The p-value is then from an
    equal mixture of the chi-square distributions with df and df - 1 degrees of freedom.
    If it lies on several boundaries, that mixture is an upper bound on the p-value.

    If both models take the members of a cluster to be independent, the p-value allows
    for the clusters by Rao and Scott's correction.

    Two `SharedFrailtyModel` fits may also share Cox's baseline, with the same strata.
    No frailty, as ``theta=0`` or `IndependenceCopula`, is on the boundary of any.

    Parameters
    ----------
    first, second : estimator
        Parametric models in either order, both fitted to the same data with
        ``method="mle"``. A fixed theta is a restriction like any other.

    Returns
    -------
    LikelihoodRatioResult
        The statistic, its p-value, its degrees of freedom and its null distribution.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.diagnostics import likelihood_ratio_test
    >>> X = load_retinopathy().data
    >>> alike = ClaytonSurvivalCopula(method="mle", shared_margins=True).fit(X)
    >>> apart = ClaytonSurvivalCopula(method="mle").fit(X)
    >>> result = likelihood_ratio_test(alike, apart)
    >>> result.df, result.pvalue < 0.001
    (2, True)
    """
    fits = [
        (_maximum_likelihood(estimator), estimator) for estimator in (first, second)
    ]
    (smaller, _), (larger, estimator) = sorted(
        fits, key=lambda fit: fit[0].n_parameters
    )
    parts = {"margins": margins_within, "dependence": dependence_within}
    if any(unwrap(estimator).is_frailty for estimator in (first, second)):
        _require_like_frailties(smaller, larger)
        parts = {"hazards": baseline_within, "frailty": frailty_within}
    if not same_data(smaller.outcomes, larger.outcomes):
        raise ValueError(
            "The two models were fitted to different records, clusters or weights. Fit "
            "both to one table, from which all incomplete records have been dropped."
        )
    df = larger.n_parameters - smaller.n_parameters
    by_aic = "by aic_, or " if larger.has_full_likelihood else ""
    rank = f"Rank the models {by_aic}with skcopula.diagnostics.compare."
    if not df:
        raise ValueError(
            f"Both models have {larger.n_parameters} parameters, so neither is a "
            f"special case of the other. {rank}"
        )
    n_boundaries = 0
    for part, within in parts.items():
        if (nesting := within(smaller, larger)) is None:
            raise ValueError(
                f"The models are not nested: the larger one's {part} cannot take the "
                f"form of the smaller one's. {rank}"
            )
        if nesting.n_vanishing > 1:
            raise ValueError(
                f"Under the smaller model, several parameters of the larger one's "
                f"{part} have no effect, so the likelihood ratio has no chi-square "
                "distribution. Test one step at a time, through a model in between."
            )
        n_boundaries += max(nesting.n_on_boundary, nesting.n_vanishing)
    gain = larger.log_likelihood - smaller.log_likelihood
    if gain < -1e-3:
        raise ValueError(
            "The larger model fits worse than the smaller, so it stopped at a lower "
            "peak of its likelihood. Use fewer parameters."
        )
    statistic = 2 * gain if gain > _ROUND_OFF else 0.0
    design_effect = 1.0
    if ignores_clusters(larger):
        null = _allowing_for_clusters(smaller, larger, estimator)
        design_effect = float(null.design_effects.mean())
        if not n_boundaries:
            pvalue = null.pvalue(statistic)
            return LikelihoodRatioResult(
                statistic, pvalue, df, "Rao-Scott", design_effect
            )
    pvalue = float(chi2.sf(statistic / design_effect, df))
    if not n_boundaries:
        return LikelihoodRatioResult(statistic, pvalue, df, "chi-square")
    if larger.has_spells and larger.model.dependence.estimated.sum() > 1:
        # Alpha vanishes with the frailty, and no mixture bounds that (Davies 1987).
        return LikelihoodRatioResult(statistic, pvalue, df, "boundary bound")
    fewer = chi2.sf(statistic / design_effect, df - 1) if df > 1 else statistic == 0
    method = "boundary mixture" if n_boundaries == 1 else "boundary bound"
    pvalue = float(pvalue + fewer) / 2
    return LikelihoodRatioResult(statistic, pvalue, df, method, design_effect)
