"""A set of lifetimes whose survival any model can be asked for.

The lifetimes hold no model, so that a perturbed or a drawn one can be asked in turn.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.lifetime_summaries import first_time
from ..._numerics.bisection import bisect
from ..._utils import Array

_NUMBERS_AT_ONCE = 2**19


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

    @property
    def extrapolates(self) -> bool:
        """Whether curves fall on past `known_until`, by a prior, or else stay flat."""
        return False

    def inverse(self, model: Any, hazards: Array) -> Array:
        """The first times at which -log S reaches (rows, k) values; inf for never."""
        # A curve that is flat at the very value must not miss it by rounding.
        target = hazards * (1 - 1e-12)

        def cumulative(times: Array) -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                return -np.log(self.survival(model, times.reshape(hazards.shape)))

        shared, by_row, steps = self.breakpoints(model)
        if steps and by_row is None:
            knots = np.append(np.unique(shared), np.inf)
            n_steps = len(knots).bit_length()

            def is_early(index: Array) -> Array:
                at = knots.take(index.astype(int), mode="clip")
                return (at < np.inf) & (
                    cumulative(np.nan_to_num(at, posinf=0)) < target
                )

            first = np.full(hazards.shape, -1.0)
            index = bisect(is_early, first, first + 2**n_steps, n_steps)[1]
            times = knots.take(index.astype(int), mode="clip")
        else:
            near = first_time(lambda t: cumulative(t).ravel(), target.ravel(), 1.0)
            near = near.reshape(hazards.shape)
            # The last digits are those of the jump, if there is one.
            ends = np.multiply.outer(
                [1 - 1e-12, 1 + 1e-12], np.nan_to_num(near, posinf=0)
            )
            exact = bisect(lambda t: cumulative(t) < target, ends[0], ends[1], 16)[1]
            times = np.where(near < np.inf, exact, np.inf)
        if self.extrapolates:
            times[times > self.known_until(model)[:, None]] = np.inf
        return np.where(np.isnan(cumulative(np.ones(hazards.shape))), np.nan, times)

    def in_chunks(self, numbers_per_row: int) -> Iterator[tuple[Array, Lifetimes]]:
        """Runs of rows that fit in memory, each with its positions."""
        size = max(_NUMBERS_AT_ONCE // max(numbers_per_row, 1), 1)
        for start in range(0, len(self), size):
            rows = np.arange(start, min(start + size, len(self)))
            yield rows, self if size >= len(self) else self.take(rows)

    def near(self, model: Any) -> Lifetimes:
        """The same, to be asked at fixed times under many models close to this one.

        Their survival need then be right to the first order only.
        """
        return self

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
