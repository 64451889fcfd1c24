"""The Gaussian copula with subclusters, such as patients' eyes within hospitals.

    Z = sqrt(theta) W + sqrt(1 - theta) (sqrt(p) V + sqrt(1 - p) X)

for standard normal W of the cluster, V of the subcluster and X of the member. Members
of one subcluster have the correlation theta + (1 - theta) p, and others theta.
Kendall's tau is (2 / pi) arcsin of either. `normal_terms` has l and the score.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._combinations import CopulaCan
from ..._data.hazards import Hazards
from ..._storage.registry import stored
from ..._utils import Array
from ..base import INDEPENDENCE, Boundary, Copula
from ..likelihood_terms import Params, Shape, Terms
from .gaussian import (
    CORRELATION,
    PositiveGaussian,
    as_block,
    flat_groups,
    normal_terms,
    tau_of,
)
from .normal import Rectangle, cumulative_hazard
from .normal_rectangles import nested_rectangle

_NON_NEGATIVE = CORRELATION._replace(low=0.0)


def _inside(params: Params) -> Any:
    """The correlation inside a subcluster."""
    theta, partial = params
    return theta + (1 - theta) * partial


def _subclusters(subcluster: Array | None, shape: tuple[int, ...]) -> Array:
    """The labels. Without any, each member is a subcluster of its own."""
    return np.indices(shape)[0] if subcluster is None else subcluster


@stored("NestedGaussian")
class NestedGaussian(PositiveGaussian):
    """One normal factor for the cluster, and one for each subcluster.

    theta is the correlation between subclusters. The second parameter is the
    correlation inside a subcluster given the cluster's factor, so that any two values
    from 0 to 1 make a valid model.
    """

    name = "nested Gaussian"
    can = Copula.can | CopulaCan.TAKE_SUBCLUSTERS
    links = {"theta": _NON_NEGATIVE, "subcluster_partial": _NON_NEGATIVE}
    ranges = {name: f"0 <= {name} < 1" for name in links}
    simplest = PositiveGaussian()

    def admits(self, name: str, value: float) -> bool:
        return 0 <= value < 1

    def _nesting(self, params: Params, block: Hazards) -> tuple[Array, Array, Array]:
        shape = block.cumulative.shape
        theta, partial = (np.broadcast_to(value, shape[1]) for value in params)
        return theta, partial, _subclusters(block.subcluster, shape)

    def pair_formulas(self, block: Hazards) -> None:
        return None

    def _terms(self, params: Params, block: Hazards) -> Terms:
        theta, partial, subcluster = self._nesting(params, block)

        def rectangle_of(lower: Array, upper: Array | None, exact: Array) -> Rectangle:
            groups, places = flat_groups(lower, upper, exact, subcluster)
            rect = nested_rectangle(groups, theta, partial)
            return as_block(rect, places, subcluster.shape)

        return normal_terms(block, _inside(params), rectangle_of)

    def sample(
        self,
        params: Params,
        shape: Shape,
        rng: np.random.Generator,
        subcluster: Array | None = None,
    ) -> Array:
        theta, partial = params
        labels, code = np.unique(_subclusters(subcluster, shape), return_inverse=True)
        keys = code.reshape(shape) + len(labels) * np.arange(shape[1])
        distinct, position = np.unique(keys, return_inverse=True)
        shared = rng.standard_normal(len(distinct))[position.reshape(shape)]
        single = rng.standard_normal(shape)
        rest = np.sqrt(partial) * shared + np.sqrt(1 - partial) * single
        common = np.sqrt(theta) * rng.standard_normal(shape[1])
        return cumulative_hazard(common + np.sqrt(1 - theta) * rest)

    def derived(self, params: Params) -> dict[str, float]:
        return {
            "subcluster_theta": _inside(params),
            "kendall_tau": tau_of(params[0]),
            "subcluster_kendall_tau": tau_of(_inside(params)),
        }

    def attributes(self, params: Params) -> dict[str, Any]:
        return {
            "theta_": params[0],
            "subcluster_theta_": float(_inside(params)),
            "subcluster_kendall_tau_": float(tau_of(_inside(params))),
        }

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        boundary = super().boundary(name, params, max_size)
        if boundary is None or boundary.meaning != INDEPENDENCE:
            return boundary
        if name == "theta":
            return Boundary(
                "independent subclusters",
                " (theta=0): it finds no positive dependence between the subclusters "
                "of a cluster. Pass the subclusters as the clusters, for the same fit.",
            )
        return Boundary(
            "the exchangeable model",
            ": members of one subcluster are no more alike than others of their "
            "cluster. Leave out subcluster, for the same fit.",
        )
