"""The checks of fits in one stage, and of terminal events."""

from __future__ import annotations

from ..fit.covariance import Uncertainty
from .base import Check


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return []
