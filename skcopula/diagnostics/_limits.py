"""Limits on size, checked before any work starts."""

from __future__ import annotations

MAX_RESAMPLES = 1_000_000
MAX_BINS = 1_000
# Whole-number weights are spelled out as rows.
MAX_REPEATED_ROWS = 20_000_000
# The goodness-of-fit statistic has one surface for every two members.
MAX_TESTED_MEMBERS = 50
# Times handed to predict_survival for one score, or compared for one empirical copula.
MAX_OPERATIONS = 20_000_000_000


def check_limit(size: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a request past its limit."""
    if size > limit:
        raise ValueError(
            f"{size:,.0f} {what} are above the limit of {limit:,}. {remedy}"
        )
