"""Build the lifelines fitters of `margins_`, and tell them how they were estimated."""

from __future__ import annotations

from typing import Any

from ..._data.outcomes import Outcomes
from ..._inference.uncertainty.sandwich import margin_sandwiches
from ..._margins.collection import Margins
from .copula_predictor import CopulaPredictor


def fitters_of_model(predictor: CopulaPredictor) -> list[Any]:
    """The fitters of a copula model."""
    margins, result = predictor.model.known_margins, predictor.fit
    if result is None:
        return margins.to_lifelines(None)
    # The standard errors of a margin alone ignore the clusters and the other margins,
    # and read weights as counts. Cox's assume proportional hazards.
    covariances = None
    if margins.parameters().names and (
        margins.shared
        or result.method == "mle"
        or not result.has_full_likelihood
        or result.counts.sampling
    ):
        covariances = predictor.variance().uncertainty.margin_covariances
    return margins.to_lifelines(result.outcomes, covariances)


def fitters_of_first_stage(margins: Margins, training: Outcomes) -> list[Any]:
    """The fitters of margins that were fitted with no copula."""
    outcomes, covariances = training.keep(training.informative), None
    # lifelines' standard errors ignore the clusters, and read weights as counts.
    if (margins.shared or outcomes.sampling) and margins.has_density:
        covariances = margin_sandwiches(margins, outcomes)
    return margins.to_lifelines(outcomes, covariances)
