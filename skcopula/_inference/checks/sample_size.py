"""The checks of whether there are enough clusters for what is estimated."""

from __future__ import annotations

from ..fit.covariance import Uncertainty
from .base import Check
from .estimates import SMALL_STRATA


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [SMALL_STRATA]
