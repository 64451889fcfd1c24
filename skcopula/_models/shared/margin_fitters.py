"""Build the lifelines fitters of `margins_`, and tell them how they were estimated."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._copulas.independence import Independence
from ..._data.outcomes import Outcomes
from ..._inference.fit.result import Result
from ..._inference.uncertainty.sandwich import margin_sandwiches
from ..._margins.collection import Margins
from ..._margins.lifelines_adapter.provenance import Provenance
from ..._utils import Array
from .copula_predictor import CopulaPredictor


def fitters_of_model(predictor: CopulaPredictor) -> list[Any]:
    """The fitters of a copula model."""
    margins, result = predictor.model.known_margins, predictor.fit
    if result is None:
        return margins.to_lifelines(None)
    # The standard errors of a margin alone ignore the clusters and the other margins,
    # and read weights as counts. Cox's assume proportional hazards.
    covariances, df = None, np.full(len(margins.parameters().names), np.inf)
    if len(df) and (
        margins.shared
        or result.outcomes.repeats_members
        or result.method == "mle"
        or result.model.terminal
        or not result.has_full_likelihood
        or result.counts.sampling
    ):
        uncertainty = predictor.variance().uncertainty
        covariances = uncertainty.margin_covariances
        df = uncertainty.df[-len(df) :]  # the dependence's come first
    return margins.to_lifelines(result.outcomes, covariances, [*_facts(result, df)])


def _facts(result: Result, df: Array) -> Iterator[Provenance]:
    """Each distinct margin's, given the degrees of freedom of all their parameters."""
    model, margins = result.model, result.model.known_margins
    dependent = not isinstance(model.copula, Independence)
    joint = dependent and result.method != "ifm"
    independent = _has_independent_records(margins, result.outcomes)
    for member, block in enumerate(margins.parameters_by_margin()):
        block_df, df = np.split(df, [len(block.names)])
        is_effect = np.asarray(block.is_coefficient, dtype=bool)
        names = np.array(block.names)[is_effect].tolist()
        censored = dependent and any(
            margins.shared or terminal != member for terminal in model.terminal
        )
        yield Provenance(
            stand_alone=independent and not joint and not censored,
            dependent_censoring=censored,
            covariate_df=dict(zip(names, block_df[is_effect].tolist(), strict=True)),
            baseline_df=float(block_df[~is_effect].min(initial=np.inf)),
        )


def _has_independent_records(margins: Margins, outcomes: Outcomes) -> bool:
    """Whether no margin has two records of one cluster, or sampling weights."""
    may_pool = margins.shared or outcomes.repeats_members
    pooled = may_pool and outcomes.sum_by_cluster(1.0 * outcomes.present).max() > 1
    return not pooled and not outcomes.sampling


def fitters_of_first_stage(margins: Margins, training: Outcomes) -> list[Any]:
    """The fitters of margins that were fitted with no copula."""
    outcomes, covariances = training.keep(training.informative), None
    # lifelines' standard errors ignore the clusters, and read weights as counts.
    if (margins.shared or outcomes.sampling) and margins.has_density:
        covariances = margin_sandwiches(margins, outcomes)
    facts = Provenance(stand_alone=_has_independent_records(margins, outcomes))
    return margins.to_lifelines(outcomes, covariances, [facts] * len(margins.margins))
