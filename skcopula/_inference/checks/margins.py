"""The checks of the margins: their form, and how the covariates act on them."""

from __future__ import annotations

from ..fit.covariance import Uncertainty
from .base import Check
from .margin_fit import margin_form


def checks(uncertainty: Uncertainty | None) -> list[Check]:
    return [margin_form(uncertainty)]
