"""The k-th failure's survival under nearby models, to the first order.

Under nonparametric margins the delta method asks hundreds of perturbed models, and each
count may be an integral. But a model enters a cluster's count only through its few
dependence parameters and its members' hazards. So once the derivatives in those have
become the cheaper way, they are taken, and each further model costs a scalar product.

The tangent is that of log(-log S) in the logs of the hazards. It is exact where few
have failed, as -log S is a power of the hazards there, so most of the jackknife's
refits are near enough too.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.likelihood_terms import increments
from ..._data.hazards import Hazards
from ..._numerics.derivatives import difference_quotient
from ..._utils import Array
from ..model.joint import JointModel
from ..model.order_statistics import OrderQuery, settled, survival_by_counts

_STEP = 1e-5
# A model is nearby if no hazard's log, and no parameter, differs by more than these.
_NEARBY, _NEARBY_PARAMETER = 0.25, 0.05
# So near to 0 or 1, a survival's logs would only magnify its rounding.
_FAINT = 1e-9


def _coordinates(hazards: Hazards, query: OrderQuery) -> list[Array]:
    """The (m, k) undecided steps, and the (m, 1) lower ends and increments, or 0."""
    step = query.later - hazards.cumulative[:, None]
    increment = increments(hazards)[:, None]
    return [
        np.where(settled(hazards, query)[1], step, 0.0),
        hazards.cumulative[:, None],
        np.where(increment < np.inf, increment, 0.0),
    ]


class Tangent:
    """One query's answers under the fitted model, and under those near it."""

    def __init__(self, model: JointModel, query: OrderQuery) -> None:
        self.dependence, self.n_asked = model.dependence, 0
        self.hazards, self.query = model.order_hazards(query)
        self.at = _coordinates(self.hazards, self.query)
        history = query.history
        self.place = np.arange(len(history.time)) - history.offsets[history.cluster]
        # One record of every cluster is moved at a time.
        self.moves = [
            (field, place)
            for field, values in enumerate(self.at)
            for place in np.unique(self.place[values.any(axis=1)]).tolist()
        ]

    @cached_property
    def _fitted(self) -> Array:
        return survival_by_counts(self.dependence, self.hazards, self.query)

    def _derivative(
        self, dependence: Dependence, at: list[Array], step: float
    ) -> Array:
        hazards, (steps, lower, increment) = self.hazards, at
        failed = settled(hazards, self.query)[0]
        query = self.query._replace(later=np.where(failed, np.inf, lower + steps))
        hazards = hazards._replace(cumulative=lower[:, 0])
        if hazards.increment is not None:
            moved = np.where(increment > 0, increment, np.inf)[:, 0]
            hazards = hazards._replace(increment=moved)
        survival = survival_by_counts(dependence, hazards, query)
        return difference_quotient(survival, self._fitted, step)

    @cached_property
    def _in_hazards(self) -> list[Array]:
        """(m, k) derivatives in the log of each coordinate."""
        derivatives = [np.zeros(self.query.later.shape) for _ in self.at]
        for field, place in self.moves:
            # Steps shrink and intervals grow, so that no step leaves its interval.
            records, step = self.place == place, _STEP if field else -_STEP
            at = list(self.at)
            at[field] = at[field] * (1 + step * records[:, None])
            by_cluster = self._derivative(self.dependence, at, step)
            derivatives[field][records] = by_cluster[
                self.query.history.cluster[records]
            ]
        return derivatives

    @cached_property
    def _in_params(self) -> list[Array]:
        """(n, k) derivatives in the working parameters."""
        dependence, params = self.dependence, self.dependence.params
        high = dependence.bounds(self.query.history.max_size)[:, 1]
        steps = np.where(params + _STEP < high, _STEP, -_STEP)
        return [
            self._derivative(
                dependence.with_params(params + shift), self.at, shift.sum()
            )
            for shift in np.diag(steps)
        ]

    def survival(self, model: JointModel, query: OrderQuery) -> Array:
        """The (n, k) answers under any model."""
        hazards, query = model.order_hazards(query)
        self.n_asked += 1
        shift = model.dependence.params - self.dependence.params
        if self.n_asked > len(self.moves) + len(shift):
            with np.errstate(divide="ignore", invalid="ignore"):
                moves = [
                    np.where(now == then, 0.0, np.log(now / then))
                    for now, then in zip(
                        _coordinates(hazards, query), self.at, strict=True
                    )
                ]
            near = all((np.abs(move) <= _NEARBY).all() for move in moves)
            if near and (np.abs(shift) <= _NEARBY_PARAMETER).all():
                change = sum(map(np.multiply, moves, self._in_hazards))
                change = query.history.reduce_by_cluster(np.add, np.transpose(change)).T
                return self._moved(
                    change + sum(map(np.multiply, shift, self._in_params))
                )
        return survival_by_counts(model.dependence, hazards, query)

    def _moved(self, change: Array) -> Array:
        """The answers after a first-order change, which is made in log(-log S)."""
        fitted = self._fitted
        inside = (fitted > _FAINT) & (fitted < 1 - _FAINT)
        hazard = -np.log(np.where(inside, fitted, 0.5))
        moved = np.exp(-hazard * np.exp(-change / (hazard * np.exp(-hazard))))
        return np.where(inside, moved, np.clip(fitted + change, 0.0, 1.0))
