"""The checks of fits in one stage, and of terminal events."""

from __future__ import annotations

from ..fit.covariance import Uncertainty
from .base import Check
from .moved_margins import MOVED_MARGINS
from .simultaneous_events import SIMULTANEOUS_EVENTS


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [SIMULTANEOUS_EVENTS, MOVED_MARGINS]
