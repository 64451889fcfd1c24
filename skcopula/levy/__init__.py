"""Stable processes joined by a Clayton Levy copula: the prior of `NTRLevyCopula`."""

from ._prior import (
    clayton_levy_copula,
    laplace_exponent,
    prior_survival,
    sample_paths,
    stable_tail_integral,
)

__all__ = [
    "clayton_levy_copula",
    "laplace_exponent",
    "prior_survival",
    "sample_paths",
    "stable_tail_integral",
]
