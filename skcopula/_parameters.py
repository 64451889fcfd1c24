"""Named parameters, and the scales on which they are estimated."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ._utils import Array


class Link(NamedTuple):
    """A link function: a scale on which an estimate is nearly normal."""

    value: Callable[[Any], Any]  # the inverse link: link scale to natural scale
    linked: Callable[[Any], Any]  # the link: natural scale to link scale
    slope: Callable[[Any], Any]  # the derivative of `value`
    low: float = -np.inf  # the boundaries, on the link scale
    high: float = np.inf
    # For a coefficient, what its exponential is called.
    ratio: str | None = None
    scale: str = "link({})"  # how a report names the link scale of a parameter

    def within(self, low: float, high: float) -> Link:
        """The same link with other boundaries."""
        return self._replace(low=low, high=high)


def exp(values: Any) -> Any:
    """The exponential, which is inf for an interval that has no upper end."""
    with np.errstate(over="ignore"):
        return np.exp(values)


REAL = Link(np.positive, np.positive, np.ones_like, scale="{}")
POSITIVE = Link(exp, np.log, exp, scale="log({})")
HAZARD_RATIO = REAL._replace(ratio="hazard_ratio")
TIME_RATIO = REAL._replace(ratio="time_ratio")


def _block_diagonal(blocks: list[Array]) -> Array:
    """As SciPy's `block_diag`, whose overhead would slow a small fit."""
    rows, columns = zip(*(block.shape for block in blocks), strict=True)
    whole, top, left = np.zeros((sum(rows), sum(columns))), 0, 0
    for block, height, width in zip(blocks, rows, columns, strict=True):
        whole[top : top + height, left : left + width] = block
        top, left = top + height, left + width
    return whole


class Parameters(NamedTuple):
    """A model's parameters as users read them, stored on their link scales.

    Optimisers move *working* parameters instead, which are of about unit scale. The
    delta method carries their covariance V to the link scales as J V J'.
    """

    names: list[str]
    links: list[Link]
    linked: Array  # the values on the link scales
    jacobian: Array  # J = d linked / d working
    fixed: frozenset[str] = frozenset()  # the names of those that were not estimated

    @classmethod
    def none(cls) -> Parameters:
        """Those of a model that has none."""
        return cls([], [], np.empty(0), np.empty((0, 0)))

    @classmethod
    def stack(cls, parts: Iterable[Parameters]) -> Parameters:
        """Join parts that have no working parameter in common."""
        parts = list(parts)
        return cls(
            [name for part in parts for name in part.names],
            [link for part in parts for link in part.links],
            np.concatenate([part.linked for part in parts]),
            _block_diagonal([part.jacobian for part in parts]),
            frozenset(name for part in parts for name in part.fixed),
        )

    def clip(self, linked: Array) -> Array:
        """Keep link-scale values within their boundaries."""
        low = [link.low for link in self.links]
        high = [link.high for link in self.links]
        return np.clip(linked, low, high)

    def values_at(self, linked: Array) -> Array:
        """Turn link-scale values into natural ones."""
        pairs = zip(self.links, linked, strict=True)
        return np.array([link.value(point) for link, point in pairs])

    @property
    def values(self) -> Array:
        """The parameters on their natural scales."""
        return self.values_at(self.linked)

    @property
    def link_derivatives(self) -> Array:
        """The derivative of each natural value with respect to its link-scale one."""
        pairs = zip(self.links, self.linked, strict=True)
        return np.array([link.slope(point) for link, point in pairs])

    @property
    def estimated(self) -> Array:
        """Which parameters were estimated."""
        return np.array([name not in self.fixed for name in self.names], dtype=bool)

    @property
    def is_coefficient(self) -> Array:
        """Which parameters are the effects of covariates."""
        return np.array([link.ratio is not None for link in self.links], dtype=bool)
