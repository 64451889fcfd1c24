"""The shared frailties by name."""

from __future__ import annotations

from typing import Any

from .shared import SharedFrailty
from .shared_gamma import SharedGamma
from .shared_log_normal import SharedLogNormal
from .shared_stable import SharedStable

DISTRIBUTIONS: dict[str, type[SharedFrailty]] = {
    "gamma": SharedGamma,
    "stable": SharedStable,
    "lognormal": SharedLogNormal,
}


def shared_frailty(name: Any, terminal: bool = False) -> SharedFrailty:
    """The family that `distribution=` names, with or without a terminal event."""
    if not isinstance(name, str) or name not in DISTRIBUTIONS:
        known = ", ".join(map(repr, DISTRIBUTIONS))
        raise ValueError(f"distribution={name!r} is not known. Pass one of {known}.")
    return DISTRIBUTIONS[name](bool(terminal))
