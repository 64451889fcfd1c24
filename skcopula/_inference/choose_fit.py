"""Choose the kind of fit that the data and an estimator's options call for."""

from __future__ import annotations

from dataclasses import replace

from .._combinations import Choice, require_sound
from .._data.outcomes import Outcomes
from .._storage.registry import upgrade_on_loading
from .fit.dependence_regression import regression_start
from .fit.member_truncation import MemberTruncationSpecification
from .fit.specification import FitSpecification
from .semicompeting.specification import SemiCompetingSpecification


def choose_specification(
    specification: FitSpecification, outcomes: Outcomes, in_pipeline: bool
) -> FitSpecification:
    """Refuse an unsound request. Allow for theta's covariates and for selection."""
    copula, choices = specification.start.copula, specification.choices(outcomes)
    choices |= specification.kind
    if in_pipeline:
        choices |= Choice.PIPELINE
    require_sound(choices, copula.abilities, copula=copula.name)
    if outcomes.cluster_covariates is not None:
        start = regression_start(specification.start, outcomes)
        specification = replace(specification, start=start)
    if Choice.MEMBER_TRUNCATION in choices:
        return MemberTruncationSpecification(**vars(specification))
    return _for_terminal_events(specification)


def _for_terminal_events(specification: FitSpecification) -> FitSpecification:
    """A family with a specification of its own keeps it, and answers for `terminal`."""
    if specification.terminal and type(specification) is FitSpecification:
        return SemiCompetingSpecification(**vars(specification))
    return specification


# Models of format 2 hold the plain class, also under terminal events.
upgrade_on_loading(FitSpecification, _for_terminal_events)
