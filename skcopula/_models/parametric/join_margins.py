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
        same_times = np.array_equal(informative.time, data.time)
        one, other = informative.weight_or_ones, data.weight_or_ones
        if not (same_times and np.array_equal(informative.event, data.event)):
            data, result = None, replace(result, without_data=_FITTED_APART)
        elif one.shape != other.shape or not np.allclose(one, other, 1e-12, 0):
            raise ValueError(
                "The margins and the copula were fitted with different sample weights. "
                "Pass sample_weight= to an IFMPipeline's fit, which gives it to both."
            )
    model = replace(result.model, margins=margins)
    data = data and replace(data, names=outcomes.names)
    whole = replace(result.specification, margins=margins.spec, shared=margins.shared)
    return replace(result, model=model, data=data, specification=whole)
