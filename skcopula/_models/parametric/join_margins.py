"""Join the fit of a pipeline's copula step to the margins of the step before it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._inference.fit.result import Result
from ..._margins.collection import Margins

_FITTED_APART = (
    "This needs both stages fitted to the same records, and the pipeline's were not: "
    "one is frozen, or they had different sample weights. Fit a pipeline without "
    "FrozenEstimator, and pass any sample_weight= to its own fit."
)


def with_margins(result: Result, margins: Margins, outcomes: Outcomes) -> Result:
    """The two-stage fit as a whole, given the `outcomes` that the margins saw."""
    data, informative = result.data, outcomes.keep(outcomes.informative)
    # After remove_data there is nothing to compare.
    if data and outcomes.n_clusters:
        if not _same_records(informative, data):
            data, result = None, replace(result, without_data=_FITTED_APART)
        elif not _same_weights(informative, data):
            raise ValueError(
                "The margins and the copula were fitted with different sample weights. "
                "Pass sample_weight= to an IFMPipeline's fit, which gives it to both."
            )
    return replace(
        result,
        model=replace(result.model, margins=margins),
        data=data and replace(data, names=outcomes.names),
        specification=replace(
            result.specification, margins=margins.spec, shared=margins.shared
        ),
    )


def _same_records(first: Outcomes, second: Outcomes) -> bool:
    return all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("time", "event")
    )


def _same_weights(first: Outcomes, second: Outcomes) -> bool:
    one, other = first.weight_or_ones, second.weight_or_ones
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-12, atol=0)
