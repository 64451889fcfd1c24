"""Check the process's parameters. `other` adds a caller's choices to the message."""

from __future__ import annotations

from numbers import Real
from typing import Any

from .kernel import Coupling


def is_number(value: Any) -> bool:
    """Whether a value is a real number other than True or False."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_sigma(sigma: Any, other: str = "") -> float:
    """Return the stable index."""
    if not is_number(sigma) or not 1e-12 <= sigma <= 1 - 1e-12:
        raise ValueError(
            "sigma must lie strictly between 0 and 1, at least 1e-12 from both; got "
            f"{sigma!r}. Pass such a number{other}."
        )
    return float(sigma)


def check_intensity(A: Any, other: str = "") -> float:
    """Return A."""
    if not is_number(A) or not 1e-100 <= A <= 1e100:
        raise ValueError(
            f"A must be positive; got {A!r}. Pass a number from 1e-100 to 1e100{other}."
        )
    return float(A)


def check_theta(theta: Any, other: str = "") -> Coupling:
    """Return the coupling that a number or "1/sigma" stands for."""
    if isinstance(theta, str) and theta == "1/sigma":
        return Coupling(1.0, over_sigma=True)
    if not is_number(theta) or not theta >= 0:
        raise ValueError(
            f"theta={theta!r} is not understood. Pass a number from 0 (independent "
            f"groups) to inf (identical groups), or '1/sigma'{other}."
        )
    return Coupling(float(theta))
