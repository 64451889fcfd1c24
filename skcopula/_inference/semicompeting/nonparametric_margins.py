"""Semi-competing and competing risks under Kaplan-Meier margins.

Theta comes from the concordance of pairs of clusters, or is given. Each margin is then
the copula-graphic curve at that theta, so a cluster's influence on the curve is

    IF(H) = IF(H at a fixed theta) + (dH / dtheta) IF(theta)

Sources: Fine, Jiang and Chappell (2001); Lakhal, Rivest and Abdous (2008).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..._copulas.dependence import Dependence
from ..._copulas.generator import HasGenerator
from ..._data.outcomes import MarginData, Outcomes
from ..._data.terminal import Terminal
from ..._margins.base import Margin
from ..._margins.nonparametric.fixed_curve import FixedCurve
from ..._numerics.derivatives import difference_quotient
from ..._storage.registry import stored
from ..._utils import Array, take, warn, weighted_sum
from ...exceptions import InferenceWarning, NotAvailableError
from ..fit.estimating_equations import EstimatingEquations
from ..fit.full_likelihood import is_attained
from ..fit.result import Counts, Result
from ..fit.specification import FirstStage, FitSpecification
from ..model.joint import JointModel
from ..model.pseudo_likelihood import event_lift
from ..uncertainty.sandwich import covariance_of
from .concordance import Concordance, Orders
from .copula_graphic import FirstEvents, GeneratorScale, IncidenceScale, Scale

METHOD = "copula-graphic"
_STEP = 1e-5
# The share of a member's follow-up that may end before the terminal member's.
_LOST_EARLY = 0.1


class _Study:
    """The data as (d, n) arrays, stratum by stratum."""

    def __init__(self, outcomes: Outcomes, terminal: Terminal) -> None:
        self.outcomes, self.terminal = outcomes, list(terminal)
        grid = outcomes.grid
        self.time, self.event = grid.gather(outcomes.time), grid.gather(outcomes.event)
        self.stratum = np.zeros(outcomes.n_clusters, dtype=int)
        if outcomes.stratum is not None:
            self.stratum = outcomes.stratum[outcomes.offsets[:-1]]
            if (outcomes.stratum != self.stratum[outcomes.cluster]).any():
                raise ValueError(
                    "With Kaplan-Meier margins and terminal=, a cluster must lie in "
                    "one stratum. Use such strata, or margins='spline'."
                )
        self.n_strata = max(len(outcomes.stratum_names), self.stratum.max() + 1)

    def _rows(self, members: list[int]) -> Iterator[Array]:
        """Each stratum's clusters that have all these members."""
        complete = (self.time[members] > 0).all(axis=0)
        for stratum in range(self.n_strata):
            if not (rows := np.flatnonzero(complete & (self.stratum == stratum))).size:
                names = [self.outcomes.names[member] for member in members]
                raise ValueError(
                    f"No cluster has all of the members {names}, overall or in one "
                    "stratum. Give each cluster a time for every member, censored "
                    "where its follow-up ended."
                )
            yield rows

    def first_events(self, member: int) -> Iterator[tuple[Array, FirstEvents]]:
        """In each stratum, the first of the member's event and the terminal ones."""
        members = [member, *(other for other in self.terminal if other != member)]
        for rows in self._rows(members):
            time, event = self.time[members][:, rows], self.event[members][:, rows]
            yield rows, FirstEvents(time, event, take(self.outcomes.weight, rows))

    def curve(self, member: int, scale: Scale) -> FixedCurve:
        """A member's curve on a generator's scale."""
        steps = [
            (race.knots, race.cumulative_hazards(scale), race.tied, race.last_time)
            for _, race in self.first_events(member)
        ]
        names = None if self.outcomes.stratum is None else self.outcomes.stratum_names
        return FixedCurve.join(steps, names)

    def curves(self, scale: Scale) -> tuple[FixedCurve, ...]:
        return tuple(self.curve(member, scale) for member in range(len(self.time)))

    def curve_influence(self, member: int, scale: Scale, query: MarginData) -> Array:
        """(q, n): each cluster's influence on that curve at some of its knots."""
        result = np.zeros((len(query.time), self.outcomes.n_clusters))
        for stratum, (rows, race) in enumerate(self.first_events(member)):
            asked = np.arange(len(result))
            if query.stratum is not None:
                asked = asked[query.stratum == stratum]
            knots = np.searchsorted(race.knots, query.time[asked])
            result[np.ix_(asked, rows)] = race.influence(scale, knots)
        return result

    def concordance(self, start: Dependence) -> Concordance:
        """The likelihood of each other member's order against the terminal events."""
        orders, ends = [], self.time[self.terminal].min(axis=0)
        by_the_end = self.event & (self.time <= ends * (1 + 1e-9))
        died = by_the_end[self.terminal].any(axis=0)
        for member in sorted(set(range(len(self.time))) - set(self.terminal)):
            for rows in self._rows([member, *self.terminal]):
                weight = take(self.outcomes.weight, rows)
                death = MarginData(ends[rows], died[rows], weight)
                time, event = self.time[member, rows], self.event[member, rows]
                orders.append(Orders(rows, MarginData(time, event), death))
        return Concordance(start, orders, self.outcomes.max_size)


@stored("GraphicModel")
@dataclass(frozen=True, eq=False)
class GraphicModel(JointModel):
    """Copula-graphic margins, and beside them the incidences, which need no copula."""

    incidences: tuple[Margin, ...] = ()  # the curve of each is one less the incidence
    integrates_incidence = False

    @property
    def curves(self) -> tuple[Margin, ...]:
        return super().curves + self.incidences

    def with_curves(self, curves: Sequence[Margin]) -> JointModel:
        size = len(self.incidences)
        margins = replace(self.known_margins, margins=tuple(curves[:size]))
        return replace(self, margins=margins, incidences=tuple(curves[size:]))

    def incidence(self, design: Outcomes, member: int, times: Array) -> Array:
        margins = replace(self.known_margins, margins=self.incidences)
        crude, asked = JointModel(self.dependence, margins), design.of_member(member)
        return -np.expm1(-crude.later_hazards(design, asked, times).T)


@stored("GraphicResult")
@dataclass(frozen=True, eq=False)
class GraphicResult(Result):
    """Theta from the order of events, or as given, and the curves that follow."""

    has_profile = has_chi_square_evidence = False

    @cached_property
    def _study(self) -> _Study:
        return _Study(self.outcomes, self.model.terminal)

    def _equations(self, free: Array) -> EstimatingEquations:
        if not free.any():
            no_scores = np.empty((0, self.outcomes.n_clusters))
            return EstimatingEquations(np.empty((0, 0)), lambda: no_scores)
        concordance = self._study.concordance(self.model.dependence)
        return concordance.estimating_equations(free, self.outcomes)

    def estimating_equations(self) -> EstimatingEquations:
        return self._equations(self.free)

    def influence(self, queries: Sequence[MarginData]) -> Array:
        dependence, study = self.model.dependence, self._study
        size = self.counts.max_size
        on_dependence = self.estimating_equations().influence()
        rows, axes = [on_dependence], np.eye(len(self.free))[self.free]
        for member, query in enumerate(queries[:size]):
            on_curve = study.curve_influence(member, GeneratorScale(dependence), query)
            hazard = self.model.known_margins[member].cumulative_hazard(query)
            for axis, on_parameter in zip(axes, on_dependence, strict=True):
                moved = dependence.with_params(dependence.params + _STEP * axis)
                curve = study.curve(member, GeneratorScale(moved))
                above = curve.cumulative_hazard(query)
                derivative = difference_quotient(above, hazard, _STEP)
                on_curve += np.outer(derivative, on_parameter)
            rows.append(on_curve)
        for member, query in enumerate(queries[size:]):
            rows.append(study.curve_influence(member, IncidenceScale(), query))
        return np.vstack(rows)

    def with_dependence(self, dependence: Dependence) -> JointModel:
        curves = self._study.curves(GeneratorScale(dependence))
        margins = replace(self.model.known_margins, margins=curves)
        return replace(self.model, dependence=dependence, margins=margins)

    def boundary_interval_end(self, name: str, level: float) -> float:
        """Wald's, as the ratio of the orders' likelihood is not chi-square."""
        if not self.boundaries[name].attained:
            return np.nan
        dependence = self.model.dependence
        position = dependence.names.index(name)
        equations = self._equations(np.arange(len(dependence.names)) == position)
        variance = covariance_of(equations.influence(), self.outcomes)[0, 0]
        reach = ndtri((1 + level) / 2) * np.sqrt(variance)
        low, high = dependence.bounds(self.counts.max_size)[position]
        link_value = dependence.params[position]
        side = 1 if link_value - low < high - link_value else -1
        return float(np.clip(link_value + side * reach, low, high))

    def evidence_of_dependence(self) -> float:
        if self.at_independence:
            return 0.0
        dependence = self.model.dependence
        gain = self._study.concordance(dependence).value(dependence.params) + np.log(2)
        return max(2 * self.counts.events * float(gain), 0.0)

    def profile(self, theta: float) -> float:
        raise NotAvailableError(
            "With terminal=, Kaplan-Meier margins give no likelihood to profile. Use "
            "margins='spline', or read theta's interval from summary()."
        )


def _warn_if_lost_early(concordance: Concordance, dependence: Dependence) -> None:
    """The joint survival at a comparison is read from those who are still followed."""
    assert isinstance(dependence.copula, HasGenerator)
    if dependence.copula.is_independent(dependence.values, 1e-6):
        return
    ratios = dependence.copula.cross_ratio(dependence.values, np.array([0.1, 2.0]))
    lost = [
        np.mean(~kind.recurrence.event & (kind.recurrence.time < 0.9 * kind.death.time))
        for kind in concordance.orders
    ]
    if np.ptp(ratios) > 1e-6 * ratios.max() and np.mean(lost) > _LOST_EARLY:
        warn(
            f"In {np.mean(lost):.0%} of the rows a member is lost to follow-up well "
            f"before the terminal one, which biases the {dependence.copula.name} "
            "copula's estimate under Kaplan-Meier margins. Use ClaytonSurvivalCopula, "
            "whose estimate is not affected, or margins='spline'.",
            InferenceWarning,
        )


def fit_nonparametric_margins(
    specification: FitSpecification, stage: FirstStage
) -> Result:
    """Fit the data of a first stage whose margins are nonparametric."""
    assert stage.margins is not None
    outcomes, dependence, n_iter = stage.outcomes, specification.start, 0
    study = _Study(outcomes, specification.terminal)
    if dependence.estimated.any():
        concordance = study.concordance(dependence)
        dependence, n_iter = concordance.maximize()
        _warn_if_lost_early(concordance, dependence)
    model = GraphicModel(
        dependence,
        replace(stage.margins, margins=study.curves(GeneratorScale(dependence))),
        event_lift(dependence, outcomes, stage.hazards),
        terminal=specification.terminal,
        incidences=study.curves(IncidenceScale()),
    )
    total = weighted_sum(model.log_likelihood(outcomes), outcomes.weight)
    return GraphicResult(
        model,
        outcomes,
        replace(specification, method=METHOD),
        Counts.of(outcomes),
        has_full_likelihood=False,
        log_likelihood=float(total),
        n_iter=n_iter,
        converged=is_attained(dependence, outcomes),
    )
