"""The order of parameters in every vector, score array and covariance matrix.

    [ the dependence's | the first margin's | the second's | ... | any further ones ]

A parameter has two forms. *Working* parameters are those that the optimisers move.
*Reported* parameters are the rows of a summary, on their link scales.
"""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import NamedTuple

from ..._margins.collection import Margins
from ..._utils import Array


def with_values(params: Array, where: Array | int, values: Array | float) -> Array:
    """A copy of a vector of parameters, with some of them replaced."""
    params = params.copy()
    params[where] = values
    return params


class ParameterLayout(NamedTuple):
    """How many parameters the dependence has, and each distinct margin."""

    n_dependence: int
    margin_sizes: list[int]

    @classmethod
    def working(cls, n_dependence: int, margins: Margins) -> ParameterLayout:
        """The layout of working parameters, of which so many are the dependence's."""
        blocks = margins.parameters_by_margin()
        return cls(n_dependence, [block.jacobian.shape[1] for block in blocks])

    @classmethod
    def reported(cls, n_dependence: int, margins: Margins) -> ParameterLayout:
        """The layout of `Result.parameters`."""
        blocks = margins.parameters_by_margin()
        return cls(n_dependence, [len(block.names) for block in blocks])

    @property
    def margin_slices(self) -> list[slice]:
        ends = accumulate(self.margin_sizes, initial=self.n_dependence)
        return [slice(start, end) for start, end in pairwise(ends)]

    def split(self, values: Array) -> tuple[Array, list[Array], Array]:
        """The dependence's rows, each margin's, and any further ones."""
        by_margin = [values[rows] for rows in self.margin_slices]
        further = values[self.n_dependence + sum(self.margin_sizes) :]
        return values[: self.n_dependence], by_margin, further

    def margin_blocks(self, covariance: Array) -> list[Array]:
        """Each margin's block on the diagonal of a matrix."""
        return [covariance[rows, rows] for rows in self.margin_slices]
