"""Choose the kind of fit that the data and an estimator's options call for."""

from __future__ import annotations

from dataclasses import replace

from .._data.outcomes import Outcomes
from .._storage.registry import upgrade_on_loading
from .fit.dependence_regression import regression_start
from .fit.specification import FitSpecification
from .semicompeting.specification import SemiCompetingSpecification


def choose_specification(
    specification: FitSpecification, outcomes: Outcomes
) -> FitSpecification:
    """Allow for any covariates of the dependence, and for any terminal event."""
    if outcomes.cluster_covariates is not None:
        start = regression_start(specification.start, outcomes)
        specification = replace(specification, start=start)
    return _for_terminal_events(specification)


def _for_terminal_events(specification: FitSpecification) -> FitSpecification:
    """A family with a specification of its own keeps it, and answers for `terminal`."""
    if specification.terminal and type(specification) is FitSpecification:
        return SemiCompetingSpecification(**vars(specification))
    return specification


# Models of format 2 hold the plain class, also under terminal events.
upgrade_on_loading(FitSpecification, _for_terminal_events)
