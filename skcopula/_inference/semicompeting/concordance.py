"""Estimate an Archimedean copula from the order of events that death can cut off.

Take a patient who dies, and another who outlives that death. They are concordant if
the first had the earlier recurrence, and the odds of that are the copula's cross ratio.
The estimate maximises the likelihood of these orders. For Clayton's constant ratio it
is concordant over discordant pairs, less one (Fine, Jiang and Chappell 2001).

They drop the pairs that tie. But two events that fall in one short interval come in
either order about equally often, so dropping many overstates the dependence. Where ties
are common, a pair that ties in one time therefore counts half each way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import minimize

from ..._copulas.dependence import Dependence
from ..._copulas.generator import HasGenerator
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.nonparametric.risk_sets import PRODUCT, RiskSets
from ..._numerics.optimize import invert_information
from ..._utils import Array
from ..nonparametric.dominance import sums_above, sums_beyond, sums_level
from ..uncertainty.sandwich import weighted_products

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_STEP = 1e-4
_NEAREST = 1e-7  # to independence, where generators divide by 0
_LEAST_KEPT = 0.85  # of a variance: in small samples the correction overshoots
_HARMLESS_TIES = 0.005  # of the comparable pairs; they move tau by at most as much


class Comparisons(NamedTuple):
    """For each death, the weights of those who outlived it."""

    concordant: Array
    discordant: Array
    at_risk: Array
    hazard: Array  # of death, cumulative, by Kaplan-Meier


def _sums_at(x: Array, weight: Array, at: Array) -> Array:
    """The total weight of the points that equal each value."""
    return sums_level((x, np.ones(len(x))), weight, (at, np.zeros(len(at))))


@dataclass(frozen=True, eq=False)
class Orders:
    """One kind of recurrence against death, in the clusters `rows`."""

    rows: Array
    recurrence: MarginData
    death: MarginData
    split_ties: bool = False

    @property
    def deaths(self) -> Array:
        """The deaths that someone outlived."""
        return np.flatnonzero(
            self.death.event & (self.death.time < self.death.time.max())
        )

    @property
    def has_ties(self) -> bool:
        """Whether two events of one kind share a time."""
        times = (own.time[own.event] for own in (self.recurrence, self.death))
        return any(len(np.unique(own)) < len(own) for own in times)

    def compare(self) -> Comparisons:
        """Count the comparable pairs."""
        (x, recurred), y = self.recurrence[:2], self.death.time
        weight, own = self.death.frequencies, self.deaths
        later = sums_beyond((y, x), weight, (y[own], x[own]))
        earlier = sums_beyond((y, -x), weight * recurred, (y[own], -x[own]))
        sets = RiskSets(self.death)
        levels = sets.up_to(sets.jumps(np.ones(len(y)), PRODUCT).size)
        hazard, at_risk = levels[sets.slot[own]], sums_above(y, weight, y[own])
        if self.split_ties:
            died = weight * self.death.event
            either = sums_level((x, y), weight * recurred, (x[own], y[own]))
            later += (either + sums_level((y, x), died, (y[own], x[own]))) / 2
            sooner = sums_level((y, -x), died * recurred, (y[own], -x[own]))
            earlier += (either + sooner) / 2
            at_risk += _sums_at(y, died, y[own]) / 2
            hazard = (hazard + levels[sets.slot[own] - 1]) / 2
        return Comparisons(
            later * recurred[own], np.maximum(earlier, 0), at_risk, hazard
        )

    def through(self, loads: Comparisons) -> Array:
        """How each cluster's weight moves a sum that has these derivatives."""
        (x, recurred), y, own = self.recurrence[:2], self.death.time, self.deaths
        concordant = loads.concordant * recurred[own]
        total = sums_beyond((-y[own], -x[own]), concordant, (-y, -x))
        total += recurred * sums_beyond((-y[own], x[own]), loads.discordant, (-y, x))
        total += sums_above(-y[own], loads.at_risk, -y)
        sets, ones = RiskSets(self.death), np.ones(len(y))
        on_levels = sets.add_up(loads.hazard, sets.slot[own])
        on_jumps = sets.onwards(on_levels)
        if self.split_ties:
            either = concordant + loads.discordant
            total += recurred * sums_level((x[own], -y[own]), either, (x, -y)) / 2
            beside = sums_level((y[own], -x[own]), concordant, (y, -x))
            beside += recurred * sums_level((y[own], x[own]), loads.discordant, (y, x))
            beside += _sums_at(y[own], loads.at_risk, y)
            total += self.death.event * beside / 2
            on_jumps -= on_levels / 2
        return total + sets.influence(on_jumps, sets.jumps(ones, PRODUCT), ones)


def _pair_logs(dependence: Dependence, seen: Comparisons) -> Array:
    """Log chances, by death: of discordance at each node, and last of concordance."""
    copula, params = dependence.copula, dependence.values
    if copula.is_independent(params, _NEAREST):
        params = copula.params_at([_NEAREST] * len(params))
    # The joint survival at a comparison falls from the death's own, as the others'
    # recurrences come, to where its concordant pairs are decided.
    fallen = seen.discordant / seen.at_risk
    shares = np.append((_NODES + 1) / 2, 1.0)[:, None] * fallen
    joint = seen.hazard - np.log(np.maximum(1 - shares, 1e-12))
    odds = np.maximum(cast("HasGenerator", copula).cross_ratio(params, joint), 1e-300)
    odds[-1] = 1 / odds[-1]
    return -np.log1p(odds)


def _sum_pairs(values: Array, seen: Comparisons) -> Array:
    """Add up, for each death, values that are laid out as `_pair_logs`."""
    return seen.concordant * values[-1] + seen.discordant * (_WEIGHTS / 2 @ values[:-1])


class Concordance:
    """The likelihood of the orders, in the dependence's working parameters."""

    def __init__(self, start: Dependence, orders: list[Orders], width: int) -> None:
        self.start, self.orders, self.width = start, orders, width
        self.weights = [own.death.frequencies[own.deaths] for own in orders]
        self.seen, self.n_pairs = self._compare(orders)
        if any(own.has_ties for own in orders):
            split = [replace(own, split_ties=True) for own in orders]
            seen, n_pairs = self._compare(split)
            if 1e-9 < self.n_pairs < (1 - _HARMLESS_TIES) * n_pairs:
                self.orders, self.seen, self.n_pairs = split, seen, n_pairs
        if self.n_pairs < 1e-9:
            raise ValueError(
                "No two rows can be ordered in both the terminal event and another "
                "member, so theta cannot be estimated without parametric margins. Use "
                "margins='weibull', or fix theta."
            )

    def _compare(self, orders: list[Orders]) -> tuple[list[Comparisons], float]:
        """The comparisons, and the number of pairs in them."""
        seen = [own.compare() for own in orders]
        pairs = zip(self.weights, seen, strict=True)
        return seen, sum(
            float(weight @ (own.concordant + own.discordant)) for weight, own in pairs
        )

    def value(self, params: Array) -> float:
        """The mean log-likelihood of a comparable pair."""
        dependence = self.start.with_params(params)
        pairs = zip(self.weights, self.seen, strict=True)
        total = sum(
            weight @ _sum_pairs(_pair_logs(dependence, seen), seen)
            for weight, seen in pairs
        )
        return float(total / self.n_pairs)

    def _point(self, free: Array, values: Array) -> Array:
        params = self.start.params
        params[free] = values
        return params

    def maximize(self) -> tuple[Dependence, int]:
        """The estimate, and the number of evaluations that it took."""
        free = self.start.estimated
        low, high = self.start.bounds(self.width)[free].T
        found = minimize(
            lambda values: -self.value(self._point(free, values)),
            np.clip(0.7, low, high),
            jac="3-point",
            bounds=np.column_stack([low, high]),
            options={"ftol": 1e-15, "gtol": 1e-10},
            method="L-BFGS-B",
        )
        values = np.where(np.abs(found.x - low) < 10 * _NEAREST, low, found.x)
        if not any(seen.discordant.any() for seen in self.seen):
            values[0] = high[0]  # the likelihood rises without end
        return self.start.with_params(self._point(free, values)), found.nfev

    def _pair_scores(self, params: Array, position: int, seen: Comparisons) -> Array:
        shift = _STEP * (np.arange(len(params)) == position)
        up, down = (
            _pair_logs(self.start.with_params(params + side * shift), seen)
            for side in (1, -1)
        )
        return (up - down) / (2 * _STEP)

    def _scores(self, params: Array, position: int, seen: Comparisons) -> Array:
        return _sum_pairs(self._pair_scores(params, position, seen), seen)

    def _cluster_scores(self, params: Array, position: int, size: int) -> Array:
        """The derivative of one score in each cluster's weight."""
        total = np.zeros(size)
        for orders, weight, seen in zip(
            self.orders, self.weights, self.seen, strict=True
        ):
            own, loads = self._scores(params, position, seen), []
            # Downwards in the discordant, whose share cannot pass 1.
            steps = seen.at_risk, -seen.at_risk, seen.at_risk, seen.hazard
            for name, step in zip(
                Comparisons._fields, 1e-6 * np.array(steps), strict=True
            ):
                moved = seen._replace(**{name: getattr(seen, name) + step})
                loads.append(
                    weight * (self._scores(params, position, moved) - own) / step
                )
            total[orders.rows[orders.deaths]] += own
            total[orders.rows] += orders.through(Comparisons(*loads))
        return total

    def _own_squares(self, params: Array, position: int, outcomes: Outcomes) -> float:
        """The part of the clusters' squared scores that is each pair's with itself."""
        total = 0.0
        for orders, weight, seen in zip(
            self.orders, self.weights, self.seen, strict=True
        ):
            squares = self._pair_scores(params, position, seen) ** 2
            if outcomes.sampling:
                death = orders.death._replace(weight=orders.death.frequencies**2)
                weight, seen = weight**2, replace(orders, death=death).compare()
            total += 2 * weight @ _sum_pairs(squares, seen)
        return total

    def _slope(self, params: Array, position: int) -> float:
        pairs = zip(self.weights, self.seen, strict=True)
        return sum(
            float(weight @ self._scores(params, position, seen))
            for weight, seen in pairs
        )

    def influence(self, params: Array, free: Array, outcomes: Outcomes) -> Array:
        """How each cluster moves the `free` parameters, (k, n), per unit of weight.

        As in Fine, Jiang and Chappell, the variance counts only the products of two
        different pairs that share a cluster.
        """
        low, high = self.start.bounds(self.width).T
        params = np.where(
            free, np.clip(params, low + 3 * _STEP, high - 3 * _STEP), params
        )
        shifts, scores, information = _STEP * np.eye(len(free))[free], [], []
        for position in np.flatnonzero(free).tolist():
            own = self._cluster_scores(params, position, outcomes.n_clusters)
            squares = weighted_products(own[None], outcomes)[0, 0] + 1e-300
            kept = 1 - self._own_squares(params, position, outcomes) / squares
            scores.append(own * np.sqrt(max(kept, _LEAST_KEPT)))
            information.append(
                [
                    self._slope(params - shift, position)
                    - self._slope(params + shift, position)
                    for shift in shifts
                ]
            )
        symmetric = np.add(information, np.transpose(information)) / (4 * _STEP)
        return invert_information(symmetric) @ scores
