"""The checks of how the lifetimes were followed and recorded."""

from __future__ import annotations

from ..fit.covariance import Uncertainty
from .base import Check
from .dependent_censoring import DEPENDENT_CENSORING
from .early_hazard import EARLY_HAZARD
from .rounding import ROUNDING
from .truncation import TRUNCATION


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [ROUNDING, DEPENDENT_CENSORING, TRUNCATION, EARLY_HAZARD]
