"""The checks of how the lifetimes were followed and recorded."""

from __future__ import annotations

from ..fit.covariance import Uncertainty
from ..fit.result import Result
from .base import Check, Finding
from .dependent_censoring import DEPENDENT_CENSORING
from .rounding import ROUNDING


def _kind_of_truncation(result: Result) -> Finding:
    if not result.counts.delayed or result.counts.max_size == 1:
        return Finding(True)
    return Finding(
        None,
        "The fit takes a cluster to be in the data only if all its members outlived "
        "their entry times. The data do not show whether members were lost one by one "
        "instead.",
    )


TRUNCATION = Check("kind of truncation", _kind_of_truncation, when="request")


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [ROUNDING, DEPENDENT_CENSORING, TRUNCATION]
