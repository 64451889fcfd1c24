"""The likelihood in the copula's parameters, with the margins fixed.

This is the objective of the second stage. For the copula's term c_i of each cluster's
log-likelihood (see `model.likelihood`), it gives

    sum_i w_i c_i,    sum_i w_i U_i,    sum_i w_i U_i U_i',    where U_i = dc_i / da

The last estimates the information without second derivatives, as in the method of
Berndt, Hall, Hall and Hausman (1974).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..._copulas.bivariate_fast_path import Formula
from ..._copulas.dependence import Dependence
from ..._data.blocks import Block
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._threads import in_threads
from ..._utils import Array, take, weighted_sum
from ..model.likelihood import Part, part_of


class PreparedPairs(NamedTuple):
    """A block of pairs in the form of its family's `pair_formulas`."""

    groups: list[tuple[Formula, Array | None]]  # with their weights
    holds: Callable[[float], bool]

    def sums(self, theta: Any) -> Array:
        """The value, the score in theta and its squares: (3,), or (3, k) for (k, 1)."""
        total: Any = 0.0
        for formula, weight in self.groups:
            value, score = formula(theta)
            total += weighted_sum(np.array([value, score, score * score]), weight)
        return total


class DependenceLikelihood:
    """The log-likelihood in the working parameters, less the events' log hazards."""

    def __init__(self, start: Dependence, outcomes: Outcomes, hazards: Hazards) -> None:
        self.start, self.outcomes, self.hazards = start, outcomes, hazards
        self.n_calls = 0

    @cached_property
    def bounds(self) -> Array:
        """(k, 2): the range of each working parameter."""
        return self.start.bounds(self.outcomes.max_size)

    @cached_property
    def mean_weight(self) -> float:
        """The unit of tolerances, which keeps them free of the weights' scale."""
        return self.outcomes.total_weight / self.outcomes.n_clusters

    def _part(self, block: Block) -> Part:
        return part_of(block, self.start, self.outcomes, self.hazards)

    @cached_property
    def parts(self) -> list[Part]:
        """The data as any family takes them."""
        return in_threads(self._part, self.outcomes.blocks)

    @cached_property
    def pairs(self) -> list[PreparedPairs]:
        """The data as the family's fast path takes them; none if it cannot."""
        hazards, outcomes = self.hazards, self.outcomes
        one_theta = len(self.start.names) == 1 and outcomes.cluster_covariates is None
        right_censored = hazards.increment is None and hazards.entry is None
        if not (one_theta and right_censored and outcomes.max_size == 2):
            return []

        def prepare(block: Block) -> PreparedPairs | None:
            _, rows, weight, _ = self._part(block)
            if (formulas := self.start.copula.pair_formulas(rows)) is None:
                return None
            groups = [(formula, take(weight, at)) for at, formula in formulas.groups]
            return PreparedPairs(groups, formulas.holds)

        blocks = in_threads(prepare, outcomes.blocks)
        return [] if None in blocks else cast("list[PreparedPairs]", blocks)

    def is_fast(self, link_value: float) -> bool:
        """Whether the fast path holds at this link-scale value of theta."""
        if not self.pairs:
            return False
        theta = self.start.copula.links["theta"].value(link_value)
        return all(block.holds(theta) for block in self.pairs)

    def fast_sums(self, link_value: Any) -> tuple[Any, Any, Any]:
        """The sums of `__call__`, at one or many link-scale values that are fast."""
        link = self.start.copula.links["theta"]
        theta, stretch = link.value(link_value), link.slope(link_value)
        self.n_calls += theta.size
        theta = theta[:, None] if theta.ndim else float(theta)
        sums = in_threads(lambda block: block.sums(theta), self.pairs)
        value, score, squares = sum(sums[1:], sums[0])
        return value, score * stretch, squares * stretch**2

    def value(self, params: Array) -> float:
        dependence = self.start.with_params(params)

        def of_part(part: Part) -> float:
            natural = dependence.at(part.covariates)
            values = dependence.copula.log_likelihood(natural, part.rows)
            return weighted_sum(values, part.weight)

        return float(sum(in_threads(of_part, self.parts)))

    def __call__(self, params: Array) -> tuple[float, Array, Array]:
        """The value, the gradient, and the sums of the scores' products."""
        self.n_calls += 1
        dependence = self.start.with_params(params)

        def of_part(part: Part) -> list[Array]:
            terms = dependence.copula.terms(dependence.at(part.covariates), part.rows)
            scores = np.array(dependence.pull_back(terms.d_params, part.covariates))
            weighted = scores if part.weight is None else scores * part.weight
            value = weighted_sum(terms.value, part.weight)
            return [value, weighted.sum(axis=1), weighted @ scores.T]

        sums = zip(*in_threads(of_part, self.parts), strict=True)
        value, gradient, products = (sum(terms[1:], terms[0]) for terms in sums)
        return float(value), gradient, products
