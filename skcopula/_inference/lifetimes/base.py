"""A set of lifetimes whose survival any model can be asked for.

The lifetimes hold no model, so that a perturbed or a drawn one can be asked in turn.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._utils import Array


class Breakpoints(NamedTuple):
    """The times at which curves jump or have a kink. Spare ones do no harm."""

    shared: Array  # (k,) of all rows, such as a nonparametric margin's event times
    by_row: Array | None = None  # (rows, j) of each row, in any order, padded with 0
    steps: bool = False  # whether the curves are constant between them


class Lifetimes(ABC):
    """Rows, each with a right-continuous survival curve from time 0."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of rows."""

    @property
    @abstractmethod
    def asked(self) -> Outcomes:
        """The records at whose own times, too, the margins are read."""

    @abstractmethod
    def survival(self, model: Any, times: Array) -> Array:
        """The (rows, k) P(T > t), at times of shape (k,) or (rows, k).

        It is deterministic, smooth in the model's parameters, and never warns. Times
        run from 0 to 1e300, in any order. Small values keep their relative precision,
        as the tail decides whether a mean exists.
        """

    @abstractmethod
    def take(self, rows: Array) -> Lifetimes:
        """Some rows, by their positions, which may repeat and come in any order."""

    @abstractmethod
    def breakpoints(self, model: Any) -> Breakpoints:
        """Where the curves are not smooth."""

    @abstractmethod
    def known_until(self, model: Any) -> Array:
        """The (rows,) ends of what the margins know; inf if they never end."""

    def keys(self) -> Array | None:
        """(rows,) codes that are equal only where the curves are, if that is known."""
        return None

    def warn_of_reach(self, model: Any, until: Array) -> None:  # noqa: B027
        """Warn if the curves up to (rows,) times rest on more than the data show."""

    def distinct(self) -> tuple[Lifetimes, Array]:
        """The rows that differ, and the position of each row among them."""
        keys = self.keys()
        if keys is None:
            return self, np.arange(len(self))
        _, first, back = np.unique(keys, return_index=True, return_inverse=True)
        return self.take(first), back
