"""The record of a shared frailty fit."""

from __future__ import annotations

from dataclasses import dataclass

from ..._storage.registry import stored
from ..fit.result import Result


@stored("FrailtyResult")
@dataclass(frozen=True, eq=False)
class FrailtyResult(Result):
    """A frailty model at the maximum of its full marginal likelihood."""
