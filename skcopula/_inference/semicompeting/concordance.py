"""Estimate an Archimedean copula from the order of events that death can cut off.

Take a patient who dies, and another who outlives that death. They are concordant if
the first had the earlier recurrence, and the odds of that are the copula's cross ratio.
The estimate maximises the likelihood of these orders. For Clayton's constant ratio it
is concordant over discordant pairs, less one (Fine, Jiang and Chappell 2001).

With the cross ratio r(s) at the joint survival s where a pair is decided (Oakes 1989),

    l = sum over concordant pairs of log(r / (1 + r))
        + sum over discordant pairs of log(1 / (1 + r))

Its score U is a U-statistic. A cluster's score is dU / dw_i, which counts its own pairs
and its effect on the estimate of s. The information is -dU / dtheta.

Fine et al. drop the pairs that tie. But two events in one short interval come in either
order about equally often, so dropping many overstates the dependence. Where ties are
common, a pair that ties in one time therefore counts half each way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import minimize

from ..._copulas.dependence import Dependence
from ..._copulas.generator import HasGenerator
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.nonparametric.risk_sets import PRODUCT_LIMIT, RiskSets
from ..._numerics.derivatives import (
    central_difference,
    difference_information,
    difference_quotient,
)
from ..._utils import Array
from ..fit.estimating_equations import EstimatingEquations
from ..model.parameter_layout import with_values
from ..nonparametric.dominance import sums_above, sums_beyond, sums_tied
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
    return sums_tied((x, np.ones(len(x))), weight, (at, np.zeros(len(at))))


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
        time, event = self.death[:2]
        return np.flatnonzero(event & (time < time.max()))

    def compare(self) -> Comparisons:
        (x, recurred), y = self.recurrence[:2], self.death.time
        weight, deaths = self.death.frequencies, self.deaths
        x_dead, y_dead, sets = x[deaths], y[deaths], RiskSets(self.death)
        later = sums_beyond((y, x), weight, (y_dead, x_dead))
        earlier = sums_beyond((y, -x), weight * recurred, (y_dead, -x_dead))
        hazards = sets.up_to(sets.jumps(np.ones(len(y)), PRODUCT_LIMIT).size)
        hazard = hazards[sets.time_index[deaths]]
        at_risk = sums_above(y, weight, y_dead)
        if self.split_ties:
            died = weight * self.death.event
            either = sums_tied((x, y), weight * recurred, (x_dead, y_dead))
            later += (either + sums_tied((y, x), died, (y_dead, x_dead))) / 2
            sooner = sums_tied((y, -x), died * recurred, (y_dead, -x_dead))
            earlier += (either + sooner) / 2
            at_risk += _sums_at(y, died, y_dead) / 2
            hazard = (hazard + hazards[sets.time_index[deaths] - 1]) / 2
        concordant, discordant = later * recurred[deaths], np.maximum(earlier, 0)
        return Comparisons(concordant, discordant, at_risk, hazard)

    def pull_back(self, adjoint: Comparisons) -> Array:
        """The derivative in each cluster's weight of a sum with this adjoint."""
        (x, recurred), y, deaths = self.recurrence[:2], self.death.time, self.deaths
        x_dead, y_dead = x[deaths], y[deaths]
        concordant = adjoint.concordant * recurred[deaths]
        total = sums_beyond((-y_dead, -x_dead), concordant, (-y, -x))
        total += recurred * sums_beyond((-y_dead, x_dead), adjoint.discordant, (-y, x))
        total += sums_above(-y_dead, adjoint.at_risk, -y)
        sets, ones = RiskSets(self.death), np.ones(len(y))
        on_hazards = sets.add_up(adjoint.hazard, sets.time_index[deaths])
        on_jumps = sets.onwards(on_hazards)
        if self.split_ties:
            either = concordant + adjoint.discordant
            total += recurred * sums_tied((x_dead, -y_dead), either, (x, -y)) / 2
            beside = sums_tied((y_dead, -x_dead), concordant, (y, -x))
            beside += recurred * sums_tied((y_dead, x_dead), adjoint.discordant, (y, x))
            beside += _sums_at(y_dead, adjoint.at_risk, y)
            total += self.death.event * beside / 2
            on_jumps -= on_hazards / 2
        return total + sets.influence(on_jumps, sets.jumps(ones, PRODUCT_LIMIT), ones)


def _pair_logs(dependence: Dependence, pairs: Comparisons) -> Array:
    """Log probabilities, by death: of discordance at each node, then of concordance."""
    copula, params = dependence.copula, dependence.values
    if copula.is_independent(params, _NEAREST):
        params = copula.params_at([_NEAREST] * len(params))
    # The joint survival at a comparison falls from the death's own, as the others'
    # recurrences come, to where its concordant pairs are decided.
    fallen = pairs.discordant / pairs.at_risk
    shares = np.append((_NODES + 1) / 2, 1.0)[:, None] * fallen
    joint = pairs.hazard - np.log(np.maximum(1 - shares, 1e-12))
    odds = np.maximum(cast("HasGenerator", copula).cross_ratio(params, joint), 1e-300)
    odds[-1] = 1 / odds[-1]
    return -np.log1p(odds)


def _sum_pairs(values: Array, pairs: Comparisons) -> Array:
    """Add up, for each death, values that are laid out as `_pair_logs`."""
    mean_discordant = _WEIGHTS / 2 @ values[:-1]
    return pairs.concordant * values[-1] + pairs.discordant * mean_discordant


class Concordance:
    """The likelihood of the orders, in the dependence's working parameters."""

    def __init__(self, start: Dependence, orders: list[Orders], max_size: int) -> None:
        self.start, self.bounds = start, start.bounds(max_size)
        self.weights = [kind.death.frequencies[kind.deaths] for kind in orders]
        self.orders = orders
        self.comparisons, self.n_pairs = self._compare(orders)
        samples = [data for kind in orders for data in (kind.recurrence, kind.death)]
        event_times = (data.time[data.event] for data in samples)
        if any(len(np.unique(time)) < len(time) for time in event_times):
            split = [replace(kind, split_ties=True) for kind in orders]
            comparisons, n_pairs = self._compare(split)
            if 1e-9 < self.n_pairs < (1 - _HARMLESS_TIES) * n_pairs:
                self.orders, self.comparisons = split, comparisons
                self.n_pairs = n_pairs
        if self.n_pairs < 1e-9:
            raise ValueError(
                "No two rows can be ordered in both the terminal event and another "
                "member, so theta cannot be estimated without parametric margins. Use "
                "margins='weibull', or fix theta."
            )

    def _compare(self, orders: list[Orders]) -> tuple[list[Comparisons], float]:
        """The comparisons, and the number of pairs in them."""
        comparisons = [kind.compare() for kind in orders]
        return comparisons, sum(
            float(weight @ (pairs.concordant + pairs.discordant))
            for weight, pairs in zip(self.weights, comparisons, strict=True)
        )

    def _total(self, of_pairs: Callable[[Comparisons], Array]) -> float:
        """The sum over all comparable pairs of values laid out as `_pair_logs`."""
        return sum(
            float(weight @ _sum_pairs(of_pairs(pairs), pairs))
            for weight, pairs in zip(self.weights, self.comparisons, strict=True)
        )

    def value(self, params: Array) -> float:
        """The mean log-likelihood of a comparable pair."""
        dependence = self.start.with_params(params)
        return self._total(partial(_pair_logs, dependence)) / self.n_pairs

    def maximize(self) -> tuple[Dependence, int]:
        """The estimate, and the number of evaluations that it took."""
        params, free = self.start.params, self.start.estimated
        low, high = self.bounds[free].T
        optimum = minimize(
            lambda values: -self.value(with_values(params, free, values)),
            np.clip(0.7, low, high),
            jac="3-point",
            bounds=self.bounds[free],
            options={"ftol": 1e-15, "gtol": 1e-10},
            method="L-BFGS-B",
        )
        values = np.where(np.abs(optimum.x - low) < 10 * _NEAREST, low, optimum.x)
        if not any(pairs.discordant.any() for pairs in self.comparisons):
            values[0] = high[0]  # the likelihood rises without end
        return self.start.with_params(with_values(params, free, values)), optimum.nfev

    def _pair_scores(self, params: Array, axis: Array, pairs: Comparisons) -> Array:
        """The derivative of `_pair_logs` along one parameter's axis."""
        at = self.start.with_params
        return central_difference(
            lambda step: _pair_logs(at(params + step * axis), pairs), _STEP
        )

    def _cluster_scores(self, params: Array, axis: Array, outcomes: Outcomes) -> Array:
        """The derivative of one score in each cluster's weight.

        As in Fine, Jiang and Chappell, the variance counts only the products of two
        different pairs that share a cluster. So the scores are shrunk by the share of
        their squares that is each pair's product with itself.
        """

        def by_death(pairs: Comparisons) -> Array:
            return _sum_pairs(self._pair_scores(params, axis, pairs), pairs)

        total, with_itself = np.zeros(outcomes.n_clusters), 0.0
        kinds = zip(self.orders, self.weights, self.comparisons, strict=True)
        for orders, weight, pairs in kinds:
            scores = by_death(pairs)
            adjoint = weight * _partial_derivatives(by_death, pairs, scores)
            total[orders.rows[orders.deaths]] += scores
            total[orders.rows] += orders.pull_back(Comparisons(*adjoint))
            squares = self._pair_scores(params, axis, pairs) ** 2
            if outcomes.sampling:
                death = orders.death._replace(weight=orders.death.frequencies**2)
                weight, pairs = weight**2, replace(orders, death=death).compare()
            with_itself += 2 * weight @ _sum_pairs(squares, pairs)
        products = weighted_products(total[None], outcomes)[0, 0]
        kept = 1 - with_itself / (products + 1e-300)
        return total * np.sqrt(max(kept, _LEAST_KEPT))

    def estimating_equations(
        self, free: Array, outcomes: Outcomes
    ) -> EstimatingEquations:
        """The scores and information of the `free` parameters, at `start`."""
        params, axes = self.start.params, np.eye(len(free))[free]
        low, high = self.bounds[free].T
        params[free] = np.clip(params[free], low + 3 * _STEP, high - 3 * _STEP)

        def gradient(values: Array) -> Array:
            point = with_values(params, free, values)
            pair_scores = (partial(self._pair_scores, point, axis) for axis in axes)
            return np.array([*map(self._total, pair_scores)])

        return EstimatingEquations(
            difference_information(gradient, params[free], _STEP),
            lambda: np.array([self._cluster_scores(params, a, outcomes) for a in axes]),
        )


def _partial_derivatives(
    function: Callable[[Comparisons], Array], pairs: Comparisons, value: Array
) -> Array:
    """By death, the derivatives of a function in the fields of its comparisons."""
    # Downwards in the discordant, whose share cannot pass 1.
    sizes = pairs.at_risk, -pairs.at_risk, pairs.at_risk, pairs.hazard
    derivatives = []
    for name, step in zip(pairs._fields, 1e-6 * np.array(sizes), strict=True):
        moved = pairs._replace(**{name: getattr(pairs, name) + step})
        derivatives.append(difference_quotient(function(moved), value, step))
    return np.array(derivatives)
