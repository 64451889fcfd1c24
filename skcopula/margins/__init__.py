"""Internal: marginal survival models. Only this package imports lifelines."""

from .collection import MarginSet
from .specification import fit_margins, ready_margins

__all__ = ["MarginSet", "fit_margins", "ready_margins"]
